"""The prior probability of each edge. Among decomposable graphs it is not r."""

from contextlib import suppress

import numpy as np
from scipy.special import softmax

from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.chordal.enumeration import MAX_ENUMERATED_NODES, enumerate_graphs
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.samplers.alike_pairs import pool_alike_pairs
from pymc_ggm.samplers.decomposable.prior_chain import prior_edge_probabilities


def edge_prior(prior: GraphPrior, rng: np.random.Generator) -> np.ndarray:
    """Give a prior's edge probabilities: exactly where graphs can be counted, else by sampling."""
    constraints, pairs = prior.constraints, np.triu_indices(prior.n_nodes, 1)
    n_edges, by_pair = np.arange(prior.n_pairs + 1), prior.log_weight_by_pair()
    fixed = (constraints.required | constraints.forbidden)[pairs]
    if by_pair is None and not fixed.any():
        with suppress(ValueError):
            by_count = softmax(log_counts(constraints) + prior.log_weight_by_count(n_edges))
            return np.full(prior.n_pairs, by_count @ n_edges / prior.n_pairs)
    if prior.n_nodes <= MAX_ENUMERATED_NODES:
        edges = enumerate_graphs(constraints).edges
        weights = prior.log_weight_by_count(n_edges)[edges.sum(axis=1)]
        return edge_shares(edges, weights if by_pair is None else weights + edges @ by_pair[pairs])

    sampled = pool_alike_pairs(prior_edge_probabilities(prior, rng), prior)[pairs]
    # A free pair that never changed in the sample has unknown odds, not infinite ones.
    sampled[(sampled <= 0) | (sampled >= 1)] = np.nan
    return np.where(fixed, constraints.required[pairs], sampled)


def edge_shares(edges: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Sum both sides, so that an edge that every graph has gets exactly 1."""
    weights = softmax(log_weights)
    sides = np.array([np.bincount(joined, weights, minlength=2) for joined in edges.T])
    return sides[:, 1] / sides.sum(axis=1)
