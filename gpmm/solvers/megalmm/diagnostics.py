"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021)."""

import numpy as np
from scipy import fft, special

LEAST_DRAWS = 8


def diagnose(traces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (q,) effective sample sizes and R-hats of (chains, draws, q) traces; NaN if too short."""
    chains, draws, count = traces.shape
    if draws < LEAST_DRAWS:
        return np.full(count, np.nan), np.full(count, np.nan)
    half = draws // 2
    split = np.concatenate([traces[:, :half], traces[:, -half:]]).transpose(2, 0, 1)
    pooled = split.reshape(count, -1)
    total = pooled.shape[1]
    quantiles = special.ndtri((np.arange(1, total + 1) - 0.375) / (total + 0.25))
    scores: np.ndarray = np.empty(pooled.shape)
    np.put_along_axis(scores, np.argsort(pooled, axis=1), quantiles, axis=1)
    scores = scores.reshape(count, 2 * chains, half)

    means = scores.mean(axis=2)
    length = fft.next_fast_len(2 * half, real=True)
    power = np.abs(fft.rfft(scores - means[:, :, None], length)) ** 2
    autocovariances = fft.irfft(power.mean(axis=1), length)[:, :half] / (half - 1)
    within = autocovariances[:, :1]
    variance = within * (half - 1) / half + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - autocovariances) / variance
    # Geyer's initial monotone sequence: sums of pairs of lags, cut where they turn negative.
    pairs = correlations[:, : half - half % 2].reshape(count, -1, 2).sum(axis=2)
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    sizes = total / np.maximum(time, 1 / np.log10(total))
    constant = np.ptp(pooled, axis=1) == 0
    return np.where(constant, total, sizes), np.where(constant, 1, np.sqrt(variance / within)[:, 0])
