"""Priors on the edges of a fit's networks: fixed odds, or odds that follow the other groups."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_ggm.samplers.protocol import Prior

# Beyond this, groups hold each other's edges so firmly that chains stop mixing, and gain little.
MOST_SIMILARITY = 0.75
_SIMILARITIES = (np.arange(25) + 0.5) * MOST_SIMILARITY / 25


class RelatedGroups(NamedTuple):
    """Among the first ``n_groups`` networks, a pair is likelier to be an edge where others have it.

    Each pair's chance of an edge is common to those groups, and is integrated out. It is
    ``Beta(r * s, (1 - r) * s)`` with ``s = 1 / similarity - 1``, so that two groups' edges have the
    correlation ``similarity``. The weights are then cut to the graphs that are allowed.
    """

    similarity: float
    n_groups: int

    def given(self, prior: Prior, network: int, graphs: np.ndarray) -> Prior:
        """Give a network's prior where all have these graphs, or averages of graphs."""
        if network >= self.n_groups:
            return prior
        others = graphs[: self.n_groups].sum(axis=0) - graphs[network]
        r = edge_chance(np.asarray(prior.r), self.similarity, others, self.n_groups - 1)
        return prior.at(prior.tau, r)

    def constants(self) -> dict[str, float]:
        return {"similarity": self.similarity} if self.n_groups else {}


# With no groups, every network keeps its own prior.
FIXED_ODDS = RelatedGroups(0.0, 0)


def edge_chance(
    r: np.ndarray, similarity: float, n_with_edge: np.ndarray, n_seen: int
) -> np.ndarray:
    """Give the chance of an edge in one more group, as in Polya's urn."""
    rest = 1 - similarity
    return (rest * r + similarity * n_with_edge) / (rest + similarity * n_seen)


def estimate_similarity(probabilities: np.ndarray, prior: Prior) -> float:
    """Give the posterior mean, from (group, pair) edge probabilities of fits that were not tied.

    The similarity is uniform up to its limit, and the pairs are taken as independent.
    """
    constraints = prior.constraints
    pairs = np.triu_indices(constraints.n_nodes, 1)
    is_free = ~(constraints.required | constraints.forbidden)[pairs]
    r = np.broadcast_to(np.asarray(prior.r), constraints.required.shape)[pairs][is_free]
    weights = softmax([_log_likelihood(probabilities[:, is_free], r, s) for s in _SIMILARITIES])
    return float(weights @ _SIMILARITIES)


def _log_likelihood(probabilities: np.ndarray, r: np.ndarray, similarity: float) -> float:
    """Sum over the number of groups with the edge, one group after another."""
    by_count, total = np.ones((1, len(r))), 0.0
    for n_seen, probability in enumerate(probabilities):
        chance = edge_chance(r, similarity, np.arange(n_seen + 1)[:, None], n_seen)
        present = by_count * chance * probability / r
        absent = by_count * (1 - chance) * (1 - probability) / (1 - r)
        by_count = np.pad(present, ((1, 0), (0, 0))) + np.pad(absent, ((0, 1), (0, 0)))
        total += np.log(by_count.sum(axis=0)).sum()
        by_count /= by_count.sum(axis=0)
    return total
