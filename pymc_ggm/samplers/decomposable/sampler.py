"""The tempered chain as a `GraphSampler`, which is also `Multimodal`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.ordering import to_adjacency, to_edge_lists
from pymc_ggm.gaussian.hiw import draw_precision, mean_precision_trace
from pymc_ggm.gaussian.scatter import Factored, Scatter
from pymc_ggm.samplers.decomposable.engine import Draws
from pymc_ggm.samplers.decomposable.modes import CliqueSearch, explore
from pymc_ggm.samplers.decomposable.target import JUMP_PAIR
from pymc_ggm.samplers.decomposable.tempered_chain import TemperedChain
from pymc_ggm.samplers.decomposable.warm_up import hotter_betas, tempering_break_even
from pymc_ggm.samplers.protocol import SaemStatistics
from pymc_ggm.samplers.spike_slab.factored import move_on_graph
from pymc_ggm.samplers.trace import Arrays, Batches, Trace, joined, widened

# Graphs are held as rows of bits for at most this many bytes before they become edge lists.
_BUFFER_BYTES = 2**23
_USUAL_MOVE_EFFORT = 6e-8
# With a shorter autocorrelation time, the graph is not what makes a run slow.
_FREE_TIME = 5e-4
# A longer ladder costs too much as a mere precaution. 30 stocks need 10 rungs, and 100 genes 19.
_FEW_RUNGS = 14


class DecomposableSampler(TemperedChain):
    """Samples graphs with the precision integrated out, and draws it only on request.

    With several data sets, the precision and SAEM's statistics are those of the first.
    """

    move_effort = _USUAL_MOVE_EFFORT
    _has_planted = _moves_freely = False

    @property
    def effort(self) -> float:
        return self.engine.effort

    @property
    def betas(self) -> np.ndarray:
        return self.ladder.betas

    def charge(self, effort: float) -> None:
        self.engine.charge(effort)

    def condition(self, prior: Any, scatter: Scatter) -> None:
        self.retarget(prior.graph_prior(), [prior.evidence(*scatter)])

    def sample(self, n_draws: int, moves: int) -> Trace:
        n_pairs, overhead = math.comb(self.engine.n_nodes, 2), self.engine.pass_effort / 3
        # Errors need many batches, but each should far outweigh its overhead.
        n_batches = min(n_draws * moves * self.move_effort / overhead / 3, Batches.wanted(n_pairs))
        n_batches = max(n_batches, 1 + n_draws * self.ladder.graphs[0].nbytes / _BUFFER_BYTES)
        ends = np.linspace(0, n_draws, min(int(n_batches), n_draws) + 1).round().astype(int)
        self.charge((len(ends) - 1) * overhead)
        return joined([self._batch(size, moves) for size in np.diff(ends).tolist()])

    def _measured(self, n_draws: int, moves: int, average: bool) -> Draws:
        effort, n_moves = self.effort, self.engine.n_moves
        draws = self.run(n_draws, moves, average)
        self.move_effort = (self.effort - effort) / (self.engine.n_moves - n_moves)
        return draws

    def _batch(self, n_draws: int, moves: int) -> Trace:
        draws = self._measured(n_draws, moves, average=True)
        stats = {
            "lp": draws.stats["log_posterior"],
            "acceptance_rate": draws.stats["acceptance_rate"],
            "round_trips": draws.stats["round_trips"],
            "temperatures": np.full(n_draws, self.n_rungs),
        }
        batches = Batches(draws.means[None], np.array([float(n_draws * moves)]))
        return Trace(draws.edge_lists(), stats, batches=batches)

    def moves_a_step(self, effort: float) -> float:
        each = max(_USUAL_MOVE_EFFORT, self.move_effort)
        return max(effort / each, 2 * math.comb(self.engine.n_nodes, 2))

    def precision(self, rng: np.random.Generator) -> np.ndarray:
        evidence = self.engine.evidence[0]
        df = float(evidence.delta + evidence.n)
        return draw_precision(self.graph, df, evidence.posterior_location, rng)

    def move_with_factors(
        self, factored: Factored, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        precision, loadings, effort = move_on_graph(self.engine.evidence[0], factored, rng)
        self.charge(effort)
        return precision, loadings

    def warm_up(self, budget: float = math.inf) -> None:
        super().warm_up(budget)
        self._moves_freely = self.n_rungs == 1 and self.autocorrelation_time < _FREE_TIME
        self._measure_move()

    def _measure_move(self) -> None:
        self.move_effort = self.engine.walk_for(self.ladder, 1e-5 * self.engine.n_nodes)

    def focus(self, errors: np.ndarray) -> None:
        if self.engine.method == "auto":
            self.engine.pairs.focus(errors)

    def hotter_betas(self, effort_left: float, is_precaution: bool) -> np.ndarray | None:
        # In a run of few autocorrelation times every chain looks slow, and rungs only cost moves.
        is_short = effort_left < 1000 * tempering_break_even(self.engine.n_nodes)
        is_barred = self.engine.method != "auto" or self.tempering is False
        if is_barred or is_short or (is_precaution and self._moves_freely):
            return None
        betas = hotter_betas(self.engine, self.ladder)
        return None if is_precaution and betas is not None and len(betas) > _FEW_RUNGS else betas

    def iteration_work(self) -> tuple[int, float]:
        n_nodes = self.engine.n_nodes
        # A large graph's statistics are sums of many terms, so few draws pin them down.
        n_draws = int(np.clip(1000 // n_nodes, 2, 50))
        sweeps = (6000 + 10 * math.comb(n_nodes, 2)) * _USUAL_MOVE_EFFORT
        mixing = self.autocorrelation_time * self.n_rungs if self.n_rungs > 1 else 0.0
        return n_draws, max(sweeps, mixing)

    def statistics(
        self, n_draws: int, moves: int, rng: np.random.Generator | None
    ) -> SaemStatistics:
        self.refreeze()
        engine, evidence, n_nodes = self.engine, self.engine.evidence[0], self.engine.n_nodes
        if self.favours_cliques and engine.method == "auto" and not self._has_planted:
            self._plant_cliques(n_draws * moves * self.move_effort)
        graphs = unpack(self._measured(n_draws, moves, average=False).graphs)
        if rng is None:
            posterior = float(evidence.delta + evidence.n), engine.live.terms.locations[0]
            trace = np.mean([mean_precision_trace(graph, *posterior) for graph in graphs])
        else:
            graphs, trace = graphs[-1:], np.trace(self.precision(rng))
        self.charge(2 * engine.pass_effort)
        n_edges = np.count_nonzero(graphs) / 2 / len(graphs)
        return SaemStatistics(n_edges, evidence.delta * n_nodes + 2 * n_edges, trace)

    def _plant_cliques(self, effort: float) -> None:
        """Take up the cliques that would pay at another r, so that SAEM can find that maximum."""
        self._has_planted, engine = True, self.engine
        graph = explore(engine, self.ladder.graphs[0], effort).graph
        self.ladder.graphs[:] = CliqueSearch(engine, effort).crowd(graph)
        engine.rescore(self.ladder, range(self.n_rungs))

    def log_evidence(self) -> float:
        return explore(self.engine, self.ladder.graphs[0], self.iteration_work()[1]).log_weight

    @staticmethod
    def save(samplers: Sequence["DecomposableSampler"]) -> Arrays:
        ladders = [sampler.ladder for sampler in samplers]
        sizes = [len(ladder.betas) for ladder in ladders]
        edges = widened([to_edge_lists(unpack(ladder.graphs)) for ladder in ladders])
        state = {
            "replica_chain": np.repeat(np.arange(len(ladders)), sizes),
            "replica_beta": np.concatenate([ladder.betas for ladder in ladders]),
            "replica_edges": np.concatenate(edges),
            "edge_price": np.array([sampler.engine.price for sampler in samplers]),
        }
        jumps = [sampler.engine.jumps for sampler in samplers]
        if any(map(len, jumps)):
            padded = np.zeros((len(jumps), *np.max([own.shape for own in jumps], 0)), JUMP_PAIR)
            for wide, own in zip(padded, jumps, strict=True):
                wide[: len(own), : own.shape[1]] = own
            state["jumps"] = structured_to_unstructured(padded)
        return state

    def restore(self, state: Arrays, chain: int) -> None:
        self.refreeze()
        own = state["replica_chain"] == chain
        self.engine.price = float(state["edge_price"][chain]) if "edge_price" in state else 0.0
        graphs = pack(to_adjacency(state["replica_edges"][own], self.engine.n_nodes))
        self.ladder = self.engine.ladder(graphs, state["replica_beta"][own])
        if "jumps" in state:
            jumps = unstructured_to_structured(state["jumps"][chain], JUMP_PAIR)
            self.engine.jumps = jumps[jumps["j"].any(axis=1)]
        self._measure_move()
