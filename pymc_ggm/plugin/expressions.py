"""PyTensor's expressions: what they depend on, what they merely pass along, and their values."""

from collections.abc import Callable, Iterable, Iterator
from operator import is_
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import rvs_in_graph
from pytensor.compile import SharedVariable
from pytensor.compile.ops import TypeCastingOp, ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort, walk
from pytensor.scalar import Cast, Identity, Second
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.rewriting.einsum import inline_optimized_einsum
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type_other import MakeSlice, NoneTypeT, SliceConstant

Point = dict[str, np.ndarray]
# The name of a part that several steps work out alike. Kept apart, it is compiled only once.
COMMON_PART = "pymc_ggm common part"


class Twin(TypeCastingOp):
    """Marks a value, and the same numbers where they are worked out again from a later one.

    The second is read as an alias of the first, unless `pm.do` has cut the way between them. It is
    no ViewOp, since PyMC drops those when it copies a model.
    """

    __props__ = ("key",)

    def __init__(self, key: str) -> None:
        self.key = key

    def make_node(self, value: TensorVariable) -> Apply:
        return Apply(self, [value], [value.type()])

    def infer_shape(self, *context: Any) -> Any:
        return context[-1]

    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> Any:
        return slopes

    # PyTensor 2 calls it by this name.
    L_op = pullback


def core_op(value: Variable) -> Any:
    """Give the operation that made a value, without its loop over entries or leading axes."""
    op = value.owner.op if value.owner else None
    if isinstance(op, Elemwise):
        return op.scalar_op
    return op.core_op if isinstance(op, Blockwise) else op


def is_a(variable: Variable, kind: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)


def is_alias(value: Variable) -> bool:
    """Say whether a value holds the very numbers of its first operand."""
    op = core_op(value)
    if not isinstance(op, Cast):
        return isinstance(op, ViewOp | Twin | SpecifyShape | Identity)
    source = operand(value)
    if "float" in value.dtype or np.can_cast(source.dtype, value.dtype):
        return True
    # A graph holds only 0 and 1, and int8 is the type to which the distributions cast one.
    return "float" not in source.dtype and value.dtype == "int8" and source.ndim >= 2


def operand(value: Variable) -> TensorVariable:
    first, op = value.owner.inputs[0], value.owner.op
    earlier = ancestors([first]) if isinstance(op, Twin) else ()
    return next((each for each in earlier if each.owner and each.owner.op == op), first)


def aliases(value: TensorVariable) -> Iterator[TensorVariable]:
    """Give a value, and then those of which it is a view or a cast."""
    yield value
    if is_alias(value):
        yield from aliases(operand(value))


def origin(value: TensorVariable) -> TensorVariable:
    return [*aliases(value)][-1]


def is_inverse(value: Variable) -> bool:
    # The class lies in another module in each version of PyTensor.
    return type(core_op(value)).__name__ == "MatrixInverse"


def is_indexing(value: Variable) -> bool:
    return type(core_op(value)).__name__ in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")


def indices_of(node: Apply) -> list[Any]:
    """Give what stands between the brackets of an indexing: tensors, slices of them, and None."""
    if getattr(node.op, "idx_list", None) is not None:
        return list(indices_from_subtensor(node.inputs[1:], node.op.idx_list))

    # PyTensor 2 has a tensor for each slice of an advanced index.
    def plain(index: Any) -> Any:
        if isinstance(index, SliceConstant):
            return index.data
        if is_a(index, MakeSlice):
            return slice(*map(plain, index.owner.inputs))
        return None if isinstance(index.type, NoneTypeT) else index

    return [plain(index) for index in node.inputs[1:]]


def is_fixed(value: Variable) -> bool:
    """Say whether an expression holds only constants and data."""
    is_given = all(isinstance(root, Constant | SharedVariable) for root in graph_inputs([value]))
    return is_given and not rvs_in_graph(value)


def present_value(value: Any) -> np.ndarray:
    """Give the value that a fixed expression has now."""
    if isinstance(value, Constant):
        return value.data
    if isinstance(value, SharedVariable):
        return value.get_value()
    return value.eval(mode="FAST_COMPILE") if isinstance(value, Variable) else np.asarray(value)


def sources(
    model: pm.Model, expressions: Iterable[Variable | None], ends: Iterable[Variable] = ()
) -> Iterator[Variable]:
    """Give all whose values, and not just shapes, the expressions read.

    The search stops at the model's random variables, and at any other ``ends``.
    """
    variables = {*model.basic_RVs, *ends}

    def operands(value: Variable) -> list[Variable]:
        op = core_op(value)
        if value in variables or op is None or isinstance(op, Shape | Shape_i):
            return []
        if isinstance(op, Twin):
            return [operand(value)]
        return value.owner.inputs[isinstance(op, Second) :]

    return walk([each for each in expressions if each is not None], operands)


def parents(model: pm.Model, expressions: Iterable[Variable | None]) -> set[TensorVariable]:
    """Give the model's random variables among the `sources`."""
    return set(model.basic_RVs).intersection(sources(model, expressions))


def reads(model: pm.Model, expressions: Iterable[Any], variables: Iterable[Variable]) -> bool:
    return not set(variables).isdisjoint(sources(model, expressions))


