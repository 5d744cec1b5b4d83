"""Extrapolates the variance updates, and measures how far they still move."""

from collections.abc import Sequence

import numpy as np

from gpmm.linalg.anderson import Anderson
from gpmm.solvers.gauss_seidel.priors import Estimator, Prior


def change(before: Sequence[Prior], after: Sequence[Prior], rules: Sequence[Estimator]) -> float:
    """The largest relative change of a variance or covariance, or the typical one of weights."""
    largest = 0.0
    for old, new, rule in zip(before, after, rules, strict=True):
        # Below 1% of the response's variance, the effects' own error would swamp a relative change.
        sizes = np.maximum(new.variances, np.sqrt(new.variances * rule.ceilings / 100))
        scale = sizes if new.covariance.ndim == 1 else np.sqrt(np.outer(sizes, sizes))
        largest = max(largest, float(np.max(np.abs(new.covariance - old.covariance) / scale)))
        if new.weights is not None and old.weights is not None:
            largest = max(largest, float(np.sqrt(np.mean((old.weights / new.weights - 1) ** 2))))
    return largest


class Accelerator:
    """Anderson acceleration of all components at once, kept among valid covariances."""

    def __init__(self, rules: Sequence[Estimator]) -> None:
        self._rules, self._anderson = rules, Anderson()

    def advance(self, current: Sequence[Prior], updated: Sequence[Prior]) -> list[Prior]:
        """The priors to use next, given the plain update of the current ones."""
        point, image = _flatten(current), _flatten(updated)
        weights = np.concatenate([_importance(prior) for prior in updated])
        proposal = self._anderson.extrapolate(point, image, weights)
        # Zero is a fixed point of every variance, and extrapolation finds it even if it repels.
        # So a proposal that goes against the plain update is dropped.
        if ((proposal - point) * weights) @ ((image - point) * weights) > 0:
            result, start = [], 0
            for old, new, rule in zip(current, updated, self._rules, strict=True):
                stop = (
                    start + new.covariance.size + (0 if new.weights is None else new.weights.size)
                )
                result.append(old if old is new else _valid(proposal[start:stop], old, new, rule))
                start = stop
            return result
        self._anderson.restart()
        return list(updated)


def _flatten(priors: Sequence[Prior]) -> np.ndarray:
    parts = [part for prior in priors for part in (prior.covariance, prior.weights)]
    return np.concatenate([part.ravel() for part in parts if part is not None])


def _importance(prior: Prior) -> np.ndarray:
    own = 1 / (prior.scale.ravel() * np.sqrt(prior.covariance.size))
    if prior.weights is None:
        return own
    return np.concatenate([own, 1 / (prior.weights.ravel() * np.sqrt(prior.weights.size))])


def _valid(proposal: np.ndarray, old: Prior, new: Prior, rule: Estimator) -> Prior:
    """A proposal made positive, or the plain update if its correlations near singularity."""
    covariance, weights = proposal[: new.covariance.size].reshape(new.covariance.shape), None
    if new.weights is not None:
        weights = proposal[new.covariance.size :].reshape(new.weights.shape)
        weights = np.clip(weights, new.weights / 2, new.weights * 2)
    variances = np.minimum(rule.bounded(Prior(covariance).variances, old), 10 * new.variances)
    rising = new.variances > old.variances
    variances = np.where(rising & (variances < 0.7 * old.variances), new.variances, variances)
    if covariance.ndim == 1:
        return Prior(variances, weights)
    np.fill_diagonal(covariance, variances)
    result = Prior(covariance, weights)
    try:
        np.linalg.cholesky(covariance / result.scale - new.covariance / new.scale / 4)
    except np.linalg.LinAlgError:
        return new
    return result
