"""Further starting points, for the models whose likelihood may have several maxima."""

import numpy as np

from gpmm.errors import ModelError
from gpmm.solvers.base import Context
from gpmm.solvers.reml.optimiser import Optimiser, Progress

_SEARCH_SECONDS = 3
_MOST_STARTS = 8
_FEW_RECORDS = 30  # for each parameter; with fewer, any likelihood may have several maxima


def default_starts(first: Optimiser, seconds: float) -> int:
    """By the model, where its first start ended, and the seconds that one start should take.

    A worse maximum nearly always has something on the boundary that the best one has not.
    """
    space = first.space
    if not (space.free.any() and first.form.exact) or any(own.given for own in space.estimated):
        return 1
    flags, count = space.boundary(first.current.vector), space.blocks[-1].component.n_records
    bounded = [own.component for own in space.blocks if flags[own.directions].any()]
    curved = any(not own.structure.linear for own in space.estimated)
    spatial = any(own.component.n_autocorrelations for own in space.blocks)
    if not first.converged or (bounded and (curved or count < _FEW_RECORDS * space.free.sum())):
        wanted = _MOST_STARTS
    elif spatial and any(own.n_autocorrelations or own.n_recorded == count for own in bounded):
        wanted = 4  # a nugget and a field can each take the other's variance
    else:
        wanted = 3 if curved else 1
    return int(min(wanted, 1 + _SEARCH_SECONDS / seconds))


def search(first: Optimiser, starts: int, max_iter: int, context: Context) -> Optimiser | None:
    """The best of the random starts, if it ends clearly higher than the first."""
    best, rng = first, np.random.default_rng(context.seed)
    for done in range(1, starts):
        context.advance("trying other starts", done, starts)
        try:
            trial = type(first)(first.form, first.space, Progress(first.space.start(rng)), 1e-3)
        except ModelError:
            continue
        while not trial.converged and trial.progress.iterations < min(max_iter, 60):
            before = trial.current.loglik
            trial.run(min(max_iter, trial.progress.iterations + 6))
            if 3 * (trial.current.loglik - before) <= max(1e-3, best.current.loglik - before):
                break  # at this pace it will not catch up
        # A spike at a singular residual is no better than a true maximum.
        if trial.current.loglik > best.current.loglik + 1e-4 and not trial.current.unbounded:
            trial.tol = first.tol
            trial.run(max_iter)
            best = best if trial.current.unbounded and not best.current.unbounded else trial
    return None if best is first else best
