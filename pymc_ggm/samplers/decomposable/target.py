"""The posterior as the moves see it: the cached gain of one edge given its common neighbours."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_ggm.chordal.bitset import (
    Graph,
    VertexSet,
    fingerprint,
    neighbours,
    nothing,
    only,
    pack,
    search_order,
    toggle,
)
from pymc_ggm.chordal.legal import legal_deletions
from pymc_ggm.compiled.jit import inlined, kernel, routine
from pymc_ggm.gaussian.score import (
    Evidence,
    GainTerms,
    empty_score,
    factor_block,
    gain_terms,
    likelihood_gain,
)

if TYPE_CHECKING:  # A real import would tie the compiled kernels to the source of the prior.
    from pymc_ggm.chordal.constraints import GraphPrior

_CACHE_ENTRY = np.dtype([("key", np.int64), ("gain", np.float64)])


class Target(NamedTuple):
    """A log density over graphs. ``salt`` keeps its cached gains apart from other targets'."""

    terms: GainTerms
    pair_gain: np.ndarray
    count_weight: np.ndarray
    required: Graph
    empty_score: float
    salt: int


class Workspace(NamedTuple):
    """The memory that moves work in. Of all this, only the random stream affects a draw.

    ``effort`` counts the work done, in nominal nanoseconds: unlike a clock, a seed reproduces it.
    """

    stream: np.ndarray
    effort: np.ndarray
    cache: np.ndarray
    order: np.ndarray
    members: np.ndarray
    factor: np.ndarray
    legal: Graph


def new_target(prior: "GraphPrior", evidence: Sequence[Evidence], serial: int) -> Target:
    """Lay out a posterior for the kernels. A chain gives each of its targets a new serial."""
    n_nodes, constraints = prior.n_nodes, prior.constraints
    terms = gain_terms(evidence, n_nodes)
    terms.by_size[constraints.max_clique - 1 :] = -np.inf
    pair_gain = np.where(constraints.forbidden, -np.inf, 0.0)
    by_pair = prior.log_weight_by_pair()
    if by_pair is not None:
        pair_gain += by_pair
    return Target(
        terms,
        pair_gain,
        prior.log_weight_by_count(np.arange(prior.n_pairs + 1)),
        pack(constraints.required),
        float(sum(empty_score(data) for data in evidence)),
        _salt(serial),
    )


def tilt(target: Target, bonus: np.ndarray, serial: int) -> Target:
    """Add a bonus to each edge. Only its upper triangle is read."""
    return target._replace(pair_gain=target.pair_gain + bonus, salt=_salt(serial))


def _salt(serial: int) -> int:
    return (serial % (2**31 - 1) + 1) << 32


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
        pack(np.zeros((n_nodes, n_nodes), bool)),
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
def edge_gain(target: Target, space: Workspace, i: int, j: int, common: VertexSet) -> float:
    """Give the log density that the edge ij adds, apart from the weight of the edge count."""
    i, j = min(i, j), max(i, j)
    key = fingerprint(common, target.salt | i << 16 | j)
    entry = space.cache[np.uint64(key & (len(space.cache) - 1))]
    space.effort[0] += 12
    if entry.key != key:
        gain = _gain_of_set(target.terms, space.members, space.factor, i, j, common)
        entry.key, entry.gain = key, gain + target.pair_gain[i, j]
        size = len(common) + 2
        space.effort[0] += len(target.terms.dfs) * (70 + size * size * (30 + size) // 12)
    return entry.gain


@routine
def attachment_gain(
    target: Target, space: Workspace, graph: Graph, vertex: int, placed: VertexSet
) -> float:
    """Sum the gains of a vertex's edges to some others; -inf unless those ends are complete."""
    joined, total = nothing(graph), 0.0
    for parent in neighbours(graph, vertex) & placed:
        if joined - neighbours(graph, parent):
            return -np.inf
        total += edge_gain(target, space, vertex, parent, joined)
        joined |= only(graph, parent)
    return total


@kernel
def log_density(target: Target, space: Workspace, graph: Graph) -> float:
    """Score a graph by adding its edges in an order that keeps it chordal; if none does, -inf."""
    search_order(graph, space.order)
    space.effort[0] += len(graph) * (20 + len(graph) // 4)
    placed, total, n_edges = nothing(graph), target.empty_score, 0
    for vertex in space.order:
        total += attachment_gain(target, space, graph, vertex, placed)
        if total == -np.inf:
            return total
        n_edges += len(neighbours(graph, vertex) & placed)
        placed |= only(graph, vertex)
    return total + target.count_weight[n_edges]


@kernel
def deletion_gains(target: Target, space: Workspace, graph: Graph, gains: np.ndarray) -> None:
    """Fill the upper triangle with what deleting each edge adds; minus infinity if it must stay."""
    legal_deletions(graph, space.legal)
    gains[:] = -np.inf
    for i in range(len(graph)):
        for j in neighbours(space.legal, i) - neighbours(target.required, i):
            common = neighbours(graph, i) & neighbours(graph, j)
            gains[i, j] = -edge_gain(target, space, i, j, common)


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


@kernel
def mean_trace(graphs: Graph, df: float, location: np.ndarray, space: Workspace) -> float:
    """Average the trace of the hyper-inverse-Wishart's mean precision over graphs."""
    members, factor, total = space.members, space.factor, 0.0
    for index in range(len(graphs)):
        graph = graphs[index]
        search_order(graph, space.order)
        placed = nothing(graph)
        for vertex in space.order:
            last = 0
            for parent in neighbours(graph, vertex) & placed:
                members[last] = parent
                last += 1
            members[last] = vertex
            placed |= only(graph, vertex)
            factor_block(location, members, last + 1, factor)
            # Each row of the factor's inverse is a member's regression on those before it. The
            # last is the vertex's mean slopes, and the others sum to their covariance.
            for row in range(last + 1):
                length = 1.0
                for column in range(row - 1, -1, -1):
                    slope = -factor[row, column]
                    for between in range(column + 1, row):
                        slope -= factor[between, row] * factor[between, column]
                    factor[column, row] = slope
                    length += slope * slope
                total += length * (df + last if row == last else 1.0) / factor[row, row]
            space.effort[0] += 40 + last * last * (10 + last // 3)
    return total / len(graphs)
