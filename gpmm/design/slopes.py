"""Random slopes about their covariates' means, so that no origin matters to a fit.

Steps, bounds, bending and THGS's weights all act on single variances and correlations. A slope on
calendar years would correlate with its intercept by all but exactly minus one.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gpmm.covariance.scaling import congruent
from gpmm.design.model import RandomTerm


def orthogonal_slopes(term: RandomTerm) -> tuple[RandomTerm, np.ndarray | None]:
    """The term on orthogonal covariates, and the matrix from its effects to the original's."""
    if not term.structure.semidefinite or np.diff(term.incidence.indptr).max() < 2:
        return term, None
    entries, size = term.incidence.tocoo(), term.structure.size
    groups, levels = np.divmod(entries.col.astype(np.intp), term.n_levels)
    owners = groups // size * term.n_levels + levels
    if (np.diff(owners) != 0)[np.diff(entries.row) == 0].any():  # a record has several levels
        return term, None
    covariates = np.zeros((size, entries.shape[0]))
    covariates[groups % size, entries.row] = entries.data
    shear, lengths = np.eye(size), np.linalg.norm(covariates, axis=1)
    squares = np.full(size, np.inf)
    for k in range(size):
        for _ in range(2):  # the second pass removes what rounding leaves of a distant origin
            slopes = covariates[:k] @ covariates[k] / squares[:k]
            covariates[k] -= slopes @ covariates[:k]
            shear[:, k] -= shear[:, :k] @ slopes
        if np.linalg.norm(covariates[k]) <= 1e-13 * lengths[k]:  # it repeats the others
            covariates[k] = 0
        squares[k] = covariates[k] @ covariates[k] or np.inf
    owner = np.zeros(entries.shape[0], np.intp)
    owner[entries.row] = owners
    ks, rows = covariates.nonzero()
    copies, levels = np.divmod(owner[rows], term.n_levels)
    places = rows, (copies * size + ks) * term.n_levels + levels
    given = term.given
    if given is not None:
        given = replace(given, covariance=congruent(np.linalg.inv(shear), given.covariance))
    incidence = sparse.csr_array((covariates[ks, rows], places), entries.shape)
    return replace(term, incidence=incidence, given=given), shear
