"""A PLINK ``.bed`` file's calls, rearranged for products without being unpacked."""

from pathlib import Path

import numpy as np

from gpmm.errors import FileFormatError
from gpmm.genetics.stores import PANEL, TwoBitCalls

_HEADER_BYTES = 3
_SWAPS = ((1, 0x33333333), (2, 0x0F0F0F0F), (4, 0x00FF00FF), (8, 0x0000FFFF))


def read_two_bit(path: Path, shape: tuple[int, int]) -> TwoBitCalls:
    """The counts of the first allele in a marker-major file of (individuals, markers) calls."""
    result, stride = TwoBitCalls.zeros(shape), -(-shape[0] // 4)
    stored = np.empty((PANEL, stride), np.uint8)
    padded = np.zeros((PANEL, -(-stride // 4)), "<u4")
    try:
        with path.open("rb") as file:
            file.seek(_HEADER_BYTES)
            for panel, words in enumerate(result.words):
                count = min(PANEL, shape[1] - PANEL * panel)
                if file.readinto(stored[:count].data) != count * stride:
                    raise EOFError("it has become shorter")
                stored[count:] = 0xFF
                padded.view(np.uint8)[:, :stride] = stored
                words[:] = _by_individual(padded)[: shape[0]]
    except (OSError, EOFError) as error:
        raise FileFormatError(f"{path}: cannot be read any more ({error}).") from error
    return result


def _by_individual(markers: np.ndarray) -> np.ndarray:
    """(256, blocks) words of 16 individuals become (16 blocks, 16) words of 16 markers."""
    # PLINK's 00, 01, 10 and 11 mean 2, missing, 1 and 0.
    words = markers ^ (markers >> 1 & 0x55555555) ^ 0xAAAAAAAA
    for distance, mask in _SWAPS:
        low, high = words.reshape(8 // distance, 2, -1).swapaxes(0, 1)
        moved = (low >> 2 * distance ^ high) & mask
        high ^= moved
        low ^= moved << 2 * distance
    return words.T.reshape(-1, 16)
