"""What stands among dosages and is not one, in files and in tables."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gpmm
from gpmm import DataError, FileFormatError, GpmmWarning, read_genotypes, read_table
from gpmm.io import open_genotypes
from tests.io import forms
from tests.io.test_genotypes import assert_calls, vcf
from tests.io.test_letters import assert_same_bases

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
CALLS = forms.CALLS
STRANGERS = {
    "Biomass": np.linspace(60.5, 99.5, 30),
    "reads": np.arange(30) * 11,
    "score": np.arange(30) % 7,
    "GC": np.linspace(0.3, 0.9, 30),
    "origin": ["Peru", "Chile", "Mali"] * 10,
    "Yield": np.arange(30) % 2,
}


@pytest.mark.parametrize("place", [0, 9, 24])
@pytest.mark.parametrize("name", STRANGERS)
def test_a_column_or_row_that_is_no_marker_is_left_out_and_named(file_of, name, place):
    frame = CALLS.copy()
    frame.insert(place, name, STRANGERS[name])
    sources = [frame.to_csv(), frame.T.to_csv(index_label="marker")]
    for source in sources + [frame] * (name != "origin"):
        with pytest.warns(GpmmWarning, match=name):
            found = open_genotypes(file_of(source) if isinstance(source, str) else source)
        assert_calls(found, CALLS)
        assert found.dtype == np.int8


def test_what_is_no_individual(file_of):
    turned = CALLS.T.rename_axis("marker")
    found = read_genotypes(file_of(turned.assign(Chr=1, Position_cM=np.arange(24) / 9).to_csv()))
    assert_calls(found, CALLS)
    assert set(found.chromosomes) == {"1"}
    with pytest.warns(GpmmWarning, match="'where'"):
        assert_calls(
            read_genotypes(file_of(turned.assign(where=np.arange(24) * 70).to_csv())), CALLS
        )
    with pytest.raises(FileFormatError, match="'gaps'.*ploidy="):
        read_genotypes(file_of(turned.assign(gaps=np.arange(24) % 6).to_csv()))


def test_a_map_and_a_trait_beside_letters(file_of):
    frame = forms.PAIRS.assign(Biomass=STRANGERS["Biomass"], origin=STRANGERS["origin"])
    header, rows = frame.to_csv().split("\n", 1)
    with pytest.warns(GpmmWarning, match="'Biomass', 'origin'"):
        found = read_genotypes(file_of(f"{header}\nchr{',1' * 24},,\n,{'2.5,' * 24},\n{rows}"))
    assert_same_bases(found)
    assert set(found.chromosomes) == {"1"}


CLEAN = {
    "rare tetraploid": RNG.binomial(4, RNG.beta(0.5, 4, 300), (80, 300)),
    "standardised": (lambda x: (x - x.mean(0)) / (x.std(0) + 1e-9))(
        RNG.binomial(2, RNG.uniform(0.01, 0.5, 300), (80, 300))
    ),
    "percent": RNG.choice([0, 50, 100], (80, 300)),
    "mean-imputed": RNG.choice([-1, 1, 1, 1, 0.5], (80, 300)),
    "fractions": RNG.uniform(0, 4, (80, 300)).round(2),
    "centred fractions": RNG.uniform(-1.2, 1.2, (80, 300)).clip(-1, 1),
}


@pytest.mark.parametrize("name", CLEAN)
def test_other_scales_raise_no_alarm(name):
    frame = pd.DataFrame(CLEAN[name]).add_prefix("m").rename(index="L{}".format)
    assert_calls(open_genotypes(frame), frame)


@pytest.mark.parametrize(
    ("top", "code"), [(1, -1), (2, -1), (2, 3), (2, 9.9), (2, -9.99), (4, 5), (4, 9), (4, -999)]
)
def test_a_missing_code_among_fractions(file_of, top, code):
    values = np.random.default_rng(1).uniform(0, top, (30, 24)).round(2)
    values[3, 5] = code
    path = file_of(pd.DataFrame(values, *CALLS.axes).to_csv())
    with pytest.raises(FileFormatError, match=rf"missing=\[{code}\]"):
        read_genotypes(path)
    assert read_genotypes(path, missing=[code]).missing_counts.sum() == 1


@pytest.mark.parametrize(
    "rows",
    [
        "a,0.1,1.25,1.9\nb,0.3,1,2\n",
        "a,0,1,2\nb,2,1,1\n",
        "a,AA,CT,GG\nb,AC,TT,GT\n",
        "a,0.5,-999,NA\nb,0,1,1\n",
    ],
)
def test_a_table_with_no_header_keeps_its_first_individual(file_of, rows):
    found = read_genotypes(file_of(rows), missing=[-999])
    assert (found.ids.tolist(), found.shape) == (["a", "b"], (2, 3))


@pytest.mark.parametrize(
    "rows", ["0.1,0.2,1.3\n0.4,1.5,1.6\n", "rs1,0,1,1\nrs2,2,0,1\n", "AA,CT,CT\nAA,TT,CC\n"]
)
def test_a_table_with_no_ids_is_refused(file_of, rows):
    with pytest.raises(FileFormatError, match="no ids|not labels"):
        read_genotypes(file_of(rows))


def test_phenotypes_with_no_header_and_whole_numbers(file_of):
    with pytest.raises(FileFormatError, match="column_names="):
        read_table(file_of("L1,North,12\nL2,South,15\nL3,East,11\n"))


@pytest.mark.parametrize(
    "text",
    [
        "line\tenv y\na\tN 1.5\nb\tS 2.5\n",
        "line env y\na\tN\t1.5\nb\tS\t2.5\n",
        "line\tenv\ty\na N\t1.5\nb\tS\t2.5\n",
        "line\tenv\ty\na\t\tN\t1.5\nb\tS\t2.5\n",
    ],
)
def test_tabs_and_spaces_mixed(file_of, text):
    expected = {"line": ["a", "b"], "env": ["N", "S"], "y": [1.5, 2.5]}
    assert read_table(file_of(text)).to_dict("list") == expected


def test_spaces_inside_cells_stay_there(file_of):
    found = read_table(file_of("line name\tyield kg\nLine 1\t1 234.5\nLine 2\t2 234.5\n"))
    assert found.to_dict("list") == {
        "line name": ["Line 1", "Line 2"],
        "yield kg": [1234.5, 2234.5],
    }


def test_vcf_sites_without_the_field_and_haploid_dosages(file_of):
    sites = ["1 1 s A G . . . DP 3 4 5 6", "X 2 t A G . . . GT:DS 1:0.9 0:0.1 1/1:2 0/1:1"]
    with pytest.warns(GpmmWarning, match="1 sites have no DS"):
        assert_calls(vcf(file_of, *sites, field="DS"), np.c_[[1.8, 0.2, 2, 1]])
    with pytest.raises(FileFormatError, match="all 1 sites have no GT"):
        vcf(file_of, sites[0])
    with pytest.raises(FileFormatError, match="cut short"):
        vcf(file_of, "1 1 s A G . . . GT 0/0 0/1 1/1 0")


@pytest.mark.parametrize("library", ["arrow", "polars"])
def test_tables_of_other_libraries_as_genotypes(library):
    def table(frame):
        arrow = pa.Table.from_pandas(frame, preserve_index=False)
        return arrow if library == "arrow" else pytest.importorskip("polars").from_arrow(arrow)

    assert_same_bases(open_genotypes(table(forms.PAIRS.reset_index())))
    numbered = table(forms.WHOLE.assign(tag=range(100, 130)))
    found = open_genotypes(numbered, id="tag")
    assert_calls(found, CALLS)
    assert found.ids[0] == "100"
    with pytest.raises(DataError, match="column of ids"):
        open_genotypes(numbered)
    model = {"data": forms.PHENO, "random": "snp", "id": "line"}
    fits = [
        gpmm.fit("yield ~ env", genotypes=g, **model) for g in (CALLS, table(CALLS.reset_index()))
    ]
    assert fits[0].loglik == fits[1].loglik
