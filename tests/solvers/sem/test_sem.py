import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import gpmm
from gpmm.errors import ConvergenceWarning, GpmmWarning, ModelError
from gpmm.solvers.sem import heritabilities
from tests.solvers.traits.trials import kinship, trial, wide


def fit(data, dosages, formula="y ~ env", **options):
    model = {"random": "us(env):snp", "residual": "diag(env)", "genotypes": dosages, "id": "line"}
    return gpmm.fit(formula, data, method="sem", **(model | options))


def effects(result):
    return wide(result.marker_effects(), "effect")


def projector(covariance, fixed):
    inverse = np.linalg.inv(covariance)
    return inverse - inverse @ fixed @ np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse)


def dense_share(y, kernel, fixed):
    def deviance(share):
        covariance = share * kernel + (1 - share) * np.eye(len(y))
        logs = np.linalg.slogdet(covariance)[1]
        logs += np.linalg.slogdet(fixed.T @ np.linalg.solve(covariance, fixed))[1]
        return logs + (len(y) - fixed.shape[1]) * np.log(y @ projector(covariance, fixed) @ y)

    return minimize_scalar(
        deviance, bounds=(heritabilities.LEAST_HERITABILITY, heritabilities.MOST_HERITABILITY)
    ).x


def dense_sem(data, dosages, factors):
    """The stages with one dense solve per trait; returns the (lines, envs) genetic values."""
    kernel = kinship(dosages).to_numpy()
    kernel = kernel / (np.trace(kernel) / (len(kernel) - 1))
    size, traits = len(kernel), []
    for _, records in data.groupby("env"):
        rows, fixed = (
            dosages.index.get_indexer(records.line),
            np.c_[np.ones(len(records)), records.x],
        )
        y = projector(np.eye(len(rows)), fixed) @ records.y.to_numpy()
        scale = np.sqrt(y @ y / (len(y) - 2))
        traits.append((rows, fixed, y / scale, scale))

    def blup(y, rows, fixed):
        own = kernel[np.ix_(rows, rows)]
        share = dense_share(y, own, fixed)
        covariance = share * own + (1 - share) * np.eye(len(y))
        dual = projector(covariance, fixed) @ y
        values = share * kernel[:, rows] @ dual
        filled = values.copy()
        filled[rows] += (1 - share) * dual
        return values, filled, covariance, share

    alone = [blup(y, rows, fixed) for rows, fixed, y, _ in traits]
    values, filled = (np.column_stack([one[k] for one in alone]) for k in (0, 1))
    smoothers = []
    for weights in np.linalg.svd(values)[2][:factors]:
        share = blup(filled @ weights, np.arange(size), np.zeros((size, 0)))[3]
        inverse = np.linalg.inv(share * kernel + (1 - share) * np.eye(size))
        smoothers.append((share * kernel @ inverse, weights))
    for j, (rows, fixed, y, scale) in enumerate(traits):
        others = np.arange(len(traits)) != j
        scores = np.array([s @ filled[:, others] @ w[others] for s, w in smoothers]).reshape(
            -1, size
        )
        prior = 2 / len(traits) * scores.T @ scores[:, rows]
        common = prior @ projector(alone[j][2] + prior[rows], fixed) @ y
        values[:, j] = scale * (common + blup(y - common[rows], rows, fixed)[0])
    return values


@pytest.mark.parametrize(("share", "factors"), [(1, 0), (0.7, 0), (1, 2), (0.7, 3)])
def test_matches_the_dense_formulas(share, factors):
    data, dosages, _ = trial(envs=6, share=share)
    result = fit(data, dosages, "y ~ env + env:x", factors=factors)
    assert result.converged
    np.testing.assert_allclose(
        wide(result.gebv(), "gebv"), dense_sem(data, dosages, factors), atol=5e-3
    )
    for _, records in data.assign(left=result.residuals).groupby("env"):
        assert abs(records.left.sum()) < 1e-8 and abs(records.left @ records.x) < 1e-8


def test_variances_are_those_of_one_trait_reml():
    data, dosages, _ = trial(share=0.8)
    result = fit(data, dosages)
    alone = gpmm.fit("y ~ 1", data[data.env == "E002"], random="snp", genotypes=dosages, id="line")
    for term, name in [("us(env):snp", "snp"), ("residual", "residual")]:
        found = result.covariance(term).loc["E002", "E002"]
        assert found == pytest.approx(alone.covariance(name).iloc[0, 0], rel=5e-3)


