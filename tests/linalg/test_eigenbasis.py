import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpmm.linalg.eigenbasis import Eigenbasis


@pytest.mark.parametrize("columns", [0, 1000])
@pytest.mark.parametrize("size", [1, 3, 90])
def test_the_rotation_diagonalises(size, columns):
    root = np.random.default_rng(0).normal(size=(size, 20))
    matrix = root @ root.T
    basis = Eigenbasis(matrix.copy(), columns)
    assert_allclose(basis.rotate(basis.rotate(matrix).T), np.diag(basis.values), atol=1e-10)
    assert_allclose(basis.restore(basis.rotate(root[:, :2])), root[:, :2], atol=1e-12)
