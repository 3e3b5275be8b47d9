"""The posterior as a network: centrality, and networkx."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pymc_ggm.chordal.enumeration import adjacency_from_edges
from pymc_ggm.chordal.ordering import is_chordal
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.arguments import Seed, choice, choices, make_rng, node_position
from pymc_ggm.data.arguments import probability as check_probability
from pymc_ggm.data.messages import listed, shown, warn_at_call
from pymc_ggm.posterior.base import GraphDraws, Posterior, Result
from pymc_ggm.posterior.read import read_posterior, tabulate
from pymc_ggm.summaries.edges import chosen_gaussians, partial_correlations
from pymc_ggm.summaries.partials import draw_partials, edge_indicators, interval
from pymc_ggm.summaries.temporal import LaggedEffects

if TYPE_CHECKING:
    import networkx as nx

MEASURES = ("degree", "strength", "expected_influence", "closeness", "betweenness")

BRIDGE_MEASURES = ("bridge_strength", "bridge_expected_influence")
LAGGED_MEASURES = ("in_strength", "out_strength")
_WEIGHTED = {"strength", "expected_influence", *BRIDGE_MEASURES}


class Communities(NamedTuple):
    """Node ``v`` is in the community ``labels[codes[v]]``."""

    codes: np.ndarray
    labels: list[Hashable]


def read_communities(communities: Any, names: tuple[Hashable, ...]) -> Communities:
    """Read labels by name or in the nodes' order, or lists of members with or without labels."""
    if isinstance(communities, str) or not isinstance(communities, Iterable):
        raise TypeError(
            "communities must give each variable a label, or list each community's variables, "
            f"got {shown(communities)}."
        )
    if isinstance(communities, pd.DataFrame) and "community" in communities:
        if communities.index.nlevels > 1:
            raise ValueError("communities holds several groups. Choose one with .loc[label].")
        communities = communities["community"]
    if isinstance(communities, Mapping | pd.Series):
        items = list(communities.items())
    else:
        items = list(enumerate(communities, 1))
        if not all(_is_list(value) for _, value in items):
            if len(items) != len(names):
                raise ValueError(f"communities has {len(items)} labels for {len(names)} variables.")
            items = [(name, label) for name, (_, label) in zip(names, items, strict=True)]
    if all(_is_list(value) for _, value in items):
        items = [(name, label) for label, members in items for name in members]

    found: dict[int, Hashable] = {}
    for name, label in items:
        node = node_position("communities", name, names)
        if _is_list(label):
            raise ValueError(f"communities gives {shown(name)} more than one label.")
        if not pd.isna(label) and found.setdefault(node, label) != label:
            raise ValueError(
                f"communities puts {shown(name)} in both {shown(found[node])} and {shown(label)}."
            )
    if left := [name for node, name in enumerate(names) if node not in found]:
        raise ValueError(f"communities leaves out {listed(left)}. Every variable needs one.")
    labels = list(dict.fromkeys(found.values()))
    return Communities(np.array([labels.index(found[node]) for node in range(len(names))]), labels)


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def centrality(
    result: Result,
    measures: str | Sequence[str] = MEASURES,
    *,
    communities: Any = None,
    weighted: bool = False,
    prob: float = 0.95,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> pd.DataFrame:
    """Give each node's centrality, computed in every draw and then summarised.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    measures : str or list of str
        ``"degree"`` counts a node's edges. ``"strength"`` sums its absolute partial correlations,
        and ``"expected_influence"`` the signed ones. ``"closeness"`` and ``"betweenness"`` are
        networkx's, between 0 and 1, with every edge of length 1 unless ``weighted``.
        ``"bridge_strength"`` and
        ``"bridge_expected_influence"`` sum over its edges to other communities only. With lags,
        ``"in_strength"`` and ``"out_strength"`` sum its absolute standardized lagged effects from
        the other nodes, and on them.
    communities : dict, Series or list, optional
        Each variable's community, by name or in the variables' order; or each community's
        variables. It adds the bridge measures to the default ones.
    weighted : bool
        Whether an edge's length, for closeness and betweenness, is 1 over the size of its partial
        correlation, as in R's qgraph.
    prob : float
        The probability inside the equal-tailed intervals.
    draws : int, optional
        Draws a chain. By default up to 4000 in all.
    var_name, observed : str, optional
        The graph and the data set to use, if the model has several.
    random_seed : int, Generator or None
        It is fixed, so each call gives one table.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        ``mean``, ``lower`` and ``upper``, indexed by measure and node.

    Examples
    --------
    >>> ggm.centrality(result).loc["strength"].sort_values("mean")
    """
    chosen = chosen_measures(measures, communities, LAGGED_MEASURES)
    prob, weighted = check_probability("prob", prob), choice("weighted", weighted, [True, False])

    def table_of(posterior: Posterior) -> pd.DataFrame:
        rng = make_rng(random_seed)
        samples = centrality_draws(posterior, chosen, communities, weighted, draws, observed, rng)
        return pd.DataFrame(interval(samples, prob)._asdict(), by_node(chosen, posterior.graphs))

    return tabulate(table_of, result, group, var_name)


def centrality_draws(
    posterior: Posterior,
    measures: list[str],
    communities: Any,
    weighted: bool,
    draws: int | None,
    observed: str | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give centralities by (sample, measure and node), those of lagged effects included."""
    graphs, of_graph = posterior.graphs, [each for each in measures if each not in LAGGED_MEASURES]
    codes = None if communities is None else read_communities(communities, graphs.names).codes
    if weighted or _WEIGHTED & set(measures):
        weights = draw_partials(posterior.gaussians(observed), draws, rng)
    else:
        weights = edge_indicators(graphs, draws)
    samples = centralities(weights, graphs.n_nodes, of_graph or ["degree"], codes, weighted)
    if of_graph == measures:
        return samples
    found = dict(zip(of_graph, np.hsplit(samples, max(len(of_graph), 1)), strict=False))
    found |= LaggedEffects(posterior).strengths(len(samples))
    return np.hstack([found[measure] for measure in measures])


def chosen_measures(
    measures: str | Sequence[str], communities: Any, others: tuple[str, ...] = ()
) -> list[str]:
    """Check the measures. With communities, the default ones include the bridges."""
    if measures is MEASURES and communities is not None:
        measures = MEASURES + BRIDGE_MEASURES
    chosen = choices("measures", measures, MEASURES + BRIDGE_MEASURES + others)
    if communities is None and (bridges := [each for each in chosen if each in BRIDGE_MEASURES]):
        raise ValueError(f"The measure {bridges[0]!r} needs the variables' communities=.")
    return chosen


def by_node(measures: list[str], graphs: GraphDraws) -> pd.MultiIndex:
    """Label the columns of `centralities`."""
    # Levels are left in this order, so that pandas sees the index as sorted.
    levels = [pd.Index(measures), graphs.index("node")]
    codes = np.indices((len(measures), graphs.n_nodes)).reshape(2, -1)
    return pd.MultiIndex(levels, codes, names=["measure", "node"])


def centralities(
    partials: sparse.csr_array,
    n_nodes: int,
    measures: list[str],
    community: np.ndarray | None,
    weighted: bool,
) -> np.ndarray:
    """Give (sample, measure and node) centralities of (sample, pair) partial correlations."""
    first, second = np.triu_indices(n_nodes, 1)
    samples = np.empty((partials.shape[0], len(measures), n_nodes))
    for sample, found in enumerate(samples):
        entries = slice(partials.indptr[sample], partials.indptr[sample + 1])
        pairs, weights = partials.indices[entries], np.tile(partials.data[entries], 2)
        ends = np.concatenate([first[pairs], second[pairs]])
        others = np.roll(ends, len(pairs))
        values = {
            "degree": np.bincount(ends, minlength=n_nodes),
            "strength": np.bincount(ends, np.abs(weights), n_nodes),
            "expected_influence": np.bincount(ends, weights, n_nodes),
        }
        if community is not None:
            bridges = weights * (community[ends] != community[others])
            values["bridge_strength"] = np.bincount(ends, np.abs(bridges), n_nodes)
            values["bridge_expected_influence"] = np.bincount(ends, bridges, n_nodes)
        if any(measure not in values for measure in measures):
            start, order = np.append(0, np.cumsum(values["degree"])), np.argsort(ends)
            if weighted:
                paths = weighted_centralities(start, others[order], 1 / np.abs(weights[order]))
            else:
                paths = path_centralities(start, others[order])
            values["closeness"], values["betweenness"] = paths
        found[:] = [values[measure] for measure in measures]
    return samples.reshape(len(samples), -1)


def checked_threshold(threshold: float) -> float:
    return threshold if threshold in (0, 1) else check_probability("threshold", threshold)


def to_networkx(
    result: Result,
    threshold: float = 0.5,
    *,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> "nx.Graph":
    """Give the graph of the edges whose probability is above a threshold.

    Where every draw is chordal, a graph put together edge by edge still need not be. If it is not,
    a warning says so.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    threshold : float
        From 0 to 1. The default gives the median graph.
    var_name, observed, random_seed
        As in `edge_summary`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    networkx.Graph
        With every variable as a node. Edges carry ``probability`` and, if the model has data,
        ``partial_correlation``. The graph carries ``chordal`` and ``threshold``.
    """
    import networkx as nx

    threshold = checked_threshold(threshold)
    posterior = read_posterior(result, group, var_name)
    graphs, probability = posterior.graphs, posterior.pair_probabilities()[0]
    gaussians, rng = chosen_gaussians(posterior, observed), make_rng(random_seed)
    partial = partial_correlations(posterior, gaussians, 0.95, None, rng).mean
    kept = probability > threshold
    chordal = bool(is_chordal(adjacency_from_edges(kept, graphs.n_nodes)))
    if graphs.is_decomposable and not chordal:
        warn_at_call(
            f"The graph of the edges with a probability above {threshold} is not chordal, though "
            "every draw is: the draws disagree on which chord a cycle has. It is a summary, not a "
            "model that could have been drawn; top_graphs lists those.",
            UserWarning,
        )
    network = nx.Graph(chordal=chordal, threshold=threshold)
    network.add_nodes_from(graphs.names)
    first, second = np.triu_indices(graphs.n_nodes, 1)
    for pair in np.flatnonzero(kept):
        values = {"probability": float(probability[pair])}
        if not np.isnan(partial[pair]):
            values["partial_correlation"] = float(partial[pair])
        network.add_edge(graphs.names[first[pair]], graphs.names[second[pair]], **values)
    return network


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

    Node ``v`` has the neighbours ``neighbours[start[v]:start[v + 1]]``. A shortest path crosses
    each biconnected block once, so Brandes's (2001) algorithm runs on one block at a time, with
    each node standing for all that are reached through it (Puzis et al. 2012).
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
        betweenness[node] = max(betweenness[node] + pairs, 0)
    return closeness, betweenness / max((n_nodes - 1) * (n_nodes - 2), 1)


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
