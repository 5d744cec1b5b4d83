"""Compiled products with compact genotype calls, over the occupied cells only."""

from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import overload

# Sums may be reordered so that they vectorise, but NaN must still mean a missing call.
FAST = {"reassoc", "contract", "nsz", "arcp"}


def centre(call: Any, mean: Any) -> Any:
    """A call less its marker's mean, or zero if it is missing. Compiled code only."""
    raise NotImplementedError


@overload(centre)
def _centre(call, mean):  # type: ignore[no-untyped-def]
    real = np.float32 if mean == types.float32 else np.float64
    if isinstance(call, types.Integer):
        return lambda call, mean: real(call) - mean if call != np.int8(-127) else real(0)
    return lambda call, mean: real(call) - mean if call == call else real(0)


@njit(cache=True, nogil=True, fastmath=FAST)
def cell_values(
    calls: np.ndarray,
    means: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    effects: np.ndarray,
    first: int,
    last: int,
    out: np.ndarray,
) -> None:
    """Fills the cells of levels ``first:last`` with their values under (groups, m) effects."""
    row = np.empty_like(means)
    zero = means.dtype.type(0)
    for level in range(first, last):
        for j in range(len(row)):
            row[j] = centre(calls[level, j], means[j])
        cell, stop = starts[level], starts[level + 1]
        while cell + 4 <= stop:  # four cells share each load of the row
            a, b, c, d = groups[cell], groups[cell + 1], groups[cell + 2], groups[cell + 3]
            total_a = total_b = total_c = total_d = zero
            for j in range(len(row)):
                total_a += row[j] * effects[a, j]
                total_b += row[j] * effects[b, j]
                total_c += row[j] * effects[c, j]
                total_d += row[j] * effects[d, j]
            out[cell], out[cell + 1] = total_a, total_b
            out[cell + 2], out[cell + 3] = total_c, total_d
            cell += 4
        for rest in range(cell, stop):
            group, total = groups[rest], zero
            for j in range(len(row)):
                total += row[j] * effects[group, j]
            out[rest] = total


@njit(cache=True, nogil=True, fastmath=FAST)
def cell_sums(
    calls: np.ndarray,
    means: np.ndarray,
    starts: np.ndarray,
    groups: np.ndarray,
    values: np.ndarray,
    first: int,
    last: int,
    squared: bool,
    out: np.ndarray,
) -> None:
    """Adds to (groups, m) ``out`` the cells' values times their centred calls, or the squares."""
    row = np.empty_like(means)
    for level in range(first, last):
        for j in range(len(row)):
            row[j] = centre(calls[level, j], means[j])
        if squared:
            for j in range(len(row)):
                row[j] *= row[j]
        for cell in range(starts[level], starts[level + 1]):
            target, value = out[groups[cell]], values[cell]
            for j in range(len(row)):
                target[j] += value * row[j]
