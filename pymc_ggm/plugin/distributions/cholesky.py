"""The sparse counterpart of `pm.LKJCholeskyCov`."""

from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size, convert_dims, convert_shape
from pymc.util import check_dist_not_registered
from pytensor.tensor import TensorVariable

from pymc_ggm.data import arguments
from pymc_ggm.gaussian.slab_constant import edge_cost
from pymc_ggm.plugin.distributions.base import batch_arguments, positive_scalar, square_labels
from pymc_ggm.plugin.distributions.decomposable_graph import DecomposableGraph
from pymc_ggm.plugin.distributions.hiw import HyperInverseWishart
from pymc_ggm.plugin.distributions.sparse import SparsePrecision, eta_parameter
from pymc_ggm.plugin.expressions import Twin, present_value
from pymc_ggm.plugin.model_reader import MATRIX_SUFFIXES, cholesky_of, members_of
from pymc_ggm.plugin.variables import last_dim_labels

# In the inverse of a correlation matrix, smaller entries are zeros that were rounded.
_ROUNDING = 1e-9


class SparseCholeskyCov:
    """A covariance with a sparse inverse, in the place of the dense one of `pm.LKJCholeskyCov`.

    It is ``diag(s) @ R @ diag(s)``, with the standard deviations s independent of the correlations
    R (Barnard, McCulloch and Meng 2000). R is that of a sparse matrix, so that its inverse has a
    graph's zeros. The rows may be centred, ``pm.MvNormal(chol=chol)``, or not, ``z @ chol.T``.

    Parameters
    ----------
    name : str
        That of the packed Cholesky factor, from which all that is returned is computed. The free
        variables are ``<name>_sd`` and the sparse matrix: ``<name>_precision``, or else
        ``<name>_covariance`` on ``<name>_graph``.
    eta : float, default 1
        From 0.5 to 100. Given its edge, the correlation of a pair is about LKJ with this shape.
    n : int, optional
        The number of variables. It may be left to the coordinates of ``dims``.
    sd_dist : distribution, optional
        A scalar or vector distribution from ``.dist()``, which is cut at 0. Without it every
        standard deviation is 1, which gives a bare correlation matrix.
    r : float, matrix or tensor, optional
        The weight of an edge. It may be random. By default an edge that closes no cycle has the
        probability ``4 / (n + 3)``, so that a node expects up to four neighbours.
    graphs : {"all", "decomposable"}
        Whether the matrix is a `SparsePrecision`, or a `HyperInverseWishart` on a
        `DecomposableGraph`.
    tau : float or tensor, optional
        For all graphs: the spread of the edges. It is ``4 / n`` by default, and at least 0.5,
        since a few effects are often so strongly correlated that a narrow slab would shrink them.
    delta : float or tensor, optional
        For decomposable graphs: the degrees of freedom, in the place of twice ``eta``.
    required, forbidden, max_clique
        As for `DecomposableGraph`. Only decomposable graphs take ``max_clique``.
    compute_corr : bool, default True
        False gives only the packed Cholesky factor, for `pm.expand_packed_triangular`.
    store_in_trace : bool, default True
        Whether the result holds ``<name>_corr`` and ``<name>_stds``.
    dims : names, optional
        Two for the square matrices, whose coordinates name the nodes, or one for the packed factor.
    size, shape : optional
        A leading axis here or in ``dims`` gives a batch: a stack of ``<name>_<label>``.
    initval : array, optional
        A packed Cholesky factor to start from.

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

    def __new__(
        cls,
        name: str,
        eta: Any = None,
        n: int | None = None,
        sd_dist: TensorVariable | None = None,
        *,
        compute_corr: bool = True,
        store_in_trace: bool = True,
        dims: Any = None,
        size: Any = None,
        shape: Any = None,
        initval: Any = None,
        **prior: Any,
    ) -> Any:
        model, dims = pm.modelcontext(None), tuple(convert_dims(dims) or ())
        # Two dims may also be those of a batch and of LKJ's packed factor.
        is_packed = isinstance(n, Integral) and len(last_dim_labels(dims) or ()) == n * (n + 1) / 2
        is_square = len(dims) > 2 or (len(dims) == 2 and not is_packed)
        batch, square = (dims[:-2], dims[-2:]) if is_square else (dims[:-1], None)
        size = size or tuple(convert_shape(shape) or ())[:-1] or None
        axes = {"size": size, "dims": (*batch, None, None)}
        if members := batch_arguments(name, prior | axes | {"eta": eta}):
            own: Any = {"n": n, "sd_dist": sd_dist, "dims": square, "store_in_trace": False}
            lower = pt.stack([cls(member, **each | own)[0] for member, each in members.items()])
        else:
            lower = _factor(name, eta, n, sd_dist, square, **prior)
        packed = _twin(name)(lower)[..., *np.tril_indices(lower.type.shape[-1])]
        packed = pm.Deterministic(name, packed, dims=((*batch, None) if square else dims) or None)
        for variable, start in starts_at(model, packed, initval).items():
            model.set_initval(variable, start)
        if not compute_corr:
            return packed
        chol, corr, stds = _unpacked(name, packed, lower.type.shape)
        if store_in_trace:
            corr = pm.Deterministic(f"{name}_corr", corr, dims=square and dims)
            stds = pm.Deterministic(f"{name}_stds", stds, dims=square and dims[:-1])
        return chol, corr, stds

    @classmethod
    def dist(cls, *args: Any, **kwargs: Any) -> Any:
        """Take the same arguments, and give the same tensors outside a model, for forward draws."""
        with pm.Model(model=None):
            return cls("cov", *args, **kwargs)


def _twin(name: str) -> Twin:
    return Twin(pm.modelcontext(None).name_for(name))


def _factor(
    name: str,
    eta: Any,
    n: Any,
    sd_dist: Any,
    dims: Any,
    *,
    r: Any = None,
    graphs: str = "all",
    tau: Any = None,
    delta: Any = None,
    required: Any = None,
    forbidden: Any = None,
    max_clique: int | None = None,
) -> TensorVariable:
    """Add the free variables to the model, and give the Cholesky factor that they make."""
    arguments.choice("graphs", graphs, MATRIX_SUFFIXES)
    unused = {"delta": delta, "max_clique": max_clique} if graphs == "all" else {"tau": tau}
    for key in (key for key, value in unused.items() if value is not None):
        raise ValueError(f"{key} has no meaning with graphs={graphs!r}. Leave it out.")
    if eta is not None and delta is not None:
        raise ValueError("delta is twice eta, so give only one of them.")
    labels = square_labels(dims)
    if (n is None and labels is None) or getattr(n, "owner", None):
        raise ValueError("n is missing. Give it by name, or dims that have coordinates.")
    n, eta = arguments.count("n", len(labels or ()) if n is None else n, 2), eta_parameter(eta)
    spreads, odds, usual_tau = _sized(sd_dist, n), 4 / (n - 1), max(4 / n, 0.5)

    edges = {"required": required, "forbidden": forbidden, "dims": dims}
    matrix_name = name + MATRIX_SUFFIXES[graphs]
    if graphs == "all":
        odds /= edge_cost(tau if isinstance(tau, int | float) and tau > 0 else usual_tau, eta)[0]
        r, tau = odds / (1 + odds) if r is None else r, usual_tau if tau is None else tau
        covariance = pt.linalg.inv(SparsePrecision(matrix_name, n, r, tau, 1.0, eta=eta, **edges))
    else:
        r = odds / (1 + odds) if r is None else r
        delta = positive_scalar("delta", 2 * eta if delta is None else delta)
        graph = DecomposableGraph(f"{name}_graph", n, r, max_clique=max_clique, **edges)
        covariance = HyperInverseWishart(matrix_name, graph, delta, tau=1.0, dims=dims)
    roots = pt.sqrt(pt.diag(covariance))
    corr = _twin(f"{name}_corr")(pt.specify_shape(covariance / (roots[:, None] * roots), (n, n)))

    if spreads is None or isinstance(spreads.owner.op, pm.DiracDelta.rv_type):
        [fixed] = [1.0] if spreads is None else spreads.owner.op.dist_params(spreads.owner)
        stds = pt.ones(n) * fixed
    else:
        if (transform := transforms._default_transform(spreads.owner.op, spreads)) is None:
            # The cut lies just above 0, so that the start does not lie at 0.
            with suppress(NotImplementedError):
                spreads = pm.Truncated.dist(spreads, lower=1e-30)
        options = {"dims": dims and dims[:1], "default_transform": transform or transforms.log}
        stds = pm.modelcontext(None).register_rv(spreads, f"{name}_sd", **options)
    stds = _twin(f"{name}_stds")(pt.specify_shape(stds, n))
    return pt.specify_shape(stds[:, None] * pt.linalg.cholesky(corr), (n, n))


def _unpacked(name: str, packed: TensorVariable, shape: tuple) -> tuple[TensorVariable, ...]:
    """Compute all from the packed factor, so that all follow `pm.do`."""
    n = shape[-1]
    chol = pt.specify_shape(pt.zeros(shape)[..., *np.tril_indices(n)].set(packed), shape)
    stds = pt.specify_shape(pt.sqrt((chol**2).sum(axis=-1)), shape[:-1])
    rows = chol / stds[..., None]
    corr = pt.specify_shape(pt.switch(np.eye(n, dtype=bool), 1.0, rows @ rows.mT), shape)
    return _twin(name)(chol), _twin(f"{name}_corr")(corr), _twin(f"{name}_stds")(stds)


def starts_at(model: pm.Model, packed: TensorVariable, start: Any) -> dict[TensorVariable, Any]:
    """Turn an initial value of a packed factor into those of the free variables behind it."""
    factors = {x: model[name] for x in model.free_RVs if (name := cholesky_of(model, x))}
    stacked = members_of(model, packed) or [packed]
    if start is None or not (matrices := [x for x, own in factors.items() if own in stacked]):
        return {}
    n = matrices[0].type.shape[-1]
    found: dict[Any, Any] = {}
    lowers = np.zeros((len(matrices), n, n))
    lowers[:, *np.tril_indices(n)] = present_value(start)
    for matrix, lower in zip(matrices, lowers, strict=True):
        name = factors[matrix].name
        covariance = arguments.positive_definite(f"The start of {name!r}", lower @ lower.T)
        stds = np.sqrt(covariance.diagonal())
        corr = covariance / np.outer(stds, stds)
        precision = np.linalg.inv(corr)
        precision = (precision + precision.T) / 2 * (np.abs(precision) > _ROUNDING)
        graph = (precision != 0) - np.eye(n, dtype=np.int8)
        parts = {"sd": stds, "precision": precision, "covariance": corr, "graph": graph}
        found |= {model.named_vars.get(f"{name}_{key}"): value for key, value in parts.items()}
    return {variable: value for variable, value in found.items() if variable in model.free_RVs}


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
