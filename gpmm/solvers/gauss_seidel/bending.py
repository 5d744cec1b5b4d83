"""Keeps an estimated correlation matrix positive definite."""

import numpy as np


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
