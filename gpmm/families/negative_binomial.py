"""Counts with the variance ``mean + mean² / theta``. Steps are in the logarithm of theta."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import betaln, digamma, polygamma

from gpmm.families.family import Derivatives
from gpmm.families.poisson import Poisson

LARGEST_THETA = 1e6  # stands for no overdispersion


class NegativeBinomial(Poisson):
    name = "negative-binomial"

    @property
    def theta(self) -> float:
        return self.parameters[0]

    def start(self, y: np.ndarray, weights: np.ndarray, centred: bool) -> tuple[Self, np.ndarray]:
        return replace(self, parameters=(2.0,)), super().start(y, weights, centred)[1]

    def loglik(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> np.ndarray:
        theta, (counts, which) = self.theta, np.unique(y, return_inverse=True)
        ways, odds = -betaln(theta, counts + 1) - np.log(theta + counts), eta - np.log(theta)
        return weights * (ways[which] - y * np.logaddexp(0, -odds) - theta * np.logaddexp(0, odds))

    def constant(self, y: np.ndarray, weights: np.ndarray) -> float:
        return 0.0

    def derivatives(self, y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> Derivatives:
        theta, mean, (counts, which) = self.theta, self.mean(eta), np.unique(y, return_inverse=True)
        share, rest = mean / (mean + theta), theta / (mean + theta)
        score, information = (y - mean) * rest, (y + theta) * share * rest
        first = theta * ((digamma(counts + theta) - digamma(theta))[which] - np.log1p(mean / theta))
        first -= score
        second = theta**2 * (polygamma(1, counts + theta) - polygamma(1, theta))[which]
        second += first + theta * share + score * rest
        return Derivatives(
            weights * score,
            weights * information,
            weights * information * (rest - share),
            np.array([weights @ first]),
            np.array([[-weights @ second]]),
            (weights * score * share)[:, None],
            (weights * (theta * share * rest - information * (rest - share)))[:, None],
        )

    def variance(self, eta: np.ndarray) -> np.ndarray:
        return self.mean(eta) + self.mean(eta) ** 2 / self.theta

    @property
    def parameter_names(self) -> list[str]:
        return ["theta"]

    @property
    def coordinates(self) -> np.ndarray:
        return np.log(self.parameters)

    def moved(self, step: np.ndarray) -> Self:
        return replace(self, parameters=(min(self.theta * float(np.exp(step[0])), LARGEST_THETA),))

    def room(self, step: np.ndarray) -> np.ndarray:
        return np.clip(step, -2, min(2, np.log(LARGEST_THETA / self.theta)))

    def errors(self, covariance: np.ndarray) -> np.ndarray:
        bounded = self.theta > 0.999 * LARGEST_THETA
        return (np.nan if bounded else self.theta) * np.sqrt(covariance.diagonal())
