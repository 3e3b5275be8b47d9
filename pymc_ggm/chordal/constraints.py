"""The prior on graphs: the constraints that rule some out, and the weights of the others."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from pymc_ggm.chordal.ordering import is_chordal, perfect_order
from pymc_ggm.chordal.sandwich import NoSandwich, chordal_sandwich
from pymc_ggm.data.messages import Cure, argument, joined

SEARCH_BUDGET = 3_000_000  # a few seconds


@dataclass(frozen=True, eq=False)
class Constraints:
    """The edges that a graph must have and must lack, and the size of its largest clique.

    The masks are symmetric and boolean. ``max_clique`` is the number of nodes when unlimited.
    """

    required: np.ndarray
    forbidden: np.ndarray
    max_clique: int

    @classmethod
    def none(cls, n_nodes: int) -> "Constraints":
        """Allow every decomposable graph."""
        shape = (n_nodes, n_nodes)
        return cls(np.zeros(shape, bool), np.zeros(shape, bool), n_nodes)

    @property
    def n_nodes(self) -> int:
        return len(self.required)

    @property
    def is_trivial(self) -> bool:
        return not (self.required.any() or self.forbidden.any() or self.max_clique < self.n_nodes)

    @cached_property
    def needs_bridge(self) -> bool:
        """Say whether single flips may fail to connect the allowed graphs.

        Two nested chordal graphs are joined by single flips. So all allowed graphs are connected
        through the required graph if that is chordal, or the complete one if that is allowed.
        """
        is_limited = self.forbidden.any() or self.max_clique < self.n_nodes
        has_cycle = self.required.any() and not is_chordal(self.required.astype(np.int8))
        return bool(is_limited and has_cycle)

    def allows(self, adjacency: np.ndarray) -> bool:
        """Say whether a graph is chordal and meets the constraints."""
        present = np.asarray(adjacency) != 0
        if (self.required & ~present).any() or (self.forbidden & present).any():
            return False
        families = perfect_order(np.ascontiguousarray(present, dtype=np.int8))
        return bool(families.chordal and np.diff(families.start).max() < self.max_clique)

    def start(self, names: Sequence[Hashable] | None = None) -> np.ndarray:
        """Find an allowed graph from which no edge can be spared.

        Raises
        ------
        ValueError
            If there is none. The message names the nodes at fault.
        """
        labels = range(self.n_nodes) if names is None else names
        clashes = np.argwhere(self.required & self.forbidden)
        if len(clashes):
            first, second = (labels[node] for node in clashes[0])
            raise ValueError(f"The edge ({first}, {second}) is both required and forbidden.")
        try:
            return self._sparse_graph.copy()
        except NoSandwich as failure:
            raise ValueError(self._explain(labels, *failure.args)) from None

    @cached_property
    def _sparse_graph(self) -> np.ndarray:
        if not self.required.any() or self.allows(self.required):
            return self.required.astype(np.int8)
        return chordal_sandwich(self.required, self.forbidden, self.max_clique, SEARCH_BUDGET)

    def _explain(self, labels: Sequence[Hashable], nodes: list[int], is_proven: bool) -> str:
        among = joined(str(labels[node]) for node in nodes)
        block, limit = np.ix_(nodes, nodes), Cure(max_clique=self.max_clique)
        if self.required[block].sum() == len(nodes) * (len(nodes) - 1):
            return (
                f"The required edges among {among} form a clique of {len(nodes)} nodes, but "
                f"{limit}. Raise {argument('max_clique')} or require fewer edges."
            )
        obstacles, remedies = [], ["require fewer edges"]
        if self.forbidden[block].any():
            obstacles.append("a forbidden edge")
            remedies.append("forbid fewer")
        if self.max_clique < len(nodes):
            obstacles.append(f"a clique larger than {limit}")
            remedies.append(f"raise {argument('max_clique')}")
        verdict = "No decomposable graph meets the constraints"
        if not is_proven:
            verdict = "The search for a decomposable graph gave up, though one may exist"
            remedies.append("require the chords as well")
        return (
            f"{verdict}: the required edges among {among} form cycles, and every way to give them "
            f"chords that was tried needs {' or '.join(obstacles)}. "
            f"You can {', or '.join(remedies)}."
        )


@dataclass(frozen=True, eq=False)
class GraphPrior:
    """The weight ``r**k * (1 - r)**(m - k)`` on the decomposable graphs that are allowed.

    ``r`` is a number, a matrix with one value a pair, or None for the beta-binomial weight
    ``1 / binom(m, k)`` (Carvalho and Scott 2009). There are m pairs and k edges.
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

    def log_weights(self, edges: np.ndarray, n_edges: np.ndarray) -> np.ndarray:
        """Weigh allowed graphs, each given by its upper triangle and the sum of that."""
        weights = self.log_weight_by_count(np.arange(self.n_pairs + 1))[n_edges]
        if (by_pair := self.log_weight_by_pair()) is None:
            return weights
        return weights + edges @ by_pair[np.triu_indices(self.n_nodes, 1)]
