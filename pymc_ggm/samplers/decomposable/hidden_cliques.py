"""Sets that would repay all of their edges at once, although no single edge leads to them.

A total and its parts are one: only the last edge of their clique explains anything. Candidates are
the leading members of each variable's best regression. Each is valued by the misfit of the present
graph on it, less the price of the edges that it lacks.
"""

import numpy as np

from pymc_ggm.chordal.planting import vertex_order
from pymc_ggm.gaussian.predictors import all_predictors, best_predictors, blocks
from pymc_ggm.samplers.decomposable.target import Target

# Keeps exactly dependent columns positive definite in floating point.
_RIDGE = 1e-10
# The variables that the graph predicts worst are also tried with up to this many partners.
_WORST_PREDICTED, _LARGEST_CLIQUE = 6, 128
# A value is rough, so a set is tried unless it falls this far short.
_SHORTFALL = 15.0
# Ordinary moves add fewer edges than this at once.
FEWEST_MISSING = 3


def _fitted(correlation: np.ndarray, adjacency: np.ndarray) -> np.ndarray:
    """Give the matrix that agrees on the graph's cliques, and whose inverse is 0 off them."""
    fitted, placed = np.zeros_like(correlation), np.zeros(len(correlation), bool)
    for vertex in vertex_order(adjacency):
        if len(parents := np.flatnonzero(placed & adjacency[vertex])):
            slopes = np.linalg.solve(
                correlation[parents[:, None], parents], correlation[parents, vertex]
            )
            fitted[vertex] = fitted[:, vertex] = slopes @ fitted[parents]
        fitted[vertex, vertex], placed[vertex] = 1 + _RIDGE, True
    return fitted


class CliqueScreen:
    """The regressions of one target, against which any graph can be held."""

    def __init__(self, target: Target) -> None:
        self._target, terms = target, target.terms
        self._spreads = np.sqrt(terms.locations.diagonal(axis1=1, axis2=2))
        self._correlations = [
            (location / np.outer(spread, spread) + _RIDGE * np.eye(len(spread))) / (1 + _RIDGE)
            for location, spread in zip(terms.locations, self._spreads, strict=True)
        ]
        self._data = np.flatnonzero(terms.signs < 0).tolist()
        self._lists = [best_predictors(self._correlations[k], terms.dfs[k]) for k in self._data]

    def candidates(self, adjacency: np.ndarray, free_edges: bool = False) -> list[np.ndarray]:
        """Give the sets worth trying, best first. ``free_edges`` ignores the prior's sparsity."""
        adjacency, n_nodes = adjacency != 0, len(adjacency)
        counts, n_edges = self._target.count_weight, adjacency.sum() // 2
        if len(counts) - 1 - n_edges < FEWEST_MISSING:
            return []
        odds = self._target.pair_gain + counts[n_edges + 1] - counts[n_edges]
        if free_edges:
            odds = np.where(np.isfinite(odds), np.maximum(odds, 0), odds)
        fitted = {k: _fitted(self._correlations[k], adjacency) for k in self._data}
        batches = list(self._lists)
        for k, lists in zip(self._data, self._lists, strict=True):
            if lists.shape[1] < n_nodes < self._target.terms.dfs[k]:
                precision = np.linalg.inv(self._correlations[k])
                excess = precision.diagonal() / np.linalg.inv(fitted[k]).diagonal()
                worst = np.argsort(-excess)[:_WORST_PREDICTED]
                batches.append(all_predictors(precision, worst)[:, :_LARGEST_CLIQUE])
        found = {}
        for lists in batches:
            values = self._values(lists, adjacency, odds, fitted)
            for members, value, last in zip(lists, values.max(1), values.argmax(1), strict=True):
                if value > -_SHORTFALL:
                    found[tuple(np.sort(members[: last + 1]))] = value
        return [np.array(members) for members in sorted(found, key=lambda key: -found[key])]

    def _values(
        self,
        lists: np.ndarray,
        adjacency: np.ndarray,
        odds: np.ndarray,
        fitted: dict[int, np.ndarray],
    ) -> np.ndarray:
        """Value every leading part of each list whose last member earns its place."""
        terms, n_earlier = self._target.terms, np.arange(lists.shape[1])
        is_missing = np.tril(~blocks(adjacency, lists), -1)
        n_missing = is_missing.sum(axis=2)
        # What each member adds to the score of a clique, apart from its fit.
        occam = np.append(0, np.cumsum(terms.by_size))[n_earlier] + np.zeros(lists.shape)
        steps = np.where(is_missing, blocks(odds, lists), 0).sum(axis=2)
        for k, correlation in enumerate(self._correlations):
            factor = np.linalg.cholesky(blocks(correlation, lists))
            roots = factor.diagonal(axis1=1, axis2=2) * self._spreads[k][lists]
            occam += terms.signs[k] * np.diff(n_earlier * np.log(roots).cumsum(axis=1), prepend=0)
            if k in fitted:
                misfit = np.linalg.solve(np.linalg.cholesky(blocks(fitted[k], lists)), factor)
                log_ratios = np.log(misfit.diagonal(axis1=1, axis2=2) ** 2)
                steps += terms.dfs[k] / 2 * ((misfit**2).sum(axis=2) - 1 - log_ratios)
        steps += np.where(n_missing > 0, occam, 0) * n_missing / np.maximum(n_earlier, 1)
        is_eligible = (steps > 0) & (n_missing.cumsum(axis=1) >= FEWEST_MISSING)
        return np.where(is_eligible, steps.cumsum(axis=1), -np.inf)
