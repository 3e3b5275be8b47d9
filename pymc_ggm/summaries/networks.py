"""How central each node is."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.arguments import Seed, choice, choices, make_rng, node_position, probability
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import interval
from pymc_ggm.posterior.read import Result, tabulate
from pymc_ggm.summaries.temporal import LaggedEffects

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
    prob = probability("prob", prob)
    how = communities, choice("weighted", weighted, [True, False]), draws, observed, random_seed

    def table_of(posterior: Posterior) -> pd.DataFrame:
        found = interval(centrality_draws(posterior, chosen, *how), prob)
        return pd.DataFrame(found._asdict(), by_node(chosen, posterior))

    return tabulate(table_of, result, group, var_name)


def centrality_draws(
    posterior: Posterior,
    measures: list[str],
    communities: Any,
    weighted: bool,
    draws: int | None,
    observed: str | None,
    seed: Seed,
) -> np.ndarray:
    """Give centralities by (sample, measure and node), those of lagged effects included."""
    if weighted or _WEIGHTED & set(measures):
        gaussians = posterior.gaussians(observed)
        weights = gaussians.partials(gaussians.select(draws), make_rng(seed))
    else:
        weights = posterior.graphs.edges(draws)
    found = centralities(weights, posterior.names, measures, communities, weighted)
    if set(LAGGED_MEASURES) & set(measures):
        found |= LaggedEffects(posterior).strengths(weights.shape[0])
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


def by_node(measures: list[str], posterior: Posterior) -> pd.MultiIndex:
    """Label centralities that stand side by side."""
    # Levels are left in this order, so that pandas sees the index as sorted.
    codes = np.indices((len(measures), len(posterior.names))).reshape(2, -1)
    return pd.MultiIndex([measures, posterior.index("node")], codes, names=["measure", "node"])


def centralities(
    partials: sparse.csr_array, names: tuple, measures: list[str], communities: Any, weighted: bool
) -> dict[str, np.ndarray]:
    """Give at least these measures by (sample, node), from (sample, pair) partial correlations."""
    ends, nodes = np.array(np.triu_indices(len(names), 1)), sparse.csr_array(np.eye(len(names)))
    to_ends = nodes[ends[0]] + nodes[ends[1]]
    found = {"degree": partials != 0, "strength": abs(partials), "expected_influence": partials}
    if communities is not None:
        is_bridge = np.not_equal(*read_communities(communities, names).codes[ends])
        found["bridge_expected_influence"] = bridges = partials.multiply(is_bridge[None])
        found["bridge_strength"] = abs(bridges)
    found = {name: (values @ to_ends).toarray() for name, values in found.items()}
    if {"closeness", "betweenness"} & set(measures):
        paths, bounds = [], partials.indptr[1:-1]
        by_sample = np.split(partials.indices, bounds), np.split(partials.data, bounds)
        for pairs, sizes, degrees in zip(*by_sample, found["degree"].astype(np.int32), strict=True):
            order, start = np.argsort(ends[:, pairs], axis=None), np.append(0, degrees.cumsum())
            graph = start, ends[::-1, pairs].ravel()[order].astype(np.uint32)
            lengths = 1 / np.abs(np.tile(sizes, 2)[order])
            paths.append(
                weighted_centralities(*graph, lengths) if weighted else path_centralities(*graph)
            )
        found["closeness"], found["betweenness"] = np.swapaxes(paths, 0, 1)
    return found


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
