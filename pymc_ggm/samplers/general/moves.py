"""The moves on one column, and the chain that makes them and tunes them.

An edge is added or dropped by a reversible jump (Green 1995). With q a normal proposal for its
entries k, an addition has the acceptance ratio ``p(G + edge, k) / (p(G, 0) q(k))``. The numbers
move by slice steps. Each move takes the present `log_density`, and gives the one after it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.normal import sweep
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
    remaining_terms,
)

# The lines along which a column is slice sampled: one entry, the log of the residual, and the log
# of the node's units, which scale its whole row and column.
_ENTRY, _RESIDUAL, _UNITS = 0, 1, 2
_CALLS, _TRIED, _FLIPPED = 0, 1, 2
_NO_NODE = -1
# A slice's first interval spans about this many standard deviations, and then shrinks about once.
_SPREADS_A_WIDTH, _MOST_SHRINKS, _WIDEST = 6.0, 60, 20.0
# A parabola can mislead where the density is far from one, so this share of proposals does without.
_BLIND_SHARE = 0.1
_EARLY_RATE = 0.1
# The share of the sweeps that try a pair which seems certain, or a diagonal which is spared.
_LEAST_CHANCE, _SPARED_CHANCE = 0.15, 0.25


class Chain(NamedTuple):
    """A state on a target, what the moves learn at the ``rate``, and what they count.

    ``widths`` is by line, matrix and node. ``chances`` holds each pair's chance to be tried in a
    sweep, and each node's on the diagonal. ``sees_pattern`` says that the density jumps when an
    entry leaves 0, which is looked for while the rate is high. After tuning the rate is 0.
    """

    state: State
    target: Target
    rate: float
    widths: np.ndarray
    chances: np.ndarray
    sees_pattern: np.ndarray
    counts: np.ndarray


@fragment
def _measure(chain: Chain) -> float:
    chain.counts[_CALLS] += 1
    return log_density(chain.state, chain.target)


@fragment
def _measure_at(
    chain: Chain, column: Column, m: int, entries: np.ndarray, along: np.ndarray, step: float
) -> float:
    """Place ``entries + step * along`` in one matrix, and give the density there."""
    moved = entries.copy()
    _add(moved, step, along)
    place(chain.state, column, m, moved)
    return _measure(chain)


@fragment
def _add(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """Do ``total += factor * vector``, which as a loop compiles much sooner."""
    for a in range(len(total)):
        total[a] += factor * vector[a]


@fragment
def _set_edge(state: State, i: int, j: int, value: float) -> None:
    if i != _NO_NODE:
        state.graph[i, j] = state.graph[j, i] = value


@fragment
def _proposal(
    chain: Chain, column: Column, without: np.ndarray, along: np.ndarray, level: float, blind: bool
) -> np.ndarray:
    """Give a mean and a spread for each matrix's step ``along`` a new edge, from a parabola.

    The state holds the edge, but its entries are those ``without`` it, whose density is ``level``.
    """
    normals = np.zeros((len(without), 2))
    for m, normal in enumerate(normals):
        width = chain.widths[_ENTRY, m, column.node]
        normal[1] = reach = 2 * width / _SPREADS_A_WIDTH
        if blind:
            continue
        if m == 0 and (chain.rate > _EARLY_RATE or chain.sees_pattern[0]):
            before, level = level, _measure_at(chain, column, m, without[m], along[m], 1e-5 * reach)
            if chain.rate and abs(level - before) > 0.05:
                chain.sees_pattern[0] = True
        above = _measure_at(chain, column, m, without[m], along[m], reach) - level
        below = _measure_at(chain, column, m, without[m], along[m], -reach) - level
        place(chain.state, column, m, without[m])
        curvature = -(above + below) / reach**2
        if 0 < curvature < np.inf:
            normal[0], normal[1] = (above - below) / (2 * reach * curvature), curvature**-0.5
            wanted = min(_SPREADS_A_WIDTH * normal[1], _WIDEST)
            chain.widths[_ENTRY, m, column.node] *= (wanted / width) ** chain.rate
    return normals


@fragment
def _log_proposal(normal: np.ndarray, step: float, unit: float) -> float:
    """Give the log density of proposing the entry ``step * unit``."""
    distance = (step - normal[0]) / normal[1]
    return -(distance**2 + math.log(2 * math.pi)) / 2 - math.log(normal[1] * unit)


@fragment
def _replace_edge(
    chain: Chain, column: Column, old: int, new: int, ratio: float, present: float, rng: Generator
) -> float:
    """Try to trade the node's edge to ``old`` for one to ``new``. Either may be no node.

    ``ratio`` is the log Hastings ratio of having chosen them.
    """
    state, target, j, n_matrices = chain.state, chain.target, column.node, len(column.entries)
    if old != _NO_NODE:
        ratio -= edge_weight(state, target, old, j)
    _set_edge(state, old, j, 0.0)
    if new != _NO_NODE and math.isfinite(ratio):
        ratio += edge_weight(state, target, new, j)

    if math.isfinite(ratio):
        chain.counts[_TRIED] += 1
        entries, level, is_blind = column.entries.copy(), present, rng.random() < _BLIND_SHARE
        if old != _NO_NODE:
            along = directions_of(state, column, old)
            for m in range(n_matrices):
                _add(entries[m], -entries[m, old] / along[m, old], along[m])
                entries[m, old] = 0.0
                place(state, column, m, entries[m])
            level = _measure(chain)
            _set_edge(state, old, j, 1.0)
            for m, normal in enumerate(_proposal(chain, column, entries, along, level, is_blind)):
                unit = along[m, old]
                ratio += _log_proposal(normal, column.entries[m, old] / unit, unit)
            _set_edge(state, old, j, 0.0)
        if new != _NO_NODE:
            along = directions_of(state, column, new)
            _set_edge(state, new, j, 1.0)
            for m, normal in enumerate(_proposal(chain, column, entries, along, level, is_blind)):
                step = normal[0] + normal[1] * rng.standard_normal()
                ratio -= _log_proposal(normal, step, along[m, new])
                _add(entries[m], step, along[m])
                place(state, column, m, entries[m])
            level = _measure(chain)
        if ratio + level - present > -rng.standard_exponential():
            chain.counts[_FLIPPED] += 1
            for k in range(entries.size):
                column.entries.flat[k] = entries.flat[k]
            return level
        for m in range(n_matrices):
            place(state, column, m, column.entries[m])
    _set_edge(state, new, j, 0.0)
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
def _exchange(chain: Chain, column: Column, present: float, rng: Generator) -> float:
    """Try to slide one of the node's edges on to a neighbour of its other end.

    Of two near copies either can serve, but flips would have to pass through both or neither.
    """
    state, j = chain.state, column.node
    ends = _neighbours(state, j, j, j)
    if not len(ends):
        return present
    old = ends[int(rng.random() * len(ends))]
    onward = _neighbours(state, old, j, j)
    if not len(onward):
        return present
    new = onward[int(rng.random() * len(onward))]
    if rng.random() ** 2 > chain.chances[old, j] * chain.chances[new, j]:
        return present
    log_ratio = math.log(len(onward) / len(_neighbours(state, new, j, old)))
    return _replace_edge(chain, column, old, new, log_ratio, present, rng)


@fragment
def _slice(
    chain: Chain, column: Column, m: int, line: int, way: np.ndarray, present: float, rng: Generator
) -> float:
    """Make a slice step (Neal 2003) on one matrix, in an interval that only shrinks.

    The entries move by a multiple of ``way``. For a change of units, that is they themselves.
    """
    state, j, entries, residual = chain.state, column.node, column.entries[m], column.residuals[m]
    log_scale, width = state.log_scales[j], chain.widths[line, m, j]
    log_jacobian = 0.0 if line == _ENTRY else 2.0
    # Under a slab the scale moves along, and each edge's constant cancels its entry's share.
    if line == _UNITS and not chain.target.slab:
        log_jacobian += len(_neighbours(state, j, j, j))
    level, low = present - rng.standard_exponential(), -width * rng.random()
    high = low + width
    for n_shrinks in range(_MOST_SHRINKS):
        step = low + (high - low) * rng.random()
        shift = step if line == _ENTRY else math.expm1(step) if line == _UNITS else 0.0
        column.residuals[m] = residual if line == _ENTRY else residual * math.exp(2 * step)
        if line == _UNITS and chain.target.slab:
            state.log_scales[j] = log_scale + 2 * step
        proposed = _measure_at(chain, column, m, entries, way, shift)
        if proposed + log_jacobian * step > level:
            chain.widths[line, m, j] = min(width * math.exp(chain.rate * (1 - n_shrinks)), _WIDEST)
            _add(entries, shift, way)
            return proposed
        low, high = (step, high) if step < 0 else (low, step)
    state.log_scales[j], column.residuals[m] = log_scale, residual
    place(state, column, m, entries)
    return present


@fragment
def _draw_scale(state: State, target: Target, j: int, rng: Generator) -> None:
    """Draw a node's scale from its inverse gamma given K."""
    row, shape, rate = state.precisions[0, j], target.scale_shape, target.scale_rates[j]
    for a in _neighbours(state, j, j, j):
        shape += 0.5
        rate += (row[a] / target.slab) ** 2 * math.exp(-state.log_scales[a]) / 2
    state.log_scales[j] = math.log((rate + row[j] / 2) / rng.standard_gamma(shape))


