import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm
from gpmm import DataError, GpmmWarning

unnamed_alleles = pytest.mark.filterwarnings("ignore:Only one of the model and the new genotypes")


@pytest.mark.parametrize(
    "random", ["snp + us(env):line", "snp:env + env:rep:block + ar1(row):ar1(col)"]
)
def test_predicting_the_training_data_gives_the_fitted_values(marker_model, random):
    fit, data = gpmm.fit(**marker_model | {"random": random}), marker_model["data"].iloc[::-3]
    pd.testing.assert_series_equal(fit.predict(data), fit.fitted.loc[data.index])
    assert_allclose(fit.fitted + fit.residuals, marker_model["data"]["yield"])


@unnamed_alleles
def test_new_individuals_need_only_their_genotypes(trial, marker_fit):
    frame = trial.genotypes.to_frame()
    new = frame.iloc[:4, ::-1].rename(index=lambda name: f"copy of {name}").assign(extra=1.0)
    old = pd.DataFrame({"line": frame.index[:5], "env": "E2"})
    rows = old.assign(line=[*new.index, frame.index[4]])
    assert_allclose(marker_fit.predict(rows, new), marker_fit.predict(old), rtol=1e-5)
    assert_allclose(marker_fit.gebv(new).gebv, marker_fit.gebv().gebv[:12], atol=1e-5)


@unnamed_alleles
def test_absent_markers_are_counted_and_too_many_refused(trial, marker_fit):
    frame = trial.genotypes.to_frame()
    with pytest.warns(GpmmWarning, match="2 "):
        scored = marker_fit.gebv(frame.iloc[:, 2:])
    frame.iloc[:, :2] = np.nan
    assert_allclose(scored.gebv, marker_fit.gebv(frame).gebv)
    with pytest.raises(DataError):
        marker_fit.gebv(frame.iloc[:, :20])


def test_unseen_levels(trial):
    fit = gpmm.fit("yield ~ env + (1 | line)", trial.pheno)
    row = pd.DataFrame({"env": ["E2"], "line": ["unknown"]})
    assert fit.predict(row)[0] == pytest.approx(fit.blues("env").estimate[1])
    assert fit.predict(row[["env"]], terms=[])[0] == pytest.approx(fit.predict(row)[0])
    with pytest.raises(DataError, match="'env' has levels that the fit never saw: 'E9'"):
        fit.predict(row.assign(env="E9"))
    with pytest.raises(DataError, match="terms="):
        fit.predict(row[["env"]])


def test_an_individual_without_genotypes_is_not_invented(trial, marker_fit):
    rows = pd.DataFrame({"env": "E1", "line": ["unknown", trial.genotypes.ids[0]]})
    with pytest.warns(GpmmWarning, match="'unknown'"):
        assert marker_fit.predict(rows).isna().tolist() == [True, False]
    with pytest.raises(DataError, match="Pass their genotypes"):
        marker_fit.predict(rows[:1])


def test_several_traits_give_a_column_each(marker_model):
    data = marker_model["data"].assign(protein=lambda d: d.protein.mask(d.index % 3 == 0))
    fit = gpmm.fit(**marker_model | {"formula": "cbind(yield, protein) ~ env", "data": data})
    predicted = fit.predict(data)
    assert predicted.notna().all().all()
    pd.testing.assert_frame_equal(predicted.where(fit.fitted.notna()), fit.fitted)
    assert fit.gebv().columns[:4].tolist() == ["line", "env", "trait", "gebv"]
