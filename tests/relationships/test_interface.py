"""Every relationship against its dense matrix."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpmm import Genotypes, Pedigree, SingleStep, single_step_kinship
from gpmm.design import MarkerBasis
from gpmm.relationships import (
    Additive,
    AutoregressiveGrid,
    Dense,
    Identity,
    Markers,
    Product,
    Relationship,
)


class Banded(Relationship):
    ids = list("abcdefgh")

    def times(self, values):
        return 2 * values + 0.5 * (np.roll(values, 1, axis=0) + np.roll(values, -1, axis=0))


def banded():
    ring = np.roll(np.eye(8), 1, axis=0)
    return Banded(), 2 * np.eye(8) + 0.5 * (ring + ring.T)


def identity():
    return Identity(8), np.eye(8)


def dense():
    root = np.random.default_rng(0).normal(size=(9, 4))
    return Dense(root @ root.T), root @ root.T


def markers():
    calls = np.random.default_rng(1).integers(0, 3, (10, 23)).astype(float)
    calls[2, 5] = calls[7, :3] = np.nan
    centred = np.nan_to_num(calls - np.nanmean(calls, axis=0))
    return Markers(Genotypes(calls, range(10), range(23))), centred @ centred.T


def pedigree():
    family = Pedigree("abcdefgh", "000aadee", "000bcedg")
    matrix = np.zeros((9, 9))  # the tabular method; the last row is the unknown parent
    for k, (sire, dam) in enumerate(zip(family.sires, family.dams, strict=True)):
        matrix[k, :k] = matrix[:k, k] = (matrix[sire, :k] + matrix[dam, :k]) / 2
        matrix[k, k] = 1 + matrix[sire, dam] / 2
    return Additive(family), matrix[:8, :8]


def single_step(**settings):
    def make():
        family = Pedigree("abcdefghij", "000aadee0h", "000bcedg0i")
        calls = np.random.default_rng(6).integers(0, 3, (4, 30)).astype(float)
        calls[1, 2] = np.nan
        genotypes = Genotypes(calls, "hdfi", range(30))
        dense = single_step_kinship(family, genotypes, **settings).to_numpy()
        return SingleStep(family, genotypes, **settings), dense

    return make


def autoregression(first=0.6, second=-0.3):
    lags = [np.abs(np.subtract.outer(np.arange(n), np.arange(n))) for n in (3, 4)]
    return AutoregressiveGrid((3, 4)).at((first, second)), np.kron(
        first ** lags[0], second ** lags[1]
    )


def product_of(*makers):
    def product():
        parts, matrices = zip(*(make() for make in makers), strict=True)
        return Product(parts), np.kron(*matrices)

    return product


KINDS = [banded, identity, dense, markers, pedigree, autoregression]
KINDS += [single_step(), single_step(blend=0.3, tune=True), single_step(blend=0)]
KINDS += [product_of(dense, markers), product_of(pedigree, identity)]
SOME, OTHERS = np.array([6, 1, 4, 2, 7]), np.array([3, 6, 0])


@pytest.fixture(params=[(make, part) for make in KINDS for part in (False, True)])
def case(request):
    make, part = request.param
    relationship, matrix = make()
    if part:
        order = np.random.default_rng(2).permutation(len(matrix))[:8]
        return relationship.among(order), matrix[np.ix_(order, order)]
    return relationship, matrix


@pytest.mark.parametrize("formed", [False, True])
def test_products_and_blocks_are_those_of_the_matrix(case, formed):
    relationship, matrix = case
    if formed:
        assert_allclose(relationship.matrix, matrix, atol=1e-10)
    values = np.random.default_rng(3).normal(size=(len(matrix), 3))
    assert_allclose(relationship.times(values), matrix @ values, atol=1e-10)
    assert_allclose(relationship.diagonal(), matrix.diagonal(), atol=1e-10)
    assert_allclose(relationship.block(SOME), matrix[np.ix_(SOME, SOME)], atol=1e-10)
    assert_allclose(relationship.block(SOME, OTHERS), matrix[np.ix_(SOME, OTHERS)], atol=1e-10)
    basis = relationship.eigenbasis()
    assert_allclose(basis.vectors * basis.values @ basis.vectors.T, matrix, atol=1e-8)


def test_effects_from_some_levels_give_the_values_of_all(case):
    relationship, matrix = case
    weights = np.random.default_rng(4).normal(size=(len(SOME), 2))
    effects = relationship.among(SOME).effects(weights)
    assert effects.shape == (relationship.n_effects, 2)
    assert_allclose(relationship.values(effects), matrix[:, SOME] @ weights, atol=1e-10)


def test_an_inverse_or_a_factor_gives_the_matrix(case):
    relationship, matrix = case
    assert_allclose(pickle.loads(pickle.dumps(relationship)).matrix, matrix, atol=1e-10)
    if inverse := relationship.inverse:
        assert_allclose(inverse.matrix @ matrix, np.eye(len(matrix)), atol=1e-10)
        assert_allclose(inverse.log_determinant, np.linalg.slogdet(matrix)[1], atol=1e-10)
    if (factor := relationship.factor) is not None:
        assert_allclose(factor.dense() @ factor.dense().T, matrix, atol=1e-10)


@pytest.mark.parametrize("make", [banded, dense, markers])
def test_the_scale_is_the_expected_variance_among_levels(make):
    relationship, matrix = make()
    centring = np.eye(5) - 1 / 5
    assert_allclose(relationship.scale(SOME), np.trace(centring @ matrix[np.ix_(SOME, SOME)]) / 4)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_derivative_is_the_slope_of_the_matrix(axis):
    step = 1e-6 * np.eye(2)[axis]
    above, below = (autoregression(*(np.array([0.6, -0.3]) + s))[1] for s in (step, -step))
    derivative = autoregression()[0].derivative(axis)
    assert_allclose(derivative.matrix, (above - below) / 2e-6, atol=1e-7)
    assert_allclose(derivative.times(np.eye(12)), derivative.matrix, atol=1e-10)


def test_samples_have_the_covariance_of_the_matrix(case):
    relationship, matrix = case
    values = relationship.values(relationship.sample(np.random.default_rng(5), 20_000))
    deviations = np.sqrt(matrix.diagonal())
    errors = (values @ values.T / 20_000 - matrix) / np.outer(deviations, deviations)
    assert np.abs(errors).max() < 0.06  # six standard errors


@pytest.mark.parametrize("settings", [{}, {"blend": 0.3, "tune": True}, {"blend": 0}])
def test_single_step_marker_effects_give_back_the_values_of_the_genotyped(settings):
    relationship, matrix = single_step(**settings)()
    values = matrix @ np.random.default_rng(7).normal(size=(10, 2))
    parts, genotypes = relationship.marker_effects(values), relationship.genotypes
    typed = [list(relationship.ids).index(one) for one in genotypes.ids]
    scores = genotypes.centred() @ parts.effects + parts.constant + parts.polygenic[typed]
    assert_allclose(scores, values[typed], atol=1e-6)


@pytest.mark.parametrize("levels", [np.arange(9), np.array([7, 2, 2, 5])])
def test_a_marker_basis_keeps_its_products(levels):
    rng = np.random.default_rng(0)
    dosages = rng.choice([0, 1, 2, np.nan], (9, 30))
    basis = MarkerBasis(Genotypes(dosages, range(9), range(30)))
    centred, effects = (
        np.nan_to_num(dosages - np.nanmean(dosages, axis=0)),
        rng.normal(size=(30, 2)),
    )
    assert_allclose(basis.times(effects), centred @ effects, atol=1e-12)
    assert_allclose(basis.covariance(levels), centred[levels] @ centred[levels].T, atol=1e-12)
    assert_allclose(basis.diagonal(), np.sum(centred**2, axis=1))
    assert_allclose(basis.spread(levels), centred[levels].var(axis=0, ddof=1).sum())
