"""SAEM's simulation step on a user's model, whose tau and r are `pm.Data`."""

import math
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep, flatten_steps
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_ggm.data.arguments import positive, probability
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.exceptions import DataWarning
from pymc_ggm.gaussian.hiw import mean_precision_trace
from pymc_ggm.inference.saem import (
    BLOCK,
    Maximizer,
    Path,
    SaemOptions,
    SaemResult,
    conclude,
    follow_schedule,
)
from pymc_ggm.inference.workers import Workers
from pymc_ggm.plugin import slab
from pymc_ggm.plugin.compat import start_chain
from pymc_ggm.plugin.expressions import is_a, is_fixed, origin, present_value
from pymc_ggm.plugin.model_reader import density_terms
from pymc_ggm.plugin.ops import CovarianceDensity, MarginalLikelihood
from pymc_ggm.plugin.steps.base import BlockStep, PointFunction, evidence_at
from pymc_ggm.plugin.variables import (
    GraphPriorRV,
    SparsePrecisionRV,
    constraints_of,
    eta_of,
    parameters_of,
    rules_of,
)
from pymc_ggm.samplers.decomposable.prior import paper_m_step
from pymc_ggm.samplers.protocol import MStep, SaemStatistics
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior

_WARM_UP_DRAWS = 200


def estimate_on_model(
    model: Any, tau: Any, r: Any, options: SaemOptions, rng: np.random.Generator, workers: Workers
) -> SaemResult:
    """Run SAEM on a model, and leave the model at the estimates."""
    simulation = ModelSimulation(model, tau, r, rng)
    m_step = simulation.m_step(options.normalize)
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


class TauTerm(NamedTuple):
    """A log density's term. ``statistics(tau, *inputs)`` is its ``tau_count`` and ``trace``."""

    tau: Any
    inputs: Any
    statistics: Callable[..., tuple[float, float]]


