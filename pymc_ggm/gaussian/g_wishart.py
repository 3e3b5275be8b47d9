"""The hyper-inverse-Wishart prior, carried over to graphs that are not chordal."""

import numpy as np
from scipy.linalg import blas, solve_triangular

_MOST_SWEEPS, _FEWEST_SWEEPS, _COLUMNS = 100, 20, 20_000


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
