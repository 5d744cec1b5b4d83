"""One product of a random or residual formula, taken apart into a `TermSpec`."""

from dataclasses import replace

from formulaic.parser.types import Term

from gpmm.formula.expressions import Call, Column, Expression, Literal, spelling
from gpmm.formula.functions import CATEGORICAL
from gpmm.formula.spec import StructureSpec, TermSpec
from gpmm.formula.syntax import Source

MARKERS = "snp"


def term_spec(source: Source, term: Term) -> TermSpec:
    spec, spelled = TermSpec(""), []
    for factor in term.factors:
        expression = source.expression(factor.token)
        spelled.append(spelling(expression))
        with source.blaming(factor.token):
            spec = _with_factor(spec, expression)
            _check(spec)
    return replace(spec, label=":".join(spelled))


def _with_factor(spec: TermSpec, expression: Expression) -> TermSpec:
    match expression:
        case Column(name) if name == MARKERS:
            return replace(spec, markers=True)
        case Column(name):
            return replace(spec, factors=(*spec.factors, name))
        case Call(function, (Column(name),), ()) if function in CATEGORICAL:
            return replace(spec, factors=(*spec.factors, name))
        case Call("vm", (Column(name), Column(kernel) | Literal(str(kernel))), ()):
            if spec.kernel:
                raise SyntaxError("A term can have only one vm().")
            return replace(spec, kernel=(name, kernel))
        case Call("vm"):
            raise SyntaxError("vm() takes a column and the name of a kernel: vm(line, K).")
        case Call("ar1", (Column(name),), ()):
            return replace(spec, axes=(*spec.axes, name))
        case Call("te", (Column(first), Column(second)), ()) if not spec.spline:
            return replace(spec, spline=(first, second))
        case Call("ar1" | "te" as function):
            wanted = "one column: ar1(row)" if function == "ar1" else "two columns: te(row, col)"
            raise SyntaxError(f"{function}() takes {wanted}.")
        case Call(function, (Column(name), *rest), keywords) if function.isidentifier():
            numbers = [*rest, *(value for key, value in keywords if key in ("k", "rank"))]
            literals = [getattr(number, "value", None) for number in numbers]
            values = [value for value in literals if type(value) is int]
            if len(values) != len(rest) + len(keywords):
                raise SyntaxError(f"{function}() takes a column, then whole numbers: fa(env, 2).")
            if spec.structure:
                raise SyntaxError(
                    "A term can have only one variance structure. Combine the two columns into one."
                )
            return replace(spec, structure=StructureSpec(function, name, tuple(values)))
    raise SyntaxError("Expected a column, snp, vm(), te() or a structure such as us(env).")


def _check(spec: TermSpec) -> None:
    if spec.markers + bool(spec.kernel) + bool(spec.spline) > 1 or (spec.spline and spec.axes):
        raise SyntaxError("snp, vm() and te() cannot share a term, nor can te() and ar1().")
    if (spec.markers or spec.kernel) and len(spec.axes) + bool(spec.structure) > 1:
        raise SyntaxError("snp and vm() take at most one ar1() or variance structure.")
    if len(set(spec.columns)) < len(spec.columns):
        raise SyntaxError("A column can appear only once in a term.")
