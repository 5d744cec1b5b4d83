"""Laplace's likelihood as a form, so that the optimiser of the linear model can climb it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from gpmm.design import Design, Given
from gpmm.errors import ModelError
from gpmm.linalg.least_squares import LeastSquares
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml.costs import expected_evaluations
from gpmm.solvers.reml.form import Direction, Form, State, VarianceParameters
from gpmm.solvers.reml.laplace.errors import Excess
from gpmm.solvers.reml.laplace.mode import Mode, ModeSearch
from gpmm.solvers.reml.laplace.reweighting import RecordReweighting, SparseReweighting
from gpmm.solvers.reml.prediction import Terms
from gpmm.solvers.reml.records import RecordForm
from gpmm.solvers.reml.sparse import SparseForm
from gpmm.solvers.solution import ValuePart

_REWEIGHTINGS: dict[
    str, tuple[type[SparseForm | RecordForm], type[SparseReweighting | RecordReweighting]]
] = {
    "sparse": (SparseForm, SparseReweighting),
    "records": (RecordForm, RecordReweighting),
}
_STEPS = 5  # to the mode, at each evaluation


def working_design(design: Design) -> Design:
    """The linear model on the link's scale, where variances are of the order of one."""
    held = replace(design.residual, weights=None, given=Given(np.ones((1, 1)), held=True))
    return replace(design, response=np.ones(design.n_records), residual=held, family=None)


def cheapest(working: Design, name: str, context: Context) -> tuple[str, Cost]:
    """The linear form to reweight, and the cost of the whole fit."""
    if name not in ("auto", *_REWEIGHTINGS):
        raise ModelError(f"The form {name!r} fits no family. The forms 'sparse' and 'records' do.")
    names = ["sparse"] if not working.terms else list(_REWEIGHTINGS) if name == "auto" else [name]
    costs = {own: _REWEIGHTINGS[own][0].cost(working, context) for own in names}
    best = min(costs, key=lambda own: (2 * costs[own].memory > context.memory, costs[own].seconds))
    return best, Cost(_STEPS * costs[best].seconds, 2 * costs[best].memory)


class LaplaceForm(Form):
    """The fixed effects and the family's parameters are maximised at each evaluation.

    Attributes
    ----------
    looseness : how roughly, while the variances still move much; see `ModeSearch.find`
    """

    name = "laplace"

    def __init__(self, design: Design, working: Design, linear: str, cost: Cost) -> None:
        self._step_seconds = cost.seconds / _STEPS / expected_evaluations(working)
        self.design, self.reml, self.looseness = working, False, 1e-6
        reweighting = _REWEIGHTINGS[linear][1](working)
        self.components = reweighting.components
        remainder = LeastSquares(design.fixed).split(np.ones(design.n_records))[1]
        self.search = ModeSearch(design, reweighting, bool(np.abs(remainder).max() < 1e-6))

    @classmethod
    def cost(cls, design: Design, context: Context) -> Cost:
        return cheapest(working_design(design), "auto", context)[1]

    def evaluate(self, parameters: VarianceParameters) -> "LaplaceState":
        mode = self.search.find(parameters, self.looseness)
        return LaplaceState(self.design, mode, Excess(self.search, mode, self._step_seconds))


class LaplaceState(State):
    """Its errors are those of the working model, with those of the coefficients corrected."""

    def __init__(self, design: Design, mode: Mode, excess: Excess) -> None:
        self.design, self.mode, self.loglik, self.excess = design, mode, mode.loglik, excess
        working = self.working = mode.working
        residual = replace(working.components[-1], values=working.weights**-0.5)
        working.components = (*working.components[:-1], residual)
        working.fixed, working.projected = mode.effects.fixed, mode.effects.alpha

    def derivatives(self, directions: Sequence[Direction]) -> tuple[np.ndarray, np.ndarray]:
        return self.chained_derivatives(directions, sparse.eye_array(len(directions), format="csr"))

    def chained_derivatives(
        self, directions: Sequence[Direction], jacobian: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score is the working model's, plus what the weights add as the mode moves."""
        working = self.working
        score, information = working.chained_derivatives(directions, jacobian)
        pulls = [
            self.mode.pull @ own.variates(working.projected, *working.parameters[number])
            for number, own in enumerate(working.components)
        ]
        return score + np.concatenate(pulls)[working._positions(directions)], information

    def effects(self) -> tuple[np.ndarray, list[np.ndarray]]:
        return self.working.effects()

    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray:
        return self.working.fixed_covariance(combinations) + self.excess.among(combinations)

    def fixed_variances(self, combinations: sparse.csr_array) -> np.ndarray:
        return self.working.fixed_variances(combinations) + self.excess.among(combinations, True)

    def effect_variances(self, term: int, force: bool) -> np.ndarray | None:
        return self.working.effect_variances(term, force)

    def value_variances(self, parts: Sequence[ValuePart], force: bool) -> np.ndarray | None:
        return self.working.value_variances(parts, force)

    def combination_variances(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        found = self.working.combination_variances(terms, force, fixed)
        if found is None or fixed is None:
            return found
        return found + self.excess.among(fixed, True)

    def combination_covariance(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        found = self.working.combination_covariance(terms, force, fixed)
        if found is None or fixed is None:
            return found
        return found + self.excess.among(fixed)
