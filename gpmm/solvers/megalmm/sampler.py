"""Several seeded chains, advanced together."""

import copy
from functools import partial

import numpy as np

from gpmm.linalg.threads import blas_threads, parallel
from gpmm.machine import FLOPS
from gpmm.solvers.base import Context
from gpmm.solvers.megalmm.budget import Budget
from gpmm.solvers.megalmm.chain import Chain
from gpmm.solvers.megalmm.diagnostics import diagnose
from gpmm.solvers.megalmm.model import FactorModel
from gpmm.solvers.megalmm.options import MegaLmmOptions
from gpmm.solvers.megalmm.parameters import starting_point
from gpmm.solvers.megalmm.summary import Draw, Summary

_SKETCH = 64  # the least rank at which covariances are averaged; exact up to this many traits
_PARALLEL_SECONDS = 2e-4  # shorter iterations spend most of their time in the interpreter


class Sampler:
    """The chains, and their summaries once the burn-in is over."""

    def __init__(
        self, model: FactorModel, options: MegaLmmOptions, budget: Budget, seed: int
    ) -> None:
        self.model, self.options, self.budget, self.iterations = model, options, budget, 0
        self.rng = np.random.default_rng(seed)
        self.chains = [
            Chain(model, starting_point(model, budget.factors, rng), rng)
            for rng in self.rng.spawn(options.chains)
        ]
        self.summaries: list[Summary] = []
        self._diagnostics: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def draws(self) -> list[Draw]:
        return [draw for summary in self.summaries for draw in summary.draws]

    def copy(self) -> "Sampler":
        """A sampler that can go on without changing this one."""
        constant = [self.model, self.model.response, *self.draws]
        return copy.deepcopy(self, {id(item): item for item in constant})

    def advance(self, iterations: int, context: Context) -> None:
        """Runs every chain for longer. The results do not depend on how a run is cut up."""
        seconds, end = self.budget.step_seconds, self.iterations + iterations
        chains = range(len(self.chains))
        workers = len(chains) if seconds > _PARALLEL_SECONDS else 1
        stretch = int(np.clip(0.5 / seconds, 4, 250))  # iterations between progress reports
        while self.iterations < end:
            left = self.options.discarded - self.iterations
            if left == 0:
                self._begin_summaries()
            count = min(stretch, end - self.iterations, left if left > 0 else stretch)
            with blas_threads(seconds * FLOPS / 10):  # for a lone chain; several have one each
                runs = parallel(partial(self._run, count), chains, workers)
            for specific in np.mean(runs, axis=0):
                context.report(total=end, specific_variance=float(specific))
            self.iterations += count
        self._diagnostics = None

    def diagnostics(self) -> tuple[np.ndarray, np.ndarray]:
        """The effective sample size and R-hat of each monitored quantity."""
        if self._diagnostics is None:
            self._diagnostics = diagnose(np.array([summary.traces for summary in self.summaries]))
        return self._diagnostics

    def converged(self) -> bool:
        sizes, rhats = self.diagnostics()
        return bool(sizes.min() >= self.options.min_ess and rhats.max() <= self.options.max_rhat)

    def mean(self, name: str) -> np.ndarray:
        """The posterior mean of one of the summaries' sums."""
        total = self.summaries[0].sums[name].copy()
        for summary in self.summaries[1:]:
            total += summary.sums[name]
        total /= sum(len(summary.traces) for summary in self.summaries)
        return total

    def _run(self, count: int, index: int) -> list[float]:
        chain, specific = self.chains[index], []
        for iteration in range(self.iterations, self.iterations + count):
            chain.step()
            specific.append(chain.state.trait_variances.sum() / self.model.n_traits)
            kept = iteration - self.options.discarded
            if kept >= 0 and kept % self.options.thin == 0:
                self.summaries[index].record(chain)
        return specific

    def _begin_summaries(self) -> None:
        """Averages covariances along the loadings that the burn-in found, and some more."""
        traits, budget = self.model.n_traits, self.budget
        directions = np.vstack([chain.state.loadings for chain in self.chains[:2]])
        extra = self.rng.standard_normal((max(0, _SKETCH - len(directions)), traits))
        sketch = np.linalg.qr(np.vstack([directions, extra]).T)[0]
        records = -(-(budget.first - self.options.discarded) // self.options.thin)
        stride = -(-records // budget.draws)
        self.summaries = [
            Summary(self.model, sketch, budget.draws, stride, rng)
            for rng in self.rng.spawn(len(self.chains))
        ]