@fragment
def _redraw_scale(chain: Chain, j: int, present: float, rng: Generator) -> float:
    """Propose a node's scale as if there were no remaining density, which then decides."""
    state, target = chain.state, chain.target
    log_scale, remaining = state.log_scales[j], present - known_terms(state, target)
    _draw_scale(state, target, j, rng)
    proposed = _measure(chain)
    if proposed - known_terms(state, target) - remaining > -rng.standard_exponential():
        return proposed
    state.log_scales[j] = log_scale
    return present


@compiled()
def _update_columns(chain: Chain, nodes: np.ndarray, rng: Generator) -> float:
    """Make all the moves on each of these columns. A pair has half of its tries from either end."""
    state, present = chain.state, _measure(chain)
    for j in nodes:
        column = column_of(state, j)
        for i in range(len(state.graph)):
            if i != j and rng.random() < chain.chances[i, j] / 2:
                old, new = (i, _NO_NODE) if state.graph[i, j] else (_NO_NODE, i)
                present = _replace_edge(chain, column, old, new, 0.0, present, rng)
            if state.graph[i, j] and rng.random() < 0.5:
                for m, direction in enumerate(directions_of(state, column, i)):
                    present = _slice(chain, column, m, _ENTRY, direction, present, rng)
        present = _exchange(chain, column, present, rng)
        if rng.random() <= chain.chances[j, j]:
            for m, entries in enumerate(column.entries):
                for line in (_RESIDUAL, _UNITS):
                    present = _slice(chain, column, m, line, entries, present, rng)
            if chain.target.slab:
                present = _redraw_scale(chain, j, present, rng)
    return present


