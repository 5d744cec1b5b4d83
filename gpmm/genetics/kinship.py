"""Checks on a relationship matrix that a user supplies."""

import numpy as np
import pandas as pd

from gpmm.errors import DataError, listing
from gpmm.genetics.frames import frame_numbers
from gpmm.genetics.labels import as_labels, check_unique, find_labels, is_unlabelled

_ROUNDING = 1e-4  # triangles may differ by this share of the largest entry


def checked_kinship(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The ids of a labelled square table, and its symmetric float64 matrix in their order."""
    title = f"kinship {name!r}"
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"The {title} is unlabelled: it is a {type(frame).__name__}. Individuals are matched "
            "by id, so give pandas.DataFrame(matrix, index=ids, columns=ids), or a Pedigree."
        )
    if is_unlabelled(frame.index) and is_unlabelled(frame.columns):
        raise DataError(
            f"The {title} is unlabelled. Individuals are matched by id, so its index and columns "
            "must hold the ids: pandas.DataFrame(matrix, index=ids, columns=ids)."
        )
    height, width = frame.shape
    if height != width or not height:
        hint = (
            f" If {frame.columns[0]!r} holds the ids, make it the index." if width > height else ""
        )
        raise DataError(f"The {title} must be square, not {height:,} by {width:,}.{hint}")
    ids, columns = as_labels(frame.index), as_labels(frame.columns)
    check_unique(ids, f"The {title} has duplicate ids")
    check_unique(columns, f"The {title} has duplicate ids among its columns")
    order = find_labels(ids, columns)
    if (order < 0).any():
        raise DataError(
            f"The rows and columns of the {title} have different labels: only the rows have "
            f"{listing(ids[order < 0], 3)}, and only the columns "
            f"{listing(columns[find_labels(columns, ids) < 0], 3)}."
        )
    matrix = frame_numbers(frame, f"the {title}").astype(float, copy=False).take(order, axis=1)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise DataError(
            f"The {title} has a missing or infinite value for {ids[row]!r} and {ids[column]!r}."
        )
    excess = matrix - matrix.T
    row, column = np.unravel_index(excess.argmax(), excess.shape)
    if excess[row, column] > _ROUNDING * max(matrix.max(), -matrix.min()):
        raise DataError(
            f"The {title} is not symmetric: it has {matrix[row, column]:g} for {ids[row]!r} and "
            f"{ids[column]!r}, but {matrix[column, row]:g} the other way round."
        )
    symmetric = np.add(matrix, matrix.T, out=excess)
    symmetric /= 2
    return ids, symmetric
