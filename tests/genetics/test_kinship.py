import numpy as np
import pandas as pd
import pytest

from gpmm import DataError
from gpmm.genetics.kinship import checked_kinship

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
