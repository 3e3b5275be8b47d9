"""A precision with zeros anywhere, and the sparse counterpart of `pm.LKJCholeskyCov`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import change_dist_size, convert_dims
from pymc.logprob.abstract import _logprob
from pymc.util import check_dist_not_registered
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ggm.data import arguments
from pymc_ggm.plugin import slab
from pymc_ggm.plugin.distributions.base import (
    apply_variable,
    as_batch,
    check_tool,
    checked,
    checked_constraints,
    fixed_size,
    positive_scalar,
    r_parameter,
    square_labels,
)
from pymc_ggm.plugin.distributions.decomposable_graph import DecomposableGraph
from pymc_ggm.plugin.distributions.hiw import HyperInverseWishart
from pymc_ggm.plugin.expressions import is_fixed, present_value
from pymc_ggm.plugin.ops import NoGradient
from pymc_ggm.plugin.records import MATRIX_SUFFIXES
from pymc_ggm.plugin.variables import (
    Names,
    NodeScalesRV,
    SparsePrecisionRV,
    by_pair,
    constraints_from,
    constraints_of,
    parameters_of,
    require_same_order,
    rules_of,
)

# Varying effects are often strongly correlated, so the slab is wider than SparsePrecision's own.
_TAU = 0.5
# With these degrees of freedom, the correlation of each edge is uniform, as under LKJ on a pair.
_DELTA = 2.0


class _Precision(SparsePrecisionRV):
    _print_name = ("SparsePrecision", "\\operatorname{SparsePrecision}")
    draw = staticmethod(slab.draw)


class _NodeScales(pm.InverseGamma):
    rv_op = NodeScalesRV()


class SparsePrecision(Continuous):
    """A precision matrix whose pattern of zeros, its graph, is unknown and may be any.

    It is ``K_ij = sqrt(c_i c_j) L_ij``, where c is one more variable, ``<name>_scales``. With
    a = 10, a positive definite L has the weight ``det(L)**(a / 2 - 1) * exp(-trace(L) / 2)``, times
    ``1 - r`` for each zero and ``r * Normal(L_ij | 0, a * tau)`` for each edge. This spike and slab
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
        scale: Any = 1.0,
        *,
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
        signature = f"({'p,p' if r.ndim else ''}),(p,p),(),(p)->(p,p)"
        op = _Precision(normalize=normalize, signature=signature)
        if _needs_constant(op, r, tau):
            slab.warn_if_inaccurate(len(names))
        prior = slab.scale_prior(_checked_scale(scale, names))
        if _scales is None:
            size = kwargs.get("size") or tuple(kwargs.get("shape") or ())[:-2]
            scales = _NodeScales.dist(**prior, shape=(*np.atleast_1d(size).astype(int), len(names)))
        else:
            scales = _NodeScales(**_scales, **prior, shape=len(names))
        return super().dist([op, r, pt.constant(rules_of(constraints)), tau, scales], **kwargs)


def _checked_scale(scale: Any, names: Names) -> TensorVariable:
    def positive(values: Any) -> np.ndarray:
        is_one = np.ndim(values) == 0
        numbers = [arguments.positive("scale", x) for x in ([values] if is_one else values)]
        return np.reshape(numbers, np.shape(values))

    if hasattr(scale, "keys"):
        require_same_order("scale", tuple(scale.keys()), names)
    scale = checked(scale, positive)
    shape = present_value(scale).shape if is_fixed(scale) else scale.type.shape
    if shape not in [(), (1,), (None,), (len(names),)]:
        raise ValueError(
            f"scale must be one number, or one for each of the {len(names)} nodes, got the shape "
            f"{shape}."
        )
    return scale


def _needs_constant(op: SparsePrecisionRV, r: Variable, tau: Variable) -> bool:
    return op.normalize is not False and not (is_fixed(r) and is_fixed(tau))


@_support_point.register(SparsePrecisionRV)
def _sparsest(op: SparsePrecisionRV, precision: TensorVariable, *inputs: Any) -> TensorVariable:
    start = slab.sparsest(constraints_of(precision), parameters_of(precision).scales)
    return pt.zeros_like(precision) + start


