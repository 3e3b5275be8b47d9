"""Going through the columns in turn."""

import math

import numpy as np

from pymc_ggm.compiled.jit import KERNEL_OPTIONS, compiled, routine
from pymc_ggm.compiled.vectors import FAST
from pymc_ggm.samplers.spike_slab.clique import update_clique
from pymc_ggm.samplers.spike_slab.column import State, Workspace, update_column
from pymc_ggm.samplers.spike_slab.hyperprior import (
    Grid,
    log_density,
    move_hyperparameters,
    move_with_scales,
)
from pymc_ggm.samplers.spike_slab.record import Record, list_edges, write_draw
from pymc_ggm.samplers.spike_slab.target import REQUIRED_ODDS, Target
from pymc_ggm.samplers.spike_slab.tour import Tour
from pymc_ggm.samplers.spike_slab.window import WIDTH, Window, update_in_window

# Rounding errors grow with the square of a variance inflation, and reach 1% at about this one.
_SINGULAR = 2e6
# Tau and r are drawn after each sweep, and on a large graph after this many columns.
_MOST_BETWEEN = 200


@routine
def _draw_hyperparameters(
    state: State,
    target: Target,
    grid: Grid,
    position: np.ndarray,
    record: Record,
    used: int,
    n_free: np.ndarray,
    rng: np.random.Generator,
) -> Target:
    """Draw r and tau given the precision, and give the target that they make."""
    scatter, n, odds, _, _, df, shape, rates = target
    roots, n_nodes, end = state.roots, len(scatter), list_edges(state, record, used)
    n_free[0], squares, rate = 0.0, 0.0, 0.0
    for at in range(used, end):
        i, j = divmod(record.codes[at], n_nodes)
        n_free[0] += odds[i, j] != REQUIRED_ODDS
        squares += (record.values[at] * roots[i] * roots[j] / df) ** 2
    move_hyperparameters(grid, position, n_free, float(end - used), squares, rng)
    if len(grid.log_taus) > 1:
        for i in range(n_nodes):
            rate += roots[i] ** 2 * (state.precision[i, i] / 2 + rates[i])
        factor = move_with_scales(grid, position, n_free, n_nodes * (df / 2 + shape), rate, rng)
        for i in range(n_nodes):
            roots[i] *= math.sqrt(factor)
    return Target(
        scatter, n, odds, math.exp(position[0]), df * math.exp(position[1]), df, shape, rates
    )


@compiled(**KERNEL_OPTIONS, **FAST)
def scan(
    state: State,
    target: Target,
    grid: Grid,
    position: np.ndarray,
    space: Workspace,
    window: Window | None,
    record: Record,
    tour: Tour,
    moves: int,
    rng: np.random.Generator,
) -> int:
    """Make a draw after every ``moves`` columns of the tour, and give the number made.

    ``position`` holds the logs of the target's ``odds_factor`` and of tau, which move on the grid.
    It stops early when the room for edges could run out, and gives -1 at a singular precision.
    Without a window, the code for one is not compiled.
    """
    n_nodes, used = len(state.precision), 0
    for draw in range(len(record.stats)):
        flips = 0
        for _ in range(moves):
            j = tour.order[state.turn[0] % len(tour.order)]
            state.turn[0] += 1
            carry = tour.carries[j]
            if window is not None and tour.is_crowded[j]:
                chances = tour.chances[j]
                flips += update_in_window(state, target, space, window, j, chances, carry, rng)
                for a in range(WIDTH):
                    record.totals[j, window.nodes[a]] += window.probabilities[a]
                    record.glimpses[j, window.nodes[a]] += 1
            else:
                flips += update_column(state, target, space, j, carry, record.totals[j], rng)
                record.visits[j] += 1
            if not 0 < state.precision[j, j] * state.covariance.diagonal[j] < _SINGULAR:
                return -1
            update_clique(state, target, space, j, rng)
            if grid.log_weight.size > 1 and state.turn[0] % min(n_nodes, _MOST_BETWEEN) == 0:
                target = _draw_hyperparameters(
                    state, target, grid, position, record, used, space.rows[0, :1], rng
                )
        stats = record.stats[draw]
        stats.flips, stats.log_odds, stats.log_tau = flips, position[0], position[1]
        used += write_draw(state, target, record, draw, used)
        stats.lp += log_density(grid, position[:0], position[0], position[1])
        if used + n_nodes * (n_nodes - 1) // 2 > len(record.codes):
            return draw + 1
    return len(record.stats)
