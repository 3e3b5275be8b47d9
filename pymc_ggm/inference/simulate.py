"""Data from a known graph."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from numbers import Integral
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.chordal.recurrence import most_edges
from pymc_ggm.data.arguments import adjacency_matrix, count, positive
from pymc_ggm.data.table import MAX_NODES
from pymc_ggm.gaussian.g_wishart import draw_g_wishart
from pymc_ggm.gaussian.hiw import Regressions, covariance_of, draw_regressions, precision_of
from pymc_ggm.rows.simulation import Recipe, simulate_rows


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


def simulate(
    graph: Any,
    n: int = 100,
    *,
    tau: float = 1.0,
    delta: float = 1.0,
    n_edges: int | None = None,
    max_clique: int | None = None,
    family: str = "gaussian",
    nu: float | None = None,
    categories: Any = None,
    covariates: Any = None,
    lags: Any = 0,
    subject: Any = None,
    random_seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Draw a covariance from the hyper-inverse-Wishart prior, and rows from that.

    Parameters
    ----------
    graph : int, array_like, data frame or networkx graph
        Any graph, whose labels name the columns; or the number of nodes of a random decomposable
        one. If it is not decomposable, the precision has the same density (the G-Wishart), and is
        drawn by a Gibbs chain.
    n : int
        The number of rows. Without covariates and subjects, their mean is zero.
    tau, delta : float
        The prior on the covariance. At ``delta=1`` variances and correlations range widely;
        a larger delta gives more even variances and weaker edges.
    n_edges, max_clique : int, optional
        For a random graph: its number of edges (by default one for each node, at most half of
        those possible), and a limit on the size of its cliques. It is grown edge by edge, and is
        not a draw from the graph prior.
    family : {"gaussian", "student_t", "copula"}
        As in `fit`.
    nu : float, optional
        The degrees of freedom of Student-t rows, 4 by default.
    categories : int or list, optional
        Under the copula, the number of categories in all columns or in each, 5 by default. None
        in a list makes a continuous, skewed column.
    covariates : int or table, optional
        So many standard normal columns ``covariate_0``, ..., or your own. Each has random effects
        as large as the nodes' own noise.
    lags : int or array, optional
        Effects by (source, target) or (lag, source, target). With a number, each node follows
        only itself, with effects that sum to 0.5.
    subject : int or one label a row, optional
        So many subjects of equal length in a column ``subject``, or your own. Each has a random
        mean and a series of its own.
    random_seed : int or Generator, optional

    Returns
    -------
    Simulation
        The named tuple ``(data, graph, precision)``.

    Examples
    --------
    >>> data, graph, precision = simulate(30, n=200, n_edges=40, random_seed=1)
    >>> data.shape, int(graph.sum()) // 2
    ((200, 30), 40)
    """
    n, tau, delta = count("n", n), positive("tau", tau), positive("delta", delta)
    recipe = Recipe(family, covariates, lags, subject, nu, categories)
    rng = np.random.default_rng(random_seed)
    names = None
    if isinstance(graph, Integral):
        adjacency = _random_graph(count("graph", graph, minimum=2), n_edges, max_clique, rng)
    elif n_edges is not None or max_clique is not None:
        raise ValueError("n_edges and max_clique shape a random graph, but graph was given.")
    else:
        names = _labels(graph)
        adjacency = adjacency_matrix("graph", graph, names)
    families = perfect_order(adjacency)
    if families.chordal:
        regressions = draw_regressions(families, delta, tau * np.eye(len(adjacency)), rng)
        precision, covariance = precision_of(regressions), covariance_of(regressions)
        gaussian = partial(_rows_by_regression, regressions, rng)
    else:
        precision = draw_g_wishart(adjacency, delta, tau, rng)
        covariance = np.linalg.inv(precision)
        gaussian = partial(_rows_by_factor, np.linalg.cholesky(precision), rng)
    empty = pd.DataFrame(np.nan, range(n), range(len(adjacency)) if names is None else names)
    data, parameters = simulate_rows(recipe, gaussian, np.sqrt(covariance.diagonal()), empty, rng)
    simulation = Simulation(data, adjacency, precision)
    simulation.parameters = parameters
    return simulation


def _labels(graph: Any) -> Sequence[Hashable] | None:
    if hasattr(graph, "nodes"):
        nodes = list(graph.nodes)
        return sorted(nodes) if all(isinstance(node, Integral) for node in nodes) else nodes
    if hasattr(graph, "coords"):
        graph = graph.to_pandas()
    return list(graph.columns) if isinstance(graph, pd.DataFrame) else None


def _random_graph(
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


def _rows_by_factor(factor: np.ndarray, rng: np.random.Generator, n: int) -> np.ndarray:
    return solve_triangular(factor.T, rng.standard_normal((len(factor), n))).T


def _rows_by_regression(regressions: Regressions, rng: np.random.Generator, n: int) -> np.ndarray:
    """Draw each column given its parents, which is stable however ill-conditioned the law."""
    _, order, start, parents = regressions.families
    columns = rng.standard_normal((len(order), n))
    for t, node in enumerate(order):
        family = slice(start[t], start[t + 1])
        columns[node] /= np.sqrt(regressions.precisions[t])
        columns[node] += regressions.slopes[family] @ columns[parents[family]]
    return columns.T
