"""Stochastic approximation EM for tau and r: Algorithm 1 of Donnet and Marin (arXiv:1003.5851).

Iteration k simulates the statistics S of a graph and its precision at the present estimates, sets
``s += gamma_k * (S - s)``, and maximises the complete likelihood at s. The step size is 1 while the
estimates drift, and then 1, 1/2, 1/3 and so on, which averages them.
"""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.data.arguments import choice, count, positive, probability
from pymc_ggm.data.messages import argument, warn_at_call, worded
from pymc_ggm.data.table import Table
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.chain import Chain, Network
from pymc_ggm.inference.exact import ExactSimulation
from pymc_ggm.inference.workers import Workers
from pymc_ggm.rows.kinds import row_model
from pymc_ggm.samplers.protocol import MStep, Prior, SaemStatistics, with_estimates

USUAL_STARTS = 4
# The iterations between two looks at all the starts.
BLOCK = 10
# Distances between estimates are in these tolerances, so that 1 is just too far.
TAU_TOLERANCE, R_TOLERANCE = 0.05, 0.02
# Estimates this close are settled, and other seeds fall within 1. Beyond 3 lies another maximum.
_CLOSE, _SAME_MAXIMUM = 0.6, 3.0


@dataclass(frozen=True)
class SaemOptions:
    """The arguments of `saem` that shape a run, checked."""

    schedule: str = "auto"
    trace: str | None = None
    normalize: bool | None = None
    tau_start: float | None = None
    r_start: float | None = None
    starts: int | None = None
    max_effort: float | None = None

    def __post_init__(self) -> None:
        choice("schedule", self.schedule, ("auto", "paper"))
        choice("trace", self.trace, (None, "mean", "draw"))
        for name, value in vars(self).items():
            if name in ("tau_start", "r_start", "starts", "max_effort") and value is not None:
                check = {"r_start": probability, "starts": count}.get(name, positive)
                vars(self)[name] = check(name, value)


@dataclass(frozen=True)
class SaemResult:
    """The estimates of `saem`.

    Attributes
    ----------
    tau, r : float
        The estimates, or the values that were held fixed.
    settled : bool
        Whether the path stopped drifting, and the starts agree within 5% in tau and 0.02 in r,
        apart from any at a clearly lower maximum.
    r_at_boundary : bool
        Whether the likelihood is highest with r at 0 or 1.
    trajectory : xarray.Dataset
        ``tau``, ``r`` and the statistics ``n_edges``, ``tau_count`` and ``trace`` by ``iteration``,
        and ``tau_by_start`` and ``r_by_start``.
    similarity : float or None
        With ``group=``, the correlation between two groups' edges that `fit` would use.
    """

    tau: float
    r: float | np.ndarray | None
    settled: bool
    r_at_boundary: bool
    trajectory: xr.Dataset = field(repr=False)
    similarity: float | None = None


@dataclass(frozen=True, eq=False)
class Maximizer:
    """The M-step, kept to what is estimated and away from the boundaries."""

    n_pairs: int
    estimates: tuple[bool, bool]
    least_tau: float
    m_step: MStep

    def __call__(
        self, statistics: SaemStatistics, now: tuple[float, float], margin: float
    ) -> tuple[float, float]:
        """Give the next tau and r. r stays ``margin`` edges from 0 and 1, which would trap it."""
        (tau, r), (best_tau, best_r) = now, self.m_step(statistics)
        if self.estimates[0]:
            tau = max(best_tau, self.least_tau)
        if self.estimates[1]:
            r = min(max(best_r, margin / self.n_pairs), 1 - margin / self.n_pairs)
        return float(tau), float(r)

    def is_at_boundary(self, r: float) -> bool:
        """Say whether r is within a quarter edge of 0 or 1, and no prior of its own bars that."""
        end = round(r)
        furthest = self.m_step(SaemStatistics(end * self.n_pairs, 1.0, 1.0))[1]
        return abs(r - end) * self.n_pairs < 0.25 and abs(furthest - end) * self.n_pairs < 0.01


