"""Finding out how hot a chain must run, and spacing its ladder.

A few scouts leave different graphs and are heated until they mix: until short stretches of all of
them agree on every edge. If they do so cold, the chain needs no tempering.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.tempering import Ladder

TRIAL_BETAS = (1.0, 0.8, 0.63, 0.5, 0.4, 0.32)
DEFAULT_HOTTEST = 0.4

_STRETCHES, _DRAWS_PER_STRETCH = 4, 32
_MEMORIES_PER_STRETCH = 5
_GLANCES_PER_STRETCH = 10
_WORST_EDGES = 5
_REJECTION = 0.4
# A ladder with a greater sum of rejection rates completes no round trip in any likely budget.
_GREATEST_BARRIER = 12.0


class Trial(NamedTuple):
    """What the scouts saw at one temperature.

    ``memory`` is the effort that the slowest edges need for an independent draw.
    """

    memory: float
    score_spread: float
    n_edges: float


class Survey(NamedTuple):
    """A warmed-up ladder, and the memory of the rung that mixes best."""

    ladder: Ladder
    memory: float


def good_memory(n_nodes: int) -> float:
    """Give the effort for an independent draw below which more heat would not repay its rungs."""
    return min(1.2e-5 * n_nodes**2, 0.01 * max(1.0, n_nodes / 100))


def spend(engine: Engine, ladder: Ladder, effort: float) -> float:
    """Move the first rung for about this effort, and give the effort of one move."""
    end, n_moves = engine.effort + effort, 16
    while True:
        before = engine.effort
        engine.walk(ladder, n_moves)
        each = (engine.effort - before) / n_moves
        if engine.effort >= end - 16 * each:
            return each
        n_moves = min(4 * n_moves, int((end - engine.effort) / each))


def _settle(engine: Engine, scouts: list[Ladder], effort: float) -> None:
    for _ in range(3):
        for scout in scouts:
            spend(engine, scout, effort)
        engine.learn_menus()


def _trial(engine: Engine, scouts: list[Ladder], beta: float, stretch: float) -> Trial:
    shares, spreads, counts = [], [], []
    for scout in scouts:
        scout.betas[0] = beta
        each = spend(engine, scout, 2 * stretch)
        n_moves = int(stretch / each / _DRAWS_PER_STRETCH)
        draws = engine.walk(scout, n_moves, _STRETCHES * _DRAWS_PER_STRETCH)
        shares += list(draws.edge_lists().reshape(_STRETCHES, -1))
        spreads.append(draws.stats["log_posterior"].std())
        counts.append(scout.tallies["n_edges"][0])
    seen = np.unique(np.concatenate([*shares, [-1]]))
    frequencies = [np.bincount(np.searchsorted(seen, s), minlength=len(seen)) for s in shares]
    variances = np.var(frequencies, axis=0, ddof=1)[1:] / _DRAWS_PER_STRETCH**2
    worst = np.sort(variances)[-_WORST_EDGES:].sum() / _WORST_EDGES
    return Trial(4 * worst * stretch, float(np.mean(spreads)), float(np.mean(counts)))


def survey(engine: Engine, tempering: bool | None, budget: float = math.inf) -> Survey:
    """Warm a chain up from random graphs, within about ``budget`` nominal seconds."""
    good = good_memory(engine.n_nodes)
    stretch = _MEMORIES_PER_STRETCH * good
    scouts = [engine.random_start() for _ in range(max(2, min(6, 60 // engine.n_nodes)))]
    trial_effort = len(scouts) * (_STRETCHES + 2) * stretch
    end = engine.effort + budget

    # An easy posterior shows itself in a glance, at a fraction of the cost.
    glance = min(stretch / _GLANCES_PER_STRETCH, budget / len(scouts) / 12)
    _settle(engine, scouts, glance)
    memory = _trial(engine, scouts, 1.0, glance).memory
    if memory <= glance / _MEMORIES_PER_STRETCH and not tempering:
        return Survey(scouts[0], memory)
    _settle(engine, scouts, min(stretch, budget / len(scouts) / 12))

    trials: list[Trial] = []
    barrier, hottest, mixes = 0.0, 1.0, False
    for beta in TRIAL_BETAS:
        further = barrier
        if trials:
            further += (hottest - beta) * trials[-1].score_spread / math.sqrt(math.pi)
            # The more rungs the next temperature would take, the longer a memory will do.
            mixes = trials[-1].memory <= good * min(1 + further / 3, 3)
            # Heat that makes graphs much denser only makes them slower.
            swollen = trials[-1].n_edges > 1.5 * trials[0].n_edges + 10
            hopeless = beta < DEFAULT_HOTTEST and trials[-1].memory > 3 * good
            if mixes or further > _GREATEST_BARRIER or swollen or hopeless:
                break
        if engine.effort + trial_effort > end:
            break
        barrier, hottest = further, beta
        trials.append(_trial(engine, scouts, beta, stretch))

    memory = trials[-1].memory if trials else stretch
    helps = hottest < 1 and (mixes or hottest <= 0.5)
    if tempering and not (helps and hottest <= DEFAULT_HOTTEST):
        hottest, barrier = DEFAULT_HOTTEST, max(barrier, 1.0)
    betas = np.geomspace(1, hottest, 1 + math.ceil(barrier / _REJECTION))
    ladder = _anneal(engine, scouts[0], betas, min(4 * stretch, budget / 4))
    if tempering or (tempering is None and helps):
        return Survey(ladder, memory)
    return Survey(engine.ladder(ladder.graphs[:1], [1.0]), trials[0].memory if trials else memory)


def _anneal(engine: Engine, scout: Ladder, betas: np.ndarray, effort: float) -> Ladder:
    """Cool a scout from the last beta to the first, and leave a copy of it on each rung."""
    graphs = []
    for beta in betas[::-1]:
        scout.betas[0] = beta
        spend(engine, scout, effort / len(betas))
        graphs.append(scout.graphs[0].copy())
    return engine.ladder(np.stack(graphs[::-1]), betas)


def hotter_betas(engine: Engine, ladder: Ladder) -> np.ndarray | None:
    """Give rungs that reach further than the ladder's, unless that would be of no use."""
    hottest = max(0.72 * ladder.betas[-1], TRIAL_BETAS[-1])
    scores = engine.walk(ladder, 50 * engine.n_nodes, 100).stats["log_posterior"]
    barrier = max(1.2 * scores.std() * -math.log(hottest) / math.sqrt(math.pi), _REJECTION)
    if barrier > _GREATEST_BARRIER or hottest > 0.9 * ladder.betas[-1]:
        return None
    return np.geomspace(1, hottest, 1 + math.ceil(barrier / _REJECTION))


def respace(engine: Engine, ladder: Ladder) -> Ladder:
    """Move the rungs so that all trades fail equally often, and add or drop rungs to suit."""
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
