"""SEM (Xavier and Habier's slides): one-trait fits joined through principal components."""

from gpmm.solvers.sem.solver import Sem

__all__ = ["Sem"]