@dataclass
class Path:
    """SAEM from one start. ``steps`` has a row an iteration: tau, r and the three statistics.

    ``simulation.simulate(tau, r, tune)`` gives the `SaemStatistics`. While averaging, the paper
    simulates at the averaged estimate, which all but stops where EM is slow. So by default the
    simulation follows the latest statistics (Polyak and Juditsky 1992).

    ``log_evidences`` are rough values of the log marginal likelihood near the end of the path.
    """

    simulation: Any
    maximize: Maximizer
    now: tuple[float, float]
    is_paper: bool
    steps: list[tuple[float, ...]] = field(default_factory=list)
    n_averaged: int = 0
    log_evidences: tuple[float, ...] = ()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Path":
        return replace(self, simulation=deepcopy(self.simulation, memo), steps=self.steps.copy())

    def iterate(self, n_iterations: int, average: bool) -> None:
        """Go on with a step size of 1, or with 1 / k to average."""
        for _ in range(n_iterations):
            latest = statistics = self.simulation.simulate(*self.now, not average)
            if average:
                self.n_averaged += 1
                before = np.array(self.steps[-1][2:])
                statistics = SaemStatistics(*before + (latest - before) / self.n_averaged)
            # The margin is wider while the statistics are noisy, and shrinks as they are averaged.
            margin = 0.4 if self.is_paper or len(self.steps) < BLOCK else 0.15
            margin = max(margin / (1 + self.n_averaged), 0.01)
            estimate = self.maximize(statistics, self.now, margin)
            self.steps.append((*estimate, *statistics))
            follows_latest = average and not self.is_paper
            self.now = self.maximize(latest, self.now, margin) if follows_latest else estimate

    def weigh(self, normalize: bool) -> None:
        """Note the height of the maximum. Older values may come from a mode that was left."""
        prior, height = self.simulation.log_evidence()
        if normalize:
            graphs = GraphPrior(prior.constraints, prior.r)
            weights = graphs.log_weight_by_count(np.arange(graphs.n_pairs + 1))
            height -= logsumexp(log_counts(prior.constraints) + weights)
        self.log_evidences = (*self.log_evidences[-2:], height)


def _steps(paths: list[Path]) -> np.ndarray:
    return np.array([path.steps for path in paths])


def _in_tolerances(estimates: np.ndarray) -> np.ndarray:
    """Rescale (..., 2) values of tau and r. An r below 0.1 or so may change by a fifth."""
    r = estimates[..., 1]
    stretched = r / R_TOLERANCE + np.log(r / (r + 0.1)) / 0.2
    # A model's tau or r that is not a single fixed number is NaN, and is not judged.
    return np.nan_to_num(np.stack([np.log(estimates[..., 0]) / TAU_TOLERANCE, stretched], axis=-1))


