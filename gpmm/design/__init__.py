"""A model specification and data, compiled to the arrays that solvers take."""

from gpmm.design.bases import Basis, GridBasis, KernelBasis, MarkerBasis, PrecisionBasis
from gpmm.design.model import Design, Given, RandomTerm, Residual

__all__ = [
    "Basis",
    "Design",
    "Given",
    "GridBasis",
    "KernelBasis",
    "MarkerBasis",
    "PrecisionBasis",
    "RandomTerm",
    "Residual",
]
