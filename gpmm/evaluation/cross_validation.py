"""`cross_validate`: predictive ability of several methods on the same folds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gpmm.design import Design
from gpmm.design.columns import Columns, Stack
from gpmm.design.encoding import Encoding
from gpmm.errors import ConvergenceWarning, ModelError, warn
from gpmm.evaluation.classes import predicted_means
from gpmm.evaluation.fold_fits import Task, Trial, run_tasks
from gpmm.evaluation.folds import Fold, make_folds
from gpmm.evaluation.scores import FEWEST, KEYS, POOLED, mean_scores, score, without_unknown_means
from gpmm.evaluation.study import Methods, Study
from gpmm.formula import TRAIT
from gpmm.genetics.interchange import as_pandas
from gpmm.results.export import PathLike, export_tables
from gpmm.results.genetic_terms import find_genetics
from gpmm.results.groups import varying
from gpmm.results.summary import Summary, model_facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_GENETICS = (
    "The model has no genetic term, so ability is NaN and ability_all is of all its effects. "
    "If a random factor names the individuals, give it as id=."
)


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The outcome of `cross_validate`.

    Attributes
    ----------
    scores : a row per method, repeat, fold and environment
    predictions : a row per method, repeat and held-out record, on the index of the data
    runs : a row per fit, with its convergence, time and any warning or refusal
    by : the columns within which predictions are scored

    Examples
    --------
    >>> import gpmm
    >>> pheno = gpmm.read_table("data/pheno.csv")
    >>> result = gpmm.cross_validate("yield ~ env + (1 | line)", pheno, id="line", scheme="cv2")
    >>> len(result.scores), result.by
    (20, ['env'])
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    runs: pd.DataFrame
    by: list[str]
    facts: dict[str, str]

    @property
    def table(self) -> pd.DataFrame:
        """The means of each method's scores.

        Returns
        -------
        DataFrame
            ``ability`` with its spread between folds, ``slope``, ``rmse``, and ``ability_all``: the
            correlation of the records as they are with the prediction from all effects. A family
            adds ``auc``, for classes, and the mean ``deviance`` of a record.

        Examples
        --------
        >>> import gpmm
        >>> pheno = gpmm.read_table("data/pheno.csv")
        >>> result = gpmm.cross_validate("yield ~ env + (1 | line)", pheno, id="line", scheme="cv2")
        >>> result.table.ability.round(1).to_dict()
        {'auto': 0.3}
        """
        runs = self.runs.groupby("method", sort=False)
        more = [name for name in ("auc", "deviance") if name in self.scores]
        names = ["ability", "slope", "rmse", "ability_all", *more]
        means = mean_scores(self.scores, names, ["method"])
        per_fold = self.scores[self.scores.fold != POOLED].groupby(KEYS, sort=False).ability.mean()
        scored = self.predictions.dropna(subset="predicted").drop_duplicates(KEYS).method
        frame = pd.DataFrame(index=pd.Index(self.runs.method.unique()))
        return frame.assign(
            method=frame.index,
            ability=means.ability,
            ability_sd=per_fold.groupby("method").std(),
            slope=means.slope,
            rmse=means.rmse,
            folds=scored.value_counts().reindex(frame.index, fill_value=0),
            converged=runs.converged.all(),
            seconds=runs.seconds.sum(),
            **{name: means[name] for name in ("ability_all", *more)},
        )

    @property
    def notes(self) -> list[str]:
        """Each method's first warning or refusal, and which scores are pooled or centred.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import gpmm
        >>> pheno = gpmm.read_table("data/pheno.csv")
        >>> result = gpmm.cross_validate("yield ~ env + (1 | line)", pheno, id="line", scheme="cv2")
        >>> result.notes
        []
        """
        said = self.runs[self.runs.note != ""].groupby("method", sort=False).note
        notes = [f"{name} ({len(n)} of its fits): {n.iloc[0]}" for name, n in said]
        if "Genetic" not in self.facts:
            notes.append(_NO_GENETICS)
        elif unscored := int(self.scores.n[self.scores.ability.isna()].sum()):
            notes.append(
                f"Ability is NaN for {unscored:,} held-out records whose genetic predictions do "
                "not vary: the genetic variance is zero, or nothing relates them to the training "
                "records. Without markers or a kinship, use scheme='cv2'."
            )
        if lost := int(self.predictions.predicted.isna().sum()):
            notes.append(f"{lost:,} held-out records could not be predicted, and are not scored.")
        if (self.scores.fold == POOLED).any():
            notes.append(f"Groups of under {FEWEST} held-out records were pooled over the folds.")
        if self.scores.centred.any():
            notes.append(
                "Where a held-out mean cannot be estimated, scores are of the deviations from it."
            )
        return notes

    def summary(self) -> str:
        """The model, a line of figures for each method, and the notes.

        Returns
        -------
        str

        Examples
        --------
        >>> import gpmm
        >>> pheno = gpmm.read_table("data/pheno.csv")
        >>> result = gpmm.cross_validate("yield ~ env + (1 | line)", pheno, id="line", scheme="cv2")
        >>> result.summary().splitlines()[0]
        'Formula: yield ~ env + (1 | line)'
        """
        lines = [f"{name}: {text}" for name, text in self.facts.items()]
        lines += ["", self.table.to_string(index=False, na_rep="", float_format="{:.4g}".format)]
        return Summary("\n".join([*lines, *(f"- {sentence}" for sentence in self.notes)]))

    def export(self, path: PathLike) -> None:
        """Writes the tables.

        Parameters
        ----------
        path : str or path
            A folder for CSV files, or one ``.xlsx`` file.

        Examples
        --------
        >>> import gpmm
        >>> pheno = gpmm.read_table("data/pheno.csv")
        >>> result = gpmm.cross_validate("yield ~ env + (1 | line)", pheno, id="line", scheme="cv2")
        >>> result.export("methods.xlsx")
        """
        index = self.predictions.index.to_flat_index().rename("index")
        predictions = self.predictions.set_axis(index).reset_index(allow_duplicates=True)
        tables = {"methods": self.table, "scores": self.scores, "predictions": predictions}
        export_tables(path, tables | {"runs": self.runs}, self.summary())

    def plot(self) -> "Figure":
        """Draws each method's predictive abilities.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import gpmm
        >>> pheno = gpmm.read_table("data/pheno.csv")
        >>> result = gpmm.cross_validate("yield ~ env + (1 | line)", pheno, id="line", scheme="cv2")
        >>> result.plot().savefig("abilities.png")
        """
        from gpmm.evaluation.views import plot_abilities

        return plot_abilities(self)

    def report(self, path: PathLike) -> None:
        """Writes one self-contained HTML page.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import gpmm
        >>> pheno = gpmm.read_table("data/pheno.csv")
        >>> result = gpmm.cross_validate("yield ~ env + (1 | line)", pheno, id="line", scheme="cv2")
        >>> result.report("methods.html")
        """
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

    ``ability`` is the correlation of the genetic prediction with the records, once these are
    adjusted for the fixed and other non-genetic effects that the training records estimate.

    Parameters
    ----------
    formula, data
        As in `gpmm.fit`.
    methods : str, list or dict
        As in `compare`.
    folds : int or str
        A number of random folds, or a column whose every value is left out in turn: a fold column,
        the family or the environment. Rows where it is missing always train.
    scheme : {"cv1", "cv2", "records"}, optional
        What random folds hold out: whole individuals (the default with ``id``), individuals in
        some environments, or single records.
    repeats : int
        How many times random folds are drawn.
    by : str or list of str, optional
        The columns to score within; by default the model's environments or traits.
    **arguments
        Those of `gpmm.fit`. With a ``client``, each fit is one task.

    Returns
    -------
    CrossValidation

    Examples
    --------
    >>> import gpmm
    >>> pheno = gpmm.read_table("data/pheno.csv")
    >>> model = dict(random="snp + snp:env", genotypes="data/genotypes.bed", id="line")
    >>> result = gpmm.cross_validate("yield ~ env", pheno, **model, methods="thgs", folds=3)
    >>> result.table.ability.round(1).to_dict()
    {'thgs': 0.5}
    """
    data = as_pandas(data)
    study = Study.of(formula, data, methods, arguments).sharing()
    design = study.compile(data)
    assert design.encoding is not None and design.records is not None
    encoding, observed = design.encoding, design.records.observed
    stack = Stack(Columns(data), observed, encoding.traits if encoding.spec.multivariate else None)
    assert stack.rows is not None and stack.trait_codes is not None
    within = _environments(encoding) if by is None else [by] if isinstance(by, str) else list(by)
    ids = _individuals(encoding)
    plan = make_folds(
        stack,
        design.observed,
        folds=folds,
        scheme=scheme,
        repeats=repeats,
        ids=ids,
        by=within,
        seed=study.resources.seed or 0,
    )
    plan = [fold for fold in plan if len(fold.held_out)]
    pairs = [(candidate, fold) for candidate in study.candidates for fold in plan]
    tasks = [Task(c, stack.trait_codes[f.held_out], stack.rows[f.held_out]) for c, f in pairs]
    records = _describe(stack, [*ids, *within], design.observed)
    runs, predictions = [], []
    for (candidate, fold), trial in zip(pairs, run_tasks(study, design, data, tasks), strict=True):
        key = dict(zip(KEYS, (candidate.label, fold.repeat, fold.label), strict=True))
        runs.append(key | {k: getattr(trial, k) for k in ("converged", "seconds", "note")})
        if trial.prediction is not None:
            held = records.iloc[fold.held_out].assign(**key, **_predicted(design, fold, trial))
            predictions.append(held[[*KEYS, *held.columns.drop(KEYS)]])
    if not predictions:
        raise ModelError(f"No fold could be fitted. {runs[0]['note']}")
    together = pd.concat(predictions)
    facts = model_facts(encoding) | {"Folds": _title(folds, scheme, repeats, ids)}
    if "Genetic" in facts:
        facts["Ability"] = "of the genetic terms, against records adjusted for all other effects"
    else:
        warn(_NO_GENETICS)
    scores = score(together, within, within=by is not None)
    result = CrossValidation(scores, together, pd.DataFrame(runs), within, facts)
    for name, own in result.runs[~result.runs.converged].groupby("method", sort=False):
        message = f"{len(own)} of the {len(plan)} fits by {name!r} failed or did not converge."
        warn(f"{message} {own.note.iloc[0]}", ConvergenceWarning)
    return result


