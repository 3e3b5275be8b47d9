"""Let two vertices trade places.

The graph keeps its shape, so it stays chordal, and is accepted with ``min(1, p(G') / p(G))``.
"""

from pymc_ggm.chordal.bitset import neighbours
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts
from pymc_ggm.samplers.decomposable.moves import transfer
from pymc_ggm.samplers.decomposable.target import Density, Replica, Suggestion, Workspace


@inlined
def exchange(replica: Replica, density: Density, space: Workspace, pair: Suggestion) -> bool:
    """Make the move, which is its own reverse, and say whether it was accepted."""
    graph, u, v = replica.graph, pair.i, pair.j
    private = transfer.private_neighbours(graph, u, v)
    if not private or transfer.touches_required(density, u, v, private):
        return False
    score = 0.0
    for giver, taker in ((u, v), (v, u)):
        moved = private & neighbours(graph, giver)
        score += transfer.handover_gain(graph, density, space, giver, taker, moved)
    if not accepts(space.stream, replica.rung.beta * score):
        return False
    transfer.hand_over(replica, u, v, private, score)
    return True
