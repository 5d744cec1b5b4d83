"""A generalised model, from its design to a `Solution`."""

from typing import TYPE_CHECKING

import numpy as np

from gpmm.design import Design
from gpmm.errors import ModelError
from gpmm.linalg.threads import blas_threads
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml import estimates
from gpmm.solvers.reml.laplace.errors import Maximum
from gpmm.solvers.reml.laplace.form import LaplaceForm, cheapest, working_design
from gpmm.solvers.reml.laplace.remarks import remarks
from gpmm.solvers.reml.optimiser import Optimiser, Progress
from gpmm.solvers.reml.parameters import ParameterSpace
from gpmm.solvers.reml.starts import default_starts, search
from gpmm.solvers.solution import Component, Solution

if TYPE_CHECKING:
    from gpmm.solvers.reml.solver import RemlOptions


def cost(design: Design, options: "RemlOptions", context: Context) -> Cost:
    return cheapest(working_design(design), options.form, context)[1]


@blas_threads()
def solve(design: Design, options: "RemlOptions", context: Context) -> Solution:
    if options.checkpoint:
        raise ModelError("A fit with a family writes no checkpoint.")
    working = working_design(design)
    linear, expected = cheapest(working, options.form, context)
    form, space = (
        LaplaceForm(design, working, linear, expected),
        ParameterSpace(working, working.response),
    )
    optimiser = Optimiser(form, space, Progress(space.start()), options.tol or 1e-8)
    optimiser.orient()
    optimiser.run(
        options.max_iter, lambda at, change: context.report(loglik=at.loglik, change=change)
    )
    starts = options.starts or default_starts(optimiser, expected.seconds)
    best = search(optimiser, starts, options.max_iter, context) or optimiser
    best.drop_uninformed()
    form.looseness = 0
    final = Maximum(form, space, best.current.vector, best.current.floor)
    state = final.state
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
    tables = {}
    if family.parameters:
        free = state.excess.of_family if len(family.coordinates) else np.zeros((0, 0))
        tables["family"] = {
            "parameter": np.array(family.parameter_names, object),
            "estimate": np.array(family.parameters),
            "std_error": family.errors(free),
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
        tables=tables,
        restricted=False,
        family=family,
    )
