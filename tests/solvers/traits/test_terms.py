"""Both factor methods on further kinds of terms, against a kinship that is built by hand."""

import numpy as np
import pandas as pd
import pytest

import gpmm
from gpmm.errors import ModelError
from tests.solvers.traits.trials import kinship, trial

pytestmark = pytest.mark.filterwarnings("ignore::gpmm.errors.ConvergenceWarning")
METHODS = ["sem", "megalmm"]


def crosses():
    """Sixty crosses among eight mothers and ten fathers, and the markers of those parents."""
    data, dosages, values = trial(lines=60, envs=3, markers=30, share=0.9)
    number = data.line.str[1:].astype(int)
    mothers, fathers = number % 8, 8 + number // 8
    data["p1"], data["p2"] = dosages.index[mothers], dosages.index[fathers]
    data["y"] += values[mothers, 0] + values[fathers, 0]
    return data, dosages[:18]


def fit(method, data, random, **model):
    options = {"iterations": 900, "factors": 2} if method == "megalmm" else {}
    model = {"residual": "diag(env)", "method": method} | options | model
    return gpmm.fit("y ~ env", data, random=random, **model)


@pytest.mark.parametrize("method", METHODS)
def test_a_further_set_of_markers_is_as_snp(method):
    data, dosages, _ = trial(unphenotyped=5)
    markers = gpmm.Genotypes(dosages.to_numpy(), dosages.index, dosages.columns)
    named = fit(method, data, "us(env):vm(line, M)", kernels={"M": markers})
    plain = fit(method, data, "us(env):snp", genotypes=markers, id="line")
    np.testing.assert_allclose(named.marker_effects().effect, plain.marker_effects().effect)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("term", ["vm(overlay(p1, p2), K)", "vm(p1, K):vm(p2, K)"])
def test_overlays_and_products_equal_their_kinship_among_the_crosses(method, term):
    data, parents = crosses()
    among, pairs = kinship(parents), data.groupby("line")[["p1", "p2"]].first()
    blocks = {(a, b): among.loc[pairs[a], pairs[b]].to_numpy() for a in pairs for b in pairs}
    matrix = sum(blocks.values()) if "overlay" in term else blocks["p1", "p1"] * blocks["p2", "p2"]
    by_hand = {"H": pd.DataFrame(matrix, pairs.index, pairs.index)}
    expected = fit(method, data, "us(env):vm(line, H)", kernels=by_hand)
    found = fit(method, data, f"us(env):{term}", kernels={"K": among})
    # The kinship scales differ a little, and with them the sampler's prior and sem's grid.
    limit = (0.02 if method == "sem" else 0.1) * data.y.std()
    assert np.std(found.fitted - expected.fitted) < limit
    np.testing.assert_allclose(found.predict(data), found.fitted, atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("random", "model", "words"),
    [
        ("covary(vm(p1, K), vm(p2, K))", {}, "covary"),
        ("us(family):us(env):vm(p1, K)", {}, r"us\(family\)"),
        ("at(env, 'E001'):vm(p1, K)", {}, r"at\(env"),
        ("(x | vm(p1, K))", {}, r"vm\(p1, K\)"),
        ("us(env):vm(p1, K)", {"residual": "at(env):ar1(row)"}, r"ar1\(row\)"),
    ],
)
def test_other_terms_are_refused_by_name(method, random, model, words):
    data, parents = crosses()
    data["row"] = data.line.str[1:].astype(int)
    with pytest.raises(ModelError, match=f"cannot fit.*{words}"):
        fit(method, data, random, kernels={"K": kinship(parents)}, **model)
