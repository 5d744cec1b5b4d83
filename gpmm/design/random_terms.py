"""One random term to its incidence matrix, basis, structure and labels."""

from dataclasses import fields

import numpy as np
import pandas as pd

from gpmm.covariance import STRUCTURES, Autoregressive, Diagonal, Scalar, Structure, Unstructured
from gpmm.design.bases import Basis, GridBasis
from gpmm.design.coding import Coding
from gpmm.design.columns import Stack
from gpmm.design.encoding import COEFFICIENT, TermEncoding, per_trait
from gpmm.design.evaluation import column_of, is_categorical
from gpmm.design.grid import axis_labels, axis_positions, check_cells
from gpmm.design.levels import Levels
from gpmm.design.model import RandomTerm
from gpmm.design.sources import Source
from gpmm.design.spline import Spline
from gpmm.errors import FormulaError, LimitError, ModelError, suggestion
from gpmm.formula import TRAIT, StructureSpec, TermSpec


def compile_term(
    spec: TermSpec, stack: Stack, id: str | None, sources: dict[str | None, Source]
) -> tuple[RandomTerm, TermEncoding]:
    spec = _per_trait(spec) if stack.traits is not None else spec
    structure, sides, slopes = _structure(spec, stack)
    basis: Basis | None = None
    spline, copies = None, Levels.seen((), stack)
    if spec.markers or spec.kernel:
        name, key = spec.kernel or (str(id), None)
        if name in spec.factors or name in sides.names:
            raise FormulaError(f"{spec.label!r} crosses the individuals with themselves.")
        basis = sources[key].basis
        levels = Levels.product([name], [_typed_like(sources[key].ids, stack.factor(name)[1])])
    elif spec.axes:
        axes = [axis_labels(name, stack) for name in spec.axes]
        check_cells([len(axis) for axis in axes], spec.label)
        basis, levels = GridBasis(tuple(map(len, axes))), Levels.product(spec.axes, axes)
    elif spec.spline:
        spline = Spline.learn(spec.spline, stack.columns)
        levels = Levels.product([COEFFICIENT], [pd.RangeIndex(1, spline.transform.shape[1] + 1)])
    else:
        levels = Levels.seen(spec.factors, stack)
    if basis or spline:
        copies = Levels.seen(spec.factors, stack)
    if len(levels) * len(sides) * len(copies) >= 2**31:
        raise LimitError(f"The term {spec.label!r} has over two billion effects, the limit.")
    kind = basis.kind if basis else "factor"
    encoding = TermEncoding(
        spec, kind, structure.name, structure.correlated, levels, sides, copies, slopes, spline
    )
    term = RandomTerm(
        label=spec.label,
        incidence=encoding.incidence(stack),
        n_levels=len(levels),
        structure=structure,
        copies=len(copies),
        basis=basis,
        indicator=not (slopes or spline),
    )
    return term, encoding


def build_structure(spec: StructureSpec | None, stack: Stack) -> tuple[Structure, Levels]:
    """The structure that a formula names, and the labels of its rows."""
    if spec is None:
        return Scalar(), Levels.seen((), stack)
    if spec.name not in STRUCTURES or spec.name == Scalar.name:
        known = [*(name for name in STRUCTURES if name != Scalar.name), "vm", "te"]
        raise FormulaError(
            f"There is no structure {spec.name!r}. {suggestion(spec.name, known)} "
            "Random slopes are written (x | g)."
        )
    kind, sides = STRUCTURES[spec.name], Levels.seen([spec.column], stack)
    if len(spec.arguments) >= len(fields(kind)):
        raise FormulaError(f"{spec.name}({spec.column}) has too many arguments.")
    if any(not 1 <= number <= len(sides) for number in spec.arguments):
        raise ModelError(
            f"The number in {spec.name}({spec.column}, {spec.arguments[0]}) must be from 1 to "
            f"{len(sides)}, the number of levels of {spec.column!r}."
        )
    return kind(len(sides), *spec.arguments), sides


def _structure(spec: TermSpec, stack: Stack) -> tuple[Structure, Levels, Coding | None]:
    if spec.slopes:
        kind = Unstructured if spec.correlated_slopes else Diagonal
        first = spec.slopes.expressions[0]
        if (
            not spec.slopes.intercept
            and spec.slopes.terms == ((first,),)
            and (name := column_of(first))
            and is_categorical(first, stack.columns)
        ):  # (0 + env | line) is us(env):line
            return *build_structure(StructureSpec(kind.name, name), stack), None
        coding = Coding.learn(spec.slopes, stack.columns)
        sides = Levels.product([COEFFICIENT], [pd.Index(coding.names)])
        return kind(len(sides)), sides, coding
    if spec.axes and (spec.markers or spec.kernel):
        positions = axis_positions(spec.axes[0], stack)
        order = np.argsort(positions)
        steps = tuple((positions[order] - positions.min()).tolist())
        return Autoregressive(len(steps), steps), Levels.seen(spec.axes, stack).take(order), None
    return *build_structure(spec.structure, stack), None


def _per_trait(spec: TermSpec) -> TermSpec:
    taken = spec.structure or spec.slopes or (spec.axes and (spec.markers or spec.kernel))
    if taken and TRAIT not in spec.columns:
        raise ModelError(
            f"Under cbind(), {spec.label!r} would need a second structure across the traits. "
            "Drop its own, multiply it by 'trait' for one shared by all traits, or fit long data "
            "with a column for each trait-environment combination."
        )
    return per_trait(spec, "us")


def _typed_like(ids: np.ndarray, labels: pd.Index) -> pd.Index:
    """Ids as integers where the data's are numbers and none is changed by it, so tables merge."""
    if labels.dtype.kind in "iuf":
        try:
            numbers = np.array(ids.tolist(), dtype=np.int64)
        except (ValueError, OverflowError):
            return pd.Index(ids.tolist())
        if np.array_equal(numbers.astype(str), ids.astype(str)):
            return pd.Index(numbers)
    return pd.Index(ids.tolist())
