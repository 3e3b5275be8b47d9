"""One chain over decomposable graphs: what `fit`, `saem` and the PyMC steps all drive."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core import event

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.data.messages import argument
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.samplers.decomposable import tempering as kernels
from pymc_ggm.samplers.decomposable.engine import Draws, Engine
from pymc_ggm.samplers.decomposable.tempering import DRAW_STATS, Ladder, Visits, Workload
from pymc_ggm.samplers.decomposable.warm_up import DEFAULT_HOTTEST, choose_ladder, respace
from pymc_ggm.samplers.protocol import DrawStats

Correction = Callable[[np.ndarray], float]

# By this tuning draw, the model's other variables have left their starting values.
_SECOND_WARM_UP = 128
# Adaptation comes after windows of tuning draws that double in length between these two.
_FIRST_ADAPTATION, _LONGEST_WINDOW = 4, 256
_COLD_TRADE = Workload(1, 0, 0, 0, True)
# Bursts are as short as a microsecond, and finding the types of the kernel's arguments takes ten.
# Those types follow from the kind of moves and the width of a graph's rows.
_entry_points: dict[tuple[bool, np.dtype], Callable[..., None]] = {}


class DelayedAcceptance:
    """Honours a term c of the log density that the kernels cannot score (Christen and Fox 2005).

    A burst of moves is reversible under the rest, so as one proposal it is accepted with
    ``min(1, exp(c(G') - c(G)))``. Tuning seeks the best length of a burst.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._log2_burst = 3.0

    def draw(
        self, engine: Engine, ladder: Ladder, n_moves: int, correction: Correction, tune: bool
    ) -> np.ndarray:
        """Make one draw, and give its `DRAW_STATS`."""
        n_rungs, n_bursts = len(ladder.betas), min(16, n_moves)
        longest = max(n_moves // n_bursts // n_rungs, 1)
        vetted = _Vetted(engine, ladder, correction)
        hot_moves = Workload(1, longest, 1, n_rungs, False)
        # A burst is reversible only if its length is a power of two and its move of one kind.
        # Shorter ones are mixed in, for the graphs from which long ones always fail.
        cuts = self._rng.geometric(0.7, n_bursts).tolist()
        uniforms = self._rng.random((n_bursts, 3)).tolist()
        accepted = round_trips = 0
        for cut, (pick, first, second) in zip(cuts, uniforms, strict=True):
            burst = Workload(1, 1 << max(round(self._log2_burst) - cut + 1, 0), 0, 1, False)
            kept = vetted.attempt(burst, first, int(pick * len(vetted.kernels)))
            accepted += kept is True
            if tune:
                self._log2_burst += -0.1 if kept is False else 0.05
                self._log2_burst = min(max(self._log2_burst, 0.0), math.log2(longest))
            if n_rungs > 1:
                vetted.kernels[0](hot_moves, *vetted.outputs)
                if vetted.attempt(_COLD_TRADE, second) is not False:
                    round_trips += vetted.round_trips[0]
        log_posterior = ladder.tallies["score"][0] + vetted.value
        return np.array([(log_posterior, accepted / n_bursts, round_trips)], DRAW_STATS)


class _Vetted:
    """A ladder during one draw, in which only the cold graph changes the remaining log density."""

    def __init__(self, engine: Engine, ladder: Ladder, correction: Correction) -> None:
        n_nodes, dtype = engine.n_nodes, ladder.graphs.dtype
        stats = np.empty(1, DRAW_STATS)
        no_visits = Visits(np.zeros(0, np.int32), np.zeros(0, dtype))
        self.outputs = np.empty((1, n_nodes), dtype), stats, no_visits
        self.round_trips = stats["round_trips"]
        kinds = (0, 1) if engine.method == "alternate" else (None,)
        self.kernels = [self._bound(engine, ladder, kind) for kind in kinds]
        # Plain views of the bytes, since copying records is slow.
        octets = ladder.graphs.view(np.uint8).reshape(len(ladder.graphs), n_nodes, -1)
        self._cold, self._graphs = octets[0], octets[:2].reshape(-1).data
        self._tallies = ladder.tallies[:2].view(np.uint8).data
        self._correction, self._key = correction, self._cold.tobytes()
        self.value = self._present_value()

    def _bound(self, engine: Engine, ladder: Ladder, kind: int | None) -> Callable[..., Any]:
        arguments = engine.arguments(ladder, kind)
        if (key := (engine.method == "auto", ladder.graphs.dtype)) not in _entry_points:
            types = tuple(map(numba.typeof, (*arguments, _COLD_TRADE, *self.outputs)))
            _entry_points[key] = kernels.run_ladder.compile(types)
        return partial(_entry_points[key], *arguments)

    def _present_value(self) -> float:
        graph = np.unpackbits(self._cold, 1, len(self._cold), "little")
        return self._correction(graph.view(np.int8))

    def attempt(self, workload: Workload, uniform: float, kind: int = 0) -> bool | None:
        """Do some work and perhaps undo it. Give the verdict, or None if the graph is unchanged."""
        graphs, tallies = self._graphs.tobytes(), self._tallies.tobytes()
        self.kernels[kind](workload, *self.outputs)
        if (key := self._cold.tobytes()) == self._key:
            return None
        value = self._present_value()
        # A start that the term rules out is left for any other graph.
        if value >= self.value or uniform < math.exp(value - self.value):
            self._key, self.value = key, value
            return True
        self._graphs[:], self._tallies[:] = graphs, tallies
        return False


class TemperedChain:
    """A Markov chain on decomposable graphs that tunes its own moves and tempering.

    Parameters
    ----------
    prior, evidence
        The posterior to sample. There may be any number of data sets, or none.
    method
        ``"auto"`` for the default moves, else the name of the paper's.
    start
        The first graph. Without it, a random one.
    moves
        Proposals for each draw, over all rungs. Without it, a number that suits the problem.
    tempering
        Whether to temper. Without it, the default moves find out while tuning.
    favours_cliques
        Whether, of two modes of like weight, the warm-up takes the one with a hidden clique.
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
        favours_cliques: bool | None = None,
    ) -> None:
        if tempering is None and method != "auto":
            tempering = False
        if prior.constraints.needs_bridge:
            if tempering is False:
                raise ValueError(
                    "The required edges form a cycle that needs a chord, and forbidden edges or "
                    f"{argument('max_clique')} may cut the ways between its chords. Only tempering "
                    "can cross them: use the default step, tempered, or require a chord too."
                )
            tempering = True
        self.moves, self.tempering = moves, tempering
        self.engine = Engine(prior, evidence, method, rng)
        self.autocorrelation_time = math.inf
        self._delayed_acceptance = DelayedAcceptance(np.random.default_rng(rng.integers(2**63)))
        # Chains split between modes of like weight, so that a failure to cross them shows.
        by_lot = bool(rng.integers(2))
        self.favours_cliques = by_lot if favours_cliques is None else favours_cliques
        self._tuning_draws = 0
        self._keeps_graph = start is not None
        betas = np.geomspace(1, DEFAULT_HOTTEST, 4 if tempering else 1)
        graphs = self.engine.random_start().graphs if start is None else pack(start[None])
        self.ladder = self.engine.ladder(graphs.repeat(len(betas), axis=0), betas)
        if start is not None:
            self.graph = start

    @property
    def graph(self) -> np.ndarray:
        """The current graph's adjacency matrix."""
        return unpack(self.ladder.graphs[0])

    @graph.setter
    def graph(self, adjacency: np.ndarray) -> None:
        if not self.engine.constraints.allows(adjacency):
            raise ValueError("The start must be a chordal graph that meets the constraints.")
        self.ladder.graphs[0] = pack(adjacency)
        self.engine.rescore(self.ladder, [0])

    @property
    def n_rungs(self) -> int:
        return len(self.ladder.betas)

    def retarget(self, prior: GraphPrior, evidence: Sequence[SufficientStatistics]) -> None:
        """Give the cold replica a new posterior, under the same constraints."""
        self.engine.retarget(prior, evidence)
        self.engine.rescore(self.ladder, [0])

    def refreeze(self, average: bool = False) -> None:
        """Let the hot replicas catch up with the cold one's posterior. For tuning only.

        With ``average`` they take the mean of its recent scatters, which is nearer to later ones.
        """
        if self.engine.freeze(average):
            self.engine.rescore(self.ladder, range(1, self.n_rungs))

    def warm_up(self, budget: float = math.inf) -> None:
        """Take the best of the present graph and fresh starts, and choose the ladder.

        The paper's moves do neither.
        """
        self.refreeze()
        if self.engine.method == "auto":
            self.ladder, self.autocorrelation_time = choose_ladder(
                self.engine, self.ladder.graphs[0], self.tempering, self.favours_cliques, budget
            )

    def set_betas(self, betas: np.ndarray) -> None:
        """Take up other rungs, each with the graph from the nearest rung now. For tuning only."""
        nearest = np.abs(betas[:, None] - self.ladder.betas).argmin(axis=1)
        self.ladder = self.engine.ladder(self.ladder.graphs[nearest], betas)

    def adapt(self) -> None:
        """Learn from the moves since the last call. For tuning only."""
        self.refreeze(average=self.n_rungs > 1)
        self.engine.adapt_proposals(self.ladder.graphs[0])
        self.ladder = respace(self.engine, self.ladder)

    def default_moves(self) -> int:
        n_nodes = self.engine.n_nodes
        if self.engine.method != "auto":
            return min(max(n_nodes**2, 100), 500)
        return min((50 if self.n_rungs > 1 else 15) * n_nodes**2 + 500, 60_000)

    def run(self, n_draws: int, moves: int | None = None, average: bool = False) -> Draws:
        """Make draws without tuning."""
        moves = moves or self.moves or self.default_moves()
        per_rung = max(moves // self.n_rungs, 1)
        rounds = math.ceil(per_rung / (32 + 4 * self.engine.n_nodes))
        workload = Workload(rounds, per_rung // rounds, 0, self.n_rungs, True)
        return self.engine.run(self.ladder, workload, n_draws, average)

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
            self._tune(keep_graph=correction is not None)
        moves, means = moves or self.moves or self.default_moves(), None
        if correction is None:
            draws = self.run(1, moves, average)
            stats, means = draws.stats, draws.means if average else None
        else:
            stats = self._delayed_acceptance.draw(self.engine, self.ladder, moves, correction, tune)
        log_posterior, acceptance_rate, round_trips = stats[0].item()
        n_edges = int(self.ladder.tallies["n_edges"][0])
        return DrawStats(acceptance_rate, n_edges, log_posterior, round_trips, self.n_rungs, means)

    def _tune(self, keep_graph: bool) -> None:
        done = self._tuning_draws
        self._tuning_draws += 1
        target_moved = self.engine.frozen.salt != self.engine.live.salt
        if done == 0 or (done == _SECOND_WARM_UP and target_moved):
            graph = self.graph
            self.warm_up()
            if keep_graph or (self._keeps_graph and done == 0):
                self.graph = graph
        elif done >= _FIRST_ADAPTATION and (done.bit_count() == 1 or done % _LONGEST_WINDOW == 0):
            self.adapt()


class _CompileNotice(event.Listener):
    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is kernels.run_ladder:
            print(
                "pymc-ggm is compiling its kernels for graphs of this size. It takes some "
                "seconds, and later runs reuse them.",
                file=sys.stderr,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


def warm_kernels(n_nodes: int, method: str = "auto") -> None:
    """Load the kernels for graphs of this size, and say so if they must first be compiled."""
    with event.install_listener("numba:compile", _CompileNotice()):
        prior = GraphPrior(Constraints.none(n_nodes), 0.5)
        TemperedChain(prior, [], rng=np.random.default_rng(0), method=method).run(1, 1).edge_lists()
