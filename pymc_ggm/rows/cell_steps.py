"""Gibbs steps for unknown cells: the missing ones, and those that the copula knows by rank.

Ranks say nothing of a column's scale. As ``standardize`` does for Gaussian rows, the likelihood
therefore holds the variance v of a column's n latent cells near 1, by the factor
``(v * exp(-v))**(n / 2)``. Plain Gibbs steps move a cut between levels by about 1 / n, so
columns are also stretched between their cuts, in steps as wide as their posterior.

Most cells are reflected within their slice instead of drawn from it (Neal 2003, section 6). Their
noise then cancels from sweep to sweep, and a survey needs about 40% fewer sweeps.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.compiled.random import uniform
from pymc_ggm.rows.draws import powered_normal
from pymc_ggm.rows.layer import Windows, column_conditional, follow_change

# The cuts mix faster than the graph, so only this share of the columns is stretched in a sweep.
STRETCH_SHARE = 0.3
MOST_SEGMENTS = 16
# Reflection keeps a cell's distance from its mean, so this share of the cells is drawn afresh.
_FRESH_SHARE = 0.2


class Ranks(NamedTuple):
    """Columns in order. A level is a set of tied cells, and a segment a run of levels.

    Attributes
    ----------
    order : ndarray of shape (node, row)
        Each column's rows by rising value, with the missing cells last.
    ends, first_level : ndarray
        Where each level ends in ``order``, column after column; and where a column's levels begin.
    segment : ndarray of shape (node, row)
        Each cell's segment, or -1 if it is missing.
    n_segments, variances : ndarray of shape (node,)
        ``variances`` are those to which the latent columns are held.
    """

    order: np.ndarray
    ends: np.ndarray
    first_level: np.ndarray
    segment: np.ndarray
    n_segments: np.ndarray
    variances: np.ndarray


def sort_columns(values: np.ndarray, variances: np.ndarray) -> Ranks:
    """Sort (node, row) values, with NaN where missing."""
    # Ties are not left in order of time, where each cell's step would wait for the one before it.
    turns = np.broadcast_to(np.arange(values.shape[1]) % 8, values.shape)
    order = np.lexsort((turns, values)).astype(np.uint32)
    segment, all_ends = np.full(values.shape, -1, np.int8), []
    for node, column in enumerate(values):
        ends = np.cumsum(np.unique(column[~np.isnan(column)], return_counts=True)[1])
        sizes = np.diff(ends[segment_cuts(ends)], prepend=0, append=ends[-1])
        segment[node, order[node, : ends[-1]]] = np.repeat(np.arange(len(sizes)), sizes)
        all_ends.append(ends)
    first_level = np.cumsum([0, *map(len, all_ends)])
    n_segments = segment.max(axis=1).astype(int) + 1
    return Ranks(order, np.concatenate(all_ends), first_level, segment, n_segments, variances)


def cut_scores(ends: np.ndarray) -> np.ndarray:
    """Give the normal quantile of the share of cells below each cut between two levels."""
    return ndtri(ends[:-1] / ends[-1])


def segment_cuts(ends: np.ndarray) -> np.ndarray:
    """Choose the levels that end a segment: all, or some evenly spread in their normal scores."""
    scores = cut_scores(ends)
    cuts = np.arange(len(scores))
    if len(ends) > MOST_SEGMENTS:
        wanted = np.linspace(scores[1], scores[-2], MOST_SEGMENTS - 1)
        cuts = np.unique(np.interp(wanted, scores, cuts).round().astype(int))
    # The first segment stretches between two of its own cells.
    return cuts[ends[cuts] > 1]


def first_latent(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Give normal scores with their ties broken at random, and 0 where missing."""
    rng, latent = np.random.default_rng(0), np.zeros(values.shape)
    for node, column in enumerate(values):
        n_seen = np.count_nonzero(~np.isnan(column))
        rows = np.lexsort((rng.random(len(column)), column))[:n_seen]
        latent[node, rows] = ndtri((np.arange(n_seen) + 0.5) / n_seen) * np.sqrt(variances[node])
    return latent


@compiled()
def redraw_missing(
    values: np.ndarray,
    deviations: np.ndarray,
    is_missing: np.ndarray,
    windows: Windows,
    rng: np.random.Generator,
) -> None:
    """Draw every missing cell given the rest, and keep the deviations in step."""
    n_nodes, n_rows = values.shape
    slope, band = np.empty(n_rows), np.empty((windows.precisions.shape[2], n_rows))
    for node in range(n_nodes):
        if not is_missing[node].any():
            continue
        column_conditional(windows, deviations, node, slope, band)
        for row in range(n_rows):
            if is_missing[node, row]:
                change = _free_change(slope, band, row, rng)
                values[node, row] += change
                deviations[node, row] += change


