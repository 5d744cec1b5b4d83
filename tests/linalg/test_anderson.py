import numpy as np
from numpy.testing import assert_allclose

from gpmm.linalg.anderson import Anderson


def test_a_slow_linear_iteration_converges_in_a_few_steps():
    rates, point, anderson = np.array([0.99, 0.9, -0.5]), np.zeros(3), Anderson()
    for _ in range(15):
        point = anderson.extrapolate(point, rates * point + 1, np.ones(3))
    assert_allclose(point, 1 / (1 - rates), rtol=1e-5)
