"""Rows of numbers, parsed in batches and gathered into one array that is seldom copied."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gpmm.genetics.codes import as_floats, compact
from gpmm.io import limits
from gpmm.io.cells import Missing
from gpmm.io.text import Line, Source

_BATCH_CHARACTERS = 1 << 21
_BATCH_LINES = 20_000
_COMPILED_CHARACTERS = 20_000_000  # in a file; below this, loading numba is not repaid


def batches(lines: Iterable[Line]) -> Iterator[list[Line]]:
    """Lines in lists of a few megabytes."""
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        size += len(line[1])
        if size > _BATCH_CHARACTERS or len(batch) == _BATCH_LINES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class Dosages:
    """Rows of dosages: int8 until the first fraction, and float32 from then on."""

    def __init__(self, source: Source, width: int, missing: Iterable[float] = ()) -> None:
        advice = "Convert it to PLINK's .bed format, and read that with on_disk=True."
        self._source, self._budget = source, limits.Budget(source.path, advice)
        self._missing = list(missing)
        self._array = np.empty((0, width), np.int8)
        self._count = self._label_bytes = 0

    def append(self, block: np.ndarray, labels: Iterable[str]) -> None:
        """Adds rows, and counts the memory of the labels that the caller keeps for them."""
        block, width = compact(block, self._missing), self._array.shape[1]
        stop, kind = self._count + len(block), np.result_type(block, self._array)
        self._label_bytes += sum(map(len, labels)) + 2 * limits.LABEL_BYTES * len(block)
        self._budget.check(stop * width * kind.itemsize + self._label_bytes, self._source.share)
        if stop > len(self._array) or kind != self._array.dtype:
            # Pages that are never written take no memory, so ample room now saves a copy later.
            ample = 1.5 * stop / max(self._source.share, 1e-9)
            height = max(stop, int(min(ample, self._budget.room / (width * kind.itemsize + 1))))
            earlier, self._array = self._array[: self._count], np.empty((height, width), kind)
            self._array[: self._count] = earlier if earlier.dtype == kind else as_floats(earlier)
        self._array[self._count : stop] = block if block.dtype == kind else as_floats(block)
        self._count = stop

    def finish(self) -> np.ndarray:
        if not self._count or not self._array.shape[1]:
            raise self._source.error("it holds no genotypes.")
        self._array.resize((self._count, self._array.shape[1]), refcheck=False)
        return self._array


class NumberParser:
    """Turns rows of delimited numbers into a matrix, and names the cell that is not one.

    ``column_name`` describes a column from its position, for that message.
    """

    def __init__(
        self,
        source: Source,
        separator: str,
        decimal: str | None,
        missing: Missing,
        column_name: Callable[[int], str],
    ) -> None:
        self._source, self._separator, self._column_name = source, separator, column_name
        self._commas = separator != "," and decimal != "."
        self._words = list(missing.words)
        self._characters = 0

    def evened(self, line: int, text: str | None, width: int) -> str:
        """A row's text if it has ``width`` cells, less any empty cells beyond them."""
        count = 0 if text is None else text.count(self._separator) + 1
        if text is not None and count > width:
            text, *extra = text.rsplit(self._separator, min(count - width, 20_000))
            count -= 0 if "".join(extra).strip() else len(extra)
        if text is None or count != width:
            raise self._source.error(f"there are {count:,} values, not {width:,}.", line)
        return text

    def parse(self, rows: list[Line], width: int, dtype: type = np.float32) -> np.ndarray:
        """A (rows, width) matrix with NaN, from rows that have been `evened`."""
        text = self._separator.join([*(text for _, text in rows), ""])
        text = text.replace(",", ".") if self._commas else text
        self._characters += len(text)
        large = self._characters > _COMPILED_CHARACTERS * self._source.share
        if large and dtype is np.float32:
            from gpmm.io.decimals import parse_decimals

            result = np.empty((len(rows), width), np.float32)
            data = np.frombuffer(text.encode(), np.uint8)
            separator = ord(self._separator)
            complete = np.count_nonzero(data == separator) == result.size
            if complete and parse_decimals(data, separator, result.ravel()):
                return result
        text = text.replace(self._separator, "\n")
        values = self._by_arrow(text, len(rows) * width)
        if values is None:
            values = self._one_by_one(text, rows, width)
        with np.errstate(over="ignore"):
            return values.astype(dtype).reshape(-1, width)

    def _by_arrow(self, text: str, count: int) -> np.ndarray | None:
        """Parses one cell to a line, as a table of one column: far quicker than a wide one."""
        import pyarrow as pa
        from pyarrow import csv

        data = text.encode()
        with contextlib.suppress(pa.ArrowInvalid):
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(use_threads=False, column_names=["x"], block_size=len(data) + 1),
                csv.ParseOptions(quote_char=False, ignore_empty_lines=False),
                csv.ConvertOptions(column_types={"x": pa.float64()}, null_values=self._words),
            )
            if table.num_rows == count:
                return table["x"].to_numpy()
        return None

    def _one_by_one(self, text: str, rows: list[Line], width: int) -> np.ndarray:
        cells, values = text.split("\n")[:-1], {}
        for cell in dict.fromkeys(cells):
            bare = cell.strip().replace("\u2212", "-")
            try:
                values[cell] = np.nan if bare in self._words else float(bare.replace("_", "!"))
            except ValueError:
                row, column = divmod(cells.index(cell), width)
                raise self._source.error(
                    f"{self._column_name(column)} has {bare[:40]!r}, which is not a number. If it "
                    f"marks a missing value, pass missing=[{bare[:40]!r}].",
                    rows[min(row, len(rows) - 1)][0],
                ) from None
        if len(cells) != len(rows) * width:
            raise self._source.error("a cell near here holds a line break.", rows[0][0])
        return np.array([values[cell] for cell in cells])
