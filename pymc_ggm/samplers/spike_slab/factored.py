"""A column of the precision, drawn together with its node's loadings on hidden factors.

The factors' scores are integrated out, so the rows have the precision ``K - B'B``, and an edge can
be traded for a change in the loadings. Its column j is linear in K's column and in B's column b.
So `Regression` serves, with b as regressors that are always in. The prior on loadings is not quite
normal in b, and one Metropolis decision for the whole column corrects that.

Here A inverts the rows' precision without j, and ``H = B A B'`` holds the factors' strengths
without j. The node adds ``v v' / residual`` to them, where ``v = (I + H) b - B A K_j``.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import KERNEL_OPTIONS, compiled
from pymc_ggm.compiled.vectors import (
    FAST,
    add_multiple,
    combine,
    dot,
    padded,
    padded_rows,
    vectorised,
)
from pymc_ggm.gaussian.scatter import Factored, ScalePrior, to_loadings, to_pulls
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.samplers.spike_slab.column import State, Workspace, new_workspace, replace_one
from pymc_ggm.samplers.spike_slab.covariance import BlockedInverse, cholesky
from pymc_ggm.samplers.spike_slab.regression import (
    Regression,
    add,
    add_neighbours,
    begin,
    read_slopes,
    remove,
)
from pymc_ggm.samplers.spike_slab.target import LARGEST_EXPONENT, Target


class Settings(NamedTuple):
    """The prior on the factors' scales, and how the columns move.

    Normal draws keep the correlation ``carry`` with the old values. Below 0 it is over-relaxation,
    which crosses a narrow ridge in fewer steps than a random walk.
    """

    scales: ScalePrior
    moves_edges: bool
    carry: float


class FactoredState(NamedTuple):
    """K and B, and what follows from them. Rows by node are padded.

    Attributes
    ----------
    precision, pulls, roots
        K, B, and each ``1 / sqrt(c)``.
    inverse
        Its base is the rows' covariance. Its pending terms are what integrating out b adds.
    spread, strengths
        B times that covariance, and that times B'. During an update they leave its node out.
    widened, own
        Cholesky factors of ``I + H``, and of the precision of b.
    firmness, scores
        The precisions of the proposal's prior on v, and the data's pull on b, solved by ``own``.
    pull, v, old_v, terms
        The proposed b and v, the present v, and scratch memory.
    old, new
        The present and the proposed column of the rows' covariance, over its diagonal entry.
    """

    precision: np.ndarray
    pulls: np.ndarray
    roots: np.ndarray
    inverse: BlockedInverse
    spread: np.ndarray
    strengths: np.ndarray
    widened: np.ndarray
    own: np.ndarray
    firmness: np.ndarray
    scores: np.ndarray
    pull: np.ndarray
    v: np.ndarray
    old_v: np.ndarray
    terms: np.ndarray
    old: np.ndarray
    new: np.ndarray


def new_state(precision: np.ndarray, pulls: np.ndarray, roots: np.ndarray) -> FactoredState:
    n_factors, n_nodes = pulls.shape
    sizes = (n_nodes, 3, 2 * n_factors, 2 * n_factors, n_factors, n_factors)
    base, (diagonal, old, new), pending, signed, wide, spread = np.split(
        padded_rows(sum(sizes), n_nodes), np.cumsum(sizes[:-1])
    )
    covariance = np.linalg.inv(precision - pulls.T @ pulls)
    base[:, :n_nodes], wide[:, :n_nodes] = (covariance + covariance.T) / 2, pulls
    spread[:] = pulls @ base
    inverse = BlockedInverse(base, diagonal, pending, signed, np.array([2 * n_factors]))
    scratch = *np.zeros((2, n_factors, n_factors)), *np.zeros((6, n_factors)), old, new
    return FactoredState(precision.copy(), wide, roots, inverse, spread, spread @ wide.T, *scratch)


@vectorised
def _solve(lower: np.ndarray, values: np.ndarray) -> None:
    for a in range(len(values)):
        values[a] = (values[a] - dot(lower[a, :a], values)) / lower[a, a]


@vectorised
def _add_node(state: FactoredState, row: np.ndarray, v: np.ndarray, weight: float) -> None:
    """Add a node's term to ``spread`` and ``strengths``. ``row`` is 1 at that node."""
    for a in range(len(v)):
        add_multiple(state.spread[a], weight * v[a], row)
        for b in range(len(v)):
            state.strengths[a, b] += weight * v[a] * v[b]


