"""Compiled updates of each trait's parameters, given the factors.

Values are in the coordinates of one term's eigenvectors, where a trait's specific effects of that
term integrate out into the variances ``term * eigenvalue + residual``. An array with a leading
axis of one serves every trait.
"""

import math

import numpy as np

from gpmm.solvers.megalmm.densities import (
    SHRINKS,
    accepted,
    add_multiple,
    compiled,
    draw_eliminated,
    eliminate,
    horseshoe_draw,
    inner,
    normal_sums,
    shrunk,
    weighted_inner,
)

LEAST_SHARE = 1e-6  # of the residual in a specific variance, which bounds the weights' range


@compiled
def weigh(values: np.ndarray, eigenvalues: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(T, n) values over their variances, for (T, 2) variances of the term and the residual."""
    result = np.empty_like(values)
    for j in range(len(values)):
        spectrum, term, residual = (
            eigenvalues[j % len(eigenvalues)],
            variances[j, 0],
            variances[j, 1],
        )
        for i in range(values.shape[1]):
            result[j, i] = values[j, i] / (term * spectrum[i] + residual)
    return result


@compiled
def term_part(
    values: np.ndarray,
    eigenvalues: np.ndarray,
    variances: np.ndarray,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """Turns (T, n) sums of a term and a residual into a draw of the term's part, in place.

    Without ``rng`` it is that part's expectation.
    """
    shares = np.empty(len(eigenvalues))
    for j in range(len(values)):
        row, term, residual = values[j], variances[j, 0], variances[j, 1]
        for i in range(len(row)):
            shares[i] = term * eigenvalues[i] / (term * eigenvalues[i] + residual + 1e-300)
            row[i] *= shares[i]
        if rng is not None:
            for i in range(len(row)):
                row[i] += math.sqrt(shares[i] * residual) * rng.standard_normal()
    return values


@compiled
def store_adjusted(
    adjusted: np.ndarray, traits: np.ndarray, values: np.ndarray, own: np.ndarray, fixed: np.ndarray
) -> None:
    """Sets ``adjusted[traits] = values - own @ fixed`` without temporaries."""
    for j in range(len(traits)):
        row = adjusted[traits[j]]
        for i in range(len(row)):
            row[i] = values[j, i]
        for column in range(len(fixed)):
            add_multiple(row, -own[j, column], fixed[column])


@compiled
def draw_regressions(
    grams: np.ndarray,
    sides: np.ndarray,
    traits: np.ndarray,
    loadings: np.ndarray,
    local_scales: np.ndarray,
    scales: np.ndarray,
    variances: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draws the loadings one by one with the fixed effects integrated out, and then those.

    ``grams`` (T, q, q) and ``sides`` (T, q) are the normal equations of the fixed columns followed
    by the factors. The draws replace ``sides``.
    """
    factors = len(scales)
    fixed = sides.shape[1] - factors
    current = np.empty(factors)
    for j in range(len(traits)):
        gram, side, trait = grams[j], sides[j], traits[j]
        eliminate(gram, side, fixed)
        total = variances[trait].sum()
        for k in range(factors):
            current[k] = loadings[k, trait]
        for k in range(factors):
            at = fixed + k
            score = side[at] - inner(gram[at, at + 1 :], current[k + 1 :])
            current[k], local_scales[k, trait] = horseshoe_draw(
                score, max(gram[at, at], 0.0), scales[k] * total, local_scales[k, trait], rng
            )
            add_multiple(side[at + 1 :], -current[k], gram[at, at + 1 :])
            side[at] = loadings[k, trait] = current[k]
        draw_eliminated(gram, side, fixed, rng)


@compiled
def impute_gaps(
    residuals: np.ndarray,
    responses: np.ndarray,
    gaps: np.ndarray,
    vectors: np.ndarray,
    eigenvalues: np.ndarray,
    variances: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Redraws each missing cell given the trait's other cells, in both (T, n) rotated arrays."""
    weights, last = np.empty(len(eigenvalues)), -1
    for gap in range(len(gaps)):
        j, direction = gaps[gap, 0], vectors[gaps[gap, 1]]
        if j != last:
            for i in range(len(weights)):
                weights[i] = 1 / (variances[j, 0] * eigenvalues[i] + variances[j, 1])
            last = j
        precision = weighted_inner(direction, weights, direction)
        change = rng.standard_normal() / math.sqrt(precision)
        change -= weighted_inner(direction, weights, residuals[j]) / precision
        add_multiple(residuals[j], change, direction)
        add_multiple(responses[j], change, direction)


@compiled
def _log_prior(both: float, others: float, shape: float, scale: float) -> float:
    """The density of ``log(both)`` and of the term's share of ``both``."""
    return 2 * math.log(both) - shape * math.log(both + others) - scale / (both + others)


@compiled
def draw_variances(
    residuals: np.ndarray,
    eigenvalues: np.ndarray,
    sizes: np.ndarray,
    traits: np.ndarray,
    term: int,
    variances: np.ndarray,
    loadings: np.ndarray,
    local_scales: np.ndarray,
    scales: np.ndarray,
    prior: tuple[float, float],
    rng: np.random.Generator,
) -> None:
    """Draws each trait's variances of one term and of the residual, given the other terms'.

    The term's share moves at a constant geometric mean of the variances along the eigenvectors,
    to which it is orthogonal in the likelihood. That mean then takes Metropolis steps.
    """
    shape = prior[0] + variances.shape[1] + len(scales) / 2
    buffer = np.empty(residuals.shape[1])
    for j in range(len(traits)):
        trait, size = traits[j], sizes[j % len(sizes)]
        spectrum, squares = eigenvalues[j % len(sizes), :size], buffer[:size]
        for i in range(size):
            squares[i] = residuals[j, i] ** 2
        scale = prior[1]  # the loadings' prior variance is proportional to the total
        for k in range(len(scales)):
            scale += loadings[k, trait] ** 2 / (2 * scales[k] * local_scales[k, trait])
        others = variances[trait, :term].sum() + variances[trait, term + 1 : -1].sum()
        both = variances[trait, term] + variances[trait, -1]
        share = variances[trait, term] / both

        logarithm, quadratic = normal_sums(squares, spectrum, spectrum, share, 0.0, 1 - share)
        level = _log_prior(both, others, shape, scale) - quadratic / (2 * both)
        level -= rng.standard_exponential()
        low, high = 0.0, 1 - LEAST_SHARE
        for _ in range(SHRINKS):
            trial = low + (high - low) * rng.random()
            moved, fit = normal_sums(squares, spectrum, spectrum, trial, 0.0, 1 - trial)
            total = both * math.exp((logarithm - moved) / size)
            if _log_prior(total, others, shape, scale) - fit / (2 * total) > level:
                share, both, quadratic = trial, total, fit
                break
            low, high = shrunk(low, high, trial, share)

        density = _log_prior(both, others, shape, scale) - quadratic / (2 * both)
        for _ in range(3):
            step = 2.4 * rng.standard_normal() / math.sqrt(size / 2 + shape)
            total = both * math.exp(step)
            proposed = _log_prior(total, others, shape, scale) - quadratic / (2 * total)
            if accepted(proposed - density - size / 2 * step, rng):
                both, density = total, proposed
        variances[trait, term], variances[trait, -1] = share * both, (1 - share) * both
