"""The moves on one column. Each takes the present `log_density`, and gives the one after it."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.samplers.general.target import (
    Column,
    State,
    Target,
    column_of,
    directions_of,
    edge_weight,
    fragment,
    known_terms,
    log_density,
    place,
    place_all,
    shifted,
)
from pymc_ggm.samplers.spike_slab.target import SCALE_SHAPE, SHAPE

# The lines along which a column is slice sampled: one entry, the log of the residual, and the log
# of the node's units, which scale its whole row and column.
ENTRY, RESIDUAL, UNITS = 0, 1, 2
CALLS, TRIED, FLIPPED = 0, 1, 2
_NO_NODE = -1
# A slice's first interval spans about this many standard deviations, and then shrinks about once.
_SPREADS_A_WIDTH, _WANTED_SHRINKS, _MOST_SHRINKS, _WIDEST = 6.0, 1.0, 60, 20.0
# A parabola can mislead where the density is far from one, so this share of proposals does without.
_BLIND_SHARE = 0.1
_EARLY_RATE = 0.1


class Tuning(NamedTuple):
    """What the moves learn, at the ``rate``, which is 0 after tuning, and what they count.

    ``widths`` is by line, matrix and node. ``chances`` holds each pair's chance to be tried in a
    sweep, and each node's on the diagonal. ``sees_pattern`` says that the density jumps when an
    entry leaves 0, which is looked for while the rate is high.
    """

    rate: float
    widths: np.ndarray
    chances: np.ndarray
    sees_pattern: np.ndarray
    counts: np.ndarray


@fragment
def _measure(state: State, target: Target, tuning: Tuning) -> float:
    tuning.counts[CALLS] += 1
    return log_density(state, target)


@fragment
def _set_edge(state: State, i: int, j: int, value: float) -> None:
    state.graph[i, j] = state.graph[j, i] = value


@fragment
def _proposal(
    state: State,
    target: Target,
    tuning: Tuning,
    column: Column,
    without: np.ndarray,
    directions: np.ndarray,
    level: float,
    is_blind: bool,
) -> np.ndarray:
    """Give a mean and a spread for each matrix's step along a new edge, from a parabola.

    The state holds the edge, but its entries are those ``without`` it, whose density is ``level``.
    """
    laws = np.zeros((len(without), 2))
    for m in range(len(without)):
        width, residual = tuning.widths[ENTRY, m, column.node], column.residuals[m]
        laws[m, 1] = reach = 2 * width / _SPREADS_A_WIDTH
        if is_blind:
            continue
        if m == 0 and (tuning.rate > _EARLY_RATE or tuning.sees_pattern[0]):
            place(state, column, m, shifted(without[m], 1.0, directions[m], 1e-5 * reach), residual)
            before, level = level, _measure(state, target, tuning)
            if tuning.rate and abs(level - before) > 0.05:
                tuning.sees_pattern[0] = True
        place(state, column, m, shifted(without[m], 1.0, directions[m], reach), residual)
        above = _measure(state, target, tuning) - level
        place(state, column, m, shifted(without[m], 1.0, directions[m], -reach), residual)
        below = _measure(state, target, tuning) - level
        place(state, column, m, without[m], residual)
        curvature = -(above + below) / reach**2
        if 0 < curvature < np.inf:
            laws[m, 0], laws[m, 1] = (above - below) / (2 * reach * curvature), curvature**-0.5
            wanted = min(_SPREADS_A_WIDTH * laws[m, 1], _WIDEST)
            tuning.widths[ENTRY, m, column.node] *= (wanted / width) ** tuning.rate
    return laws


@fragment
def _log_proposal(laws: np.ndarray, steps: np.ndarray, directions: np.ndarray, i: int) -> float:
    """Give the log density of proposing the entries that these steps lead to."""
    total = 0.0
    for m in range(len(steps)):
        total -= ((steps[m] - laws[m, 0]) / laws[m, 1]) ** 2 / 2
        total -= math.log(laws[m, 1] * directions[m, i] * math.sqrt(2 * math.pi))
    return total


@fragment
def replace_edge(
    state: State,
    target: Target,
    tuning: Tuning,
    column: Column,
    old: int,
    new: int,
    log_ratio: float,
    present: float,
    rng: np.random.Generator,
) -> float:
    """Try to trade the node's edge to ``old`` for one to ``new``. Either may be no node."""
    j, n_matrices = column.node, len(column.entries)
    if old != _NO_NODE:
        log_ratio -= edge_weight(state, target, old, j)
        if not math.isfinite(log_ratio):
            return present
        _set_edge(state, old, j, 0.0)
    if new != _NO_NODE:
        log_ratio += edge_weight(state, target, new, j)

    if math.isfinite(log_ratio):
        tuning.counts[TRIED] += 1
        entries, steps, level = column.entries.copy(), np.empty(n_matrices), present
        is_blind = rng.random() < _BLIND_SHARE
        if old != _NO_NODE:
            directions = directions_of(state, column, old)
            for m in range(n_matrices):
                steps[m] = entries[m, old] / directions[m, old]
                for a in range(len(state.graph)):
                    entries[m, a] -= steps[m] * directions[m, a]
                entries[m, old] = 0.0
            place_all(state, column, entries)
            level = _measure(state, target, tuning)
            _set_edge(state, old, j, 1.0)
            laws = _proposal(state, target, tuning, column, entries, directions, level, is_blind)
            _set_edge(state, old, j, 0.0)
            log_ratio += _log_proposal(laws, steps, directions, old)
        if new != _NO_NODE:
            directions = directions_of(state, column, new)
            _set_edge(state, new, j, 1.0)
            laws = _proposal(state, target, tuning, column, entries, directions, level, is_blind)
            for m in range(n_matrices):
                steps[m] = laws[m, 0] + laws[m, 1] * rng.standard_normal()
                for a in range(len(state.graph)):
                    entries[m, a] += steps[m] * directions[m, a]
            place_all(state, column, entries)
            level = _measure(state, target, tuning)
            log_ratio -= _log_proposal(laws, steps, directions, new)
        if log_ratio + level - present > -rng.standard_exponential():
            tuning.counts[FLIPPED] += 1
            for m in range(n_matrices):
                for a in range(len(state.graph)):
                    column.entries[m, a] = entries[m, a]
            return level
        place_all(state, column, column.entries)

    if new != _NO_NODE:
        _set_edge(state, new, j, 0.0)
    if old != _NO_NODE:
        _set_edge(state, old, j, 1.0)
    return present


