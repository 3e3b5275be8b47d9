"""A chain on precisions with zeros, as a `GraphSampler`. A move redraws one column."""

import copy
import math
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky

from pymc_ggm.chordal.enumeration import adjacency_from_edges
from pymc_ggm.compiled.vectors import LANES, padded
from pymc_ggm.gaussian.scatter import Factored, Scatter
from pymc_ggm.samplers.protocol import DrawStats, SaemStatistics
from pymc_ggm.samplers.spike_slab.column import State, Workspace, new_workspace
from pymc_ggm.samplers.spike_slab.covariance import kept_share, new_covariance
from pymc_ggm.samplers.spike_slab.factored import move_factored
from pymc_ggm.samplers.spike_slab.record import Record, by_draw, edge_means, new_record
from pymc_ggm.samplers.spike_slab.scan import scan
from pymc_ggm.samplers.spike_slab.target import Target, prior_odds, scale_rates, scale_shape
from pymc_ggm.samplers.spike_slab.tour import plan_tour
from pymc_ggm.samplers.spike_slab.window import Window, new_window
from pymc_ggm.samplers.trace import DIAGONAL, ON_EDGES, Arrays, Batches, Trace, concatenated, joined

# The pilots that follow a burn-in are long on a large graph, so its own sweeps can be fewer.
_BURN_IN_COLUMNS, _FEWEST_SWEEPS, _MOST_SWEEPS = 10_000, 10, 40
# A new column wipes out the rounding error of the old one, so this is a check more than a repair.
_SWEEPS_BETWEEN_INVERSIONS = 200
# Python's part of a call, which a batch or an iteration of SAEM should outweigh.
_CALL_EFFORT = 1e-4


