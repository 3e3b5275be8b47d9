"""A precision with zeros anywhere."""

import math
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant, Variable
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from pymc_ggm.compiled.cache import source_key
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.gaussian import slab_constant
from pymc_ggm.plugin import variables
from pymc_ggm.plugin.distributions import base
from pymc_ggm.plugin.expressions import is_fixed, present_value
from pymc_ggm.plugin.ops import KernelOp
from pymc_ggm.plugin.variables import Names, by_pair, eta_of, parameters_of
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior, checked_eta
from pymc_ggm.samplers.spike_slab.starts import sparse_start
from pymc_ggm.samplers.spike_slab.target import DEFAULT_ETA, scale_rates, scale_shape

# Nominal seconds for a chain on the prior to forget its start; a small one needs far fewer.
_BURN_IN_EFFORT = 5.0
_ACCURATE_NODES = 50
# A learned scale is uniform in its log, within this factor of 1.
_LEARNED_REACH = 1e9
_SCALAR = numba.types.Array(numba.float64, 0, "C")


class _Precision(variables.SparsePrecisionRV):
    _print_name = ("SparsePrecision", "\\operatorname{SparsePrecision}")

    @staticmethod
    def draw(rng: Any, r: Any, rules: Any, tau: Any, eta: Any, scales: np.ndarray) -> np.ndarray:
        """Take the end of a fresh chain on the prior, and put it on the given scales."""
        if not (tau > 0 and (scales > 0).all()):
            raise ValueError(f"tau and the scales must be positive, got {tau} and {scales}.")
        graphs, ones = variables.prior_to_draw_from(r, rules), np.ones(len(rules))
        prior = SpikeSlabPrior(float(tau), graphs.r, graphs.constraints, ones, float(eta))
        (sampler := prior.without_data(rng)).warm_up(_BURN_IN_EFFORT)
        roots = np.sqrt(scales / sampler.scales)
        return sampler.precision(rng) * np.outer(roots, roots)


class _NodeScales(PositiveContinuous):
    rv_op = variables.NodeScalesRV(signature="(),(),()->()")

    @classmethod
    def dist(cls, *given: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(each, dtype="float64") for each in given], **kwargs)


