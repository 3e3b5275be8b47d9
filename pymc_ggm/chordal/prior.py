"""The prior over decomposable graphs."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from pymc_ggm.chordal.constraints import Constraints


@dataclass(frozen=True, eq=False)
class GraphPrior:
    """The weight ``r**k * (1 - r)**(m - k)`` on the decomposable graphs that are allowed.

    ``r`` is a number, a matrix with one value a pair, or None for the beta-binomial weight
    ``1 / binom(m, k)``.
    """

    constraints: Constraints
    r: float | np.ndarray | None

    @property
    def n_nodes(self) -> int:
        return self.constraints.n_nodes

    @property
    def n_pairs(self) -> int:
        return self.n_nodes * (self.n_nodes - 1) // 2

    def log_weight_by_pair(self) -> np.ndarray | None:
        """Give the log odds that each edge adds, where they differ between pairs."""
        if self.r is None or np.ndim(self.r) == 0:
            return None
        r = np.where(np.eye(self.n_nodes, dtype=bool), 0.5, np.asarray(self.r))
        return np.log(r) - np.log1p(-r)

    def log_weight_by_count(self, n_edges: np.ndarray) -> np.ndarray:
        """Give the part of the log weight that depends on the number of edges alone."""
        absent = self.n_pairs - n_edges
        if self.r is None:
            return gammaln(n_edges + 1) + gammaln(absent + 1) - gammaln(self.n_pairs + 1)
        if np.ndim(self.r) == 0:
            return n_edges * np.log(self.r) + absent * np.log1p(-self.r)
        r = np.asarray(self.r)[np.triu_indices(self.n_nodes, 1)]
        return np.full(np.shape(n_edges), np.log1p(-r).sum())

    def log_weight(self, adjacency: np.ndarray) -> float:
        """Give a graph's unnormalised log probability, minus infinity if it is not allowed."""
        if not self.constraints.allows(adjacency):
            return -np.inf
        total = float(self.log_weight_by_count(np.asarray(np.count_nonzero(adjacency) // 2)))
        by_pair = self.log_weight_by_pair()
        return total if by_pair is None else total + by_pair[adjacency != 0].sum() / 2
