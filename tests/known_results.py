"""Results with a known posterior, and that posterior worked out with networkx and NumPy."""

import math
import warnings
from functools import cache
from itertools import combinations, product

import networkx as nx
import numpy as np
from scipy.special import logsumexp, multigammaln, softmax

from pymc_ggm import DataWarning
from pymc_ggm.chordal.ordering import to_edge_lists
from pymc_ggm.data.table import prepare
from pymc_ggm.results.layout import Fit, build_result
from pymc_ggm.samplers.kinds import choose_prior
from pymc_ggm.samplers.protocol import PriorOptions
from pymc_ggm.samplers.trace import Trace

UNSET = {"tau": None, "r": None, "required": None, "forbidden": None, "max_clique": None}


def result_of(graphs, data=None, *, dense=True, stats=None, prepared=None, parts=None, **prior):
    """Lay out (chain, draw, p, p) graphs as `fit` would; the data default to noise."""
    if data is None:
        data = np.random.default_rng(0).normal(size=(30, graphs.shape[-1]))
    table, chosen = table_and_prior(data, prepared, prior)
    stats, parts = stats or {"lp": np.zeros(graphs.shape[:2])}, dict(parts or {})
    kept, cells = parts.pop("imputed", ([], None))
    traces = [
        Trace(
            edges,
            {name: values[chain] for name, values in stats.items()},
            latent={int(draw): {"value": cells[chain, k]} for k, draw in enumerate(kept)},
        )
        for chain, edges in enumerate(to_edge_lists(graphs))
    ]
    return build_result(Fit(table, chosen, traces, dense, **parts))


def log_weight(prior, graph):
    """Give a graph's unnormalised log probability, minus infinity if it is not allowed."""
    if not prior.constraints.allows(graph):
        return -np.inf
    pairs = np.triu_indices(len(graph), 1)
    if prior.r is None:
        return -np.log(float(math.comb(prior.n_pairs, np.count_nonzero(graph[pairs]))))
    r = np.broadcast_to(prior.r, graph.shape)[pairs]
    return np.log(np.where(graph[pairs], r, 1 - r)).sum()


def table_and_prior(data, prepared, prior):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        table = prepare(data, **(prepared or {}))
    defaults = {"prior": "empirical_bayes", "delta": 1.0} | UNSET
    if "prior" not in prior:
        defaults |= {"tau": 1.0, "r": 0.5}
    return table, choose_prior(table, PriorOptions(**(defaults | prior)))


def exact_result(data, *, chains=2, draws=1000, seed=0, dense=True, prepared=None, **prior):
    """Draw graphs independently from the exact posterior."""
    exact = Exact.of(data, prepared, **prior)
    picks = np.random.default_rng(seed).choice(len(exact.graphs), (chains, draws), p=exact.weights)
    stats = {"lp": np.log(exact.weights[picks])}
    return result_of(
        exact.graphs[picks], data, dense=dense, stats=stats, prepared=prepared, **prior
    )


def adjacency(n_nodes, *edges):
    graph = np.zeros((n_nodes, n_nodes), np.int8)
    for i, j in edges:
        graph[i, j] = graph[j, i] = 1
    return graph


@cache
def chordal_graphs(n_nodes):
    """Give all chordal graphs, the subsets of nodes, and each subset's sign in each graph.

    A clique counts 1, and a separator -1 for each time that a junction tree has it.
    """
    pairs = list(combinations(range(n_nodes), 2))
    subsets = [s for size in range(1, n_nodes + 1) for s in combinations(range(n_nodes), size)]
    graphs, signs = [], []
    for chosen in product([0, 1], repeat=len(pairs)):
        graph = adjacency(n_nodes, *(pair for pair, on in zip(pairs, chosen, strict=True) if on))
        network = nx.from_numpy_array(graph)
        if not nx.is_chordal(network):
            continue
        cliques = [set(clique) for clique in nx.find_cliques(network)]
        overlaps = nx.Graph()
        for a, b in combinations(range(len(cliques)), 2):
            overlaps.add_edge(a, b, weight=len(cliques[a] & cliques[b]))
        separators = [cliques[a] & cliques[b] for a, b in nx.maximum_spanning_tree(overlaps).edges]
        graphs.append(graph)
        signs.append([cliques.count(set(s)) - separators.count(set(s)) for s in subsets])
    return np.array(graphs), subsets, np.array(signs)


