"""Precisions to start from, on either side of the posterior.

No single edge leads to the clique of a total and its parts, so regressions search for those first.
"""

from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.gaussian.predictors import all_predictors, best_predictors, blocks
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.samplers.spike_slab.target import scale_shape

# Below this variance inflation, or with fewer parts, single edges lead to a relation.
_LEAST_INFLATION, _FEWEST_PARTS = 3.0, 3
_MOST_PARTS, _SPARE_ROWS, _RIDGE = 64, 20, 1e-6
# A relation is still worth a start if it would repay edges this many times cheaper.
_DOUBT = 3.0
# A dense start gives each node its strongest partners: all on a small graph, and at least these.
_FEWEST_PARTNERS, _MOST_PARTNERS, _PARTNERS_IN_ALL = 8, 24, 2400
_PASSES = 4


class NearSum(NamedTuple):
    """Standardised ``members`` times ``weights`` have unit variance. The first is the sum.

    ``is_probable`` says that their clique repays its edges, by a rough and cautious count.
    """

    members: np.ndarray
    weights: np.ndarray
    is_probable: bool


def find_relations(
    correlation: np.ndarray, n_rows: float, prior: GraphPrior, eta: float
) -> list[NearSum]:
    """Give each variable's best relation, the most probable first, and none twice."""
    n_nodes = len(correlation)
    most_parts = min(_MOST_PARTS, n_nodes - 1, int(n_rows / 2))
    if most_parts < _FEWEST_PARTS:
        return []
    correlation = (correlation + _RIDGE * np.eye(n_nodes)) / (1 + _RIDGE)
    if n_rows >= n_nodes + _SPARE_ROWS:
        precision = np.linalg.inv(correlation)
        inflation = precision.diagonal() * (1 - n_nodes / n_rows)
        lists = all_predictors(precision, np.flatnonzero(inflation > _LEAST_INFLATION))
    else:
        lists = best_predictors(correlation, n_rows)
    lists = lists[:, : most_parts + 1]
    factors = np.linalg.cholesky(blocks(correlation, np.roll(lists, -1, axis=1)))
    unexplained = np.maximum(1 - np.cumsum(factors[:, -1, :-1] ** 2, axis=1), _RIDGE)
    n_parts, r = np.arange(1, lists.shape[1]), float(np.mean(np.asarray(prior.r)))
    # A star of single edges already explains about the sum of the squared correlations.
    by_star = np.cumsum(correlation[lists[:, :1], lists[:, 1:]] ** 2, axis=1)
    # Once each part is pinned down too, its scale grows, and the prior charges its edges for that.
    tightness = np.maximum(-np.log(unexplained * n_parts), 0)
    spare_rows = np.maximum(n_rows - n_parts * (2 * eta + 2 * scale_shape(eta) + n_parts - 3), 0)
    gains = n_rows / 2 * (-np.log(unexplained) - tightness - by_star) + spare_rows / 2 * tightness
    prices = n_parts * (n_parts + 1) / 2 * (np.log(n_rows) / 2 + max(np.log((1 - r) / r), 0) + 1)
    sizes = (gains - prices / _DOUBT).argmax(axis=1) + 1

    found, taken = [], np.zeros(n_nodes, bool)
    for k in np.argsort(-(gains - prices / _DOUBT).max(axis=1)):
        size, members = sizes[k], lists[k, : sizes[k] + 1]
        gain, price = gains[k, size - 1], prices[size - 1]
        is_allowed = not prior.constraints.forbidden[np.ix_(members, members)].any()
        if size >= _FEWEST_PARTS and gain > price / _DOUBT and is_allowed and not taken[members[0]]:
            column = np.linalg.solve(correlation[np.ix_(members, members)], np.eye(size + 1)[0])
            found.append(NearSum(members, column / np.sqrt(column[0]), gain > price))
            taken[members] = True
    return found


def sparse_start(variances: np.ndarray, constraints: Constraints) -> np.ndarray:
    """Give independent variables, but for a trace of each required edge."""
    correlations = np.eye(len(variances)) + constraints.required / (10 * len(variances))
    return correlations / np.sqrt(np.outer(variances, variances))


def start_from_data(scatter: Scatter, prior: GraphPrior, eta: float, is_dense: bool) -> np.ndarray:
    """Start from one side. Both hold the probable relations, and the dense one doubtful ones."""
    spread = np.sqrt(scatter.matrix.diagonal())
    correlation = scatter.matrix / np.outer(spread, spread)
    relations = [
        relation
        for relation in find_relations(correlation, scatter.n, prior, eta)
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
