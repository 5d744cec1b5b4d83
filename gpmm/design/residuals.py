"""The residual formula to groups, units and positions."""

import numpy as np
import pandas as pd

from gpmm.covariance import Diagonal
from gpmm.design.columns import Stack
from gpmm.design.encoding import TermEncoding, per_trait
from gpmm.design.grid import axis_positions, check_cells
from gpmm.design.levels import Levels, combination_keys
from gpmm.design.model import Residual
from gpmm.design.random_terms import build_structure
from gpmm.errors import DataError, ModelError, OptionError
from gpmm.formula import TRAIT, ModelSpec, TermSpec


def unit_columns(spec: ModelSpec, id: str | None) -> list[str]:
    """The columns on which records must agree for their residuals to covary."""
    residual = spec.residual
    if residual.factors or residual.axes or spec.multivariate:
        return list(residual.factors)
    if residual.structure is None or residual.structure.name == Diagonal.name:
        return []
    if id is None:
        raise OptionError(
            f"The residual {residual.label!r} lets records of one individual covary, "
            "so it needs id= (--id)."
        )
    return [id]


def compile_residual(
    model: ModelSpec, stack: Stack, id: str | None, weights: str | None
) -> tuple[Residual, TermEncoding]:
    spec = per_trait(model.residual, "diag") if model.multivariate else model.residual
    label = "diag(trait)" if model.multivariate and spec.label == "units" else spec.label
    structure, sides = build_structure(spec.structure, stack)
    if model.multivariate and TRAIT not in spec.columns:
        if structure.correlated:
            raise ModelError(
                f"Under cbind() the residual is diag(trait), us(trait) or diag(env), not {label!r}."
            )
        sides = Levels.seen([TRAIT, *sides.names], stack)
        structure = Diagonal(len(sides))
    groups = sides.locate(stack)
    named, units, positions = Levels.seen(unit_columns(model, id), stack), None, None
    if spec.axes:
        axes = [_positions(name, stack) for name in spec.axes]
        check_cells([axis.max() + 1 for axis in axes], label)
        units, positions = named.locate(stack), np.column_stack(axes)
        _check_distinct([groups, units, *axes], spec, [*sides.names, *named.names], stack)
    elif structure.correlated and (named.names or stack.rows is None):
        units = named.locate(stack)
        _check_distinct([groups, units], spec, [*sides.names, *named.names], stack)
    elif structure.correlated:  # the traits of one row covary
        units = stack.rows
        if id is not None:
            codes, ids = stack.columns.factor(id)
            if len(ids) == len(codes):  # one row per individual, so the units have names
                named, units = Levels.product([id], [ids]), stack.expand(codes)
    numbers = None if weights is None else stack.expand(stack.columns.numbers(weights))
    residual = Residual(label, structure, groups, units, positions, numbers)
    none = Levels.seen((), stack)
    return residual, TermEncoding(
        spec, residual.kind, structure.name, structure.correlated, named, sides, none
    )


def _positions(name: str, stack: Stack) -> np.ndarray:
    positions = axis_positions(name, stack)
    return (positions - positions.min())[stack.factor(name)[0]]


def _check_distinct(
    codes: list[np.ndarray], spec: TermSpec, names: list[str], stack: Stack
) -> None:
    keys = combination_keys(codes)
    if keys.max() + 1 == len(keys):
        return
    second = int(np.argmax(pd.Index(keys).duplicated()))
    first = int(np.argmax(keys == keys[second]))
    hint = (
        "With several fields, multiply by diag(env) or env."
        if spec.axes
        else f"Average the replicates, or add the column that pairs them: {spec.label}:id:rep."
    )
    raise DataError(
        f"The residual {spec.label!r} allows one record for each "
        f"{' and '.join([*names, *spec.axes])}, but {stack.row_name(first)} and "
        f"{stack.row_name(second)} share theirs. {hint}"
    )
