"""Fixed terms, or the slopes of a bar, to the columns of a sparse matrix.

formulaic decides which factors of each term lose a level and supplies the contrasts. The outcome
is kept as plain arrays, so that a saved model codes new data in the same way in any later release.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import sparse

from gpmm.design.columns import Columns, factorise
from gpmm.design.evaluation import States, column_of, contrast_of, evaluate, is_categorical
from gpmm.design.levels import Levels
from gpmm.design.matching import match_labels
from gpmm.design.row_products import one_hot, row_product
from gpmm.errors import DataError, FormulaError, GpmmError, LimitError, listing
from gpmm.formula import Expression, FixedSpec
from gpmm.formula.expressions import spelling
from gpmm.formula.functions import variables

MAX_COLUMNS = 200_000
MAX_DENSE_CONTRAST_LEVELS = 2_000
INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Variable:
    """A factor with its ``levels``, or a covariate with its ``typical`` row of values."""

    expression: Expression
    levels: pd.Index | None
    typical: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def name(self) -> str:
        return column_of(self.expression) or spelling(self.expression)

    def codes(self, columns: Columns, states: States) -> tuple[np.ndarray, pd.Index]:
        """Each row's level or -1, and the labels that are not levels."""
        assert self.levels is not None
        codes, labels = _factor(self.expression, columns, states)
        if labels is self.levels:
            return codes, labels[:0]
        found = match_labels(labels, self.levels)
        return np.append(found, -1)[codes], labels[found < 0]


@dataclass(frozen=True, eq=False)
class Block:
    """Adjacent columns: the product of some variables, each factor through its contrasts."""

    term: str
    variables: tuple[int, ...]
    contrasts: tuple[sparse.csr_array | None, ...]
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Coding:
    """How rows of data become rows of a matrix."""

    variables: tuple[Variable, ...]
    blocks: tuple[Block, ...]
    states: States

    @classmethod
    def learn(cls, spec: FixedSpec, columns: Columns) -> "Coding":
        states: States = {}
        known = [_variable(expression, columns, states) for expression in spec.expressions]
        place = {variable.expression: number for number, variable in enumerate(known)}
        terms = tuple(tuple(place[factor] for factor in term) for term in spec.terms)
        factors = tuple(variable.levels is not None for variable in known)
        blocks = [Block(INTERCEPT, (), (), (INTERCEPT,))] if spec.intercept else []
        for term, scope in _scopes(spec.intercept, terms, factors):
            label = ":".join(spelling(known[number].expression) for number in terms[term])
            matrices, names = zip(*(_contrasts(known[n], less) for n, less in scope), strict=True)
            if math.prod(map(len, names)) + sum(len(b.names) for b in blocks) > MAX_COLUMNS:
                raise LimitError(
                    f"With {label!r} the fixed part has over {MAX_COLUMNS:,} columns, the limit. "
                    "Make that term random."
                )
            joined = tuple(":".join(parts[::-1]) for parts in itertools.product(*names[::-1]))
            blocks.append(Block(label, tuple(number for number, _ in scope), matrices, joined))
        return cls(tuple(known), tuple(blocks), states)

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    @property
    def terms(self) -> list[str]:
        """The term of each column."""
        return [block.term for block in self.blocks for _ in block.names]

    def matrix(self, columns: Columns, *, average_unseen: bool = False) -> sparse.csr_array:
        """An unseen level is an error, or with ``average_unseen`` the mean of the levels."""
        values = []
        for variable in self.variables:
            if variable.levels is None:
                values.append(sparse.csr_array(_numbers(variable.expression, columns, self.states)))
                continue
            codes, unseen = variable.codes(columns, self.states)
            if len(unseen) and not average_unseen:
                raise DataError(
                    f"The fixed factor {variable.name!r} has levels that the fit never saw: "
                    f"{listing(unseen)}. It knows {listing(variable.levels)}."
                )
            values.append(_level_weights(codes, len(variable.levels)))
        return self._assemble(values, len(columns))

    def unseen(self, columns: Columns) -> np.ndarray:
        """Which rows have a level that the fit never saw."""
        result = np.zeros(len(columns), dtype=bool)
        for variable in self.variables:
            if variable.levels is not None:
                result |= variable.codes(columns, self.states)[0] < 0
        return result

    def means(self, chosen: Sequence[Variable]) -> tuple[Levels, sparse.csr_array]:
        """A row per combination of some factors: others weighted equally, covariates typical."""
        grid = Levels.product([v.name for v in chosen], [v.levels for v in chosen])
        values = []
        for variable in self.variables:
            if variable.levels is None:
                values.append(sparse.csr_array(np.tile(variable.typical, (len(grid), 1))))
            else:
                shown = variable.name in grid.names
                codes = grid.factor(variable.name)[0] if shown else np.full(len(grid), -1)
                values.append(_level_weights(codes, len(variable.levels)))
        return grid, self._assemble(values, len(grid))

    def _assemble(self, values: list[sparse.csr_array], rows: int) -> sparse.csr_array:
        pieces = []
        for block in self.blocks:
            coded = [
                values[number] if contrasts is None else values[number] @ contrasts
                for number, contrasts in zip(block.variables, block.contrasts, strict=True)
            ]
            coded = coded or [one_hot(np.zeros(rows, dtype=np.int32), 1)]
            pieces.append(reduce(row_product, coded[::-1]))
        if len(pieces) < 2:
            return pieces[0] if pieces else sparse.csr_array((rows, 0))
        return sparse.hstack(pieces, format="csr")


