"""Learning, while tuning, which pairs each move should be tried on."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.samplers.decomposable.moves.table import ON_PAIR
from pymc_ggm.samplers.decomposable.sweep import ANY_PAIR

# Each node's most correlated partners start as if this share of their proposals were accepted.
_LIKELY_PARTNERS, _LIKELY_RATE = 6, 0.25
# Enough for a node's useful pairs, and few enough to stay in the processor's cache.
_SLOTS_A_NODE, _FEWEST_SLOTS = 48, 2048
_UNIFORM_SHARE = 0.25
_POWER = 0.5


def _likely_pairs(n_nodes: int, evidence: Sequence[Evidence]) -> np.ndarray:
    """Mark, in the upper triangle, each node's most correlated partners."""
    likely = np.zeros((n_nodes, n_nodes), bool)
    for data in evidence:
        location = data.posterior_location
        strength = location**2 / np.diag(location)
        # Each node is its own strongest partner.
        kept = min(_LIKELY_PARTNERS + 1, n_nodes)
        best = np.argpartition(-strength, kept - 1, axis=1)[:, :kept]
        np.put_along_axis(likely, best, True, axis=1)
    return (likely | likely.T)[np.triu_indices(n_nodes, 1)]


class PairProposals:
    """The pairs to propose, one table a move, and the record from which they are learnt.

    Some slots stand for any pair, so the chain can always reach every graph. The others go by the
    square root of a pair's acceptance rate, which keeps rare moves in play. Correlated pairs start
    ahead. ``weights`` is each pair's chance to be drawn.
    """

    def __init__(self, n_nodes: int, evidence: Sequence[Evidence]) -> None:
        first, second = np.triu_indices(n_nodes, 1)
        self._codes = (first << 16 | second).astype(np.int32)
        self._size = max(_SLOTS_A_NODE * n_nodes, _FEWEST_SLOTS)
        self._exposure: np.ndarray = np.ones((ON_PAIR.sum(), len(first)), np.float32)
        self.accepted: np.ndarray = self._exposure * _likely_pairs(n_nodes, evidence) * _LIKELY_RATE
        self.weights: np.ndarray = np.zeros_like(self._exposure)
        self.learn(np.zeros(len(self._exposure)))

    def __deepcopy__(self, memo: dict[int, Any]) -> "PairProposals":
        # The other arrays are replaced, never changed.
        twin = copy.copy(self)
        twin.accepted = self.accepted.copy()
        return twin

    def learn(self, n_tries: np.ndarray) -> None:
        """Take in each move's tries since the last call. Older ones fade by half."""
        exposure = self._exposure + self.weights * n_tries.astype(np.float32)[:, None]
        self.tables = np.full((len(exposure), self._size), ANY_PAIR, np.int32)
        self.weights = np.empty_like(exposure)
        for row, (table, weights) in enumerate(zip(self.tables, self.weights, strict=True)):
            useful = np.flatnonzero(self.accepted[row] > 0)
            worth = (self.accepted[row, useful] / exposure[row, useful]) ** _POWER
            ends = np.cumsum(worth, dtype=float)
            ends = np.round(ends / ends[-1:] * self._size * (1 - _UNIFORM_SHARE)).astype(int)
            slots = np.diff(ends, prepend=0)
            table[: slots.sum()] = np.repeat(self._codes[useful], slots)
            weights[:] = (1 - slots.sum() / self._size) / len(weights)
            weights[useful] += slots / self._size
        self._exposure, self.accepted = exposure / 2, self.accepted / 2
