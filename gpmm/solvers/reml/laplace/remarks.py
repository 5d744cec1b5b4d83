"""What a user should know of a generalised fit: separation, overdispersion and Laplace's bias."""

import numpy as np
from scipy import sparse, special

from gpmm.design import Design
from gpmm.errors import listing
from gpmm.families import Binomial, NegativeBinomial, Ordinal
from gpmm.families.negative_binomial import LARGEST_THETA
from gpmm.solvers.reml.laplace.errors import UNBOUNDED
from gpmm.solvers.reml.laplace.form import LaplaceState

_HUGE = 30.0  # a variance on the link's scale at which all but the certain outcomes vanish


def remarks(design: Design, state: LaplaceState, eta: np.ndarray) -> tuple[list[str], list[str]]:
    """Notes, and warnings."""
    notes = [*_bias(design, state), *_dispersion(design, state, eta)]
    return notes, [*_separation(design, state), *_runaway(design, state)]


def _separation(design: Design, state: LaplaceState) -> list[str]:
    """By covariates; the compiler names the levels of factors."""
    said = design.records and any(one.startswith("Separation") for one in design.records.remarks)
    certain, errors = state.working.weights < 1e-6, state.working.fixed_errors
    if said or not certain.any() or not design.fixed.shape[1]:
        return []
    if not (count := np.sum(errors(design.fixed[certain], False) > UNBOUNDED)):
        return []
    variances = errors(sparse.eye_array(design.fixed.shape[1], format="csr"), False)
    loose = variances * abs(design.fixed).max(axis=0).toarray().ravel() ** 2 > UNBOUNDED
    fixed = design.encoding.fixed if design.encoding else None
    names = np.array(fixed.coding.names)[fixed.kept] if fixed else np.arange(len(loose))
    return [
        f"Separation: the fixed effects predict {count:,} records with certainty, so "
        f"{listing(names[loose])} have no finite estimate. Their values and tests mean nothing. "
        "Drop or coarsen the covariate, or compare likelihoods."
    ]


def _runaway(design: Design, state: LaplaceState) -> list[str]:
    pairs = zip(
        design.terms, state.working.components, state.working.parameters.covariances, strict=False
    )
    labels = [
        term.label
        for term, own, covariance in pairs
        if term.indicator and covariance.diagonal().max() * own.kinship.typical_variance() > _HUGE
    ]
    return [
        f"Separation: the levels of {listing(labels)} all but fix their records' outcomes. The "
        "variance is then huge, and Laplace's approximation does not hold."
    ] * bool(labels)


def _bias(design: Design, state: LaplaceState) -> list[str]:
    """Each level needs several records for its likelihood to be nearly normal."""
    family, trials = state.mode.effects.family, design.residual.record_weights.sum()
    labels = [
        term.label
        for term, own in zip(design.terms, state.working.components, strict=False)
        if term.indicator and trials < 2.5 * own.n_rows
    ]
    return [
        f"{listing(labels)} has about one or two such records for each level. Laplace's "
        "approximation then underestimates the variance and the heritability, in simulations by "
        "a tenth with markers and by a third with a pedigree."
    ] * (bool(labels) and isinstance(family, Binomial | Ordinal))


def _dispersion(design: Design, state: LaplaceState, eta: np.ndarray) -> list[str]:
    family, weights = state.mode.effects.family, design.residual.record_weights
    if isinstance(family, NegativeBinomial) and family.theta > 0.999 * LARGEST_THETA:
        return ["The counts vary no more than Poisson's, so theta is at its upper bound."]
    if isinstance(family, Ordinal) or (isinstance(family, Binomial) and np.median(weights) <= 1):
        return []  # a single outcome cannot show it
    squares = weights * (design.response - family.mean(eta)) ** 2
    pearson = np.sum(squares / np.maximum(family.variance(eta), 1e-300))
    freedom = len(eta) - design.fixed.shape[1] - state.working.leverages.sum()
    if freedom < 1 or pearson < 1.2 * freedom or special.chdtrc(freedom, pearson) > 0.01:
        return []
    return [
        f"Overdispersion: Pearson's statistic is {pearson / freedom:.2f} times its {freedom:,.0f} "
        "degrees of freedom, so standard errors are too small. Add 'units' to random="
        + ", or use family='negative-binomial'" * (family.name == "poisson")
        + "."
    ]
