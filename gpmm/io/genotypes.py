"""Telling genotype formats apart, and reading any of them."""

import os
from collections.abc import Iterable
from pathlib import Path

from gpmm.errors import FileFormatError, OptionError
from gpmm.genetics import Genotypes
from gpmm.io.blupf90 import is_blupf90, read_blupf90
from gpmm.io.cells import Missing
from gpmm.io.delimited import Delimited, open_source
from gpmm.io.dosage_tables import RAW_HEADER, read_dosage_table, read_raw
from gpmm.io.files import FilePath, chosen, companion, container, existing, reading
from gpmm.io.hapmap import is_hapmap_header, read_hapmap
from gpmm.io.hdf5 import read_hdf5
from gpmm.io.markers import Options, Parsed
from gpmm.io.plink import read_bed
from gpmm.io.text import Source
from gpmm.io.vcf import read_vcf

FORMATS = ("bed", "raw", "vcf", "hapmap", "blupf90", "hdf5", "table")


def read_genotypes(
    path: FilePath,
    *,
    format: str | None = None,
    on_disk: bool | None = False,
    missing: Iterable[object] | str | float = (),
    ploidy: int | None = None,
    validate: bool = True,
    individuals: str | None = None,
    known_ids: Iterable[object] | None = None,
    field: str | None = None,
    marker_map: FilePath | None = None,
    dataset: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    skip_rows: int | Iterable[int] | None = None,
) -> Genotypes:
    """Reads PLINK, VCF, HapMap, BLUPF90, HDF5 or a numeric table, told apart by their content.

    Parameters
    ----------
    format : "bed", "raw", "vcf", "hapmap", "blupf90", "hdf5" or "table"
    on_disk : whether to leave a ``.bed`` or HDF5 file on disk, and read strips when they are
        needed; None does so if the format allows
    missing : numbers or words that mark a missing call, besides the format's own
    ploidy : the largest dosage possible; by default the format's, or judged from the values
    validate : whether to refuse stray codes, such as 9 among 0/1/2
    individuals : "rows" or "columns", for a table or HDF5
    known_ids : ids that the file should have, which tell a table's rows from its columns
    field : "GT" or "DS", for VCF; by default GT if the first site has it
    marker_map : for BLUPF90, a table with the columns SNP_ID, CHR and POS
    dataset : the name of the matrix in an HDF5 file that has several
    separator, decimal, encoding, sheet, skip_rows : as for `read_table`
    """
    chosen(format, "format", FORMATS)
    chosen(individuals, "individuals", ["rows", "columns"])
    chosen(field, "field", ["GT", "DS"])
    chosen(decimal, "decimal", ".,")
    options = Options(
        missing=Missing.of(missing),
        on_disk=on_disk is None or bool(on_disk),
        individuals=individuals,
        known_ids=known_ids,
        field=field,
        marker_map=marker_map,
        dataset=dataset,
        separator=separator,
        decimal=decimal,
    )
    file = _main_file(path)
    with reading(file):
        kind = format or ("bed" if file.suffix.lower() == ".bed" else container(file))
        if kind == "bed":
            parsed = read_bed(file, options, encoding)
        elif kind == "hdf5":
            parsed = read_hdf5(file, options)
        elif on_disk:
            raise OptionError(
                f"{file}: only .bed and HDF5 files can stay on disk. Convert it with "
                "gpmm.io.write_hdf5(gpmm.read_genotypes(path), 'genotypes.h5')."
            )
        else:
            parsed = _read_text(open_source(file, encoding, sheet, skip_rows), format, options)
        return Genotypes(
            parsed.dosages,
            parsed.ids,
            parsed.markers,
            **parsed.fields,
            ploidy=parsed.ploidy if ploidy is None else ploidy,
            validate=validate and not (parsed.checked and ploidy is None),
            notes=parsed.notes,
        )


def _main_file(path: FilePath) -> Path:
    """PLINK's three files may be named by any of them, or by their prefix."""
    if isinstance(path, str | os.PathLike) and not os.path.isfile(path):
        path = f"{os.fspath(path)}.bed" if os.path.isfile(f"{os.fspath(path)}.bed") else path
    file = existing(path)
    if file.suffix.lower() == ".ped" and os.path.isfile(file.with_suffix(".map")):
        raise FileFormatError(f"{file}: convert a .ped file with 'plink --make-bed'.")
    return companion(file, ".bed") if file.suffix.lower() in (".bim", ".fam") else file


def _read_text(source: Source, format: str | None, options: Options) -> Parsed:
    lines = [line for _, line in source.head()]
    if format == "vcf" or (format is None and lines[0].startswith("#CHROM\tPOS\tID\tREF\tALT\tQ")):
        return read_vcf(source, options)
    bare = source.separator is None and options.separator is None and "," not in lines[0]
    if format == "blupf90" or (format is None and bare and is_blupf90(lines[0])):
        return read_blupf90(source, options)
    table = Delimited(source, options.separator)
    header = table.head[table.header_place()][1]
    if format == "hapmap" or (format is None and is_hapmap_header(header)):
        return read_hapmap(table, options)
    if format == "raw" or (format is None and [c.upper() for c in header[:6]] == RAW_HEADER):
        return read_raw(table, options)
    return read_dosage_table(table, options)
