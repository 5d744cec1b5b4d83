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
    dtype, roots = features.dtype, np.sqrt(weights).astype(features.dtype)
    # The test vectors are signed sums of rows. They cost one pass over Z, and already lean
    # towards the leading eigenvectors, as if half a power iteration had been done.
    buckets = rng.permutation(features.n_levels) % rank
    signs = rng.choice(np.array([-1, 1], dtype), features.n_levels) * roots
    mixer = sparse.csc_array((signs, buckets, np.arange(len(signs) + 1)), (rank, len(signs)))
    tests = np.zeros((rank, features.n_features), dtype)
    for rows, strip in features.strips():
        tests += mixer[:, rows] @ strip
    if not tests.any():
        return np.zeros(0), tests[:0]
    images = np.empty((features.n_levels, rank), dtype)
    for rows, strip in features.strips():
        images[rows] = strip @ tests.T
    images *= roots[:, None]
    basis = _orthonormal_rows(images.T)[1] * roots
    factor = np.zeros((len(basis), features.n_features), dtype)
    for rows, strip in features.strips():
        factor += basis[:, rows] @ strip
    return _orthonormal_rows(factor)


def _orthonormal_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squared singular values and right singular vectors, without those lost in rounding."""
    precise = matrix.astype(float)
    values, vectors = np.linalg.eigh(precise @ precise.T)
    kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
    rotation = vectors[:, kept] / np.sqrt(values[kept])
    return values[kept], rotation.T.astype(matrix.dtype) @ matrix
