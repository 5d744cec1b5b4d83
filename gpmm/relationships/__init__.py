"""What relates the levels of a random term to one another, behind one interface."""

from gpmm.relationships.autoregressive import AutoregressiveGrid
from gpmm.relationships.dense import Dense
from gpmm.relationships.identity import Identity
from gpmm.relationships.markers import Markers
from gpmm.relationships.pedigree import Additive
from gpmm.relationships.product import Product
from gpmm.relationships.relationship import Factor, Relationship, SparseInverse

__all__ = [
    "Additive",
    "AutoregressiveGrid",
    "Dense",
    "Factor",
    "Identity",
    "Markers",
    "Product",
    "Relationship",
    "SparseInverse",
]
