"""One variance."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.structure import Structure


@dataclass(frozen=True)
class Scalar(Structure):
    """The structure of a term that names none."""

    name = "scalar"
    in_formulas = False
    correlated = False
    size: int = 1

    @property
    def n_parameters(self) -> int:
        return 1

    def project(self, matrix: np.ndarray) -> np.ndarray:
        return matrix
