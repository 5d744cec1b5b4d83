"""Products between a (levels, features) matrix and values held by records."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from gpmm.linalg.cells import Cells

_STRIP_CELLS = 1 << 22
_LONGEST_SUM = 2048  # terms added in single precision before moving to double


class Features(ABC):
    """A matrix ``Z``: ``calls`` less their columns' ``means``, and zero where one is missing.

    Calls are int8 with -127, or floats with NaN. The type of ``means`` sets the precision of
    the products.
    """

    def __init__(self, calls: np.ndarray, means: np.ndarray) -> None:
        self.calls, self.means = calls, means
        self.n_levels, self.n_features = calls.shape
        self.dtype = means.dtype

    @abstractmethod
    def values(self, cells: Cells, effects: np.ndarray) -> np.ndarray:
        """Each record's value under (groups, features) effects."""

    @abstractmethod
    def sums(self, cells: Cells, values: np.ndarray, *, squared: bool = False) -> np.ndarray:
        """The (groups, features) sums of the records' values times ``Z``, or times its squares."""

    def strips(self, cells: int = _STRIP_CELLS) -> Iterator[tuple[slice, np.ndarray]]:
        """``Z``, a few rows at a time."""
        for rows in _slices(self.n_levels, cells // self.n_features):
            yield rows, self._centred(rows)

    def _centred(self, rows: slice, out: np.ndarray | None = None) -> np.ndarray:
        calls = self.calls[rows]
        out = np.subtract(calls, self.means, out=out, dtype=self.dtype)
        if not (least := calls.min()) > -127:
            np.copyto(out, 0, where=np.isnan(calls) if np.isnan(least) else calls == -127)
        return out


class DenseFeatures(Features):
    """Keeps ``Z`` in floating point for BLAS, which suits tables with most cells occupied."""

    def __init__(self, calls: np.ndarray, means: np.ndarray) -> None:
        super().__init__(calls, means)
        self.matrix = np.empty(calls.shape, self.dtype)
        for rows in _slices(self.n_levels, _STRIP_CELLS // 16 // self.n_features):
            self._centred(rows, self.matrix[rows])

    def values(self, cells: Cells, effects: np.ndarray) -> np.ndarray:
        table = (self.matrix @ effects.astype(self.dtype).T).T
        return table.astype(float, order="C").take(cells.flat)

    def sums(self, cells: Cells, values: np.ndarray, *, squared: bool = False) -> np.ndarray:
        table: Any
        if cells.n_groups * cells.n_levels > 40 * len(values):
            shape = cells.n_groups, cells.n_levels
            table = sparse.csc_array((values, (cells.groups, cells.levels)), shape, self.dtype)
        else:
            table = cells.table(values).astype(self.dtype)
        if not squared:
            return (table @ self.matrix).astype(float)
        total = np.zeros((cells.n_groups, self.n_features))
        for rows, strip in self.strips(max(_STRIP_CELLS // 4, 2 * total.size)):
            total += table[:, rows] @ np.square(strip)
        return total

    def strips(self, cells: int = 1 << 62) -> Iterator[tuple[slice, np.ndarray]]:
        for rows in _slices(self.n_levels, cells // self.n_features):
            yield rows, self.matrix[rows]


class CompactFeatures(Features):
    """Works on the calls themselves, at a cost proportional to the occupied cells."""

    def values(self, cells: Cells, effects: np.ndarray) -> np.ndarray:
        from gpmm.linalg.call_kernels import cell_values

        starts, groups, of_record = cells.by_level
        effects, out = np.ascontiguousarray(effects, self.dtype), np.empty(len(groups))

        def work(first: int, last: int) -> None:
            cell_values(self.calls, self.means, starts, groups, effects, first, last, out)

        list(_share_out(work, starts, thread_count()))
        return out.take(of_record)

    def sums(self, cells: Cells, values: np.ndarray, *, squared: bool = False) -> np.ndarray:
        from gpmm.linalg.call_kernels import cell_sums

        starts, groups, of_record = cells.by_level
        totals = np.bincount(of_record, values).astype(self.dtype)

        def work(first: int, last: int) -> np.ndarray:
            out = np.zeros((cells.n_groups, self.n_features), self.dtype)
            cell_sums(self.calls, self.means, starts, groups, totals, first, last, squared, out)
            return out

        rounds = 1 + len(groups) // (cells.n_groups * _LONGEST_SUM * thread_count())
        total = np.zeros((cells.n_groups, self.n_features))
        for part in _share_out(work, starts, rounds * thread_count()):
            total += part
        return total


def thread_count() -> int:
    """The threads for compiled kernels: numba's setting, within this process's share of cores."""
    from numba import config

    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(config.NUMBA_NUM_THREADS, allowed or 1, 8))  # type: ignore[attr-defined]


def _share_out(work: Callable[[int, int], Any], starts: np.ndarray, parts: int) -> Iterator[Any]:
    """Runs ``work(first, last)`` on ranges of levels with about equally many cells."""
    cuts = np.searchsorted(starts, np.linspace(0, starts[-1], parts + 1))
    if thread_count() == 1:
        yield from (work(first, last) for first, last in pairwise(cuts))
        return
    with ThreadPoolExecutor(thread_count()) as pool:
        yield from pool.map(work, cuts[:-1], cuts[1:])


def _slices(length: int, height: int) -> Iterator[slice]:
    height = max(1, height)
    return (slice(start, start + height) for start in range(0, length, height))
