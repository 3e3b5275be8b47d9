"""Every decomposable graph on a few nodes."""

from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.constraints import Constraints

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
    """Peel off nodes whose neighbours are complete, in all graphs at once.

    Only a chordal graph vanishes that way (Fulkerson and Gross 1965).
    """
    rows, columns = np.triu_indices(n_nodes, 1)
    codes = np.arange(1 << len(rows), dtype="<u4")[:, None].view(np.uint8)
    edges = np.unpackbits(codes, axis=1, count=len(rows), bitorder="little")
    neighbours, parents = np.zeros((2, n_nodes, len(edges)), np.uint8)
    for joined, i, j in zip(edges.T, rows.tolist(), columns.tolist(), strict=True):
        neighbours[i] |= joined << j
        neighbours[j] |= joined << i
    left = np.full(len(edges), (1 << n_nodes) - 1, np.uint8)
    for node in list(range(n_nodes)) * n_nodes:
        around, is_peeled = neighbours[node] & left, left & 1 << node > 0
        for other in range(n_nodes):
            is_peeled &= (around & 1 << other == 0) | (around & ~neighbours[other] == 1 << other)
        parents[node] |= around * is_peeled
        left ^= is_peeled * np.uint8(1 << node)
    return Enumeration(edges[left == 0].view(bool), parents.T[left == 0])
