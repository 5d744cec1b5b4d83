"""The distributions of a generalised model's response, a file each, and their links."""

from gpmm.families.binomial import Binomial
from gpmm.families.family import FAMILIES, Derivatives, Family, find_family
from gpmm.families.negative_binomial import NegativeBinomial
from gpmm.families.ordinal import Ordinal
from gpmm.families.poisson import Poisson

__all__ = [
    "FAMILIES",
    "Binomial",
    "Derivatives",
    "Family",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "find_family",
]
