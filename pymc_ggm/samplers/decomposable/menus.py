"""Learning, while tuning, which pairs each move should be tried on."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_ggm.compiled.jit import inlined
from pymc_ggm.gaussian.score import Evidence

N_MENUS = 5
_LIKELY_PARTNERS = 6


@inlined
def pair_index(n_nodes: int, i: int, j: int) -> int:
    """Give a pair's place in the upper triangle, read by rows."""
    i, j = min(i, j), max(i, j)
    return i * (2 * n_nodes - i - 3) // 2 + j - 1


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


class Menus:
    """The pairs to propose, one row a move, and the record from which they are learnt.

    Every pair stands at least once, so the chain can always reach every graph. The other places
    go by the square root of a pair's acceptance rate, which keeps rare moves in play. Correlated
    pairs start ahead.
    """

    def __init__(self, n_nodes: int, evidence: Sequence[Evidence]) -> None:
        first, second = np.triu_indices(n_nodes, 1)
        self._codes = (first << 16 | second).astype(np.int32)
        self._size = len(first) * max(4, 2048 // len(first))
        self._exposure: np.ndarray = np.ones((N_MENUS, len(first)), np.float32)
        self.accepted: np.ndarray = self._exposure * _likely_pairs(n_nodes, evidence) / 4
        self.learn(0)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Menus":
        # The other arrays are replaced, never changed.
        twin = copy.copy(self)
        twin.accepted = self.accepted.copy()
        return twin

    def learn(self, n_moves: int) -> None:
        """Take in the moves made since the last call. Older ones fade by half."""
        exposure = self._exposure
        if n_moves:
            exposure = exposure + self.copies * np.float32(n_moves / N_MENUS / self._size)
        n_pairs = len(self._codes)
        least = self._size // (4 * n_pairs)
        ends = np.cumsum(np.sqrt(self.accepted / exposure) + 1e-9, axis=1, dtype=np.float64)
        ends = np.round(ends / ends[:, -1:] * (self._size - least * n_pairs)).astype(np.int32)
        self.copies: np.ndarray = least + np.diff(ends, axis=1, prepend=np.int32(0))
        self.rows = np.stack([np.repeat(self._codes, row) for row in self.copies])
        self._exposure, self.accepted = exposure / 2, self.accepted / 2
