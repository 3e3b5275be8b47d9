"""Which moves a replica makes, and on which pairs."""

from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import routine
from pymc_ggm.compiled.random import below, uniform
from pymc_ggm.samplers.decomposable.moves.add_delete import add_or_delete
from pymc_ggm.samplers.decomposable.moves.table import PAIR_ROW, attempt_move
from pymc_ggm.samplers.decomposable.replica import Replica
from pymc_ggm.samplers.decomposable.suggestion import Suggestion, pair_index
from pymc_ggm.samplers.decomposable.target import Target, Workspace

# Moves of one kind come in runs, which the processor predicts far better than a mixture.
RUN_LENGTH = 16


class Proposals(NamedTuple):
    """The mix of moves: the paper's if there are ``weights``, else the default one.

    A move on a pair picks it from its own row of ``pairs``, in which a useful pair has many
    ``copies``. The rows do not depend on the graph. ``accepted`` counts successes by move and
    pair. The paper's moves take their ``weights`` in ``turn``.
    """

    cumulative_shares: np.ndarray
    pairs: np.ndarray
    copies: np.ndarray
    accepted: np.ndarray
    weights: np.ndarray
    turn: np.ndarray


@routine
def sweep(
    replica: Replica, target: Target, space: Workspace, proposals: Proposals, n_moves: int
) -> int:
    """Make some moves and count the successes.

    With a power of two for ``n_moves`` and at most one set of weights, the whole is reversible.
    """
    n_nodes, successes = len(replica.graph), 0
    if len(proposals.weights):
        for _ in range(n_moves):
            proposals.turn[0] = (proposals.turn[0] + 1) % len(proposals.weights)
            successes += add_or_delete(replica, target, space, proposals.weights[proposals.turn[0]])
        space.effort[0] += n_moves * n_nodes * (100 + 3 * n_nodes)
        return successes

    for done in range(0, n_moves, RUN_LENGTH):
        kind, position = 0, uniform(space.stream)
        while kind < len(PAIR_ROW) - 1 and position > proposals.cumulative_shares[kind]:
            kind += 1
        row = PAIR_ROW[kind]
        table, copies = proposals.pairs[row], proposals.copies[row]
        for _ in range(min(RUN_LENGTH, n_moves - done)):
            code = 0 if row < 0 else np.int64(table[np.uint64(below(space.stream, len(table)))])
            i, j = code >> 16, code & 0xFFFF
            if attempt_move(kind, replica, target, space, Suggestion(i, j, copies)):
                successes += 1
                if row >= 0:
                    proposals.accepted[row, pair_index(n_nodes, i, j)] += 1
    space.effort[0] += n_moves * int(30 + 8 * n_nodes**0.5 + 0.45 * n_nodes)
    return successes
