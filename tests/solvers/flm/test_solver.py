"""FLM against Algorithm 1 of its paper, run on explicit columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpmm
from gpmm.solvers import get_solver
from tests.solvers.gauss_seidel.dense import columns, compile_model, fitted, trial

DATA, GENOTYPES = trial(2, markers=25)


def algorithm_one(design, heritability=0.5):
    """Fitted values, the residual variance, and each term's variance."""
    y, X, n = design.response, design.fixed.toarray(), design.n_records
    parts = []
    for term in design.terms:
        groups = columns(term)
        if term.kind == "markers":
            for index, group in enumerate(groups):
                group[term.groups == index] -= group[term.groups == index].mean(axis=0)
        parts.append(np.hstack(groups))
    owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    Z = np.hstack(parts)
    W, squares, penalties = np.c_[X, Z], (Z**2).sum(axis=0), np.ones(len(owner))
    for _ in range(400):
        both = np.linalg.solve(W.T @ W + np.diag(np.r_[np.zeros(X.shape[1]), penalties]), W.T @ y)
        residual, variances = y @ (y - W @ both) / (n - X.shape[1]), []
        for index, term in enumerate(design.terms):
            own = owner == index
            effects, left = both[X.shape[1] :][own], squares[own] + penalties[own]
            if term.kind == "markers":
                scale = squares[own].sum() / (n - 1) * (1 - heritability) / heritability
                each = effects**2 + residual / left
                penalties[own] = np.sqrt(scale * residual / each)
                variances.append(each.mean())
            else:
                variances.append(effects @ effects / (own.sum() - np.sum(penalties[own] / left)))
                penalties[own] = residual / variances[-1]
    return W @ both, [*variances, residual]


@pytest.mark.parametrize("engine", ["products", "sweep"])
@pytest.mark.parametrize(
    ("formula", "random", "heritability"),
    [
        ("y ~ 1", "snp", None),
        ("y ~ env", "snp", 0.2),
        ("y ~ env + x", "snp + snp:env + block + line", None),
    ],
)
def test_estimate_is_that_of_algorithm_one(formula, random, heritability, engine):
    design = compile_model(formula, DATA, GENOTYPES, random)
    solution = gpmm.solve(design, "flm", engine=engine, heritability=heritability, tol=1e-8)
    values, variances = algorithm_one(design, heritability or 0.5)
    assert solution.converged and "Laplace" in solution.terms[0].label
    assert_allclose(fitted(design, solution), values, atol=1e-6)
    assert_allclose([part.covariance.item() for part in solution.components], variances, 1e-5)


def test_separate_variances_give_separate_fits():
    design = compile_model("y ~ env", DATA, GENOTYPES, "diag(env):snp", "diag(env)")
    joint = gpmm.solve(design, "flm", tol=1e-8)
    for index, (_, records) in enumerate(DATA.groupby("env")):
        alone = gpmm.solve(compile_model("y ~ 1", records, GENOTYPES, "snp"), "flm", tol=1e-8)
        assert_allclose(joint.terms[0].effects[:, index], alone.terms[0].effects[:, 0], atol=1e-6)
        assert_allclose(joint.residual.covariance[index, index], alone.residual.covariance, 1e-6)


def test_scale_of_the_weights_only_rescales_the_residual():
    designs = [
        compile_model("y ~ env", DATA.assign(w=DATA.w * k), GENOTYPES, "snp + block", weights="w")
        for k in (1, 100)
    ]
    first, second = (gpmm.solve(design, "flm", tol=1e-8) for design in designs)
    assert_allclose(second.terms[0].effects, first.terms[0].effects, atol=1e-6)
    assert_allclose(second.residual.covariance, 100 * first.residual.covariance, 1e-6)


def test_obstacles_name_the_term():
    obstacle = get_solver("flm").obstacle
    assert "us(env):snp" in obstacle(compile_model("y ~ env", DATA, GENOTYPES, "us(env):snp"))
    held = compile_model("y ~ env", DATA, GENOTYPES, "snp", fixed_variances={"snp": 1.0})
    assert "given variance for 'snp'" in obstacle(held)
