"""What the two priors over graphs share: their arguments, and the tools that they cannot serve."""

import warnings
from typing import Any

import numpy as np
from pymc.distributions.shape_utils import convert_dims
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.data import arguments
from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.plugin.compat import is_called_from
from pymc_ggm.plugin.tensors import parameters
from pymc_ggm.plugin.tensors.parameters import Names


def checked_constraints(
    n_nodes: Any, required: Any, forbidden: Any, max_clique: Any, labels: Names | None
) -> tuple[Constraints, Names]:
    """Give the constraints, and the nodes' names or numbers."""
    if n_nodes is None and labels is None:
        raise ValueError("n_nodes is missing. Give it, or dims that have coordinates.")
    n_nodes = arguments.count("n_nodes", len(labels or ()) if n_nodes is None else n_nodes, 2)
    if n_nodes > MAX_NODES:
        raise ValueError(f"n_nodes must be at most {MAX_NODES}, got {n_nodes}.")
    if labels is not None and len(labels) != n_nodes:
        raise ValueError(f"n_nodes is {n_nodes}, but dims have {len(labels)} coordinates.")
    names = labels or tuple(range(n_nodes))
    constraints = Constraints(
        arguments.edge_mask("required", required, names),
        arguments.edge_mask("forbidden", forbidden, names),
        n_nodes if max_clique is None else min(arguments.count("max_clique", max_clique), n_nodes),
    )
    return constraints, names


def r_parameter(r: Any, names: Names) -> TensorVariable:
    if isinstance(r, Variable) and r.ndim:
        parameters.require_square("r", r, len(names))
    return parameters.checked(r, lambda value: arguments.edge_probability("r", value, names))


def one_matrix(dims: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Keep a matrix's shape from depending on the lengths of its dims, which PyMC may resize."""
    is_one = dims is not None and len(convert_dims(dims)) == 2 and "shape" not in kwargs
    return {"size": ()} | kwargs if is_one else kwargs


def by_pair(matrix: Any, n_nodes: int) -> Any:
    first, second = np.triu_indices(n_nodes, 1)
    return matrix[..., first, second]


def check_tool(value: TensorVariable, can_be_held: bool) -> None:
    """Stop those of PyMC's tools that would leave a graph where it starts, and not say so.

    With ``can_be_held``, an optimiser holds the value at its start and finds the rest given it.
    """
    if parameters.is_fixed(value):
        return
    if is_called_from("pymc.smc"):
        raise ValueError(
            f"pm.sample_smc cannot sample {value.name!r}: its proposals are almost never graphs, "
            "so an edge that its first particles lack would get the probability 0. Use pm.sample."
        )
    if is_called_from("pymc.tuning", "find_MAP"):
        message = (
            f"pm.find_MAP cannot search over graphs, so {value.name!r} would stay at its initial "
            "value, and the other variables be fitted to that. Use pm.sample, and then "
            "pymc_ggm.top_graphs; pymc_ggm.saem estimates tau and r."
        )
        if not can_be_held:
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
