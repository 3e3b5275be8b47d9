"""The hyper-inverse-Wishart distribution on a chordal graph (Dawid and Lauritzen 1993).

In a perfect order it falls apart into one regression of each vertex on its q parents, all
independent. With ``A`` the location, the residual precision is gamma with shape ``(df + q) / 2``
and rate half the residual variance under ``A``; given it, the slopes are normal around those of
``A``. ``df`` is delta for the prior, and delta + n for the posterior.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, solve_triangular

from pymc_ggm.chordal.ordering import Families, perfect_order
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.score import factor_block

# The G-Wishart's chain redraws about this many columns, in a number of sweeps between the limits.
_COLUMNS, _FEWEST_SWEEPS, _MOST_SWEEPS = 20_000, 20, 100


class Regressions(NamedTuple):
    """A Gaussian on a chordal graph, in as many numbers as the graph has vertices and edges.

    ``slopes`` lines up with ``families.parents``, and ``precisions`` with ``families.order``.
    """

    families: Families
    slopes: np.ndarray
    precisions: np.ndarray


@compiled()
def chordal_families(adjacency: np.ndarray) -> Families:
    """Give a perfect order, and refuse a graph that has none."""
    families = perfect_order(adjacency)
    if not families.chordal:
        raise ValueError("The graph is not chordal, as the hyper-inverse-Wishart needs.")
    return families


@compiled()
def family_workspace(families: Families) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make room for the largest family: its members, its factor and a vector."""
    largest = 1
    for t in range(len(families.order)):
        largest = max(largest, families.start[t + 1] - families.start[t] + 1)
    return np.empty(largest, np.int64), np.empty((largest, largest)), np.empty(largest)


@compiled()
def factor_family(
    families: Families, t: int, location: np.ndarray, members: np.ndarray, factor: np.ndarray
) -> int:
    """Factor the location on the parents and then the vertex; give the number of parents."""
    first = families.start[t]
    n_parents = families.start[t + 1] - first
    for k in range(n_parents):
        members[k] = families.parents[first + k]
    members[n_parents] = families.order[t]
    factor_block(location, members, n_parents + 1, factor)
    return n_parents