@_logprob.register(SparsePrecisionRV)
def _logp(op: SparsePrecisionRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    """The density of the diagonal and the edges. With r and tau fixed, it has no constant."""
    [precision], (_, _, given_r, rules, tau, scales) = values, inputs
    check_tool(precision, can_be_held=False)
    rules, r = rules_of(constraints_from(rules)), given_r.astype("float64")
    r = by_pair(r, len(rules)) if op.ndims_params[0] else r[..., None]
    logp = slab.log_weight(precision, r, rules, tau, scales.astype("float64"))
    if _needs_constant(op, given_r, tau):
        rules = by_pair(rules, len(rules))
        logp -= slab.log_constant(pt.switch(rules == 0, r, (rules > 0).astype(float)), tau)
    # A sampler's own input has no gradient, but an expression may hold its zeros fixed.
    if precision.owner is None:
        logp += NoGradient()(precision)
    return check_parameters(logp, r > 0, r < 1, tau > 0, msg="0 < r < 1, and tau > 0")


def SparseCholeskyCov(
    name: str,
    n: int | None = None,
    sd_dist: TensorVariable | None = None,
    *,
    r: Any = 0.5,
    graphs: str = "all",
    tau: Any = None,
    delta: Any = None,
    required: Any = None,
    forbidden: Any = None,
    max_clique: int | None = None,
    compute_corr: bool = True,
    store_in_trace: bool = True,
    dims: Any = None,
) -> Any:
    """Add a covariance with a sparse inverse to the model, as `pm.LKJCholeskyCov` adds a dense one.

    It is ``diag(s) @ R @ diag(s)``, with the standard deviations s independent of the correlations
    R (Barnard, McCulloch and Meng 2000). R is that of a sparse matrix, so that its inverse has a
    graph's zeros. The rows may be centred, ``pm.MvNormal(chol=chol)``, or not, ``z @ chol.T``.

    Parameters
    ----------
    name : str
        That of the packed Cholesky factor. The sparse matrix is ``<name>_precision``, or else
        ``<name>_covariance`` on ``<name>_graph``. Its own units mean nothing.
    n : int, optional
        The number of variables. It may be left to the coordinates of ``dims``.
    sd_dist : distribution, optional
        A positive scalar or vector distribution from ``.dist()``. Without it every standard
        deviation is 1, which gives a bare correlation matrix.
    r : float, matrix or tensor, default 0.5
        The weight of an edge. It may be random.
    graphs : {"all", "decomposable"}
        Whether the matrix is a `SparsePrecision`, or a `HyperInverseWishart` on a
        `DecomposableGraph`.
    tau : float or tensor, default 0.5
        For all graphs: the spread of the edges, on about the scale of a partial correlation.
    delta : float or tensor, default 2
        For decomposable graphs: the degrees of freedom. At 2 an edge's correlation is uniform, and
        more make it weaker.
    required, forbidden, max_clique
        As for `DecomposableGraph`. Only decomposable graphs take ``max_clique``.
    compute_corr : bool, default True
        False gives only the packed Cholesky factor, for `pm.expand_packed_triangular`.
    store_in_trace : bool, default True
        Whether the result holds ``<name>_corr`` and ``<name>_stds``. If not, the standard
        deviations are sampled as ``<name>_sd``.
    dims : two names, optional
        The dims of the square matrices. Their coordinates name the nodes.

    Returns
    -------
    chol, corr, stds : tensors
        The covariance's lower Cholesky factor, the correlations and the standard deviations.

    Examples
    --------
    >>> with pm.Model():
    ...     chol, corr, stds = ggm.SparseCholeskyCov("cov", n=5, sd_dist=pm.Exponential.dist(1))
    ...     slopes = pm.Normal("z", shape=(100, 5)) @ chol.T
    """
    model = pm.modelcontext(None)
    arguments.choice("graphs", graphs, MATRIX_SUFFIXES)
    unused = {"delta": delta, "max_clique": max_clique} if graphs == "all" else {"tau": tau}
    for key in (key for key, value in unused.items() if value is not None):
        raise ValueError(f"{key} has no meaning with graphs={graphs!r}. Leave it out.")
    labels = square_labels(dims)
    if n is None and labels is None:
        raise ValueError("n is missing. Give it, or dims that have coordinates.")
    n = arguments.count("n", len(labels or ()) if n is None else n, 2)
    if dims is not None and len(convert_dims(dims)) != 2:
        raise ValueError(f"dims must be those of one matrix, got {dims}. Make one for each group.")
    spreads = _sized(sd_dist, n)
    delta = positive_scalar("delta", _DELTA if delta is None else delta)

    edges = {"r": r, "required": required, "forbidden": forbidden, "dims": dims}
    matrix_name = name + MATRIX_SUFFIXES[graphs]
    if graphs == "all":
        precision = SparsePrecision(matrix_name, n, tau=_TAU if tau is None else tau, **edges)
        covariance = pt.linalg.inv(precision)
    else:
        graph = DecomposableGraph(f"{name}_graph", n, max_clique=max_clique, **edges)
        covariance = HyperInverseWishart(matrix_name, graph, delta, tau=1.0, dims=dims)
    roots = pt.sqrt(pt.diag(covariance))
    corr = covariance / (roots[:, None] * roots[None, :])

    is_stored, node_dim = compute_corr and store_in_trace, dims and convert_dims(dims)[:1]
    if spreads is not None and not isinstance(spreads.owner.op, pm.DiracDelta.rv_type):
        # As under LKJ, a distribution on the whole line is cut at 0.
        transform = transforms._default_transform(spreads.owner.op, spreads) or transforms.log
        own_name = f"{name}_stds" if is_stored else f"{name}_sd"
        stds = model.register_rv(spreads, own_name, dims=node_dim, default_transform=transform)
    else:
        [fixed] = [1.0] if spreads is None else spreads.owner.op.dist_params(spreads.owner)
        stds = pt.ones(n) * fixed
        stds = pm.Deterministic(f"{name}_stds", stds, dims=node_dim) if is_stored else stds
    chol = pt.specify_shape(stds[:, None] * pt.linalg.cholesky(corr), (n, n))
    packed = pm.Deterministic(name, chol[np.tril_indices(n)])
    if not compute_corr:
        return packed
    return chol, pm.Deterministic(f"{name}_corr", corr, dims=dims) if is_stored else corr, stds


def _sized(sd_dist: Any, n: int) -> TensorVariable | None:
    """Give a new variable with the distribution ``sd_dist`` for each node."""
    if sd_dist is None:
        return None
    op: Any = sd_dist.owner.op if isinstance(sd_dist, TensorVariable) and sd_dist.owner else None
    if getattr(op, "ndim_supp", 2) > 1 or sd_dist.ndim > 1:
        raise TypeError(
            "sd_dist must be a scalar or vector distribution, such as pm.Exponential.dist(1.0), "
            f"got {sd_dist!r}."
        )
    check_dist_not_registered(sd_dist)
    if sd_dist.type.shape not in [(), (1,), (None,), (n,)]:
        raise ValueError(f"sd_dist has the shape {sd_dist.type.shape}, but n is {n}.")
    return change_dist_size(sd_dist, () if op.ndim_supp else (n,))
