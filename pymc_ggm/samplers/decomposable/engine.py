"""The arrays that the kernels work on, and the one call that runs them."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.chordal.bitset import Graph, list_edges, pack, unpack
from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.compiled.random import new_stream
from pymc_ggm.gaussian.score import SufficientStatistics, empty_score, gain_terms
from pymc_ggm.samplers.decomposable import target, tempering
from pymc_ggm.samplers.decomposable.moves.add_delete import data_driven_weights
from pymc_ggm.samplers.decomposable.moves.table import MOVES, shares_of
from pymc_ggm.samplers.decomposable.sweep import PairProposals, PaperProposals, Proposals
from pymc_ggm.samplers.decomposable.tempering import Ladder, Workload

METHODS = ("auto", "add_delete", "data_driven", "alternate")
# The nominal CPU seconds of Python's part in a call of the kernel.
_CALL_EFFORT = 3e-5
# Heat crosses most of the valleys that the compound moves jump, and flips cost least.
_WHEN_TEMPERED = np.where([name == "flip" for name in MOVES], 3, 1)


class Draws(NamedTuple):
    """Graphs as rows of bits, with their `DRAW_STATS`.

    ``means`` holds each pair's share of all the rounds, if that was asked for.
    """

    graphs: Graph
    stats: np.ndarray
    means: np.ndarray

    def edge_counts(self) -> np.ndarray:
        return np.bitwise_count(self.graphs["words"]).sum(axis=(1, 2)) / 2

    def edge_lists(self) -> np.ndarray:
        """Give the codes ``i * p + j`` by draw, padded with -1."""
        most = list_edges(self.graphs, np.empty((len(self.graphs), 0), np.int32))
        codes = np.full((len(self.graphs), max(most, 1)), -1, np.int32)
        list_edges(self.graphs, codes)
        return codes


class Engine:
    """One chain's targets, proposals and random stream, which can drive any ladder of graphs.

    A replica at beta pays ``price * (1 - beta)`` for each edge. Effort counts moves, Cholesky
    factorisations, and passes of NumPy over all pairs: unlike a clock, a seed reproduces those.
    """

    def __init__(
        self,
        prior: GraphPrior,
        evidence: Sequence[SufficientStatistics],
        method: str,
        rng: np.random.Generator,
    ) -> None:
        self.n_nodes, self.method = prior.n_nodes, method
        self.constraints = prior.constraints
        self.pairs = PairProposals(self.n_nodes, evidence)
        self.shares = shares_of()
        self.jumps = np.zeros((0, 0), target.JUMP_PAIR)
        self.pass_effort = 1.5e-4 * (1 + (self.n_nodes / 100) ** 2)
        self.n_moves, self.price = 0, 0.0
        self._stream, self._effort = new_stream(rng), np.zeros(1, np.int64)
        self._turn = np.zeros(1, np.int64)
        self._serial = self._n_scatters = 0
        self._scatter_sum = np.empty(0)
        self._space: target.Workspace | None = None
        self.retarget(prior, evidence)
        self.freeze(average=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_space": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Engine":
        # Targets and weights are large and never change, so copies share them.
        twin = copy.copy(self)
        for name in ("pairs", "_stream", "_effort", "_turn"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    @property
    def space(self) -> target.Workspace:
        if self._space is None:
            self._space = target.new_workspace(self.n_nodes, self._stream, self._effort)
        return self._space

    @property
    def effort(self) -> float:
        """The work done so far, in nominal CPU seconds."""
        return float(self._effort[0]) * 1e-9

    def charge(self, effort: float) -> None:
        """Count work that was done outside the kernels."""
        self._effort[0] += round(effort * 1e9)

    def _density(self, evidence: Sequence[SufficientStatistics]) -> target.Density:
        """Lay out a posterior for the kernels, with a salt of its own."""
        prior, self._serial = self._prior, self._serial % (2**31 - 1) + 1
        terms, by_pair = gain_terms(evidence, self.n_nodes), prior.log_weight_by_pair()
        terms.by_size[self.constraints.max_clique - 1 :] = -np.inf
        return target.Density(
            terms,
            np.where(self.constraints.forbidden, -np.inf, 0.0 if by_pair is None else by_pair),
            prior.log_weight_by_count(np.arange(prior.n_pairs + 1)),
            pack(self.constraints.required),
            float(sum(map(empty_score, evidence))),
            self._serial << 32,
        )

    def retarget(self, prior: GraphPrior, evidence: Sequence[SufficientStatistics]) -> None:
        self._prior, self.evidence = prior, evidence
        self.live = self._density(evidence)
        scatters = np.array([data.scatter for data in evidence])
        self._scatter_sum = self._scatter_sum + scatters if self._n_scatters else scatters
        self._n_scatters += 1
        weights = []
        if self.method in ("add_delete", "alternate"):
            weights.append(np.ones((2, self.n_nodes, self.n_nodes)))
        if self.method in ("data_driven", "alternate"):
            weights.append(data_driven_weights(evidence, self.n_nodes))
        self.weights = np.array(weights)
        self.charge(self.pass_effort)

    def freeze(self, average: bool) -> bool:
        """Set the hot replicas' target, and say whether that changed it."""
        n_scatters, self._n_scatters = self._n_scatters, 0
        if average and n_scatters > 1:
            means = zip(self.evidence, self._scatter_sum / n_scatters, strict=True)
            self.frozen = self._density([data._replace(scatter=mean) for data, mean in means])
        elif n_scatters or not average:
            self.frozen = self.live
        return n_scatters > 0 or not average

    def ladder(self, graphs: Graph, betas: Sequence[float] | np.ndarray) -> Ladder:
        """Put copies of the graphs on new rungs."""
        betas = np.array(betas, float)
        penalties = np.full(len(betas), np.inf)
        if self.constraints.needs_bridge:
            # Hot rungs may drop required edges; the price rises without bound toward the cold one.
            penalties[1:] = 1 + 8 * (betas[1:] - betas[-1]) / (1 - betas[1:])
        size = len(betas)
        ladder = Ladder(
            graphs.copy(),
            np.zeros(size, target.TALLY),
            betas,
            self.price * (1 - betas),
            penalties,
            np.zeros(size - 1),
            np.zeros(1, np.int64),
        )
        self.rescore(ladder, range(size))
        return ladder

    def score(self, graph: Graph) -> float:
        """Give a graph's log posterior; minus infinity if it is not allowed."""
        lacks_edges = (self.live.required["words"] & ~graph["words"]).any()
        return -math.inf if lacks_edges else target.log_density(self.live, self.space, graph)

    def rescore(self, ladder: Ladder, rungs: Sequence[int]) -> None:
        """Work out the tallies of some rungs afresh."""
        required = self.live.required["words"]
        for rung in rungs:
            graph, tally = ladder.graphs[rung], ladder.tallies[rung]
            tally["score"] = target.log_density(
                self.frozen if rung else self.live, self.space, graph
            )
            tally["n_edges"] = np.bitwise_count(graph["words"]).sum() // 2
            tally["lacking"] = np.bitwise_count(required & ~graph["words"]).sum() // 2

    def arguments(self, ladder: Ladder, kind: int | None = None) -> tuple:
        """Give `run_ladder`'s first arguments. ``kind`` keeps to one of the paper's moves."""
        common, pairs = (ladder, self.live, self.frozen, self.space), self.pairs
        if self.method != "auto":
            weights = self.weights if kind is None else self.weights[kind : kind + 1]
            return *common, None, PaperProposals(weights, self._turn)
        ends = np.cumsum(self.shares * _WHEN_TEMPERED if len(ladder.betas) > 1 else self.shares)
        learnt = pairs.tables, pairs.weights, self.jumps, pairs.accepted, pairs.tries
        return *common, Proposals(ends / ends[-1], *learnt), None

    def run(self, ladder: Ladder, workload: Workload, n_draws: int, average: bool) -> Draws:
        graphs = np.empty((n_draws, self.n_nodes), ladder.graphs.dtype)
        stats, n_counted = np.empty(n_draws, tempering.DRAW_STATS), self.n_nodes * average
        visits = tempering.Visits(
            np.zeros(math.comb(n_counted, 2), np.int32), np.zeros(n_counted, graphs.dtype)
        )
        tempering.run_ladder(*self.arguments(ladder), workload, graphs, stats, visits)
        n_moves = n_draws * workload.rounds * workload.moves * (workload.stop - workload.first)
        # In nanoseconds. The paper's moves list all legal pairs, and the others look at one.
        p, n_edges = self.n_nodes, int(ladder.tallies["n_edges"][0])
        each = 65 + p / 4 if self.method == "auto" else p * (36 + p / 4) + 45 * n_edges
        self.charge(_CALL_EFFORT + 1e-9 * each * n_moves)
        self.n_moves += n_moves
        means = np.divide(visits.totals, n_draws * workload.rounds, dtype=np.float32)
        return Draws(graphs, stats, means)

    def walk(
        self, ladder: Ladder, n_moves: float, n_draws: int = 1, average: bool = False
    ) -> Draws:
        """Make draws from a ladder's first rung alone."""
        return self.run(ladder, Workload(1, max(int(n_moves), 1), 0, 1, False), n_draws, average)

    def walk_for(self, ladder: Ladder, effort: float) -> float:
        """Move the first rung for about this effort, and give the effort of one move."""
        end, n_moves = self.effort + effort, 64
        while True:
            before = self.effort
            self.walk(ladder, n_moves)
            each = (self.effort - before - _CALL_EFFORT) / n_moves
            if self.effort >= end - max(16 * each, effort / 10):
                return each
            n_moves = min(8 * n_moves, int((end - self.effort) / each))

    def adapt_proposals(self, graph: Graph) -> None:
        if self.pairs.tries.any():
            self.pairs.learn(unpack(graph))
            self.charge(1e-3 + 2 * self.pass_effort)

    def random_start(self) -> Ladder:
        """Give one rung with an allowed sparse graph, made by flips that ignore the score."""
        ladder = self.ladder(pack(self.constraints.start()[None]), [1e-9])
        shares, self.shares = self.shares, shares_of("flip")
        self.walk(ladder, 2 * self.n_nodes)
        self.shares = shares
        ladder.betas[0] = 1.0
        return ladder


def backward_selection(
    prior: GraphPrior, evidence: SufficientStatistics, rng: np.random.Generator
) -> np.ndarray:
    """From the complete graph, delete the edge that raises the posterior most, while one does."""
    if not prior.constraints.allows(complete := 1 - np.eye(prior.n_nodes, dtype=np.int8)):
        return prior.constraints.start()
    engine = Engine(prior, [evidence], "add_delete", rng)
    graph, gains = pack(complete), np.empty(complete.shape)
    for n_edges in range(prior.n_pairs, 0, -1):
        target.deletion_gains(engine.live, engine.space, graph, gains)
        i, j = divmod(int(gains.argmax()), prior.n_nodes)
        if gains[i, j] <= np.diff(engine.live.count_weight[n_edges - 1 : n_edges + 1])[0]:
            break
        complete[i, j] = complete[j, i] = 0
        graph = pack(complete)
    return unpack(graph)