class Exact:
    """The posterior for a scatter, given the log prior weight of each of `chordal_graphs`."""

    def __init__(self, scatter, n, location, delta, log_prior):
        self.graphs, self.subsets, self.signs = chordal_graphs(len(scatter))
        self.scatter, self.n, self.location, self.delta = scatter, n, location, delta
        self.log_prior = log_prior
        self.log_evidence = logsumexp(self.log_joint(scatter, n))
        self.weights = softmax(self.log_joint(scatter, n))

    @classmethod
    def of(cls, data, prepared=None, **prior):
        table, chosen = table_and_prior(data, prepared, prior)
        graph_prior, evidence = chosen.graph_prior(), chosen.evidence(table.scatter, table.n)
        log_prior = np.array([log_weight(graph_prior, g) for g in chordal_graphs(table.n_nodes)[0]])
        return cls(table.scatter, table.n, evidence.location, evidence.delta, log_prior)

    def log_joint(self, scatter, n):
        def log_h(df, block):
            shape = (len(block) + df - 1) / 2
            return shape * np.linalg.slogdet(block / 2)[1] - multigammaln(shape, len(block))

        scores = [
            log_h(self.delta, self.location[np.ix_(s, s)])
            - log_h(self.delta + n, (self.location + scatter)[np.ix_(s, s)])
            - n * len(s) / 2 * np.log(2 * np.pi)
            for s in self.subsets
        ]
        return self.log_prior + self.signs @ scores

    def edge_probabilities(self):
        return np.tensordot(self.weights, self.graphs, 1)

    def prior_probabilities(self):
        return np.tensordot(softmax(self.log_prior), self.graphs, 1)

    def mean_precision(self, weights=None):
        weights = self.weights if weights is None else weights
        total = np.zeros_like(self.scatter)
        for subset, share in zip(self.subsets, weights @ self.signs, strict=True):
            block = np.ix_(subset, subset)
            inverse = np.linalg.inv((self.location + self.scatter)[block])
            total[block] += share * (self.delta + self.n + len(subset) - 1) * inverse
        return total

    def log_predictive(self, row, inflation=1.0):
        """Give a new row's density as a ratio of evidences, its covariance times ``inflation``."""
        scatter = self.scatter + np.outer(row, row) / inflation
        log_ratio = logsumexp(self.log_joint(scatter, self.n + 1)) - self.log_evidence
        return log_ratio - len(row) / 2 * np.log(inflation)

    def draw_partials(self, size, rng):
        """Draw partial correlations from Wishart matrices, one simplicial node at a time."""
        partials = []
        for graph, times in zip(self.graphs, rng.multinomial(size, self.weights), strict=True):
            precision = np.zeros((times, *graph.shape))
            left = nx.from_numpy_array(graph)
            while times and len(left):
                node = next(v for v in left if nx.density(left.subgraph([v, *left[v]])) in (0, 1))
                family = [node, *left[node]]
                block = (self.location + self.scatter)[np.ix_(family, family)]
                df = int(self.delta + self.n + len(family) - 1)
                # The first row of a Wishart matrix: a sum of df outer products of normals.
                first = rng.chisquare(df, (times, 1))
                rest = np.sqrt(first) * rng.standard_normal((times, len(family) - 1))
                root = np.linalg.cholesky(np.linalg.inv(block))
                row = root[0, 0] * np.hstack([first, rest]) @ root.T
                term = row[:, :, None] * row[:, None, :] / row[:, :1, None]
                precision[np.ix_(range(times), family, family)] += term
                left.remove_node(node)
            root = np.sqrt(np.einsum("sii->si", precision))
            partials.append(-precision / root[:, :, None] / root[:, None, :])
        return np.concatenate(partials)


def by_pair(table, column, names):
    """Give a column of a table of pairs along the upper triangle by row."""
    return (
        table.set_index(["node", "node_bis"])[column].loc[list(combinations(names, 2))].to_numpy()
    )


def upper(matrices):
    return matrices[(..., *np.triu_indices(matrices.shape[-1], 1))]
