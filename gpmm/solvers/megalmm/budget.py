"""Sizes, time and memory of a run, worked out before it starts."""

from dataclasses import dataclass

import numpy as np

from gpmm.design import Design
from gpmm.machine import ELEMENTS, FLOPS
from gpmm.solvers.base import Cost
from gpmm.solvers.megalmm.blocks import EIGENVECTOR_CELLS, FEW_GAPS
from gpmm.solvers.megalmm.options import MegaLmmOptions
from gpmm.solvers.traits.individuals import count_individuals
from gpmm.solvers.traits.phenotypes import count_shared_columns

_DRAW_BYTES, _MOST_DRAWS, _LEAST_DRAWS = 7e8, 400, 24
_MOST_SECONDS, _MOST_ITERATIONS = 600, 100_000


@dataclass(frozen=True)
class Budget:
    """Every figure comes from a formula and none from a clock, so that results are repeatable.

    Attributes
    ----------
    first, most : iterations per chain before the first look at the diagnostics, and at the most
    draws : whole draws kept per chain
    step_seconds : one iteration of one chain
    flops : in a rotation of the whole table
    """

    factors: int
    first: int
    most: int
    draws: int
    step_seconds: float
    flops: float
    cost: Cost

    @classmethod
    def of(cls, design: Design, options: MegaLmmOptions) -> "Budget":
        t, n, terms = design.residual.structure.size, count_individuals(design), len(design.terms)
        k, cells, chains = options.factors_for(design, n), float(t) * n, options.chains
        counts = np.bincount(design.residual.groups, minlength=t).astype(float)
        partial = counts[counts < (1 - FEW_GAPS) * n]
        own_cells = min(float(partial @ partial) * terms, EIGENVECTOR_CELLS)
        horseshoe = options.horseshoe_term(design)
        markers = 0 if horseshoe is None else design.terms[horseshoe].n_effects

        flops = cells * (8 * k + 100) + (30 * t + 8 * n) * k * k + 20.0 * markers * n * k
        flops += 2 * own_cells / terms * (k + 12) + 8 * n * (cells - design.n_records)
        flops += 2.0 * n * n * ((k + 10) * (len(partial) > 0) + (terms > 1) * (2 * t + 6 * k))
        step = terms * (flops / FLOPS + (40 * t * k + 20 * n * k + 3e4) / ELEMENTS)
        first = options.iterations or options.discarded + 1000
        patient = int(min(_MOST_SECONDS / step, _MOST_ITERATIONS))
        most = options.iterations or options.max_iter or max(first, patient)

        draw_bytes = 2 * cells * terms + 4 * k * (t + markers) + 8 * design.fixed.shape[1]
        draws = options.draws or int(np.clip(_DRAW_BYTES / draw_bytes, _LEAST_DRAWS, _MOST_DRAWS))
        results = sum((m.n_effects + m.n_levels) * m.n_groups for m in design.terms)
        numbers = (2 * terms + 3) * n * n + own_cells + 2 * markers * n + results
        numbers += cells * (2 + chains * (3 + (terms + 1) * (terms > 1)))
        numbers += cells * count_shared_columns(design) * (2 + terms)
        numbers += chains * n * k * k + design.fixed.nnz
        setup = terms * 20.0 * n**3 / FLOPS
        seconds = setup + step * min(most, options.iterations or 3 * first) * -(-chains // 2)
        cost = Cost(seconds, 8.0 * numbers + draws * draw_bytes)
        return cls(k, min(first, most), most, max(2, draws // chains), step, 2 * cells * n, cost)
