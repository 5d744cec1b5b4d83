"""The tables of loadings and of factors, from draws whose factors are first matched up."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpmm.solvers.megalmm.summary import Draw

ACTIVE_SHARE, ACTIVE_LARGEST_SHARE = 0.01, 0.25


def factor_tables(draws: list[Draw], scales: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
    """Loadings on factors of unit variance, in the traits' units, the largest factor first.

    The order and signs of the factors are not identified, so each draw is matched to a reference:
    the last draw at first, and then the mean.
    """
    reference = _unit_loadings(draws[-1])
    for _ in range(2):
        total, squares, figures = np.zeros_like(reference), np.zeros_like(reference), []
        for draw in draws:
            loadings = _unit_loadings(draw)
            agreement = reference @ loadings.T
            order = linear_sum_assignment(np.abs(agreement), maximize=True)[1]
            signs = np.where(agreement[np.arange(len(order)), order] < 0, -1, 1)
            loadings = loadings[order] * signs[:, None]
            total += loadings
            squares += loadings**2
            explained = loadings**2 / draw.variances().sum(axis=1)
            variances = draw.factor_variances[order]
            genetic = 1 - variances[:, -1] / variances.sum(axis=1)
            figures.append([explained.mean(axis=1), explained.max(axis=1), genetic])
        reference = total / len(draws)
    spread = np.sqrt(np.maximum(squares - total * reference, 0) / (len(draws) - 1 or np.nan))
    share, largest, heritability = np.mean(figures, axis=0)
    order, numbers = np.argsort(-share), np.arange(1, len(share) + 1)
    reference *= np.where(reference.sum(axis=1, keepdims=True) < 0, -1, 1)
    return {
        "loadings": {
            "group": np.tile(np.arange(len(scales)), len(numbers)),
            "factor": np.repeat(numbers, len(scales)),
            "estimate": (reference[order] * scales).ravel(),
            "std_error": (spread[order] * scales).ravel(),
        },
        "factors": {
            "factor": numbers,
            "share": share[order],
            "largest_share": largest[order],
            "heritability": heritability[order],
            "active": ((share >= ACTIVE_SHARE) | (largest >= ACTIVE_LARGEST_SHARE))[order],
        },
    }


def _unit_loadings(draw: Draw) -> np.ndarray:
    return draw.loadings * np.sqrt(draw.factor_variances.sum(axis=1))[:, None]
