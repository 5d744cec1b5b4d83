"""One component's share of ``V``, ``Z (Sigma (x) K) Z'``, as a chain of products.

A *table* is (rows, width, columns): a row for each level that has records in each independent
block of effects, by the structure levels that are correlated within a block.
"""

from contextlib import nullcontext
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from gpmm.linalg.threads import allowing_threads, parallel
from gpmm.relationships import Relationship
from gpmm.solvers.reml.components import VarianceComponent

_CELLS = 1 << 22  # in the values or effects of one product


class Term:
    """A random term, or the residual, among records that are multiplied by ``scales``.

    Attributes
    ----------
    blocks : each independent block's rows of a table and its levels; none if ``K`` is the identity
    kinships, dtype, at_once : each block's ``K``, the precision of its products, and how many
        blocks are multiplied side by side. The plan sets them.
    incidence : (records, rows * width) sparse array
    """

    def __init__(self, component: VarianceComponent, scales: np.ndarray) -> None:
        self.structure, self.width = component.structure, component.width
        self.relationship = relationship = component.relationship
        blocks, places, rows = component.equation_numbers
        self.levels = component.recorded[places]
        self._structure_levels = blocks % self.structure.size
        cells = component.records, rows * self.width + component.groups % self.width
        shape = component.n_records, len(blocks) * self.width
        values = component.values * scales[component.records]
        self.incidence = sparse.csr_array((values, cells), shape)
        self._transposed = sparse.csr_array(self.incidence.T)
        self._units = np.sqrt(
            np.bincount(component.structure_levels, values**2, self.structure.size)
        )
        self._units[self._units == 0] = self._units.max() or 1
        edges = [0, *np.flatnonzero(np.diff(blocks)) + 1, len(blocks)]
        spans = [] if relationship.independent else [slice(*pair) for pair in pairwise(edges)]
        self.blocks = [(span, self.levels[span]) for span in spans]
        self.kinships: list[Relationship] = []
        self.dtype: type = np.float64
        self.at_once = 1

    def totals(self, values: np.ndarray) -> np.ndarray:
        """``Z' values`` as a table."""
        return (self._transposed @ values).reshape(-1, self.width, values.shape[1])

    def to_records(self, table: np.ndarray) -> np.ndarray:
        return self.incidence @ table.reshape(-1, table.shape[2])

    def related(self, table: np.ndarray) -> np.ndarray:
        """Each block of a table times its ``K``."""
        if not self.blocks:
            return table
        flat = table.reshape(len(table), -1)
        result = np.empty(flat.shape)

        def multiply(number: int) -> None:
            rows, kinship = self.blocks[number][0], self.kinships[number]
            for columns in self._batches(flat.shape[1]):
                result[rows, columns] = kinship.times(flat[rows, columns].astype(self.dtype))

        with allowing_threads(self.at_once) if self.at_once > 1 else nullcontext():
            parallel(multiply, range(len(self.blocks)), self.at_once)
        return result.reshape(table.shape)

    def mixed(self, table: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """A table times an (S, S) matrix over the structure's levels."""
        if self.width > 1:
            return matrix @ table
        return table * matrix.diagonal()[self._structure_levels, None, None]

    def times(self, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return self.to_records(self.mixed(self.related(self.totals(values)), covariance))

    def root(self, covariance: np.ndarray) -> np.ndarray:
        """A square root that is continuous in the covariance, and follows the data's units."""
        if self.width == 1:
            return np.sqrt(covariance)
        values, vectors = np.linalg.eigh(covariance * np.outer(self._units, self._units))
        return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T / self._units[:, None]

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """A table of random values, whose covariance is ``K`` within each column of a block."""
        result: np.ndarray = np.empty((len(self.levels), self.width * count), self.dtype)
        if not self.blocks:
            result[:] = rng.standard_normal(result.shape)
        for rows, levels in self.blocks:
            some = self.relationship.among(levels)
            for columns in self._batches(result.shape[1]):
                effects = some.sample(rng, columns.stop - columns.start)
                result[rows, columns] = some.values(effects.astype(self.dtype, copy=False))
        return result.reshape(-1, self.width, count)

    def quadratics(self, totals: np.ndarray, related: np.ndarray) -> np.ndarray:
        """The (entries, columns) values of ``x' dV x``, from ``Z'x`` and ``K Z'x``."""
        if self.width == 1:
            return self._by_level.T @ (totals[:, 0] * related[:, 0])
        rows, columns = self.structure.entries
        products = np.einsum("iac,ibc->abc", totals, related, optimize=True)
        return products[rows, columns] * np.where(rows == columns, 1, 2)[:, None]

    def variates(self, related: np.ndarray, mixtures: np.ndarray) -> np.ndarray:
        """``dV x`` along (entries, k) mixtures of the entries, from the (rows, width) ``K Z'x``."""
        if self.width == 1:
            return self.incidence @ (related * mixtures[self._structure_levels])
        slopes = mixtures[self.structure.from_entries(np.arange(len(mixtures)))]
        return self.to_records(np.tensordot(related, slopes, 1))

    def loads(self, covariance: np.ndarray) -> sparse.csr_array:
        """For independent levels, the matrix ``L`` whose ``L L'`` is the share of ``V``."""
        root = self.root(covariance)
        if self.width == 1:
            return self.incidence * root.diagonal()[self._structure_levels]
        return self.incidence @ sparse.kron(sparse.eye_array(len(self.levels)), root, "csr")

    def variances(self, covariance: np.ndarray) -> np.ndarray:
        """About the diagonal of the share of ``V``."""
        own = self.mixed(np.ones((len(self.levels), self.width, 1)), np.diag(covariance.diagonal()))
        return self.incidence.power(2) @ own.ravel() * self._level_variance

    @cached_property
    def _level_variance(self) -> float:
        return self.relationship.typical_variance() if self.blocks else 1.0

    @cached_property
    def _by_level(self) -> sparse.csr_array:
        return sparse.eye_array(self.structure.size, format="csr")[self._structure_levels]

    def _batches(self, count: int) -> list[slice]:
        height = max(self.relationship.n_levels, self.relationship.n_effects)
        step = 16 * max(1, _CELLS // 16 // height)
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]
