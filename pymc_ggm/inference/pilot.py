"""A short run for a sampler that PyMC will drive: it tunes as `fit` does, and sizes a draw."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.enumeration import adjacency_from_edges
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.chain import Chain, Network, Traces
from pymc_ggm.inference.goal import USUAL_EFFORT, Goal, largest_error
from pymc_ggm.inference.run import Run
from pymc_ggm.inference.workers import Workers, open_workers
from pymc_ggm.rows.kinds import CompleteRows
from pymc_ggm.samplers.knowledge import pool_alike_pairs
from pymc_ggm.samplers.protocol import Prior
from pymc_ggm.samplers.related import RelatedGroups, estimate_similarity
from pymc_ggm.samplers.trace import Trace

N_STARTS = 2
USUAL_DRAWS = 1000
# The Monte Carlo error of the slowest edge that a chain of the usual length aims for.
_WANTED_ERROR = 0.03
_PILOT_DRAWS, _PILOT_ERROR = 200, 0.06
# A short run misses rare changes of mode, so its forecast is too low. Where it needed tempering,
# its cost is a steadier measure of the problem, and a chain works for a multiple of that too.
_CAUTION, _WORK_A_PILOT = 2.0, 2.5
# In nominal seconds. A chain of the usual length may work as long as one of `fit` does.
_WARM_UP_EFFORT, _PILOT_EFFORT, _MOST_EFFORT_A_DRAW = 10.0, 20.0, 0.03
# Once one start has found temperatures, the others only need to find a mode.
_FOLLOWERS_SHARE = 0.15
_VARIANCE_OF_A_DRAW = 0.25


class DrawSize(NamedTuple):
    """A tuned sampler, and the moves for a draw.

    ``variance`` over the number of draws forecasts the slowest edge's squared error.
    """

    sampler: Any
    moves: int
    variance: float


def _warm_up(chains: list[Chain]) -> None:
    """Give every start the hottest ladder that any finds, since a needed one is easily missed."""
    budget = _WARM_UP_EFFORT
    for chain in chains:
        chain.warm_up(budget)
        if len(chain.betas) > 1:
            budget = _FOLLOWERS_SHARE * _WARM_UP_EFFORT
    chains.sort(key=lambda chain: min(chain.betas))
    for chain in chains:
        chain.set_betas(chains[0].betas)


def run_pilot(
    prior: Any, samplers: list[Any], scatter: Scatter, overhead: float, rng: np.random.Generator
) -> DrawSize:
    """Run independent starts until they agree. A draw costs ``overhead`` besides its moves."""
    chains = [Chain([Network(prior, CompleteRows(scatter), each, rng)]) for each in samplers]
    _warm_up(chains)
    goal = Goal(_PILOT_DRAWS, len(chains), _PILOT_ERROR, _PILOT_EFFORT, averages_moves=True)
    with open_workers(1, None, progressbar=False) as workers:
        run = Run(chains, goal, workers)
        run.sample(is_warm=True)
    at_one_second = largest_error(run.kept[0]) ** 2 * run.effort_per_draw * goal.draws * goal.chains
    needed = _CAUTION * at_one_second / (_WANTED_ERROR**2 * USUAL_DRAWS - _VARIANCE_OF_A_DRAW)
    # This much gives the least error for the time, overhead included.
    thrifty = math.sqrt(at_one_second * overhead / _VARIANCE_OF_A_DRAW)
    chain, spent = run.chains[0], sum(chain.effort for chain in run.chains)
    steady = _WORK_A_PILOT * spent / USUAL_DRAWS if len(chain.betas) > 1 else 0.0
    effort = min(max(needed, thrifty, steady, overhead / 8), _MOST_EFFORT_A_DRAW)
    sampler = chain.networks[0].sampler
    moves = max(chain.moves_for(effort), int(sampler.moves_a_turn(0.0)))
    return DrawSize(sampler, moves, _VARIANCE_OF_A_DRAW + at_one_second / effort)


_PILOT_CHAINS, _GROUP_DRAWS, _PILOT_SHARE = 2, 100, 0.1
_PRIOR_EFFORT, _PRIOR_DRAWS = 1.5, 1500


def pilot_similarity(
    tables: Sequence[Table],
    priors: Sequence[Prior],
    max_effort: float | None,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[float, float]:
    """Estimate the similarity from short runs on each group alone, and give their effort too.

    They take a small share of ``max_effort``, which is that of the whole job.
    """
    budget = _PILOT_SHARE * (max_effort or USUAL_EFFORT)
    chains = [
        Chain.start([table], [prior], rng.spawn(1)[0], number)
        for table, prior in zip(tables, priors, strict=True)
        for number in range(_PILOT_CHAINS)
    ]
    effort = min(0.05 + 1e-4 * chains[0].n_pairs, budget / len(chains))
    found = workers.advance(_pilot, chains, repeat(effort))
    by_group = [found[k : k + _PILOT_CHAINS] for k in range(0, len(found), _PILOT_CHAINS)]
    return similarity_in(by_group, priors[0]), sum(chain.effort for chain in chains)


def _pilot(chain: Chain, effort: float) -> Trace:
    chain.warm_up(effort / 2)
    [trace] = chain.sample(
        _GROUP_DRAWS,
        chain.moves_for(effort / 2 / _GROUP_DRAWS),
        _GROUP_DRAWS,
    )
    return replace(trace, precision={}, parameters={}, latent={})


def similarity_in(traces: Traces, prior: Prior) -> float:
    """Estimate the similarity from draws of groups that were not tied."""
    shares = [[_shares(trace, prior.constraints.n_nodes) for trace in own] for own in traces]
    return estimate_similarity(np.mean(shares, axis=1), prior)


def _shares(trace: Trace, n_nodes: int) -> np.ndarray:
    """Give a trace's edge probabilities, along the upper triangle by row."""
    if trace.batches is not None:
        return trace.batches.evened(1)[0].astype(float)
    counts = np.bincount(trace.edge_lists[trace.edge_lists >= 0], minlength=n_nodes**2)
    return counts.reshape(n_nodes, n_nodes)[np.triu_indices(n_nodes, 1)] / len(trace)


def prior_edge_probabilities(
    prior: Prior, relation: RelatedGroups, rng: np.random.Generator
) -> np.ndarray:
    """Give each pair's prior probability in one group, from a chain on all groups without rows."""
    constraints, n_nodes = prior.constraints, prior.constraints.n_nodes
    nothing = Scatter(np.zeros((n_nodes, n_nodes)), 0)
    networks = [
        Network(prior, CompleteRows(nothing), prior.sampler(nothing, stream, 0), stream)
        for stream in rng.spawn(relation.n_groups)
    ]
    chain = Chain(networks, relation)
    for share in (0.02, 0.28, 0.7):
        effort = share * _PRIOR_EFFORT
        least = chain.moves_for(0) * chain.effort_per_move
        n_draws = int(np.clip(effort / least, 2, share * _PRIOR_DRAWS))
        traces = chain.sample(n_draws, chain.moves_for(effort / n_draws))
    shares = [_shares(trace, n_nodes) for trace in traces]
    pairs = np.triu_indices(n_nodes, 1)
    sampled = adjacency_from_edges(np.mean(shares, axis=0), n_nodes)
    pooled = pool_alike_pairs(sampled, GraphPrior(constraints, prior.r))[pairs]
    # A free pair that never changed in the sample has unknown odds, not infinite ones.
    pooled[(pooled <= 0) | (pooled >= 1)] = np.nan
    is_fixed = (constraints.required | constraints.forbidden)[pairs]
    return np.where(is_fixed, constraints.required[pairs], pooled)
