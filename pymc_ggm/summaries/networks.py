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
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.posterior.base import GraphDraws, Posterior, Result
from pymc_ggm.posterior.read import read_posterior, tabulate
from pymc_ggm.summaries.edges import chosen_gaussians, partial_correlations
from pymc_ggm.summaries.partials import draw_partials, edge_indicators, interval
from pymc_ggm.summaries.temporal import LaggedEffects
from pymc_ggm.summaries.verdicts import checked_evidence, checked_threshold, weigh_pairs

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
                paths = path_centralities(start, others[order].astype(np.uint32))
            values["closeness"], values["betweenness"] = paths
        found[:] = [values[measure] for measure in measures]
    return samples.reshape(len(samples), -1)


def to_networkx(
    result: Result,
    threshold: float | None = None,
    *,
    evidence: float = 10.0,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> "nx.Graph":
    """Give the graph that `plot_graph` draws: the edges that the data favour.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    threshold : float, optional
        Keeps the edges above this probability instead; 0.5 gives the median graph.
    evidence, var_name, observed, random_seed
        As in `edge_summary`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    networkx.Graph
        With every variable as a node. Edges carry ``probability``, ``verdict`` and, if the model
        has data, ``partial_correlation``. The graph carries ``chordal`` and ``threshold``.
    """
    import networkx as nx

    threshold, evidence = checked_threshold(threshold), checked_evidence(evidence)
    posterior = read_posterior(result, group, var_name)
    gaussians, rng = chosen_gaussians(posterior, observed), make_rng(random_seed)
    graphs, pairs = posterior.graphs, weigh_pairs(posterior, gaussians, rng)
    partial = partial_correlations(posterior, gaussians, 0.95, None, rng).mean
    kept, verdicts = pairs.shown(threshold, evidence), pairs.verdicts(evidence)
    chordal = bool(is_chordal(adjacency_from_edges(kept, graphs.n_nodes)))
    network = nx.Graph(chordal=chordal, threshold=threshold)
    network.add_nodes_from(graphs.names)
    first, second = np.triu_indices(graphs.n_nodes, 1)
    for pair in np.flatnonzero(kept):
        values = {"probability": float(pairs.probability[pair]), "verdict": verdicts[pair]}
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
    """Give closeness and betweenness, scaled as networkx scales them (Brandes 2001).

    Node ``v`` has the neighbours ``neighbours[start[v]:start[v + 1]]``.
    """
    size, far = len(start) - 1, np.uint32(2**31)
    closeness, crossings = np.zeros(size), np.zeros(size)
    queue, distance = np.empty(size + 1, np.uint32), np.empty(size, np.uint32)
    tails, heads = np.empty((2, len(neighbours) + 1), np.uint32)
    n_paths, onward = np.empty(size), np.empty(size)
    for source in range(size):
        distance[:], n_paths[:], onward[:] = far, 0.0, 0.0
        queue[0], distance[source], n_paths[source] = source, 0, 1.0
        done, reached, n_steps = 0, 1, 0
        while done < reached:
            node = queue[done]
            done, further = done + 1, distance[node] + np.uint32(1)
            # No branches: the processor could not guess them, and they would double the time.
            for other in neighbours[start[node] : start[node + 1]]:
                known = distance[other]
                queue[reached], tails[n_steps], heads[n_steps] = other, node, other
                reached += known == far
                n_steps += known >= further
                distance[other] = min(known, further)
        for step in range(n_steps):
            n_paths[heads[step]] += n_paths[tails[step]]
        for step in range(n_steps - 1, -1, -1):
            onward[tails[step]] += onward[heads[step]] + 1 / n_paths[heads[step]]
        total = 0.0
        for node in queue[1:reached]:
            total += distance[node]
            crossings[node] += n_paths[node] * onward[node]
        closeness[source] = (reached - 1) ** 2 / max(total * (size - 1), 1)
    return closeness, crossings / max((size - 1) * (size - 2), 1)
