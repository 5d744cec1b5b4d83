"""The mixed-model equations, solved a step at a time without being formed."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gpmm.linalg.least_squares import LeastSquares
from gpmm.solvers.gauss_seidel.blocks import EffectBlock
from gpmm.solvers.gauss_seidel.engines import Engine
from gpmm.solvers.gauss_seidel.response import Response

DEPTH = 4  # earlier steps kept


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
        self._penalise(self._effects, self._penalty)
        for slot in range(kept):
            if slot != self.n_steps % (DEPTH + 1):  # that one is about to be replaced
                self._penalise(self._steps[slot], self._penalties[slot])
                self._measure(slot, slot + 1)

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
        self._shifts[slot] = -self._absorb(image)
        self._penalise(self._steps[slot], self._penalties[slot])
        self._measure(slot, kept)

        slopes = self._images[:kept] @ scores - self._steps[:kept] @ self._penalty
        lengths = np.sqrt(self._gram.diagonal()[:kept])
        lengths[lengths == 0] = 1
        gram = self._gram[:kept, :kept] / np.outer(lengths, lengths) + 1e-8 * np.eye(kept)
        mixture = np.linalg.solve(gram, slopes / lengths) / lengths
        for history in (self._steps, self._penalties, self._shifts, self._images):
            history[slot] = mixture @ history[:kept]
        row = self._gram[:kept, :kept] @ mixture
        row[slot] = gain = float(row @ mixture)
        self._gram[slot, :kept] = self._gram[:kept, slot] = row
        self._effects += self._steps[slot]
        self._penalty += self._penalties[slot]
        self.fixed += self._shifts[slot]
        self.residuals -= image
        return float(np.sqrt(max(gain, 0) / self._total)) if self._total else 0.0
