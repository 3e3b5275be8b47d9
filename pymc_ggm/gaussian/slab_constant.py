"""The normalising constant Z(r, tau, eta) of the prior on all graphs, and its gradient.

Write a precision's diagonal as what the other nodes explain plus a residual. Under the prior each
residual is chi-squared with ``2 eta`` degrees of freedom, whatever the graph. So an edge that
closes no cycle multiplies Z by exactly ``c = E[(1 + s**2 / residual)**-0.5]``, where
``s = 2 eta tau`` is the slab's standard deviation. On forests

    Z = product over pairs of (1 - r + r c),

and a pair is an edge with the *chance* ``r c / (1 - r + r c)``. Cycles raise Z. Their part has no
closed form, and is a sum over nodes of a fitted function of the short walks from each: a network
with one hidden layer, which ``tools/slab_table.py`` fits to simulations.

Throughout, ``r`` runs along the upper triangle by row. It is 1 for a required edge and 0 for a
forbidden one.
"""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import gammaln

from pymc_ggm.chordal.constraints import Constraints

TABLE_PATH = Path(__file__).with_name("slab_table.npz")

_FEWEST_EFFECTIVE_DRAWS = 5


class LogConstant(NamedTuple):
    """The log constant, and its slopes in each pair's r and in tau."""

    value: float
    by_r: np.ndarray
    by_tau: float


def pair_weights(r: float | np.ndarray, constraints: Constraints) -> np.ndarray:
    """Lay out a number or a matrix r along the upper triangle, with the constraints in it."""
    weights = np.where(constraints.required, 1.0, np.where(constraints.forbidden, 0.0, r))
    return squareform(weights, "tovector", checks=False)


