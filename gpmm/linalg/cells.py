"""The table of individuals by environments: where each record falls in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


def compress(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values of integers below ``size``, and each key's place among them."""
    if size > 16 * len(keys):
        return np.unique(keys, return_inverse=True)
    seen = np.zeros(size, dtype=bool)
    seen[keys] = True
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[keys]


@dataclass(frozen=True, eq=False)
class Cells:
    """Each record's group (an environment or trait) and level (an individual).

    Several records may share a cell of the (groups, levels) table.
    """

    groups: np.ndarray
    levels: np.ndarray
    n_groups: int
    n_levels: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_groups, self.n_levels

    @cached_property
    def flat(self) -> np.ndarray:
        """Each record's place in the raveled table, kept for those who visit it often."""
        return self._places()

    @cached_property
    def transposed(self) -> "Cells":
        """The same records in a (levels, groups) table, for those who visit it often."""
        result = Cells(self.levels, self.groups, self.n_levels, self.n_groups)
        vars(result)["flat"] = result._places()
        return result

    def _places(self) -> np.ndarray:
        kept = self.__dict__.get("flat")
        return self.groups.astype(np.intp) * self.n_levels + self.levels if kept is None else kept

    def table(self, values: np.ndarray | None = None, dtype: Any = None) -> np.ndarray:
        """The (groups, levels) totals of the records' values; by default, counts of records."""
        if dtype is None or not self.distinct:
            totals = np.bincount(self._places(), values, self.n_groups * self.n_levels)
            return totals.reshape(self.shape).astype(dtype or totals.dtype, copy=False)
        totals = np.zeros(self.n_groups * self.n_levels, dtype)
        totals[self._places()] = 1 if values is None else values
        return totals.reshape(self.shape)

    @cached_property
    def distinct(self) -> bool:
        """Whether no cell has two records."""
        return np.count_nonzero(self.occupied) == len(self.groups)

    def records(self, table: np.ndarray) -> np.ndarray:
        """Each record's entry of a (groups, levels) table."""
        return table.take(self._places())

    @cached_property
    def occupied(self) -> np.ndarray:
        """(groups, levels) whether a cell has a record."""
        result = np.zeros(self.n_groups * self.n_levels, dtype=bool)
        result[self._places()] = True
        return result.reshape(self.shape)

    def few_empty(self) -> "Cells | None":
        """The empty cells, if they are at most a fifth of the table and none has two records."""
        if 5 * len(self.groups) < 4 * self.n_groups * self.n_levels or not self.distinct:
            return None
        return Cells(*np.divmod(np.flatnonzero(~self.occupied), self.n_levels), *self.shape)

    @cached_property
    def replicates(self) -> np.ndarray:
        """(records,) 0 for a cell's first record, 1 for its second, and so on."""
        count = len(self.groups)
        # Marking the cells is far quicker than sorting them.
        if self.n_groups * self.n_levels < 100 * count and self.distinct:
            return np.zeros(count, np.int32)
        places, steps = self._places(), np.arange(count)
        order = np.argsort(places, kind="stable")
        repeated = np.diff(places[order], prepend=-1) == 0
        result = np.empty(count, np.int32)
        result[order] = steps - np.maximum.accumulate(np.where(repeated, 0, steps))
        return result

    @cached_property
    def by_group(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The occupied cells by group: each group's start, their levels, each record's cell."""
        occupied, of_record = compress(self._places(), self.n_groups * self.n_levels)
        starts = np.searchsorted(occupied, np.arange(self.n_groups + 1) * self.n_levels)
        return starts, occupied % self.n_levels, of_record

    @cached_property
    def by_level(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The occupied cells by level: each level's start, their groups, each record's cell."""
        return Cells(self.levels, self.groups, self.n_levels, self.n_groups).by_group
