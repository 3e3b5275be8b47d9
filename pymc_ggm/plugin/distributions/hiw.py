"""The hyper-inverse-Wishart covariance, and the Gaussian table that has it integrated out.

Along a perfect order a covariance is one regression of each vertex on its parents. The density
factors over these. On a fixed graph, their slopes and log residual variances are the space that
NUTS explores.
"""

from numbers import Integral
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, Distribution, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.data.covariance import Covariance
from pymc_ggm.data.frames import as_frame
from pymc_ggm.data.messages import shown
from pymc_ggm.gaussian.hiw import (
    Regressions,
    chordal_families,
    color_noise,
    covariance_of,
    draw_regressions,
)
from pymc_ggm.plugin.distributions.base import (
    apply_variable,
    as_batch,
    check_tool,
    checked,
    graph_parameter,
    location_parameter,
    positive_scalar,
    scale_parameter,
    square_labels,
    variable_labels,
)
from pymc_ggm.plugin.expressions import is_fixed, present_value
from pymc_ggm.plugin.ops import (
    MARKOV_TOLERANCE,
    CovarianceDensity,
    MarginalLikelihood,
    density_on_graph,
    is_adjacency,
    location_of,
)
from pymc_ggm.plugin.variables import (
    GraphCovarianceRV,
    GraphicalNormalRV,
    HyperInverseWishartRV,
    Names,
    last_dim_labels,
    parameters_of,
    require_same_order,
)


def _draw_regressions(rng: np.random.Generator, graph: Any, phi: Any, delta: Any) -> Regressions:
    graph, location = np.array(graph, order="C"), location_of(np.array(phi), len(graph))
    if not is_adjacency(graph, len(graph)):
        raise ValueError("graph must be symmetric, hold only 0 and 1, and have a zero diagonal.")
    if not (delta > 0 and np.diag(location).min() > 0):
        raise ValueError("delta and tau must be positive, and phi positive definite.")
    return draw_regressions(chordal_families(graph), float(delta), location, rng)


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


class HyperInverseWishart(Continuous):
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
    rv_op = staticmethod(apply_variable)

    def __new__(cls, name: str, graph: Any, *args: Any, **kwargs: Any) -> TensorVariable:
        # On one constant graph, NUTS samples a batch as it is.
        is_split = isinstance(graph, Variable) and not isinstance(graph, Constant)
        if is_split and (batch := as_batch(cls, name, (graph, *args), kwargs)) is not None:
            return batch
        names = square_labels(kwargs.get("dims"))
        require_same_order("dims", names, variable_labels(graph))
        return super().__new__(cls, name, graph_parameter(graph, names), *args, **kwargs)

    @classmethod
    def dist(
        cls, graph: Any, delta: Any = 1.0, phi: Any = None, *, tau: Any = None, **kwargs: Any
    ) -> TensorVariable:
        graph = graph_parameter(graph)
        if graph.type.shape[-1] is None and is_fixed(graph):
            graph = pt.specify_shape(graph, present_value(graph).shape)
        phi = location_parameter(tau, phi, graph.type.shape[-1]).astype("float64")
        delta = positive_scalar("delta", delta).astype("float64")
        signature = f"(p,p),({'p,p' if phi.ndim else ''}),()->(p,p)"
        if isinstance(graph, Constant):
            op = _OnFixedGraph(signature=signature, dtype=pytensor.config.floatX)
        else:
            op = _OnRandomGraph(signature=signature)
        return super().dist([op, graph.astype("int8"), phi, delta], **kwargs)


