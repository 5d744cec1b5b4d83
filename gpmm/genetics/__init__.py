"""Genotypes, pedigrees, relationship matrices and simulation."""

from gpmm.genetics.genotypes import Genotypes
from gpmm.genetics.pedigree import Pedigree

__all__ = ["Genotypes", "Pedigree"]
