"""A structure with its own parameters in each section of the data."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from gpmm.covariance.cholesky import within_bounds
from gpmm.covariance.structure import Structure


@dataclass(frozen=True)
class Sections(Structure):
    """The residual ``at(site):us(trait)``: a block for each site, and zeros between them."""

    name = "at"
    in_formulas = False
    linear = False
    inner: Structure

    @classmethod
    def of(cls, count: int, inner: Structure) -> "Sections":
        return cls(count * inner.size, within_bounds(inner))

    @property
    def count(self) -> int:
        return self.size // self.inner.size

    @property
    def n_parameters(self) -> int:
        return self.count * self.inner.n_parameters

    def project(self, matrix: np.ndarray) -> np.ndarray:
        return block_diag(*map(self.inner.project, self._blocks(matrix)))

    def nearest_scales(self, variances: np.ndarray) -> np.ndarray:
        return np.concatenate([self.inner.nearest_scales(own) for own in self._split(variances)])

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        return np.concatenate([self.inner.parameters(block) for block in self._blocks(matrix)])

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return block_diag(*map(self.inner.matrix, self._split(parameters)))

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        (section, row), (other, column) = (np.divmod(k, self.inner.size) for k in self.entries)
        each = np.array([self.inner.derivatives(own) for own in self._split(parameters)])
        result, within = np.zeros((len(row), self.count, each.shape[-1])), section == other
        result[within, section[within]] = each[section, row, column][within]
        return result.reshape(len(row), -1)

    def curvature(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        pairs = self._split(parameters), self._blocks(gradient)
        return block_diag(*map(self.inner.curvature, *pairs))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.tile(self.inner.bounds(), self.count)
        return lower, upper

    def settle(self, parameters: np.ndarray) -> np.ndarray:
        return np.concatenate([self.inner.settle(own) for own in self._split(parameters)])

    def boundary(self, parameters: np.ndarray) -> np.ndarray:
        flags = map(self.inner.boundary, self._split(parameters))
        return block_diag(*map(self.inner.from_entries, flags))[self.entries]

    def _split(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.count, -1)

    def _blocks(self, matrix: np.ndarray) -> np.ndarray:
        return np.einsum("aiaj->aij", matrix.reshape(2 * (self.count, self.inner.size)))
