"""Swap one arrangement of some pairs for its opposite, where tuning has seen that both are good.

A splice applies only to a graph that has all of its pairs one way or all the other way, so it is
its own reverse. `find_splices` finds them.
"""

import math

import numpy as np

from pymc_ggm.chordal.bitset import (
    Graph,
    VertexSet,
    most_attached,
    neighbours,
    nothing,
    only,
    toggle,
)
from pymc_ggm.compiled.jit import inlined, routine
from pymc_ggm.compiled.random import accepts, below
from pymc_ggm.samplers.decomposable.suggestion import Suggestion
from pymc_ggm.samplers.decomposable.target import (
    Replica,
    Target,
    Workspace,
    attachment_gain,
    heated,
    log_density,
)


@inlined
def _agrees(graph: Graph, code: int) -> bool:
    return ((abs(code) & 0xFFFF) in neighbours(graph, abs(code) >> 16)) == (code > 0)


@routine
def _toggle_all(graph: Graph, codes: np.ndarray) -> VertexSet:
    """Toggle the pairs, and give the members of every clique that holds one, before or after."""
    touched = nothing(graph)
    for is_done in range(2):
        for code in codes:
            i, j = abs(code) >> 16, abs(code) & 0xFFFF
            touched |= only(graph, i) | only(graph, j) | neighbours(graph, i) & neighbours(graph, j)
        for code in codes[: 0 if is_done else len(codes)]:
            toggle(graph, abs(code) >> 16, abs(code) & 0xFFFF)
    return touched


@routine
def _gain_within(target: Target, space: Workspace, graph: Graph, waiting: VertexSet) -> float:
    """Sum the gains of the edges among some vertices; minus infinity if they are not chordal."""
    space.effort[0] += len(waiting) * (30 + len(waiting))
    placed, total = nothing(graph), 0.0
    while waiting and total > -math.inf:
        vertex = most_attached(graph, waiting, placed)
        total += attachment_gain(target, space, graph, vertex, placed)
        placed |= only(graph, vertex)
        waiting -= placed
    return total


@inlined
def _try_row(replica: Replica, target: Target, space: Workspace, row: np.ndarray) -> bool:
    graph = replica.graph
    side, size, step = _agrees(graph, row[0]), 0, 0
    while row[size]:
        if _agrees(graph, row[size]) != side:
            return False
        step += -1 if (row[size] > 0) == side else 1
        size += 1
    space.effort[0] += 100 + 30 * size
    touched = _toggle_all(graph, row[:size])
    score = _gain_within(target, space, graph, touched)
    _toggle_all(graph, row[:size])
    if score == -math.inf:
        return False
    weights, n_edges = target.count_weight, replica.tally.n_edges
    score += weights[n_edges + step] - weights[n_edges]
    score -= _gain_within(target, space, graph, touched)
    if not accepts(space.stream, heated(replica, score, step)):
        return False
    _toggle_all(graph, row[:size])
    # A cycle without a chord may run through other vertices.
    if log_density(target, space, graph) == -math.inf:
        _toggle_all(graph, row[:size])
        return False
    replica.tally.score += score
    replica.tally.n_edges += step
    return True


@inlined
def splice(replica: Replica, target: Target, space: Workspace, suggestion: Suggestion) -> bool:
    """Try one of the splices, if there are any, and say whether it was accepted."""
    splices, before = suggestion.splices, space.effort[0]
    if len(splices.slots) == 0:
        return False
    chosen = splices.slots[below(space.stream, len(splices.slots))]
    is_accepted = _try_row(replica, target, space, splices.rows[chosen])
    space.effort[0] += 15
    record = splices.record[chosen]
    record.tries += 1
    record.successes += is_accepted
    record.effort += space.effort[0] - before
    return is_accepted
