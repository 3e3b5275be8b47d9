"""SAEM's simulation step on a table: draw graphs, and give the sufficient statistics."""

import numpy as np

from pymc_ggm.data.table import Table
from pymc_ggm.inference.chain import Chain
from pymc_ggm.rows.kinds import row_model
from pymc_ggm.samplers.protocol import Prior, Statistics, with_estimates

PAPER_LONG_ITERATIONS, PAPER_LONG_MOVES, PAPER_MOVES = 5, 500, 10

# Tuning waits for tau and r to leave their starts, since the ladder depends on them.
_WARM_UP_ITERATION = 8
_ADAPT_EVERY = 8
_LATE_ITERATION = 100


class TableSimulation:
    """A chain that follows tau and r.

    ``effort`` is the most that one iteration may cost. Without it, the paper's numbers of moves
    are made and only the last graph counts.
    """

    def __init__(
        self,
        table: Table,
        prior: Prior,
        start: tuple[float, float],
        rng: np.random.Generator,
        *,
        number: int,
        draws_precision: bool,
        effort: float | None,
    ) -> None:
        self._prior, self._draws_precision, self._effort = prior, draws_precision, effort
        self._iteration = 0
        at_start = with_estimates(prior, *start)
        if effort is None:
            rows = row_model(table)
            self.chain = Chain(at_start, rows, at_start.paper_sampler(rows.scatter(), rng), rng)
        else:
            self.chain = Chain.start(table, at_start, rng, number)

    def simulate(self, tau: float, r: float, tune: bool) -> Statistics:
        chain = self.chain
        chain.set_prior(with_estimates(self._prior, tau, r))
        chain.update_rows()
        self._iteration += 1
        if self._effort is not None and tune:
            if self._iteration == _WARM_UP_ITERATION:
                chain.warm_up(20 * self._effort)
            elif self._iteration % _ADAPT_EVERY == 0 or self._iteration < 4:
                chain.sampler.adapt()
        found = chain.sampler.statistics(
            *self._work(), chain.rng if self._draws_precision else None
        )
        chain.effort_per_move = chain.sampler.move_effort
        return found

    def _work(self) -> tuple[int, int]:
        """Give an iteration's number of draws, and the moves of each."""
        if self._effort is None:
            return 1, PAPER_LONG_MOVES if self._iteration <= PAPER_LONG_ITERATIONS else PAPER_MOVES
        n_draws, effort = self.chain.sampler.iteration_work()
        # A run that lasts has a flat likelihood, on which noise moves the estimates far.
        effort *= max(1.0, self._iteration / _LATE_ITERATION) ** 2
        moves = min(effort, self._effort) / n_draws / self.chain.effort_per_move
        return n_draws, int(max(moves, len(self.chain.sampler.betas)))
