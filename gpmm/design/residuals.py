"""The residual formula to groups, units and positions."""

from typing import Any

import numpy as np
import pandas as pd

from gpmm.covariance import STRUCTURES, Diagonal, Scalar, Sections
from gpmm.design.columns import Columns, Stack
from gpmm.design.encoding import TermEncoding, per_trait
from gpmm.design.grid import axis_positions, check_cells
from gpmm.design.known import known_covariance
from gpmm.design.levels import Levels, combination_keys
from gpmm.design.model import Given, Residual
from gpmm.design.structures import Sided, combined, named_structure
from gpmm.errors import DataError, ModelError, OptionError
from gpmm.formula import TRAIT, UNITS, ModelSpec, TermSpec


def unit_columns(spec: ModelSpec, id: str | None) -> list[str]:
    """The columns on which records must agree for their residuals to covary."""
    residual = spec.residual
    across = [s.column for s in residual.structures if STRUCTURES[s.name].correlated]
    if spec.multivariate and (across == [TRAIT] or TRAIT not in residual.columns):
        across = []  # the traits of one row covary
    if residual.factors or residual.axes or not across:
        return list(residual.factors)
    if id is None:
        raise OptionError(
            f"The residual {residual.label!r} lets records of one individual covary, "
            "so it needs id= (--id)."
        )
    return [id]


def compile_residual(
    model: ModelSpec, stack: Stack, id: str | None, weights: str | None
) -> tuple[Residual, TermEncoding]:
    spec = model.residual
    label = "diag(trait)" if model.multivariate and spec.label == UNITS else spec.label
    structure, sides = _structure(model, stack)
    if model.multivariate and not spec.structure:
        spec = per_trait(spec, Diagonal.name)
    groups, names = sides.locate(stack), unit_columns(model, id)
    covaries = any(STRUCTURES[part.name].correlated for part in spec.structures)
    if spec.at and spec.axes and covaries:
        names.append(spec.at.column)
    named, units, positions, sections = Levels.seen(names, stack), None, None, None
    if spec.axes:
        sections = sides.factor(spec.at.column)[0] if spec.at else None
        fields = np.zeros(len(stack), np.int32) if sections is None else sections[groups]
        axes = [_positions(name, stack, fields) for name in spec.axes]
        check_cells([axis.max() + 1 for axis in axes], label)
        units, positions = named.locate(stack), np.column_stack(axes)
        _check_distinct([groups, units, *axes], spec, [*sides.names, *named.names], stack)
    elif covaries and (named.names or stack.rows is None):
        units = named.locate(stack)
        _check_distinct([groups, units], spec, [*sides.names, *named.names], stack)
    elif covaries:  # the traits of one row covary
        units = stack.rows
        if id is not None:
            codes, ids = stack.columns.factor(id)
            if len(ids) == len(codes):  # one row per individual, so the units have names
                named, units = Levels.product([id], [ids]), stack.expand(codes)
    numbers = None if weights is None else stack.expand(stack.columns.numbers(weights))
    residual = Residual(label, structure, groups, units, positions, numbers, sections=sections)
    none = Levels.seen((), stack)
    return residual, TermEncoding(
        spec, residual.kind, structure.name, structure.correlated, named, sides, none
    )


def known_residual(
    model: ModelSpec, given: Any, whole: Columns, used: np.ndarray, weights: str | None
) -> tuple[Residual, TermEncoding]:
    """``residual_covariance`` among the ``used`` rows, with its scale held at one."""
    if model.multivariate:
        raise ModelError(
            "residual_covariance has a row for each row of the data, so it cannot go with cbind(). "
            "Fit long data, with a column that names the trait."
        )
    if model.residual.columns or weights is not None:
        raise ModelError(
            "residual_covariance is the whole residual, so it takes no residual= or weights=. "
            'For further variance, add "units" or "diag(env):units" to random=.'
        )
    known, none = known_covariance(given, whole, used), Levels.product([], [])
    groups, held = np.zeros(np.count_nonzero(used), np.int32), Given(np.ones((1, 1)), held=True)
    residual = Residual("residual_covariance", Scalar(), groups, given=held, known=known)
    return residual, TermEncoding(model.residual, "known", Scalar.name, False, none, none, none)


def _structure(model: ModelSpec, stack: Stack) -> Sided:
    spec = model.residual
    parts = [named_structure(structure, stack) for structure in spec.structures]
    correlated = any(structure.correlated for structure, _ in parts)
    outer = [spec.at.column] if spec.at else []
    if model.multivariate and TRAIT not in spec.columns:
        if correlated:
            raise ModelError(
                f"Under cbind(), the residual {spec.label!r} must say how the traits covary: "
                "multiply it by diag(trait) or us(trait)."
            )
        outer.insert(0, TRAIT)
    if not outer:
        return combined(parts, spec.label)
    if not correlated:
        sides = Levels.seen([*outer, *(structure.column for structure in spec.structures)], stack)
        return Diagonal(len(sides)), sides
    sites, (inner, sides) = Levels.seen(outer, stack), combined(parts, spec.label)
    return Sections.of(len(sites), inner), sites.cross(sides)


def _positions(name: str, stack: Stack, fields: np.ndarray) -> np.ndarray:
    """From zero in each field."""
    positions = axis_positions(name, stack)[stack.factor(name)[0]]
    return positions - pd.Series(positions).groupby(fields).transform("min").to_numpy()


def _check_distinct(
    codes: list[np.ndarray], spec: TermSpec, names: list[str], stack: Stack
) -> None:
    keys = combination_keys(codes)
    if keys.max() + 1 == len(keys):
        return
    second = int(np.argmax(pd.Index(keys).duplicated()))
    first = int(np.argmax(keys == keys[second]))
    hint = (
        "With several fields, multiply by at(env), diag(env) or env."
        if spec.axes
        else f"Average the replicates, or add the column that pairs them: {spec.label}:id:rep."
    )
    raise DataError(
        f"The residual {spec.label!r} allows one record for each "
        f"{' and '.join([*names, *spec.axes])}, but {stack.row_name(first)} and "
        f"{stack.row_name(second)} share theirs. {hint}"
    )
