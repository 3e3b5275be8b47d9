"""Join a vertex to both ends of an edge at once, or part it from both.

A variable that depends on the difference of two others gains nothing from either alone. The second
end is a random neighbour of the first, and the move does not change those, so it is as likely as
its reverse, and is accepted with ``min(1, p(G') / p(G))``. Green and Thomas (2013) also join sets.
"""

from pymc_ggm.chordal.bitset import member_at, neighbours, only, toggle
from pymc_ggm.chordal.legal import can_add, is_complete
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts, below
from pymc_ggm.samplers.decomposable import target
from pymc_ggm.samplers.decomposable.target import Density, Replica, Suggestion, Workspace, edge_gain


@inlined
def double_flip(replica: Replica, density: Density, space: Workspace, pair: Suggestion) -> bool:
    """Flip the edges from one of i and j to the other and to a neighbour of it."""
    graph, i, j = replica.graph, pair.i, pair.j
    if below(space.stream, 2):
        i, j = j, i
    others = neighbours(graph, j) - only(graph, i)
    if not others:
        return False
    k = member_at(others, below(space.stream, len(others)))
    ends = only(graph, j) | only(graph, k)
    joined = ends & neighbours(graph, i)
    if len(joined) == 1 or ends & neighbours(density.required, i):
        return False
    # The edge ij is added first and deleted last, so both directions pass through one graph.
    around_j = (neighbours(graph, i) & neighbours(graph, j)) - ends
    around_k = (neighbours(graph, i) & neighbours(graph, k)) | only(graph, j)
    if around_k - around_j - only(graph, j) or not is_complete(graph, around_j):
        return False
    step = -2 if joined else 2
    gain = edge_gain(density, space, i, j, around_j) + edge_gain(density, space, i, k, around_k)
    score = step / 2 * gain + target.count_gain(replica, density, step)
    if not accepts(space.stream, replica.rung.beta * score):
        return False
    if not joined and not can_add(graph, i, j, around_j):
        return False
    toggle(graph, i, j)
    if not joined and not can_add(graph, i, k, around_k):
        toggle(graph, i, j)
        return False
    toggle(graph, i, k)
    replica.rung.score += score
    replica.rung.n_edges += step
    return True
