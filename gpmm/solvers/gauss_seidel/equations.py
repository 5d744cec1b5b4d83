"""The mixed-model equations, solved a step at a time without being formed."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from operator import call
from typing import Any

import numpy as np

from gpmm.linalg.least_squares import LeastSquares
from gpmm.linalg.threads import parallel
from gpmm.solvers.gauss_seidel.blocks import EffectBlock
from gpmm.solvers.gauss_seidel.engines import Engine
from gpmm.solvers.gauss_seidel.response import Response

DEPTH = 4  # earlier steps kept
_THREADED_FROM = 200_000  # effects and records


class MixedModelEquations:
    """Minimises ``e'R⁻¹e + u'G⁻¹u`` over the random effects, with the fixed effects absorbed.

    Each step takes the engines' proposal, and moves to the best point in the span of that and the
    last few steps. At constant variances this is the flexible conjugate-gradient method. The
    earlier steps stay usable when the variances change, so an update does not restart it.
    """

    def __init__(
        self,
        blocks: Sequence[EffectBlock],
        engines: Sequence[Engine],
        response: Response,
        *,
        reweights: bool,
        in_turn: bool,
    ) -> None:
        """With ``reweights``, variances alter the fixed fit; ``in_turn`` is Gauss-Seidel order."""
        self.blocks, self._engines, self._response = blocks, engines, response
        self._reweights, self._in_turn = reweights, in_turn
        starts = np.cumsum([0, *(block.shape[0] * block.shape[1] for block in blocks)])
        self._parts = [slice(start, stop) for start, stop in pairwise(starts)]
        self._least_squares: LeastSquares = response
        self.residuals = response.deviations.copy()
        self.fixed = np.zeros(response.matrix.shape[1])
        self._effects, self._penalty = np.zeros(starts[-1]), np.zeros(starts[-1])
        # Per kept step: effects, prior precision times them, fixed effects, values of both.
        sizes = starts[-1], starts[-1], len(self.fixed), len(self.residuals)
        self._steps, self._penalties, self._shifts, self._images = (
            np.zeros((DEPTH + 1, size)) for size in sizes
        )
        self._gram = np.zeros((DEPTH + 1, DEPTH + 1))
        self.n_steps = 0

    def effects(self) -> list[np.ndarray]:
        """Each block's current effects."""
        return self._split(self._effects)

    def _together(self, *jobs: Callable[[], Any]) -> list[Any]:
        """Runs independent jobs, side by side if the arrays are long."""
        if len(self._effects) + len(self.residuals) < _THREADED_FROM:
            return [job() for job in jobs]
        return parallel(call, jobs)

    def _split(self, stacked: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.blocks, self._parts, strict=True)
        return [stacked[part].reshape(block.shape) for block, part in pairs]

    def _penalise(self, stacked: np.ndarray, out: np.ndarray) -> None:
        for block, part in zip(self.blocks, self._parts, strict=True):
            out[part] = block.penalty(stacked[part].reshape(block.shape)).ravel()

    def _absorb(self, values: np.ndarray) -> np.ndarray:
        """Takes the fixed fit out of some values, and returns its coefficients."""
        coefficients = self._least_squares.coefficients(values)
        values -= self._response.matrix @ coefficients
        return coefficients

    def weigh(self, precisions: np.ndarray) -> None:
        """Takes the records' residual precisions, after the blocks have taken their priors."""
        self._precisions = precisions
        # Capped, or one group with hardly any residual variance would hide the moves of the rest.
        self._total = min(float(self._response.deviations**2 @ precisions), 5.0 * len(precisions))
        kept = min(self.n_steps, DEPTH + 1)
        if self._reweights:
            self._least_squares = LeastSquares(self._response.matrix, precisions)
            self.fixed += self._absorb(self.residuals)
            for slot in range(kept):
                self._shifts[slot] -= self._absorb(self._images[slot])
        for engine in self._engines:
            engine.prepare(precisions)

        def refresh(slot: int) -> None:
            self._penalise(self._steps[slot], self._penalties[slot])
            self._measure(slot, slot + 1)

        replaced = self.n_steps % (DEPTH + 1)
        slots = [partial(refresh, slot) for slot in reversed(range(kept)) if slot != replaced]
        self._together(*slots, partial(self._penalise, self._effects, self._penalty))

    def _measure(self, slot: int, kept: int) -> None:
        """Fills in the curvature between one step and the first few."""
        row = self._images[:kept] @ (self._precisions * self._images[slot])
        row += self._steps[:kept] @ self._penalties[slot]
        self._gram[slot, :kept] = self._gram[:kept, slot] = row

    def step(self) -> float:
        """Improves the effects, and returns the move's size relative to the response's."""
        slot, kept = self.n_steps % (DEPTH + 1), min(self.n_steps + 1, DEPTH + 1)
        self.n_steps += 1
        scores = remaining = self._precisions * self.residuals
        image, penalties = self._images[slot], self._split(self._penalty)
        image[:] = 0
        for engine, part, penalty in zip(self._engines, self._parts, penalties, strict=True):
            if self._in_turn and part.start:
                remaining = scores - self._precisions * image
            step, values = engine.propose(remaining, penalty)
            self._steps[slot, part] = step.ravel()
            image += values
        penalise = partial(self._penalise, self._steps[slot], self._penalties[slot])
        self._shifts[slot] = -self._together(partial(self._absorb, image), penalise)[0]
        slopes = self._together(
            lambda: self._images[:kept] @ scores - self._steps[:kept] @ self._penalty,
            partial(self._measure, slot, kept),
        )[0]
        lengths = np.sqrt(self._gram.diagonal()[:kept])
        lengths[lengths == 0] = 1
        gram = self._gram[:kept, :kept] / np.outer(lengths, lengths) + 1e-8 * np.eye(kept)
        mixture = np.linalg.solve(gram, slopes / lengths) / lengths

        def move(history: np.ndarray, total: np.ndarray, add: np.ufunc = np.add) -> None:
            history[slot] = mixture @ history[:kept]
            add(total, history[slot], out=total)

        self._together(
            partial(move, self._images, self.residuals, np.subtract),
            partial(move, self._steps, self._effects),
            partial(move, self._penalties, self._penalty),
            partial(move, self._shifts, self.fixed),
        )
        row = self._gram[:kept, :kept] @ mixture
        row[slot] = gain = float(row @ mixture)
        self._gram[slot, :kept] = self._gram[:kept, slot] = row
        return float(np.sqrt(max(gain, 0) / self._total)) if self._total else 0.0