def _spread(steps: np.ndarray) -> float:
    """Give how far apart the starts end, or how far a lone one moved lately."""
    ends = steps[:, -1, :2] if len(steps) > 1 else steps[0, [-1, -1 - steps.shape[1] // 4], :2]
    return float(np.ptp(_in_tolerances(ends), axis=0).max())


def drift_left(steps: np.ndarray) -> float:
    """Forecast how far (start, iteration, ...) steps of size 1 have still to go.

    The means of the last three quarters give two shifts, which Aitken's rule extrapolates. The
    later one counts as none if it is tiny, or within a few times the scatter about a line.
    """
    window = steps.shape[1] // 4
    recent = _in_tolerances(steps[:, -3 * window :, :2])
    means = recent.reshape(len(steps), 3, window, 2).mean(axis=2)
    earlier, later = np.abs(np.diff(means, axis=1)).mean(axis=0)
    line = np.linalg.qr(np.vander(np.arange(2.0 * window), 2))[0]
    noise = (recent[:, window:] - line @ (line.T @ recent[:, window:])).std(axis=1).mean(axis=0)
    # A random walk shifts by twice its scatter on average; more starts need less of a margin.
    drifts = later > np.maximum((2 + 2 / math.sqrt(len(steps))) * noise, 0.1)
    left = np.maximum(later**2 / np.maximum(earlier - later, 1e-9), later)
    return float((left * drifts).max())


def _contenders(paths: list[Path]) -> list[Path]:
    """Leave out the starts that are known to have ended at a lower maximum than another."""
    if not all(path.log_evidences for path in paths):
        return paths
    heights = np.array([np.mean(path.log_evidences) for path in paths])
    ends = _in_tolerances(_steps(paths)[:, -1, :2])
    is_near = np.abs(ends - ends[heights.argmax()]).max(axis=1) <= 1
    # Heights are rough, but less so on a small graph, which has few uncertain edges to err on.
    is_high = heights > heights.max() - min(5.0, 0.05 * paths[0].maximize.n_pairs)
    return [path for path, kept in zip(paths, is_near | is_high, strict=True) if kept]


def _judged(paths: list[Path]) -> np.ndarray:
    """Give the steps that must settle. A maximum that one start alone found may be luck."""
    kept = _contenders(paths)
    return _steps(kept if len(kept) > 1 else paths)


def follow_schedule(paths: list[Path], advance: Callable[[bool], float], workers: Workers) -> bool:
    """Iterate freely and then average, and say whether the drift had ended in between.

    ``advance(average)`` makes one block of iterations, and gives the share of the effort spent.
    Ctrl-C ends the paths where they are, if they have begun.
    """
    # EM is slowest on small graphs, where noise would hide its drift. Exact steps have no noise.
    is_exact = isinstance(paths[0].simulation, ExactSimulation)
    fewest = 80 if paths[0].maximize.n_pairs < 100 and not is_exact else 30
    free, averaged = (fewest, 300), (BLOCK if is_exact else min(fewest, 50), 300)
    if paths[0].is_paper:
        free, averaged = (100, 100), (200, 200)

    def phase(average: bool, fewest: int, most: int, is_over: Callable[[], bool]) -> None:
        for done in range(BLOCK, most + 1, BLOCK):
            # The last three tenths of the effort are kept for averaging.
            is_spent = advance(average) > (1.0 if average else 0.7) and not paths[0].is_paper
            workers.report("Estimating tau and r", (average + min(done / fewest, 1)) / 2)
            if is_spent or (done >= fewest and is_over()):
                return

    try:
        phase(False, *free, lambda: drift_left(_judged(paths)) == 0)
        has_stopped = len(paths[0].steps) > BLOCK and drift_left(_judged(paths)) < _CLOSE
        phase(True, *averaged, lambda: _spread(_judged(paths)) < _CLOSE)
    except KeyboardInterrupt:
        if not (n_done := min(len(path.steps) for path in paths)):
            raise
        for path in paths:
            del path.steps[n_done:]
        workers.interrupted = True
        warn_at_call(
            f"SAEM was interrupted; tau and r are its estimates after {n_done} iterations.",
            ConvergenceWarning,
        )
        return False
    return has_stopped


def conclude(paths: list[Path], stopped_drifting: bool) -> SaemResult:
    """Pool the starts into one estimate, and warn of whatever is wrong with it."""
    steps, maximize = _steps(_contenders(paths)), paths[0].maximize
    # Starts at different maxima have no useful mean, so the most central one speaks for them.
    ends = _in_tolerances(steps[:, -1, :2])
    distances = np.abs(ends[:, None] - ends).max(axis=-1)
    pooled = steps[distances[distances.sum(axis=1).argmin()] < _SAME_MAXIMUM].mean(axis=0)
    tau, r = pooled[-1, :2].tolist()
    settled = _spread(judged := _judged(paths)) <= 1 and stopped_drifting
    at_boundary = maximize.estimates[1] and maximize.is_at_boundary(r)
    # Toward a boundary the estimates creep without end, and its own warning says what matters.
    if not (settled or (at_boundary and _spread(steps) < _SAME_MAXIMUM)):
        cause = "they were still moving when the iterations ended"
        if len(judged) > 1 and _spread(judged) > 1:
            low, high = judged[:, -1].min(axis=0), judged[:, -1].max(axis=0)
            cause = (
                f"different starts end at tau from {low[0]:.3g} to {high[0]:.3g} and r from "
                f"{low[1]:.3g} to {high[1]:.3g}"
            )
        warn_at_call(
            f"The estimates of tau and r have not settled: {cause}. Look at "
            f"{worded('ggm.plot_saem', 'the plot saem')}, then allow a larger "
            f"{argument('max_effort')}, or fix {argument('tau')} or {argument('r')}.",
            ConvergenceWarning,
        )
    if at_boundary:
        graph = "complete" if r > 0.5 else "empty"
        warn_at_call(
            f"The estimate of r is at the boundary r = {round(r)}, where the prior all but forces "
            f"the {graph} graph. To weigh single edges, fix {argument('r')} at a value of your "
            "own.",
            UserWarning,
        )
    if maximize.estimates[0] and tau <= 2 * maximize.least_tau:
        warn_at_call(
            "The estimate of tau is at the boundary tau = 0: some columns are linear functions of "
            f"others. Drop those columns, or fix {argument('tau')}.",
            UserWarning,
        )
    names = ("tau", "r", *SaemStatistics._fields)
    series: dict[str, Any] = {name: ("iteration", pooled[:, k]) for k, name in enumerate(names)}
    for k, name in enumerate(("tau_by_start", "r_by_start")):
        series[name] = ("start", "iteration"), _steps(paths)[..., k]
    labels = {"iteration": np.arange(1, len(pooled) + 1), "start": np.arange(len(paths))}
    flags = {"settled": int(settled), "r_at_boundary": int(at_boundary)}
    return SaemResult(tau, r, bool(settled), bool(at_boundary), xr.Dataset(series, labels, flags))


@dataclass
class ChainSimulation:
    """Untied networks that follow one tau and r, with their statistics averaged.

    ``most_effort`` bounds one network's iteration. Without it, the paper's numbers of moves are
    made and only the last graph counts.
    """

    chain: Chain
    draws_precision: bool
    most_effort: float | None
    iteration: int = 0

    @property
    def effort(self) -> float:
        return self.chain.effort

    def simulate(self, tau: float, r: float, tune: bool) -> SaemStatistics:
        self.iteration += 1
        found = [self._simulate(network, tau, r, tune) for network in self.chain.networks]
        return SaemStatistics(*np.mean(found, axis=0))

    def _simulate(self, network: Network, tau: float, r: float, tune: bool) -> np.ndarray:
        sampler, rng = network.sampler, network.rng if self.draws_precision else None
        by_pair = network.prior.r if np.ndim(network.prior.r) else None
        network.set_prior(network.prior.at(tau, r if by_pair is None else by_pair))
        rows_effort = network.update_rows()
        if self.most_effort is None:
            return np.array(sampler.statistics(1, 500 if self.iteration <= 5 else 10, rng))
        # Tuning waits for tau and r to leave their starts, since the ladder depends on them.
        if tune and self.iteration == 8:
            network.warm_up(20 * self.most_effort)
        elif tune and (self.iteration % 8 == 0 or self.iteration < 4):
            sampler.adapt()
        n_draws, usual = sampler.iteration_work()
        # A run that lasts has a flat likelihood, on which noise moves the estimates far.
        effort = min(usual * max(1.0, self.iteration / 100) ** 2, self.most_effort)
        # The rows' unknowns may be the slow part, so they get Gibbs steps as they do in a run.
        a_step = rows_effort + network.moves_a_step() * sampler.move_effort
        n_steps = max(int((effort + rows_effort) / a_step), 1) if rows_effort else 1
        share = (1 - (n_steps - 1) * rows_effort / effort) / n_steps
        n_draws, found = math.ceil(share * n_draws), []
        moves = int(max(share * effort / n_draws / sampler.move_effort, len(network.betas)))
        for step in range(n_steps):
            if step:
                network.update_rows()
            found.append(sampler.statistics(n_draws, moves, rng))
        return np.mean(found, axis=0)

    def log_evidence(self) -> tuple[Prior, float]:
        """Give the present prior, and roughly the mean log evidence; 0 if that is not known."""
        heights = [sampler.log_evidence() for sampler in self.chain.multimodal] or [0.0]
        return self.chain.networks[0].prior, float(np.mean(heights))


class Estimation:
    """SAEM on prepared tables, which share tau and r."""

    def __init__(
        self,
        tables: Sequence[Table],
        priors: Sequence[Prior],
        options: SaemOptions,
        rng: np.random.Generator,
    ) -> None:
        prior, is_paper, n_nodes = priors[0], options.schedule == "paper", tables[0].n_nodes
        n_starts = options.starts or (1 if is_paper else USUAL_STARTS)
        self._prior, self._normalize = prior, bool(options.normalize) and prior.estimates[1]
        self._budget = options.max_effort or 25 * max(1.0, n_nodes / 100) ** 0.2
        rows = [row_model(table) for table in tables]
        taus, rs, least_tau = prior.saem_starts(rows[0].scatter(), n_starts)
        m_step = prior.m_step(bool(options.normalize))
        maximize = Maximizer(math.comb(n_nodes, 2), prior.estimates, least_tau, m_step)
        draws_precision = options.trace == "draw" or (options.trace is None and is_paper)
        is_exact = not (is_paper or draws_precision) and ExactSimulation.serves(prior, rows)
        self._exact = (
            ExactSimulation(prior, [each.scatter() for each in rows]) if is_exact else None
        )
        # The effort is shared out as if each start made 120 iterations.
        effort = None if is_paper else self._budget / n_starts / 120 / len(tables)

        def path(number: int, stream: np.random.Generator) -> Path:
            tau, r = (0.001, 0.5) if is_paper else (float(taus[number]), float(rs[number]))
            own = [
                with_estimates(x, options.tau_start or tau, options.r_start or r) for x in priors
            ]
            start = float(own[0].tau), float(np.mean(own[0].r))
            if self._exact:
                return Path(self._exact, maximize, start, is_paper)
            chain = Chain.start(tables, own, stream, number)
            if is_paper:
                chain.networks[0].sampler = own[0].paper_sampler(rows[0].scatter(), stream)
            return Path(ChainSimulation(chain, draws_precision, effort), maximize, start, is_paper)

        self._paths = [path(*each) for each in enumerate(rng.spawn(n_starts))]
        self._result: SaemResult | None = None
        self.has_ended = self._stopped_drifting = False

    @property
    def effort(self) -> float:
        return sum(path.simulation.effort for path in self._paths)

    @property
    def has_begun(self) -> bool:
        return all(path.steps for path in self._paths)

    def run(self, workers: Workers) -> None:
        """Iterate to the end or to Ctrl-C."""
        paths = self._paths

        def advance(average: bool) -> float:
            workers.advance(Path.iterate, paths, repeat(BLOCK), repeat(average))
            # Starts that have had time to meet, and have not, may be at different maxima.
            if paths[1:] and len(paths[0].steps) >= 3 * BLOCK and _spread(_steps(paths)) > 1:
                workers.advance(Path.weigh, paths, repeat(self._normalize))
            return self.effort / self._budget

        self._stopped_drifting = follow_schedule(paths, advance, workers)
        self.has_ended = not workers.interrupted

    def result(self) -> SaemResult:
        """Give the estimates so far, and warn of what is wrong with them: once, at the end."""
        result = self._result or conclude(self._paths, self._stopped_drifting)
        self._result = result if self.has_ended else None
        return result if self._prior.estimates[1] else replace(result, r=self._prior.r)

    def best_chains(self) -> list[Chain]:
        """Give the chains, if there are any, of the starts that reached the highest maximum."""
        return [path.simulation.chain for path in _contenders(self._paths) if not self._exact]
