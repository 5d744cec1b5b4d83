"""Random terms and the residual in one shape: each adds ``Z (Sigma (x) K) Z'`` to ``V``."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.covariance import Structure
from gpmm.design import Design, Residual
from gpmm.linalg.cells import Cells, compress
from gpmm.relationships import AutoregressiveGrid, Identity, Relationship
from gpmm.relationships.sparse import Sparse
from gpmm.solvers.reml.memo import remembered

Rhos = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class VarianceComponent:
    """A component, by the non-zero entries of its incidence matrix ``Z``, in record order.

    Its effects fall into independent *blocks*: the copies if the structure is correlated, and
    otherwise each structure level of each copy.

    Attributes
    ----------
    recorded : the levels of the relationship that have records
    kinship : the relationship among those levels
    records, groups, values : (entries,) each entry's record, group and value
    levels : (entries,) each entry's place in ``recorded``
    sections : (structure.size,) which set of autocorrelations each structure level has
    """

    structure: Structure
    relationship: Relationship
    recorded: np.ndarray
    kinship: Relationship
    n_records: int
    n_groups: int
    records: np.ndarray
    groups: np.ndarray
    levels: np.ndarray
    values: np.ndarray
    sections: np.ndarray

    @property
    def width(self) -> int:
        """The number of structure levels in a block."""
        return self.structure.size if self.structure.correlated else 1

    @property
    def n_recorded(self) -> int:
        return len(self.recorded)

    @cached_property
    def n_autocorrelations(self) -> int:
        return self.relationship.n_axes * (int(self.sections.max()) + 1)

    @cached_property
    def structure_levels(self) -> np.ndarray:
        return self.groups % self.structure.size

    @cached_property
    def one_per_record(self) -> bool:
        return np.array_equal(self.records, np.arange(self.n_records))

    @cached_property
    def equation_numbers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The block and level of each pair of them that has records, and each entry's pair."""
        keys = self.groups // self.width * self.n_recorded + self.levels
        distinct, place = compress(keys, self.n_groups // self.width * self.n_recorded)
        return distinct // self.n_recorded, distinct % self.n_recorded, place

    def on_records(self, records: np.ndarray) -> "VarianceComponent":
        """The component for some of the records, in the order given."""
        counts = self._starts[records + 1] - self._starts[records]
        owners = np.repeat(np.arange(len(records)), counts)
        kept = np.arange(len(owners)) + (self._starts[records] - counts.cumsum() + counts)[owners]
        entries = {name: getattr(self, name)[kept] for name in ("groups", "levels", "values")}
        return replace(self, n_records=len(records), records=owners, **entries)

    def by_section(
        self, groups: np.ndarray, rhos: Rhos, axis: int | None
    ) -> Iterator[tuple[np.ndarray, Relationship]]:
        """Where each section is among some groups, and its kinship or that one's derivative."""
        sections, axes = self.sections[groups % self.structure.size], self.kinship.n_axes
        for section in np.unique(sections):
            kinship = self.kinship.at(rhos[section * axes : (section + 1) * axes])
            places = np.flatnonzero(sections == section)
            yield places, kinship if axis is None else kinship.derivative(axis)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """``Z' values`` as a (recorded, groups) table."""
        cells = Cells(self.groups, self.levels, self.n_groups, self.n_recorded)
        return cells.table(self.values * values[self.records]).T

    def effects(self, projected: np.ndarray, covariance: np.ndarray, rhos: Rhos) -> np.ndarray:
        """The (n_effects, n_groups) predictions ``G Z' P y``, given ``P y``."""
        totals = self.totals(projected).reshape(-1, self.structure.size)
        return self.kinship.at(rhos).effects((totals @ covariance).reshape(-1, self.n_groups))

    def variates(
        self, projected: np.ndarray, covariance: np.ndarray, rhos: Rhos
    ) -> sparse.csr_array:
        """The working variates ``dV P y``, by each structure entry, then each autocorrelation."""
        n_entries, own = len(self.structure.entries[0]), self.structure_levels
        data, columns, axes = (
            self._related(projected, rhos, None),
            own[:, None],
            self.kinship.n_axes,
        )
        if self.width > 1:
            columns = self.structure.from_entries(np.arange(n_entries))[own]
        for axis in range(axes):
            rows = covariance[own] if self.width > 1 else covariance.diagonal()[own, None]
            data = np.c_[data, np.sum(rows * self._related(projected, rhos, axis), axis=1)]
            columns = np.c_[columns, n_entries + self.sections[own] * axes + axis]
        data *= self.values[:, None]
        arrays = data.ravel(), columns.ravel(), self._starts * data.shape[1]
        return sparse.csr_array(arrays, (self.n_records, n_entries + len(rhos)))

    def weighted_incidence(self, weights: np.ndarray) -> sparse.csr_array:
        """The (records, recorded) sum of the groups' incidences, with (n_groups,) weights."""
        data = self.values * weights[self.groups]
        places = self.records[data != 0], self.levels[data != 0]
        return sparse.csr_array((data[data != 0], places), (self.n_records, self.n_recorded))

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.r_[0, np.cumsum(np.bincount(self.records, minlength=self.n_records))]

    def _related(self, projected: np.ndarray, rhos: Rhos, axis: int | None) -> np.ndarray:
        """``K Z' P y`` at each entry's level, across its block: (entries, width)."""
        if self.kinship.independent:
            blocks, _, place = self.equation_numbers
            cells = place if self.width == 1 else place * self.width + self.structure_levels
            weighted = self.values * projected[self.records]
            table = np.bincount(cells, weighted, len(blocks) * self.width)
            return table.reshape(-1, self.width).take(place, axis=0)
        table = self.totals(projected)
        for groups, kinship in self.by_section(np.arange(self.n_groups), rhos, axis):
            table[:, groups] = kinship.times(table[:, groups])
        table = table.reshape(self.n_recorded, -1, self.width)
        return table[self.levels, self.groups // self.width]


def components_of(design: Design) -> tuple[VarianceComponent, ...]:
    """The terms, then the residual. Terms with the same relationship share one kinship."""
    return remembered(design, "components", lambda: (*_terms(design), _residual(design.residual)))


def _terms(design: Design) -> Iterator[VarianceComponent]:
    shared: dict[int, tuple[np.ndarray, Relationship]] = {}
    for term in design.terms:
        whole, cells = term.relationship, term.incidence.tocoo()
        if id(whole) not in shared:
            seen = [own.incidence.indices for own in design.terms if own.relationship is whole]
            recorded = compress(np.concatenate(seen) % term.n_levels, term.n_levels)[0]
            shared[id(whole)] = recorded, whole.among(recorded)
        (recorded, kinship), place = shared[id(whole)], np.zeros(term.n_levels, np.intp)
        place[recorded] = np.arange(len(recorded))
        groups, levels = np.divmod(cells.col.astype(np.intp), term.n_levels)
        entries = cells.row.astype(np.intp), groups, place[levels], cells.data.astype(float)
        sizes, sections = (design.n_records, term.n_groups), np.zeros(term.structure.size, np.intp)
        yield VarianceComponent(
            term.structure, whole, recorded, kinship, *sizes, *entries, sections
        )


def _residual(residual: Residual) -> VarianceComponent:
    """Units are the levels, except in a field, where they are the copies and cells the levels."""
    count, size = len(residual.groups), residual.structure.size
    records, groups, copies = np.arange(count), residual.groups.astype(np.intp), 1
    values = np.ones(count) if residual.weights is None else residual.weights**-0.5
    units = None if residual.units is None else np.unique(residual.units, return_inverse=True)[1]
    whole: Relationship
    if residual.positions is None:
        levels = records if units is None else units
        recorded, known = np.arange(levels.max() + 1), residual.known
        whole = Identity(len(recorded)) if known is None else Sparse(known.matrix)
    else:
        shape = tuple((residual.positions.max(axis=0) + 1).tolist())
        cells = np.ravel_multi_index(tuple(residual.positions.T), shape)
        (recorded, levels), whole = np.unique(cells, return_inverse=True), AutoregressiveGrid(shape)
        if units is not None:
            groups, copies = units * size + groups, int(units.max()) + 1
    sections = np.zeros(size, np.intp) if residual.sections is None else residual.sections
    related, entries = (whole, recorded, whole.among(recorded)), (records, groups, levels, values)
    return VarianceComponent(residual.structure, *related, count, copies * size, *entries, sections)
