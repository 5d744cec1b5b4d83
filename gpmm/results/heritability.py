"""Heritabilities and genetic correlations: what the genetic terms imply for the records."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from gpmm.design import Design
from gpmm.design.levels import Levels
from gpmm.errors import OptionError
from gpmm.results.frames import table
from gpmm.results.genetic_terms import genetic_grid, locate_groups, require_genetic, union, varying
from gpmm.results.outcome import Outcome
from gpmm.results.variances import MAX_JOINT_ENTRIES, check_square, to_correlations


def heritability(outcome: Outcome, term: str | None, kind: str) -> pd.DataFrame:
    if kind not in ("record", "cullis"):
        raise OptionError(f"kind must be 'record' or 'cullis', not {kind!r}.")
    id, terms = require_genetic(outcome.encoding, term)
    return (_per_record if kind == "record" else _cullis)(outcome, id, terms)


def contributions(outcome: Outcome) -> dict[str, float]:
    """The variance that each component adds to a record, averaged over its levels."""
    result = {}
    for number, label in enumerate(outcome.encoding.labels):
        weight = _weight(outcome, number)
        if np.ndim(weight):
            result[label] = float(np.sum(weight * outcome.covariance(number)))
        else:
            result[label] = float(weight * outcome.variances(number).mean())
    return result


def genetic_correlation(outcome: Outcome) -> pd.DataFrame:
    """Between environments or traits, of the sum of the genetic terms."""
    encoding = outcome.encoding
    id, terms = require_genetic(encoding)
    groups = union([varying(encoding.terms[number], id) for number in terms])
    check_square(len(groups))
    total = np.zeros((len(groups), len(groups)))
    for number in terms:
        term, weight = encoding.terms[number], _weight(outcome, number)
        copy, side = np.divmod(locate_groups(term, groups), len(term.sides))
        shared = copy[:, None] == copy
        for codes in (groups.factor(name)[0] for name in term.levels.names if name != id):
            shared &= codes[:, None] == codes
        total += weight.flat[0] * outcome.covariance(number)[np.ix_(side, side)] * shared
    index = groups.index() if groups.names else encoding.traits
    return pd.DataFrame(to_correlations(total), index=index, columns=index)


def _per_record(outcome: Outcome, id: str, terms: Sequence[int]) -> pd.DataFrame:
    encoding = outcome.encoding
    others = [part.sides for part in encoding.components if not part.slopes]
    groups = union([*(varying(encoding.terms[number], id) for number in terms), *others])
    sampled = outcome.remember(f"h2/{terms}", lambda _: outcome.inference.heritabilities(terms))
    if sampled is not None and len(sampled[0]) == len(groups):
        return table(groups.columns(), estimate=sampled[0], std_error=sampled[1])
    pieces = [_linear_form(outcome, number, groups) for number in range(len(encoding.components))]
    entries, values = (np.concatenate([piece[k] for piece in pieces]) for k in (0, 1))
    total = sparse.hstack([piece[2] for piece in pieces], format="csr")
    genetic = total @ sparse.diags_array(np.isin(entries[:, 0], terms).astype(float))
    denominator = total @ values
    denominator[denominator <= 0] = np.nan
    estimates, errors = genetic @ values / denominator, None
    joint = (
        outcome.inference.entry_covariance(entries) if len(values) <= MAX_JOINT_ENTRIES else None
    )
    if joint is not None:
        gradient = (genetic.toarray() - estimates[:, None] * total.toarray()) / denominator[:, None]
        unknown = np.isnan(joint.diagonal())  # on the boundary: taken as known
        spread = np.sum(gradient @ np.nan_to_num(joint) * gradient, axis=1)
        uncertain = abs(genetic) @ ~unknown > 0
        errors = np.where(uncertain, np.sqrt(np.maximum(spread, 0)), np.nan)
    return table(groups.columns(), estimate=estimates, std_error=errors)


def _linear_form(
    outcome: Outcome, number: int, groups: Levels
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """A component's entries, their values, and their (groups, entries) weights in the variance."""
    sides, weight = outcome.encoding.components[number].sides, _weight(outcome, number)
    if np.ndim(weight):
        rows, columns = np.nonzero(
            np.triu(outcome.covariance(number) != 0) | np.eye(len(sides), dtype=bool)
        )
        values = outcome.covariance(number)[rows, columns]
        weights = np.tile(weight[rows, columns] * np.where(rows == columns, 1, 2), (len(groups), 1))
        matrix = sparse.csr_array(weights)
    else:
        rows = columns = np.arange(len(sides))
        values, place = outcome.variances(number), sides.locate(groups)
        data = np.where(place < 0, np.nan, weight), (np.arange(len(groups)), np.maximum(place, 0))
        matrix = sparse.csr_array(data, shape=(len(groups), len(sides)))
    return np.c_[np.full(len(rows), number), rows, columns], values, matrix


def _weight(outcome: Outcome, number: int) -> np.ndarray:
    """What multiplies a component's variance in a record's: a number, or for slopes a matrix."""

    def compute(design: Design) -> np.ndarray:
        if number == len(design.terms):
            weights = design.residual.weights
            return np.array(1.0 if weights is None else np.mean(1 / weights))
        term = design.terms[number]
        spread = 1.0 if term.basis is None else term.basis.spread(_recorded(design, number))
        if not outcome.encoding.terms[number].slopes:
            return np.array(spread)
        cells = term.incidence.tocoo()
        sides = cells.col // term.n_levels % term.structure.size
        slopes = sparse.csr_array(
            (cells.data, (cells.row, sides)), (cells.shape[0], term.structure.size)
        )
        return spread * (slopes.T @ slopes).toarray() / design.n_records

    labels = outcome.encoding.components[number]
    shared = labels.kind == "markers" and not labels.slopes
    return outcome.remember(f"weight/{'markers' if shared else number}", compute)


def _recorded(design: Design, number: int) -> np.ndarray:
    term = design.terms[number]
    return np.flatnonzero(np.bincount(term.incidence.indices % term.n_levels))


def _cullis(outcome: Outcome, id: str, terms: Sequence[int]) -> pd.DataFrame:
    """One less the mean variance of a difference of two BLUPs over that of two true values."""
    encoding = outcome.encoding

    def compute(design: Design) -> np.ndarray | None:
        codes, labels = encoding.terms[terms[0]].levels.factor(id)
        ids = labels[np.unique(codes[_recorded(design, terms[0])])]
        parts, count = genetic_grid(encoding, id, terms, ids).parts, len(ids)
        each = outcome.inference.value_variances(parts, True)
        together = outcome.inference.total_variances(parts)
        if each is None or together is None or count < 2:
            return None
        remaining, prior = (each.sum(axis=0) - together / count) / (count - 1), 0.0
        for part in parts:
            term = design.terms[part.term]
            own = outcome.variances(part.term)[part.groups % term.structure.size]
            prior += own * (term.basis.spread(_recorded(design, part.term)) if term.basis else 1)
            remaining += own * (part.levels.reshape(count, -1) < 0).mean(axis=0)
        return np.clip(1 - remaining / np.where(prior > 0, prior, np.inf), 0, 1) * (prior > 0)

    groups = union([varying(encoding.terms[number], id) for number in terms])
    estimates = outcome.remember(f"cullis/{terms}", compute)
    estimates = np.full(len(groups), np.nan) if estimates is None else estimates
    return table(groups.columns(), estimate=estimates, std_error=None)
