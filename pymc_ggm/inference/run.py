"""Chains that run until their edge probabilities are precise enough, or their effort is spent."""

import math
from collections.abc import Sequence
from itertools import repeat

import numpy as np

from pymc_ggm.inference.chain import Chain, Traces, watched
from pymc_ggm.inference.goal import (
    QUICK_EFFORT,
    TOLERABLE_ERROR,
    USUAL_EFFORT,
    Goal,
    Progress,
    measure_progress,
)
from pymc_ggm.inference.workers import Workers
from pymc_ggm.samplers.trace import Trace, joined, stacked_edge_lists

# Chains that tune together: their temperatures, their moves, and the work of a draw.
# Effort is counted by the kernels in nominal CPU seconds. No clock is read, so a seed gives the
# same draws on any number of cores.

# With more round trips than this for each independent graph, the hottest rung is too cold.
_IDLE_ROUND_TRIPS = 16
# Enough for the batches from which a pilot's errors come.
_PILOT_DRAWS = 200
# A chain's first pilot makes 20,000 moves, and 10 more for each pair.
_MOVE_EFFORT = 6e-8
_FIRST_PILOT_EFFORT, _FIRST_PILOT_EFFORT_A_PAIR = 20_000 * _MOVE_EFFORT, 10 * _MOVE_EFFORT
_EFFORT_AN_ERROR = 1e-7
# Four chains that each keep to a side of an edge have 0.25.
_STUCK_ERROR = 0.1
# The warm-up mostly ends by itself; this share of the budget bounds it.
_WARM_UP_SHARE = 1 / 3
TUNING_SHARE = 0.1
# Chains that will not mix in the time allowed are still finding better modes, so they tune longer.
_SLOW_TUNING_SHARE = 0.3
# Chains that disagree sooner than this may only be leaving their starts.
_SHARE_BEFORE_HEATING = 0.01
# A pilot's forecast is high while its chain still tunes, so the run starts at this share of it.
# Pilots that have learnt splices were longer, and overstate it less.
_FORECAST_SHARE, _LEARNT_FORECAST_SHARE = 0.25, 0.5
# A study of the draws takes this share of the work that a run to the usual error would need.
_STUDY_SHARE, _USUAL_ERROR, _MOST_DRAWS_STUDIED = 0.03, 0.02, 1000
# Tuning again discards the draws so far, so several times their effort must be left.
EFFORTS_LEFT_TO_RETUNE = 3
# Short enough for a progress bar and for Ctrl-C, and long beside the copy of a chain.
_TASK_EFFORT = 1.5


def _tuning_stage(chain: Chain, n_draws: int, moves: int, adapt: bool) -> list[Trace]:
    traces = chain.sample(n_draws, moves)
    if adapt:
        chain.adapt()
    return traces


def by_network(by_chain: list[list[Trace]]) -> Traces:
    return [list(own) for own in zip(*by_chain, strict=True)]


def end_to_end(parts: Sequence[Traces]) -> Traces:
    return [
        [joined(traces) for traces in zip(*own, strict=True)] for own in zip(*parts, strict=True)
    ]


