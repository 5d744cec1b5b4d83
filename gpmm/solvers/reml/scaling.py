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
    """Flags the sides where only rounding error is left of a response of these magnitudes."""
    excess = response**2 - (1e-15 * magnitudes) ** 2
    return (
        np.bincount(component.structure_levels, excess[component.records], component.structure.size)
        <= 0
    )


def scaling_of(
    component: VarianceComponent, response: np.ndarray, magnitudes: np.ndarray
) -> Scaling:
    """The scale at which a part alone would explain the variance of its records."""
    size, shear, squares = component.structure.size, None, component.values**2
    if component.one_per_record:
        totals = np.bincount(component.structure_levels, response**2, size)
        reach = np.bincount(component.structure_levels, squares, size)
    else:
        places = (component.records, component.structure_levels)
        loads = sparse.csr_array((squares, places), (component.n_records, size))
        totals, reach = (loads > 0).T @ response**2, loads.sum(axis=0)
        if component.structure.semidefinite and loads.nnz == len(squares):
            slopes = sparse.csr_array((component.values, places), loads.shape)
            root, failed = lapack.dpotrf((slopes.T @ slopes).toarray())
            if not failed and np.all(root.diagonal() ** 2 > 1e-14 * reach):
                shear, reach = np.linalg.inv(root) * root.diagonal(), root.diagonal() ** 2
    known = ~without_variation(component, response, magnitudes) & (reach > 0) & (totals > 0)
    variances = np.ones(size)
    if known.any():
        own = totals[known] / reach[known] / (component.relation.typical_variance() or 1)
        variances[:] = np.median(own)
        if component.structure.separate_variances:
            variances[known] = own
    return Scaling(np.outer(*[np.sqrt(variances)] * 2), shear)
