"""The terms of a residual formula to one `TermSpec`."""

from dataclasses import replace

from gpmm.formula.foreign import translation
from gpmm.formula.spec import UNITS, AtSpec, TermSpec
from gpmm.formula.syntax import Source

_USAGE = (
    "The residual is one term: diag(env), us(env), ar1(row):ar1(col) or at(env):ar1(row):ar1(col). "
    "Or it is a sum over a column's levels: at(env, 'A'):ar1(row):ar1(col) + at(env, 'B'):units."
)


def residual_spec(source: Source, text: str, terms: list[TermSpec]) -> TermSpec:
    parts = [
        replace(term, factors=tuple(name for name in term.factors if name != UNITS))
        for term in terms or [TermSpec(UNITS)]
    ]
    named = {part.at.column if part.at and part.at.levels else None for part in parts}
    if (
        len(named) > 1
        or (len(parts) > 1 and None in named)
        or any(p.markers or p.subjects or p.spline or p.slopes for p in parts)
        or any(p.factors and not p.axes and not p.structure for p in parts)
    ):
        raise source.error(translation(text) or _USAGE, source.root)
    if (column := named.pop()) is None:
        return parts[0]
    axes = tuple(dict.fromkeys(axis for part in parts for axis in part.axes))
    if len({frozenset(p.structures + (() if axes else p.factors)) for p in parts}) > 1:
        raise source.error(
            "The parts of a residual may differ in their ar1() alone; a structure such as "
            "us(trait) must be in all of them.",
            source.root,
        )
    return replace(
        parts[0],
        label=" + ".join(part.label for part in parts),
        at=AtSpec(column),
        axes=axes,
        factors=() if axes else parts[0].factors,
        parts=tuple(parts),
    )
