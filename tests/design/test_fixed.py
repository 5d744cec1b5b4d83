import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpmm
from gpmm import DataError, FormulaError, GpmmWarning


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    columns = {name: rng.choice(list(levels), 120) for name, levels in [("a", "pqr"), ("b", "st")]}
    numbers = {name: rng.uniform(1, 5, 120) for name in ("x", "z", "y", "y2")}
    return pd.DataFrame({**columns, **numbers, "k": rng.integers(1, 4, 120)})


def design_of(formula, data, **arguments):
    return gpmm.compile_design(
        gpmm.parse_model(formula, random=arguments.pop("random", None)), data
    )


@pytest.mark.parametrize(
    "right",
    [
        *["a", "0 + a", "a * b", "a:b", "a / b", "a * x", "0 + a:x + b", "C(k) * b + np.log(x)"],
        *["C(a, Sum) + b", "C(a, Treatment('q')) * x", "I(x * z) + I(x > 3)", "bs(x, df=5) + a"],
        *["center(x):a", "C(a, levels=['r', 'p', 'q'])", "a * b * C(k)"],
    ],
)
def test_coding_agrees_with_patsy(data, right):
    theirs = np.asarray(patsy.dmatrix(right, data))
    wanted = np.linalg.lstsq(theirs, data.y)[0]
    fit = gpmm.fit(f"y ~ {right}", data)
    np.testing.assert_allclose(np.sort(fit.coef.estimate), np.sort(wanted), atol=1e-8)
    np.testing.assert_allclose(fit.predict(data.iloc[:7]), theirs[:7] @ wanted)


def test_names_are_formulaics(data):
    from formulaic import model_matrix

    theirs = model_matrix("a * b + a:x", data)
    coef = gpmm.fit("y ~ a * b + a:x", data).coef
    assert coef.term.tolist() == theirs.columns.tolist()
    np.testing.assert_allclose(coef.estimate, np.linalg.lstsq(theirs, data.y)[0])


def test_aliased_columns_are_dropped_and_reported(data):
    data = data.assign(copy=2 * data.x + 1, c=data.a + data.b)
    with pytest.warns(GpmmWarning, match="4 aliased.*'copy'"):
        fit = gpmm.fit("y ~ x + copy + a + b + c", data)
    plain = gpmm.fit("y ~ x + c", data)
    assert fit.coef.estimate.isna().sum() == 4 and "aliased" in fit.summary()
    np.testing.assert_allclose(fit.predict(data), plain.fitted)
    with pytest.warns(GpmmWarning, match="depend on aliased"):
        fit.predict(data.head(2).assign(copy=0.0))


def test_a_covariate_with_a_huge_mean_is_kept(data):
    shifted = gpmm.fit("y ~ x", data.assign(x=data.x + 2e7)).coef
    np.testing.assert_allclose(
        shifted.iloc[1, 1:].tolist(), gpmm.fit("y ~ x", data).coef.iloc[1, 1:].tolist(), 1e-6
    )


def test_cbind_fits_each_trait_its_own_fixed_effects(data):
    data = data.assign(y2=data.y2.mask(data.a == "r"))
    with pytest.warns(GpmmWarning, match="for some traits"):
        both = gpmm.fit("cbind(y:y2) ~ a + x", data)
    for trait in ("y", "y2"):
        np.testing.assert_allclose(both.fitted[trait], gpmm.fit(f"{trait} ~ a + x", data).fitted)


def test_unknown_column_gets_the_nearest_name(data):
    with pytest.raises(FormulaError, match="no column 'Yeild'. Did you mean 'yield'"):
        design_of("Yeild ~ a", data.rename(columns={"y": "yield"}))


def test_numbered_environment_is_a_covariate_with_a_warning(data):
    with pytest.warns(GpmmWarning, match=r"Write C\(k\)"):
        assert design_of("y ~ k", data, random="k:a").fixed.shape[1] == 2


def test_a_word_among_a_covariates_numbers_is_pointed_out(data):
    with pytest.warns(GpmmWarning, match="holds 'lost'"):
        design_of("y ~ x", data.assign(x=["lost", *data.x.round(1).astype(str)[1:]]))


def test_a_transform_that_is_not_finite_names_the_row(data):
    with pytest.raises(DataError, match="index 3"):
        design_of("y ~ log(x)", data.assign(x=data.x.mask(data.index == 3, 0)))


def test_levels_keep_a_categoricals_order(data):
    ordered = data.assign(a=pd.Categorical(data.a, ["unused", "r", "q", "p"]))
    assert gpmm.fit("y ~ a", ordered).blues("a").a.tolist() == ["r", "q", "p"]


ATOMS = [
    "a",
    "x",
    "k",
    "b",
    "'p'",
    "2",
    "1e999",
    "[1, 2]",
    "None",
    "-x",
    "x ** 9 ** 9 ** 9",
    "df=3",
]
CALLS = ["C", "I", "Q", "log", "poly", "bs", "cr", "cc", "scale", "center", "Treatment", "Sum", ""]
expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(CALLS), inner, inner)
        | st.builds(
            "{} {} {}".format, inner, st.sampled_from(["+", ":", "*", "/", "==", "<", "|"]), inner
        )
    ),
    max_leaves=4,
)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=400, derandomize=True, deadline=None)
@given(expressions, st.sampled_from(["y ~ {}", "y ~ I({})", "{} ~ 1", "y ~ ({} | b)"]))
def test_any_expression_compiles_or_gives_a_clear_error(data, expression, template):
    try:
        design = design_of(template.format(expression), data)
    except gpmm.GpmmError as error:
        assert str(error)
    else:
        assert np.isfinite(design.fixed.data).all() and np.isfinite(design.response).all()
