"""Compiled updates of the factors, in the coordinates of one term's eigenvectors.

Along eigenvector ``i`` the traits give the factors ``f`` the likelihood
``exp(sides[i] @ f - f @ precisions[i] @ f / 2)``.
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
    log_half_cauchy,
    normal_sums,
    shrunk,
    weighted_inner,
)


@compiled
def draw_scores(
    precisions: np.ndarray,
    sides: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws all (n, k) scores, whose prior has these (n, k) means and variances, zeros included."""
    size, factors = sides.shape
    scores = np.empty_like(sides)
    matrix, vector, roots = np.empty((factors, factors)), np.empty(factors), np.empty(factors)
    for i in range(size):
        for k in range(factors):
            roots[k] = math.sqrt(variances[i, k])
        for k in range(factors):
            vector[k] = roots[k] * (sides[i, k] - inner(precisions[i, k], means[i]))
            for other in range(factors):
                matrix[k, other] = roots[k] * precisions[i, k, other] * roots[other]
            matrix[k, k] += 1
        eliminate(matrix, vector, factors)
        draw_eliminated(matrix, vector, factors, rng)
        for k in range(factors):
            scores[i, k] = means[i, k] + roots[k] * vector[k]
    return scores


@compiled
def likelihood_of_one(
    precisions: np.ndarray, sides: np.ndarray, scores: np.ndarray, means: np.ndarray, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (n,) score and information for factor ``k`` less its prior mean, given the others."""
    score, information = np.empty(len(sides)), np.empty(len(sides))
    for i in range(len(sides)):
        information[i] = max(precisions[i, k, k], 1e-100)
        score[i] = sides[i, k] - inner(precisions[i, k], scores[i])
        score[i] += precisions[i, k, k] * (scores[i, k] - means[i, k])
    return score, information


@compiled
def redraw_one(
    score: np.ndarray,
    information: np.ndarray,
    eigenvalues: np.ndarray,
    variances: np.ndarray,
    term: int,
    prior: tuple[float, float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws a factor's variances of a term and the residual, and then its (n,) scores.

    The scores are integrated out of the first draw: given them, a factor that the traits say
    little about could hardly change its heritability. A variance of zero is absent from the model.
    """
    size, parts = len(score), 0
    squares, slopes = np.empty(size), np.empty(size)
    for i in range(size):
        squares[i], slopes[i] = score[i] ** 2 / information[i], information[i] * eigenvalues[i]
    for variance in variances:
        parts += variance > 0
    others = variances[:term].sum() + variances[term + 1 : -1].sum()
    a, b = variances[term], variances[-1]
    free = int(a > 0) + int(b > 0)
    for move in range(free):  # first the logarithm of their sum, then the term's share of it
        both, share = a + b, a / (a + b)
        current = share if move else math.log(both)
        low = 0.0 if move else current - rng.random()
        high, trial, level = low + 1, current, 0.0
        for attempt in range(SHRINKS):
            total, part = (both, trial) if move else (math.exp(trial), share)
            logarithm, fit = normal_sums(
                squares, slopes, information, total * part, total * (1 - part), 1.0
            )
            density = free * math.log(total) - (logarithm + fit) / 2
            density -= (prior[0] + parts) * math.log(total + others)
            density -= prior[1] / (total + others)
            if attempt == 0:
                level = density - rng.standard_exponential()
            elif density > level:
                a, b = total * part, total * (1 - part)
                break
            else:
                low, high = shrunk(low, high, trial, current)
            trial = low + (high - low) * rng.random()
    variances[term], variances[-1] = a, b
    scores = np.empty(size)
    for i in range(size):
        spread = a * eigenvalues[i] + b
        posterior = spread / (1 + spread * information[i])
        scores[i] = posterior * score[i] + math.sqrt(posterior) * rng.standard_normal()
    return scores


@compiled
def draw_marker_effects(
    score: np.ndarray,
    information: np.ndarray,
    noise: float,
    dosages: np.ndarray,
    effects: np.ndarray,
    local_scales: np.ndarray,
    scale: float,
    prior_scale: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Sweeps one factor's horseshoe marker effects, with its residual part integrated out.

    ``dosages`` is (markers, n), rotated. Returns the change of the factor's (n,) prior mean, and
    the new squared global scale.
    """
    size = len(score)
    weights, left, change, values = np.empty(size), np.empty(size), np.zeros(size), np.zeros(size)
    for i in range(size):
        weights[i] = information[i] / (1 + noise * information[i])
        left[i] = score[i] / information[i]
    squares = 0.0
    for marker in range(len(effects)):
        column, old = dosages[marker], effects[marker]
        precision = weighted_inner(column, weights, column)
        side = weighted_inner(column, weights, left) + precision * old
        effects[marker], local_scales[marker] = horseshoe_draw(
            side, precision, scale, local_scales[marker], rng
        )
        add_multiple(left, old - effects[marker], column)
        add_multiple(values, effects[marker], column)
        squares += effects[marker] ** 2 / local_scales[marker]
    # The global scale moves given the effects, and then together with them.
    now = math.log(scale)
    for _ in range(5):
        step = 2.4 * rng.standard_normal() / math.sqrt(len(effects) / 2)
        ratio = -len(effects) / 2 * step - squares / 2 * math.exp(-now) * math.expm1(-step)
        ratio += log_half_cauchy(now + step, prior_scale) - log_half_cauchy(now, prior_scale)
        now += step if accepted(ratio, rng) else 0.0
    precision = weighted_inner(values, weights, values)
    side, stretch = weighted_inner(values, weights, left) + precision, 1.0
    for _ in range(10):
        step = rng.standard_normal() * 0.03 ** rng.random()
        trial = stretch * math.exp(step / 2)
        ratio = side * (trial - stretch) - precision * (trial**2 - stretch**2) / 2
        ratio += log_half_cauchy(now + step, prior_scale) - log_half_cauchy(now, prior_scale)
        if accepted(ratio, rng):
            now, stretch = now + step, trial
    effects *= stretch
    for i in range(size):
        change[i] = score[i] / information[i] - left[i] + (stretch - 1) * values[i]
    return change, math.exp(now)
