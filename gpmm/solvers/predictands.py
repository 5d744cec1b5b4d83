"""Every question about errors, as linear combinations of fixed coefficients and random values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from gpmm.design import Design
from gpmm.machine import too_slow
from gpmm.solvers.solution import Inference, ValuePart

Terms = Mapping[int, sparse.csr_array]


@dataclass(frozen=True, eq=False)
class Predictands:
    """Some combinations, a row each, with the arguments of `Inference.combination_variances`.

    Attributes
    ----------
    joint : whether their errors' covariances are wanted, and not only the variances
    repeats, kept : how many such questions are still to come, and the arrays that they share
    """

    terms: Terms
    fixed: sparse.csr_array
    force: bool = False
    joint: bool = False
    repeats: int = 1
    kept: dict[tuple[int, bytes], np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.fixed.shape[0]

    def __getitem__(self, rows: slice) -> "Predictands":
        terms = {number: weights[rows] for number, weights in self.terms.items()}
        return replace(self, terms=terms, fixed=self.fixed[rows])

    def too_slow(self, seconds: float) -> bool:
        return too_slow(self.repeats * seconds, self.force)

    def fixed_errors(self, covariance: np.ndarray) -> np.ndarray:
        """Those of their fixed part, given the coefficients' whole covariance."""
        half = self.fixed @ covariance
        return self.fixed @ half.T if self.joint else self.fixed.multiply(half).sum(axis=1)


class PredictionErrors(Inference, ABC):
    """An `Inference` whose answers about effects all come from `errors`."""

    design: Design

    @abstractmethod
    def errors(self, wanted: Predictands) -> np.ndarray | None:
        """The prediction errors' variances, or their covariance; None if that takes too long."""

    def fixed_covariance(self, combinations: sparse.csr_array) -> np.ndarray | None:
        return self.errors(Predictands({}, combinations, joint=True))

    def fixed_variances(self, combinations: sparse.csr_array) -> np.ndarray | None:
        return self.errors(Predictands({}, combinations))

    def combination_variances(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        return self.errors(self.predictands(terms, force, fixed))

    def combination_covariance(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> np.ndarray | None:
        return self.errors(replace(self.predictands(terms, force, fixed), joint=True))

    def value_variances(self, parts: Sequence[ValuePart], force: bool) -> np.ndarray | None:
        columns = [self.picked(parts, column) for column in range(len(parts[0].groups))]
        stacked = {k: sparse.vstack([own[k] for own in columns], "csr") for k in columns[0]}
        found = self.combination_variances(stacked, force)
        return None if found is None else found.reshape(len(columns), -1).T

    def total_variances(self, parts: Sequence[ValuePart]) -> np.ndarray | None:
        ones = sparse.csr_array(np.ones((1, len(parts[0].levels))))
        columns = (self.picked(parts, column) for column in range(len(parts[0].groups)))
        totals = [{k: ones @ picks for k, picks in own.items()} for own in columns]
        stacked = {k: sparse.vstack([own[k] for own in totals], "csr") for k in totals[0]}
        return self.combination_variances(stacked, force=True)

    def predictands(
        self, terms: Terms, force: bool, fixed: sparse.csr_array | None = None
    ) -> Predictands:
        if fixed is None:
            count = max((weights.shape[0] for weights in terms.values()), default=0)
            fixed = sparse.csr_array((count, self.design.fixed.shape[1]))
        return Predictands(terms, sparse.csr_array(fixed), force)

    def picked(self, parts: Sequence[ValuePart], column: int) -> Terms:
        """One column of a table of summed values, as combinations."""
        result: dict[int, sparse.csr_array] = {}
        for part in parts:
            term = self.design.terms[part.term]
            levels = part.levels if part.levels.ndim == 1 else part.levels[:, column]
            rows = np.flatnonzero((levels >= 0) & (part.groups[column] >= 0))
            places = rows, int(part.groups[column]) * term.n_levels + levels[rows]
            shape = len(levels), term.incidence.shape[1]
            picks = sparse.csr_array((np.ones(len(rows)), places), shape)
            result[part.term] = picks + result[part.term] if part.term in result else picks
        return result
