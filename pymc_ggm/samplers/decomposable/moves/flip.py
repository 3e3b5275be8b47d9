"""Add the edge between a pair if it is absent, and delete it if it is there.

This is the move of Giudici and Green (1999). It is accepted with ``min(1, p(G') / p(G))``.
"""

from pymc_ggm.chordal.bitset import neighbours
from pymc_ggm.chordal.legal import can_add, is_complete
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts
from pymc_ggm.samplers.decomposable import target
from pymc_ggm.samplers.decomposable.target import Density, Replica, Suggestion, Workspace


@inlined
def flip(replica: Replica, density: Density, space: Workspace, pair: Suggestion) -> bool:
    """Make the move, which is its own reverse, and say whether it was accepted."""
    graph, i, j = replica.graph, pair.i, pair.j
    common = neighbours(graph, i) & neighbours(graph, j)
    if j in neighbours(graph, i):
        if not is_complete(graph, common):
            return False
    elif common and not can_add(graph, i, j, common):
        return False
    change = target.weigh_flip(replica, density, space, i, j, common)
    if not accepts(space.stream, change.log_ratio):
        return False
    # With no common neighbour the score is cheap and the search may be long, so it comes last.
    if change.n_edges > 0 and not common and not can_add(graph, i, j, common):
        return False
    target.make_flip(replica, i, j, change)
    return True