@vectorised
def _integrate_pulls(
    state: FactoredState, target: Target, settings: Settings, fit: Regression, j: int
) -> None:
    """Set up the column's regression with b integrated out, under a normal prior on v."""
    strengths, inverse, n_factors = state.strengths, state.inverse, len(state.strengths)
    firmness, scores, terms = state.firmness, state.scores, state.terms
    widened, own, n_nodes = state.widened, state.own, len(state.precision)
    rate = target.scatter[j, j] + state.roots[j] ** 2
    for a in range(n_factors):
        strength = abs(strengths[a, a])
        firmness[a] = (2 * settings.scales.shape + n_nodes) / (2 * settings.scales.rate + strength)
        # The Jacobian of B all but cancels a strong factor's prior.
        firmness[a] *= rate / (target.df + target.n) / (1 + strength)
        scores[a] = target.scatter[j, j] * state.pulls[a, j]
        scores[a] -= dot(target.scatter[j], state.pulls[a])
        for b in range(n_factors):
            widened[a, b] = strengths[a, b] + (a == b)
    for a in range(n_factors):
        for b in range(n_factors):
            terms[b] = -firmness[b] * widened[a, b]
        for b in range(a + 1):
            own[a, b] = rate * strengths[a, b] - dot(terms, widened[b])
        own[a, a] += state.roots[j] ** 2
        combine(inverse.pending[a], -rate, state.spread[a], terms, state.spread)
    cholesky(widened, n_factors, widened)
    cholesky(own, n_factors, own)
    _solve(own, scores)
    for k in range(n_nodes):
        inverse.diagonal[k] = inverse.base[k, k]
    for a in range(n_factors):
        for b in range(a):
            terms[b] = -own[a, b] / own[a, a]
        solved, spread = inverse.pending[a], state.spread[a]
        combine(solved, 1 / own[a, a], solved, terms[:a], inverse.pending)
        for k in range(len(solved)):
            inverse.pending[n_factors + a, k] = spread[k]
            inverse.signed[a, k] = -solved[k] / rate
            inverse.signed[n_factors + a, k] = firmness[a] * spread[k] / rate
            inverse.diagonal[k] += (firmness[a] * spread[k] ** 2 - solved[k] ** 2) / rate
    begin(fit, inverse, target, state.roots, j)
    for a in range(n_factors):
        add_multiple(fit.score, -scores[a], inverse.pending[a])


@vectorised
def _move_neighbours(
    fit: Regression, inverse: BlockedInverse, space: Workspace, rng: np.random.Generator
) -> None:
    """Make the moves forwards or backwards, since a proposal must be reversible."""
    n_nodes, is_forward = len(inverse.base), rng.random() < 0.5
    if is_forward and fit.size[0]:
        replace_one(fit, inverse, space.rows[0], rng)
    for step in range(n_nodes):
        node = step if is_forward else n_nodes - 1 - step
        variance = fit.variance[node]
        root = 1 / math.sqrt(abs(variance))
        odds = fit.weight[node] * math.exp(min((fit.score[node] * root) ** 2 / 2, LARGEST_EXPONENT))
        if variance > 0:
            if rng.random() < odds * root:
                add(fit, inverse, node, rng.standard_normal())
        elif rng.random() * odds < root:
            remove(fit, node)
    if not is_forward and fit.size[0]:
        replace_one(fit, inverse, space.rows[0], rng)


@vectorised
def _log_weight(
    state: FactoredState, df: float, settings: Settings, v: np.ndarray, residual: float
) -> float:
    """Give the log of the posterior over the proposal's density, with the Jacobian of B."""
    firmness, solved, n_nodes = state.firmness, state.terms, len(state.precision)
    total = -len(v) / 2 * math.log(residual)
    for a in range(len(v)):
        strength, solved[a] = state.strengths[a, a] + v[a] ** 2 / residual, v[a]
        total += firmness[a] * v[a] ** 2 / 2
        total -= (settings.scales.shape + n_nodes / 2) * math.log(
            2 * settings.scales.rate + strength
        )
    _solve(state.widened, solved)
    return total + (n_nodes + df - 1) / 2 * math.log1p(dot(solved, solved) / residual)


@vectorised
def _draw_pulls(
    state: FactoredState,
    fit: Regression,
    slopes: np.ndarray,
    j: int,
    carry: float,
    rng: np.random.Generator,
) -> None:
    """Draw b given the column's entries, and work out v."""
    pull, v, own, solved = state.pull, state.v, state.own, state.inverse.pending
    for a in range(len(pull) - 1, -1, -1):
        # The normal number that the present b stands for. ``solved`` is 0 at j.
        noise = state.scores[a] + dot(state.precision[j], solved[a])
        for b in range(a, len(pull)):
            noise += own[b, a] * state.pulls[b, j]
        total = carry * noise + math.sqrt(1 - carry**2) * rng.standard_normal() - state.scores[a]
        v[a] = 0.0
        for slot in range(len(slopes)):
            total -= solved[a, fit.members[slot]] * slopes[slot]
            v[a] -= state.spread[a, fit.members[slot]] * slopes[slot]
        for b in range(a + 1, len(pull)):
            total -= own[b, a] * pull[b]
        pull[a] = total / own[a, a]
    for a in range(len(pull)):
        v[a] += pull[a] + dot(state.strengths[a], pull)


