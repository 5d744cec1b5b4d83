"""Keeps an estimated correlation matrix positive definite."""

import numpy as np

from gpmm.covariance.kronecker import Kronecker

_FILLINGS = 100


def default_floor(size: int) -> float:
    """The least eigenvalue for ``size`` levels, from ``python -m benchmarks.bending``.

    With few levels the floor hardly affects accuracy, so it is kept low, where it limits a
    correlation least.
    """
    return min(0.15, 0.015 * size)


def bend(correlation: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """Shrinks towards the identity until the least eigenvalue is ``floor``.

    Returns the matrix, and the factor by which its correlations were multiplied.
    """
    least = float(np.linalg.eigvalsh(correlation)[0])
    if least >= floor:
        return correlation, 1.0
    kept = (1 - floor) / (1 - least)
    return kept * correlation + (1 - kept) * np.eye(len(correlation)), kept


def bend_product(
    structure: Kronecker, covariance: np.ndarray, informed: np.ndarray, floor: float | None
) -> tuple[np.ndarray, float]:
    """The nearest product of two structures, each bent by itself, and the least factor kept.

    The entries of levels that are not ``informed`` are filled in from the product of the others.
    """
    known = np.outer(informed, informed)
    if informed.any() and not informed.all():
        filling = np.eye(len(known)) * covariance.diagonal()[informed].mean()
        for _ in range(_FILLINGS):
            filling = np.kron(*structure.factors(np.where(known, covariance, filling)))
        covariance = np.where(known, covariance, filling)
    parts, least = [], 1.0
    for part, matrix in zip(
        (structure.first, structure.second), structure.factors(covariance), strict=True
    ):
        matrix = part.project(matrix)
        deviations = np.sqrt(np.maximum(matrix.diagonal(), 1e-12 * matrix.diagonal().max()))
        correlation = np.clip(matrix / np.outer(deviations, deviations), -1, 1)
        np.fill_diagonal(correlation, 1)
        correlation, kept = bend(correlation, floor or default_floor(part.size))
        parts.append(correlation * np.outer(deviations, deviations))
        least = min(least, kept)
    return np.kron(*parts), least
