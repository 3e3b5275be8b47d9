"""Does each move earn its time?"""

import copy
import time

import numpy as np

from benchmarks.measure import Bench, Row
from benchmarks.problems import PROBLEMS
from benchmarks.throughput import new_sampler, tune
from pymc_ggm.chordal.bitset import unpack
from pymc_ggm.samplers.decomposable.moves.table import MOVES, shares_of
from pymc_ggm.samplers.decomposable.tempered_chain import TemperedChain
from pymc_ggm.samplers.decomposable.warm_up import DEFAULT_HOTTEST

# These problems have no hidden clique to jump to.
KEPT = ("flip", "jump")
DROPPED = {"nothing": []} | {name: [name] for name in MOVES if name not in KEPT}
DROPPED["all but flips"] = [name for name in MOVES if name != "flip"]
TEMPERS = {"genes": False, "30 stocks": True, "bfi": True}
N_BATCHES, BATCH_DRAWS, BATCH_MOVES, WORST_EDGES = 24, 500, 6000, 10
N_CLIMBS, CLIMB_STAGES, CLIMB_EFFORT = 8, 10, 1.0


def _without(sampler: TemperedChain, moves: list[str]) -> TemperedChain:
    twin = copy.deepcopy(sampler)
    twin.engine.shares = shares_of(*(name for name in MOVES if name not in moves))
    return twin


def _squared_errors(rows: np.ndarray, tau: float, r: float, tempering: bool) -> dict[str, float]:
    """Give the worst edges' squared error at equal CPU time, without each move."""
    tuned = new_sampler(rows, tau, r)
    tuned.tempering = tempering
    tune(tuned)
    samplers = {name: _without(tuned, moves) for name, moves in DROPPED.items()}
    seconds, batches = dict.fromkeys(samplers, 0.0), {name: [] for name in samplers}
    # Taking turns spreads any change in the machine's speed evenly.
    for _ in range(N_BATCHES):
        for name, sampler in samplers.items():
            start = time.process_time()
            graphs = sampler.run(BATCH_DRAWS, BATCH_MOVES).graphs
            seconds[name] += time.process_time() - start
            batches[name].append(np.triu(unpack(graphs).mean(axis=0)).ravel())
    # About its own mean, a chain that is stuck would look precise.
    pooled = np.mean([*batches.values()], axis=(0, 1))
    return {
        name: np.sort(((found - pooled) ** 2).mean(axis=0))[-WORST_EDGES:].mean() * seconds[name]
        for name, found in batches.items()
    }


def _heights(rows: np.ndarray, tau: float, r: float, dropped: list[str]) -> np.ndarray:
    """Give the log posterior that short annealing reaches, from several random starts."""
    engine = _without(new_sampler(rows, tau, r), dropped).engine
    heights = []
    for _ in range(N_CLIMBS):
        chain = engine.random_start()
        for beta in np.geomspace(DEFAULT_HOTTEST, 1, CLIMB_STAGES):
            chain = engine.ladder(chain.graphs, [beta])
            engine.walk_for(chain, CLIMB_EFFORT / CLIMB_STAGES)
            engine.adapt_proposals(chain.graphs[0])
        heights.append(engine.walk(chain, 1000, 100).stats["log_posterior"].mean())
    return np.array(heights)


def worth_of_moves(bench: Bench) -> list[Row]:
    cases = {name: (p.rows(bench.data), p.tau, p.r) for name, p in PROBLEMS.items()}
    errors = {name: bench.submit(_squared_errors, *cases[name], TEMPERS[name]) for name in TEMPERS}
    heights = {
        name: bench.submit(_heights, *cases["100 stocks"], moves) for name, moves in DROPPED.items()
    }
    table = []
    for name, job in heights.items():
        row = {"without": name}
        for problem, found in errors.items():
            row[f"error, {problem}"] = found.result()[name] / found.result()["nothing"]
        loss = heights["nothing"].result().mean() - job.result().mean()
        noise = job.result().std(ddof=1) / N_CLIMBS**0.5
        table.append(row | {"height lost, 100 stocks": f"{loss:.0f} ± {noise:.0f}"})
    return table
