"""SAEM's simulation step on a user's model, whose tau and r are `pm.Data`."""

import math
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep, flatten_steps
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ggm.data.arguments import positive, probability
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.inference.approximation import (
    BLOCK,
    Maximizer,
    Path,
    SaemResult,
    conclude,
    follow_schedule,
)
from pymc_ggm.inference.saem import SaemOptions
from pymc_ggm.inference.workers import Workers
from pymc_ggm.plugin.compat import start_chain
from pymc_ggm.plugin.steps.base import BlockStep
from pymc_ggm.plugin.steps.saem_terms import Graph, graphs_in, split_terms
from pymc_ggm.plugin.steps.terms import (
    Point,
    PointFunction,
    depends_on,
)
from pymc_ggm.plugin.tensors.expressions import origin
from pymc_ggm.plugin.tensors.graph_variable import rules_of
from pymc_ggm.plugin.tensors.parameters import is_fixed, present_value
from pymc_ggm.samplers.protocol import Statistics

_WARM_UP_DRAWS = 200


def estimate_on_model(
    model: Any, tau: Any, r: Any, options: SaemOptions, rng: np.random.Generator, workers: Workers
) -> SaemResult:
    """Run SAEM on a model, and leave the model at the estimates."""
    simulation = ModelSimulation(model, tau, r, rng)
    normalize = simulation.graph.normalize if options.normalize is None else options.normalize
    m_step = simulation.graph.m_step(normalize and simulation.estimates[1])
    maximize = Maximizer(math.comb(simulation.n_nodes, 2), simulation.estimates, 1e-12, m_step)
    given = zip(
        (options.tau_start, options.r_start), simulation.start, simulation.estimates, strict=True
    )
    tau, r = (wish if wish and estimated else value for wish, value, estimated in given)
    path = Path(simulation, maximize, (tau, r), options.schedule == "paper")

    def advance(average: bool) -> float:
        path.iterate(BLOCK, average)
        return 0.0

    try:
        stopped_drifting = follow_schedule([path], advance, workers)
    finally:
        simulation.finish(*(path.steps[-1][:2] if path.steps else path.now))
    return conclude([path], stopped_drifting)