@compiled(_nrt=False)
def _free_change(slope: np.ndarray, band: np.ndarray, row: int, rng: np.random.Generator) -> float:
    change = (slope[row] + math.sqrt(band[0, row]) * rng.standard_normal()) / band[0, row]
    follow_change(slope, band, row, change)
    return change


@compiled()
def redraw_ranked(
    values: np.ndarray,
    deviations: np.ndarray,
    ranks: Ranks,
    windows: Windows,
    rng: np.random.Generator,
) -> None:
    """Draw every latent cell within its rank, and stretch some columns."""
    n_nodes, n_rows = values.shape
    slope, band = np.empty(n_rows), np.empty((windows.precisions.shape[2], n_rows))
    before, least, depths = np.empty(n_rows), np.empty(n_rows + 1), np.empty(n_rows)
    stream = np.empty(1, np.uint64)
    stream[0] = np.uint64(rng.random() * 2.0**53)
    for node in range(n_nodes):
        column, order, variance = values[node], ranks.order[node], ranks.variances[node]
        ends = ranks.ends[ranks.first_level[node] : ranks.first_level[node + 1]]
        for row in range(n_rows):
            before[row], depths[row] = column[row], rng.standard_exponential()
        column_conditional(windows, deviations, node, slope, band)
        for row in order[ends[-1] :]:
            column[row] += _free_change(slope, band, row, rng)
        _redraw_levels(column, order, ends, variance, slope, band, depths, least, stream, rng)
        if rng.random() < STRETCH_SHARE:
            segment, n_segments = ranks.segment[node], ranks.n_segments[node]
            _stretch(column, segment, n_segments, variance, slope, band, rng)
        for row in range(n_rows):
            deviations[node, row] += column[row] - before[row]


@compiled(forceinline=True)
def _scale_loss(squares: float, change: float, n_cells: int, variance: float) -> float:
    """Give the log likelihood that a change in a column's centred sum of squares loses."""
    return (change / variance - n_cells * math.log1p(change / squares)) / 2


