"""Relationships that are never formed, fitted beside their dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm


class Families(gpmm.Relationship):
    """Defined outside the package, in one class: full sibs share half of their variance."""

    def __init__(self, family):
        self.ids, self.codes = family.index, pd.factorize(family)[0]

    def times(self, values):
        totals = np.zeros((self.codes.max() + 1, values.shape[1]))
        np.add.at(totals, self.codes, values)
        return (values + totals[self.codes]) / 2


def fitted(data, kernel, random="vm(line, K)", **options):
    return gpmm.fit("yield ~ env", data, random=random, kernels={"K": kernel}, **options)


@pytest.mark.parametrize("random", ["vm(line, K)", "us(env):vm(line, K)"])
@pytest.mark.parametrize("method", ["ai-reml", "em-reml", "pegs", "thgs"])
def test_a_users_own_relationship_fits_as_its_matrix_does(trial, method, random):
    family = trial.pheno.groupby("line").family.first()
    same = np.equal.outer(family.to_numpy(), family.to_numpy())
    matrix = pd.DataFrame((same + np.eye(len(family))) / 2, family.index, family.index)
    data = trial.pheno[trial.pheno.line != family.index[0]]
    own, dense = (fitted(data, k, random, method=method) for k in (Families(family), matrix))
    assert own.converged
    assert_allclose(own.varcomp.estimate, dense.varcomp.estimate, rtol=1e-5)
    pd.testing.assert_frame_equal(own.gebv(), dense.gebv(), atol=1e-5)


@pytest.fixture(scope="module")
def typed(trial):
    return trial.genotypes.select(ids=trial.genotypes.ids[::2])


@pytest.mark.parametrize("settings", [{}, {"blend": 0.2, "tune": True}])
def test_single_step_is_the_fit_of_its_dense_matrix(trial, typed, settings):
    kinds = gpmm.SingleStep, gpmm.single_step_kinship
    own, dense = (fitted(trial.pheno, kind(trial.pedigree, typed, **settings)) for kind in kinds)
    assert own.loglik == pytest.approx(dense.loglik)
    pd.testing.assert_frame_equal(own.gebv(), dense.gebv(), atol=1e-6)
    pd.testing.assert_frame_equal(own.heritability(), dense.heritability(), atol=1e-6)


def test_iterative_single_step_at_known_variances_is_the_dense_blup(trial, typed):
    held = {"fixed_variances": {"vm(line, K)": 0.3, "residual": 0.4}}
    own = fitted(trial.pheno, gpmm.SingleStep(trial.pedigree, typed), form="iterative", **held)
    dense = fitted(trial.pheno, gpmm.single_step_kinship(trial.pedigree, typed), **held)
    assert_allclose(own.gebv().gebv, dense.gebv().gebv, atol=1e-3)
