"""Products between a (levels, features) matrix and values held by records."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from gpmm.linalg.cells import Cells
from gpmm.linalg.threads import Threads

_CACHED_CELLS = 1 << 18  # a strip that stays in the second-level cache
_SHARED_CACHE = 5_000_000  # bytes of the last-level cache that a thread can count on
_UNPACKED = 1_000_000  # multiplications, up to which OpenBLAS does not copy its operands first
_FEW_GROUPS = 12  # up to which the kernel for values beats BLAS even on a full table
_THREADED_FROM = 2_000_000  # calls
_LONGEST_SUM = 2048  # terms added in single precision before moving to double


class Features:
    """A matrix ``Z``: ``calls`` less their columns' ``means``, and zero where one is missing.

    Calls are int8 with -127, or floats with NaN. The type of ``means`` sets the precision of
    the products. This class centres a strip at a time, and multiplies whole tables with BLAS.
    """

    def __init__(self, calls: np.ndarray, means: np.ndarray, threads: Threads) -> None:
        self.calls, self.means = calls, means
        self.threads = threads if calls.size > _THREADED_FROM else Threads()
        self.n_levels, self.n_features = calls.shape
        self.dtype = means.dtype

    def values(self, cells: Cells, effects: np.ndarray) -> np.ndarray:
        """Each record's value under (groups, features) effects."""
        return self.times(effects).T.astype(float, order="C").take(cells.flat)

    def sums(self, cells: Cells, values: np.ndarray, *, squared: bool = False) -> np.ndarray:
        """The (groups, features) sums of the records' values times ``Z``, or times its squares."""
        if cells.n_groups * cells.n_levels <= 40 * len(values):
            return self.combine(cells.table(values).astype(self.dtype), squared=squared)
        shape = cells.n_groups, cells.n_levels
        table = sparse.csc_array((values, (cells.groups, cells.levels)), shape, self.dtype)
        return self.combine(table, squared=squared)

    def times(self, effects: np.ndarray) -> np.ndarray:
        """The (levels, K) product of ``Z`` with the rows of (K, features) effects."""
        right = effects.astype(self.dtype, copy=False).T
        out = np.empty((self.n_levels, len(effects)), self.dtype)

        def work(span: slice) -> None:
            for rows, strip in self._strips(span, self._height(len(effects))):
                np.matmul(strip, right, out=out[rows])

        list(self.threads.map(work, self._spans()))
        return out

    def combine(self, table: Any, *, squared: bool = False) -> np.ndarray:
        """A dense or sparse (K, levels) table times ``Z``, or times its squares."""
        height = self._height(table.shape[0])
        if squared:
            return self._total(lambda rows, strip: table[:, rows] @ np.square(strip), height)
        return self._total(lambda rows, strip: table[:, rows] @ strip, height)

    def gram_times(self, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """A few (k, features) vectors times ``Z' diag(weights) Z``."""
        return self.combine(self.times(vectors).T * weights.astype(self.dtype))

    def _total(self, product: Callable[[slice, np.ndarray], np.ndarray], height: int) -> np.ndarray:
        def work(span: slice) -> np.ndarray:
            return _add_up(product(rows, strip) for rows, strip in self._strips(span, height))

        return _add_up(self.threads.map(work, self._spans()), float)

    def _height(self, width: int) -> int:
        """Rows per strip: narrow products gain from short strips, and wide ones need tall."""
        if (short := min(_UNPACKED // width, _CACHED_CELLS) // self.n_features) >= 32:
            return min(short, _LONGEST_SUM)
        cached = _SHARED_CACHE // (self.n_features * self.dtype.itemsize)
        return min(max(16, 3 * width, min(cached, 256)), 1024)

    def _spans(self) -> list[slice]:
        parts = min(self.threads.count, self.n_levels)
        cuts = [self.n_levels * part // parts for part in range(parts + 1)]
        return [slice(start, stop) for start, stop in pairwise(cuts)]

    def _strips(self, span: slice, height: int) -> Iterator[tuple[slice, np.ndarray]]:
        buffer = np.empty((min(height, span.stop - span.start), self.n_features), self.dtype)
        for rows in _slices(span, height):
            self._centre(rows, strip := buffer[: rows.stop - rows.start])
            yield rows, strip

    def _centre(self, rows: slice, out: np.ndarray) -> None:
        out[:] = calls = self.calls[rows]
        out -= self.means
        if not (least := calls.min()) > -127:
            np.copyto(out, 0, where=np.isnan(calls) if np.isnan(least) else calls == -127)


class DenseFeatures(Features):
    """Keeps all of ``Z`` in floating point, which spares a small problem the compiled kernels."""

    def __init__(self, calls: np.ndarray, means: np.ndarray, threads: Threads) -> None:
        super().__init__(calls, means, threads)
        self._matrix = np.empty(calls.shape, self.dtype)

        def work(span: slice) -> None:
            for rows in _slices(span, self._height(1)):
                self._centre(rows, self._matrix[rows])

        list(self.threads.map(work, self._spans()))

    def _strips(self, span: slice, height: int) -> Iterator[tuple[slice, np.ndarray]]:
        return ((rows, self._matrix[rows]) for rows in _slices(span, height))


class CompactFeatures(Features):
    """Runs compiled kernels on the calls, and visits only the occupied cells if they are few."""

    def values(self, cells: Cells, effects: np.ndarray) -> np.ndarray:
        from gpmm.linalg.call_kernels import cell_values

        if cells.n_groups > _FEW_GROUPS and _is_full(cells):
            return super().values(cells, effects)
        starts, groups, of_record = cells.by_level
        index = np.arange(self.n_levels)
        effects, out = np.ascontiguousarray(effects, self.dtype), np.empty(len(groups))

        def work(span: tuple[int, int]) -> None:
            cell_values(self.calls, index, self.means, starts, groups, effects, *span, out)

        list(self.threads.map(work, _even_spans(starts, self.threads.count)))
        return out.take(of_record)

    def sums(self, cells: Cells, values: np.ndarray, *, squared: bool = False) -> np.ndarray:
        from gpmm.linalg.call_kernels import cell_sums

        if _is_full(cells):
            return super().sums(cells, values, squared=squared)
        starts, groups, of_record = cells.by_level
        index = np.arange(self.n_levels)
        totals = np.bincount(of_record, values).astype(self.dtype)

        def work(span: tuple[int, int]) -> np.ndarray:
            out = np.zeros((cells.n_groups, self.n_features), self.dtype)
            cell_sums(self.calls, index, self.means, starts, groups, totals, *span, squared, out)
            return out

        count = self.threads.count
        rounds = 1 + len(groups) // (cells.n_groups * _LONGEST_SUM * count)
        return _add_up(self.threads.map(work, _even_spans(starts, rounds * count)), float)

    def gram_times(self, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        from gpmm.linalg.call_kernels import gram_products

        vectors, weights = vectors.astype(self.dtype), weights.astype(self.dtype)

        def work(span: slice) -> np.ndarray:
            return gram_products(self.calls[span], self.means, weights[span], vectors)

        return _add_up(self.threads.map(work, self._spans()), float)

    def _centre(self, rows: slice, out: np.ndarray) -> None:
        from gpmm.linalg.call_kernels import centre_rows

        centre_rows(self.calls[rows], self.means, out)


def _is_full(cells: Cells) -> bool:
    """Whether BLAS on the whole table beats the kernels on its occupied cells."""
    per_level = min(len(cells.groups) / cells.n_levels, cells.n_groups)
    return 8 + 0.4 * cells.n_groups < 1.8 * per_level


def _add_up(parts: Iterator[np.ndarray], dtype: type | None = None) -> np.ndarray:
    total = np.asarray(next(parts), dtype)
    for part in parts:
        total += part
    return total


def _even_spans(starts: np.ndarray, parts: int) -> list[tuple[int, int]]:
    """Ranges of levels with about equally many cells."""
    return list(pairwise(np.searchsorted(starts, np.linspace(0, starts[-1], parts + 1))))


def _slices(span: slice, height: int) -> Iterator[slice]:
    return (slice(at, min(at + height, span.stop)) for at in range(span.start, span.stop, height))