@fragment
def _neighbours(state: State, i: int, j: int, spared: int) -> np.ndarray:
    """List the neighbours of i but j and, if they differ, j's own neighbours but ``spared``."""
    found, size = np.empty(len(state.graph), np.int64), 0
    for a in range(len(found)):
        if state.graph[i, a] and a != j and (i == j or a == spared or not state.graph[j, a]):
            found[size] = a
            size += 1
    return found[:size]


@fragment
def exchange(
    state: State,
    target: Target,
    tuning: Tuning,
    column: Column,
    present: float,
    rng: np.random.Generator,
) -> float:
    """Try to slide one of the node's edges on to a neighbour of its other end.

    Of two near copies either can serve, but flips would have to pass through both or neither.
    """
    j = column.node
    ends = _neighbours(state, j, j, j)
    if not len(ends):
        return present
    old = ends[int(rng.random() * len(ends))]
    onward = _neighbours(state, old, j, j)
    if not len(onward):
        return present
    new = onward[int(rng.random() * len(onward))]
    if rng.random() ** 2 > tuning.chances[old, j] * tuning.chances[new, j]:
        return present
    log_ratio = math.log(len(onward) / len(_neighbours(state, new, j, old)))
    return replace_edge(state, target, tuning, column, old, new, log_ratio, present, rng)


