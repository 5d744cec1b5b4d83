"""What the compiler points out, and that clean data get no word."""

import warnings

import numpy as np
import pandas as pd
import pytest

import gpmm

rng = np.random.default_rng(11)
DATA = pd.DataFrame(
    {
        "site": np.repeat(["North", "South East", "West"], 40),
        "line": np.tile([f"L{k}" for k in range(20)], 6),
        "row": np.tile(np.arange(1, 13), 10),
        "x": rng.normal(50, 5, 120),
        "y": rng.uniform(1, 100, 120),
        "n": rng.integers(15, 25, 120),
        "k": rng.integers(0, 15, 120),
    }
)


def changed(name, value):
    return DATA.assign(**{name: [value, *DATA[name][1:]]})


def said(formula, data=DATA, random=None, residual=None, **arguments):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        spec = gpmm.parse_model(formula, random=random, residual=residual)
        gpmm.compile_design(spec, data, **arguments)
    return " ".join(str(warning.message) for warning in seen)


ALPHABETICAL = DATA.assign(row=("R" + DATA.row.astype(str)).astype("category"))
IN_ORDER = DATA.assign(row=pd.Categorical.from_codes(DATA.row - 1, [f"R{k}" for k in range(1, 13)]))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (("y ~ site", changed("site", "north")), "'North' and 'north'"),
        (("y ~ I(site == 'West')", changed("site", "West ")), "'West' and 'West '"),
        (("y ~ 1", changed("line", "L 1"), "line"), "'L 1' and 'L1'"),
        (("y ~ 1", changed("site", "South\xa0East"), None, "diag(site)"), "case or spacing"),
        (("y ~ 1", changed("line", "."), "line"), "'line' has '.'"),
        (("y ~ C(row)", changed("row", -9)), "'row' has '-9'"),
        (("y ~ 1", ALPHABETICAL, "ar1(row)"), "'R1', 'R10', 'R11'"),
        (("y ~ C(row, contr.poly)", ALPHABETICAL), "alphabetical order"),
        (("y ~ 1", changed("y", -9)), "y is -9 in 1 rows, while no other value is negative"),
        (("y ~ 1", changed("y", -1)), "y is -1"),
        (("y ~ 1", changed("y", -99.9)), "missing=[-99.9]"),
        (("k ~ 1", changed("k", 99)), "k is 99"),
        (("sqrt(y) ~ 1", changed("y", 9999)), "y is 9999"),
        (("y ~ poly(x, 2)", changed("x", -999)), "x is -999"),
        (("y ~ offset(x)", changed("x", -99)), "x is -99"),
        (("y ~ (x | line)", changed("x", 999)), "x is 999"),
        (("y ~ spl(x)", changed("x", -999)), "x is -999"),
        (("y ~ t", DATA.assign(t=(DATA.row / 4).astype(str))), "numbers as text"),
        (("y ~ 1", DATA, "line:x"), "(x | g)"),
        (("y ~ 1", DATA.assign(age=DATA.y.round()), "age"), "spl(age)"),
        (("I(y > 50) ~ 1",), 'family="binomial"'),
        (("sex ~ 1", DATA.assign(sex=1 + DATA.k % 2)), 'family="binomial"'),
        (("cbind(k, n - k) ~ 1",), 'family="binomial"'),
        (("cbind(k, m) ~ 1", DATA.assign(m=DATA.n - DATA.k)), 'family="binomial"'),
    ],
)
def test_what_was_probably_not_meant_is_named(model, words):
    assert words in said(*model)


@pytest.mark.parametrize(
    "model",
    [
        ("y ~ site + x", DATA, "line + row + site:n"),
        ("y ~ 1", IN_ORDER, "ar1(row)"),
        ("y ~ 1", DATA.assign(x=DATA.row / 2), "C(x) + diag(x):line"),
        ("y ~ 1", DATA.assign(plot=np.tile(["1 12", "11 2"], 60)), "plot"),
        ("y ~ dose", DATA.assign(dose=np.tile([-1, 0, 1], 40))),
        ("y ~ day", DATA.assign(day=DATA.row - 2)),
        ("y ~ sign", DATA.assign(sign=np.tile(["+", "-"], 60))),
        ("y ~ 1", changed("y", 99)),
        ("y ~ 1", DATA.assign(y=(DATA.y - 10).round().clip(-9))),
        ("cbind(k, n) ~ 1",),
        ("y ~ psanova(row, k) + row",),
    ],
)
def test_clean_data_get_no_warning(model):
    assert said(*model) == ""


def test_a_kernel_that_no_term_uses_is_named():
    kinship = pd.DataFrame(np.eye(20), DATA.line[:20], DATA.line[:20])
    assert "'K' was not used" in said("y ~ 1", random="line", kernels={"K": kinship})


def test_arrow_decimals_are_covariates():
    pa = pytest.importorskip("pyarrow")
    x = DATA.x.round(1)
    decimals = x.astype("float64[pyarrow]").astype(pd.ArrowDtype(pa.decimal128(9, 1)))
    fits = [gpmm.fit("y ~ x", DATA.assign(x=column)) for column in (x, decimals)]
    pd.testing.assert_frame_equal(fits[0].coef, fits[1].coef)


@pytest.mark.parametrize(
    ("model", "equivalent"),
    [
        ({"residual": "~ dsum(~ units | site)"}, 'residual="diag(env)"'),
        ({"residual": "dsum(~ar1(row):ar1(k) | site)"}, "at(env):ar1(row):ar1(col)"),
        ({"residual": "idv(units)"}, "default residual"),
        ({"residual": "id(units):us(site)"}, "column alone"),
        ({"residual": "ar1v(row):ar1(k)"}, "ar1(row)"),
        ({"residual": "vsr(dsr(site), units)"}, "us(env):vm(line, K)"),
        ({"random": "line + and(site)"}, "overlay(p1, p2)"),
        ({"random": "ide(line)"}, "vm(animal, A) + animal"),
        ({"random": "idh(site):line"}, "diag(env)"),
        ({"random": "corgh(site):line"}, "us(env)"),
        ({"random": "rr(site, 2):line"}, "fa(env, 2)"),
        ({"random": "vm(line, ainverse(ped))"}, "read_pedigree"),
        ({"random": "str(~ line + site, ~ us(2):id(20))"}, "covary("),
        ({"random": "vsr(line, Gu = K)"}, "vm(line, K)"),
        ({"random": "spl2Db(row, k)"}, "psanova(row, col)"),
        ({"random": "cs(site):line"}, "corh(env):line"),
        ({"random": "leg(x, 2):line"}, "(leg(day, 2) | vm(cow, A))"),
        ({"formula": "y ~ pol(x, 2)"}, "leg(x, 2)"),
        ({"formula": "y ~ site + mv"}, "not needed"),
        ({"formula": "y ~ s(x)"}, "spl(x)"),
        ({"formula": "y ~ diag(1 + x | line)"}, "(x || g)"),
    ],
)
def test_other_programs_spellings_get_their_equivalent(model, equivalent):
    with pytest.raises(gpmm.FormulaError) as caught:
        said(**{"formula": "y ~ 1"} | model)
    assert equivalent in str(caught.value) and "Did you mean" not in str(caught.value)