@compiled(fastmath={"contract"}, _nrt=False)
def _redraw_levels(
    column: np.ndarray,
    order: np.ndarray,
    ends: np.ndarray,
    variance: float,
    slope: np.ndarray,
    band: np.ndarray,
    depths: np.ndarray,
    least: np.ndarray,
    stream: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Propose each cell between its neighbours, given the rest, and judge the new variance.

    ``depths`` are standard exponential, and set how far each cell's slice lies below its density.
    """
    n_cells, total, squares = ends[-1], 0.0, 0.0
    least[len(ends)], first = np.inf, np.uint64(0)
    for level in range(len(ends)):
        lowest = np.inf
        for position in range(first, np.uint64(ends[level])):
            value = column[order[position]]
            total, squares, lowest = total + value, squares + value * value, min(lowest, value)
        least[level], first = lowest, np.uint64(ends[level])
    share, half_precision, has_lags = 1 / n_cells, 0.5 / variance, len(band) > 1
    squares -= total * total * share
    # What an exponential has left after a loss is exponential again, so one serves many cells.
    allowance, low, first = rng.standard_exponential(), -np.inf, np.uint64(0)
    for level in range(len(ends)):
        high, highest = least[level + 1], -np.inf
        for position in range(first, np.uint64(ends[level])):
            row = order[position]
            value, inverse = column[row], 1 / band[0, row]
            mean = value + slope[row] * inverse
            reach = math.sqrt((value - mean) ** 2 + 2 * inverse * depths[position])
            left, right = max(low, mean - reach), min(high, mean + reach)
            place = uniform(stream) * (1 / _FRESH_SHARE)
            # A product chooses between the two, since a branch would often be mispredicted.
            drawn = left + right - value + (place < 1) * ((right - left) * place - right + value)
            change = min(max(drawn, low), high) - value
            growth = change * (2 * (value - total * share) + change * (1 - share))
            # log(1 + x) is at least x / (1 + x), which settles nearly all without a logarithm.
            most = max(growth * (half_precision - n_cells / 2 / (squares + growth)), 0.0)
            if most < allowance:
                allowance -= most
            else:
                if _scale_loss(squares, growth, n_cells, variance) >= allowance:
                    change = growth = 0.0
                allowance = rng.standard_exponential()
            column[row] = value = value + change
            total, squares, highest = total + change, squares + growth, max(highest, value)
            if has_lags:
                follow_change(slope, band, row, change)
            else:
                slope[row] -= band[0, row] * change
        low, first = highest, np.uint64(ends[level])


@compiled()
def segment_thresholds(values: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Give the middle of the gap between each two segments, column after column."""
    thresholds, found = np.empty(ranks.n_segments.sum() - len(values)), 0
    for node in range(len(values)):
        ranges = _segment_ranges(values[node], ranks.segment[node], ranks.n_segments[node])
        for own in range(1, len(ranges)):
            thresholds[found] = (ranges[own - 1, 1] + ranges[own, 0]) / 2
            found += 1
    return thresholds


@compiled()
def _segment_ranges(column: np.ndarray, segment: np.ndarray, n_segments: int) -> np.ndarray:
    """Give the least and the greatest cell of each segment."""
    ranges = np.empty((n_segments, 2))
    ranges[:, 0], ranges[:, 1] = np.inf, -np.inf
    for row, own in enumerate(segment):
        if own >= 0:
            ranges[own, 0] = min(ranges[own, 0], column[row])
            ranges[own, 1] = max(ranges[own, 1], column[row])
    return ranges


@compiled()
def _stretch(
    column: np.ndarray,
    segment: np.ndarray,
    n_segments: int,
    variance: float,
    slope: np.ndarray,
    band: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move the knots that end the segments, while each cell keeps its place between two of them.

    The log density is then quadratic in the knots, so one pass over the cells serves every move.
    """
    ranges, knots = _segment_ranges(column, segment, n_segments), np.empty(n_segments + 1)
    knots[0] = ranges[0, 0]
    for own in range(n_segments):
        knots[own + 1] = ranges[own, 1]
        if not knots[own + 1] > knots[own]:
            return
    places, moments = np.zeros(len(column)), np.zeros((n_segments, 3))
    gradient, curvature = np.zeros(len(knots)), np.zeros((len(knots), len(knots)))
    for row, own in enumerate(segment):
        if own < 0:
            continue
        places[row] = place = (column[row] - knots[own]) / (knots[own + 1] - knots[own])
        moments[own, 0] += 1
        moments[own, 1] += place
        moments[own, 2] += place * place
        gradient[own] += slope[row] * (1 - place)
        gradient[own + 1] += slope[row] * place
        # Half the curvature: the rest is its transpose.
        for apart in range(min(len(band), row + 1)):
            other, other_place = segment[row - apart], places[row - apart]
            if other >= 0:
                entry = band[apart, row] * (1.0 if apart else 0.5)
                curvature[own, other] += entry * (1 - place) * (1 - other_place)
                curvature[own, other + 1] += entry * (1 - place) * other_place
                curvature[own + 1, other] += entry * place * (1 - other_place)
                curvature[own + 1, other + 1] += entry * place * other_place
    _redraw_widths(knots, gradient, curvature, moments, variance, rng)
    for row, own in enumerate(segment):
        if own >= 0:
            column[row] = knots[own] + places[row] * (knots[own + 1] - knots[own])


@compiled()
def _redraw_widths(
    knots: np.ndarray,
    gradient: np.ndarray,
    half_curvature: np.ndarray,
    moments: np.ndarray,
    variance: float,
    rng: np.random.Generator,
) -> None:
    """Draw each segment's width, with the knots below and above it giving way in proportion."""
    size, n_cells = len(knots), 0
    # The curvature times a shift of all knots, and times a shift of those above a segment.
    on_all, on_upper, moved = np.zeros(size), np.zeros(size), np.empty(size)
    for a in range(size):
        for b in range(size):
            on_all[a] += half_curvature[a, b] + half_curvature[b, a]
    for own in range(size - 1):
        n_cells += int(moments[own, 0])
    squares = _centred_squares(knots, moments)
    for own in range(size - 2, -1, -1):
        for a in range(size):
            on_upper[a] += half_curvature[a, own + 1] + half_curvature[own + 1, a]
        back, pull, curvature = on_upper.sum() / on_all.sum(), 0.0, 0.0
        for a in range(size):
            pull += ((a > own) - back) * gradient[a]
            curvature += ((a > own) - back) * (on_upper[a] - back * on_all[a])
        # The Jacobian counts the cells that lie strictly between two knots.
        n_inside, width = int(moments[own, 0]) - 1 - (own == 0), knots[own + 1] - knots[own]
        step = powered_normal(n_inside, curvature, pull + curvature * width, rng) - width
        for a in range(size):
            moved[a] = knots[a] + step * ((a > own) - back)
        growth = _centred_squares(moved, moments) - squares
        if _scale_loss(squares, growth, n_cells, variance) < rng.standard_exponential():
            squares += growth
            for a in range(size):
                knots[a] = moved[a]
                gradient[a] -= step * (on_upper[a] - back * on_all[a])


@compiled()
def _centred_squares(knots: np.ndarray, moments: np.ndarray) -> float:
    n_cells, total, squares = 0.0, 0.0, 0.0
    for own in range(len(moments)):
        count, first, second = moments[own, 0], moments[own, 1], moments[own, 2]
        low, width = knots[own], knots[own + 1] - knots[own]
        n_cells += count
        total += count * low + first * width
        squares += count * low * low + 2 * first * low * width + second * width * width
    return squares - total * total / n_cells
