"""Extrapolates the variance updates, and measures how far they still move."""

from collections.abc import Sequence

import numpy as np

from gpmm.linalg.anderson import Anderson
from gpmm.solvers.gauss_seidel.priors import Estimator, Prior

_PATIENCE = 3


def _sizes(prior: Prior, rule: Estimator) -> np.ndarray:
    """What changes in the variances are compared with."""
    # Below 1% of the response's variance, the effects' own error would swamp a relative change.
    return np.maximum(prior.variances, np.sqrt(prior.variances * rule.ceilings / 100))


def change(before: Sequence[Prior], after: Sequence[Prior], rules: Sequence[Estimator]) -> float:
    """The largest relative change of a variance or covariance, or the typical one of weights."""
    largest = 0.0
    for old, new, rule in zip(before, after, rules, strict=True):
        sizes = _sizes(new, rule)
        scale = sizes if new.covariance.ndim == 1 else np.sqrt(np.outer(sizes, sizes))
        largest = max(largest, float(np.max(np.abs(new.covariance - old.covariance) / scale)))
        if new.weights is not None and old.weights is not None:
            largest = max(largest, float(np.sqrt(np.mean((old.weights / new.weights - 1) ** 2))))
    return largest


class Accelerator:
    """Anderson acceleration of all components' variances, correlations and weights at once.

    Zero is a fixed point of every variance, and extrapolation finds it even where the plain
    update leads away from it. So a proposal that goes against the plain update is dropped.
    """

    def __init__(self, rules: Sequence[Estimator]) -> None:
        self._rules, self._anderson = rules, Anderson()
        self._stalls = [np.zeros(len(rule.ceilings)) for rule in rules]

    def advance(self, current: Sequence[Prior], updated: Sequence[Prior]) -> list[Prior]:
        """The priors to use next, given the plain update of the current ones."""
        point = np.concatenate([_coordinates(prior) for prior in current])
        images = [_coordinates(prior) for prior in updated]
        image = np.concatenate(images)
        weights = np.concatenate(list(map(_importance, updated, self._rules)))
        proposal = self._anderson.extrapolate(point, image, weights)
        if ((proposal - point) * weights) @ ((image - point) * weights) < 0:
            proposal = image
        parts = np.split(proposal, np.cumsum([len(own) for own in images])[:-1])
        return [
            old if old is new else self._valid(index, part, old, new)
            for index, (part, old, new) in enumerate(zip(parts, current, updated, strict=True))
        ]

    def _valid(self, index: int, proposal: np.ndarray, old: Prior, new: Prior) -> Prior:
        """The prior at some coordinates, kept positive definite."""
        size, weights = len(new.variances), None
        if new.weights is not None:
            weights = proposal[-new.weights.size :].reshape(new.weights.shape)
            weights = np.clip(weights, new.weights / 2, new.weights * 2)
        variances = self._variances(index, proposal[:size], old, new)
        if new.covariance.ndim == 1:
            return Prior(variances, weights)
        correlation = proposal[size : size + size**2].reshape(size, size)
        try:
            np.linalg.cholesky(correlation - new.covariance / new.scale / 4)
        except np.linalg.LinAlgError:
            correlation = new.covariance / new.scale
        return Prior(correlation * np.sqrt(np.outer(variances, variances)), weights)

    def _variances(self, index: int, proposal: np.ndarray, old: Prior, new: Prior) -> np.ndarray:
        variances = np.minimum(self._rules[index].bounded(proposal, old), 10 * new.variances)
        growth = new.variances / old.variances
        rising = growth > 1 + 1e-9
        variances = np.where(rising & (variances < 0.7 * old.variances), new.variances, variances)
        # A variance that keeps creeping up, unaided by extrapolation, takes ever longer strides.
        stalled = rising & (variances <= new.variances)
        stalls = self._stalls[index] = np.where(rising, self._stalls[index] + stalled, 0)
        strides = 2 ** np.clip(stalls - _PATIENCE, 0, 10)
        pushed = old.variances * np.minimum(1 + (growth - 1) * strides, np.maximum(growth, 1.5))
        return np.where(stalled & (strides > 1), pushed, variances)


def _coordinates(prior: Prior) -> np.ndarray:
    parts = [prior.variances]
    if prior.covariance.ndim == 2:
        parts.append((prior.covariance / prior.scale).ravel())
    return np.concatenate(parts if prior.weights is None else [*parts, prior.weights.ravel()])


def _importance(prior: Prior, rule: Estimator) -> np.ndarray:
    """Weights under which each kind of coordinate counts by its typical relative change."""
    sizes = _sizes(prior, rule)
    parts = [1 / (sizes * np.sqrt(len(sizes)))]
    if prior.covariance.ndim == 2:
        parts.append((prior.scale / np.sqrt(np.outer(sizes, sizes))).ravel() / len(sizes))
    if prior.weights is not None:
        parts.append(1 / (prior.weights.ravel() * np.sqrt(prior.weights.size)))
    return np.concatenate(parts)
