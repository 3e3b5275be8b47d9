"""Random graphs, and rows from a known precision."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from pymc_ggm.chordal.counts import most_edges
from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.data.arguments import count
from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.gaussian import hiw
from pymc_ggm.rows.simulation import GaussianRows


class _Parts(NamedTuple):
    data: pd.DataFrame
    graph: np.ndarray
    precision: np.ndarray


class Simulation(_Parts):
    """Simulated rows, with the truth behind them in the order of their columns.

    Attributes
    ----------
    data : DataFrame
        The nodes, and after them any covariates and the subject.
    graph : ndarray of shape (p, p)
        The adjacency matrix.
    precision : ndarray of shape (p, p)
        The inverse of the covariance: exactly 0 where the graph has no edge.
    parameters : dict
        Whichever of ``nu``, ``lagged``, ``subject_mean`` and ``effect`` the rows have. It is not
        one of the tuple's three items.
    """

    parameters: Mapping[str, Any] = MappingProxyType({})


def random_graph(
    n_nodes: int, n_edges: int | None, max_clique: int | None, rng: np.random.Generator
) -> np.ndarray:
    """Join random nodes to earlier ones, keeping each node's earlier neighbours complete."""
    if n_nodes > MAX_NODES:
        raise ValueError(f"graph must have at most {MAX_NODES} nodes, got {n_nodes}.")
    max_clique = n_nodes if max_clique is None else count("max_clique", max_clique)
    possible = most_edges(n_nodes, max_clique)
    default = min(n_nodes, math.ceil(possible / 2))
    n_edges = default if n_edges is None else count("n_edges", n_edges, minimum=0)
    if n_edges > possible:
        raise ValueError(
            f"n_edges={n_edges} is too many: a decomposable graph on {n_nodes} nodes with cliques "
            f"of at most {max_clique} has at most {possible} edges."
        )
    joined = np.zeros((n_nodes, n_nodes), bool)
    growing = list(range(1, n_nodes))
    while n_edges:
        node = growing[rng.integers(len(growing))]
        parents = np.flatnonzero(joined[node, :node])
        candidates = np.flatnonzero(joined[parents, :node].all(axis=0))
        if len(parents) == min(node, max_clique - 1):
            growing.remove(node)
        elif len(candidates):
            other = rng.choice(candidates)
            joined[node, other] = joined[other, node] = True
            n_edges -= 1
    shuffled = rng.permutation(n_nodes)
    return joined[np.ix_(shuffled, shuffled)].astype(np.int8)


def rows_of_precision(precision: np.ndarray, rng: np.random.Generator) -> GaussianRows:
    """Give a function that draws so many centred rows."""
    factor = np.linalg.cholesky(precision)
    return lambda n: solve_triangular(factor.T, rng.standard_normal((len(factor), n))).T


def draw_gaussian(
    adjacency: np.ndarray, delta: float, tau: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, GaussianRows]:
    """Draw a precision on a graph, and give it with its inverse and a source of its rows."""
    families = perfect_order(adjacency)
    if not families.chordal:
        precision = hiw.draw_g_wishart(adjacency, delta, tau, rng)
        return precision, np.linalg.inv(precision), rows_of_precision(precision, rng)
    regressions = hiw.draw_regressions(families, delta, tau * np.eye(len(adjacency)), rng)

    def rows(n: int) -> np.ndarray:
        # Drawing each column given its parents is stable, however ill-conditioned the precision.
        return hiw.color_noise(regressions, rng.standard_normal((len(adjacency), n)).T.copy())

    return hiw.precision_of(regressions), hiw.covariance_of(regressions), rows
