"""Genotypes in HDF5: compressed in chunks, so that strips are read without the rest."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpmm.errors import FileFormatError, listing
from gpmm.genetics import Genotypes
from gpmm.genetics.codes import as_floats, compact, spans
from gpmm.genetics.genotypes import MARKER_FIELDS, STRIP_CELLS
from gpmm.genetics.labels import NUMBERED_MARKERS
from gpmm.genetics.stores import Selection, as_slice, block_of, positions_of
from gpmm.io import limits
from gpmm.io.atomic import replacing
from gpmm.io.files import FilePath, through_library
from gpmm.io.markers import Options, Parsed, numbered_markers

VERSION = 1
_CHUNK = 16, 4096  # few individuals, so that scattered ones unpack little besides themselves
_ID_NAMES = ("ids", "id", "iid", "samples", "sample_id", "individuals", "lines", "taxa")
_MARKER_NAMES = ("markers", "marker", "snps", "snp", "sid", "variants", "variant_id")


def write_hdf5(genotypes: Genotypes, path: FilePath) -> None:
    """Writes genotypes a strip at a time; an earlier file stays whole until the new one is."""
    import h5py

    if 0 in genotypes.shape:
        raise FileFormatError(f"Cannot write {path}: there are no genotypes.")
    chunk = tuple(map(min, _CHUNK, genotypes.shape))
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(gpmm_version=VERSION, ploidy=genotypes.ploidy or 0)
        labels = {"ids": genotypes.ids, "markers": genotypes.markers, **genotypes.marker_fields}
        for name, values in (labels | {"notes": np.array(genotypes.notes, object)}).items():
            texts = values.dtype == object
            file[name] = np.array([str(v).encode() for v in values], "S") if texts else values
        dosages = file.create_dataset(
            "dosages", genotypes.shape, genotypes.dosages.dtype, chunks=chunk, compression="gzip"
        )
        height = chunk[0] * max(1, STRIP_CELLS // (chunk[0] * genotypes.shape[1]))
        for rows in spans(genotypes.shape[0], 1, height):
            dosages[rows] = genotypes.read(rows)


@dataclass(frozen=True)
class Hdf5Store:
    """A `Store` on a two-dimensional dataset, which may hold individuals in its columns."""

    path: Path
    dataset: str
    shape: tuple[int, int]
    dtype: np.dtype
    transposed: bool = False
    missing: tuple[float, ...] = ()

    def read(self, rows: Selection, columns: Selection) -> np.ndarray:
        wanted = positions_of(rows, self.shape[0]), positions_of(columns, self.shape[1])
        down, across = wanted[::-1] if self.transposed else wanted
        result = np.empty((len(down), len(across)), self.dtype)
        if result.size:
            with _opened(self.path) as file:
                self._fill(result, file[self.dataset], down, across)
        return result.T if self.transposed else result

    def _fill(self, result: np.ndarray, data: Any, down: np.ndarray, across: np.ndarray) -> None:
        """Reads runs of neighbouring rows, so that each chunk is unpacked about once."""
        left, right = int(across.min()), int(across.max()) + 1
        height = data.chunks[0] if data.chunks else 1
        order = np.argsort(down, kind="stable")
        bands = down[order] // height
        most = max(1, STRIP_CELLS // (height * (right - left)))
        breaks = (np.diff(bands) > 1) | (np.diff(bands // most) > 0)
        for places in np.split(order, np.flatnonzero(breaks) + 1):
            top, bottom = down[places[0]], down[places[-1]] + 1
            block = data[top:bottom, left:right]
            block = block_of(block, as_slice(down[places] - top), as_slice(across - left))
            block = compact(block, self.missing)
            if block.dtype != self.dtype and self.dtype == np.int8:
                raise FileFormatError(
                    f"{self.path}: it has the value {np.nanmax(np.abs(block)):g} or its negative, "
                    "which is no dosage. If it marks a missing call, pass it in missing=."
                )
            result[as_slice(places)] = block if block.dtype == self.dtype else as_floats(block)


def read_hdf5(path: Path, options: Options) -> Parsed:
    """A file from `write_hdf5`, or any with a matrix of dosages and a list of ids."""
    budget = limits.Budget(path, "Pass on_disk=True.")
    with _opened(path) as file:
        version = int(file.attrs["gpmm_version"]) if "gpmm_version" in file.attrs else None
        if version is not None and version > VERSION:
            raise FileFormatError(f"{path}: it was written by a newer gpmm. Upgrade to read it.")
        datasets = _datasets(path, file)
        name = _matrix_name(path, datasets, options.dataset)
        data = datasets[name]
        # Chunks that were never written take no room, and one chunk is unpacked whole.
        limits.check_unpacking(path, path.stat().st_size, data.size)
        limits.Budget(path).check(2 * np.prod(data.chunks or 1, dtype=float) * data.dtype.itemsize)
        lists = {key.rsplit("/", 1)[-1].lower(): d for key, d in datasets.items() if d.ndim == 1}
        ids, markers = (
            next((_values(path, lists[key]) for key in keys if key in lists), None)
            for keys in (_ID_NAMES, _MARKER_NAMES)
        )
        if ids is None:
            raise FileFormatError(f"{path}: it has no list of ids, named {listing(_ID_NAMES, 9)}.")
        turned = options.individuals == "columns" or (
            options.individuals is None and len(ids) != data.shape[0]
        )
        shape = data.shape[::-1] if turned else data.shape
        limits.check_count(path, shape[1], 10 * limits.MATRIX_COLUMNS, "markers")
        budget.check(limits.LABEL_BYTES * shape[1])
        fields = {key: _values(path, lists[key]) for key in MARKER_FIELDS if key in lists}
        notes = list(_values(path, lists["notes"])) if version and "notes" in lists else []
        ploidy = int(file.attrs["ploidy"]) if version else 0
        dtype = np.dtype(np.float32 if data.dtype.kind == "f" else np.int8)
    if markers is None:
        markers = np.array(numbered_markers(shape[1]), object)
        notes.append(NUMBERED_MARKERS)
    missing = options.missing.numbers
    store = Hdf5Store(path.resolve(), name, shape, dtype, turned, missing)
    parsed = Parsed(store, ids, markers, fields, ploidy or None, version is not None, notes)
    if not options.on_disk:
        budget.check(shape[0] * shape[1] * (dtype.itemsize + (dtype.kind == "f")))
        parsed.dosages = store.read(slice(None), slice(None))
    return parsed


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    with through_library(path, "HDF5"), h5py.File(path, "r", locking=False) as file:
        yield file


def _datasets(path: Path, file: Any) -> dict[str, Any]:
    """The datasets whose values are in this file; links to other files are not followed."""
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not item.is_virtual and not item.external:
            found[name] = item
        limits.check_count(path, len(found), 10_000, "datasets")

    file.visititems(visit)
    return found


def _matrix_name(path: Path, datasets: dict[str, Any], given: str | None) -> str:
    matrices = [n for n, d in datasets.items() if d.ndim == 2 and d.dtype.kind in "biuf" and d.size]
    name = (given or "").strip("/") or (matrices[0] if len(matrices) == 1 else "dosages")
    if name not in matrices:
        found = f"choose from {listing(matrices)} with dataset=" if matrices else "there is none"
        raise FileFormatError(f"{path}: it should have one matrix of dosages; {found}.")
    return name


def _values(path: Path, data: Any) -> np.ndarray:
    entries = max(data.size, *(data.chunks or [0]))
    limits.Budget(path).check(entries * (limits.LABEL_BYTES + 2 * data.dtype.itemsize))
    if data.dtype.kind in "iuf":
        return data[()]
    return data.asstr("utf-8")[()]
