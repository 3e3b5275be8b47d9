"""Finding the few pairs that part two modes, among the many on which two of their draws differ.

A slow edge sorts the draws into two modes. A draw from each is pulled toward the other by a short
walk, in which that edge is held and the edges that change with it are left alone. The difference
that remains around the edge is a splice.
"""

import numpy as np
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.suggestion import MOST_SPLICED, NO_ROWS

# Slow edges are picked in proportion to this power of their error.
_URGENCY = 4
# A weak pull leaves noise in a splice, and a strong one poor graphs at its ends. No strength is
# best on all data, so each search draws its own. The same holds for the contrast from which an
# edge is left alone.
_PULLS, _CONTRASTS = (4.0, 16.0), (0.35, 0.7)
_MOST_SEARCHES = 50
_HOLD = 100.0
_BETA = 1.5
_MOVES_A_PAIR, _FEWEST_MOVES, _MOST_MOVES_A_NODE = 6, 1500, 300


def _search_effort(n_nodes: int) -> float:
    """Give the rough effort of finding one splice."""
    return 2 * (_n_moves(n_nodes) * 1.5e-7 + _overhead(n_nodes))


def _n_moves(n_nodes: int) -> int:
    return min(max(_MOVES_A_PAIR * n_nodes**2 // 2, _FEWEST_MOVES), _MOST_MOVES_A_NODE * n_nodes)


def _overhead(n_nodes: int) -> float:
    return 4.5e-4 + 4e-8 * n_nodes**2


def find_splices(
    engine: Engine, edge_lists: np.ndarray, errors: np.ndarray, effort: float
) -> np.ndarray:
    """Give rows of `Splices`, from (draw, slot) lists of edges and their errors by pair."""
    n_nodes, end, rng = engine.n_nodes, engine.effort + effort, engine.new_generator()
    if effort < _search_effort(n_nodes):
        return NO_ROWS
    codes, places = np.unique(edge_lists, return_inverse=True)
    holds = np.zeros((len(edge_lists), len(codes)), np.float32)
    np.put_along_axis(holds, places.reshape(edge_lists.shape), 1.0, axis=1)
    engine.charge(4e-8 * edge_lists.size)
    varies = (codes >= 0) & ~holds.all(axis=0)
    codes, holds = codes[varies], holds[:, varies]
    urgency = squareform(errors).ravel()[codes] ** _URGENCY
    rows = [NO_ROWS]
    for _ in range(_MOST_SEARCHES * urgency.any()):
        if engine.effort + _search_effort(n_nodes) > end:
            break
        slow = rng.choice(len(codes), p=urgency / urgency.sum())
        sides = [holds[:, slow], 1 - holds[:, slow]][:: rng.choice([1, -1])]
        contrast = np.zeros((n_nodes, n_nodes))
        contrast.flat[codes] = np.abs(
            (sides[0] / sides[0].sum() - sides[1] / sides[1].sum()) @ holds
        )
        pull = rng.uniform(*_PULLS) * np.maximum(1 - contrast / rng.uniform(*_CONTRASTS), 0)
        pull.flat[codes[slow]] = -_HOLD
        one, other = (
            to_adjacency(edge_lists[rng.choice(np.flatnonzero(side))], n_nodes) for side in sides
        )
        other = _pulled(engine, other, one, pull)
        one = _pulled(engine, one, other, pull)
        rows.append(_splice(engine, one, other, codes[slow] // n_nodes, contrast))
    return np.concatenate(rows)


def _pulled(engine: Engine, graph: np.ndarray, goal: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Walk under a bonus for agreeing with the goal, which ``pull`` has in its upper triangle."""
    walker = engine.tilted(pull * (2 * goal - 1))
    ladder = walker.ladder(pack(graph[None]), [_BETA])
    walker.walk(ladder, _n_moves(len(graph)))
    engine.charge(_overhead(len(graph)))
    return unpack(ladder.graphs[0])


def _splice(
    engine: Engine, one: np.ndarray, other: np.ndarray, root: int, contrast: np.ndarray
) -> np.ndarray:
    """Give one row, or none if the graphs differ too little or too much."""
    differs = one != other
    near = np.arange(len(one)) == root
    while (reached := near | differs[near].any(axis=0)).sum() > near.sum():
        near = reached
    if np.isfinite(engine.score(pack(np.where(near, other, one)))):
        differs &= near
    i, j = np.nonzero(np.triu(differs))
    if not 2 <= len(i) <= MOST_SPLICED:
        return NO_ROWS
    # The slow edge comes first. The pairs that do not follow it come next, and soon end most tries.
    order = np.roll(np.argsort(contrast[i, j]), 1)
    row = np.zeros((1, MOST_SPLICED + 1), np.int32)
    row[0, : len(i)] = ((i << 16 | j) * np.where(one[i, j], 1, -1))[order]
    return row
