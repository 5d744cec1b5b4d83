"""Alternates between the effects and the variances until neither moves."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpmm.covariance.scaling import congruent
from gpmm.design import Design, RandomTerm
from gpmm.design.slopes import orthogonal_slopes
from gpmm.linalg.threads import blas_threads
from gpmm.machine import ELEMENTS
from gpmm.solvers.base import Context, Cost, Solver
from gpmm.solvers.gauss_seidel.acceleration import Accelerator, change
from gpmm.solvers.gauss_seidel.blocks import Moments
from gpmm.solvers.gauss_seidel.equations import DEPTH, MixedModelEquations
from gpmm.solvers.gauss_seidel.options import IterationOptions
from gpmm.solvers.gauss_seidel.plan import BlockPlan, plan_blocks
from gpmm.solvers.gauss_seidel.priors import Estimator, Prior
from gpmm.solvers.gauss_seidel.residual import ResidualEstimator
from gpmm.solvers.gauss_seidel.response import Response
from gpmm.solvers.solution import Component, Solution

_MOST_STEPS = 20  # between two variance updates
_HASTY_UPDATES = 15  # these follow rough solutions; a slower iteration needs finer ones
_ADVICE = (
    "Covariances may not settle with few records per level. Try corh(), fa() or a larger "
    "bend_floor."
)


class IterativeSolver(Solver):
    """A method whose estimate is a fixed point of the equations and of its variance updates."""

    @abstractmethod
    def estimator(
        self,
        term: RandomTerm,
        moments: Moments,
        response: Response,
        design: Design,
        options: Any,
    ) -> Estimator:
        """The rule that updates one term's variances."""

    def plan(self, design: Design, options: Any) -> list[BlockPlan]:
        return plan_blocks(design, options, eigenvectors=False)

    def cost(self, design: Design, options: Any, context: Context) -> Cost:
        parts = [plan.cost() for plan in self.plan(design, options)]
        own = 8.0 * ((DEPTH + 20) * design.n_records + 6 * design.fixed.nnz)
        own += 24.0 * design.fixed.shape[1] ** 2
        seconds = 1200 * design.n_records / ELEMENTS + sum(part.seconds for part in parts)
        return Cost(seconds, own + sum(part.memory for part in parts))

    @blas_threads()
    def solve(self, design: Design, options: Any, context: Context) -> Solution:
        pairs = [orthogonal_slopes(term) for term in design.terms]
        solution = self._solve(replace(design, terms=tuple(t for t, _ in pairs)), options, context)
        terms = map(_original_slopes, solution.terms, design.terms, (shear for _, shear in pairs))
        return replace(solution, terms=tuple(terms))

    def _solve(self, design: Design, options: Any, context: Context) -> Solution:
        response, residual = Response(design), design.residual
        plans, rng = self.plan(design, options), np.random.default_rng(context.seed)
        built = [plan.build(response, rng) for plan in plans]
        blocks = [block for block, _ in built]
        rules = [
            self.estimator(term, moments, response, design, options)
            for block in blocks
            for term, moments in zip(block.terms, block.moments(response), strict=True)
        ]
        residual_rule = ResidualEstimator(residual, response)
        sweeps = any(plan.sweeps for plan in plans)
        equations = MixedModelEquations(
            blocks,
            [engine for _, engine in built],
            response,
            reweights=not response.separates(residual.groups, residual.structure.size),
            in_turn=sweeps,
        )
        priors, converged, iterations = _iterate(
            design, equations, rules, residual_rule, options, context
        )

        parts = [rule.component(prior) for rule, prior in zip(rules, priors[:-1], strict=True)]
        terms, remaining = {}, iter(parts)
        for plan, block, stacked in zip(plans, blocks, equations.effects(), strict=True):
            for index, rows in zip(plan.indices, block.rows, strict=True):
                effects = block.restore(stacked[rows] * response.unit)
                terms[index] = replace(next(remaining), effects=effects)
        engine = "randomised Gauss-Seidel sweeps" if sweeps else "matrix products"
        return Solution(
            fixed=response.offsets + equations.fixed * response.unit,
            terms=tuple(terms[index] for index in sorted(terms)),
            residual=residual_rule.component(priors[-1]),
            converged=converged,
            iterations=iterations,
            warnings=() if converged or not any(rule.correlated for rule in rules) else (_ADVICE,),
            notes=(
                f"Engine: {engine}, {equations.n_steps:,} steps.",
                *(note for rule in rules for note in rule.notes()),
            ),
        )


def _iterate(
    design: Design,
    equations: MixedModelEquations,
    term_rules: Sequence[Estimator],
    residual_rule: ResidualEstimator,
    options: IterationOptions,
    context: Context,
) -> tuple[list[Prior], bool, int]:
    """The final priors, whether they converged, and the updates made."""
    rules: list[Estimator] = [*term_rules, residual_rule]
    priors = [*(rule.start(0.5 / len(term_rules)) for rule in term_rules), residual_rule.start(0.5)]
    accelerator, moved, weights = Accelerator(rules), 1.0, design.residual.weights
    for iteration in range(1, options.max_iter + 1):
        remaining = iter(priors)
        for block in equations.blocks:
            block.set_priors([next(remaining) for _ in block.terms])
        precisions = priors[-1].precision
        by_record = precisions.take(design.residual.groups)
        equations.weigh(by_record if weights is None else by_record * weights)
        enough = max(moved, options.tol) * (0.5 if iteration <= _HASTY_UPDATES else 0.1)
        for _ in range(_MOST_STEPS):
            if (step := equations.step()) <= enough:
                break
        pairs = zip(equations.blocks, equations.effects(), strict=True)
        solutions = [effects[rows] for block, effects in pairs for rows in block.rows]
        residual_rule.least = sum(
            rule.least_residuals(prior) for rule, prior in zip(term_rules, priors, strict=False)
        )
        updated = [
            prior if rule is residual_rule and rule.held else rule.update(own, prior, precisions)
            for rule, own, prior in zip(
                rules, [*solutions, equations.residuals], priors, strict=True
            )
        ]
        following = accelerator.advance(priors, updated)
        moved = change(priors, updated, rules)
        # A slow iteration moves little while still far away; its extrapolation shows how far.
        distance = max(moved, change(priors, following, rules), step)
        context.report(change=distance, steps=equations.n_steps)
        if distance <= options.tol:
            return updated, True, iteration
        priors = following
    return updated, False, options.max_iter


def _original_slopes(part: Component, term: RandomTerm, shear: np.ndarray | None) -> Component:
    """The estimates for ``term``, from those for its `orthogonal_slopes`."""
    if shear is None:
        return part
    assert part.effects is not None and isinstance(part.covariance, np.ndarray)
    effects = (part.effects.reshape(-1, len(shear)) @ shear.T).reshape(part.effects.shape)
    if term.given is not None and term.given.held:
        return Component(term.given.covariance, effects)
    assert part.boundary is not None
    mixed = shear != 0
    boundary = mixed @ part.boundary @ mixed.T
    np.fill_diagonal(boundary, ~(mixed @ ~part.boundary.diagonal()))
    return Component(congruent(shear, part.covariance), effects, boundary=boundary)
