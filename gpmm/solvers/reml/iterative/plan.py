"""How many random vectors to take, how closely to solve, and what that costs.

The formulas are set out in docs/scale.md. The numbers of vectors depend on the design alone, so
that a seed gives the same estimates under any memory budget and on any cluster.
"""

from dataclasses import dataclass

import numpy as np

from gpmm.machine import ELEMENTS, FLOPS
from gpmm.relationships import Dense, Relationship
from gpmm.relationships.relationship import Products
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml.costs import count_parameters, expected_evaluations
from gpmm.solvers.reml.iterative.equations import Model

_STEPS = 15  # of conjugate gradients, in a typical solve to a few digits
_LANCZOS_STEPS = 50
_QUICK = 10.0  # seconds that are spent on more than the fewest vectors and digits
_WIDTH = 64  # the most columns that are solved together
_COPIES = 14  # of a block of columns, that a solve holds

Key = tuple[int, bytes]  # a relationship and some of its levels


@dataclass(frozen=True, eq=False)
class Plan:
    """One way to fit a model.

    Attributes
    ----------
    lanczos : whether one Lanczos run serves all variances
    probes, samples : the random vectors for the traces, and for prediction errors
    costly : whether products are in single precision, and solves stop at a few digits
    formed : the blocks of kinships that are made dense, since that saves time
    width : the most columns that are solved together
    solve_seconds : for each column of a block
    """

    lanczos: bool
    probes: int
    samples: int
    costly: bool
    formed: frozenset[Key]
    width: int
    solve_seconds: float
    cost: Cost

    @property
    def reduction(self) -> float:
        """Of the error, in each solve on the way to the estimates."""
        return 0.03 if self.costly else 1e-3

    @property
    def accuracy(self) -> float:
        """Of the effects that are reported."""
        return 1e-4 if self.costly else 1e-9

    def batches(self, count: int) -> list[slice]:
        return [slice(at, min(at + self.width, count)) for at in range(0, count, self.width)]

    def prepare(self, model: Model, products: Products | None) -> None:
        """Gives each block of each term its kinship, with any products done elsewhere."""
        made: dict[Key, Relationship] = {}
        for term in model.terms:
            source, term.dtype = term.relationship, np.float32 if self.costly else np.float64
            term.relationship = source.computed_by(products) if products else source
            for _, levels in term.blocks:
                if (key := (id(source), levels.tobytes())) in self.formed and key not in made:
                    made[key] = Dense(source.block(levels).astype(term.dtype, copy=False))
                    if model.context:
                        model.context.advance("forming kinships", len(made))
                elif key not in made:
                    made[key] = term.relationship.among(levels)
                term.kinships.append(made[key])


def plan_for(model: Model, context: Context, reml: bool = True, probes: int | None = None) -> Plan:
    design, n = model.design, model.design.n_records
    count = int(count_parameters(design))
    single = len(model.terms) == 2 and all(term.structure.size == 1 for term in model.terms)
    lanczos = reml and single and count > 0 and not model.terms[-1].blocks
    blocks: dict[Key, tuple[Relationship, int]] = {}  # with the columns for each one of records
    for term in model.terms:
        for _, levels in term.blocks:
            some, width = blocks.get(key := (id(term.relationship), levels.tobytes()), (None, 0))
            blocks[key] = some or term.relationship.among(levels), width + term.width
    cells = sum(term.incidence.shape[1] + term.incidence.nnz for term in model.terms)
    own = (cells + 6 * n + model.fixed.nnz) / ELEMENTS

    def columns(probes: int) -> float:
        """How many columns a fit multiplies by ``V``."""
        if lanczos:
            return _LANCZOS_STEPS * (probes + 2)
        solves = expected_evaluations(design) * (probes + 1 + max(count + 1, 16)) if count else 0
        return _STEPS * (solves + 16)

    def seconds(columns: float, room: float) -> tuple[float, float, set[Key], float]:
        """For the set-up and for each column; the dense blocks that fit, and their bytes."""
        setup, each, formed, held = 0.0, own, set(), 0.0
        for key, (some, width) in blocks.items():
            size, making = some.n_levels, some.block_seconds(some.n_levels)
            plain = some.product_seconds(16 * width) / 16
            dense = size**2 * (2 * width / FLOPS + 0.01 / ELEMENTS)
            if making + columns * dense < columns * plain and held + 24.0 * size**2 < room:
                setup, held = setup + making, held + 8.0 * size**2
                formed.add(key)
            each += dense if key in formed else plain
        return setup, each, formed, held

    def whole(columns: float) -> float:
        setup, each, _, _ = seconds(columns, np.inf)
        return setup + columns * each

    # Products take 16 columns at a time, and the response is one of them.
    probes = probes or max(
        k - 1 for k in (16, 32, 64, 128, 256) if k == 16 or whole(columns(k)) < _QUICK
    )
    samples = max(k for k in 2 ** np.arange(7, 12) if k == 128 or whole(k * _STEPS / 2) < _QUICK)
    costly = whole(columns(15)) > _QUICK / 4
    tables = sum(term.incidence.shape[1] for term in model.terms)
    tallest = max(max(t.relationship.n_levels, t.relationship.n_effects) for t in model.terms)
    effects = sum((t.n_effects + t.n_levels) * t.n_groups for t in design.terms)
    by_column = 8.0 * (_COPIES * n + 3 * max(term.incidence.shape[1] for term in model.terms))
    memory = 40.0 * cells + 24 * effects + 40 * max(16 * tallest, min(1 << 22, 64 * tallest))
    if lanczos:
        memory += 8 * n * (7 * (probes + 1) + 2 * _LANCZOS_STEPS)
    elif count:
        memory += 8 * (tables + 3 * n) * (probes + 1) + 16 * n * count
    width = _WIDTH if memory + _WIDTH * by_column < min(context.memory / 2, 1e9) else 16
    memory += by_column * (1 if lanczos or not count else max(min(width, probes + 1), count + 1))
    if context.client is None:
        memory += sum(own.product_bytes for own in {term.relationship for term in model.terms})
    room = (context.memory - memory) / (1 if costly else 2) if context.client is None else 0
    setup, each, formed, held = seconds(columns(probes), room * (1.6 if costly else 1))
    cost = Cost(setup + columns(probes) * each, memory + held / (2 if costly else 1))
    return Plan(
        lanczos, probes, int(samples), costly, frozenset(formed), width, _STEPS * each, cost
    )
