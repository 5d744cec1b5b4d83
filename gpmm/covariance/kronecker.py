"""Two structures in one term."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.cholesky import within_bounds
from gpmm.covariance.structure import Structure


@dataclass(frozen=True)
class Kronecker(Structure):
    """``us(trait):fa(env, 2)``: the product of two structures, the second changing fastest.

    The parameters are the first's, then the second's. A scale can move between the two without
    changing the product, so one parameter fewer is counted.
    """

    name = "kron"
    in_formulas = False
    linear = False
    first: Structure
    second: Structure

    @classmethod
    def of(cls, first: Structure, second: Structure) -> "Kronecker":
        return cls(first.size * second.size, within_bounds(first), within_bounds(second))

    @property
    def n_parameters(self) -> int:
        return self.first.n_parameters + self.second.n_parameters - 1

    @property
    def autocorrelations(self) -> tuple[int, ...]:  # type: ignore[override]
        start = len(self.first.bounds()[0])
        return (*self.first.autocorrelations, *(start + k for k in self.second.autocorrelations))

    def factors(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two matrices whose product is near one; the second's mean variance is one."""
        blocks = self._blocks(matrix)
        second = np.einsum("ikil->kl", blocks)
        second = second / mean if (mean := second.diagonal().mean()) > 0 else np.eye(len(second))
        return np.einsum("ikjl,kl->ij", blocks, second) / np.sum(second**2), second

    def project(self, matrix: np.ndarray) -> np.ndarray:
        first, second = self.factors(matrix)
        return np.kron(self.first.project(first), self.second.project(second))

    def nearest_scales(self, variances: np.ndarray) -> np.ndarray:
        table = variances.reshape(self.first.size, self.second.size)
        first = self.first.nearest_scales(np.exp(np.log(table).mean(axis=1)))
        second = self.second.nearest_scales(np.exp(np.log(table / first[:, None]).mean(axis=0)))
        return np.kron(first, second)

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        first, second = self.factors(matrix)
        return np.r_[self.first.parameters(first), self.second.parameters(second)]

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return np.kron(*(part.matrix(own) for part, own in self._split(parameters)))

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        (first, left), (second, right) = self._derivatives(parameters)
        (i, k), (j, m) = (np.divmod(index, self.second.size) for index in self.entries)
        return np.c_[left[i, j] * second[k, m, None], first[i, j, None] * right[k, m]]

    def curvature(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        (first, left), (second, right) = self._derivatives(parameters)
        blocks, (before, after) = self._blocks(gradient), self._split(parameters)
        upper = self.first.curvature(before[1], np.einsum("ikjl,kl->ij", blocks, second))
        lower = self.second.curvature(after[1], np.einsum("ikjl,ij->kl", blocks, first))
        mixed = np.einsum("ijp,ikjl,klq->pq", left, blocks, right, optimize=True)
        return np.block([[upper, mixed], [mixed.T, lower]])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.hstack([self.first.bounds(), self.second.bounds()])
        return lower, upper

    def settle(self, parameters: np.ndarray) -> np.ndarray:
        return np.concatenate([part.settle(own) for part, own in self._split(parameters)])

    def boundary(self, parameters: np.ndarray) -> np.ndarray:
        """Also flags what either factor flags, such as a Heywood case of ``fa``."""
        first, second = (p.from_entries(p.boundary(own)) for p, own in self._split(parameters))
        flags = first[:, None, :, None] | second[None, :, None, :]
        return super().boundary(parameters) | flags.reshape(self.size, -1)[self.entries]

    def _split(self, parameters: np.ndarray) -> list[tuple[Structure, np.ndarray]]:
        count = len(self.first.bounds()[0])
        return [(self.first, parameters[:count]), (self.second, parameters[count:])]

    def _blocks(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.reshape(2 * (self.first.size, self.second.size))

    def _derivatives(self, parameters: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each factor's matrix, and its (size, size, k) derivatives."""
        return [(part.matrix(own), part.derivatives(own)) for part, own in self._split(parameters)]
