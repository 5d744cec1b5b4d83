"""Values of new individuals from their genotypes and a fit's marker effects."""

import os
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpmm.design.sources import as_genotypes
from gpmm.errors import warn
from gpmm.genetics import Genotypes
from gpmm.results.frames import single, table
from gpmm.results.genetic_terms import genetic_terms
from gpmm.results.outcome import Outcome
from gpmm.results.random_effects import markers_of, summed_effects

GenotypeSource: TypeAlias = Genotypes | pd.DataFrame | str | os.PathLike[str]


def open_genotypes(source: GenotypeSource, *, on_disk: bool = False) -> Genotypes:
    """``on_disk`` leaves a file where it is, if its format allows reading in strips."""
    if not isinstance(source, str | os.PathLike):
        return as_genotypes(source)
    from gpmm.io import read_genotypes

    streamed = os.fspath(source).lower().endswith((".bed", ".h5", ".hdf5"))
    return read_genotypes(source, on_disk=on_disk and streamed)


def score_effects(
    outcome: Outcome, genotypes: Genotypes, effects: np.ndarray, max_absent: float
) -> np.ndarray:
    """The (individuals, K) values of (training markers, K) effects."""
    from gpmm.genetics.alignment import align_markers, score

    markers = markers_of(outcome.encoding)
    alignment = align_markers(
        genotypes,
        markers.names,
        markers.counted_alleles,
        markers.other_alleles,
        coding=markers.coding,
        max_absent=max_absent,
    )
    return score(genotypes, alignment, markers.means, effects)


def new_gebv(outcome: Outcome, source: GenotypeSource, max_absent: float) -> pd.DataFrame:
    encoding = outcome.encoding
    groups, effects = summed_effects(outcome)
    genotypes = open_genotypes(source, on_disk=True)
    for number in genetic_terms(encoding)[1]:
        if encoding.terms[number].kind != "markers":
            warn(f"Genotypes do not score {encoding.terms[number].label!r}, so it was left out.")
    values = score_effects(outcome, genotypes, effects, max_absent)
    individuals = single(str(encoding.id), genotypes.ids.tolist())
    return table(individuals.cross(groups).columns(), gebv=values, std_error=None, reliability=None)
