"""Donnet and Marin's Algorithms 2 and 3: add or delete an edge, chosen among all that are legal.

A coin picks the direction, and the pair follows that direction's weights w. With W their sum over
the legal pairs, and primes for the reverse move, it is accepted with
``min(1, p(G') (w' / W') / (p(G) (w / W)))``. The weights are equal in Algorithm 2. In Algorithm 3
they are ``|K_ij|`` to add and ``1 / |K_ij|`` to delete, for the empirical precision K.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_ggm.chordal.bitset import Graph, neighbours, toggle
from pymc_ggm.chordal.legal import legal_additions, legal_deletions
from pymc_ggm.compiled.jit import inlined, routine
from pymc_ggm.compiled.random import accepts, below, uniform
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.samplers.decomposable.target import Density, Replica, Workspace, make_flip, weigh_flip

DELETE, ADD = 0, 1
# No weight strays further than this factor from the mean, so every legal move stays possible.
_WEIGHT_RANGE = 1e3


@routine
def _total_weight(graph: Graph, direction: int, weights: np.ndarray, space: Workspace) -> float:
    """List the legal moves of one direction in ``space.legal``, and sum their weights."""
    if direction == ADD:
        legal_additions(graph, space.legal)
    else:
        legal_deletions(graph, space.legal)
    total = 0.0
    for i in range(len(graph)):
        for j in neighbours(space.legal, i):
            total += weights[direction, i, j]
    return total


@inlined
def _pair_at(legal: Graph, weights: np.ndarray, position: float) -> tuple[int, int]:
    pair = (-1, -1)
    for i in range(len(legal)):
        for j in neighbours(legal, i):
            pair = (i, j)
            position -= weights[i, j]
            if position <= 0:
                return pair
    return pair


@inlined
def add_or_delete(
    replica: Replica, density: Density, space: Workspace, weights: np.ndarray
) -> bool:
    """Make one move, and say whether it was accepted. With no edge to choose, it is rejected."""
    graph = replica.graph
    direction = below(space.stream, 2)
    reverse = 1 - direction
    forward_total = _total_weight(graph, direction, weights, space)
    if forward_total == 0:
        return False
    i, j = _pair_at(space.legal, weights[direction], uniform(space.stream) * forward_total)
    change = weigh_flip(replica, density, space, i, j, neighbours(graph, i) & neighbours(graph, j))
    toggle(graph, i, j)
    backward_total = _total_weight(graph, reverse, weights, space)
    toggle(graph, i, j)
    hastings = weights[reverse, i, j] / backward_total * forward_total / weights[direction, i, j]
    if not accepts(space.stream, change.log_ratio + math.log(hastings)):
        return False
    make_flip(replica, i, j, change)
    return True


def data_driven_weights(evidence: Sequence[SufficientStatistics], n_nodes: int) -> np.ndarray:
    """Give Algorithm 3's weights, by direction and pair.

    K inverts the scatter plus the prior's location, which exists also where n <= p.
    """
    strength = np.zeros((n_nodes, n_nodes))
    for data in evidence:
        strength += data.n * np.abs(np.linalg.inv(data.posterior_location))
    mean = strength[np.triu_indices(n_nodes, 1)].mean()
    strength = np.clip(strength / (mean or 1.0), 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)
    return np.stack([1 / strength, strength])
