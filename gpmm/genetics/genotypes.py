"""Marker dosages of named individuals, kept compact in memory or on disk."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gpmm.errors import DataError, OptionError, listing
from gpmm.genetics import quality
from gpmm.genetics.codes import MISSING, as_floats, check_codes, compact, is_missing, spans, tiles
from gpmm.genetics.frames import frame_dosages
from gpmm.genetics.labels import as_labels, check_unique, find_labels
from gpmm.genetics.stores import Selection, Store, SubsetStore, as_slice, block_of
from gpmm.linalg.centred import SMALL, CentredGenotypes
from gpmm.linalg.two_bit import TwoBitCalls, TwoBitGenotypes
from gpmm.machine import available_memory

__all__ = ["MISSING", "STRIP_CELLS", "Genotypes", "Selection", "Store", "is_missing"]

STRIP_CELLS = 1 << 23
MARKER_FIELDS = ("chromosomes", "positions", "counted_alleles", "other_alleles")


class Genotypes:
    """Dosages of individuals (rows) at markers (columns).

    Parameters
    ----------
    dosages : (individuals, markers) array, or a `Store`
        int8 with -127 for missing calls, or any other numbers with NaN.
    ids, markers : labels of the rows and columns
    chromosomes, positions, counted_alleles, other_alleles : one per marker, optional
    ploidy : the largest dosage possible; by default judged from the values
    missing : numbers that mark a missing call
    validate : whether to refuse infinities and stray codes, such as 9 among 0/1/2; by default
        an array is checked and a store is not
    notes : sentences on how the genotypes were read or filtered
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
        ploidy: int | None = None,
        missing: Iterable[float] = (),
        validate: bool | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        self.ids = as_labels(ids)
        self.markers = as_labels(markers)
        self.chromosomes = None if chromosomes is None else as_labels(chromosomes)
        self.positions = None if positions is None else np.asarray(positions)
        self.counted_alleles = None if counted_alleles is None else as_labels(counted_alleles)
        self.other_alleles = None if other_alleles is None else as_labels(other_alleles)
        self.ploidy = ploidy
        self.notes = tuple(notes)
        self._calls = dosages if hasattr(dosages, "read") else np.asarray(dosages)
        self._check_labels()
        if ploidy is not None and ploidy not in range(1, -MISSING):
            raise OptionError(f"ploidy must be a whole number from 1 to 126, not {ploidy!r}.")
        if isinstance(self._calls, np.ndarray):
            if self._calls.dtype.kind not in "biuf":
                frame = pd.DataFrame(self._calls, self.ids, self.markers)
                self._calls = frame_dosages(frame)
            self._calls = compact(self._calls, missing)
        if validate or (validate is None and not self.on_disk):
            check_codes(self.blocks, self.ids, self.markers, ploidy)

    def _check_labels(self) -> None:
        if self._calls.shape != self.shape:
            raise DataError(f"Dosages have shape {self._calls.shape}, the labels {self.shape}.")
        check_unique(self.ids, "The genotypes have duplicate ids")
        check_unique(self.markers, "The genotypes have duplicate marker names")
        for name, values in self.marker_fields.items():
            if values.shape != self.markers.shape:
                raise DataError(f"There are {values.size} {name} for {self.shape[1]} markers.")

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        ploidy: int | None = None,
        missing: Iterable[float] = (),
        validate: bool = True,
    ) -> "Genotypes":
        """From a table with a row per individual, of dosages or of calls in letters."""
        from gpmm.genetics.tables import table_genotypes

        return table_genotypes(frame, ploidy=ploidy, missing=missing, validate=validate)

    def __repr__(self) -> str:
        place = "on disk" if self.on_disk else "in memory"
        return (
            f"<Genotypes: {self.shape[0]:,} individuals ({listing(self.ids, 2)}) by "
            f"{self.shape[1]:,} markers ({listing(self.markers, 2)}), {self._calls.dtype} {place}>"
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ids), len(self.markers)

    @property
    def on_disk(self) -> bool:
        return not isinstance(self._calls, np.ndarray | TwoBitCalls)

    @property
    def dtype(self) -> np.dtype:
        """The type of what `read` returns."""
        return self._calls.dtype

    @property
    def nbytes(self) -> int:
        """The memory that the calls take; none if they are on disk."""
        return self._calls.nbytes if isinstance(self._calls, np.ndarray | TwoBitCalls) else 0

    @property
    def product_bytes(self) -> float:
        """About how much more memory `centred_matrix` will take and keep."""
        if "_centred" in self.__dict__ or isinstance(self._calls, TwoBitCalls):
            return 0.0
        size = self.shape[0] * self.shape[1]
        if size < SMALL:
            return 13.0 * size
        if self.dtype == np.int8 and (self.ploidy or 2) <= 2:
            return size / 4
        return float(self.on_disk * size * self.dtype.itemsize)

    @property
    def dosages(self) -> np.ndarray | Store:
        """The compact array, or the store on disk. Calls held at two bits are unpacked for good."""
        if isinstance(self._calls, TwoBitCalls):
            self._calls = self.read()
        return self._calls

    @dosages.setter
    def dosages(self, dosages: np.ndarray | Store) -> None:
        self._calls = dosages
        for name in ("_totals", "means", "_centred"):
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_centred"}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update({"_calls" if k == "dosages" else k: v for k, v in state.items()})

    @property
    def marker_fields(self) -> dict[str, np.ndarray]:
        """Those of the chromosomes, positions and alleles that are known."""
        fields = {name: getattr(self, name) for name in MARKER_FIELDS}
        return {name: values for name, values in fields.items() if values is not None}

    def read(self, rows: Selection = slice(None), columns: Selection = slice(None)) -> np.ndarray:
        """A compact block, which may be a view: int8 with -127, or float32 with NaN."""
        if isinstance(self._calls, np.ndarray):
            return block_of(self._calls, rows, columns)
        return self._calls.read(rows, columns)

    def strips(self, cells: int = STRIP_CELLS) -> Iterator[slice]:
        """Slices of individuals that each hold about ``cells`` calls."""
        return spans(*self.shape, cells)

    def blocks(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Rows, columns and calls of small blocks that cover the dosages in the quickest order."""
        if isinstance(self._calls, np.ndarray):
            for rows, columns in tiles(self._calls):
                yield rows, columns, self._calls[rows, columns]
        else:
            for rows in self.strips(STRIP_CELLS // 4):
                yield rows, slice(None), self.read(rows)

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        if hasattr(self._calls, "totals") and (totals := self._calls.totals()) is not None:
            return totals
        sums, gaps = np.zeros(self.shape[1]), np.zeros(self.shape[1], dtype=np.int64)
        for _, columns, block in self.blocks():
            absent = is_missing(block)
            counts = _column_sums(absent.view(np.int8)) if absent.any() else 0
            gaps[columns] += counts
            if block.dtype == np.int8:
                sums[columns] += _column_sums(block) - MISSING * counts
            else:
                sums[columns] += np.nansum(block, axis=0, dtype=float)
        return sums, gaps

    @property
    def missing_counts(self) -> np.ndarray:
        """Missing calls per marker."""
        return self._totals[1]

    @cached_property
    def means(self) -> np.ndarray:
        """Each marker's mean over the individuals that have a call; zero if none has."""
        return self._totals[0] / np.maximum(self.shape[0] - self.missing_counts, 1)

    @cached_property
    def coding(self) -> tuple[float, float]:
        """The dosages of the two homozygotes, such as (0, 2), (-1, 1), (0, 1) or (0, 4)."""
        return (0, self.ploidy) if self.ploidy else quality.judge_coding(self)

    def centred(
        self,
        rows: Selection = slice(None),
        columns: Selection = slice(None),
        dtype: type = np.float64,
    ) -> np.ndarray:
        """Dosages less their marker's mean, with zero for missing calls."""
        gaps = bool(self.missing_counts[columns].any())
        return centre(self.read(rows, columns), self.means[columns].astype(dtype), gaps=gaps)

    def centred_matrix(self, rows: Selection | None = None) -> CentredGenotypes:
        """The centred dosages ``Z`` as an operator, which never holds them all as floats.

        Markers are centred on their means over all individuals, and missing calls are zero.
        Diploid calls are held at two bits each. Calls on disk are loaded if they fit.

        Parameters
        ----------
        rows : positions of some individuals; by default all

        Returns
        -------
        CentredGenotypes
            With ``times(B)`` for ``Z B``, ``transposed_times(V)`` for ``Z'V``, ``gram()`` for
            ``Z Z'``, ``row_squares()``, ``rows(index)`` and ``dense(rows, columns, dtype)``.

        Examples
        --------
        >>> import gpmm
        >>> genotypes = gpmm.Genotypes([[0, 2], [2, 1]], ["a", "b"], ["m1", "m2"])
        >>> genotypes.centred_matrix().gram().tolist()
        [[1.25, -1.25], [-1.25, 1.25]]
        """
        return self._centred if rows is None else self._centred.rows(rows)

    @cached_property
    def _centred(self) -> CentredGenotypes:
        size = self.shape[0] * self.shape[1]
        if size >= SMALL and (packed := self._two_bit_calls()) is not None:
            if "_totals" not in self.__dict__:
                self._totals = packed.totals()
            return TwoBitGenotypes(packed, self.means)
        calls = self._calls
        if not isinstance(calls, np.ndarray) and size * self.dtype.itemsize < _room():
            calls = np.empty(self.shape, self.dtype)
            for rows in self.strips():
                calls[rows] = self.read(rows)
        return CentredGenotypes(calls, self.means)

    def _two_bit_calls(self) -> TwoBitCalls | None:
        """The calls at two bits each, if they are of that kind and there is room."""
        if isinstance(self._calls, TwoBitCalls):
            return self._calls
        if self.dtype != np.int8 or self.shape[0] * (self.shape[1] + 255) / 4 > _room():
            return None
        if hasattr(self._calls, "two_bit") and (packed := self._calls.two_bit()) is not None:
            return packed
        for lowest in (0, -1):
            packed = TwoBitCalls.pack(map(self.read, self.strips()), self.shape, lowest)
            if packed is not None:
                return packed
        return None

    def to_frame(self) -> pd.DataFrame:
        """A DataFrame indexed by id, with NaN for missing calls."""
        values = as_floats(self.read(), float)
        return pd.DataFrame(values, self.ids.tolist(), self.markers.tolist(), copy=False)

    def summary(self) -> quality.GenotypeSummary:
        """Counts for the whole set, with a table of markers and one of individuals."""
        return quality.summarise(self)

    def select(
        self, *, ids: Iterable[object] | None = None, markers: Iterable[object] | None = None
    ) -> "Genotypes":
        """The named individuals and markers, in the order given. On disk they stay on disk."""
        return self.subset(
            _located(ids, self.ids, "ids"), _located(markers, self.markers, "markers")
        )

    def filter(
        self,
        *,
        min_maf: float = 0.0,
        min_call_rate: float = 0.0,
        min_individual_call_rate: float = 0.0,
        drop_monomorphic: bool = False,
    ) -> "Genotypes":
        """Without the individuals, and then the markers, that fall below the thresholds.

        ``min_maf`` bounds a marker's minor allele frequency and ``min_call_rate`` its share of
        individuals with a call. What was removed is counted in the result's ``notes``.
        """
        kept = quality.filter_individuals(self, min_individual_call_rate)
        return quality.filter_markers(kept, min_maf, min_call_rate, drop_monomorphic)

    def subset(self, rows: np.ndarray, columns: np.ndarray, *notes: str) -> "Genotypes":
        """The individuals and markers at some positions, with further notes."""
        dosages: Any
        if isinstance(self._calls, np.ndarray):
            dosages = self.read(as_slice(rows), as_slice(columns))
        elif isinstance(self._calls, TwoBitCalls):
            shape = len(rows), len(columns)
            parts = (self.read(rows[span], columns) for span in spans(*shape, STRIP_CELLS))
            dosages = TwoBitCalls.pack(parts, shape, self._calls.lowest)
        else:
            dosages = SubsetStore(self._calls, rows, columns)
        result = Genotypes(
            dosages,
            self.ids[rows],
            self.markers[columns],
            ploidy=self.ploidy,
            validate=False,
            notes=(*self.notes, *notes),
        )
        for name, values in self.marker_fields.items():
            setattr(result, name, values[columns])
        result.coding = self.coding  # a few individuals may not show every dosage
        return result


def centre(block: np.ndarray, means: np.ndarray, *, gaps: bool = True) -> np.ndarray:
    """A compact block less its columns' means, in their precision; missing calls become zero."""
    result = np.empty_like(block, means.dtype)
    for rows, columns in tiles(block, 1 << 16):
        calls, part = block[rows, columns], result[rows, columns]
        part[...] = calls
        part -= means[columns]
        if gaps and block.dtype == np.int8:
            part *= calls != MISSING  # far quicker than a masked store when gaps are scattered
        elif gaps:
            part[np.isnan(calls)] = 0
    return result


def _room() -> float:
    """The memory that a copy of the calls may take."""
    return available_memory() / 2


def _column_sums(block: np.ndarray) -> np.ndarray:
    narrow = len(block) < 256  # 16 bits then hold any sum, and add twice as fast
    return block.sum(axis=0, dtype=np.int16 if narrow else np.int32).astype(np.int64)


def _located(wanted: Iterable[object] | None, known: np.ndarray, kind: str) -> np.ndarray:
    if wanted is None:
        return np.arange(len(known))
    labels = as_labels([wanted] if isinstance(wanted, str) else wanted)
    found = find_labels(labels, known)
    if (found < 0).any():
        raise DataError(f"These {kind} are not in the genotypes: {listing(labels[found < 0])}.")
    return found
