"""The additive relationships of a pedigree."""

from functools import cached_property

import numpy as np

from gpmm.genetics.pedigree import Pedigree
from gpmm.machine import ELEMENTS
from gpmm.relationships.relationship import Relationship, SparseInverse


class Additive(Relationship):
    """``A = T D T'``: ``T`` passes genes down the pedigree, and ``D`` is Mendelian sampling.

    Products take one pass up the pedigree and one down (Colleau 2002).
    """

    kind = "pedigree"

    def __init__(self, pedigree: Pedigree) -> None:
        self.pedigree, self.ids = pedigree, pedigree.ids

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.pedigree.times(values)

    def diagonal(self) -> np.ndarray:
        return 1 + self.pedigree.inbreeding

    def scale(self, levels: np.ndarray) -> float:
        """One: a pedigree's variance refers to its founders."""
        return 1.0

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Mendelian sampling terms, passed down the pedigree."""
        family = self.pedigree
        result = rng.standard_normal((self.n_levels + 1, count))
        result[:-1] *= np.sqrt(family.sampling_variances)[:, None]
        result[-1] = 0  # the unknown parent
        bounds = np.searchsorted(family.generations, np.arange(1, family.generations[-1] + 2))
        for born in map(slice, bounds, bounds[1:]):
            result[born] += (result[family.sires[born]] + result[family.dams[born]]) / 2
        return result[:-1]

    @cached_property
    def inverse(self) -> SparseInverse:
        return SparseInverse(self.pedigree.inverse(), self.pedigree.log_determinant)

    def product_seconds(self, columns: int = 1) -> float:
        return self.n_levels * (4 * columns + 20) / ELEMENTS
