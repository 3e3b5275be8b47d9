"""Let two vertices trade places. The graph keeps its shape, so it stays chordal."""

from pymc_ggm.chordal.bitset import neighbours
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts
from pymc_ggm.samplers.decomposable.moves.transfer import (
    hand_over,
    handover_gain,
    private_neighbours,
    touches_required,
)
from pymc_ggm.samplers.decomposable.suggestion import Suggestion
from pymc_ggm.samplers.decomposable.target import Replica, Target, Workspace


@inlined
def exchange(replica: Replica, target: Target, space: Workspace, pair: Suggestion) -> bool:
    """Make the move, which is its own reverse, and say whether it was accepted."""
    graph, u, v = replica.graph, pair.i, pair.j
    private = private_neighbours(graph, u, v)
    if not private or touches_required(target, u, v, private):
        return False
    score = 0.0
    for giver, taker in ((u, v), (v, u)):
        score += handover_gain(
            graph, target, space, giver, taker, private & neighbours(graph, giver)
        )
    if not accepts(space.stream, replica.beta * score):
        return False
    hand_over(graph, u, v, private)
    replica.tally.score += score
    return True
