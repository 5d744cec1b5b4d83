import numpy as np
import pandas as pd
import pytest

from gpmm import DataError, Pedigree
from tests.genetics.dense import random_pedigree, tabular


@pytest.mark.parametrize(("seed", "size"), [(0, 60), (1, 60), (2, 5), (3, 900)])
def test_matches_the_tabular_method_in_any_row_order(seed, size):
    frame = random_pedigree(seed, size)  # the largest takes the compiled path
    pedigree = Pedigree.from_frame(frame.sample(frac=1, random_state=seed))
    expected = tabular(frame).loc[pedigree.ids, pedigree.ids].to_numpy()
    assert (np.maximum(pedigree.sires, pedigree.dams) < np.arange(size)).all()
    np.testing.assert_allclose(pedigree.relationship(), expected, atol=1e-12)
    np.testing.assert_allclose(pedigree.inbreeding, expected.diagonal() - 1, atol=1e-12)
    np.testing.assert_allclose(pedigree.inverse() @ expected, np.eye(size), atol=1e-9)
    assert pedigree.log_determinant == pytest.approx(np.linalg.slogdet(expected)[1])


def test_ids_match_by_label_and_parents_need_no_row():
    frame = pd.DataFrame({"Dam": [2.0, np.nan], "Animal": [3, 4], "Sire": ["1", "3"]})
    related = Pedigree.from_frame(frame).relationship(["4", 1, 2.0])
    assert related.loc["4"].tolist() == [1, 0.25, 0.25]


def test_selfing_halves_heterozygosity():
    pedigree = Pedigree("bcd", "abc", "abc")
    assert pedigree.inbreeding.tolist() == [0, 0.5, 0.75, 0.875]


def test_endless_selfing_has_no_inverse():
    pedigree = Pedigree(range(2, 70), range(1, 69), range(1, 69))
    with pytest.raises(DataError, match="completely inbred"):
        pedigree.inverse()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (("xabc", "abca", "0000"), "'a' -> 'b' -> 'c' -> 'a'"),
        (("a", "0", "a"), "'a' -> 'a'"),
        (("aa", "bc", "00"), "duplicate ids with other parents: 'a'"),
        (("a0", "00", "00"), "Row 2"),
        (("", "", ""), "at least one"),
    ],
)
def test_mistakes_are_listed(columns, message):
    with pytest.raises(DataError, match=message):
        Pedigree(*columns)


def test_a_repeated_row_is_harmless():
    assert len(Pedigree("aa", "bb", "cc")) == 3
