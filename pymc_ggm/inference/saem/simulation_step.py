"""SAEM's simulation step on a table: draw graphs, and give the sufficient statistics."""

import numpy as np

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.hiw import draw_precision, mean_precision_trace
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.inference.chain import Chain
from pymc_ggm.inference.priors import PriorChoice
from pymc_ggm.inference.saem.statistics import Statistics
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.target import deletion_gains

PAPER_LONG_ITERATIONS, PAPER_LONG_MOVES, PAPER_MOVES = 5, 500, 10

# Tuning waits for tau and r to leave their starts, since the ladder depends on them.
_SURVEY_ITERATION = 8
_ADAPT_EVERY = 8
_LATE_ITERATION = 100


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


def backward_selection(
    prior: GraphPrior, evidence: Evidence, rng: np.random.Generator
) -> np.ndarray:
    """From the complete graph, delete the edge that raises the posterior most, while one does."""
    if not prior.constraints.allows(complete := 1 - np.eye(prior.n_nodes, dtype=np.int8)):
        return prior.constraints.start()
    engine = Engine(prior, [evidence], "add_delete", rng)
    graph, gains = pack(complete), np.empty(complete.shape)
    for n_edges in range(prior.n_pairs, 0, -1):
        deletion_gains(engine.live, engine.space, graph, gains)
        i, j = divmod(int(gains.argmax()), prior.n_nodes)
        if gains[i, j] <= np.diff(engine.live.count_weight[n_edges - 1 : n_edges + 1])[0]:
            break
        complete[i, j] = complete[j, i] = 0
        graph = pack(complete)
    return unpack(graph)


class TableSimulation:
    """A chain that follows tau and r.

    ``effort`` is the most that one iteration may cost. Without it, the paper's numbers of moves
    are made and only the last graph counts.
    """

    def __init__(
        self,
        table: Table,
        choice: PriorChoice,
        start: tuple[float, float],
        rng: np.random.Generator,
        *,
        method: str,
        draws_precision: bool,
        effort: float | None,
    ) -> None:
        self._choice, self._draws_precision, self._effort = choice, draws_precision, effort
        self._iteration = 0
        at_start = choice.with_estimates(*start)
        prior, evidence = at_start.graph_prior(), at_start.evidence(table.scatter, table.n)
        graph = backward_selection(prior, evidence, rng) if effort is None else None
        self.chain = Chain(table, prior, evidence, rng, method, graph)

    def simulate(self, tau: float, r: float, tune: bool) -> Statistics:
        chain, now = self.chain, self._choice.with_estimates(tau, r)
        chain.retarget(now.graph_prior(), now.evidence(chain.evidence.scatter, chain.evidence.n))
        chain.redraw_cells()
        chain.sampler.refreeze()
        self._iteration += 1
        if self._effort is not None and tune:
            if self._iteration == _SURVEY_ITERATION:
                chain.warm_up(20 * self._effort)
            elif self._iteration % _ADAPT_EVERY == 0 or self._iteration < 4:
                chain.sampler.adapt()
        n_draws, moves = self._work()
        return self._draw(n_draws, moves)

    def _work(self) -> tuple[int, int]:
        """Give an iteration's number of draws, and the moves of each."""
        if self._effort is None:
            return 1, PAPER_LONG_MOVES if self._iteration <= PAPER_LONG_ITERATIONS else PAPER_MOVES
        prior, sampler = self.chain.prior, self.chain.sampler
        # A large graph's statistics are sums of many terms, so few draws pin them down.
        n_draws = int(np.clip(1000 // prior.n_nodes, 2, 200))
        sweeps = (6000 + 10 * prior.n_pairs) * 1e-7
        memory = sampler.memory * sampler.n_rungs if sampler.n_rungs > 1 else 0.0
        # A run that lasts has a flat likelihood, on which noise moves the estimates far.
        effort = max(sweeps, memory) * max(1.0, self._iteration / _LATE_ITERATION) ** 2
        return n_draws, self.chain.moves_for(min(effort, self._effort) / n_draws)

    def _draw(self, n_draws: int, moves: int) -> Statistics:
        chain = self.chain
        edge_lists = chain.draw_graphs(n_draws, moves).edge_lists
        evidence, n_nodes = chain.evidence, chain.prior.n_nodes
        df, location = float(evidence.delta + evidence.n), evidence.posterior_location
        if self._draws_precision:
            edge_lists = edge_lists[-1:]
            trace = np.trace(draw_precision(chain.sampler.graph, df, location, chain.rng))
        else:
            trace = _mean_trace(edge_lists, df, location)
        chain.sampler.engine.charge(len(edge_lists) * (5e-7 * n_nodes + 4e-9 * n_nodes**2))
        n_edges = np.count_nonzero(edge_lists >= 0) / len(edge_lists)
        return Statistics(n_edges, evidence.delta * n_nodes + 2 * n_edges, trace)
