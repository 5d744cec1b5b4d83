"""A sample of the models in ``benchmarks/reml_awkward.py``."""

import numpy as np
import pandas as pd
import pytest

import gpmm
from gpmm.solvers import Context
from tests.solvers.reml.awkward import MODELS, best_loglik, simulate


@pytest.mark.parametrize("seed", range(len(MODELS)))
def test_the_dense_optimiser_finds_nothing_better(seed):
    design = simulate(seed)
    solution = gpmm.solve(design, "ai-reml")
    assert solution.converged
    assert all(np.isfinite(part.covariance).all() for part in solution.components)
    assert solution.loglik > best_loglik(design, starts=1) - 0.01


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("model", "gain"), [(69, 0.03), (98, 0.4), (117, 1.7)])
def test_random_starts_find_a_better_maximum(model, gain, seed):
    design = simulate(model)
    several = gpmm.solve(design, "ai-reml", context=Context(seed=seed))
    assert several.converged and any("several maxima" in note for note in several.notes)
    assert several.loglik > gpmm.solve(design, "ai-reml", starts=1).loglik + gain


def test_the_best_finite_maximum_is_preferred_to_a_spike():
    """Two lines have all four records, which a singular residual can fit exactly."""
    solution = gpmm.solve(simulate(160), "ai-reml")
    assert solution.converged and not solution.warnings
    assert solution.loglik == pytest.approx(-21.666, abs=1e-3)  # the dense search's best finite one


def field(seed, trend):
    row, col = np.indices((8, 20)).reshape(2, -1)
    noise = np.random.default_rng(seed).normal(size=160)
    return pd.DataFrame({"row": row, "col": col, "y": trend * row + noise + np.roll(noise, 1)})


@pytest.mark.parametrize("seed", range(3))
def test_an_ordinary_field_gets_one_start_and_needs_no_more(seed):
    spec, stages = gpmm.parse_model("y ~ 1", residual="ar1(row):ar1(col)"), set()
    design = gpmm.compile_design(spec, field(seed, 0.3))
    context = Context(on_progress=lambda stage, *_: stages.add(stage))
    solution = gpmm.solve(design, "ai-reml", context=context)
    assert stages == {"iterating"}
    assert gpmm.solve(design, "ai-reml", starts=3).loglik == pytest.approx(solution.loglik)


@pytest.mark.parametrize("seed", range(3))
def test_a_trend_takes_an_autocorrelation_to_its_limit_in_few_steps(seed):
    design = gpmm.compile_design(gpmm.parse_model("y ~ 1", random="ar1(row)"), field(seed, 2))
    solution = gpmm.solve(design, "ai-reml", starts=1, max_iter=40)
    assert solution.converged and solution.terms[0].autocorrelation_boundary == (True,)
