"""The structure of a network: how central each node is, and which nodes belong together."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import squareform

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data import arguments
from pymc_ggm.data.arguments import Seed, choice, choices, make_rng, node_position, probability
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.memory import require_memory
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import interval
from pymc_ggm.posterior.read import Result, tabulate
from pymc_ggm.summaries.temporal import LaggedEffects

MEASURES = ("degree", "strength", "expected_influence", "closeness", "betweenness")
BRIDGE_MEASURES = ("bridge_strength", "bridge_expected_influence")
LAGGED_MEASURES = ("in_strength", "out_strength")
_WEIGHTED = {"strength", "expected_influence", *BRIDGE_MEASURES}
# networkx takes a tenth of a second for a thousand nodes, so a large graph gets fewer draws.
_FEWEST_PARTITIONS, _MOST_PARTITIONS, _NODES_IN_ALL = 100, 1000, 20_000
_BYTES_A_CONTRAST = 200


def read_communities(communities: Any, names: tuple[Hashable, ...]) -> tuple[np.ndarray, list]:
    """Read labels by name or in the nodes' order, or lists of members with or without labels.

    Give each node's code, and the labels that the codes stand for.
    """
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
    return np.array([labels.index(found[node]) for node in range(len(names))]), labels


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
        is_bridge = np.not_equal(*read_communities(communities, names)[0][ends])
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
    # The paths from a leaf are those from its neighbour, which stands in for it.
    is_leaf = start[1:] - start[:-1] == 1
    for source in range(size):
        own = neighbours[start[source] : start[source + 1]]
        if is_leaf[source] and not is_leaf[own[0]]:
            continue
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
        total, leaves = 0.0, own[is_leaf[own]]
        for node in queue[1:reached]:
            total += distance[node]
            crossings[node] += n_paths[node] * onward[node] * (1 + len(leaves))
        crossings[source] += len(leaves) * (reached - 2)
        closeness[source] = (reached - 1) ** 2 / max(total * (size - 1), 1)
        closeness[leaves] = (reached - 1) ** 2 / max((total + reached - 2) * (size - 1), 1)
    return closeness, crossings / max((size - 1) * (size - 2), 1)


class _Attribute(pd.DataFrame):
    """A table in another's ``attrs``, which pandas copies at each step, and compares to print."""

    def __deepcopy__(self, memo: Any = None) -> "_Attribute":
        return self

    def __eq__(self, other: Any) -> Any:
        return self is other if isinstance(other, _Attribute) else super().__eq__(other)


