"""Donnet and Marin's Algorithm 1: stochastic approximation and the M-step."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr

from pymc_ggm.data.messages import argument, warn_at_call, worded
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.workers import Workers
from pymc_ggm.samplers.protocol import MStep, Statistics

# The iterations between two looks at all the starts.
BLOCK = 10
# How many edges r is kept from 0 and 1: further while the statistics are noisy, and ever less.
_NOISY_MARGIN, _MARGIN, _LEAST_MARGIN = 0.4, 0.15, 0.01


class SimulationStep(Protocol):
    """Draws graphs at some tau and r, and gives their sufficient statistics."""

    def simulate(self, tau: float, r: float, tune: bool) -> Statistics: ...


@dataclass(frozen=True, eq=False)
class Maximizer:
    """The M-step, kept to what is estimated and away from the boundaries."""

    n_pairs: int
    estimates: tuple[bool, bool]
    least_tau: float
    m_step: MStep

    def __call__(
        self, statistics: Statistics, now: tuple[float, float], margin: float
    ) -> tuple[float, float]:
        """Give the next tau and r. r stays ``margin`` edges from 0 and 1, which would trap it."""
        (tau, r), (best_tau, best_r) = now, self.m_step(statistics)
        if self.estimates[0]:
            tau = max(best_tau, self.least_tau)
        if self.estimates[1]:
            r = min(max(best_r, margin / self.n_pairs), 1 - margin / self.n_pairs)
        return float(tau), float(r)


@dataclass
class Path:
    """SAEM from one start. ``steps`` has a row an iteration: tau, r and the three statistics.

    While averaging, the paper simulates at the estimate from the averaged statistics. Where EM is
    slow, that estimate all but stops wherever the averaging began. So by default the simulation
    keeps following the latest statistics, and only the estimate is averaged (Polyak and Juditsky
    1992).

    ``log_evidences`` are rough values of the log marginal likelihood near the end of the path.
    """

    simulation: SimulationStep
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
            latest = statistics = np.array(self.simulation.simulate(*self.now, not average))
            if average:
                self.n_averaged += 1
                before = np.array(self.steps[-1][2:])
                statistics = before + (latest - before) / self.n_averaged
            is_noisy = self.is_paper or len(self.steps) < BLOCK
            margin = _NOISY_MARGIN if is_noisy else _MARGIN
            margin = max(margin / (1 + self.n_averaged), _LEAST_MARGIN)
            estimate = self.maximize(Statistics(*statistics), self.now, margin)
            self.steps.append((*estimate, *statistics))
            follows_latest = average and not self.is_paper
            self.now = (
                self.maximize(Statistics(*latest), self.now, margin) if follows_latest else estimate
            )


PAPER_FREE_ITERATIONS, PAPER_ITERATIONS = 100, 300
TAU_TOLERANCE, R_TOLERANCE = 0.05, 0.02

# In each phase, free or averaged.
_MOST_ITERATIONS = 300
# EM is slowest on small graphs, whose edges are least certain; there iterations are cheap.
_SMALL_PAIRS, _FEWEST_WHEN_SMALL, _FEWEST_ITERATIONS = 100, 8 * BLOCK, 3 * BLOCK
# An average of this many is precise, if the starts agree.
_ENOUGH_AVERAGED = 5 * BLOCK
# The rest of the effort is kept for averaging.
_FREE_SHARE = 0.7
# A drift counts if it exceeds this many iterations' noise, and this share of the tolerance.
_DRIFT_WIDTHS, _PAPER_DRIFT_WIDTHS, _LEAST_DRIFT = 1.5, 4.0, 0.1
# In tolerances: averaging ends when starts are this close, so that other seeds fall within one.
_CLOSE = 0.6
# In tolerances: starts that end further apart are at different maxima.
_SAME_MAXIMUM = 3.0
# Log evidences are rough, so a smaller difference does not rank two maxima. A small graph has
# few uncertain edges to err on, so its limit is lower by the pair.
_CLEARLY_LOWER, _CLEARLY_LOWER_A_PAIR = 5.0, 0.05
# Below this value or so, r is judged by its relative change.
_SMALL_R, _SMALL_R_TOLERANCE = 0.1, 0.2
# r is at the boundary when it stands for less than this many edges, present or absent.
_BOUNDARY_EDGES = 0.25
# An M-step that comes this near to the boundary, in edges, can reach it.
_REACHED_EDGES = 0.01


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


def _steps(paths: list[Path]) -> np.ndarray:
    return np.array([path.steps for path in paths])


def contenders(paths: list[Path]) -> list[Path]:
    """Leave out the starts that are known to have ended at a lower maximum than another."""
    if not all(path.log_evidences for path in paths):
        return paths
    heights = np.array([np.mean(path.log_evidences) for path in paths])
    ends = _in_tolerances(_steps(paths)[:, -1, :2])
    is_near = np.abs(ends - ends[heights.argmax()]).max(axis=1) <= 1
    margin = min(_CLEARLY_LOWER, _CLEARLY_LOWER_A_PAIR * paths[0].maximize.n_pairs)
    is_kept = is_near | (heights > heights.max() - margin)
    return [path for path, kept in zip(paths, is_kept, strict=True) if kept]


def _judged(paths: list[Path]) -> np.ndarray:
    """Give the steps that must settle. A maximum that one start alone found may be luck."""
    kept = contenders(paths)
    return _steps(kept if len(kept) > 1 else paths)


def end_apart(paths: list[Path]) -> bool:
    """Say whether the starts have had time to meet, and have not."""
    steps = _steps(paths)
    return len(paths) > 1 and steps.shape[1] >= _FEWEST_ITERATIONS and _spread(steps) > 1


def _in_tolerances(estimates: np.ndarray) -> np.ndarray:
    """Rescale (..., 2) values of tau and r, so that a difference of 1 is just too large."""
    r = estimates[..., 1]
    stretched = r / R_TOLERANCE + np.log(r / (r + _SMALL_R)) / _SMALL_R_TOLERANCE
    # A model's tau or r that is not a single fixed number is NaN, and is not judged.
    return np.nan_to_num(np.stack([np.log(estimates[..., 0]) / TAU_TOLERANCE, stretched], axis=-1))


def _drifts(steps: np.ndarray, window: int, noise_widths: float = _DRIFT_WIDTHS) -> bool:
    """Say whether (start, iteration, ...) steps of size 1 still move by more than their noise."""
    recent = _in_tolerances(steps[:, -2 * window :, :2])
    shift = np.abs(recent[:, window:].mean(axis=1) - recent[:, :window].mean(axis=1)).mean(axis=0)
    noise = np.diff(recent, axis=1).std(axis=1).mean(axis=0)
    return bool((shift > np.maximum(noise_widths * noise, _LEAST_DRIFT)).any())


def _is_nearly_there(steps: np.ndarray, window: int) -> bool:
    """Say whether the starts' common drift is chance, or slows enough to end close by (Aitken).

    Starts that drift toward each other have no common drift, but must still end together.
    """
    recent = _in_tolerances(steps[:, -3 * window :, :2])
    shifts = np.diff(recent.reshape(len(steps), 3, window, 2).mean(axis=2), axis=1)
    earlier, later = np.abs(shifts.mean(axis=0))
    chance = 2 * shifts[:, 1].std(axis=0) / max(len(steps) - 1, 1) ** 0.5
    is_small = later <= np.maximum(chance, _LEAST_DRIFT)
    return bool(((is_small | (later**2 < _CLOSE * (earlier - later))) & (later < _CLOSE)).all())


def _spread(steps: np.ndarray) -> float:
    """Give how far apart the starts end, or how far a lone one moved lately, in tolerances."""
    ends = steps[:, -1, :2] if len(steps) > 1 else steps[0, [-1, -1 - steps.shape[1] // 4], :2]
    return float(np.ptp(_in_tolerances(ends), axis=0).max())


def follow_schedule(paths: list[Path], advance: Callable[[bool], float], workers: Workers) -> bool:
    """Iterate freely and then average, and say whether the drift had ended in between.

    ``advance(average)`` makes one block of iterations, and gives the share of the effort spent.
    Ctrl-C ends the paths where they are, if they have begun.
    """
    try:
        return _iterate(paths, advance, workers)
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


def _iterate(paths: list[Path], advance: Callable[[bool], float], workers: Workers) -> bool:
    if paths[0].is_paper:
        for done in range(0, PAPER_ITERATIONS, BLOCK):
            advance(done >= PAPER_FREE_ITERATIONS)
            workers.report("Estimating tau and r", done / PAPER_ITERATIONS)
        return not _drifts(_steps(paths)[:, :PAPER_FREE_ITERATIONS], 2 * BLOCK, _PAPER_DRIFT_WIDTHS)

    is_small = paths[0].maximize.n_pairs < _SMALL_PAIRS
    fewest = _FEWEST_WHEN_SMALL if is_small else _FEWEST_ITERATIONS
    drifting = True
    for done in range(BLOCK, _MOST_ITERATIONS + 1, BLOCK):
        spent = advance(False)
        workers.report("Estimating tau and r", min(done / (2 * fewest), 0.6))
        drifting = done < 2 * BLOCK or _drifts(_judged(paths), max(BLOCK, done // 4))
        if (done >= fewest and not drifting) or spent > _FREE_SHARE:
            break
    # With thousands of edges or with slow rows, a path creeps or wanders by more than its noise.
    if drifting and done >= 4 * BLOCK:
        drifting = not _is_nearly_there(_judged(paths), done // 4)
    for done in range(BLOCK, _MOST_ITERATIONS + 1, BLOCK):
        spent = advance(True)
        workers.report("Estimating tau and r", 0.6 + 0.4 * min(done / fewest, 1))
        is_close = _spread(_judged(paths)) < _CLOSE
        if (done >= min(fewest, _ENOUGH_AVERAGED) and is_close) or spent > 1:
            break
    return not drifting


def conclude(paths: list[Path], stopped_drifting: bool) -> SaemResult:
    """Pool the starts into one estimate, and warn of whatever is wrong with it."""
    all_steps, steps, maximize = _steps(paths), _steps(contenders(paths)), paths[0].maximize
    # Starts at different maxima have no useful mean, so the most central one speaks for them.
    ends = _in_tolerances(steps[:, -1, :2])
    distances = np.abs(ends[:, None] - ends).max(axis=-1)
    pooled = steps[distances[distances.sum(axis=1).argmin()] < _SAME_MAXIMUM].mean(axis=0)
    tau, r = (float(value) for value in pooled[-1, :2])
    settled = stopped_drifting and _spread(_judged(paths)) <= 1
    at_boundary = maximize.estimates[1] and _is_at_boundary(r, maximize)
    # Toward a boundary the estimates creep without end, and its own warning says what matters.
    creeps = at_boundary and _spread(steps) < _SAME_MAXIMUM
    if not (settled or creeps):
        warn_at_call(_unsettled(_judged(paths)), ConvergenceWarning)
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
    names = ("tau", "r", *Statistics._fields)
    by_start = ("start", "iteration")
    trajectory = xr.Dataset(
        {name: ("iteration", values) for name, values in zip(names, pooled.T, strict=True)}
        | {
            "tau_by_start": (by_start, all_steps[..., 0]),
            "r_by_start": (by_start, all_steps[..., 1]),
        },
        {"iteration": np.arange(1, len(pooled) + 1), "start": np.arange(len(paths))},
        {"settled": int(settled), "r_at_boundary": int(at_boundary)},
    )
    return SaemResult(tau, r, bool(settled), bool(at_boundary), trajectory)


def _is_at_boundary(r: float, maximize: Maximizer) -> bool:
    """Say whether r is near 0 or 1. With a prior of its own, it stays inside whatever the graph."""
    end = round(r)
    if abs(r - end) * maximize.n_pairs >= _BOUNDARY_EDGES:
        return False
    furthest = maximize.m_step(Statistics(end * maximize.n_pairs, 1.0, 1.0))[1]
    return abs(furthest - end) * maximize.n_pairs < _REACHED_EDGES


def _unsettled(steps: np.ndarray) -> str:
    cause = "they were still moving when the iterations ended"
    if len(steps) > 1 and _spread(steps) > 1:
        low, high = steps[:, -1].min(axis=0), steps[:, -1].max(axis=0)
        cause = (
            f"different starts end at tau from {low[0]:.3g} to {high[0]:.3g} and r from "
            f"{low[1]:.3g} to {high[1]:.3g}"
        )
    return (
        f"The estimates of tau and r have not settled: {cause}. Look at "
        f"{worded('ggm.plot_saem', 'the plot saem')}, then allow a larger "
        f"{argument('max_effort')}, or fix {argument('tau')} or {argument('r')}."
    )
