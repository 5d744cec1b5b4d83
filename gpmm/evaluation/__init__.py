"""Several methods on one model: side by side, and by cross-validation."""

from gpmm.evaluation.comparison import Comparison, compare
from gpmm.evaluation.cross_validation import CrossValidation, cross_validate

__all__ = ["Comparison", "CrossValidation", "compare", "cross_validate"]
