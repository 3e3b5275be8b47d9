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
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.compiled.cache import source_key
from pymc_ggm.data import arguments
from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.plugin.expressions import Twin, is_fixed, present_value
from pymc_ggm.plugin.variables import Names, PluginVariable, last_dim_labels, require_same_order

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
    positive = np.vectorize(partial(arguments.positive, "scale"), otypes=[float])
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
    for i, j in np.argwhere(constraints.required & constraints.forbidden):
        raise ValueError(f"The edge ({names[i]}, {names[j]}) is both required and forbidden.")
    return constraints, names


def require_square(name: str, matrix: TensorVariable, n_nodes: int | None) -> None:
    if matrix.ndim != 2 or len({*matrix.type.shape, n_nodes} - {None}) > 1:
        size = "square" if n_nodes is None else f"{n_nodes} x {n_nodes}"
        raise ValueError(f"{name} must be a {size} matrix, got the shape {matrix.type.shape}.")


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


class SquareMatrix(pm.Distribution):
    """A matrix on the nodes that its dims name, or a batch: a stack of ``<name>_<label>``."""

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> TensorVariable:
        given = inspect.signature(cls.dist).bind(*args, **kwargs).arguments
        given |= given.pop("kwargs", {})
        # Each member gets a step of its own. On one constant graph, NUTS samples a batch as it is.
        graph, dims = given.get("graph"), given.get("dims")
        is_given = isinstance(graph, Constant) or not isinstance(graph, Variable | None)
        if not is_given and given.get("observed") is None and (own := batch_arguments(name, given)):
            members = [cls(member, **each) for member, each in own.items()]
            stack = pm.Deterministic(name, pt.stack(members), dims=dims)
            stack.tag.members = members
            return stack
        if len(convert_dims(dims) or ()) == 2 and "shape" not in given:
            # The shape must not depend on the lengths of the dims, which PyMC may resize.
            given.setdefault("size", ())
        return super().__new__(cls, name, **given | cls._on_nodes(name, square_labels(dims), given))

    @classmethod
    def _on_nodes(cls, name: str, names: Names | None, given: dict[str, Any]) -> dict[str, Any]:
        """Give the arguments that change, or are added, once the nodes' names are known."""
        raise NotImplementedError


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


class NoGradientError(NotImplementedError, ValueError):
    """PyMC takes a NotImplementedError to mean that it must choose a step without gradients."""


class _NoGradient(Twin):
    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> Any:
        raise NoGradientError(
            f"The sparse matrix {self.key!r} has no gradient: each entry of a precision is exactly "
            "0 or not, so NUTS, nutpie and pm.fit would never find an edge. Use pm.sample, and "
            "leave this variable out of step=, so that it gets its own step."
        )

    L_op = pullback


def only_by_our_steps(matrix: TensorVariable) -> TensorVariable:
    """A sampler's own input has no gradient, but an expression may hold its zeros fixed."""
    check_tool(matrix, can_be_held=False)
    return _NoGradient(str(matrix.name))(matrix) if matrix.owner is None else matrix


def apply_variable(op: PluginVariable, *inputs: Any, size: Any = None, rng: Any = None) -> Any:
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
