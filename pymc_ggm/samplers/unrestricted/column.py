"""The Gibbs step that draws a whole column of the precision, and then its scale (Wang 2015)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.vectors import padded, vectorised
from pymc_ggm.gaussian.score import factor_block
from pymc_ggm.samplers.unrestricted.covariance import Covariance, replace_term
from pymc_ggm.samplers.unrestricted.moves import flip_each, replace_one
from pymc_ggm.samplers.unrestricted.regression import Regression, add, begin, new_regression
from pymc_ggm.samplers.unrestricted.target import SHAPE, Target


class State(NamedTuple):
    """A chain's position. The graph is the pattern of the precision's zeros.

    ``roots`` holds each ``1 / sqrt(c)``, padded with ones.
    """

    precision: np.ndarray
    roots: np.ndarray
    covariance: Covariance
    log_determinant: np.ndarray
    next_column: np.ndarray


class Workspace(NamedTuple):
    """Memory that holds nothing from one column to the next."""

    fit: Regression
    rows: np.ndarray
    block: np.ndarray
    factor: np.ndarray
    slots: np.ndarray


def new_workspace(n_nodes: int) -> Workspace:
    rows, square = np.zeros((2, padded(n_nodes))), (n_nodes, n_nodes)
    fit = new_regression(n_nodes)
    return Workspace(fit, rows, np.empty(square), np.empty(square), np.arange(n_nodes))


@vectorised
def _draw_slopes(space: Workspace, slopes: np.ndarray, rng: np.random.Generator) -> None:
    """Draw the column's entries at its neighbours, slot by slot."""
    fit, factor, size = space.fit, space.factor, space.fit.size[0]
    for a in range(size):
        for b in range(size):
            space.block[a, b] = -fit.swept[a, fit.members[b]]
    factor_block(space.block, space.slots, size, factor)
    for a in range(size):
        slopes[a] = math.sqrt(factor[a, a]) * rng.standard_normal()
    for a in range(size - 1, -1, -1):
        slope = slopes[a] - fit.score[fit.members[a]]
        for b in range(a):
            slope += factor[a, b] * slopes[b]
        slopes[a] = slope


@vectorised
def _draw_entries(
    state: State, target: Target, space: Workspace, j: int, rng: np.random.Generator
) -> None:
    """Draw the column given its neighbours, and its scale given the column."""
    fit, slopes, change = space.fit, space.rows[0], space.rows[1]
    rate, old_residual, size = fit.numbers[0], fit.numbers[1], fit.size[0]
    _draw_slopes(space, slopes, rng)
    for k in range(len(change)):
        change[k] = 0.0
    for slot in range(size):
        inverse, slope = fit.inverse[slot], slopes[slot]
        for k in range(len(change)):
            change[k] -= slope * inverse[k]
    change[j] = 1.0
    residual = 2 * rng.standard_gamma((SHAPE + target.n) / 2) / rate
    diagonal, in_slab = residual, 0.0
    for slot in range(size):
        node = fit.members[slot]
        state.precision[j, node] = state.precision[node, j] = slopes[slot]
        diagonal -= slopes[slot] * change[node]
        in_slab += (slopes[slot] * state.roots[node] / target.slab) ** 2
    state.precision[j, j] = diagonal
    state.log_determinant[0] += math.log(residual / old_residual)
    replace_term(state.covariance, fit.column, old_residual, change, 1 / residual)
    scale_rate = target.scale_rates[j] + (diagonal + in_slab) / 2
    state.roots[j] = math.sqrt(rng.standard_gamma((1 + SHAPE + size) / 2) / scale_rate)


@vectorised
def update_column(
    state: State,
    target: Target,
    space: Workspace,
    j: int,
    swaps: float,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Redraw the column j, with ``swaps`` tries to replace each neighbour; count the flips."""
    fit, entries = space.fit, state.precision[j]
    begin(fit, state.covariance, target, state.roots, j)
    for node in range(len(entries)):
        if entries[node] != 0 and node != j:
            entries[node] = state.precision[node, j] = 0.0
            add(fit, state.covariance, node)
    for _ in range(math.ceil(swaps * fit.size[0])):
        replace_one(fit, state.covariance, space.rows[0], rng)
    flips = flip_each(fit, state.covariance, space.rows, totals, rng)
    _draw_entries(state, target, space, j, rng)
    return flips
