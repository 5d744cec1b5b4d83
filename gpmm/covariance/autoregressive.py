"""First-order autoregression."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.structure import Structure


@dataclass(frozen=True)
class Autoregressive(Structure):
    """``ar1(year):snp``: one variance, and a correlation of ``rho ** distance``."""

    name = "ar1"
    positions: tuple[int, ...] = ()

    @property
    def n_parameters(self) -> int:
        return 2

    def project(self, matrix: np.ndarray) -> np.ndarray:
        positions = np.array(self.positions)
        distance = np.abs(positions[:, None] - positions)
        variance = np.mean(np.diag(matrix))
        step = distance[distance > 0].min(initial=distance.max() + 1)
        near = np.mean(matrix[distance == step]) / variance if self.size > 1 else 0.0
        return variance * (np.sign(near) * np.abs(near) ** (1 / step)) ** distance
