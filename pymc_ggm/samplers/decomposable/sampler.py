"""The tempered chain as a `GraphSampler`, which meets all the optional protocols too."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.ordering import to_adjacency, to_edge_lists
from pymc_ggm.gaussian.hiw import draw_precision
from pymc_ggm.gaussian.scatter import Factored, Scatter
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.samplers.decomposable.engine import Draws
from pymc_ggm.samplers.decomposable.modes import CliqueSearch, explore
from pymc_ggm.samplers.decomposable.splice_search import find_splices
from pymc_ggm.samplers.decomposable.suggestion import JUMP_PAIR, MOVE_RECORD, SplicePool
from pymc_ggm.samplers.decomposable.target import mean_trace
from pymc_ggm.samplers.decomposable.tempered_chain import TemperedChain
from pymc_ggm.samplers.decomposable.warm_up import hotter_betas, short_time
from pymc_ggm.samplers.protocol import Statistics
from pymc_ggm.samplers.spike_slab.factored import move_on_graph
from pymc_ggm.samplers.trace import Arrays, Batches, Trace, joined, widened

# Graphs are held as rows of bits for at most this many bytes before they become edge lists.
_BUFFER_BYTES = 2**23
_USUAL_MOVE_EFFORT = 6e-8
# A batch costs Python this much, and as much again for every so many pairs.
_BATCH_EFFORT, _PAIRS_A_BATCH_EFFORT = 6e-5, 20_000
# In a run of fewer autocorrelation times every chain looks slow, and rungs would only cost moves.
_LEAST_TIMES_TO_HEAT = 1000
# With a shorter autocorrelation time, the graph is not what makes a run slow.
_FREE_TIME = 5e-4
# A longer ladder costs too much as a mere precaution. 30 stocks need 10 rungs, and 100 genes 19.
_FEW_RUNGS = 14


class HyperInverseWishartPrior(Protocol):
    def graph_prior(self) -> GraphPrior: ...

    def evidence(self, scatter: np.ndarray, n: float) -> Evidence: ...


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

    def condition(self, prior: HyperInverseWishartPrior, scatter: Scatter) -> None:
        self.retarget(prior.graph_prior(), [prior.evidence(*scatter)])

    def sample(self, n_draws: int, moves: int) -> Trace:
        n_pairs = math.comb(self.engine.n_nodes, 2)
        overhead = _BATCH_EFFORT * (1 + n_pairs / _PAIRS_A_BATCH_EFFORT)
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
        self.charge(n_draws * self.engine.n_nodes * 3e-8)
        stats = {
            "lp": draws.stats["log_posterior"],
            "acceptance_rate": draws.stats["acceptance_rate"],
            "round_trips": draws.stats["round_trips"],
            "temperatures": np.full(n_draws, self.n_rungs),
        }
        batches = Batches(draws.means[None], np.array([float(n_draws * moves)]))
        return Trace(draws.edge_lists(), stats, batches=batches)

    def moves_a_turn(self, effort: float) -> float:
        return max(
            effort / max(_USUAL_MOVE_EFFORT, self.move_effort),
            2 * math.comb(self.engine.n_nodes, 2),
        )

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

    def study(self, edge_lists: np.ndarray, errors: np.ndarray, effort: float) -> list[np.ndarray]:
        if self.engine.method != "auto":
            return []
        return [find_splices(self.engine, edge_lists, errors, effort)]

    def focus(self, errors: np.ndarray, findings: list[np.ndarray]) -> None:
        if self.engine.method == "auto":
            self.engine.pairs.focus(errors)
            self.engine.add_splices(findings, self.ladder.graphs[0])

    def hotter_betas(self, effort_left: float) -> np.ndarray | None:
        is_short = effort_left < _LEAST_TIMES_TO_HEAT * short_time(self.engine.n_nodes)
        if self.engine.method != "auto" or self.tempering is False or is_short:
            return None
        return hotter_betas(self.engine, self.ladder)

    def cheap_betas(self, effort_left: float) -> np.ndarray | None:
        betas = None if self._moves_freely else self.hotter_betas(effort_left)
        return betas if betas is not None and len(betas) <= _FEW_RUNGS else None

    def iteration_work(self) -> tuple[int, float]:
        n_nodes = self.engine.n_nodes
        # A large graph's statistics are sums of many terms, so few draws pin them down.
        n_draws = int(np.clip(1000 // n_nodes, 2, 200))
        sweeps = (6000 + 10 * math.comb(n_nodes, 2)) * _USUAL_MOVE_EFFORT
        return n_draws, max(
            sweeps, self.autocorrelation_time * self.n_rungs if self.n_rungs > 1 else 0.0
        )

    def statistics(self, n_draws: int, moves: int, rng: np.random.Generator | None) -> Statistics:
        self.refreeze()
        engine, evidence, n_nodes = self.engine, self.engine.evidence[0], self.engine.n_nodes
        if self.favours_cliques and engine.method == "auto" and not self._has_planted:
            self._plant_cliques(n_draws * moves * self.move_effort)
        graphs = self._measured(n_draws, moves, average=False).graphs
        if rng is None:
            df = float(evidence.delta + evidence.n)
            trace = mean_trace(graphs, df, engine.live.terms.locations[0], engine.space)
        else:
            graphs, trace = graphs[-1:], np.trace(self.precision(rng))
        self.charge(3 * _BATCH_EFFORT)
        n_edges = np.bitwise_count(graphs["words"]).sum() / 2 / len(graphs)
        return Statistics(n_edges, evidence.delta * n_nodes + 2 * n_edges, trace)

    def _plant_cliques(self, effort: float) -> None:
        """Take up the cliques that would pay at another r, so that SAEM can find that maximum."""
        self._has_planted, engine = True, self.engine
        graph = explore(engine, self.ladder.graphs[0], effort).graph
        self.ladder.graphs[:] = CliqueSearch(engine, effort).crowd(graph)
        engine.rescore(self.ladder, range(self.n_rungs))

    def log_evidence(self, effort: float) -> float:
        return explore(self.engine, self.ladder.graphs[0], effort).log_weight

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
        splices = [sampler.engine.pool.splices for sampler in samplers]
        if any(len(own.rows) for own in splices):
            state["splice_chain"] = np.repeat(range(len(splices)), [len(x.rows) for x in splices])
            state["splices"] = np.concatenate([own.rows for own in splices])
            records = np.concatenate([own.record for own in splices])
            state["splice_records"] = structured_to_unstructured(records)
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
        if "splices" in state:
            own = state["splice_chain"] == chain
            record = unstructured_to_structured(state["splice_records"][own], MOVE_RECORD)
            self.engine.pool = SplicePool(state["splices"][own], record)
        self._measure_move()
