"""What one edge adds to the log marginal likelihood.

Joining i and j, whose common neighbours are T, changes the score by
``f(T+i+j) + f(T) - f(T+i) - f(T+j)``. The determinants on T cancel, which leaves the two variances
and the correlation of i and j given T, and a term in the size of T.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_ggm.compiled.jit import inlined
from pymc_ggm.gaussian.score import Evidence, factor_block


class GainTerms(NamedTuple):
    """The normalising constants in a score: a location, degrees of freedom and a sign each."""

    locations: np.ndarray
    dfs: np.ndarray
    signs: np.ndarray
    by_size: np.ndarray


def empty_score(data: Evidence) -> float:
    """Give the log marginal likelihood of the graph with no edge."""
    before = np.diag(data.location) if np.ndim(data.phi) else data.phi
    shape, new_shape = data.delta / 2, (data.delta + data.n) / 2
    by_node = shape * np.log(before) - new_shape * np.log(before + np.diag(data.scatter))
    shared = math.lgamma(new_shape) - math.lgamma(shape) - data.n / 2 * math.log(math.pi)
    return float(np.sum(by_node + shared))


def gain_terms(evidence: Sequence[Evidence], n_nodes: int) -> GainTerms:
    """Gather the terms of any number of data sets on one graph."""
    sizes = np.arange(n_nodes)
    by_size = np.zeros(n_nodes)
    terms = []
    for data in evidence:
        for df, sign in ((data.delta + data.n, 1), (data.delta, -1)):
            by_size += sign * (gammaln((sizes + df + 1) / 2) - gammaln((sizes + df) / 2))
        terms.append((data.posterior_location, data.delta + data.n, -1.0))
        if np.ndim(data.phi) == 0:
            by_size += math.log(data.phi)
        else:
            terms.append((data.location, data.delta, 1.0))
    return GainTerms(
        np.array([term[0] for term in terms], float).reshape(len(terms), n_nodes, n_nodes),
        np.array([term[1] for term in terms], float),
        np.array([term[2] for term in terms], float),
        by_size,
    )


@inlined
def likelihood_gain(terms: GainTerms, members: np.ndarray, size: int, factor: np.ndarray) -> float:
    """Give the gain of the edge between the two members that follow the first ``size``."""
    gain = terms.by_size[size]
    for term in range(len(terms.dfs)):
        factor_block(terms.locations[term], members, size + 2, factor)
        first_variance, residual = factor[size, size], factor[size + 1, size + 1]
        second_variance = residual + factor[size + 1, size] ** 2 * first_variance
        dependence = (size + terms.dfs[term] + 1) * math.log(residual / second_variance)
        spread = math.log(first_variance * second_variance)
        gain += terms.signs[term] * (dependence + spread) / 2
    return gain
