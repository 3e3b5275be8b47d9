"""Which single edges can be added or deleted so that a chordal graph stays chordal.

With T the common neighbours of i and j, the edge ij can be deleted exactly when T is complete, and
added exactly when T separates i from j (Giudici and Green 1999).
"""

from pymc_ggm.chordal.bitset import Graph, VertexSet, neighbours, nothing, only, set_neighbours
from pymc_ggm.compiled.jit import inlined, kernel, routine


@inlined
def touching(graph: Graph, vertices: VertexSet) -> VertexSet:
    """Give every vertex that has a neighbour in the set."""
    found = nothing(graph)
    for vertex in vertices:
        found |= neighbours(graph, vertex)
    return found


@inlined
def component(graph: Graph, vertex: int, within: VertexSet) -> VertexSet:
    """Give the vertex and all that it reaches by paths inside a set."""
    reached = frontier = only(graph, vertex)
    while frontier:
        frontier = (touching(graph, frontier) & within) - reached
        reached |= frontier
    return reached


@inlined
def is_complete(graph: Graph, vertices: VertexSet) -> bool:
    for vertex in vertices:
        vertices -= only(graph, vertex)
        if vertices - neighbours(graph, vertex):
            return False
    return True


@inlined
def around(graph: Graph, common: VertexSet) -> VertexSet:
    """Give the vertices that are joined to all of a pair's common neighbours.

    A shortest path that avoids those neighbours stays among them: it closes a cycle with each,
    whose only possible chords end at that neighbour. So most searches are short.
    """
    found = ~nothing(graph)
    for vertex in common:
        found &= neighbours(graph, vertex)
    return found


@routine
def joined_within(graph: Graph, near: VertexSet, far: VertexSet, within: VertexSet) -> bool:
    """Say whether a path inside a set joins two disjoint sets."""
    within -= near | far
    while near and far:
        # Growing the smaller side ends the search soonest, whichever the answer.
        if len(near) > len(far):
            near, far = far, near
        reached = touching(graph, near)
        if reached & far:
            return True
        near = reached & within
        within -= near
    return False


@inlined
def can_add(graph: Graph, i: int, j: int, common: VertexSet) -> bool:
    return not joined_within(graph, only(graph, i), only(graph, j), around(graph, common))


@kernel
def legal_deletions(graph: Graph, found: Graph) -> None:
    """Put into row i of ``found`` every j above i for which the edge ij can be deleted."""
    for i in range(len(graph)):
        partners = nothing(graph)
        for j in neighbours(graph, i):
            if j > i and is_complete(graph, neighbours(graph, i) & neighbours(graph, j)):
                partners |= only(graph, j)
        set_neighbours(found, i, partners)


@kernel
def legal_additions(graph: Graph, found: Graph) -> None:
    """Do as `legal_deletions` does, for the edges that can be added."""
    above = nothing(graph)
    for i in range(len(graph)):
        above |= only(graph, i)
    everything, unassigned = above, above
    for i in range(len(graph)):
        if i in unassigned:
            connected = component(graph, i, everything)
            unassigned -= connected
            for j in connected:
                set_neighbours(found, j, everything - connected)
        above -= only(graph, i)
        partners = neighbours(found, i) & above
        # Inside a component, only vertices two steps apart can be joined.
        adjacent = neighbours(graph, i)
        for j in (touching(graph, adjacent) & above) - adjacent:
            if j not in component(graph, i, around(graph, adjacent & neighbours(graph, j))):
                partners |= only(graph, j)
        set_neighbours(found, i, partners)
