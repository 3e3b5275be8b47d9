"""Centralities that rest on shortest paths. Compiled, as they are needed for every draw."""

import numpy as np

from pymc_ggm.compiled.jit import compiled


@compiled()
def path_centralities(start: np.ndarray, neighbours: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give closeness and betweenness, scaled as networkx scales them (Brandes 2001).

    Node ``v`` has the neighbours ``neighbours[start[v]:start[v + 1]]``.
    """
    n_nodes = len(start) - 1
    closeness, betweenness = np.zeros(n_nodes), np.zeros(n_nodes)
    queue, distance = np.empty(n_nodes, np.int64), np.full(n_nodes, -1)
    n_paths, dependency = np.zeros(n_nodes), np.zeros(n_nodes)
    for source in range(n_nodes):
        queue[0], distance[source], n_paths[source] = source, 0, 1.0
        done, reached, total_distance = 0, 1, 0
        while done < reached:
            node = queue[done]
            done += 1
            total_distance += distance[node]
            for k in range(start[node], start[node + 1]):
                other = neighbours[k]
                if distance[other] < 0:
                    distance[other] = distance[node] + 1
                    queue[reached] = other
                    reached += 1
                if distance[other] == distance[node] + 1:
                    n_paths[other] += n_paths[node]
        if reached > 1:
            closeness[source] = (reached - 1) ** 2 / (total_distance * (n_nodes - 1))
        for position in range(reached - 1, 0, -1):
            node = queue[position]
            betweenness[node] += dependency[node]
            share = (1 + dependency[node]) / n_paths[node]
            for k in range(start[node], start[node + 1]):
                if distance[neighbours[k]] == distance[node] - 1:
                    dependency[neighbours[k]] += n_paths[neighbours[k]] * share
        for node in queue[:reached]:
            distance[node], n_paths[node], dependency[node] = -1, 0.0, 0.0
    return closeness, betweenness / max((n_nodes - 1) * (n_nodes - 2), 1)
