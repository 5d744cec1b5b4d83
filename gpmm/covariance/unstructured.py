"""Any covariance matrix."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.structure import Structure


@dataclass(frozen=True)
class Unstructured(Structure):
    """``us(env)``: every variance and covariance is free."""

    name = "us"

    @property
    def n_parameters(self) -> int:
        return self.size * (self.size + 1) // 2

    def project(self, matrix: np.ndarray) -> np.ndarray:
        return matrix
