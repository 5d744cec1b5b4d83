"""Random terms and the residual in one shape: each adds ``Z (Sigma (x) K) Z'`` to ``V``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.covariance import Structure
from gpmm.design import Design, RandomTerm, Residual
from gpmm.linalg.cells import compress
from gpmm.solvers.reml.memo import remembered
from gpmm.solvers.reml.relations import Grid, Independent, Relation, Rhos, relation_of


@dataclass(frozen=True, eq=False)
class VarianceComponent:
    """A component, by the non-zero entries of its incidence matrix ``Z``, in record order.

    A *side* is a level of the structure. A *set* is a part of the effects that is independent of
    the rest: a copy if the structure is correlated, and otherwise one side of a copy.

    Attributes
    ----------
    records, groups, values : (entries,) each entry's record, group and value
    levels : (entries,) each entry's place in ``relation.recorded``
    """

    structure: Structure
    relation: Relation
    n_records: int
    n_groups: int
    records: np.ndarray
    groups: np.ndarray
    levels: np.ndarray
    values: np.ndarray

    @property
    def width(self) -> int:
        """The number of sides in a set."""
        return self.structure.size if self.structure.correlated else 1

    @property
    def n_recorded(self) -> int:
        return len(self.relation.recorded)

    @cached_property
    def structure_levels(self) -> np.ndarray:
        return self.groups % self.structure.size

    @cached_property
    def one_per_record(self) -> bool:
        return np.array_equal(self.records, np.arange(self.n_records))

    @cached_property
    def equation_numbers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The set and the level of each pair of them that has records, and each entry's pair."""
        keys = self.groups // self.width * self.n_recorded + self.levels
        distinct, place = compress(keys, self.n_groups // self.width * self.n_recorded)
        return distinct // self.n_recorded, distinct % self.n_recorded, place

    def totals(self, values: np.ndarray) -> np.ndarray:
        """``Z' values`` as a (recorded, groups) table."""
        weighted = self.values * values[self.records]
        cells = self.levels * self.n_groups + self.groups
        table = np.bincount(cells, weighted, self.n_recorded * self.n_groups)
        return table.reshape(self.n_recorded, self.n_groups)

    def effects(self, projected: np.ndarray, covariance: np.ndarray, rhos: Rhos) -> np.ndarray:
        """The (n_effects, n_groups) predictions ``G Z' P y``, given ``P y``."""
        totals = self.totals(projected).reshape(-1, self.structure.size)
        return self.relation.effects((totals @ covariance).reshape(-1, self.n_groups), rhos)

    def variates(
        self, projected: np.ndarray, covariance: np.ndarray, rhos: Rhos
    ) -> sparse.csr_array:
        """The working variates ``dV P y``: a column for each structure entry, then each axis."""
        n_entries = len(self.structure.entries[0])
        if self.structure.correlated:
            columns = self.structure.from_entries(np.arange(n_entries))[self.structure_levels]
            rows = covariance[self.structure_levels]
        else:
            columns, rows = (
                self.structure_levels[:, None],
                covariance.diagonal()[self.structure_levels, None],
            )
        data = self._related(projected, rhos, None)
        for axis in range(len(rhos)):
            data = np.c_[data, np.sum(rows * self._related(projected, rhos, axis), axis=1)]
            columns = np.c_[columns, np.full(len(columns), n_entries + axis)]
        data *= self.values[:, None]
        shape = (self.n_records, n_entries + len(rhos))
        return sparse.csr_array(
            (data.ravel(), columns.ravel(), self._starts * data.shape[1]), shape
        )

    def loads(self, covariance: np.ndarray, group: int) -> sparse.csr_array:
        """The (records, recorded) matrix whose product with ``K`` is cov(y, a group's values)."""
        size = self.structure.size
        data = self.values * covariance[self.structure_levels, group % size]
        kept = (self.groups // size == group // size) & (data != 0)
        places = (self.records[kept], self.levels[kept])
        return sparse.csr_array((data[kept], places), (self.n_records, self.n_recorded))

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.records, np.arange(self.n_records + 1))

    def _related(self, projected: np.ndarray, rhos: Rhos, axis: int | None) -> np.ndarray:
        """``K Z' P y`` at each entry's level, for each side of its set: (entries, width)."""
        if isinstance(self.relation, Independent):
            blocks, _, place = self.equation_numbers
            cells = place * self.width + self.groups % self.width
            table = np.bincount(
                cells, self.values * projected[self.records], len(blocks) * self.width
            )
            return table.reshape(-1, self.width)[place]
        table = self.relation.times(self.totals(projected), rhos, axis)
        return table.reshape(self.n_recorded, -1, self.width)[
            self.levels, self.groups // self.width
        ]


def components_of(design: Design) -> tuple[VarianceComponent, ...]:
    """A part for each component. Terms with the same basis share one relation."""
    return remembered(design, "parts", lambda: _components_of(design))


def _components_of(design: Design) -> tuple[VarianceComponent, ...]:
    entries = [_entries(term) for term in design.terms]
    keys = [id(term.basis or term) for term in design.terms]
    relations: dict[int, Relation] = {}
    components = []
    for term, key, (records, groups, levels, values) in zip(
        design.terms, keys, entries, strict=True
    ):
        if key not in relations:
            seen = [own[2] for own, other in zip(entries, keys, strict=True) if other == key]
            recorded = compress(np.concatenate(seen), term.n_levels)[0]
            relations[key] = relation_of(term.basis, term.n_levels, recorded)
        place = np.zeros(term.n_levels, np.intp)
        place[relations[key].recorded] = np.arange(len(relations[key].recorded))
        sizes = (design.n_records, term.n_groups)
        components.append(
            VarianceComponent(
                term.structure, relations[key], *sizes, records, groups, place[levels], values
            )
        )
    return (*components, _residual_part(design.residual))


def _entries(term: RandomTerm) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    cells = term.incidence.tocoo()
    groups, levels = np.divmod(cells.col.astype(np.intp), term.n_levels)
    return cells.row.astype(np.intp), groups, levels, cells.data.astype(float)


def _residual_part(residual: Residual) -> VarianceComponent:
    """Units are the levels, except in a field, where they are the copies and cells the levels."""
    count, size = len(residual.groups), residual.structure.size
    records, groups, copies = np.arange(count), residual.groups.astype(np.intp), 1
    values = np.ones(count) if residual.weights is None else residual.weights**-0.5
    units = None if residual.units is None else np.unique(residual.units, return_inverse=True)[1]
    relation: Relation
    if residual.positions is None:
        levels = records if units is None else units
        relation = Independent(levels.max() + 1, np.arange(levels.max() + 1))
    else:
        shape = tuple((residual.positions.max(axis=0) + 1).tolist())
        cells = np.ravel_multi_index(tuple(residual.positions.T), shape)
        recorded, levels = np.unique(cells, return_inverse=True)
        relation = Grid(shape, recorded)
        if units is not None:
            groups, copies = units * size + groups, units.max() + 1
    return VarianceComponent(
        residual.structure, relation, count, copies * size, records, groups, levels, values
    )
