"""Long moves between decomposable graphs, where the density is close to a Wishart's.

Single flips cross slowly between the modes of a decomposable posterior. So the sampler of `fit`,
with its compound moves and its tempering, runs on the Wishart that fits the density, and each graph
that it proposes comes with fresh matrices. With w the density over that Wishart's, they are
accepted with the probability ``min(1, w' / w)`` (a surrogate transition; Liu 2001).
"""

import math
from typing import Any

import numpy as np

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.compiled.vectors import dot
from pymc_ggm.gaussian.hiw import covariance_of, draw_regressions, precision_of
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.samplers.decomposable.sampler import DecomposableSampler
from pymc_ggm.samplers.general.target import State, Target, fragment, log_density, state_at

# The relative steps by which a fit takes the density's curvature and its slopes.
_WIDE_STEP, _NARROW_STEP = 0.05, 1e-3
# A guide is of use if its misfit has no more than this standard deviation over a few draws.
_TRIAL_DRAWS, _LARGEST_MISFIT = 10, 1.0


@fragment
def _density_near(
    state: State, target: Target, origin: State, m: int, log_factor: float, along: np.ndarray
) -> float:
    """Give the density at the origin's precision, rescaled, plus the square of ``along``."""
    factor, n_nodes, image = math.exp(log_factor), len(along), np.empty(len(along))
    for a in range(n_nodes):
        image[a] = dot(along, origin.covariances[m, a]) / factor
    length = dot(image, along)
    for a in range(n_nodes):
        for b in range(n_nodes):
            state.precisions[m, a, b] = factor * origin.precisions[m, a, b] + along[a] * along[b]
            lost = image[a] * image[b] / (1 + length)
            state.covariances[m, a, b] = origin.covariances[m, a, b] / factor - lost
    change = n_nodes * log_factor + math.log1p(length)
    state.log_determinants[m] = origin.log_determinants[m] + change
    return log_density(state, target)


@compiled()
def _fit_wishart(state: State, target: Target, origin: State, m: int, rates: np.ndarray) -> float:
    """Match the slopes at the origin, and the curvature in the scale. Give the degrees."""
    n_nodes = len(rates)
    along = np.zeros(n_nodes)
    above = _density_near(state, target, origin, m, _WIDE_STEP, along)
    below = _density_near(state, target, origin, m, -_WIDE_STEP, along)
    level = _density_near(state, target, origin, m, 0.0, along)
    half_trace = (2 * level - above - below) / (2 * math.cosh(_WIDE_STEP) - 2)
    power = ((above - below) / 2 + half_trace * math.sinh(_WIDE_STEP)) / (n_nodes * _WIDE_STEP)
    for i in range(n_nodes):
        for j in range(i, -1, -1):
            along[i] = math.sqrt(_NARROW_STEP / origin.covariances[m, i, i])
            along[j] = math.sqrt(_NARROW_STEP / origin.covariances[m, j, j])
            change = _density_near(state, target, origin, m, 0.0, along) - level
            square = 2 * (power * (state.log_determinants[m] - origin.log_determinants[m]) - change)
            if i != j:
                square = (square - rates[i, i] * along[i] ** 2 - rates[j, j] * along[j] ** 2) / 2
            rates[i, j] = rates[j, i] = square / (along[i] * along[j])
            along[i] = along[j] = 0.0
    _density_near(state, target, origin, m, 0.0, along)
    return 2 * power + 2


@compiled()
def _misfit(
    state: State, target: Target, wishart: tuple, graph: np.ndarray, is_new: bool, rng: Any
) -> float:
    """Give the log density less the Wishart's. For a new graph, first draw matrices from that."""
    total, n_nodes, (degrees, rates) = 0.0, len(graph), wishart
    for m in range(len(degrees)):
        if is_new:
            drawn = draw_regressions(perfect_order(graph), degrees[m], rates[m], rng)
            precision, covariance = precision_of(drawn), covariance_of(drawn)
            state.log_determinants[m] = 0.0
            for a in range(n_nodes):
                state.log_determinants[m] += math.log(drawn.precisions[a])
                for b in range(n_nodes):
                    state.graph[a, b], state.precisions[m, a, b] = graph[a, b], precision[a, b]
                    state.covariances[m, a, b] = covariance[a, b]
        total += (degrees[m] / 2 - 1) * state.log_determinants[m]
        total -= dot(rates[m].ravel(), state.precisions[m].ravel()) / 2
    return log_density(state, target) - total


