from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from gpmm import OptionError
from gpmm.genetics.interchange import as_pandas, is_table

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pa.table(
    {
        "line": ["a", None, "c"],
        "tag": [10**17 + 1, None, 10**17 + 2],
        "dose": [Decimal("1.1"), None, Decimal("12.3")],
        "score": pa.DictionaryArray.from_arrays([1, 0, 1], ["low", "high"], ordered=True),
        "count": [1, 2, 3],
    }
)


@pytest.mark.parametrize("kind", ["arrow", "batch", "arrow-backed", "polars", "lazy"])
def test_every_library_gives_the_same_frame(kind):
    table = {"arrow": TABLE, "batch": TABLE.to_batches()[0]}.get(kind)
    if kind == "arrow-backed":
        table = TABLE.to_pandas(types_mapper=pd.ArrowDtype).set_axis([7, 5, 6])
    elif table is None:
        pl = pytest.importorskip("polars")
        table = pl.from_arrow(TABLE).cast({"score": pl.String})
        table = table.cast({"score": pl.Enum(["low", "high"])})
        table = table.lazy() if kind == "lazy" else table
    assert is_table(table)
    frame = as_pandas(table)
    np.testing.assert_array_equal(frame["dose"].to_numpy(), [1.1, np.nan, 12.3])
    assert frame["line"].isna().tolist() == [False, True, False]
    assert frame["tag"].dropna().tolist() == [str(10**17 + 1), str(10**17 + 2)]
    assert frame["score"].tolist() == ["high", "low", "high"]
    assert frame["score"].cat.categories.tolist() == ["low", "high"]
    assert frame["count"].dtype == np.int64


def test_unordered_polars_categories_do_not_depend_on_the_rows():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({"env": ["z", "b", "m"]}, schema={"env": pl.Categorical})
    assert as_pandas(table)["env"].cat.categories.tolist() == ["b", "m", "z"]


def test_a_pandas_table_is_never_changed():
    plain = pd.DataFrame({"x": [1.5], "line": ["a"]})
    assert as_pandas(plain) is plain
    exact = pd.DataFrame({"x": [Decimal("0.1"), None]})
    np.testing.assert_array_equal(as_pandas(exact)["x"], [0.1, np.nan])
    assert exact["x"][0] == Decimal("0.1")


@pytest.mark.parametrize("given", [np.zeros((2, 2)), "pheno.csv", None, {"x": [1]}])
def test_other_things_are_refused(given):
    assert not is_table(given)
    with pytest.raises(OptionError, match="newdata must be a table"):
        as_pandas(given, "newdata")
