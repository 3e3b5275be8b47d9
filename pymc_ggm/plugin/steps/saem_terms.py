"""What SAEM needs of a model with either kind of graph: where tau and r are, and statistics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.gaussian.hiw import mean_precision_trace
from pymc_ggm.plugin.steps.terms import as_likelihood, density_terms, evidence_at
from pymc_ggm.plugin.tensors.covariance_density import CovarianceDensity
from pymc_ggm.plugin.tensors.expressions import is_a
from pymc_ggm.plugin.tensors.graph_variable import DecomposableGraphRV, constraints_of
from pymc_ggm.plugin.tensors.matrix_variables import SparsePrecisionRV
from pymc_ggm.samplers.decomposable.prior import paper_m_step
from pymc_ggm.samplers.protocol import MStep
from pymc_ggm.samplers.spike_slab.prior import UnrestrictedPrior
from pymc_ggm.samplers.spike_slab.target import SHAPE


class Graph(NamedTuple):
    """A variable whose prior takes r."""

    variable: TensorVariable
    r: TensorVariable
    constraints: Constraints

    @property
    def normalize(self) -> bool:
        return bool(self.variable.owner.op.normalize)

    def m_step(self, normalize: bool) -> MStep:
        if is_a(self.variable, DecomposableGraphRV):
            return paper_m_step(self.constraints, normalize)
        variances = np.ones(self.constraints.n_nodes)
        return UnrestrictedPrior(None, None, self.constraints, variances).m_step(normalize)


class TauTerm(NamedTuple):
    """A term of the log density that takes tau.

    ``statistics`` turns the values of its other ``inputs`` into its ``tau_count`` and ``trace``.
    """

    tau: TensorVariable
    inputs: list[TensorVariable]
    statistics: Callable[..., tuple[float, float]]


def graphs_in(model: pm.Model) -> list[Graph]:
    graphs = []
    for variable in model.basic_RVs:
        inputs = variable.owner.inputs
        if is_a(variable, DecomposableGraphRV):
            graphs.append(Graph(variable, inputs[-3], constraints_of(*inputs[-2:])))
        elif is_a(variable, SparsePrecisionRV):
            graphs.append(Graph(variable, inputs[-4], constraints_of(inputs[-3])))
    if not graphs:
        raise ValueError(
            "saem needs a model with a DecomposableGraph or a SparsePrecision, but this one has "
            "none."
        )
    if len({type(graph.variable.owner.op) for graph in graphs}) > 1:
        raise ValueError(
            "saem cannot serve a DecomposableGraph and a SparsePrecision at once, since tau and r "
            "mean different things in them."
        )
    return graphs


def split_terms(model: pm.Model, graphs: list[Graph]) -> tuple[list[TauTerm], list[TensorVariable]]:
    """Give the terms whose tau can be estimated, and all others but the graphs' own weights."""
    with_tau, others = [], []
    for variable, _, _ in graphs:
        if is_a(variable, SparsePrecisionRV):
            tau, *inputs = model.replace_rvs_by_values([*variable.owner.inputs[-2:], variable])
            with_tau.append(TauTerm(tau, inputs, _of_slab))
    for term in density_terms(model, without=[graph.variable for graph in graphs]):
        if as_likelihood(term) or is_a(term, CovarianceDensity):
            *inputs, tau = term.owner.inputs
            statistics = _of_table if as_likelihood(term) else _of_covariance
            with_tau.append(TauTerm(tau, inputs, statistics))
        else:
            others.append(term)
    return with_tau, others


def _of_table(tau: Any, graph: Any, scatter: Any, n: Any, delta: Any) -> tuple[float, float]:
    location = evidence_at(scatter, n, delta, tau).posterior_location
    trace = mean_precision_trace(graph.copy(), float(delta + n), location)
    return delta * len(graph) + np.count_nonzero(graph), trace


def _of_covariance(tau: Any, graph: Any, covariance: Any, delta: Any) -> tuple[float, float]:
    return delta * len(graph) + np.count_nonzero(graph), np.trace(np.linalg.inv(covariance))


def _of_slab(tau: Any, scales: np.ndarray, precision: np.ndarray) -> tuple[float, float]:
    edges = np.triu(precision, 1) / np.sqrt(np.outer(scales, scales)) / SHAPE
    return float(np.count_nonzero(edges)), (edges**2).sum()
