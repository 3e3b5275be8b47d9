"""Going through the columns in turn."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import KERNEL_OPTIONS, compiled, routine
from pymc_ggm.compiled.vectors import FAST, LANES, padded
from pymc_ggm.samplers.spike_slab.clique import update_clique
from pymc_ggm.samplers.spike_slab.column import State, Workspace, update_column
from pymc_ggm.samplers.spike_slab.hyperprior import (
    Grid,
    log_density,
    move_hyperparameters,
    move_with_scales,
)
from pymc_ggm.samplers.spike_slab.target import REQUIRED_ODDS, Target
from pymc_ggm.samplers.spike_slab.window import WIDTH, Window, update_in_window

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
def _list_edges(state: State, record: Record, used: int) -> int:
    """Write the edges after the record's first ``used`` places, and give where they end."""
    n_nodes, end = len(state.precision), used
    for i in range(n_nodes):
        entries, may_join = state.precision[i], state.may_join[i]
        for part in range(i // LANES, len(may_join)):
            if may_join[part]:
                before = end
                for j in range(max(part * LANES, i + 1), min((part + 1) * LANES, n_nodes)):
                    record.codes[end], record.values[end] = i * n_nodes + j, entries[j]
                    end += entries[j] != 0
                may_join[part] = end > before
    return end


@routine
def write_draw(state: State, target: Target, record: Record, draw: int, used: int) -> int:
    """Write a draw, with its edges after the first ``used`` places, and give their number."""
    precision, roots, n_nodes = state.precision, state.roots, len(state.precision)
    lp = ((target.df + target.n) / 2 - 1) * state.log_determinant[0]
    n_edges, in_slab = _list_edges(state, record, used) - used, 0.0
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
    roots, n_nodes, end = state.roots, len(scatter), _list_edges(state, record, used)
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


# A column's visits in a sweep follow its variance inflation up to this. Cliques do the rest.
_MOST_VISITS = 8
# The visits of a column whose slowest edge has a typical error.
_TYPICAL_VISITS = 1.4
# Further over-relaxation would hardly mix the squares of the entries.
_LEAST_CARRY = -0.9
# A window saves more time than it loses in flips once a degree's square exceeds this many a node,
# and if it leaves most of the nodes out.
_CROWDED, _FEWEST_NODES = 5, 3 * WIDTH
# The chances leave a little room, so that a window is seldom full before every node has had its.
_FILLED = 0.95 * WIDTH


class Tour(NamedTuple):
    """By column: its over-relaxation, whether it is seen through windows, and their ``chances``.

    A node's chance to be in a window of the column j is in ``chances[j]``, which has no rows if no
    column is crowded.
    """

    order: np.ndarray
    carries: np.ndarray
    is_crowded: np.ndarray
    chances: np.ndarray

    def needs(self, errors: np.ndarray) -> np.ndarray:
        """Turn the pairs' Monte Carlo errors on this tour into their shares of the variance."""
        chances = self.chances if len(self.chances) else 1.0
        looks = np.bincount(self.order)[:, None] * np.where(self.is_crowded[:, None], chances, 1.0)
        # An edge waits for its neighbours too, so its variance falls as the root of its tries.
        variances = errors**2 * np.sqrt(looks + looks.T)
        return variances / max(variances.sum(), 1e-300)


def plan_tour(inflation: np.ndarray, degrees: np.ndarray, needs: np.ndarray | None = None) -> Tour:
    """Visit a column the more often, and over-relax it the more, the more others confine it.

    Pairs with large ``needs`` get more visits too, and a place in more of the windows.
    """
    n_nodes = len(inflation)
    visits = np.clip(inflation, 1, _MOST_VISITS)
    visits /= visits.min()
    if needs is not None and needs.any():
        slowest = np.sqrt(needs.max(axis=1))
        visits = np.clip(_TYPICAL_VISITS * slowest / slowest.mean(), visits, _MOST_VISITS)
    visits = visits.round().astype(int)
    nodes = np.repeat(np.arange(n_nodes), visits)
    times = (np.arange(len(nodes)) + 0.5 - (visits.cumsum() - visits)[nodes]) / visits[nodes]
    carries = np.clip(1 / inflation - 1, _LEAST_CARRY, 0.0)
    is_crowded = (degrees**2 >= _CROWDED * n_nodes) & (n_nodes >= _FEWEST_NODES)
    chances = _chances(n_nodes, needs) if is_crowded.any() else np.zeros((0, n_nodes))
    return Tour(nodes[np.argsort(times, kind="stable")], carries, is_crowded, chances)


def _chances(n_nodes: int, needs: np.ndarray | None) -> np.ndarray:
    # A pair that has never changed shows no need, so each counts for at least a typical one.
    chances = np.ones((n_nodes, n_nodes))
    if needs is not None and needs.any():
        chances = np.maximum(needs, max(np.median(needs), needs.mean() / 4))
    for _ in range(5):
        chances = np.minimum(chances * _FILLED / chances.sum(axis=1, keepdims=True), 1.0)
    return chances


# Rounding errors grow with the square of a variance inflation, and reach 1% at about this one.
_SINGULAR = 2e6
# Tau and r are drawn after each sweep, and on a large graph after this many columns.
_MOST_BETWEEN = 200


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
