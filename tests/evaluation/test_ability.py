"""Predictive ability is that of the genetic prediction, and every held-out record counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm
from gpmm.evaluation import fold_fits
from gpmm.linalg.threads import allowing_threads
from gpmm.relationships import Relationship
from tests.results.small_models import GENOTYPES, environments, hybrids

MODEL = GENOTYPES | {"random": "snp", "methods": "ai-reml", "folds": 2}


def validate(formula, data, **changes):
    return gpmm.cross_validate(formula, data, **MODEL | changes)


@pytest.fixture(scope="module")
def plots():
    rng, data = np.random.default_rng(7), environments(share=1)
    return data.assign(age=rng.normal(size=len(data)), block=rng.integers(0, 8, len(data)))


def test_a_fixed_effect_earns_no_ability(plots):
    plain = validate("y ~ env + age", plots).table
    strong = validate("y ~ env + age", plots.eval("y = y + 20 * age")).table
    assert_allclose(strong[["ability", "slope"]], plain[["ability", "slope"]], atol=1e-5)
    assert strong.ability_all.item() > 0.99 > 0.8 > strong.ability.item()


def test_records_are_adjusted_by_the_training_fit(plots):
    data = plots.assign(y=plots.y + 3 * plots.block)
    result = validate("y ~ env + age", data, random="snp + block")
    held = result.predictions.query("fold == 1")
    fit = gpmm.fit("y ~ env + age", data.drop(held.index), random="snp + block", **GENOTYPES)
    rows = data.loc[held.index]
    adjusted = rows.y - fit.predict(rows, terms=["block"])
    genetic = rows.line.map(fit.gebv().set_index("line").gebv)
    assert_allclose(held[["adjusted", "genetic"]], np.c_[adjusted, genetic], atol=1e-5)
    wanted = [adjusted[rows.env == e].corr(genetic[rows.env == e]) for e in ("E1", "E2", "E3")]
    assert_allclose(result.scores.query("fold == 1").ability, wanted, atol=1e-5)
    assert result.table.ability.item() == pytest.approx(result.scores.ability.mean())


def test_leaving_one_out_pools_the_folds(plots):
    result = validate("y ~ 1", plots.drop_duplicates("line")[:24], folds=24, methods="thgs")
    held = result.predictions
    assert result.scores[["fold", "n"]].to_numpy().tolist() == [["pooled", 24]]
    assert result.table.ability.item() == pytest.approx(held.adjusted.corr(held.genetic))
    assert result.table.folds.item() == 24


def test_small_groups_are_pooled(plots):
    data = plots.assign(
        pen=[f"p{k}" for k in np.random.default_rng(8).permutation(len(plots)) // 4]
    )
    result = validate("y ~ pen", data, folds=4)
    held = result.predictions
    assert result.scores.n.tolist() == [len(data)]
    assert result.table.ability.item() == pytest.approx(held.adjusted.corr(held.genetic))


def test_means_that_training_cannot_estimate_are_taken_out(plots):
    data = plots.assign(
        site=np.where(plots.env == "E1", "new", None), block=plots.env + plots.block.astype(str)
    )
    shifted = data.assign(y=data.y + 50 * pd.factorize(data.block)[0])
    found = [validate("y ~ block", d, folds="site", by=[]).scores for d in (data, shifted)]
    assert_allclose(*(scores[["ability", "rmse"]] for scores in found), atol=1e-5)
    assert found[0].centred.item() and found[0].ability.item() > 0.3


@pytest.mark.parametrize("curve", ["bs(age, df=4)", "poly(age, 2)", "(1 | block) + leg(age, 2)"])
def test_a_curve_loses_no_record(plots, curve):
    assert validate(f"y ~ {curve}", plots).scores.n.sum() == len(plots)


def test_both_parents_and_their_interaction_are_predicted():
    data, kernels = hybrids()
    random = "vm(dent, D) + vm(flint, F) + vm(dent, D):vm(flint, F)"
    held = gpmm.cross_validate("y ~ 1", data, random=random, kernels=kernels, folds=2).predictions
    assert (held.predicted - held.genetic).groupby(held.fold).std().max() < 1e-9
    assert held.groupby(["dent", "flint"]).fold.nunique().max() == 1
    assert held.groupby("dent").fold.nunique().max() == 2


def test_a_model_with_nothing_genetic_has_no_ability(plots):
    with pytest.warns(gpmm.GpmmWarning, match="no genetic term"):
        table = gpmm.cross_validate("y ~ env", plots, random="line + block", folds=2).table
    assert table.ability.isna().all() and table.ability_all.item() > 0.3


def test_folds_share_one_kinship_and_may_run_side_by_side(plots, monkeypatch):
    designs, fit_design = [], fold_fits.fit_design
    alone = validate("y ~ env", plots, folds=4)
    monkeypatch.setattr(fold_fits, "_QUICK_SECONDS", 0)
    monkeypatch.setattr(
        fold_fits, "fit_design", lambda d, *a: designs.append(d) or fit_design(d, *a)
    )
    with allowing_threads(2):
        together = validate("y ~ env", plots, folds=4)
    pd.testing.assert_frame_equal(together.predictions, alone.predictions)
    (relationship,) = {design.terms[0].relationship for design in designs}
    assert len(designs) == 4 and relationship.formed


@pytest.mark.parametrize("reml", [True, False])
def test_a_shared_eigenbasis_gives_each_folds_own_predictions(plots, reml, monkeypatch):
    formed, eigenbasis = [], Relationship.eigenbasis
    monkeypatch.setattr(Relationship, "eigenbasis", lambda r: formed.append(r) or eigenbasis(r))
    data = plots.drop_duplicates("line")
    found = [validate("y ~ age", data, folds=9, form=f, reml=reml) for f in ("spectral", "records")]
    assert_allclose(*(result.predictions.predicted for result in found), atol=1e-4)
    assert len(formed) == 1


def test_one_bar_counts_the_fits(plots, capsys):
    validate("y ~ env", plots, progress=True)
    shown = capsys.readouterr().err
    assert "cross-validation: fits" in shown and "ai-reml" not in shown


def test_arrow_tables_give_the_same_results(plots):
    table = pytest.importorskip("pyarrow").Table.from_pandas(plots)
    assert_allclose(*(validate("y ~ env", d).scores.ability for d in (table, plots)))
    fit = gpmm.compare("y ~ env", table, **GENOTYPES, random="snp", methods="thgs").fits["thgs"]
    assert_allclose(fit.predict(table), fit.fitted)
