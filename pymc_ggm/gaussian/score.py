"""The marginal likelihood of a chordal graph, with the covariance integrated out.

It is the sum of f over the cliques, less that over the separators (Dawid and Lauritzen 1993). With
h the inverse Wishart's log constant on a set A, and S the scatter of n rows::

    f(A) = h(delta, phi) - h(delta + n, phi + S) - n |A| log(2 pi) / 2

Joining i and j, whose common neighbours are T, gains ``f(T+i+j) + f(T) - f(T+i) - f(T+j)``. That
leaves only the variances and the correlation of i and j given T, and a term in the size of T.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.compiled.jit import compiled, inlined


class SufficientStatistics(NamedTuple):
    """One table's sufficient statistics, and the hyper-inverse-Wishart prior on its covariance.

    ``phi`` is the prior's location matrix, or the number tau that stands for tau times identity.
    """

    scatter: np.ndarray
    n: float
    delta: float
    phi: float | np.ndarray

    @property
    def location(self) -> np.ndarray:
        phi = self.phi if np.ndim(self.phi) else self.phi * np.eye(len(self.scatter))
        return np.ascontiguousarray(phi, dtype=np.float64)

    @property
    def posterior_location(self) -> np.ndarray:
        return self.location + self.scatter


@compiled(fastmath={"contract"}, _nrt=False)
def factor_block(matrix: np.ndarray, members: np.ndarray, size: int, factor: np.ndarray) -> None:
    """Factor the block of the first ``size`` members as L D L', in place and without allocating.

    ``factor`` gets L below its diagonal and D on it: each member's variance given those before
    it. The upper triangle is scratch. Blocks are too small to repay a call to LAPACK.
    """
    # Unsigned indices spare the checks for negative ones, and rows go in pairs to share loads.
    zero, one, end = np.uint64(0), np.uint64(1), np.uint64(size)
    for column in range(end):
        entries = matrix[np.uint64(members[column])]
        variance = entries[np.uint64(members[column])]
        for k in range(zero, column):
            variance -= factor[column, k] * factor[k, column]
        factor[column, column] = variance
        precision = 1 / variance
        row = column + one
        while row < end:
            other = min(row + one, end - one)
            upper, lower = entries[np.uint64(members[row])], entries[np.uint64(members[other])]
            for k in range(zero, column):
                upper -= factor[column, k] * factor[k, row]
                lower -= factor[column, k] * factor[k, other]
            factor[column, row], factor[column, other] = upper, lower
            factor[row, column], factor[other, column] = upper * precision, lower * precision
            row = other + one


@compiled()
def log_normalizer(members: np.ndarray, df: float, location: np.ndarray) -> float:
    """Give the log of the inverse Wishart's normalising constant on a complete set."""
    size = len(members)
    factor = np.empty((size, size))
    factor_block(location, members, size, factor)
    shape = (size + df - 1) / 2
    total = -size * (size - 1) / 4 * math.log(math.pi)
    for k in range(size):
        total += shape * math.log(factor[k, k] / 2) - math.lgamma(shape - k / 2)
    return total


@compiled()
def set_score(
    members: np.ndarray, location: np.ndarray, posterior: np.ndarray, delta: float, n: float
) -> float:
    """Give the log marginal likelihood of the columns of a complete set."""
    ratio = log_normalizer(members, delta, location) - log_normalizer(members, delta + n, posterior)
    return ratio - n * len(members) / 2 * math.log(2 * math.pi)


@compiled()
def graph_score(
    adjacency: np.ndarray, location: np.ndarray, posterior: np.ndarray, delta: float, n: float
) -> float:
    """Sum the scores of the cliques, less those of the separators."""
    chordal, order, start, parents = perfect_order(adjacency)
    if not chordal:
        return -np.inf
    total = 0.0
    for t in range(len(order)):
        earlier = parents[start[t] : start[t + 1]]
        if t > 0 and len(earlier) <= start[t] - start[t - 1]:
            total -= set_score(earlier, location, posterior, delta, n)
        if t + 1 == len(order) or start[t + 2] - start[t + 1] <= len(earlier):
            clique = np.append(earlier, order[t])
            total += set_score(clique, location, posterior, delta, n)
    return total


def log_marginal_likelihood(adjacency: np.ndarray, evidence: SufficientStatistics) -> float:
    """Give the log density of the data given a graph, minus infinity if it is not chordal."""
    graph, (_, n, delta, _) = np.ascontiguousarray(adjacency, dtype=np.int8), evidence
    locations = evidence.location, evidence.posterior_location
    return graph_score(graph, *locations, float(delta), float(n))


class GainTerms(NamedTuple):
    """The normalising constants in a score: a location, degrees of freedom and a sign each."""

    locations: np.ndarray
    dfs: np.ndarray
    signs: np.ndarray
    by_size: np.ndarray


def empty_score(data: SufficientStatistics) -> float:
    """Give the log marginal likelihood of the graph with no edge."""
    before = np.diag(data.location) if np.ndim(data.phi) else data.phi
    shape, new_shape = data.delta / 2, (data.delta + data.n) / 2
    by_node = shape * np.log(before) - new_shape * np.log(before + np.diag(data.scatter))
    shared = math.lgamma(new_shape) - math.lgamma(shape) - data.n / 2 * math.log(math.pi)
    return float(np.sum(by_node + shared))


def gain_terms(evidence: Sequence[SufficientStatistics], n_nodes: int) -> GainTerms:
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
