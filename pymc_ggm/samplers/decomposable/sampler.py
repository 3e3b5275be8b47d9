"""One chain over decomposable graphs: what `fit`, `saem` and the PyMC steps all drive."""

import copy
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba.core import event

from pymc_ggm.chordal.bitset import edge_lists, pack, unpack
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.data.messages import argument
from pymc_ggm.gaussian.hiw import draw_precision, mean_precision_trace
from pymc_ggm.gaussian.scatter import Factored, Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.samplers.decomposable import warm_up
from pymc_ggm.samplers.decomposable.delayed_acceptance import Correction, DelayedAcceptance
from pymc_ggm.samplers.decomposable.engine import USUAL_MOVE_EFFORT, Engine
from pymc_ggm.samplers.decomposable.modes import CliqueSearch, explore, stacked
from pymc_ggm.samplers.decomposable.tempering import run_ladder
from pymc_ggm.samplers.protocol import DrawStats, SaemStatistics
from pymc_ggm.samplers.spike_slab.factored import move_on_graph
from pymc_ggm.samplers.trace import Arrays, Batches, Trace, joined

# Graphs are held as rows of bits for at most this many bytes before they become edge lists.
_BUFFER_BYTES = 2**23
# With a shorter autocorrelation time, the graph is not what makes a run slow.
_FREE_TIME = 5e-4
# A longer ladder costs too much as a mere precaution. 30 stocks need 10 rungs, and 100 genes 19.
_FEW_RUNGS = 14


