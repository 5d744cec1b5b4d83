import numpy as np
import pandas as pd
import pytest

import gpmm
from gpmm import DataError, GpmmWarning, OptionError


@pytest.fixture
def small():
    rng = np.random.default_rng(1)
    ids = np.arange(770, 790)
    markers = pd.DataFrame(rng.integers(0, 3, (20, 30)), index=ids.astype(str))
    lines = np.tile(ids, 3)
    y = np.tile(markers.to_numpy() @ rng.normal(size=30), 3) + rng.normal(100, 2, 60)
    return pd.DataFrame({"line": lines, "env": np.repeat(list("abc"), 20), "y": y}), markers


def fit(data, markers, **arguments):
    return gpmm.fit("y ~ env", data, random="snp", genotypes=markers, id="line", **arguments)


@pytest.mark.parametrize(
    "convert",
    [
        lambda ids: ids.astype(str),
        lambda ids: ids.astype(float),
        lambda ids: ids.astype(float).astype(str),
        lambda ids: ids.astype("category"),
        lambda ids: ids.astype("Int64"),
        lambda ids: ids.astype(object).mask(ids.index % 2 == 0, ids.astype(str)),
    ],
)
def test_ids_match_by_label_in_any_type_and_order(small, convert):
    data, markers = small
    shuffled = data.assign(line=convert(data.line)).sample(frac=1, random_state=0)
    other = fit(shuffled, markers.sample(frac=1, random_state=1))
    np.testing.assert_allclose(other.fitted.sort_index(), fit(data, markers).fitted, rtol=1e-6)


def test_tables_keep_integer_ids(small):
    assert fit(*small).gebv().line.tolist() == list(range(770, 790))


@pytest.mark.parametrize("spelling", ["X770", "0770", " 770", "7.70"])
def test_near_matches_are_shown(small, spelling):
    data, markers = small
    with pytest.warns(GpmmWarning, match=f"3 records were left out.*'770' and '{spelling}'"):
        result = fit(data, markers.rename(index={"770": spelling}))
    assert result.n_records == 57 and result.fitted.isna().sum() == 3
    assert "left out" in result.summary()


def test_no_match_is_an_error(small):
    data, markers = small
    with pytest.raises(DataError, match="No 'line' in the data matches.*nearly match"):
        fit(data, markers.rename(index=lambda label: f"X{label}"))


def test_arrays_are_not_matched_by_position(small):
    with pytest.raises(OptionError, match="never by position"):
        fit(small[0], small[1].to_numpy())


def test_missing_responses_are_counted_and_missing_factors_warned_of(small):
    data, markers = small
    data.loc[:1, "y"], data.loc[5, "env"] = np.nan, None
    with pytest.warns(GpmmWarning, match="'env' is missing"):
        result = fit(data, markers)
    assert "2 records with no response" in result.summary()
    assert result.loglik == pytest.approx(fit(data.dropna(), markers).loglik)


def test_a_stray_word_in_the_response_names_the_row(small):
    data, markers = small
    with pytest.raises(DataError, match="index 4.*'dead'"):
        fit(data.assign(y=data.y.astype(str).mask(data.index == 4, "dead")), markers)


@pytest.mark.parametrize("code", [-999, -99, -9])
def test_a_code_for_missing_is_warned_of(small, code):
    data, markers = small
    with pytest.warns(GpmmWarning, match=rf"missing=\[{code}\]"):
        fit(data.assign(y=data.y.mask(data.index == 4, code)), markers)


@pytest.mark.filterwarnings("error")
def test_zero_and_a_plausible_minus_nine_are_values(small):
    data, markers = small
    y = (data.y - data.y.mean()).mask(data.index == 0, 0).mask(data.index == 1, -9)
    assert fit(data.assign(y=y), markers).n_records == 60


@pytest.mark.parametrize(
    ("change", "message"),
    [({"y": 3.0}, "in every record"), ({"y": np.nan}, "No usable"), ({"y": np.inf}, "infinite")],
)
def test_useless_responses(small, change, message):
    with pytest.raises(DataError, match=message):
        fit(small[0].assign(**change), small[1])


def test_weights_must_be_positive(small):
    data, markers = small
    with pytest.raises(DataError, match="not negative"):
        fit(data.assign(w=data.index - 1.0), markers, weights="w")
    with pytest.warns(GpmmWarning, match="is zero"):
        assert fit(data.assign(w=data.index), markers, weights="w").n_records == 59


def test_the_data_are_left_as_they_were(small):
    data, markers = small
    before = data.copy()
    fit(data, markers)
    pd.testing.assert_frame_equal(data, before)
