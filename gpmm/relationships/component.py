"""A relationship as the records see it: the share ``Z (Sigma (x) K) Z'`` of their covariance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.covariance import Structure
from gpmm.linalg.cells import compress
from gpmm.relationships.relationship import Relationship

Rhos = tuple[float, ...]  # autocorrelations, by section and then axis


@dataclass(eq=False)
class VarianceComponent:
    """A random term or the residual, by the non-zero entries of ``Z``, in record order.

    Its effects fall into independent *blocks*: the copies if the structure is correlated, and
    otherwise each structure level of each copy. A *table* of effects is (rows, width, columns):
    a row for each level that has records in each block, by the structure levels of a block.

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

    @property
    def n_rows(self) -> int:
        return len(self.equation_numbers[0])

    @property
    def n_equations(self) -> int:
        """The number of effects in a table."""
        return self.n_rows * self.width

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
        """The block and the level of each row of a table, and each entry's row."""
        keys = self.groups // self.width * self.n_recorded + self.levels
        distinct, place = compress(keys, self.n_groups // self.width * self.n_recorded)
        return distinct // self.n_recorded, distinct % self.n_recorded, place

    @cached_property
    def effect_levels(self) -> np.ndarray:
        """The structure level of each effect of a table, row by row."""
        groups = self.equation_numbers[0][:, None] * self.width + np.arange(self.width)
        return groups.ravel() % self.structure.size

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """``Z``, with a column for each effect of a table."""
        columns = self.equation_numbers[2] * self.width + self.groups % self.width
        shape = self.n_records, self.n_equations
        return sparse.csr_array((self.values, columns, self._starts), shape, copy=True)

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
        """The table ``Z' values``, for (records, columns) values."""
        return (self._transposed @ values).reshape(self.n_rows, self.width, values.shape[1])

    def to_records(self, table: np.ndarray) -> np.ndarray:
        """``Z`` times a table."""
        return self.incidence @ table.reshape(self.n_equations, table.shape[2])

    def related(self, table: np.ndarray, rhos: Rhos = (), axis: int | None = None) -> np.ndarray:
        """Each block of a table times ``K``, or times its derivative by an axis."""
        if self.kinship.independent or not table.size:
            return table
        (blocks, levels, _), whole = self.equation_numbers, self._whole(table)
        for groups, kinship in self.by_section(np.arange(self.n_groups), rhos, axis):
            own = slice(None) if len(groups) == self.n_groups else groups
            products = kinship.times(whole[:, own].reshape(len(whole), -1))
            whole[:, own] = products.reshape(len(whole), len(groups), -1)
        return whole.reshape(len(whole), -1, *table.shape[1:])[levels, blocks]

    def mixed(self, table: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """A table times an (S, S) matrix over the structure's levels."""
        if self.width == 1:
            return table * matrix.diagonal()[self.effect_levels, None, None]
        return (table[..., 0] @ matrix.T)[..., None] if table.shape[2] == 1 else matrix @ table

    def times(self, values: np.ndarray, covariance: np.ndarray, rhos: Rhos = ()) -> np.ndarray:
        """The component's share of ``V`` times (records, columns) values."""
        return self.to_records(self.mixed(self.related(self.totals(values), rhos), covariance))

    def effects(
        self, projected: np.ndarray, covariance: np.ndarray, rhos: Rhos = (), dtype: type = float
    ) -> np.ndarray:
        """The (n_effects, n_groups, columns) predictions ``G Z' P y``, given ``P y``."""
        weights = self._whole(self.mixed(self.totals(projected), covariance).astype(dtype))
        effects = self.kinship.at(rhos).effects(weights.reshape(len(weights), -1))
        return effects.reshape(-1, *weights.shape[1:])

    def variates(
        self, projected: np.ndarray, covariance: np.ndarray, rhos: Rhos
    ) -> sparse.csr_array:
        """The working variates ``dV P y``, by each structure entry, then each autocorrelation."""
        n_entries, axes = len(self.structure.entries[0]), self.kinship.n_axes
        own, rows = self.structure_levels, self.equation_numbers[2]
        totals, columns = self.totals(projected[:, None]), own[:, None]
        data = self.related(totals, rhos)[..., 0].take(rows, axis=0)
        if self.width > 1:
            columns = self.structure.from_entries(np.arange(n_entries))[own]
        for axis in range(axes):
            slopes = self.mixed(self.related(totals, rhos, axis), covariance)
            data = np.c_[data, slopes[rows, own % self.width]]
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

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.incidence.T

    def _whole(self, table: np.ndarray) -> np.ndarray:
        """A table as (recorded, groups, columns), with zeros where a block lacks a level."""
        blocks, levels, _ = self.equation_numbers
        shape = self.n_recorded, self.n_groups // self.width, *table.shape[1:]
        whole = np.zeros(shape, table.dtype)
        whole[levels, blocks] = table
        return whole.reshape(self.n_recorded, self.n_groups, -1)
