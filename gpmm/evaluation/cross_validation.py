"""`cross_validate`: predictive ability of several methods on the same folds."""

from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpmm.design.columns import Columns, Stack
from gpmm.design.encoding import Encoding
from gpmm.errors import ConvergenceWarning, ModelError, warn
from gpmm.evaluation.agreement import regress
from gpmm.evaluation.fold_fits import Task, run_tasks
from gpmm.evaluation.folds import make_folds
from gpmm.evaluation.study import Methods, Study
from gpmm.formula import TRAIT
from gpmm.progress import ProgressBar
from gpmm.results.export import PathLike, export_tables
from gpmm.results.genetic_terms import genetic_terms, varying
from gpmm.results.summary import Summary, model_facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ["method", "repeat", "fold"]


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The outcome of `cross_validate`.

    Attributes
    ----------
    scores : a row per method, repeat, fold and environment
    predictions : a row per method, repeat and held-out record, on the index of the data
    runs : a row per fit, with its convergence, time and any warning or refusal
    by : the columns within which predictions are scored
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    runs: pd.DataFrame
    by: list[str]
    facts: dict[str, str]

    @property
    def table(self) -> pd.DataFrame:
        """A row per method: the means of its scores, and the spread of ability between folds."""
        runs, scores = self.runs.groupby("method", sort=False), self.scores.groupby("method")
        per_fold = self.scores.groupby(_KEYS).ability.mean().groupby("method")
        frame = pd.DataFrame(index=pd.Index(self.runs.method.unique()))
        return frame.assign(
            method=frame.index,
            ability=scores.ability.mean(),
            ability_sd=per_fold.std(),
            slope=scores.slope.mean(),
            rmse=scores.rmse.mean(),
            folds=per_fold.size().reindex(frame.index, fill_value=0),
            converged=runs.converged.all(),
            seconds=runs.seconds.sum(),
        )

    @property
    def notes(self) -> list[str]:
        """Each method's first warning or refusal, and whether any scores are centred."""
        said = self.runs[self.runs.note != ""].groupby("method", sort=False).note
        notes = [f"{name} ({len(n)} of its fits): {n.iloc[0]}" for name, n in said]
        if self.scores.centred.any():
            notes.append(
                "Where a held-out mean cannot be estimated, rmse is of the deviations from it."
            )
        return notes

    def summary(self) -> str:
        lines = [f"{name}: {text}" for name, text in self.facts.items()]
        lines += ["", self.table.to_string(index=False, na_rep="", float_format="{:.4g}".format)]
        return Summary("\n".join([*lines, *(f"- {sentence}" for sentence in self.notes)]))

    def export(self, path: PathLike) -> None:
        """Writes the tables to a folder of CSV files, or to one ``.xlsx`` file."""
        index = self.predictions.index.to_flat_index().rename("index")
        predictions = self.predictions.set_axis(index).reset_index(allow_duplicates=True)
        tables = {"methods": self.table, "scores": self.scores, "predictions": predictions}
        export_tables(path, tables | {"runs": self.runs}, self.summary())

    def plot(self) -> "Figure":
        """A matplotlib figure of predictive ability by method."""
        from gpmm.evaluation.views import plot_abilities

        return plot_abilities(self)

    def report(self, path: PathLike) -> None:
        """Writes one self-contained HTML page."""
        from gpmm.evaluation.views import cross_validation_report

        cross_validation_report(self).write(path)

    def _repr_html_(self) -> str:
        from gpmm.results.page import notebook_view

        return notebook_view(self.facts, {"Methods": self.table}, self.notes)

    def __repr__(self) -> str:
        return self.summary()


