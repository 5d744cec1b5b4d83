"""The variances that weight the equations, and the rule by which a method updates them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpmm.design import Given
from gpmm.solvers.solution import Component

FLOOR = 1e-6  # the least variance, as a share of that which would explain the whole response


@dataclass(frozen=True, eq=False)
class Prior:
    """A term's covariance, or the residual's.

    Attributes
    ----------
    covariance : (S, S), or (S,) variances where levels are uncorrelated
    weights : (groups, effects) multipliers of each effect's variance, or None
    """

    covariance: np.ndarray
    weights: np.ndarray | None = None

    @property
    def variances(self) -> np.ndarray:
        return self.covariance if self.covariance.ndim == 1 else self.covariance.diagonal()

    @cached_property
    def scale(self) -> np.ndarray:
        """Each entry's size at a correlation of one."""
        if self.covariance.ndim == 1:
            return self.covariance
        return np.sqrt(np.outer(self.variances, self.variances))

    @cached_property
    def precision(self) -> np.ndarray:
        """The covariance's inverse, in the same shape."""
        if self.covariance.ndim == 1:
            return 1 / self.covariance
        root = np.linalg.inv(np.linalg.cholesky(self.covariance / self.scale))
        return root.T @ root / self.scale

    def matrix(self) -> np.ndarray:
        return np.diag(self.covariance) if self.covariance.ndim == 1 else self.covariance


class Estimator(ABC):
    """Updates one component's variances from the current solution.

    Attributes
    ----------
    ceilings : (S,) the variances at which the component alone would explain the response
    informed : (S,) whether the data bear on each level's variance
    """

    ceilings: np.ndarray
    informed: np.ndarray
    correlated: bool = False
    given: Given | None = None
    unit: float = 1.0

    @property
    def held(self) -> bool:
        return self.given is not None and self.given.held

    @abstractmethod
    def update(self, solution: np.ndarray, prior: Prior, precisions: np.ndarray) -> Prior:
        """The next prior, from (groups, effects) effects or from the records' residuals.

        ``precisions`` holds one over the residual variance of each residual group.
        """

    def start(self, share: float) -> Prior:
        """The given variances, or a share of the response's (Xavier and Habier, section 2.3)."""
        if self.given is None:
            variances = share * self.ceilings
            return Prior(np.diag(variances) if self.correlated else variances)
        covariance = self.given.covariance / self.unit**2
        # The equations need an inverse, so a singular matrix is moved just inside the boundary.
        least = self.ceilings * (1e-12 if self.held else 1e-3)
        variances = np.maximum(covariance.diagonal(), least)
        if not self.correlated:
            return Prior(variances)
        covariance = covariance * (1 - 1e-8)
        np.fill_diagonal(covariance, variances)
        return Prior(covariance)

    def floors(self) -> np.ndarray:
        """The least variances."""
        return FLOOR * self.ceilings

    def bounded(self, variances: np.ndarray, prior: Prior) -> np.ndarray:
        """Keeps variances positive. One falls tenfold at most, lest an early update strand it."""
        return np.maximum(variances, np.maximum(prior.variances / 10, self.floors()))

    def boundary(self, prior: Prior) -> np.ndarray:
        """Which estimates are at a bound or not informed by the data."""
        return (prior.variances <= 1.5 * self.floors()) | ~self.informed

    def component(self, prior: Prior) -> Component:
        """The estimates in the response's units."""
        if self.given is not None and self.given.held:
            return Component(self.given.covariance)
        return Component(prior.matrix() * self.unit**2, boundary=self.boundary(prior))

    def least_residuals(self, prior: Prior) -> np.ndarray | float:
        """The residual variances below which this component's equations are too ill-conditioned."""
        return 0.0

    def notes(self) -> list[str]:
        """Sentences for the summary."""
        return []
