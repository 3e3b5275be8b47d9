"""Short runs that settle something for a longer one: the size of a draw, or the groups' tie."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.inference.chain import Chain, Network, Traces
from pymc_ggm.inference.mixing import watched
from pymc_ggm.inference.run import USUAL_EFFORT, Goal, Run
from pymc_ggm.inference.workers import Workers, open_workers
from pymc_ggm.rows.kinds import CompleteRows
from pymc_ggm.samplers.knowledge import pooled_probabilities
from pymc_ggm.samplers.protocol import Prior, at_medians
from pymc_ggm.samplers.related import RelatedGroups, estimate_similarity
from pymc_ggm.samplers.trace import Trace

N_STARTS, USUAL_DRAWS = 2, 1000
# A chain of the usual length aims for this error, and may work as long as one of `fit` does.
_WANTED_ERROR, _MOST_EFFORT_A_DRAW = 0.03, 0.03


class DrawSize(NamedTuple):
    """A tuned sampler, and the moves for a draw.

    ``variance`` over the number of draws forecasts the slowest edge's squared error.
    """

    sampler: Any
    moves: int
    variance: float


def run_pilot(
    prior: Any, samplers: list[Any], scatter: Scatter, overhead: float, rng: np.random.Generator
) -> DrawSize:
    """Run independent starts until they agree. A draw costs ``overhead`` besides its moves."""
    chains = [Chain([Network(prior, CompleteRows(scatter), each, rng)]) for each in samplers]
    for k, chain in enumerate(chains):
        # Once one start has found temperatures, the others only need to find a mode.
        chain.warm_up(1.5 if any(len(own.betas) > 1 for own in chains[:k]) else 10.0)
    # Every start takes the hottest ladder, since a needed one is easily missed.
    chains.sort(key=lambda chain: min(chain.betas))
    for chain in chains:
        chain.set_betas(chains[0].betas)
    with open_workers(1, None, progressbar=False) as workers:
        run = Run(chains, Goal(200, len(chains), target_error=0.06, max_effort=20), workers)
        run.sample(is_warm=True)
    progress = run.progress(run.kept, run.effort_per_draw * run.goal.draws * len(chains))
    # The squared error of n draws of a given effort is (1 / 4 + variance / effort) / n.
    variance, chain = progress.error**2 * progress.effort, chains[0]
    # A short run misses rare changes of mode, so its forecast is doubled. Where it needed
    # tempering, its cost is a steadier measure of the problem.
    needed = 2 * variance / (_WANTED_ERROR**2 * USUAL_DRAWS - 1 / 4)
    steady = 2.5 * sum(own.effort for own in chains) / USUAL_DRAWS * (len(chain.betas) > 1)
    # This much gives the least error for the time, overhead included.
    thrifty = math.sqrt(4 * variance * overhead)
    effort = min(max(needed, thrifty, steady, overhead / 8), _MOST_EFFORT_A_DRAW)
    sampler = chain.networks[0].sampler
    moves = max(chain.moves_for(effort), int(sampler.moves_a_step(0.0)))
    return DrawSize(sampler, moves, 1 / 4 + variance / effort)


def pilot_similarity(
    tables: Sequence[Table],
    priors: Sequence[Prior],
    max_effort: float | None,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[float, float]:
    """Estimate the similarity from each group alone, in a tenth of the job's effort; give both."""
    chains = [
        Chain.start([table], [prior], rng.spawn(1)[0], number)
        for table, prior in zip(tables, priors, strict=True)
        for number in range(N_STARTS)
    ]
    effort = min(0.05 + 1e-4 * chains[0].n_pairs, (max_effort or USUAL_EFFORT) / 10 / len(chains))
    found = workers.advance(_pilot, chains, repeat(effort))
    by_group = [found[k : k + N_STARTS] for k in range(0, len(found), N_STARTS)]
    return similarity_in(by_group, priors[0]), sum(chain.effort for chain in chains)


def _pilot(chain: Chain, effort: float) -> Trace:
    chain.warm_up(effort / 2)
    [trace] = chain.sample(100, chain.moves_for(effort / 2 / 100), keep_latent=100)
    drawn = {name: each for name, each in trace.parameters.items() if name == "r"}
    return replace(trace, precision={}, parameters=drawn, latent={})


def similarity_in(traces: Traces, prior: Prior) -> float:
    """Estimate the similarity from draws of groups that were not tied."""
    means = [watched([own], prior.constraints.n_nodes).mean(axis=(0, 1)) for own in traces]
    n_pairs = math.comb(prior.constraints.n_nodes, 2)
    probabilities = np.array([each[:n_pairs] for each in means], float)
    common = at_medians(prior, [trace for own in traces for trace in own])
    if prior.drawn[1]:
        # Each group drew an r of its own, so its odds are carried over to the common one.
        shifts = logit(common.r) - logit([[at_medians(prior, own).r] for own in traces])
        probabilities = expit(logit(probabilities) + shifts)
    return estimate_similarity(probabilities, common)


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
    # The first two stages find the cost of a move, and leave the start.
    for effort in (0.03, 0.42, 1.05):
        least = chain.moves_for(0) * chain.effort_per_move
        n_draws = int(np.clip(effort / least, 2, 1000 * effort))
        traces = chain.sample(n_draws, chain.moves_for(effort / n_draws))
    sampled = watched([traces], n_nodes).mean(axis=(0, 1), dtype=float)
    return pooled_probabilities(sampled, GraphPrior(constraints, prior.r))
