"""The posterior as the moves see it: the cached gain of one edge given its common neighbours.

A chordal graph's log posterior is the empty graph's, plus the gains of its edges in any order that
keeps it chordal, plus the prior's weight of their number.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.chordal import bitset
from pymc_ggm.chordal.bitset import Graph, VertexSet, neighbours, nothing, only, toggle
from pymc_ggm.chordal.legal import can_add, legal_deletions
from pymc_ggm.compiled.jit import inlined, kernel, routine
from pymc_ggm.compiled.random import accepts
from pymc_ggm.gaussian.score import GainTerms, likelihood_gain

_CACHE_ENTRY = np.dtype([("key", np.int64), ("gain", np.float64)])
# The running totals travel with a graph: `lacking` counts the required edges that it is without,
# and `heading` follows its round trip. The rest stays with the rung.
RUNG = np.dtype(
    [(name, np.float64) for name in ("score", "beta", "penalty")]
    + [(name, np.int64) for name in ("n_edges", "lacking", "heading")]
)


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

    ``effort`` gathers the nominal nanoseconds of the Cholesky factorisations.
    """

    stream: np.ndarray
    effort: np.ndarray
    cache: np.ndarray
    members: np.ndarray
    factor: np.ndarray
    legal: Graph


class Suggestion(NamedTuple):
    """A pair i, j, drawn in proportion to ``weights``, and the jumps between known modes."""

    i: int
    j: int
    weights: np.ndarray
    jumps: np.ndarray


def new_workspace(n_nodes: int, stream: np.ndarray) -> Workspace:
    # Past 2**17 entries, a hit waits so long for memory that it saves little.
    cache_bits = min(n_nodes + 6, 17)
    return Workspace(
        stream,
        np.zeros(1, np.int64),
        np.zeros(2**cache_bits, _CACHE_ENTRY),
        np.empty(n_nodes, np.int64),
        np.empty((n_nodes, n_nodes)),
        bitset.pack(np.zeros((n_nodes, n_nodes), bool)),
    )


class Replica(NamedTuple):
    """A graph on a `RUNG`, where its log density is ``beta * score - penalty * lacking``.

    The penalty is infinite except in the hot replicas that bridge gaps between allowed graphs.
    """

    graph: Graph
    rung: Any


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
    """Score a graph by adding its edges in maximum cardinality order; -inf if not chordal."""
    placed, waiting, total, n_edges = nothing(graph), nothing(graph), density.empty_score, 0
    for root in range(len(graph)):
        waiting |= only(graph, root) - placed
        while waiting:
            vertex, joined = bitset.most_attached(graph, waiting, placed), nothing(graph)
            for parent in neighbours(graph, vertex) & placed:
                if joined - neighbours(graph, parent):
                    return -np.inf
                total += edge_gain(density, space, vertex, parent, joined)
                joined |= only(graph, parent)
            n_edges += len(joined)
            placed |= only(graph, vertex)
            waiting = (waiting | neighbours(graph, vertex)) - placed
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


@inlined
def count_gain(replica: Replica, density: Density, step: int) -> float:
    """Give the change in the prior's weight of the edge count."""
    weights, n_edges = density.count_weight, replica.rung.n_edges
    return weights[np.uint64(n_edges + step)] - weights[np.uint64(n_edges)]


@inlined
def try_flip(
    replica: Replica, density: Density, space: Workspace, i: int, j: int, hastings: float
) -> bool:
    """Add or delete the edge ij, if Metropolis's rule accepts that and no long cycle is closed.

    Where i and j have common neighbours, the caller must know that the flip is legal.
    """
    graph, rung = replica
    common, step = neighbours(graph, i) & neighbours(graph, j), 1 - 2 * (j in neighbours(graph, i))
    score = step * edge_gain(density, space, i, j, common) + count_gain(replica, density, step)
    is_required = j in neighbours(density.required, i)
    toll = rung.penalty * step if is_required else 0.0
    if not accepts(space.stream, rung.beta * score + toll + hastings):
        return False
    # With no common neighbour the score is cheap and the search may be long, so it comes last.
    if step > 0 and not common and not can_add(graph, i, j, common):
        return False
    toggle(graph, i, j)
    rung.score += score
    rung.n_edges += step
    rung.lacking -= step * is_required
    return True
