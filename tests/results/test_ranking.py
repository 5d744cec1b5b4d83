"""The index and its error against the dense covariance of all prediction errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm
from tests.results.small_models import (
    CENTRED,
    DOSAGES,
    GENOTYPES,
    IDS,
    Blup,
    by_row,
    environments,
    figures,
    picks,
)

DATA, ENVS = environments(), ["E1", "E2", "E3"]


def check(table, dense, weights, ids=IDS, columns=CENTRED):
    rows = np.kron(weights, picks(table.line, ids) @ columns)
    assert_allclose(figures(table, "index"), dense.figures(rows), atol=1e-6)
    assert table["index"].is_monotonic_decreasing
    assert table["rank"].tolist() == list(range(1, len(ids) + 1))


def dense_model(sigma, residual, ids=IDS, columns=CENTRED):
    x = picks(DATA.env, ENVS)
    term = by_row(x, picks(DATA.line, ids) @ columns), np.kron(sigma, np.eye(columns.shape[1]))
    return Blup(DATA.y, x, [term], residual)


@pytest.mark.parametrize("form", ["records", "spectral", "markers"])
def test_main_effects_and_interactions(form):
    fit = gpmm.fit("y ~ env", DATA, random="snp + snp:env", **GENOTYPES, form=form)
    main, interaction, residual = fit.varcomp.estimate
    dense = dense_model(main + interaction * np.eye(3), residual)
    assert fit.ranking().columns.tolist() == ["line", "index", "rank", "std_error", "reliability"]
    check(fit.ranking(), dense, np.full(3, 1 / 3))
    check(fit.ranking({"E3": 2, "E1": -1}), dense, [-1, 0, 2])
    pd.testing.assert_frame_equal(fit.ranking(top=3), fit.ranking().head(3))


def test_correlated_environments():
    fit = gpmm.fit("y ~ env", DATA, random="us(env):snp", **GENOTYPES)
    dense = dense_model(fit.covariance("us(env):snp").to_numpy(), fit.varcomp.estimate.iloc[-1])
    check(fit.ranking([1, 2, 3]), dense, [1, 2, 3])
    new = fit.ranking([1, 2, 3], genotypes=DOSAGES)
    assert_allclose(new["index"], fit.ranking([1, 2, 3])["index"], atol=1e-5)


def test_cells_with_no_record_add_their_whole_variance():
    fit = gpmm.fit("y ~ env", DATA, random="line + line:env", id="line")
    (main, interaction, residual), lines = fit.varcomp.estimate, (sorted(set(DATA.line)),)
    lines += (np.eye(len(lines[0])),)
    dense = dense_model(main + interaction * np.eye(3), residual, *lines)
    check(fit.ranking(), dense, np.full(3, 1 / 3), *lines)


@pytest.fixture(scope="module")
def traits():
    return gpmm.fit("cbind(y, z) ~ 1", DATA, random="snp", residual="us(trait)", **GENOTYPES)


def test_several_traits(traits):
    x = np.kron(np.eye(2), np.ones((len(DATA), 1)))
    genetic, residual = (traits.covariance(term).to_numpy() for term in ("snp", "residual"))
    term = np.kron(np.eye(2), picks(DATA.line) @ CENTRED), np.kron(genetic, np.eye(60))
    dense = Blup(np.r_[DATA.y, DATA.z], x, [term], np.kron(residual, np.eye(len(DATA))))
    check(traits.ranking(pd.Series({"z": -2, "y": 1})), dense, [1, -2])


def test_traits_are_weighted_and_environments_averaged(marker_model):
    fit = gpmm.fit(**marker_model | {"formula": "cbind(yield, protein) ~ env"}, method="pegs")
    means = fit.gebv().pivot_table("gebv", "line", "trait")
    table = fit.ranking({"yield": 2, "protein": -1}).set_index("line")
    assert_allclose(table["index"][means.index], 2 * means["yield"] - means.protein)
    assert table.std_error.isna().all()
    one = fit.gebv().query("env == 'E2' and trait == 'protein'").nlargest(5, "gebv")
    assert fit.ranking({("E2", "protein"): 1}, 5).line.tolist() == one.line.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Several traits need weights"),
        ({"weights": {"yy": 1}}, "Did you mean 'y'"),
        ({"weights": {"y": "high"}}, "finite numbers"),
        ({"weights": {"y": 0}}, "not all zero"),
        ({"weights": [1, 2, 3]}, "a number for each"),
        ({"weights": {"y": 1}, "top": 0}, "top must be"),
    ],
)
def test_bad_weights_are_named(traits, arguments, message):
    with pytest.raises(gpmm.OptionError, match=message):
        traits.ranking(**arguments)


@pytest.mark.filterwarnings("ignore::gpmm.ConvergenceWarning")
def test_a_samplers_index_of_one_trait_has_that_traits_error():
    model = {"random": "snp", "residual": "us(trait)", "method": "megalmm", "iterations": 300}
    fit = gpmm.fit("cbind(y, z) ~ 1", DATA.drop_duplicates("line"), **model, **GENOTYPES)
    doubled, own = (fit.ranking({"y": weight}).std_error for weight in (2, 1))
    assert doubled.mean() == pytest.approx(2 * own.mean(), rel=0.1)


def test_a_saved_model_ranks_by_any_weights(traits, tmp_path):
    traits.save(tmp_path / "model.gpmm")
    loaded, weights = gpmm.load(tmp_path / "model.gpmm"), {"y": 0.3, "z": 1.7}
    pd.testing.assert_frame_equal(loaded.ranking(weights), traits.ranking(weights))


def test_predictions_of_several_traits_have_errors(traits):
    rows = DATA.iloc[[3, 1]]
    table = traits.predict(rows, errors=True)
    assert table.index.tolist() == [3, 3, 1, 1] and table.trait.tolist() == ["y", "z"] * 2
    assert_allclose(table.estimate, traits.predict(rows).to_numpy().ravel())
    means = traits.predict(rows, terms=[], errors=True)
    assert_allclose(means.std_error[:2], traits.coef.std_error)


def test_the_export_ranks_each_trait(traits, tmp_path):
    traits.export(tmp_path)
    found = pd.read_csv(tmp_path / "ranking.csv").query("trait == 'z'").drop(columns="trait")
    pd.testing.assert_frame_equal(found.reset_index(drop=True), traits.ranking({"z": 1}))
