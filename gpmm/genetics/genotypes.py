"""Marker dosages of named individuals, kept compact in memory or on disk."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from gpmm.errors import DataError, OptionError, listing
from gpmm.genetics import quality
from gpmm.genetics.codes import MISSING, as_floats, check_codes, compact, is_missing, spans, tiles
from gpmm.genetics.frames import frame_dosages
from gpmm.genetics.labels import as_labels, check_unique, find_labels
from gpmm.genetics.stores import Selection, Store, SubsetStore, as_slice, block_of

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
        self.dosages = dosages if hasattr(dosages, "read") else np.asarray(dosages)
        self._check_labels()
        if ploidy is not None and ploidy not in range(1, -MISSING):
            raise OptionError(f"ploidy must be a whole number from 1 to 126, not {ploidy!r}.")
        if isinstance(self.dosages, np.ndarray):
            if self.dosages.dtype.kind not in "biuf":
                frame = pd.DataFrame(self.dosages, self.ids, self.markers)
                self.dosages = frame_dosages(frame)
            self.dosages = compact(self.dosages, missing)
        if validate or (validate is None and not self.on_disk):
            check_codes(self.blocks, self.ids, self.markers, ploidy)

    def _check_labels(self) -> None:
        if self.dosages.shape != self.shape:
            raise DataError(f"Dosages have shape {self.dosages.shape}, the labels {self.shape}.")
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
        """From a DataFrame indexed by id, with NaN for missing calls."""
        values, ids, markers = frame_dosages(frame), frame.index, frame.columns
        return cls(values, ids, markers, ploidy=ploidy, missing=missing, validate=validate)

    def __repr__(self) -> str:
        place = "on disk" if self.on_disk else "in memory"
        return (
            f"<Genotypes: {self.shape[0]:,} individuals ({listing(self.ids, 2)}) by "
            f"{self.shape[1]:,} markers ({listing(self.markers, 2)}), {self.dosages.dtype} {place}>"
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ids), len(self.markers)

    @property
    def on_disk(self) -> bool:
        return not isinstance(self.dosages, np.ndarray)

    @property
    def marker_fields(self) -> dict[str, np.ndarray]:
        """Those of the chromosomes, positions and alleles that are known."""
        fields = {name: getattr(self, name) for name in MARKER_FIELDS}
        return {name: values for name, values in fields.items() if values is not None}

    def read(self, rows: Selection = slice(None), columns: Selection = slice(None)) -> np.ndarray:
        """A compact block, which may be a view: int8 with -127, or float32 with NaN."""
        if isinstance(self.dosages, np.ndarray):
            return block_of(self.dosages, rows, columns)
        return self.dosages.read(rows, columns)

    def strips(self, cells: int = STRIP_CELLS) -> Iterator[slice]:
        """Slices of individuals that each hold about ``cells`` calls."""
        return spans(*self.shape, cells)

    def blocks(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Rows, columns and calls of small blocks that cover the dosages in the quickest order."""
        if isinstance(self.dosages, np.ndarray):
            for rows, columns in tiles(self.dosages):
                yield rows, columns, self.dosages[rows, columns]
        else:
            for rows in self.strips(STRIP_CELLS // 4):
                yield rows, slice(None), self.read(rows)

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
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
        dosages: np.ndarray | Store
        if isinstance(self.dosages, np.ndarray):
            dosages = self.read(as_slice(rows), as_slice(columns))
        else:
            dosages = SubsetStore(self.dosages, rows, columns)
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
