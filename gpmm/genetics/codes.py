"""How dosages are stored, and which numbers among them cannot be dosages."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from gpmm.errors import DataError, warn

MISSING = -127  # a missing call among int8 dosages; float32 dosages use NaN
CACHED_CELLS = 1 << 20  # a block this size stays in cache through several passes
_ROUNDING = 0.0101  # imputed dosages can overshoot their range by this much

Blocks = Callable[[], Iterator[tuple[slice, slice, np.ndarray]]]


def is_missing(block: np.ndarray) -> np.ndarray:
    """Where a compact block has no call."""
    return block == MISSING if block.dtype == np.int8 else np.isnan(block)


def as_floats(block: np.ndarray, dtype: type = np.float32) -> np.ndarray:
    """A copy of a compact block, with NaN for missing calls."""
    result: np.ndarray = block.astype(dtype)
    np.copyto(result, np.nan, where=is_missing(block))
    return result


def spans(count: int, width: int, cells: int) -> Iterator[slice]:
    """Slices of ``count`` rows of ``width`` cells that each hold about ``cells``."""
    height = max(1, cells // max(1, width))
    for start in range(0, count, height):
        yield slice(start, min(start + height, count))


def tiles(array: np.ndarray, cells: int = CACHED_CELLS) -> Iterator[tuple[slice, slice]]:
    """Rows and columns that cut a matrix into small blocks along its memory order."""
    height, width = array.shape
    if abs(array.strides[0]) < abs(array.strides[1]):
        return ((slice(0, height), part) for part in spans(width, height, cells))
    return ((part, slice(0, width)) for part in spans(height, width, cells))


def compact(values: np.ndarray, missing: Iterable[float] = ()) -> np.ndarray:
    """A matrix as int8 if all its calls are small whole numbers, otherwise as float32.

    The numbers in ``missing`` become missing calls. The input is never changed, and is returned
    itself if it is compact already.
    """
    codes = np.array(list(missing), np.float32)
    if values.dtype == np.int8 and not len(codes):
        return values

    def floats(tile: tuple[slice, slice]) -> np.ndarray:
        with np.errstate(over="ignore"):  # what overflows is refused as infinite
            block = as_floats(values[tile])
        for code in codes:
            block[block == code] = np.nan
        return block

    result = np.empty_like(values, np.int8, subok=False)
    for tile in tiles(values):
        block = floats(tile)
        absent = np.isnan(block)
        if not np.all(absent | ((block == np.rint(block)) & (np.abs(block) < -MISSING))):
            break
        np.copyto(block, MISSING, where=absent)
        result[tile] = block
    else:
        return result
    if values.dtype == np.float32 and not len(codes):
        return values
    result = np.empty_like(values, np.float32, subok=False)
    for tile in tiles(values):
        result[tile] = floats(tile)
    return result


def check_codes(blocks: Blocks, ids: np.ndarray, markers: np.ndarray, ploidy: int | None) -> None:
    """Refuses infinities, and numbers that are more likely codes for missing calls."""
    strays = _strays(blocks, ploidy)
    for rows, columns, block in blocks() if strays else ():
        for row, column in np.argwhere(np.isin(block, strays))[:1]:
            value, marker, name = block[row, column], markers[columns][column], ids[rows][row]
            place = f"Marker {marker!r} has the value {value:g} for {name!r}"
            if np.isinf(value):
                raise DataError(f"{place}; dosages must be finite.")
            raise DataError(
                f"{place}, which does not fit the other dosages. If it marks a missing call, pass "
                f"missing=[{value:g}]. For polyploids pass ploidy=, and for another scale "
                "validate=False."
            )


def _strays(blocks: Blocks, ploidy: int | None) -> list[float]:
    low, high = 0, ploidy or 2
    outside: set[float] = set()
    ordinary = above_one = below_zero = rescaled = False
    for _, _, block in blocks():
        beyond = (block > high + _ROUNDING) | ((block < low - _ROUNDING) & ~is_missing(block))
        if not ploidy and (negative := beyond & (block >= -1) & (block < 0)).any():
            minus_one = block == -1
            outside.update([-1] if minus_one.any() else [])
            below_zero = below_zero or bool((negative & ~minus_one).any())  # fractions of -1/0/1
            beyond &= ~negative
        if beyond.any():
            values = block[beyond]
            if np.isinf(values).any():
                return [np.inf, -np.inf]
            if ploidy:
                return [values[0]]
            rescaled = rescaled or bool((values != np.rint(values)).any())
            if not rescaled:
                outside.update(np.unique(values).tolist())
        ordinary = ordinary or bool(((block > 0) & ~beyond).any())
        above_one = above_one or bool(((block > 1) & ~beyond).any())
    if ploidy or rescaled or not ordinary:  # such as standardised markers, or 0/50/100
        return []
    # Polyploid dosages run on from 2 without a gap, and centred ones run as far below zero.
    while high + 1 in outside:
        high += 1
    if -high in outside or below_zero:
        low = -high
    elif not above_one:
        low = -1
    strays = [value for value in outside if not low <= value <= high]
    if not strays and (low, high) == (0, 3):
        warn(
            "The dosages run from 0 to 3, as a triploid's do. If 3 marks a missing call, pass "
            "missing=[3]; if it is a dosage, pass ploidy=."
        )
    return strays
