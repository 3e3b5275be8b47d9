"""Replace the chord of a four-cycle by its other diagonal.

An edge ij that lies in just the two cliques T+i+j+a and T+i+j+b gives way to the edge ab.
"""

import math

from pymc_ggm.chordal.bitset import first, member_at, neighbours, nothing, only, toggle
from pymc_ggm.chordal.legal import can_add
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts, below
from pymc_ggm.samplers.decomposable.replica import Replica
from pymc_ggm.samplers.decomposable.suggestion import Suggestion
from pymc_ggm.samplers.decomposable.target import Target, Workspace, edge_gain


@inlined
def turn_diagonal(replica: Replica, target: Target, space: Workspace, _: Suggestion) -> bool:
    """Try the move on a random edge of a random vertex, and say whether it was accepted."""
    graph = replica.graph
    i = below(space.stream, len(graph))
    degree = len(neighbours(graph, i))
    if degree < 3:
        return False
    j = member_at(neighbours(graph, i), below(space.stream, degree))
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
    forward = 1 / degree + 1 / len(neighbours(graph, j))
    backward = 1 / (len(neighbours(graph, a)) + 1) + 1 / (len(neighbours(graph, b)) + 1)
    if not accepts(space.stream, replica.beta * score + math.log(backward / forward)):
        return False
    toggle(graph, i, j)
    toggle(graph, a, b)
    replica.tally.score += score
    return True
