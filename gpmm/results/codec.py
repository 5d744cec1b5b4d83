"""Frozen records to JSON and plain arrays, and back. Only the listed classes can be rebuilt."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gpmm import families, formula
from gpmm.covariance import FactorForm
from gpmm.design import coding, encoding, field, fixed, heredity, levels, records, spline
from gpmm.results.outcome import Estimates, Run
from gpmm.solvers import Component

# These names and their classes' field names are the file format. A new field needs a default;
# any other change needs a new format version and a migration.
_RECORDS: dict[str, Any] = {
    "AnovaSurface": spline.AnovaSurface,
    "AtSpec": formula.AtSpec,
    "Block": coding.Block,
    "Call": formula.Call,
    "Coding": coding.Coding,
    "Column": formula.Column,
    "ColumnPattern": formula.ColumnPattern,
    "ColumnRange": formula.ColumnRange,
    "Component": Component,
    "Encoding": encoding.Encoding,
    "Estimates": Estimates,
    "FactorForm": FactorForm,
    "Field": field.Field,
    "FixedEncoding": fixed.FixedEncoding,
    "FixedSpec": formula.FixedSpec,
    "Heredity": heredity.Heredity,
    "Levels": levels.Levels,
    "Literal": formula.Literal,
    "Markers": encoding.Markers,
    "ModelSpec": formula.ModelSpec,
    "Records": records.Records,
    "Run": Run,
    "Spline": spline.Spline,
    "StructureSpec": formula.StructureSpec,
    "TermEncoding": encoding.TermEncoding,
    "TermSpec": formula.TermSpec,
    "Variable": coding.Variable,
} | families.FAMILIES
_NAMES = {kind: name for name, kind in _RECORDS.items()}


class Encoder:
    """Turns values into JSON, in which numeric arrays are numbers into `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._places: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        kind, content = self._parts(value)
        return {"type": kind, "value": content}

    def _parts(self, value: Any) -> tuple[str, Any]:
        if type(value) in _NAMES:
            content = {f.name: self.encode(getattr(value, f.name)) for f in fields(value)}
            return _NAMES[type(value)], content
        if isinstance(value, tuple):
            return "tuple", self.encode(list(value))
        if isinstance(value, dict):
            return "dict", self.encode([[key, item] for key, item in value.items()])
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            return "sparse", self.encode([rows.data, rows.indices, rows.indptr, rows.shape])
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufMm":
            if id(value) not in self._places:
                self._places[id(value)] = len(self.arrays)
                self.arrays.append(value)
            return "array", self._places[id(value)]
        if isinstance(value, np.ndarray):
            return "labels", [_plain(item) for item in value.tolist()]
        raise TypeError(f"A {type(value).__name__} cannot be saved.")

    def _index(self, index: pd.Index) -> tuple[str, Any]:
        name = _plain(index.name)
        if isinstance(index, pd.MultiIndex):
            parts = [index.get_level_values(k) for k in range(index.nlevels)]
            return "multi_index", self.encode(parts)
        if isinstance(index, pd.RangeIndex):
            return "range_index", [index.start, index.stop, index.step, name]
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return "zoned_index", self.encode([index.tz_convert(None), str(index.tz)])
        return "index", self.encode([index.to_numpy(), name])


def decode(content: Any, array: Callable[[int], np.ndarray]) -> Any:
    """The inverse of `Encoder.encode`; ``array`` gives an array by its number."""
    if isinstance(content, list):
        return [decode(item, array) for item in content]
    if not isinstance(content, dict):
        return content
    kind, value = content["type"], content["value"]
    if kind in _RECORDS:
        return _RECORDS[kind](**{name: decode(item, array) for name, item in value.items()})
    return array(value) if kind == "array" else _BUILDERS[kind](decode(value, array))


def _sparse(parts: list[Any]) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(parts[:3]), shape=parts[3])
    matrix.check_format(full_check=True)
    return matrix


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or label is pd.NA:
        return None
    return label if isinstance(label, bool | int | float | str) else str(label)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "tuple": tuple,
    "dict": dict,
    "sparse": _sparse,
    "labels": lambda items: np.array(items, dtype=object),
    "index": lambda v: pd.Index(v[0].tolist() if v[0].dtype == object else v[0], name=v[1]),
    "multi_index": pd.MultiIndex.from_arrays,
    "range_index": lambda v: pd.RangeIndex(*v[:3], name=v[3]),
    "zoned_index": lambda v: v[0].tz_localize("UTC").tz_convert(v[1]),
}
