"""The projection ``M`` that removes the fixed effects, and the diagonals that it leaves."""

from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.design import Design
from gpmm.linalg.cells import Cells, compress
from gpmm.linalg.features import Features
from gpmm.linalg.least_squares import LeastSquares


class Absorption:
    """``M = W - WX (X'WX)⁻¹ X'W`` for the records' weights ``W``, which no variance enters.

    Attributes
    ----------
    unit : a typical deviation of the response; the iteration works in multiples of it
    coefficients : (p,) least-squares fixed effects, in the response's own units
    deviations : (records,) least-squares residuals, in multiples of ``unit``
    trait_variances : (records,) the weighted mean square of the deviations of a record's trait
    """

    def __init__(self, design: Design) -> None:
        self.fixed = design.fixed
        weights = design.residual.weights
        self.weights = np.ones(design.n_records) if weights is None else weights
        self.least_squares = LeastSquares(design.fixed, weights)
        self.coefficients, deviations = self.least_squares.split(design.response)
        traits = np.zeros(design.n_records, np.intp) if design.traits is None else design.traits
        counts = np.bincount(traits)
        variances = np.bincount(traits, self.weights * deviations**2) / counts
        sizes = np.bincount(traits, self.weights * design.response**2) / counts
        # What is left of a constant trait is rounding error, which must not be fitted.
        constant = variances <= 1e-28 * sizes
        variances[constant] = np.where(sizes > 0, sizes, 1.0)[constant]
        if constant.any():
            deviations[constant[traits]] = 0
        self.unit = float(np.exp(np.mean(np.log(variances)) / 2))
        self.deviations = deviations / self.unit
        self.trait_variances = (variances / self.unit**2)[traits]

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self.least_squares.solve(np.eye(self.fixed.shape[1]))

    @cached_property
    def _rows(self) -> np.ndarray:
        """The record of each stored entry of ``X``."""
        return np.repeat(np.arange(self.fixed.shape[0]), np.diff(self.fixed.indptr))

    def _pairs(self, groups: np.ndarray, n_groups: int) -> tuple[np.ndarray, ...]:
        """The (group, column) pairs in which ``X`` has entries, and each entry's pair."""
        width = self.fixed.shape[1]
        keys = groups.astype(np.intp)[self._rows] * width + self.fixed.indices
        pairs, of_entry = compress(keys, n_groups * width)
        return pairs // width, pairs % width, of_entry

    def degrees_of_freedom(self, groups: np.ndarray, n_groups: int) -> np.ndarray:
        """Each group's records less their leverages: ``n_k - r_k`` of equation 7."""
        counts = np.bincount(groups, minlength=n_groups).astype(float)
        if n_groups == 1 or not self.fixed.shape[1]:
            return counts - self.fixed.shape[1]
        owners, columns, of_entry = self._pairs(groups, n_groups)
        weighted = self.fixed.data * self.weights[self._rows]
        shape = self.fixed.shape[0], len(owners)
        split = sparse.csr_array((weighted, of_entry, self.fixed.indptr), shape)
        gram = (split.T @ self.fixed).tocoo()
        leverages = gram.data * self._inverse[columns[gram.row], gram.col]
        return counts - np.bincount(owners[gram.row], leverages, n_groups)

    def explained_features(self, features: Features, cells: Cells) -> np.ndarray:
        """The (groups, features) part of ``diag(Z'WZ)`` that ``M`` removes (Appendix A)."""
        result = np.zeros((cells.n_groups, features.n_features))
        if not self.fixed.shape[1]:
            return result
        owners, columns, of_entry = self._pairs(cells.groups, cells.n_groups)
        levels, values = cells.levels[self._rows], self.fixed.data * self.weights[self._rows]
        # Within a group, the intercept often repeats the group's own column. Random fingerprints
        # find such twins, so that their product with the features is taken once.
        marks = np.random.default_rng(0).random(cells.n_levels)
        _, firsts, twins = np.unique(
            np.bincount(of_entry, values * marks[levels]), return_index=True, return_inverse=True
        )
        kept = np.flatnonzero((firsts[twins] == np.arange(len(twins)))[of_entry])
        entries = Cells(twins[of_entry[kept]], levels[kept], len(firsts), cells.n_levels)
        cross = features.sums(entries, values[kept])
        starts = np.searchsorted(owners, np.arange(cells.n_groups + 1))
        for group in range(cells.n_groups):
            own = slice(starts[group], starts[group + 1])
            inverse = self._inverse[np.ix_(columns[own], columns[own])]
            products = cross[twins[own]]
            result[group] = np.einsum("pj,pj->j", inverse @ products, products)
        return result

    def diagonal(self, left: sparse.sparray, right: sparse.sparray) -> np.ndarray:
        """``diag(left' M right)`` for two sparse (records, columns) arrays."""
        weighted = sparse.diags_array(self.weights) @ left
        result = np.asarray(weighted.multiply(right).sum(axis=0))
        if width := self.fixed.shape[1]:
            first = sparse.csr_array(weighted.T @ self.fixed)
            second = sparse.csr_array(right.T @ sparse.diags_array(self.weights) @ self.fixed)
            height = max(1, (1 << 22) // width)
            for start in range(0, len(result), height):
                rows = slice(start, start + height)
                result[rows] -= second[rows].multiply(first[rows] @ self._inverse).sum(axis=1)
        return result

    def has_means(self, groups: np.ndarray, n_groups: int) -> np.ndarray:
        """Whether the fixed effects can fit each group's own mean."""
        starts = np.arange(len(groups) + 1)
        members = sparse.csr_array((np.ones(len(groups)), groups, starts), (len(groups), n_groups))
        return self.diagonal(members, members) <= 1e-9 * np.bincount(groups, self.weights, n_groups)

    def separates(self, groups: np.ndarray, n_groups: int) -> bool:
        """Whether rescaling the weights of whole groups leaves the least-squares fit unchanged."""
        if n_groups == 1 or not self.fixed.shape[1]:
            return True
        # It does if scaling by group keeps a generic vector of the fixed space inside that space.
        rng = np.random.default_rng(0)
        lengths = np.sqrt(self.least_squares.gram.diagonal())
        probe = self.fixed @ (rng.normal(size=len(lengths)) / lengths)
        probe *= rng.uniform(1, 2, n_groups)[groups]
        left = probe - self.fixed @ self.least_squares.coefficients(probe)
        return bool(left @ left <= 1e-18 * (probe @ probe))
