"""Maximum cardinality search (Tarjan and Yannakakis 1984) on rows of bits."""

import numpy as np

from pymc_ggm.chordal.bitset import Graph, VertexSet, neighbours, nothing, only
from pymc_ggm.compiled.jit import inlined, kernel


@inlined
def most_attached(graph: Graph, candidates: VertexSet, placed: VertexSet) -> int:
    """Give the first of the candidates that have the most placed neighbours."""
    best, most = -1, -1
    for vertex in candidates:
        attached = len(neighbours(graph, vertex) & placed)
        if attached > most:
            best, most = vertex, attached
    return best


@kernel
def search_order(graph: Graph, order: np.ndarray) -> None:
    """Fill in an order in which, if the graph is chordal, earlier neighbours are complete."""
    placed, waiting, position = nothing(graph), nothing(graph), 0
    for root in range(len(graph)):
        waiting |= only(graph, root) - placed
        while waiting:
            vertex = order[position] = most_attached(graph, waiting, placed)
            position += 1
            placed |= only(graph, vertex)
            waiting = (waiting | neighbours(graph, vertex)) - placed
