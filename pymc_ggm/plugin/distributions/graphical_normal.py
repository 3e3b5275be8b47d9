"""The law of a Gaussian table on a graph, with the covariance integrated out."""

from numbers import Integral
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_ggm.compiled.cache import source_key
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.covariance import Covariance
from pymc_ggm.data.frames import as_frame
from pymc_ggm.gaussian.hiw import color_noise
from pymc_ggm.plugin.distributions.formulas import name_opaque_parts
from pymc_ggm.plugin.tensors import parameters
from pymc_ggm.plugin.tensors.draws import (
    PluginVariable,
    apply_variable,
    draw_each,
    draw_prior_regressions,
)
from pymc_ggm.plugin.tensors.ops import MarginalLikelihood, density_on_graph


class GraphicalNormalRV(PluginVariable):
    """Takes the graph, tau or phi, delta, the mean as a matrix, and the number of rows.

    With ``is_summary`` its observed rows only stand in for a covariance matrix.
    """

    __props__ = (*RandomVariable.__props__, "is_summary")
    name = "graphical_normal"
    dtype = "float64"
    _print_name = ("GraphicalNormal", "\\operatorname{GraphicalNormal}")

    def __init__(self, *, is_summary: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.is_summary = is_summary

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> list[Any]:
        graph, *_, n_rows = dist_params
        n_nodes = graph.type.shape[-1] or graph.shape[-1]
        return [n_rows[(0,) * n_rows.ndim] if n_rows.ndim else n_rows, n_nodes]

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> np.ndarray:
        return draw_each(self, _draw_table, rng, *inputs)


@compiled()
def _draw_table(
    rng: np.random.Generator, graph: Any, phi: Any, delta: Any, mu: Any, n_rows: Any
) -> np.ndarray:
    regressions = draw_prior_regressions(rng, graph, phi, delta)
    noise = rng.standard_normal((np.asarray(n_rows).item(), len(graph)))
    return mu + color_noise(regressions, noise)


@numba_core_rv_funcify.register(GraphicalNormalRV)
def _numba_draw(op: GraphicalNormalRV, node: Any) -> tuple[Any, int]:
    return _draw_table, source_key(__file__)


class GraphicalNormal(Distribution):
    """The law of a table of n Gaussian rows whose covariance is Markov on a graph.

    The rows share one covariance. It has a hyper-inverse-Wishart prior and is integrated out, so
    the table is one observation. The data are taken as given: neither centred nor scaled.

    Parameters
    ----------
    graph : tensor, matrix or networkx graph
        A `DecomposableGraph`, or a fixed chordal graph.
    tau : float or tensor, optional
        The prior's location is tau times the identity. Give this or ``phi``.
    delta : float or tensor, default 1
        The prior's degrees of freedom, above 0.
    mu : float, array or tensor, default 0
        The mean: anything that broadcasts to (n, p).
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

    rv_type = GraphicalNormalRV
    rv_op = staticmethod(apply_variable)

    def __new__(
        cls,
        name: str,
        graph: Any,
        tau: Any = None,
        delta: Any = 1.0,
        mu: Any = 0.0,
        *,
        phi: Any = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        columns = parameters.last_dim_labels(kwargs.get("dims"))
        names = parameters.variable_labels(graph) or columns
        parameters.require_same_order("dims", columns, names)
        graph, phi, delta, mu = _parameters(graph, tau, phi, delta, mu, names)
        is_summary = isinstance(observed, Covariance)
        if is_summary and (not parameters.is_fixed(mu) or parameters.present_value(mu).any()):
            raise ValueError("mu must be left at 0 for a Covariance, which has no means.")
        if observed is not None:
            observed = _observed_rows(observed, names, graph.type.shape[-1])
            kwargs.setdefault("shape", tuple(observed.shape))
        kwargs |= {"phi" if phi.ndim else "tau": phi, "_is_summary": is_summary}
        table = super().__new__(cls, name, graph, delta=delta, mu=mu, observed=observed, **kwargs)
        return name_opaque_parts(table, phi, delta, mu)

    @classmethod
    def dist(
        cls,
        graph: Any,
        tau: Any = None,
        delta: Any = 1.0,
        mu: Any = 0.0,
        *,
        phi: Any = None,
        _is_summary: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        graph, phi, delta, mu = _parameters(graph, tau, phi, delta, mu)
        n_rows = _row_count(kwargs.get("shape"), mu, graph.type.shape[-1])
        op = GraphicalNormalRV(
            is_summary=_is_summary,
            dtype=pytensor.config.floatX,
            signature=f"(p,p),({'p,p' if phi.ndim else ''}),(),(a,b),()->(n,p)",
        )
        numbers = [value.astype("float64") for value in (phi, delta, pt.atleast_2d(mu))]
        return super().dist([op, graph.astype("int8"), *numbers, n_rows], **kwargs)


def _parameters(
    graph: Any, tau: Any, phi: Any, delta: Any, mu: Any, names: parameters.Names | None = None
) -> tuple[TensorVariable, ...]:
    graph = parameters.graph_parameter(graph, names)
    return (
        graph,
        parameters.location_parameter(tau, phi, graph.type.shape[-1]),
        parameters.positive_scalar("delta", delta),
        parameters.checked(pt.as_tensor(mu) if isinstance(mu, list | tuple) else mu, _finite_mean),
    )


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


def _observed_rows(observed: Any, names: parameters.Names | None, n_nodes: int | None) -> Any:
    """Give the data as rows of floats, or as the tensor that they are."""
    if isinstance(observed, Variable):
        _observed_rows(parameters.present_value(observed), None, n_nodes)
        parameters.require_same_order("observed", parameters.variable_labels(observed), names)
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
        parameters.require_same_order("observed", columns, names)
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
    return pt.zeros_like(table) + inputs[-2]


@_logprob.register(GraphicalNormalRV)
def _logp(op: GraphicalNormalRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    [table], (graph, phi, delta, mu, _) = values, inputs[-5:]
    table, n_rows = table.astype("float64"), table.shape[-2].astype("float64")
    if mu.type.shape[-2] == 1:
        # Only the offset changes with the mean, so the work on the rows is done once.
        centre = table.sum(axis=-2, keepdims=True) / pt.maximum(n_rows, 1)
        spread, offset = table - centre, centre - mu
        scatter = spread.mT @ spread + n_rows * offset.mT * offset
    else:
        scatter = (table - mu).mT @ (table - mu)
    ndims = (2, 0, 0, op.ndims_params[1])
    return density_on_graph(MarginalLikelihood(), ndims, graph, scatter, n_rows, delta, phi)
