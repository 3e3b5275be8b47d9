"""Add an edge that would close a long cycle, and break the cycle somewhere else.

With T the common neighbours of i and j, an edge that lies on every path between them outside T
gives way to the edge ij. That edge ab is sought on one shortest path, which has the same length in
the reverse move. With w a pair's weight and s the chance that its edge would be added by itself,
the move is accepted with ``min(1, p(G') w(ab) s(ab) / (p(G) w(ij) s(ij)))``.
"""

import math

from pymc_ggm.chordal import bitset
from pymc_ggm.chordal.bitset import Graph, first, neighbours, only, set_neighbours, toggle
from pymc_ggm.chordal.legal import around, can_add, touching
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts, below
from pymc_ggm.samplers.decomposable import target
from pymc_ggm.samplers.decomposable.target import Density, Replica, Suggestion, Workspace


@inlined
def _distance(graph: Graph, i: int, j: int, space: Workspace) -> int:
    """Give the steps from i to j, or 0 for no path, and keep the layers of the search."""
    within = around(graph, neighbours(graph, i) & neighbours(graph, j))
    layer, steps = only(graph, i), 0
    while layer:
        set_neighbours(space.legal, steps, layer)
        within -= layer
        layer = touching(graph, layer) & within
        steps += 1
        if j in layer:
            return steps
    return 0


@inlined
def reroute(replica: Replica, density: Density, space: Workspace, pair: Suggestion) -> bool:
    """Make the move, for a pair drawn in proportion to its weight; say whether it was accepted."""
    graph, beta, i, j = replica.graph, replica.rung.beta, pair.i, pair.j
    if j in neighbours(graph, i) or j in neighbours(density.required, i):
        return False
    common = neighbours(graph, i) & neighbours(graph, j)
    # The search is costly, so only an edge that would be worth adding by itself gets that far.
    price = target.count_gain(replica, density, 1)
    added = target.edge_gain(density, space, i, j, common)
    forward = min(beta * (added + price), 0.0)
    if not accepts(space.stream, forward):
        return False
    length = _distance(graph, i, j, space)
    if length == 0:
        return False
    a = b = j
    for layer in range(length - 1, below(space.stream, length) - 1, -1):
        a, b = first(neighbours(graph, a) & neighbours(space.legal, layer)), a
    in_larger_clique = (neighbours(graph, a) & neighbours(graph, b)) - common
    if in_larger_clique or b in neighbours(density.required, a):
        return False
    removed = target.edge_gain(density, space, a, b, common)
    backward = min(beta * (removed + price), 0.0)
    old, new = bitset.pair_index(len(graph), a, b), bitset.pair_index(len(graph), i, j)
    hastings = backward - forward + math.log(pair.weights[old] / pair.weights[new])
    if not accepts(space.stream, beta * (added - removed) + hastings):
        return False
    toggle(graph, a, b)
    if not can_add(graph, i, j, common):
        toggle(graph, a, b)
        return False
    toggle(graph, i, j)
    replica.rung.score += added - removed
    return True