def cross_validate(
    formula: str,
    data: pd.DataFrame,
    *,
    methods: Methods = ("auto",),
    folds: int | str = 5,
    scheme: str | None = None,
    repeats: int = 1,
    by: str | list[str] | None = None,
    **arguments: Any,
) -> CrossValidation:
    """Fits each method without each fold's responses, and scores its predictions of them.

    Parameters
    ----------
    folds : a number of random folds, or a column whose every value is left out in turn: a fold
        column, the family or the environment. Rows where it is missing always train.
    scheme : for random folds. ``"cv1"`` holds out whole individuals (the default with ``id``),
        ``"cv2"`` individuals in some environments, and ``"records"`` single records.
    repeats : how many times random folds are drawn
    by : the columns to score within; by default the model's environments or traits
    methods, **arguments : as in `compare`. With a ``client``, each fit is one task.
    """
    study = Study.of(formula, data, methods, arguments)
    design = study.compile(data)
    assert design.encoding is not None and design.records is not None
    encoding, observed = design.encoding, design.records.observed
    stack = Stack(Columns(data), observed, encoding.traits if encoding.spec.multivariate else None)
    assert stack.rows is not None and stack.trait_codes is not None
    within = _environments(encoding) if by is None else [by] if isinstance(by, str) else list(by)
    plan = make_folds(
        stack,
        design.response,
        folds=folds,
        scheme=scheme,
        repeats=repeats,
        id=encoding.id,
        by=within,
        seed=study.resources.seed or 0,
    )
    plan = [fold for fold in plan if len(fold.held_out)]
    pairs = [(candidate, fold) for candidate in study.candidates for fold in plan]
    tasks = [Task(c, stack.trait_codes[f.held_out], stack.rows[f.held_out]) for c, f in pairs]
    records = _describe(stack, [*filter(None, [encoding.id]), *within], design.response)
    runs, predictions = [], []
    with closing(ProgressBar("cross-validation", study.resources.progress)) as bar:
        for (candidate, fold), trial in zip(pairs, run_tasks(study, data, tasks), strict=True):
            key = dict(zip(_KEYS, (candidate.label, fold.repeat, fold.label), strict=True))
            runs.append(key | {k: getattr(trial, k) for k in ("converged", "seconds", "note")})
            if trial.predicted is not None:
                held = records.iloc[fold.held_out]
                held = held.assign(**key, predicted=trial.predicted, estimable=trial.estimable)
                predictions.append(held[[*_KEYS, *held.columns.drop(_KEYS)]])
            bar("fits", len(runs), len(tasks), {})
    if not predictions:
        raise ModelError(f"No fold could be fitted. {runs[0]['note']}")
    together = pd.concat(predictions)
    facts = model_facts(encoding) | {"Folds": _title(folds, scheme, repeats, encoding.id)}
    result = CrossValidation(_scores(together, within), together, pd.DataFrame(runs), within, facts)
    for name, own in result.runs[~result.runs.converged].groupby("method", sort=False):
        message = f"{len(own)} of the {len(plan)} fits by {name!r} failed or did not converge."
        warn(f"{message} {own.note.iloc[0]}", ConvergenceWarning)
    return result


def _environments(encoding: Encoding) -> list[str]:
    """The factors by which genetic values or residuals differ, or else the first fixed factor."""
    id, terms = genetic_terms(encoding)
    names = [name for number in terms for name in varying(encoding.terms[number], id).names]
    names += encoding.residual.sides.names
    if not set(names) - {TRAIT}:
        factors = [v.name for v in encoding.fixed.coding.variables if v.levels is not None]
        names += [name for name in factors if name != id and name.isidentifier()][:1]
    return list(dict.fromkeys(names))


def _describe(stack: Stack, names: list[str], response: np.ndarray) -> pd.DataFrame:
    labels = {}
    for name in names:
        codes, levels = stack.factor(name)
        labels[name] = pd.Series(levels).reindex(codes).array
    return pd.DataFrame(
        {**labels, "observed": response}, index=stack.columns.data.index[stack.rows]
    )


def _scores(predictions: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    keys, rows = list(dict.fromkeys([*_KEYS, *by])), []
    scored = predictions[predictions.predicted.notna()].reset_index(drop=True)
    order = {name: place for place, name in enumerate(scored.method.unique())}
    for key, part in scored.groupby(keys, dropna=False):
        observed, predicted = part.observed.to_numpy(), part.predicted.to_numpy()
        centred, errors = not part.estimable.all(), observed - predicted
        rmse = errors.std() if centred else np.sqrt(np.mean(errors**2))
        rows.append((*key, len(part), *regress(observed, predicted), rmse, centred))
    rows.sort(key=lambda row: order[row[0]])
    return pd.DataFrame(rows, columns=[*keys, "n", "ability", "slope", "rmse", "centred"])


def _title(folds: int | str, scheme: str | None, repeats: int, id: str | None) -> str:
    if isinstance(folds, str):
        return f"each value of {folds!r} left out in turn"
    times = f", {repeats} repeats" if repeats > 1 else ""
    return f"{folds} at random ({scheme or ('cv1' if id else 'records')}){times}"
