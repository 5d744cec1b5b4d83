"""The functions that the fixed part and the response may call."""

from gpmm.errors import suggestion
from gpmm.formula.expressions import Call, Column, Expression, Literal

ELEMENTWISE = (
    *("abs", "sqrt", "exp", "exp2", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "arcsin", "floor", "ceil"),
)
STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
CONTRASTS = {
    "contr.treatment": "TreatmentContrasts",
    "contr.sum": "SumContrasts",
    "contr.helmert": "HelmertContrasts",
    "contr.poly": "PolyContrasts",
    "contr.diff": "DiffContrasts",
    "contr.SAS": "SASContrasts",
    "Treatment": "TreatmentContrasts",
    "Sum": "SumContrasts",
    "Helmert": "HelmertContrasts",
    "Poly": "PolyContrasts",
    "Diff": "DiffContrasts",
}
CATEGORICAL = ("C", "factor", "as.factor")
MAX_BASIS_ARGUMENT = 200


def check_functions(expression: Expression, outermost: bool = True) -> None:
    """Raises ``SyntaxError`` for a call that is not on the lists above."""
    if not isinstance(expression, Call):
        return
    name, inner = expression.function.removeprefix("np."), list(expression.arguments)
    if name in CATEGORICAL:
        if not outermost or not inner:
            raise SyntaxError(f"{name}() takes a column, and cannot stand inside another call.")
        inner = inner[:1]
    elif name == "Q":
        if len(inner) != 1 or not isinstance(inner[0], Literal):
            raise SyntaxError("Q() takes a column's name in quotes.")
    elif name in STATEFUL:
        if not inner:
            raise SyntaxError(f"{name}() takes a column.")
    elif name in (*ELEMENTWISE, "I"):
        if len(inner) != 1 or expression.keywords:
            raise SyntaxError(f"{name}() takes one argument.")
    elif not expression.is_operator and (name != "[]" or outermost):
        if name in ("us", "diag", "corh", "fa", "ar1", "te", "vm"):
            raise SyntaxError(f"{name}() belongs in random= or residual=, not in the fixed part.")
        known = (*CATEGORICAL, "I", *ELEMENTWISE, *STATEFUL)
        raise SyntaxError(f"The function {name!r} is not allowed. {suggestion(name, known)}")
    for argument in inner:
        check_functions(argument, outermost=False)


def variables(expression: Expression) -> list[str]:
    """The columns that an expression reads."""
    if isinstance(expression, Column):
        return [expression.name]
    if isinstance(expression, Literal):
        return []
    first = expression.arguments[:1]
    if expression.function == "Q" and isinstance(first[0], Literal):
        return [str(first[0].value)]
    inner = first if expression.function in (*CATEGORICAL, *STATEFUL) else expression.arguments
    return list(dict.fromkeys(name for argument in inner for name in variables(argument)))
