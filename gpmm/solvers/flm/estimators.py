"""The variance updates of the fast Laplace model (Xavier 2019)."""

from dataclasses import replace

import numpy as np

from gpmm.design import RandomTerm, Residual
from gpmm.solvers.gauss_seidel.blocks import Moments
from gpmm.solvers.gauss_seidel.estimators import TermEstimator
from gpmm.solvers.gauss_seidel.priors import Prior
from gpmm.solvers.gauss_seidel.response import Response
from gpmm.solvers.solution import Component


class LaplaceEstimator(TermEstimator):
    """Algorithm 1, with each marker in each group as one marker of the term.

    A marker's prior variance ``v`` is the paper's ``tau² sigma_e²``, which lets residual variances
    differ: ``sigma_e²`` is then their harmonic mean over the records of the marker's level.
    Each level of a ``diag`` structure has its own ``lambda²``.
    """

    def __init__(
        self,
        term: RandomTerm,
        moments: Moments,
        response: Response,
        residual: Residual,
        *,
        heritability: float | None,
    ) -> None:
        super().__init__(term, moments, response, residual)
        weights = np.where(self.group_weights > 0, self.group_weights, 1)[:, None]
        # m'm, for markers centred over their records.
        self._squares = np.maximum(moments.squares - moments.totals() ** 2 / weights, 0)
        self._mean_weights = self.by_level(weights) / np.maximum(self.counts, 1)
        kinship_scales = self.by_level(self._squares) / self._mean_weights
        kinship_scales /= np.maximum(self.counts - 1, 1)
        self._lambdas = np.where(kinship_scales > 0, kinship_scales, 1.0)  # equation 7
        if heritability is not None:
            self._lambdas *= (1 - heritability) / heritability  # equation 32
        self._variances = self.ceilings

    def start(self, share: float) -> Prior:
        return Prior(share * self.ceilings, np.ones_like(self._squares))

    def update(self, solution: np.ndarray, prior: Prior, precisions: np.ndarray) -> Prior:
        assert prior.weights is not None
        by_group = self.group_precisions(precisions)
        totals = self.by_level(by_group * self.group_weights[:, None])
        residual = np.divide(self.counts, totals, np.ones_like(totals), where=totals > 0)
        penalties = 1 / (self.by_group(prior.covariance) * prior.weights)
        variances = solution**2 + 1 / (self._squares * by_group + penalties)  # equation 8
        priors = np.sqrt(variances * self.by_group(residual / self._lambdas))  # equation 6
        per_level = solution.size / len(residual)
        self._variances, means = self.by_level(variances) / per_level, self.by_level(priors)
        return Prior(means / per_level, priors / self.by_group(means / per_level))

    def bounded(self, variances: np.ndarray, prior: Prior) -> np.ndarray:
        return np.maximum(variances, prior.variances / 10)  # equation 8 cannot reach zero

    def component(self, prior: Prior) -> Component:
        label = "mean of the markers' variances under the Laplace prior"
        return replace(super().component(Prior(self._variances)), label=label)


class OrthogonalEstimator(TermEstimator):
    """Equation 20, for a factor: the effects' sum of squares over their effective number."""

    def update(self, solution: np.ndarray, prior: Prior, precisions: np.ndarray) -> Prior:
        if self.held:
            return prior
        information = self.moments.squares * self.group_precisions(precisions)
        effective = self.by_level(information / (information + self.by_group(prior.precision)))
        variances = self.by_level(solution**2) / np.where(self.informed, effective, np.inf)
        return Prior(self.bounded(variances, prior))
