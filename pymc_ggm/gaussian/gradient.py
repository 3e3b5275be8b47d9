"""The gradient of the log marginal likelihood, clique by clique."""

import math

import numpy as np

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import family_workspace, inverse_row
from pymc_ggm.gaussian.score import factor_block


@compiled(error_model="numpy")
def digamma(x: float) -> float:
    """Give the derivative of log gamma at a positive x. SciPy's cannot be cached with a kernel."""
    total = 0.0
    while 0 < x < 12:
        total -= 1 / x
        x += 1
    u = 1 / (x * x)
    series = u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
    return total + math.log(x) - 0.5 / x - series


@compiled(error_model="numpy")
def _add_normalizer_gradient(
    workspace: tuple[np.ndarray, np.ndarray, np.ndarray],
    size: int,
    df: float,
    location: np.ndarray,
    sign: float,
    by_location: np.ndarray,
) -> float:
    """Add one set's `log_normalizer` slope in the location, and give its slope in ``df``."""
    members, factor, vector = workspace
    factor_block(location, members, size, factor)
    shape = (size + df - 1) / 2
    by_df = 0.0
    for row in range(size):
        by_df += (math.log(factor[row, row] / 2) - digamma(shape - row / 2)) / 2
        inverse_row(factor, row, vector)
        scale = sign * shape / factor[row, row]
        for a in range(row + 1):
            for b in range(row + 1):
                by_location[members[a], members[b]] += scale * (vector[a] * vector[b])
    return sign * by_df


@compiled()
def normalizer_gradient(
    adjacency: np.ndarray, df: float, location: np.ndarray
) -> tuple[np.ndarray, float]:
    """Give the slopes of the hyper-inverse-Wishart's log constant in its location and in df."""
    by_location, by_df = np.zeros(location.shape), 0.0
    families = perfect_order(adjacency)
    chordal, order, start, parents = families
    workspace = family_workspace(families)
    members = workspace[0]
    for t in range(len(order) if chordal else 0):
        q = start[t + 1] - start[t]
        for k in range(q):
            members[k] = parents[start[t] + k]
        members[q] = order[t]
        opens_clique = t > 0 and q <= start[t] - start[t - 1]
        closes_clique = t + 1 == len(order) or start[t + 2] - start[t + 1] <= q
        for counts, size, sign in ((opens_clique, q, -1.0), (closes_clique, q + 1, 1.0)):
            if counts:
                by_df += _add_normalizer_gradient(workspace, size, df, location, sign, by_location)
    return by_location, by_df


@compiled()
def score_gradient(
    adjacency: np.ndarray,
    location: np.ndarray,
    posterior_location: np.ndarray,
    delta: float,
    n: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Give the slopes of `graph_score` in its two symmetric matrices and in delta."""
    by_prior, before = normalizer_gradient(adjacency, delta, location)
    by_posterior, after = normalizer_gradient(adjacency, delta + n, posterior_location)
    return by_prior, -by_posterior, before - after
