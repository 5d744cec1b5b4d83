"""Relationships and markers as regressions on their eigenvectors (section 2.4)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpmm.linalg.eigenbasis import Eigenbasis
from gpmm.linalg.threads import blas_threads
from gpmm.relationships import Relationship


@dataclass(frozen=True, eq=False)
class Rotation:
    """Ascending eigenvalues, and the map from their (rank, K) effects to the design's."""

    eigenvalues: np.ndarray
    restore: Callable[[np.ndarray], np.ndarray]

    def even_out(self, values: np.ndarray) -> np.ndarray:
        """Averages (..., rank) values over equal eigenvalues, whose vectors are arbitrary."""
        distinct = np.diff(self.eigenvalues, prepend=0) > 1e-7 * self.eigenvalues
        starts, ties = np.flatnonzero(distinct), np.cumsum(distinct) - 1
        return (np.add.reduceat(values, starts, axis=-1) / np.bincount(ties))[..., ties]


def _positive(basis: Eigenbasis) -> tuple[np.ndarray, np.ndarray]:
    if not basis.values.any():  # a single null column stands for a null matrix
        return np.ones(1), np.zeros((len(basis.values), 1))
    return basis.values[basis.positive], basis.vectors[:, basis.positive]


def kinship_eigenvectors(relationship: Relationship) -> tuple[np.ndarray, Rotation]:
    """``U D^½`` for ``K = U D U'``. Levels without records get their conditional expectations."""
    values, vectors = _positive(relationship.eigenbasis())
    roots = np.sqrt(values)
    rotation = Rotation(values, lambda b: relationship.effects(vectors @ (b / roots[:, None])))
    return vectors * roots, rotation


def marker_eigenvectors(
    dosages: np.ndarray, weights: np.ndarray, centre: bool
) -> tuple[np.ndarray, Rotation]:
    """``Z V`` for the eigenvectors ``V`` of ``Z'WZ``, with ``Z`` recentred if ``centre``."""
    scaled = (dosages - centre * (weights @ dosages) / weights.sum()) * np.sqrt(weights)[:, None]
    with blas_threads(dosages.size * min(dosages.shape)):
        if len(scaled) >= scaled.shape[1]:
            values, vectors = _positive(Eigenbasis(scaled.T @ scaled))
        else:
            values, vectors = _positive(Eigenbasis(scaled @ scaled.T))
            vectors = scaled.T @ (vectors / np.sqrt(values))
        return dosages @ vectors, Rotation(values, lambda effects: vectors @ effects)
