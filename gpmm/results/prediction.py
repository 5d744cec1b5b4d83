"""Predictions for the rows of new data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gpmm.design.columns import Columns, Stack
from gpmm.design.encoding import TermEncoding
from gpmm.design.levels import Levels
from gpmm.design.matching import describe_unmatched, match_labels
from gpmm.design.records import predictor_columns
from gpmm.errors import DataError, listing, warn
from gpmm.formula import TRAIT
from gpmm.genetics import Genotypes
from gpmm.results.frames import single
from gpmm.results.outcome import Outcome
from gpmm.results.random_effects import markers_of
from gpmm.results.scoring import score_effects

Values = tuple[Levels, np.ndarray]


def on_index(outcome: Outcome, cells: np.ndarray, index: pd.Index) -> pd.Series | pd.DataFrame:
    """(traits, rows) values as a Series, or under ``cbind`` with a column per trait."""
    traits = outcome.encoding.traits
    if outcome.encoding.spec.multivariate:
        return pd.DataFrame(cells.T, index=index, columns=traits)
    return pd.Series(cells[0], index=index, name=traits[0])


def of_records(outcome: Outcome, values: np.ndarray) -> pd.Series | pd.DataFrame:
    """A value per record on the index of the training data, NaN where there was no record."""
    records = outcome.estimates.records
    cells = np.full(records.observed.shape, np.nan)
    cells[records.observed] = values
    return on_index(outcome, cells, records.index)


def predict(
    outcome: Outcome,
    data: pd.DataFrame,
    *,
    genotypes: Genotypes | None = None,
    terms: Sequence[str] | None = None,
    max_absent: float = 1.0,
    lenient: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The (traits, rows) predictions, and whether each one's fixed part is estimable.

    ``lenient`` is for cross-validation, and is silent: a level that the fit never saw gets the
    mean of the levels, in the fixed part and in a correlated structure.
    """
    encoding, whole = outcome.encoding, Columns(data)
    numbers = list(range(len(encoding.terms)))
    if terms is not None:
        named = {encoding.find(term) for term in ([terms] if isinstance(terms, str) else terms)}
        numbers = [number for number in numbers if number in named]
    values = _term_values(outcome, numbers, genotypes, max_absent)
    keep = _usable_rows(outcome, whole, values, lenient)
    cells = np.full((len(encoding.traits), len(whole)), np.nan)
    estimable = np.zeros(cells.shape, dtype=bool)
    if not keep.any():
        return cells, estimable
    columns = whole.subset(keep)
    stack = Stack(columns)
    if encoding.spec.multivariate:
        stack = Stack(columns, np.ones((len(cells), len(columns)), dtype=bool), encoding.traits)
    coded = encoding.fixed.coding.matrix(columns, average_unseen=lenient)
    full = encoding.fixed.full_rows(stack.expand(coded), stack.trait_codes)
    total = full[:, encoding.fixed.kept] @ outcome.estimates.fixed
    sound = encoding.fixed.estimable(full) & ~stack.expand(encoding.fixed.coding.unseen(columns))
    if not lenient and not sound.all():
        warn(
            f"{np.count_nonzero(~sound):,} predictions depend on aliased fixed effects, which "
            f"were taken as zero; the first is for {stack.row_name(int(np.argmin(sound)))}."
        )
    for number, (levels, matrix) in values.items():
        total += _contribution(encoding.terms[number], stack, levels, matrix, lenient)
    if terms is None:
        total += _carried(outcome, stack)
    cells[:, keep], estimable[:, keep] = (
        total.reshape(len(cells), -1),
        sound.reshape(len(cells), -1),
    )
    return cells, estimable


