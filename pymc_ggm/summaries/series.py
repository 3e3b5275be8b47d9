"""Rank-normalised R-hat and bulk ESS of a (chain, draw) series, after Vehtari et al. (2021).

They equal ArviZ's, whose import alone takes longer than a small fit.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri


def _halves(series: np.ndarray) -> np.ndarray:
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, -half:]])


def _normal_scores(series: np.ndarray) -> np.ndarray:
    ranks = pd.Series(series.ravel()).rank().to_numpy().reshape(series.shape)
    return ndtri((ranks - 3 / 8) / (series.size + 1 / 4))


def _within_and_pooled(chains: np.ndarray) -> tuple[np.float64, np.float64]:
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def rank_r_hat(series: np.ndarray) -> float:
    """Give the worse of the R-hats for location and for spread, where the latter exists."""
    chains = _halves(series)
    distances = np.abs(chains - np.median(chains))
    variances = [_within_and_pooled(_normal_scores(each)) for each in (chains, distances)]
    with np.errstate(divide="ignore", invalid="ignore"):
        location, spread = (pooled / within for within, pooled in variances)
    return float(np.sqrt(np.fmax(location, spread)))


def bulk_ess(series: np.ndarray) -> float:
    """Give the effective sample size, from at least 8 draws a chain."""
    chains = _normal_scores(_halves(series))
    n_draws = chains.shape[1]
    within, pooled = _within_and_pooled(chains)
    if pooled == 0:
        return float(chains.size)
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n_draws)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2).mean(axis=0)[:n_draws] / n_draws
    correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1
    # Geyer's rule: sums of two lags count while they are positive, and may not rise.
    pairs = correlation[: (n_draws - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    end = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    last = correlation[2 * end] if pairs[end] >= 0 else max(correlation[2 * end], 0)
    memory = 2 * np.minimum.accumulate(pairs[:end]).sum() - 1 + last
    return float(chains.size / max(memory, 1 / np.log10(chains.size)))