@cache
def _chi_squared_rule(eta: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the trapezoid rule in the log of a residual, which is right to about nine digits."""
    logs = np.linspace(-max(22 / eta, 8 / eta**0.5), np.log1p((25 + 8 * eta**0.5) / eta), 128)
    halves = eta * np.exp(logs)
    weights = np.exp(eta * np.log(halves) - halves - gammaln(eta))
    return 2 * halves, weights / weights.sum()


def edge_cost(tau: Any, eta: float) -> tuple[Any, Any]:
    """Give the factor c of an edge that closes no cycle, and its slope, at one tau or several."""
    residuals, weights = _chi_squared_rule(eta)
    kept = residuals / (residuals + (2 * eta * np.asarray(tau)[..., None]) ** 2)
    return kept**0.5 @ weights, -(kept**0.5 * (1 - kept)) @ weights / tau


def log_forest_constant(r: np.ndarray, tau: float, eta: float) -> LogConstant:
    """Leave the cycles out, which is exact where the pairs that may be edges form none."""
    cost, slope = edge_cost(tau, eta)
    by_pair = 1 - r + r * cost
    return LogConstant(np.log(by_pair).sum(), (cost - 1) / by_pair, (r / by_pair).sum() * slope)


def log_constant(r: np.ndarray, tau: float, eta: float) -> LogConstant:
    """Give the log of the integral of the prior's weight, which is 0 without edges."""
    forest, (cost, slope) = log_forest_constant(r, tau, eta), edge_cost(tau, eta)
    by_pair = 1 - r + r * cost
    walks = Walks(r * cost / by_pair, cost, eta)
    by_chance, by_cost = walks.slopes()
    by_odds = by_chance / by_pair**2
    by_tau = forest.by_tau + (by_cost + by_odds @ (r * (1 - r))) * slope
    return LogConstant(forest.value + walks.cycles(), forest.by_r + by_odds * cost, by_tau)


def edge_probabilities(r: np.ndarray, tau: float, eta: float) -> np.ndarray:
    """Give each pair's prior probability of an edge."""
    return _probabilities(r, log_constant(r, tau, eta))


def mean_edge_probabilities(
    draws: Iterable[tuple[np.ndarray, float]], eta: float, normalized: bool
) -> np.ndarray | None:
    """Average them over draws of r and tau from their own priors.

    Unless the prior is ``normalized``, its constant weighs the draws. Give None if few then count.
    """
    log_total = log_squares = -np.inf
    mean = np.zeros(())
    for r, tau in draws:
        constant = log_constant(r, tau, eta)
        log_weight = 0.0 if normalized else constant.value
        log_total = np.logaddexp(log_total, log_weight)
        log_squares = np.logaddexp(log_squares, 2 * log_weight)
        mean = mean + np.exp(log_weight - log_total) * (_probabilities(r, constant) - mean)
    is_enough = 2 * log_total > log_squares + np.log(_FEWEST_EFFECTIVE_DRAWS)
    return mean if is_enough else None


def _probabilities(r: np.ndarray, constant: LogConstant) -> np.ndarray:
    """The log constant's slope in a pair's log odds is the edge's probability less r."""
    return np.clip(r + r * (1 - r) * constant.by_r, 0, 1)


def cycles_of_alike_pairs(chance: np.ndarray, cost: np.ndarray, eta: float, p: int) -> np.ndarray:
    """Give what cycles add to log Z where all pairs have one chance. The arrays broadcast.

    The walks then have a closed form, so the work does not grow with the number of nodes.
    """
    strength = _strength(cost, eta)
    damping = 1 + strength * (p - 1) * chance
    step = chance * strength / damping
    total, back, across = (p - 1) * step, (p - 1) * step**2, (p - 2) * step**2
    closed = np.array([back, total * across, back**2 + (p - 1) * across**2])
    features, sizes = _inputs(strength, eta, damping, np.array([total, total**2]), closed)
    inner, outer = _table()
    return p * (sizes * (np.tanh(features @ inner) @ outer.T)).sum(axis=-1)


def _strength(cost: Any, eta: float) -> Any:
    """Give about the expected squared partial correlation of a lone edge."""
    return np.maximum(1 - cost**2, 1e-12) / (2 * eta + 1)


def _inputs(
    strength: Any, eta: float, damping: np.ndarray, ends: np.ndarray, closed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the fitted function's inputs by node, and the sizes that its three outputs multiply."""
    shape = 2 * eta + 1
    # On this scale the closed walks measure how dense a node's neighbourhood is.
    densities = closed * damping / strength
    features = [1.0, 1 / shape, shape**-0.5, shape * strength, 1 / damping, np.log(damping)]
    sizes = shape * np.array([*closed[1:], (damping - 1) * ends[1]])
    columns = np.broadcast_arrays(*features, *ends, *densities)
    return np.stack(columns, axis=-1), np.moveaxis(sizes, 0, -1)


class Walks:
    """The walks of up to four steps from each node, in the graph that the prior expects.

    A step weighs about its pair's expected squared partial correlation: the chance of an edge
    times a strength, damped where the ends have many neighbours.
    """

    def __init__(self, chances: np.ndarray, cost: float, eta: float) -> None:
        chances = squareform(chances, "tomatrix", checks=False)
        self._cost, self._shape, self._strength = cost, 2 * eta + 1, _strength(cost, eta)
        self._degrees = chances.sum(axis=1)
        self._damping = damping = 1 + self._strength * self._degrees
        self._per_chance = self._strength / np.sqrt(np.outer(damping, damping))
        self._one = one = chances * self._per_chance
        self._two = two = one @ one
        self._open = np.array([one.sum(axis=1), two.sum(axis=1)])
        self._closed = np.array([two.diagonal(), (two * one).sum(axis=1), (two**2).sum(axis=1)])
        self.features, self.sizes = _inputs(self._strength, eta, damping, self._open, self._closed)

    def cycles(self) -> float:
        """Give what cycles add to log Z."""
        inner, outer = _table()
        return (self.sizes * (np.tanh(self.features @ inner) @ outer.T)).sum()

    def slopes(self) -> tuple[np.ndarray, float]:
        """Give the slopes of `cycles` in each pair's chance and in the cost, by the chain rule."""
        one, two, damping, strength = self._one, self._two, self._damping, self._strength
        inner, outer = _table()
        hidden = np.tanh(self.features @ inner)
        by_sizes = self._shape * hidden @ outer.T
        by_features = inner[3:] @ ((self.sizes @ outer) * (1 - hidden**2)).T
        by_width, by_inverse, by_log, by_open_1, by_open_2, *by_densities = by_features
        by_closed = np.array(by_densities) * damping / strength
        by_log_scale = (by_closed * self._closed).sum(axis=0)
        by_closed[1:] += by_sizes.T[:2]
        by_open_2 = by_open_2 + by_sizes[:, 2] * (damping - 1)

        by_two = by_open_2[:, None] + by_closed[1, :, None] * one + 2 * by_closed[2, :, None] * two
        by_two += np.diag(by_closed[0])
        by_one = by_open_1[:, None] + by_closed[1, :, None] * two + by_two @ one + one @ by_two
        by_step = by_one + by_one.T
        by_log_step = (by_step * one).sum(axis=1) / 2
        by_damping = (by_log + by_log_scale - by_log_step - by_inverse / damping) / damping
        by_damping += by_sizes[:, 2] * self._open[1]
        by_strength = (by_log_step - by_log_scale).sum() / strength + by_damping @ self._degrees

        by_chances = by_step * self._per_chance + strength * (by_damping[:, None] + by_damping)
        by_cost = -2 * self._cost * (by_width.sum() + by_strength / self._shape)
        return squareform(by_chances, "tovector", checks=False), by_cost


@cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    with np.load(TABLE_PATH, allow_pickle=False) as table:
        return table["inner"], table["outer"]
