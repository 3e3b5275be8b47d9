"""Finding out how hot a chain must run, and spacing its ladder.

A few pilot chains leave different graphs, and a search adds the modes that none of them would find.
Those in modes that matter are heated until they mix: until short batches of all of them agree on
every edge. If they do so cold, the chain needs no tempering.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.chordal.bitset import Graph, pack
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.modes import ALIKE, CliqueSearch, Mode, explore, jumps_between
from pymc_ggm.samplers.decomposable.tempering import Ladder

# Each is about 0.8 of the last. Hotter than these, graphs grow dense and moves slow.
TRIAL_BETAS = (1.0, 0.8, 0.63, 0.5, 0.4, 0.32)
# Where the hard real problems begin to mix. Heat may help unseen from `_WARM` on.
DEFAULT_HOTTEST, _WARM = 0.4, 0.5

# A trial compares batch means: of each pilot chain, after it has had time to reach the new heat.
_BATCHES, _BURN_IN_BATCHES, _DRAWS_A_BATCH = 4, 2, 32
# A batch must span several autocorrelation times for its mean to show them.
_TIMES_A_BATCH = 5
# The first trial is this much shorter, since an easy posterior shows itself soon.
_FIRST_TRIAL_SHARE = 0.1
# One edge's variance is too noisy to judge by, and the mean of all would hide a stuck few.
_WORST_EDGES = 5
# Small graphs get more pilot chains, which cost little there and are less likely to share a mode.
_FEWEST_PILOTS, _MOST_PILOTS, _NODES_IN_ALL_PILOTS = 2, 6, 60
# Up to this size, one more leaves the complete graph.
_SMALL_ENOUGH_TO_FILL = 16
# A graph this many spreads of the score below a mode, and `ALIKE` more, is not in it.
_SPREADS = 4
# Proposals are adapted this often in a burn-in, which may take a quarter of the budget.
_BURN_IN_STAGES, _BURN_IN_SHARE = 3, 0.25
# Round trips for a given effort are flat around one half (Syed and others 2022).
_REJECTION = 0.4
# A ladder with a greater sum of rejection rates completes no round trip in any likely budget.
_GREATEST_BARRIER = 12.0
# With many rungs to pay for, a hottest one that is this many times too slow will do.
_SLOWEST_TOLERATED = 3
# Heat that multiplies the edges by this, and adds these, only makes the moves slower.
_SWELLING, _SPARE_EDGES = 1.5, 10
# A ladder that proved too cold reaches this much further; a gain of under a tenth is none.
_REHEATING, _LEAST_REHEATING = 0.72, 0.9
# Rejection rates from fewer rounds are noise.
_FEWEST_ROUNDS = 16


class Trial(NamedTuple):
    """What the pilots saw at one temperature.

    ``time`` is the autocorrelation time of the slowest edges, in effort.
    """

    time: float
    score_spread: float
    n_edges: float


class WarmStart(NamedTuple):
    """A warmed-up ladder, and the autocorrelation time of the rung that mixes best."""

    ladder: Ladder
    time: float


def short_time(n_nodes: int) -> float:
    """Give the effort for an independent draw below which more heat would not repay its rungs."""
    return min(1.2e-5 * n_nodes**2, 0.01 * max(1.0, n_nodes / 100))


def _burn_in(engine: Engine, pilots: list[Ladder], effort: float) -> None:
    for _ in range(_BURN_IN_STAGES):
        for pilot in pilots:
            engine.walk_for(pilot, effort)
        engine.adapt_proposals()


def _trial(engine: Engine, pilots: list[Ladder], beta: float, batch: float) -> Trial:
    shares, spreads, counts = [], [], []
    for pilot in pilots:
        pilot.betas[0] = beta
        each = engine.walk_for(pilot, _BURN_IN_BATCHES * batch)
        n_moves = int(batch / each / _DRAWS_A_BATCH)
        draws = engine.walk(pilot, n_moves, _BATCHES * _DRAWS_A_BATCH)
        shares += list(draws.edge_lists().reshape(_BATCHES, -1))
        spreads.append(draws.stats["log_posterior"].std())
        counts.append(pilot.tallies["n_edges"][0])
    seen = np.unique(np.concatenate([*shares, [-1]]))
    frequencies = [np.bincount(np.searchsorted(seen, s), minlength=len(seen)) for s in shares]
    variances = np.var(frequencies, axis=0, ddof=1)[1:] / _DRAWS_A_BATCH**2
    worst = np.sort(variances)[-_WORST_EDGES:].sum() / _WORST_EDGES
    return Trial(4 * worst * batch, float(np.mean(spreads)), float(np.mean(counts)))


def _starts(engine: Engine, present: Graph) -> list[Ladder]:
    """Give pilot chains: a random one first, and then others from all sides."""
    n_nodes = engine.n_nodes
    n_pilots = np.clip(_NODES_IN_ALL_PILOTS // n_nodes, _FEWEST_PILOTS, _MOST_PILOTS)
    pilots = [engine.random_start() for _ in range(n_pilots - 1)]
    pilots.append(engine.ladder(present[None], [1.0]))
    if n_nodes <= _SMALL_ENOUGH_TO_FILL:
        complete = pack(1 - np.eye(n_nodes))
        if np.isfinite(engine.score(complete)):
            pilots.insert(1, engine.ladder(complete[None], [1.0]))
    return pilots


def _is_far_below(score: float, mode: Mode) -> bool:
    return score < mode.score - ALIKE - _SPREADS * mode.spread


def _gather(engine: Engine, pilots: list[Ladder], effort: float, favours_cliques: bool) -> Mode:
    """Find the heaviest mode, and put the first pilot and all that are far below in it."""
    modes = [explore(engine, pilot.graphs[0], effort) for pilot in pilots]
    search = CliqueSearch(engine, effort)
    # From a sparse start the search meets each clique's mode from outside, and learns a jump.
    best = search.climb(modes[0], favours_cliques)
    other = max(modes, key=lambda mode: mode.log_weight)
    if other.log_weight > best.log_weight + ALIKE:
        best = search.climb(other, favours_cliques)
    engine.jumps = jumps_between(search.rivals, engine.constraints.required)
    for index, mode in enumerate(modes):
        is_lost = index == 0 or _is_far_below(mode.log_weight - best.log_weight + best.score, best)
        pilots[index] = engine.ladder((best if is_lost else mode).graph[None], [1.0])
    return best


def choose_ladder(
    engine: Engine, present: Graph, tempering: bool | None, favours_cliques: bool, budget: float
) -> WarmStart:
    """Warm a chain up from its present graph and others, in about ``budget`` nominal seconds."""
    good = short_time(engine.n_nodes)
    batch = _TIMES_A_BATCH * good
    pilots = _starts(engine, present)
    trial_effort = len(pilots) * (_BATCHES + _BURN_IN_BATCHES) * batch
    end = engine.effort + budget

    most = budget * _BURN_IN_SHARE / len(pilots) / _BURN_IN_STAGES
    brief = min(batch * _FIRST_TRIAL_SHARE, most)
    _burn_in(engine, pilots, brief)
    mode = _gather(engine, pilots, brief, favours_cliques)
    time = _trial(engine, pilots, 1.0, brief).time
    if time <= brief / _TIMES_A_BATCH and not tempering:
        return WarmStart(pilots[0], time)
    _burn_in(engine, pilots, min(batch, most))

    trials: list[Trial] = []
    barrier, hottest, mixes = 0.0, 1.0, False
    for beta in TRIAL_BETAS:
        further = barrier
        if trials:
            further += (hottest - beta) * trials[-1].score_spread / math.sqrt(math.pi)
            # The more rungs the next temperature would take, the longer a time will do.
            mixes = trials[-1].time <= good * min(1 + further / 3, _SLOWEST_TOLERATED)
            swollen = trials[-1].n_edges > _SWELLING * trials[0].n_edges + _SPARE_EDGES
            hopeless = beta < DEFAULT_HOTTEST and trials[-1].time > _SLOWEST_TOLERATED * good
            if mixes or further > _GREATEST_BARRIER or swollen or hopeless:
                break
        if engine.effort + trial_effort > end:
            break
        barrier, hottest = further, beta
        trials.append(_trial(engine, pilots, beta, batch))

    time = trials[-1].time if trials else batch
    helps = hottest < 1 and (mixes or hottest <= _WARM)
    if tempering and not (helps and hottest <= DEFAULT_HOTTEST):
        hottest, barrier = DEFAULT_HOTTEST, max(barrier, 1.0)
    betas = np.geomspace(1, hottest, 1 + math.ceil(barrier / _REJECTION))
    ladder = _anneal(engine, pilots[0], betas, min(_BATCHES * batch, budget * _BURN_IN_SHARE))
    if _is_far_below(ladder.tallies["score"][0], mode):
        # The heat melted a clique, which cooling does not bring back.
        ladder = engine.ladder(mode.graph[None].repeat(len(betas), axis=0), betas)
    if tempering or (tempering is None and helps):
        return WarmStart(ladder, time)
    return WarmStart(engine.ladder(ladder.graphs[:1], [1.0]), trials[0].time if trials else time)


def _anneal(engine: Engine, pilot: Ladder, betas: np.ndarray, effort: float) -> Ladder:
    """Cool a pilot from the last beta to the first, and leave a copy of it on each rung."""
    graphs = []
    for beta in betas[::-1]:
        pilot.betas[0] = beta
        engine.walk_for(pilot, effort / len(betas))
        graphs.append(pilot.graphs[0].copy())
    return engine.ladder(np.stack(graphs[::-1]), betas)


def hotter_betas(engine: Engine, ladder: Ladder) -> np.ndarray | None:
    """Give rungs that reach further than the ladder's, unless that would be of no use."""
    hottest = max(_REHEATING * ladder.betas[-1], TRIAL_BETAS[-1])
    scores = engine.walk(ladder, 50 * engine.n_nodes, 100).stats["log_posterior"]
    barrier = max(1.2 * scores.std() * -math.log(hottest) / math.sqrt(math.pi), _REJECTION)
    if barrier > _GREATEST_BARRIER or hottest > _LEAST_REHEATING * ladder.betas[-1]:
        return None
    return np.geomspace(1, hottest, 1 + math.ceil(barrier / _REJECTION))


def respace(engine: Engine, ladder: Ladder) -> Ladder:
    """Move the rungs so that all trades fail equally often, and add or drop rungs to suit."""
    if len(ladder.betas) == 1 or ladder.rounds[0] < _FEWEST_ROUNDS:
        return ladder
    barrier = np.append(0, np.cumsum(ladder.rejections / ladder.rounds[0] + 1e-3))
    n_trades = math.ceil(min(barrier[-1], 1.5 * _GREATEST_BARRIER) / _REJECTION)
    marks = np.linspace(0, barrier[-1], n_trades + 1)
    nearest = np.interp(marks, barrier, np.arange(len(barrier))).round().astype(int)
    betas = np.exp(np.interp(marks, barrier, np.log(ladder.betas)))
    spaced = engine.ladder(ladder.graphs[nearest], betas)
    spaced.tallies["heading"] = ladder.tallies["heading"][nearest]
    return spaced
