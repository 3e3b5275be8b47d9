"""Edge probabilities averaged over stretches of a chain, in bounded memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_BATCHES, _FEWEST_BATCHES = 48, 8
_VALUES_A_CHAIN = 500_000


class Batches(NamedTuple):
    """Successive ``means`` by (batch, pair of the upper triangle), and the moves behind each."""

    means: np.ndarray
    weights: np.ndarray

    @staticmethod
    def wanted(n_pairs: int) -> int:
        """Give the number of batches from which a chain's Monte Carlo errors are estimated."""
        return min(max(_VALUES_A_CHAIN // max(n_pairs, 1), _FEWEST_BATCHES), MOST_BATCHES)

    @classmethod
    def joined(cls, parts: Sequence["Batches"]) -> "Batches":
        """Put batches end to end, and merge neighbours when they are twice too many."""
        means = np.concatenate([part.means for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        wanted = cls.wanted(means.shape[1])
        if len(weights) <= 2 * wanted:
            return cls(means, weights)
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        _, merged = np.unique((middles * 1.5 * wanted).astype(int), return_inverse=True)
        shares = (merged == np.arange(merged[-1] + 1)[:, None]) * weights
        totals = shares.sum(axis=1)
        return cls((shares / totals[:, None]).astype(np.float32) @ means, totals)

    def evened(self, size: int) -> np.ndarray:
        """Give the means over ``size`` stretches of equal weight."""
        ends = np.append(0, np.cumsum(self.weights)) / self.weights.sum() * size
        starts = np.arange(size)[:, None]
        overlaps = np.diff(np.clip(ends, starts, starts + 1), axis=1)
        return np.minimum(overlaps.astype(np.float32) @ self.means, 1)