class DecomposableSampler(Engine):
    """A `Multimodal` `GraphSampler` that integrates the precision out, and tunes itself.

    Parameters
    ----------
    prior, evidence
        The posterior to sample. There may be any number of data sets, or none. The precision and
        SAEM's statistics are those of the first.
    method
        ``"auto"`` for the default moves, else the name of the paper's.
    start
        The first graph. Without it, a random one.
    moves
        Proposals for each draw of `advance`. Without it, a number that suits the problem.
    tempering
        Whether to temper. Without it, the default moves find out while tuning.
    """

    def __init__(
        self,
        prior: GraphPrior,
        evidence: Sequence[SufficientStatistics],
        *,
        rng: np.random.Generator,
        method: str = "auto",
        start: np.ndarray | None = None,
        moves: int | None = None,
        tempering: bool | None = None,
    ) -> None:
        tempering = tempering if method == "auto" else bool(tempering)
        if prior.constraints.needs_bridge and tempering is False:
            raise ValueError(
                "The required edges form a cycle that needs a chord, and forbidden edges or "
                f"{argument('max_clique')} may cut the ways between its chords. Only tempering "
                "can cross them: use the default step, tempered, or require a chord too."
            )
        super().__init__(prior, evidence, method, rng)
        self.moves, self.tempering = moves, prior.constraints.needs_bridge or tempering
        self._vetting = DelayedAcceptance(np.random.default_rng(rng.integers(2**63)))
        # Of two modes of like weight, some chains take the one with a hidden clique and some the
        # other, so that a failure to cross between them shows.
        self.favours_cliques = bool(rng.integers(2))
        self._moves_freely, self._tuning_draws, self._n_iterations = False, 0, 0
        self._has_start, self._n_scatters = start is not None, 0
        betas = np.geomspace(1, warm_up.USUAL_HOTTEST, 4 if self.tempering else 1)
        self.ladder = self.new_ladder(self.random_graph() if start is None else pack(start), betas)
        if start is not None:
            self.graph = start

    def __deepcopy__(self, memo: dict[int, Any]) -> "DecomposableSampler":
        # Targets and weights are large and never change, so copies share them.
        twin = copy.copy(self)
        for name in ("ladder", "pairs", "_stream", "_vetting"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    @property
    def graph(self) -> np.ndarray:
        return unpack(self.ladder.graphs[0])

    @graph.setter
    def graph(self, adjacency: np.ndarray) -> None:
        if not self.constraints.allows(adjacency):
            raise ValueError("The start must be a chordal graph that meets the constraints.")
        self.ladder.graphs[0] = pack(adjacency)
        self.rescore(self.ladder, [0])

    @property
    def betas(self) -> np.ndarray:
        return self.ladder.rungs["beta"]

    def retarget(self, prior: GraphPrior, evidence: Sequence[SufficientStatistics]) -> None:
        """Give the cold replica a new posterior, under the same constraints."""
        self._aim(prior, evidence)
        self.rescore(self.ladder, [0])
        scatters = np.array([data.scatter for data in evidence])
        self._scatter_sum: Any = self._scatter_sum + scatters if self._n_scatters else scatters
        self._n_scatters += 1

    def condition(self, prior: Any, scatter: Scatter) -> None:
        self.retarget(prior.graph_prior(), [prior.evidence(*scatter)])

    def _refreeze(self) -> None:
        """Give the hot replicas the mean of the recent scatters, which is nearer to later ones."""
        n_scatters, self._n_scatters = self._n_scatters, 0
        if n_scatters > 1 and len(self.betas) > 1:
            means = zip(self.evidence, self._scatter_sum / n_scatters, strict=True)
            self.frozen = self._density(self.prior, [x._replace(scatter=mean) for x, mean in means])
        elif n_scatters:
            self.frozen = self.live
        self.rescore(self.ladder, range(1, len(self.betas)))

    def sample(self, n_draws: int, moves: int) -> Trace:
        overhead, traces = self.pass_effort / 3, []
        # Errors need many batches, but each should far outweigh its overhead.
        affordable = n_draws * moves * self.move_effort / overhead / 3
        n_batches = min(affordable, Batches.wanted(self.prior.n_pairs))
        n_batches = max(n_batches, 1 + n_draws * self.ladder.graphs[0].nbytes / _BUFFER_BYTES)
        for size in map(len, np.array_split(np.empty(n_draws), min(int(n_batches), n_draws))):
            graphs, stats, means = self.run(self.ladder, size, moves, average=True)
            by_name = {name: stats[name] for name in stats.dtype.names or ()}
            by_name["temperatures"] = np.full(size, len(self.betas))
            batches = Batches(means[None], np.array([float(size * moves)]))
            traces.append(Trace(edge_lists(graphs), by_name, batches=batches))
            self.charge(overhead)
        return joined(traces)

    def default_moves(self) -> int:
        if self.method != "auto":
            return min(max(self.n_nodes**2, 100), 500)
        return min((50 if len(self.betas) > 1 else 15) * self.n_nodes**2 + 500, 60_000)

    def advance(
        self,
        moves: int | None = None,
        correction: Correction | None = None,
        tune: bool = False,
        *,
        average: bool = False,
    ) -> DrawStats:
        """Make one draw. ``correction`` gives a graph's remaining log density."""
        if tune:
            self._tune(keeps_graph=correction is not None)
        moves, means = moves or self.moves or self.default_moves(), None
        if correction is None:
            draws = self.run(self.ladder, 1, moves, average)
            (lp, rate, trips), means = draws.stats[0].item(), draws.means if average else None
        else:
            lp, rate, trips = self._vetting.draw(self, self.ladder, moves, correction, tune)
        return DrawStats(rate, self.ladder.n_edges, lp, trips, len(self.betas), means)

    def _tune(self, keeps_graph: bool) -> None:
        done, self._tuning_draws = self._tuning_draws, self._tuning_draws + 1
        # By the 128th draw, the model's other variables have left their starting values.
        if done == 0 or (done == 128 and self.frozen.salt != self.live.salt):
            graph = self.graph
            self.warm_up()
            if keeps_graph or (self._has_start and done == 0):
                self.graph = graph
        # Adaptation comes after windows that double in length, up to 256 draws.
        elif done >= 4 and (done.bit_count() == 1 or done % 256 == 0):
            self.adapt()

    def moves_a_step(self, effort: float) -> float:
        return max(effort / self.move_effort, 2 * self.prior.n_pairs)

    def precision(self, rng: np.random.Generator) -> np.ndarray:
        data = self.evidence[0]
        return draw_precision(self.graph, float(data.delta + data.n), data.posterior_location, rng)

    def move_with_factors(
        self, factored: Factored, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        precision, loadings, effort = move_on_graph(self.evidence[0], factored, rng)
        self.charge(effort)
        return precision, loadings

    def warm_up(self, budget: float = math.inf) -> None:
        """Take the best of several starts, and choose the ladder. The paper's moves do neither."""
        self.frozen, self._n_scatters = self.live, 0
        self._refreeze()
        if self.method == "auto":
            self.ladder, time = warm_up.choose_ladder(
                self, self.ladder.graphs[0], self.tempering, self.favours_cliques, budget
            )
            self._moves_freely = len(self.betas) == 1 and time < _FREE_TIME
        self.walk(self.ladder, 1e-5 * self.n_nodes)

    def adapt(self) -> None:
        self._refreeze()
        self.adapt_proposals(self.ladder.graphs[0])
        # Rejection rates from a few rounds are noise.
        if len(self.betas) > 1 and self.ladder.rounds[0] >= 16:
            self.set_betas(warm_up.respaced(self.ladder))

    def focus(self, errors: np.ndarray) -> None:
        self.pairs.focus(errors)

    def set_betas(self, betas: np.ndarray) -> None:
        nearest, old = np.abs(betas[:, None] - self.betas).argmin(axis=1), self.ladder
        self.ladder = self.new_ladder(old.graphs[nearest], betas)
        self.ladder.rungs["heading"] = old.rungs["heading"][nearest]

    def hotter_betas(self, effort_left: float, is_precaution: bool) -> np.ndarray | None:
        # In a run of few autocorrelation times every chain looks slow, and rungs only cost moves.
        is_short = effort_left < 1000 * warm_up.tempering_break_even(self.n_nodes)
        hottest = np.clip(0.72 * self.betas[-1], warm_up.HOTTEST, warm_up.USUAL_HOTTEST)
        is_barred = self.method != "auto" or self.tempering is False
        if is_barred or is_short or hottest > 0.9 * self.betas[-1]:
            return None
        betas = warm_up.betas_down_to(hottest, self, self.ladder.graphs[0])
        most = (0 if self._moves_freely else _FEW_RUNGS) if is_precaution else warm_up.MOST_RUNGS
        return betas if len(betas) <= most else None

    def iteration_work(self) -> tuple[int, float]:
        sweeps, n_rungs = (6000 + 10 * self.prior.n_pairs) * USUAL_MOVE_EFFORT, len(self.betas)
        mixing = warm_up.tempering_break_even(self.n_nodes) * n_rungs if n_rungs > 1 else 0.0
        # A large graph's statistics are sums of many terms, so few draws pin them down.
        return min(max(1000 // self.n_nodes, 2), 50), max(sweeps, mixing)

    def statistics(
        self, n_draws: int, moves: int, rng: np.random.Generator | None
    ) -> SaemStatistics:
        self._refreeze()
        self._n_iterations += 1
        if self._n_iterations == 1 and self.favours_cliques and self.method == "auto":
            # Cliques that would pay at another r are taken up, so that SAEM can find that maximum.
            mode = explore(
                self, self.ladder.graphs[0], effort := n_draws * moves * self.move_effort
            )
            mode = CliqueSearch(self, effort, free_edges=True).climb(mode, favours_cliques=True)
            self.ladder = self.new_ladder(mode.graph, self.betas)
        data, graphs = self.evidence[0], unpack(self.run(self.ladder, n_draws, moves).graphs)
        if rng is None:
            posterior = float(data.delta + data.n), self.live.terms.locations[0]
            trace = np.mean([mean_precision_trace(graph, *posterior) for graph in graphs])
        else:
            graphs, trace = graphs[-1:], np.trace(self.precision(rng))
        self.charge(2 * self.pass_effort)
        n_edges = np.count_nonzero(graphs) / 2 / len(graphs)
        return SaemStatistics(n_edges, data.delta * self.n_nodes + 2 * n_edges, trace)

    def log_evidence(self) -> float:
        return explore(self, self.ladder.graphs[0], self.iteration_work()[1]).log_weight

    @staticmethod
    def save(samplers: Sequence["DecomposableSampler"]) -> Arrays:
        betas, jumps = [own.betas for own in samplers], stacked([own.jumps for own in samplers])
        return {
            "replica_chain": np.repeat(np.arange(len(betas)), [*map(len, betas)]),
            "replica_beta": np.concatenate(betas),
            "replica_edges": edge_lists(np.concatenate([own.ladder.graphs for own in samplers])),
        } | ({"jumps": jumps} if jumps.size else {})

    def restore(self, state: Arrays, chain: int) -> None:
        self._refreeze()
        own = state["replica_chain"] == chain
        graphs = pack(to_adjacency(state["replica_edges"][own], self.n_nodes))
        self.ladder = self.new_ladder(graphs, state["replica_beta"][own])
        if "jumps" in state:
            self.jumps = state["jumps"][chain][state["jumps"][chain].any(axis=(1, 2))]
        self.walk(self.ladder, 1e-5 * self.n_nodes)


class _CompileNotice(event.Listener):
    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is run_ladder:
            print(
                "pymc-ggm is compiling its kernels for graphs of this size. It takes some "
                "seconds, and later runs reuse them.",
                file=sys.stderr,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


def warm_kernels(n_nodes: int) -> None:
    """Load the kernels for graphs of this size, and say so if they must first be compiled."""
    with event.install_listener("numba:compile", _CompileNotice()):
        prior = GraphPrior(Constraints.none(n_nodes), 0.5)
        DecomposableSampler(prior, [], rng=np.random.default_rng(0)).sample(1, 1)
