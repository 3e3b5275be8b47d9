"""The Gibbs step that draws a whole column of the precision, and then its scale (Wang 2015)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.vectors import LANES, combine, exp, padded_rows, vectorised
from pymc_ggm.samplers.spike_slab.covariance import BlockedInverse, replace_term
from pymc_ggm.samplers.spike_slab.regression import (
    Regression,
    add,
    add_neighbours,
    begin,
    new_regression,
    read_slopes,
    remove,
    sum_row,
)
from pymc_ggm.samplers.spike_slab.target import LARGEST_EXPONENT, Target


class State(NamedTuple):
    """The graph is the pattern of the precision's zeros.

    ``roots`` holds each ``1 / sqrt(c)``, padded with ones. ``turn`` counts the columns so far.
    ``may_join[i, j // LANES]`` is false only if that part of the upper triangle has no edge, so a
    large graph's edges are listed without reading all its zeros.
    """

    precision: np.ndarray
    roots: np.ndarray
    covariance: BlockedInverse
    log_determinant: np.ndarray
    turn: np.ndarray
    may_join: np.ndarray


class Workspace(NamedTuple):
    """Memory that holds nothing from one update to the next. ``squares`` are for small blocks."""

    fit: Regression
    rows: np.ndarray
    squares: np.ndarray


def new_workspace(n_nodes: int) -> Workspace:
    squares = np.empty((8, n_nodes, n_nodes))
    return Workspace(new_regression(n_nodes), padded_rows(2, n_nodes), squares)


@vectorised
def _weigh_flips(fit: Regression, start: int, probability: np.ndarray, stays: np.ndarray) -> None:
    """For some nodes, write the chance of an edge given all others, and that a flip is refused."""
    variances, scores, weights = fit.variance[start:], fit.score[start:], fit.weight[start:]
    for k in range(len(stays)):
        variance = variances[k]
        root = 1 / math.sqrt(abs(variance))
        exponent = 0.5 * (scores[k] * root) ** 2
        exponent = exponent if exponent < LARGEST_EXPONENT else LARGEST_EXPONENT
        odds = weights[k] * exp(exponent) * (root if variance > 0 else -variance * root)
        probability[k] = odds / (1 + odds)
        stay = 1 - (odds if variance > 0 else 1 / odds)
        stays[k] = 0.0 if stay < 0 else stay


@vectorised
def flip_each(
    fit: Regression,
    covariance: BlockedInverse,
    scratch: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Try to flip every node in turn, add its conditional probability to ``totals``, count flips.

    One uniform number serves until the next flip: it comes when the product of the chances to stay
    falls below that number.
    """
    probability, stays = scratch[0, :LANES], scratch[1, :LANES]
    threshold, survival, flips = rng.random(), 1.0, 0
    for start in range(0, len(totals), LANES):
        _weigh_flips(fit, start, probability, stays)
        for k in range(LANES):
            totals[start + k] += probability[k]
            survival *= stays[k]
            if survival <= threshold:
                if fit.variance[start + k] > 0:
                    add(fit, covariance, start + k, rng.standard_normal())
                else:
                    remove(fit, start + k)
                _weigh_flips(fit, start, probability, stays)
                threshold, survival, flips = rng.random(), 1.0, flips + 1
    return flips


@vectorised
def replace_one(
    fit: Regression, covariance: BlockedInverse, weights: np.ndarray, rng: np.random.Generator
) -> None:
    """Draw a random member anew, from itself and all outsiders.

    Of two near copies either can serve, but flips would have to pass through both or neither.
    """
    slot = int(rng.random() * fit.size[0])
    node, swept = fit.members[slot], fit.terms[fit.n_terms[0]]
    sum_row(fit, node, fit.inverse[slot])
    own_variance = -1 / fit.variance[node]
    own_score = fit.score[node] * own_variance
    own_exponent, total = 0.5 * own_score**2 / own_variance, 0.0
    for k in range(len(weights)):
        is_outside = fit.variance[k] > 0
        root = 1 / math.sqrt(abs(fit.variance[k]) + swept[k] ** 2 * own_variance)
        exponent = 0.5 * ((fit.score[k] + swept[k] * own_score) * root) ** 2 - own_exponent
        exponent = exponent if exponent < LARGEST_EXPONENT else LARGEST_EXPONENT
        exponent = exponent if exponent > -LARGEST_EXPONENT else -LARGEST_EXPONENT
        weights[k] = fit.weight[k] * root * exp(exponent) * is_outside
        total += weights[k]
    position = rng.random() * (total + fit.weight[node] / math.sqrt(own_variance))
    if position < total:
        for other in range(len(weights)):
            position -= weights[other]
            if position < 0:
                remove(fit, node)
                add(fit, covariance, other, rng.standard_normal())
                return


# Far out in the upper tail, as after a large change of the scatter, every reflection is refused.
_SHARE_DRAWN_AFRESH = 0.1
# Without rows, a rare residual is so small that rounding errors would take over. It is raised until
# it inflates no variance by more than this.
_MOST_INFLATION = 3e4


@vectorised
def relax_gamma(value: float, shape: float, carry: float, rng: np.random.Generator) -> float:
    """Give a standard gamma number that has about the correlation ``carry`` with this one.

    Its cube root is nearly normal (Wilson and Hilferty 1931), and a Metropolis test does the rest.
    """
    if carry == 0 or rng.random() < _SHARE_DRAWN_AFRESH:
        return rng.standard_gamma(shape)
    mode = shape - 1 / 3
    old, spread = (value / mode) ** (1 / 3), 1 / math.sqrt(9 * mode)
    new = 1 + carry * (old - 1) + math.sqrt(1 - carry**2) * spread * rng.standard_normal()
    if new <= 0:
        return value
    gain = 3 * math.log(new / old) - new**3 + old**3 + 4.5 * ((new - 1) ** 2 - (old - 1) ** 2)
    return mode * new**3 if -rng.standard_exponential() < mode * gain else value


@vectorised
def set_column(
    state: State, target: Target, space: Workspace, j: int, carry: float, rng: np.random.Generator
) -> None:
    """Complete a column from its slopes and A times them, in ``space.rows``, and draw its scale."""
    fit, slopes, change = space.fit, space.rows[0], space.rows[1]
    rate, old_residual, size = fit.numbers[0], fit.numbers[1], fit.size[0]
    change[j] = -1.0
    residual = (
        relax_gamma(old_residual * rate / 2, (target.df + target.n) / 2, carry, rng) * 2 / rate
    )
    if target.n == 0:
        for node in range(len(state.precision)):
            residual = max(
                residual, change[node] ** 2 * state.precision[node, node] / _MOST_INFLATION
            )
    diagonal, in_slab = residual, 0.0
    for node in range(len(state.precision)):
        if state.precision[j, node] != 0:
            state.precision[j, node] = state.precision[node, j] = 0.0
    for slot in range(size):
        node = fit.members[slot]
        state.precision[j, node] = state.precision[node, j] = slopes[slot]
        state.may_join[min(j, node), max(j, node) // LANES] = True
        diagonal += slopes[slot] * change[node]
        in_slab += (slopes[slot] * state.roots[node] / target.slab) ** 2
    state.precision[j, j] = diagonal
    state.log_determinant[0] += math.log(residual / old_residual)
    replace_term(state.covariance, fit.column, old_residual, change, 1 / residual)
    scale_rate = target.scale_rates[j] + (diagonal + in_slab) / 2
    state.roots[j] = math.sqrt(
        rng.standard_gamma(target.scale_shape + (target.df + size) / 2) / scale_rate
    )


@vectorised
def move_neighbours(
    fit: Regression,
    covariance: BlockedInverse,
    entries: np.ndarray,
    j: int,
    carry: float,
    scratch: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Start from the neighbours that ``entries`` has, make each move, and count the flips."""
    add_neighbours(fit, covariance, entries, j, carry, rng)
    if fit.size[0]:
        replace_one(fit, covariance, scratch[0, : len(totals)], rng)
    return flip_each(fit, covariance, scratch, totals, rng)


@vectorised
def update_column(
    state: State,
    target: Target,
    space: Workspace,
    j: int,
    carry: float,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Redraw the column j, and count the flips."""
    fit, slopes, change = space.fit, space.rows[0], space.rows[1]
    begin(fit, state.covariance, target, state.roots, j)
    entries = state.precision[j]
    flips = move_neighbours(fit, state.covariance, entries, j, carry, space.rows, totals, rng)
    read_slopes(fit, slopes)
    combine(change, 0.0, fit.column, slopes[: fit.size[0]], fit.inverse)
    set_column(state, target, space, j, carry, rng)
    return flips
