"""The hyper-inverse-Wishart law on a chordal graph: exact draws, and the mean precision.

In a perfect order the law falls apart into one regression of each vertex on its q parents, all
independent. With ``A`` the location, the residual precision is gamma with shape ``(df + q) / 2``
and rate half the residual variance under ``A``; given it, the slopes are normal around those of
``A``. ``df`` is delta for the prior, and delta + n for the posterior.
"""

from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.ordering import Families, perfect_order
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.score import factor_block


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
        raise ValueError("The graph is not chordal, so it has no hyper-inverse-Wishart law.")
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


@compiled(error_model="numpy")
def draw_regressions(
    families: Families, df: float, location: np.ndarray, rng: np.random.Generator
) -> Regressions:
    """Draw every vertex's regression on its parents."""
    slopes = np.empty(len(families.parents))
    precisions = np.empty(len(families.order))
    members, factor, vector = family_workspace(families)
    for t in range(len(precisions)):
        q = factor_family(families, t, location, members, factor)
        precisions[t] = 2 * rng.standard_gamma((df + q) / 2) / factor[q, q]
        for k in range(q):
            spread = 1 / np.sqrt(factor[k, k] * precisions[t])
            vector[k] = factor[q, k] + spread * rng.standard_normal()
        back_substitute(factor, q, vector)
        for k in range(q):
            slopes[families.start[t] + k] = vector[k]
    return Regressions(families, slopes, precisions)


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


@compiled(error_model="numpy")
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


@compiled(error_model="numpy")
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


@compiled(error_model="numpy")
def mean_precision_trace(adjacency: np.ndarray, df: float, location: np.ndarray) -> float:
    """Give the trace of the mean precision without forming the matrix."""
    families = chordal_families(adjacency)
    members, factor, vector = family_workspace(families)
    trace = 0.0
    for t in range(len(families.order)):
        q = factor_family(families, t, location, members, factor)
        for row in range(q + 1):
            inverse_row(factor, row, vector)
            scale = (df + q if row == q else 1.0) / factor[row, row]
            for a in range(row + 1):
                trace += scale * vector[a] ** 2
    return trace