@fragment
def slice_along(
    state: State,
    target: Target,
    tuning: Tuning,
    column: Column,
    m: int,
    line: int,
    direction: np.ndarray,
    present: float,
    rng: np.random.Generator,
) -> float:
    """Make a slice step (Neal 2003) on one matrix, in an interval that only shrinks."""
    j, entries, residual = column.node, column.entries[m], column.residuals[m]
    log_scale, width = state.log_scales[j], tuning.widths[line, m, j]
    log_jacobian = 0.0 if line == ENTRY else 2.0
    # Under a slab the scale moves along, and each edge's constant cancels its entry's share.
    if line == UNITS and not target.slab:
        log_jacobian += len(_neighbours(state, j, j, j))
    level, low = present - rng.standard_exponential(), -width * rng.random()
    high = low + width
    for n_shrinks in range(_MOST_SHRINKS):
        step = low + (high - low) * rng.random()
        factor = math.exp(step) if line == UNITS else 1.0
        new_entries = shifted(entries, factor, direction, step if line == ENTRY else 0.0)
        new_residual = residual if line == ENTRY else residual * math.exp(2 * step)
        if line == UNITS and target.slab:
            state.log_scales[j] = log_scale + 2 * step
        place(state, column, m, new_entries, new_residual)
        proposed = _measure(state, target, tuning)
        if proposed + log_jacobian * step > level:
            width *= math.exp(tuning.rate * (_WANTED_SHRINKS - n_shrinks))
            tuning.widths[line, m, j], column.residuals[m] = min(width, _WIDEST), new_residual
            for a in range(len(entries)):
                entries[a] = new_entries[a]
            return proposed
        low, high = (step, high) if step < 0 else (low, step)
    state.log_scales[j] = log_scale
    place(state, column, m, entries, residual)
    return present


@fragment
def redraw_scale(
    state: State, target: Target, tuning: Tuning, j: int, present: float, rng: np.random.Generator
) -> float:
    """Propose a node's scale from its law given the precision, which few further terms change."""
    row, shape, rate = state.precisions[0, j], SCALE_SHAPE + SHAPE / 2, target.scale_rates[j]
    for a in _neighbours(state, j, j, j):
        shape += 0.5
        rate += (row[a] / target.slab) ** 2 * math.exp(-state.log_scales[a]) / 2
    log_scale, further = state.log_scales[j], present - known_terms(state, target)
    state.log_scales[j] = math.log((rate + row[j] / 2) / rng.standard_gamma(shape))
    proposed = _measure(state, target, tuning)
    if proposed - known_terms(state, target) - further > -rng.standard_exponential():
        return proposed
    state.log_scales[j] = log_scale
    return present


@compiled()
def update_columns(
    state: State, target: Target, tuning: Tuning, nodes: np.ndarray, rng: np.random.Generator
) -> float:
    """Make all the moves on each of these columns. A pair has half of its turns from either end."""
    present = _measure(state, target, tuning)
    for j in nodes:
        column = column_of(state, j)
        for i in range(len(state.graph)):
            if i != j and rng.random() < tuning.chances[i, j] / 2:
                old, new = (i, _NO_NODE) if state.graph[i, j] else (_NO_NODE, i)
                present = replace_edge(state, target, tuning, column, old, new, 0.0, present, rng)
            if state.graph[i, j] and rng.random() < 0.5:
                directions = directions_of(state, column, i)
                for m in range(len(directions)):
                    present = slice_along(
                        state, target, tuning, column, m, ENTRY, directions[m], present, rng
                    )
        present = exchange(state, target, tuning, column, present, rng)
        if rng.random() > tuning.chances[j, j]:
            continue
        for m in range(len(column.entries)):
            for line in (RESIDUAL, UNITS):
                present = slice_along(
                    state, target, tuning, column, m, line, column.entries[m], present, rng
                )
        if target.slab:
            present = redraw_scale(state, target, tuning, j, present, rng)
    return present
