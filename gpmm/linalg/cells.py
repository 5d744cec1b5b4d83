"""Where records fall in a table of groups by levels."""

from dataclasses import dataclass
from functools import cached_property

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
    """Each record's group and level. Several records may share a cell."""

    groups: np.ndarray
    levels: np.ndarray
    n_groups: int
    n_levels: int

    @cached_property
    def flat(self) -> np.ndarray:
        """Each record's place in the raveled (groups, levels) table."""
        return self.groups.astype(np.intp) * self.n_levels + self.levels

    def table(self, values: np.ndarray) -> np.ndarray:
        """The (groups, levels) totals of the records' values."""
        totals = np.bincount(self.flat, values, self.n_groups * self.n_levels)
        return totals.reshape(self.n_groups, self.n_levels)

    @cached_property
    def by_level(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The occupied cells by level: each level's start, their groups, each record's cell."""
        keys = self.levels.astype(np.intp) * self.n_groups + self.groups
        occupied, of_record = compress(keys, self.n_groups * self.n_levels)
        starts = np.searchsorted(occupied, np.arange(self.n_levels + 1) * self.n_groups)
        return starts, occupied % self.n_groups, of_record
