"""The stages of SEM, on standardised traits along the kinship's eigenvectors."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gpmm.covariance import FactorForm
from gpmm.solvers.sem.equations import Covariates, OneTraitEquations
from gpmm.solvers.sem.heritabilities import OneTraitReml, reml_heritabilities


@dataclass(frozen=True, eq=False)
class Stages:
    """What the stages find.

    Attributes
    ----------
    values : (traits, n) genetic values
    heritabilities, totals : (traits,) heritabilities and variances of the one-trait fits
    genetic : the genetic covariance, whose diagonal is that of the one-trait fits
    """

    values: np.ndarray
    heritabilities: np.ndarray
    totals: np.ndarray
    genetic: FactorForm


def run_stages(
    response: np.ndarray,
    eigenvalues: np.ndarray,
    estimator: OneTraitReml,
    equations: OneTraitEquations,
    factors: int,
    replicated: bool,
) -> Stages:
    """Fits each trait alone, then on the others' principal components, then on what those leave."""
    heritabilities, totals = estimator.estimate(response)
    dual = equations.solve(response, heritabilities)
    values = heritabilities[:, None] * eigenvalues * dual
    loadings = np.zeros((len(response), 0))
    if factors:
        filled = values + (1 - heritabilities[:, None]) * dual
        covariates = _covariates(values, filled, eigenvalues, factors, replicated)
        slopes = covariates.slopes(
            equations.solve(response, heritabilities, covariates), slice(None)
        )
        values = covariates.values(slopes, slice(None))
        left = response - equations.project(values)
        specific = estimator.estimate(left)[0]
        values += specific[:, None] * eigenvalues * equations.solve(left, specific)
        loadings = _loadings(slopes, covariates)
    variances, common = heritabilities * totals, np.einsum("ij,ij->i", loadings, loadings)
    loadings *= np.sqrt(np.minimum(1, variances / np.maximum(common, 1e-300)))[:, None]
    return Stages(
        values, heritabilities, totals, FactorForm(loadings, np.maximum(variances - common, 0))
    )


def _covariates(
    values: np.ndarray, filled: np.ndarray, eigenvalues: np.ndarray, factors: int, replicated: bool
) -> Covariates:
    """The leading principal components of the (traits, n) genetic values.

    A component of one-trait predictions is shrunk as much as one trait is, though it rests on
    many. So its genetic values are predicted afresh from the same combination of the records,
    at that combination's own heritability.
    """
    wide = len(values) > values.shape[1]
    gram = values.T @ values if wide else values @ values.T
    squares, vectors = linalg.eigh(gram, subset_by_index=[len(gram) - factors, len(gram) - 1])
    real = squares > 1e-12 * squares[-1]
    weights = vectors[:, real].T
    if wide:
        weights = weights @ values.T / np.sqrt(squares[real, None])
    indices = weights @ filled
    sizes = np.abs(indices)
    if replicated:  # which replicates of two traits share a row is arbitrary, and must not count
        null = eigenvalues == 0
        sizes[:, null] = np.sqrt(weights**2 @ filled[:, null] ** 2)
    signal = (heritabilities := reml_heritabilities(sizes, eigenvalues)[0][:, None]) * eigenvalues
    # A slope is near the trait's weight in the component, whose mean square is one over the traits.
    return Covariates(
        weights, filled, indices, signal / (signal + 1 - heritabilities), 2 / len(values)
    )


def _loadings(slopes: np.ndarray, covariates: Covariates) -> np.ndarray:
    """The (traits, k) loadings on uncorrelated components of unit variance, the largest first."""
    components = covariates.smoothers * covariates.indices
    root = np.linalg.qr(components.T)[1].T / np.sqrt(components.shape[1])
    left, lengths, _ = np.linalg.svd(slopes @ root, full_matrices=False)
    return left * lengths * np.where(left.sum(axis=0) < 0, -1, 1)
