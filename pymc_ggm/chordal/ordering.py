"""Perfect orders, which test chordality, and graphs as lists of edges.

A list holds the codes ``i * p + j`` with i < j, and is padded with -1.
"""

from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import compiled

_ENTRIES_AT_ONCE = 2**22


class Families(NamedTuple):
    """An order of the vertices, with each one's earlier neighbours.

    Vertex ``order[t]`` has the parents ``parents[start[t]:start[t + 1]]``, earliest first. The
    graph is chordal exactly when every set of parents is complete.
    """

    chordal: bool
    order: np.ndarray
    start: np.ndarray
    parents: np.ndarray


@compiled()
def perfect_order(adjacency: np.ndarray) -> Families:
    """Order the vertices by maximum cardinality search (Tarjan and Yannakakis 1984)."""
    n_nodes = len(adjacency)
    # Loops and one kind of array, since each NumPy function takes long to compile.
    order, start = np.empty(n_nodes, np.int64), np.empty(n_nodes + 1, np.int64)
    placed_neighbours, n_ends = np.empty(n_nodes, np.int64), 0
    for i in range(n_nodes):
        placed_neighbours[i] = 0
        for j in range(n_nodes):
            n_ends += adjacency[i, j] != 0
    parents = np.empty(n_ends, np.int64)
    chordal, start[0] = True, 0
    for t in range(n_nodes):
        vertex, most = 0, -1
        for other in range(n_nodes):
            if placed_neighbours[other] > most:
                vertex, most = other, placed_neighbours[other]
        order[t] = vertex
        links = adjacency[vertex]
        end = start[t]
        for earlier in order[:t]:
            if links[earlier] != 0:
                parents[end] = earlier
                end += 1
        start[t + 1] = end
        # The latest parent's own parents are complete already, so it alone needs checking.
        for position in range(start[t], end - 1):
            if adjacency[parents[end - 1], parents[position]] == 0:
                chordal = False
        for other in range(n_nodes):
            placed_neighbours[other] += links[other] != 0
        placed_neighbours[vertex] = -n_nodes - 1
    return Families(chordal, order, start, parents[: start[n_nodes]])


@compiled()
def is_chordal(adjacency: np.ndarray) -> bool:
    """Say whether every cycle of four or more vertices has a chord."""
    return perfect_order(adjacency).chordal


def to_edge_lists(graphs: np.ndarray) -> np.ndarray:
    """Turn (..., p, p) adjacency matrices into (..., slot) lists, with at least one slot."""
    n_nodes = graphs.shape[-1]
    flat = graphs.reshape(-1, n_nodes * n_nodes)
    is_upper = np.triu(np.ones((n_nodes, n_nodes), dtype=bool), 1).ravel()
    sizes, codes = [], []
    for part in np.array_split(flat, 1 + flat.size // _ENTRIES_AT_ONCE):
        owner, found = np.divmod(np.flatnonzero((part != 0) & is_upper), len(is_upper))
        sizes.append(np.bincount(owner, minlength=len(part)))
        codes.append(found.astype(np.int32))
    n_edges = np.concatenate(sizes)
    lists = np.full((len(flat), n_edges.max(initial=1)), -1, dtype=np.int32)
    lists[np.arange(lists.shape[1]) < n_edges[:, None]] = np.concatenate(codes)
    return lists.reshape(*graphs.shape[:-2], lists.shape[1])


def to_adjacency(edge_lists: np.ndarray, n_nodes: int) -> np.ndarray:
    """Turn (..., slot) lists into (..., p, p) int8 adjacency matrices."""
    graphs = np.zeros((*edge_lists.shape[:-1], n_nodes, n_nodes), dtype=np.int8)
    codes, size = edge_lists[edge_lists >= 0], n_nodes**2
    starts = np.repeat(np.arange(0, graphs.size, size), np.ravel(count_edges(edge_lists)))
    flat, rows = graphs.reshape(-1), codes // n_nodes
    flat[starts + codes] = flat[starts + (codes - rows * n_nodes) * n_nodes + rows] = 1
    return graphs


def count_edges(edge_lists: np.ndarray) -> np.ndarray:
    """Count the edges in each list."""
    return np.count_nonzero(edge_lists >= 0, axis=-1)
