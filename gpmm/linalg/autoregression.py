"""The first-order autoregressive correlation matrix, through its tridiagonal inverse."""

import numpy as np
from scipy.linalg import solveh_banded

# The kinds of entry in the inverse. On the diagonal, the kind is the number of neighbours.
ALONE, END, INNER, NEIGHBOUR = range(4)


def precision_values(rho: float) -> tuple[np.ndarray, np.ndarray]:
    """The inverse's entry of each kind, and its derivative."""
    share = 1 - rho**2
    values = np.array([share, 1, 1 + rho**2, -rho]) / share
    return values, np.array([0, 2 * rho, 4 * rho, -1 - rho**2]) / share**2


def diagonal_kinds(positions: np.ndarray, lengths: np.ndarray | int) -> np.ndarray:
    return (positions > 0).astype(np.intp) + (positions < lengths - 1)


def log_determinant(rho: float, links: float) -> tuple[float, float]:
    """Of a correlation matrix with so many pairs of neighbours, and its derivative."""
    return links * np.log1p(-(rho**2)), -2 * links * rho / (1 - rho**2)


def correlation_times(rho: float, values: np.ndarray, derivative: bool = False) -> np.ndarray:
    """The correlation matrix, or its derivative, times an array along its first axis."""
    if len(values) == 1:
        return values * (not derivative)
    (entries, slopes), length = precision_values(rho), len(values)
    kinds = diagonal_kinds(np.arange(length), length)
    bands = np.array([np.full(length, entries[NEIGHBOUR]), entries[kinds]])
    result = solveh_banded(bands, values.reshape(length, -1), check_finite=False)
    if derivative:  # dK = -K dQ K
        moved = slopes[kinds, None] * result
        moved[1:] += slopes[NEIGHBOUR] * result[:-1]
        moved[:-1] += slopes[NEIGHBOUR] * result[1:]
        result = -solveh_banded(bands, moved, check_finite=False)
    return result.reshape(values.shape)
