"""The expected and the observed information of the variance parameters.

The expected information is ``tr(P dV_i P dV_j) / 2``. Each trace is summed over the cells of one
term, so it takes a solve per cell and no matrix of records by records.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from gpmm.design import Design
from gpmm.design.row_products import one_hot
from gpmm.linalg.least_squares import LeastSquares
from gpmm.machine import ELEMENTS, FLOPS, require_memory
from gpmm.progress import tracked
from gpmm.results.outcome import Outcome
from gpmm.results.record_covariance import Share, shares_of
from gpmm.results.variance_moves import Moves

_BATCH_CELLS = 1 << 22
Gradients = dict[tuple[int, ...], np.ndarray]


class FittedCovariance:
    """``V`` at the estimates: products with it, with its derivatives, and with ``P``."""

    def __init__(self, outcome: Outcome, design: Design) -> None:
        self.outcome, self.design, self.shares = outcome, design, shares_of(design)
        pairs = enumerate(zip(design.components, outcome.estimates.components, strict=True))
        self.moves = [Moves(part, found, outcome.covariance(k)) for k, (part, found) in pairs]
        self.starts = np.cumsum([0, *(moves.size for moves in self.moves)])
        self.size, self.count = int(self.starts[-1]), design.n_records

    def times(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(values.shape)
        for share in self.shares:
            moves = self.moves[share.component]
            result += next(share.times([moves.matrix], values, moves.rhos))
        return result

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The (parameters, records, columns) products with the derivatives."""
        require_memory(16.0 * self.size * values.size, "Estimating degrees of freedom")
        result = np.zeros((self.size, *values.shape))
        for share in self.shares:
            moves = self.moves[share.component]
            for axis, places, matrices in self._parameters_of(share):
                products = share.times(matrices, values, moves.rhos, axis)
                for place, product in zip(places, products, strict=True):
                    result[place] += product
        return result

    def project(self, values: np.ndarray) -> np.ndarray:
        """``P values``, from the solver's equations if they can be solved again."""
        solved = self.outcome.inference.project(values)
        return self._dense_projection @ values if solved is None else solved[1]

    @cached_property
    def weights(self) -> np.ndarray:
        """The (records, p) matrix whose transpose takes the response to the fixed coefficients."""
        fixed = self.design.fixed
        require_memory(32.0 * self.count * fixed.shape[1], "Estimating degrees of freedom")
        plain = fixed @ LeastSquares(fixed).solve(np.eye(fixed.shape[1]))
        return plain - self.project(self.times(plain))

    @cached_property
    def projected(self) -> np.ndarray:
        """``P y``."""
        return self.project(LeastSquares(self.design.fixed).split(self.design.response)[1][:, None])

    @cached_property
    def average(self) -> np.ndarray:
        variates = self.slopes(self.projected)[:, :, 0].T
        return variates.T @ self.project(np.ascontiguousarray(variates)) / 2

    @property
    def expected(self) -> np.ndarray:
        return self._traces[0]

    @property
    def observed(self) -> np.ndarray:
        expected, gradients = self._traces
        bends = [
            moves.curvature(own) if own else np.zeros((moves.size,) * 2)
            for moves, own in zip(self.moves, gradients, strict=True)
        ]
        return 2 * self.average - expected - self._diagonal(bends)

    def face(self, past_bounds: bool) -> np.ndarray:
        return self._diagonal([moves.face(past_bounds) for moves in self.moves])

    @property
    def solve_seconds(self) -> float:
        """About how long ``P`` times one column takes."""
        dense = sum(len(share.sides) for share in self.shares if share.dense)
        return 12 * self.count / ELEMENTS + 4 * min(dense, self.count) ** 2 / FLOPS

    @property
    def trace_seconds(self) -> float:
        """About how long `expected` and `observed` take."""
        counts = [sum(len(own[1]) for own in self._parameters_of(s)) for s in self.shares]
        slopes = sum(count * s.seconds for count, s in zip(counts, self.shares, strict=True))
        return sum(
            len(share.sides) * (slopes + (1 + count) * self.solve_seconds)
            for count, share in zip(counts, self.shares, strict=True)
            if share in self._probed
        )

    @staticmethod
    def _diagonal(blocks: list[np.ndarray]) -> np.ndarray:
        return linalg.block_diag(np.zeros((0, 0)), *(block for block in blocks if len(block)))

    def _parameters_of(self, share: Share) -> Iterator[tuple[int, list[int], list[np.ndarray]]]:
        """An axis or -1, the places of the parameters that derive ``K`` so, and their matrices."""
        moves, start = self.moves[share.component], int(self.starts[share.component])
        own = np.ix_(*[np.unique(share.sides)] * 2)
        if moved := [k for k, slope in enumerate(moves.slopes) if slope[own].any()]:
            yield -1, [start + k for k in moved], [moves.slopes[k] for k in moved]
        for place, axis in enumerate(moves.axes, start + len(moves.slopes)):
            if axis in share.axes:
                yield axis, [place], [moves.matrix]

    @cached_property
    def _probed(self) -> list[Share]:
        """A residual with one variance is spared: ``tr(P V P V)`` is known, and gives its trace."""
        last, shares = self.moves[-1], [s for s in self.shares if self.moves[s.component].size]
        total = sum(moves.matrix.diagonal().mean() for moves in self.moves)
        spared = last.size == last.matrix.size == 1 and last.matrix[0, 0] > 1e-3 * total
        return shares[:-1] if spared and not any(moves.held for moves in self.moves) else shares

    @cached_property
    def _traces(self) -> tuple[np.ndarray, list[Gradients]]:
        expected, solve = np.zeros((self.size, self.size)), self._inverse()
        gradients: list[Gradients] = [{} for _ in self.moves]
        width = max(8, _BATCH_CELLS // (self.count * max(1, self.size)))
        batches = [
            (share, slice(start, start + width))
            for share in self._probed
            for start in range(0, len(share.sides), width)
        ]
        for share, cells in tracked(batches, "degrees of freedom", "summing traces"):
            moves, own = self.moves[share.component], gradients[share.component]
            solved = solve(share.incidence[:, cells].toarray())
            slopes = self.slopes(solved).reshape(self.size, -1)
            for axis, places, matrices in self._parameters_of(share):
                pattern = share.pattern(cells, moves.rhos, (axis,) * (axis >= 0))
                for place, matrix in zip(places, matrices, strict=True):
                    columns = matrix[np.ix_(share.sides, share.sides[cells])] * pattern
                    expected[place] += slopes @ solve(share.incidence @ columns).ravel() / 2
            if moves.axes or moves.structure.correlated:
                self._add_gradients(own, share, cells, solved)
        if self.moves[-1].size and self.shares[-1] not in self._probed:
            whole = np.concatenate([moves.scaling() for moves in self.moves])
            freedom = self.count - self.design.fixed.shape[1] * self.outcome.estimates.restricted
            expected[-1] = expected[:, -1]
            expected[-1, -1] = (freedom / 2 - whole @ expected @ whole) / whole[-1] ** 2
        return (expected + expected.T) / 2, gradients

    def _add_gradients(
        self, own: Gradients, share: Share, cells: slice, solved: np.ndarray
    ) -> None:
        moves, totals = self.moves[share.component], share.incidence.T @ self.projected
        excess = (totals * totals[cells].T - share.incidence.T @ solved) / 2
        sides = one_hot(share.sides, len(moves.matrix))
        axes = [axis for axis in moves.axes if axis in share.axes]
        for order in range(3):
            for by in combinations_with_replacement(axes, order):
                by_side = sides.T @ (excess * share.pattern(cells, moves.rhos, by)) @ sides[cells]
                own[by] = own.get(by, 0) + by_side

    def _inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        """``P``; or for the full likelihood ``V⁻¹``."""
        if self.outcome.estimates.restricted or not self.design.fixed.shape[1]:
            return self.project
        weights = self.weights
        root = linalg.cholesky(weights.T @ self.times(weights), lower=True)
        spread = linalg.solve_triangular(root, weights.T, lower=True)
        return lambda values: self.project(values) + spread.T @ (spread @ values)

    @cached_property
    def _dense_projection(self) -> np.ndarray:
        advice = "Fit it with form='sparse' or form='iterative'."
        require_memory(40.0 * self.count**2, f"The covariance of {self.count:,} records", advice)
        matrix = np.zeros((self.count, self.count))
        for start in range(0, self.count, 256):
            columns = np.eye(self.count, min(256, self.count - start), -start)
            matrix[:, start : start + 256] = self.times(columns)
        inverse = linalg.cho_solve(linalg.cho_factor(matrix, overwrite_a=True), np.eye(self.count))
        half = self.design.fixed.T @ inverse
        if len(half):
            inverse -= half.T @ linalg.cho_solve(linalg.cho_factor(half @ self.design.fixed), half)
        return inverse
