"""Edges that a decomposable graph has only because it may not leave a cycle open.

Such an edge is held: taking it out would leave a cycle without a chord. And its partial
correlation is as near 0 as noise allows, which is rare among edges that are real.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from pymc_ggm.chordal.enumeration import adjacency_from_edges
from pymc_ggm.data.checks.finding import ALARM_RATE, upper_quantile
from pymc_ggm.gaussian.predictors import blocks
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.posterior.base import PAIR, GraphDraws, Posterior, Result, pair_position
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.pair_likelihood import PairEvidence, unit_diagonal

# The Bayes factor for "some held edges are 0" that counts as beyond chance.
BEYOND_CHANCE = 20.0
_GRAPHS = 60
# The shares of fillings among the held edges, over which the Bayes factor averages.
_SHARES = np.array([0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97])[:, None]
# Under the prior, a partial correlation among q variables has about this size over the root of q.
_PRIOR_WIDTH = 1.0
# A pair is estimated with care only if a rough estimate has this share of the z that would count.
_ROUGH_SHARE, _MOST_ESTIMATED = 0.6, 200


class Fillings(NamedTuple):
    """``marked`` follows the upper triangle by row, and ``expected`` counts fillings in a draw."""

    marked: np.ndarray
    expected: float
    log_bayes_factor: float


class _Held(NamedTuple):
    """Pairs, the share of draws that hold each, and its ends and their shared neighbours in one."""

    pairs: np.ndarray
    shares: np.ndarray
    members: list[np.ndarray]


def filled_cycles(result: Result) -> pd.DataFrame:
    """List a fit's probable edges that look like fillings, by ``node`` and ``node_bis``.

    ``attrs`` has ``beyond_chance``, the ``log_bayes_factor`` behind it, and ``expected``: the
    fillings in a typical draw, of which few may be probable, as a cycle has many ways to be filled.
    """
    posterior = read_posterior(result)
    graphs, found = posterior.graphs, find_fillings(posterior)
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


def find_fillings(posterior: Posterior) -> Fillings:
    """Weigh, for each held edge, a partial correlation of 0 against one from the prior."""
    graphs, probability = posterior.graphs, posterior.pair_probabilities()[0]
    marked = np.zeros(len(probability), bool)
    if (given := posterior.graph_conditional()) is None or not given.evidence:
        return Fillings(marked, 0.0, 0.0)
    held = _held_edges(graphs, given.prior.constraints.required)
    if not len(held.pairs):
        return Fillings(marked, 0.0, 0.0)
    log_odds = sum(_log_odds_of_zero(held.members, data) for data in given.evidence)
    by_edge = np.logaddexp(np.log1p(-_SHARES), np.log(_SHARES) + log_odds)
    by_share = by_edge @ held.shares
    best = by_share.argmax()
    expected = _SHARES[best] * np.exp(log_odds - by_edge[best]) @ held.shares
    own = probability[held.pairs]
    marked[held.pairs] = (log_odds > 0) & (own > 0.5) & (held.shares > own / 2)
    return Fillings(marked, float(expected), float(logsumexp(by_share, b=1 / len(_SHARES))))


def _held_edges(graphs: GraphDraws, required: np.ndarray) -> _Held:
    n_nodes, spaced = graphs.n_nodes, graphs.spaced(np.arange(graphs.n_draws), None, _GRAPHS)
    lists = np.concatenate(graphs.edge_lists[:, spaced])
    draw, slot = np.nonzero(lists >= 0)
    ends = np.array(np.divmod(lists[draw, slot], n_nodes))
    # All the draws as the parts of one graph.
    first, second = ends + draw * n_nodes
    size = (len(lists) * n_nodes,) * 2
    graph = sparse.csr_array((np.ones(len(draw), np.float32), (first, second)), size)
    graph = graph + graph.T
    shared = graph[first].multiply(graph[second]).tocsr()
    n_shared = np.diff(shared.indptr)
    is_held = (shared @ graph).multiply(shared).sum(axis=1) < n_shared * (n_shared - 1)
    found = np.flatnonzero(is_held & ~required[*ends])
    pairs, examples, counts = np.unique(
        pair_position(ends[0, found], ends[1, found], n_nodes),
        return_index=True,
        return_counts=True,
    )
    members = [
        np.append(ends[:, k], shared.indices[shared.indptr[k] : shared.indptr[k + 1]] % n_nodes)
        for k in found[examples]
    ]
    return _Held(pairs, counts / len(lists), members)


def _log_odds_of_zero(members: list[np.ndarray], data: SufficientStatistics) -> np.ndarray:
    """Without the edge, its ends would be independent given the neighbours that they share."""
    location, sizes = data.posterior_location, np.array([len(each) for each in members])
    partials = np.empty(len(members))
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        inverses = np.linalg.inv(blocks(location, np.array([members[k] for k in chosen])))
        partials[chosen] = inverses[:, 0, 1] / np.sqrt(inverses[:, 0, 0] * inverses[:, 1, 1])
    scores = np.arctanh(np.clip(partials, -0.999, 0.999))
    noise, width = np.maximum(data.n - sizes - 1, 1) ** -0.5, _PRIOR_WIDTH / np.sqrt(sizes)
    return stats.norm.logpdf(scores, 0, noise) - stats.norm.logpdf(
        scores, 0, np.hypot(width, noise)
    )


class Cut(NamedTuple):
    """The pair that most clearly belongs in the graph. ``limit`` is the z that chance reaches."""

    ends: tuple[Hashable, Hashable] | None
    partial_correlation: float
    z: float
    limit: float


def clearest_cut(posterior: Posterior, inflation: float = 1.0) -> Cut:
    """Estimate the pairs that the median graph cannot join without chords, given their neighbours.

    ``inflation`` is the factor by which other faults make estimates vary more than they should.
    """
    given, names = posterior.graph_conditional(), posterior.names
    first, second = np.triu_indices(len(names), 1)
    is_edge = posterior.pair_probabilities()[0] > 0.5
    limit = upper_quantile(ALARM_RATE / 2 / max(int((~is_edge).sum()), 1))
    found = Cut(None, 0.0, 0.0, limit)
    if given is None or not given.evidence:
        return found
    scatter, graph = Scatter(*given.evidence[0][:2]), adjacency_from_edges(is_edge, len(names))
    rough = np.abs(_residual_correlations(scatter.matrix, graph)[first, second])
    rough[is_edge | given.prior.constraints.forbidden[first, second]] = 0
    pairs = np.argsort(-rough)[:_MOST_ESTIMATED]
    pairs = pairs[rough[pairs] * np.sqrt(scatter.n / inflation) > _ROUGH_SHARE * limit]
    if not len(pairs):
        return found
    estimate, variance = PairEvidence.of_scatter(scatter, inflation).likelihoods(graph, pairs)
    scores = np.abs(estimate) / np.sqrt(variance)
    for best in np.argsort(-scores):
        i, j = first[pairs[best]], second[pairs[best]]
        if _would_open_a_cycle(graph, i, j):
            return Cut((names[i], names[j]), np.tanh(estimate[best]), scores[best], limit)
        if scores[best] < limit:
            break
    return found


def _residual_correlations(scatter: np.ndarray, graph: np.ndarray) -> np.ndarray:
    """Correlate what each node's neighbours leave of it."""
    correlation, weights = unit_diagonal(scatter), np.eye(len(graph))
    correlation[np.diag_indices(len(graph))] += 1e-9
    for node in np.flatnonzero(graph.any(axis=0)):
        others = np.flatnonzero(graph[node])
        block = correlation[np.ix_(others, others)]
        weights[node, others] = -np.linalg.solve(block, correlation[node, others])
    residuals = sparse.csr_array(weights)
    return unit_diagonal(residuals @ (residuals @ correlation).T)


def _would_open_a_cycle(graph: np.ndarray, i: int, j: int) -> bool:
    """Say whether a path joins two nodes without passing a neighbour of both."""
    others = ~(graph[i] & graph[j]).astype(bool)
    component = connected_components(sparse.csr_array(graph * others * others[:, None]))[1]
    return bool(component[i] == component[j])
