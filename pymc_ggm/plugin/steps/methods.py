"""The steps for a `DecomposableGraph` and the covariances on it.

The graph G moves on ``p(G | r) * product of h_G(delta, phi) / h_G(delta + n, phi + S)``, with each
covariance integrated out. Then each is drawn from ``HIW_G(delta + n, phi + S)``. Any remaining log
density accepts or rejects short runs of moves (delayed acceptance; Christen and Fox 2005).
"""

from typing import Any

import numpy as np
import pymc as pm

from pymc_ggm.data import arguments
from pymc_ggm.gaussian.hiw import draw_covariance
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.inference.pilot import N_STARTS, DrawSize, run_pilot
from pymc_ggm.plugin.expressions import Point, PointFunction, plain
from pymc_ggm.plugin.model_reader import Block, scatter_of
from pymc_ggm.plugin.record_format import STEP_MARK, prior_at
from pymc_ggm.plugin.steps import base
from pymc_ggm.plugin.steps.base import BlockStep, Drawn, Step, check_values, evidence_at
from pymc_ggm.plugin.steps.general import ColumnStep
from pymc_ggm.plugin.variables import (
    DecomposableGraphRV,
    GraphCovarianceRV,
    graph_under,
    hyperparameters_of,
    parameters_of,
)
from pymc_ggm.samplers.decomposable.sampler import DecomposableSampler, warm_kernels
from pymc_ggm.samplers.protocol import DrawStats

_DISPERSAL_TRIES = 20


def _statistics(block: Block, tables: dict[Any, Any]) -> list[SufficientStatistics]:
    """Give each data set's, as tensors. Those of the explicit covariances come first."""
    return [
        SufficientStatistics(*scatter_of(own, x, block.n_nodes), **hyperparameters_of(x))
        for x, own in tables.items()
    ]


def _draw_given(graph: np.ndarray, evidence: SufficientStatistics, rng: Any) -> np.ndarray:
    return draw_covariance(graph, evidence.delta + evidence.n, evidence.posterior_location, rng)


