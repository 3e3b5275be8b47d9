"""One graph at one temperature: the state that every move acts on."""

from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.chordal.bitset import Graph, VertexSet, neighbours, toggle
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.samplers.decomposable.target import Target, Workspace, edge_gain

# Running totals that travel with a graph. `lacking` counts the required edges that it is without.
TALLY = np.dtype(
    [("score", np.float64), ("n_edges", np.int64), ("lacking", np.int64), ("heading", np.int64)]
)


class Replica(NamedTuple):
    """A graph whose log density is ``beta * score - price * n_edges - penalty * lacking``.

    The penalty is infinite except in the hot replicas that bridge gaps between allowed graphs.
    """

    graph: Graph
    tally: Any
    beta: float
    price: float
    penalty: float


class Flip(NamedTuple):
    """What adding or deleting one edge would do."""

    log_ratio: float
    score: float
    n_edges: int
    lacking: int


@inlined
def heated(replica: Replica, score: float, n_edges: int) -> float:
    """Give the change in a replica's log density, from those in its score and its edge count."""
    return replica.beta * score - replica.price * n_edges


@inlined
def weigh_flip(
    replica: Replica, target: Target, space: Workspace, i: int, j: int, common: VertexSet
) -> Flip:
    step = -1 if j in neighbours(replica.graph, i) else 1
    weights, n_edges = target.count_weight, replica.tally.n_edges
    score = step * edge_gain(target, space, i, j, common)
    score += weights[np.uint64(n_edges + step)] - weights[np.uint64(n_edges)]
    if j in neighbours(target.required, i):
        return Flip(heated(replica, score, step) + replica.penalty * step, score, step, -step)
    return Flip(heated(replica, score, step), score, step, 0)


@inlined
def make_flip(replica: Replica, i: int, j: int, change: Flip) -> None:
    toggle(replica.graph, i, j)
    replica.tally.score += change.score
    replica.tally.n_edges += change.n_edges
    replica.tally.lacking += change.lacking
