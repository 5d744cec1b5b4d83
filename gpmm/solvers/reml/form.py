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
from gpmm.solvers.solution import Inference

if TYPE_CHECKING:
    from gpmm.solvers.reml.optimiser import Optimiser


@dataclass(frozen=True, eq=False)
class VarianceParameters:
    """Values of all variance parameters, in the order of ``design.components``.

    A term's covariance is positive semi-definite: it may be singular, or exactly zero. The
    residual's is positive definite. Autocorrelations belong to grid terms and spatial residuals.
    """

    covariances: tuple[np.ndarray, ...]
    autocorrelations: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False)
class Direction:
    """One coordinate of a component: a covariance entry, or the autocorrelation of an axis.

    An entry ``(row, column)`` off the diagonal moves together with its mirror image.
    """

    component: int
    entry: tuple[int, int] | None = None
    axis: int | None = None


class State(Inference, ABC):
    """The mixed-model equations solved at one point.

    It answers the questions of `Inference` that concern fixed and random effects. It stays
    valid after the form has evaluated other points.
    """

    loglik: float  # with lme4's constants
    notes: tuple[str, ...] = ()  # for the summary

    @abstractmethod
    def derivatives(self, directions: Sequence[Direction]) -> tuple[np.ndarray, np.ndarray]:
        """The score and the average information along some directions."""

    def chained_derivatives(
        self, directions: Sequence[Direction], jacobian: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score along d directions, and the information along (d, k) mixtures of them."""
        score, information = self.derivatives(directions)
        return score, jacobian.T @ (jacobian.T @ information).T

    @abstractmethod
    def effects(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The fixed coefficients, and each term's (n_effects, n_groups) effects."""


class Form(ABC):
    """One way to evaluate the likelihood. The constructor does the work that all points share.

    A form receives a design whose response has had its least-squares fixed effects removed, and
    ``reml=False`` for the full likelihood in place of the restricted one.

    Attributes
    ----------
    exact : False for a form with Monte Carlo error, which is chosen only if no other is affordable
    optimiser : a subclass of `Optimiser`, for a form whose steps the likelihood cannot judge
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = True
    optimiser: ClassVar["type[Optimiser] | None"] = None
    reml = True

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


Point = VarianceParameters
