"""Separate variances with one correlation."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.structure import Structure


@dataclass(frozen=True)
class CommonCorrelation(Structure):
    """``corh(env)``: heterogeneous compound symmetry."""

    name = "corh"

    @property
    def n_parameters(self) -> int:
        return self.size + (self.size > 1)

    def project(self, matrix: np.ndarray) -> np.ndarray:
        deviations = np.sqrt(np.maximum(np.diag(matrix), 0))
        scale = np.outer(deviations, deviations)
        pairs = (scale > 0) & ~np.eye(self.size, dtype=bool)
        result = scale * (np.mean(matrix[pairs] / scale[pairs]) if pairs.any() else 0.0)
        np.fill_diagonal(result, np.diag(matrix))
        return result
