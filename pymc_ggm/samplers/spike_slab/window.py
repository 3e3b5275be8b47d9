"""A column with many neighbours, of whose edges only those in a random window may come or go.

Weighing every node against k neighbours costs k² a node, and most of that is spent on edges that
mix well anyway. Here the neighbours outside the window are integrated out by a Cholesky factor,
and the usual moves work on what that leaves of the window. All of the column's entries are still
drawn anew. The window does not depend on the state, so the step stays exact.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.vectors import (
    LANES,
    add_multiple,
    dot,
    padded_rows,
    set_multiple,
    shared,
    vectorised,
)
from pymc_ggm.samplers.spike_slab.column import State, Workspace, move_neighbours, set_column
from pymc_ggm.samplers.spike_slab.covariance import (
    BlockedInverse,
    block_size,
    gather,
    multiply,
    read_row,
)
from pymc_ggm.samplers.spike_slab.regression import Regression, begin, new_regression
from pymc_ggm.samplers.spike_slab.target import Target

WIDTH = 48


class Window(NamedTuple):
    """A column's regression on ``nodes``: first the window's, and then the other neighbours.

    Attributes
    ----------
    covariance
        A on those nodes. Each neighbour that is integrated out adds a pending term.
    fit
        The regression on the window. Its variances and scores are the first of those below.
    variance, score
        As in a `Regression`. A node that is integrated out keeps those that it had then.
    slopes, deviations
        The column's entries, and their distances from their means given the earlier nodes.
    probabilities
        Those of the window's edges, each given all others.
    """

    nodes: np.ndarray
    covariance: BlockedInverse
    fit: Regression
    variance: np.ndarray
    score: np.ndarray
    slopes: np.ndarray
    deviations: np.ndarray
    probabilities: np.ndarray

    def collect_effort(self) -> float:
        """Price the work since the last call, by timings at 200 and 600 variables."""
        changes, rows, squares, cubes = self.fit.work.tolist()
        self.fit.work[:] = 0
        return 1e-9 * (220 * changes + 6 * rows + 1.0 * squares + 0.04 * cubes)


def new_window(n_nodes: int) -> Window:
    size, depth = WIDTH + n_nodes, 2 * block_size(n_nodes) + n_nodes
    base, (diagonal, variance, score, slopes, deviations), pending, signed = (
        padded_rows(n, size) for n in (size, 5, depth, depth)
    )
    covariance = BlockedInverse(base, diagonal, pending, signed, np.zeros(1, np.int64))
    fit = new_regression(WIDTH)._replace(variance=variance[:WIDTH], score=score[:WIDTH])
    nodes = np.zeros(size, np.int64)
    return Window(nodes, covariance, fit, variance, score, slopes, deviations, np.zeros(WIDTH))


@vectorised
def _choose(
    nodes: np.ndarray, entries: np.ndarray, chances: np.ndarray, j: int, rng: np.random.Generator
) -> int:
    """Fill the window by the nodes' chances, list the other neighbours after it, and count all.

    The column's own node, which can have no edge, stands in the places that are left over.
    """
    n_nodes, inside, size = len(entries), 0, WIDTH
    nodes[:WIDTH], start = j, int(rng.random() * n_nodes)
    for offset in range(n_nodes):
        node = start + offset - (n_nodes if start + offset >= n_nodes else 0)
        if node == j:
            continue
        if inside < WIDTH and rng.random() < chances[node]:
            nodes[inside], inside = node, inside + 1
        elif entries[node] != 0:
            nodes[size], size = node, size + 1
    return size


@vectorised
def _begin(window: Window, size: int, whole: Regression, state: State, j: int) -> None:
    """Copy the column's regression without neighbours from ``whole``."""
    nodes, covariance, fit = window.nodes[:size], window.covariance, window.fit
    gather(state.covariance, nodes, WIDTH, covariance)
    at = covariance.n_pending[0]
    for a, node in enumerate(nodes):
        window.variance[a], window.score[a] = whole.variance[node], whole.score[node]
        window.slopes[a] = state.precision[j, node] * (node != j)
        covariance.pending[at, a] = whole.column[node]
        covariance.signed[at, a] = -whole.numbers[1] * whole.column[node]
    covariance.n_pending[0] += 1
    for a in range(WIDTH):
        fit.weight[a], fit.deviation[a] = whole.weight[nodes[a]], 0.0
    fit.numbers[0] = whole.numbers[0]


@vectorised
def _distance(window: Window, a: int, term: int) -> float:
    """Give a slope's distance from its mean, given the slopes before it."""
    pull = window.fit.numbers[0] * dot(window.covariance.pending[term, :a], window.slopes)
    return window.slopes[a] + (window.score[a] + pull) / window.variance[a]


@vectorised
def _integrate_out(window: Window, a: int, carry: float, rng: np.random.Generator) -> None:
    """Integrate out the last slope that is left, and draw its deviation anew."""
    covariance, rate, pivot = window.covariance, window.fit.numbers[0], window.variance[a]
    term, width = covariance.n_pending[0], (a // LANES + 1) * LANES
    row = covariance.pending[term, :width]
    read_row(covariance, a, row)
    row[a:] = 0.0
    set_multiple(covariance.signed[term, :width], -rate / pivot, row)
    covariance.n_pending[0] += 1
    fresh = math.sqrt((1 - carry**2) / abs(pivot)) * rng.standard_normal()
    window.deviations[a] = carry * _distance(window, a, term) + fresh
    add_multiple(window.score[:width], -rate * window.score[a] / pivot, row)
    for b in range(width):
        window.variance[b] -= (rate * row[b]) ** 2 / pivot


@vectorised
def _gather_slopes(window: Window, size: int, whole: Regression, slopes: np.ndarray) -> None:
    """Work the slopes out from the window onwards, and list them as those of ``whole``."""
    fit, n_members = window.fit, 0
    window.slopes[:WIDTH] = 0.0
    for a in fit.members[: fit.size[0]]:
        window.slopes[a] = fit.deviation[a] - fit.score[a]
    for a in range(size):
        if a >= WIDTH:
            term = window.covariance.n_pending[0] - 1 - (a - WIDTH)
            window.slopes[a] += window.deviations[a] - _distance(window, a, term)
        if window.slopes[a] != 0:
            whole.members[n_members], slopes[n_members] = window.nodes[a], window.slopes[a]
            n_members += 1
    whole.size[0] = n_members


@shared
def update_in_window(
    state: State,
    target: Target,
    space: Workspace,
    window: Window,
    j: int,
    chances: np.ndarray,
    carry: float,
    rng: np.random.Generator,
) -> int:
    """Redraw the column j, and count the flips. The window keeps its nodes' probabilities."""
    whole, slopes, change = space.fit, space.rows[0], space.rows[1]
    begin(whole, state.covariance, target, state.roots, j)
    size = _choose(window.nodes, state.precision[j], chances, j, rng)
    _begin(window, size, whole, state, j)
    for a in range(size - 1, WIDTH - 1, -1):
        _integrate_out(window, a, carry, rng)
    window.probabilities[:] = 0.0
    flips = move_neighbours(
        window.fit,
        window.covariance,
        window.slopes[:WIDTH],
        -1,
        carry,
        space.rows,
        window.probabilities,
        rng,
    )
    _gather_slopes(window, size, whole, slopes)
    multiply(state.covariance, whole.members[: whole.size[0]], slopes, change)
    add_multiple(change, -whole.numbers[1] * change[j], whole.column)
    set_column(state, target, space, j, carry, rng)
    window.fit.work[2] += size**2
    window.fit.work[3] += size**2 * (size - WIDTH)
    return flips
