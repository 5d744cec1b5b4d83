"""The ``megalmm`` method."""

from typing import TYPE_CHECKING

from gpmm.design import Design
from gpmm.errors import ModelError
from gpmm.solvers.base import Capabilities, Context, Cost, Solver
from gpmm.solvers.megalmm.budget import Budget
from gpmm.solvers.megalmm.model import FactorModel
from gpmm.solvers.megalmm.options import MegaLmmOptions
from gpmm.solvers.solution import Solution
from gpmm.solvers.traits import table_obstacle

if TYPE_CHECKING:
    from gpmm.solvers.megalmm.sampler import Sampler


class MegaLmm(Solver):
    """A ``us`` term or residual has a part in the factors; a ``diag`` one has none."""

    name = "megalmm"
    description = "Bayesian factor model for up to tens of thousands of traits, by Gibbs sampling"
    capabilities = Capabilities(
        terms=("markers", "kernel", "pedigree", "factor"),
        structures=("us", "diag"),
        residuals=("us", "diag"),
    )
    options = MegaLmmOptions

    def obstacle(self, design: Design) -> str | None:
        if not any(term.structure.name == "us" for term in design.terms):
            return "a model without a term such as us(env):snp, or cbind(...) with a random term"
        if design.residual.kind not in self.capabilities.residuals:
            return f"the residual {design.residual.label!r}: ask for us(...) or diag(...) by trait"
        return self.capabilities.obstacle(design) or table_obstacle(design)

    def cost(self, design: Design, options: MegaLmmOptions, context: Context) -> Cost:
        return Budget.of(design, options).cost

    def solve(self, design: Design, options: MegaLmmOptions, context: Context) -> Solution:
        from gpmm.solvers.megalmm.sampler import Sampler  # imports numba

        budget = Budget.of(design, options)
        context.advance("decomposing kernels", 0)
        model = FactorModel.of(design, options.sparsity, options.horseshoe_term(design))
        sampler = Sampler(model, options, budget, context.seed)
        sampler.advance(budget.first, context)
        while sampler.iterations < budget.most and not sampler.converged():
            more = max(200, (sampler.iterations - options.discarded) // 2)
            sampler.advance(min(more, budget.most - sampler.iterations), context)
        return _solution(design, sampler)

    def extend(
        self, design: Design, solution: Solution, iterations: int, context: Context
    ) -> Solution:
        if solution.state is None:
            raise ModelError("This fit no longer has its chains, so they cannot be extended.")
        sampler = solution.state.copy()
        sampler.advance(int(iterations), context)
        return _solution(design, sampler)


def _solution(design: Design, sampler: "Sampler") -> Solution:
    from gpmm.solvers.megalmm.estimates import assemble

    return assemble(design, sampler)
