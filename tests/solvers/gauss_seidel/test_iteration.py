"""What PEGS, THGS and FLM share: invariances, awkward data and limits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm
from gpmm.solvers import Context, get_solver
from tests.solvers.gauss_seidel.dense import compile_model, fitted, trial

DATA, GENOTYPES = trial(1)
GAUSSIAN = pytest.mark.parametrize("method", ["pegs", "thgs"])
METHODS = pytest.mark.parametrize("method", ["pegs", "thgs", "flm"])


def solve(method, data, random, residual=None, formula="y ~ env", genotypes=GENOTYPES, **options):
    design = compile_model(formula, data, genotypes, random, residual)
    solution = gpmm.solve(design, method, **options)
    assert solution.converged
    assert all(np.isfinite(part.covariance).all() for part in solution.components)
    return solution, fitted(design, solution)


@METHODS
def test_order_and_labels_do_not_matter(method):
    _, wanted = solve(method, DATA, "snp + snp:env + block", "diag(env)")
    other = DATA.sample(frac=1, random_state=0).replace({"env": {"E0": "Z"}, "block": {"B7": "A"}})
    flipped = 2 - GENOTYPES.iloc[::-1, ::-1]
    _, found = solve(method, other, "block + env:snp + snp", "diag(env)", genotypes=flipped)
    assert_allclose(found, wanted[other.index], atol=1e-3)


@METHODS
@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e9)])
def test_units_do_not_matter(method, scale, shift):
    plain, wanted = solve(method, DATA, "snp + snp:env + block")
    moved, found = solve(method, DATA.assign(y=DATA.y * scale + shift), "snp + snp:env + block")
    assert_allclose((found - shift) / scale, wanted, atol=1e-4)
    for ours, theirs in zip(moved.components, plain.components, strict=True):
        assert_allclose(ours.covariance / scale**2, theirs.covariance, 1e-4)


@pytest.mark.parametrize("engine", ["products", "sweep"])
@pytest.mark.parametrize(
    ("method", "random"),
    [
        ("pegs", "snp + snp:env + block"),
        ("thgs", "snp + snp:env + block"),
        ("thgs", "fa(trait, 1):snp"),
        ("flm", "diag(trait):snp + diag(trait):block"),
    ],
)
def test_traits_of_any_scale(method, random, engine):
    data = DATA.assign(z=DATA.z.mask(DATA.index % 5 == 0))
    arguments = {"formula": "cbind(y, z) ~ env", "engine": engine, "tol": 1e-6}
    _, wanted = solve(method, data, random, **arguments)
    _, found = solve(method, data.assign(y=data.y * 1e-6, z=data.z * 1e6), random, **arguments)
    assert_allclose(found * np.where(np.arange(len(found)) < len(data), 1e6, 1e-6), wanted, 0, 1e-4)


@METHODS
def test_a_vanishing_variance_is_flagged(method):
    data = DATA.assign(y=DATA.y - DATA.groupby("block").y.transform("mean"))
    solution, _ = solve(method, data, "block", formula="y ~ 1")
    assert solution.terms[0].boundary.all() and 0 < solution.terms[0].covariance < 1e-4
    assert not solution.residual.boundary.any()


@METHODS
def test_a_term_that_the_fixed_effects_absorb_is_flagged(method):
    solution, found = solve(method, DATA, "snp + env")
    assert [part.boundary.all() for part in solution.terms] == [False, True]
    assert_allclose(found, solve(method, DATA, "snp")[1], atol=1e-3)


@GAUSSIAN
def test_bending_is_reported_when_it_acts(method):
    twins = pd.concat([DATA[DATA.env == "E0"].assign(env=name) for name in "ab"])
    solution, _ = solve(method, twins, "us(env):snp", "diag(env)", bend_floor=0.2)
    (first, between), (_, second) = solution.terms[0].covariance
    assert between / np.sqrt(first * second) == pytest.approx(0.8)
    assert solution.terms[0].boundary.tolist() == [[False, True], [True, False]]
    assert any("Bending" in note for note in solution.notes)
    assert not any("Bending" in note for note in solve(method, DATA, "us(env):snp")[0].notes)


@pytest.mark.parametrize("engine", ["products", "sweep"])
@pytest.mark.parametrize("size", [1, 30])
@pytest.mark.parametrize(
    ("method", "random"),
    [("pegs", "us(env):snp"), ("thgs", "corh(env):snp"), ("flm", "diag(env):snp")],
)
def test_an_environment_without_information_is_flagged(method, random, size, engine):
    data = pd.concat([DATA, DATA.head(size).assign(env="odd", y=7.0)])
    solution, found = solve(method, data, random, "diag(env)", engine=engine)
    for part in solution.components:
        flags = part.boundary if part.boundary.ndim == 1 else part.boundary.diagonal()
        assert flags.tolist() == [False, False, False, True]
    wanted = solve(method, DATA, random, "diag(env)")[1]
    assert_allclose(found, np.r_[wanted, np.full(size, 7)], atol=2e-3)


@METHODS
@pytest.mark.parametrize("size", [1, 30])
def test_an_environment_without_information_beside_a_main_effect(method, size):
    data = pd.concat([DATA, DATA.head(size).assign(env="odd", y=7.0)])
    solution, _ = solve(method, data, "snp + snp:env", "diag(env)")
    assert solution.residual.boundary.tolist() == [False, False, False, True]


@GAUSSIAN
def test_an_environment_with_a_handful_of_records_is_left_uncorrelated(method):
    data = pd.concat([DATA, DATA.sample(5, random_state=0).assign(env="odd")])
    solution, found = solve(method, data, "us(env):snp", "diag(env)")
    part = solution.terms[0]
    assert not part.covariance[3, :3].any() and part.boundary[3, :3].all()
    assert any("too few records" in note for note in solution.notes)
    assert_allclose(found[:-5], solve(method, DATA, "us(env):snp", "diag(env)")[1], atol=2e-3)


@GAUSSIAN
def test_a_heritability_of_one_stops_at_a_bound(method):
    data, genotypes = trial(1, markers=150)
    data = data[data.rep == 0]
    leading = np.linalg.svd((genotypes - genotypes.mean()).fillna(0))[0][:, :5].sum(axis=1)
    data["y"] = data.y.mask(data.env == "E0", data.line.map(pd.Series(leading, genotypes.index)))
    solution, _ = solve(method, data, "us(env):snp", "diag(env)", genotypes=genotypes)
    assert solution.residual.boundary[0] and solution.residual.covariance[0, 0] > 0


@GAUSSIAN
def test_environments_that_share_no_line(method):
    data = DATA.assign(env=np.where(DATA.line < "L028", "a", "b"))
    solution, _ = solve(
        method, data.assign(y=data.y + data.line.str[-1].astype(int)), "us(env):line"
    )
    assert solution.terms[0].boundary.tolist() == [[False, True], [True, False]]
    assert any("share no" in note for note in solve(method, data, "us(env):snp")[0].notes)


@METHODS
def test_monomorphic_and_uncalled_markers_change_nothing(method):
    padded = GENOTYPES.assign(same=2.0, uncalled=np.nan)
    solution, found = solve(method, DATA, "snp", genotypes=padded)
    assert not solution.terms[0].effects[-2:].any()
    assert_allclose(found, solve(method, DATA, "snp")[1], atol=1e-3)


@METHODS
def test_no_random_term_is_least_squares(method):
    solution, found = solve(method, DATA, None)
    assert_allclose(found, DATA.groupby("env").y.transform("mean"))
    assert_allclose(solution.residual.covariance, np.sum((DATA.y - found) ** 2) / (len(DATA) - 3))


class Disk:
    """Dosages that can only be read in pieces."""

    def __init__(self, calls):
        self.calls, self.shape, self.dtype = calls, calls.shape, calls.dtype

    def read(self, rows, columns):
        return self.calls[rows][:, columns]


@METHODS
def test_genotypes_on_disk(method):
    stored = gpmm.Genotypes.from_frame(GENOTYPES)
    on_disk = gpmm.Genotypes(Disk(stored.dosages), stored.ids, stored.markers)
    assert_allclose(solve(method, DATA, "snp", genotypes=on_disk)[1], solve(method, DATA, "snp")[1])


@METHODS
def test_stopping_early_and_refusing(method):
    design = compile_model("y ~ env", DATA, GENOTYPES, "snp + snp:env")
    solver = get_solver(method)
    assert not solver.solve(design, solver.options(max_iter=2), Context()).converged
    assert solver.cost(design, solver.options(), Context()).memory > GENOTYPES.size * 8
    plots = DATA[DATA.rep == 0]
    assert "us(env)" in solver.obstacle(compile_model("y ~ 1", plots, GENOTYPES, "snp", "us(env)"))