def _predicted(design: Design, fold: Fold, trial: Trial) -> dict[str, np.ndarray]:
    """The adjustment comes from the training records alone, like the prediction."""
    assert trial.prediction is not None
    total, estimable, genetic = trial.prediction
    pair = np.c_[genetic, design.observed[fold.held_out] - total + genetic]
    own = {}
    if trial.family:
        own = predicted_means(design, fold.held_out, trial.family, trial.prediction)
        total, pair = own.pop("predicted"), np.c_[own.pop("genetic"), own.pop("adjusted")]
    if not estimable.all():
        pair = without_unknown_means(design.fixed, fold.held_out, pair)
    return {
        "predicted": total,
        "estimable": estimable,
        "genetic": pair[:, 0],
        "adjusted": pair[:, 1],
    } | own


def _individuals(encoding: Encoding) -> list[str]:
    """The column that names the individual of a record, or those of its parents."""
    if encoding.id and encoding.heredity.own_id:
        return [encoding.id]
    overlaid = [
        name for k in find_genetics(encoding).terms for name in encoding.terms[k].spec.overlay
    ]
    return sorted({*filter(None, [encoding.id]), *encoding.heredity.relatives, *overlaid})


def _environments(encoding: Encoding) -> list[str]:
    """The factors by which genetic values or residuals differ, or else the first fixed factor."""
    genetics = find_genetics(encoding)
    individuals = [encoding.id, *genetics.all_roles]
    names = [name for k in genetics.terms for name in varying(encoding.terms[k], individuals).names]
    names += encoding.residual.sides.names
    if not set(names) - {TRAIT}:
        factors = [v.name for v in encoding.fixed.coding.variables if v.levels is not None]
        names += [name for name in factors if name not in individuals and name.isidentifier()][:1]
    return list(dict.fromkeys(names))


def _describe(stack: Stack, names: list[str], response: np.ndarray) -> pd.DataFrame:
    labels = {}
    for name in names:
        codes, levels = stack.factor(name)
        labels[name] = pd.Series(levels).reindex(codes).array
    return pd.DataFrame(
        {**labels, "observed": response}, index=stack.columns.data.index[stack.rows]
    )


def _title(folds: int | str, scheme: str | None, repeats: int, ids: list[str]) -> str:
    if isinstance(folds, str):
        return f"each value of {folds!r} left out in turn"
    times = f", {repeats} repeats" if repeats > 1 else ""
    return f"{folds} at random ({scheme or ('cv1' if ids else 'records')}){times}"
