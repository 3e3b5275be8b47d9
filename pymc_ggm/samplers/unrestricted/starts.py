"""Precisions to start from, on either side of the posterior."""

import numpy as np

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.samplers.unrestricted.relations import find_relations

# A dense start gives each node its strongest partners: all on a small graph, and at least these.
_FEWEST_PARTNERS, _MOST_PARTNERS, _PARTNERS_IN_ALL = 8, 24, 2400
_PASSES = 4


def sparse_start(variances: np.ndarray, constraints: Constraints) -> np.ndarray:
    """Give independent variables, but for a trace of each required edge."""
    correlations = np.eye(len(variances)) + constraints.required / (10 * len(variances))
    return correlations / np.sqrt(np.outer(variances, variances))


def start_from_data(scatter: Scatter, prior: GraphPrior, is_dense: bool) -> np.ndarray:
    """Start from one side. Both hold the probable relations, and the dense one doubtful ones."""
    spread = np.sqrt(scatter.matrix.diagonal())
    correlation = scatter.matrix / np.outer(spread, spread)
    relations = [
        relation
        for relation in find_relations(correlation, scatter.n, prior)
        if is_dense or relation.is_probable
    ]
    for relation in relations:
        total = relation.members[0]
        correlation[total] = correlation[:, total] = np.arange(len(spread)) == total
    if is_dense:
        precision = _dense_start(correlation, scatter.n, prior.constraints)
    else:
        precision = sparse_start(np.ones(len(spread)), prior.constraints)
    for members, weights, _ in relations:
        precision[np.ix_(members, members)] += np.outer(weights, weights)
    return precision * scatter.n / np.outer(spread, spread)


def _dense_start(correlation: np.ndarray, n_rows: float, constraints: Constraints) -> np.ndarray:
    """Fit far too many edges, so that a chain has to lose those that no single edge leads to."""
    n_nodes = len(correlation)
    # A ridge that vanishes with plenty of rows, and takes over when they are too few.
    ridge = (n_nodes / (2 * n_rows)) ** 2 + 1e-6
    correlation = (correlation + ridge * np.eye(n_nodes)) / (1 + ridge)
    inverse = np.linalg.inv(correlation)
    strength = inverse**2 / inverse.diagonal()
    n_partners = min(max(_PARTNERS_IN_ALL // n_nodes, _FEWEST_PARTNERS), _MOST_PARTNERS)
    graph = np.zeros((n_nodes, n_nodes), bool)
    np.put_along_axis(graph, np.argsort(-strength, axis=1)[:, : n_partners + 1], True, axis=1)
    graph = (graph | graph.T | constraints.required) & ~constraints.forbidden
    np.fill_diagonal(graph, True)
    if not graph.all():
        inverse = np.linalg.inv(_select_covariance(correlation, graph))
    precision = np.where(graph, inverse + inverse.T, 0.0) / 2
    precision[constraints.required & (precision == 0)] = 1e-9
    return precision + max(1e-3 - np.linalg.eigvalsh(precision)[0], 0.0) * np.eye(n_nodes)


def _select_covariance(correlation: np.ndarray, graph: np.ndarray) -> np.ndarray:
    """Approach the matrix that agrees on the graph, and whose inverse is zero off it.

    Each node is regressed on its neighbours in turn (Hastie, Tibshirani and Friedman 2009).
    """
    fitted = correlation.copy()
    for j in np.tile(np.arange(len(graph)), _PASSES):
        others = np.flatnonzero(graph[j] & (np.arange(len(graph)) != j))
        rows = fitted[others]
        fitted[j] = fitted[:, j] = np.linalg.solve(rows[:, others], correlation[others, j]) @ rows
        fitted[j, j] = 1.0
    return fitted
