"""Each structure's parameters, derivatives and bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpmm.covariance import (
    STRUCTURES,
    Autoregressive,
    CommonCorrelation,
    Diagonal,
    FactorAnalytic,
    Kronecker,
    Scalar,
    Sections,
    Unstructured,
)
from gpmm.covariance.cholesky import Cholesky

EXAMPLES = [
    Scalar(),
    Diagonal(4),
    Unstructured(4),
    CommonCorrelation(4),
    FactorAnalytic(7, 2),
    Autoregressive(4, (0, 1, 2, 5)),
    Cholesky(3),
    Kronecker.of(Unstructured(2), FactorAnalytic(4, 1)),
    Kronecker.of(Autoregressive(3, (0, 1, 3)), Diagonal(2)),
    Sections.of(3, Unstructured(2)),
]
each_structure = pytest.mark.parametrize("structure", EXAMPLES, ids=lambda own: own.name)


def member(structure):
    root = np.random.default_rng(1).normal(0.5, 1, (structure.size, 12))
    return structure.parameters(root @ root.T / 12)


def differences(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]).T


def test_the_examples_cover_every_structure():
    built_in = {name for name, kind in STRUCTURES.items() if kind.__module__.startswith("gpmm.")}
    assert {structure.name for structure in EXAMPLES} == built_in


@each_structure
def test_a_member_gives_back_its_parameters(structure):
    parameters = member(structure)
    matrix, (lower, upper) = structure.matrix(parameters), structure.bounds()
    assert np.all((lower <= parameters) & (parameters <= upper))
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert_allclose(structure.matrix(structure.parameters(matrix)), matrix, atol=5e-3)


@each_structure
def test_derivatives_match_differences(structure):
    parameters, entries = member(structure), structure.entries
    jacobian = structure.jacobian(parameters)
    assert_allclose(
        jacobian, differences(lambda x: structure.matrix(x)[entries], parameters), atol=1e-8
    )
    assert np.linalg.matrix_rank(jacobian) == structure.n_parameters
    gradient = structure.from_entries(np.random.default_rng(2).normal(size=len(jacobian)))
    weights = (gradient * (2 - np.eye(structure.size)))[entries]
    wanted = differences(lambda x: weights @ structure.jacobian(x), parameters)
    assert_allclose(structure.curvature(parameters, gradient), wanted, atol=1e-7)


@each_structure
def test_rescaling_by_the_nearest_scales_stays_in_the_family(structure):
    wanted = np.random.default_rng(4).lognormal(0, 0.3, structure.size)
    deviations = np.sqrt(structure.nearest_scales(wanted))
    matrix = structure.matrix(member(structure)) * np.outer(deviations, deviations)
    assert_allclose(structure.matrix(structure.parameters(matrix)), matrix, atol=2e-2)


def test_the_face_of_a_singular_matrix_keeps_its_rank():
    structure, root = Unstructured(4), np.random.default_rng(3).normal(size=(4, 2))
    face = structure.face(structure.parameters(root @ root.T))
    tangents = differences(
        lambda x: structure.parameters(x.reshape(4, 2) @ x.reshape(4, 2).T), root.ravel()
    )
    assert face.shape[1] == 7
    assert_allclose(face @ face.T @ tangents, tangents, atol=1e-8)


def test_only_the_entries_at_fault_are_flagged():
    structure = Unstructured(4)
    matrix = np.array([[1, 2, 0.3, 0], [2, 4, 0.6, 0], [0.3, 0.6, 1, 0], [0, 0, 0, 0]])
    flags = structure.from_entries(structure.boundary(structure.parameters(matrix)))
    assert np.argwhere(np.triu(flags)).tolist() == [[0, 1], [0, 3], [1, 3], [2, 3], [3, 3]]
