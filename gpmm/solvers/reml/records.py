"""The record-covariance form: ``V`` as a dense matrix. It suits every design of modest size."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import blas, cholesky, lapack, solve_triangular

from gpmm.design import Design
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml.components import VarianceComponent, components_of
from gpmm.solvers.reml.costs import ELEMENTS, FLOPS, kernel_cost, whole_fit
from gpmm.solvers.reml.form import Form, VarianceParameters
from gpmm.solvers.reml.projection import ProjectedState, Traces, WhitenedState
from gpmm.solvers.reml.relations import Independent, Rhos


class RecordForm(Form):
    """An evaluation factorises and inverts ``V``, in n³ operations."""

    name = "records"

    def __init__(self, design: Design, context: Context, reml: bool = True) -> None:
        super().__init__(design, context, reml)
        self.shares = [CovarianceShare(component) for component in self.components]

    @classmethod
    def cost(cls, design: Design, context: Context) -> Cost:
        components, (n, p) = components_of(design), map(float, design.fixed.shape)
        squares = sum(
            (
                1
                if isinstance(component.relation, Independent)
                else 1 + 4 * component.relation.n_axes
            )
            * (
                n**2
                if component.one_per_record
                else 4 * max(n, len(component.equation_numbers[0]) * component.width) ** 2
            )
            for component in components
            if component is not components[-1] or design.residual.units is not None
        )
        each = (n**3 + 3 * n * p * (n + p)) / FLOPS + (2 * n**2 + 2 * squares) / ELEMENTS
        evaluation = Cost(each, 8 * (3 * n**2 + squares + 4 * n * p))
        return whole_fit(design, kernel_cost(components), evaluation, n * (n + 4 * p) / FLOPS)

    def evaluate(self, parameters: VarianceParameters) -> ProjectedState:
        return _RecordState(self, parameters)


class CovarianceShare:
    """A part's share of ``V``: ``Z (Sigma[sides, sides] * B) Z'``, for a matrix ``B`` over cells.

    The cells are the records themselves when each has one entry, and ``Z`` is then absent. ``B``
    is sparse when the levels are independent.
    """

    def __init__(self, component: VarianceComponent) -> None:
        self.component, self.incidence = component, None
        groups, self.levels, self.values = component.groups, component.levels, component.values
        if not component.one_per_record:
            cells, place = np.unique(
                groups * component.n_recorded + self.levels, return_inverse=True
            )
            shape = (component.n_records, len(cells))
            self.incidence = sparse.csr_array((component.values, (component.records, place)), shape)
            groups, self.levels = np.divmod(cells, component.n_recorded)
            self.values = np.ones(len(cells))
        self.blocks, self.structure_levels = (
            groups // component.width,
            groups % component.structure.size,
        )
        self._constant = None if component.relation.n_axes else self._pattern((), None)

    def add_to(self, total: np.ndarray, covariance: np.ndarray, rhos: Rhos) -> None:
        """Adds to at least the upper triangle of a matrix in C order."""
        pattern, structure_levels = self.pattern(rhos), self.structure_levels
        target = (
            total
            if self.incidence is None
            else np.zeros((len(structure_levels), len(structure_levels)))
        )
        if isinstance(pattern, np.ndarray):
            for rows, columns in _strips(len(structure_levels)):
                scale = covariance[structure_levels[rows]]
                scale = scale if len(covariance) == 1 else scale[:, structure_levels[columns]]
                target[rows, columns] += scale * pattern[rows, columns]
        else:
            scale = covariance[structure_levels[pattern.row], structure_levels[pattern.col]]
            target[pattern.row, pattern.col] += scale * pattern.data
        if self.incidence is not None:
            total += self.incidence @ (self.incidence @ (np.triu(target) + np.triu(target, 1).T)).T

    def traces(self, half: np.ndarray, covariance: np.ndarray, rhos: Rhos) -> Traces:
        """From an upper triangular matrix with ``P = half + half'``."""
        if self.incidence is not None:
            whole = self.incidence.T @ (self.incidence.T @ half).T
            half = np.triu(whole + whole.T) - np.diag(whole.diagonal())
        axes = [
            np.sum(covariance * self._by_structure(half, self.pattern(rhos, axis)))
            for axis in range(len(rhos))
        ]
        return self._by_structure(half, self.pattern(rhos)), np.array(axes)

    def pattern(self, rhos: Rhos, axis: int | None = None) -> np.ndarray | sparse.coo_array:
        return self._pattern(rhos, axis) if self._constant is None else self._constant

    def _pattern(self, rhos: Rhos, axis: int | None) -> np.ndarray | sparse.coo_array:
        if isinstance(self.component.relation, Independent):
            keys = self.blocks * self.component.n_recorded + self.levels
            equation_numbers = np.unique(keys, return_inverse=True)[1]
            members = sparse.csr_array(
                (self.values, equation_numbers, np.arange(len(equation_numbers) + 1))
            )
            return sparse.triu(members @ members.T, format="coo")
        result = self.component.relation.among(rhos, axis)[self.levels].take(self.levels, axis=1)
        if self.blocks.any():
            result *= self.blocks[:, None] == self.blocks
        if np.any(self.values != 1):
            result *= self.values
            result *= self.values[:, None]
        return result

    def _by_structure(self, half: np.ndarray, pattern: np.ndarray | sparse.coo_array) -> np.ndarray:
        size, structure_levels = self.component.structure.size, self.structure_levels
        sums: np.ndarray
        if not isinstance(pattern, np.ndarray):
            products = half[pattern.row, pattern.col] * pattern.data
            pairs = structure_levels[pattern.row] * size + structure_levels[pattern.col]
            sums = np.bincount(pairs, products, size**2).reshape(size, size)
        elif size == 1:
            sums = np.full((1, 1), np.vdot(half, pattern))
        else:
            sums, members = np.zeros((size, size)), np.eye(size)[structure_levels]
            for rows, columns in _strips(len(structure_levels)):
                products = half[rows, columns] * pattern[rows, columns]
                sums += members[rows].T @ products @ members[columns]
        return sums + sums.T


def _strips(size: int) -> Iterator[tuple[slice, slice]]:
    """Rows and columns that cover an upper triangle, in pieces that stay in the cache."""
    height = max(16, 2**16 // size)
    return ((slice(start, start + height), slice(start, size)) for start in range(0, size, height))


class _RecordState(WhitenedState):
    def __init__(self, form: RecordForm, parameters: VarianceParameters) -> None:
        super().__init__(form, parameters)
        self.shares, count = form.shares, form.design.n_records
        self.seconds_per_column = count**2 / FLOPS
        total = np.zeros((count, count))
        for share, covariance, rhos in zip(
            self.shares, parameters.covariances, parameters.autocorrelations, strict=True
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
        if self.restricting.size:
            absorbed = self.whiten_transposed(self.restricting)
            half = blas.dsyrk(-1.0, absorbed, beta=1.0, c=half, lower=1, overwrite_c=1)
        np.fill_diagonal(half, half.diagonal() / 2)
        parameters = self.parameters
        settings = zip(
            self.shares, parameters.covariances, parameters.autocorrelations, strict=True
        )
        return [share.traces(half.T, own, rhos) for share, own, rhos in settings]
