"""The residual variances (Xavier and Habier 2022, equation 7; Xavier 2019, equation 9)."""

import numpy as np

from gpmm.design import Residual
from gpmm.solvers.gauss_seidel.absorption import Absorption
from gpmm.solvers.gauss_seidel.priors import Estimator, Prior


def response_variances(
    absorption: Absorption, records: np.ndarray | slice, levels: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per level, from some records: the mean square deviation, whether it varies, its trait's.

    A level whose response is constant takes its trait's mean square.
    """
    counts = np.bincount(levels, minlength=size)
    squares = (absorption.weights * absorption.deviations**2)[records]
    own = np.bincount(levels, squares, size) / np.maximum(counts, 1)
    traits = np.bincount(levels, absorption.trait_variances[records], size)
    traits = np.where(counts > 0, traits / np.maximum(counts, 1), 1.0)
    varies = own > 1e-18 * traits
    return np.where(varies, own, traits), varies, traits


class ResidualEstimator(Estimator):
    """``(My)'e`` over the degrees of freedom, in each residual group."""

    def __init__(self, residual: Residual, absorption: Absorption) -> None:
        self.given, self.unit = residual.given, absorption.unit
        self._groups, size = residual.groups, residual.structure.size
        self._scores = absorption.weights * absorption.deviations
        self._freedom = absorption.degrees_of_freedom(residual.groups, size)
        self.ceilings = response_variances(absorption, slice(None), residual.groups, size)[0]
        self.informed = self._freedom > 1e-6
        self.least: np.ndarray | float = 0.0  # what the random terms need at present

    def floors(self) -> np.ndarray:
        return np.maximum(super().floors(), self.least)

    def update(self, solution: np.ndarray, prior: Prior, precisions: np.ndarray) -> Prior:
        sums = np.bincount(self._groups, self._scores * solution, len(self._freedom))
        variances = np.divide(sums, self._freedom, prior.variances.copy(), where=self.informed)
        return Prior(self.bounded(variances, prior))
