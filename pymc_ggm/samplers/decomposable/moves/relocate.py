"""Lift a vertex off the complete set that it hangs on, and hang it on another, anywhere.

The new set grows from a suggested vertex by random common neighbours, to the old one's size or one
off. The reverse move would have to grow the old set, in an order that is drawn here.
"""

import math
from typing import NamedTuple

from pymc_ggm.chordal.bitset import Graph, VertexSet, member_at, neighbours, only, toggle
from pymc_ggm.chordal.legal import is_complete
from pymc_ggm.compiled.jit import inlined
from pymc_ggm.compiled.random import accepts, below
from pymc_ggm.samplers.decomposable.suggestion import Suggestion, log_pair_ratio
from pymc_ggm.samplers.decomposable.target import Replica, Target, Workspace, edge_gain, heated


class Attachment(NamedTuple):
    """A complete set, the gain of hanging a vertex on it, and the odds against growing it."""

    members: VertexSet
    gain: float
    odds: float


@inlined
def _grow(
    graph: Graph, target: Target, space: Workspace, v: int, root: int, within: VertexSet, size: int
) -> Attachment:
    """Grow a complete set from the root, by members of ``within``, up to a size."""
    members = only(graph, root)
    gain, odds = edge_gain(target, space, v, root, members - members), 1.0
    candidates = neighbours(graph, root) - only(graph, v)
    for _ in range(size - 1):
        pool = candidates & within
        if not pool:
            break
        vertex = member_at(pool, below(space.stream, len(pool)))
        gain += edge_gain(target, space, v, vertex, members)
        members |= only(graph, vertex)
        odds *= len(candidates) / len(members)
        candidates &= neighbours(graph, vertex)
    return Attachment(members, gain, odds)


@inlined
def relocate(replica: Replica, target: Target, space: Workspace, pair: Suggestion) -> bool:
    """Try to hang one of the pair on a set that holds the other; say whether that was accepted."""
    graph, n_edges = replica.graph, replica.tally.n_edges
    v, root = (pair.i, pair.j) if below(space.stream, 2) else (pair.j, pair.i)
    held, step = neighbours(graph, v), below(space.stream, 3) - 1
    if not held or neighbours(target.required, v) or not is_complete(graph, held):
        return False
    new = _grow(graph, target, space, v, root, neighbours(graph, root), len(held) + step)
    if len(new.members) != len(held) + step or not new.members ^ held:
        return False
    old_root = member_at(held, below(space.stream, len(held)))
    old = _grow(graph, target, space, v, old_root, held, len(held))
    weights = target.count_weight
    score = new.gain - old.gain + weights[n_edges + step] - weights[n_edges]
    hastings = math.log(new.odds / old.odds) + log_pair_ratio(pair, len(graph), v, old_root)
    if not accepts(space.stream, heated(replica, score, step) + hastings):
        return False
    for vertex in new.members ^ held:
        toggle(graph, v, vertex)
    replica.tally.score += score
    replica.tally.n_edges += step
    return True