class ModelSimulation:
    """One chain over all of a model's variables, compiled once, that follows tau and r.

    Each of ``tau`` and ``r`` is a `pm.Data` or its name, None to find it, or a number to hold it
    fixed. In ``start``, one that is neither a number nor data is NaN.
    """

    def __init__(self, model: pm.Model | None, tau: Any, r: Any, rng: np.random.Generator) -> None:
        if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
            raise ValueError("saem needs data, or a model: as model=, or as the context.")
        graphs = _graphs_in(model)
        terms, others = _split_terms(model, graphs)
        taus = [term.tau for term in terms]
        rs = model.replace_rvs_by_values([parameters_of(graph).r for graph in graphs])
        self._tau = _Hyperparameter(model, "tau", tau, taus)
        self._r = _Hyperparameter(model, "r", r, rs)
        self.estimates = (self._tau.is_estimated, self._r.is_estimated)
        self.start = (self._tau.start, self._r.start)
        if not any(self.estimates):
            raise ValueError(
                "saem has nothing to estimate. Pass a scalar pm.Data, as it is, for a "
                "distribution's tau or r, and do not hold it fixed."
            )
        others += [value for term in terms for value in term.inputs]
        self._r.refuse_other_uses([*others, *taus, *(r for r in rs if not self._r.is_(r))])
        self._tau.refuse_other_uses([*others, *rs, *(t for t in taus if not self._tau.is_(t))])
        counted = [graph for graph, r in zip(graphs, rs, strict=True) if self._r.is_(r)]
        self._graph = _shared_prior(counted or graphs[:1])
        self._has_slab = is_a(self._graph, SparsePrecisionRV)
        self.n_nodes = constraints_of(self._graph).n_nodes

        self.finish(*self.start)
        self._point = model.initial_point(int(rng.integers(2**30)))
        model.check_start_vals(self._point)
        with warnings.catch_warnings():
            if self._tau.is_estimated and not self._has_slab:
                # The scale that this tau states is only a start.
                warnings.filterwarnings("ignore", "The standard deviation of", DataWarning)
            methods = assign_step_methods(model)
            steps = instantiate_steppers(model, *methods, initial_point=self._point)
        self._step = CompoundStep(steps if isinstance(steps, list) else [steps])
        for method in flatten_steps(self._step):
            # A pilot would size the draws for values that SAEM is about to leave.
            if isinstance(method, BlockStep):
                method.runs_pilot = False
        start_chain(self._step, rng, _WARM_UP_DRAWS, 0)
        self._warm_up = _WARM_UP_DRAWS
        with_tau = [term for term in terms if self._tau.is_(term.tau)]
        self._read = PointFunction(model, [counted or graphs[:1], with_tau], None)

    def m_step(self, normalize: bool | None) -> MStep:
        """Give the M-step of the graph's prior, normalised as that is unless the user says."""
        normalize = self._graph.owner.op.normalize if normalize is None else normalize
        normalize, constraints = bool(normalize and self.estimates[1]), constraints_of(self._graph)
        if not self._has_slab:
            return paper_m_step(constraints, normalize)
        # One that is neither estimated nor a single number is averaged over the usual hyperprior.
        r = parameters_of(self._graph).r
        fixed = [self.start[0], present_value(r)[()] if r.ndim and is_fixed(r) else self.start[1]]
        tau, r = (
            None if is_free or np.isnan(value).any() else value
            for value, is_free in zip(fixed, self.estimates, strict=True)
        )
        variances = np.ones(self.n_nodes)
        return SpikeSlabPrior(tau, r, constraints, variances, eta_of(self._graph)).m_step(False)

    def simulate(self, tau: float, r: float, tune: bool) -> SaemStatistics:
        """Make a short run at these values, and give its mean statistics."""
        self.finish(tau, r)
        for method in flatten_steps(self._step):
            method.tune = True
        if not tune:
            self._step.stop_tuning()
        for _ in range(self._warm_up):
            self._point = self._step.step(self._point)[0]
        self._warm_up = 0
        # A large graph's statistics are sums of many terms, so few draws pin them down.
        n_draws = min(max(150 // self.n_nodes, 4), 30)
        return SaemStatistics(*np.mean([self._draw() for _ in range(n_draws)], axis=0))

    def finish(self, tau: float, r: float) -> None:
        """Leave the model at these values."""
        self._tau.set(tau)
        self._r.set(r)

    def _draw(self) -> tuple[float, ...]:
        self._point = self._step.step(self._point)[0]
        graphs, terms = self._read(self._point)
        n_edges = sum(np.count_nonzero(np.triu(each, 1)) for each in graphs) / max(len(graphs), 1)
        totals = np.sum([(0, 0), *(x.statistics(x.tau, *x.inputs) for x in terms)], axis=0)
        # The slab's M-step holds the constant of one graph, so it takes one graph's statistics.
        return n_edges, *totals / (max(len(terms), 1) if self._has_slab else 1)


def _graphs_in(model: pm.Model) -> list[TensorVariable]:
    graphs = [variable for variable in model.basic_RVs if is_a(variable, GraphPriorRV)]
    if not graphs:
        raise ValueError("saem needs a model with a DecomposableGraph or a SparsePrecision.")
    if len({type(graph.owner.op) for graph in graphs}) > 1:
        raise ValueError(
            "saem cannot serve a DecomposableGraph and a SparsePrecision at once, since tau and r "
            "mean different things in them."
        )
    return graphs


def _split_terms(model: pm.Model, graphs: list[Any]) -> tuple[list[TauTerm], list[TensorVariable]]:
    """Give the terms whose tau can be estimated, and all others but the graphs' own weights."""
    terms, others = [], []
    for graph in (each for each in graphs if is_a(each, SparsePrecisionRV)):
        given = parameters_of(graph)
        tau, *inputs = model.replace_rvs_by_values([given.tau, graph, given.scales, given.eta])
        terms.append(TauTerm(tau, inputs, slab.statistics))
    for term in density_terms(model, without=graphs):
        if is_a(term, MarginalLikelihood | CovarianceDensity):
            *inputs, tau = term.owner.inputs
            statistics = _of_table if is_a(term, MarginalLikelihood) else _of_covariance
            terms.append(TauTerm(tau, inputs, statistics))
        else:
            others.append(term)
    return terms, others


def _of_table(tau: Any, graph: Any, scatter: Any, n: Any, delta: Any) -> tuple[float, float]:
    location = evidence_at(scatter, n, delta, tau).posterior_location
    trace = mean_precision_trace(graph.copy(), float(delta + n), location)
    return delta * len(graph) + np.count_nonzero(graph), trace


def _of_covariance(tau: Any, graph: Any, covariance: Any, delta: Any) -> tuple[float, float]:
    return delta * len(graph) + np.count_nonzero(graph), np.trace(np.linalg.inv(covariance))


def _shared_prior(graphs: list[TensorVariable]) -> TensorVariable:
    priors = [(bool(graph.owner.op.normalize), constraints_of(graph)) for graph in graphs]
    if len({(normalize, rules_of(x).tobytes(), x.max_clique) for normalize, x in priors}) > 1:
        raise ValueError(
            f"The graphs {listed(graph.name for graph in graphs)} share r, so saem needs them to "
            "have the same n_nodes, constraints and normalize. Hold r fixed, or give it a prior "
            "and use pm.sample."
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
        if self.is_estimated and self._data in set(ancestors(expressions)):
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
