"""The hyper-inverse-Wishart covariance, and the Gaussian table that has it integrated out."""

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, Distribution, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.data import arguments
from pymc_ggm.data.covariance import Covariance
from pymc_ggm.data.frames import as_frame
from pymc_ggm.data.messages import shown
from pymc_ggm.gaussian.hiw import chordal_families, color_noise, covariance_of, draw_regressions
from pymc_ggm.plugin.distributions import base
from pymc_ggm.plugin.expressions import aliases, is_fixed, present_value
from pymc_ggm.plugin.model_reader import scatter_about
from pymc_ggm.plugin.ops import covariance_density, inverse_root, largest_clique, log_h
from pymc_ggm.plugin.variables import (
    GraphCovarianceRV,
    GraphicalNormalRV,
    HyperInverseWishartRV,
    Names,
    chordal_graph,
    labels_of,
    last_dim_labels,
    parameters_of,
    require_same_order,
)


def _draw_regressions(rng: np.random.Generator, graph: Any, phi: Any, delta: Any) -> Any:
    graph = np.array(graph, order="C")
    location = (phi + phi.T) / 2 if np.ndim(phi) else phi * np.eye(len(graph))
    if not largest_clique(graph):
        raise ValueError("graph must be chordal and symmetric, of 0 and 1, with a zero diagonal.")
    if not (delta > 0 and location.shape == graph.shape and np.diag(location).min() > 0):
        raise ValueError("delta and tau must be positive, and phi positive definite on the nodes.")
    return draw_regressions(chordal_families(graph), float(delta), location.copy(), rng)


class _Covariance(HyperInverseWishartRV):
    _print_name = ("HyperInverseWishart", "\\operatorname{HyperInverseWishart}")

    @staticmethod
    def draw(*inputs: Any) -> np.ndarray:
        return covariance_of(_draw_regressions(*inputs))


class _OnFixedGraph(_Covariance):
    """On a constant graph. NUTS samples it."""


class _OnRandomGraph(_Covariance, GraphCovarianceRV):
    pass


