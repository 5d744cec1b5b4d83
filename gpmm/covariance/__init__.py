"""Covariance structures across the levels of a factor, one class per file."""

from gpmm.covariance.autoregressive import Autoregressive
from gpmm.covariance.common_correlation import CommonCorrelation
from gpmm.covariance.diagonal import Diagonal
from gpmm.covariance.factor_analytic import FactorAnalytic
from gpmm.covariance.factor_form import FactorForm
from gpmm.covariance.kronecker import Kronecker
from gpmm.covariance.scalar import Scalar
from gpmm.covariance.sections import Sections
from gpmm.covariance.structure import STRUCTURES, Structure
from gpmm.covariance.unstructured import Unstructured

__all__ = [
    "STRUCTURES",
    "Autoregressive",
    "CommonCorrelation",
    "Diagonal",
    "FactorAnalytic",
    "FactorForm",
    "Kronecker",
    "Scalar",
    "Sections",
    "Structure",
    "Unstructured",
]
