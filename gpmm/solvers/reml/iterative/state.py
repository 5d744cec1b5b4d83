"""The iterative form at one point: derivatives, effects and their errors."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from gpmm.machine import FLOPS, too_slow
from gpmm.solvers.reml.form import Direction, State, VarianceParameters
from gpmm.solvers.reml.iterative import prediction
from gpmm.solvers.reml.iterative.equations import Equations
from gpmm.solvers.reml.iterative.prediction import Simulation
from gpmm.solvers.reml.prediction import Terms
from gpmm.solvers.solution import ValuePart

if TYPE_CHECKING:
    from gpmm.solvers.reml.iterative.form import IterativeForm

_JOINT_CELLS = 1 << 25  # records by combinations, for a covariance that is not forced


class IterativeState(State):
    """Nothing is solved until it is asked for. ``loglik`` is only the optimiser's tally."""

    loglik = 0.0

    def __init__(self, form: "IterativeForm", parameters: VarianceParameters) -> None:
        self._form, self.model, self.plan, self.design = form, form.model, form.plan, form.design
        self._equations = Equations(form.model, parameters.covariances)
        self._simulation = Simulation(self._equations, form.plan, form.seed)

    def derivatives(self, directions: Sequence[Direction]) -> tuple[np.ndarray, np.ndarray]:
        return self.chained_derivatives(directions, sparse.eye_array(len(directions), format="csr"))

    def chained_derivatives(
        self, directions: Sequence[Direction], jacobian: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        places = self._form.entry_places
        chosen = [places[own.component, *sorted(own.entry or ())] for own in directions]
        mixtures = sparse.csr_array(
            sparse.eye_array(len(places), format="csc")[:, chosen] @ jacobian
        )
        scores, information = self._form.scores.derivatives(self._equations, mixtures)
        scores, count = scores[chosen], scores.shape[1]
        score = scores.mean(axis=1)
        self.score_noise = (scores - score[:, None]) / np.sqrt(count * (count - 1))
        return score, information

    def effects(self) -> tuple[np.ndarray, list[np.ndarray]]:
        equations, response = self._equations, self.model.response[:, None]
        guess = self._form.finish(equations)
        projected = equations.solve(response, 0, guess, self.plan.accuracy)[0]
        terms = range(len(self.design.terms))
        effects = [equations.effects(number, projected, float)[..., 0] for number in terms]
        fixed = equations.coefficients(response, projected)[:, 0]
        self.model.context = None  # the fit's progress bar is about to close
        return fixed, effects

    def values(self, term: int, effects: np.ndarray) -> np.ndarray:
        return self.model.terms[term].relationship.values(effects)

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        first = "The equations were solved in the iterative form, which gives no likelihood. "
        if self.score_noise is None:
            first += "The variances are held, so the effects are plain BLUPs."
        else:
            first += (
                f"The variances and their standard errors are approximate: they rest on "
                f"{self.plan.probes:,} random vectors, whose Monte Carlo error is 'mc_error'."
            )
        second = (
            f"Reliabilities and prediction errors are approximate: those of many effects come "
            f"from {self.plan.samples:,} simulations, which put a Monte Carlo error of at most "
            f"{0.5 / self.plan.samples**0.5:.3f} on a reliability."
        )
        return first, second, *([self._form.workers.note] if self._form.workers else [])

    def project(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        equations, scales = self._equations, self.model.scales[:, None]
        scaled, solved = scales * values, np.empty(values.shape)
        for span in self.plan.batches(values.shape[1]):
            solved[:, span] = equations.solve(scaled[:, span], self.plan.accuracy)[0]
        return equations.coefficients(scaled, solved), scales * solved

    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray | None:
        count, size = combinations.shape
        if size > max(16, count):
            return self.combination_covariance({}, False, combinations)
        whole = self._fixed_covariance
        return None if whole is None else combinations @ (combinations @ whole).T

    def fixed_variances(self, combinations: sparse.csr_array) -> np.ndarray | None:
        if combinations.shape[1] > 16:
            return self.combination_variances({}, combinations.shape[0] <= 16, combinations)
        whole = self._fixed_covariance
        return None if whole is None else combinations.multiply(combinations @ whole).sum(axis=1)

    @cached_property
    def _fixed_covariance(self) -> np.ndarray | None:
        """Up to 16 columns cost no more than the effects did, so they are always given."""
        size = self.design.fixed.shape[1]
        return self.combination_covariance({}, size <= 16, sparse.eye_array(size, format="csr"))

    def combination_covariance(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        count, n = _count(terms, fixed), self.design.n_records
        seconds = self._solving_seconds(terms, count) + 4 * n * count**2 / FLOPS
        if too_slow(seconds, force) or (n * count > _JOINT_CELLS and not force):
            return None
        return prediction.solved_covariance(self._equations, self.plan, terms, fixed, count)

    def combination_variances(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        count, equations = _count(terms, fixed), self._equations
        if count > self.plan.samples:
            if too_slow(self._simulation.seconds(), force):
                return None
            priors = prediction.prior_variances(equations, terms, count)
            if fixed is not None:
                priors[np.diff(fixed.indptr) > 0] = np.nan
            squares = self._simulation.squares(terms, fixed, count)
            return prediction.error_variances(squares, priors, self.plan.samples)
        if too_slow(self._solving_seconds(terms, count), force):
            return None
        result = np.zeros(count)
        for span in self.plan.batches(count):
            some = {number: weights[span] for number, weights in terms.items()}
            own = None if fixed is None else fixed[span]
            joint = prediction.solved_covariance(equations, self.plan, some, own, len(result[span]))
            result[span] = joint.diagonal()
        return np.maximum(result, 0)

    def effect_variances(self, term: int, force: bool) -> np.ndarray | None:
        own = self.design.terms[term]
        if not own.relationship.has_factor and own.n_effects == own.n_levels:
            every = ValuePart(term, np.arange(own.n_levels), np.arange(own.n_groups))
            return self.value_variances([every], force)
        if too_slow(self._simulation.seconds(), force):
            return None
        priors = np.tile(self._equations.covariances[term].diagonal(), own.copies)
        priors = np.outer(own.relationship.effect_variances(), priors)
        squares = self._simulation.effect_squares(term)
        return prediction.error_variances(squares, priors, self.plan.samples)

    def _solving_seconds(self, terms: Terms, count: int) -> float:
        products = (
            self.design.terms[number].relationship.product_seconds(count) for number in terms
        )
        return 2 * max(count, 16) * self.plan.solve_seconds + sum(products)


def _count(terms: Terms, fixed: sparse.csr_array | None) -> int:
    return next(iter(terms.values())).shape[0] if fixed is None else fixed.shape[0]
