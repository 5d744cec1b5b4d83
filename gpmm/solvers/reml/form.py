"""The interface between the REML optimisers and the forms that evaluate the likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import sparse

from gpmm.design import Design
from gpmm.solvers.base import Context, Cost
from gpmm.solvers.reml.components import components_of
from gpmm.solvers.solution import Inference, ValuePart

if TYPE_CHECKING:
    from gpmm.solvers.reml.optimiser import Optimiser
    from gpmm.solvers.reml.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class VarianceParameters:
    """Values of all variance parameters, in the order of ``design.components``.

    A term's covariance is positive semi-definite: it may be singular, or exactly zero. The
    residual's is positive definite. Autocorrelations belong to grid terms and spatial residuals.
    """

    covariances: tuple[np.ndarray, ...]
    autocorrelations: tuple[tuple[float, ...], ...]

    def __getitem__(self, number: int) -> tuple[np.ndarray, tuple[float, ...]]:
        return self.covariances[number], self.autocorrelations[number]


@dataclass(frozen=True, eq=False)
class Direction:
    """One coordinate of a component: a covariance entry, or the autocorrelation of an axis.

    An entry ``(row, column)`` off the diagonal moves together with its mirror image.
    """

    component: int
    entry: tuple[int, int] | None = None
    axis: int | None = None


class State(Inference, ABC):
    """The mixed-model equations solved at one set of variance parameters.

    It stays valid after the form has evaluated others, and the last one is a fit's `Inference`.
    """

    loglik: float  # with lme4's constants
    design: Design
    score_noise: np.ndarray | None = None  # (directions, any) root of its Monte Carlo covariance
    notes: tuple[str, ...] = ()  # for the summary
    uncertainty: "Uncertainty | None" = None  # of the variance parameters, once they are final

    def entry_covariance(self, entries: np.ndarray) -> np.ndarray | None:
        return self.uncertainty.entry_covariance(entries) if self.uncertainty else None

    def derivatives(self, directions: Sequence[Direction]) -> tuple[np.ndarray, np.ndarray]:
        """The score and the average information along all of a `ParameterSpace`'s directions.

        A state defines either this or `chained_derivatives`.
        """
        return self.chained_derivatives(directions, sparse.eye_array(len(directions), format="csr"))

    def chained_derivatives(
        self, directions: Sequence[Direction], jacobian: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score along d directions, and the information along (d, k) mixtures of them."""
        score, information = self.derivatives(directions)
        return score, jacobian.T @ (jacobian.T @ information).T

    @abstractmethod
    def effects(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The fixed coefficients, and each term's (n_effects, n_groups) effects."""

    def values(self, term: int, effects: np.ndarray) -> np.ndarray | None:
        """The values of a term's levels, if this form has a better way to them than the term's."""
        return None

    def value_variances(self, parts: Sequence[ValuePart], force: bool) -> np.ndarray | None:
        columns = [self._picked(parts, column) for column in range(len(parts[0].groups))]
        stacked = {k: sparse.vstack([own[k] for own in columns], "csr") for k in columns[0]}
        found = self.combination_variances(stacked, force)
        return None if found is None else found.reshape(len(columns), -1).T

    def total_variances(self, parts: Sequence[ValuePart]) -> np.ndarray | None:
        ones = sparse.csr_array(np.ones((1, len(parts[0].levels))))
        columns = [self._picked(parts, column) for column in range(len(parts[0].groups))]
        totals = {k: sparse.vstack([ones @ own[k] for own in columns], "csr") for k in columns[0]}
        return self.combination_variances(totals, force=True)

    def _picked(self, parts: Sequence[ValuePart], column: int) -> dict[int, sparse.csr_array]:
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


class Form(ABC):
    """One way to evaluate the likelihood. The constructor does the work that all evaluations share.

    A form receives a design whose response has had its least-squares fixed effects removed, and
    ``reml=False`` for the full likelihood in place of the restricted one.

    Attributes
    ----------
    needs : completes "it ...", to say why a design does not suit it
    exact : False for a form with Monte Carlo error, which is chosen only if no other is affordable
    optimiser : a subclass of `Optimiser`, for a form whose steps the likelihood cannot judge
    tol : the default gain at which to stop, for a form that has its own
    """

    name: ClassVar[str]
    needs: ClassVar[str] = "takes other terms"
    exact: ClassVar[bool] = True
    optimiser: ClassVar["type[Optimiser] | None"] = None
    tol: float | None = None

    def __init__(self, design: Design, context: Context, reml: bool = True) -> None:
        self.design, self.reml, self.components = design, reml, components_of(design)

    @classmethod
    @abstractmethod
    def cost(cls, design: Design, context: Context) -> Cost | None:
        """The estimated cost of a whole fit, or None if this form does not suit the design."""

    @classmethod
    def least_cost(cls, design: Design) -> Cost:
        """A bound below `cost`, for a form whose estimate is itself worth avoiding."""
        return Cost(0, 0)

    @abstractmethod
    def evaluate(self, parameters: VarianceParameters) -> State:
        """Raises ``numpy.linalg.LinAlgError`` where the equations cannot be factorised."""
