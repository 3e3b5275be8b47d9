"""Going through the columns in turn, and writing down draws."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import KERNEL_OPTIONS, compiled, routine
from pymc_ggm.compiled.vectors import FAST
from pymc_ggm.samplers.unrestricted.clique import update_clique
from pymc_ggm.samplers.unrestricted.column import update_column
from pymc_ggm.samplers.unrestricted.state import State, Workspace
from pymc_ggm.samplers.unrestricted.target import REQUIRED_ODDS, SCALE_SHAPE, SHAPE, Target

# Rounding errors grow with the square of a variance inflation, and reach 1% at about this one.
_SINGULAR = 2e6

# ``in_slab`` sums the squares of L's edges, in units of tau.
DRAW_STATS = np.dtype(
    [("lp", np.float64), ("flips", np.int64), ("n_edges", np.int64), ("in_slab", np.float64)]
)


class Record(NamedTuple):
    """Room for draws. Their edges lie end to end in ``codes`` and ``values``.

    ``totals[j]`` sums the conditional edge probabilities of the column j over its ``visits[j]``.
    """

    stats: np.ndarray
    diagonals: np.ndarray
    codes: np.ndarray
    values: np.ndarray
    totals: np.ndarray
    visits: np.ndarray


@routine
def _write_draw(state: State, target: Target, record: Record, draw: int, used: int) -> int:
    """Write a draw, with its edges after the first ``used`` places, and give their number."""
    precision, roots, n_nodes = state.precision, state.roots, len(state.precision)
    lp = ((SHAPE + target.n) / 2 - 1) * state.log_determinant[0]
    n_edges, in_slab = 0, 0.0
    for i in range(n_nodes):
        entries = precision[i]
        record.diagonals[draw, i] = entries[i]
        lp -= entries[i] * (target.scatter[i, i] + roots[i] ** 2) / 2
        lp += (SHAPE + 2 * SCALE_SHAPE + 2) * math.log(roots[i])
        lp -= target.scale_rates[i] * roots[i] ** 2
        for j in range(i + 1, n_nodes):
            if entries[j] != 0:
                record.codes[used + n_edges] = i * n_nodes + j
                record.values[used + n_edges] = entries[j]
                n_edges += 1
                odds = 1.0 if target.odds[i, j] == REQUIRED_ODDS else target.odds[i, j]
                lp += math.log(odds * roots[i] * roots[j]) - entries[j] * target.scatter[i, j]
                in_slab += (entries[j] * roots[i] * roots[j]) ** 2
    lp -= in_slab / (2 * target.slab**2) + n_edges * math.log(math.sqrt(2 * math.pi) * target.slab)
    stats = record.stats[draw]
    stats.lp, stats.n_edges, stats.in_slab = lp, n_edges, in_slab / SHAPE**2
    return n_edges


@compiled(**KERNEL_OPTIONS, **FAST)
def scan(
    state: State,
    target: Target,
    space: Workspace,
    record: Record,
    order: np.ndarray,
    moves: int,
    rng: np.random.Generator,
) -> int:
    """Make a draw after every ``moves`` columns of ``order``, and give the number made.

    It stops early when the room for edges could run out, and gives -1 at a singular precision.
    """
    n_nodes, used = len(state.precision), 0
    for draw in range(len(record.stats)):
        flips = 0
        for _ in range(moves):
            j = order[state.turn[0] % len(order)]
            state.turn[0] += 1
            flips += update_column(state, target, space, j, record.totals[j], rng)
            record.visits[j] += 1
            if not 0 < state.precision[j, j] * state.covariance.diagonal[j] < _SINGULAR:
                return -1
            update_clique(state, target, space, j, rng)
        record.stats[draw].flips = flips
        used += _write_draw(state, target, record, draw, used)
        if used + n_nodes * (n_nodes - 1) // 2 > len(record.codes):
            return draw + 1
    return len(record.stats)
