"""The set of tables that an export writes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gpmm.formula import TRAIT
from gpmm.results import fixed_effects, random_effects, variances
from gpmm.results.frames import stacked, table
from gpmm.results.genetic_terms import genetic_terms
from gpmm.results.heritability import heritability
from gpmm.results.interactions import interaction_terms, marker_interactions
from gpmm.results.outcome import Outcome


def solver_table(outcome: Outcome, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """One of a solver's own tables, with its ``group`` column labelled; -1 is no group."""
    frame = pd.DataFrame(dict(columns))
    sides = [part.sides for part in outcome.encoding.components[::-1] if part.sides.names]
    if "group" not in frame or not sides:
        return frame
    index = sides[0].index()
    labels = np.array([*index.tolist(), None], dtype=object)[frame["group"].to_numpy()]
    return frame.assign(group=pd.Series(labels).infer_objects()).rename(
        columns={"group": index.name}
    )


def all_tables(outcome: Outcome, errors: bool | None) -> dict[str, pd.DataFrame]:
    """Tables that the model lacks are there but empty, so that none is left from another fit."""
    encoding, estimates = outcome.encoding, outcome.estimates
    factors = fixed_effects.factor_names(outcome)
    means = {name: fixed_effects.blues(outcome, name) for name in factors}
    effects = {t.label: random_effects.blups(outcome, t.label, errors) for t in encoding.terms}
    tables = {
        "varcomp": variances.varcomp(outcome),
        "blues": stacked(
            means or {"Intercept": fixed_effects.blues(outcome, None)},
            "term",
            ["estimate", "std_error", "estimable"],
        ),
        "blups": stacked(effects, "term", ["estimate", "std_error", "reliability"]),
        "gebv": pd.DataFrame(columns=[encoding.id or "id", "gebv"]),
        "marker_effects": pd.DataFrame(columns=["marker", "effect"]),
        "marker_interactions": pd.DataFrame(columns=["marker", "effect"]),
        "heritability": pd.DataFrame(columns=["estimate", "std_error"]),
        "coef": fixed_effects.coefficients(outcome),
    }
    if genetic_terms(encoding)[1]:
        tables["gebv"] = random_effects.gebv(outcome, errors)
        tables["heritability"] = heritability(outcome, None, "record")
    if encoding.markers is not None:
        tables["marker_effects"] = random_effects.marker_effects(outcome)
    if len(interaction_terms(outcome)) == 1:
        found = marker_interactions(outcome, None)
        tables["marker_interactions"] = found[found["interacts"]].drop(columns="interacts")
    traits, rows = np.nonzero(estimates.records.observed)
    labels = {"index": estimates.records.index.to_flat_index()[rows]}
    if encoding.spec.multivariate:
        labels[TRAIT] = encoding.traits[traits]
    tables["fitted"] = table(
        labels,
        observed=estimates.response,
        fitted=estimates.fitted,
        residual=estimates.response - estimates.fitted,
    )
    return tables | {name: solver_table(outcome, t) for name, t in estimates.tables.items()}
