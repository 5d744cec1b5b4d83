"""The ``sem`` method."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance import FactorForm
from gpmm.design import Design
from gpmm.solvers.base import Capabilities, Context, Cost, Solver
from gpmm.solvers.options import Options, option
from gpmm.solvers.sem.equations import Equations
from gpmm.solvers.sem.shares import EXACT_WORK, LEAST_SHARE, MOST_SHARE, ShareEstimator
from gpmm.solvers.sem.stages import run_stages
from gpmm.solvers.solution import Component, Solution
from gpmm.solvers.traits import (
    FixedEffects,
    RowKernel,
    Spectrum,
    TraitTable,
    count_rows,
    table_obstacle,
)


@dataclass(frozen=True, kw_only=True)
class SemOptions(Options):
    factors: int = option(10, "Principal components; 0 fits each trait alone.", at_least=0)
    tol: float = option(1e-7, "The relative residual at which equations are solved.", above=0)
    max_iter: int = option(1000, "The most conjugate-gradient steps of a solve.", at_least=1)


class Sem(Solver):
    name = "sem"
    description = "Thousands of traits without sampling: one-trait fits and principal components"
    capabilities = Capabilities(
        terms=("markers", "kernel", "pedigree", "factor"), structures=("us",), residuals=("diag",)
    )
    options = SemOptions

    def obstacle(self, design: Design) -> str | None:
        if len(design.terms) != 1:
            return f"{len(design.terms)} random terms: it takes one, such as us(env):snp"
        if design.terms[0].structure.name == "us" and design.residual.kind != "diag":
            return f"the residual {design.residual.label!r}: ask for diag(...) by trait"
        return self.capabilities.obstacle(design) or table_obstacle(design)

    def cost(self, design: Design, options: SemOptions, context: Context) -> Cost:
        term, n = design.terms[0], float(count_rows(design))
        cells, results = n * term.structure.size, (term.n_effects + term.n_levels) * term.n_groups
        rotations = 6 if design.n_records == cells else 400
        work = 10 * n**3 + n * n * term.n_effects + 2 * n * (rotations * cells + results)
        numbers = 5 * n * n + min(EXACT_WORK / 200, cells * n) + results + design.fixed.nnz
        numbers += cells * (10 + 2 * FixedEffects.count_shared(design))
        return Cost(work / 6e10 + 3e-7 * cells, 8 * numbers)

    def solve(self, design: Design, options: SemOptions, context: Context) -> Solution:
        table = TraitTable.of(design)
        fixed, kernel = FixedEffects.of(design, table), RowKernel(design.terms[0], table.levels[0])
        context.advance("decomposing the kernel", 0)
        matrix = kernel.matrix()
        spectrum = Spectrum.of(matrix, [np.arange(len(matrix))])
        estimator = ShareEstimator(fixed.patterns, matrix, spectrum)
        del matrix
        equations = Equations(fixed.patterns, spectrum, options.tol, options.max_iter)
        response = spectrum.rotate(fixed.centred / fixed.scales[:, None])
        factors = min(options.factors, table.shape[0] - 1, table.shape[1])
        context.advance("fitting the traits", 0)
        replicated = len(np.unique(table.levels[0])) < table.shape[1]
        stages = run_stages(response, spectrum.values[0], estimator, equations, factors, replicated)
        context.report(change=equations.error)

        values, units = stages.values * fixed.scales[:, None], fixed.scales**2
        positive, roots = spectrum.positive, np.sqrt(spectrum.values[0, spectrum.positive])
        effects = kernel.all_effects(spectrum.whitener @ (values[:, positive] / roots).T)
        noise = (1 - stages.shares) * stages.totals * units
        left = fixed.centred - spectrum.restore(values)
        loadings = stages.genetic.loadings * fixed.scales[:, None]
        genetic = FactorForm(
            loadings / np.sqrt(kernel.spread), stages.genetic.specific * units / kernel.spread
        )
        unknown = fixed.uninformed | spectrum.flat
        at_zero = unknown | (stages.shares <= LEAST_SHARE)
        at_one = unknown | (stages.shares >= MOST_SHARE)
        return Solution(
            fixed=fixed.least_squares(left, np.where(fixed.uninformed, units, noise)),
            terms=(Component(genetic, effects, boundary=at_zero),),
            residual=Component(FactorForm(np.zeros((len(noise), 0)), noise), boundary=at_one),
            converged=equations.error <= options.tol,
            iterations=equations.iterations,
            notes=_notes(loadings.shape[1], int(estimator.approximate.sum())),
            warnings=fixed.warnings(),
            tables={
                "loadings": {
                    "group": np.tile(np.arange(len(loadings)), loadings.shape[1]),
                    "factor": np.repeat(np.arange(1, loadings.shape[1] + 1), len(loadings)),
                    "estimate": loadings.ravel(order="F"),
                }
            },
        )


def _notes(factors: int, approximate: int) -> tuple[str, ...]:
    notes = [f"Traits are joined through {factors} principal components of their genetic values."]
    if approximate:
        notes.append(
            f"The variances of {approximate:,} traits are approximate: they take the missing "
            "cells as scattered at random, since exact REML would take too long."
        )
    return tuple(notes)