@pytest.mark.parametrize("envs", [8, 150])
def test_components_beat_one_trait_fits(envs):
    data, dosages, truth = trial(lines=100, envs=envs, share=0.7, unphenotyped=10, common_noise=0)
    found = [wide(fit(data, dosages, "y ~ env * x", factors=k).gebv(), "gebv") for k in (0, 10)]
    alone, joined = (np.mean((values - truth) ** 2) for values in found)
    assert joined < 0.95 * alone


def test_approximate_variances_are_close_and_reported(monkeypatch):
    data, dosages, _ = trial(lines=200, envs=40, share=0.85, common_noise=0)
    exact = fit(data, dosages, "y ~ env * x")
    monkeypatch.setattr(heritabilities, "EXACT_WORK", 0)
    rough = fit(data, dosages, "y ~ env * x")
    assert "approximate" in rough.summary() and "approximate" not in exact.summary()
    assert np.corrcoef(effects(exact).ravel(), effects(rough).ravel())[0, 1] > 0.995
    difference = rough.heritability().estimate - exact.heritability().estimate
    assert abs(difference.mean()) < 0.03


def test_units_order_and_labels_do_not_matter():
    data, dosages, _ = trial(share=0.7)
    units = np.array([1e-6, 1, 1e6, 1])
    index = data.env.str[1:].astype(int)
    changed = data.assign(
        y=data.y * units[index] + 1e9 * (index == 3), env=[f"e{9 - k}" for k in index]
    )
    changed["line"] = changed.line.str[::-1]
    other = fit(
        changed.sample(frac=1, random_state=1),
        dosages.rename(lambda name: name[::-1]),
        "y ~ 0 + env",
    )
    np.testing.assert_allclose(
        effects(other)[:, ::-1] / units, effects(fit(data, dosages)), atol=1e-6
    )


def test_wide_data_and_a_kernel_give_the_same_values():
    data, dosages, _ = trial(share=0.8, unphenotyped=4)
    expected = wide(fit(data, dosages).gebv(), "gebv")
    table = data.pivot(index="line", columns="env", values="y").reset_index()
    model = {"random": "vm(line, K)", "kernels": {"K": kinship(dosages)}, "id": "line"}
    result = gpmm.fit('cbind("E*") ~ 1', table, method="sem", **model)
    np.testing.assert_allclose(wide(result.gebv(), "gebv"), expected, atol=1e-6)


def test_replicates_and_a_shared_covariate():
    data, dosages, truth = trial(lines=120)
    again = data.assign(y=data.y + np.random.default_rng(1).normal(0, 0.7, len(data))).iloc[::2]
    both = pd.concat([data, again], ignore_index=True)
    result = fit(both, dosages, "y ~ env + x")
    assert result.coef.set_index("term").estimate["x"] == pytest.approx(0.5, abs=0.2)
    assert np.corrcoef(wide(result.gebv(), "gebv").ravel(), truth.ravel())[0, 1] > 0.8
    shuffled = fit(both.sample(frac=1, random_state=0), dosages, "y ~ env + x")
    np.testing.assert_allclose(effects(shuffled), effects(result), atol=1e-6)


def test_environments_that_say_nothing_are_flagged():
    data, dosages, _ = trial(envs=5)
    data.loc[data.env == "E000", "y"] = 3.0
    data = data[(data.env != "E001") | (data.line == "L0001")]
    with pytest.warns(GpmmWarning, match="2 of the 5 traits"):
        result = fit(data, dosages)
    variances = result.varcomp.query("level_1 == level_2")
    assert variances.boundary[variances.level_1 < "E002"].all()
    assert np.isfinite(result.varcomp.estimate).all() and np.isfinite(result.fitted).all()


def test_refusals_and_unfinished_solves_are_reported():
    data, dosages, _ = trial(share=0.7)
    with pytest.raises(ModelError, match="ask for diag"):
        fit(data, dosages, residual="us(env)")
    with pytest.raises(ModelError, match="it takes one"):
        fit(data, dosages, random="us(env):snp + family")
    with pytest.warns(ConvergenceWarning):
        assert not fit(data, dosages, max_iter=2).converged
