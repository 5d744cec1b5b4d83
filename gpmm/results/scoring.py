"""Values of new individuals from their genotypes and a fit's marker effects."""

import numpy as np
import pandas as pd

from gpmm.design.encoding import Markers
from gpmm.errors import warn
from gpmm.genetics import Genotypes
from gpmm.io import GenotypeSource, open_genotypes
from gpmm.results.frames import single, table
from gpmm.results.genetic_terms import genetic_terms
from gpmm.results.outcome import Outcome
from gpmm.results.random_effects import markers_of, summed_effects

__all__ = ["GenotypeSource", "new_gebv", "open_genotypes", "score_effects"]


def score_effects(
    outcome: Outcome,
    genotypes: Genotypes,
    effects: np.ndarray,
    max_absent: float,
    markers: Markers | None = None,
) -> np.ndarray:
    """The (individuals, K) values of (training markers, K) effects."""
    from gpmm.genetics.alignment import align_markers, score

    markers = markers or markers_of(outcome.encoding)
    alignment = align_markers(
        genotypes,
        markers.names,
        markers.counted_alleles,
        markers.other_alleles,
        coding=markers.coding,
        means=markers.means,
        max_absent=max_absent,
    )
    return score(genotypes, alignment, markers.means, effects)


def new_gebv(outcome: Outcome, source: GenotypeSource, max_absent: float) -> pd.DataFrame:
    encoding = outcome.encoding
    groups, effects = summed_effects(outcome)
    genotypes = open_genotypes(source, id=encoding.id)
    for number in genetic_terms(encoding)[1]:
        if encoding.terms[number].kind != "markers":
            warn(f"Genotypes do not score {encoding.terms[number].label!r}, so it was left out.")
    values = score_effects(outcome, genotypes, effects, max_absent)
    individuals = single(str(encoding.id), genotypes.ids.tolist())
    return table(individuals.cross(groups).columns(), gebv=values, std_error=None, reliability=None)
