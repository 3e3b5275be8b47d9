"""The posterior as the moves see it: the cached gain of one edge given its common neighbours.

A chordal graph's log posterior is the empty graph's, plus the gains of its edges in any order that
keeps it chordal, plus the prior's weight of their number.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.chordal import bitset
from pymc_ggm.chordal.bitset import Graph, VertexSet, neighbours, nothing, only, toggle
from pymc_ggm.chordal.legal import legal_deletions
from pymc_ggm.compiled.jit import inlined, kernel, routine
from pymc_ggm.gaussian.score import GainTerms, likelihood_gain

_CACHE_ENTRY = np.dtype([("key", np.int64), ("gain", np.float64)])
# Running totals that travel with a graph. `lacking` counts the required edges that it is without.
TALLY = np.dtype(
    [("score", np.float64), ("n_edges", np.int64), ("lacking", np.int64), ("heading", np.int64)]
)
# A pair on which two modes differ, and the chance of its edge in each. A pair of zeros is padding.
JUMP_PAIR = np.dtype([("i", np.int64), ("j", np.int64), ("here", float), ("there", float)])


class Density(NamedTuple):
    """A log density over graphs. ``salt`` keeps its cached gains apart from other targets'."""

    terms: GainTerms
    pair_gain: np.ndarray
    count_weight: np.ndarray
    required: Graph
    empty_score: float
    salt: int


class Workspace(NamedTuple):
    """The memory that moves work in. Of all this, only the random stream affects a draw.

    ``effort`` counts nominal nanoseconds, to which the kernels add their Cholesky factorisations.
    """

    stream: np.ndarray
    effort: np.ndarray
    cache: np.ndarray
    order: np.ndarray
    members: np.ndarray
    factor: np.ndarray
    legal: Graph


class Suggestion(NamedTuple):
    """A pair i, j, drawn in proportion to ``weights``, and one row of `JUMP_PAIR` a jump."""

    i: int
    j: int
    weights: np.ndarray
    jumps: np.ndarray


def new_workspace(n_nodes: int, stream: np.ndarray, effort: np.ndarray) -> Workspace:
    # Past 2**17 entries, a hit waits so long for memory that it saves little.
    cache_bits = min(n_nodes + 6, 17)
    return Workspace(
        stream,
        effort,
        np.zeros(2**cache_bits, _CACHE_ENTRY),
        np.empty(n_nodes, np.int64),
        np.empty(n_nodes, np.int64),
        np.empty((n_nodes, n_nodes)),
        bitset.pack(np.zeros((n_nodes, n_nodes), bool)),
    )


@routine
def _gain_of_set(
    terms: GainTerms, members: np.ndarray, factor: np.ndarray, i: int, j: int, common: VertexSet
) -> float:
    size = 0
    for vertex in common:
        members[size] = vertex
        size += 1
    members[size], members[size + 1] = i, j
    return likelihood_gain(terms, members, size, factor)


@inlined
def edge_gain(density: Density, space: Workspace, i: int, j: int, common: VertexSet) -> float:
    """Give the log density that the edge ij adds, apart from the weight of the edge count."""
    i, j = min(i, j), max(i, j)
    key = bitset.fingerprint(common, density.salt | i << 16 | j)
    entry = space.cache[np.uint64(key & (len(space.cache) - 1))]
    if entry.key != key:
        gain = _gain_of_set(density.terms, space.members, space.factor, i, j, common)
        entry.key, entry.gain = key, gain + density.pair_gain[i, j]
        size = len(common) + 2
        space.effort[0] += len(density.terms.dfs) * (70 + size * size * (30 + size) // 12)
    return entry.gain


@kernel
def log_density(density: Density, space: Workspace, graph: Graph) -> float:
    """Score a graph by adding its edges in an order that keeps it chordal; if none does, -inf."""
    bitset.search_order(graph, space.order)
    placed, total, n_edges = nothing(graph), density.empty_score, 0
    for vertex in space.order:
        joined = nothing(graph)
        for parent in neighbours(graph, vertex) & placed:
            if joined - neighbours(graph, parent):
                return -np.inf
            total += edge_gain(density, space, vertex, parent, joined)
            joined |= only(graph, parent)
        n_edges += len(joined)
        placed |= only(graph, vertex)
    return total + density.count_weight[n_edges]


@kernel
def deletion_gains(density: Density, space: Workspace, graph: Graph, gains: np.ndarray) -> None:
    """Fill the upper triangle with what deleting each edge adds; minus infinity if it must stay."""
    legal_deletions(graph, space.legal)
    gains[:] = -np.inf
    for i in range(len(graph)):
        for j in neighbours(space.legal, i) - neighbours(density.required, i):
            common = neighbours(graph, i) & neighbours(graph, j)
            gains[i, j] = -edge_gain(density, space, i, j, common)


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
    replica: Replica, density: Density, space: Workspace, i: int, j: int, common: VertexSet
) -> Flip:
    step = -1 if j in neighbours(replica.graph, i) else 1
    weights, n_edges = density.count_weight, replica.tally.n_edges
    score = step * edge_gain(density, space, i, j, common)
    score += weights[np.uint64(n_edges + step)] - weights[np.uint64(n_edges)]
    if j in neighbours(density.required, i):
        return Flip(heated(replica, score, step) + replica.penalty * step, score, step, -step)
    return Flip(heated(replica, score, step), score, step, 0)


@inlined
def make_flip(replica: Replica, i: int, j: int, change: Flip) -> None:
    toggle(replica.graph, i, j)
    replica.tally.score += change.score
    replica.tally.n_edges += change.n_edges
    replica.tally.lacking += change.lacking
