"""Coefficients, adjusted means, their differences, and Wald tests."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

from gpmm.design.coding import INTERCEPT, Variable
from gpmm.design.levels import Levels
from gpmm.errors import LimitError, ModelError, OptionError, suggestion
from gpmm.formula import TRAIT, Expression
from gpmm.formula.expressions import spelling
from gpmm.results.frames import deviations, single, table
from gpmm.results.outcome import Outcome

MAX_MEANS = 5_000_000
MAX_COMPARED_MEANS = 5_000

Factors = str | Sequence[str] | None


def factor_names(outcome: Outcome) -> list[str]:
    variables = outcome.encoding.fixed.coding.variables
    return list(dict.fromkeys(v.name for v in variables if v.levels is not None))


def coefficients(outcome: Outcome) -> pd.DataFrame:
    fixed = outcome.encoding.fixed
    rows = fixed.coefficient_rows()
    names = _by_trait(outcome, single("term", fixed.coding.names))
    estimates = np.where(fixed.kept, rows @ outcome.estimates.fixed, np.nan)
    return table(
        names.columns(), estimate=estimates, std_error=_errors(outcome, "coef", rows, fixed.kept)
    )


def blues(outcome: Outcome, factor: Factors) -> pd.DataFrame:
    grid, rows, estimable = _mean_rows(outcome, factor)
    return table(
        grid.columns(),
        estimate=np.where(estimable, rows @ outcome.estimates.fixed, np.nan),
        std_error=_errors(outcome, f"blues/{grid.names}", rows, estimable),
        estimable=estimable,
    )


def blues_covariance(outcome: Outcome, factor: Factors) -> pd.DataFrame:
    grid, rows, estimable = _mean_rows(outcome, factor)
    matrix = np.where(np.outer(estimable, estimable), _covariance(outcome, rows), np.nan)
    index = grid.index() if grid.names else pd.Index([INTERCEPT])
    return pd.DataFrame(matrix, index=index, columns=index)


def differences(outcome: Outcome, factor: Factors) -> pd.DataFrame:
    """Every pair of means of one trait. A difference can be estimable where its means are not."""
    fixed = outcome.encoding.fixed
    grid, coded = _coded_means(outcome, factor)
    if not grid.names:
        raise ModelError("Name the factor whose levels are to be compared.")
    full = _full(outcome, coded)
    rows = full[:, fixed.kept]
    matrix, size = _covariance(outcome, rows), len(grid)
    first, second = np.triu_indices(size, 1)
    pairs = {"level_1": grid.index()[first], "level_2": grid.index()[second]}
    trait = np.repeat(np.arange(fixed.n_traits), len(first))
    labels = {TRAIT: outcome.encoding.traits[trait]} if outcome.encoding.spec.multivariate else {}
    labels |= {name: v[np.tile(np.arange(len(v)), fixed.n_traits)] for name, v in pairs.items()}
    first, second = (np.tile(side, fixed.n_traits) + size * trait for side in (first, second))
    estimable = fixed.kept.all() or fixed.estimable(full[first] - full[second])
    means = rows @ outcome.estimates.fixed
    estimates = np.where(estimable, means[first] - means[second], np.nan)
    variances = matrix[first, first] + matrix[second, second] - 2 * matrix[first, second]
    errors = np.where(estimable, np.sqrt(np.maximum(variances, 0)), np.nan)
    z = estimates / np.where(errors > 0, errors, np.nan)
    return table(
        labels, estimate=estimates, std_error=errors, z=z, p_value=2 * special.ndtr(-abs(z))
    )


def wald(outcome: Outcome, kind: str) -> pd.DataFrame:
    if kind not in ("conditional", "incremental"):
        raise OptionError(f"kind must be 'conditional' or 'incremental', not {kind!r}.")
    fixed = outcome.encoding.fixed
    owner = np.tile(np.array(fixed.coding.terms, dtype=object), fixed.n_traits)[fixed.kept]
    members: dict[str, set[Expression]] = {block.term: set() for block in fixed.coding.blocks} | {
        ":".join(map(spelling, term)): set(term) for term in outcome.encoding.spec.fixed.terms
    }
    order = list(members)
    covariance = _covariance(outcome, sparse.eye_array(len(owner), format="csr"))
    scale = np.sqrt(covariance.diagonal())
    scaled, estimates = covariance / np.outer(scale, scale), outcome.estimates.fixed / scale
    rows = []
    for place, term in enumerate(order):
        if term == INTERCEPT:
            continue
        above = [other for other in order if members[other] > members[term]]
        later = np.isin(owner, order[place + 1 :] if kind == "incremental" else above)
        # The statistic for this term and the later ones together, less that for the later ones.
        tested = np.r_[np.flatnonzero(later), np.flatnonzero(owner == term)]
        df, statistic = len(tested) - later.sum(), np.nan
        if df and np.isfinite(scaled).all():
            root = linalg.cholesky(scaled[np.ix_(tested, tested)], lower=True)
            statistic = np.sum(
                linalg.solve_triangular(root, estimates[tested], lower=True)[-df:] ** 2
            )
        rows.append((term, df, statistic, special.chdtrc(df, statistic)))
    return pd.DataFrame(rows, columns=["term", "df", "statistic", "p_value"])


def _chosen(outcome: Outcome, factor: Factors) -> list[Variable]:
    variables = outcome.encoding.fixed.coding.variables
    known = {spelling(v.expression): v for v in variables if v.levels is not None}
    known |= {variable.name: variable for variable in known.values()}
    if isinstance(factor, str):
        factor = [factor] if factor in known else [part.strip() for part in factor.split(":")]
    names = [n for n in factor or () if n != TRAIT or not outcome.encoding.spec.multivariate]
    for name in names:
        if any(name == v.name for v in variables) and name not in known:
            raise ModelError(f"{name!r} is a covariate. Write C({name}) for a mean per level.")
        if name not in known:
            hint = suggestion(name, factor_names(outcome))
            raise ModelError(
                f"{name!r} is not a fixed factor (see blups() for random ones). {hint}"
            )
    return list(dict.fromkeys(known[name] for name in names))


def _coded_means(outcome: Outcome, factor: Factors) -> tuple[Levels, sparse.csr_array]:
    chosen = _chosen(outcome, factor)
    if math.prod(len(v.levels) for v in chosen if v.levels is not None) > MAX_MEANS:
        raise LimitError(f"A table may hold at most {MAX_MEANS:,} adjusted means.")
    return outcome.encoding.fixed.coding.means(chosen)


def _full(outcome: Outcome, coded: sparse.csr_array) -> sparse.csr_array:
    fixed, size = outcome.encoding.fixed, coded.shape[0]
    traits = np.repeat(np.arange(fixed.n_traits), size)
    return fixed.full_rows(coded[np.tile(np.arange(size), fixed.n_traits)], traits)


def _mean_rows(outcome: Outcome, factor: Factors) -> tuple[Levels, sparse.csr_array, np.ndarray]:
    grid, coded = _coded_means(outcome, factor)
    fixed, full = outcome.encoding.fixed, _full(outcome, coded)
    return _by_trait(outcome, grid), full[:, fixed.kept], fixed.estimable(full)


def _by_trait(outcome: Outcome, levels: Levels) -> Levels:
    encoding = outcome.encoding
    return single(TRAIT, encoding.traits).cross(levels) if encoding.spec.multivariate else levels


def _errors(
    outcome: Outcome, key: str, rows: sparse.csr_array, defined: np.ndarray
) -> np.ndarray | None:
    if outcome.memo.get(key) is None and rows.shape[1]:
        outcome.memo[key] = outcome.inference.fixed_variances(rows)
    errors = deviations(outcome.memo.get(key))
    return None if errors is None else np.where(defined, errors, np.nan)


def _covariance(outcome: Outcome, rows: sparse.csr_array) -> np.ndarray:
    if rows.shape[0] > MAX_COMPARED_MEANS:
        raise LimitError(f"At most {MAX_COMPARED_MEANS:,} means or coefficients can be compared.")
    matrix = outcome.inference.fixed_covariance(rows) if rows.shape[1] else None
    return np.full((rows.shape[0],) * 2, np.nan) if matrix is None else matrix
