"""Draws from the prior over graphs, which has no direct sampler."""

import numpy as np

from pymc_ggm.chordal.bitset import unpack
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.kernels.sampler import GraphSampler

_DRAWS_FOR_PROBABILITIES = 2000


def _prior_chain(prior: GraphPrior, rng: np.random.Generator) -> tuple[GraphSampler, int]:
    """Give a chain that has left its start, and the moves that part nearly independent draws."""
    sampler = GraphSampler(prior, [], rng=rng)
    moves = 1000 + min(20 * prior.n_pairs, 2 * prior.n_pairs + 100_000)
    sampler.run(5, moves)
    return sampler, moves


def prior_draws(prior: GraphPrior, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw ``size`` adjacency matrices."""
    sampler, moves = _prior_chain(prior, rng)
    return unpack(sampler.run(size, moves).graphs)


def prior_edge_probabilities(prior: GraphPrior, rng: np.random.Generator) -> np.ndarray:
    """Estimate every edge's prior probability, as a symmetric matrix."""
    sampler, moves = _prior_chain(prior, rng)
    n_nodes = prior.n_nodes
    counts = np.zeros(n_nodes**2)
    for _ in range(_DRAWS_FOR_PROBABILITIES // 100):
        codes = sampler.run(100, min(moves, 5000)).edge_lists()
        counts += np.bincount(codes[codes >= 0], minlength=n_nodes**2)
    upper = counts.reshape(n_nodes, n_nodes) / _DRAWS_FOR_PROBABILITIES
    return upper + upper.T
