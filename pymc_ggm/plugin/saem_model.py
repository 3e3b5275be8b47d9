"""SAEM's simulation step on a user's model, whose tau and r are `pm.Data`."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep, flatten_steps
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ggm.data.arguments import positive, probability
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.exceptions import DataWarning
from pymc_ggm.inference import saem
from pymc_ggm.inference.saem import SaemOptions, SaemResult
from pymc_ggm.inference.workers import Workers
from pymc_ggm.plugin import variables
from pymc_ggm.plugin.expressions import PointFunction, is_a, is_fixed, origin, present_value, reads
from pymc_ggm.plugin.model_reader import TableVariables, collapsed_table
from pymc_ggm.plugin.ops import log_h
from pymc_ggm.plugin.steps.base import BlockStep
from pymc_ggm.plugin.variables import constraints_of, eta_of, parameters_of, rules_of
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
    maximize = saem.Maximizer(math.comb(simulation.n_nodes, 2), simulation.estimates, 1e-12, m_step)
    starts = zip((options.tau_start, options.r_start), simulation.hyperparameters, strict=True)
    tau, r = (wish if wish and each.users else each.start for wish, each in starts)
    path = saem.Path(simulation, maximize, (tau, r), options.schedule == "paper")

    def advance(average: bool) -> float:
        path.iterate(saem.BLOCK, average)
        return 0.0

    try:
        stopped_drifting = saem.follow_schedule([path], advance, workers)
    finally:
        simulation.finish(*(path.steps[-1][:2] if path.steps else path.now))
    return saem.conclude([path], stopped_drifting)


def start_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Prepare any step for a chain. PyMC 5 only gives it a generator."""
    if hasattr(step, "setup_chain"):
        return step.setup_chain(rng, tune, draws)
    return step.set_rng(rng)


