"""Chains that double their run until its probabilities are precise, or their effort is spent.

Effort is counted work, in nominal CPU seconds. No clock is read, so a seed gives the same draws on
any number of cores.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat
from typing import NamedTuple

import numpy as np

from pymc_ggm.data.arguments import count, positive
from pymc_ggm.data.messages import Cure, argument
from pymc_ggm.inference import mixing
from pymc_ggm.inference.chain import Chain, Traces
from pymc_ggm.inference.workers import Workers
from pymc_ggm.samplers.trace import Trace, joined

QUICK_EFFORT, USUAL_EFFORT, LONGEST_EFFORT = 2.0, 50.0, 300.0
# With no cap from the user, a run goes past the usual effort only while its error exceeds this.
_TOLERABLE_ERROR = 0.025
# With fewer, R-hat often exceeds its limit by chance.
_FEWEST_EFFECTIVE_DRAWS = 100
_TUNING_SHARE, _PILOT_DRAWS, _MOVE_EFFORT = 0.1, 200, 6e-8
# Short enough for a progress bar and for Ctrl-C, and long beside the copy of a chain.
_TASK_EFFORT = 1.5
_TIMING_EFFORT = 0.02


@dataclass(frozen=True)
class Goal:
    """The arguments that size a run, checked. ``moves`` fixes the work of a draw instead.

    With ``averages_moves``, edge probabilities also use the work between the draws.
    """

    draws: int
    chains: int
    target_error: float | None = None
    max_effort: float | None = None
    moves: int | None = None
    tune: int | None = None
    averages_moves: bool = True

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("draws", "chains") or (name in ("moves", "tune") and value is not None):
                vars(self)[name] = count(name, value, minimum=int(name != "tune"))
            elif name in ("target_error", "max_effort") and value is not None:
                vars(self)[name] = positive(name, value)
        if self.moves is not None and (self.target_error or self.max_effort):
            raise ValueError(
                f"{Cure(moves=self.moves)} fixes the work, so leave out {argument('target_error')} "
                f"and {argument('max_effort')}."
            )
        if not self.averages_moves and self.error < 0.55 / math.sqrt(self.draws * self.chains):
            raise ValueError(
                f"{Cure(target_error=self.target_error)} cannot be reached with {self.chains} "
                f"chains of {self.draws} draws, however well they mix. Ask for "
                f"{Cure(draws=round((0.7 / self.error) ** 2 / self.chains))}."
            )

    @property
    def error(self) -> float:
        """By default, what the largest of many estimated errors is for independent draws."""
        return self.target_error or 0.7 / math.sqrt(self.draws * self.chains)

    def cap(self, error: float = 0.0) -> float:
        """Give the effort allowed to a run whose error at the usual effort would be this."""
        is_far = error > max(_TOLERABLE_ERROR, self.error)
        return self.max_effort or (LONGEST_EFFORT if is_far else USUAL_EFFORT)


class Progress(NamedTuple):
    """What some draws cost, their errors, the largest, and the effort that the goal needs."""

    effort: float
    errors: np.ndarray
    error: float
    needed: float


def _draw(chain: Chain, n_draws: int, moves: int, latent: int | None, adapt: bool) -> list[Trace]:
    traces = chain.sample(n_draws, moves, latent)
    if adapt:
        chain.adapt()
    return traces


def _end_to_end(earlier: Traces, by_chain: Sequence[list[Trace]]) -> Traces:
    later = [list(own) for own in zip(*by_chain, strict=True)]
    both = zip(earlier, later, strict=False)
    return [[joined(pair) for pair in zip(*own, strict=True)] for own in both] or later


class Run:
    """Several chains, with the draws that they have ``kept`` and those of their latest ``pilot``.

    Ctrl-C or a checkpoint may come at any call of ``workers.advance``, so at each of them ``kept``,
    or else ``pilot``, must be empty or make a result.
    """

    def __init__(self, chains: list[Chain], goal: Goal, workers: Workers, spent: float = 0.0):
        self.chains, self.goal, self._workers = chains, goal, workers
        self.pilot: Traces = []
        self.kept: Traces = []
        self.effort_per_draw = 0.0
        self._spent_before = spent - sum(chain.effort for chain in chains)

    @property
    def spent(self) -> float:
        return self._spent_before + sum(chain.effort for chain in self.chains)

    def sample(self, *, is_warm: bool = False) -> None:
        """Tune, then draw until the goal is met."""
        goal = self.goal
        if not is_warm:
            self.warm_up()
        if goal.moves is None:
            self._tune()
        self._tune_for((goal.draws if goal.moves else 0) if goal.tune is None else goal.tune)
        self._draws(goal.draws, keep=True)
        if goal.moves is None:
            self._run_on()

    def resume(self, n_old: int, n_new: int, runs_on: bool) -> None:
        """Go on from restored chains, which must first learn their proposals again."""
        # A few cheap draws would time the call and not its moves, and leave later draws too few.
        affordable = int(_TIMING_EFFORT / max(self.effort_per_draw, _MOVE_EFFORT))
        n_tuning = max(n_old // 20, min(affordable, _PILOT_DRAWS))
        if self.goal.max_effort is not None:
            each = self.effort_per_draw * self.goal.chains
            n_tuning = min(n_tuning, int(_TUNING_SHARE * self.goal.max_effort / each))
        self._tune_for(n_tuning)
        self._focus(self.progress(self.kept, self.spent))
        self._draws(n_new, keep=True)
        if runs_on:
            self._run_on()

    def warm_up(self) -> None:
        """Let each chain find a mode, and give all of them one ladder of temperatures."""
        budget = max(self.goal.cap() - self.spent, 0.0) / self.goal.chains
        self._workers.advance(Chain.warm_up, self.chains, repeat(budget / 3))
        # Each warm-up is short, so they vote: tempering takes a majority, and a middling ladder.
        by_heat = sorted(self.chains, key=lambda chain: min(chain.betas))
        is_tempered = len(by_heat[len(by_heat) // 2].betas) > 1
        has_dissent = not is_tempered and len(by_heat[0].betas) > 1
        self._set_betas(by_heat[(len(by_heat) - is_tempered) // 2].betas)
        # A light mode shows itself to few of the warm-ups, so one vote is enough for cheap heat.
        if has_dissent:
            self._set_betas(by_heat[0].hotter_betas(self.goal.cap() - self.spent, True))

    def progress(self, traces: Traces, effort: float) -> Progress:
        """Judge draws that cost this effort."""
        goal, means = self.goal, mixing.watched(traces, self.chains[0].n_nodes)
        errors = mixing.errors_of_means(means)
        self._spent_before += 1e-7 * len(errors) * len(self.chains)
        error = mixing.largest_error(errors)
        needed = effort * (error / goal.error) ** 2
        if goal.target_error is None:
            # A run that is not quick also ends once two seeds would typically agree.
            excess = max(mixing.typical_gap(means, errors) / 2.8, error / 2)
            needed = min(needed, max(effort * (excess / goal.error) ** 2, QUICK_EFFORT))
        return Progress(effort, errors, error, needed)

    def _draws(self, n_draws: int, keep: bool) -> Traces:
        """Make draws at the present spacing, in short tasks. Keep them, or else adapt to them."""
        goal, chains, before, drawn = self.goal, self.chains, self.spent, self.kept if keep else []
        moves = [goal.moves or chain.moves_for(self.effort_per_draw) for chain in chains]
        each = max(n * chain.effort_per_move for n, chain in zip(moves, chains, strict=True))
        n_tasks = min(math.ceil(n_draws * each / _TASK_EFFORT), n_draws)
        # A result keeps at most 100 MB of latent values.
        n_values = chains[0].n_latent_values * goal.draws * goal.chains
        latent = max(math.ceil(n_values / 25e6), 1) if keep else None
        ends = np.linspace(0, n_draws, n_tasks + 1).round().astype(int).tolist()
        # A draw may cost more than was planned, since it makes at least a share of a Gibbs step.
        sets_spacing = goal.moves or not drawn
        for start, end in pairwise(ends):
            given = repeat(end - start), moves, repeat(latent), repeat(end == n_draws and not keep)
            drawn = _end_to_end(drawn, self._workers.advance(_draw, chains, *given))
            if keep:
                self.kept, self.pilot = drawn, []
                self._workers.report("Sampling", end / n_draws)
                if sets_spacing:
                    self.effort_per_draw = (self.spent - before) / end / len(chains)
        return drawn

    def _tune_for(self, n_draws: int) -> None:
        for size in np.diff([0, n_draws // 8, n_draws // 2, n_draws]):
            self._draws(size, keep=False)

    def _tune(self) -> None:
        """Run pilots of doubling length, until they are a fair share of the run they forecast."""
        goal, first, start = self.goal, self.chains[0], self.spent
        # Under about ten sweeps, errors are mostly noise, and would turn the moves the wrong way.
        sweep = max(first.n_pairs * _MOVE_EFFORT, first.n_nodes * first.effort_per_move)
        stage = (20_000 * _MOVE_EFFORT + 10 * sweep) * goal.chains
        stage = min(stage, max(goal.cap() - start, 0.0) * _TUNING_SHARE)
        while True:
            before, self.effort_per_draw = self.spent, stage / goal.chains / _PILOT_DRAWS
            self.pilot = self._draws(_PILOT_DRAWS, keep=False)
            progress = self.progress(self.pilot, self.spent - before)
            self._focus(progress)
            variance = progress.error**2 * progress.effort
            left = self._left(progress, math.sqrt(variance / USUAL_EFFORT))
            # A forecast is high while its chains still tune, so the run starts at a part of it.
            planned = min(progress.needed / 4, left)
            # Chains that will not mix in time are still finding better modes, so they tune longer.
            is_slow = variance > max(_TOLERABLE_ERROR, goal.error) ** 2 * left
            enough, tuned = (3 if is_slow else 1) * _TUNING_SHARE * planned, self.spent - start
            self._workers.report("Tuning", tuned / max(enough, 1e-9))
            # Chains that disagree very early may only be leaving their starts.
            if tuned >= planned / 100 and self._heats(self.pilot, progress):
                start, stage = self.spent, stage / 4
            elif tuned >= enough:
                break
            stage = min(2 * stage, max(stage / 2, 1.2 * enough - (self.spent - start)))
        # However well one pilot mixes, a draw is worth some sweeps over a small graph's pairs.
        for_rows = sum(network.least_draw_effort for network in self.chains[0].networks)
        least = max(min(450 + 7 * first.n_pairs, 3500) * _MOVE_EFFORT, for_rows)
        n_draws = goal.draws * goal.chains
        self.effort_per_draw = min(max(planned / n_draws, least), max(left / n_draws, _MOVE_EFFORT))

    def _run_on(self) -> None:
        """Lengthen the run until the goal is met, thinning it to keep the number of draws."""
        goal = self.goal
        while True:
            so_far = self.effort_per_draw * goal.draws * goal.chains
            progress = self.progress(self.kept, so_far)
            # Clear edges are precise at once, while tau or the log posterior may still wander.
            wanted_draws = min(_FEWEST_EFFECTIVE_DRAWS, goal.draws * goal.chains / 5)
            needed = so_far * wanted_draws / mixing.fewest_effective_draws(self.kept)
            if (needed := max(needed, progress.needed)) <= so_far:
                return
            self._focus(progress)
            if progress.needed > so_far and self._heats(self.kept, progress):
                self.pilot, self.kept = self.kept, []
                self._tune()
                self._draws(goal.draws, keep=True)
                continue
            if goal.max_effort is None:
                # Past the usual effort, a run aims only for a tolerable error.
                tolerable = so_far * (progress.error / max(_TOLERABLE_ERROR, goal.error)) ** 2
                needed = min(needed, max(so_far + USUAL_EFFORT - self.spent, tolerable))
            # Each look at the errors is a chance to stop by luck, so looks are well apart.
            wanted = min(max(needed - so_far, 0.3 * so_far), so_far)
            if (more := min(wanted, self._left(progress, progress.error))) <= so_far / 20:
                return
            n_kept = int(goal.draws * so_far / (so_far + more))
            spaced = np.linspace(0, goal.draws, n_kept + 1)[1:].round().astype(int) - 1
            self.kept = [[trace.select(spaced) for trace in own] for own in self.kept]
            self.effort_per_draw *= 1 + more / so_far
            self._draws(goal.draws - n_kept, keep=True)

    def _focus(self, progress: Progress) -> None:
        """Turn the moves to where the chains disagree. Each stays exact, so the draws can stay."""
        for chain in self.chains:
            for k, network in enumerate(chain.networks):
                network.sampler.focus(progress.errors[k * chain.n_pairs :][: chain.n_pairs])

    def _left(self, progress: Progress, error: float) -> float:
        """Give the effort still allowed to a run whose error at the usual effort would be this."""
        # Chains that stay apart and have no heat to join them gain nothing from a longer run.
        is_stuck = len(self.chains[0].betas) == 1 and progress.error > 0.1
        return self.goal.cap(0.0 if is_stuck else error) - self.spent

    def _heats(self, traces: Traces, progress: Progress) -> bool:
        """Make the ladders hotter if these draws mix slowly, and say whether that was done."""
        chain, left = self.chains[0], self.goal.cap() - self.spent
        is_cold, is_slow = len(chain.betas) == 1, progress.needed >= left / 2
        # Where the hottest rung mixes, every few round trips bring an independent graph.
        trips = sum(np.sum(each.stats.get("round_trips", 0)) for own in traces for each in own)
        is_idle = trips / len(traces) * 4 * progress.error**2 >= 16
        # Chains that are slow between the modes that they know may be far slower to reach another,
        # which their errors cannot show. A rough goal is only a pilot's, so it is scaled.
        is_long = progress.needed * max(self.goal.error / 0.02, 1.0) ** 2 >= QUICK_EFFORT
        wants_heat = (is_cold or is_idle) if is_slow else (is_cold and is_long)
        # Tuning again discards these draws, so several times their effort must be left.
        if not wants_heat or left < 3 * progress.effort:
            return False
        return self._set_betas(chain.hotter_betas(left, not is_slow))

    def _set_betas(self, betas: np.ndarray | None) -> bool:
        if betas is not None:
            for chain in self.chains:
                chain.set_betas(betas)
        return betas is not None