def _term_values(
    outcome: Outcome, numbers: list[int], genotypes: Genotypes | None, max_absent: float
) -> dict[int, Values]:
    """Each term's levels and values. New genotypes come first, and replace those of training."""
    terms, parts = outcome.encoding.terms, outcome.estimates.components
    result = {k: (terms[k].levels, np.asarray(parts[k].values)) for k in numbers}
    if genotypes is None:
        return result
    markers_of(outcome.encoding)
    if marked := [k for k in numbers if terms[k].kind == "markers"]:
        effects = [np.asarray(parts[k].effects) for k in marked]
        scored = score_effects(outcome, genotypes, np.hstack(effects), max_absent)
        (name,), (known,) = terms[marked[0]].levels.names, terms[marked[0]].levels.labels
        old = match_labels(known, genotypes.ids) < 0
        levels = single(name, [*genotypes.ids, *map(str, known[old])])
        pieces = np.split(scored, np.cumsum([e.shape[1] for e in effects])[:-1], axis=1)
        for k, new in zip(marked, pieces, strict=True):
            result[k] = levels, np.vstack([new, result[k][1][old]])
    return result


def _usable_rows(
    outcome: Outcome, columns: Columns, values: dict[int, Values], lenient: bool
) -> np.ndarray:
    encoding = outcome.encoding
    terms = [encoding.terms[number] for number in values]
    spec = replace(encoding.spec, random=tuple(term.spec for term in terms))
    for name in predictor_columns(spec, encoding.id, residual=False):
        if name not in columns.names and name not in spec.fixed.columns:
            raise DataError(
                f"The new data have no column {name!r}, which a random term needs. Add it, or "
                f"choose among {listing(term.label for term in terms)} with terms=[...]."
            )
    needed = list(spec.fixed.columns)
    for term in terms:
        needed += [*term.spec.spline, *(term.spec.slopes.columns if term.spec.slopes else ())]
        needed += [] if term.slopes else term.sides.names
    keep = np.ones(len(columns), dtype=bool)
    for name in dict.fromkeys(needed):
        if name != TRAIT or not spec.multivariate:
            absent = columns.series(name).isna().to_numpy()
            if absent.any() and not lenient:
                warn(f"{absent.sum():,} predictions are NaN because {name!r} is missing.")
            keep &= ~absent
    for term, (levels, _) in zip(terms, values.values(), strict=True):
        if not (term.spec.markers or term.spec.kernel):
            continue
        lost = keep & (levels.locate(Stack(columns)) < 0)
        if lost.any() and not lenient:
            name, source = levels.names[0], "the genotypes" if term.spec.markers else "the kernel"
            ids = pd.unique(columns.series(name)[lost].astype(object))
            advice = "Pass their genotypes=." if term.spec.markers else "Add them to it and refit."
            message = (
                f"{len(ids):,} ids of {name!r} are not in {source}: "
                f"{describe_unmatched(ids, levels.labels[0], source)} {advice}"
            )
            if lost[keep].all():
                raise DataError(message)
            warn(f"{lost.sum():,} predictions are NaN because {message}")
        keep &= ~lost
    return keep


def _contribution(
    term: TermEncoding, stack: Stack, levels: Levels, values: np.ndarray, lenient: bool
) -> np.ndarray:
    result = term.incidence(stack, levels) @ values.ravel(order="F")
    if not term.correlated or term.slopes or not (unseen := term.sides.locate(stack) < 0).any():
        return result
    if not lenient:
        codes, labels = stack.factor(name := term.sides.names[0])
        raise DataError(
            f"{term.label!r} has no covariances for the levels of {name!r} that the fit never saw: "
            f"{listing(labels[np.unique(codes[unseen])])}. Average gebv() over the known levels."
        )
    means = values.reshape(len(values), len(term.copies), -1).mean(axis=2)
    pooled = replace(term, sides=Levels.product([], []))
    return result + unseen * (pooled.incidence(stack, levels) @ means.ravel(order="F"))


def _carried(outcome: Outcome, stack: Stack) -> np.ndarray | float:
    """What an individual's recorded traits say about the residuals of its unrecorded ones."""
    carried, residual = outcome.estimates.carried, outcome.encoding.residual
    names = {*residual.levels.names, *residual.sides.names}
    if outcome.encoding.spec.multivariate:
        names.discard(TRAIT)
    if carried is None or not residual.levels.names or not names <= set(stack.columns.names):
        return 0.0
    units, sides = residual.levels.locate(stack), residual.sides.locate(stack)
    return np.where((units >= 0) & (sides >= 0), carried[units, sides], 0.0)
