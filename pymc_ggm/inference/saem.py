"""The arguments that shape a run of SAEM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any, cast

import numpy as np
from scipy.special import logsumexp

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.counts import log_counts
from pymc_ggm.data.arguments import choice, count, positive, probability
from pymc_ggm.data.table import Table
from pymc_ggm.inference.approximation import (
    BLOCK,
    Maximizer,
    Path,
    SaemResult,
    conclude,
    contenders,
    end_apart,
    follow_schedule,
)
from pymc_ggm.inference.chain import Chain, Network
from pymc_ggm.inference.workers import Workers
from pymc_ggm.rows.kinds import row_model
from pymc_ggm.samplers.protocol import (
    Prior,
    SaemPrior,
    SaemSampler,
    Statistics,
    Weighing,
    with_estimates,
)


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
        checks = {
            "tau_start": positive,
            "r_start": probability,
            "starts": count,
            "max_effort": positive,
        }
        for name, check in checks.items():
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))


PAPER_LONG_ITERATIONS, PAPER_LONG_MOVES, PAPER_MOVES = 5, 500, 10

# Tuning waits for tau and r to leave their starts, since the ladder depends on them.
_WARM_UP_ITERATION = 8
_ADAPT_EVERY = 8
_LATE_ITERATION = 100


class ChainSimulation:
    """A chain whose networks follow one tau and r, with their statistics averaged.

    The networks are not tied. A related group's own prior has the same r whatever the similarity,
    and SAEM stays as quick and steady as for one table.

    ``effort`` is the most that one network's iteration may cost. Without it, the paper's numbers of
    moves are made and only the last graph counts.
    """

    def __init__(
        self, chain: Chain, priors: Sequence[Prior], draws_precision: bool, effort: float | None
    ) -> None:
        self.chain, self._priors = chain, priors
        self._draws_precision, self._effort = draws_precision, effort
        self._iteration = 0

    def simulate(self, tau: float, r: float, tune: bool) -> Statistics:
        self._iteration += 1
        found = [
            self._simulate(network, with_estimates(prior, tau, r), tune)
            for network, prior in zip(self.chain.networks, self._priors, strict=True)
        ]
        return Statistics(*np.mean(found, axis=0))

    def _simulate(self, network: Network, prior: Prior, tune: bool) -> Statistics:
        network.set_prior(prior)
        before = network.effort
        network.update_rows()
        rows_effort = network.effort - before
        if self._effort is not None and tune:
            if self._iteration == _WARM_UP_ITERATION:
                network.warm_up(20 * self._effort)
            elif self._iteration % _ADAPT_EVERY == 0 or self._iteration < 4:
                network.adapt()
        sampler, found = cast(SaemSampler, network.sampler), []
        n_turns, n_draws, moves = self._work(network, rows_effort)
        for turn in range(n_turns):
            if turn:
                network.update_rows()
            rng = network.rng if self._draws_precision else None
            found.append(sampler.statistics(n_draws, moves, rng))
        network.effort_per_move = sampler.move_effort
        return Statistics(*np.mean(found, axis=0))

    def _work(self, network: Network, rows_effort: float) -> tuple[int, int, int]:
        """Give an iteration's turns with the rows, the draws of a turn, and the moves of a draw."""
        if self._effort is None:
            is_early = self._iteration <= PAPER_LONG_ITERATIONS
            return 1, 1, PAPER_LONG_MOVES if is_early else PAPER_MOVES
        n_draws, usual = cast(SaemSampler, network.sampler).iteration_work()
        # A run that lasts has a flat likelihood, on which noise moves the estimates far.
        effort = min(usual * max(1.0, self._iteration / _LATE_ITERATION) ** 2, self._effort)
        n_turns = 1
        if not network.rows.is_fixed:
            # The rows' unknowns may be the slow part, so they get turns as they do in a run.
            a_turn = rows_effort + network.moves_a_turn() * network.effort_per_move
            n_turns = max(int((effort + rows_effort) / a_turn), 1)
            share = (1 - (n_turns - 1) * rows_effort / effort) / n_turns
            effort, n_draws = share * effort, math.ceil(share * n_draws)
        moves = effort / n_draws / network.effort_per_move
        return n_turns, n_draws, int(max(moves, len(network.betas)))


PAPER_START = (0.001, 0.5)
# The effort is shared out as if each start made this many iterations.
_USUAL_ITERATIONS = 120
# Older values may come from a mode that the path has left.
_WEIGHINGS_KEPT = 3


