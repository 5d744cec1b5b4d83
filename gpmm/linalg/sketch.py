"""The leading eigenvectors of a weighted cross-product, from a random sketch."""

import numpy as np
from scipy import sparse

from gpmm.linalg.features import Features


def leading_spectrum(
    features: Features, weights: np.ndarray, rank: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A Nyström approximation of ``Z' diag(weights) Z``.

    Returns at most ``rank`` descending eigenvalues, and their (rank, features) eigenvectors.
    """
    if features.n_levels > 10 * rank:
        features, weights = _sample(features, weights, max(10 * rank, features.n_levels // 3), rng)
    dtype, roots = features.dtype, np.sqrt(weights).astype(features.dtype)
    # The test vectors are signed sums of rows. They cost one pass over Z, and already lean
    # towards the leading eigenvectors, as if half a power iteration had been done.
    buckets = rng.permutation(features.n_levels) % rank
    signs = rng.choice(np.array([-1, 1], dtype), features.n_levels) * roots
    mixer = sparse.csc_array((signs, buckets, np.arange(len(signs) + 1)), (rank, len(signs)))
    tests = features.combine(mixer)
    if not tests.any():
        return np.zeros(0), tests[:0]
    images = features.times(tests)
    images *= roots[:, None]
    basis = _orthonormal_rows(images.T, features)[1] * roots
    return _orthonormal_rows(features.combine(basis), features)


def _sample(
    features: Features, weights: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[Features, np.ndarray]:
    """Rows drawn in proportion to their weights, with new weights that keep the total.

    The leading eigenvectors need only some rows each. Drawing at even intervals keeps every
    family of neighbouring rows.
    """
    interval = weights.sum() / count
    draws = np.diff(np.floor(weights.cumsum() / interval + rng.random()), prepend=0)
    rows = np.flatnonzero(draws)
    sampled = type(features)(features.calls[rows], features.means, features.threads)
    return sampled, draws[rows] * interval


def _orthonormal_rows(matrix: np.ndarray, features: Features) -> tuple[np.ndarray, np.ndarray]:
    """Squared singular values and right singular vectors, without those lost in rounding."""
    threads, dtype = features.threads, features.dtype
    parts = np.array_split(matrix, threads.count, axis=1)

    def gram(part: np.ndarray) -> np.ndarray:
        precise = part.astype(float, copy=False)
        return precise @ precise.T

    values, vectors = np.linalg.eigh(np.sum(list(threads.map(gram, parts)), axis=0))
    kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
    rotation = (vectors[:, kept] / np.sqrt(values[kept])).T.astype(dtype)
    rotated = threads.map(lambda part: rotation @ part.astype(dtype, copy=False), parts)
    return values[kept], np.hstack(list(rotated))
