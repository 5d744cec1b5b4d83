"""The solver registry, and the records that solvers take and return."""

from gpmm.solvers.base import Capabilities, Context, Cost, Solver
from gpmm.solvers.options import Options, option
from gpmm.solvers.registry import get_solver, list_solvers, register_solver
from gpmm.solvers.solution import Component, Inference, Solution, ValuePart

__all__ = [
    "Capabilities",
    "Component",
    "Context",
    "Cost",
    "Inference",
    "Options",
    "Solution",
    "Solver",
    "ValuePart",
    "get_solver",
    "list_solvers",
    "option",
    "register_solver",
]
