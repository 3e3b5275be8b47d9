"""Add the edge between a pair if it is absent, and delete it if it is there.

This is the move of Giudici and Green (1999). It is accepted with ``min(1, p(G') / p(G))``.
"""

from pymc_ggm.chordal.bitset import neighbours
from pymc_ggm.chordal.legal import can_add, is_complete
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.samplers.decomposable.target import Density, Replica, Suggestion, Workspace, try_flip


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
    return try_flip(replica, density, space, i, j, 0.0)
