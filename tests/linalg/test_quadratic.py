import numpy as np
import pytest

from gpmm.linalg.quadratic import Cone, maximise


@pytest.mark.parametrize("with_cone", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_optimality_conditions_hold(seed, with_cone):
    rng, cone = np.random.default_rng(seed), Cone(np.arange(6), *np.triu_indices(3))
    root, gradient = rng.normal(size=(10, 12)), 10 * rng.normal(size=10)
    start = np.r_[np.eye(3)[cone.rows, cone.columns], 0, 0.5, 0.5, 1]
    lower = np.r_[np.where(cone.rows == cone.columns, 0, -np.inf), np.zeros(4)]
    upper = np.r_[np.full(8, np.inf), 1, 1]
    x = maximise(gradient, root @ root.T, start, (lower, upper), [cone] * with_cone)
    slope = gradient - root @ root.T @ (x - start)
    inward = np.where(x == lower, slope, np.where(x == upper, -slope, np.abs(slope)))
    assert np.all((lower <= x) & (x <= upper)) and inward[6 * with_cone :].max() < 1e-3
    if with_cone:
        dual = -cone.linear(slope) / (2 - np.eye(3))
        assert np.linalg.eigvalsh(cone.slack(x))[0] > -1e-14 and np.linalg.eigvalsh(dual)[0] > -1e-3
        assert abs(np.vdot(dual, cone.slack(x))) < 1e-3
