"""Calls held at two bits each, and centred genotypes that multiply without unpacking them.

A code is the dosage less the lowest one, or 3 for a missing call. The words are (panels,
individuals, 16) uint32: a panel has 256 markers, so one individual's calls in it fill a cache
line, and marker ``16 * slot + lane`` lies at bit ``2 * slot`` of word ``lane``. One copy serves
``Z B`` and ``Z'V``, and any subset of the individuals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpmm.linalg.cells import Cells
from gpmm.linalg.centred import CentredGenotypes, Selection, outer_products, slices
from gpmm.linalg.threads import parallel, thread_count

PANEL = 256  # markers
_LINE = 64  # bytes
_OUTPUTS = 4096  # lines of a result that stay in the second-level cache beside the tables
_LOOK_UP = 4.0  # the cost of looking up a line of columns, in decoded columns of float32

# A plane is (word >> first) & (word >> second) & mask. Each is given with its value for each code.
_CODES = (0, 0, 0xFFFFFFFF), (0, 1, 2, 3)
_HIGH = (1, 1, 0x55555555), (0, 0, 1, 1)
_MISSING = (0, 1, 0x55555555), (0, 0, 0, 1)


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(size + _LINE, np.uint8)
    return room[-room.ctypes.data % _LINE :][:size].view(dtype).reshape(shape)


def _kernels() -> Any:
    from gpmm.linalg import two_bit_kernels

    return two_bit_kernels


@dataclass(frozen=True, eq=False)
class TwoBitCalls:
    """Dosages of ``lowest`` to ``lowest + 2``, which read back as int8 with -127 if missing."""

    words: np.ndarray
    n_markers: int
    lowest: int = 0
    dtype = np.dtype(np.int8)

    @classmethod
    def zeros(cls, shape: tuple[int, int], lowest: int = 0) -> "TwoBitCalls":
        return cls(aligned((-(-shape[1] // PANEL), shape[0], 16), np.uint32), shape[1], lowest)

    @classmethod
    def pack(
        cls, strips: Iterator[np.ndarray], shape: tuple[int, int], lowest: int
    ) -> "TwoBitCalls | None":
        """From int8 strips of individuals; None if a dosage is out of range."""
        result, first = cls.zeros(shape, lowest), 0
        for strip in strips:
            if not _kernels().pack(np.ascontiguousarray(strip), lowest, first, result.words):
                return None
            first += len(strip)
        return result

    @property
    def shape(self) -> tuple[int, int]:
        return self.words.shape[1], self.n_markers

    @property
    def nbytes(self) -> int:
        return self.words.nbytes

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any call is missing."""
        return any((panel & panel >> 1 & 0x55555555).any() for panel in self.words)

    def read(self, rows: Selection, columns: Selection) -> np.ndarray:
        people, markers = np.arange(self.shape[0])[rows], np.arange(self.n_markers)[columns]
        out = np.empty((len(people), len(markers)), np.int8)
        if not out.size:
            return out
        first, last = markers.min() // PANEL, markers.max() // PANEL + 1
        wanted: Any = markers - PANEL * first
        if (np.diff(wanted) == 1).all():
            wanted = slice(wanted[0], wanted[-1] + 1)
        buffer = np.empty((min(len(out), 1 + 2048 // (last - first)), PANEL * (last - first)), "i1")
        for span in slices(0, len(out), len(buffer)):
            _kernels().unpack(self.words[first:last], people[span], self.lowest, buffer)
            out[span] = buffer[: span.stop - span.start, wanted]
        return out

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each marker's sum of dosages, and its count of missing calls."""
        count = self.shape[0]
        data = np.arange(count), np.array([0, count]), np.ones(count, np.float32)
        codes = self.sums(_CODES, *data)[0]
        gaps = self.sums(_MISSING, *data)[0] if self.has_gaps else np.zeros_like(codes)
        return codes - 3 * gaps + self.lowest * (count - gaps), gaps.astype(np.int64)

    def sums(self, plane: Any, rows: np.ndarray, starts: np.ndarray, weights: np.ndarray) -> Any:
        """The (groups, markers) weighted sums of a plane, over runs of ``rows``."""
        out = np.zeros((len(starts) - 1, PANEL * len(self.words)))
        kernel = _kernels().decoded_transposed_times
        self._by_panels(
            lambda *span: kernel(self.words, rows, starts, plane[0], weights, *span, out)
        )
        return out[:, : self.n_markers]

    def values(self, plane: Any, rows: np.ndarray, starts: np.ndarray, effects: np.ndarray) -> Any:
        """Each of ``rows`` of a plane times its run's row of (groups, markers) effects."""
        padded = np.zeros((len(effects), PANEL * len(self.words)), effects.dtype)
        padded[:, : self.n_markers] = effects

        def work(first: int, last: int) -> np.ndarray:
            out = np.zeros(len(rows))
            _kernels().decoded_times(self.words, rows, starts, plane[0], padded, first, last, out)
            return out

        return sum(self._by_panels(work))

    def _by_panels(self, work: Callable[[int, int], Any]) -> list[Any]:
        spans = _even(len(self.words), thread_count())
        return parallel(lambda span: work(span.start, span.stop), spans)


class TwoBitGenotypes(CentredGenotypes):
    """Centred genotypes on `TwoBitCalls`."""

    calls: TwoBitCalls
    means: np.ndarray

    @property
    def _centres(self) -> np.ndarray:
        """The codes' own means."""
        return self.means - self.calls.lowest

    def gram(self) -> np.ndarray:
        if self.calls.has_gaps or self.shape[1] >= 1 << 22:
            return super().gram()
        # Sums of products of small integers are exact in single precision, at twice the speed.
        size, middle = self.shape[0], np.rint(self.means)
        spans = slices(0, self.shape[1], max(1024, (1 << 22) // max(1, size)))
        whole = self.centred_on(middle)
        blocks = (whole.dense(columns=span, dtype=np.float32) for span in spans)
        result, rest = outer_products(blocks, size, np.float32).astype(float), self.means - middle
        shifts = whole.times(rest) - rest @ rest / 2
        for span in slices(0, size, 64):
            result[span] -= shifts[span, None] + shifts
        return result

    def row_squares(self) -> np.ndarray:
        data, centres = (self.index, np.array([0, self.shape[0]])), self._centres[None]
        parts = (self.calls.values(plane, *data, by) for plane, by in self._planes(True))
        return np.maximum(sum(parts) + np.vdot(centres, centres), 0)

    def _planes(self, squared: bool) -> list[tuple[Any, np.ndarray]]:
        """Planes and (1, markers) factors that add up to ``Z``, or its squares, less code 0's."""
        centres = self._centres[None]
        planes: list[Any] = [(_CODES, np.ones_like(centres)), (_MISSING, centres - 3)]
        if squared:
            missing = 6 * centres - 5 - centres**2
            planes = [(_HIGH, np.full_like(centres, 2)), (_CODES, 1 - 2 * centres)]
            planes.append((_MISSING, missing))
        return planes if self.calls.has_gaps else planes[:-1]

    def cell_values(self, cells: Cells, effects: np.ndarray) -> np.ndarray:
        if self._looks_up(cells, effects.dtype):
            return self._table_values(cells, effects)
        starts, levels, of_record = cells.by_group
        return self._decoded_values(self.index[levels], starts, effects).take(of_record)

    def cell_sums(self, cells: Cells, values: np.ndarray, *, squared: bool = False) -> np.ndarray:
        if squared:
            # Large terms cancel at a rare allele. Only counts add exactly in single precision.
            counts = (values == 1).all() and len(values) < 1 << 22
            values = values.astype(np.float32 if counts else float, copy=False)
        if self._looks_up(cells, values.dtype):
            table = cells.table(values).astype(values.dtype, copy=False).T
            if not squared:
                return self._transposed_times(table).T.astype(float, order="C")
            parts = (self._table_sums(plane[1], table).T * by for plane, by in self._planes(True))
            return np.maximum(
                sum(parts) + np.outer(table.sum(axis=0, dtype=float), self._centres**2), 0
            )
        starts, levels, of_record = cells.by_group
        totals = np.bincount(of_record, values).astype(values.dtype)
        result = self._decoded_sums(self.index[levels], starts, totals, squared)
        return np.maximum(result, 0) if squared else result

    def _looks_up(self, cells: Cells, dtype: np.dtype) -> bool:
        per_level = min(len(cells.groups) / cells.n_levels, cells.n_groups)
        lines = -(-cells.n_groups * dtype.itemsize // _LINE)
        return per_level * dtype.itemsize > 4 * _LOOK_UP * lines

    def _decoded_values(self, rows: np.ndarray, starts: np.ndarray, effects: np.ndarray) -> Any:
        out = self.calls.values(_CODES, rows, starts, effects)
        for plane, by in self._planes(False)[1:]:
            out += self.calls.values(plane, rows, starts, effects * by.astype(effects.dtype))
        return out - np.repeat(np.einsum("gm,m->g", effects, self._centres), np.diff(starts))

    def _decoded_sums(
        self, rows: np.ndarray, starts: np.ndarray, weights: np.ndarray, squared: bool = False
    ) -> np.ndarray:
        centres = self._centres
        totals = np.diff(np.r_[0, weights.cumsum(dtype=float)][starts])
        out = self.calls.sums(_CODES, rows, starts, weights)
        if squared:
            out *= 1 - 2 * centres
            out += 2 * self.calls.sums(_HIGH, rows, starts, weights)
        if self.calls.has_gaps:
            out += self.calls.sums(_MISSING, rows, starts, weights) * self._planes(squared)[-1][1]
        for span in slices(0, len(out), 1 + (1 << 16) // len(centres)):
            out[span] += totals[span, None] * (centres**2 if squared else -centres)
        return out

    def _split(self, right: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
        """How many columns to look up; and the rows and starts by which to decode the rest."""
        rest = right.shape[1] % (_LINE // right.itemsize)
        rest *= rest * right.itemsize < 4 * _LOOK_UP
        starts = np.arange(rest + 1) * self.shape[0]
        return right.shape[1] - rest, np.tile(self.index, rest), starts

    def _times(self, effects: np.ndarray) -> np.ndarray:
        out = np.empty((self.shape[0], effects.shape[1]), effects.dtype)
        count, rows, starts = self._split(effects)
        if len(rows):
            found = self._decoded_values(rows, starts, effects[:, count:].T)
            out[:, count:] = found.reshape(-1, len(out)).T
        if count:
            words, values = self.calls.words, self._code_values(effects.dtype)

            def work(span: slice, right: np.ndarray, *room: np.ndarray) -> None:
                _kernels().table_times(words, self.index[span], values, right, *room)

            self._look_up(work, effects[:, :count], len(values), out[:, :count], 1)
        return out

    def _code_values(self, dtype: np.dtype) -> np.ndarray:
        if ("codes", dtype) not in self._kept:
            values = np.zeros((PANEL * len(self.calls.words), 3 + self.calls.has_gaps), dtype)
            values[: self.shape[1], :3] = np.arange(3) - self._centres[:, None]
            self._kept["codes", dtype] = values
        return self._kept["codes", dtype]

    def _transposed_times(self, values: np.ndarray) -> np.ndarray:
        out = np.empty((self.shape[1], values.shape[1]), values.dtype)
        count, rows, starts = self._split(values)
        if len(rows):
            out[:, count:] = self._decoded_sums(rows, starts, values[:, count:].T.ravel()).T
        if count:
            # Columns that sum to zero need no centring of the codes, and lose no digits to it.
            means = values[:, :count].mean(axis=0, dtype=float).astype(values.dtype)
            centred, part = values[:, :count] - means, out[:, :count]
            self._table_sums((-1, 0, 1, 0), centred, part)
            if "totals" not in self._kept:
                ones, ends = np.ones(len(values), np.float32), np.array([0, len(values)])
                self._kept["totals"] = self._decoded_sums(self.index, ends, ones)[0]
            left = np.column_stack([self._kept["totals"], 1 - self._centres]).astype(values.dtype)
            part += left @ np.array([means, centred.sum(axis=0, dtype=float)], values.dtype)
            if self.calls.has_gaps:
                part -= left[:, 1:] * self._table_sums(_MISSING[1], centred)
        return out

    def _table_sums(self, codes: Any, values: np.ndarray, out: np.ndarray | None = None) -> Any:
        """The (markers, k) sums of (individuals, k) values times what each code stands for."""
        out = np.empty((self.shape[1], values.shape[1]), values.dtype) if out is None else out
        codes = np.array(codes[: 3 + self.calls.has_gaps], values.dtype)
        rows = np.r_[self.index, np.zeros(-len(values) % (4 * _kernels().TABLES), np.intp)]

        def work(span: slice, right: np.ndarray, *room: np.ndarray) -> None:
            words = self.calls.words[span.start // PANEL : -(-span.stop // PANEL)]
            _kernels().table_transposed_times(words, rows, codes, right, *room)

        self._look_up(work, values, len(rows), out, PANEL)
        return out

    def _look_up(
        self, work: Callable[..., None], right: np.ndarray, height: int, out: np.ndarray, unit: int
    ) -> None:
        """Runs a look-up kernel on each line of columns and each range of the rows of ``out``."""
        kernels, width = _kernels(), _LINE // out.itemsize
        used = np.arange(256)
        used = used if self.calls.has_gaps else used[used & used >> 1 & 0x55 == 0]
        lines, units = list(slices(0, out.shape[1], width)), -(-len(out) // unit)

        def share(tasks: list[tuple[slice, slice]]) -> None:
            tables = aligned((kernels.TABLES * kernels.ENTRIES, width), out.dtype)
            padded, loaded = aligned((height, width), out.dtype), None
            room = aligned((_OUTPUTS, width), out.dtype)
            for columns, span in tasks:
                count = columns.stop - columns.start
                if columns != loaded:
                    padded[: len(right), :count], loaded = right[:, columns], columns
                target = out[unit * span.start : unit * span.stop, columns]
                room[:] = 0
                work(slice(unit * span.start, unit * span.stop), padded, used, tables, room)
                target[:] = room[: len(target), :count]

        parts, threads = -(-units * unit // _OUTPUTS), thread_count()
        while parts * len(lines) % threads and parts * len(lines) < 8 * threads:
            parts += 1
        tasks = [(columns, span) for columns in lines for span in _even(units, parts)]
        parallel(share, [tasks[span] for span in _even(len(tasks), threads)])


def _even(count: int, parts: int) -> list[slice]:
    parts = min(parts, count)
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts)]
