"""Unhook a whole branch of the graph from one vertex, and hook it onto another.

Without u, v and their common neighbours the graph falls into branches. One that touches u but not
v hangs on a complete set, which stays complete when v takes u's place, so the graph stays chordal.
Moving one end of a single edge is the simplest case. The common neighbours and the branches do not
change, so the move is as likely as its reverse, and is accepted with ``min(1, p(G') / p(G))``.
"""

from pymc_ggm.chordal import bitset
from pymc_ggm.chordal.bitset import Graph, VertexSet, first, neighbours, only, toggle
from pymc_ggm.chordal.legal import around, component, joined_within, touching
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts, below
from pymc_ggm.samplers.decomposable.target import Density, Replica, Suggestion, Workspace, edge_gain


@inlined
def private_neighbours(graph: Graph, u: int, v: int) -> VertexSet:
    """Give the other vertices that are joined to exactly one of u and v."""
    return (neighbours(graph, u) ^ neighbours(graph, v)) - only(graph, u) - only(graph, v)


@inlined
def touches_required(density: Density, u: int, v: int, moved: VertexSet) -> bool:
    return bool(moved & (neighbours(density.required, u) | neighbours(density.required, v)))


@inlined
def handover_gain(
    graph: Graph, density: Density, space: Workspace, u: int, v: int, moved: VertexSet
) -> float:
    """Give the change in log density when some of u's neighbours become v's instead."""
    placed = neighbours(graph, u) & neighbours(graph, v)
    total = 0.0
    while moved:
        vertex = bitset.most_attached(graph, moved, placed)
        parents = neighbours(graph, vertex) & placed
        total += edge_gain(density, space, v, vertex, parents)
        total -= edge_gain(density, space, u, vertex, parents)
        placed |= only(graph, vertex)
        moved -= only(graph, vertex)
    return total


@inlined
def hand_over(replica: Replica, u: int, v: int, moved: VertexSet, score: float) -> None:
    replica.rung.score += score
    for vertex in moved:
        toggle(replica.graph, u, vertex)
        toggle(replica.graph, v, vertex)


@inlined
def transfer(replica: Replica, density: Density, space: Workspace, pair: Suggestion) -> bool:
    """Move a random branch between u and v, and say whether that was accepted."""
    graph, u, v = replica.graph, pair.i, pair.j
    private = private_neighbours(graph, u, v)
    if not private:
        return False
    chosen = bitset.member_at(private, below(space.stream, len(private)))
    if chosen in neighbours(graph, v):
        u, v = v, u
    moved = component(graph, chosen, private & neighbours(graph, u))
    # One vertex stands for each branch, or the large and costly ones would come up most often.
    if chosen != first(moved) or touches_required(density, u, v, moved):
        return False
    if touching(graph, moved) & private & neighbours(graph, v):
        return False
    score = handover_gain(graph, density, space, u, v, moved)
    if not accepts(space.stream, replica.rung.beta * score):
        return False
    # When u and v are joined, a branch that touched both would close a cycle without a chord.
    if v not in neighbours(graph, u):
        within = around(graph, neighbours(graph, u) & neighbours(graph, v)) - only(graph, u)
        if joined_within(graph, moved & within, only(graph, v), within):
            return False
    hand_over(replica, u, v, moved, score)
    return True