@compiled()
def back_substitute(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Solve L' x = vector in place, on the first ``size`` entries."""
    for row in range(size - 1, 0, -1):
        for column in range(row):
            vector[column] -= factor[row, column] * vector[row]


@compiled()
def draw_regressions(
    families: Families, df: float, location: np.ndarray, rng: np.random.Generator | None
) -> Regressions:
    """Draw every vertex's regression on its parents. Without ``rng``, give the location's own."""
    slopes = np.empty(len(families.parents))
    precisions = np.empty(len(families.order))
    members, factor, vector = family_workspace(families)
    for t in range(len(precisions)):
        q = factor_family(families, t, location, members, factor)
        precisions[t] = 1 / factor[q, q]
        if rng is not None:
            precisions[t] *= 2 * rng.standard_gamma((df + q) / 2)
        for k in range(q):
            vector[k] = factor[q, k]
            if rng is not None:
                vector[k] += rng.standard_normal() / np.sqrt(factor[k, k] * precisions[t])
        back_substitute(factor, q, vector)
        for k in range(q):
            slopes[families.start[t] + k] = vector[k]
    return Regressions(families, slopes, precisions)


@compiled()
def regressions_of(families: Families, covariance: np.ndarray) -> Regressions:
    """Regress every vertex on its parents. Only the entries on the graph are read."""
    return draw_regressions(families, 0.0, covariance, None)


@compiled()
def precision_of(regressions: Regressions) -> np.ndarray:
    """Assemble the precision matrix. Entries off the graph are never touched, so they are 0."""
    _, order, start, parents = regressions.families
    slopes = regressions.slopes
    precision = np.zeros((len(order), len(order)))
    for t in range(len(order)):
        vertex, weight = order[t], regressions.precisions[t]
        precision[vertex, vertex] += weight
        for a in range(start[t], start[t + 1]):
            precision[vertex, parents[a]] -= weight * slopes[a]
            precision[parents[a], vertex] -= weight * slopes[a]
            for b in range(start[t], start[t + 1]):
                precision[parents[a], parents[b]] += weight * (slopes[a] * slopes[b])
    return precision


@compiled()
def covariance_of(regressions: Regressions) -> np.ndarray:
    """Assemble the covariance matrix vertex by vertex, without an inverse."""
    _, order, start, parents = regressions.families
    slopes = regressions.slopes
    covariance = np.zeros((len(order), len(order)))
    for t in range(len(order)):
        vertex = order[t]
        for other in order[:t]:
            entry = 0.0
            for a in range(start[t], start[t + 1]):
                entry += slopes[a] * covariance[parents[a], other]
            covariance[vertex, other] = covariance[other, vertex] = entry
        variance = 1 / regressions.precisions[t]
        for a in range(start[t], start[t + 1]):
            variance += slopes[a] * covariance[parents[a], vertex]
        covariance[vertex, vertex] = variance
    return covariance


@compiled()
def draw_precision(
    adjacency: np.ndarray, df: float, location: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the inverse of a hyper-inverse-Wishart covariance."""
    return precision_of(draw_regressions(chordal_families(adjacency), df, location, rng))


@compiled()
def draw_covariance(
    adjacency: np.ndarray, df: float, location: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a hyper-inverse-Wishart covariance."""
    return covariance_of(draw_regressions(chordal_families(adjacency), df, location, rng))


@compiled()
def inverse_row(factor: np.ndarray, row: int, vector: np.ndarray) -> None:
    """Write one row of the inverse of L, up to its diagonal, into ``vector``."""
    vector[:row] = 0.0
    vector[row] = 1.0
    back_substitute(factor, row + 1, vector)


@compiled()
def add_mean_precision(
    families: Families, df: float, location: np.ndarray, weight: float, total: np.ndarray
) -> None:
    """Add ``weight`` times the mean precision to ``total``."""
    members, factor, vector = family_workspace(families)
    for t in range(len(families.order)):
        q = factor_family(families, t, location, members, factor)
        # The last row is the mean regression; those before it sum to the slopes' covariance.
        for row in range(q + 1):
            inverse_row(factor, row, vector)
            scale = weight * (df + q if row == q else 1.0) / factor[row, row]
            for a in range(row + 1):
                for b in range(row + 1):
                    total[members[a], members[b]] += scale * (vector[a] * vector[b])


@compiled()
def mean_precision(adjacency: np.ndarray, df: float, location: np.ndarray) -> np.ndarray:
    """Give the mean of the precision matrix, in closed form."""
    total = np.zeros(adjacency.shape)
    add_mean_precision(chordal_families(adjacency), df, location, 1.0, total)
    return total


def mean_precision_trace(adjacency: np.ndarray, df: float, location: np.ndarray) -> float:
    """Give the trace of the mean precision, which SAEM needs."""
    return mean_precision(adjacency, df, location).trace()


@compiled()
def digamma(x: float) -> float:
    """Give the derivative of log gamma at a positive x. SciPy's cannot be cached with a kernel."""
    total = 0.0
    while 0 < x < 12:
        total -= 1 / x
        x += 1
    u = 1 / (x * x)
    series = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
    return total + math.log(x) - 0.5 / x - series


@compiled()
def normalizer_gradient(
    adjacency: np.ndarray, df: float, location: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the slopes of the log constant: half the mean precision in the location, and in df."""
    by_location, by_df = np.zeros(location.shape), 0.0
    families = perfect_order(adjacency)
    if families.chordal:
        add_mean_precision(families, df, location, 0.5, by_location)
        members, factor, _ = family_workspace(families)
        for t in range(len(location)):
            q = factor_family(families, t, location, members, factor)
            by_df += (math.log(factor[q, q] / 2) - digamma((df + q) / 2)) / 2
    return by_location, by_df


@compiled()
def color_noise(regressions: Regressions, noise: np.ndarray) -> np.ndarray:
    """Turn (n, p) standard normal noise into centred rows of the Gaussian."""
    _, order, start, parents = regressions.families
    rows = np.empty_like(noise)
    for row in range(len(rows)):
        for t, vertex in enumerate(order):
            value = noise[row, vertex] / np.sqrt(regressions.precisions[t])
            for a in range(start[t], start[t + 1]):
                value += regressions.slopes[a] * rows[row, parents[a]]
            rows[row, vertex] = value
    return rows


@compiled()
def collapsed_log_density(
    families: Families, df: float, location: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Score each centred row alone, with a hyper-inverse-Wishart covariance integrated out.

    Given its parents, each vertex is then Student's t.
    """
    total = np.zeros(len(rows))
    members, factor, residuals = family_workspace(families)
    for t in range(len(families.order)):
        q = factor_family(families, t, location, members, factor)
        shape = (df + q + 1) / 2
        log_constant = math.lgamma(shape) - math.lgamma(shape - 0.5)
        for row in range(len(rows)):
            leverage = 1.0
            for k in range(q + 1):
                residuals[k] = rows[row, members[k]]
                for earlier in range(k):
                    residuals[k] -= factor[k, earlier] * residuals[earlier]
                if k < q:
                    leverage += residuals[k] ** 2 / factor[k, k]
            spread = factor[q, q] * leverage
            total[row] += log_constant - math.log(math.pi * spread) / 2
            total[row] -= shape * math.log1p(residuals[q] ** 2 / spread)
    return total


def draw_g_wishart(
    adjacency: np.ndarray, delta: float, tau: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw a precision with the density ``det(K)**(delta / 2 - 1) * exp(-tau * trace(K) / 2)``.

    It has no exact direct sampler, so this is the end of a Gibbs chain over its columns.
    """
    n_nodes = len(adjacency)
    neighbours = [np.flatnonzero(row) for row in adjacency]
    precision = np.diag(delta + adjacency.sum(axis=1, dtype=float))
    for _ in range(np.clip(_COLUMNS // n_nodes, _FEWEST_SWEEPS, _MOST_SWEEPS)):
        covariance = np.asfortranarray(np.linalg.inv(precision))
        for node, near in enumerate(neighbours):
            old = covariance[:, node] / np.sqrt(covariance[node, node])
            # Columns of the covariance of the other nodes, given this one.
            given = covariance[:, near] - np.outer(old, old[near])
            noise = rng.standard_normal(len(near))
            entries = noise
            if len(near):
                entries = solve_triangular(np.linalg.cholesky(given[near]).T, noise)
            # A floor that a float can bear: a small delta puts real weight on singular matrices.
            rest = max(rng.chisquare(delta), 1e-6)
            precision[node, near] = precision[near, node] = entries
            precision[node, node] = rest + noise @ noise
            new = given @ entries
            new[node] = -1.0
            both = np.column_stack([old, new / np.sqrt(rest)])
            covariance = blas.dgemm(1.0, both * [-1, 1], both.T, 1.0, covariance, overwrite_c=True)
    return precision / tau
