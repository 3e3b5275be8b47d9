"""Centralities that rest on shortest paths. Compiled, as they are needed for every draw.

A shortest path crosses each biconnected block once, so Brandes's (2001) algorithm runs on one block
at a time, with each node standing for all that are reached through it (Puzis et al. 2012).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pymc_ggm.compiled.jit import compiled


def weighted_centralities(
    start: np.ndarray, neighbours: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give what `path_centralities` does, for edges of these lengths.

    Drawn lengths never tie, so the shortest paths from a node form a tree.
    """
    n_nodes = len(start) - 1
    graph = sparse.csr_array(
        (lengths, neighbours.astype(np.int32), start.astype(np.int32)), (n_nodes,) * 2
    )
    distances, parents = dijkstra(graph, return_predecessors=True)
    is_reached, sources = np.isfinite(distances), np.arange(n_nodes)
    total = np.where(is_reached, distances, 0).sum(axis=1)
    closeness = (is_reached.sum(axis=1) - 1) ** 2 / np.where(total > 0, total * (n_nodes - 1), 1)
    # From the farthest node inwards, each passes on the count of those behind it. The last column
    # takes what the sources, and the nodes that they do not reach, would pass on.
    behind, parents = np.zeros((n_nodes, n_nodes + 1)), np.maximum(parents, -1)
    for nodes in np.argsort(-distances, axis=1).T:
        behind[sources, parents[sources, nodes]] += 1 + behind[sources, nodes]
    crossings = behind[:, :-1].sum(axis=0) - behind.diagonal()
    return closeness, crossings / max((n_nodes - 1) * (n_nodes - 2), 1)


