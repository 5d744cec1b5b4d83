"""A few factors plus specific variances."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.structure import NEGLIGIBLE, Structure


@dataclass(frozen=True)
class FactorAnalytic(Structure):
    """``fa(env, rank)``: loadings times their transpose, plus a diagonal."""

    name = "fa"
    linear = False
    rank: int = 1

    @property
    def n_parameters(self) -> int:
        return min(
            self.size * (self.rank + 1) - self.rank * (self.rank - 1) // 2,
            self.size * (self.size + 1) // 2,
        )

    def project(self, matrix: np.ndarray) -> np.ndarray:
        loadings = self._leading(matrix)
        result = loadings @ loadings.T
        np.fill_diagonal(result, np.diag(matrix))
        return result

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        """The (size, rank) loadings by rows, then the specific variances, by principal factors."""
        specific = matrix.diagonal() / 2
        for _ in range(60):
            loadings = self._leading(matrix - np.diag(specific))
            specific = np.maximum(matrix.diagonal() - np.sum(loadings**2, axis=1), 0)
        return np.r_[loadings.ravel(), specific]

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        loadings = self._loadings(parameters)
        return loadings @ loadings.T + np.diag(parameters[-self.size :])

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        loadings, (rows, columns) = self._loadings(parameters), self.entries
        result, entry = np.zeros((len(rows), self.size, self.rank)), np.arange(len(rows))
        result[entry, rows] = loadings[columns]
        result[entry, columns] += loadings[rows]
        specific = np.eye(self.size)[rows] * (rows == columns)[:, None]
        return np.c_[result.reshape(len(rows), -1), specific]

    def curvature(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return np.pad(np.kron(2 * gradient, np.eye(self.rank)), (0, self.size))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = np.r_[np.full(self.size * self.rank, -np.inf), np.zeros(self.size)]
        return lower, np.full(len(lower), np.inf)

    def settle(self, parameters: np.ndarray) -> np.ndarray:
        loadings = self._loadings(parameters)
        kept = np.sum(loadings**2, axis=1, keepdims=True) > NEGLIGIBLE
        return np.r_[np.where(kept, loadings, 0).ravel(), parameters[-self.size :]]

    def boundary(self, parameters: np.ndarray) -> np.ndarray:
        """Also flags the variance of a level that has no specific variance: a Heywood case."""
        rows, columns = self.entries
        heywood = (rows == columns) & (parameters[-self.size :][rows] == 0)
        return super().boundary(parameters) | heywood

    def _loadings(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[: -self.size].reshape(self.size, self.rank)

    def _leading(self, matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors[:, -self.rank :] * np.sqrt(np.maximum(values[-self.rank :], 0))
