"""Labelled tables, prediction, export, saving, plots and reports."""

from gpmm.results.fit import Fit, label_solution, load
from gpmm.results.likelihood import likelihood_ratio_test

__all__ = ["Fit", "label_solution", "likelihood_ratio_test", "load"]
