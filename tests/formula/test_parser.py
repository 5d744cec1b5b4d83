import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpmm import FormulaError, GpmmError, LimitError, parse_model
from gpmm.formula import ColumnPattern, ColumnRange, StructureSpec, parse_term


def fixed_terms(formula):
    spec = parse_model(formula).fixed
    return spec.intercept, [":".join(map(str, term)) for term in spec.terms]


@pytest.mark.parametrize(
    ("right", "intercept", "terms"),
    [
        ("1", True, []),
        ("a * b", True, ["a", "b", "a:b"]),
        ("a:b + c", True, ["c", "a:b"]),
        ("0 + a", False, ["a"]),
        ("a - 1", False, ["a"]),
        ("-1 + a/b", False, ["a", "a:b"]),
        ("(a + b + c)^2 - a:b", True, ["a", "b", "c", "a:c", "b:c"]),
        ("b %in% a", True, ["a", "a:b"]),
        ("log( lambda ) + log(lambda) + Obesity.BMI", True, ["log(lambda)", "Obesity.BMI"]),
        ("I(x^2) + sqrt(`plant height`)", True, ["I(x ** 2)", "sqrt(`plant height`)"]),
        ("a +\n b + (1 | g)", True, ["a", "b"]),
    ],
)
def test_fixed_terms(right, intercept, terms):
    assert fixed_terms(f"log(yield) ~ {right}") == (intercept, terms)


def test_bars_mean_the_same_as_random():
    bars = parse_model("y ~ env + (1 | snp) + (1 | snp:env) + (1 | env/block)").random
    plain = parse_model("y ~ env", random="~ env:snp + snp + block:env + env").random
    assert {term.key for term in bars} == {term.key for term in plain}


def test_slopes():
    first, second = parse_model("y ~ (x | g) + (0 + x + z || h)").random
    assert (first.label, first.slopes.intercept, first.correlated_slopes) == ("g", True, True)
    assert (second.label, second.slopes.columns, second.correlated_slopes) == (
        "h",
        ["x", "z"],
        False,
    )
    labels = [term.label for term in parse_model("y ~ (1 | g) + (0 + x | g)").random]
    assert labels == ["g", "(0 + x | g)"]


def test_structures_and_kernels():
    term = parse_term("vm(line,K) : fa(env,2)")
    assert (term.structure, term.kernel) == (StructureSpec("fa", "env", (2,)), ("line", "K"))
    assert term.key == parse_term("fa(env, 2):vm(line, K)").key


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("vm(overlay(a, b), K)", "vm(overlay(b,a), 'K')"),
        ("vm(a, A):vm(b, B)", "vm(b, B):vm(a, A)"),
        ("us(t):fa(e, 2):snp", "snp:fa(e, k=2):us(t)"),
        ("at(s, 'x', 'y'):row", 'row:at(s, c("y", "x"))'),
        ("psanova(a, b, 8)", "psanova(a, b, nseg=[8, 8])"),
    ],
)
def test_spellings_of_one_term_have_one_key(first, second):
    assert parse_term(first).key == parse_term(second).key


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("vm(a, K):vm(a, K)", "K \\* K"),
        ("vm(a, K):vm(a,K)", "K \\* K"),
        ("covary(vm(a, A), b)", "same kernel"),
        ("covary(a, a)", "only once"),
        ("snp:overlay(a, b)", "inside vm"),
        ("us(a):us(b):us(c):snp", "at most two"),
        ("at(a):at(b):c", "only one at"),
        ("psanova(a, b, 0)", "from 1 to 200"),
    ],
)
def test_terms_with_no_meaning_are_refused(term, message):
    with pytest.raises(FormulaError, match=message):
        parse_term(term)


def test_cbind_takes_ranges_and_patterns():
    spec = parse_model('cbind(yield, g1:g9, "band_*") ~ 0 + trait + trait:env')
    assert spec.responses[1:] == (ColumnRange("g1", "g9"), ColumnPattern("band_*"))
    assert (spec.fixed.intercept, spec.fixed.columns) == (True, ["env"])


@pytest.mark.parametrize(
    ("formula", "culprit"),
    [
        ("y ~ a + lgo(x) + b", "lgo(x)"),
        ("y ~ a + (b + c", "("),
        ("y ~ a + 2", "2"),
        ("y ~ a + us(env):snp", "us(env)"),
        ("y ~ a + (1 | vm(line))", "vm(line)"),
    ],
)
def test_errors_point_at_the_place(formula, culprit):
    with pytest.raises(FormulaError) as caught:
        parse_model(formula)
    *_, line, marks = str(caught.value).splitlines()
    assert line[marks.index("^") : marks.rindex("^") + 1] == culprit


@pytest.mark.parametrize(
    "factor",
    ["open('f')", "__import__('os')", "I(x).sum()", "I([a for a in x])", "I(x[0])", "np.load(x)"],
)
def test_only_listed_functions_are_allowed(factor):
    with pytest.raises(FormulaError):
        parse_model(f"y ~ {factor}")


@pytest.mark.parametrize("residual", ["env", "diag(a) + diag(b)", "us(env):snp"])
def test_bad_residuals(residual):
    with pytest.raises(FormulaError, match="The residual is one term"):
        parse_model("y ~ 1", residual=residual)


@pytest.mark.parametrize(
    "right",
    [
        "x" * 600_000,
        "(" * 500 + "x" + ")" * 500,
        "I(" * 500 + "x" + ")" * 500,
        " + ".join(f"x{k}" for k in range(5_000)),
        " * ".join(f"x{k}" for k in range(40)),
        "(" + " + ".join(f"x{k}" for k in range(100)) + ")^8",
    ],
    ids=["length", "brackets", "calls", "terms", "products", "powers"],
)
def test_absurd_formulas_meet_a_limit(right):
    with pytest.raises(LimitError, match="at most"):
        parse_model(f"y ~ {right}")


PIECES = [
    *"~+-*/:^|()[]{},.`'\"%\\ 012",
    *["a", "b", "snp", "||", "us(", "vm(", "fa(", "C(", "I(", "cbind(", "ar1(", "te(", "Q(", "="],
    *["at(", "overlay(", "covary(", "spl(", "psanova(", "offset(", "leg("],
]
texts = st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=12)


@settings(max_examples=1500, derandomize=True, deadline=None)
@given(
    texts, st.sampled_from(["{}", "y ~ {}", "{} ~ a", "y ~ (1 | {})", "y ~ I({})", "cbind({}) ~ 1"])
)
def test_any_text_gives_a_model_or_a_clear_error(text, template):
    for arguments in ({"formula": template.format(text)}, {"formula": "y ~ 1", "random": text}):
        try:
            spec = parse_model(**arguments)
        except GpmmError as error:
            assert str(error)
        else:
            assert spec.responses