@fragment
def _draw_column(state: State, target: Target, column: Column, rng: Generator) -> None:
    """Flip random edges with the column integrated out, and then draw it. That is reversible.

    Under a slab and the known terms the entries are a regression: normal, with the precision
    ``M = rate * A + inv(slab variances)`` and the mean ``-inv(M) @ rates[j]`` (Wang 2015).
    """
    j, n_nodes = column.node, len(state.graph)
    rate = target.rates[0, j, j] + math.exp(-state.log_scales[j])
    matrix, entries = np.zeros((n_nodes + 1, n_nodes + 1)), np.zeros(n_nodes)
    for a in range(n_nodes):
        _add(matrix[a, :n_nodes], rate, column.inverses[0, a])
        matrix[a, a] += math.exp(-state.log_scales[a] - state.log_scales[j]) / target.slab**2
        matrix[a, n_nodes] = matrix[n_nodes, a] = -target.rates[0, j, a]
    for i in _neighbours(state, j, j, j):
        sweep(matrix, i)
    for _ in range(n_nodes):
        i = int(rng.random() * n_nodes)
        weight = edge_weight(state, target, i, j)
        if i != j and math.isfinite(weight):
            pivot, sign = abs(matrix[i, i]), 1 - 2 * state.graph[i, j]
            gain = matrix[i, n_nodes] ** 2 / pivot - sign * math.log(pivot) + math.log(2 * math.pi)
            if sign * (weight + gain / 2) > -rng.standard_exponential():
                sweep(matrix, i)
                _set_edge(state, i, j, 1 - state.graph[i, j])
    members = _neighbours(state, j, j, j)
    for k, i in enumerate(members):
        noise = math.sqrt(-matrix[i, i]) * rng.standard_normal()
        entries[i] = matrix[i, n_nodes] + noise
        for a in members[k + 1 :]:
            slope = matrix[a, i] / matrix[i, i]
            matrix[a, n_nodes] += slope * noise
            _add(matrix[a, :n_nodes], -slope, matrix[i])
    column.residuals[0] = 2 * rng.standard_gamma(target.degrees[0] / 2) / rate
    place(state, column, 0, entries)


