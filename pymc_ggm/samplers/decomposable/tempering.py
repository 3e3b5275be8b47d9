"""Non-reversible parallel tempering (Syed, Bouchard-Cote, Deligiannidis and Doucet 2022).

Each round, every replica makes some moves, and then the even or the odd neighbours on the ladder
try to trade graphs, with ``min(1, p(G') p'(G) / (p(G) p'(G')))`` for their two densities. The cold
replica follows the live target. The hot ones keep a frozen target, since they must not depend on
variables that other steps sample.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.bitset import Graph, copy_graph, neighbours, pair_index
from pymc_ggm.compiled.jit import inlined, kernel
from pymc_ggm.compiled.random import accepts
from pymc_ggm.samplers.decomposable.sweep import Proposals, sweep
from pymc_ggm.samplers.decomposable.target import Density, Replica, Workspace, log_density

_NEW, _LEAVING_COLD, _RETURNING = range(3)
_STATS = np.dtype([("lp", np.float64), ("acceptance_rate", np.float64), ("round_trips", np.int64)])


class Ladder(NamedTuple):
    """The replicas' graphs and their `RUNG`, coldest first.

    ``rejections`` sums the chances that a trade with the next rung fails, over ``rounds[0]``.
    """

    graphs: Graph
    rungs: np.ndarray
    rejections: np.ndarray
    rounds: np.ndarray

    @property
    def n_edges(self) -> int:
        return int(self.rungs["n_edges"][0])


class Workload(NamedTuple):
    """The work of one draw, in parts that a caller can ask for and vet one at a time."""

    rounds: int
    cold_moves: int
    hot_moves: int
    trades: bool


class Draws(NamedTuple):
    """The cold replica's graphs, with their statistics.

    ``means`` holds each pair's share of all the rounds, or nothing. The kernel gives their sums.
    """

    graphs: Graph
    stats: np.ndarray
    means: np.ndarray

    @classmethod
    def empty(cls, ladder: Ladder, n_draws: int, average: bool) -> "Draws":
        graphs = np.empty((n_draws, n_nodes := ladder.graphs.shape[1]), ladder.graphs.dtype)
        return cls(graphs, np.empty(n_draws, _STATS), np.zeros(math.comb(n_nodes, 2) * average))


@inlined
def _try_trade(ladder: Ladder, k: int, live: Density, frozen: Density, space: Workspace) -> None:
    """Perhaps swap the graphs on rung k and the next, and give each the score of its new place."""
    colder, hotter = ladder.rungs[k], ladder.rungs[k + 1]
    rising, sinking, toll = colder.score, hotter.score, 0.0
    if k == 0 and live.salt != frozen.salt:
        rising = log_density(frozen, space, ladder.graphs[0])
        sinking = log_density(live, space, ladder.graphs[1])
    if colder.lacking != hotter.lacking:
        toll = (colder.penalty - hotter.penalty) * (colder.lacking - hotter.lacking)
    # The ladder is tuned on the frozen target alone: no rung can close the gap to the live one.
    spacing = (colder.beta - hotter.beta) * (hotter.score - rising) + toll
    ladder.rejections[k] += 1 - math.exp(min(spacing, 0.0))
    log_ratio = colder.beta * (sinking - colder.score) + hotter.beta * (rising - hotter.score)
    if (k + ladder.rounds[0]) % 2 == 0 and accepts(space.stream, log_ratio + toll):
        copy_graph(ladder.graphs[k], space.legal)
        copy_graph(ladder.graphs[k + 1], ladder.graphs[k])
        copy_graph(space.legal, ladder.graphs[k + 1])
        colder.score, hotter.score = sinking, rising
        colder.n_edges, hotter.n_edges = hotter.n_edges, colder.n_edges
        colder.lacking, hotter.lacking = hotter.lacking, colder.lacking
        colder.heading, hotter.heading = hotter.heading, colder.heading


@inlined
def _completes_round_trip(ladder: Ladder) -> bool:
    coldest, hottest = ladder.rungs[0], ladder.rungs[-1]
    returned = coldest.heading == _RETURNING
    coldest.heading = _LEAVING_COLD
    if len(ladder.rungs) > 1 and hottest.heading == _LEAVING_COLD:
        hottest.heading = _RETURNING
    return returned


@kernel
def run_ladder(
    ladder: Ladder,
    live: Density,
    frozen: Density,
    space: Workspace,
    proposals: Proposals,
    draws: Draws,
    work: Workload,
) -> None:
    """Fill in the draws, each after the same work."""
    cold = ladder.graphs[0]
    for draw in range(len(draws.graphs)):
        accepted = round_trips = 0
        for _ in range(work.rounds):
            for k in range(len(ladder.rungs)):
                replica = Replica(ladder.graphs[k], ladder.rungs[k])
                density, n_moves = (frozen, work.hot_moves) if k else (live, work.cold_moves)
                accepted += sweep(replica, density, space, proposals, n_moves) * (k == 0)
            if work.trades:
                round_trips += _completes_round_trip(ladder)
                ladder.rounds[0] += 1
                for k in range(len(ladder.rungs) - 1):
                    _try_trade(ladder, k, live, frozen, space)
            for i in range(len(cold) if len(draws.means) else 0):
                for j in neighbours(cold, i):
                    draws.means[pair_index(len(cold), i, j)] += i < j
        copy_graph(cold, draws.graphs[draw])
        stats = draws.stats[draw]
        stats.lp, stats.round_trips = ladder.rungs[0].score, round_trips
        stats.acceptance_rate = accepted / max(work.rounds * work.cold_moves, 1)
