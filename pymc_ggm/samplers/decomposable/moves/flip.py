"""Add the edge between a pair if it is absent, and delete it if it is there."""

from pymc_ggm.chordal.bitset import neighbours
from pymc_ggm.chordal.legal import can_add, is_complete
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts
from pymc_ggm.samplers.decomposable.suggestion import Suggestion
from pymc_ggm.samplers.decomposable.target import Replica, Target, Workspace, make_flip, weigh_flip


@inlined
def flip(replica: Replica, target: Target, space: Workspace, pair: Suggestion) -> bool:
    """Make the move, which is its own reverse, and say whether it was accepted."""
    graph, i, j = replica.graph, pair.i, pair.j
    common = neighbours(graph, i) & neighbours(graph, j)
    if j in neighbours(graph, i):
        if not is_complete(graph, common):
            return False
    elif common and not can_add(graph, i, j, common, space.effort):
        return False
    change = weigh_flip(replica, target, space, i, j, common)
    if not accepts(space.stream, change.log_ratio):
        return False
    # With no common neighbour the score is cheap and the search may be long, so it comes last.
    if change.n_edges > 0 and not common and not can_add(graph, i, j, common, space.effort):
        return False
    make_flip(replica, i, j, change)
    return True
