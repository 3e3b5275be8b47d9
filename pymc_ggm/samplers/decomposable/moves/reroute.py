"""Add an edge that would close a long cycle, and break the cycle somewhere else.

With T the common neighbours of i and j, an edge that lies on every path between them outside T
gives way to the edge ij. It is sought on one shortest path, which has the same length in the
reverse move.
"""

from pymc_ggm.chordal.bitset import (
    Graph,
    VertexSet,
    first,
    neighbours,
    only,
    set_neighbours,
    toggle,
)
from pymc_ggm.chordal.legal import around, can_add, touching
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts, below
from pymc_ggm.samplers.decomposable.suggestion import Suggestion, log_pair_ratio
from pymc_ggm.samplers.decomposable.target import Replica, Target, Workspace, edge_gain, heated


@inlined
def _distance(graph: Graph, i: int, j: int, within: VertexSet, space: Workspace) -> int:
    """Give the steps from i to j, or 0 for no path, and keep the layers of the search."""
    layer, steps = only(graph, i), 0
    while layer:
        set_neighbours(space.legal, steps, layer)
        space.effort[0] += 8 + len(graph) // 64 + len(layer) * (2 + len(graph) // 128)
        within -= layer
        layer = touching(graph, layer) & within
        steps += 1
        if j in layer:
            return steps
    return 0


@inlined
def reroute(replica: Replica, target: Target, space: Workspace, pair: Suggestion) -> bool:
    """Make the move, for a pair drawn in proportion to its weight; say whether it was accepted."""
    graph, n_edges = replica.graph, replica.tally.n_edges
    i, j = pair.i, pair.j
    if j in neighbours(graph, i) or j in neighbours(target.required, i):
        return False
    common = neighbours(graph, i) & neighbours(graph, j)
    # The search is costly, so only an edge that would be worth adding by itself gets that far.
    price = target.count_weight[n_edges + 1] - target.count_weight[n_edges]
    added = edge_gain(target, space, i, j, common)
    forward = min(heated(replica, added + price, 1), 0.0)
    if not accepts(space.stream, forward):
        return False
    length = _distance(graph, i, j, around(graph, common), space)
    if length == 0:
        return False
    a = b = j
    for layer in range(length - 1, below(space.stream, length) - 1, -1):
        a, b = first(neighbours(graph, a) & neighbours(space.legal, layer)), a
    in_larger_clique = (neighbours(graph, a) & neighbours(graph, b)) - common
    if in_larger_clique or b in neighbours(target.required, a):
        return False
    removed = edge_gain(target, space, a, b, common)
    backward = min(heated(replica, removed + price, 1), 0.0)
    hastings = backward - forward + log_pair_ratio(pair, len(graph), a, b)
    if not accepts(space.stream, replica.beta * (added - removed) + hastings):
        return False
    toggle(graph, a, b)
    if not can_add(graph, i, j, common, space.effort):
        toggle(graph, a, b)
        return False
    toggle(graph, i, j)
    replica.tally.score += added - removed
    return True