def is_random(model: pm.Model, value: TensorVariable) -> bool:
    """Say whether a value changes from draw to draw."""
    return not parents(model, [value]).isdisjoint(model.free_RVs)


def users(model: pm.Model, variable: TensorVariable) -> list[TensorVariable]:
    """List the random variables and potentials whose log density reads a variable."""
    found = [rv for rv in model.basic_RVs if variable in parents(model, rv.owner.inputs)]
    return found + [term for term in model.potentials if variable in parents(model, [term])]


def moves_with(model: pm.Model, expressions: Iterable[Any], variables: Iterable[Variable]) -> bool:
    """Say whether expressions change with these variables, if only by the way of a transform."""
    values = [model.rvs_to_values[each] for each in variables]
    return reads(model, model.replace_rvs_by_values([*expressions]), values)


def unbroadcast(value: TensorVariable) -> TensorVariable:
    """Take off what only repeats a value along the axes of a table."""
    op = core_op(value)
    repeats = isinstance(op, Second | Alloc) or getattr(op, "is_left_expand_dims", False)
    if (repeats or is_alias(value)) and not value.name:
        return unbroadcast(value.owner.inputs[isinstance(op, Second)])
    return value


def substituted(value: Variable, replacements: dict[Variable, Variable]) -> TensorVariable:
    """Replace parts of an expression all at once, even if some lie inside of others."""
    new = {old: old.type.filter_variable(x.astype(old.dtype)) for old, x in replacements.items()}
    for node in toposort([value], blockers=list(new)):
        if not new.keys().isdisjoint(node.inputs):
            clone = node.clone_with_new_inputs([new.get(each, each) for each in node.inputs])
            new = dict(zip(node.outputs, clone.outputs, strict=True)) | new
    return new.get(value, value)


def plain(value: Variable) -> TensorVariable:
    """Give a tensor without the named dimensions of `pymc.dims`, if it has any."""
    return value.values if hasattr(value.type, "dims") else value


def lowered(model: pm.Model, value: Variable) -> TensorVariable:
    """Write an expression without the named dimensions of `pymc.dims`, on the same variables.

    If it is a random variable itself, what comes back is the plain variable behind it.
    """
    if not any(hasattr(each.type, "dims") for each in ancestors([value])):
        return value
    others = [variable for variable in model.basic_RVs if variable is not value]
    given = set(others).intersection(ancestors([value], blockers=others))
    stand_ins = {variable: variable.type() for variable in given}
    rewritten = rewrite_graph(
        clone_replace(plain(value), stand_ins),
        include=("lower_xtensor",),
        custom_rewrite=in2out(inline_optimized_einsum),
    )
    return graph_replace(rewritten, {new: old for old, new in stand_ins.items()}, strict=False)


class PointFunction:
    """Tensors, in nested lists, records and dictionaries, compiled as a function of a point.

    They may hold random variables that are not the model's, which each call draws anew.
    """

    def __init__(self, model: pm.Model, outputs: Any, compile_kwargs: Any) -> None:
        tensors: list[TensorVariable] = []
        _nested(outputs, Variable, tensors.append)
        self._places = _nested(outputs, Variable, tensors.index)
        parts = [x for x in ancestors(tensors) if x.name == COMMON_PART and x not in tensors]
        slots = {part: part.type(f"{COMMON_PART} {k}") for k, part in enumerate(parts)}
        by_name = {slot.name: part for part, slot in slots.items()}
        self._common: Any = PointFunction(model, by_name, compile_kwargs) if parts else None
        tensors = model.replace_rvs_by_values([substituted(each, slots) for each in tensors])
        used = set(ancestors(tensors))
        inputs = [x for x in (*model.value_vars, *slots.values()) if x in used]
        self.inputs = {variable.name: variable.dtype for variable in inputs}
        options = (compile_kwargs or {}) | {"trust_input": True}
        self.function = model.compile_fn(tensors, inputs=inputs, point_fn=False, **options)
        updates = [each.update for each in self.function.maker.inputs]
        self._generators = [k for k, update in enumerate(updates) if update is not None]
        self.is_constant = not (inputs or self._generators)
        self._last: tuple[list[np.ndarray], list[Any], Any] | None = None

    def __call__(self, point: Point, rng: np.random.Generator | None = None) -> Any:
        """Give the values, nested alike: the last call's very object, if nothing has changed."""
        point = point | self._common(point, rng) if self._common else point
        arguments = [np.asarray(point[name], dtype) for name, dtype in self.inputs.items()]
        cells = [cell.storage for cell in self.function.input_storage]
        for k in self._generators:
            cells[k][0] = np.random.default_rng(rng and rng.integers(2**63))
        # pm.set_data puts a new array in the place of the old one.
        data = [cell[0] for cell in cells[len(arguments) :]]
        if self._last is not None:
            old_arguments, old_data, values = self._last
            if all(map(is_, data, old_data)) and all(map(np.array_equal, arguments, old_arguments)):
                return values
        values = _nested(self._places, int, self.function(*arguments).__getitem__)
        self._last = [each.copy() for each in arguments], data, values
        return values


def _nested(value: Any, leaf: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: _nested(each, leaf, change) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", list)([_nested(each, leaf, change) for each in value])
    return change(value) if isinstance(value, leaf) else value