class _Families:
    """Each vertex's parents and then itself, as rows that are padded in front to one length."""

    def __init__(self, graph: TensorVariable) -> None:
        adjacency = present_value(graph)
        self.n_nodes = adjacency.shape[-1]
        _, order, start, parents = perfect_order(adjacency.reshape(self.n_nodes, -1).copy())
        self.order, self.n_parents = order, np.diff(start)
        self.members = np.full((self.n_nodes, self.n_parents.max() + 1), -1)
        for t, vertex in enumerate(order):
            self.members[t, -1 - self.n_parents[t] :] = [*parents[start[t] : start[t + 1]], vertex]
        # Where the slopes stand in the padded rows, and in the matrix of vertices by parents.
        self.slots = np.nonzero(self.members[:, :-1] >= 0)
        self.cells = (order[self.slots[0]], parents)

    def blocks(self, matrix: TensorVariable) -> TensorVariable:
        """Give each family's block of a matrix, padded with the identity."""
        rows, columns = self.members[:, :, None], self.members[:, None, :]
        padding = np.eye(self.members.shape[1])
        return pt.switch((rows >= 0) & (columns >= 0), matrix[..., rows, columns], padding)

    def log_determinants(self, factors: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Give the log determinant of each parents' block, and each log residual variance."""
        logs = 2 * pt.log(pt.diagonal(factors, axis1=-2, axis2=-1))
        return logs[..., :-1].sum(axis=-1), logs[..., -1]

    def residual_weights(self, factors: TensorVariable) -> TensorVariable:
        """Give the weights that turn each family into its vertex's standardised residual."""
        last = np.eye(self.members.shape[1])[-1]
        return pt.linalg.solve_triangular(factors.mT, last, lower=False, b_ndim=1)

    def slopes(self, weights: TensorVariable) -> TensorVariable:
        return -(weights / weights[..., -1:])[..., self.slots[0], self.slots[1]]

    def residual_matrix(self, slopes: TensorVariable) -> TensorVariable:
        """Give the identity less the slopes: it turns a row into its residuals."""
        shape = (*tuple(slopes.shape)[:-1], self.n_nodes, self.n_nodes)
        return np.eye(self.n_nodes) - pt.zeros(shape)[..., self.cells[0], self.cells[1]].set(slopes)


class RegressionTransform(Transform):
    """Maps a covariance to its log residual variances, followed by its slopes."""

    name = "regressions"
    ndim_supp = 2

    def __init__(self, graph: TensorVariable) -> None:
        self._families = _Families(graph)

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        families = self._families
        factors = pt.linalg.cholesky(families.blocks(pt.as_tensor(value)))
        slopes = families.slopes(families.residual_weights(factors))
        free = pt.concatenate([families.log_determinants(factors)[1], slopes], axis=-1)
        return free.astype(pytensor.config.floatX)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        families, order, value = self._families, self._families.order, pt.as_tensor(value)
        log_variances, slopes = value[..., : len(order)], value[..., len(order) :]
        triangle = families.residual_matrix(slopes)[..., order[:, None], order]
        spreads = pt.exp(log_variances / 2)[..., None] * np.eye(len(order))
        root = pt.linalg.solve_triangular(triangle, spreads, lower=True)[..., np.argsort(order), :]
        return (root @ root.mT).astype(value.dtype)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        factors = pt.linalg.cholesky(self._families.blocks(self.backward(value)))
        return pt.add(*self._families.log_determinants(factors)).sum(axis=-1)


@_default_transform.register(_OnFixedGraph)
def _transform(op: _OnFixedGraph, covariance: TensorVariable) -> Transform:
    return RegressionTransform(parameters_of(covariance).graph)


def _location(op: HyperInverseWishartRV, phi: TensorVariable, n_nodes: int) -> TensorVariable:
    return (phi + phi.mT) / 2 if op.ndims_params[1] else phi[..., None, None] * np.eye(n_nodes)


@_support_point.register(HyperInverseWishartRV)
def _modal_variances(op: HyperInverseWishartRV, covariance: Any, *inputs: Any) -> TensorVariable:
    _, _, graph, phi, delta = inputs
    n_nodes = graph.type.shape[-1]
    diagonal = _location(op, phi, n_nodes) * np.eye(n_nodes) / (delta[..., None, None] + 2)
    return pt.zeros_like(covariance) + diagonal


@_logprob.register(GraphCovarianceRV)
def _random_logp(op: _OnRandomGraph, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [covariance], (_, _, graph, phi, delta) = values, inputs
    check_tool(covariance, can_be_held=False)
    ndims = (2, 0, op.ndims_params[1])
    return density_on_graph(CovarianceDensity(), ndims, graph, covariance, delta, phi)


@_logprob.register(_OnFixedGraph)
def _fixed_logp(op: _OnFixedGraph, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    """The same density in PyTensor's own operations, which give its slopes in the covariance."""
    [covariance], (_, _, graph, phi, delta) = values, inputs
    families = _Families(graph)
    q, df = families.n_parents, delta[..., None]
    location = families.blocks(_location(op, phi, families.n_nodes))
    parents_phi, residual_phi = families.log_determinants(pt.linalg.cholesky(location))
    constant = (parents_phi + (q + df) * residual_phi - (2 * q + df) * np.log(2)) / 2
    constant -= q / 2 * np.log(np.pi) + pt.gammaln((q + df) / 2)

    factors = pt.linalg.cholesky(families.blocks(covariance))
    parents, residual = families.log_determinants(factors)
    weights = families.residual_weights(factors)
    trace = (weights[..., :, None] * location * weights[..., None, :]).sum(axis=(-2, -1))
    logp = (constant - parents - (df / 2 + q + 1) * residual - trace / 2).sum(axis=-1)
    logp = pt.switch(_is_markov(families, covariance, families.slopes(weights)), logp, -np.inf)
    return check_parameters(
        logp, delta > 0, ~pt.isnan(residual_phi), msg="delta > 0, and phi is positive definite"
    )


def _is_markov(families: _Families, covariance: Any, slopes: TensorVariable) -> TensorVariable:
    """Say whether a matrix is symmetric, and each residual unrelated to the vertices before it."""
    spread = pt.sqrt(pt.diagonal(covariance, axis1=-2, axis2=-1))
    slack = MARKOV_TOLERANCE[covariance.dtype] * spread[..., :, None] * spread[..., None, :]
    rank = np.argsort(families.order)
    leftover = (families.residual_matrix(slopes) @ covariance) * (rank[:, None] > rank)
    return ((abs(leftover) <= slack) & (abs(covariance - covariance.mT) <= slack)).all(
        axis=(-2, -1)
    )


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
    rv_op = staticmethod(apply_variable)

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
        names = variable_labels(graph) or columns
        require_same_order("dims", columns, names)
        graph, is_summary = graph_parameter(graph, names), isinstance(observed, Covariance)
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
        graph, delta = graph_parameter(graph), positive_scalar("delta", delta)
        phi, mu = location_parameter(tau, phi, graph.type.shape[-1]), _mean_parameter(mu)
        n_nodes = graph.type.shape[-1] or _size_of(graph, kwargs.get("shape"))
        scale = scale_parameter(scale, _names or tuple(range(n_nodes)))
        if not is_fixed(scale):
            # A result records only a fixed scale, so a random one becomes part of the location.
            phi = (phi if phi.ndim else phi * np.eye(n_nodes)) * pt.outer(scale, scale)
            scale = pt.ones(n_nodes)
        n_rows = _row_count(kwargs.get("shape"), mu, graph.type.shape[-1])
        op = _Table(
            is_summary=_is_summary,
            dtype=pytensor.config.floatX,
            signature=f"(p,p),({'p,p' if phi.ndim else ''}),(),(a,b),(p),()->(n,p)",
        )
        numbers = [value.astype("float64") for value in (phi, delta, pt.atleast_2d(mu), scale)]
        return super().dist([op, graph.astype("int8"), *numbers, n_rows], **kwargs)


def _size_of(graph: TensorVariable, shape: Any) -> int:
    """Find the number of nodes of a graph whose type does not say it."""
    return len(present_value(graph)) if is_fixed(graph) else int(present_value(tuple(shape)[-1]))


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
    return checked(pt.as_tensor(mu) if isinstance(mu, list | tuple) else mu, _finite_mean)


def _finite_mean(mu: Any) -> np.ndarray:
    values = np.asarray(mu, dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(f"mu must be finite, but holds {values[~np.isfinite(values)][0]}.")
    return values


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
        require_same_order("observed", variable_labels(observed), names)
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
    table, n_rows = table.astype("float64"), table.shape[-2].astype("float64")
    if mu.type.shape[-2] == 1:
        # Only the offset changes with the mean, so the work on the rows is done once.
        centre = table.sum(axis=-2, keepdims=True) / pt.maximum(n_rows, 1)
        spread, offset = table - centre, centre - mu
        scatter = spread.mT @ spread + n_rows * offset.mT * offset
    else:
        scatter = (table - mu).mT @ (table - mu)
    ndims = (2, 0, 0, op.ndims_params[1])
    scatter /= scale[..., :, None] * scale[..., None, :]
    logp = density_on_graph(MarginalLikelihood(), ndims, graph, scatter, n_rows, delta, phi)
    return logp + (-n_rows * pt.log(scale)).sum(axis=-1)
