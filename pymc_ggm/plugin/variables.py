"""The kinds of random variable, their parameters by name, and the graphs and labels they allow.

The classes that make draws lie in `distributions`. So unpickling a model imports that package,
which registers the densities and the steps.
"""

from collections.abc import Callable, Hashable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import convert_dims
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy.special import gammainc, gammaincinv

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.ordering import is_chordal
from pymc_ggm.data import arguments
from pymc_ggm.data.frames import label_text
from pymc_ggm.data.messages import listed
from pymc_ggm.plugin.expressions import origin, present_value
from pymc_ggm.plugin.record_format import prior_at
from pymc_ggm.samplers.spike_slab.target import scale_rates, scale_shape

Names = tuple[Hashable, ...]


class PluginVariable(RandomVariable):
    """An array with named ``parameters``, from whose values ``draw`` makes one forward draw."""

    dtype = "float64"
    parameters: tuple[str, ...]
    draw: Callable[..., np.ndarray]

    def rng_fn(self, rng: np.random.Generator, first: np.ndarray, *inputs: Any) -> np.ndarray:
        *others, size = inputs
        if size is not None:
            first = np.broadcast_to(first, (*size, *first.shape[len(size) :]))
        return np.vectorize(partial(self.draw, rng), signature=self.signature)(first, *others)


