"""The paper's engine: randomised Gauss-Seidel, one marker at a time."""

import numpy as np

from gpmm.linalg.cells import compress
from gpmm.solvers.gauss_seidel.blocks import FeatureBlock
from gpmm.solvers.gauss_seidel.engines import Engine

_SEGMENT = 8192  # slots that one thread takes at a time
_THREADED_FROM = (
    60_000  # slots; with fewer, waking threads for each marker costs more than it saves
)


class SweepEngine(Engine):
    """Lays the cells out in slots, group by group, for `gpmm.linalg.sweep_kernel.sweep`.

    A group that holds a good share of the levels gets a slot for every level, so that its loop
    vectorises; any other gets slots for its occupied cells alone.
    """

    def __init__(
        self,
        block: FeatureBlock,
        has_means: np.ndarray,
        inverse_free: bool,
        rng: np.random.Generator,
    ) -> None:
        self.block, self._rng = block, rng
        self._has_means, self._inverse_free = has_means, inverse_free
        self._calls = _transposed(block.features.calls)
        cells, height = block.cells, block.cells.n_levels
        occupied = compress(cells.flat, cells.n_groups * height)[0]
        full = np.bincount(occupied // height, minlength=cells.n_groups) > height / 8
        padding = np.flatnonzero(full)[:, None] * height + np.arange(height)
        keys = np.concatenate([cells.flat, padding.ravel()])
        slots, places = compress(keys, cells.n_groups * height)
        self._of_record, self._levels = places[: len(cells.flat)], (slots % height).astype("u4")
        starts = np.searchsorted(slots, np.arange(cells.n_groups + 1) * height)
        self._segments = np.array([
            (group, start, min(start + _SEGMENT, end), start - begin if full[group] else -1)
            for group, (begin, end) in enumerate(zip(starts[:-1], starts[1:], strict=True))
            for start in range(begin, end, _SEGMENT)
        ])  # fmt: skip

    def prepare(self, precisions: np.ndarray) -> None:
        cells = self.block.cells
        self._weights = np.bincount(self._of_record, precisions, len(self._levels))
        totals = np.bincount(cells.groups, precisions, cells.n_groups)
        self._centring = np.divide(self._has_means, totals, np.zeros_like(totals), where=totals > 0)

    def propose(self, scores: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from gpmm.linalg.sweep_kernel import sweep

        block, features = self.block, self.block.features
        slots = np.zeros((3, len(self._levels)), features.dtype)
        sums = np.bincount(self._of_record, scores, len(self._levels))
        np.divide(sums, self._weights, slots[0], where=self._weights > 0, casting="same_kind")
        slots[1] = self._weights
        steps = np.ascontiguousarray(-penalty.T)
        sweep(
            self._calls,
            features.means,
            self._rng.permutation(features.n_features),
            self._segments,
            self._levels,
            slots,
            self._centring,
            block.members,
            np.atleast_2d(block.precision),
            np.ones_like(steps) if block.scales is None else np.ascontiguousarray(block.scales.T),
            steps,
            self._inverse_free,
            len(self._levels) >= _THREADED_FROM and features.threads.count > 1,
        )
        return np.ascontiguousarray(steps.T), slots[2].astype(float).take(self._of_record)


def _transposed(calls: np.ndarray) -> np.ndarray:
    """A marker-major copy, made in strips that stay in the cache."""
    result = np.empty(calls.shape[::-1], calls.dtype)
    for start in range(0, len(calls), 128):
        result[:, start : start + 128] = calls[start : start + 128].T
    return result
