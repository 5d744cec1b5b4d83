"""The values of a formula's expressions, through NumPy and formulaic's transforms."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, contrasts

from gpmm.design.columns import Columns
from gpmm.errors import DataError, FormulaError, GpmmError, LimitError, suggestion
from gpmm.formula import Call, Column, Expression, Literal
from gpmm.formula.functions import CATEGORICAL, CONTRASTS, MAX_BASIS_ARGUMENT, STATEFUL, variables

States = dict[str, dict[str, Any]]  # what each call of scale(), poly() or bs() learnt in training

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


def column_of(expression: Expression) -> str | None:
    """The column, if the expression is one on its own or inside ``C()``, ``I()`` or ``Q()``."""
    if isinstance(expression, Column):
        return expression.name
    if isinstance(expression, Call) and expression.function == "Q":
        return variables(expression)[0]
    if isinstance(expression, Call) and expression.function in (*CATEGORICAL, "I"):
        return column_of(expression.arguments[0])
    return None


def is_categorical(expression: Expression, columns: Columns) -> bool:
    if isinstance(expression, Call) and expression.function in (*CATEGORICAL, *_COMPARISONS):
        return True
    if isinstance(expression, Call) and expression.function == "I":
        return is_categorical(expression.arguments[0], columns)
    name = column_of(expression)
    return name is not None and not columns.is_numeric(name)


def evaluate(expression: Expression, columns: Columns, states: States) -> np.ndarray:
    """A value, or a row of values, for each row. ``states`` is filled in on first use."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(_value(expression, columns, states))
    except GpmmError:
        raise
    except (ArithmeticError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise DataError(f"Cannot evaluate {expression}: {error}") from error


def contrast_of(expression: Expression) -> tuple[contrasts.Contrasts, list[Any] | None]:
    """The contrasts and the level order that ``C(x, contrasts, levels=...)`` asks for."""
    if not isinstance(expression, Call) or expression.function not in CATEGORICAL:
        return contrasts.TreatmentContrasts(), None
    keywords = dict(expression.keywords)
    levels = _constant(keywords.pop("levels")) if "levels" in keywords else None
    chosen = [
        *expression.arguments[1:],
        *([keywords.pop("contrasts")] if "contrasts" in keywords else []),
    ]
    if keywords or len(chosen) > 1 or not isinstance(levels, list | None):
        raise FormulaError(f"In {expression}: C() takes a column, contrasts and levels=[...].")
    call = chosen[0] if chosen else Column("Treatment")
    call = call if isinstance(call, Call) else Call(str(call), ())
    if call.function not in CONTRASTS:
        raise FormulaError(f"Unknown contrasts in {expression}. {suggestion(call, CONTRASTS)}")
    named = {"base" if key == "reference" else key: _constant(v) for key, v in call.keywords}
    try:
        kind = getattr(contrasts, CONTRASTS[call.function])
        return kind(*map(_constant, call.arguments), **named), levels
    except TypeError as error:
        raise FormulaError(f"In {expression}: {error}") from error


def _value(expression: Expression, columns: Columns, states: States) -> Any:
    if isinstance(expression, Literal):
        return float(expression.value)  # type: ignore[arg-type]
    if name := column_of(expression):
        return columns.numbers(name)
    assert isinstance(expression, Call)
    function = expression.function.removeprefix("np.")
    if function in _COMPARISONS:
        return _COMPARISONS[function](
            *(_compared(a, columns, states) for a in expression.arguments)
        )
    if function in STATEFUL:
        return _transformed(expression, columns, states)
    if function in (*CATEGORICAL, "I"):
        return _value(expression.arguments[0], columns, states)
    operands = [
        np.asarray(_value(argument, columns, states), dtype=float)
        for argument in expression.arguments
    ]
    if function in _ARITHMETIC:
        return _ARITHMETIC[function](*([0.0] * (2 - len(operands))), *operands)
    if function == "[]":
        raise ValueError("a list cannot stand here")
    return getattr(np, function)(*operands)


def _compared(expression: Expression, columns: Columns, states: States) -> Any:
    if isinstance(expression, Literal):
        return expression.value
    name = column_of(expression)
    if name and not columns.is_numeric(name):
        return columns.series(name).to_numpy(dtype=object)
    return _value(expression, columns, states)


def _transformed(call: Call, columns: Columns, states: States) -> np.ndarray:
    first, *rest = call.arguments
    arguments, keywords = list(map(_constant, rest)), {k: _constant(v) for k, v in call.keywords}
    if any(key.startswith("_") for key in keywords):
        raise FormulaError(f"Unknown argument in {call}.")
    sizes = (*arguments[:3], keywords.get("df"), keywords.get("degree"))
    if any(isinstance(size, int | float) and size > MAX_BASIS_ARGUMENT for size in sizes):
        raise LimitError(f"In {call}: a degree or df may be at most {MAX_BASIS_ARGUMENT}.")
    values = np.asarray(_value(first, columns, states), dtype=float)
    state = states.setdefault(str(call), {})
    result = TRANSFORMS[call.function.removeprefix("np.")](
        values, *arguments, **keywords, _state=state
    )
    result = getattr(result, "__wrapped__", result)
    return pd.DataFrame(result).to_numpy(float) if isinstance(result, dict) else result


def _constant(expression: Expression) -> Any:
    match expression:
        case Literal(value):
            return value
        case Call("[]" | "c", items, ()):
            return [_constant(item) for item in items]
        case Call("-", (Literal(int() | float() as value),)):
            return -value
    raise FormulaError(f"Expected a number, text or a list of them, not {expression}.")
