"""`Fit`: the one object through which users reach a model's results."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpmm.design import Design
from gpmm.errors import ModelError, OptionError, suggestion
from gpmm.results import prediction, random_effects, summary, variances
from gpmm.results.export import PathLike, export_tables
from gpmm.results.heritability import genetic_correlation, heritability
from gpmm.results.inferential import InferenceMethods
from gpmm.results.interactions import marker_interactions
from gpmm.results.outcome import Outcome, Run
from gpmm.results.scoring import GenotypeSource, new_gebv, open_genotypes
from gpmm.results.tables import all_tables, solver_table
from gpmm.solvers import Context, Solution, get_solver
from gpmm.solvers.dispatch import announce

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_ABSENT = 0.2


class Fit(InferenceMethods):
    """A fitted model, from `gpmm.fit` or `gpmm.load`. A figure that its method lacks is NaN.

    Where a method takes ``errors``, prediction errors are computed if they are cheap (None),
    whatever they cost (True), or not at all (False).
    """

    def __init__(self, outcome: Outcome, solution: Solution | None = None) -> None:
        self._outcome = outcome
        self._solution = solution
        estimates = outcome.estimates
        self.method = estimates.run.method
        self.seconds = estimates.run.seconds
        self.converged = estimates.converged
        self.iterations = estimates.iterations
        self.loglik = estimates.loglik
        self.id = outcome.encoding.id
        self.n_records = len(estimates.response)
        self.terms = [term.label for term in outcome.encoding.terms]

    @property
    def history(self) -> pd.DataFrame:
        """A row per iteration."""
        rows = list(self._outcome.estimates.run.history)
        return pd.DataFrame(rows) if rows else pd.DataFrame(columns=["iteration"])

    @property
    def notes(self) -> list[str]:
        """What was left out, imputed, dropped, bent or chosen."""
        return summary.notes(self._outcome)

    @property
    def varcomp(self) -> pd.DataFrame:
        """Variances, covariances and autocorrelations, with standard errors and boundary flags."""
        return variances.varcomp(self._outcome)

    def covariance(self, term: str, *, levels: Sequence[Any] | None = None) -> pd.DataFrame:
        """The covariance matrix of a term or of ``"residual"``, among ``levels`` if given."""
        return variances.covariance(self._outcome, term, levels)

    def correlation(self, term: str, *, levels: Sequence[Any] | None = None) -> pd.DataFrame:
        """The same as correlations; NaN where a variance is zero."""
        return variances.correlation(self._outcome, term, levels)

    def correlation_errors(self, term: str, *, levels: Sequence[Any] | None = None) -> pd.DataFrame:
        """The standard errors of `correlation`."""
        return variances.correlation_errors(self._outcome, term, levels)

    def genetic_correlation(self) -> pd.DataFrame:
        """The correlations of `gebv`'s true values between environments or traits."""
        return genetic_correlation(self._outcome)

    def variances(self) -> dict[str, Any]:
        """The estimates as ``start_variances`` and ``fixed_variances`` take them."""
        return variances.as_given(self._outcome)

    def heritability(self, term: str | None = None, *, kind: str = "record") -> pd.DataFrame:
        """The genetic terms' share of one record's variance, or with ``kind="cullis"`` Cullis's.

        ``term`` names one term to count as genetic, in place of those that `gebv` sums.
        """
        return heritability(self._outcome, term, kind)

    def blups(self, term: str, *, errors: bool | None = None) -> pd.DataFrame:
        """A random term's effects, with prediction standard errors and reliabilities."""
        return random_effects.blups(self._outcome, term, errors)

    def gebv(
        self,
        genotypes: GenotypeSource | None = None,
        *,
        errors: bool | None = None,
        max_absent: float = MAX_ABSENT,
    ) -> pd.DataFrame:
        """Breeding values of every genotyped individual, or of those in new ``genotypes``.

        ``max_absent`` is the share of the model's markers that new genotypes may lack.
        """
        if genotypes is None:
            return random_effects.gebv(self._outcome, errors)
        return new_gebv(self._outcome, genotypes, max_absent)

    def marker_effects(self) -> pd.DataFrame:
        """The marker terms' effects, summed, per copy of the counted allele."""
        return random_effects.marker_effects(self._outcome)

    def marker_interactions(self, term: str | None = None) -> pd.DataFrame:
        """Each marker's interaction with each environment, and whether 2-means singles it out."""
        return marker_interactions(self._outcome, term)

    def table(self, name: str) -> pd.DataFrame:
        """A table that only some methods give, such as ``"loadings"`` or ``"diagnostics"``."""
        tables = self._outcome.estimates.tables
        if name not in tables:
            raise ModelError(
                f"Method {self.method!r} gave no table {name!r}. {suggestion(name, tables)}"
            )
        return solver_table(self._outcome, tables[name])

    @property
    def fitted(self) -> pd.Series | pd.DataFrame:
        """On the index of the data, NaN where left out; a column per trait under ``cbind``."""
        return prediction.of_records(self._outcome, self._outcome.estimates.fitted)

    @property
    def residuals(self) -> pd.Series | pd.DataFrame:
        """The response less `fitted`."""
        estimates = self._outcome.estimates
        return prediction.of_records(self._outcome, estimates.response - estimates.fitted)

    def predict(
        self,
        newdata: pd.DataFrame,
        genotypes: GenotypeSource | None = None,
        *,
        terms: Sequence[str] | None = None,
        max_absent: float = MAX_ABSENT,
    ) -> pd.Series | pd.DataFrame:
        """The fixed part plus the random ``terms`` (all by default) for each row of new data.

        ``genotypes`` scores individuals that the fit has not seen, aligned by marker and allele.
        """
        new = None if genotypes is None else open_genotypes(genotypes)
        cells, _ = prediction.predict(
            self._outcome, newdata, genotypes=new, terms=terms, max_absent=max_absent
        )
        return prediction.on_index(self._outcome, cells, newdata.index)

    def extend(self, iterations: int) -> "Fit":
        """A new fit whose sampler has run its chains for ``iterations`` more."""
        design, before = self._outcome.design, self._outcome.estimates.run
        if design is None or self._solution is None:
            raise ModelError("A loaded fit has no training data, so it cannot be extended.")
        if not isinstance(iterations, int | np.integer) or iterations < 1:
            raise OptionError(f"iterations must be a positive whole number, not {iterations!r}.")
        context, start = Context(history=list(before.history)), time.perf_counter()
        solution = get_solver(self.method).extend(design, self._solution, iterations, context)
        seconds = before.seconds + time.perf_counter() - start
        run = replace(before, seconds=seconds, history=tuple(context.history))
        return label_solution(design, announce(solution, self.method, design), run)

    def summary(self) -> str:
        """The model, its convergence, variances, heritability, fixed effects and notes."""
        return summary.summary(self._outcome)

    def export(self, path: PathLike, *, errors: bool | None = None) -> None:
        """Writes the tables and the summary to a folder of CSV files, or to one ``.xlsx`` file."""
        export_tables(path, all_tables(self._outcome, errors), self.summary())

    def save(self, path: PathLike, *, errors: bool | None = None) -> None:
        """Writes one file from which `gpmm.load` gives every table and predictions."""
        from gpmm.results import storage

        storage.save(self._outcome, path, errors)

    def plot(self, kind: str = "variances", **options: Any) -> "Figure":
        """A matplotlib figure: ``variances``, ``correlations``, ``markers``, ``ranking``,
        ``residuals``, ``field`` or ``convergence``."""
        from gpmm.results.plots import plot_fit

        return plot_fit(self._outcome, kind, **options)

    def report(self, path: PathLike) -> None:
        """Writes one self-contained HTML page."""
        from gpmm.results.report import fit_report

        fit_report(self._outcome).write(path)

    def _repr_html_(self) -> str:
        from gpmm.results.page import notebook_view

        outcome = self._outcome
        return notebook_view(summary.facts(outcome), summary.main_tables(outcome), self.notes)

    def __repr__(self) -> str:
        facts = summary.facts(self._outcome)
        state = "converged" if self.converged else "NOT converged"
        return f"<Fit {facts['Formula']}, random {facts['Random']}: {self.method}, {state}>"


def label_solution(design: Design, solution: Solution, run: Run | None = None) -> Fit:
    """Gives a solution the labels of its design."""
    return Fit(Outcome.of(design, solution, run or Run()), solution)


def load(path: PathLike) -> Fit:
    """Opens a model written by `Fit.save`. The file holds only numbers and text; no code runs."""
    from gpmm.results import storage

    return Fit(storage.load(path))
