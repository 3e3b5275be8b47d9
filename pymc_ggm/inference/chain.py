"""One chain on a table: the graph, and any missing cells beside it."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.rows.missing import Imputation
from pymc_ggm.samplers.decomposable.sampler import GraphSampler

# Graphs are held as rows of bits for at most this many bytes before they become edge lists.
_BUFFER_BYTES = 2**23


class Trace(NamedTuple):
    """A chain's draws. ``cells`` holds the missing cells' values, by position of the draw."""

    edge_lists: np.ndarray
    stats: dict[str, np.ndarray]
    cells: dict[int, np.ndarray]

    def select(self, positions: np.ndarray) -> "Trace":
        """Keep some draws. Round trips at the others count toward the next one kept."""
        stats = {name: values[positions] for name, values in self.stats.items()}
        stats["round_trips"] = np.diff(np.cumsum(self.stats["round_trips"])[positions], prepend=0)
        cells = {new: self.cells[old] for new, old in enumerate(positions) if old in self.cells}
        return Trace(self.edge_lists[positions], stats, cells)


def widened(edge_lists: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Pad lists of edges to one number of slots."""
    slots = max(lists.shape[1] for lists in edge_lists)
    padded = [np.full((len(lists), slots), -1, np.int32) for lists in edge_lists]
    for wide, lists in zip(padded, edge_lists, strict=True):
        wide[:, : lists.shape[1]] = lists
    return padded


def joined(traces: Sequence[Trace]) -> Trace:
    """Put traces end to end."""
    cells: dict[int, np.ndarray] = {}
    offset = 0
    for trace in traces:
        cells |= {offset + position: values for position, values in trace.cells.items()}
        offset += len(trace.edge_lists)
    return Trace(
        np.concatenate(widened([trace.edge_lists for trace in traces])),
        {name: np.concatenate([trace.stats[name] for trace in traces]) for name in traces[0].stats},
        cells,
    )


class Chain:
    """A sampler of graphs that redraws the table's missing cells between its moves."""

    def __init__(
        self,
        table: Table,
        prior: GraphPrior,
        evidence: Evidence,
        rng: np.random.Generator,
        method: str,
        start: np.ndarray | None = None,
    ) -> None:
        self.prior, self.evidence, self.rng = prior, evidence, rng
        has_gaps = table.rows is not None and table.n_missing > 0
        self.imputation = Imputation(np.asarray(table.rows)) if has_gaps else None
        self.sampler = GraphSampler(prior, [evidence], rng=rng, method=method, start=start)
        self.effort_per_move = 1e-7

    def __deepcopy__(self, memo: dict[int, Any]) -> "Chain":
        twin = copy.copy(self)
        for name in ("sampler", "rng", "imputation"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    @property
    def effort(self) -> float:
        return self.sampler.engine.effort

    def retarget(self, prior: GraphPrior, evidence: Evidence) -> None:
        self.prior, self.evidence = prior, evidence
        self.sampler.retarget(prior, [evidence])

    def warm_up(self, budget: float) -> None:
        """Start afresh, and tune from the beginning."""
        if self.imputation is not None:
            # The cells start at their columns' means, which understates every correlation.
            self.sample(20, self.moves_for(budget / 200, most=20 * self.prior.n_pairs))
        self.sampler.warm_up(budget)
        self.effort_per_move = self.sampler.effort_per_move()

    def moves_for(self, effort: float, most: float = math.inf) -> int:
        return int(max(min(effort / self.effort_per_move, most), self.sampler.n_rungs))

    def sample(self, n_draws: int, moves: int, keep_cells: int = 1) -> Trace:
        """Make draws, and keep the missing cells' values at every ``keep_cells``-th."""
        effort = self.effort
        if self.imputation is None:
            at_once = max(_BUFFER_BYTES // self.sampler.ladder.graphs[0].nbytes, 1)
            sizes = np.diff([*range(0, n_draws, at_once), n_draws])
            traces = [self.draw_graphs(size, moves) for size in sizes]
        else:
            traces = [self._graph_and_cells(self.imputation, moves) for _ in range(n_draws)]
        self.effort_per_move = (self.effort - effort) / (n_draws * moves)
        trace = joined(traces)
        return trace._replace(cells={k: v for k, v in trace.cells.items() if k % keep_cells == 0})

    def redraw_cells(self) -> None:
        """Draw any missing cells given the current graph."""
        if self.imputation is not None:
            self.imputation.redraw(self.sampler.graph, self.evidence, self.rng)
            self.sampler.engine.charge(self.imputation.effort)
            self.retarget(self.prior, self.evidence._replace(scatter=self.imputation.scatter()))

    def draw_graphs(self, n_draws: int, moves: int) -> Trace:
        """Draw graphs given the current cells."""
        effort, n_moves = self.effort, self.sampler.engine.n_moves
        draws = self.sampler.run(n_draws, moves)
        self.effort_per_move = (self.effort - effort) / (self.sampler.engine.n_moves - n_moves)
        self.sampler.engine.charge(n_draws * self.prior.n_nodes * 1e-7)
        stats = {
            "lp": draws.stats["log_posterior"],
            "acceptance_rate": draws.stats["acceptance_rate"],
            "round_trips": draws.stats["round_trips"],
            "temperatures": np.full(n_draws, self.sampler.n_rungs),
        }
        return Trace(draws.edge_lists(), stats, {})

    def _graph_and_cells(self, imputation: Imputation, moves: int) -> Trace:
        # A new scatter empties the cache of scores, so most of the effort goes to the graph.
        turns = math.ceil(moves / max(imputation.effort * 2e7, 2 * self.prior.n_pairs))
        traces = []
        for _ in range(turns):
            self.redraw_cells()
            traces.append(self.draw_graphs(1, moves // turns))
        last = joined(traces).select(np.array([turns - 1])) if turns > 1 else traces[0]
        return last._replace(cells={0: imputation.values.astype(np.float32)})
