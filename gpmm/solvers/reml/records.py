"""The record-covariance form: ``V`` as a dense matrix. It suits every design of modest size."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cholesky, lapack, solve_triangular

from gpmm.design import Design
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml.costs import ELEMENTS, FLOPS, kernel_cost, whole_fit
from gpmm.solvers.reml.form import Form, Point
from gpmm.solvers.reml.parts import Part, parts_of
from gpmm.solvers.reml.projection import ProjectedState, Traces, WhitenedState
from gpmm.solvers.reml.relations import Independent, Rhos


class RecordForm(Form):
    """An evaluation factorises and inverts ``V``, in n³ operations."""

    name = "records"

    def __init__(self, design: Design, context: Context) -> None:
        self.design, self.parts = design, parts_of(design)
        self.shares = [_Share(part) for part in self.parts]

    @classmethod
    def cost(cls, design: Design, context: Context) -> Cost:
        parts, (n, p) = parts_of(design), map(float, design.fixed.shape)
        squares = sum(
            (1 if isinstance(part.relation, Independent) else 1 + 4 * part.relation.n_axes)
            * (n**2 if part.one_per_record else 4 * max(n, len(part.slots[0]) * part.width) ** 2)
            for part in parts
            if part is not parts[-1] or design.residual.units is not None
        )
        each = (n**3 + 3 * n * p * (n + p)) / FLOPS + (2 * n**2 + 2 * squares) / ELEMENTS
        evaluation = Cost(each, 8 * (3 * n**2 + squares + 4 * n * p))
        return whole_fit(design, kernel_cost(parts), evaluation, n * (n + 4 * p) / FLOPS)

    def evaluate(self, point: Point) -> ProjectedState:
        return _RecordState(self, point)


class _Share:
    """A part's share of ``V``: ``Z (Sigma[sides, sides] * B) Z'``, for a matrix ``B`` over cells.

    The cells are the records themselves when each has one entry, and ``Z`` is then absent. ``B``
    is sparse when the levels are independent.
    """

    def __init__(self, part: Part) -> None:
        self.part, self.incidence = part, None
        groups, self.levels, self.values = part.groups, part.levels, part.values
        if not part.one_per_record:
            cells, place = np.unique(groups * part.n_recorded + self.levels, return_inverse=True)
            shape = (part.n_records, len(cells))
            self.incidence = sparse.csr_array((part.values, (part.records, place)), shape)
            groups, self.levels = np.divmod(cells, part.n_recorded)
            self.values = np.ones(len(cells))
        self.sets, self.sides = groups // part.width, groups % part.structure.size
        self._constant = None if part.relation.n_axes else self._pattern((), None)

    def add_to(self, total: np.ndarray, covariance: np.ndarray, rhos: Rhos) -> None:
        """Adds to at least the upper triangle of a matrix in C order."""
        pattern, sides = self.pattern(rhos), self.sides
        target = total if self.incidence is None else np.zeros((len(sides), len(sides)))
        if isinstance(pattern, np.ndarray):
            for rows, columns in _strips(len(sides)):
                scale = covariance[sides[rows]]
                scale = scale if len(covariance) == 1 else scale[:, sides[columns]]
                target[rows, columns] += scale * pattern[rows, columns]
        else:
            scale = covariance[sides[pattern.row], sides[pattern.col]]
            target[pattern.row, pattern.col] += scale * pattern.data
        if self.incidence is not None:
            total += self.incidence @ (self.incidence @ (np.triu(target) + np.triu(target, 1).T)).T

    def traces(self, half: np.ndarray, covariance: np.ndarray, rhos: Rhos) -> Traces:
        """From an upper triangular matrix with ``P = half + half'``."""
        if self.incidence is not None:
            whole = self.incidence.T @ (self.incidence.T @ half).T
            half = np.triu(whole + whole.T) - np.diag(whole.diagonal())
        axes = [
            np.sum(covariance * self._by_sides(half, self.pattern(rhos, axis)))
            for axis in range(len(rhos))
        ]
        return self._by_sides(half, self.pattern(rhos)), np.array(axes)

    def pattern(self, rhos: Rhos, axis: int | None = None) -> np.ndarray | sparse.coo_array:
        return self._pattern(rhos, axis) if self._constant is None else self._constant

    def _pattern(self, rhos: Rhos, axis: int | None) -> np.ndarray | sparse.coo_array:
        if isinstance(self.part.relation, Independent):
            keys = self.sets * self.part.n_recorded + self.levels
            slots = np.unique(keys, return_inverse=True)[1]
            members = sparse.csr_array((self.values, slots, np.arange(len(slots) + 1)))
            return sparse.triu(members @ members.T, format="coo")
        result = self.part.relation.among(rhos, axis)[self.levels].take(self.levels, axis=1)
        if self.sets.any():
            result *= self.sets[:, None] == self.sets
        if np.any(self.values != 1):
            result *= self.values
            result *= self.values[:, None]
        return result

    def _by_sides(self, half: np.ndarray, pattern: np.ndarray | sparse.coo_array) -> np.ndarray:
        size, sides = self.part.structure.size, self.sides
        sums: np.ndarray
        if not isinstance(pattern, np.ndarray):
            products = half[pattern.row, pattern.col] * pattern.data
            pairs = sides[pattern.row] * size + sides[pattern.col]
            sums = np.bincount(pairs, products, size**2).reshape(size, size)
        elif size == 1:
            sums = np.full((1, 1), np.vdot(half, pattern))
        else:
            sums, members = np.zeros((size, size)), np.eye(size)[sides]
            for rows, columns in _strips(len(sides)):
                products = half[rows, columns] * pattern[rows, columns]
                sums += members[rows].T @ products @ members[columns]
        return sums + sums.T


def _strips(size: int) -> Iterator[tuple[slice, slice]]:
    """Rows and columns that cover an upper triangle, in pieces that stay in the cache."""
    height = max(16, 2**16 // size)
    return ((slice(start, start + height), slice(start, size)) for start in range(0, size, height))


class _RecordState(WhitenedState):
    def __init__(self, form: RecordForm, point: Point) -> None:
        super().__init__(form.design, form.parts, point)
        self.shares, count = form.shares, form.design.n_records
        self.seconds_per_column = count**2 / FLOPS
        total = np.zeros((count, count))
        for share, covariance, rhos in zip(
            self.shares, point.covariances, point.autocorrelations, strict=True
        ):
            share.add_to(total, covariance, rhos)
        self._factor = cholesky(total.T, lower=True, overwrite_a=True, check_finite=False)
        whitened = self.whiten(np.c_[self.design.fixed.toarray(), self.design.response])
        log_determinant = 2 * np.log(self._factor.diagonal()).sum()
        self.regress(np.ascontiguousarray(whitened[:, :-1]), whitened[:, -1], log_determinant)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return solve_triangular(self._factor, values, lower=True, check_finite=False)

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return solve_triangular(self._factor, values, "T", lower=True, check_finite=False)

    def traces(self) -> list[Traces]:
        half = lapack.dpotri(self._factor, lower=1)[0]
        if self.orthonormal.size:
            absorbed = self.whiten_transposed(self.orthonormal)
            half = blas.dsyrk(-1.0, absorbed, beta=1.0, c=half, lower=1, overwrite_c=1)
        np.fill_diagonal(half, half.diagonal() / 2)
        point = self.point
        settings = zip(self.shares, point.covariances, point.autocorrelations, strict=True)
        return [share.traces(half.T, own, rhos) for share, own, rhos in settings]
