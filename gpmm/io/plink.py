"""PLINK's binary genotypes: a ``.bed`` file with its ``.bim`` and ``.fam``."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gpmm.errors import FileFormatError
from gpmm.io import limits
from gpmm.io.bed_store import HEADER_BYTES, BedStore
from gpmm.io.files import companion, reading, through_library
from gpmm.io.markers import Options, Parsed, Sites
from gpmm.io.text import TextFile


def read_bed(path: Path, options: Options, encoding: str | None) -> Parsed:
    """Counts of the allele in the fifth column of the ``.bim``, for the ids in the ``.fam``."""
    with path.open("rb") as file:
        start = file.read(HEADER_BYTES)
    if start not in (b"\x6c\x1b\x00", b"\x6c\x1b\x01"):
        raise FileFormatError(f"{path}: it does not begin as a PLINK 1 .bed file does.")
    fam, bim = (TextFile(companion(path, suffix), encoding) for suffix in (".fam", ".bim"))
    ids = [cells[1] for _, cells in fixed_rows(fam, 6)]
    sites = Sites(bim)
    for line, (chromosome, name, _, position, counted, other) in fixed_rows(bim, 6):
        sites.add(line, name, chromosome, position, counted, other)
    shape, marker_major = (len(ids), len(sites)), start[2] == 1
    records, calls = shape[::-1] if marker_major else shape
    expected, size = HEADER_BYTES + records * -(-calls // 4), path.stat().st_size
    if size != expected:
        raise FileFormatError(
            f"{path}: it has {size:,} bytes, but the {shape[0]:,} individuals of its .fam and "
            f"{shape[1]:,} markers of its .bim need {expected:,}. The files do not belong "
            "together, or one is cut short."
        )
    if options.on_disk:
        return sites.parsed(BedStore(path, shape, marker_major), ids, [])
    limits.Budget(path, "Pass on_disk=True.").check(shape[0] * shape[1])
    return sites.parsed(_dosages(path, shape), ids, [])


def _dosages(path: Path, shape: tuple[int, int]) -> np.ndarray:
    from bed_reader import open_bed

    with through_library(path, ".bed"):
        return open_bed(path, *shape, count_A1=True).read(dtype="int8", order="C")


def fixed_rows(source: TextFile, width: int) -> Iterator[tuple[int, list[str]]]:
    """The cells of a file of labels with no header. With tabs, a label may hold spaces."""
    budget, count, size = limits.Budget(source.path), 0, 0
    with reading(source.path):
        for number, line in source.lines():
            if line.startswith("#"):
                continue
            cells = line.split(None, width)
            if len(cells) != width and line.strip().count("\t") == width - 1:
                cells = [cell.strip() for cell in line.strip().split("\t")]
            if len(cells) != width:
                found = "more" if len(cells) > width else len(cells)
                raise source.error(f"there should be {width} cells, and there are {found}.", number)
            count, size = count + 1, size + len(line) + 2 * limits.LABEL_BYTES
            budget.check(size, source.share)
            yield number, cells
    if not count:
        raise source.error("it is empty.")
