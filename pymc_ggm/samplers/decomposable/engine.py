"""The arrays that the kernels work on, and the one call that runs them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np

from pymc_ggm.chordal.bitset import Graph, pack, unpack
from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.compiled.random import new_stream
from pymc_ggm.gaussian.score import SufficientStatistics, empty_score, gain_terms
from pymc_ggm.samplers.decomposable import target
from pymc_ggm.samplers.decomposable.moves.add_delete import paper_weights
from pymc_ggm.samplers.decomposable.moves.table import MOVES, shares_of
from pymc_ggm.samplers.decomposable.sweep import PairProposals, Proposals
from pymc_ggm.samplers.decomposable.tempering import Draws, Ladder, Workload, run_ladder

METHODS = ("auto", "add_delete", "data_driven", "alternate")
# The nominal CPU seconds of a default move, and of Python's part in a call of the kernel.
USUAL_MOVE_EFFORT, _CALL_EFFORT = 6e-8, 3e-5
# Heat crosses most of the valleys that the compound moves jump, and flips cost least.
_WHEN_TEMPERED = np.where([name == "flip" for name in MOVES], 3, 1)
# Finding the types of the kernel's arguments can take longer than its work. They follow from the
# width of a graph's rows.
_entry_points: dict[np.dtype, Callable[..., None]] = {}


class Engine:
    """One chain's targets, proposals and random stream, which can drive any ladder of graphs.

    The cold rung follows the ``live`` target, and the hot ones the ``frozen`` one. Effort counts
    moves, Cholesky factorisations, and passes of NumPy over all pairs: unlike a clock, a seed
    reproduces those.
    """

    def __init__(
        self,
        prior: GraphPrior,
        evidence: Sequence[SufficientStatistics],
        method: str,
        rng: np.random.Generator,
    ) -> None:
        self.n_nodes, self.constraints, self.method = prior.n_nodes, prior.constraints, method
        self.pairs, self.shares = PairProposals(self.n_nodes, evidence), shares_of()
        self.jumps = np.zeros((0, 0, 4))
        self.pass_effort = 1.5e-4 * (1 + (self.n_nodes / 100) ** 2)
        self.effort, self.move_effort = 0.0, USUAL_MOVE_EFFORT
        self._stream, self._serial = new_stream(rng), 0
        self.frozen = self._aim(prior, evidence)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "space"}

    @cached_property
    def space(self) -> target.Workspace:
        return target.new_workspace(self.n_nodes, self._stream)

    def charge(self, effort: float) -> None:
        """Count work that was done outside the kernels."""
        self.effort += effort

    def _aim(self, prior: GraphPrior, evidence: Sequence[SufficientStatistics]) -> target.Density:
        """Make a posterior the live target, and give it."""
        self.prior, self.evidence, self.live = prior, evidence, self._density(prior, evidence)
        self._paper_weights = paper_weights(self.method, evidence, self.n_nodes)
        self.charge(self.pass_effort)
        return self.live

    def _density(
        self, prior: GraphPrior, evidence: Sequence[SufficientStatistics]
    ) -> target.Density:
        """Lay out a posterior for the kernels, with a salt of its own."""
        self._serial = self._serial % (2**31 - 1) + 1
        terms, by_pair = gain_terms(evidence, self.n_nodes), prior.log_weight_by_pair()
        terms.by_size[self.constraints.max_clique - 1 :] = -np.inf
        by_pair = np.where(self.constraints.forbidden, -np.inf, 0.0 if by_pair is None else by_pair)
        return target.Density(
            terms,
            np.ascontiguousarray(by_pair, float),
            prior.log_weight_by_count(np.arange(prior.n_pairs + 1)).astype(float),
            pack(self.constraints.required),
            float(sum(map(empty_score, evidence))),
            self._serial << 32,
        )

    def new_ladder(self, graphs: Graph, betas: Any = (1.0,)) -> Ladder:
        """Put copies of one graph, or of a graph for each, on new rungs."""
        graphs = np.broadcast_to(graphs, (len(betas), self.n_nodes)).copy()
        rungs = np.zeros(len(betas), target.RUNG)
        rungs["beta"], rungs["penalty"] = betas, np.inf
        if self.constraints.needs_bridge:
            # Hot rungs may drop required edges; the price rises without bound toward the cold one.
            hot = rungs["beta"][1:]
            rungs["penalty"][1:] = 1 + 8 * (hot - betas[-1]) / (1 - hot)
        ladder = Ladder(graphs, rungs, np.zeros(len(betas) - 1), np.zeros(1, np.int64))
        self.rescore(ladder, range(len(betas)))
        return ladder

    def score(self, graph: Graph) -> float:
        """Give a graph's log posterior; minus infinity if it is not allowed."""
        lacks_edges = (self.live.required["words"] & ~graph["words"]).any()
        return -math.inf if lacks_edges else target.log_density(self.live, self.space, graph)

    def rescore(self, ladder: Ladder, places: Sequence[int]) -> None:
        """Work out the running totals of some rungs afresh."""
        for k in places:
            graph, rung = ladder.graphs[k], ladder.rungs[k]
            rung["score"] = target.log_density(self.frozen if k else self.live, self.space, graph)
            rung["n_edges"] = np.bitwise_count(graph["words"]).sum() // 2
            lacking = self.live.required["words"] & ~graph["words"]
            rung["lacking"] = np.bitwise_count(lacking).sum() // 2

    def kernel(self, ladder: Ladder, draws: Draws) -> Callable[[Workload], None]:
        """Give `run_ladder` with all of its arguments but the workload."""
        ends = np.cumsum(self.shares * _WHEN_TEMPERED if len(ladder.rungs) > 1 else self.shares)
        learnt = self.pairs.tables, self.pairs.weights, self.pairs.accepted, self.pairs.tries
        proposals = Proposals(ends / ends[-1], *learnt, self.jumps, self._paper_weights)
        arguments = ladder, self.live, self.frozen, self.space, proposals, draws
        if (width := ladder.graphs.dtype) not in _entry_points:
            types = map(numba.typeof, (*arguments, Workload(1, 0, 0, True)))
            _entry_points[width] = run_ladder.compile(tuple(types))
        return partial(_entry_points[width], *arguments)

    def run(self, ladder: Ladder, n_draws: int, moves: float, average: bool = False) -> Draws:
        """Make draws, each after about so many moves over all rungs."""
        p, per_rung = self.n_nodes, max(int(moves) // len(ladder.rungs), 1)
        rounds = math.ceil(per_rung / (32 + 4 * p))
        draws, per_round = Draws.empty(ladder, n_draws, average), per_rung // rounds
        self.space.effort[0] = 0
        self.kernel(ladder, draws)(Workload(rounds, per_round, per_round, True))
        # In nanoseconds. The paper's moves list all legal pairs, and the others look at one.
        n_moves, n_edges = n_draws * rounds * per_round * len(ladder.rungs), ladder.n_edges
        each = 65 + p / 4 if self.method == "auto" else p * (36 + p / 4) + 45 * n_edges
        self.move_effort = 1e-9 * (each + int(self.space.effort[0]) / n_moves)
        self.charge(_CALL_EFFORT + n_moves * self.move_effort)
        return draws._replace(means=np.divide(draws.means, n_draws * rounds, dtype=np.float32))

    def walk(self, ladder: Ladder, effort: float) -> None:
        """Move for about this effort, in growing stretches that find what a move costs."""
        end, n_moves = self.effort + effort, 64.0
        while True:
            self.run(ladder, 1, n_moves)
            if (left := end - self.effort) < max(16 * self.move_effort, effort / 10):
                return
            n_moves = min(8 * n_moves, left / self.move_effort)

    def watch(self, ladder: Ladder, effort: float) -> Draws:
        """Spread 128 draws over this effort, and average the edges. A `walk` must come first."""
        return self.run(ladder, 128, effort / self.move_effort / 128, average=True)

    def adapt_proposals(self, graph: Graph) -> None:
        if self.pairs.tries.any():
            self.pairs.learn(unpack(graph))
            self.charge(1e-3 + 2 * self.pass_effort)

    def random_graph(self) -> Graph:
        """Give an allowed sparse graph, made by flips that ignore the score."""
        ladder = self.new_ladder(pack(self.constraints.start()), [1e-9])
        shares, self.shares = self.shares, shares_of("flip")
        self.run(ladder, 1, 2 * self.n_nodes)
        self.shares = shares
        return ladder.graphs[0]

    def backward_selection(self) -> np.ndarray:
        """From the complete graph, delete the edge that raises the score most, while one does."""
        if not self.constraints.allows(graph := 1 - np.eye(self.n_nodes, dtype=np.int8)):
            return self.constraints.start()
        gains = np.empty(graph.shape)
        for by_count in np.diff(self.live.count_weight)[::-1]:
            target.deletion_gains(self.live, self.space, pack(graph), gains)
            if gains.max() <= by_count:
                break
            i, j = divmod(int(gains.argmax()), self.n_nodes)
            graph[i, j] = graph[j, i] = 0
        return graph
