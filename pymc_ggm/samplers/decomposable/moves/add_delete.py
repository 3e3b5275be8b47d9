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
from pymc_ggm.compiled.random import below, uniform
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.samplers.decomposable.target import Density, Replica, Workspace, try_flip

DELETE, ADD = 0, 1
# No weight strays further than this factor from the mean, so every legal move stays possible.
_WEIGHT_RANGE = 1e3


@routine
def _choose(graph: Graph, direction: int, weights: np.ndarray, space: Workspace) -> tuple:
    """Draw one of a direction's legal pairs by its weight. Give it, and the sum of the weights."""
    if direction == ADD:
        legal_additions(graph, space.legal)
    else:
        legal_deletions(graph, space.legal)
    # Each pair replaces the choice with its share of the total so far, drawn only when it is due.
    first, second, total, due = 0, 0, 0.0, 0.0
    for i in range(len(graph)):
        for j in neighbours(space.legal, i):
            total += weights[direction, i, j]
            if total > due:
                first, second, due = i, j, total / uniform(space.stream)
    return first, second, total


@inlined
def add_or_delete(
    replica: Replica, density: Density, space: Workspace, weights: np.ndarray
) -> bool:
    """Make one move, and say whether it was accepted. With no edge to choose, it is rejected."""
    graph = replica.graph
    direction = below(space.stream, 2)
    reverse = 1 - direction
    i, j, forward_total = _choose(graph, direction, weights, space)
    if forward_total == 0:
        return False
    toggle(graph, i, j)
    _, _, backward_total = _choose(graph, reverse, weights, space)
    toggle(graph, i, j)
    hastings = weights[reverse, i, j] / backward_total * forward_total / weights[direction, i, j]
    return try_flip(replica, density, space, i, j, math.log(hastings))


@routine
def paper_sweep(
    replica: Replica, density: Density, space: Workspace, weights: np.ndarray, n_moves: int
) -> int:
    """Take the weights in turn, and count the successes. A random first makes that reversible."""
    successes, first = 0, below(space.stream, len(weights))
    for turn in range(first, first + n_moves):
        successes += add_or_delete(replica, density, space, weights[turn % len(weights)])
    return successes


def paper_weights(method: str, evidence: Sequence[SufficientStatistics], size: int) -> np.ndarray:
    """Give the weights of the algorithms that a method uses, by direction and pair.

    K inverts the scatter plus the prior's location, which exists also where n <= p.
    """
    weights = [np.ones((2, size, size))] if method in ("add_delete", "alternate") else []
    if method in ("data_driven", "alternate"):
        inverses = (data.n * np.abs(np.linalg.inv(data.posterior_location)) for data in evidence)
        strength = sum(inverses, np.zeros((size, size)))
        mean = strength[np.triu_indices(size, 1)].mean()
        strength = np.clip(strength / (mean or 1.0), 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)
        weights.append(np.stack([1 / strength, strength]))
    return np.reshape(weights, (-1, 2, size, size))
