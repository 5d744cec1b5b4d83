"""A design seen as a table of traits by rows, which is how the factor methods work on it."""

from gpmm.solvers.traits.fixed import FixedEffects, Pattern
from gpmm.solvers.traits.row_kernel import RowKernel
from gpmm.solvers.traits.spectrum import Spectrum
from gpmm.solvers.traits.table import TraitTable, count_rows, table_obstacle

__all__ = [
    "FixedEffects",
    "Pattern",
    "RowKernel",
    "Spectrum",
    "TraitTable",
    "count_rows",
    "table_obstacle",
]
