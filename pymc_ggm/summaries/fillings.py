"""Edges that a decomposable graph has only because it may not leave a cycle open.

Such an edge is held: taking it out would leave a cycle without a chord. And its partial
correlation is as near 0 as noise allows, which is rare among edges that are real.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.special import logsumexp

from pymc_ggm.results.gaussians import GaussianPosterior
from pymc_ggm.results.graph_draws import GraphDraws, read_graphs
from pymc_ggm.results.groups import Result
from pymc_ggm.results.layout import PAIR, is_fit, read_prior
from pymc_ggm.results.reader import read_gaussians
from pymc_ggm.summaries.partials import draw_partials, pair_position

# The Bayes factor for "some held edges are 0" that counts as beyond chance.
BEYOND_CHANCE = 20.0
_GRAPHS, _PRECISIONS, _FEWEST_VALUES = 60, 240, 8
# The shares of fillings among the held edges, over which the Bayes factor averages.
_SHARES = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97])[:, None]
# Partial correlations drawn from the default prior have about this multiple of `_survey`'s size.
_PRIOR_WIDTH = 1.2


class Fillings(NamedTuple):
    """``marked`` follows the upper triangle by row, and ``expected`` counts fillings in a draw."""

    marked: np.ndarray
    expected: float
    log_bayes_factor: float


def filled_cycles(result: Result) -> pd.DataFrame:
    """List a fit's probable edges that look like fillings, by ``node`` and ``node_bis``.

    ``attrs`` has ``beyond_chance``, the ``log_bayes_factor`` behind it, and ``expected``: the
    fillings in a typical draw, of which few may be probable, as a cycle has many ways to be filled.
    """
    graphs = read_graphs(result)
    found = find_fillings(result, graphs, None)
    ends = np.triu_indices(graphs.n_nodes, 1)
    table = pd.DataFrame(
        {dim: graphs.index(dim)[end[found.marked]] for dim, end in zip(PAIR, ends, strict=True)}
    )
    table.attrs = {
        "beyond_chance": bool(found.log_bayes_factor > np.log(BEYOND_CHANCE)),
        "log_bayes_factor": found.log_bayes_factor,
        "expected": found.expected,
    }
    return table


def find_fillings(result: Result, graphs: GraphDraws, observed: str | None) -> Fillings:
    """Weigh, for each held edge, a partial correlation of 0 against one from the prior."""
    n_nodes = graphs.n_nodes
    marked = np.zeros(n_nodes * (n_nodes - 1) // 2, bool)
    if not graphs.is_decomposable:
        return Fillings(marked, 0.0, 0.0)
    present, held, shape = _survey(graphs)
    if is_fit(result):
        held[read_prior(result).constraints.required[np.triu_indices(n_nodes, 1)]] = 0.0
    if not held.any():
        return Fillings(marked, 0.0, 0.0)
    posterior = read_gaussians(result, graphs.var_name, observed)
    pairs, mean, spread = _strengths(posterior, np.flatnonzero(held))
    present, held, width = present[pairs], held[pairs], _PRIOR_WIDTH * shape[pairs]
    log_odds = stats.norm.logpdf(mean, 0, spread) - stats.norm.logpdf(
        mean, 0, np.hypot(width, spread)
    )
    by_edge = np.logaddexp(np.log1p(-_SHARES), np.log(_SHARES) + log_odds)
    by_share = by_edge @ held
    share = _SHARES[by_share.argmax()]
    is_filling = np.exp(np.log(share) + log_odds - by_edge[by_share.argmax()])
    errors = graphs.errors
    probable = pair_position(*np.divmod(errors.codes[errors.probability > 0.5], n_nodes), n_nodes)
    marked[pairs] = (log_odds > 0) & (held > present / 2) & np.isin(pairs, probable)
    return Fillings(
        marked, float(is_filling @ held), float(logsumexp(by_share, b=1 / len(_SHARES)))
    )


def _survey(graphs: GraphDraws) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each pair's share of draws with the edge, with it held, and the edge's natural size.

    Under a Wishart prior an edge is weaker the more neighbours its ends have, but for shared ones.
    """
    n_nodes = graphs.n_nodes
    lists = np.concatenate(
        graphs.edge_lists[:, graphs.spaced(np.arange(graphs.n_draws), None, _GRAPHS)]
    )
    draw, slot = np.nonzero(lists >= 0)
    ends = np.divmod(lists[draw, slot], n_nodes)
    # All the draws as the parts of one graph.
    first, second = (end + draw * n_nodes for end in ends)
    size = (len(lists) * n_nodes,) * 2
    graph = sparse.csr_array((np.ones(len(draw), np.float32), (first, second)), size)
    graph = graph + graph.T
    shared = graph[first].multiply(graph[second])
    n_shared, degree = shared.sum(axis=1), graph.sum(axis=1)
    is_held = (shared @ graph).multiply(shared).sum(axis=1) < n_shared * (n_shared - 1)
    shape = np.sqrt((1 + n_shared) / (1 + degree[first]) / (1 + degree[second]))
    pairs, n_pairs = pair_position(*ends, n_nodes), n_nodes * (n_nodes - 1) // 2
    present, held, shapes = (
        np.bincount(pairs, weights, n_pairs) for weights in (np.ones(len(pairs)), is_held, shape)
    )
    return present / len(lists), held / len(lists), shapes / np.maximum(present, 1)


def _strengths(
    posterior: GaussianPosterior, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the pairs that are often joined, and their partial correlations' mean and sd if so."""
    graphs = posterior.graphs
    draws = min(graphs.n_draws, -(-_PRECISIONS // graphs.n_chains))
    values = draw_partials(posterior, draws, np.random.default_rng(0)).tocsc()[:, pairs]
    counts = np.diff(values.indptr)
    values, enough = values[:, counts >= _FEWEST_VALUES], counts >= _FEWEST_VALUES
    mean = values.sum(axis=0) / counts[enough]
    squares = values.power(2).sum(axis=0) - counts[enough] * mean**2
    return pairs[enough], mean, np.sqrt(np.maximum(squares, 1e-14) / (counts[enough] - 1))
