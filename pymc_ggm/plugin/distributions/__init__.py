"""The distributions. Importing any of them fits the package into PyMC, here and nowhere else.

PyMC has no hooks where it makes a result or a prediction, so four of its functions are wrapped.
Each runs as it was called, and other models are left alone.
"""

from typing import Any

import pymc as pm
import pymc.backends.zarr
import pytensor.tensor as pt
from pymc.distributions.multivariate import PrecisionMvNormalRV
from pymc.logprob.rewriting import specialization_ir_rewrites_db
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV
from pytensor.tensor.random.op import vectorize_random_variable

from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.plugin.compat import ResultConverter
from pymc_ggm.plugin.expressions import is_a
from pymc_ggm.plugin.records import after, describe
from pymc_ggm.plugin.steps.methods import GraphMetropolis
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs
from pymc_ggm.plugin.variables import (
    GraphicalNormalRV,
    GraphPriorRV,
    HyperInverseWishartRV,
    PluginVariable,
    parameters_of,
)


def _check_predictions(returned: Any, given: dict[str, Any]) -> None:
    """Refuse to draw from its prior, beside posterior draws, what the data have informed."""
    kept = given.get("vars_in_trace") or []
    drawn = list(ancestors(given.get("outputs", []), blockers=kept))
    _warn_of_tilt([each for each in drawn if each not in kept])
    if not kept:
        return
    variables = given.get("basic_rvs") or []
    observed = getattr(given.get("model"), "observed_RVs", None) or [
        each for each in variables if hasattr(each.tag, "observations")
    ]
    for variable in drawn:
        if is_a(variable, GraphicalNormalRV) and (variable not in kept or variable in returned[1]):
            raise _ignores_data("pm.sample_posterior_predictive")
    for variable in drawn:
        is_dropped = is_a(variable, PluginVariable) and variable not in [*kept, *observed]
        if is_dropped and variable in set(ancestors(observed)):
            raise ValueError(
                f"The result has no draws of {variable.name!r}, so predictions would take it from "
                "its prior and ignore the data. List it in pm.sample's var_names. For a "
                "HyperInverseWishart, pymc_ggm.posterior_predictive(result) restores it."
            )


def _warn_of_tilt(drawn: list[Variable]) -> None:
    for graph in (x for x in drawn if is_a(x, GraphPriorRV) and x.owner.op.normalize is False):
        given = parameters_of(graph)
        if rvs_in_graph([given.r, getattr(given, "tau", given.r)]).intersection(drawn):
            warn_at_call(
                f"These draws of {graph.name!r} are not from the prior that pm.sample uses. They "
                "follow the hyperpriors as written, which normalize=False tilts toward other "
                "numbers of edges. Leave normalize=False out, or call pm.sample without the data.",
                UserWarning,
            )


@_vectorize_node.register(GraphicalNormalRV)
@_vectorize_node.register(HyperInverseWishartRV)
def _vectorize(op: PluginVariable, node: Apply, *inputs: Any) -> Any:
    """Stop `pm.vectorize_over_posterior` from giving a model's table a covariance of the prior."""
    if (name := node.default_output().name) is None:
        return vectorize_random_variable(op, node, *inputs)
    if isinstance(op, GraphicalNormalRV):
        raise _ignores_data("pm.vectorize_over_posterior")
    raise ValueError(
        f"Vectorizing {name!r} would take it from its prior and ignore any data on it. List it in "
        "input_rvs, or use pm.sample_posterior_predictive."
    )


def _ignores_data(tool: str) -> ValueError:
    return ValueError(
        f"{tool} cannot draw a GraphicalNormal: its covariance is integrated out, so the draws "
        "would take a new one from the prior and ignore the data. Use "
        "pymc_ggm.posterior_predictive(result), which conditions on them, or write the model with "
        "HyperInverseWishart and pm.MvNormal. For the model's other variables, leave this one out."
    )


@node_rewriter([PrecisionMvNormalRV])
def _use_covariance(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Give a batch of precisions that is made from our matrices the density of covariances.

    PyMC's own raises on a batch, or is silently wrong when there are as many rows as columns.
    """
    rng, size, mean, tau = node.inputs
    if tau.ndim == 2 or not any(is_a(each, PluginVariable) for each in ancestors([tau])):
        return None
    # The transpose changes no number, and keeps PyMC from recognising the inverse again.
    covariance = pt.linalg.inv(tau).mT
    return MvNormalRV(method=node.op.method).make_node(rng, size, mean, covariance).outputs


specialization_ir_rewrites_db.register("pymc_ggm_batched_tau", _use_covariance, "basic")
pm.step_methods.STEP_METHODS.extend([GraphMetropolis, PrecisionGibbs])
after(ResultConverter, "to_inference_data", describe)
after(pm.sampling.mcmc, "_sample_external_nuts", describe)
after(pymc.backends.zarr.ZarrTrace, "to_inferencedata", describe)
after(pm.sampling.forward, "compile_forward_sampling_function", _check_predictions)
