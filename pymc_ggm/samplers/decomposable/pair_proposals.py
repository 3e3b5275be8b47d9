"""Learning, while tuning, which pairs each move should be tried on."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.samplers.decomposable.moves.table import ON_PAIR

# Each node's most correlated partners start as if this share of their proposals were accepted.
_LIKELY_PARTNERS, _LIKELY_RATE = 6, 0.25
# A quarter of a table's slots is spread evenly, so it needs four a pair; a small one has more.
_SLOTS_A_PAIR, _FEWEST_SLOTS = 4, 2048


def _likely_pairs(n_nodes: int, evidence: Sequence[Evidence]) -> np.ndarray:
    """Mark, in the upper triangle, each node's most correlated partners."""
    likely = np.zeros((n_nodes, n_nodes), bool)
    for data in evidence:
        location = data.posterior_location
        strength = location**2 / np.diag(location)
        # Each node is its own strongest partner.
        best = np.argsort(-strength, axis=1)[:, : _LIKELY_PARTNERS + 1]
        np.put_along_axis(likely, best, True, axis=1)
    return (likely | likely.T)[np.triu_indices(n_nodes, 1)]


class PairProposals:
    """The pairs to propose, one table a move, and the record from which they are learnt.

    Every pair stands at least once, so the chain can always reach every graph. The other slots
    go by the square root of a pair's acceptance rate, which keeps rare moves in play. Correlated
    pairs start ahead.
    """

    def __init__(self, n_nodes: int, evidence: Sequence[Evidence]) -> None:
        first, second = np.triu_indices(n_nodes, 1)
        self._codes = (first << 16 | second).astype(np.int32)
        self._size = len(first) * max(_SLOTS_A_PAIR, _FEWEST_SLOTS // len(first))
        self._exposure: np.ndarray = np.ones((ON_PAIR.sum(), len(first)), np.float32)
        self.accepted: np.ndarray = self._exposure * _likely_pairs(n_nodes, evidence) * _LIKELY_RATE
        self.learn(0)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PairProposals":
        # The other arrays are replaced, never changed.
        twin = copy.copy(self)
        twin.accepted = self.accepted.copy()
        return twin

    def learn(self, n_moves: int) -> None:
        """Take in the moves made since the last call. Older ones fade by half."""
        exposure = self._exposure
        if n_moves:
            exposure = exposure + self.copies * np.float32(n_moves / len(exposure) / self._size)
        n_pairs = len(self._codes)
        least = self._size // (_SLOTS_A_PAIR * n_pairs)
        ends = np.cumsum(np.sqrt(self.accepted / exposure) + 1e-9, axis=1, dtype=np.float64)
        ends = np.round(ends / ends[:, -1:] * (self._size - least * n_pairs)).astype(np.int32)
        self.copies: np.ndarray = least + np.diff(ends, axis=1, prepend=np.int32(0))
        self.tables = np.stack([np.repeat(self._codes, row) for row in self.copies])
        self._exposure, self.accepted = exposure / 2, self.accepted / 2
