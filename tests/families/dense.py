"""Laplace's likelihood from SciPy's distributions, numerical derivatives and dense algebra."""

import numpy as np
from scipy import stats

RESIDUALS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


def log_probabilities(family, link, y, trials, eta, own):
    if family == "binomial":
        return stats.binom.logpmf(y, trials, RESIDUALS[link].cdf(eta))
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    if family == "negative-binomial":
        return stats.nbinom.logpmf(y, own[0], own[0] / (own[0] + np.exp(eta)))
    edges, cdf = np.r_[-np.inf, own, np.inf], RESIDUALS[link].cdf
    return np.log(cdf(edges[y] - eta) - cdf(edges[y - 1] - eta))


def laplace(logs, known, covariance):
    """The log-likelihood, and the linear predictor at the mode. ``logs`` takes that predictor."""
    eta, step = known.copy(), 1e-2
    for _ in range(100):
        a, b, c, d, e = (logs(eta + k * step) for k in range(-2, 3))
        score = (a - 8 * b + 8 * d - e) / (12 * step)
        weights = (a - 16 * b + 30 * c - 16 * d + e) / (12 * step**2)
        matrix = np.eye(len(eta)) + weights[:, None] * covariance
        alpha = np.linalg.solve(matrix, weights * (eta - known) + score)
        move = known + covariance @ alpha - eta
        eta += move / max(1, np.abs(move).max())
        if np.abs(move).max() < 1e-8:
            break
    return logs(eta).sum() - alpha @ (eta - known) / 2 - np.linalg.slogdet(matrix)[1] / 2, eta
