import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm

SITES = pd.DataFrame(
    np.random.default_rng(0).normal(size=(5, 3)), list("ABCDE"), ["rain", "heat", "clay"]
)


def test_covariates_are_standardised_whatever_their_units():
    scaled = (SITES - SITES.mean()) / SITES.std(ddof=0)
    table = (SITES * [1e4, 1, -0.1] + 7).rename_axis("env").reset_index()
    pd.testing.assert_frame_equal(
        gpmm.environment_kinship(table), scaled @ scaled.T / 3, check_names=False
    )


def test_constant_and_missing_covariates_are_named():
    with pytest.warns(gpmm.GpmmWarning, match="left out: 'crop'"):
        assert_allclose(
            gpmm.environment_kinship(SITES.assign(crop=1)), gpmm.environment_kinship(SITES)
        )
    holed = SITES.assign(rain=SITES.rain[1:])
    with pytest.warns(gpmm.GpmmWarning, match="1 missing values of 'rain'"):
        found = gpmm.environment_kinship(holed)
    assert_allclose(found, gpmm.environment_kinship(holed.fillna(holed.mean())))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (SITES.reset_index(drop=True), "with id="),
        (SITES.set_axis(list("ABCDA")), "one row"),
        (SITES.assign(soil="loam"), "'soil' are not numbers"),
        (SITES[:1], "No covariate differs"),
    ],
)
def test_a_table_that_is_no_set_of_environments_is_refused(table, message):
    with pytest.raises(gpmm.DataError, match=message):
        gpmm.environment_kinship(table)
