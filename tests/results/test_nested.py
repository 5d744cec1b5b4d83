"""Nested fixed factors, and nested models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpmm

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*aliased")


def trial(reps, seed=0):
    rng = np.random.default_rng(seed)
    rows = [(f"G{g}", s, f"R{r}") for s, n in reps.items() for r in range(n) for g in range(8)]
    data = pd.DataFrame(rows, columns=["gen", "site", "rep"])
    data = data.assign(block=data.site + data.rep, kind=np.where(data.gen < "G3", "old", "new"))
    for name in ("gen", "block"):
        data[f"{name}_effect"] = rng.normal(size=50)[pd.factorize(data[name])[0]]
    noise = rng.normal(size=(3, len(data)))
    return data.assign(
        y=data.gen_effect + data.block_effect + noise[0], x=noise[1], w=noise[2] ** 2
    )


UNEVEN = trial({"A": 3, "B": 4, "C": 2})
SPELLINGS = ["site / rep", "site + block", "block + site", "site / block"]


def squares(data, *factors):
    columns = [pd.get_dummies(data[own.split(":")].sum(axis=1)) for own in factors]
    matrix = pd.concat(columns, axis=1).to_numpy(float)
    return np.sum((data.y - matrix @ np.linalg.lstsq(matrix, data.y, rcond=None)[0]) ** 2)


@pytest.mark.parametrize("blocks", SPELLINGS)
@pytest.mark.parametrize("renamed", [False, True])
def test_sites_are_tested_before_their_blocks(blocks, renamed):
    data = UNEVEN.drop([0, 11, 30])
    data = (
        data.assign(block=data.block.str[::-1], site=data.site.replace("A", "Z"))
        if renamed
        else data
    )
    fit = gpmm.fit(f"y ~ gen + {blocks}", data)
    wald, anova = (table.set_index("term") for table in (fit.wald(), fit.anova()))
    sums = [squares(data, "gen", *more) for more in ([], ["site"], ["block"])]
    inner = wald.index.difference(["gen", "site"])[0]
    assert wald.df[["site", inner]].tolist() == [2, 6]
    wanted = -np.diff(sums) / fit.varcomp.estimate[0]
    assert_allclose(wald.statistic[["site", inner]], wanted, rtol=1e-7)
    assert_allclose(anova.f * anova.num_df, wald.statistic, rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "term", "before"),
    [("0 + gen + site", "gen", "site"), ("site:kind + site:rep", "site:kind", "site:rep")],
)
def test_a_margin_that_another_term_has_is_not_tested(formula, term, before):
    data = trial({"A": 2, "B": 2}).drop([0, 11])
    fit = gpmm.fit(f"y ~ {formula}", data)
    wanted = (squares(data, before) - squares(data, before, term)) / fit.varcomp.estimate[0]
    assert fit.wald().set_index("term").statistic[term] == pytest.approx(wanted)


@pytest.mark.parametrize("blocks", SPELLINGS)
def test_blocks_are_averaged_within_sites(blocks):
    fit = gpmm.fit(f"y ~ gen + {blocks}", UNEVEN)
    cells = UNEVEN.groupby(["gen", "site"]).y.mean()
    assert_allclose(fit.blues("gen").estimate, UNEVEN.groupby("gen").y.mean())
    crossed = gpmm.fit(f"y ~ gen + {blocks} + gen:site", UNEVEN)
    assert_allclose(crossed.blues("gen").estimate, cells.groupby("gen").mean())
    assert_allclose(fit.blues("site").estimate, cells.groupby("site").mean())


def test_means_of_the_nested_factor_itself():
    blocks = gpmm.fit("y ~ gen + site + block", UNEVEN).blues("block")
    assert_allclose(blocks.estimate, UNEVEN.groupby("block").y.mean())
    assert blocks.site.tolist() == blocks.block.str[0].tolist()
    fit = gpmm.fit("y ~ gen + site / rep", UNEVEN)
    assert_allclose(fit.blues("site:rep").estimate.dropna(), blocks.estimate)
    assert fit.blues("rep").estimable.tolist() == [True, True, False, False]


def test_a_loaded_fit_knows_its_nests_and_its_degrees_of_freedom(tmp_path):
    fit = gpmm.fit("y ~ site + block", UNEVEN, random="gen")
    fit.save(tmp_path / "fit")
    loaded = gpmm.load(tmp_path / "fit")
    for df in ("kenward-roger", "satterthwaite"):
        pd.testing.assert_frame_equal(loaded.blues("site", df=df), fit.blues("site", df=df))
        pd.testing.assert_frame_equal(loaded.anova(df), fit.anova(df))


def test_two_nests_with_interactions():
    fit = gpmm.fit("y ~ kind * site + gen + site:rep", UNEVEN)
    wanted = UNEVEN.groupby(["kind", "site"]).y.mean()
    assert_allclose(fit.blues("kind:site").estimate, wanted)
    assert fit.blues().estimate[0] == pytest.approx(wanted.mean())
    alone = gpmm.fit("y ~ gen + site:rep", UNEVEN).blues("gen")
    assert_allclose(alone.estimate, UNEVEN.groupby("gen").y.mean())


@pytest.mark.parametrize("formula", ["gen * site", "gen:site"])
def test_an_empty_cell_of_crossed_factors_is_not_averaged_over(formula):
    fit = gpmm.fit(f"y ~ {formula}", UNEVEN.query("gen != 'G1' or site != 'B'"))
    assert fit.blues("gen").estimable.tolist() == [True, False] + [True] * 6


def pair(small, large):
    base = {"formula": "y ~ site", "data": UNEVEN, "starts": 1}
    return gpmm.fit(**base | small), gpmm.fit(**base | large)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"random": "block"}, {"random": "site:rep + gen", "data": UNEVEN[::-1]}),
        ({"random": "gen + gen:site"}, {"random": "us(site):gen"}),
        ({"random": "gen"}, {"formula": "y ~ site + (x | gen)"}),
        ({"random": "gen"}, {"random": "gen", "residual": "diag(site)"}),
        ({"random": "gen", "fixed_variances": {"gen": 1}}, {"random": "gen"}),
    ],
)
def test_nested_models_are_tested_whatever_their_names(small, large):
    assert 0 <= gpmm.likelihood_ratio_test(*pair(small, large)).p_value[1] <= 1


def kinship(seed):
    root, ids = np.random.default_rng(seed).normal(size=(8, 12)), UNEVEN.gen.unique()
    return {"kernels": {"K": pd.DataFrame(root @ root.T + 9 * np.eye(8), ids, ids)}}


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"random": "rep"}, {"random": "gen + kind"}),
        ({"random": "gen"}, {"random": "diag(site):gen"}),
        ({"random": "gen", "weights": "w"}, {"random": "gen + block"}),
        ({"random": "vm(gen, K)"} | kinship(1), {"random": "vm(gen, K) + block"} | kinship(2)),
        ({"formula": "y ~ x", "reml": False}, {"reml": False}),
    ],
)
def test_models_that_are_not_nested_have_no_p_value(small, large):
    with pytest.warns(gpmm.GpmmWarning, match="not nested"):
        assert gpmm.likelihood_ratio_test(*pair(small, large)).p_value.isna().all()


def test_loaded_fits_are_judged_by_their_terms(tmp_path):
    for name in ("gen", "rep", "gen + block"):
        gpmm.fit("y ~ site", UNEVEN, random=name).save(tmp_path / name)
    gen, rep, both = (gpmm.load(tmp_path / name) for name in ("gen", "rep", "gen + block"))
    assert gpmm.likelihood_ratio_test(gen, both).p_value[1] < 0.05
    with pytest.warns(gpmm.GpmmWarning, match="not nested.*'rep'"):
        gpmm.likelihood_ratio_test(rep, both)


def test_full_likelihoods_compare_fixed_effects():
    small, large = pair({"reml": False}, {"formula": "y ~ block", "reml": False})
    row = gpmm.likelihood_ratio_test(large, small).iloc[1]
    wanted = len(UNEVEN) * np.log(squares(UNEVEN, "site") / squares(UNEVEN, "block"))
    assert (row.df, row.statistic) == (6, pytest.approx(wanted))
    with pytest.raises(gpmm.ModelError, match="same reml="):
        gpmm.likelihood_ratio_test(small, gpmm.fit("y ~ site", UNEVEN, random="gen"))


@pytest.mark.parametrize(
    ("held", "count"),
    [({}, 3), ({"ar1(year):gen": 1}, 2), ({"ar1(year):gen": {"variance": 1, "year": 0.5}}, 1)],
)
def test_the_aic_counts_what_was_estimated(held, count):
    data = UNEVEN.assign(year=pd.factorize(UNEVEN.site)[0])
    fit = gpmm.fit("y ~ 1", data, random="ar1(year):gen", fixed_variances=held)
    assert fit.aic + 2 * fit.loglik == pytest.approx(2 * (count + 1))


def test_families_compare_only_with_their_own():
    data = UNEVEN.assign(k=np.random.default_rng(1).poisson(np.exp(1 + UNEVEN.y / 2)))

    def fit(formula, family="poisson", **options):
        return gpmm.fit(formula, data, family=family, **options)

    small = fit("k ~ 1 + offset(x) + (1 | gen)")
    for large in (fit("k ~ x + (1 | gen)"), fit("k ~ offset(x) + (1 | gen)", "negative-binomial")):
        row = gpmm.likelihood_ratio_test(large, small).iloc[1]
        assert row.df == 1 and row.p_value < 0.01
    for large in (fit("k ~ site + (1 | gen)"), fit("k ~ gen + offset(x)")):
        with pytest.warns(gpmm.GpmmWarning, match="not nested"):
            gpmm.likelihood_ratio_test(large, small)
    with pytest.raises(gpmm.ModelError, match="poisson .* gaussian"):
        gpmm.likelihood_ratio_test(small, fit("k ~ site + (1 | gen)", "gaussian", reml=False))