def _chain(path: Path) -> Chain:
    return cast(ChainSimulation, path.simulation).chain


def _weigh(path: Path, normalize: bool) -> None:
    """Note the height of a path's maximum. The mean of several networks' is as rough as one."""
    networks = _chain(path).networks
    samplers: list[Any] = [network.sampler for network in networks]
    found = np.mean([each.log_evidence(each.iteration_work()[1]) for each in samplers])
    if normalize:
        prior = GraphPrior(networks[0].prior.constraints, networks[0].prior.r)
        weights = prior.log_weight_by_count(np.arange(prior.n_pairs + 1))
        found -= logsumexp(log_counts(prior.constraints) + weights)
    path.log_evidences = (*path.log_evidences[1 - _WEIGHINGS_KEPT :], float(found))


def _paper_chain(table: Table, prior: SaemPrior, rng: np.random.Generator) -> Chain:
    rows = row_model(table)
    return Chain([Network(prior, rows, prior.paper_sampler(rows.scatter(), rng), rng)])


def _usual_effort(n_nodes: int) -> float:
    """Give the nominal CPU seconds that SAEM may take unless told otherwise."""
    return 25 * max(1.0, n_nodes / 100) ** 0.2


class Estimation:
    """SAEM on prepared tables, which share tau and r."""

    def __init__(
        self,
        tables: Sequence[Table],
        priors: Sequence[Prior],
        options: SaemOptions,
        rng: np.random.Generator,
    ) -> None:
        table, prior = tables[0], cast(SaemPrior, priors[0])
        is_paper, n_nodes = options.schedule == "paper", table.n_nodes
        n_starts = options.starts or (1 if is_paper else 4)
        self._prior, self._normalize = prior, bool(options.normalize)
        self._budget = options.max_effort or _usual_effort(n_nodes)
        taus, rs, least_tau = prior.saem_starts(row_model(table).scatter(), n_starts)
        m_step = prior.m_step(self._normalize)
        maximize = Maximizer(math.comb(n_nodes, 2), prior.estimates, least_tau, m_step)
        draws_precision = options.trace == "draw" or (options.trace is None and is_paper)
        effort = None if is_paper else self._budget / n_starts / _USUAL_ITERATIONS / len(tables)
        self._paths: list[Path] = []
        for number, (tau, r, stream) in enumerate(zip(taus, rs, rng.spawn(n_starts), strict=True)):
            if is_paper:
                tau, r = PAPER_START
            chosen = with_estimates(prior, options.tau_start or tau, options.r_start or r)
            start = (float(np.asarray(chosen.tau)), float(np.mean(np.asarray(chosen.r))))
            at_start = [with_estimates(each, *start) for each in priors]
            if is_paper:
                chain = _paper_chain(table, at_start[0], stream)
            else:
                chain = Chain.start(tables, at_start, stream, number)
            simulation = ChainSimulation(chain, priors, draws_precision, effort)
            self._paths.append(Path(simulation, maximize, start, is_paper))
        self._result: SaemResult | None = None
        self.has_ended = False

    @property
    def effort(self) -> float:
        return sum(_chain(path).effort for path in self._paths)

    @property
    def has_begun(self) -> bool:
        return all(path.steps for path in self._paths)

    def run(self, workers: Workers) -> None:
        """Iterate to the end or to Ctrl-C, and warn of what is wrong with the estimates."""
        paths, normalize = self._paths, self._normalize and self._prior.estimates[1]

        def advance(average: bool) -> float:
            workers.advance(Path.iterate, paths, repeat(BLOCK), repeat(average))
            if isinstance(_chain(paths[0]).networks[0].sampler, Weighing) and end_apart(paths):
                workers.advance(_weigh, paths, repeat(normalize))
            return self.effort / self._budget

        self._result = conclude(paths, follow_schedule(paths, advance, workers))
        self.has_ended = not workers.interrupted

    def result(self) -> SaemResult:
        """Give the estimates, which until the end are those of the latest iteration."""
        result = self._result or conclude(self._paths, stopped_drifting=False)
        return result if self._prior.estimates[1] else replace(result, r=self._prior.r)

    def best_chains(self) -> list[Chain]:
        """Give the chains of the starts that have reached the highest maximum."""
        return [_chain(path) for path in contenders(self._paths)]
