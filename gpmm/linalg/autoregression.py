"""The first-order autoregressive correlation matrix, through its tridiagonal inverse."""

import itertools
from typing import Any

import numpy as np
from scipy.linalg import solveh_banded

# The kinds of entry in the inverse. On the diagonal, the kind is the number of neighbours.
ALONE, END, INNER, NEIGHBOUR = range(4)


def precision_values(rho: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse's entry of each kind, and its derivative."""
    share = 1 - rho**2
    values = np.array([share, rho**0, 1 + rho**2, -rho]) / share
    return values, np.array([0 * rho, 2 * rho, 4 * rho, -1 - rho**2]) / share**2


def diagonal_kinds(positions: np.ndarray, lengths: np.ndarray | int) -> np.ndarray:
    return (positions > 0).astype(np.intp) + (positions < lengths - 1)


def log_determinant(rho: Any, links: Any) -> tuple[Any, Any]:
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


def neighbours(
    positions: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of the inverse of a separable autoregression, for cells in boxes in C order.

    Takes (cells, axes) positions and box lengths. Returns for each entry its cell, the distance in
    C order to the other cell, and its place in `kind_values`.
    """
    strides = np.cumprod(lengths[:, ::-1], axis=1)[:, ::-1] // lengths
    own, digits = (diagonal_kinds(positions, lengths), 4 ** np.arange(lengths.shape[1]))
    pieces = []
    for steps in itertools.product((0, -1, 1), repeat=lengths.shape[1]):
        shift = np.array(steps, np.intp)
        cells = np.flatnonzero(np.all((positions + shift >= 0) & (positions + shift < lengths), 1))
        kinds = np.where(shift == 0, own[cells], NEIGHBOUR)
        pieces.append((cells, strides[cells] @ shift, kinds @ digits))
    cells, distances, kinds = map(np.concatenate, zip(*pieces, strict=True))
    return cells, distances, kinds


def kind_values(rhos: np.ndarray, axis: int | None = None) -> np.ndarray:
    """For (fields, axes) autocorrelations, the (fields, kinds) entries that `neighbours` numbers.

    With an axis, their derivatives by its autocorrelation.
    """
    result = np.ones((len(rhos), 1))
    for number, own in enumerate(rhos.T):
        values = precision_values(own)[int(number == axis)].T
        result = (values[:, :, None] * result[:, None]).reshape(len(rhos), -1)
    return result
