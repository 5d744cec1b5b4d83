"""The methods ``ai-reml`` and ``em-reml``."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np

from gpmm.covariance import STRUCTURES
from gpmm.design import Design
from gpmm.errors import DataError
from gpmm.linalg.least_squares import LeastSquares
from gpmm.linalg.threads import blas_threads
from gpmm.solvers.base import Capabilities, Context, Cost, Solver
from gpmm.solvers.options import Options, option
from gpmm.solvers.reml import estimates
from gpmm.solvers.reml.checkpoint import Checkpoint
from gpmm.solvers.reml.choice import choose_form
from gpmm.solvers.reml.costs import optimiser_cost
from gpmm.solvers.reml.form import Form
from gpmm.solvers.reml.laplace import fit as laplace
from gpmm.solvers.reml.memo import forget
from gpmm.solvers.reml.optimiser import Optimiser, Progress
from gpmm.solvers.reml.parameters import ParameterSpace
from gpmm.solvers.reml.starts import default_starts, search
from gpmm.solvers.reml.steps import Iterate
from gpmm.solvers.reml.uncertainty import Uncertainty
from gpmm.solvers.solution import Solution

_COSTLY_SECONDS = 10  # for a whole fit; beyond this, evaluations are spent sparingly


@dataclass(frozen=True, kw_only=True)
class RemlOptions(Options):
    tol: float | None = option(
        None,
        "Stop when a step would add less than this to the log-likelihood "
        "(by default 1e-9, or 1e-5 for a model that takes over ten seconds).",
        above=0,
    )
    reml: bool = option(True, "False maximises the full likelihood, not the restricted one.")
    max_iter: int = option(300, "The most iterations.", at_least=1)
    form: Literal["auto", "sparse", "records", "cells", "spectral", "markers", "iterative"] = (
        option("auto", "How the likelihood is evaluated; by default in the cheapest way.")
    )
    starts: int | None = option(
        None,
        "The number of starting points (by default several for a quick model that may have "
        "several maxima, otherwise one).",
        at_least=1,
    )
    probes: int | None = option(
        None,
        "The iterative form's random vectors (by default 15 to 255, by the model's size).",
        at_least=2,
    )
    checkpoint: str | None = option(
        None, "A file that is written at each iteration, and resumed from if it exists."
    )


class _Reml(Solver):
    options = RemlOptions
    em: ClassVar[bool]

    @property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        return Capabilities(
            terms=("factor", "markers", "kernel", "pedigree", "grid"),
            structures=tuple(STRUCTURES),
            residuals=(*STRUCTURES, "spatial", "sections", "known"),
            slopes=True,
            weights=True,
            given_variances=True,
            families=not self.em,
        )

    def cost(self, design: Design, options: RemlOptions, context: Context) -> Cost:
        if design.family:
            return laplace.cost(design, options, context)
        cost = self._plan(design, options, context)[1]
        return Cost(cost.seconds * (2 if self.em else 1), cost.memory)

    @blas_threads()
    def solve(self, design: Design, options: RemlOptions, context: Context) -> Solution:
        if design.family:
            return laplace.solve(design, options, context)
        checkpoint = (
            Checkpoint(options.checkpoint, self.name, design) if options.checkpoint else None
        )
        kind, cost = self._plan(design, options, context)
        offset, remainder = LeastSquares(design.fixed).split(design.response)
        centred = replace(design, response=remainder)
        space = ParameterSpace(centred, np.abs(design.response))
        if space.free.any() and design.n_records <= design.fixed.shape[1]:
            raise DataError(
                f"The {design.fixed.shape[1]:,} fixed effects use up all {design.n_records:,} "
                "records, which leaves none to estimate variances from."
            )
        saved = checkpoint.read(space) if checkpoint else None
        costly = cost.seconds > _COSTLY_SECONDS
        progress = saved[0] if saved else Progress(space.start(), self.em)
        if checkpoint and not saved:  # a path that cannot be written fails before the work
            checkpoint.write(progress, [])
        more: dict[str, Any] = {} if kind.exact else {"probes": options.probes}
        form = kind(centred, context, options.reml, **more)
        tol, patience = options.tol or form.tol or (1e-5 if costly else 1e-9), 4 if costly else 12
        optimiser = (kind.optimiser or Optimiser)(form, space, progress, tol, patience)
        forget(design)
        notes = [f"The likelihood was evaluated in the {kind.name} form."] * kind.exact
        if checkpoint and saved and progress.iterations:
            same = np.isclose(optimiser.current.loglik, progress.loglik, rtol=1e-9, atol=1e-4)
            if kind.exact and not same:
                raise checkpoint.refusal()
            context.history[:] = saved[1]
            notes.append(f"Resumed from the checkpoint at iteration {progress.iterations:,}.")
        else:
            optimiser.orient()

        def report(iterate: Iterate, change: float) -> None:
            row = ({"loglik": iterate.loglik} if kind.exact else {}) | {"change": change}
            if checkpoint:  # first, so that a fit stopped from its progress bar loses nothing
                checkpoint.write(
                    progress, [*context.history, {"iteration": progress.iterations, **row}]
                )
            context.report(total=None, **row)

        optimiser.run(options.max_iter, report)
        starts = options.starts or default_starts(optimiser, cost.seconds)
        stopped = progress.iterations >= options.max_iter
        if better := search(optimiser, 1 if stopped else starts, options.max_iter, context):
            change = float(np.abs(better.current.vector - optimiser.current.vector).max())
            optimiser.move_to(better.current)
            optimiser.converged = better.converged
            report(better.current, change)
            notes.append(f"The likelihood has several maxima; this is the best of {starts} starts.")
        optimiser.drop_uninformed()
        if self.em and (later := progress.iterations - progress.em_iterations):
            notes.append(
                f"EM crawls near a boundary or a flat maximum, so its {progress.em_iterations:,} "
                f"iterations were followed by {later:,} with average-information steps."
            )
        unused = context.client is not None and kind.name not in ("markers", "iterative")
        warning = f"The Dask client was not used: the {kind.name} form runs in this process."
        return _solution(centred, optimiser, offset, notes, [warning] * unused)

    def _plan(
        self, design: Design, options: RemlOptions, context: Context
    ) -> tuple[type[Form], Cost]:
        own = optimiser_cost(design)
        rest = replace(context, memory=max(1.0, context.memory - own.memory))
        kind, cost = choose_form(design, options.form, rest)
        return kind, Cost(cost.seconds + own.seconds, cost.memory + own.memory)


class AiReml(_Reml):
    """Gilmour's average-information algorithm, as in De Coninck (2016), section 4.3."""

    name = "ai-reml"
    description = "REML by average-information steps"
    em = False


class EmReml(_Reml):
    """EM with Anderson's extrapolation, which hands over to AI steps where it would crawl."""

    name = "em-reml"
    description = "REML by accelerated expectation-maximisation"
    em = True


def _solution(
    design: Design, optimiser: Optimiser, offset: np.ndarray, notes: list[str], warnings: list[str]
) -> Solution:
    final = optimiser.current
    uncertainty = final.state.uncertainty = Uncertainty(final)
    fixed, effects = final.state.effects()
    *terms, residual = estimates.components(final, uncertainty, effects)
    more_notes, more_warnings = estimates.remarks(design, final, uncertainty)
    return Solution(
        fixed=offset + fixed,
        terms=tuple(terms),
        residual=residual,
        converged=optimiser.converged,
        iterations=optimiser.progress.iterations,
        loglik=final.loglik if optimiser.form.exact else None,
        inference=final.state,
        notes=(*notes, *final.state.notes, *more_notes),
        warnings=(*warnings, *more_warnings),
        carried=estimates.carried_residuals(design, final),
        restricted=optimiser.form.reml,
    )