@vectorised
def _accept(
    state: FactoredState, fit: Regression, slopes: np.ndarray, j: int, residual: float
) -> None:
    """Put the new column in place, and the node back into all that left it out."""
    old, new, base, pull = state.old, state.new, state.inverse.base, state.pull
    old_residual, v = fit.numbers[1], state.v
    combine(new, 0.0, old, pull, state.spread)
    for k in range(len(base)):
        state.precision[j, k] = state.precision[k, j] = 0.0
    for slot in range(len(slopes)):
        node = fit.members[slot]
        state.precision[j, node] = state.precision[node, j] = slopes[slot]
        add_multiple(new, -slopes[slot], base[node])
        add_multiple(new, slopes[slot] * old[node] / old_residual, old)
    new[j] = 1.0
    for a in range(len(pull)):
        state.pulls[a, j] = pull[a]
    # The rows' precision times ``new`` is the residual at j, which gives K's diagonal entry.
    state.precision[j, j] = residual + dot(pull, v) - dot(state.precision[j], new)
    for k in range(len(base)):
        add_multiple(base[k], -old[k] / old_residual, old)
        add_multiple(base[k], new[k] / residual, new)
    _add_node(state, new, v, 1 / residual)


@compiled(**KERNEL_OPTIONS, **FAST)
def update_columns(
    state: FactoredState,
    target: Target,
    settings: Settings,
    space: Workspace,
    nodes: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Propose each of these nodes' columns anew."""
    fit, old, old_v = space.fit, state.old, state.old_v
    for j in nodes:
        old_residual = 1 / state.inverse.base[j, j]
        combine(old, old_residual, state.inverse.base[j], old_v[:0], state.spread)
        for a in range(len(old_v)):
            old_v[a] = old_residual * state.spread[a, j]
        _add_node(state, old, old_v, -1 / old_residual)
        for a in range(len(old_v)):
            state.spread[a, j] = 0.0
        _integrate_pulls(state, target, settings, fit, j)
        add_neighbours(fit, state.inverse, state.precision[j], j, settings.carry, rng)
        if settings.moves_edges:
            _move_neighbours(fit, state.inverse, space, rng)
        slopes = space.rows[0, : fit.size[0]]
        read_slopes(fit, slopes)
        _draw_pulls(state, fit, slopes, j, settings.carry, rng)
        residual = 2 * rng.standard_gamma((target.df + target.n) / 2) / fit.numbers[0]
        gain = _log_weight(state, target.df, settings, state.v, residual)
        if math.log(rng.random()) < gain - _log_weight(
            state, target.df, settings, old_v, old_residual
        ):
            _accept(state, fit, slopes, j, residual)
        else:
            _add_node(state, old, old_v, 1 / old_residual)


# A new precision, new loadings, and the effort that they took.
Moved = tuple[np.ndarray, np.ndarray, float]

_CALL_EFFORT, _MOST_SWEEPS, _MOST_COLUMNS = 3e-4, 20, 500
_EFFORT_WITH_EDGES, _EFFORT_ON_A_GRAPH = 1e-2, 1e-3
_CARRY = -0.9


def move_factored(
    state: State,
    target: Target,
    space: Workspace,
    order: np.ndarray,
    factored: Factored,
    rng: np.random.Generator,
) -> Moved:
    """Move the edges too, under the prior on all graphs, in some columns of this order."""
    settings = Settings(factored.prior, True, _CARRY)
    return _move(factored, state.roots, target, settings, space, order, _EFFORT_WITH_EDGES, rng)


def move_on_graph(
    evidence: SufficientStatistics, factored: Factored, rng: np.random.Generator
) -> Moved:
    """Hold the graph, under a hyper-inverse-Wishart prior whose location is a number.

    Given its graph, that prior is the one on all graphs with equal scales and a flat slab.
    """
    if np.ndim(evidence.phi):
        return factored.precision, factored.loadings, 0.0
    n_nodes = len(factored.precision)
    roots, odds = np.full(padded(n_nodes), evidence.phi**0.5), np.zeros((n_nodes, padded(n_nodes)))
    target = Target(
        evidence.scatter, evidence.n, odds, 1.0, math.inf, float(evidence.delta), 0.0, roots
    )
    settings = Settings(factored.prior, False, _CARRY)
    space, order = new_workspace(n_nodes), np.arange(n_nodes)
    return _move(factored, roots, target, settings, space, order, _EFFORT_ON_A_GRAPH, rng)


def _move(
    factored: Factored,
    roots: np.ndarray,
    target: Target,
    settings: Settings,
    space: Workspace,
    order: np.ndarray,
    effort: float,
    rng: np.random.Generator,
) -> Moved:
    precision, loadings, _, scatter = factored
    n_factors, n_nodes = loadings.shape
    a_column = 1e-9 * (3000 + padded(n_nodes) * (40 + 0.5 * n_nodes + 0.6 * n_factors**2))
    most = min(_MOST_SWEEPS * n_nodes, _MOST_COLUMNS)
    n_columns = int(np.clip(effort / a_column, n_nodes / 4, most))
    nodes = order[(rng.integers(len(order)) + np.arange(n_columns)) % len(order)]
    state = new_state(precision, to_pulls(precision, loadings), roots)
    whole = target._replace(scatter=np.ascontiguousarray(scatter.matrix, float), n=float(scatter.n))
    update_columns(state, whole, settings, space, nodes, rng)
    spent = _CALL_EFFORT + 2e-10 * n_nodes**2 * (n_nodes + 500) + n_columns * a_column
    return state.precision, to_loadings(state.precision, state.pulls[:, :n_nodes]), spent