@lru_cache(maxsize=64)
def _scopes(
    intercept: bool, terms: tuple[tuple[int, ...], ...], factors: tuple[bool, ...]
) -> list[tuple[int, list[tuple[int, bool]]]]:
    """Asks formulaic, on a stand-in table, which factors of each term must lose a level."""
    if not terms:
        return []
    stand_in = {f"v{n}": ["a", "b"] if factor else [0.0, 1.0] for n, factor in enumerate(factors)}
    spelled = [":".join(f"v{number}" for number in term) for term in terms]
    formula = " + ".join([str(int(intercept)), *spelled])
    structure = model_matrix(formula, pd.DataFrame(stand_in), context={}).model_spec.structure
    return [
        (spelled.index(str(entry.term)), [(int(f.factor.expr[1:]), f.reduced) for f in s.factors])
        for entry in structure
        for s in entry.scoped_terms
        if s.factors
    ]


def _variable(expression: Expression, columns: Columns, states: States) -> Variable:
    if not is_categorical(expression, columns):
        typical = _numbers(expression, columns, states).mean(axis=0)
        try:  # as emmeans does, log(x) is taken at the mean of x
            centre = pd.DataFrame({n: [columns.numbers(n).mean()] for n in variables(expression)})
            return Variable(expression, None, _numbers(expression, Columns(centre), states)[0])
        except GpmmError:
            return Variable(expression, None, typical)
    variable = Variable(expression, _factor(expression, columns, states)[1])
    order = contrast_of(expression)[1]
    if order is None or variable.levels is None:
        return variable
    found = pd.unique(match_labels(order, variable.levels))
    if (found >= 0).sum() < len(variable.levels):
        absent = variable.levels.delete(found[found >= 0])
        raise DataError(f"The levels listed in {expression} lack {listing(absent)}.")
    return replace(variable, levels=variable.levels[found[found >= 0]])


def _factor(
    expression: Expression, columns: Columns, states: States
) -> tuple[np.ndarray, pd.Index]:
    if name := column_of(expression):
        return columns.factor(name)
    values = evaluate(expression, columns, states)
    if values.shape != (len(columns),) or pd.isna(values).any():
        raise DataError(f"{expression} must give one label for each row.")
    return factorise(pd.Series(values))


def _numbers(expression: Expression, columns: Columns, states: States) -> np.ndarray:
    values = evaluate(expression, columns, states).astype(float).reshape(len(columns), -1)
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(bad):
        raise DataError(f"{expression} is not a finite number in {columns.row_name(bad[0])}.")
    return values


def _contrasts(variable: Variable, reduced: bool) -> tuple[sparse.csr_array | None, list[str]]:
    name = spelling(variable.expression)
    if variable.levels is None:
        width = np.size(variable.typical)
        return None, [name] if width == 1 else [f"{name}[{k + 1}]" for k in range(width)]
    levels, contrasts = variable.levels.tolist(), contrast_of(variable.expression)[0]
    if not reduced:
        return None, [f"{name}[{level}]" for level in levels]
    if len(levels) == 1:
        return sparse.csr_array((1, 0)), []
    if len(levels) > MAX_DENSE_CONTRAST_LEVELS and "Treatment" not in type(contrasts).__name__:
        raise LimitError(f"{name} allows at most {MAX_DENSE_CONTRAST_LEVELS:,} levels.")
    try:
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=True, sparse=True)
        fields = contrasts.get_coding_column_names(levels, reduced_rank=True)
    except (ArithmeticError, TypeError, ValueError) as error:
        raise FormulaError(f"In {name}: {str(error)[:300]}") from error
    template = contrasts.get_factor_format(levels, reduced_rank=True)
    matrix = sparse.csr_array(matrix, dtype=float)
    # With 32-bit indices here, the product with the records' indicators needs no conversion.
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix, [template.format(name=name, field=label) for label in fields]


def _level_weights(codes: np.ndarray, size: int) -> sparse.csr_array:
    """Indicators, with equal weight on all levels where the code is negative."""
    if (codes >= 0).all():
        return one_hot(codes, size)
    equal = sparse.csr_array(np.full((1, size), 1 / size))
    return one_hot(codes, size) + one_hot(np.where(codes < 0, 0, -1), 1) @ equal