class CovarianceGibbs(Step):
    """Draws a covariance whose graph could have changed, but is given: data, or `pm.do`."""

    name = "covariance_gibbs"
    stats_dtypes_shapes = {x: base.STATS[x] for x in ("n_edges", STEP_MARK)} | base.TUNE_STAT

    def __init__(self, vars: Any, model: Any, initial_point: Any, compile_kwargs: Any, rng: Any):
        super().__init__(block := Block(model, *vars), self.name, None, rng)
        outputs = graph_under(block.leader), *_statistics(block, block.uses().tables)
        self._read = PointFunction(model, outputs, compile_kwargs)
        self._rehearse(initial_point)

    def step(self, point: Point) -> Drawn:
        name, (graph, statistics) = self._block.name, self._read(point, self.rng)
        if not self._is_checked:
            check_values(self._block, graph=graph, **statistics._asdict())
            self._is_checked = True
        graph = np.array(graph, np.int8, order="C")
        covariance = _draw_given(graph, evidence_at(*statistics), self.rng)
        return self._report(point | {name: covariance}, n_edges=np.count_nonzero(graph) // 2)


class GraphStep(BlockStep):
    """Moves a graph with its covariances integrated out, and then draws the explicit ones."""

    kinds = (DecomposableGraphRV, GraphCovarianceRV)
    _general, _alone = ColumnStep, CovarianceGibbs

    def __init__(
        self,
        vars: Any = None,
        *,
        moves: int | None = None,
        tempering: bool | None = None,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = False,
        rng: Any = None,
    ) -> None:
        super().__init__(model := pm.modelcontext(model), vars, moves, rng)
        self.tempering = arguments.choice("tempering", tempering, (None, True, False))
        block, (tables, others, _) = self._block, self._block.data_sets()
        outputs = parameters_of(block.leader).r, _statistics(block, tables)
        self._read, self._remaining = PointFunction(model, outputs, compile_kwargs), None
        if others:
            remaining = sum(plain(term).sum() for term in model.logp(others, sum=False))
            self._remaining = PointFunction(model, remaining, compile_kwargs)
        # A pilot would not see the remaining log density, and the paper's moves stay as they are.
        self.runs_pilot = self.method == "auto" and not others
        self._has_initval = not isinstance(model.rvs_to_initial_values[block.leader], str | None)
        warm_kernels(block.n_nodes)
        self._rehearse(initial_point)

    def _try(self, point: Point) -> None:
        self._catch_up(point)
        for evidence in self._target[1][: len(self._block.matrices)]:
            _draw_given(self.sampler.graph, evidence, self.rng)

    def _build(self, *values: Any) -> Any:
        r, statistics = values
        return prior_at(self._block.constraints, r), [evidence_at(*each) for each in statistics]

    def _correction(self, point: Point) -> Any:
        """Give the remaining log density, as a function of the graph; None without one."""
        name, terms = self._block.name, self._remaining
        return terms and (lambda graph: np.fmax(terms(point | {name: graph}), -np.inf).item())

    def _sampler(self, start: Any = None) -> DecomposableSampler:
        options: Any = {"method": self.method, "moves": self.moves, "tempering": self.tempering}
        return DecomposableSampler(*self._target, rng=self.rng, start=start, **options)

    def _start(self, point: Point) -> DecomposableSampler:
        """Start where the user asked, or else at a random graph that the model allows."""
        block, (r, statistics), correction = self._block, self._values, self._correction(point)
        check_values(block, r=r)
        for each in statistics:
            check_values(block, **each._asdict())
        block.check_start(point)
        start = np.array(point[block.name], np.int8, order="C")
        self._keeps_start = self._has_initval or (start != block.constraints.start()).any()
        for _ in range(0 if self._keeps_start else _DISPERSAL_TRIES):
            sampler = self._sampler()
            if correction is None or np.isfinite(correction(sampler.graph)):
                return sampler
        return self._sampler(start)

    def _follow(self, point: Point, is_new: bool) -> None:
        if is_new:
            self.sampler.retarget(*self._target)
        if (graph := point[self._block.name]).tobytes() != self.sampler.graph.tobytes():
            self.sampler.graph = graph

    def _pilot(self, point: Point, overhead: float) -> DrawSize:
        prior, evidence = self._target
        total = sum((x.scatter for x in evidence), np.zeros((self._block.n_nodes,) * 2))
        samplers, n_rows = [self._sampler() for _ in range(N_STARTS)], sum(x.n for x in evidence)
        plan = run_pilot(prior, samplers, Scatter(total, n_rows), overhead, self.rng)
        plan.sampler.moves = plan.moves
        if self._keeps_start and self._read.is_constant:
            plan.sampler.graph = point[self._block.name]
        return plan

    def _draw(self, point: Point) -> tuple[Point, int, DrawStats]:
        sampler, tune = self.sampler, self.tune and self._planned_moves is None
        drawn = sampler.advance(None, self._correction(point), tune, average=bool(self._means))
        pairs, graph = zip(self._block.matrices, self._target[1], strict=False), sampler.graph
        values = {matrix.name: _draw_given(graph, own, self.rng) for matrix, own in pairs}
        return values | {self._block.name: graph}, sampler.moves or sampler.default_moves(), drawn


class GraphMetropolis(GraphStep):
    """The default step for a `DecomposableGraph`: compound moves, annealed and tempered.

    `pm.sample` assigns it by itself; pass options as ``graph_metropolis={"moves": ...}``. Chains
    start from different random graphs unless the variable has an initial value. Every term of the
    model that depends on the graph is honoured. The step also draws each `HyperInverseWishart` on
    the graph. If the graph mixes too slowly, it has PyMC log a warning. Where the model uses such a
    covariance in a way that no scatter sums up, the general step takes this one's place.

    Parameters
    ----------
    vars : DecomposableGraph or list of them, optional
        By default all the model's graphs. Each gets a step of its own.
    moves : int, optional
        Proposals for each draw. By default the step runs independent starts while it tunes, and
        makes as many as they needed to agree.
    tempering : bool, optional
        Whether to run hotter replicas beside the chain. By default this is decided while tuning.
    model, initial_point, compile_kwargs, blocked, rng
        As for PyMC's own steps.
    """

    name = "graph_metropolis"


class AddDeleteStep(GraphStep):
    """Algorithm 2 of Donnet and Marin: add or delete one edge, uniformly among the legal ones.

    The proposal q is accepted with the probability ``min(1, p(G') q(G | G') / (p(G) q(G' | G)))``
    (arXiv:1003.5851). It takes the arguments of `GraphMetropolis`, and tempers only if asked.
    """

    name = "add_delete"
    method = "add_delete"


class DataDrivenStep(GraphStep):
    """Algorithm 3 of Donnet and Marin: add or delete an edge that the sample precision favours.

    It is `AddDeleteStep` with another proposal q, and takes the same arguments.
    """

    name = "data_driven"
    method = "data_driven"
