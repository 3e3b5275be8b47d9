"""Finding out how hot a chain must run, and spacing its ladder.

A few pilot chains leave different graphs, and a search adds the modes that none of them would find.
They are heated until short batches of all of them agree on every edge. If they do so cold, the
chain needs no tempering. Rungs are spaced as in Syed and others (2022): the sum of the rejection
rates, or barrier, grows by ``sd(log posterior) / sqrt(pi)`` for each unit of beta.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.bitset import Graph, pack
from pymc_ggm.samplers.decomposable import modes
from pymc_ggm.samplers.decomposable.engine import Draws, Engine
from pymc_ggm.samplers.decomposable.modes import ALIKE, WITHIN_REACH, Mode
from pymc_ggm.samplers.decomposable.tempering import Ladder

# Hard real problems begin to mix at the first. Hotter than the second, round trips take too long.
DEFAULT_HOTTEST, _HOTTEST = 0.4, 0.29
# A trial compares batch means: of each pilot chain, after one batch to reach the new heat.
_BATCHES, _DRAWS_A_BATCH = 4, 32
# A batch must span several autocorrelation times for its mean to show them.
_TIMES_A_BATCH = 4
# Round trips for a given effort are flat around one half.
_REJECTION = 0.5
# A ladder with a greater barrier completes no round trip in any likely budget.
_GREATEST_BARRIER = 12.0


class Trial(NamedTuple):
    """What the pilots saw at one temperature.

    ``time`` is the autocorrelation time of the slowest edges, in effort. ``price`` is the cost
    of an edge at which more heat would keep the number of edges.
    """

    time: float
    score_spread: float
    price: float


def tempering_break_even(n_nodes: int) -> float:
    """Give the cost of an independent draw below which tempering does not help."""
    return min(8e-6 * n_nodes**2, 0.005 * max(1.0, n_nodes / 100))


def _burn_in(engine: Engine, pilots: list[Ladder], effort: float) -> None:
    for _ in range(2):
        for pilot in pilots:
            engine.walk_for(pilot, effort)
        engine.adapt_proposals(pilots[0].graphs[0])


def _spread_and_price(engine: Engine, draws: Draws) -> tuple[float, float]:
    """Regress the score on the edge count. Give the spread that is left, and an edge's price.

    Plain heat adds edges, which slows every move. At a price of minus the slope it would add none.
    Quick changes overstate that, and a high price drops needed edges, so it is halved and capped.
    """
    scores, counts = draws.stats["log_posterior"], draws.edge_counts()
    # Differences, since a chain that still climbs gains both.
    slope = np.diff(scores) @ np.diff(counts) / (np.diff(counts) @ np.diff(counts) + 1)
    price = 0.0 if engine.constraints.needs_bridge else min(max(-slope / 2, 0.0), 2.0)
    return float(np.std(scores + price * counts)), price


def _trial(engine: Engine, pilots: list[Ladder], beta: float, batch: float) -> Trial:
    shares, fits = [], []
    for index, pilot in enumerate(pilots):
        pilot = pilots[index] = engine.ladder(pilot.graphs, [beta])
        each = engine.walk_for(pilot, batch)
        draws = engine.walk(pilot, batch / each / _DRAWS_A_BATCH, _BATCHES * _DRAWS_A_BATCH)
        shares += list(draws.edge_lists().reshape(_BATCHES, -1))
        fits.append(_spread_and_price(engine, draws))
    seen = np.unique(np.concatenate([*shares, [-1]]))
    frequencies = [np.bincount(np.searchsorted(seen, s), minlength=len(seen)) for s in shares]
    variances = np.var(frequencies, axis=0, ddof=1)[1:] / _DRAWS_A_BATCH**2
    # One edge's variance is too noisy to judge by, and the mean of all would hide a stuck few.
    worst = np.sort(variances)[-5:].sum() / 5
    return Trial(4 * worst * batch, *np.mean(fits, axis=0).tolist())


def _starts(engine: Engine, present: Graph) -> list[Ladder]:
    """Give pilot chains: a random one first, and then others from all sides."""
    # Small graphs get more, which cost little there and are less likely to share a mode.
    pilots = [engine.random_start() for _ in range(np.clip(60 // engine.n_nodes, 2, 6) - 1)]
    if engine.n_nodes <= 16 and np.isfinite(engine.score(full := pack(1 - np.eye(engine.n_nodes)))):
        pilots.insert(1, engine.ladder(full[None], [1.0]))
    return [*pilots, engine.ladder(present[None], [1.0])]


def _gather(engine: Engine, pilots: list[Ladder], effort: float, favours_cliques: bool) -> Mode:
    """Let the pilots take up hidden cliques, and put the one in the heaviest mode first."""
    found = [modes.explore(engine, pilot.graphs[0], effort) for pilot in pilots]
    search = modes.CliqueSearch(engine, effort)
    # From a sparse start the search meets each clique's mode from outside, and learns a jump.
    found[0] = search.climb(found[0], favours_cliques)
    for index in range(1, len(found)):
        # One that is far below may lack the same cliques, and one far above may lead to others.
        gap = found[index].log_weight - found[0].log_weight
        if gap > WITHIN_REACH or (gap < -WITHIN_REACH and search.rivals):
            found[index] = search.climb(found[index], favours_cliques)
        if found[index].log_weight > found[0].log_weight + ALIKE:
            found[0], found[index] = found[index], found[0]
    engine.jumps = modes.jumps_between(search.rivals, engine.constraints.required)
    pilots[:] = [engine.ladder(mode.graph[None], [1.0]) for mode in found]
    return found[0]


def choose_ladder(
    engine: Engine, present: Graph, tempering: bool | None, favours_cliques: bool, budget: float
) -> tuple[Ladder, float]:
    """Warm up within about ``budget``. Give the ladder, and its least autocorrelation time."""
    good = tempering_break_even(engine.n_nodes)
    batch = _TIMES_A_BATCH * good
    pilots = _starts(engine, present)
    trial_effort = len(pilots) * (_BATCHES + 1) * batch
    end = engine.effort + budget

    # A burn-in may take a quarter of the budget. An easy posterior shows itself in a brief trial.
    most = budget / 4 / len(pilots) / 2
    brief = min(batch / 5, most)
    _burn_in(engine, pilots, brief)
    mode = _gather(engine, pilots, brief, favours_cliques)
    time, _, engine.price = _trial(engine, pilots, 1.0, brief)
    if time <= brief / _TIMES_A_BATCH and not tempering:
        return pilots[0], time
    _burn_in(engine, pilots, min(batch / 2, most))

    trials: list[Trial] = []
    barrier, hottest, mixes = 0.0, 1.0, False
    for beta in (1.0, 0.63, DEFAULT_HOTTEST):
        further = barrier
        if trials:
            further += (hottest - beta) * trials[-1].score_spread / math.sqrt(math.pi)
            # The more rungs the next temperature would take, the longer a time will do.
            mixes = trials[-1].time <= good * min(1 + further / 3, 1.5)
            if mixes or further > _GREATEST_BARRIER:
                break
        if engine.effort + trial_effort > end:
            break
        barrier, hottest = further, beta
        trials.append(_trial(engine, pilots, beta, batch))
        engine.price = float(np.mean([trial.price for trial in trials]))

    time = trials[-1].time if trials else batch
    helps = hottest < 1 and (mixes or hottest <= DEFAULT_HOTTEST)
    if tempering and not (helps and hottest <= DEFAULT_HOTTEST):
        hottest, barrier = DEFAULT_HOTTEST, max(barrier, 1.0)
    elif hottest == DEFAULT_HOTTEST and time > 2.2 * good and barrier < 4:
        # The pilots have not left their modes, and so short a ladder can afford to go further.
        hottest, barrier = _HOTTEST, barrier * math.log(_HOTTEST, DEFAULT_HOTTEST)
    betas = np.geomspace(1, hottest, 1 + math.ceil(barrier / _REJECTION))
    ladder = _anneal(engine, pilots[0], betas, min(2 * batch, budget / 4))
    if ladder.tallies["score"][0] < mode.score - ALIKE - 4 * mode.spread:
        # The heat melted a clique, which cooling does not bring back.
        ladder = engine.ladder(mode.graph[None].repeat(len(betas), axis=0), betas)
    if tempering or (tempering is None and helps):
        return ladder, time
    return engine.ladder(ladder.graphs[:1], [1.0]), trials[0].time if trials else time


def _anneal(engine: Engine, pilot: Ladder, betas: np.ndarray, effort: float) -> Ladder:
    """Cool a pilot from the last beta to the first, and leave a copy of it on each rung."""
    graphs = []
    for beta in betas[::-1]:
        pilot = engine.ladder(pilot.graphs, [beta])
        engine.walk_for(pilot, effort / len(betas))
        graphs.append(pilot.graphs[0].copy())
    return engine.ladder(np.stack(graphs[::-1]), betas)


def hotter_betas(engine: Engine, ladder: Ladder) -> np.ndarray | None:
    """Give rungs that reach further than the ladder's, unless that would be of no use."""
    hottest = max(min(0.72 * ladder.betas[-1], DEFAULT_HOTTEST), _HOTTEST)
    spread, _ = _spread_and_price(engine, engine.walk(ladder, 50 * engine.n_nodes, 100))
    barrier = max(1.2 * spread * -math.log(hottest) / math.sqrt(math.pi), _REJECTION)
    if barrier > _GREATEST_BARRIER or hottest > 0.9 * ladder.betas[-1]:
        return None
    return np.geomspace(1, hottest, 1 + math.ceil(barrier / _REJECTION))


def respace(engine: Engine, ladder: Ladder) -> Ladder:
    """Move the rungs so that all trades fail equally often, and add or drop rungs to suit."""
    # Rejection rates from a few rounds are noise.
    if len(ladder.betas) == 1 or ladder.rounds[0] < 16:
        return ladder
    barrier = np.append(0, np.cumsum(ladder.rejections / ladder.rounds[0] + 1e-3))
    n_trades = math.ceil(min(barrier[-1], 1.5 * _GREATEST_BARRIER) / _REJECTION)
    marks = np.linspace(0, barrier[-1], n_trades + 1)
    nearest = np.interp(marks, barrier, np.arange(len(barrier))).round().astype(int)
    betas = np.exp(np.interp(marks, barrier, np.log(ladder.betas)))
    spaced = engine.ladder(ladder.graphs[nearest], betas)
    spaced.tallies["heading"] = ladder.tallies["heading"][nearest]
    return spaced