class TunedChains:
    """Several chains, and the pilot runs from which they learn. ``pilot`` holds the latest."""

    def __init__(self, chains: list[Chain], goal: Goal, workers: Workers, spent: float = 0.0):
        self.chains, self.goal, self._workers = chains, goal, workers
        self.pilot: Traces = []
        self.effort_per_draw = 0.0
        self._has_splices = False
        self._spent_before = spent - sum(chain.effort for chain in chains)

    @property
    def spent(self) -> float:
        return self._spent_before + sum(chain.effort for chain in self.chains)

    def warm_up(self) -> None:
        """Let each chain find a mode, and give all of them one ladder of temperatures."""
        budget = max(self.goal.cap() - self.spent, 0.0) / self.goal.chains
        self._workers.advance(Chain.warm_up, self.chains, repeat(budget * _WARM_UP_SHARE))
        # Each warm-up is short, so they vote: tempering takes a majority, and a middling ladder.
        by_heat = sorted(self.chains, key=lambda chain: min(chain.betas))
        is_tempered = len(by_heat[len(by_heat) // 2].betas) > 1
        has_dissent = not is_tempered and len(by_heat[0].betas) > 1
        self._set_betas(by_heat[(len(by_heat) - is_tempered) // 2].betas)
        # A light mode shows itself to few of the warm-ups, so one vote is enough for cheap heat.
        left = self.goal.cap() - self.spent
        if has_dissent and (betas := by_heat[0].cheap_betas(left)) is not None:
            self._set_betas(betas)

    def _moves(self) -> list[int]:
        return [self.goal.moves or chain.moves_for(self.effort_per_draw) for chain in self.chains]

    def _discard(self, n_draws: int, moves: list[int]) -> Traces:
        """Make tuning draws, and adapt to them."""
        parts = []
        sizes = self._tasks(n_draws, moves)
        for index, size in enumerate(sizes, 1):
            part = self._workers.advance(
                _tuning_stage, self.chains, repeat(size), moves, repeat(index == len(sizes))
            )
            parts.append(by_network(part))
        return end_to_end(parts)

    def _tasks(self, n_draws: int, moves: list[int]) -> list[int]:
        """Split each chain's draws into tasks short enough for a progress bar and for Ctrl-C."""
        each = max(n * chain.effort_per_move for n, chain in zip(moves, self.chains, strict=True))
        n_tasks = min(math.ceil(n_draws * each / _TASK_EFFORT), n_draws)
        return np.diff(np.linspace(0, n_draws, n_tasks + 1).round().astype(int)).tolist()

    def _tune_for(self, n_draws: int) -> None:
        for size in np.diff([0, n_draws // 8, n_draws // 2, n_draws]):
            self._discard(size, self._moves())

    def _tune(self) -> None:
        """Run pilots of doubling length, until they are a fair share of the run they forecast."""
        goal, n_chains = self.goal, self.goal.chains
        n_pairs = self.chains[0].n_pairs
        left = max(goal.cap() - self.spent, 0.0)
        stage = _FIRST_PILOT_EFFORT + _FIRST_PILOT_EFFORT_A_PAIR * n_pairs
        stage, start = min(stage * n_chains, left * TUNING_SHARE / 2), self.spent
        while True:
            before, self.effort_per_draw = self.spent, stage / n_chains / _PILOT_DRAWS
            self.pilot = self._discard(_PILOT_DRAWS, self._moves())
            progress = self._progress(self.pilot, self.spent - before)
            has_learnt = self._learn(self.pilot, progress)
            variance_at_one_second = progress.error**2 * progress.effort
            left = self._left(progress, math.sqrt(variance_at_one_second / USUAL_EFFORT))
            share = _LEARNT_FORECAST_SHARE if has_learnt else _FORECAST_SHARE
            planned = min(share * progress.needed, left)
            is_slow = variance_at_one_second > max(TOLERABLE_ERROR, goal.error) ** 2 * left
            enough = (_SLOW_TUNING_SHARE if is_slow else TUNING_SHARE) * planned
            if has_learnt:
                enough = max(enough, _SLOW_TUNING_SHARE * min(progress.needed, left))
            tuned = self.spent - start
            self._workers.report("Tuning", tuned / max(enough, 1e-9))
            if tuned >= _SHARE_BEFORE_HEATING * planned and self._heats(progress):
                start, stage = self.spent, stage / 4
            elif tuned >= enough:
                break
            stage = min(2 * stage, max(stage / 2, 1.2 * enough - (self.spent - start)))
        # However well one pilot mixes, a draw is worth a sweep or two over a small graph's pairs.
        least = max(min(500 + n_pairs, 2000) * _MOVE_EFFORT, self.chains[0].least_draw_effort)
        per_draw = 1 / (goal.draws * n_chains)
        most = max(left * per_draw, _MOVE_EFFORT)
        self.effort_per_draw = min(max(planned * per_draw, least), most)

    def _usual_need(self, progress: Progress) -> float:
        """Give the effort that a usual run needs: a rough goal is only that of its pilot."""
        return progress.needed * max(self.goal.error / _USUAL_ERROR, 1.0) ** 2

    def _learn(self, traces: Traces, progress: Progress) -> bool:
        """Turn the samplers to where these draws disagree. Say whether they studied them too."""
        if traces[0][0].batches is None:
            return False
        findings = []
        needed = self._usual_need(progress)
        if needed > QUICK_EFFORT and self.chains[0].can_study:
            left = self.goal.cap(progress.error) - self.spent
            effort = min(_STUDY_SHARE * min(needed, left), progress.effort)
            lists = [np.concatenate(stacked_edge_lists(own)) for own in traces]
            lists = [own[:: math.ceil(len(own) / _MOST_DRAWS_STUDIED)] for own in lists]
            given = map(repeat, (lists, progress.errors, effort / len(self.chains)))
            by_chain = self._workers.advance(Chain.study, self.chains, *given)
            findings = [each for own in by_chain for each in own]
        for chain in self.chains:
            chain.focus(progress.errors, findings)
        self._has_splices |= any(len(found) for _, found in findings)
        return bool(findings)

    def _progress(self, traces: Traces, effort: float) -> Progress:
        # Splices join the modes that are known, and so hide how slowly heat finds new ones.
        seeks_modes = self._has_splices and len(self.chains[0].betas) > 1
        progress = measure_progress(watched(traces), effort, self.goal, seeks_modes)
        self._spent_before += _EFFORT_AN_ERROR * len(progress.errors) * len(self.chains)
        return progress

    def _left(self, progress: Progress, error: float) -> float:
        """Give the effort still allowed to a run whose error at the usual effort would be this."""
        # Chains that stay apart and have no heat to join them gain nothing from a longer run.
        is_stuck = len(self.chains[0].betas) == 1 and progress.error > _STUCK_ERROR
        return self.goal.cap(0.0 if is_stuck else error) - self.spent

    def _heats(self, progress: Progress) -> bool:
        """Make the ladders hotter if these draws mix slowly, and say whether that was done."""
        chain, left, betas = self.chains[0], self.goal.cap() - self.spent, None
        if left < EFFORTS_LEFT_TO_RETUNE * progress.effort:
            return False
        is_cold = len(chain.betas) == 1
        if progress.needed >= left / 2:
            # Where the hottest rung mixes, every few round trips bring an independent graph.
            trips_a_graph = progress.round_trips * 4 * progress.slow_variance
            if is_cold or trips_a_graph >= _IDLE_ROUND_TRIPS:
                betas = chain.hotter_betas(left)
        elif is_cold and self._usual_need(progress) >= QUICK_EFFORT:
            # Chains that are slow between the modes that they know may be far slower to reach
            # another. Their errors cannot show that, and splices make them agree all the sooner.
            betas = chain.cheap_betas(left)
        if betas is not None:
            self._set_betas(betas)
        return betas is not None

    def _set_betas(self, betas: np.ndarray) -> None:
        for chain in self.chains:
            chain.set_betas(betas)


# Restored chains need only learn their proposals again: one tuning draw for so many old ones.
_OLD_DRAWS_A_TUNING_DRAW = 20
# Thinning the draws for less new work than this share gains nothing.
_LEAST_EXTENSION = 0.05
# Each look at the errors is a chance to stop by luck, so looks are this share of the run apart.
_SHORTEST_EXTENSION = 0.3
# 100 MB of single floats.
_MOST_LATENT_VALUES = 25_000_000


class Run(TunedChains):
    """Several chains and their draws so far, by network and then by chain.

    Ctrl-C or a checkpoint may come at any call of ``workers.advance``, so at each of them ``kept``,
    or else ``pilot``, must be empty or make a result.
    """

    def __init__(self, chains: list[Chain], goal: Goal, workers: Workers, spent: float = 0.0):
        super().__init__(chains, goal, workers, spent)
        self.kept: Traces = []

    def sample(self, *, is_warm: bool = False) -> None:
        """Tune, then draw until the goal is met."""
        goal = self.goal
        if not is_warm:
            self.warm_up()
        if goal.moves is None:
            self._tune()
        self._tune_for((goal.draws if goal.moves else 0) if goal.tune is None else goal.tune)
        self._append(goal.draws)
        if goal.moves is None:
            self._run_on()

    def resume(self, n_old: int, n_new: int, runs_on: bool) -> None:
        """Go on from restored chains, which must first learn their proposals again."""
        n_tuning = n_old // _OLD_DRAWS_A_TUNING_DRAW
        if self.goal.max_effort is not None:
            each = self.effort_per_draw * self.goal.chains
            n_tuning = min(n_tuning, int(TUNING_SHARE * self.goal.max_effort / each))
        self._tune_for(n_tuning)
        if not self.chains[0].can_study:
            self._learn(self.kept, self._progress(self.kept, self.spent))
        self._append(n_new)
        if runs_on:
            self._run_on()

    def _append(self, n_draws: int) -> None:
        """Add draws at the present spacing."""
        moves, before = self._moves(), self.spent
        n_values = self.chains[0].n_latent_values * self.goal.draws * self.goal.chains
        keep_latent = max(math.ceil(n_values / _MOST_LATENT_VALUES), 1)
        sizes = self._tasks(n_draws, moves)
        for index, size in enumerate(sizes):
            self._workers.report("Sampling", index / len(sizes))
            new = self._workers.advance(
                Chain.sample, self.chains, repeat(size), moves, repeat(keep_latent)
            )
            self.kept = end_to_end([part for part in (self.kept, by_network(new)) if part])
            if self.goal.moves:
                self.effort_per_draw = (self.spent - before) / sum(sizes[: index + 1]) / len(new)

    def _run_on(self) -> None:
        """Lengthen the run until the goal is met, thinning it to keep the number of draws."""
        goal = self.goal
        while True:
            so_far = self.effort_per_draw * goal.draws * goal.chains
            progress = self._progress(self.kept, so_far)
            if progress.needed <= so_far if goal.averages_moves else progress.error <= goal.error:
                return
            left = self._left(progress, progress.error)
            is_slow = min(progress.needed / 2, left) > EFFORTS_LEFT_TO_RETUNE * so_far
            # A mere change of focus leaves each move as it was, so the draws so far can stay.
            learns = is_slow or not self.chains[0].can_study
            has_learnt = learns and self._learn(self.kept, progress)
            is_hotter = self._heats(progress)
            if has_learnt or is_hotter:
                # Draws that the samplers were tuned on do not count.
                self.pilot, self.kept = self.kept, []
                if is_hotter:
                    self._tune()
                else:
                    self.effort_per_draw *= 2
                self._append(goal.draws)
                continue
            wanted = np.clip(progress.needed - so_far, _SHORTEST_EXTENSION * so_far, so_far)
            more = min(float(wanted), left)
            if more <= _LEAST_EXTENSION * so_far:
                return
            n_kept = int(goal.draws * so_far / (so_far + more))
            spaced = np.linspace(0, goal.draws, n_kept + 1)[1:].round().astype(int) - 1
            self.kept = [[trace.select(spaced) for trace in own] for own in self.kept]
            self.effort_per_draw *= 1 + more / so_far
            self._append(goal.draws - n_kept)
