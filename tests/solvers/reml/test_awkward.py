"""A sample of the models in ``benchmarks/reml_awkward.py``."""

import numpy as np
import pytest

import gpmm
from tests.solvers.reml.awkward import MODELS, best_loglik, simulate


@pytest.mark.parametrize("seed", range(len(MODELS)))
def test_the_dense_optimiser_finds_nothing_better(seed):
    design = simulate(seed)
    solution = gpmm.solve(design, "ai-reml", starts=2)
    assert solution.converged
    assert all(np.isfinite(part.covariance).all() for part in solution.components)
    assert solution.loglik > best_loglik(design, starts=1) - 0.01