def communities(
    result: Result,
    *,
    resolution: float = 1.0,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> pd.DataFrame:
    """Find the sets of variables that are more tied to each other than to the rest.

    Each draw of the network, weighted by the sizes of its partial correlations, is split by
    networkx's Louvain algorithm (Blondel, Guillaume, Lambiotte and Lefebvre 2008). Sets of
    variables are then joined for as long as their members share a community in over half of the
    draws, on average.

    The algorithm splits almost any sparse network, even a chain. So a high ``probability`` says
    that the split does not rest on noise, and not that the variables come in distinct kinds.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    resolution : float
        That of modularity. A higher one gives smaller communities.
    draws : int, optional
        Draws a chain. By default up to 1000 in all, and down to 100 from 200 variables on.
    var_name, observed, random_seed, group
        As in `centrality`.

    Returns
    -------
    DataFrame
        One row a node, which any ``communities=`` argument takes. ``community`` counts from 1,
        the largest first; a node without edges has its own. ``probability`` is the share of the
        draws that put the node there, once each draw's communities are matched with these.

        ``attrs["together"]`` is a table of each pair's probability of sharing a community.

    Examples
    --------
    >>> found = ggm.communities(result)
    >>> ggm.plot_graph(result, communities=found)
    """
    resolution = arguments.positive("resolution", resolution)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        gaussians, nodes = posterior.gaussians(observed), posterior.index("node")
        ends, rng = np.array(np.triu_indices(len(nodes), 1)), make_rng(random_seed)
        samples = int(np.clip(_NODES_IN_ALL / len(nodes), _FEWEST_PARTITIONS, _MOST_PARTITIONS))
        weights = abs(gaussians.partials(gaussians.select(draws, samples), rng))
        partitions = np.empty((weights.shape[0], len(nodes)), int)
        for sample, labels in enumerate(partitions):
            own, network = weights[[sample]], nx.empty_graph(len(nodes))
            edges = zip(*ends[:, own.indices].tolist(), own.data.tolist(), strict=True)
            network.add_weighted_edges_from(edges)
            seed = int(rng.integers(2**32))
            parts = nx.community.louvain_communities(network, resolution=resolution, seed=seed)
            for number, members in enumerate(parts):
                labels[list(members)] = number
        shares = np.divide(sum(each[:, None] == each for each in partitions), len(partitions))
        found = _consensus(shares)
        agreement = np.mean([_agrees(each, found) for each in partitions], axis=0)
        table = pd.DataFrame({"community": found + 1, "probability": agreement}, nodes)
        table.attrs["together"] = _Attribute(shares, nodes, nodes.rename("node_bis"))
        return table

    return tabulate(table_of, result, group, var_name)


def _consensus(shares: np.ndarray) -> np.ndarray:
    """Cluster by average linkage, and number the clusters from the largest down."""
    tree = linkage(squareform(1 - shares, checks=False), "average")
    labels = pd.factorize(fcluster(tree, np.nextafter(0.5, 0), "distance"))[0]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _agrees(drawn: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Mark the nodes that keep their community, under the matching that keeps the most."""
    overlaps = np.zeros((drawn.max() + 1, found.max() + 1))
    np.add.at(overlaps, (drawn, found), 1)
    is_matched = np.zeros(overlaps.shape, bool)
    is_matched[linear_sum_assignment(overlaps, maximize=True)] = True
    return is_matched[drawn, found]


def contrasts(
    result: Result,
    of: str = "strength",
    *,
    among: Sequence[Hashable] | None = None,
    threshold: float = 0.5,
    communities: Any = None,
    weighted: bool = False,
    prob: float = 0.95,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> pd.DataFrame:
    """Say whether one node is more central than another, or one edge larger than another.

    Each difference is taken within a draw, so it allows for the errors that the two share, which
    their own intervals do not show. No correction is made for the number of pairs.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    of : str
        A measure of `centrality`, or ``"edges"`` for the signed partial correlations.
    among : list of names, optional
        Compare only these nodes, or the edges between them. The network is still the whole one.
    threshold : float
        Edges with a lower probability are not compared. With 0, all pairs are.
    communities, weighted, prob, draws, var_name, observed, random_seed, group
        As in `centrality`.

    Returns
    -------
    DataFrame
        One row a pair, in the variables' order: ``node`` and ``node_bis``, or ``edge`` and
        ``edge_bis`` with labels such as ``"a -- b"``. ``difference`` is the mean of the first less
        the second, and ``lower`` to ``upper`` its interval. ``probability`` is that of a
        difference above 0. Degrees and absent edges can tie, so the rest need not be below 0.

    Examples
    --------
    >>> ggm.contrasts(result, "strength").query("lower > 0 or upper < 0")
    """
    measures = MEASURES + BRIDGE_MEASURES + LAGGED_MEASURES
    if choice("of", of, ["edges", *measures]) != "edges":
        chosen_measures(of, communities, LAGGED_MEASURES)
    prob = probability("prob", prob)
    threshold = 0.0 if threshold == 0 else probability("threshold", threshold)
    weighted = choice("weighted", weighted, [True, False])
    among = [among] if isinstance(among, str) else among

    def table_of(posterior: Posterior) -> pd.DataFrame:
        names, graphs = posterior.names, posterior.graphs
        named = names if among is None else among
        nodes = sorted({node_position("among", each, names) for each in named})
        if of != "edges":
            how = communities, weighted, draws, observed, random_seed
            samples = centrality_draws(posterior, [of], *how)
            return _differences(samples[:, nodes], posterior.index("node")[nodes], prob)
        gaussians, ends = posterior.gaussians(observed), np.triu_indices(len(names), 1)
        pairs = np.isin(ends, nodes).all(axis=0) & (posterior.pair_probabilities()[0] >= threshold)
        labels = graphs.labels((ends[0] * len(names) + ends[1])[pairs])
        samples = gaussians.partials(gaussians.select(draws), make_rng(random_seed))[:, pairs]
        return _differences(samples, pd.Index(labels, name="edge"), prob)

    return tabulate(table_of, result, group, var_name)


def _differences(samples: Any, labels: pd.Index, prob: float) -> pd.DataFrame:
    """Summarise the differences between all columns of (sample, label) draws."""
    n_pairs = math.comb(len(labels), 2)
    what = f"The contrasts of {len(labels):,} {labels.name}s"
    require_memory(_BYTES_A_CONTRAST * n_pairs, what, "Name fewer variables in among=.")
    samples = samples.toarray() if sparse.issparse(samples) else samples
    first, second = np.triu_indices(len(labels), 1)
    parts = [np.empty((0, 4))]
    for column in range(len(labels) - 1):
        gaps = samples[:, [column]] - samples[:, column + 1 :]
        parts.append(np.column_stack([*interval(gaps, prob), (gaps > 0).mean(axis=0)]))
    ends = pd.DataFrame({labels.name: labels[first], f"{labels.name}_bis": labels[second]})
    columns = ["difference", "lower", "upper", "probability"]
    return ends.join(pd.DataFrame(np.vstack(parts), columns=columns))