class GraphPriorRV(PluginVariable):
    """A variable that has a graph. Its rules are 1 for a required edge, -1 for a forbidden one."""

    __props__ = (*RandomVariable.__props__, "normalize")

    def __init__(self, *, normalize: bool | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.normalize = arguments.choice("normalize", normalize, (None, True, False))


class DecomposableGraphRV(GraphPriorRV):
    name, dtype, parameters = "decomposable_graph", "int8", ("r", "rules", "max_clique")


class SparsePrecisionRV(GraphPriorRV):
    name, parameters = "sparse_precision", ("r", "rules", "tau", "eta", "scales")


class NodeScalesRV(PluginVariable):
    """The scales c of a `SparsePrecision`, whose sds lie within a factor of the given ones."""

    name, parameters = "node_scales", ("scale", "reach", "eta")
    _print_name = ("NodeScales", "\\operatorname{NodeScales}")

    @staticmethod
    def draw(rng: np.random.Generator, scale: np.ndarray, reach: Any, eta: Any) -> np.ndarray:
        spread = scale * reach ** rng.uniform(-1, 1, np.shape(scale))
        return scale_rates(spread**2, eta) / rng.standard_gamma(scale_shape(eta), np.shape(scale))

    @staticmethod
    def variances_given(scales: np.ndarray, rng: Any, scale: Any, reach: Any, eta: Any) -> Any:
        """Give the variances that the samplers take as known: as stated, or a draw given c."""
        if reach == 1:
            return scale**2
        ends = scale_rates(scale**2, eta) / scales * np.array([[reach**-2], [reach**2]])
        ratios = gammaincinv(scale_shape(eta), rng.uniform(*gammainc(scale_shape(eta), ends)))
        return scale_rates(ratios.clip(*ends) * scales, eta)


class HyperInverseWishartRV(PluginVariable):
    """Here and in `GraphicalNormalRV`, a scalar phi is tau."""

    name, parameters = "hyper_inverse_wishart", ("graph", "phi", "delta")


class GraphCovarianceRV(HyperInverseWishartRV):
    """On a graph that may change, and with it the free entries. The graph's step samples it."""


class GraphicalNormalRV(PluginVariable):
    """With ``is_summary`` its observed rows only stand in for a covariance matrix."""

    __props__ = (*RandomVariable.__props__, "is_summary")
    name, parameters = "graphical_normal", ("graph", "phi", "delta", "mu", "scale", "n_rows")

    def __init__(self, *, is_summary: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.is_summary = is_summary


def parameters_of(variable: TensorVariable) -> SimpleNamespace:
    node = variable.owner
    return SimpleNamespace(**dict(zip(node.op.parameters, node.op.dist_params(node), strict=True)))


def graph_under(variable: TensorVariable) -> TensorVariable:
    return origin(parameters_of(variable).graph)


def hyperparameters_of(variable: TensorVariable) -> dict[str, TensorVariable]:
    """Give those of a matrix, or of the covariance that a `GraphicalNormal` integrates out."""
    given = parameters_of(variable)
    if not isinstance(variable.owner.op, SparsePrecisionRV):
        return {"delta": given.delta, "phi": given.phi}
    of_scales = parameters_of(origin(given.scales))
    units = {"scale": of_scales.scale, "reach": of_scales.reach.squeeze()}
    return {"r": given.r, "tau": given.tau, "eta": given.eta, **units}


def eta_of(variable: TensorVariable) -> float:
    return present_value(parameters_of(variable).eta).item()


def constraints_of(variable: TensorVariable) -> Constraints:
    given = parameters_of(variable)
    return constraints_from(given.rules, getattr(given, "max_clique", None))


def constraints_from(rules: Any, max_clique: Any = None) -> Constraints:
    """Undo `rules_of`, on arrays or fixed tensors."""
    matrix = np.squeeze(present_value(rules))
    limit = len(matrix) if max_clique is None else int(present_value(max_clique).item())
    return Constraints(matrix > 0, matrix < 0, limit)


def rules_of(constraints: Constraints) -> np.ndarray:
    return constraints.required.astype(np.int8) - constraints.forbidden


def by_pair(matrix: Any, n_nodes: int) -> Any:
    first, second = np.triu_indices(n_nodes, 1)
    return matrix[..., first, second]


def prior_to_draw_from(r: np.ndarray, rules: np.ndarray, max_clique: Any = None) -> GraphPrior:
    if not ((r >= 0) & (r <= 1) | np.tri(len(rules), dtype=bool)).all():
        raise ValueError(f"r must lie between 0 and 1, got {r}.")
    return prior_at(constraints_from(rules, max_clique), r)


def chordal_graph(name: str, graph: Any, names: Names | None = None) -> np.ndarray:
    adjacency = arguments.adjacency_matrix(name, graph, names)
    if not is_chordal(np.ascontiguousarray(adjacency)):
        raise ValueError(
            f"{name} is not chordal: among its {adjacency.sum() // 2} edges is a cycle of four or "
            "more nodes without a chord. networkx.complete_to_chordal_graph adds chords."
        )
    return adjacency


def allowed_graph(
    name: str, graph: Any, constraints: Constraints, names: Names | None = None
) -> np.ndarray:
    """Give a graph's adjacency matrix, or say why the prior rules it out."""
    names = names or tuple(range(constraints.n_nodes))
    adjacency = chordal_graph(name, graph, names)
    for breaches, fault in (
        (constraints.required & (adjacency == 0), "lacks the required"),
        (constraints.forbidden & (adjacency != 0), "has the forbidden"),
    ):
        if breaches.any():
            edge = tuple(names[node] for node in np.argwhere(breaches)[0])
            raise ValueError(f"{name} {fault} edge {edge}.")
    if not constraints.allows(adjacency):
        raise ValueError(f"{name} has a clique larger than max_clique={constraints.max_clique}.")
    return adjacency


def last_dim_labels(dims: Any, model: pm.Model | None = None) -> Names | None:
    """Give a model's coordinates along the last of ``dims``, if it has any."""
    model, dims = model or pm.Model.get_context(error_if_none=False), convert_dims(dims)
    labels = model.coords.get(dims[-1]) if model is not None and dims else None
    if labels is None:
        return None
    return tuple(label.item() if isinstance(label, np.generic) else label for label in labels)


def labels_of(model: pm.Model, name: str | None) -> Names | None:
    """Give the coordinates along a variable's last axis. A nested model may have declared it."""
    return last_dim_labels(model.root.named_vars_to_dims.get(name), model)


def require_same_order(name: str, columns: Names | None, nodes: Names | None) -> None:
    """Refuse columns that are a graph's nodes in another order, since positions alone count."""
    have, need = (list(map(label_text, labels or ())) for labels in (columns, nodes))
    if have != need and set(have) == set(need):
        raise ValueError(
            f"{name} has the columns {listed(have)}, but the graph's nodes are in the order "
            f"{listed(need)}. Reorder the columns."
        )
