"""The marginal likelihood of a graph, with the covariance integrated out."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.compiled.jit import compiled


class Evidence(NamedTuple):
    """One data set, as its scatter, with the hyper-inverse-Wishart prior on its covariance.

    ``phi`` is the prior's location matrix, or the number tau that stands for tau times identity.
    """

    scatter: np.ndarray
    n: float
    delta: float
    phi: float | np.ndarray

    @property
    def location(self) -> np.ndarray:
        if np.ndim(self.phi) == 0:
            return self.phi * np.eye(len(self.scatter))
        return np.ascontiguousarray(self.phi, dtype=np.float64)

    @property
    def posterior_location(self) -> np.ndarray:
        return self.location + self.scatter


@compiled(error_model="numpy", fastmath={"contract"}, _nrt=False)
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
    members: np.ndarray,
    location: np.ndarray,
    posterior_location: np.ndarray,
    delta: float,
    n: float,
) -> float:
    """Give the log marginal likelihood of the columns of a complete set."""
    return (
        log_normalizer(members, delta, location)
        - log_normalizer(members, delta + n, posterior_location)
        - n * len(members) / 2 * math.log(2 * math.pi)
    )


@compiled()
def graph_score(
    adjacency: np.ndarray,
    location: np.ndarray,
    posterior_location: np.ndarray,
    delta: float,
    n: float,
) -> float:
    """Sum the scores of the cliques, less those of the separators."""
    chordal, order, start, parents = perfect_order(adjacency)
    if not chordal:
        return -np.inf
    total = 0.0
    for t in range(len(order)):
        earlier = parents[start[t] : start[t + 1]]
        if t > 0 and len(earlier) <= start[t] - start[t - 1]:
            total -= set_score(earlier, location, posterior_location, delta, n)
        if t + 1 == len(order) or start[t + 2] - start[t + 1] <= len(earlier):
            clique = np.append(earlier, order[t])
            total += set_score(clique, location, posterior_location, delta, n)
    return total


def log_marginal_likelihood(adjacency: np.ndarray, evidence: Evidence) -> float:
    """Give the log density of the data given a graph, minus infinity if it is not chordal."""
    return graph_score(
        np.ascontiguousarray(adjacency, dtype=np.int8),
        evidence.location,
        evidence.posterior_location,
        float(evidence.delta),
        float(evidence.n),
    )
