"""Writing a chain's draws, and the sums behind its edge probabilities."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import compiled, routine
from pymc_ggm.compiled.vectors import LANES, padded
from pymc_ggm.samplers.spike_slab.column import State
from pymc_ggm.samplers.spike_slab.target import REQUIRED_ODDS, Target

_EDGES_AT_ONCE = 2**18

# ``in_slab`` sums the squares of L's edges, on the scale of tau.
_REAL_STATS = ("lp", "in_slab", "log_odds", "log_tau")
DRAW_STATS = np.dtype([("flips", "i8"), ("n_edges", "i8"), *((name, "f8") for name in _REAL_STATS)])


class Record(NamedTuple):
    """Room for draws. Their edges lie end to end in ``codes`` and ``values``.

    ``totals[j]`` sums the conditional edge probabilities of the column j over its ``visits[j]``.
    A visit through a window is counted for each of its nodes instead, in ``glimpses[j]``.
    """

    stats: np.ndarray
    diagonals: np.ndarray
    codes: np.ndarray
    values: np.ndarray
    totals: np.ndarray
    visits: np.ndarray
    glimpses: np.ndarray


@compiled()
def edge_means(record: Record, precision: np.ndarray) -> np.ndarray:
    """Average each pair's probability from both columns. One never visited stands for itself."""
    n_nodes, pair = len(precision), 0
    means = np.empty(n_nodes * (n_nodes - 1) // 2, np.float32)
    for i in range(n_nodes):
        for j in range(i + 1, n_nodes):
            looks = record.visits[i] + record.visits[j]
            if len(record.glimpses):
                looks += record.glimpses[i, j] + record.glimpses[j, i]
            total = record.totals[i, j] + record.totals[j, i]
            means[pair] = total / looks if looks else 1.0 * (precision[i, j] != 0)
            pair += 1
    return means


@compiled()
def by_draw(record: Record, n_draws: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the edges' codes, padded with -1, and their values, both by (draw, slot)."""
    n_slots, used = 1, 0
    for draw in range(n_draws):
        n_slots = max(n_slots, record.stats[draw].n_edges)
    codes, values = np.empty((n_draws, n_slots), np.int32), np.empty((n_draws, n_slots))
    for draw in range(n_draws):
        for slot in range(n_slots):
            is_edge = slot < record.stats[draw].n_edges
            codes[draw, slot] = record.codes[used] if is_edge else -1
            values[draw, slot] = record.values[used] if is_edge else 0.0
            used += is_edge
    return codes, values


def new_record(n_nodes: int, n_draws: int, has_windows: bool) -> Record:
    n_pairs = math.comb(n_nodes, 2)
    room = n_pairs + min((n_draws - 1) * n_pairs, _EDGES_AT_ONCE)
    return Record(
        np.empty(n_draws, DRAW_STATS),
        np.empty((n_draws, n_nodes)),
        np.empty(room, np.int32),
        np.empty(room),
        np.zeros((n_nodes, padded(n_nodes))),
        np.zeros(n_nodes, np.int32),
        np.zeros((n_nodes * has_windows, n_nodes), np.int32),
    )


@routine
def list_edges(state: State, record: Record, used: int) -> int:
    """Write the edges after the record's first ``used`` places, and give where they end."""
    n_nodes, end = len(state.precision), used
    for i in range(n_nodes):
        entries, may_join = state.precision[i], state.may_join[i]
        for part in range(i // LANES, len(may_join)):
            if may_join[part]:
                before = end
                for j in range(max(part * LANES, i + 1), min((part + 1) * LANES, n_nodes)):
                    # The next entry overwrites a zero, which saves a branch.
                    record.codes[end], record.values[end] = i * n_nodes + j, entries[j]
                    end += entries[j] != 0
                may_join[part] = end > before
    return end


@routine
def write_draw(state: State, target: Target, record: Record, draw: int, used: int) -> int:
    """Write a draw, with its edges after the first ``used`` places, and give their number."""
    precision, roots, n_nodes = state.precision, state.roots, len(state.precision)
    lp = ((target.df + target.n) / 2 - 1) * state.log_determinant[0]
    n_edges, in_slab = list_edges(state, record, used) - used, 0.0
    for i in range(n_nodes):
        record.diagonals[draw, i] = precision[i, i]
        lp -= precision[i, i] * (target.scatter[i, i] + roots[i] ** 2) / 2
        lp += (target.df + 2 * target.scale_shape + 2) * math.log(roots[i])
        lp -= target.scale_rates[i] * roots[i] ** 2
    for at in range(used, used + n_edges):
        (i, j), entry = divmod(record.codes[at], n_nodes), record.values[at]
        odds = target.odds[i, j] * target.odds_factor
        odds = 1.0 if target.odds[i, j] == REQUIRED_ODDS else odds
        lp += math.log(odds * roots[i] * roots[j]) - entry * target.scatter[i, j]
        in_slab += (entry * roots[i] * roots[j]) ** 2
    lp -= in_slab / (2 * target.slab**2) + n_edges * math.log(math.sqrt(2 * math.pi) * target.slab)
    stats = record.stats[draw]
    stats.lp, stats.n_edges, stats.in_slab = lp, n_edges, in_slab / target.df**2
    return n_edges
