import numpy as np
import pandas as pd
import pytest

from gpmm import FileFormatError, GpmmWarning, read_kinship
from tests.io import forms

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("name", forms.KINSHIPS)
def test_every_form_gives_the_same_kinship(tmp_path, name):
    found = read_kinship(forms.written(tmp_path, forms.KINSHIPS, name))
    pd.testing.assert_frame_equal(found, forms.KINSHIP, rtol=1e-7 if "gcta" in name else 1e-14)


@pytest.mark.parametrize(
    "content",
    [
        ",1,02,3\n1,1,0,0.5\n02,0,2,0\n3,0.5,0,1\n",
        "1 02 3\n1 1 0 0.5\n02 0 2 0\n3 0.5 0 1\n",
        "1,02,3\n1,0,0.5\n0,2,0\n0.5,0,1\n",
        "1,1,0,0.5\n02,0,2,0\n3,0.5,0,1\n",
        "3\n1\t1\t0\t0.5\n02\t0\t2\t0\n3\t0.5\t0\t1\n",
        "1 1 1\n02 1 0\n02 02 2\n3 1 0.5\n3 02 0\n3 3 1\n",
    ],
)
def test_numbers_as_ids(file_of, content):
    found = read_kinship(file_of(content))
    assert list(found.index) == list(found.columns) == ["1", "02", "3"]
    np.testing.assert_array_equal(found, [[1, 0, 0.5], [0, 2, 0], [0.5, 0, 1]])


def test_unlisted_pairs_are_unrelated_with_a_warning(file_of):
    with pytest.warns(GpmmWarning, match="2 pairs"):
        assert read_kinship(file_of("a a 1\nb b 1\nc c 1\na b 0.5\n")).loc["c", "a"] == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (forms.csv(forms.KINSHIP, header=False, index=False), "unlabelled"),
        (forms.csv(forms.KINSHIP[:-2]), "28 rows of 30"),
        (",a,b\na,1,0.5\nb,0.1,1\n", "not symmetric"),
        (",a,a\na,1,0\na,0,1\n", "duplicate ids: 'a'"),
        (",X1,X2\n1,1,0\n2,0,1\n", "'1', '2'.*'X1', 'X2'"),
        ("a a 1\nb b 1\na b 0.5\na b 0.6\n", "'a', 'b' is there twice"),
        ("a a 1\na b 0.5\n", "themselves: 'b'"),
    ],
)
def test_refusals_name_the_cause(file_of, content, message):
    with pytest.raises(FileFormatError, match=f"file.txt.*{message}"):
        read_kinship(file_of(content))


def test_gcta_by_its_prefix_and_cut_short(tmp_path):
    path = forms.written(tmp_path, forms.KINSHIPS, "gcta.grm.bin")
    assert read_kinship(tmp_path / "gcta").shape == (30, 30)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(FileFormatError, match="30 ids"):
        read_kinship(path)


A = forms.TRIAL.pedigree.relationship()
A_INVERSE = pd.DataFrame(forms.TRIAL.pedigree.inverse().toarray(), A.index, A.index)


@pytest.mark.parametrize(("name", "header"), [("k.csv", "Ainverse"), ("Ginv.csv", "x")])
def test_a_declared_inverse_is_refused_or_inverted(file_of, name, header):
    entries = A_INVERSE.stack().loc[lambda values: values != 0].reset_index()
    path = file_of(entries.to_csv(index=False, header=["Row", "Column", header]), name)
    with pytest.raises(FileFormatError, match="inverse=True"):
        read_kinship(path)
    found = read_kinship(path, inverse=True)
    pd.testing.assert_frame_equal(found, A, check_like=True, atol=1e-9)


def test_an_undeclared_inverse_is_noticed(file_of):
    path = file_of(A_INVERSE.to_csv())
    with pytest.warns(GpmmWarning, match="looks like an inverse"):
        read_kinship(path)
    np.testing.assert_allclose(read_kinship(path, inverse=False), A_INVERSE)


@pytest.mark.parametrize("layout", ["square", "cornered", "margins", "triplets"])
def test_totals_are_left_out(file_of, layout):
    table = pd.concat([A, A.sum().to_frame("Total").T])
    text = {
        "square": table.to_csv(),
        "cornered": table.to_csv(index_label="id"),
        "margins": table.assign(Total=table.sum(axis=1)).to_csv(),
        "triplets": A.stack().to_csv(header=False) + "Total,,99\n",
    }[layout]
    with pytest.warns(GpmmWarning, match="'Total'"):
        pd.testing.assert_frame_equal(read_kinship(file_of(text)), A)


def test_an_individual_may_be_called_total(file_of):
    assert read_kinship(file_of(",a,Total\na,1,0.2\nTotal,0.2,1\n")).shape == (2, 2)