class ModelSimulation:
    """One chain over all of a model's variables, compiled once, that follows tau and r.

    Each of ``tau`` and ``r`` is a `pm.Data` or its name, None to find it, or a number to hold it
    fixed. In ``start``, one that is neither a number nor data is NaN.
    """

    _step: CompoundStep
    _point: Point
    _warm_up: int

    def __init__(self, model: pm.Model | None, tau: Any, r: Any, rng: np.random.Generator) -> None:
        if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
            raise ValueError("saem needs data, or a model: as model=, or as the context.")
        graphs = graphs_in(model)
        with_tau, others = split_terms(model, graphs)
        self._tau = _Hyperparameter(model, "tau", tau, [term.tau for term in with_tau])
        self._r = _Hyperparameter(model, "r", r, [graph.r for graph in graphs])
        self.estimates = (self._tau.is_estimated, self._r.is_estimated)
        self.start = (self._tau.start, self._r.start)
        if not any(self.estimates):
            raise ValueError(
                "saem has nothing to estimate. Pass a scalar pm.Data, as it is, for a "
                "distribution's tau or r, and do not hold it fixed."
            )

        others += [value for term in with_tau for value in term.inputs]
        rs = model.replace_rvs_by_values([graph.r for graph in graphs])
        taus = [term.tau for term in with_tau]
        self._r.refuse_other_uses([*others, *taus, *(r for r in rs if not self._r.is_(r))])
        self._tau.refuse_other_uses([*others, *rs, *(t for t in taus if not self._tau.is_(t))])

        counted = [graph for graph in graphs if self._r.is_(graph.r)]
        self.graph = _shared_prior(counted or graphs[:1])
        self.n_nodes = self.graph.constraints.n_nodes
        self._terms = [term for term in with_tau if self._tau.is_(term.tau)]
        self._compile(model, [graph.variable for graph in counted], rng)

    def simulate(self, tau: float, r: float, tune: bool) -> Statistics:
        """Make a short run at these values, and give its mean statistics."""
        self.finish(tau, r)
        for method in flatten_steps(self._step):
            if tune:
                method.tune = True
            else:
                method.stop_tuning()
        for _ in range(self._warm_up):
            self._point = self._step.step(self._point)[0]
        self._warm_up = 0
        # A large graph's statistics are sums of many terms, so few draws pin them down.
        n_draws = min(max(150 // self.n_nodes, 4), 30)
        return Statistics(*np.mean([self._draw() for _ in range(n_draws)], axis=0))

    def finish(self, tau: float, r: float) -> None:
        """Leave the model at these values."""
        self._tau.set(tau)
        self._r.set(r)

    def _compile(
        self, model: pm.Model, graphs: list[TensorVariable], rng: np.random.Generator
    ) -> None:
        self.finish(*self.start)
        self._point = model.initial_point(int(rng.integers(2**30)))
        model.check_start_vals(self._point)
        steps = instantiate_steppers(model, *assign_step_methods(model), initial_point=self._point)
        self._step = CompoundStep(steps if isinstance(steps, list) else [steps])
        for method in flatten_steps(self._step):
            # A pilot would size the draws for values that SAEM is about to leave.
            if isinstance(method, BlockStep):
                method.runs_pilot = False
        start_chain(self._step, rng, _WARM_UP_DRAWS, 0)
        self._warm_up = _WARM_UP_DRAWS
        self._n_graphs = len(graphs)
        outputs = model.replace_rvs_by_values(graphs) if graphs else []
        outputs += [value for term in self._terms for value in (term.tau, *term.inputs)]
        self._read = PointFunction(model, outputs, None)

    def _draw(self) -> tuple[float, float, float]:
        self._point = self._step.step(self._point)[0]
        values = iter(self._read(self._point))
        counts = [np.count_nonzero(np.triu(graph, 1)) for graph in islice(values, self._n_graphs)]
        totals = np.zeros(2)
        for term in self._terms:
            totals += term.statistics(*islice(values, 1 + len(term.inputs)))
        return sum(counts) / max(len(counts), 1), totals[0], totals[1]


def _shared_prior(graphs: list[Graph]) -> Graph:
    kinds = {
        (graph.normalize, rules_of(graph.constraints).tobytes(), graph.constraints.max_clique)
        for graph in graphs
    }
    if len(kinds) > 1:
        raise ValueError(
            f"The graphs {listed(graph.variable.name for graph in graphs)} share r, so saem needs "
            "them to have the same n_nodes, constraints and normalize. Hold r fixed, or give it a "
            "prior and use pm.sample."
        )
    return graphs[0]


class _Hyperparameter:
    """tau or r: the data variable that holds it, if any, and whether it is to be estimated."""

    def __init__(self, model: pm.Model, role: str, given: Any, uses: list[TensorVariable]) -> None:
        self._role = role
        uses = list(dict.fromkeys(map(origin, uses)))
        candidates = [use for use in uses if isinstance(use, SharedVariable) and use.ndim == 0]
        self._data = self._choose(model, given, candidates)
        self.is_estimated = self._data is not None and not isinstance(given, Real)
        self.start = math.nan
        if self._data is not None:
            value = given if isinstance(given, Real) else self._data.get_value()[()]
            self.start = (positive if role == "tau" else probability)(role, value)
            if "float" not in self._data.dtype:
                raise ValueError(
                    f"{role} is the pm.Data {self._data.name!r}, which can hold only integers. "
                    f"Create it from a float, such as {self.start}."
                )
        elif len(uses) == 1 and uses[0].ndim == 0 and is_fixed(uses[0]):
            self.start = float(present_value(uses[0]))
        if isinstance(given, Real) and given != self.start:
            raise ValueError(
                f"{role}={given} cannot be set, because the model's {role} is not a scalar pm.Data."
            )

    def is_(self, value: TensorVariable) -> bool:
        return self.is_estimated and origin(value) is self._data

    def set(self, value: float) -> None:
        if self._data is not None:
            self._data.set_value(np.asarray(value, self._data.dtype))

    def refuse_other_uses(self, expressions: list[TensorVariable]) -> None:
        if self.is_estimated and depends_on(expressions, self._data):
            raise ValueError(
                f"The model also uses {self._data} other than as {self._role} itself, so SAEM's "
                "M-step would not maximise its likelihood. Hold it fixed, or give it a prior and "
                "use pm.sample."
            )

    def _choose(self, model: pm.Model, given: Any, candidates: list[SharedVariable]) -> Any:
        role, names = self._role, listed(data.name for data in candidates)
        if isinstance(given, str | Variable):
            chosen = model.named_vars.get(given) if isinstance(given, str) else given
            if not any(chosen is data for data in candidates):
                raise ValueError(
                    f"{role}={shown(given)} is not a scalar pm.Data that the model passes, as it "
                    f"is, for {role}. Those are: {names or 'none'}."
                )
            return chosen
        if not isinstance(given, Real | None):
            raise TypeError(f"{role} must be a pm.Data, its name or a number, got {shown(given)}.")
        if len(candidates) > 1:
            raise ValueError(f"The model has several {role} ({names}). Name one with {role}=.")
        return next(iter(candidates), None)
