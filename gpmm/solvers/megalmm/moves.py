"""Compiled moves along which the likelihood is constant, so that only the priors decide.

Alternating between loadings and factors crawls along these directions, and the more slowly the
more data there are. Each move is a generalised Gibbs step (Liu and Sabatti 2000).
"""

import math

import numpy as np

from gpmm.solvers.megalmm.densities import (
    accepted,
    add_multiple,
    compiled,
    log_half_cauchy,
    normal_sums,
    weighted_inner,
)

# The squared horseshoe scale of each later factor is the last one's times inverse-gamma(3, 1).
DECAY_SHAPE = 3.0


@compiled
def shear(
    scores: np.ndarray,
    score_precisions: np.ndarray,
    loadings: np.ndarray,
    loading_precisions: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Adds a multiple of each factor to each other one, and takes it out of the loadings.

    Both (k, n) scores and (k, traits) loadings change in place; the precisions are their priors'.
    Returns the (k, k) matrix by which the scores were multiplied.
    """
    factors = len(scores)
    transform = np.zeros((factors, factors))
    for k in range(factors):
        transform[k, k] = 1
    for k in range(factors):
        for other in range(factors):
            if other == k:
                continue
            mine, theirs = score_precisions[k], loading_precisions[other]
            precision = weighted_inner(scores[other], mine, scores[other])
            precision += weighted_inner(loadings[k], theirs, loadings[k])
            side = weighted_inner(loadings[k], theirs, loadings[other])
            side -= weighted_inner(scores[k], mine, scores[other])
            if precision > 0:
                multiple = side / precision + rng.standard_normal() / math.sqrt(precision)
                add_multiple(scores[k], multiple, scores[other])
                add_multiple(transform[k], multiple, transform[other])
                add_multiple(loadings[other], -multiple, loadings[k])
    return transform


@compiled
def _log_prior(logarithms: np.ndarray, first_scale: float) -> float:
    """The density of the logarithms of the factors' squared horseshoe scales."""
    density = log_half_cauchy(logarithms[0], first_scale)
    for k in range(1, len(logarithms)):
        decay = logarithms[k] - logarithms[k - 1]
        density -= DECAY_SHAPE * decay + math.exp(-decay)
    return density


@compiled
def _try_step(
    logarithms: np.ndarray,
    start: int,
    stop: int,
    step: float,
    log_ratio: float,
    first_scale: float,
    rng: np.random.Generator,
) -> bool:
    """Adds a step to some logarithms, if their prior and ``log_ratio`` accept it."""
    trial = logarithms.copy()
    for k in range(start, stop):
        trial[k] += step
    log_ratio += _log_prior(trial, first_scale) - _log_prior(logarithms, first_scale)
    if not accepted(log_ratio, rng):
        return False
    for k in range(start, stop):
        logarithms[k] = trial[k]
    return True


@compiled
def draw_scales(
    scales: np.ndarray,
    local_scales: np.ndarray,
    squares: np.ndarray,
    first_scale: float,
    rng: np.random.Generator,
) -> None:
    """Moves the (k,) squared global scales: given the local scales, then against them.

    ``squares`` holds each factor's sum of squared loadings over their prior variances.
    """
    factors, traits = local_scales.shape
    logarithms = np.log(scales)
    for k in range(factors):
        for stop in (k + 1, k + 1, factors):  # one scale alone, and with all the later ones
            count = traits * (stop - k)
            step = 2.4 * rng.standard_normal() / math.sqrt(count / 2 + DECAY_SHAPE)
            ratio = -count / 2 * step - squares[k:stop].sum() / 2 * math.expm1(-step)
            if _try_step(logarithms, k, stop, step, ratio, first_scale, rng):
                for later in range(k, stop):
                    squares[later] *= math.exp(-step)
    for k in range(factors):
        row = local_scales[k]
        step = 2.4 * rng.standard_normal() / math.sqrt(traits / 8 + DECAY_SHAPE)
        shrink = math.exp(-step)
        ratio = normal_sums(row, row, row, 1.0, 0.0, 1.0)[0] - traits / 2 * step
        ratio -= normal_sums(row, row, row, shrink, 0.0, 1.0)[0]
        if _try_step(logarithms, k, k + 1, step, ratio, first_scale, rng):
            for j in range(traits):
                row[j] *= shrink
    for k in range(factors):
        scales[k] = math.exp(logarithms[k])


@compiled
def stretch_and_reorder(
    scales: np.ndarray,
    totals: np.ndarray,
    marker_scales: np.ndarray,
    first_scale: float,
    marker_scale: float,
    prior: tuple[float, float],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Multiples of the factors' variances, which their loadings give up, and a new order.

    ``totals`` are those variances, or zero where the factors have only horseshoe markers, whose
    squared global scales are ``marker_scales``, empty without them.
    """
    factors = len(scales)
    logarithms, stretches, order = np.log(scales), np.zeros(factors), np.arange(factors)
    for k in range(factors):
        for _ in range(2):
            step, ratio = 0.8 * rng.standard_normal(), 0.0
            if totals[k] > 0:
                total = totals[k] * math.exp(stretches[k])
                ratio -= prior[0] * step + prior[1] / total * math.expm1(-step)
            if len(marker_scales):
                now = math.log(marker_scales[k]) + stretches[k]
                ratio += log_half_cauchy(now + step, marker_scale)
                ratio -= log_half_cauchy(now, marker_scale)
            if _try_step(logarithms, k, k + 1, -step, ratio, first_scale, rng):
                stretches[k] += step
    for k in range(factors - 2, -1, -1):
        trial = logarithms.copy()
        trial[k], trial[k + 1] = logarithms[k + 1], logarithms[k]
        if accepted(_log_prior(trial, first_scale) - _log_prior(logarithms, first_scale), rng):
            logarithms, order[k], order[k + 1] = trial, order[k + 1], order[k]
    return np.exp(stretches), order
