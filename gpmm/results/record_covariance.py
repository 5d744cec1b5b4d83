"""``V``, the covariance of the records, as a sum of shares that can multiply and be derived."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.design import Design, RandomTerm, Residual
from gpmm.design.levels import combination_keys
from gpmm.design.row_products import one_hot
from gpmm.machine import ELEMENTS, FLOPS
from gpmm.relationships import AutoregressiveGrid, Relationship

_STEP = 1e-4  # in an autocorrelation, for second derivatives
_MOST_FORMED = 5_000  # levels of a relationship that is quicker to form than to multiply by


@dataclass(frozen=True, eq=False)
class Share:
    """``Z (Sigma[sides, sides] * K[levels, levels]) Z'``, over the cells that have records.

    Cells of different ``sets`` are independent. A component has one share, or one per section.

    Attributes
    ----------
    relationship : ``K``, or None if the levels are independent
    known : a sparse ``K`` among the cells, in its place
    axes : where its autocorrelations stand among those of the component's axes
    """

    component: int
    incidence: sparse.csr_array
    correlated: bool
    sides: np.ndarray
    sets: np.ndarray
    levels: np.ndarray
    relationship: Relationship | None = None
    axes: range = range(0)
    known: sparse.csr_array | None = None

    def times(
        self, matrices: Sequence[np.ndarray], values: np.ndarray, rhos: np.ndarray, axis: int = -1
    ) -> Iterator[np.ndarray]:
        """The share, or its derivative by an axis, times values; once for each ``Sigma``."""
        cells, sides = self.incidence.T @ values, self.sides
        if self.relationship is None:
            pairs = self._pairs
            for matrix in matrices:
                data = pairs.data * matrix[sides[pairs.row], sides[pairs.col]]
                among = sparse.csr_array((data, (pairs.row, pairs.col)), pairs.shape)
                yield self.incidence @ (among @ cells)
            return
        within = sides * self.correlated
        width = len(matrices[0]) if self.correlated else 1
        table = np.zeros((self.relationship.n_levels, self.sets.max() + 1, width, cells.shape[1]))
        table[self.levels, self.sets, within] = cells
        flat = table.reshape(len(table), -1)
        if (flat.shape[1] < 64 and "_formed" not in vars(self)) or self._formed is None:
            table = self._at(rhos, axis).times(flat).reshape(table.shape)
        else:
            table = (self._formed @ flat).reshape(table.shape)
        for matrix in matrices:
            if self.correlated:
                yield self.incidence @ (matrix @ table)[self.levels, self.sets, within]
            else:
                own = matrix.diagonal()[sides, None] * table[self.levels, self.sets, 0]
                yield self.incidence @ own

    def pattern(self, cells: slice, rhos: np.ndarray, axes: tuple[int, ...] = ()) -> np.ndarray:
        """Some columns of ``K`` among the cells, derived by up to two axes."""
        if self.relationship is None:
            return self._columns[:, cells].toarray()
        if len(axes) == 2:
            step = _STEP * np.eye(len(rhos))[axes[1]]
            above, below = (self.pattern(cells, rhos + own, axes[:1]) for own in (step, -step))
            return (above - below) / (2 * _STEP)
        if self._formed is None:
            block = self._at(rhos, *axes).block(self.levels, self.levels[cells])
        else:
            block = self._formed[np.ix_(self.levels, self.levels[cells])]
        return block * (self.sets[:, None] == self.sets[cells])

    @property
    def dense(self) -> bool:
        related = self.relationship
        return related is not None and not self.axes and related.kind != "pedigree"

    @property
    def seconds(self) -> float:
        """About how long a product with one column takes."""
        own = 4 * (self.incidence.nnz + self.incidence.shape[0]) / ELEMENTS
        if self.relationship is None:
            return own
        groups = len(np.unique(self.sets)) * (len(np.unique(self.sides)) if self.correlated else 1)
        if self._worth_forming:
            return own + 2 * groups * self.relationship.n_levels**2 / FLOPS
        return own + self.relationship.product_seconds(64 * groups) / 64

    def _at(self, rhos: np.ndarray, axis: int = -1) -> Relationship:
        assert self.relationship is not None
        related = self.relationship.at(rhos[self.axes].tolist()) if self.axes else self.relationship
        return related if axis < 0 else related.derivative(self.axes.index(axis))

    @cached_property
    def _worth_forming(self) -> bool:
        related = self.relationship
        return related is not None and self.dense and related.n_levels <= _MOST_FORMED

    @cached_property
    def _formed(self) -> np.ndarray | None:
        if self.relationship is None or not self._worth_forming:
            return None
        return self.relationship.block(np.arange(self.relationship.n_levels))

    @cached_property
    def _columns(self) -> sparse.csc_array:
        if self.known is not None:
            return sparse.csc_array(self.known)
        keys = combination_keys([self.sets, self.levels])
        members = one_hot(keys, keys.max() + 1)
        return sparse.csc_array(members @ members.T)

    @cached_property
    def _pairs(self) -> sparse.coo_array:
        return self._columns.tocoo()


def shares_of(design: Design) -> list[Share]:
    """The random terms' shares, and then the residual's."""
    terms = [_term_share(number, term) for number, term in enumerate(design.terms)]
    return [*terms, *_residual_shares(len(terms), design.residual)]


def _term_share(number: int, term: RandomTerm) -> Share:
    cells = np.unique(term.incidence.indices)
    groups, levels = np.divmod(cells, term.n_levels)
    recorded, levels = np.unique(levels, return_inverse=True)
    copies, sides = np.divmod(groups, term.structure.size)
    correlated, whole = term.structure.correlated, term.relationship
    sets = combination_keys([copies if correlated else groups])
    related = None if whole.independent else whole.among(recorded)
    incidence = sparse.csr_array(term.incidence[:, cells], dtype=float)
    return Share(number, incidence, correlated, sides, sets, levels, related, range(whole.n_axes))


def _residual_shares(number: int, residual: Residual) -> Iterator[Share]:
    count, correlated, sides = len(residual.groups), residual.structure.correlated, residual.groups
    scale = np.ones(count) if residual.weights is None else residual.weights**-0.5
    incidence = sparse.diags_array(scale, format="csr")
    own = sides * (not correlated)
    if residual.positions is None:
        units = np.arange(count) if residual.units is None else residual.units
        known = None if residual.known is None else residual.known.matrix
        yield Share(number, incidence, correlated, sides, own, units, known=known)
        return
    units = np.zeros(count, int) if residual.units is None else residual.units
    sections = np.zeros(count, int) if residual.sections is None else residual.sections[sides]
    for section in np.unique(sections):
        rows = np.flatnonzero(sections == section)
        positions = residual.positions[rows]
        shape = tuple((positions.max(axis=0) + 1).tolist())
        levels = np.ravel_multi_index(tuple(positions.T), shape)
        sets = combination_keys([units[rows], own[rows]])
        axes = range(section * len(shape), (section + 1) * len(shape))
        grid = AutoregressiveGrid(shape)
        yield Share(number, incidence[:, rows], correlated, sides[rows], sets, levels, grid, axes)
