"""The change of units that makes a component's variances of the order of one."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from gpmm.covariance.scaling import Scaling
from gpmm.relationships.component import VarianceComponent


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
