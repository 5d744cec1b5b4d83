"""The part of `Fit` that tests, compares and estimates means."""

import numpy as np
import pandas as pd

from gpmm.results import differences, fixed_effects, hypotheses
from gpmm.results.fixed_effects import Factors
from gpmm.results.likelihood import information_criterion
from gpmm.results.outcome import Outcome


class InferenceMethods:
    """The methods of inference that `Fit` inherits."""

    _outcome: Outcome
    n_records: int

    @property
    def aic(self) -> float | None:
        return information_criterion(self._outcome, 2)

    @property
    def bic(self) -> float | None:
        return information_criterion(self._outcome, float(np.log(self.n_records)))

    @property
    def coef(self) -> pd.DataFrame:
        """The fixed coefficients; NaN for aliased ones."""
        return fixed_effects.coefficients(self._outcome)

    def blues(self, factor: Factors = None, *, df: str | None = None) -> pd.DataFrame:
        """Adjusted means of a fixed factor, of several (``"gen:env"``), or overall.

        Other factors are weighted equally, and covariates stand at their means.
        """
        return fixed_effects.blues(self._outcome, factor, df)

    def blues_covariance(self, factor: Factors = None) -> pd.DataFrame:
        """The sampling covariance of `blues`."""
        return fixed_effects.blues_covariance(self._outcome, factor)

    def differences(
        self, factor: Factors, *, df: str | None = None, adjust: str | None = None
    ) -> pd.DataFrame:
        """All pairwise differences of `blues`, with unadjusted normal tests."""
        return differences.differences(self._outcome, factor, df, adjust)

    def wald(self, *, kind: str = "conditional") -> pd.DataFrame:
        """Chi-square tests of the fixed terms.

        ``"conditional"`` tests each after all others that do not contain it; ``"incremental"``
        after those before it.
        """
        return hypotheses.wald(self._outcome, kind)

    def anova(self, df: str | None = None, *, kind: str = "conditional") -> pd.DataFrame:
        return hypotheses.anova(self._outcome, df, kind)
