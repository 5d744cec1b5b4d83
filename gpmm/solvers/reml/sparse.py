"""The sparse form: Henderson's equations, with traces from a selected inverse."""

from functools import cached_property

import numpy as np
from scipy import sparse

from gpmm.design import Design
from gpmm.linalg.dense_cholesky import product
from gpmm.linalg.sparse_cholesky import SparseCholesky
from gpmm.machine import too_slow
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml import prediction, sparse_cost
from gpmm.solvers.reml.equations import Assembly
from gpmm.solvers.reml.form import Form, VarianceParameters
from gpmm.solvers.reml.prediction import Kept, Terms, batches
from gpmm.solvers.reml.projection import ProjectedState, Traces


class SparseForm(Form):
    """Suits factors, pedigrees and grids. Dense kinships join the dense tail of the factor."""

    name = "sparse"

    def __init__(self, design: Design, context: Context, reml: bool = True) -> None:
        super().__init__(design, context, reml)
        self.equations = sparse_cost.equations_of(design)
        self.assembly = Assembly(self.equations)

    @classmethod
    def cost(cls, design: Design, context: Context) -> Cost:
        return sparse_cost.cost(design, context)

    @classmethod
    def least_cost(cls, design: Design) -> Cost:
        return sparse_cost.least_cost(design)

    def evaluate(self, parameters: VarianceParameters) -> ProjectedState:
        return SparseState(self, parameters)


class SparseState(ProjectedState):
    def __init__(self, form: SparseForm, parameters: VarianceParameters) -> None:
        super().__init__(form, parameters)
        equations, assembly = self.equations, self.assembly = form.equations, form.assembly
        self.seconds_per_column = sparse_cost.column_seconds(equations)
        covariance, rhos = parameters[-1]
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
            determinant += term.prior(rhos)[1]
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
        result = product(values.T, weighted) - product(whitened.T, whitened)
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
        return [*result, self.equations.residual.traces(*parameters[-1], totals)]

    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray:
        """Also of combinations that go on to the other unknowns."""
        count, size = combinations.shape[0], self.equations.size
        if count * size <= 2**25:
            whitened = self._factor.whiten(self._columns(combinations))
            return product(whitened.T, whitened)
        solved = (self._factor.solve(self._columns(combinations[k])) for k in batches(count, size))
        return np.hstack([combinations @ own[: combinations.shape[1]] for own in solved])

    def fixed_variances(self, combinations: sparse.csr_array) -> np.ndarray:
        return self._solved(combinations, self._selected(combinations))

    def combination_covariance(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        if not terms or any(self.equations.terms[number].dense for number in terms):
            return super().combination_covariance(terms, force, fixed)
        combinations, rest = self._on_unknowns(terms, fixed)
        if too_slow(2 * combinations.shape[0] * self.seconds_per_column, force):
            return None
        prior = sum(own.partners @ own.picks.T for own in prediction.summands_of(self, rest))
        return self.fixed_covariance(combinations) + prior

    def _variances(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None, repeats: int, kept: Kept
    ) -> np.ndarray | None:
        """From the selected inverse, and by solving only for the combinations that it lacks."""
        if any(self.equations.terms[number].dense for number in terms):
            return super()._variances(terms, force, fixed, repeats, kept)
        combinations, rest = self._on_unknowns(terms, fixed)
        found = self._selected(combinations)
        if too_slow(repeats * np.isnan(found).sum() * self.seconds_per_column, force):
            return None
        priors = (own.partners * own.picks for own in prediction.summands_of(self, rest))
        return self._solved(combinations, found) + sum(own.sum(axis=1) for own in priors)

    def _on_unknowns(
        self, terms: Terms, fixed: sparse.csr_array | None
    ) -> tuple[sparse.csr_array, Terms]:
        """The combinations of unknowns, and those of independent effects that have no records."""
        equations, count = self.equations, next(iter(terms.values())).shape[0]
        blocks = [sparse.csr_array((count, len(self.fixed))) if fixed is None else fixed]
        blocks.append(sparse.csr_array((count, equations.n_gaps)))
        rest: dict[int, sparse.csr_array] = {}
        for number, term in enumerate(equations.terms):
            own = terms.get(number, sparse.csr_array((count, 0))).astype(float).tocsr(copy=True)
            variances = self.parameters.covariances[number].diagonal()
            own.data *= variances[own.indices // term.relationship.n_levels % len(variances)] > 0
            selected, unrecorded = term.select(own)
            blocks.append(selected)
            rest |= {number: unrecorded} if unrecorded.nnz else {}
        return sparse.hstack(blocks, format="csr") @ self._transform, rest

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._factor.selected_inverse()

    def _selected(self, combinations: sparse.csr_array) -> np.ndarray:
        """The variances of short combinations within the selected inverse; NaN for the others."""
        combinations, plan = sparse.csr_array(combinations), self.assembly.plan
        lengths = np.diff(combinations.indptr)
        result = np.where(lengths, np.nan, 0)
        worthwhile = len(lengths) * self.seconds_per_column > plan.seconds
        for length in np.unique(lengths[(lengths > 0) & (lengths <= 64) & worthwhile]):
            alike, (first, second) = np.flatnonzero(lengths == length), np.triu_indices(length)
            for rows in (alike[span] for span in batches(len(alike), 8 * len(first))):
                entries = combinations.indptr[rows, None] + np.arange(length)
                index, weights = combinations.indices[entries], combinations.data[entries]
                places = plan.locate(index[:, first], index[:, second])
                inverse = np.where(places < 0, np.nan, self._inverse[places])
                result[rows] = (weights[:, first] * weights[:, second] * inverse) @ (
                    2 - (first == second)
                )
        return result

    def _solved(self, combinations: sparse.csr_array, found: np.ndarray) -> np.ndarray:
        """Fills in the variances that are NaN."""
        rest = np.flatnonzero(np.isnan(found))
        for rows in (rest[span] for span in batches(len(rest), self.equations.size)):
            whitened = self._factor.whiten(self._columns(combinations[rows]))
            found[rows] = np.einsum("ij,ij->j", whitened, whitened)
        return found

    def _columns(self, combinations: sparse.csr_array) -> np.ndarray:
        padding = self.equations.size - combinations.shape[1]
        return np.pad(combinations.T.toarray(), ((0, padding), (0, 0)))

    def _totals(self, weighted: np.ndarray) -> np.ndarray:
        return self._transform.T @ (self.equations.incidence.T @ weighted)

    def _halves(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = self.equations.n_gaps
        weighted = self._precision @ (np.pad(values, ((0, gaps), (0, 0))) if gaps else values)
        return weighted[: len(values)], self._factor.whiten(self._totals(weighted))
