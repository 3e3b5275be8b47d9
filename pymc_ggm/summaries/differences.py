"""The Bayes factor for a difference between two groups in one pair's partial correlation.

Sizes are on Fisher's scale. If the groups are the same, the pair is an edge in neither, or has one
normal size in both. If they differ, it is an edge in the first only, in the second only, or, twice
as often, in both with different sizes. A difference has a moment prior (Johnson and Rossell 2010),
which is 0 at 0. With a prior that peaks there, "same" would take many thousands of rows.
"""

import numpy as np

from pymc_ggm.summaries.pair_likelihood import Likelihoods

USUAL_DIFFERENCE = 0.2
# Where edges are rarer, a pair that merely is one would pass for a difference.
EDGE_SHARE_LIMITS = (0.2, 0.8)
EDGE_SIZE_LIMITS = (0.1, 0.5)

_LARGEST_LOG = 700.0


def difference_bayes_factors(
    one: Likelihoods, two: Likelihoods, probability: np.ndarray
) -> np.ndarray:
    """Weigh a difference against none. The edges' probabilities set their share and usual size."""
    gap, gap_variance = one.estimate - two.estimate, one.variance + two.variance
    pooled = (one.estimate * two.variance + two.estimate * one.variance) / gap_variance
    share = np.clip(probability.mean(), *EDGE_SHARE_LIMITS)
    mean_square = np.average(pooled**2, weights=probability + 1e-12)
    size = np.clip(np.sqrt(mean_square), *EDGE_SIZE_LIMITS)
    in_both = _normal(pooled, one.variance * two.variance / gap_variance + size**2)
    same = [
        np.log(1 - share) + _normal(*one) + _normal(*two),
        np.log(share) + in_both + _normal(gap, gap_variance),
    ]
    differs = [
        np.log(1 / 4) + _moment(*one) + _normal(*two),
        np.log(1 / 4) + _normal(*one) + _moment(*two),
        np.log(1 / 2) + in_both + _moment(gap, gap_variance),
    ]
    with np.errstate(invalid="ignore"):
        log_ratio = np.logaddexp.reduce(differs) - np.logaddexp.reduce(same)
    return np.exp(np.minimum(log_ratio, _LARGEST_LOG))


def _normal(value: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -(np.log(2 * np.pi * variance) + value**2 / variance) / 2


def _moment(value: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give the log density of an estimate whose true value has the moment prior."""
    spread = USUAL_DIFFERENCE**2 / 2
    weight = spread / (spread + variance)
    second_moment = (weight * value) ** 2 + weight * variance
    return _normal(value, variance + spread) + np.log(second_moment / spread)
