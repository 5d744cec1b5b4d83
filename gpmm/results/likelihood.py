"""Comparing fits by their restricted likelihoods."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from gpmm.design import Design
from gpmm.errors import ModelError, warn
from gpmm.linalg.least_squares import LeastSquares
from gpmm.results.outcome import Outcome

if TYPE_CHECKING:
    from gpmm.results.fit import Fit


def information_criterion(outcome: Outcome, penalty: float) -> float | None:
    """As in lme4, fixed coefficients count as parameters too."""
    estimates = outcome.estimates
    if estimates.loglik is None:
        return None
    return -2 * estimates.loglik + penalty * (
        estimates.n_variance_parameters + len(estimates.fixed)
    )


def fixed_signature(outcome: Outcome) -> np.ndarray:
    """Figures that differ if the fixed matrices do, whatever the order of rows and columns."""

    def compute(design: Design) -> np.ndarray:
        residuals = LeastSquares(design.fixed).split(design.response)[1]
        return np.array(
            [design.fixed.shape[1], np.sum(design.fixed.data**2), residuals @ residuals]
        )

    return outcome.remember("signature", compute)


def likelihood_ratio_test(first: "Fit", second: "Fit") -> pd.DataFrame:
    """Tests two nested REML fits of the same records and fixed effects, in either order.

    Returns a row per fit, the smaller first. ``p_value`` is from the chi-square distribution.
    ``p_value_boundary`` is from the equal mixture of ``df`` and ``df - 1`` degrees of freedom,
    which applies when the smaller model sets one variance to zero.
    """
    fits = sorted((first, second), key=lambda fit: fit._outcome.estimates.n_variance_parameters)
    small, large = (fit._outcome.estimates for fit in fits)
    if small.loglik is None or large.loglik is None:
        raise ModelError("A likelihood-ratio test needs two fits by 'ai-reml' or 'em-reml'.")
    if not np.array_equal(np.sort(small.response), np.sort(large.response)):
        raise ModelError(
            "The two fits have different records, so their likelihoods do not compare."
        )
    if not np.allclose(
        fixed_signature(first._outcome), fixed_signature(second._outcome), rtol=1e-8, atol=0
    ):
        raise ModelError(
            "The two fits have different fixed effects, so their restricted likelihoods do not "
            "compare. Test fixed terms with fit.wald()."
        )
    df = large.n_variance_parameters - small.n_variance_parameters
    if df == 0:
        raise ModelError("The two fits have as many parameters, so neither is nested. Compare AIC.")
    if not (small.converged and large.converged) or large.loglik < small.loglik - 0.01:
        warn("A fit has not converged, or the models are not nested, so this test is unsound.")
    statistic = max(2 * (large.loglik - small.loglik), 0.0)
    plain = special.chdtrc(df, statistic)
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    return pd.DataFrame(
        {
            "random": [" + ".join(fit.terms) for fit in fits],
            "residual": [fit._outcome.encoding.residual.label for fit in fits],
            "parameters": [small.n_variance_parameters, large.n_variance_parameters],
            "loglik": [small.loglik, large.loglik],
            "aic": [fit.aic for fit in fits],
            "bic": [fit.bic for fit in fits],
            "statistic": [np.nan, statistic],
            "df": [np.nan, df],
            "p_value": [np.nan, plain],
            "p_value_boundary": [np.nan, (plain + fewer) / 2],
        }
    )
