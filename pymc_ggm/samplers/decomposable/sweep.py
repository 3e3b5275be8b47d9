"""Which moves a replica makes, and on which pairs."""

from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import routine
from pymc_ggm.compiled.random import below, uniform
from pymc_ggm.samplers.decomposable.moves.add_delete import add_or_delete
from pymc_ggm.samplers.decomposable.moves.table import PAIR_ROW, attempt_move
from pymc_ggm.samplers.decomposable.replica import Replica
from pymc_ggm.samplers.decomposable.suggestion import Splices, Suggestion, pair_index
from pymc_ggm.samplers.decomposable.target import Target, Workspace

# Moves of one kind come in runs, which the processor predicts far better than a mixture.
RUN_LENGTH = 16
# In a table of pairs ``i << 16 | j``, this slot stands for one that is drawn uniformly.
ANY_PAIR = 0
_LEAST_COOL_BETA = 0.7


class Proposals(NamedTuple):
    """The default mix of moves, with one row of shares for cool replicas and one for hot ones.

    A move on a pair picks it from its own row of ``tables``, with the chances ``weights``.
    ``accepted`` counts successes by row and pair, and ``record`` is each move's `MOVE_RECORD`.
    """

    cumulative_shares: np.ndarray
    tables: np.ndarray
    weights: np.ndarray
    jumps: np.ndarray
    splices: Splices
    accepted: np.ndarray
    record: np.ndarray


class PaperProposals(NamedTuple):
    """The paper's moves, which take their ``weights`` in ``turn``."""

    weights: np.ndarray
    turn: np.ndarray


@routine
def paper_sweep(
    replica: Replica, target: Target, space: Workspace, proposals: PaperProposals, n_moves: int
) -> int:
    """Make the paper's moves and count the successes. With one set of weights it is reversible."""
    n_nodes, successes = len(replica.graph), 0
    for _ in range(n_moves):
        proposals.turn[0] = (proposals.turn[0] + 1) % len(proposals.weights)
        successes += add_or_delete(replica, target, space, proposals.weights[proposals.turn[0]])
    space.effort[0] += n_moves * n_nodes * (36 + n_nodes // 4)
    return successes


@routine
def sweep(
    replica: Replica, target: Target, space: Workspace, proposals: Proposals, n_moves: int
) -> int:
    """Make moves and count the successes. With a power of two of them, the whole is reversible."""
    n_nodes, n_words, total = len(replica.graph), replica.graph.itemsize // 8, 0
    ends = proposals.cumulative_shares[int(replica.beta < _LEAST_COOL_BETA)]
    for done in range(0, n_moves, RUN_LENGTH):
        kind, position = 0, uniform(space.stream)
        while kind < len(PAIR_ROW) - 1 and position > ends[kind]:
            kind += 1
        row, n_tries = PAIR_ROW[kind], min(RUN_LENGTH, n_moves - done)
        table, weights = proposals.tables[row], proposals.weights[row]
        before, successes = space.effort[0], 0
        for _ in range(n_tries):
            i = j = 0
            if row >= 0:
                code = int(np.int64(table[np.uint64(below(space.stream, len(table)))]))
                i, j = code >> 16, code & 0xFFFF
                if code == ANY_PAIR:
                    i, j = below(space.stream, n_nodes), below(space.stream, n_nodes - 1)
                    j += j >= i
            suggestion = Suggestion(i, j, weights, proposals.jumps, proposals.splices)
            if attempt_move(kind, replica, target, space, suggestion):
                successes += 1
                if row >= 0:
                    proposals.accepted[row, pair_index(n_nodes, i, j)] += 1
        space.effort[0] += n_tries * (32 + min(n_nodes // 5, 20) + 4 * n_words + n_nodes // 12)
        record = proposals.record[kind]
        record.tries += n_tries
        record.successes += successes
        record.effort += space.effort[0] - before
        total += successes
    return total
