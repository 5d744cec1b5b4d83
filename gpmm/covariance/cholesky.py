"""Any covariance matrix, by parameters that need no constraint."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.structure import NEGLIGIBLE, Structure
from gpmm.covariance.unstructured import Unstructured


@dataclass(frozen=True)
class Cholesky(Structure):
    """``us`` inside another structure: a lower triangle times its transpose."""

    name = "cholesky"
    in_formulas = False
    linear = False

    @property
    def n_parameters(self) -> int:
        return self.size * (self.size + 1) // 2

    def project(self, matrix: np.ndarray) -> np.ndarray:
        return matrix

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        """The triangle by rows. The matrix may be singular."""
        values, vectors = np.linalg.eigh(matrix)
        upper = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T, mode="r")
        return np.transpose(upper)[np.tril_indices(self.size)]

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        root = self._root(parameters)
        return root @ root.T

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        root, (row, column) = self._root(parameters), np.tril_indices(self.size)
        first, second = (index[:, None] for index in self.entries)
        return (first == row) * root[second, column] + (second == row) * root[first, column]

    def curvature(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        rows, columns = np.tril_indices(self.size)
        return 2 * gradient[np.ix_(rows, rows)] * (columns[:, None] == columns)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(self.n_parameters, -np.inf), np.full(self.n_parameters, np.inf)

    def settle(self, parameters: np.ndarray) -> np.ndarray:
        squares, (rows, columns) = self._root(parameters) ** 2, np.tril_indices(self.size)
        least = np.minimum(squares.sum(axis=1)[rows], squares.sum(axis=0)[columns])
        return np.where(least > NEGLIGIBLE, parameters, 0)

    def _root(self, parameters: np.ndarray) -> np.ndarray:
        root = np.zeros((self.size, self.size))
        root[np.tril_indices(self.size)] = parameters
        return root


def within_bounds(structure: Structure) -> Structure:
    """The same family, such that bounds on its parameters keep it positive semi-definite."""
    return Cholesky(structure.size) if isinstance(structure, Unstructured) else structure
