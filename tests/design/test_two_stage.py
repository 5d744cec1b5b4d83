"""``residual_covariance``, with which means and their covariance stand in for plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import gpmm

pytestmark = pytest.mark.filterwarnings("error")

GENETIC = {"gen": 1.5, "gen:env": 0.4}


@pytest.fixture(scope="module")
def stages():
    """Three unbalanced trials in incomplete blocks: the plots, the means and their covariances."""
    rng = np.random.default_rng(3)
    plots = pd.DataFrame({"env": np.repeat(["A", "B", "C"], 36), "block": np.arange(108) // 4})
    plots["gen"] = [f"G{k}" for k in rng.integers(0, 12, 108)]
    plots["y"] = rng.normal(size=108) + plots.gen.str[1:].astype(int) / 3 + np.sin(plots.block)
    means, blocks = [], {}
    for env, own in plots.groupby("env"):
        held = {"block": 0.7, "residual": 1.1}
        fit = gpmm.fit("y ~ gen", own, random="block", fixed_variances=held)
        means.append(fit.blues("gen").assign(env=env))
        blocks[env] = fit.blues_covariance("gen")
    return plots, pd.concat(means, ignore_index=True), blocks


def second_stage(means, covariance, **arguments):
    model = {"random": "gen + gen:env", "residual_covariance": covariance}
    return gpmm.fit("estimate ~ env", means, **model | arguments)


def test_two_stages_equal_one_at_the_same_variances(stages):
    plots, means, blocks = stages
    held = GENETIC | {"block": 0.7, "residual": 1.1}
    whole = gpmm.fit("y ~ env", plots, random="gen + gen:env + block", fixed_variances=held)
    second = second_stage(means, blocks, fixed_variances=GENETIC)
    for term in GENETIC:
        pd.testing.assert_frame_equal(second.blups(term), whole.blups(term), atol=1e-8)
    pd.testing.assert_frame_equal(second.blues("env"), whole.blues("env"), atol=1e-8)


@pytest.mark.parametrize("method", ["ai-reml", "em-reml"])
def test_the_second_stage_estimates_the_variances_of_one(stages, method):
    plots, means, blocks = stages
    held = {"block": 0.7, "residual": 1.1}
    whole = gpmm.fit("y ~ env", plots, random="gen + block", fixed_variances=held)
    second = second_stage(means, blocks, random="gen", method=method)
    assert_allclose(second.covariance("gen"), whole.covariance("gen"), rtol=2e-3)
    assert second.covariance("residual").iloc[0, 0] == 1


def test_every_form_of_the_covariance_gives_one_fit(stages):
    _, means, blocks = stages
    matrix, shuffled = linalg.block_diag(*blocks.values()), means.sample(frac=1, random_state=0)
    pairs = pd.MultiIndex.from_frame(means[["env", "gen"]])
    joined = (means.gen + ":" + means.env).tolist()
    forms = [
        (means, matrix),
        (means, sparse.csr_array(matrix)),
        (means, list(blocks.values())),
        (means, [block.to_numpy() for block in blocks.values()]),
        (means, pd.DataFrame(matrix, means.gen, means.gen)),
        (shuffled, blocks),
        (shuffled, pd.DataFrame(matrix, means.index, means.index)),
        (shuffled, pd.DataFrame(matrix, pairs, pairs)),
        (shuffled, pd.DataFrame(matrix, joined, joined).iloc[:, ::-1]),
    ]
    found = [second_stage(*form, fixed_variances=GENETIC).loglik for form in forms]
    assert_allclose(found, found[0])


def test_a_mean_that_is_not_estimable_goes_with_its_row(stages):
    _, means, blocks = stages
    matrix = linalg.block_diag(*blocks.values())
    wanted = second_stage(means[1:], matrix[1:, 1:], fixed_variances=GENETIC)
    matrix[0] = matrix[:, 0] = np.nan
    blank = means.assign(estimate=means.estimate.mask(means.index == 0))
    assert second_stage(blank, matrix, fixed_variances=GENETIC).loglik == wanted.loglik
    with pytest.raises(gpmm.DataError, match="positive variance .* index 0"):
        second_stage(means, matrix)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda blocks: {"A": blocks["A"], "B": blocks["B"]}, "is in no block"),
        (lambda blocks: {k.lower(): v for k, v in blocks.items()}, "not the levels of any column"),
        (lambda blocks: blocks["A"], "do not each name one row"),
        (lambda blocks: np.eye(5), "5 unlabelled rows"),
        (lambda blocks: blocks | {"B": blocks["B"] * 0 + 1}, "not positive definite"),
        (lambda blocks: blocks | {"B": np.triu(blocks["B"])}, "not symmetric"),
    ],
)
def test_a_covariance_that_does_not_suit_the_data_is_refused(stages, change, message):
    with pytest.raises(gpmm.DataError, match=message):
        second_stage(stages[1], change(stages[2]))


def test_nothing_else_describes_the_residual(stages):
    with pytest.raises(gpmm.ModelError, match='add "units"'):
        second_stage(*stages[1:], residual="diag(env)")
    with pytest.raises(gpmm.ModelError, match="residual_covariance.*ai-reml"):
        second_stage(*stages[1:], method="thgs")
