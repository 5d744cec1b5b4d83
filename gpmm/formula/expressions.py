"""The inside of one factor, such as ``log(yield + 1)``, as a tree that holds no code.

formulaic would run any Python found in a factor. Here Python only parses it, after the names have
been swapped for safe ones, and anything but columns, literals, arithmetic and calls is refused.
"""

import ast
import re
from dataclasses import dataclass

from gpmm.errors import LimitError

MAX_DEPTH = 50
TOO_DEEP = f"A formula may be nested at most {MAX_DEPTH} deep."

_LEXEME = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`"""
    r"""|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))|(?P<name>[\w.]+)|(?P<power>\^)"""
)
_PLAIN_NAME = re.compile(r"[^\W\d][\w.]*")
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False", "None": "None"}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.USub: "-",
    ast.UAdd: "+",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}


@dataclass(frozen=True)
class Column:
    name: str

    def __str__(self) -> str:
        return self.name if _PLAIN_NAME.fullmatch(self.name) else f"`{self.name}`"


@dataclass(frozen=True)
class Literal:
    value: float | str | bool | None

    def __str__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True)
class Call:
    """A function, an operator, a list (``[]``) or a range (``:``)."""

    function: str
    arguments: tuple["Expression", ...]
    keywords: tuple[tuple[str, "Expression"], ...] = ()

    @property
    def is_operator(self) -> bool:
        return self.function in _OPERATORS.values()

    def __str__(self) -> str:
        if self.is_operator:
            sides = [
                f"({side})" if isinstance(side, Call) and side.is_operator else str(side)
                for side in self.arguments
            ]
            return f" {self.function} ".join(sides) if len(sides) > 1 else self.function + sides[0]
        inside = [*map(str, self.arguments), *(f"{key}={value}" for key, value in self.keywords)]
        if self.function == "[]":
            return f"[{', '.join(inside)}]"
        return f"{self.function}({', '.join(inside)})"


Expression = Column | Literal | Call


def spelling(expression: Expression) -> str:
    """How tables name an expression: a column goes without its backticks."""
    return expression.name if isinstance(expression, Column) else str(expression)


def parse_expression(code: str) -> Expression:
    """Raises ``SyntaxError`` with a message for the user."""
    tree, names = _parse(code, "({})")
    return _convert(tree, names, 0)


def parse_list(code: str) -> tuple[Expression, ...]:
    """Expressions between commas, among which ``first:last`` is a range."""
    tree, names = _parse(code.rstrip().rstrip(","), "_[{},]")
    if not isinstance(tree, ast.Subscript) or not isinstance(tree.slice, ast.Tuple):
        raise SyntaxError("Expected columns separated by commas.")
    items: list[Expression] = []
    for item in tree.slice.elts:
        if isinstance(item, ast.Slice) and item.lower and item.upper and not item.step:
            ends = _convert(item.lower, names, 0), _convert(item.upper, names, 0)
            items.append(Call(":", ends))
        else:
            items.append(_convert(item, names, 0))
    return tuple(items)


def _parse(code: str, template: str) -> tuple[ast.expr, dict[str, str]]:
    names: dict[str, str] = {}

    def swap(match: re.Match[str]) -> str:
        if match["power"]:
            return "**"
        if match["text"]:
            return repr(match["text"][1:-1])
        if match["number"] or match["name"] in _CONSTANTS:
            return match["number"] or _CONSTANTS[match["name"]]
        names[alias := f"_{len(names)}"] = match["quoted"] or match["name"]
        return f" {alias} "

    try:
        return ast.parse(template.format(_LEXEME.sub(swap, code)), mode="eval").body, names
    except (RecursionError, MemoryError):
        raise LimitError(TOO_DEEP) from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise LimitError(TOO_DEEP) from None
        raise SyntaxError("This is not a valid call or expression.") from None


def _convert(node: ast.expr, names: dict[str, str], depth: int) -> Expression:
    if depth > MAX_DEPTH:
        raise LimitError(TOO_DEEP)

    def each(*nodes: ast.expr) -> tuple[Expression, ...]:
        return tuple(_convert(child, names, depth + 1) for child in nodes)

    match node:
        case ast.Name(id=alias) if alias in names:
            return Column(names[alias])
        case ast.Constant(value=int() | float() | str() | None as value):
            return Literal(value)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return Call(_OPERATORS[type(op)], each(operand))
        case (
            ast.BinOp(left=left, op=op, right=right)
            | ast.Compare(left=left, ops=[op], comparators=[right])
        ) if type(op) in _OPERATORS:
            return Call(_OPERATORS[type(op)], each(left, right))
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return Call("[]", each(*items))
        case ast.Call(func=ast.Name(id=alias), args=arguments, keywords=keywords) if (
            alias in names and all(key.arg in names for key in keywords)
        ):
            named = tuple((names[str(key.arg)], each(key.value)[0]) for key in keywords)
            return Call(names[alias], each(*arguments), named)
    raise SyntaxError("Only columns, numbers, text, arithmetic and listed functions are allowed.")
