"""A change of units for a covariance matrix, with the chain rule through it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Scaling:
    """``covariance = shear (scales * matrix) shear'``, for a structure's matrix.

    Attributes
    ----------
    scales : (S, S) products of standard deviations
    shear : (S, S) array that makes random slopes orthogonal, or None. Without it, a slope on
        calendar years would correlate with its intercept by all but exactly one.
    """

    scales: np.ndarray
    shear: np.ndarray | None = None

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        return congruent(self.shear, self.scales * matrix)

    def matrix(self, covariance: np.ndarray) -> np.ndarray:
        inverse = None if self.shear is None else np.linalg.inv(self.shear)
        return congruent(inverse, covariance) / self.scales

    def gradient(self, gradient: np.ndarray) -> np.ndarray:
        """The derivative by the matrix, from that by the covariance."""
        return self.scales * congruent(None if self.shear is None else self.shear.T, gradient)

    def jacobian(self, entries: tuple[np.ndarray, np.ndarray], own: np.ndarray) -> np.ndarray:
        """The (entries, k) derivatives of the covariance, from those of the matrix."""
        scaled, (rows, columns) = own * self.scales[entries][:, None], entries
        if self.shear is None:
            return scaled
        first, second = self.shear[rows], self.shear[columns]
        mirrored = first[:, columns] * second[:, rows] * (rows != columns)
        return (first[:, rows] * second[:, columns] + mirrored) @ scaled


def congruent(transform: np.ndarray | None, matrix: np.ndarray) -> np.ndarray:
    """``transform matrix transform'``, exactly symmetric. None stands for the identity."""
    if transform is None:
        return matrix
    result = transform @ matrix @ transform.T
    return (result + result.T) / 2
