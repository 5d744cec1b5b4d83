"""What the usual names of columns mean."""

from gpmm.genetics.names import EITHER, INDIVIDUAL

__all__ = ["EITHER", "INDIVIDUAL"]
