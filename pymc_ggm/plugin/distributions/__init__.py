"""The distributions. Importing any of them fits the package into PyMC, here and nowhere else.

PyMC has no hooks where it makes a result or a prediction, so a few of its functions are wrapped.
Each runs as it was called, and other models are left alone.
"""

import inspect
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
import pymc as pm
import pymc.backends.arviz
import pymc.backends.zarr
import pymc.initial_point
import pymc.stats.log_density
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.multivariate import PrecisionMvNormalRV
from pymc.logprob.abstract import _logprob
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
from pymc_ggm.plugin.distributions.cholesky import starts_at
from pymc_ggm.plugin.expressions import is_a, is_indexing, is_inverse, operand, origin
from pymc_ggm.plugin.forms import leading_indices, one_matrix
from pymc_ggm.plugin.model_reader import TableVariables
from pymc_ggm.plugin.ops import inverse_root
from pymc_ggm.plugin.records import add_records, keeping_rows
from pymc_ggm.plugin.steps.methods import GraphMetropolis
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs
from pymc_ggm.plugin.variables import (
    GraphicalNormalRV,
    GraphPriorRV,
    HyperInverseWishartRV,
    PluginVariable,
    SparsePrecisionRV,
    parameters_of,
)


def wrap(owner: Any, name: str, hook: Callable[[Callable[[], Any], dict[str, Any]], Any]) -> None:
    """Pass each call of a function of PyMC's to a hook, ready to make, with its named arguments."""
    if (original := getattr(owner, name, None)) is None:
        message = (
            f"PyMC {pm.__version__} has no {name}, on which pymc_ggm relies to describe and guard "
            "its models. Some summaries will refuse, and predictions may ignore the data. Upgrade "
            "pymc-ggm, or install an earlier PyMC."
        )
        return warn_at_call(message, RuntimeWarning)

    @wraps(original)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(original).bind(*args, **kwargs).arguments
        return hook(partial(original, *args, **kwargs), given)

    setattr(owner, name, wrapper)


def _is_ours(values: Any) -> bool:
    return any(is_a(each, PluginVariable) for each in ancestors(values))


def describe(call: Any, given: dict[str, Any]) -> Any:
    """Add records to the results of our models alone, and let no fault cost the user the draws."""
    result, model = call(), given.get("model") or getattr(given.get("self"), "model", None)
    if _is_ours(getattr(model, "basic_RVs", [])):
        try:
            add_records(model, result)
        except Exception as error:
            message = (
                f"pymc_ggm could not describe this model in its result ({error!r}), so summaries "
                "that need its prior or its data will refuse. The draws are not affected."
            )
            warn_at_call(message, UserWarning)
    return result


def _check_quietly(call: Any, given: dict[str, Any]) -> Any:
    """R-hat is 0 / 0 for an entry that never changes, such as one on a graph's diagonal."""
    with np.errstate(invalid="ignore" if _is_ours(given["model"].free_RVs) else None):
        return call()


def _check_predictions(call: Any, given: dict[str, Any]) -> Any:
    """Refuse to draw from its prior, beside posterior draws, what the data have informed."""
    returned, kept = call(), given.get("vars_in_trace") or []
    drawn = list(ancestors(given.get("outputs", []), blockers=kept))
    _warn_of_tilt([each for each in drawn if each not in kept])
    if not kept:
        return returned
    variables = given.get("basic_rvs") or []
    observed = getattr(given.get("model"), "observed_RVs", None) or [
        each for each in variables if hasattr(each.tag, "observations")
    ]
    for variable in drawn:
        if is_a(variable, GraphicalNormalRV) and (variable not in kept or variable in returned[1]):
            raise _ignores_data("pm.sample_posterior_predictive")
    for variable in drawn:
        # Some versions of PyMC also redraw a precision whose scales were not kept.
        if is_a(variable, SparsePrecisionRV) and variable in kept and variable in returned[1]:
            variable = origin(parameters_of(variable).scales)
        is_dropped = is_a(variable, PluginVariable) and variable not in [*kept, *observed]
        if is_dropped and variable in set(ancestors(observed)):
            raise ValueError(
                f"The result has no draws of {variable.name!r}, so predictions would take it from "
                "its prior and ignore the data. List it in pm.sample's var_names. For a "
                "HyperInverseWishart, pymc_ggm.posterior_predictive(result) restores it."
            )
    return returned


