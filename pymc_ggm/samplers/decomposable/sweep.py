"""Which moves a replica makes, and on which pairs."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.bitset import pair_index
from pymc_ggm.compiled.jit import routine
from pymc_ggm.compiled.random import below, uniform
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.samplers.decomposable.moves.add_delete import paper_sweep
from pymc_ggm.samplers.decomposable.moves.table import MOVES, attempt_move
from pymc_ggm.samplers.decomposable.target import Density, Replica, Suggestion, Workspace

# Moves of one kind come in runs, which the processor predicts far better than a mixture.
RUN_LENGTH = 16
# In a table of pairs ``i << 16 | j``, this slot stands for one that is drawn uniformly.
ANY_PAIR = 0
# Enough for a node's useful pairs, and few enough to stay in the processor's cache.
_SLOTS_A_NODE, _FEWEST_SLOTS = 48, 2048
# The rest is spread over all pairs, since any may be the way to another mode.
_ACCEPTED_SHARE, _NEAR_SHARE = 0.72, 0.15
# Steeper than the variance, so that the few slowest nodes outweigh the many others.
_FOCUS_POWER = 3


class Proposals(NamedTuple):
    """Each default move picks its pair from its row of ``tables``, with the ``weights``.

    ``accepted`` counts the successes by move and pair, and ``tries`` all proposals by move. If
    there are ``paper_weights``, the paper's moves are made instead.
    """

    cumulative_shares: np.ndarray
    tables: np.ndarray
    weights: np.ndarray
    accepted: np.ndarray
    tries: np.ndarray
    jumps: np.ndarray
    paper_weights: np.ndarray


@routine
def sweep(
    replica: Replica, density: Density, space: Workspace, proposals: Proposals, n_moves: int
) -> int:
    """Make moves and count the successes. With a power of two of them, the whole is reversible."""
    if len(proposals.paper_weights):
        return paper_sweep(replica, density, space, proposals.paper_weights, n_moves)
    n_nodes, successes, ends = len(replica.graph), 0, proposals.cumulative_shares
    for done in range(0, n_moves, RUN_LENGTH):
        kind, position = 0, uniform(space.stream)
        while kind < len(ends) - 1 and position > ends[kind]:
            kind += 1
        table, weights = proposals.tables[kind], proposals.weights[kind]
        n_tries = min(RUN_LENGTH, n_moves - done)
        proposals.tries[kind] += n_tries
        for _ in range(n_tries):
            code = int(np.int64(table[np.uint64(below(space.stream, len(table)))]))
            i, j = code >> 16, code & 0xFFFF
            if code == ANY_PAIR:
                i, j = below(space.stream, n_nodes), below(space.stream, n_nodes - 1)
                j += j >= i
            suggestion = Suggestion(i, j, weights, proposals.jumps)
            if attempt_move(kind, replica, density, space, suggestion):
                successes += 1
                proposals.accepted[kind, pair_index(n_nodes, i, j)] += 1
    return successes


class PairProposals:
    """The pairs to propose, one table a move, and the record from which they are learnt.

    Most slots go by the square root of a pair's acceptance rate, which keeps rare moves in play.
    Some go to pairs within two steps in the graph, since few others can be flipped. Both kinds lean
    toward the nodes whose edges mix slowest. The rest stand for any pair, so the chain can always
    reach every graph. ``weights`` is each pair's chance to be drawn.
    """

    def __init__(self, n_nodes: int, evidence: Sequence[SufficientStatistics]) -> None:
        first, second = np.triu_indices(n_nodes, 1)
        self._codes = (first << 16 | second).astype(np.int32)
        self._size = max(_SLOTS_A_NODE * n_nodes, _FEWEST_SLOTS)
        self._exposure: np.ndarray = np.ones((len(MOVES), len(first)), np.float32)
        self.accepted: np.ndarray = np.zeros_like(self._exposure)
        # Each node's six most correlated partners start as if a quarter of their tries succeeded.
        for data in evidence:
            strength = data.posterior_location**2 / np.diag(data.posterior_location)
            is_likely = strength > np.sort(strength)[:, -8:][:, :1]
            self.accepted[:, (is_likely | is_likely.T)[first, second]] = 0.25
        self.tries = np.zeros(len(MOVES), np.int64)
        self._near, self._slowness = np.zeros(0, int), np.ones(n_nodes)
        self._fill()

    def __deepcopy__(self, memo: dict[int, Any]) -> "PairProposals":
        # The other arrays are replaced, never changed.
        twin = copy.copy(self)
        twin.accepted, twin.tries = self.accepted.copy(), self.tries.copy()
        return twin

    def learn(self, adjacency: np.ndarray) -> None:
        """Take in the graph, and the tries since the last call. Older ones fade by half."""
        exposure = self._exposure + self.weights * self.tries.astype(np.float32)[:, None]
        self._exposure, self.accepted, self.tries = exposure / 2, self.accepted / 2, 0 * self.tries
        links = csr_array(adjacency, dtype=np.int32)
        self._near = np.flatnonzero(squareform((links @ links + links).toarray(), checks=False))
        self._fill()

    def focus(self, errors: np.ndarray) -> None:
        """Take in the pairs' Monte Carlo errors."""
        by_node = squareform(errors).max(axis=0) ** _FOCUS_POWER
        if by_node.any():
            self._slowness = (self._slowness + by_node / by_node.mean()) / 2
            self._fill()

    def _fill(self) -> None:
        self.tables = np.full((len(self.accepted), self._size), ANY_PAIR, np.int32)
        self.weights = np.empty_like(self._exposure)
        for row, (table, weights) in enumerate(zip(self.tables, self.weights, strict=True)):
            useful = np.flatnonzero(self.accepted[row] > 0)
            rates = self.accepted[row, useful] / self._exposure[row, useful]
            pairs = np.append(useful, self._near)
            worth = np.append(
                _ACCEPTED_SHARE * self._spread(useful, np.sqrt(rates)),
                _NEAR_SHARE * self._spread(self._near, np.ones(len(self._near))),
            )
            slots = np.diff(np.round(np.cumsum(worth) * self._size).astype(int), prepend=0)
            table[: slots.sum()] = np.repeat(self._codes[pairs], slots)
            weights[:] = (1 - slots.sum() / self._size) / len(weights)
            np.add.at(weights, pairs, (slots / self._size).astype(np.float32))

    def _spread(self, pairs: np.ndarray, worth: np.ndarray) -> np.ndarray:
        """Share one out: half by worth, and half by worth and the slowness of a pair's nodes."""
        codes = self._codes[pairs]
        urgent = worth * (self._slowness[codes >> 16] + self._slowness[codes & 0xFFFF])
        return (worth / worth.sum(dtype=float) + urgent / urgent.sum()) / 2
