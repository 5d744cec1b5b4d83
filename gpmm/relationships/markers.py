"""The genomic relationship, which is never formed unless a solver asks for it."""

from functools import cached_property
from typing import Any

import numpy as np

from gpmm.genetics.genotypes import Genotypes
from gpmm.machine import CALLS, ELEMENTS, FLOPS
from gpmm.relationships.relationship import Products, Relationship


class Markers(Relationship):
    """``K = Z Z'`` for centred genotypes ``Z``. The effects are the markers'.

    Markers are centred on their means over all genotyped individuals, and missing calls are zero
    after centring.

    Parameters
    ----------
    rows : the individuals that are the levels; by default all
    """

    kind = "markers"
    has_factor = True

    def __init__(
        self, genotypes: Genotypes, rows: np.ndarray | None = None, products: Products | None = None
    ) -> None:
        self.genotypes, self.rows, self._products = genotypes, rows, products
        self._whole: tuple[Markers, np.ndarray] | None = None  # whose matrix may be at hand

    @property
    def n_levels(self) -> int:
        return self.genotypes.shape[0] if self.rows is None else len(self.rows)

    @property
    def n_effects(self) -> int:
        return self.genotypes.shape[1]

    @cached_property
    def factor(self) -> Any:
        if self._products:
            return self._products(self.genotypes, self.rows)
        return self.genotypes.centred_matrix(self.rows)

    def times(self, values: np.ndarray) -> np.ndarray:
        return self.matrix @ values if self.formed else self.values(self.effects(values))

    def effects(self, weights: np.ndarray) -> np.ndarray:
        return self.factor.transposed_times(weights)

    def values(self, effects: np.ndarray) -> np.ndarray:
        return self.factor.times(effects)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal((self.n_effects, count))

    def computed_by(self, products: Products) -> "Markers":
        return Markers(self.genotypes, self.rows, products)

    def product_seconds(self, columns: int = 1) -> float:
        if self.formed:
            return super().product_seconds(columns)
        whole_lines = columns if columns == 1 else 8 * -(-columns // 8)
        return 2 * self.n_levels * self.n_effects * max(whole_lines, 4) / CALLS

    @property
    def product_bytes(self) -> float:
        return 0.0 if self._products else self.genotypes.product_bytes

    def typical_variance(self) -> float:
        """From a few markers and individuals, so that calls on disk stay there."""
        rows = np.arange(self.genotypes.shape[0]) if self.rows is None else self.rows
        columns = np.arange(0, self.n_effects, -(-self.n_effects // 256))
        sample = self.genotypes.centred(rows[:: -(-len(rows) // 2000)], columns)
        return float(np.mean(sample**2)) * self.n_effects

    def block_seconds(self, size: int) -> float:
        if self.formed or (self._whole and self._whole[0].formed):
            return size**2 / ELEMENTS
        return size * self.n_effects * (size / FLOPS + 4 / ELEMENTS)

    def fingerprint(self) -> np.ndarray:
        some = self.genotypes.centred(columns=slice(None, None, -(-self.n_effects // 8)))
        return np.r_[self.genotypes.means, self.genotypes.missing_counts, some.ravel()]

    def _among(self, levels: np.ndarray) -> "Markers":
        rows = levels if self.rows is None else self.rows[levels]
        some = Markers(self.genotypes, rows, self._products)
        some._whole = self, levels
        return some

    def _block(self, rows: np.ndarray, columns: np.ndarray | None) -> np.ndarray:
        if self._whole and self._whole[0].formed:
            whole, levels = self._whole
            return whole.block(levels[rows], None if columns is None else levels[columns])
        left = self._rows(rows)
        if columns is None:
            return left.gram()
        result, width = np.empty((len(rows), len(columns))), max(64, 2**23 // self.n_effects)
        for start in range(0, len(columns), width):
            some = self._rows(columns[start : start + width])
            result[:, start : start + width] = left.times(some.dense().T)
        return result

    def _variances(self, levels: np.ndarray) -> np.ndarray:
        return self._diagonal[levels]

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.factor.row_squares()

    def _rows(self, levels: np.ndarray) -> Any:
        every = np.array_equal(levels, np.arange(self.n_levels))
        return self.factor if every else self.factor.rows(levels)
