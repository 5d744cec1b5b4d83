"""A generalised model, from its design to a `Solution`."""

from typing import TYPE_CHECKING

import numpy as np

from gpmm.design import Design
from gpmm.errors import ModelError
from gpmm.linalg.threads import blas_threads
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml import estimates
from gpmm.solvers.reml.laplace.form import LaplaceForm, LaplaceState, cheapest, working_design
from gpmm.solvers.reml.laplace.remarks import remarks
from gpmm.solvers.reml.optimiser import Optimiser, Progress
from gpmm.solvers.reml.parameters import ParameterSpace
from gpmm.solvers.reml.starts import default_starts, search
from gpmm.solvers.reml.steps import Iterate
from gpmm.solvers.reml.uncertainty import Uncertainty
from gpmm.solvers.solution import Component, Solution

if TYPE_CHECKING:
    from gpmm.solvers.reml.solver import RemlOptions

_MOST_DIFFERENCED = 12  # variance parameters, each of which costs an evaluation


def cost(design: Design, options: "RemlOptions", context: Context) -> Cost:
    return cheapest(working_design(design), options.form, context)[1]


@blas_threads()
def solve(design: Design, options: "RemlOptions", context: Context) -> Solution:
    if options.checkpoint:
        raise ModelError("A fit with a family writes no checkpoint.")
    working = working_design(design)
    linear, expected = cheapest(working, options.form, context)
    form, space = LaplaceForm(design, working, linear), ParameterSpace(working, working.response)
    optimiser = Optimiser(form, space, Progress(space.start()), options.tol or 1e-8)
    optimiser.orient()
    optimiser.run(
        options.max_iter, lambda at, change: context.report(loglik=at.loglik, change=change)
    )
    starts = options.starts or default_starts(optimiser, expected.seconds)
    best = search(optimiser, starts, options.max_iter, context) or optimiser
    best.drop_uninformed()
    form.looseness = 0
    final = _Final(form, space, best.current.vector, best.current.floor)
    state = final.state
    assert isinstance(state, LaplaceState)
    uncertainty = state.uncertainty = final.uncertainty(form)
    fixed, effects = state.effects()
    *terms, _ = estimates.components(final, uncertainty, effects)
    notes, warnings = estimates.remarks(working, final, uncertainty)
    family = state.mode.effects.family
    more = remarks(design, state, form.search.eta(state.mode.effects))
    notes, warnings = notes + more[0], warnings + more[1]
    added = family.liability_variance(
        float(np.average(design.response, weights=form.search.weights))
    )
    own = {
        "parameter": np.array(family.parameter_names, object),
        "estimate": np.array(family.parameters),
        "std_error": family.errors(state.mode.own_covariance),
    }
    unused = ["The Dask client was not used: a family is fitted in this process."]
    return Solution(
        fixed=fixed,
        terms=tuple(terms),
        residual=Component(np.array([[added]]), label="implied by the family"),
        converged=best.converged,
        iterations=optimiser.progress.iterations,
        loglik=final.loglik,
        inference=state,
        notes=(f"The likelihood is Laplace's approximation, in the {linear} form.", *notes),
        warnings=(*warnings, *unused * (context.client is not None)),
        tables={"family": own} if family.parameters else {},
        restricted=False,
        family=family,
    )


class _Final(Iterate):
    """The maximum. The working model's average information guides the steps well, but ignores how
    the weights follow the variances, so standard errors come from differences of the score."""

    _observed: np.ndarray | None = None

    @property
    def information(self) -> np.ndarray:
        return super().information if self._observed is None else self._observed

    def uncertainty(self, form: LaplaceForm) -> Uncertainty:
        space, average = self.space, Uncertainty(self)
        regular = all(block.structure.linear for block in space.estimated)
        if not regular or average.uninformed.any() or space.free.sum() > _MOST_DIFFERENCED:
            return average
        inside = np.isfinite(average.errors[len(space.directions) :][space.free])
        singular = (
            b.component.width > 1 and b.boundary(self.vector).any() for b in space.estimated
        )
        if not inside.any() or any(singular):
            return average
        observed, form.looseness = self.information.copy(), 1e-5
        for place in np.flatnonzero(inside):
            vector, length = self.vector.copy(), 3e-3 / np.sqrt(observed[place, place])
            vector[np.flatnonzero(space.free)[place]] += length
            try:
                fall = self.gradient - Iterate(form, space, vector, self.floor).gradient
            except np.linalg.LinAlgError:
                return average
            observed[inside, place] = fall[inside] / length
        observed = (observed + observed.T) / 2
        if np.linalg.eigvalsh(observed[np.ix_(inside, inside)])[0] <= 0:
            return average
        self._observed = observed
        return Uncertainty(self)
