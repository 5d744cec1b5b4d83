"""A kinship that is given as a matrix."""

import numpy as np

from gpmm.linalg.threads import blas_threads
from gpmm.relationships.relationship import Relationship


class Dense(Relationship):
    """A positive semi-definite (levels, levels) matrix, which may be singular."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix

    @property
    def n_levels(self) -> int:
        return len(self.matrix)

    def times(self, values: np.ndarray) -> np.ndarray:
        with blas_threads(2.0 * self.n_levels * values.size):
            return self.matrix @ values

    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal()
