"""The change of units that makes a component's variances of the order of one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gpmm.solvers.reml.components import VarianceComponent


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
        return _congruent(self.shear, self.scales * matrix)

    def matrix(self, covariance: np.ndarray) -> np.ndarray:
        inverse = None if self.shear is None else np.linalg.inv(self.shear)
        return _congruent(inverse, covariance) / self.scales

    def gradient(self, gradient: np.ndarray) -> np.ndarray:
        """The derivative by the matrix, from that by the covariance."""
        return self.scales * _congruent(None if self.shear is None else self.shear.T, gradient)

    def jacobian(self, entries: tuple[np.ndarray, np.ndarray], own: np.ndarray) -> np.ndarray:
        """The (entries, k) derivatives of the covariance, from those of the matrix."""
        scaled, (rows, columns) = own * self.scales[entries][:, None], entries
        if self.shear is None:
            return scaled
        first, second = self.shear[rows], self.shear[columns]
        mirrored = first[:, columns] * second[:, rows] * (rows != columns)
        return (first[:, rows] * second[:, columns] + mirrored) @ scaled


def _congruent(transform: np.ndarray | None, matrix: np.ndarray) -> np.ndarray:
    if transform is None:
        return matrix
    result = transform @ matrix @ transform.T
    return (result + result.T) / 2


def without_variation(
    component: VarianceComponent, response: np.ndarray, magnitudes: np.ndarray
) -> np.ndarray:
    """Flags the structure levels where only rounding is left of a response of these magnitudes."""
    excess = (response**2 - (1e-15 * magnitudes) ** 2)[component.records]
    return np.bincount(component.structure_levels, excess, component.structure.size) <= 0


def scaling_of(own: VarianceComponent, response: np.ndarray, magnitudes: np.ndarray) -> Scaling:
    """The scale at which a component alone would explain the variance of its records."""
    size, shear, squares = own.structure.size, None, own.values**2
    if own.one_per_record:
        totals = np.bincount(own.structure_levels, response**2, size)
        reach = np.bincount(own.structure_levels, squares, size)
    else:
        places = (own.records, own.structure_levels)
        loads = sparse.csr_array((squares, places), (own.n_records, size))
        totals, reach = (loads > 0).T @ response**2, loads.sum(axis=0)
        same_level = np.all((np.diff(own.records) > 0) | (np.diff(own.levels) == 0))
        if own.structure.semidefinite and same_level and np.any(own.values != 1):
            slopes = sparse.csr_array((own.values, places), loads.shape)
            root, failed = lapack.dpotrf((slopes.T @ slopes).toarray())
            if not failed and np.all(root.diagonal() ** 2 > 1e-14 * reach):
                shear, reach = np.linalg.inv(root) * root.diagonal(), root.diagonal() ** 2
    known = ~without_variation(own, response, magnitudes) & (reach > 0) & (totals > 0)
    variances = np.ones(size)
    if known.any():
        variances[known] = totals[known] / reach[known] / (own.kinship.typical_variance() or 1)
        variances[~known] = np.median(variances[known])
        variances = own.structure.nearest_scales(variances)
    return Scaling(np.outer(*[np.sqrt(variances)] * 2), shear)
