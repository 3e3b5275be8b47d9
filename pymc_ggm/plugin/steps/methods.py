"""The steps for a `DecomposableGraph` and the covariances on it.

The graph G moves on ``p(G | r) * product of h_G(delta, phi) / h_G(delta + n, phi + S)``, with each
covariance integrated out. Then each is drawn from ``HIW_G(delta + n, phi + S)``. Any remaining log
density accepts or rejects short runs of moves (delayed acceptance; Christen and Fox 2005).
"""

import math
from operator import is_
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.util import get_random_generator

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.data import arguments
from pymc_ggm.data.messages import listed
from pymc_ggm.gaussian.hiw import draw_covariance
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.inference.pilot import N_STARTS, DrawSize, run_pilot
from pymc_ggm.plugin.compat import TUNE_STAT, Step
from pymc_ggm.plugin.model_reader import Block, graph_under, split_density, uses_of
from pymc_ggm.plugin.steps.base import (
    STATS,
    BlockStep,
    ExplicitMatrix,
    Point,
    PointFunction,
    Stats,
    check_values,
    evidence_at,
)
from pymc_ggm.plugin.steps.general import GeneralStep
from pymc_ggm.plugin.steps.units import warn_of_units
from pymc_ggm.plugin.variables import (
    DecomposableGraphRV,
    GraphCovarianceRV,
    chordal_graph,
    constraints_of,
    parameters_of,
    prior_at,
)
from pymc_ggm.samplers.decomposable.delayed_acceptance import Correction
from pymc_ggm.samplers.decomposable.sampler import DecomposableSampler, warm_kernels
from pymc_ggm.samplers.protocol import DrawStats

_DISPERSAL_TRIES = 20
_MEMORY_BYTES = 2**21


class GraphTarget(NamedTuple):
    """What the kernels sample. The explicit covariances' statistics come first."""

    prior: GraphPrior
    evidence: list[SufficientStatistics]


def _draw_given(
    graph: np.ndarray, evidence: SufficientStatistics, rng: np.random.Generator
) -> np.ndarray:
    return draw_covariance(graph, evidence.delta + evidence.n, evidence.posterior_location, rng)


