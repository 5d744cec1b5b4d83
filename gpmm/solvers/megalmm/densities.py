"""Compiled pieces that the updates of traits and of factors share.

Slice updates (Neal 2003) place an interval of fixed width at random and only shrink it, which
leaves the target invariant without stepping out.
"""

import math

import numpy as np
from numba import njit

# Reassociation lets the reductions vectorise; NaN and infinity keep their meaning.
compiled = njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"}
)
SHRINKS = 60  # a slice this much narrower than its interval holds only the current point


@compiled
def normal_sums(
    squares: np.ndarray, first: np.ndarray, second: np.ndarray, a: float, b: float, c: float
) -> tuple[float, float]:
    """The sums of ``log(v)`` and of ``squares / v``, for ``v = a * first + b * second + c > 0``.

    Exponents are added and mantissas multiplied, so that a logarithm serves 1,000 values.
    """
    logarithm, quadratic, exponents = 0.0, 0.0, np.int64(0)
    for start in range(0, len(squares), 1000):
        stop, product = start + 1000, 1.0
        tops, ones, others = squares[start:stop], first[start:stop], second[start:stop]
        for i in range(len(tops)):
            variance = a * ones[i] + b * others[i] + c
            bits = np.float64(variance).view(np.int64)
            exponents += (bits >> 52) - 1023
            product *= np.int64((bits & 0xFFFFFFFFFFFFF) | (1023 << 52)).view(np.float64)
            quadratic += tops[i] / variance
        logarithm += math.log(product)
    return logarithm + exponents * math.log(2.0), quadratic


@compiled
def inner(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@compiled
def weighted_inner(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * weights[i] * right[i]
    return total


@compiled
def add_multiple(target: np.ndarray, multiple: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += multiple * source[i]


@compiled
def accepted(log_ratio: float, rng: np.random.Generator) -> bool:
    """The Metropolis decision."""
    return log_ratio > -rng.standard_exponential()


@compiled
def shrunk(low: float, high: float, rejected: float, current: float) -> tuple[float, float]:
    """A slice's interval, cut at a rejected point so that it keeps the current one."""
    return (rejected, high) if rejected < current else (low, rejected)


@compiled
def horseshoe_draw(
    score: float, information: float, scale: float, local: float, rng: np.random.Generator
) -> tuple[float, float]:
    """A coefficient with prior variance ``scale * local``, and its squared half-Cauchy ``local``.

    The likelihood is ``exp(score * b - information * b**2 / 2)``. The local scale moves with the
    coefficient integrated out, so that a small coefficient and a small scale cannot trap each
    other as they do under conjugate updates.
    """
    uniform = rng.random()
    step = (uniform + 1e-12) / (1 - uniform + 1e-12)  # symmetric on the log scale
    proposal = local * step * step
    old = scale * local / (1 + information * scale * local)
    new = scale * proposal / (1 + information * scale * proposal)
    # The half-Cauchy density of log(local), times the marginal likelihood.
    ratio = math.sqrt(new / old) * (1 + local) / (1 + proposal)
    if rng.random() < ratio * math.exp(0.5 * score * score * (new - old)):
        local, old = proposal, new
    return old * score + math.sqrt(old) * rng.standard_normal(), local


@compiled
def log_half_cauchy(log_square: float, scale: float) -> float:
    """The density of the logarithm of a squared half-Cauchy variable, up to a constant."""
    return 0.5 * log_square - math.log1p(math.exp(log_square) / scale**2)


@compiled
def eliminate(matrix: np.ndarray, vector: np.ndarray, count: int) -> None:
    """Takes ``count`` Cholesky steps in the upper triangle, and forward substitution with them.

    What remains of both is the system with those unknowns integrated out. Rows of zeros, which
    pad the fixed effects, are passed over.
    """
    size = len(vector)
    for i in range(count):
        if matrix[i, i] > 0:
            inverse = 1 / math.sqrt(matrix[i, i])
            vector[i] *= inverse
            for j in range(i, size):
                matrix[i, j] *= inverse
            for j in range(i + 1, size):
                multiple = matrix[i, j]
                vector[j] -= multiple * vector[i]
                for k in range(np.uint64(j), np.uint64(size)):
                    matrix[j, k] -= multiple * matrix[i, k]


@compiled
def draw_eliminated(
    matrix: np.ndarray, vector: np.ndarray, count: int, rng: np.random.Generator
) -> None:
    """Draws the first ``count`` unknowns after `eliminate`, given the rest of ``vector``."""
    for i in range(count - 1, -1, -1):
        total = vector[i] + rng.standard_normal()
        for j in range(i + 1, len(vector)):
            total -= matrix[i, j] * vector[j]
        vector[i] = total / matrix[i, i] if matrix[i, i] > 0 else 0.0
