"""Marker dosages of named individuals, kept compact in memory or on disk."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from gpmm.errors import DataError, listing
from gpmm.genetics.labels import as_labels

MISSING = -127  # a missing call among int8 dosages; float32 dosages use NaN
STRIP_CELLS = 1 << 23

Selection = slice | np.ndarray


class Store(Protocol):
    """Dosages on disk. A store pickles as its path, so a worker can open it for itself."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, rows: Selection, columns: Selection) -> np.ndarray: ...


def is_missing(block: np.ndarray) -> np.ndarray:
    """Where a compact block has no call."""
    return block == MISSING if block.dtype == np.int8 else np.isnan(block)


class Genotypes:
    """Dosages of individuals (rows) at markers (columns).

    Parameters
    ----------
    dosages : (individuals, markers) array, or a `Store`
        int8 with -127 for missing calls, or any other numbers with NaN.
    ids, markers : labels of the rows and columns
    chromosomes, positions, counted_alleles, other_alleles : one per marker, optional
    """

    def __init__(
        self,
        dosages: np.ndarray | Store,
        ids: Iterable[object],
        markers: Iterable[object],
        *,
        chromosomes: np.ndarray | None = None,
        positions: np.ndarray | None = None,
        counted_alleles: np.ndarray | None = None,
        other_alleles: np.ndarray | None = None,
    ) -> None:
        self.dosages = _compact(dosages) if isinstance(dosages, np.ndarray) else dosages
        self.ids = as_labels(ids)
        self.markers = as_labels(markers)
        self.chromosomes = chromosomes
        self.positions = positions
        self.counted_alleles = counted_alleles
        self.other_alleles = other_alleles
        if self.dosages.shape != self.shape:
            raise DataError(f"Dosages have shape {self.dosages.shape}, the labels {self.shape}.")
        for kind, labels in (("ids", self.ids), ("marker names", self.markers)):
            if len(set(labels)) < len(labels):
                repeated = pd.unique(labels[pd.Index(labels).duplicated()])
                raise DataError(f"The genotypes have duplicate {kind}: {listing(repeated)}.")

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Genotypes":
        """From a DataFrame indexed by id, with NaN for missing calls."""
        return cls(frame.to_numpy(), frame.index, frame.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ids), len(self.markers)

    @property
    def on_disk(self) -> bool:
        return not isinstance(self.dosages, np.ndarray)

    def read(self, rows: Selection = slice(None), columns: Selection = slice(None)) -> np.ndarray:
        """A compact block, which may be a view: int8 with -127, or float32 with NaN."""
        if isinstance(self.dosages, np.ndarray):
            if isinstance(columns, slice):
                return self.dosages[rows, columns]
            return self.dosages[rows][:, columns]
        return self.dosages.read(rows, columns)

    def strips(self, cells: int = STRIP_CELLS) -> Iterator[slice]:
        """Slices of individuals that each hold about ``cells`` calls."""
        height = max(1, cells // max(1, self.shape[1]))
        for start in range(0, self.shape[0], height):
            yield slice(start, min(start + height, self.shape[0]))

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        sums, gaps = np.zeros(self.shape[1]), np.zeros(self.shape[1], dtype=np.int64)
        for rows in self.strips():
            block = self.read(rows)
            absent = is_missing(block)
            if absent.any():
                gaps += absent.sum(axis=0, dtype=np.int32)
                block = np.where(absent, block.dtype.type(0), block)
            sums += block.sum(axis=0, dtype=np.int32 if block.dtype == np.int8 else float)
        return sums, gaps

    @property
    def missing_counts(self) -> np.ndarray:
        """Missing calls per marker."""
        return self._totals[1]

    @cached_property
    def means(self) -> np.ndarray:
        """Each marker's mean over the individuals that have a call; zero if none has."""
        return self._totals[0] / np.maximum(self.shape[0] - self.missing_counts, 1)

    def centred(
        self,
        rows: Selection = slice(None),
        columns: Selection = slice(None),
        dtype: type = np.float64,
    ) -> np.ndarray:
        """Dosages less their marker's mean, with zero for missing calls."""
        block = self.read(rows, columns)
        result: np.ndarray = np.subtract(block, self.means[columns].astype(dtype), dtype=dtype)
        if self.missing_counts[columns].any():
            np.copyto(result, 0, where=is_missing(block))
        return result

    def to_frame(self) -> pd.DataFrame:
        """A DataFrame indexed by id, with NaN for missing calls."""
        block = self.read()
        values = np.where(is_missing(block), np.nan, block.astype(float))
        return pd.DataFrame(values, index=self.ids.tolist(), columns=self.markers.tolist())


def _compact(dosages: np.ndarray) -> np.ndarray:
    if dosages.dtype == np.int8:
        return dosages
    values = dosages.astype(np.float32)
    absent = np.isnan(values)
    if np.all(absent | ((values == np.rint(values)) & (np.abs(values) < 127))):
        return np.where(absent, MISSING, values).astype(np.int8)
    return values