def _drop_whole_tables(call: Any, given: dict[str, Any]) -> Any:
    """Keep ArviZ from taking the likelihood of a whole table for that of one observation."""
    terms = getattr(returned := call(), "log_likelihood", returned)
    for table in pm.modelcontext(given.get("model")).observed_RVs:
        if is_a(TableVariables.of(table).distribution, GraphicalNormalRV) and table.name in terms:
            del terms[table.name]
            warn_at_call(
                f"The log likelihood of {table.name!r} is left out: a GraphicalNormal has one for "
                "its whole table, on which LOO would be wrong. pymc_ggm.add_log_likelihood(result) "
                "gives one for each row.",
                UserWarning,
            )
    return returned


def _add_starts(call: Any, given: dict[str, Any]) -> Any:
    """PyMC would pass over the start of a `SparseCholeskyCov`, which is no free variable."""
    for variable, start in list((starts := call()).items()):
        starts |= starts_at(given["model"], variable, start)
    return starts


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


class _OurNormal(PrecisionMvNormalRV):
    """Normal rows whose covariance is made from our matrices, and which get a density of their own.

    PyMC's raises on a batch of precisions, or is silently wrong when there are as many rows as
    columns. Under one covariance, its gradient builds a matrix for each row.
    """


@_logprob.register(_OurNormal)
def _normal_logp(op: Any, values: Any, rng: Any, size: Any, mean: Any, tau: Any, **_: Any) -> Any:
    residuals, indices = values[0] - mean, leading_indices(tau) if is_indexing(tau) else None
    if (one := one_matrix(tau)) is not None:
        factors = inverse_root(operand(one)).T if is_inverse(one) else pt.linalg.cholesky(one)
        squares, indices = ((residuals @ factors) ** 2).sum(axis=-1), None
    else:
        # Factor each precision once, however many rows have picked it from a stack.
        factors = pt.linalg.cholesky(tau if indices is None else operand(tau))
        squares = ((tau * residuals[..., None, :]).sum(axis=-1) * residuals).sum(axis=-1)
    log_roots = pt.log(pt.diagonal(factors, axis1=-2, axis2=-1)).sum(axis=-1)
    logp = log_roots[indices or ...] - (squares + residuals.shape[-1] * np.log(2 * np.pi)) / 2
    return check_parameters(logp, abs(log_roots) < np.inf, msg="the matrix is positive definite")


@node_rewriter([MvNormalRV, PrecisionMvNormalRV])
def _take_normals(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    rng, size, mean, tau = node.inputs
    if isinstance(node.op, MvNormalRV):
        tau = None if (cov := one_matrix(tau)) is None else pt.linalg.inv(cov)
    if tau is None or isinstance(node.op, _OurNormal) or not _is_ours([tau]):
        return None
    return _OurNormal.rv_op(mean, tau, method=node.op.method, rng=rng, size=size).owner.outputs


specialization_ir_rewrites_db.register("pymc_ggm_normal", _take_normals, "basic")
pm.step_methods.STEP_METHODS.extend([GraphMetropolis, PrecisionGibbs])
_CONVERTER = "InferenceDataConverter" if pm.__version__.startswith("5.") else "DataTreeConverter"
wrap(getattr(pymc.backends.arviz, _CONVERTER, None), "to_inference_data", describe)
wrap(pm.sampling.mcmc, "_sample_external_nuts", describe)
wrap(pymc.backends.zarr.ZarrTrace, "to_inferencedata", describe)
wrap(pm.sampling.mcmc, "run_convergence_checks", _check_quietly)
wrap(pm, "sample_posterior_predictive", keeping_rows)
wrap(pm.sampling.forward, "compile_forward_sampling_function", _check_predictions)
wrap(pymc.stats.log_density, "compute_log_density", _drop_whole_tables)
wrap(pymc.initial_point, "convert_str_to_rv_dict", _add_starts)
