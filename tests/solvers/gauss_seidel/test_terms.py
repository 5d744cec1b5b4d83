"""Slopes, parents, products and other relationships under the fast methods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm
from gpmm.covariance.bending import bend_product
from gpmm.relationships import Relationship
from tests.solvers.gauss_seidel.dense import Dense, compile_model, fitted, trial

GAUSSIAN = pytest.mark.parametrize("method", ["pegs", "thgs"])


def crosses(seed):
    """Records of a line and its mate, with a heritable slope on a day."""
    (data, genotypes), rng = trial(seed, lines=50), np.random.default_rng(seed)
    dosages = (genotypes - genotypes.mean()).fillna(0)
    mate, slope = (dosages @ rng.normal(0, 0.3, 40) for _ in range(2))
    data = data.assign(mate=rng.choice(genotypes.index[:25], len(data)))
    data["day"] = rng.integers(8, size=len(data)).astype(float)
    data["y"] += data.mate.map(mate) + data.line.map(slope) * (data.day - 3.5) / 3
    return data, genotypes, dosages @ dosages.T / 20


DATA, GENOTYPES, KINSHIP = crosses(0)
KERNELS = {
    "K": KINSHIP,
    "M": gpmm.Genotypes.from_frame(GENOTYPES),
    "W": pd.DataFrame(0.4 + 0.6 * np.eye(3), *[["E0", "E1", "E2"]] * 2),
}


def build(random, formula="y ~ env", data=DATA, residual=None, **more):
    return compile_model(formula, data, GENOTYPES, random, residual, kernels=KERNELS, **more)


def solved(design, method, **options):
    solution = gpmm.solve(design, method, tol=1e-8, **options)
    assert solution.converged
    return solution


@GAUSSIAN
@pytest.mark.parametrize(
    "random",
    [
        "overlay(line, mate)",
        "vm(overlay(line, mate), K)",
        "vm(overlay(line, mate), M)",
        "vm(line, M) + vm(mate, M)",
        "vm(line, K) + vm(line, K):vm(env, W)",
        "covary(vm(line, K), vm(mate, K))",
        "covary(vm(line, M), vm(mate, M))",
        'snp + at(env, "E1"):snp + at(env):block',
    ],
)
def test_estimate_is_the_fixed_point(random, method):
    design = build(random, weights="w")
    solution = solved(design, method, bend_floor=1e-3)
    dense = Dense(design, solution)
    assert_allclose(fitted(design, solution), design.response - dense.errors, atol=1e-6)
    assert_allclose(solution.residual.covariance.diagonal(), dense.residual_update(), rtol=1e-5)
    for index, part in enumerate(solution.terms):
        wanted = design.terms[index].structure.project(dense.term_update(index, method))
        if part.boundary.any():
            assert wanted.item() < part.covariance.item() < 1e-4
        elif method == "pegs" or "vm(env" not in random:  # equal eigenvalues share THGS's weights
            assert_allclose(part.covariance, wanted, rtol=1e-4)


@GAUSSIAN
@pytest.mark.parametrize("levels", ["line", "snp", "vm(line, K)"])
def test_slopes_do_not_depend_on_where_a_covariate_starts(levels, method):
    found = []
    for origin in (0, 2015, -1e7):
        design = build(
            None, f"y ~ env + day + (day | {levels})", DATA.assign(day=DATA.day + origin)
        )
        solution = solved(design, method)
        effects = solution.terms[0].effects @ [[1, 0], [origin, 1]]
        found.append((fitted(design, solution), effects, solution.terms[0].covariance[1, 1]))
        if not origin:
            errors = Dense(design, solution).errors
            assert_allclose(found[0][0], design.response - errors, atol=1e-6)
    for moved in found[1:]:
        for ours, theirs in zip(moved, found[0], strict=True):
            assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("method", ["pegs", "thgs", "flm"])
def test_fixed_slopes_do_not_depend_on_it_in_single_precision(method, monkeypatch):
    monkeypatch.setattr("gpmm.solvers.gauss_seidel.plan.BlockPlan.dtype", np.dtype("f4"))
    designs = [build("snp", "y ~ env * day", DATA.assign(day=DATA.day + k)) for k in (0, 45_000)]
    first, second = (gpmm.solve(design, method).terms[0].covariance for design in designs)
    assert_allclose(second, first, rtol=1e-3)


def test_held_slopes_give_blups():
    held = np.array([[2.0, -0.3], [-0.3, 0.1]])
    design = build(None, "y ~ day + (day | line)", fixed_variances={"(day | line)": held})
    solution = solved(design, "pegs")
    assert_allclose(solution.terms[0].covariance, held)
    assert_allclose(solution.terms[0].effects.T, Dense(design, solution).effects[0], atol=1e-6)


@GAUSSIAN
@pytest.mark.filterwarnings("ignore:1 aliased fixed")
@pytest.mark.parametrize("absent", [False, True])
def test_two_structures_give_their_product(method, absent):
    data = DATA.assign(z=DATA.z.mask(absent & (DATA.env == "E2")))
    model = "us(trait):corh(env):snp", "cbind(y, z) ~ env"
    design = build(*model, data, "diag(trait)")
    solution = solved(design, method)
    covariance = solution.terms[0].covariance
    assert_allclose(design.terms[0].structure.project(covariance), covariance)
    errors = Dense(design, solution).errors
    assert_allclose(fitted(design, solution), design.response - errors, atol=1e-6)
    if not absent:
        rescaled = solved(build(*model, data.assign(z=data.z * 1e4), "diag(trait)"), method)
        units = np.repeat([1, 1e4], 3)
        assert_allclose(rescaled.terms[0].covariance, covariance * np.outer(units, units), 1e-4)


def test_a_level_without_records_follows_from_the_product():
    structure = build("us(trait):us(env):snp", "cbind(y, z) ~ env").terms[0].structure
    product, informed = np.kron([[2, 0.5], [0.5, 1]], np.diag([1, 2, 3]) + 0.5), np.arange(6) < 5
    found = bend_product(structure, product * np.outer(informed, informed), informed, 1e-3)
    assert_allclose(found[0], product, 1e-6)


def test_flm_takes_markers_of_two_parents():
    """With a line as both parents, a marker's column only doubles."""
    selfed = build("vm(overlay(line, mate), M)", data=DATA.assign(mate=DATA.line))
    doubled = gpmm.Genotypes.from_frame(2 * GENOTYPES, ploidy=4)
    doubled = compile_model("y ~ env", DATA, doubled, "snp")
    assert_allclose(*(solved(d, "flm").terms[0].effects for d in (selfed, doubled)), atol=1e-6)


@pytest.mark.parametrize("method", ["pegs", "thgs", "flm"])
def test_a_relationship_needs_only_its_products(method):
    class Mine(Relationship):
        ids = KINSHIP.index

        def times(self, values):
            return KINSHIP.to_numpy() @ values

    mine = compile_model("y ~ env", DATA, None, "vm(line, K)", kernels={"K": Mine()})
    found, wanted = (solved(design, method).terms[0] for design in (mine, build("vm(line, K)")))
    assert_allclose(found.effects, wanted.effects, atol=1e-6)
    assert_allclose(found.covariance, wanted.covariance, 1e-6)


def test_refusals_name_the_term():
    with pytest.raises(gpmm.GpmmError, match=r"overlay.*engine='products'"):
        gpmm.solve(build("vm(overlay(line, mate), M)"), "pegs", engine="sweep")
    with pytest.raises(gpmm.GpmmError, match=r"(?s)covary.*pegs"):
        gpmm.solve(build("covary(line, mate)"), "flm")
    with pytest.raises(gpmm.GpmmError, match=r"(?s)ar1\(day\).*ai-reml"):
        gpmm.solve(build("us(env):ar1(day):snp"), "thgs")
