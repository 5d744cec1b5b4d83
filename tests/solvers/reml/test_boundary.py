"""Maxima on the boundary, and parameters that the data cannot inform."""

import numpy as np
import pytest

import gpmm
from tests.solvers.reml.cases import compile_model, records
from tests.solvers.reml.dense import Dense


@pytest.fixture(
    params=[("ai-reml", "records"), ("ai-reml", "sparse"), ("em-reml", "auto")], ids=str
)
def fit(request):
    def solve(data, *model):
        method, form = request.param
        solution = gpmm.solve(compile_model(data, *model), method, form=form, starts=1)
        assert solution.converged
        assert all(np.isfinite(part.covariance).all() for part in solution.components)
        return solution

    return solve


def says(solution, words):
    return any(words in note for note in solution.notes)


def test_a_zero_variance_is_exactly_zero(fit):
    data = records("full")
    data = data.assign(y=data.y - data.groupby("line").y.transform("mean"))
    solution = fit(data, "y ~ env", "line")
    term = solution.terms[0]
    assert term.covariance.item() == 0 and term.boundary.item() and np.isnan(term.std_errors.item())
    assert not term.effects.any() and not solution.residual.boundary.item()
    assert solution.loglik == pytest.approx(fit(data, "y ~ env").loglik, abs=1e-8)
    assert says(solution, "on the boundary for 'line'")


@pytest.mark.parametrize("structure", ["us(env)", "corh(env)", "fa(env, 1)"])
def test_a_correlation_of_one(fit, structure):
    data = records("full")
    noise = data.x - data.groupby(["line", "env"]).x.transform("mean")
    data = data.assign(y=data.groupby("line").y.transform("mean") * (data.year - 2000) + noise)
    term = fit(data, "y ~ env", f"{structure}:line").terms[0]
    deviations = np.sqrt(term.covariance.diagonal())
    np.testing.assert_allclose(term.covariance, np.outer(deviations, deviations), rtol=1e-9)
    assert term.boundary[0, 1] and np.all(term.std_errors > 0)


def test_a_residual_of_zero(fit):
    data = records("one")
    design = compile_model(data, "y ~ 1", "vm(line, A)")
    kernel = design.terms[0].basis.covariance(design.terms[0].levels)
    data = data.assign(y=np.linalg.eigh(kernel)[1][:, -2])
    solution = fit(data, "y ~ 1", "vm(line, A)")
    assert solution.residual.covariance.item() == 0 and solution.residual.boundary.item()
    wanted = Dense.at(compile_model(data, "y ~ 1", "vm(line, A)"), solution).loglik
    assert solution.loglik == pytest.approx(wanted, abs=1e-3)


def test_a_tiny_residual_is_not_taken_for_zero(fit):
    data = records("full")
    data = data.assign(y=1e4 * data.groupby("line").y.transform("mean") + data.x)
    within = (data.x - data.groupby("line").x.transform("mean")).pow(2).sum() / 100
    residual = fit(data, "y ~ 1", "line").residual
    assert residual.covariance.item() == pytest.approx(within, rel=1e-2)
    assert not residual.boundary.item()


def test_environments_that_share_no_line(fit):
    data = records("full")
    data = data[(data.env == "C") | ((data.env == "A") == (data.line < "L10"))]
    solution = fit(
        data.assign(y=data.y + 3 * np.sin(data.line.str[1:].astype(int) * data.year)),
        "y ~ env",
        "us(env):line",
    )
    term = solution.terms[0]
    assert np.argwhere(np.triu(term.boundary)).tolist() == [[0, 1]]
    assert np.array_equal(np.isnan(term.std_errors), term.boundary)
    assert says(solution, "cannot inform")


@pytest.mark.parametrize("random", ["line", "diag(env):line", "us(env):snp"])
def test_an_environment_with_one_record(fit, random):
    data = records("full").iloc[:81]
    solution = fit(data, "y ~ env", random, "diag(env)")
    without = fit(data.iloc[:80], "y ~ env", random, "diag(env)")
    assert solution.loglik == pytest.approx(without.loglik, abs=1e-6)
    assert solution.residual.boundary.tolist() == [False, False, True]
    assert np.isnan(solution.residual.std_errors).tolist() == [False, False, True]
    assert not solution.warnings


@pytest.mark.parametrize("random", ["diag(env):line", "us(env):snp", "line"])
def test_an_environment_with_a_constant_response(fit, random):
    data = records("full")
    with pytest.warns(gpmm.GpmmWarning, match="no variation in the response in 1 of"):
        solution = fit(
            data.assign(y=data.y.where(data.env != "C", 7.1)), "y ~ env", random, "diag(env)"
        )
    assert solution.residual.covariance[2, 2] == 0
    assert solution.residual.boundary.tolist() == [False, False, True]
    if random != "line":
        without = fit(data[data.env != "C"], "y ~ env", random, "diag(env)").terms[0].covariance
        np.testing.assert_allclose(solution.terms[0].covariance, np.pad(without, (0, 1)), rtol=1e-2)


def test_terms_that_cannot_be_told_apart(fit):
    data = records("single")
    solution, plain = fit(data, "y ~ env", "line + env:line"), fit(data, "y ~ env", "line")
    flags = [part.boundary.item() for part in solution.components]
    assert sorted(flags) == [False, True, True] and flags[-1]
    assert [np.isnan(part.std_errors.item()) for part in solution.components] == flags
    assert solution.loglik == pytest.approx(plain.loglik, abs=1e-6)
    informed = solution.components[flags.index(False)]
    assert informed.std_errors == pytest.approx(plain.terms[0].std_errors, rel=1e-3)


def test_a_term_that_repeats_the_fixed_effects(fit):
    solution = fit(records("gaps"), "y ~ env", "env")
    term = solution.terms[0]
    assert term.covariance.item() == 0 and term.boundary.item() and np.isnan(term.std_errors.item())
    assert says(solution, "cannot inform")
