import numpy as np
import pandas as pd
import pytest

import gpmm
from gpmm import DataError
from gpmm.genetics.kinship import checked_kinship, looks_inverted

KINSHIP = pd.DataFrame([[2, 0.5, 0], [0.5, 1, 0.25], [0, 0.25, 1.5]], [7, 8, 9], ["7", "8", "9"])


def test_columns_are_aligned_with_rows_by_label():
    ids, matrix = checked_kinship(KINSHIP[["9", "7", "8"]], "K")
    assert ids.tolist() == ["7", "8", "9"]
    np.testing.assert_array_equal(matrix, KINSHIP)


def test_rounding_is_averaged_away():
    matrix = checked_kinship(KINSHIP + np.triu(np.full((3, 3), 1e-6)), "K")[1]
    np.testing.assert_array_equal(matrix, matrix.T)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (KINSHIP.to_numpy(), "unlabelled"),
        (pd.DataFrame(KINSHIP.to_numpy()), "unlabelled"),
        (KINSHIP.reset_index(names="line"), "'line' holds the ids"),
        (KINSHIP.rename(index={8: 7}), "duplicate ids: '7'"),
        (KINSHIP.add_prefix("X"), "rows have '7'.* columns 'X7'"),
        (KINSHIP.replace(1.5, np.nan), "missing or infinite value for '9'"),
        (KINSHIP.replace(1.5, "high"), "'high'"),
        (KINSHIP * np.tri(3), "not symmetric: it has 0.5 for '8' and '7'"),
    ],
)
def test_bad_kinships_are_refused(given, message):
    with pytest.raises(DataError, match=message):
        checked_kinship(given, "K")


@pytest.mark.parametrize("seed", range(3))
def test_inverses_are_told_from_kinships(seed):
    trial = gpmm.simulate(lines=80, markers=300, environments=1, seed=seed)
    genomic = gpmm.vanraden_kinship(trial.genotypes).to_numpy()
    for kinship in (trial.pedigree.relationship().to_numpy(), genomic + 0.01 * np.eye(80)):
        assert looks_inverted(np.linalg.inv(kinship))
        for size in (3, 5, 10, 25, 80):
            some = np.random.default_rng(seed).permutation(80)[:size]
            assert not looks_inverted(kinship[np.ix_(some, some)])
    first, second = np.random.default_rng(seed).integers(0, 12, (2, 60))
    assert not looks_inverted(genomic[np.ix_(first, first)] * genomic[np.ix_(second, second)])
    assert looks_inverted(gpmm.Pedigree("cd", "aa", "bb").inverse().toarray())


def test_dense_builders_refuse_before_they_read_a_call(monkeypatch):
    few = gpmm.Genotypes.from_frame(pd.DataFrame([[0, 1], [2, 1]], ["a", "b"]))
    pedigree = gpmm.Pedigree(["a"], ["b"], ["c"])
    monkeypatch.setattr(gpmm.Pedigree, "__len__", lambda _: 3_000_000)
    with pytest.raises(gpmm.LimitError, match="3,000,000 individuals needs.*SingleStep"):
        gpmm.single_step_kinship(pedigree, few)
    for builder in (gpmm.vanraden_kinship, gpmm.dominance_kinship, gpmm.gaussian_kinship):
        for shape, message in (((10**6, 10), "GB"), ((3000, 10**8), "hours")):
            monkeypatch.setattr(type(few), "shape", shape)
            with pytest.raises(gpmm.LimitError, match=message):
                builder(few)
