"""A precision with zeros anywhere."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_ggm.plugin import slab
from pymc_ggm.plugin.distributions.base import (
    apply_variable,
    as_batch,
    check_tool,
    checked_constraints,
    fixed_size,
    positive_scalar,
    r_parameter,
    scale_parameter,
    square_labels,
)
from pymc_ggm.plugin.expressions import is_fixed, present_value
from pymc_ggm.plugin.ops import NoGradient
from pymc_ggm.plugin.variables import (
    Names,
    NodeScalesRV,
    SparsePrecisionRV,
    by_pair,
    constraints_from,
    constraints_of,
    eta_of,
    parameters_of,
    rules_of,
)
from pymc_ggm.samplers.spike_slab.prior import checked_eta
from pymc_ggm.samplers.spike_slab.target import DEFAULT_ETA, scale_rates


class _Precision(SparsePrecisionRV):
    _print_name = ("SparsePrecision", "\\operatorname{SparsePrecision}")
    draw = staticmethod(slab.draw)


class _Scales(NodeScalesRV):
    _print_name = ("NodeScales", "\\operatorname{NodeScales}")
    draw = staticmethod(slab.draw_scales)


class _NodeScales(PositiveContinuous):
    rv_op = _Scales(signature="(),(),()->()")

    @classmethod
    def dist(cls, *given: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(each, dtype="float64") for each in given], **kwargs)


@_support_point.register(NodeScalesRV)
def _mean_scales(op: NodeScalesRV, scales: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.zeros_like(scales) + scale_rates(parameters_of(scales).scale ** 2, eta_of(scales))


@_logprob.register(NodeScalesRV)
def _scales_logp(op: NodeScalesRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [scales], (_, _, scale, *fixed) = values, inputs
    logp = slab.scales_log_density(scales, scale, *(present_value(x).item() for x in fixed))
    return check_parameters(logp, scale > 0, msg="scale > 0")


class SparsePrecision(Continuous):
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
    rv_op = staticmethod(apply_variable)

    def __new__(cls, name: str, *args: Any, dims: Any = None, **kwargs: Any) -> TensorVariable:
        if (batch := as_batch(cls, name, args, kwargs | {"dims": dims})) is not None:
            return batch
        kwargs = fixed_size(dims, kwargs) | {"_names": square_labels(dims)}
        last_dim = convert_dims(dims)[-2:-1] if dims else None
        kwargs["_scales"] = {"name": f"{name}_scales", "dims": last_dim}
        return super().__new__(cls, name, *args, dims=dims, **kwargs)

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
        _scales: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        constraints, names = checked_constraints(n_nodes, required, forbidden, None, _names)
        for i, j in np.argwhere(constraints.required & constraints.forbidden):
            raise ValueError(f"The edge ({names[i]}, {names[j]}) is both required and forbidden.")
        r, tau = r_parameter(r, names), positive_scalar("tau", tau)
        eta = eta_parameter(eta)
        signature = f"({'p,p' if r.ndim else ''}),(p,p),(),(),(p)->(p,p)"
        op = _Precision(normalize=normalize, signature=signature)
        if _needs_constant(op, r, tau):
            slab.warn_if_inaccurate(len(names))
        reach = slab.LEARNED_REACH if scale is None else 1.0
        prior = scale_parameter(1.0 if scale is None else scale, names), reach, eta
        if _scales is None:
            size = kwargs.get("size") or tuple(kwargs.get("shape") or ())[:-2]
            scales = _NodeScales.dist(*prior, shape=(*np.atleast_1d(size).astype(int), len(names)))
        else:
            scales = _NodeScales(_scales["name"], *prior, dims=_scales["dims"], shape=len(names))
        rules, shape = pt.constant(rules_of(constraints)), pt.constant(eta, dtype="float64")
        return super().dist([op, r, rules, tau, shape, scales], **kwargs)


def eta_parameter(eta: Any) -> float:
    """Refuse an eta that could change, since the prior's constant has no slope in it."""
    if isinstance(eta, Variable) and not isinstance(eta, Constant):
        raise TypeError("eta must be a fixed number. To learn the edges' size, give tau a prior.")
    return checked_eta(eta.data.item() if isinstance(eta, Constant) else eta)


def _needs_constant(op: SparsePrecisionRV, r: Variable, tau: Variable) -> bool:
    return op.normalize is not False and not (is_fixed(r) and is_fixed(tau))


@_support_point.register(SparsePrecisionRV)
def _sparsest(op: SparsePrecisionRV, precision: TensorVariable, *inputs: Any) -> TensorVariable:
    start = slab.sparsest(
        constraints_of(precision), parameters_of(precision).scales, eta_of(precision)
    )
    return pt.zeros_like(precision) + start


@_logprob.register(SparsePrecisionRV)
def _logp(op: SparsePrecisionRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    """The density of the diagonal and the edges. With r and tau fixed, it has no constant."""
    [precision], (_, _, given_r, rules, tau, eta, scales) = values, inputs
    eta = present_value(eta).item()
    check_tool(precision, can_be_held=False)
    rules, r = rules_of(constraints_from(rules)), given_r.astype("float64")
    r = by_pair(r, len(rules)) if op.ndims_params[0] else r[..., None]
    logp = slab.log_weight(precision, r, rules, tau, eta, scales.astype("float64"))
    if _needs_constant(op, given_r, tau):
        rules = by_pair(rules, len(rules))
        logp -= slab.log_constant(pt.switch(rules == 0, r, (rules > 0).astype(float)), tau, eta)
    # A sampler's own input has no gradient, but an expression may hold its zeros fixed.
    if precision.owner is None:
        logp += NoGradient()(precision)
    return check_parameters(logp, r > 0, r < 1, tau > 0, msg="0 < r < 1, and tau > 0")
