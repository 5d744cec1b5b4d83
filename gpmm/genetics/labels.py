"""Ids as text, so that 775, 775.0 and "775" name one individual."""

from collections.abc import Iterable

import numpy as np


def as_label(value: object) -> str:
    """The text of one id. Whole floats lose their ``.0``; text is kept as it is."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def as_labels(values: Iterable[object]) -> np.ndarray:
    """An object array of ``str``."""
    listed = values.tolist() if hasattr(values, "tolist") else values
    return np.array([v if type(v) is str else as_label(v) for v in listed], dtype=object)
