"""The sparse form: Henderson's equations, with traces from a selected inverse."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.design import Design, PrecisionBasis
from gpmm.linalg.sparse_backends import get_backend
from gpmm.linalg.sparse_cholesky import SparseCholesky
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml import prediction
from gpmm.solvers.reml.costs import ELEMENTS, FLOPS, kernel_cost, whole_fit
from gpmm.solvers.reml.equations import Assembly, MixedModelEquations
from gpmm.solvers.reml.form import Form, VarianceParameters
from gpmm.solvers.reml.memo import remembered
from gpmm.solvers.reml.projection import ProjectedState, Traces
from gpmm.solvers.solution import ValuePart

_ENTRY_BYTES = 120  # for each entry of the equations: its patterns, places, values and copies
_ENTRY_SECONDS = 1e-7
_MOST_ANALYSED = 3e7  # entries, for an estimate of cost


def _equations_of(design: Design) -> MixedModelEquations:
    backend = get_backend()
    return remembered(design, backend.name, lambda: MixedModelEquations(design, backend))


class SparseForm(Form):
    """Suits factors, pedigrees and grids. Dense kernels join the dense tail of the factor."""

    name = "sparse"

    def __init__(self, design: Design, context: Context, reml: bool = True) -> None:
        super().__init__(design, context, reml)
        self.equations = _equations_of(design)
        self.assembly = Assembly(self.equations)

    @classmethod
    def cost(cls, design: Design, context: Context) -> Cost:
        equations = _equations_of(design)
        least = cls.least_cost(design)
        if least.memory > context.memory:
            return least
        if (entries := _own_entries(equations)) > _MOST_ANALYSED and equations.rotates:
            # Wide covariance matrices: their blocks decide the cost, and analysing them is slow.
            width = max(term.width for term in equations.terms)
            each = Cost(entries * (3 * _ENTRY_SECONDS + 2e-9 * width), entries * _ENTRY_BYTES)
            return whole_fit(design, least, each, entries / ELEMENTS)
        plan, stored = equations.plan, float(equations.plan.counts.sum())
        work = _ENTRY_SECONDS * plan.pattern.nnz * (3 if equations.rotates else 0.3)
        memory = _ENTRY_BYTES * plan.pattern.nnz + 50 * stored + 32 * float(plan.n_tail) ** 2
        setup = _setup_cost(equations)
        setup = Cost(setup.seconds + (0 if plan.diagonal_head else 0.4), setup.memory)
        evaluation = Cost(plan.seconds + work + 3e-3, memory)
        return whole_fit(design, setup, evaluation, _column_seconds(equations))

    @classmethod
    def least_cost(cls, design: Design) -> Cost:
        """From counts alone, so that hopeless equations are never analysed."""
        equations = _equations_of(design)
        dense = float(sum(term.stop - term.start for term in equations.terms if term.dense))
        entries = _own_entries(equations)
        evaluation = Cost(
            dense**3 / FLOPS + _ENTRY_SECONDS * entries / 4 + 3e-3,
            32 * dense**2 + _ENTRY_BYTES * entries,
        )
        return whole_fit(design, _setup_cost(equations), evaluation, 0)

    def evaluate(self, parameters: VarianceParameters) -> ProjectedState:
        return _SparseState(self, parameters)


def _own_entries(equations: MixedModelEquations) -> float:
    """The entries in the terms' diagonal blocks."""
    entries = 0.0
    for own in equations.terms:
        entries += float(own.width) ** 2 * len(own.keys)
        if isinstance(own.term.basis, PrecisionBasis):
            entries += float(own.term.basis.precision.nnz) * own.term.n_groups
    return entries


def _setup_cost(equations: MixedModelEquations) -> Cost:
    dense = [term.component for term in equations.terms if term.dense]
    kernels, cubes, squares = kernel_cost(dense), 0.0, 0.0
    for component in dense:
        sizes = np.bincount(component.equation_numbers[0]).astype(float)
        cubes, squares = cubes + np.sum(sizes**3), squares + np.sum(sizes**2)
    count = equations.fixed.shape[0]
    per_record = (
        equations.fixed.nnz + sum(len(t.component.values) for t in equations.terms)
    ) / count
    entries = equations.fields.n_entries * (1 + per_record)
    return Cost(
        kernels.seconds + 2 * cubes / FLOPS + entries * (_ENTRY_SECONDS + per_record / ELEMENTS),
        kernels.memory + 8 * squares + 100 * entries,
    )


