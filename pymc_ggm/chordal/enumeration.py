"""Every decomposable graph on a few nodes."""

from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.compiled.jit import compiled

MAX_ENUMERATED_NODES = 7


class Enumeration(NamedTuple):
    """Graphs, one a row.

    ``edges`` says which pairs are joined, along the upper triangle by row. ``parents[g, v]``
    holds, as bits, the neighbours of node ``v`` that precede it in a perfect order of graph ``g``.
    """

    edges: np.ndarray
    parents: np.ndarray


def enumerate_graphs(constraints: Constraints) -> Enumeration:
    """List the decomposable graphs that the constraints allow."""
    n_nodes = constraints.n_nodes
    if n_nodes > MAX_ENUMERATED_NODES:
        raise ValueError(
            f"Graphs can be enumerated on at most {MAX_ENUMERATED_NODES} nodes, not {n_nodes}."
        )
    graphs = _all_graphs(n_nodes)
    if constraints.is_trivial:
        return graphs
    pairs = np.triu_indices(n_nodes, 1)
    allowed = (
        graphs.edges[:, constraints.required[pairs]].all(axis=1)
        & ~graphs.edges[:, constraints.forbidden[pairs]].any(axis=1)
        & (np.bitwise_count(graphs.parents).max(axis=1) < constraints.max_clique)
    )
    return Enumeration(graphs.edges[allowed], graphs.parents[allowed])


def adjacency_from_edges(edges: np.ndarray, n_nodes: int) -> np.ndarray:
    """Turn values along the upper triangle (the last axis) into symmetric matrices."""
    rows, columns = np.triu_indices(n_nodes, 1)
    dtype = np.int8 if edges.dtype == bool else edges.dtype
    adjacency = np.zeros((*edges.shape[:-1], n_nodes, n_nodes), dtype)
    adjacency[..., rows, columns] = adjacency[..., columns, rows] = edges
    return adjacency


@cache
def _all_graphs(n_nodes: int) -> Enumeration:
    graphs = Enumeration(*_sift_graphs(n_nodes))
    for shared in graphs:
        shared.flags.writeable = False
    return graphs


@compiled()
def _sift_graphs(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    n_pairs = n_nodes * (n_nodes - 1) // 2
    edges = np.empty((1 << n_pairs, n_pairs), np.bool_)
    parents = np.empty((1 << n_pairs, n_nodes), np.uint8)
    neighbours = np.empty(n_nodes, np.int64)
    found = 0
    for code in range(1 << n_pairs):
        neighbours[:] = 0
        pair = 0
        for i in range(n_nodes):
            for j in range(i + 1, n_nodes):
                joined = code >> pair & 1
                edges[found, pair] = joined
                neighbours[i] |= joined << j
                neighbours[j] |= joined << i
                pair += 1
        found += _peel(neighbours, parents[found])
    return edges[:found].copy(), parents[:found].copy()


@compiled()
def _peel(neighbours: np.ndarray, parents: np.ndarray) -> bool:
    """Remove nodes whose neighbours are complete; only a chordal graph vanishes that way."""
    n_nodes = len(neighbours)
    left = (1 << n_nodes) - 1
    while left:
        before = left
        for node in range(n_nodes):
            around = neighbours[node] & left
            removable = left >> node & 1
            for other in range(n_nodes):
                if around >> other & 1 and around & ~neighbours[other] != 1 << other:
                    removable = 0
            if removable:
                parents[node] = around
                left ^= 1 << node
        if left == before:
            return False
    return True
