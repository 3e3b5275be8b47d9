"""A small `fit` inside a step: it tempers as that would, and shows how much work a draw needs."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.chain import Chain
from pymc_ggm.inference.goal import Goal
from pymc_ggm.inference.run import Run, largest_error
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.rows.complete import CompleteRows

N_STARTS = 2
USUAL_DRAWS = 1000
# The Monte Carlo error of the slowest edge that a chain of the usual length aims for.
_WANTED_ERROR = 0.028
_PILOT_DRAWS, _PILOT_ERROR = 400, 0.04
# In nominal seconds. A chain of the usual length may work as long as one of `fit` does.
_PILOT_EFFORT, _MOST_EFFORT_A_DRAW = 30.0, 0.03
_VARIANCE_OF_A_DRAW = 0.25


class Plan(NamedTuple):
    """A tuned sampler, and the moves for a draw.

    ``variance`` over the number of draws forecasts the slowest edge's squared error.
    """

    sampler: Any
    moves: int
    variance: float


def run_pilot(
    prior: Any, samplers: list[Any], scatter: Scatter, overhead: float, rng: np.random.Generator
) -> Plan:
    """Run independent starts until they agree. A draw costs ``overhead`` besides its moves."""
    chains = [Chain(prior, CompleteRows(scatter), each, rng) for each in samplers]
    goal = Goal(_PILOT_DRAWS, len(chains), _PILOT_ERROR, _PILOT_EFFORT)
    with open_workers(1, None, progressbar=False) as workers:
        run = Run(chains, goal, workers)
        run.sample()
    at_one_second = largest_error(run.traces) ** 2 * run.effort_per_draw * goal.draws * goal.chains
    needed = at_one_second / (_WANTED_ERROR**2 * USUAL_DRAWS - _VARIANCE_OF_A_DRAW)
    # This much gives the least error for the time, overhead included.
    thrifty = math.sqrt(at_one_second * overhead / _VARIANCE_OF_A_DRAW)
    effort = min(max(needed, thrifty, overhead / 8), _MOST_EFFORT_A_DRAW)
    chain = run.chains[0]
    moves = max(chain.moves_for(effort), int(chain.sampler.moves_a_turn(0.0)))
    return Plan(chain.sampler, moves, _VARIANCE_OF_A_DRAW + at_one_second / effort)
