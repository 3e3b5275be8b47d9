"""The tempered chain on one table, as a `GraphSampler`."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.edge_lists import to_adjacency, to_edge_lists
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import draw_precision, mean_precision_trace
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.samplers.decomposable.tempered_chain import TemperedChain
from pymc_ggm.samplers.decomposable.warm_up import hotter_betas, short_time, walk_for
from pymc_ggm.samplers.protocol import Statistics
from pymc_ggm.samplers.trace import Arrays, Trace, joined, widened

# Graphs are held as rows of bits for at most this many bytes before they become edge lists.
_BUFFER_BYTES = 2**23
_USUAL_MOVE_EFFORT = 1e-7
# In a run of fewer autocorrelation times every chain looks slow, and rungs only thin it out.
_LEAST_TIMES_TO_HEAT = 1000


class HyperInverseWishartPrior(Protocol):
    def graph_prior(self) -> GraphPrior: ...

    def evidence(self, scatter: np.ndarray, n: float) -> Evidence: ...


@compiled()
def _mean_trace(edge_lists: np.ndarray, df: float, location: np.ndarray) -> float:
    n_nodes, total = len(location), 0.0
    for codes in edge_lists:
        adjacency = np.zeros((n_nodes, n_nodes), np.int8)
        for code in codes:
            if code >= 0:
                i, j = divmod(code, n_nodes)
                adjacency[i, j] = adjacency[j, i] = 1
        total += mean_precision_trace(adjacency, df, location)
    return total / len(edge_lists)


class DecomposableSampler(TemperedChain):
    """Samples graphs with the precision integrated out, and draws it only on request."""

    def __init__(
        self,
        prior: HyperInverseWishartPrior,
        scatter: Scatter,
        rng: np.random.Generator,
        method: str,
        start: np.ndarray | None = None,
    ) -> None:
        self._evidence = prior.evidence(*scatter)
        super().__init__(prior.graph_prior(), [self._evidence], rng=rng, method=method, start=start)
        self.move_effort = _USUAL_MOVE_EFFORT

    @property
    def effort(self) -> float:
        return self.engine.effort

    @property
    def betas(self) -> np.ndarray:
        return self.ladder.betas

    def charge(self, effort: float) -> None:
        self.engine.charge(effort)

    def condition(self, prior: HyperInverseWishartPrior, scatter: Scatter) -> None:
        self._evidence = prior.evidence(*scatter)
        self.retarget(prior.graph_prior(), [self._evidence])

    def sample(self, n_draws: int, moves: int) -> Trace:
        at_once = max(_BUFFER_BYTES // self.ladder.graphs[0].nbytes, 1)
        sizes = np.diff([*range(0, n_draws, at_once), n_draws])
        return joined([self._buffered(size, moves) for size in sizes])

    def _buffered(self, n_draws: int, moves: int) -> Trace:
        effort, n_moves = self.effort, self.engine.n_moves
        draws = self.run(n_draws, moves)
        self.move_effort = (self.effort - effort) / (self.engine.n_moves - n_moves)
        self.charge(n_draws * self.engine.n_nodes * 1e-7)
        stats = {
            "lp": draws.stats["log_posterior"],
            "acceptance_rate": draws.stats["acceptance_rate"],
            "round_trips": draws.stats["round_trips"],
            "temperatures": np.full(n_draws, self.n_rungs),
        }
        return Trace(draws.edge_lists(), stats)

    def moves_a_turn(self, effort: float) -> float:
        return max(effort / _USUAL_MOVE_EFFORT, 2 * math.comb(self.engine.n_nodes, 2))

    def precision(self, rng: np.random.Generator) -> np.ndarray:
        evidence = self._evidence
        df = float(evidence.delta + evidence.n)
        return draw_precision(self.graph, df, evidence.posterior_location, rng)

    def warm_up(self, budget: float = math.inf) -> None:
        super().warm_up(budget)
        self._measure_move()

    def _measure_move(self) -> None:
        self.move_effort = walk_for(self.engine, self.ladder, 1e-5 * self.engine.n_nodes)

    def hotter_betas(self, effort_left: float) -> np.ndarray | None:
        is_short = effort_left < _LEAST_TIMES_TO_HEAT * short_time(self.engine.n_nodes)
        if self.engine.method != "auto" or is_short:
            return None
        return hotter_betas(self.engine, self.ladder)

    def iteration_work(self) -> tuple[int, float]:
        n_nodes = self.engine.n_nodes
        # A large graph's statistics are sums of many terms, so few draws pin them down.
        n_draws = int(np.clip(1000 // n_nodes, 2, 200))
        sweeps = (6000 + 10 * math.comb(n_nodes, 2)) * 1e-7
        return n_draws, max(
            sweeps, self.autocorrelation_time * self.n_rungs if self.n_rungs > 1 else 0.0
        )

    def statistics(self, n_draws: int, moves: int, rng: np.random.Generator | None) -> Statistics:
        self.refreeze()
        edge_lists = self.sample(n_draws, moves).edge_lists
        evidence, n_nodes = self._evidence, self.engine.n_nodes
        if rng is None:
            df = float(evidence.delta + evidence.n)
            trace = _mean_trace(edge_lists, df, evidence.posterior_location)
        else:
            edge_lists, trace = edge_lists[-1:], np.trace(self.precision(rng))
        self.charge(len(edge_lists) * (5e-7 * n_nodes + 4e-9 * n_nodes**2))
        n_edges = np.count_nonzero(edge_lists >= 0) / len(edge_lists)
        return Statistics(n_edges, evidence.delta * n_nodes + 2 * n_edges, trace)

    @staticmethod
    def save(samplers: Sequence["DecomposableSampler"]) -> Arrays:
        ladders = [sampler.ladder for sampler in samplers]
        sizes = [len(ladder.betas) for ladder in ladders]
        edges = widened([to_edge_lists(unpack(ladder.graphs)) for ladder in ladders])
        return {
            "replica_chain": np.repeat(np.arange(len(ladders)), sizes),
            "replica_beta": np.concatenate([ladder.betas for ladder in ladders]),
            "replica_edges": np.concatenate(edges),
        }

    def restore(self, state: Arrays, chain: int) -> None:
        self.refreeze()
        own = state["replica_chain"] == chain
        graphs = pack(to_adjacency(state["replica_edges"][own], self.engine.n_nodes))
        self.ladder = self.engine.ladder(graphs, state["replica_beta"][own])
        self._measure_move()