class CovarianceGibbs(Step):
    """Draws a covariance whose graph could have changed, but is given: data, or `pm.do`."""

    name = "covariance_gibbs"
    # PyMC's traces expect each step to report something.
    stats_dtypes_shapes = {"n_edges": STATS["n_edges"]} | TUNE_STAT

    def __init__(self, vars: Any, model: pm.Model, initial_point: Any, compile_kwargs: Any) -> None:
        [matrix] = vars
        self._block = Block(model, matrix)
        [tables] = uses_of(model, self._block).tables
        self.vars, self.rng = [model.rvs_to_values[matrix]], get_random_generator(None)
        self._matrix = ExplicitMatrix(model, matrix, tables, compile_kwargs)
        self._graph = PointFunction(model, graph_under(matrix), compile_kwargs)
        self.start_chain()
        if initial_point is not None:
            self.step(initial_point)
        warn_of_units(model, self._block, initial_point)

    def start_chain(self, draws: int | None = None) -> None:
        self.tune, self._is_checked = True, False

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        name, evidence = self._matrix.name, self._matrix.given(point, self.rng, evidence_at)
        graph = np.array(self._graph(point), np.int8, order="C")
        if not self._is_checked:
            chordal_graph(f"The graph of {name!r}", graph)
            check_values(self._block, **evidence._asdict())
            self._is_checked = True
        covariance = _draw_given(graph, evidence, self.rng)
        return point | {name: covariance}, self.report({"n_edges": np.count_nonzero(graph) // 2})


class _GraphTerms:
    """The remaining log density, as a function of the graph that remembers its values."""

    def __init__(self, terms: PointFunction, name: str, start: np.ndarray) -> None:
        self._terms, self._name, self._start = terms, name, start
        self._place = list(terms.inputs).index(name)
        self._at_start: list[np.ndarray] | None = None
        self._values: dict[bytes, float] = {}

    def given(self, point: Point) -> Correction:
        point = point | {self._name: self._start}
        at_start = self._terms(point)
        if at_start is not self._at_start or len(self._values) * self._start.size > _MEMORY_BYTES:
            self._at_start, self._values, self._inputs = at_start, {}, self._terms.arguments(point)
        return self._score

    def _score(self, graph: np.ndarray) -> float:
        if (value := self._values.get(key := graph.tobytes())) is None:
            self._inputs[self._place] = graph
            value = float(self._terms.function(*self._inputs)[0])
            value = self._values[key] = -math.inf if math.isnan(value) else value
        return value


class GraphStep(BlockStep):
    """Moves a graph with its covariances integrated out, and then draws the explicit ones."""

    method: ClassVar[str]
    kinds = (DecomposableGraphRV, GraphCovarianceRV)
    _general, _alone = GeneralStep, CovarianceGibbs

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
        model = pm.modelcontext(model)
        block = self._take(model, vars, moves, rng)
        self.tempering = arguments.choice("tempering", tempering, (None, True, False))
        self._constraints, graph = constraints_of(block.leader), block.leader
        self._covariances = [
            ExplicitMatrix(model, matrix, tables, compile_kwargs)
            for matrix, tables in zip(block.matrices, uses_of(model, block).tables, strict=True)
        ]
        data_sets, remaining = split_density(model, block)
        self._read = PointFunction(model, [parameters_of(graph).r, data_sets], compile_kwargs)
        self._sources: list[Any] = [None]
        self._remaining = None
        if remaining:
            terms = PointFunction(model, [sum(remaining)], compile_kwargs)
            self._remaining = _GraphTerms(terms, block.name, self._constraints.start())
        # A pilot would not see the remaining log density, and the paper's moves stay as they are.
        self.runs_pilot = self.method == "auto" and not remaining
        self._is_constant = not self._read.inputs and all(x.is_constant for x in self._covariances)
        self._has_initval = not isinstance(model.rvs_to_initial_values.get(graph), str | None)
        # Compile and fail here, once, and not in every worker.
        warm_kernels(block.n_nodes)
        if initial_point is not None:
            target = self._target_at(initial_point)
            self._values(self._start(initial_point, target).graph, target)
        warn_of_units(model, block, initial_point)

    @classmethod
    def _check_general(cls, leader: Any, causes: list[str], options: dict[str, Any]) -> None:
        if cls.method != "auto" or options.get("tempering"):
            raise ValueError(
                f"{'tempering=True' if cls.method == 'auto' else cls.__name__} needs the "
                f"covariances on {leader.name!r} integrated out, which their use in "
                f"{listed(causes)} prevents. Leave it out, and pm.sample takes the general step."
            )

    def _target_at(self, point: Point) -> GraphTarget:
        values = r, data_sets = self._read(point)
        explicit = [each.given(point, self.rng, evidence_at) for each in self._covariances]
        sources, self._sources = self._sources, [values, *explicit]
        if self._target is not None and all(map(is_, sources, self._sources)):
            return self._target
        collapsed = [evidence_at(*each) for each in data_sets]
        return GraphTarget(prior_at(self._constraints, r), explicit + collapsed)

    def _sampler(self, target: GraphTarget, start: Any = None) -> DecomposableSampler:
        options: Any = {"method": self.method, "moves": self.moves, "tempering": self.tempering}
        return DecomposableSampler(*target, rng=self.rng, start=start, **options)

    def _start(self, point: Point, target: GraphTarget) -> DecomposableSampler:
        """Start where the user asked, or else at a random graph that the model allows."""
        r, _ = self._read(point)
        check_values(self._block, r=r)
        for evidence in target.evidence:
            check_values(self._block, **evidence._asdict())
        self._block.check_start(point)
        start = np.array(point[self._block.name], np.int8, order="C")
        self._keeps_start = self._has_initval or (start != self._constraints.start()).any()
        for _ in range(0 if self._keeps_start else _DISPERSAL_TRIES):
            sampler = self._sampler(target)
            if self._remaining is None or np.isfinite(self._remaining.given(point)(sampler.graph)):
                return sampler
        return self._sampler(target, start)

    def _follow(self, point: Point, new_target: GraphTarget | None) -> None:
        if new_target is not None:
            self.sampler.retarget(*new_target)
        if (graph := point[self._block.name]).tobytes() != self.sampler.graph.tobytes():
            self.sampler.graph = graph

    def _pilot(self, point: Point, target: GraphTarget, overhead: float) -> DrawSize:
        total = sum((x.scatter for x in target.evidence), np.zeros((self._block.n_nodes,) * 2))
        scatter = Scatter(total, sum(x.n for x in target.evidence))
        samplers = [self._sampler(target) for _ in range(N_STARTS)]
        plan = run_pilot(target.prior, samplers, scatter, overhead, self.rng)
        plan.sampler.moves = plan.moves
        if self._keeps_start and self._is_constant:
            plan.sampler.graph = point[self._block.name]
        return plan

    def _draw(self, point: Point, target: GraphTarget) -> tuple[Point, int, DrawStats]:
        tunes_itself = self.tune and self._planned_moves is None
        sampler, correction = self.sampler, self._remaining and self._remaining.given(point)
        drawn = sampler.advance(correction=correction, tune=tunes_itself, average=self._averages)
        return self._values(sampler.graph, target), sampler.moves or sampler.default_moves(), drawn

    def _values(self, graph: np.ndarray, target: GraphTarget) -> Point:
        pairs = zip(self._covariances, target.evidence, strict=False)
        drawn = {matrix.name: _draw_given(graph, evidence, self.rng) for matrix, evidence in pairs}
        return {self._block.name: graph} | drawn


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
    method = "auto"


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
