"""What the distributions share: checks of arguments, which may be tensors, batches and draws."""

import inspect
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, convert_shape, convert_size
from pytensor.graph.basic import Apply, Variable
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.compiled.cache import source_key
from pymc_ggm.data import arguments
from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.plugin.expressions import aliases, is_fixed, present_value
from pymc_ggm.plugin.variables import (
    Names,
    PluginVariable,
    chordal_graph,
    labels_of,
    last_dim_labels,
    require_same_order,
)

# The numbers of axes at which an argument has one value for each member.
_BATCHED_AT = {
    "r": (1, 3), "tau": (1,), "delta": (1,), "eta": (1,), "scale": (2,), "graph": (3,),
    "phi": (3,), "initval": (3,),
}  # fmt: skip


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


def scale_parameter(scale: Any, names: Names) -> TensorVariable:
    """Give a standard deviation for each node."""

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
    return scale * np.ones(len(names))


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


def r_parameter(r: Any, names: Names) -> TensorVariable:
    if isinstance(r, Variable) and r.ndim:
        require_square("r", r, len(names))
    return checked(r, lambda value: arguments.edge_probability("r", value, names))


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


def require_square(name: str, matrix: TensorVariable, n_nodes: int | None) -> None:
    if matrix.ndim != 2 or len({*matrix.type.shape, n_nodes} - {None}) > 1:
        size = "square" if n_nodes is None else f"{n_nodes} x {n_nodes}"
        raise ValueError(f"{name} must be a {size} matrix, got the shape {matrix.type.shape}.")


def variable_labels(value: Any) -> Names | None:
    """Give those coordinates of a variable of the current model, or of a view of one."""
    views = aliases(value) if isinstance(value, Variable) else []
    return next(filter(None, (labels_of(pm.modelcontext(None), x.name) for x in views)), None)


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


def fixed_size(dims: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Keep a matrix's shape from depending on the lengths of its dims, which PyMC may resize."""
    is_one = dims is not None and len(convert_dims(dims)) == 2 and "shape" not in kwargs
    return {"size": ()} | kwargs if is_one else kwargs


def as_batch(kind: Any, name: str, args: tuple, kwargs: dict[str, Any]) -> TensorVariable | None:
    """Make a batch, if one is to be sampled: a stack of ``<name>_<label>``, each with a step."""
    given = dict(zip(inspect.signature(kind.dist).parameters, args, strict=False)) | kwargs
    if given.get("observed") is not None or not (own := batch_arguments(name, given)):
        return None
    members = [kind(member, **each) for member, each in own.items()]
    stack = pm.Deterministic(name, pt.stack(members), dims=given.get("dims"))
    stack.tag.members = members
    return stack


def batch_arguments(name: str, given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Give each member's name and arguments; none for a single matrix."""
    if (labels := _labels(name, given)) is None:
        return {}
    dims, shape = convert_dims(given.get("dims")), convert_shape(given.get("shape"))
    given = {key: value for key, value in given.items() if key not in ("size", "shape")}
    given |= {"dims": dims and dims[1:]} | ({"shape": shape[1:]} if shape else {})
    shares = {key: _shares(key, value, len(labels)) for key, value in given.items()}
    return {
        f"{name}_{label}": {key: each[k] for key, each in shares.items()}
        for k, label in enumerate(labels)
    }


def _labels(name: str, given: dict[str, Any]) -> Any:
    """Label the members, or give None for a single matrix."""
    dims: Any = convert_dims(given.get("dims")) or ()
    shape = convert_shape(given.get("shape")) or ()
    size = convert_size(given.get("size")) or shape[:-2] or _shape_of(given.get("graph"))[:-2]
    if max(len(size), len(dims) - 2) > 1:
        raise ValueError(
            f"A batch has one leading axis, but {name!r} has more. Make it one long batch, and "
            "reshape that."
        )
    if len(dims) == 3 and (labels := last_dim_labels(dims[:1])) is not None:
        return labels
    if len(dims) == 3 and not size:
        size = (pm.modelcontext(None).dim_lengths[dims[0]],)
    return range(int(present_value(pt.as_tensor(size[0])))) if size else None


def _shape_of(value: Any) -> tuple:
    if isinstance(value, Variable):
        return tuple(value.shape[k] if n is None else n for k, n in enumerate(value.type.shape))
    return np.shape(value) if isinstance(value, np.ndarray | list | tuple) else ()


def _shares(key: str, value: Any, n_members: int) -> list[Any]:
    """Give each member's value of an argument."""
    if key not in _BATCHED_AT or len(shape := _shape_of(value)) not in _BATCHED_AT[key]:
        return [value] * n_members
    if isinstance(shape[0], int) and shape[0] not in (1, n_members):
        raise ValueError(f"{key} has {shape[0]} values, but the batch has {n_members} members.")
    # A graph's step must find the graph itself under its covariance, and not a slice of a stack.
    values = getattr(getattr(value, "tag", None), "members", value)
    return [values[0 if shape[0] == 1 else k] for k in range(n_members)]


def check_tool(value: TensorVariable, can_be_held: bool) -> None:
    """Stop those of PyMC's tools that would leave a graph where it starts, and not say so.

    With ``can_be_held``, an optimiser holds the value at its start and finds the rest given it.
    """
    frames = [] if is_fixed(value) else [frame for frame, _ in traceback.walk_stack(None)]
    callers = [f"{each.f_globals.get('__name__')}.{each.f_code.co_name}" for each in frames]
    if any(name.startswith("pymc.smc") for name in callers):
        raise ValueError(
            f"pm.sample_smc cannot sample {value.name!r}: its proposals are almost never graphs, "
            "so an edge that its first particles lack would get the probability 0. Use pm.sample."
        )
    if any(name.startswith("pymc.") and name.endswith(".find_MAP") for name in callers):
        message = (
            f"pm.find_MAP cannot search over graphs, so {value.name!r} would stay at its initial "
            "value, and the other variables be fitted to that. Use pm.sample, and then "
            "pymc_ggm.top_graphs; pymc_ggm.saem estimates tau and r."
        )
        if not can_be_held:
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)


def apply_variable(
    op: RandomVariable, *inputs: TensorVariable, size: Any = None, rng: Any = None
) -> TensorVariable:
    """Stand in for a distribution's ``rv_op``, where the signature varies with the parameters."""
    rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
    return op.make_node(rng, size, *inputs).default_output()


def _draw_from_seed(draw: Any, dtype: str, seed: int, parameters: tuple) -> np.ndarray:
    value = draw(np.random.default_rng(seed), *map(np.asarray, parameters))
    return np.asarray(value, dtype, order="C")[()]


@numba_core_rv_funcify.register(PluginVariable)
def _numba_draw(op: PluginVariable, node: Apply) -> tuple[Any, int]:
    """Call back into Python, which sets the compiled kernels of a draw to work."""
    in_python = partial(_draw_from_seed, op.draw, op.dtype)
    number = numba.from_dtype(np.dtype(op.dtype))
    kind = numba.types.Array(number, 2, "C") if op.ndim_supp else number

    @numba.njit
    def draw(rng: Any, *parameters: Any) -> np.ndarray:
        seed = rng.integers(0, 2**62)
        with numba.objmode(value=kind):
            value = in_python(seed, parameters)
        return value

    return draw, source_key(inspect.getfile(type(op)))
