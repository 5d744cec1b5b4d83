"""`compare`: one model by several methods, side by side."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpmm.errors import LimitError, ModelError
from gpmm.evaluation.agreement import against_truth, agreement, true_values
from gpmm.evaluation.study import Methods, Study
from gpmm.fitting import fit_design
from gpmm.results import Fit
from gpmm.results.export import PathLike, export_tables
from gpmm.results.genetic_terms import genetic_terms
from gpmm.results.random_effects import genetic_values
from gpmm.results.summary import Summary, as_text, model_facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_METHODS = ("ai-reml", "em-reml", "pegs", "thgs", "flm")
_MOST_CORRELATED_GROUPS = 500


@dataclass(frozen=True, eq=False)
class Comparison:
    """The fits by label, and for each other label why its method could not fit the model."""

    labels: tuple[str, ...]
    fits: dict[str, Fit]
    refusals: dict[str, str]
    facts: dict[str, str]
    truth: Any = None

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per method. Variances and heritabilities are means over environments or traits.

        Agreement is with the first method that fitted.
        """
        rows = [
            {"method": label, **(self._row(label) if label in self.fits else {"converged": False})}
            for label in self.labels
        ]
        columns = max(rows, key=len)
        frame = pd.DataFrame(rows, index=list(self.labels), columns=list(columns))
        return frame.assign(note=[self.refusals.get(label, "") for label in self.labels])

    @property
    def varcomp(self) -> pd.DataFrame:
        """Every variance and covariance, with a column per method."""

        def unlabelled(fit: Fit) -> pd.DataFrame:  # a Laplace term labels its one variance
            frame = fit.varcomp.drop(columns="boundary")
            return frame.assign(level_1=frame.level_1.where(frame.level_2.notna(), None))

        return self._side_by_side(unlabelled)

    @property
    def heritability(self) -> pd.DataFrame:
        """By environment or trait, with a column per method."""
        return self._side_by_side(Fit.heritability) if self._values else pd.DataFrame()

    @property
    def correlations(self) -> pd.DataFrame:
        """The genetic correlation of each pair of environments or traits, by method."""
        return self._side_by_side(_pairs) if self._values else pd.DataFrame()

    @property
    def agreement(self) -> pd.DataFrame:
        """For each pair of methods, their GEBVs' rank correlation and the top tenths' overlap."""
        rows = [
            {"method_1": a, "method_2": b, **agreement(self._values[a], self._values[b])}
            for a, b in itertools.combinations(self._values, 2)
        ]
        return pd.DataFrame(
            rows, columns=["method_1", "method_2", "rank_correlation", "top_overlap"]
        )

    def overview(self) -> pd.DataFrame:
        """`table` turned on its side, with a column for each method that fitted."""
        figures = self.table.loc[list(self.fits)].drop(columns=["method", "note"])
        return figures.dropna(axis="columns", how="all").astype(object).T

    def summary(self) -> str:
        lines = [f"{name}: {text}" for name, text in self.facts.items()]
        lines += ["", self.overview().map(as_text).to_string()]
        if self.notes:
            lines += ["", *(f"- {sentence}" for sentence in self.notes)]
        return Summary("\n".join(lines))

    @property
    def notes(self) -> list[str]:
        """The refusals, what holds for all fits, and then each fit's own notes."""
        own = {label: fit.notes for label, fit in self.fits.items()}
        common = [n for n in next(iter(own.values()), []) if all(n in o for o in own.values())]
        rest = [f"{label}: {n}" for label, notes in own.items() for n in notes if n not in common]
        return [*self.refusals.values(), *common, *rest]

    def export(self, path: PathLike) -> None:
        """Writes the tables to a folder of CSV files, or to one ``.xlsx`` file."""
        names = ("varcomp", "heritability", "correlations", "agreement")
        tables = {"comparison": self.table} | {name: getattr(self, name) for name in names}
        export_tables(path, {name: t for name, t in tables.items() if t.shape[1]}, self.summary())

    def plot(self, kind: str = "variances") -> "Figure":
        """A matplotlib figure: ``variances``, ``agreement`` or ``convergence``."""
        from gpmm.evaluation.views import plot_comparison

        return plot_comparison(self, kind)

    def report(self, path: PathLike) -> None:
        """Writes one self-contained HTML page."""
        from gpmm.evaluation.views import comparison_report

        comparison_report(self).write(path)

    def _repr_html_(self) -> str:
        from gpmm.results.page import notebook_view

        return notebook_view(
            self.facts, {"Methods": self.overview().reset_index(names="")}, self.notes
        )

    def __repr__(self) -> str:
        return self.summary()

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        return {
            label: genetic_values(fit._outcome)[1]
            for label, fit in self.fits.items()
            if genetic_terms(fit._outcome.encoding)[1]
        }

    def _row(self, label: str) -> dict[str, Any]:
        fit = self.fits[label]
        row: dict[str, Any] = {"converged": fit.converged, "iterations": fit.iterations}
        row |= {"seconds": fit.seconds, "loglik": np.nan if fit.loglik is None else fit.loglik}
        for number, term in enumerate(fit._outcome.encoding.labels):
            row[term if term not in ("method", "note", *row) else f"{term}_variance"] = (
                fit._outcome.variances(number).mean()
            )
        row["heritability"] = np.nan
        if label in self._values:
            row["heritability"] = fit.heritability().estimate.mean()
            row["genetic_correlation"] = _pairs(fit).estimate.mean()
            row |= agreement(next(iter(self._values.values())), self._values[label])
        if self.truth is not None:
            grid, values = genetic_values(fit._outcome)
            row |= against_truth(values, true_values(self.truth, grid))
        return row

    def _side_by_side(self, table_of: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        result = pd.DataFrame()
        for label, fit in self.fits.items():
            frame = table_of(fit).drop(columns="std_error", errors="ignore")
            keys = [name for name in frame.columns if name != "estimate"]
            frame = frame.rename(columns={"estimate": label})
            if keys and result.shape[1]:
                result = result.merge(frame, how="left", on=keys)
            else:
                result = pd.concat([result, frame], axis=1)
        return result


def compare(
    formula: str,
    data: pd.DataFrame,
    *,
    methods: Methods = DEFAULT_METHODS,
    truth: Any = None,
    **arguments: Any,
) -> Comparison:
    """Fits one model by several methods. One that cannot fit it is a row that says why.

    Parameters
    ----------
    methods : names, or labels with options: ``{"bent": {"method": "pegs", "bend_floor": 0.2}}``
    truth : a `Simulation`, or true values laid out as ``gebv()``; adds accuracy, slope and bias
    **arguments : those of `gpmm.fit`. A solver's option goes to each method that has it.
    """
    study = Study.of(formula, data, methods, arguments)
    start = time.perf_counter()
    design = study.compile(data)
    spent, fits, refusals = time.perf_counter() - start, {}, {}
    for entry in study.candidates:
        try:
            fits[entry.label] = fit_design(
                design, entry.method, entry.options, study.resources, spent
            )
        except (ModelError, LimitError) as error:
            refusals[entry.label] = str(error)
    assert design.encoding is not None
    labels = tuple(entry.label for entry in study.candidates)
    return Comparison(labels, fits, refusals, model_facts(design.encoding), truth)


def _pairs(fit: Fit) -> pd.DataFrame:
    if len(genetic_values(fit._outcome)[0].groups) > _MOST_CORRELATED_GROUPS:
        return pd.DataFrame({"level_1": [], "level_2": [], "estimate": []})
    matrix = fit.genetic_correlation()
    first, second = np.triu_indices(len(matrix), 1)
    pairs = {"level_1": matrix.index[first], "level_2": matrix.index[second]}
    return pd.DataFrame({**pairs, "estimate": matrix.to_numpy()[first, second]})