class Guide:
    """Proposes graphs with their matrices, if the Wishart has fitted well while it tuned."""

    def __init__(self) -> None:
        self.is_useful, self._n_tuned, self._last = False, 0, b""
        self._origin: Any = None
        self._sampler: DecomposableSampler | None = None

    def advance(
        self, state: State, target: Target, prior: GraphPrior, n_sweeps: int, tune: bool, rng: Any
    ) -> tuple[int, int]:
        """Move the state in place. Give the round trips of tempering, and its temperatures."""
        self._n_tuned += tune
        is_trial = self._origin is None or (tune and self._n_tuned.bit_count() == 1)
        if not (is_trial or self.is_useful):
            return 0, 1
        if is_trial:
            self._origin = state_at(state.precisions, state.graph, state.log_scales, [])
        kept, evidence = state.numbers.copy(), _fitted(state, target, self._origin)
        state.numbers[:] = kept
        if evidence is None:
            self.is_useful &= not is_trial
            return 0, 1
        degrees = np.array([each.delta + each.n for each in evidence])
        rates = np.array([each.posterior_location for each in evidence])
        graph = state.graph.astype(np.int8)
        proposed: dict[bytes, np.ndarray] = {}

        def misfit(other: np.ndarray) -> float:
            # The first call is for the present state, whose matrices stay.
            value = _misfit(state, target, (degrees, rates), other, bool(proposed), rng)
            proposed[other.tobytes()] = state.numbers.copy()
            return value

        if is_trial:
            values = np.array([misfit(graph) for _ in range(1 + _TRIAL_DRAWS)][1:])
            self.is_useful = bool(np.isfinite(values).all() and values.std() < _LARGEST_MISFIT)
            state.numbers[:] = kept
            proposed.clear()
            if not self.is_useful:
                return 0, 1
        parts = [prior.r, *(part for each in evidence for part in each)]
        last, self._last = self._last, b"".join(np.asarray(part).tobytes() for part in parts)
        if self._sampler is None:
            self._sampler = DecomposableSampler(prior, evidence, rng=rng, start=graph)
        elif self._last != last:
            self._sampler.retarget(prior, evidence)
        self._sampler.graph = graph
        drawn = self._sampler.advance(n_sweeps * self._sampler.default_moves(), misfit, tune)
        # A graph is not proposed again while the chain is at it, so its last proposal is the one.
        state.numbers[:] = proposed[self._sampler.graph.tobytes()]
        return drawn.round_trips, drawn.temperatures


def _fitted(state: State, target: Target, origin: State) -> list[SufficientStatistics] | None:
    """Give data sets under which the density would be nearly the same. The state is overwritten."""
    state.numbers[: len(origin.numbers)] = origin.numbers
    state.graph[:] = 1 - np.eye(len(state.graph))
    evidence = []
    for m, (delta, location) in enumerate(zip(target.deltas, target.locations, strict=True)):
        rates = np.empty_like(location)
        degrees = _fit_wishart(state, target, origin, m, rates)
        if not np.isfinite(rates).all():
            return None
        # A scatter has no negative eigenvalue.
        units = np.sqrt(np.outer(*[origin.covariances[m].diagonal()] * 2))
        values, vectors = np.linalg.eigh((rates - location) / units)
        scatter = (vectors * values.clip(0)) @ vectors.T * units
        n_rows = max(degrees - delta, 0)
        evidence.append(SufficientStatistics((scatter + scatter.T) / 2, n_rows, delta, location))
    return evidence
