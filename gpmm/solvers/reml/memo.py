"""Analyses that an estimate of cost makes, and that the fit which follows takes over."""

from collections.abc import Callable
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from gpmm.design import Design, Residual
from gpmm.design.components import variance_components
from gpmm.relationships.component import VarianceComponent

Result = TypeVar("Result")

# Keyed by the residual, which a design shares with its copy that has another response.
_memos: WeakKeyDictionary[Residual, tuple[tuple[Any, ...], dict[str, Any]]] = WeakKeyDictionary()


def remembered(design: Design, name: str, make: Callable[[], Result]) -> Result:
    """The result must not depend on the response, nor refer to the design or its residual."""
    model = (design.fixed, *design.terms)
    owner, memo = _memos.get(design.residual, ((), {}))
    if list(map(id, owner)) != list(map(id, model)):
        _memos[design.residual] = (model, memo := {})
    if name not in memo:
        memo[name] = make()
    return memo[name]


def components_of(design: Design) -> tuple[VarianceComponent, ...]:
    return remembered(design, "components", lambda: variance_components(design))


def forget(design: Design) -> None:
    _memos.pop(design.residual, None)