@compiled()
def path_centralities(start: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give closeness and betweenness, scaled as networkx scales them.

    Node ``v`` has the neighbours ``neighbours[start[v]:start[v + 1]]``.
    """
    n_nodes = len(start) - 1
    members, bounds, behind, root, reach = _blocks(start, neighbours)
    betweenness, total_distance = np.zeros(n_nodes), np.zeros(n_nodes)
    beyond_top, place = np.zeros(n_nodes), np.full(n_nodes, -1)
    for block in range(len(bounds) - 1):
        nodes = members[bounds[block] : bounds[block + 1]]
        weights, top = behind[nodes], nodes[-1]
        weights[-1] = reach[top] - weights[:-1].sum()
        distances, crossings = _within_block(*_subgraph(start, neighbours, nodes, place), weights)
        for k, node in enumerate(nodes):
            # Of all pairs of other nodes, those on one side of this node need not pass it.
            betweenness[node] += crossings[k] - (reach[node] - weights[k]) ** 2
            if node != top:
                beyond_top[node] = distances[k] - distances[-1]
        total_distance[root[top]] += distances[-1]
    for block in range(len(bounds) - 2, -1, -1):
        top = members[bounds[block + 1] - 1]
        for node in members[bounds[block] : bounds[block + 1] - 1]:
            total_distance[node] = total_distance[top] + beyond_top[node]
    closeness = np.zeros(n_nodes)
    for node in range(n_nodes):
        pairs = (reach[node] - 1) ** 2
        closeness[node] = pairs / max(total_distance[node] * (n_nodes - 1), 1)
        betweenness[node] = max(betweenness[node] + pairs, 0) / max(
            (n_nodes - 1) * (n_nodes - 2), 1
        )
    return closeness, betweenness


@compiled()
def _blocks(start: np.ndarray, neighbours: np.ndarray) -> tuple:
    """Find the biconnected blocks by depth-first search (Hopcroft and Tarjan 1973).

    Block ``b`` is ``members[bounds[b]:bounds[b + 1]]``. Its last member, the top, is the nearest to
    the root of the search, and a block comes after those that hang from it. For each node,
    ``behind`` counts it and all that hang from it, and ``reach`` counts its component.
    """
    n_nodes = len(start) - 1
    members, bounds = np.empty(2 * n_nodes, np.int64), np.zeros(n_nodes + 1, np.int64)
    found_at, low, root = np.full(n_nodes, -1), np.empty(n_nodes, np.int64), np.full(n_nodes, -1)
    path, unplaced = np.empty(n_nodes, np.int64), np.empty(n_nodes, np.int64)
    behind, cursor = np.ones(n_nodes), start.copy()
    n_found = n_blocks = n_members = 0
    for origin in range(n_nodes):
        if found_at[origin] >= 0:
            continue
        path[0], depth, n_unplaced = origin, 0, 0
        while depth >= 0:
            node = path[depth]
            if found_at[node] < 0:
                found_at[node] = low[node] = n_found
                root[node], unplaced[n_unplaced] = origin, node
                n_found, n_unplaced = n_found + 1, n_unplaced + 1
            if cursor[node] < start[node + 1]:
                other = neighbours[cursor[node]]
                cursor[node] += 1
                if found_at[other] < 0:
                    depth += 1
                    path[depth] = other
                else:
                    low[node] = min(low[node], found_at[other])
                continue
            depth -= 1
            if depth < 0:
                break
            top = path[depth]
            low[top] = min(low[top], low[node])
            if low[node] >= found_at[top]:
                while found_at[unplaced[n_unplaced - 1]] >= found_at[node]:
                    n_unplaced -= 1
                    members[n_members] = unplaced[n_unplaced]
                    behind[top] += behind[members[n_members]]
                    n_members += 1
                members[n_members] = top
                n_members, n_blocks = n_members + 1, n_blocks + 1
                bounds[n_blocks] = n_members
    return members, bounds[: n_blocks + 1], behind, root, behind[root]


@compiled()
def _subgraph(
    start: np.ndarray, neighbours: np.ndarray, nodes: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """List neighbours among some nodes, by position. ``place`` is -1 throughout, and stays so."""
    room = 1
    for k, node in enumerate(nodes):
        place[node] = k
        room += start[node + 1] - start[node]
    own_start, own = np.zeros(len(nodes) + 1, np.uint32), np.empty(room, np.uint32)
    for k, node in enumerate(nodes):
        end = own_start[k]
        for other in neighbours[start[node] : start[node + 1]]:
            if place[other] >= 0:
                own[end] = place[other]
                end += 1
        own_start[k + 1] = end
    for node in nodes:
        place[node] = -1
    return own_start, own


@compiled()
def _within_block(
    start: np.ndarray, neighbours: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each node's weighted sum of distances, and the weight of the paths that cross it."""
    size, far = len(weights), np.uint32(2**31)
    distances, crossings = np.zeros(size), np.zeros(size)
    queue, distance = np.empty(size + 1, np.uint32), np.empty(size, np.uint32)
    tails, heads = np.empty(len(neighbours), np.uint32), np.empty(len(neighbours), np.uint32)
    n_paths, onward, alone = np.empty(size), np.empty(size), np.empty(size)
    for source in range(size):
        distance[:], n_paths[:] = far, 0.0
        queue[0], distance[source], n_paths[source] = source, 0, 1.0
        reached = n_steps = np.uint64(0)
        for done in range(size):
            node = queue[done]
            further = distance[node] + np.uint32(1)
            # No branches: the processor could not guess them, and they would double the time.
            for k in range(start[node], start[node + np.uint32(1)]):
                other = neighbours[k]
                known = distance[other]
                queue[reached + np.uint64(1)] = other
                reached += np.uint64(known == far)
                distance[other] = min(known, further)
                tails[n_steps], heads[n_steps] = node, other
                n_steps += np.uint64(known >= further)
        for step in range(n_steps):
            n_paths[heads[step]] += n_paths[tails[step]]
        for target in range(size):
            onward[target] = alone[target] = weights[target] / n_paths[target]
        for back in range(np.int64(n_steps) - 1, -1, -1):
            onward[tails[np.uint64(back)]] += onward[heads[np.uint64(back)]]
        onward[source] = alone[source]
        for target in range(size):
            distances[target] += weights[source] * distance[target]
            crossings[target] += (
                weights[source] * n_paths[target] * (onward[target] - alone[target])
            )
    return distances, crossings
