"""Finding out whether a chain needs heat, and spacing its ladder.

A few pilot chains leave different graphs, and a search adds the modes that none of them would find.
If short batches of all of them agree on every edge, the chain needs no tempering. Rungs are spaced
as in Syed and others (2022): the sum of the rejection rates, or barrier, grows by
``sd(log posterior) / sqrt(pi)`` for each unit of beta.
"""

import math

import numpy as np

from pymc_ggm.chordal.bitset import Graph, pack
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.modes import ALIKE, WITHIN_REACH, CliqueSearch, explore
from pymc_ggm.samplers.decomposable.tempering import Ladder

# Hard real problems begin to mix at the first. Hotter than the second, round trips take too long.
USUAL_HOTTEST, HOTTEST = 0.4, 0.29
# Round trips for a given effort are flat around this rate of rejection.
_REJECTION = 0.5
# A longer ladder completes no round trip in any likely budget.
MOST_RUNGS = 25


def tempering_break_even(n_nodes: int) -> float:
    """Give the cost of an independent draw below which tempering does not help."""
    return min(8e-6 * n_nodes**2, 0.005 * max(1.0, n_nodes / 100))


def choose_ladder(
    engine: Engine, present: Graph, tempering: bool | None, favours_cliques: bool, budget: float
) -> tuple[Ladder, float]:
    """Warm up within about ``budget``. Give the ladder, and the cold autocorrelation time."""
    pilots = [engine.new_ladder(graph) for graph in _starts(engine, present)]
    # A batch must span several autocorrelation times for its mean to show them.
    good, end = tempering_break_even(engine.n_nodes), engine.effort + budget
    batch, most = 4 * good, budget / 8 / len(pilots)

    # An easy posterior shows itself in a brief trial.
    _burn_in(engine, pilots, brief := min(batch / 5, most))
    pilots = _gather(engine, pilots, brief, favours_cliques)
    if (time := _autocorrelation_time(engine, pilots, brief)) <= brief / 4 and not tempering:
        return pilots[0], time
    _burn_in(engine, pilots, min(batch / 2, most))
    is_affordable = engine.effort + 10 * len(pilots) * batch < end
    time = _autocorrelation_time(engine, pilots, batch) if is_affordable else batch
    if (time <= 1.5 * good or not is_affordable) and not tempering:
        return pilots[0], time

    # The best pilot is heated and then cooled, and leaves a copy of itself on each rung.
    mode = explore(engine, pilots[0].graphs[0], brief)
    betas, graphs = betas_down_to(USUAL_HOTTEST, engine, mode.graph), [mode.graph]
    for beta in betas[::-1]:
        pilot = engine.new_ladder(graphs[0], [beta])
        engine.walk(pilot, min(2 * batch, budget / 4) / len(betas))
        graphs.insert(0, pilot.graphs[0])
    if not (tempering or (tempering is None and len(betas) <= MOST_RUNGS)):
        betas = betas[:1]
    # The heat may have melted a clique, which cooling does not bring back.
    has_melted = engine.score(graphs[0]) < mode.score - ALIKE - 4 * mode.spread
    ladder = engine.new_ladder(mode.graph if has_melted else np.stack(graphs[: len(betas)]), betas)
    return ladder, time


def _starts(engine: Engine, present: Graph) -> list[Graph]:
    """Give the pilots' graphs: a random one first, and then others from all sides."""
    # Small graphs get more, which cost little there and are less likely to share a mode.
    graphs = [engine.random_graph() for _ in range(np.clip(60 // engine.n_nodes, 2, 6) - 1)]
    if engine.n_nodes <= 16 and np.isfinite(engine.score(full := pack(1 - np.eye(engine.n_nodes)))):
        graphs.insert(1, full)
    return [*graphs, present]


def _burn_in(engine: Engine, pilots: list[Ladder], effort: float) -> None:
    for _ in range(2):
        for pilot in pilots:
            engine.walk(pilot, effort)
        engine.adapt_proposals(pilots[0].graphs[0])


def _gather(
    engine: Engine, pilots: list[Ladder], effort: float, favours_cliques: bool
) -> list[Ladder]:
    """Let the pilots take up hidden cliques, and put the one in the heaviest mode first."""
    best, *others = (explore(engine, pilot.graphs[0], effort) for pilot in pilots)
    search = CliqueSearch(engine, effort)
    # From a sparse start the search meets each clique's mode from outside, and learns a jump.
    found = [search.climb(best, favours_cliques)]
    for mode in others:
        # One that is far below may lack the same cliques, and one far above may lead to others.
        gap = mode.log_weight - found[0].log_weight
        if gap > WITHIN_REACH or (gap < -WITHIN_REACH and search.rivals):
            mode = search.climb(mode, favours_cliques)
        found.insert(0 if mode.log_weight > found[0].log_weight + ALIKE else 1, mode)
    engine.jumps = search.jumps()
    return [engine.new_ladder(mode.graph) for mode in found]


def _autocorrelation_time(engine: Engine, pilots: list[Ladder], batch: float) -> float:
    """Give that of the slowest edges, in effort, from the means of four batches of each pilot."""
    means = []
    for pilot in pilots:
        engine.walk(pilot, batch)
        means += [engine.watch(pilot, batch).means for _ in range(4)]
    # One edge's variance is too noisy to judge by, and the mean of all would hide a stuck few.
    return 4 * batch * float(np.sort(np.var(means, axis=0, ddof=1))[-5:].sum()) / 5


def betas_down_to(hottest: float, engine: Engine, graph: Graph) -> np.ndarray:
    """Give as many rungs as the score's spread around this graph calls for."""
    spread = engine.run(engine.new_ladder(graph), 100, 50 * engine.n_nodes).stats["lp"].std()
    barrier = spread * -math.log(hottest) / math.sqrt(math.pi)
    return np.geomspace(1, hottest, 1 + max(math.ceil(barrier / _REJECTION), 2))


def respaced(ladder: Ladder) -> np.ndarray:
    """Give betas between which all trades would fail equally often, with more or fewer to suit."""
    barrier = np.append(0, np.cumsum(ladder.rejections / ladder.rounds[0] + 1e-3))
    n_trades = math.ceil(min(barrier[-1] / _REJECTION, 1.5 * MOST_RUNGS))
    marks = np.linspace(0, barrier[-1], n_trades + 1)
    return np.exp(np.interp(marks, barrier, np.log(ladder.rungs["beta"])))
