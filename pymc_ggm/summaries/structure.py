"""Which variables belong together, and which nodes or edges are stronger than others."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import squareform

from pymc_ggm.data import arguments
from pymc_ggm.data.arguments import Seed, make_rng
from pymc_ggm.memory import require_memory
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import interval
from pymc_ggm.posterior.read import Result, tabulate
from pymc_ggm.summaries import networks

# networkx takes a tenth of a second for a thousand nodes, so a large graph gets fewer draws.
_FEWEST_PARTITIONS, _MOST_PARTITIONS, _NODES_IN_ALL = 100, 1000, 20_000
_BYTES_A_CONTRAST = 200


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
    measures = (*networks.MEASURES, *networks.BRIDGE_MEASURES, *networks.LAGGED_MEASURES)
    if arguments.choice("of", of, ["edges", *measures]) != "edges":
        networks.chosen_measures(of, communities, networks.LAGGED_MEASURES)
    prob = arguments.probability("prob", prob)
    threshold = 0.0 if threshold == 0 else arguments.probability("threshold", threshold)
    weighted = arguments.choice("weighted", weighted, [True, False])
    among = [among] if isinstance(among, str) else among

    def table_of(posterior: Posterior) -> pd.DataFrame:
        names, graphs = posterior.names, posterior.graphs
        named = names if among is None else among
        nodes = sorted({arguments.node_position("among", each, names) for each in named})
        if of != "edges":
            how = communities, weighted, draws, observed, random_seed
            samples = networks.centrality_draws(posterior, [of], *how)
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
