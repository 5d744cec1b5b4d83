"""A few factors plus specific variances."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.structure import Structure


@dataclass(frozen=True)
class FactorAnalytic(Structure):
    """``fa(env, rank)``: loadings times their transpose, plus a diagonal."""

    name = "fa"
    rank: int = 1

    @property
    def n_parameters(self) -> int:
        return min(
            self.size * (self.rank + 1) - self.rank * (self.rank - 1) // 2,
            self.size * (self.size + 1) // 2,
        )

    def project(self, matrix: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        loadings = vectors[:, -self.rank :] * np.sqrt(np.maximum(values[-self.rank :], 0))
        result = loadings @ loadings.T
        np.fill_diagonal(result, np.diag(matrix))
        return result
