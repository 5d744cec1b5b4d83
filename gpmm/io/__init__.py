"""Files to tables, genotypes, kinships and pedigrees."""

from pathlib import Path
from typing import Any

import pandas as pd

from gpmm.genetics import Genotypes, Pedigree
from gpmm.io.bed_store import BedStore
from gpmm.io.example import write_simulation  # noqa: F401


def read_table(path: Any) -> pd.DataFrame:
    return pd.read_csv(path)


def read_kinship(path: Any) -> pd.DataFrame:
    return pd.read_csv(path, index_col=0)


def read_pedigree(path: Any) -> Pedigree:
    return Pedigree.from_frame(pd.read_csv(path, dtype=str))


def read_genotypes(path: Any, *, on_disk: bool = False) -> Genotypes:
    path = Path(path)
    if path.suffix != ".bed":
        return Genotypes.from_frame(pd.read_csv(path, index_col=0))
    fam, bim = (
        pd.read_csv(path.with_suffix(suffix), sep=r"\s+", header=None, dtype=str, na_filter=False)
        for suffix in (".fam", ".bim")
    )
    store = BedStore(path, (len(fam), len(bim)))
    dosages = store if on_disk else store.read(slice(None), slice(None))
    return Genotypes(
        dosages,
        fam[1],
        bim[1],
        counted_alleles=bim[4],
        other_alleles=bim[5],
        ploidy=2,
        validate=False,
    )
