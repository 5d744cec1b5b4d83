import pandas as pd
import pytest

from gpmm import FileFormatError, read_pedigree
from tests.io import forms


@pytest.mark.parametrize("name", forms.PEDIGREES)
def test_every_form_gives_the_same_relationships(tmp_path, name):
    found = read_pedigree(forms.written(tmp_path, forms.PEDIGREES, name)).relationship()
    pd.testing.assert_frame_equal(found, forms.TRIAL.pedigree.relationship(), check_like=True)


def test_a_first_row_of_founders_or_names_is_not_a_header(file_of):
    assert read_pedigree(file_of("007,,\n8,007,\n")).ids.tolist() == ["007", "8"]
    assert len(read_pedigree(file_of("Rex,Max,Bella\nLuna,Rex,Bella\n"))) == 4


def test_overrides(file_of):
    path = file_of("x,y,z\nUNK,m,NA\n")
    for columns in (["z", "x", "y"], [2, 0, 1]):
        found = read_pedigree(path, columns=columns, header=True, unknown=["UNK"])
        assert found.ids.tolist() == ["m", "NA"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,sire,dam\na,b,0\nb,a,0\n", "loop.*'a' -> 'b' -> 'a'"),
        ("id sire dam\na 0 0\nb a\n", "line 3: there are 2 cells"),
        ("id sire dam\na 0 0\nbig b a 0\n", "line 3: there are 4 cells"),
        ("id,sire\na,b\n", "three columns"),
    ],
)
def test_refusals_name_the_cause(file_of, content, message):
    with pytest.raises(FileFormatError, match=f"file.txt.*{message}"):
        read_pedigree(file_of(content))