@compiled()
def _propose_columns(
    state: State, target: Target, n_columns: int, rng: Generator
) -> tuple[float, float]:
    """Propose whole columns of one slab's precision from the known terms. The rest decides.

    That suits a remaining density that is nearly flat, and that reads neither the scales nor any
    ``unit_rows``. Give the log density, and the share of the columns that were accepted.
    """
    present, n_accepted = remaining_terms(state, target), 0
    for turn in range(n_columns):
        j = turn % len(state.graph)
        column = column_of(state, j)
        residual = column.residuals[0]
        _draw_column(state, target, column, rng)
        proposed = remaining_terms(state, target)
        if proposed - present > -rng.standard_exponential():
            present, n_accepted = proposed, n_accepted + 1
        else:
            column.residuals[0] = residual
            place(state, column, 0, column.entries[0])
            for i, entry in enumerate(column.entries[0]):
                _set_edge(state, i, j, 1.0 if entry else 0.0)
        _draw_scale(state, target, j, rng)
    return known_terms(state, target) + present, n_accepted / n_columns


def advance_in_real_units(
    state: State, target: Target, sds: np.ndarray, n_columns: int, rng: Generator
) -> tuple[float, float]:
    """Move a slab's correlations and the ``sds`` of their rows together, as one precision.

    Given the unitless matrix, the log sds and the log scales of the covariance's own inverse differ
    by a shift. So that inverse has the slab's prior with flat log scales, times the density of the
    log sds, which is the target's remaining one. The rows have an ordinary scatter on it.
    """
    flat = target._replace(
        rates=target.unit_scatters * np.outer(sds, sds),
        degrees=target.deltas + target.unit_rows,
        unit_scatters=0 * target.unit_scatters,
        unit_rows=0 * target.unit_rows,
        scale_shape=target.deltas[0] / 2,
        scale_rates=0 * target.scale_rates,
    )
    _rescale(state, np.sqrt(state.covariances[0].diagonal()) / sds)
    found = _propose_columns(state, flat, n_columns, rng)
    sds[:] = np.sqrt(state.covariances[0].diagonal())
    # The model's own scales bear on nothing, so they are drawn from their prior.
    gammas = rng.standard_gamma(target.scale_shape - flat.scale_shape, len(sds))
    _rescale(state, np.sqrt(target.scale_rates / gammas / np.exp(state.log_scales)))
    return found


def _rescale(state: State, factors: np.ndarray) -> None:
    state.precisions[:] *= np.outer(factors, factors)
    state.covariances[:] /= np.outer(factors, factors)
    state.log_scales[:] += 2 * np.log(factors)
    state.log_determinants[:] += 2 * np.log(factors).sum()


class GeneralSampler:
    """Moves a state in place, a column at a time. It keeps no state itself but its tuning.

    With ``spares_diagonal`` it mostly leaves the diagonal to another sampler, which is cheaper.
    """

    def __init__(self, n_matrices: int, n_nodes: int, spares_diagonal: bool) -> None:
        self._diagonal_chance = _SPARED_CHANCE if spares_diagonal else 1.0
        self._widths = np.ones((3, n_matrices, n_nodes))
        self._shares = np.full((n_nodes, n_nodes), 0.5)
        self._chances = np.ones((n_nodes, n_nodes))
        self._sees_pattern = np.zeros(1, bool)
        self._n_tuned = self._n_columns = 0
        self.calls_a_column = 2.0 * n_nodes + 8

    @property
    def reach(self) -> float:
        """The usual width of a move, which says how tightly the matrices are held; 0 if untuned."""
        return float(np.exp(np.log(self._widths[_RESIDUAL]).mean())) if self._n_tuned else 0.0

    def advance(
        self, state: State, target: Target, n_columns: int, tune: bool, rng: Generator
    ) -> tuple[float, float]:
        """Give the log density after these many columns, and the share of the flips accepted."""
        self._n_tuned += tune
        rate = max(0.5 / self._n_tuned**0.5, 0.02) if tune else 0.0
        counts = np.zeros(3, np.int64)
        chain = Chain(state, target, rate, self._widths, self._chances, self._sees_pattern, counts)
        nodes = (self._n_columns + np.arange(n_columns)) % len(state.graph)
        self._n_columns += n_columns
        level = _update_columns(chain, nodes, rng)
        if tune:
            # What is learnt fades over about 200 draws, and faster at first.
            weight = 1 / min(10 + self._n_tuned / 2, 200)
            self._shares += weight * (state.graph - self._shares)
            doubt = np.sqrt(self._shares * (1 - self._shares))
            self._chances = np.clip(3 * doubt, _LEAST_CHANCE, 1.0)
            np.fill_diagonal(self._chances, self._diagonal_chance)
            self.calls_a_column += weight * (counts[_CALLS] / n_columns - self.calls_a_column)
        return level, counts[_FLIPPED] / max(counts[_TRIED], 1)