@_support_point.register(variables.NodeScalesRV)
def _mean_scales(op: Any, scales: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.zeros_like(scales) + scale_rates(parameters_of(scales).scale ** 2, eta_of(scales))


@_logprob.register(variables.NodeScalesRV)
def _scales_logp(op: Any, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    """An inverse gamma, or a mixture of them over its rate."""
    [scales], (_, _, scale, *fixed) = values, inputs
    reach, eta = (present_value(each).item() for each in fixed)
    ratio, shape = scale_rates(scale**2, eta) / scales, scale_shape(eta)
    if reach == 1:
        in_logs = shape * pt.log(ratio) - ratio - math.lgamma(shape)
    else:
        low, high = (pt.gammainc(shape, ratio * reach**power) for power in (-2, 2))
        in_logs = pt.log((high - low) / (4 * math.log(reach)))
    return check_parameters(in_logs - pt.log(scales), scale > 0, msg="scale > 0")


class SparsePrecision(base.SquareMatrix, Continuous):
    """A precision matrix whose pattern of zeros, its graph, is unknown and may be any.

    It is ``K_ij = sqrt(c_i c_j) L_ij``, where c is one more variable, ``<name>_scales``. A
    positive definite L has the weight ``det(L)**(eta - 1) * exp(-trace(L) / 2)``, times ``1 - r``
    for each zero and ``r * Normal(L_ij | 0, 2 * eta * tau)`` for each edge. This spike and slab
    goes back to Wang (2015). K may be the ``tau`` of any number of `pm.MvNormal` variables.

    Parameters
    ----------
    n_nodes : int, optional
        The number of variables. It may be left to the coordinates of ``dims``.
    r : float, matrix or tensor, default 0.5
        The weight of an edge, between 0 and 1: one number, or a symmetric matrix with one for each
        pair. Only positive definite matrices count, so an edge's prior probability is lower.
    tau : float or tensor, default 0.25
        The spread of the edges, on about the scale of a partial correlation.
    scale : float, vector or tensor, optional
        The rough standard deviation of the variables, or of each. It may be random. By default
        each is learned, under a prior that is uniform in its log from 1e-9 to 1e9, so the graph
        does not depend on the units. State it for forward draws, and where rows are latent.
    eta : float, default 1
        From 0.5 to 100. Under a wide slab, the correlation of a lone pair is LKJ with this shape,
        so values above 1 shrink strong correlations.
    required, forbidden : list of pairs, or mask, optional
        Edges that the graph must have, or must lack, as for `DecomposableGraph`.
    normalize : bool, optional
        A random r or tau keeps the prior that it is given: the density is divided by a close
        approximation of its constant. False leaves that out, which replaces their prior by one
        on far fewer or weaker edges.

    Notes
    -----
    With a leading axis in ``size``, ``shape`` or ``dims`` this gives a stack of the variables
    ``<name>_<label>``. Each has a graph, and r, tau, eta and ``scale`` may have that axis too.

    Examples
    --------
    >>> with pm.Model():
    ...     K = ggm.SparsePrecision("K", n_nodes=5, r=0.3)
    ...     pm.MvNormal("y", mu=0, tau=K, observed=rows)
    """

    rv_type = _Precision
    rv_op = staticmethod(base.apply_variable)

    @classmethod
    def _on_nodes(cls, name: str, names: Names | None, given: dict[str, Any]) -> dict[str, Any]:
        dims = convert_dims(given.get("dims"))
        return {"_names": names, "_scales": (f"{name}_scales", dims and dims[-2:-1])}

    @classmethod
    def dist(
        cls,
        n_nodes: int | None = None,
        r: Any = 0.5,
        tau: Any = 0.25,
        scale: Any = None,
        *,
        eta: float = DEFAULT_ETA,
        required: Any = None,
        forbidden: Any = None,
        normalize: bool | None = None,
        _names: Names | None = None,
        _scales: tuple[str, Any] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        constraints, names = base.checked_constraints(n_nodes, required, forbidden, None, _names)
        r, tau = base.r_parameter(r, names), base.positive_scalar("tau", tau)
        eta = eta_parameter(eta)
        signature = f"({'p,p' if r.ndim else ''}),(p,p),(),(),(p)->(p,p)"
        op = _Precision(normalize=normalize, signature=signature)
        if _needs_constant(op, r, tau) and len(names) > _ACCURATE_NODES:
            warn_at_call(
                "A random r or tau needs the constant of SparsePrecision, whose approximation is "
                f"accurate on up to {_ACCURATE_NODES} nodes, not {len(names)}. At 100 nodes its "
                "log is typically off by up to 0.4, and by up to 1.5 for an unusual matrix r, "
                "which tilts their prior by as much. To avoid that, hold r and tau fixed.",
                UserWarning,
            )
        reach = _LEARNED_REACH if scale is None else 1.0
        prior = base.scale_parameter(1.0 if scale is None else scale, names), reach, eta
        if _scales is None:
            size = kwargs.get("size") or tuple(kwargs.get("shape") or ())[:-2]
            scales = _NodeScales.dist(*prior, shape=(*np.atleast_1d(size).astype(int), len(names)))
        else:
            scales = _NodeScales(_scales[0], *prior, dims=_scales[1], shape=len(names))
        rules = pt.constant(variables.rules_of(constraints))
        shape = pt.constant(eta, dtype="float64")
        return super().dist([op, r, rules, tau, shape, scales], **kwargs)


def eta_parameter(eta: Any) -> float:
    """Refuse an eta that could change, since the prior's constant has no slope in it."""
    if isinstance(eta, Variable) and not isinstance(eta, Constant):
        raise TypeError("eta must be a fixed number. To learn the edges' size, give tau a prior.")
    return checked_eta(eta.data.item() if isinstance(eta, Constant) else eta)


def _needs_constant(op: Any, r: Variable, tau: Variable) -> bool:
    return op.normalize is not False and not (is_fixed(r) and is_fixed(tau))


@_support_point.register(variables.SparsePrecisionRV)
def _sparsest(op: Any, precision: TensorVariable, *inputs: Any) -> TensorVariable:
    constraints, scales = variables.constraints_of(precision), parameters_of(precision).scales
    unit = sparse_start(np.full(constraints.n_nodes, 1 / (2 * eta_of(precision))), constraints)
    return pt.zeros_like(precision) + unit * pt.sqrt(scales[..., :, None] * scales[..., None, :])


@_logprob.register(variables.SparsePrecisionRV)
def _logp(op: Any, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    """The density of the diagonal and the edges. With r and tau fixed, it has no constant."""
    [precision], (_, _, given_r, rules, tau, eta, scales) = values, inputs
    precision = base.only_by_our_steps(precision)
    eta, n_nodes = present_value(eta).item(), len(rules := np.squeeze(present_value(rules)))
    r, tau, scales = (each.astype("float64") for each in (given_r, tau, scales))
    r = by_pair(r, n_nodes) if op.ndims_params[0] else r[..., None]
    rules = by_pair(rules, n_nodes)

    units = pt.sqrt(scales[..., :, None] * scales[..., None, :])
    unitless = precision / units
    pivots = pt.diagonal(pt.linalg.cholesky(unitless), axis1=-2, axis2=-1)
    by_node = (2 * eta - 2) * pt.log(pivots) - pt.diagonal(unitless, axis1=-2, axis2=-1) / 2
    by_node -= pt.log(scales) + math.lgamma(eta) + eta * math.log(2)

    entries, width = by_pair(unitless, n_nodes), 2 * eta * tau[..., None]
    is_edge = pt.neq(entries, 0)
    in_slab = -((entries / width) ** 2) / 2 - pt.log(width * by_pair(units, n_nodes))
    by_edge = is_edge * (in_slab - math.log(2 * math.pi) / 2)
    by_edge += (rules == 0) * pt.switch(is_edge, pt.log(r), pt.log1p(-r))

    is_symmetric = pt.isclose(entries, by_pair(unitless.mT, n_nodes), rtol=1e-6, atol=0)
    keeps_rules = (rules == 0) | pt.eq(is_edge, rules > 0)
    allowed = (is_symmetric & keeps_rules).all(axis=-1) & (pivots > 0).all(axis=-1)
    logp = pt.switch(allowed, by_node.sum(axis=-1) + by_edge.sum(axis=-1), -np.inf)
    if _needs_constant(op, given_r, tau):
        weights = pt.switch(rules == 0, r, (rules > 0).astype(float))
        logp -= SlabConstant().over_leading_axes(weights, tau, pt.constant(eta, dtype="float64"))
    return check_parameters(logp, r > 0, r < 1, tau > 0, msg="0 < r < 1, and tau > 0")


def _log_constant(r: np.ndarray, tau: Any, eta: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # A sampler may try any values. The prior's own checks reject those that are out of range.
    with np.errstate(all="ignore"):
        value, by_r, by_tau = slab_constant.log_constant(r, np.float64(tau), float(eta))
    return np.array(value), by_r, np.array(by_tau)


class SlabConstant(KernelOp):
    """The log constant from each pair's r, tau and eta."""

    kernel, signature, slopes_in = staticmethod(_log_constant), "(m),(),()->(),(m),()", (0, 1)


@register_funcify_default_op_cache_key(SlabConstant)
def _numba_constant(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Any, int]:
    # The work is a few products of matrices, so compiling it would gain little.
    @numba.njit
    def evaluate(r: np.ndarray, tau: Any, eta: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        with numba.objmode(value=_SCALAR, by_r="float64[::1]", by_tau=_SCALAR):
            value, by_r, by_tau = _log_constant(r, tau, eta)
        return value, by_r, by_tau

    return evaluate, source_key(__file__)
