"""The frozen description of a model."""

from dataclasses import dataclass

from gpmm.formula.expressions import Expression
from gpmm.formula.functions import variables

TRAIT = "trait"  # the factor that cbind() makes


@dataclass(frozen=True)
class ColumnRange:
    """``first:last`` in ``cbind``: those columns and all that stand between them."""

    first: str
    last: str


@dataclass(frozen=True)
class ColumnPattern:
    """A quoted pattern in ``cbind``, such as ``"band_*"``."""

    pattern: str


@dataclass(frozen=True)
class FixedSpec:
    """An intercept and products of expressions, simplest first."""

    intercept: bool
    terms: tuple[tuple[Expression, ...], ...]

    @property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions for name in variables(e)))


@dataclass(frozen=True)
class StructureSpec:
    """``us(env)`` or ``fa(env, 2)``."""

    name: str
    column: str
    arguments: tuple[int, ...] = ()


@dataclass(frozen=True)
class TermSpec:
    """A random term or the residual, taken apart.

    Attributes
    ----------
    factors : the plain columns
    kernel : the column and the kernel's name, from ``vm``
    axes : the columns inside ``ar1``
    spline : the columns inside ``te``
    slopes : what stands left of a bar, unless it is the intercept alone
    """

    label: str
    factors: tuple[str, ...] = ()
    markers: bool = False
    kernel: tuple[str, str] | None = None
    structure: StructureSpec | None = None
    axes: tuple[str, ...] = ()
    spline: tuple[str, ...] = ()
    slopes: FixedSpec | None = None
    correlated_slopes: bool = True

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for all spellings of one term."""
        unordered = map(frozenset, (self.factors, self.axes, self.spline))
        return (*unordered, self.markers, self.kernel, self.structure, self.slopes)

    @property
    def factor_columns(self) -> list[str]:
        """The columns that are read as labels."""
        structure = [self.structure.column] if self.structure else []
        return [*structure, *self.factors, *(self.kernel or ())[:1]]

    @property
    def columns(self) -> list[str]:
        slopes = self.slopes.columns if self.slopes else []
        return [*self.factor_columns, *self.axes, *self.spline, *slopes]


@dataclass(frozen=True)
class ModelSpec:
    """A parsed model. ``multivariate`` says that the response was written with ``cbind``."""

    formula: str
    responses: tuple[Expression | ColumnRange | ColumnPattern, ...]
    multivariate: bool
    fixed: FixedSpec
    random: tuple[TermSpec, ...]
    residual: TermSpec
