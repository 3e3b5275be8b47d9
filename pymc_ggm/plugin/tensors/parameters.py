"""Checks of the distributions' parameters, which may be numbers or symbolic expressions."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.ordering import is_chordal
from pymc_ggm.data import arguments
from pymc_ggm.data.frames import label_text
from pymc_ggm.data.messages import listed
from pymc_ggm.plugin.tensors.expressions import aliases

Names = tuple[Hashable, ...]


def is_fixed(value: Variable) -> bool:
    """Say whether an expression holds only constants and data."""
    has_inputs = any(
        not isinstance(root, Constant | SharedVariable) for root in graph_inputs([value])
    )
    return not (has_inputs or rvs_in_graph(value))


def present_value(value: Variable) -> np.ndarray:
    """Give the value that a fixed expression has now."""
    if isinstance(value, Constant):
        return value.data
    if isinstance(value, SharedVariable):
        return value.get_value()
    return value.eval(mode="FAST_COMPILE")


def checked(value: Any, check: Callable[[Any], Any], dtype: str = "float64") -> TensorVariable:
    """Make a tensor, having checked its value if that is known already."""
    if not isinstance(value, Variable):
        return pt.constant(np.asarray(check(value), dtype))
    if is_fixed(value):
        check(np.asarray(present_value(value))[()])
    return value


def positive_scalar(name: str, value: Any) -> TensorVariable:
    if isinstance(value, Variable) and value.ndim:
        raise ValueError(f"{name} must be a scalar, got the shape {value.type.shape}.")
    return checked(value, lambda number: arguments.positive(name, number))


def location_parameter(tau: Any, phi: Any, n_nodes: int | None) -> TensorVariable:
    """Give tau as a scalar, or phi as a matrix."""
    if (tau is None) == (phi is None):
        raise ValueError(
            "Give either tau, for the location tau times the identity, or the matrix phi; got "
            f"{'neither' if tau is None else 'both'}."
        )
    if phi is None:
        return positive_scalar("tau", tau)
    if isinstance(phi, Variable):
        require_square("phi", phi, n_nodes)
    return checked(phi, lambda matrix: arguments.positive_definite("phi", matrix, n_nodes))


def graph_parameter(graph: Any, names: Names | None = None) -> TensorVariable:
    if isinstance(graph, Variable):
        require_square("graph", graph, None)
    return checked(graph, lambda matrix: chordal_graph("graph", matrix, names), "int8")


def chordal_graph(name: str, graph: Any, names: Names | None = None) -> np.ndarray:
    adjacency = arguments.adjacency_matrix(name, graph, names)
    if not is_chordal(np.ascontiguousarray(adjacency)):
        raise ValueError(
            f"{name} is not chordal: among its {adjacency.sum() // 2} edges is a cycle of four or "
            "more nodes without a chord. networkx.complete_to_chordal_graph adds chords."
        )
    return adjacency


def require_square(name: str, matrix: TensorVariable, n_nodes: int | None) -> None:
    if matrix.ndim != 2 or len({*matrix.type.shape, n_nodes} - {None}) > 1:
        size = "square" if n_nodes is None else f"{n_nodes} x {n_nodes}"
        raise ValueError(f"{name} must be a {size} matrix, got the shape {matrix.type.shape}.")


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


def variable_labels(value: Any) -> Names | None:
    """Give those coordinates of a variable of the current model, or of a view of one."""
    views = aliases(value) if isinstance(value, Variable) else []
    return next(filter(None, (labels_of(pm.modelcontext(None), x.name) for x in views)), None)


def require_same_order(name: str, columns: Names | None, nodes: Names | None) -> None:
    """Refuse columns that are a graph's nodes in another order, since positions alone count."""
    have, need = (list(map(label_text, labels or ())) for labels in (columns, nodes))
    if have != need and set(have) == set(need):
        raise ValueError(
            f"{name} has the columns {listed(have)}, but the graph's nodes are in the order "
            f"{listed(need)}. Reorder the columns."
        )


def square_labels(dims: Any) -> Names | None:
    """Give the node names of a square variable, whose two dims must differ and agree."""
    dims = convert_dims(dims)
    if dims is None:
        return None
    if len(dims) < 2 or dims[-1] == dims[-2]:
        raise ValueError(
            f"dims must be two different names, such as ('node', 'node_bis'), got {dims}."
        )
    rows, columns = last_dim_labels(dims[:-1]), last_dim_labels(dims)
    if rows is not None and columns is not None and rows != columns:
        raise ValueError(f"The dims {dims[-2:]} must have the same coordinates in the same order.")
    return rows or columns
