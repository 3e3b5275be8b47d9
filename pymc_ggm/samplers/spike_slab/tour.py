"""How often, and in which way, a sweep visits each column."""

from typing import NamedTuple

import numpy as np

from pymc_ggm.samplers.spike_slab.window import WIDTH

# A column's visits in a sweep follow its variance inflation up to this. Cliques do the rest.
_MOST_VISITS = 8
# The visits of a column whose slowest edge has a typical error.
_TYPICAL_VISITS = 1.4
# Further over-relaxation would hardly mix the squares of the entries.
_LEAST_CARRY = -0.9
# A window saves more time than it loses in flips once a degree's square exceeds this many a node,
# and if it leaves most of the nodes out.
_CROWDED, _FEWEST_NODES = 5, 3 * WIDTH
# The chances leave a little room, so that a window is seldom full before every node has had its.
_FILLED = 0.95 * WIDTH


class Tour(NamedTuple):
    """By column: its over-relaxation, whether it is seen through windows, and their ``chances``.

    A node's chance to be in a window of the column j is in ``chances[j]``, which has no rows if no
    column is crowded.
    """

    order: np.ndarray
    carries: np.ndarray
    is_crowded: np.ndarray
    chances: np.ndarray

    def needs(self, errors: np.ndarray) -> np.ndarray:
        """Turn the pairs' Monte Carlo errors on this tour into their shares of the variance."""
        chances = self.chances if len(self.chances) else 1.0
        looks = np.bincount(self.order)[:, None] * np.where(self.is_crowded[:, None], chances, 1.0)
        # An edge waits for its neighbours too, so its variance falls as the root of its tries.
        variances = errors**2 * np.sqrt(looks + looks.T)
        return variances / max(variances.sum(), 1e-300)


def plan_tour(inflation: np.ndarray, degrees: np.ndarray, needs: np.ndarray | None = None) -> Tour:
    """Visit a column the more often, and over-relax it the more, the more others confine it.

    Pairs with large ``needs`` get more visits too, and a place in more of the windows.
    """
    n_nodes = len(inflation)
    visits = np.clip(inflation, 1, _MOST_VISITS)
    visits /= visits.min()
    if needs is not None and needs.any():
        slowest = np.sqrt(needs.max(axis=1))
        visits = np.clip(_TYPICAL_VISITS * slowest / slowest.mean(), visits, _MOST_VISITS)
    visits = visits.round().astype(int)
    nodes = np.repeat(np.arange(n_nodes), visits)
    times = (np.arange(len(nodes)) + 0.5 - (visits.cumsum() - visits)[nodes]) / visits[nodes]
    carries = np.clip(1 / inflation - 1, _LEAST_CARRY, 0.0)
    is_crowded = (degrees**2 >= _CROWDED * n_nodes) & (n_nodes >= _FEWEST_NODES)
    chances = _chances(n_nodes, needs) if is_crowded.any() else np.zeros((0, n_nodes))
    return Tour(nodes[np.argsort(times, kind="stable")], carries, is_crowded, chances)


def _chances(n_nodes: int, needs: np.ndarray | None) -> np.ndarray:
    # A pair that has never changed shows no need, so each counts for at least a typical one.
    chances = np.ones((n_nodes, n_nodes))
    if needs is not None and needs.any():
        chances = np.maximum(needs, max(np.median(needs), needs.mean() / 4))
    for _ in range(5):
        chances = np.minimum(chances * _FILLED / chances.sum(axis=1, keepdims=True), 1.0)
    return chances
