"""Non-reversible parallel tempering (Syed, Bouchard-Cote, Deligiannidis and Doucet 2022).

Each round, every replica makes some moves, and then the even or the odd neighbours on the ladder
try to trade graphs, with ``min(1, p(G') p'(G) / (p(G) p'(G')))`` for their two densities. The cold
replica follows the live target. The hot ones keep a frozen target, since they must not depend on
variables that other steps sample.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.bitset import Graph, copy_graph, neighbours, pair_index, set_neighbours
from pymc_ggm.compiled.jit import inlined, kernel
from pymc_ggm.compiled.random import accepts
from pymc_ggm.samplers.decomposable.sweep import PaperProposals, Proposals, paper_sweep, sweep
from pymc_ggm.samplers.decomposable.target import Density, Replica, Workspace, log_density

_NEW, _LEAVING_COLD, _RETURNING = range(3)

DRAW_STATS = np.dtype(
    [("log_posterior", np.float64), ("acceptance_rate", np.float64), ("round_trips", np.int64)]
)


class Ladder(NamedTuple):
    """The replicas, coldest first.

    ``rejections`` sums the chances that a trade with the next rung fails, over ``rounds[0]``.
    """

    graphs: Graph
    tallies: np.ndarray
    betas: np.ndarray
    prices: np.ndarray
    penalties: np.ndarray
    rejections: np.ndarray
    rounds: np.ndarray


class Workload(NamedTuple):
    """The work of one draw. Rungs from ``first`` to below ``stop`` move, and trade upward.

    The cold rung's trade is apart, in ``cold_trades``, so that a caller can vet it.
    """

    rounds: int
    moves: int
    first: int
    stop: int
    cold_trades: bool


class Visits(NamedTuple):
    """By pair, the rounds after which the cold replica held its edge. Empty, it counts nothing.

    ``last`` starts as the graph with no edge.
    """

    totals: np.ndarray
    last: Graph


@inlined
def _count_visit(visits: Visits, graph: Graph, rounds_left: int) -> None:
    """Credit a change for all the rounds that are left, so that other pairs cost nothing."""
    for i in range(len(visits.last)):
        row = neighbours(graph, i)
        for j in row ^ neighbours(visits.last, i):
            if i < j:
                change = rounds_left if j in row else -rounds_left
                visits.totals[pair_index(len(graph), i, j)] += change
        set_neighbours(visits.last, i, row)


@inlined
def _trade(ladder: Ladder, rung: int, colder_score: float, hotter_score: float) -> None:
    """Swap the graphs on a rung and the next, and give each the score of its new place."""
    colder, hotter = ladder.graphs[rung], ladder.graphs[rung + 1]
    for vertex in range(len(colder)):
        row = neighbours(colder, vertex)
        set_neighbours(colder, vertex, neighbours(hotter, vertex))
        set_neighbours(hotter, vertex, row)
    a, b = ladder.tallies[rung], ladder.tallies[rung + 1]
    a.score, b.score = colder_score, hotter_score
    a.n_edges, b.n_edges = b.n_edges, a.n_edges
    a.lacking, b.lacking = b.lacking, a.lacking
    a.heading, b.heading = b.heading, a.heading


@inlined
def _try_trade(ladder: Ladder, rung: int, live: Density, frozen: Density, space: Workspace) -> None:
    colder, hotter = ladder.tallies[rung], ladder.tallies[rung + 1]
    rising, sinking = colder.score, hotter.score
    if rung == 0 and live.salt != frozen.salt:
        rising = log_density(frozen, space, ladder.graphs[0])
        sinking = log_density(live, space, ladder.graphs[1])
    tolls = (ladder.prices[rung] - ladder.prices[rung + 1]) * (colder.n_edges - hotter.n_edges)
    if colder.lacking != hotter.lacking:
        stricter = ladder.penalties[rung] - ladder.penalties[rung + 1]
        tolls += stricter * (colder.lacking - hotter.lacking)
    beta, hotter_beta = ladder.betas[rung], ladder.betas[rung + 1]
    # The ladder is tuned on the frozen target alone: no rung can close the gap to the live one.
    spacing = (beta - hotter_beta) * (hotter.score - rising) + tolls
    ladder.rejections[rung] += 1 - math.exp(min(spacing, 0.0))
    log_ratio = beta * (sinking - colder.score) + hotter_beta * (rising - hotter.score) + tolls
    if (rung + ladder.rounds[0]) % 2 == 0 and accepts(space.stream, log_ratio):
        _trade(ladder, rung, sinking, rising)


@inlined
def _completes_round_trip(ladder: Ladder) -> bool:
    coldest, hottest = ladder.tallies[0], ladder.tallies[-1]
    returned = coldest.heading == _RETURNING
    coldest.heading = _LEAVING_COLD
    if len(ladder.tallies) > 1 and hottest.heading == _LEAVING_COLD:
        hottest.heading = _RETURNING
    return returned


@kernel
def run_ladder(
    ladder: Ladder,
    live: Density,
    frozen: Density,
    space: Workspace,
    proposals: Proposals | None,
    paper_proposals: PaperProposals | None,
    workload: Workload,
    draws: Graph,
    stats: np.ndarray,
    visits: Visits,
) -> None:
    """Fill ``draws`` with the cold replica's graph and ``stats`` with its `DRAW_STATS`.

    One kind of proposals is None, and numba compiles only the other.
    """
    rounds_left = len(draws) * workload.rounds
    top = len(ladder.tallies) - 1
    for draw in range(len(draws)):
        accepted = round_trips = 0
        for _ in range(workload.rounds):
            for rung in range(workload.first, workload.stop):
                replica = Replica(
                    ladder.graphs[rung],
                    ladder.tallies[rung],
                    ladder.betas[rung],
                    ladder.prices[rung],
                    ladder.penalties[rung],
                )
                target, successes = frozen if rung else live, 0
                if proposals is not None:
                    successes = sweep(replica, target, space, proposals, workload.moves)
                if paper_proposals is not None:
                    successes = paper_sweep(replica, target, space, paper_proposals, workload.moves)
                accepted += 0 if rung else successes
            if workload.cold_trades:
                round_trips += _completes_round_trip(ladder)
                ladder.rounds[0] += 1
            for rung in range(0 if workload.cold_trades else 1, min(max(workload.stop, 1), top)):
                _try_trade(ladder, rung, live, frozen, space)
            _count_visit(visits, ladder.graphs[0], rounds_left)
            rounds_left -= 1
        copy_graph(ladder.graphs[0], draws[draw])
        stats[draw].log_posterior = ladder.tallies[0].score
        stats[draw].acceptance_rate = accepted / max(workload.rounds * workload.moves, 1)
        stats[draw].round_trips = round_trips
