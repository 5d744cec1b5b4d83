"""The residual variances (Xavier and Habier 2022, equation 7; Xavier 2019, equation 9)."""

import numpy as np

from gpmm.design import Residual
from gpmm.solvers.gauss_seidel.priors import Estimator, Prior
from gpmm.solvers.gauss_seidel.response import Response


class ResidualEstimator(Estimator):
    """``(My)'e`` over the degrees of freedom, in each residual group."""

    def __init__(self, residual: Residual, response: Response) -> None:
        self.given, self.unit = residual.given, response.unit
        self._groups, size = residual.groups, residual.structure.size
        self._scores = response.weights * response.deviations
        self._freedom = response.degrees_of_freedom(residual.groups, size)
        self.ceilings = response.variances(slice(None), residual.groups, size)[0]
        self.informed = self._freedom > 1e-6
        self.least: np.ndarray | float = 0.0  # what the random terms need at present

    def floors(self) -> np.ndarray:
        return np.maximum(super().floors(), self.least)

    def update(self, solution: np.ndarray, prior: Prior, precisions: np.ndarray) -> Prior:
        sums = np.bincount(self._groups, self._scores * solution, len(self._freedom))
        variances = np.divide(sums, self._freedom, prior.variances.copy(), where=self.informed)
        return Prior(self.bounded(variances, prior))
