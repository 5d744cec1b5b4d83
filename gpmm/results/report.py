"""The HTML report of one fit."""

from functools import partial

import pandas as pd

from gpmm.results import fixed_effects, summary
from gpmm.results.genetic_terms import genetic_terms
from gpmm.results.outcome import Outcome
from gpmm.results.page import Page
from gpmm.results.plots import plot_fit
from gpmm.results.random_effects import gebv, genetic_values

_MOST_RANKED = 500
_MOST_COLUMNS = 12


def fit_report(outcome: Outcome) -> Page:
    traits = outcome.encoding.traits
    subject = ", ".join(traits) if len(traits) <= 4 else f"{len(traits):,} traits"
    page = Page(f"Mixed model of {subject}", summary.facts(outcome))

    def figure(kind: str, description: str, section: str = "") -> None:
        page.figure(partial(plot_fit, outcome, kind), description, section)

    page.notes(summary.notes(outcome))
    tables = summary.main_tables(outcome)
    if genetic_terms(outcome.encoding)[1]:
        figure("ranking", "The highest breeding values", "Ranking")
        page.table(_ranking(outcome), _MOST_RANKED)
        page.section("Heritability")
        page.table(tables["Heritability"])
    figure("variances", "Each term's share of the variance", "Variance components")
    page.table(tables["Variance components"])
    figure("correlations", "Heat map of genetic correlations", "Genetic correlations")
    figure("markers", "Marker effects along the genome", "Marker effects")
    for factor in fixed_effects.factor_names(outcome):
        page.section(f"Adjusted means of {factor}")
        page.table(fixed_effects.blues(outcome, factor))
    if "Fixed effects" in tables:
        page.section("Fixed coefficients")
        page.table(tables["Fixed effects"])
    figure("residuals", "Residuals against fitted values and normal quantiles", "Residuals")
    figure("field", "Residuals in the field")
    figure("convergence", "Progress of the iterations", "Convergence")
    return page


def mean_gebv(outcome: Outcome) -> pd.Series:
    """Each individual's mean over the environments; under ``cbind``, of the first trait."""
    grid, values = genetic_values(outcome)
    if outcome.encoding.spec.multivariate and "trait" in grid.groups.names:
        values = values[:, grid.groups.factor("trait")[0] == 0]
    return pd.Series(values.mean(axis=1), index=grid.individuals.index())


def _ranking(outcome: Outcome) -> pd.DataFrame:
    grid, values = genetic_values(outcome)
    if not grid.groups.names:
        table, key = gebv(outcome, None), "gebv"
    else:
        multivariate = outcome.encoding.spec.multivariate
        key = f"{outcome.encoding.traits[0]} (ranked)" if multivariate else "mean GEBV"
        names = [str(label) for label in grid.groups.index()[:_MOST_COLUMNS]]
        columns = [
            mean_gebv(outcome).reset_index(name=key),
            pd.DataFrame(values[:, : len(names)], columns=names),
        ]
        table = pd.concat(columns, axis=1)
    table = table.sort_values(key, ascending=False, kind="stable")
    table.insert(0, "rank", range(1, len(table) + 1), allow_duplicates=True)
    return table
