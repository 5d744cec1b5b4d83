import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm
from gpmm import OptionError

METHODS = ["ai-reml", "em-reml", "pegs", "thgs", "flm"]


@pytest.fixture(scope="module")
def comparison(trial, marker_model):
    return gpmm.compare(**marker_model, methods=[*METHODS, "sem"], truth=trial)


def test_each_row_is_that_methods_fit(comparison, marker_model):
    for method in METHODS:
        fit, row = gpmm.fit(**marker_model, method=method), comparison.table.loc[method]
        assert_allclose(row[["snp", "snp:env", "residual"]].tolist(), fit.varcomp.estimate)
        assert_allclose(comparison.varcomp[method], fit.varcomp.estimate)
        assert row.heritability == pytest.approx(fit.heritability().estimate.mean())
        assert row.converged and row.seconds > 0
    assert len(comparison.correlations) == len(comparison.heritability) == 3


def test_a_method_that_cannot_fit_is_a_row_that_says_why(comparison):
    assert "cannot fit" in comparison.table.note["sem"] and "sem" not in comparison.fits


def test_agreement_and_accuracy(comparison, trial):
    def wide(table):
        return table.pivot(index="line", columns="env", values="gebv")

    first, other = (wide(comparison.fits[name].gebv()) for name in ("ai-reml", "flm"))
    true, row = wide(trial.true_values), comparison.table.loc["flm"]
    overlaps = [
        len({*first[e].nlargest(6).index} & {*other[e].nlargest(6).index}) / 6 for e in true
    ]
    assert row.rank_correlation == pytest.approx(first.rank().corrwith(other.rank()).mean())
    assert row.top_overlap == pytest.approx(np.mean(overlaps))
    assert row.accuracy == pytest.approx(other.corrwith(true).mean())
    assert row.slope == pytest.approx(np.mean([np.polyfit(other[e], true[e], 1)[0] for e in true]))


def test_a_comparison_exports_and_reports(comparison, tmp_path):
    comparison.export(tmp_path)
    comparison.report(tmp_path / "page.html")
    assert pd.read_csv(tmp_path / "comparison.csv").method.tolist() == [*METHODS, "sem"]
    assert (tmp_path / "page.html").read_text().count("<img") == 3


def test_options_go_to_the_methods_that_have_them(marker_model):
    methods = {"ai-reml": {}, "short": {"method": "pegs", "max_iter": 1}}
    with pytest.warns(gpmm.ConvergenceWarning):
        table = gpmm.compare(**marker_model, methods=methods, bend_floor=0.1).table
    assert table.converged.tolist() == [True, False]
    with pytest.raises(OptionError, match="Did you mean 'bend_floor'"):
        gpmm.compare(**marker_model, bend_flor=0.1)


@pytest.mark.parametrize("plan", [{"folds": 3}, {"folds": 3, "scheme": "cv2"}, {"folds": "family"}])
def test_scores_equal_those_of_fitting_each_fold_by_hand(marker_model, plan):
    data = marker_model["data"]
    result = gpmm.cross_validate(**marker_model, methods=["ai-reml", "thgs"], **plan)
    scores = result.scores.set_index(["method", "fold", "env"])
    for (method, fold), held in result.predictions.groupby(["method", "fold"]):
        fit = gpmm.fit(**marker_model | {"data": data.drop(held.index)}, method=method)
        test = data.loc[held.index].assign(predicted=fit.predict(data.loc[held.index]))
        for env, part in test.groupby("env"):
            y, p = part["yield"], part.predicted
            wanted = [len(y), y.corr(p), np.polyfit(p, y, 1)[0], ((y - p) ** 2).mean() ** 0.5]
            found = scores.loc[(method, fold, env), ["n", "ability", "slope", "rmse"]]
            assert_allclose(found.tolist(), wanted, rtol=1e-6)


def test_schemes_hold_out_what_they_say(marker_model):
    def folds(**plan):
        return gpmm.cross_validate(**marker_model | plan, methods=["pegs"], folds=3).predictions

    lines, cells = folds(repeats=2), folds(scheme="cv2")
    assert lines.groupby(["repeat", "line"]).fold.nunique().max() == 1
    assert lines.groupby("line").fold.nunique().max() == 2
    assert cells.groupby(["line", "env"]).fold.nunique().max() == 1
    assert (cells.groupby("line").fold.nunique() == cells.groupby("line").env.nunique()).all()
    shuffled = folds(scheme="cv2", data=marker_model["data"].sample(frac=1, random_state=0))
    pd.testing.assert_series_equal(shuffled.fold.sort_index(), cells.fold.sort_index())


@pytest.mark.parametrize("formula", ["yield ~ env", "cbind(yield, protein) ~ env"])
def test_no_held_out_response_reaches_its_training_fit(marker_model, formula):
    model = marker_model | {"formula": formula, "folds": 3, "scheme": "cv2", "methods": "pegs"}
    before = gpmm.cross_validate(**model).predictions.query("fold == 1")
    data = model["data"].copy()
    for trait, held in before.groupby(before.get("trait", np.full(len(before), "yield"))):
        data.loc[held.index, trait] *= -5
    after = gpmm.cross_validate(**model | {"data": data}).predictions.query("fold == 1")
    assert_allclose(after.predicted, before.predicted)
    assert_allclose(after.observed, -5 * before.observed)


@pytest.mark.parametrize("random", ["snp + snp:env", "us(env):snp"])
def test_a_held_out_environment_is_scored_within_itself(marker_model, random):
    model, data = marker_model | {"random": random}, marker_model["data"]
    row = gpmm.cross_validate(**model, folds="env").scores.iloc[0]
    fit, test = gpmm.fit(**model | {"data": data.query("env != 'E1'")}), data.query("env == 'E1'")
    values = test.line.map(fit.gebv().groupby("line").gebv.mean())
    assert row.centred and row.ability == pytest.approx(values.corr(test["yield"]))
    if random.startswith("us"):
        assert row.rmse == pytest.approx(np.std(test["yield"] - values))


def test_a_dask_client_gives_the_same_scores(marker_model, tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.Client(**settings, protocol="tcp://") as client:
        result = gpmm.cross_validate(**marker_model, folds=3, client=client)
    pd.testing.assert_frame_equal(
        result.scores, gpmm.cross_validate(**marker_model, folds=3).scores
    )
    result.report(tmp_path / "page.html")
    assert "<img" in (tmp_path / "page.html").read_text()