class _Table(GraphicalNormalRV):
    _print_name = ("GraphicalNormal", "\\operatorname{GraphicalNormal}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> list[Any]:
        graph, *_, n_rows = dist_params
        n_nodes = graph.type.shape[-1] or graph.shape[-1]
        return [n_rows[(0,) * n_rows.ndim] if n_rows.ndim else n_rows, n_nodes]

    @staticmethod
    def draw(rng: Any, graph: Any, phi: Any, delta: Any, mu: Any, scale: Any, n: Any) -> np.ndarray:
        regressions = _draw_regressions(rng, graph, phi, delta)
        return mu + scale * color_noise(regressions, rng.standard_normal((int(n), len(graph))))


class HyperInverseWishart(base.SquareMatrix, Continuous):
    """The conjugate prior of a covariance whose inverse is zero off a chordal graph.

    On each clique C the covariance is inverse Wishart, with ``delta + |C| - 1`` degrees of freedom
    and the scale ``phi[C, C]``. The density is the product of those over the cliques, divided by
    that over the separators (Dawid and Lauritzen 1993). It is that of the free entries: the
    diagonal, and one for each edge. They determine the others.

    Parameters
    ----------
    graph : DecomposableGraph, matrix or networkx graph
        On a random graph, or a `pm.Data`, the covariance may be that of any number of
        `pm.MvNormal` and `pm.MvStudentT` variables, and `GraphMetropolis` samples it. On a constant
        chordal graph it may have any use, and NUTS samples it.
    delta : float or tensor, default 1
        The degrees of freedom, above 0.
    phi : matrix or tensor, optional
        The positive definite location. Give this or ``tau``.
    tau : float or tensor, optional
        Stands for tau times the identity.

    Notes
    -----
    With a leading axis in ``size``, ``shape`` or ``dims`` a random graph gives a stack of the
    variables ``<name>_<label>``. They share one graph, or take one each from a batch of graphs.

    Examples
    --------
    >>> with pm.Model():
    ...     graph = ggm.DecomposableGraph("graph", n_nodes=5, r=0.3)
    ...     cov = ggm.HyperInverseWishart("cov", graph=graph, tau=1.0)
    ...     pm.MvNormal("y", mu=0, cov=cov, observed=rows)
    """

    rv_type = _Covariance
    rv_op = staticmethod(base.apply_variable)

    @classmethod
    def _on_nodes(cls, name: str, names: Names | None, given: dict[str, Any]) -> dict[str, Any]:
        require_same_order("dims", names, _labels(given["graph"]))
        return {"graph": _graph_parameter(given["graph"], names)}

    @classmethod
    def dist(
        cls, graph: Any, delta: Any = 1.0, phi: Any = None, *, tau: Any = None, **kwargs: Any
    ) -> TensorVariable:
        graph = _graph_parameter(graph)
        phi = _location_parameter(tau, phi, graph.type.shape[-1]).astype("float64")
        delta = base.positive_scalar("delta", delta).astype("float64")
        signature = f"(p,p),({'p,p' if phi.ndim else ''}),()->(p,p)"
        if isinstance(graph, Constant):
            op = _OnFixedGraph(signature=signature, dtype=pytensor.config.floatX)
        else:
            op = _OnRandomGraph(signature=signature)
        return super().dist([op, graph.astype("int8"), phi, delta], **kwargs)


class RegressionTransform(Transform):
    """Maps a covariance on a fixed graph to the space that NUTS explores.

    Along a perfect order it is one regression of each vertex on its parents. The free numbers are
    their log residual variances, followed by their slopes.
    """

    name = "regressions"
    ndim_supp = 2

    def __init__(self, graph: TensorVariable) -> None:
        self._graph = np.squeeze(present_value(graph)).copy()
        self._order = perfect_order(self._graph).order
        self._parents = np.tril(self._graph[np.ix_(self._order, self._order)]) != 0

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        root = inverse_root(pt.as_tensor(value)[..., self._order[:, None], self._order])
        pivots = pt.diagonal(root, axis1=-2, axis2=-1)
        slopes = -(root / pivots[..., None])[..., *np.nonzero(self._parents)]
        return pt.concatenate([-2 * pt.log(pivots), slopes], axis=-1).astype(pytensor.config.floatX)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        value, eye = pt.as_tensor(value), np.eye(n_nodes := len(self._order))
        slopes = pt.zeros((*tuple(value.shape)[:-1], n_nodes, n_nodes))
        slopes = slopes[..., *np.nonzero(self._parents)].set(value[..., n_nodes:])
        spreads = pt.exp(value[..., :n_nodes, None] / 2) * eye
        root = pt.linalg.solve_triangular(eye - slopes, spreads, lower=True)
        root = root[..., np.argsort(self._order), :]
        return (root @ root.mT).astype(value.dtype)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        """Sum the log determinants of the vertices with their parents, which h holds at df = 1."""
        eye, n_parents = np.eye(len(self._order)), self._parents.sum(axis=1)
        in_h = log_h(self._graph, 1.0, self.backward(value)) - log_h(self._graph, 1.0, eye)
        return 2 * in_h - (value[..., : len(eye)] * n_parents).sum(axis=-1)


@_default_transform.register(_OnFixedGraph)
def _transform(op: _OnFixedGraph, covariance: TensorVariable) -> Transform:
    return RegressionTransform(parameters_of(covariance).graph)


def _location(op: Any, phi: TensorVariable, graph: TensorVariable) -> TensorVariable:
    eye = pt.eye(graph.type.shape[-1] or graph.shape[-1])
    return (phi + phi.mT) / 2 if op.ndims_params[1] else phi[..., None, None] * eye


@_support_point.register(HyperInverseWishartRV)
def _modal_variances(op: HyperInverseWishartRV, covariance: Any, *inputs: Any) -> TensorVariable:
    _, _, graph, phi, delta = inputs
    diagonal = _location(op, phi, graph) * pt.eye(graph.shape[-1]) / (delta[..., None, None] + 2)
    return pt.zeros_like(covariance) + diagonal


@_logprob.register(HyperInverseWishartRV)
def _logp(op: _Covariance, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [covariance], (_, _, graph, phi, delta) = values, inputs
    if isinstance(op, _OnRandomGraph):
        covariance = base.only_by_our_steps(covariance)
    return covariance_density(graph, covariance, delta, _location(op, phi, graph))


class GraphicalNormal(Distribution):
    """The distribution of n Gaussian rows whose covariance is Markov on a graph.

    The rows share one covariance. It has a `HyperInverseWishart` prior and is integrated out, so
    the table is one observation. With that prior's constant h and the scatter S about ``mu``, its
    density is ``(2 pi)**(-n p / 2) * h(delta, phi) / h(delta + n, phi + S)`` (Dawid and Lauritzen
    1993). That holds for the rows in units of ``scale``. By default the table is centred and
    standardised, as by Donnet and Marin, so its units do not change the graph.

    Parameters
    ----------
    graph : tensor, matrix or networkx graph
        A `DecomposableGraph`, or a fixed chordal graph.
    tau : float or tensor, optional
        The prior's location is tau times the identity. Give this or ``phi``.
    delta : float or tensor, default 1
        The prior's degrees of freedom, above 0.
    mu : float, array or tensor, optional
        The mean: anything that broadcasts to (n, p). By default the means of the observed columns,
        which follow `pm.set_data`, or 0 without data.
    scale : float, vector or tensor, optional
        Each column's unit. By default its observed standard deviation, or 1 with ``phi`` or
        without data. The summaries give precisions and predictions in the data's own units.
    phi : matrix or tensor, optional
        Any positive definite location matrix.
    observed : table or Covariance, optional
        Rows by variables. PyMC samples the cells that are NaN. Without data the table is latent,
        and takes its number of rows from ``shape``, ``dims`` or ``mu``.

    Notes
    -----
    `pm.sample_posterior_predictive` is refused, since its draws would ignore the data: use
    `posterior_predictive`. `sample_precision` restores the covariance.
    """

    rv_type = _Table
    rv_op = staticmethod(base.apply_variable)

    def __new__(
        cls,
        name: str,
        graph: Any,
        tau: Any = None,
        delta: Any = 1.0,
        mu: Any = None,
        *,
        scale: Any = None,
        phi: Any = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        columns = last_dim_labels(kwargs.get("dims"))
        names = _labels(graph) or columns
        require_same_order("dims", columns, names)
        graph, is_summary = _graph_parameter(graph, names), isinstance(observed, Covariance)
        if observed is not None:
            observed = _observed_rows(observed, names, graph.type.shape[-1])
            kwargs.setdefault("shape", tuple(observed.shape))
            if mu is None and not is_summary:
                mu = _means(observed)
            if scale is None and phi is None:
                scale = _spreads(observed, is_summary, names)
        mu = _mean_parameter(0.0 if mu is None else mu)
        if is_summary and (not is_fixed(mu) or present_value(mu).any()):
            raise ValueError("mu must be left at 0 for a Covariance, which has no means.")
        kwargs |= {"phi": phi, "scale": 1.0 if scale is None else scale}
        kwargs |= {"_names": names, "_is_summary": is_summary}
        return super().__new__(cls, name, graph, tau, delta, mu, observed=observed, **kwargs)

    @classmethod
    def dist(
        cls,
        graph: Any,
        tau: Any = None,
        delta: Any = 1.0,
        mu: Any = 0.0,
        *,
        scale: Any = 1.0,
        phi: Any = None,
        _names: Names | None = None,
        _is_summary: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        graph, delta = _graph_parameter(graph), base.positive_scalar("delta", delta)
        phi, mu = _location_parameter(tau, phi, graph.type.shape[-1]), _mean_parameter(mu)
        n_rows = _row_count(kwargs.get("shape"), mu, graph.type.shape[-1])
        if not (n_nodes := graph.type.shape[-1]):
            n_nodes = int(present_value(tuple(kwargs.get("shape") or mu.shape)[-1]))
        scale = base.scale_parameter(scale, _names or tuple(range(n_nodes)))
        if not is_fixed(scale):
            # A result records only a fixed scale, so a random one becomes part of the location.
            phi = (phi if phi.ndim else phi * np.eye(n_nodes)) * pt.outer(scale, scale)
            scale = pt.ones(n_nodes)
        op = _Table(
            is_summary=_is_summary,
            dtype=pytensor.config.floatX,
            signature=f"(p,p),({'p,p' if phi.ndim else ''}),(),(a,b),(p),()->(n,p)",
        )
        numbers = [value.astype("float64") for value in (phi, delta, pt.atleast_2d(mu), scale)]
        return super().dist([op, graph.astype("int8"), *numbers, n_rows], **kwargs)


def _graph_parameter(graph: Any, names: Names | None = None) -> TensorVariable:
    if isinstance(graph, Variable):
        base.require_square("graph", graph, None)
        if graph.type.shape[-1] is None and is_fixed(graph):
            graph = pt.specify_shape(graph, present_value(graph).shape)
    return base.checked(graph, lambda matrix: chordal_graph("graph", matrix, names), "int8")


def _location_parameter(tau: Any, phi: Any, n_nodes: int | None) -> TensorVariable:
    """Give tau as a scalar, or phi as a matrix."""
    if (tau is None) == (phi is None):
        raise ValueError(
            "Give either tau, for the location tau times the identity, or the matrix phi; got "
            f"{'neither' if tau is None else 'both'}."
        )
    if phi is None:
        return base.positive_scalar("tau", tau)
    if isinstance(phi, Variable):
        base.require_square("phi", phi, n_nodes)
    return base.checked(phi, lambda matrix: arguments.positive_definite("phi", matrix, n_nodes))


def _labels(value: Any) -> Names | None:
    """Give the last coordinates of a variable of the current model, or of a view of one."""
    views = aliases(value) if isinstance(value, Variable) else []
    return next(filter(None, (labels_of(pm.modelcontext(None), x.name) for x in views)), None)


def _means(rows: Any) -> Any:
    return rows.mean(axis=0) if isinstance(rows, Variable) else np.ma.masked_invalid(rows).mean(0)


def _spreads(rows: Any, is_summary: bool, names: Names | None) -> Any:
    """Give the columns' standard deviations. The rows of a `Covariance` lie about 0."""
    values = np.ma.masked_invalid(present_value(rows))
    squares = ((values - (0 if is_summary else _means(values))) ** 2).sum(axis=0)
    spreads = np.sqrt(squares / (values.count(axis=0) - 1)).filled(0)
    for column in np.flatnonzero(spreads == 0).tolist():
        raise ValueError(
            f"The column {shown(names[column] if names else column)} of observed has no two "
            "different values, so it cannot be standardised. Drop it, or state mu and scale."
        )
    return rows.std(axis=0, ddof=1) if isinstance(rows, Variable) else spreads


def _mean_parameter(mu: Any) -> TensorVariable:
    def finite(given: Any) -> np.ndarray:
        if not np.isfinite(values := np.asarray(given, dtype=float)).all():
            raise ValueError(f"mu must be finite, but holds {values[~np.isfinite(values)][0]}.")
        return values

    return base.checked(pt.as_tensor(mu) if isinstance(mu, list | tuple) else mu, finite)


def _row_count(shape: Any, mu: TensorVariable, n_nodes: int | None) -> TensorVariable:
    """Find the number of rows, and check the lengths that are known already."""
    if shape is None and mu.ndim == 2:
        shape = (mu.shape[0], n_nodes)
    if not isinstance(shape, tuple | list | Variable) or len(shape := tuple(shape)) < 2:
        raise ValueError(
            f"GraphicalNormal needs the shape (rows, variables) of its table, got {shape}. Give "
            "observed, shape or dims."
        )
    n_rows, n_columns = (int(k) if isinstance(k, Integral) else None for k in shape[-2:])
    if len({n_columns, n_nodes} - {None}) > 1:
        raise ValueError(f"shape has {n_columns} columns, but the graph has {n_nodes} nodes.")
    lengths = zip(reversed(mu.type.shape), (n_nodes or n_columns, n_rows), strict=False)
    if mu.ndim > 2 or any(have not in (None, 1, need or have) for have, need in lengths):
        raise ValueError(
            f"mu must broadcast to {(n_rows or 'rows', n_nodes or 'variables')}, got the shape "
            f"{mu.type.shape}."
        )
    return pt.as_tensor(shape[-2]).astype("int64")


def _observed_rows(observed: Any, names: Names | None, n_nodes: int | None) -> Any:
    """Give the data as rows of floats, or as the tensor that they are."""
    if isinstance(observed, Variable):
        _observed_rows(present_value(observed), None, n_nodes)
        require_same_order("observed", _labels(observed), names)
        return observed
    if isinstance(observed, Covariance):
        rows, columns = _rows_with_scatter(observed), observed.names
    else:
        frame = as_frame(observed, "observed")
        rows, columns = frame.to_numpy(), tuple(frame.columns)
    if n_nodes is not None and len(columns) != n_nodes:
        raise ValueError(
            f"observed must have one column for each of the graph's {n_nodes} nodes, got the "
            f"shape {rows.shape}."
        )
    if columns != tuple(range(len(columns))):
        require_same_order("observed", columns, names)
    return rows


def _rows_with_scatter(covariance: Covariance) -> np.ndarray:
    """Make n rows with the same scatter, which is all that the likelihood reads."""
    n, n_nodes = covariance.n, len(covariance.matrix)
    scale = np.sqrt(np.diag(covariance.matrix))
    values, vectors = np.linalg.eigh(covariance.matrix / scale / scale[:, None])
    if n < n_nodes and values[-n - 1] > 1e-6 * values[-1]:
        raise ValueError(f"observed has a higher rank than its n={n} rows can give.")
    root = (vectors * np.sqrt((n - 1) * values.clip(0))).T[-n:] * scale
    return np.vstack([root, np.zeros((n - len(root), n_nodes))])


@_support_point.register(GraphicalNormalRV)
def _mean_table(op: GraphicalNormalRV, table: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.zeros_like(table) + parameters_of(table).mu


@_logprob.register(GraphicalNormalRV)
def _table_logp(op: _Table, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [table], (_, _, graph, phi, delta, mu, scale, _) = values, inputs
    location, n_rows = _location(op, phi, graph), table.shape[-2].astype("float64")
    scatter = scatter_about(table, mu) / (scale[..., :, None] * scale[..., None, :])
    logp = log_h(graph, delta, location) - log_h(graph, delta + n_rows, location + scatter)
    logp -= n_rows * pt.log(scale * np.sqrt(2 * np.pi)).sum(axis=-1)
    return pt.switch(logp < np.inf, logp, -np.inf)