def _column_seconds(equations: MixedModelEquations) -> float:
    plan = equations.plan
    elements = plan.counts.sum() / 2 + 4 * plan.size + equations.incidence.nnz / 2
    return (elements + 3 * len(equations.residual.first)) / ELEMENTS + plan.n_tail**2 / FLOPS


class _SparseState(ProjectedState):
    def __init__(self, form: SparseForm, parameters: VarianceParameters) -> None:
        super().__init__(form, parameters)
        equations, assembly = self.equations, self.assembly = form.equations, form.assembly
        self.seconds_per_column = _column_seconds(equations)
        covariance, rhos = parameters.covariances[-1], parameters.autocorrelations[-1]
        values, determinant = equations.residual.values(covariance, rhos)
        self._precision = equations.residual.matrix(values)
        self._roots = [
            term.root(own, covariance.diagonal().min())
            for term, own in zip(equations.terms, parameters.covariances, strict=False)
        ]
        self._transform = equations.transform(self._roots)
        self._values = values
        self._traced = self._factorise(self._transform)
        self._factor = self._traced[-1]
        if not self.reml:  # the equations of the random effects alone
            random = np.arange(equations.size) >= self.design.fixed.shape[1]
            self._traced = self._factorise(self._transform @ sparse.diags_array(1.0 * random), True)
        fixed, projected = self.project(self.design.response[:, None])
        self.fixed, self.projected = fixed[:, 0], projected[:, 0]
        for term, rhos in zip(equations.terms, parameters.autocorrelations, strict=False):
            determinant += term.log_determinant(rhos)[0]
        determinant += assembly.log_determinant + self._traced[-1].log_determinant
        self.set_loglik(determinant, self.design.response @ self.projected)

    def _factorise(
        self, transform: sparse.csr_array, without_fixed: bool = False
    ) -> tuple[sparse.csr_array, np.ndarray, SparseCholesky]:
        assembly = self.assembly
        products = assembly.cross_products(self._values, transform)
        buffer = assembly.buffer(products, self.parameters)
        if without_fixed:
            buffer[assembly.plan.locate(*[np.arange(self.design.fixed.shape[1])] * 2)] = 1
        return transform, products, SparseCholesky(assembly.plan, buffer, assembly.ties)

    def project(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.pad(values, ((0, self.equations.n_gaps), (0, 0)))
        solution = self._transform @ self._factor.solve(self._totals(self._precision @ padded))
        projected = self._precision @ (padded - self.equations.incidence @ solution)
        return solution[: self.design.fixed.shape[1]], projected[: len(values)]

    def gram(self, values: np.ndarray) -> np.ndarray:
        weighted, whitened = self._halves(values)
        result = values.T @ weighted - whitened.T @ whitened
        return (result + result.T) / 2

    def quadratics(self, values: np.ndarray) -> np.ndarray:
        weighted, whitened = self._halves(values)
        return np.einsum("ij,ij->j", values, weighted) - np.einsum("ij,ij->j", whitened, whitened)

    def traces(self) -> list[Traces]:
        (transform, products, factor), assembly = self._traced, self.assembly
        parameters, inverse = self.parameters, factor.selected_inverse()
        result = [
            (
                assembly.covariance_traces(number, root, products, inverse),
                assembly.axis_traces(number, parameters.autocorrelations[number], inverse),
            )
            for number, root in enumerate(self._roots)
        ]
        totals = assembly.class_totals(inverse, transform)
        setting = parameters.covariances[-1], parameters.autocorrelations[-1]
        return [*result, self.equations.residual.traces(*setting, totals)]

    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray:
        count, padding = combinations.shape[0], self.equations.size - combinations.shape[1]
        if count * self.equations.size <= 2**25:
            whitened = self._factor.whiten(np.pad(combinations.T.toarray(), ((0, padding), (0, 0))))
            return whitened.T @ whitened
        rows = (np.pad(combinations[[row]].toarray()[0], (0, padding)) for row in range(count))
        return np.array([combinations @ self._factor.solve(row)[: len(self.fixed)] for row in rows])

    def fixed_variances(self, combinations: sparse.csr_array) -> np.ndarray:
        combinations = sparse.csr_array(combinations)
        lengths = np.diff(combinations.indptr)
        result = np.full(len(lengths), np.nan)
        if len(lengths) * self.seconds_per_column > self.assembly.plan.seconds:
            for length in np.unique(lengths[lengths <= 64]):
                rows = np.flatnonzero(lengths == length)
                places = combinations.indptr[rows, None] + np.arange(length)
                blocks, weights = (
                    self._blocks(combinations.indices[places]),
                    combinations.data[places],
                )
                result[rows] = np.einsum("ij,ijk,ik->i", weights, blocks, weights)
        rest = np.flatnonzero(np.isnan(result))
        result[rest] = self._solved_variances(combinations[rest])
        return result

    def value_variances(self, parts: Sequence[ValuePart], force: bool) -> np.ndarray | None:
        """From the selected inverse, and by solving only for the pairs that it lacks."""
        terms = [self.equations.terms[part.term] for part in parts]
        if any(term.dense for term in terms):
            return super().value_variances(parts, force)
        result, index = np.zeros((len(parts[0].levels), len(parts[0].groups))), np.zeros(0)
        for column in range(result.shape[1]):
            previous, unknowns, rows = index, [], []
            for part, term in zip(parts, terms, strict=True):
                group, root = part.groups[column], self._roots[part.term]
                first = term.find(group // term.width, levels := prediction.levels_in(part, column))
                structure_levels = first[:, None] + len(term.keys) * np.arange(term.width)
                unknowns.append(np.where(first[:, None] < 0, -1, structure_levels))
                rows.append(np.atleast_1d(root[group % len(root)]))
                result[(first < 0) & (levels >= 0), column] += rows[-1] @ rows[-1]  # no records
            index, weights = np.hstack(unknowns), np.concatenate(rows)
            if not np.array_equal(index, previous):
                blocks = self._blocks(index)
            variances = blocks @ weights @ weights
            rest = np.flatnonzero(np.isnan(variances))
            seconds = len(rest) * result.shape[1] * self.seconds_per_column
            if not force and seconds > prediction.PATIENCE:
                return None
            row, place = np.nonzero(index[rest] >= 0)
            entries = weights[place], (row, index[rest][row, place])
            combinations = sparse.csr_array(entries, (len(rest), self.equations.size))
            variances[rest] = self._solved_variances(combinations)
            prior = sum(prediction.group_variance(self, part, column) for part in parts)
            result[:, column] = (result[:, column] + variances) * (prior > 0)
        return result

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._factor.selected_inverse()

    def _blocks(self, index: np.ndarray) -> np.ndarray:
        """The (N, w, w) inverse among (N, w) unknowns: zero for -1, and NaN where not selected."""
        result = np.zeros((*index.shape, index.shape[1]))
        for start, stop in prediction.batches(len(index), 8 * index.shape[1] ** 2):
            first, second = np.broadcast_arrays(index[start:stop, :, None], index[start:stop, None])
            present = (first >= 0) & (second >= 0)
            places = self.assembly.plan.locate(first[present], second[present])
            result[start:stop][present] = np.where(places < 0, np.nan, self._inverse[places])
        return result

    def _solved_variances(self, combinations: sparse.csr_array) -> np.ndarray:
        result = np.zeros(combinations.shape[0])
        for start, stop in prediction.batches(len(result), self.equations.size):
            right = np.zeros((self.equations.size, stop - start))
            right[: combinations.shape[1]] = combinations[start:stop].T.toarray()
            result[start:stop] = np.sum(self._factor.whiten(right) ** 2, axis=0)
        return result

    def _totals(self, weighted: np.ndarray) -> np.ndarray:
        return self._transform.T @ (self.equations.incidence.T @ weighted)

    def _halves(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = self.equations.n_gaps
        weighted = self._precision @ (np.pad(values, ((0, gaps), (0, 0))) if gaps else values)
        return weighted[: len(values)], self._factor.whiten(self._totals(weighted))
