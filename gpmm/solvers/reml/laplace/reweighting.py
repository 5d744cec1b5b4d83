"""The sparse and the record form with new weights ``W`` at every step, and one analysis for all.

The working model has ``V = K + W⁻¹``, where ``K = Z G Z'`` is the random terms' covariance.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gpmm.covariance import Diagonal
from gpmm.design import Design, Residual
from gpmm.linalg import dense_cholesky as dense
from gpmm.linalg.sparse_backends import get_backend
from gpmm.linalg.threads import blas_threads
from gpmm.machine import FLOPS
from gpmm.solvers.reml import costs
from gpmm.solvers.reml.components import components_of
from gpmm.solvers.reml.equations import Assembly, MixedModelEquations
from gpmm.solvers.reml.form import VarianceParameters
from gpmm.solvers.reml.projection import ProjectedState, Traces, WhitenedState
from gpmm.solvers.reml.shares import RecordCovariance
from gpmm.solvers.reml.sparse import SparseState
from gpmm.solvers.reml.sparse_cost import column_seconds

_HELD: Traces = np.zeros(1), np.zeros(0)  # of the residual, which has no parameter


class Working(ProjectedState):
    """The working model at some variances and weights.

    Attributes
    ----------
    log_determinant : of ``I + W K``
    leverages : the diagonal of ``(K⁻¹ + W)⁻¹ W``, with the fixed effects taken as known
    """

    log_determinant: float
    weights: np.ndarray

    @property
    @abstractmethod
    def leverages(self) -> np.ndarray: ...

    @abstractmethod
    def solve(self, values: np.ndarray) -> np.ndarray:
        """``V⁻¹`` times (records, c) values."""


class SparseReweighting:
    """Each record is a class of the residual, so the equations are linear in the weights."""

    reml = False

    def __init__(self, design: Design) -> None:
        each = Residual("weights", Diagonal(design.n_records), np.arange(design.n_records))
        self.equations = MixedModelEquations(replace(design, residual=each), get_backend())
        self.design, self.assembly = design, Assembly(self.equations)
        self.components = (*self.equations.components[:-1], components_of(design)[-1])
        self.random = sparse.diags_array(
            1.0 * (np.arange(self.equations.size) >= design.fixed.shape[1])
        )
        self._last: (
            tuple[VarianceParameters, list[np.ndarray], sparse.csr_array, sparse.csr_array] | None
        ) = None

    def at(self, parameters: VarianceParameters, weights: np.ndarray) -> Working:
        if self._last is None or self._last[0] is not parameters:
            pairs = zip(self.equations.terms, parameters.covariances, strict=False)
            roots = [term.root(covariance, 1.0) for term, covariance in pairs]
            transform = self.equations.transform(roots)
            self._last = parameters, roots, transform, transform @ self.random
        return _SparseWorking(self, weights, *self._last)


class _SparseWorking(SparseState, Working):
    def __init__(
        self,
        form: SparseReweighting,
        weights: np.ndarray,
        parameters: VarianceParameters,
        roots: list[np.ndarray],
        transform: sparse.csr_array,
        random: sparse.csr_array,
    ) -> None:
        self.design, self.reml, self.components = form.design, False, form.components
        self.equations, self.assembly, self.parameters = form.equations, form.assembly, parameters
        self.seconds_per_column = column_seconds(form.equations)
        self.weights = self._values = weights
        steps = np.arange(len(weights) + 1)
        self._precision = sparse.csr_array((weights, steps[:-1], steps))
        self._roots, self._transform = roots, transform
        self._factor, self._traced = self._factorise(transform)[-1], self._factorise(random, True)
        priors = zip(self.equations.terms, parameters.autocorrelations, strict=False)
        self.log_determinant = sum(term.prior(rhos)[1] for term, rhos in priors)
        self.log_determinant += self.assembly.log_determinant + self._traced[-1].log_determinant

    def solve(self, values: np.ndarray) -> np.ndarray:
        (random, _, factor), incidence = self._traced, self.equations.incidence
        effects = random @ factor.solve(random.T @ (incidence.T @ (self._precision @ values)))
        return self._precision @ (values - incidence @ effects)

    @cached_property
    def leverages(self) -> np.ndarray:
        return self.weights * self.assembly.class_totals(self._random_inverse, self._traced[0])

    def traces(self) -> list[Traces]:
        assembly, products, inverse = self.assembly, self._traced[1], self._random_inverse
        own = [
            (
                assembly.covariance_traces(number, root, products, inverse),
                assembly.axis_traces(number, self.parameters.autocorrelations[number], inverse),
            )
            for number, root in enumerate(self._roots)
        ]
        return [*own, _HELD]

    @cached_property
    def _random_inverse(self) -> np.ndarray:
        return self._traced[-1].selected_inverse()


class RecordReweighting:
    """Factorises ``I + W½ K W½``, whose eigenvalues are one or more whatever the weights."""

    reml = False

    def __init__(self, design: Design) -> None:
        self.design, self.components = design, components_of(design)
        costs.form_kinships(self.components[:-1])
        self.covariance = RecordCovariance(dict(enumerate(self.components[:-1])))
        self.fixed = design.fixed.toarray()
        self._last: tuple[VarianceParameters, np.ndarray] | None = None

    def at(self, parameters: VarianceParameters, weights: np.ndarray) -> Working:
        if self._last is None or self._last[0] is not parameters:
            self._last = parameters, self.covariance.upper(parameters)
        return _RecordWorking(self, weights, *self._last)


class _RecordWorking(WhitenedState, Working):
    def __init__(
        self,
        form: RecordReweighting,
        weights: np.ndarray,
        parameters: VarianceParameters,
        covariance: np.ndarray,
    ) -> None:
        self.design, self.reml, self.components = form.design, False, form.components
        self.parameters, self.weights, self._shares = parameters, weights, form.covariance
        self.seconds_per_column = len(weights) ** 2 / FLOPS
        self._roots = np.sqrt(weights)[:, None]
        upper = covariance * self._roots
        upper *= self._roots.T
        upper.flat[:: len(upper) + 1] += 1
        self._factor = dense.factorise(upper)
        self.log_determinant = dense.log_determinant(self._factor)
        self.regress(self.whiten(form.fixed), np.zeros((len(weights), 1)), 0.0)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        return dense.substitute(self._factor, self._roots * values)

    def whiten_transposed(self, values: np.ndarray) -> np.ndarray:
        return self._roots * dense.substitute(self._factor, values, transposed=True)

    def solve(self, values: np.ndarray) -> np.ndarray:
        return self.whiten_transposed(self.whiten(values))

    @cached_property
    def leverages(self) -> np.ndarray:
        with blas_threads(len(self._factor) ** 3 / 3):
            inverted = lapack.dtrtri(self._factor, lower=1)[0]
        return 1 - np.einsum("ij,ij->j", inverted, inverted)

    def traces(self) -> list[Traces]:
        inverse = dense.invert(self._factor)
        inverse *= self._roots
        inverse *= self._roots.T
        return self.summed([self._shares.traces(inverse, self.parameters)])
