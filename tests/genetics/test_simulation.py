from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpmm
from gpmm.genetics.simulation import simulate_pedigree
from gpmm.io import write_simulation


def test_the_example_trial_is_the_default_simulation(tmp_path):
    for path in write_simulation(gpmm.simulate(), tmp_path):
        committed = (Path(__file__).parents[2] / "data" / path.name).read_bytes()
        assert path.read_bytes().replace(b"\r\n", b"\n") == committed.replace(b"\r\n", b"\n")


def test_true_values_are_the_centred_dosages_times_the_effects():
    trial = gpmm.simulate(lines=60, markers=80, missing_calls=0, qtl=7, seed=4)
    effects = trial.true_effects.pivot(index="marker", columns="env", values="effect")
    values = trial.true_values.pivot(index="line", columns="env", values="gebv")
    np.testing.assert_allclose(trial.genotypes.centred() @ effects.to_numpy(), values, atol=1e-12)
    assert (effects != 0).sum().tolist() == [7] * 4
    assert trial.pheno.line.nunique() == 54
    assert not trial.pheno.duplicated(["env", "row", "col"]).any()


def test_heritability_and_correlation_are_as_asked():
    trial = gpmm.simulate(lines=1000, markers=2000, qtl=2000, heritability=0.3, correlation=0.8)
    effects = trial.true_effects.pivot(index="marker", columns="env", values="effect")
    assert effects.corr().iloc[0, 1] == pytest.approx(0.8, abs=0.03)
    plots = trial.pheno.merge(trial.true_values)
    noise = (plots["yield"] - plots.gebv).groupby([plots.env, plots.block]).var().mean()
    assert plots.gebv.var() / (plots.gebv.var() + noise) == pytest.approx(0.3, abs=0.03)


def test_the_smallest_trial_is_finite():
    trial = gpmm.simulate(lines=2, markers=1, environments=1, replicates=1)
    assert np.isfinite(trial.pheno["yield"]).all()


def test_animal_values_have_the_pedigree_covariance():
    animals = simulate_pedigree(animals=4001, generations=8, heritability=0.4)
    values = animals.true_values.set_index("animal").gebv[animals.pedigree.ids].to_numpy()
    assert values @ animals.pedigree.inverse() @ values / 4001 == pytest.approx(0.4, rel=0.08)
    again = simulate_pedigree(animals=4001, generations=8, heritability=0.4)
    pd.testing.assert_frame_equal(animals.pheno, again.pheno)


@pytest.mark.parametrize(
    "options", [{"lines": 1}, {"heritability": 2}, {"qtl": 501}, {"seed": -1}, {"lines": 10**12}]
)
def test_impossible_settings_are_refused(options):
    with pytest.raises((gpmm.OptionError, gpmm.LimitError)):
        gpmm.simulate(**options)
