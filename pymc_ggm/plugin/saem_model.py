"""SAEM's simulation step on a user's model, whose tau and r are `pm.Data`."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep, flatten_steps
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable

from pymc_ggm.data.arguments import positive, probability
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.gaussian.hiw import mean_precision_trace
from pymc_ggm.inference.saem.approximation import BLOCK, Maximizer, Path
from pymc_ggm.inference.saem.options import SaemOptions
from pymc_ggm.inference.saem.schedule import SaemResult, conclude, follow_schedule
from pymc_ggm.inference.workers import Workers
from pymc_ggm.plugin.compat import start_chain
from pymc_ggm.plugin.steps.methods import is_graph
from pymc_ggm.plugin.steps.terms import (
    Likelihood,
    Point,
    PointFunction,
    as_likelihood,
    density_terms,
    depends_on,
    evidence_of,
)
from pymc_ggm.plugin.tensors.graph_variable import constraints_of
from pymc_ggm.plugin.tensors.parameters import is_fixed, present_value
from pymc_ggm.samplers.decomposable.prior import paper_m_step
from pymc_ggm.samplers.protocol import Statistics

_WARM_UP_DRAWS = 200


def estimate_on_model(
    model: Any, tau: Any, r: Any, options: SaemOptions, rng: np.random.Generator, workers: Workers
) -> SaemResult:
    """Run SAEM on a model, and leave the model at the estimates."""
    simulation = ModelSimulation(model, tau, r, rng)
    normalize = simulation.normalize if options.normalize is None else options.normalize
    m_step = paper_m_step(simulation.constraints, normalize and simulation.estimates[1])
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
        graphs = list(filter(is_graph, model.basic_RVs))
        if not graphs:
            raise ValueError("saem needs a model with a DecomposableGraph, but this one has none.")
        terms = density_terms(model, without=graphs)
        likelihoods = [found for term in terms if (found := as_likelihood(term))]
        self._tau = _Hyperparameter(model, "tau", tau, [found.phi for found in likelihoods])
        self._r = _Hyperparameter(model, "r", r, [_r_of(graph) for graph in graphs])
        self.estimates = (self._tau.is_estimated, self._r.is_estimated)
        self.start = (self._tau.start, self._r.start)
        if not any(self.estimates):
            raise ValueError(
                "saem has nothing to estimate. Pass a scalar pm.Data, as it is, for the tau of a "
                "GraphicalNormal or the r of a DecomposableGraph, and do not hold it fixed."
            )

        uses = model.replace_rvs_by_values([_r_of(graph) for graph in graphs])
        self._r.refuse_other_uses([*terms, *(use for use in uses if not self._r.is_(use))])
        for term in terms:
            found = as_likelihood(term)
            uses += found[:-1] if found and self._tau.is_(found.phi) else [term]
        self._tau.refuse_other_uses(uses)

        counted = [graph for graph in graphs if self._r.is_(_r_of(graph))]
        self._describe_prior(counted or graphs[:1])
        data_sets = [found for found in likelihoods if self._tau.is_(found.phi)]
        self._compile(model, [model.rvs_to_values[graph] for graph in counted], data_sets, rng)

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

    def _describe_prior(self, graphs: list[TensorVariable]) -> None:
        priors = [constraints_of(*graph.owner.inputs[-2:]) for graph in graphs]
        self.constraints, self.n_nodes = priors[0], priors[0].n_nodes
        self.normalize = bool(graphs[0].owner.op.normalize)
        kinds = {
            (
                bool(graph.owner.op.normalize),
                prior.n_nodes,
                prior.required.tobytes(),
                prior.forbidden.tobytes(),
                prior.max_clique,
            )
            for graph, prior in zip(graphs, priors, strict=True)
        }
        if len(kinds) > 1:
            raise ValueError(
                f"The graphs {listed(graph.name for graph in graphs)} share r, so saem needs them "
                "to have the same n_nodes, constraints and normalize. Hold r fixed, or give it a "
                "prior and use pm.sample."
            )

    def _compile(
        self,
        model: pm.Model,
        graphs: list[TensorVariable],
        data_sets: list[Likelihood],
        rng: np.random.Generator,
    ) -> None:
        self.finish(*self.start)
        self._point = model.initial_point(int(rng.integers(2**30)))
        model.check_start_vals(self._point)
        steps = instantiate_steppers(model, *assign_step_methods(model), initial_point=self._point)
        self._step = CompoundStep(steps if isinstance(steps, list) else [steps])
        start_chain(self._step, rng, _WARM_UP_DRAWS, 0)
        self._warm_up = _WARM_UP_DRAWS
        self._splits = (len(graphs), len(graphs) + len(data_sets))
        outputs = [*graphs, *(found.graph for found in data_sets)]
        outputs += [value for found in data_sets for value in found[1:]]
        self._read = PointFunction(model, outputs, None)

    def _draw(self) -> tuple[float, float, float]:
        self._point = self._step.step(self._point)[0]
        values, (first, second) = self._read(self._point), self._splits
        n_edges = sum(np.count_nonzero(graph) / 2 for graph in values[:first]) / max(first, 1)
        tau_count = trace = 0.0
        for graph, data in zip(values[first:second], evidence_of(values[second:]), strict=True):
            tau_count += data.delta * len(graph) + np.count_nonzero(graph)
            trace += mean_precision_trace(
                graph.copy(), data.delta + data.n, data.posterior_location
            )
        return n_edges, tau_count, trace


def _r_of(graph: TensorVariable) -> TensorVariable:
    return graph.owner.inputs[-3]


def _uncast(value: TensorVariable) -> TensorVariable:
    is_cast = value.owner and isinstance(getattr(value.owner.op, "scalar_op", None), Cast)
    return value.owner.inputs[0] if is_cast else value


class _Hyperparameter:
    """tau or r: the data variable that holds it, if any, and whether it is to be estimated."""

    def __init__(self, model: pm.Model, role: str, given: Any, uses: list[TensorVariable]) -> None:
        self._role = role
        uses = list(dict.fromkeys(map(_uncast, uses)))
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
        return self.is_estimated and _uncast(value) is self._data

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
