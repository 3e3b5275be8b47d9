"""An independent judge for small models: networkx's graphs, SciPy's densities, and quadrature."""

from functools import cache
from itertools import combinations, product

import networkx as nx
import numpy as np
import pymc as pm
from scipy.special import multigammaln, softmax

import pymc_ggm as ggm


@cache
def chordal_graphs(p):
    """All chordal graphs, as adjacency matrices."""
    pairs = list(combinations(range(p), 2))
    found = []
    for present in product((0, 1), repeat=len(pairs)):
        graph = nx.empty_graph(p)
        graph.add_edges_from(pair for pair, on in zip(pairs, present, strict=True) if on)
        if nx.is_chordal(graph):
            found.append(nx.to_numpy_array(graph, dtype=np.int8))
    return np.array(found)


def n_edges(graphs):
    return graphs.sum(axis=(-2, -1)) // 2


def signed_sets(adjacency):
    """The cliques with the sign 1 and the separators with -1, from a junction tree."""
    cliques = [frozenset(clique) for clique in nx.find_cliques(nx.from_numpy_array(adjacency))]
    overlaps = nx.Graph()
    overlaps.add_weighted_edges_from((a, b, len(a & b)) for a, b in combinations(cliques, 2))
    separators = [a & b for a, b in nx.maximum_spanning_tree(overlaps).edges if a & b]
    return [(tuple(sorted(s)), 1) for s in cliques] + [(tuple(sorted(s)), -1) for s in separators]


@cache
def _incidence(p):
    sets = [s for size in range(1, p + 1) for s in combinations(range(p), size)]
    signs = np.zeros((len(sets), len(chordal_graphs(p))))
    for column, adjacency in enumerate(chordal_graphs(p)):
        for members, sign in signed_sets(adjacency):
            signs[sets.index(members), column] += sign
    return sets, signs


def log_likelihoods(residuals, tau, delta=1.0):
    """The log marginal likelihood of every graph (last axis), over any leading axes of a grid."""
    n, p = residuals.shape[-2:]
    scatter = residuals.swapaxes(-1, -2) @ residuals
    tau, delta = np.asarray(tau, float), np.asarray(delta, float)
    sets, signs = _incidence(p)
    scores = []
    for members in sets:
        c = len(members)
        block = scatter[..., members, :][..., members] + tau[..., None, None] * np.eye(c)
        before, after = (delta + c - 1) / 2, (delta + n + c - 1) / 2
        scores.append(
            before * c * np.log(tau)
            - after * np.linalg.slogdet(block)[1]
            + multigammaln(after, c)
            - multigammaln(before, c)
            - n * c / 2 * np.log(np.pi)
        )
    return np.stack(scores, axis=-1) @ signs


def log_prior(p, r, allowed=True):
    """The normalised prior of every graph (last axis), over any leading axes of r."""
    weights = n_edges(chordal_graphs(p)) * np.log(r / (1 - np.asarray(r)))[..., None]
    weights = np.where(allowed, weights, -np.inf)
    return weights - np.logaddexp.reduce(weights, axis=-1, keepdims=True)


def correlated_rows(n, p, seed):
    """Rows with moderate dependence, so that no edge is certain."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(p) + 0.6 * np.eye(p, k=1) + 0.2 * rng.standard_normal((p, p))
    return rng.standard_normal((n, p)) @ mixing


def as_given(name, graph, tau=None, delta=1.0, mu=0.0, **options):
    """A `GraphicalNormal` whose table is neither centred nor scaled."""
    return ggm.GraphicalNormal(name, graph, tau, delta, mu, scale=1.0, **options)


def sample(model, draws=1500, **options):
    defaults = {"tune": 300, "chains": 2, "cores": 1, "random_seed": 1}
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, model=model, **defaults | quiet | options)


def monte_carlo_error(draws):
    """The standard error of the mean of (chain, draw, ...) values, from 40 batches."""
    batches = np.asarray(draws, float).reshape(40, -1, *np.shape(draws)[2:]).mean(axis=1)
    return batches.std(axis=0, ddof=1) / np.sqrt(40)


def assert_mean(draws, expected):
    error = np.abs(np.mean(np.asarray(draws), axis=(0, 1)) - expected)
    assert (error <= 4 * monte_carlo_error(draws) + 1e-9).all(), error


def assert_edges(draws, log_weights):
    """Compare with the law over graphs, the last axis of ``log_weights``; others are summed out."""
    draws = np.asarray(draws)
    graphs = chordal_graphs(draws.shape[-1])
    law = softmax(log_weights).reshape(-1, len(graphs)).sum(axis=0)
    error, noise = draws.mean(axis=(0, 1)) - np.tensordot(law, graphs, 1), monte_carlo_error(draws)
    assert noise.max() < 0.02
    assert (np.abs(error) < np.maximum(0.02, 4 * noise)).all(), error


def grid_mean(values, log_weights):
    return (softmax(log_weights) * values).sum()


def assert_law(draws, log_weights):
    """Compare each graph's frequency with its probability, and forbid all others."""
    draws = np.asarray(draws)
    visits = (draws[..., None, :, :] == chordal_graphs(draws.shape[-1])).all(axis=(-2, -1))
    law = softmax(log_weights)
    assert visits[..., law > 0].any(axis=-1).all()
    independent = np.sqrt((law + 1 / visits[..., 0].size) / visits[..., 0].size)
    error = np.maximum(monte_carlo_error(visits), independent)
    assert (np.abs(visits.mean(axis=(0, 1)) - law) < 4.5 * error).all()
