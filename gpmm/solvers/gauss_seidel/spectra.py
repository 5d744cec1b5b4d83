"""Kernels, pedigrees and markers as regressions on their eigenvectors (section 2.4)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpmm.design.bases import KernelBasis, MarkerBasis, PrecisionBasis


@dataclass(frozen=True, eq=False)
class Rotation:
    """Ascending eigenvalues, and the map from their (rank, K) effects to the design's."""

    eigenvalues: np.ndarray
    restore: Callable[[np.ndarray], np.ndarray]

    def even_out(self, values: np.ndarray) -> np.ndarray:
        """Averages (K, rank) values over equal eigenvalues, whose vectors are arbitrary."""
        distinct = np.diff(self.eigenvalues, prepend=0) > 1e-7 * self.eigenvalues
        starts, ties = np.flatnonzero(distinct), np.cumsum(distinct) - 1
        return (np.add.reduceat(values, starts, axis=1) / np.bincount(ties))[:, ties]


def _positive_spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    if values[-1] <= 0:  # a single null feature stands for a null matrix
        return np.ones(1), np.zeros((len(matrix), 1))
    kept = values > 1e-10 * values[-1]
    return values[kept], vectors[:, kept]


def kernel_features(
    basis: KernelBasis | PrecisionBasis, levels: np.ndarray
) -> tuple[np.ndarray, Rotation]:
    """``U D^½`` for the covariance ``U D U'`` among the levels that have records."""
    values, vectors = _positive_spectrum(basis.covariance(levels))

    def restore(effects: np.ndarray) -> np.ndarray:
        # Levels without records get their conditional expectations.
        duals = np.zeros((len(basis.diagonal()), effects.shape[1]))
        duals[levels] = vectors @ (effects / np.sqrt(values)[:, None])
        return basis.times(duals)

    return vectors * np.sqrt(values), Rotation(values, restore)


def marker_features(
    basis: MarkerBasis, levels: np.ndarray, weights: np.ndarray, centre: bool
) -> tuple[np.ndarray, Rotation]:
    """``Z V`` for the eigenvectors ``V`` of ``Z'WZ``, with ``Z`` recentred if ``centre``."""
    dosages = basis.genotypes.centred(levels)
    scaled = (dosages - centre * (weights @ dosages) / weights.sum()) * np.sqrt(weights)[:, None]
    if len(levels) >= basis.n_markers:
        values, vectors = _positive_spectrum(scaled.T @ scaled)
    else:
        values, vectors = _positive_spectrum(scaled @ scaled.T)
        vectors = scaled.T @ (vectors / np.sqrt(values))
    return dosages @ vectors, Rotation(values, lambda effects: vectors @ effects)
