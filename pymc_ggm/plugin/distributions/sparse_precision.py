"""The prior of ``graphs="all"``, as a PyMC distribution. `spike_slab.target` states it."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ggm.data import arguments
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.gaussian.slab_constant import MAX_ACCURATE_NODES
from pymc_ggm.plugin.distributions.batches import as_batch
from pymc_ggm.plugin.distributions.edge_prior import (
    by_pair,
    check_tool,
    checked_constraints,
    one_matrix,
    r_parameter,
)
from pymc_ggm.plugin.distributions.formulas import name_opaque_parts
from pymc_ggm.plugin.tensors import parameters
from pymc_ggm.plugin.tensors.draws import apply_variable
from pymc_ggm.plugin.tensors.expressions import is_a
from pymc_ggm.plugin.tensors.graph_variable import constraints_of, rules_of
from pymc_ggm.plugin.tensors.matrix_variables import NodeScalesRV, SparsePrecisionRV
from pymc_ggm.plugin.tensors.ops import without_gradient
from pymc_ggm.plugin.tensors.slab_ops import log_slab_constant
from pymc_ggm.samplers.spike_slab.prior import sparse_start
from pymc_ggm.samplers.spike_slab.target import SCALE_SHAPE, SHAPE, scale_rates


class SparsePrecision(Continuous):
    """A precision matrix whose pattern of zeros, its graph, is unknown and may be any.

    Each entry off the diagonal is zero, or else normal. The matrix may be the ``tau`` of any number
    of `pm.MvNormal` and `pm.MvStudentT` variables. It comes with one more variable,
    ``<name>_scales``, by which each node's row and column find their own units.

    Parameters
    ----------
    n_nodes : int, optional
        The number of variables. It may be left to the coordinates of ``dims``.
    r : float, matrix or tensor, default 0.5
        The weight of an edge, between 0 and 1: one number, or a symmetric matrix with one for each
        pair. Only positive definite matrices count, so an edge's prior probability is lower.
    tau : float or tensor, default 0.25
        The spread of the edges, on about the scale of a partial correlation.
    scale : float, vector or tensor, default 1
        The rough standard deviation of the variables, or of each. It may be random.
    required, forbidden : list of pairs, or mask, optional
        Edges that the graph must have, or must lack, as for `DecomposableGraph`.
    normalize : bool, optional
        A random r or tau keeps the prior that it is given: the density is divided by a close
        approximation of its constant. False leaves that out, which replaces their prior by one
        on far fewer or weaker edges.

    Notes
    -----
    With a leading axis in ``size``, ``shape`` or ``dims`` this gives a stack of the variables
    ``<name>_<label>``. Each has a graph, and r, tau and ``scale`` may have that axis too.

    Examples
    --------
    >>> with pm.Model():
    ...     K = ggm.SparsePrecision("K", n_nodes=5, r=0.3)
    ...     pm.MvNormal("y", mu=0, tau=K, observed=rows)
    """

    rv_type = SparsePrecisionRV
    rv_op = staticmethod(apply_variable)

    def __new__(cls, name: str, *args: Any, dims: Any = None, **kwargs: Any) -> TensorVariable:
        if (batch := as_batch(cls, name, args, kwargs | {"dims": dims})) is not None:
            return batch
        kwargs = one_matrix(dims, kwargs) | {"_names": parameters.square_labels(dims)}
        last_dim = convert_dims(dims)[-2:-1] if dims else None
        kwargs["_scales"] = {"name": f"{name}_scales", "dims": last_dim}
        precision = super().__new__(cls, name, *args, dims=dims, **kwargs)
        if is_a(precision, SparsePrecisionRV):
            r, _, tau, _ = precision.owner.inputs[-4:]
            name_opaque_parts(precision, r, tau)
        return precision

    @classmethod
    def dist(
        cls,
        n_nodes: int | None = None,
        r: Any = 0.5,
        tau: Any = 0.25,
        scale: Any = 1.0,
        *,
        required: Any = None,
        forbidden: Any = None,
        normalize: bool | None = None,
        _names: parameters.Names | None = None,
        _scales: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        constraints, names = checked_constraints(n_nodes, required, forbidden, None, _names)
        for i, j in np.argwhere(constraints.required & constraints.forbidden):
            raise ValueError(f"The edge ({names[i]}, {names[j]}) is both required and forbidden.")
        r, tau = r_parameter(r, names), parameters.positive_scalar("tau", tau)
        op = SparsePrecisionRV(
            normalize=arguments.choice("normalize", normalize, (None, True, False)),
            signature=f"({'p,p' if r.ndim else ''}),(p,p),(),(p)->(p,p)",
        )
        if len(names) > MAX_ACCURATE_NODES and _needs_constant(op, r, tau):
            warn_at_call(
                "A random r or tau needs the constant of SparsePrecision, whose approximation is "
                f"accurate on up to {MAX_ACCURATE_NODES} nodes, not {len(names)}. At 100 nodes it "
                "moved priors that allow dense graphs by up to 1.4 standard deviations. To avoid "
                "that, hold r and tau fixed, or estimate them with saem.",
                UserWarning,
            )
        law = {"alpha": SCALE_SHAPE, "beta": scale_rates(_checked_scale(scale, names) ** 2)}
        if _scales is None:
            size = kwargs.get("size") or tuple(kwargs.get("shape") or ())[:-2]
            scales = _NodeScales.dist(**law, shape=(*np.atleast_1d(size).astype(int), len(names)))
        else:
            scales = _NodeScales(**_scales, **law, shape=len(names))
        return super().dist([op, r, pt.constant(rules_of(constraints)), tau, scales], **kwargs)


class _NodeScales(pm.InverseGamma):
    rv_op = NodeScalesRV()


def _checked_scale(scale: Any, names: parameters.Names) -> TensorVariable:
    def positive(values: Any) -> np.ndarray:
        if np.ndim(values) == 0:
            return np.array(arguments.positive("scale", values))
        return np.array([arguments.positive("scale", value) for value in values])

    if hasattr(scale, "keys"):
        parameters.require_same_order("scale", tuple(scale.keys()), names)
    scale = parameters.checked(scale, positive)
    shape = (
        parameters.present_value(scale).shape if parameters.is_fixed(scale) else scale.type.shape
    )
    if shape not in [(), (1,), (None,), (len(names),)]:
        raise ValueError(
            f"scale must be one number, or one for each of the {len(names)} nodes, got the shape "
            f"{shape}."
        )
    return scale


def _needs_constant(op: SparsePrecisionRV, r: Variable, tau: Variable) -> bool:
    return op.normalize is not False and not (parameters.is_fixed(r) and parameters.is_fixed(tau))


@_support_point.register(SparsePrecisionRV)
def _sparsest(op: SparsePrecisionRV, precision: TensorVariable, *inputs: Any) -> TensorVariable:
    constraints, scales = constraints_of(inputs[-3]), inputs[-1]
    unit = sparse_start(np.full(constraints.n_nodes, 1 / SHAPE), constraints)
    return pt.zeros_like(precision) + unit * pt.sqrt(scales[..., :, None] * scales[..., None, :])


@_logprob.register(SparsePrecisionRV)
def _logp(op: SparsePrecisionRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    """The density of the diagonal and the edges. With r and tau fixed, it has no constant."""
    [precision], (r, rules, tau, scales) = values, inputs[-4:]
    check_tool(precision, can_be_held=False)
    needs_constant = _needs_constant(op, r, tau)
    constraints = constraints_of(rules)
    n_nodes, scales, r = constraints.n_nodes, scales.astype("float64"), r.astype("float64")
    units = pt.sqrt(scales[..., :, None] * scales[..., None, :])
    unitless = precision / units
    pivots = pt.diagonal(pt.linalg.cholesky(unitless), axis1=-2, axis2=-1)
    diagonal = pt.diagonal(unitless, axis1=-2, axis2=-1)
    by_node = (SHAPE - 2) * pt.log(pivots) - diagonal / 2 - pt.log(scales)
    by_node -= math.lgamma(SHAPE / 2) + SHAPE / 2 * math.log(2)

    entries, slab = by_pair(unitless, n_nodes), SHAPE * tau[..., None]
    is_edge = pt.neq(entries, 0)
    in_slab = -((entries / slab) ** 2) / 2 - pt.log(slab * by_pair(units, n_nodes))
    r = by_pair(r, n_nodes) if op.ndims_params[0] else r[..., None]
    rules = by_pair(rules_of(constraints), n_nodes)
    by_edge = is_edge * (in_slab - math.log(2 * math.pi) / 2)
    by_edge += (rules == 0) * pt.switch(is_edge, pt.log(r), pt.log1p(-r))

    is_symmetric = pt.isclose(entries, by_pair(unitless.mT, n_nodes), rtol=1e-6, atol=0)
    keeps_rules = (rules == 0) | pt.eq(is_edge, rules > 0)
    allowed = (is_symmetric & keeps_rules).all(axis=-1) & (pivots > 0).all(axis=-1)
    logp = pt.switch(allowed, by_node.sum(axis=-1) + by_edge.sum(axis=-1), -np.inf)
    if needs_constant:
        logp -= log_slab_constant(pt.switch(rules == 0, r, (rules > 0).astype(float)), tau)
    logp += without_gradient(precision)
    return check_parameters(logp, r > 0, r < 1, tau > 0, msg="0 < r < 1, and tau > 0")
