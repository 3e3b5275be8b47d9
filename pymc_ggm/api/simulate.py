"""Rows from a known network, and the truth that a user gives for them."""

import math
from collections.abc import Mapping
from numbers import Integral
from types import MappingProxyType
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

import pymc_ggm as ggm
from pymc_ggm.chordal.counts import most_edges
from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.data.arguments import Seed, adjacency_matrix, count, make_rng, positive, symmetric
from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.gaussian import hiw
from pymc_ggm.memory import require_memory
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.rows.simulation import GaussianRows, Recipe, simulate_rows
from pymc_ggm.summaries.pair_likelihood import unit_diagonal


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


def _node_names(graph: Any) -> list | None:
    """Give the labels of a networkx graph or of a labelled matrix."""
    if hasattr(graph, "nodes"):
        nodes = list(graph.nodes)
        return sorted(nodes) if all(isinstance(node, int | np.integer) for node in nodes) else nodes
    if hasattr(graph, "coords"):
        graph = graph.to_pandas()
    return list(graph.columns) if isinstance(graph, pd.DataFrame) else None


def read_truth(name: str, given: Any) -> pd.DataFrame | None:
    """Give the unit-diagonal precision of a result or partial correlations; None for a graph."""
    if type(given).__name__ in ("DataTree", "InferenceData"):
        return _of_result(read_posterior(given))
    names, key = _node_names(given), "partial_correlation"
    if hasattr(given, "nodes"):
        is_weighted = all(size is not None for *_, size in given.edges(data=key))
        given = nx.to_numpy_array(given, names, weight=key) if is_weighted else None
    elif isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
        given = given.loc[given.columns]
    try:
        partials = np.array(given, float)
    except (TypeError, ValueError):
        return None
    if partials.ndim != 2 or len(partials) != partials.shape[1] or np.isin(partials, (0, 1)).all():
        return None
    is_pair = ~np.eye(len(partials), dtype=bool)
    diagonal = np.nan_to_num(np.abs(partials.diagonal())).round(8)
    if not (np.isin(diagonal, (0, 1)).all() and (np.abs(partials[is_pair]) < 1).all()):
        raise ValueError(
            f"{name} must hold only 0 and 1, or else partial correlations: between -1 and 1, with "
            "0 or 1 on the diagonal."
        )
    precision = np.where(is_pair, -symmetric(name, np.where(is_pair, partials, 0.0), names), 1.0)
    if (least := np.linalg.eigvalsh(precision)[0]) <= 1e-10:
        raise ValueError(
            f"No Gaussian has the partial correlations in {name}: their precision is not positive "
            f"definite. It is once they are multiplied by less than {1 / (1 - least):.3g}."
        )
    return pd.DataFrame(precision + 0.0, names, names)


def _of_result(posterior: Any) -> pd.DataFrame:
    """Take the median graph, with the posterior mean of the precision on its edges."""
    precision = unit_diagonal(ggm.mean_precision(posterior).to_numpy())
    kept = np.where(ggm.edge_probabilities(posterior) + np.eye(len(precision)) > 0.5, precision, 0)
    if np.linalg.eigvalsh(kept)[0] <= 1e-10:
        # What was dropped goes to the diagonal, which can only raise the eigenvalues.
        kept += np.diag(np.abs(precision - kept).sum(axis=1))
    return pd.DataFrame(unit_diagonal(kept), posterior.names, posterior.names)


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
    varying: bool | float = False,
    exposure: Any = None,
    relative: bool = False,
    random_seed: Seed = None,
) -> Simulation:
    """Draw rows from a known network, or from a covariance that is drawn on a known graph.

    Parameters
    ----------
    graph : int, array_like, data frame, networkx graph or result
        Any graph, whose labels name the columns; or the number of nodes of a random decomposable
        one. If it is not decomposable, the precision has the same density (the G-Wishart), and is
        drawn by a Gibbs chain. A truth as in `power`, which is a result or partial correlations,
        keeps its weights instead.
    n : int
        The number of rows. Without covariates and subjects, their mean is zero.
    tau, delta : float
        The prior on the covariance. At ``delta=1`` variances and correlations range widely;
        a larger delta gives more even variances and weaker edges.
    n_edges, max_clique : int, optional
        For a random graph: its number of edges (by default one for each node, at most half of
        those possible), and a limit on the size of its cliques. It is grown edge by edge, and is
        not a draw from the graph prior.
    family : {"gaussian", "student_t", "copula", "poisson"}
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
        mean and a series of its own. A table of nested labels gives each inner one a level too.
    varying : bool or float
        Gives each subject lagged effects, partial correlations and log scales of its own, which
        spread about the population's with this standard deviation; True is 0.1. Lagged effects
        count in units of the innovations. ``parameters`` then has ``subject_precision`` and
        ``subject_lagged``.
    exposure : one number a row, optional
        The expected counts where the log rate is 0, in a column ``exposure``. By default 20.
    relative : bool
        Centres each row; or gives each row of counts a random total, and draws it as a multinomial.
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
    recipe = Recipe(family, covariates, lags, subject, nu, categories, varying, exposure, relative)
    rng = make_rng(random_seed)
    if not isinstance(graph, Integral) and (n_edges is not None or max_clique is not None):
        raise ValueError("n_edges and max_clique shape a random graph, but graph was given.")
    truth = read_truth("graph", graph)
    names = _node_names(graph) if truth is None else list(truth)
    if truth is not None:
        adjacency = (truth.to_numpy() != 0) - np.eye(len(truth), dtype=np.int8)
    elif isinstance(graph, Integral):
        adjacency = random_graph(count("graph", graph, minimum=2), n_edges, max_clique, rng)
    else:
        adjacency = adjacency_matrix("graph", graph, names)
    if truth is not None and tau == delta == 1:
        precision = truth.to_numpy(copy=True)
        covariance, gaussian = np.linalg.inv(precision), rows_of_precision(precision, rng)
    else:
        if truth is not None:
            unused = "tau and delta draw new weights, so those of graph are not used."
            warn_at_call(unused, UserWarning)
        precision, covariance, gaussian = draw_gaussian(adjacency, delta, tau, rng)
    what = f"{n:,} rows of {len(adjacency)} variables"
    require_memory(32.0 * n * (len(adjacency) + 1), what, "Make n smaller.")
    empty = pd.DataFrame(np.nan, range(n), range(len(adjacency)) if names is None else names)
    spread = np.sqrt(covariance.diagonal())
    data, parameters = simulate_rows(recipe, gaussian, precision, spread, empty, rng)
    simulation = Simulation(data, adjacency, precision)
    simulation.parameters = parameters
    return simulation
