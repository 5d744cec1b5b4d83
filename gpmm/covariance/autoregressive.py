"""First-order autoregression."""

from dataclasses import dataclass

import numpy as np

from gpmm.covariance.structure import Structure


@dataclass(frozen=True)
class Autoregressive(Structure):
    """``ar1(year):snp``: one variance, and a correlation of ``rho ** distance``."""

    name = "ar1"
    linear = False
    separate_variances = False
    autocorrelations = (1,)
    positions: tuple[int, ...] = ()

    @property
    def n_parameters(self) -> int:
        return 2

    def project(self, matrix: np.ndarray) -> np.ndarray:
        return self.matrix(self.parameters(matrix))

    def parameters(self, matrix: np.ndarray) -> np.ndarray:
        """The variance, and the autocorrelation that the nearest levels imply."""
        distance, variance = self._distance, np.mean(np.diag(matrix))
        step = distance[distance > 0].min(initial=distance.max() + 1)
        near = np.mean(matrix[distance == step]) / variance if self.size > 1 and variance else 0.0
        return np.array([variance, np.sign(near) * np.abs(near) ** (1 / step)])

    def matrix(self, parameters: np.ndarray) -> np.ndarray:
        return parameters[0] * parameters[1] ** self._distance

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        (variance, rho), distance = parameters, self._distance[self.entries]
        return np.c_[rho**distance, variance * power_derivative(rho, distance)]

    def curvature(self, parameters: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        (variance, rho), distance = parameters, self._distance
        mixed = np.sum(gradient * power_derivative(rho, distance))
        second = np.sum(gradient * distance * power_derivative(rho, distance - 1))
        return np.array([[0, mixed], [mixed, variance * second]])

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([0.0, -1.0]), np.array([np.inf, 1.0])

    @property
    def _distance(self) -> np.ndarray:
        positions = np.array(self.positions)
        return np.abs(positions[:, None] - positions)


def power_derivative(rho: float, distance: np.ndarray) -> np.ndarray:
    """The derivative of ``rho ** distance``, also at zero."""
    return distance * rho ** np.maximum(distance - 1, 0)
