"""Learning, while tuning, which pairs each move should be tried on."""

import numpy as np

from pymc_ggm.kernels.sweep import N_PAIR_MOVES


class Menus:
    """The pairs to propose, one row a move, and the record from which they are learnt.

    Every pair stands at least once, so the chain can always reach every graph. The other places
    go by the square root of a pair's acceptance rate, which keeps rare moves in play.
    """

    def __init__(self, n_nodes: int) -> None:
        self._pairs = np.triu_indices(n_nodes, 1)
        n_pairs = len(self._pairs[0])
        self._size = n_pairs * max(4, 2048 // n_pairs)
        self.accepted = np.zeros((N_PAIR_MOVES, n_nodes, n_nodes), np.float32)
        self._exposure = np.zeros((N_PAIR_MOVES, n_pairs), np.float32)
        self.set_copies(np.full((N_PAIR_MOVES, n_pairs), self._size // n_pairs))

    def set_copies(self, copies: np.ndarray) -> None:
        """Set how often each pair stands in each move's menu."""
        codes = (self._pairs[0] << 16 | self._pairs[1]).astype(np.int32)
        self.copies = copies.astype(np.int32)
        self.rows = np.stack([np.repeat(codes, row) for row in self.copies])

    def learn(self, n_moves: int) -> None:
        """Take in the moves made since the last call. Older ones fade by half."""
        self._exposure += self.copies * np.float32(n_moves / self._size)
        rates = self.accepted[:, *self._pairs] / self._exposure
        weights = np.sqrt(rates, dtype=np.float64) + 1e-12
        least = self._size // (4 * weights.shape[1])
        spare = self._size - least * weights.shape[1]
        ends = np.cumsum(weights, axis=1)
        ends = np.round(ends / ends[:, -1:] * spare)
        self.set_copies(least + np.diff(ends, axis=1, prepend=0))
        self._exposure /= 2
        self.accepted /= 2