class ModelSimulation:
    """One chain over all of a model's variables, compiled once, that follows tau and r.

    Each of ``tau`` and ``r`` is a `pm.Data` or its name, None to find it, or a number to hold it
    fixed.
    """

    def __init__(self, model: pm.Model | None, tau: Any, r: Any, rng: np.random.Generator) -> None:
        if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
            raise ValueError("saem needs data, or a model: as model=, or as the context.")
        if not (graphs := [x for x in model.basic_RVs if is_a(x, variables.GraphPriorRV)]):
            raise ValueError("saem needs a model with a DecomposableGraph or a SparsePrecision.")
        if len({type(graph.owner.op) for graph in graphs}) > 1:
            raise ValueError(
                "saem cannot serve a DecomposableGraph and a SparsePrecision at once, since tau "
                "and r mean different things in them."
            )
        tau, r = _Hyperparameter(model, "tau", tau), _Hyperparameter(model, "r", r)
        self.hyperparameters, self.estimates = (tau, r), (bool(tau.users), bool(r.users))
        if not any(self.estimates):
            raise ValueError(
                "saem has nothing to estimate. Pass a scalar pm.Data, as it is, for a "
                "distribution's tau or r, and do not hold it fixed."
            )
        graphs = [cells.distribution for cells in r.users] or graphs[:1]
        priors = [(bool(x.owner.op.normalize), constraints_of(x)) for x in graphs]
        if len({(normalize, rules_of(x).tobytes(), x.max_clique) for normalize, x in priors}) > 1:
            raise ValueError(
                f"The graphs {listed(graph.name for graph in graphs)} share r, so saem needs them "
                "to have the same n_nodes, constraints and normalize. Hold r fixed, or give it a "
                "prior and use pm.sample."
            )
        self._graph, self.n_nodes = graphs[0], priors[0][1].n_nodes
        self._has_slab = is_a(self._graph, variables.SparsePrecisionRV)

        self.finish(tau.start, r.start)
        self._point = model.initial_point(int(rng.integers(2**30)))
        model.check_start_vals(self._point)
        with warnings.catch_warnings():
            if tau.users and not self._has_slab:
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
        n_edges = sum(pt.neq(pt.triu(graph, 1), 0).sum() for graph in graphs) / len(graphs)
        self._read = PointFunction(model, [n_edges, [*map(_of_tau, tau.users)]], None)

    def m_step(self, normalize: bool | None) -> MStep:
        """Give the M-step of the graph's prior, normalised as that is unless the user says."""
        normalize = self._graph.owner.op.normalize if normalize is None else normalize
        if not self._has_slab:
            return paper_m_step(constraints_of(self._graph), bool(normalize and self.estimates[1]))
        # One that is neither estimated nor fixed is averaged over the usual hyperprior.
        tau, r = (None if each.users else each.value for each in self.hyperparameters)
        given = constraints_of(self._graph), np.ones(self.n_nodes), eta_of(self._graph)
        return SpikeSlabPrior(tau, r, *given).m_step(False)

    def simulate(self, tau: float, r: float, tune: bool) -> SaemStatistics:
        """Make a short run at these values, and give its mean statistics."""
        self.finish(tau, r)
        for method in flatten_steps(self._step):
            method.tune = True
        if not tune:
            self._step.stop_tuning()
        # A large graph's statistics are sums of many terms, so few draws pin them down.
        n_draws, found = min(max(150 // self.n_nodes, 4), 30), []
        for _ in range(self._warm_up + n_draws):
            self._point = self._step.step(self._point)[0]
            n_edges, terms = self._read(self._point)
            # The slab's M-step holds the constant of one graph, so it takes one graph's statistics.
            n_graphs = max(len(terms), 1) if self._has_slab else 1
            found.append([n_edges, *np.sum([(0, 0), *terms], axis=0) / n_graphs])
        self._warm_up = 0
        return SaemStatistics(*np.mean(found[-n_draws:], axis=0))

    def finish(self, tau: float, r: float) -> None:
        """Leave the model at these values."""
        for each, value in zip(self.hyperparameters, (tau, r), strict=True):
            if each.data is not None:
                each.data.set_value(np.asarray(value, each.data.dtype))


def _of_tau(cells: TableVariables) -> tuple[TensorVariable, TensorVariable]:
    """Give the ``tau_count`` and the ``trace`` of one variable that has tau."""
    drawn, given = cells.distribution, parameters_of(cells.distribution)
    if is_a(drawn, variables.SparsePrecisionRV):
        edges = pt.triu(drawn, 1) / pt.sqrt(pt.outer(given.scales, given.scales)) / (2 * given.eta)
        return pt.neq(edges, 0).sum(), (edges**2).sum()
    if is_a(drawn, variables.GraphicalNormalRV):
        # The mean precision is twice the slope of the posterior's log constant.
        scatter, n = collapsed_table(cells).scatter(drawn)
        location = scatter + given.phi * pt.eye(scatter.shape[0])
        precision = 2 * pt.grad(log_h(given.graph, given.delta + n, location), location)
    else:
        precision = pt.linalg.inv(drawn)
    return given.delta * precision.shape[0] + given.graph.sum(), pt.diag(precision).sum()


class _Hyperparameter:
    """tau or r: the data variable that holds it, if any, and the ``users`` that estimate it.

    Its ``value`` is None unless the model has a single fixed one. ``start`` is that, if a number.
    """

    def __init__(self, model: pm.Model, role: str, given: Any) -> None:
        slots, others = {}, [*model.potentials, *map(model.rvs_to_values.get, model.observed_RVs)]
        for cells in {x.name: x for x in map(TableVariables.of, model.basic_RVs)}.values():
            inputs, op = list(cells.distribution.owner.inputs), cells.distribution.owner.op
            # A scalar phi is tau. The parameters come after the generator and the size.
            names = [{"phi": "tau"}.get(name, name) for name in getattr(op, "parameters", ())]
            if role in names and cells.distribution.ndim == 2:
                slots[cells.name] = cells, origin(inputs.pop(2 + names.index(role)))
            others += inputs
        uses = list(dict.fromkeys(use for _, use in slots.values()))
        self.data = data = _chosen_data(model, role, given, uses)
        self.users = [x for x, use in slots.values() if use is data and not isinstance(given, Real)]
        self.value: Any = present_value(*uses)[()] if len(uses) == 1 and is_fixed(*uses) else None
        if data is not None:
            value = given if isinstance(given, Real) else data.get_value()[()]
            self.value = (positive if role == "tau" else probability)(role, value)
            if "float" not in data.dtype:
                raise ValueError(
                    f"{role} is the pm.Data {data.name!r}, which can hold only integers. Create it "
                    f"from a float, such as {self.value}."
                )
        self.start = math.nan if self.value is None or np.ndim(self.value) else float(self.value)
        if isinstance(given, Real) and given != self.start:
            raise ValueError(
                f"{role}={given} cannot be set, because the model's {role} is not a scalar pm.Data."
            )
        if self.users and reads(model, others + [x for x in uses if x is not data], [data]):
            raise ValueError(
                f"The model also uses {data} other than as {role} itself, so SAEM's M-step would "
                "not maximise its likelihood. Hold it fixed, or give it a prior and use pm.sample."
            )


def _chosen_data(model: pm.Model, role: str, given: Any, uses: list[TensorVariable]) -> Any:
    candidates = [use for use in uses if isinstance(use, SharedVariable) and use.ndim == 0]
    names = listed(data.name for data in candidates)
    if isinstance(given, str | Variable):
        chosen = model.named_vars.get(given) if isinstance(given, str) else given
        if not any(chosen is data for data in candidates):
            raise ValueError(
                f"{role}={shown(given)} is not a scalar pm.Data that the model passes, as it is, "
                f"for {role}. Those are: {names or 'none'}."
            )
        return chosen
    if not isinstance(given, Real | None):
        raise TypeError(f"{role} must be a pm.Data, its name or a number, got {shown(given)}.")
    if len(candidates) > 1:
        raise ValueError(f"The model has several {role} ({names}). Name one with {role}=.")
    return next(iter(candidates), None)
