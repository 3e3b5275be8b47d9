"""Which moves a replica makes, and on which pairs."""

from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import routine
from pymc_ggm.compiled.random import below, uniform
from pymc_ggm.samplers.decomposable.menus import pair_index
from pymc_ggm.samplers.decomposable.moves.add_delete import add_or_delete
from pymc_ggm.samplers.decomposable.moves.diagonal import turn_diagonal
from pymc_ggm.samplers.decomposable.moves.double_flip import double_flip
from pymc_ggm.samplers.decomposable.moves.exchange import exchange
from pymc_ggm.samplers.decomposable.moves.flip import flip
from pymc_ggm.samplers.decomposable.moves.relocate import relocate
from pymc_ggm.samplers.decomposable.moves.reroute import reroute
from pymc_ggm.samplers.decomposable.moves.transfer import transfer
from pymc_ggm.samplers.decomposable.replica import Replica
from pymc_ggm.samplers.decomposable.target import Target, Workspace

FLIP, TRANSFER, EXCHANGE, REROUTE, DOUBLE_FLIP, DIAGONAL, RELOCATE = range(7)
SHARES = (0.42, 0.12, 0.015, 0.055, 0.15, 0.18, 0.06)

# Moves of one kind come in runs, which the processor predicts far better than a mixture.
RUN_LENGTH = 16


class Proposals(NamedTuple):
    """The mix of moves: the paper's if there are ``weights``, else the default one.

    A move on a pair picks it from its own row of ``menus``, in which a useful pair has many
    ``copies``. The menus do not depend on the graph. ``accepted`` counts successes by move and
    pair. The paper's moves take their ``weights`` in ``turn``.
    """

    cumulative_shares: np.ndarray
    menus: np.ndarray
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
        while kind < RELOCATE and position > proposals.cumulative_shares[kind]:
            kind += 1
        for _ in range(min(RUN_LENGTH, n_moves - done)):
            if kind == DIAGONAL:
                successes += turn_diagonal(replica, target, space)
                continue
            if kind == RELOCATE:
                successes += relocate(replica, target, space)
                continue
            menu = proposals.menus[kind]
            pair = np.int64(menu[np.uint64(below(space.stream, len(menu)))])
            i, j = pair >> 16, pair & 0xFFFF
            if kind == FLIP:
                success = flip(replica, target, space, i, j)
            elif kind == TRANSFER:
                success = transfer(replica, target, space, i, j)
            elif kind == DOUBLE_FLIP:
                success = double_flip(replica, target, space, i, j)
            elif kind == EXCHANGE:
                success = exchange(replica, target, space, i, j)
            else:
                success = reroute(replica, target, space, proposals.copies[kind], i, j)
            if success:
                proposals.accepted[kind, pair_index(n_nodes, i, j)] += 1
                successes += 1
    space.effort[0] += n_moves * int(30 + 8 * n_nodes**0.5 + 0.45 * n_nodes)
    return successes
