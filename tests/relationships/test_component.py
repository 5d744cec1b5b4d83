"""Each component's products with the records, against its dense share of their covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpmm.design.components import variance_components
from tests.solvers.reml.cases import MODELS, design_of
from tests.solvers.reml.dense import share


@pytest.mark.parametrize("columns", [0, 1, 3])
@pytest.mark.parametrize("name", MODELS)
def test_products_and_their_derivatives_match_the_dense_share(name, columns):
    design, rng = design_of(name), np.random.default_rng(0)
    values = rng.normal(size=(design.n_records, columns))
    for part, own in zip(design.components, variance_components(design), strict=True):
        root = rng.normal(size=(part.structure.size, part.structure.size + 1))
        covariance = part.structure.matrix(part.structure.parameters(root @ root.T))
        rhos = rng.uniform(-0.8, 0.8, own.n_autocorrelations)
        wanted = share(part, covariance, rhos) @ values
        assert_allclose(own.times(values, covariance, tuple(rhos)), wanted, atol=1e-9)
        for axis in range(own.kinship.n_axes):
            step = 1e-30j * (np.arange(len(rhos)) % own.kinship.n_axes == axis)
            wanted = share(part, covariance, rhos + step).imag * 1e30 @ values
            table = own.related(own.totals(values), tuple(rhos), axis)
            assert_allclose(own.to_records(own.mixed(table, covariance)), wanted, atol=1e-9)
