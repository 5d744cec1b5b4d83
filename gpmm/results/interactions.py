"""Markers that interact with an environment, by 2-means (De Coninck 2016, section 7.3.2)."""

import numpy as np
import pandas as pd

from gpmm.errors import ModelError
from gpmm.results.genetic_terms import has_intercept, locate_groups, varying
from gpmm.results.outcome import Outcome
from gpmm.results.random_effects import marker_table


def interaction_terms(outcome: Outcome) -> list[int]:
    """The marker terms whose effects differ by environment."""
    return [
        number
        for number, term in enumerate(outcome.encoding.terms)
        if term.kind == "markers"
        and has_intercept(term)
        and len(varying(term, outcome.encoding.id)) > 1
    ]


def marker_interactions(outcome: Outcome, term: str | None) -> pd.DataFrame:
    candidates = interaction_terms(outcome)
    chosen = candidates if term is None else [outcome.encoding.find(term)]
    if len(chosen) != 1 or chosen[0] not in candidates:
        raise ModelError("Name one marker term that differs by environment, such as 'snp:env'.")
    labels, effects = (
        outcome.encoding.terms[chosen[0]],
        outcome.estimates.components[chosen[0]].effects,
    )
    assert effects is not None
    groups = varying(labels, outcome.encoding.id)
    effects = effects[:, locate_groups(labels, groups)]
    if labels.correlated and not labels.copies.names:  # these effects hold the main effect too
        effects = effects - effects.mean(axis=1, keepdims=True)
    return marker_table(outcome, groups, effect=effects, interacts=upper_cluster(np.abs(effects)))


def upper_cluster(values: np.ndarray) -> np.ndarray:
    """The higher of two clusters in each column. In one dimension the best split is exact."""
    size = len(values)
    if size < 2:
        return np.zeros(values.shape, dtype=bool)
    ordered = np.sort(values, axis=0)
    below = np.arange(1, size)[:, None]
    sums = np.cumsum(ordered - ordered.mean(axis=0), axis=0)[:-1]
    split = np.argmax(sums**2 / (below * (size - below)), axis=0)
    return values > ordered[split, np.arange(values.shape[1])]
