"""Genotype formats, a file each. To add one, `register` it in its file and import that here."""

from gpmm.io.formats import (
    bed,
    blupf90,
    dart,
    flapjack,
    hapmap,
    hdf5,
    illumina,
    kasp,
    ped,
    qtl2,
    r,
    raw,
    table,
    traw,
    vcf,
)
from gpmm.io.formats.registry import FORMATS, Format, GenotypeFile, recognise, register

__all__ = ["FORMATS", "Format", "GenotypeFile", "recognise", "register"]
__all__ += ["bed", "blupf90", "dart", "flapjack", "hapmap", "hdf5", "illumina", "kasp", "ped"]
__all__ += ["qtl2", "r", "raw", "table", "traw", "vcf"]
