"""Graphs as lists of edges: the codes ``i * p + j`` with i < j, padded with -1."""

import numpy as np


def to_edge_lists(graphs: np.ndarray) -> np.ndarray:
    """Turn (..., p, p) adjacency matrices into (..., slot) lists, with at least one slot."""
    n_nodes = graphs.shape[-1]
    flat = graphs.reshape(-1, n_nodes * n_nodes)
    is_upper = np.triu(np.ones((n_nodes, n_nodes), dtype=bool), 1).ravel()
    found = [np.flatnonzero((graph != 0) & is_upper) for graph in flat]
    lists = np.full((len(flat), max([1, *map(len, found)])), -1, dtype=np.int32)
    for row, codes in zip(lists, found, strict=True):
        row[: len(codes)] = codes
    return lists.reshape(*graphs.shape[:-2], lists.shape[-1])


def to_adjacency(edge_lists: np.ndarray, n_nodes: int) -> np.ndarray:
    """Turn (..., slot) lists into (..., p, p) int8 adjacency matrices."""
    leading = edge_lists.shape[:-1]
    graphs = np.zeros((*leading, n_nodes, n_nodes), dtype=np.int8)
    for index in np.ndindex(leading):
        codes = edge_lists[index]
        first, second = np.divmod(codes[codes >= 0], n_nodes)
        graph = graphs[index]
        graph[first, second] = graph[second, first] = 1
    return graphs


def count_edges(edge_lists: np.ndarray) -> np.ndarray:
    """Count the edges in each list."""
    return np.count_nonzero(edge_lists >= 0, axis=-1)