class SpikeSlabSampler:
    """Column-wise Gibbs sampling of the precision, its zeros, the nodes' scales, tau and r.

    ``prior`` is a `SpikeSlabPrior`, and `target` and `hyperprior` state the posterior.
    """

    def __init__(
        self, prior: Any, scatter: Scatter, rng: np.random.Generator, start: np.ndarray
    ) -> None:
        self.n_nodes, self.effort = len(start), 0.0
        self._rng = np.random.default_rng(rng.integers(2**63))
        self._prior: Any = None
        self._space: Workspace | None = None
        self._window: Window | None = None
        self._needs: np.ndarray | None = None
        self._tour = plan_tour(np.ones(self.n_nodes), np.zeros(self.n_nodes))
        self.condition(prior, scatter)
        self.move_to(start, start.diagonal() / (2 * prior.eta))
        self.move_effort = self._effort_of(1, 3, 3, 0, 0)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_space": None, "_window": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "SpikeSlabSampler":
        # The target and the tour are replaced, never changed, so copies share them.
        twin = copy.copy(self)
        twin._state, twin._rng = copy.deepcopy((self._state, self._rng), memo)
        twin._position = self._position.copy()
        return twin

    @property
    def graph(self) -> np.ndarray:
        return (self._state.precision != 0) - np.eye(self.n_nodes, dtype=np.int8)

    @property
    def scales(self) -> np.ndarray:
        """Each node's c."""
        return self._state.roots[: self.n_nodes] ** -2

    @property
    def slab_squares(self) -> float:
        """The sum of the squares of L's edges, on the scale of tau."""
        roots = self._state.roots[: self.n_nodes] / math.sqrt(self._target.df)
        return float((np.triu(self._state.precision * np.outer(roots, roots), 1) ** 2).sum())

    @property
    def _target(self) -> Target:
        (log_odds, log_tau), df = self._position, 2 * self._prior.eta
        slab = df * math.exp(log_tau)
        return Target(*self._scatter, self._odds, math.exp(log_odds), slab, df, *self._of_scales)

    @property
    def _inflation(self) -> np.ndarray:
        """Each variable's variance, over what the others leave of it."""
        return self._state.precision.diagonal() * self._state.covariance.diagonal[: self.n_nodes]

    def move_to(self, precision: np.ndarray, scales: np.ndarray, turn: int = 0) -> None:
        """Put the chain at a positive definite precision that meets the constraints."""
        spread = np.sqrt(precision.diagonal())
        try:
            factor = cholesky(precision / np.outer(spread, spread), lower=True)
        except (LinAlgError, ValueError):
            raise self._singular(precision) from None
        inverse = cho_solve((factor, True), np.eye(self.n_nodes)) / np.outer(spread, spread)
        roots = np.ones(padded(self.n_nodes))
        roots[: self.n_nodes] = scales**-0.5
        self._state = State(
            np.array(precision, float, order="C"),
            roots,
            new_covariance((inverse + inverse.T) / 2),
            np.array([2 * np.log(factor.diagonal() * spread).sum()]),
            np.array([turn], np.int64),
            np.ones((self.n_nodes, -(-self.n_nodes // LANES)), bool),
        )
        self._moves_since_inversion = 0
        self.charge(_CALL_EFFORT + 7e-11 * self.n_nodes**3)

    def _singular(self, precision: np.ndarray) -> ValueError:
        position = np.argmax(precision.diagonal() / self._target.scale_rates)
        return ValueError(
            "The precision has become singular to the accuracy of a float: the variable at "
            f"position {position} is collinear with others, a linear function of them. Drop it."
        )

    def charge(self, effort: float) -> None:
        self.effort += effort

    def condition(self, prior: Any, scatter: Scatter) -> None:
        if prior is not self._prior:
            required, forbidden = prior.constraints.required, prior.constraints.forbidden
            self._odds = prior_odds(0.5 if prior.drawn[1] else prior.r, required, forbidden)
            self._of_scales = scale_shape(prior.eta), scale_rates(prior.variances, prior.eta)
            self._prior, self._position = prior, prior.position(prior.tau, prior.r)
        self._scatter = np.ascontiguousarray(scatter.matrix, float), float(scatter.n)

    def precision(self, rng: np.random.Generator | None = None) -> np.ndarray:
        return self._state.precision.copy()

    def sample(self, n_draws: int, moves: int) -> Trace:
        effort, n_pairs = self.effort, math.comb(self.n_nodes, 2)
        # A batch should hold a sweep, and be worth its overhead.
        least = max(len(self._tour.order), 10 * _CALL_EFFORT / self.move_effort)
        n_batches = max(min(int(n_draws * moves / least), n_draws, Batches.wanted(n_pairs)), 1)
        trace = joined([self._batch((n_draws + k) // n_batches, moves) for k in range(n_batches)])
        self.move_effort = (self.effort - effort) / (n_draws * moves)
        return trace

    def advance(self, moves: int, *, average: bool = False) -> DrawStats:
        record, _ = self._scan(1, moves)
        lp, flips, n_edges = record.stats[["lp", "flips", "n_edges"]][0].item()
        means = edge_means(record, self._state.precision) if average else None
        return DrawStats(flips / (moves * (self.n_nodes - 1)), n_edges, lp, edge_means=means)

    def _batch(self, n_draws: int, moves: int) -> Trace:
        record, done = self._scan(n_draws, moves)
        stats, means = record.stats[:done], edge_means(record, self._state.precision)
        edge_lists, values = by_draw(record, done)
        drawn = self._prior.values_at(stats["log_odds"], stats["log_tau"])
        trace = Trace(
            edge_lists,
            {"lp": stats["lp"], "acceptance_rate": stats["flips"] / (moves * (self.n_nodes - 1))},
            {DIAGONAL: record.diagonals[:done], ON_EDGES: values},
            dict(compress(zip(("tau", "r"), drawn, strict=True), self._prior.drawn)),
            batches=Batches(means[None], np.array([float(done * moves)])),
        )
        return trace if done == n_draws else joined([trace, self._batch(n_draws - done, moves)])

    def _scan(self, n_draws: int, moves: int) -> tuple[Record, int]:
        n_nodes, n_pairs = self.n_nodes, math.comb(self.n_nodes, 2)
        if self._moves_since_inversion > _SWEEPS_BETWEEN_INVERSIONS * max(n_nodes, 100):
            self.move_to(self._state.precision, self.scales, self._state.turn[0])
        if self._space is None:
            self._space = new_workspace(n_nodes)
        if self._window is None and len(self._tour.chances):
            self._window = new_window(n_nodes)
        state, window = self._state, self._window
        record = new_record(n_nodes, n_draws, has_windows=window is not None)
        posterior = self._target, self._prior.grid(), self._position
        done = scan(state, *posterior, self._space, window, record, self._tour, moves, self._rng)
        self._moves_since_inversion += done * moves
        if done < 0:
            raise self._singular(self._state.precision)
        written = (_CALL_EFFORT + 6e-9 * n_nodes**2) + done * 1e-9 * (2 * n_pairs + 250 * n_nodes)
        effort = self._effort_of(done * moves, *self._space.fit.work.tolist())
        self._space.fit.work[:] = 0
        self.charge(effort + written + (0.0 if window is None else window.collect_effort()))
        return record, done

    def _effort_of(self, columns: int, changes: int, rows: int, members: int, cubes: int) -> float:
        """Price the counts in `Regression.work`, by a fit to timings at 5 to 1,024 variables."""
        width = padded(self.n_nodes)
        covariance = 0.18 * kept_share(self.n_nodes) * (columns + members) * width**2
        sweeping = columns * (650 + 2 * width) + changes * (110 + width) + rows * (2 + 0.09 * width)
        return 1e-9 * (covariance + sweeping + 400 * members + 3.4 * cubes)

    def move_with_factors(
        self, factored: Factored, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._space is None:
            self._space = new_workspace(self.n_nodes)
        precision, loadings, effort = move_factored(
            self._state, self._target, self._space, self._tour.order, factored, rng
        )
        self._space.fit.work[:] = 0
        self.move_to(precision, self.scales, self._state.turn[0])
        self.charge(effort)
        return precision, loadings

    def moves_a_step(self, effort: float) -> float:
        return max(effort / self.move_effort / 8, len(self._tour.order))

    def warm_up(self, budget: float = math.inf) -> None:
        sweeps = np.clip(_BURN_IN_COLUMNS / self.n_nodes, _FEWEST_SWEEPS, _MOST_SWEEPS)
        for _ in range(4):
            moves = min(sweeps * self.n_nodes, budget / self.move_effort) / 4
            before, moves = self.effort, max(int(moves), 1)
            self.advance(moves)
            self.move_effort = (self.effort - before) / moves
            self.adapt()

    def adapt(self) -> None:
        self._tour = plan_tour(self._inflation, self.graph.sum(axis=1), self._needs)

    def focus(self, errors: np.ndarray) -> None:
        # A short run misses some slow edges, so what earlier runs have shown still counts.
        shares = self._tour.needs(adjacency_from_edges(errors, self.n_nodes))
        self._needs = shares if self._needs is None else shares + self._needs / 2
        self.adapt()

    def iteration_work(self) -> tuple[int, float]:
        # A large graph's statistics are sums of many terms, so a sweep or less pins them down.
        n_sweeps = int(np.clip(1000 // self.n_nodes, 1, 200))
        columns = min(self.n_nodes, max(self.n_nodes // 2, 500))
        return n_sweeps, n_sweeps * columns * self.move_effort

    def statistics(
        self, n_draws: int, moves: int, rng: np.random.Generator | None
    ) -> SaemStatistics:
        effort = self.effort
        record, done = self._scan(n_draws, moves)
        self.move_effort = (self.effort - effort) / (done * moves)
        stats = record.stats[0 if rng is None else done - 1 : done]
        n_edges = float(stats["n_edges"].mean())
        return SaemStatistics(n_edges, n_edges, float(stats["in_slab"].mean()))

    @staticmethod
    def save(samplers: Sequence["SpikeSlabSampler"]) -> Arrays:
        uppers = [np.triu(sampler._state.precision).ravel() for sampler in samplers]
        codes = [np.flatnonzero(upper)[None].astype(np.int32) for upper in uppers]
        values = [upper[own] for upper, own in zip(uppers, codes, strict=True)]
        return {
            "precision_codes": concatenated(codes),
            "precision_values": concatenated(values, 0),
            "scales": np.array([sampler.scales for sampler in samplers]),
        }

    def restore(self, state: Arrays, chain: int) -> None:
        codes, precision = state["precision_codes"][chain], np.zeros((self.n_nodes,) * 2)
        first, second = np.divmod(codes[codes >= 0], self.n_nodes)
        precision[first, second] = state["precision_values"][chain][codes >= 0]
        precision[second, first] = precision[first, second]
        self.move_to(precision, state["scales"][chain])
        self.warm_up(4 * self.n_nodes * self.move_effort)
