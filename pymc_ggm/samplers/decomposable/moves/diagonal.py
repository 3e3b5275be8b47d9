"""Replace the chord of a four-cycle by its other diagonal.

An edge ij that lies in just the two cliques T+i+j+a and T+i+j+b gives way to the edge ab.
"""

from pymc_ggm.chordal.bitset import first, neighbours, nothing, only, toggle
from pymc_ggm.chordal.legal import can_add
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts
from pymc_ggm.samplers.decomposable.suggestion import Suggestion, log_pair_ratio
from pymc_ggm.samplers.decomposable.target import Replica, Target, Workspace, edge_gain


@inlined
def turn_diagonal(replica: Replica, target: Target, space: Workspace, pair: Suggestion) -> bool:
    """Make the move, if the pair is such an edge, and say whether it was accepted."""
    graph, i, j = replica.graph, pair.i, pair.j
    if j not in neighbours(graph, i):
        return False
    common = neighbours(graph, i) & neighbours(graph, j)
    apart = nothing(graph)
    for vertex in common:
        apart |= common - neighbours(graph, vertex) - only(graph, vertex)
    if len(apart) != 2:
        return False
    a = first(apart)
    b = first(apart - only(graph, a))
    if j in neighbours(target.required, i) or b in neighbours(target.required, a):
        return False
    around = common - apart | only(graph, i) | only(graph, j)
    if (neighbours(graph, a) & neighbours(graph, b)) - around or not can_add(
        graph, a, b, around, space.effort
    ):
        return False
    score = edge_gain(target, space, a, b, around) - edge_gain(target, space, i, j, common)
    if not accepts(space.stream, replica.beta * score + log_pair_ratio(pair, len(graph), a, b)):
        return False
    toggle(graph, i, j)
    toggle(graph, a, b)
    replica.tally.score += score
    return True
