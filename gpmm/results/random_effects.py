"""Tables of BLUPs, breeding values and marker effects."""

import numpy as np
import pandas as pd

from gpmm.design import Design
from gpmm.design.encoding import Encoding, Markers
from gpmm.design.levels import Levels
from gpmm.errors import ModelError
from gpmm.results.frames import deviations, reliabilities, single, table
from gpmm.results.genetic_terms import (
    GeneticGrid,
    gather,
    genetic_grid,
    has_intercept,
    locate_groups,
    require_genetic,
    union,
    varying,
)
from gpmm.results.outcome import Outcome

MARKER = "marker"

Uncertainty = tuple[np.ndarray | None, np.ndarray | None]  # error variances and reliabilities


def blups(outcome: Outcome, term: str, errors: bool | None) -> pd.DataFrame:
    number = outcome.encoding.find(term)
    if number == len(outcome.encoding.terms):
        raise ModelError("The residuals are in fit.residuals.")
    labels, effects = outcome.encoding.terms[number], outcome.estimates.components[number].effects
    assert effects is not None
    rows, order = labels.levels, np.arange(len(effects))
    if labels.kind == "markers":
        rows = single(MARKER, markers_of(outcome.encoding).names.tolist())
    elif labels.spec.kernel:
        order = rows.labels[0].argsort()
    variances, reliability = (
        None if v is None else v[order] for v in effect_variances(outcome, number, errors)
    )
    return table(
        rows.take(order).cross(labels.groups).columns(),
        estimate=effects[order],
        std_error=deviations(variances),
        reliability=reliability,
    )


def effect_variances(outcome: Outcome, term: int, errors: bool | None) -> Uncertainty:
    variances = outcome.costly(
        f"blups/{term}", errors, lambda force: outcome.inference.effect_variances(term, force)
    )
    if variances is None:
        return None, None
    prior = _group_variances(outcome, term)
    if outcome.encoding.terms[term].kind != "markers":
        prior = prior * _level_variances(outcome, term)[:, None]
    return variances, reliabilities(variances, prior)


def genetic_values(outcome: Outcome) -> tuple[GeneticGrid, np.ndarray]:
    """The (individuals, groups) breeding values; NaN for one that a kernel lacks."""
    grid = genetic_grid(outcome.encoding, *require_genetic(outcome.encoding))
    total = np.zeros((len(grid.individuals), len(grid.groups)))
    for part in grid.parts:
        values = outcome.estimates.components[part.term].values
        assert values is not None
        total += gather(values, part)
        if outcome.encoding.terms[part.term].kind != "factor":
            total[(part.levels.reshape(len(total), -1) < 0).all(axis=1)] = np.nan
    return grid, total


def gebv(outcome: Outcome, errors: bool | None) -> pd.DataFrame:
    grid, total = genetic_values(outcome)
    variances, reliability = (
        None if v is None else np.where(np.isnan(total), np.nan, v)
        for v in gebv_variances(outcome, grid, errors)
    )
    return table(
        grid.individuals.cross(grid.groups).columns(),
        gebv=total,
        std_error=deviations(variances),
        reliability=reliability,
    )


def gebv_variances(outcome: Outcome, grid: GeneticGrid, errors: bool | None) -> Uncertainty:
    variances = outcome.costly(
        "gebv", errors, lambda force: outcome.inference.value_variances(grid.parts, force)
    )
    if variances is None:
        return None, None
    prior = np.zeros(variances.shape)
    for part in grid.parts:
        levels = part.levels.reshape(len(prior), -1)
        own = _group_variances(outcome, part.term)[part.groups]
        prior += own * np.append(_level_variances(outcome, part.term), 1.0)[levels]
        if (levels < 0).any():  # a combination with no record is wholly unknown
            variances = variances + own * (levels < 0)
    return variances, reliabilities(variances, prior)


def summed_effects(outcome: Outcome) -> tuple[Levels, np.ndarray]:
    """The groups, and the (markers, groups) sum of the marker terms' effects."""
    encoding = outcome.encoding
    total = np.zeros((len(markers_of(encoding).names), 1))
    terms = {k: t for k, t in enumerate(encoding.terms) if t.kind == "markers" and has_intercept(t)}
    groups = union([varying(term, encoding.id) for term in terms.values()])
    for number, term in terms.items():
        effects, columns = outcome.estimates.components[number].effects, locate_groups(term, groups)
        assert effects is not None
        total = total + effects[:, columns] * (columns >= 0)
    return groups, total


def marker_effects(outcome: Outcome) -> pd.DataFrame:
    groups, effects = summed_effects(outcome)
    return marker_table(outcome, groups, effect=effects)


def marker_table(outcome: Outcome, groups: Levels, **numbers: np.ndarray) -> pd.DataFrame:
    markers = single(MARKER, markers_of(outcome.encoding).names.tolist())
    return table(markers.cross(groups).columns(), **numbers)


def markers_of(encoding: Encoding) -> Markers:
    if encoding.markers is None:
        raise ModelError("The model has no marker term: none of its random terms has 'snp'.")
    return encoding.markers


def _group_variances(outcome: Outcome, term: int) -> np.ndarray:
    return np.tile(outcome.variances(term), len(outcome.encoding.terms[term].copies))


def _level_variances(outcome: Outcome, term: int) -> np.ndarray:
    def diagonal(design: Design) -> np.ndarray:
        basis = design.terms[term].basis
        return np.ones(design.terms[term].n_levels) if basis is None else basis.diagonal()

    shared = outcome.encoding.terms[term].kind == "markers"
    return outcome.remember(f"diagonal/{'markers' if shared else term}", diagonal)
