"""The part of a log density that only the model knows, compiled for the general kernels."""

import ctypes
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort, walk
from pytensor.tensor import TensorType, TensorVariable

from pymc_ggm.plugin.expressions import is_inverse, operand, origin, substituted
from pymc_ggm.plugin.model_reader import Block
from pymc_ggm.samplers.general.target import laid_out, state_shapes


class RemainingDensity:
    """An expression in a block's values, as a C function of the kernels' state.

    The parts that hold still while the block moves are ``given``: the caller works them out once
    for many calls, and puts their values at the end of the state's numbers.
    """

    def __init__(self, block: Block, total: Any, compile_kwargs: Any) -> None:
        self._model, self._total, self._block = block.model, total, block
        self._options = {"point_fn": False, "on_unused_input": "ignore"} | (compile_kwargs or {})
        self.given, self.n_read = _still_parts(total, block.values), 0
        self._shapes: list[tuple[int, ...]] | None = None
        self._callback: Any = None
        self._error: BaseException | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_callback": None}

    def address(self, values: Sequence[np.ndarray]) -> int:
        """Give the function's address, having compiled it for ``given`` values of these shapes."""
        if (shapes := [np.shape(value) for value in values]) != self._shapes:
            self._compile(*self._of_numbers(shapes))
            self._shapes = shapes
        self._callback = self._callback or self._without_python() or self._through_python()
        function = getattr(self._callback, "ctypes", self._callback)
        return cast(int, ctypes.cast(function, ctypes.c_void_p).value)

    def failure(self, numbers: np.ndarray) -> BaseException:
        """Give the error that a call with these numbers could not pass through the kernels."""
        error, self._error = self._error, None
        return error or ValueError(
            f"The model's log density is {self._function(numbers)} at a value of "
            f"{self._block.name!r}, so it has no proper posterior."
        )

    def _of_numbers(self, shapes: list[tuple[int, ...]]) -> tuple[TensorVariable, TensorVariable]:
        """Give a vector for the state's numbers, and the terms as an expression in that alone."""
        block, values = self._block, self._model.rvs_to_values
        shapes = [*state_shapes(len(block.matrices), block.n_nodes), *shapes]
        self._size = sum(map(math.prod, shapes))
        numbers = pt.tensor("numbers", shape=(self._size,), dtype="float64")
        precisions, covariances, graph, log_scales, _, *given = laid_out(numbers, shapes)
        parts, inverses = dict(zip(self.given, given, strict=True)), {}
        for variable in set(block.variables) - set(block.matrices):
            parts[values[variable]] = log_scales if block.has_slab else graph
        for m, value in enumerate(values[matrix] for matrix in block.matrices):
            both = precisions[m], covariances[m]
            parts[value], inverses[value] = both if block.has_slab else both[::-1]
        # The kernels keep each matrix's inverse up to date, for less than it costs to work out.
        for each in ancestors([self._total]):
            if is_inverse(each) and origin(operand(each)) in inverses:
                parts[each] = inverses[origin(operand(each))]
        return numbers, substituted(self._total, parts).astype("float64")

    def _compile(self, numbers: TensorVariable, total: TensorVariable) -> None:
        """Use numba, whatever PyMC's default, unless it cannot serve or the user chose a mode."""
        options, self._callback = self._options | {"inputs": [numbers]}, None
        if options.get("mode") is None:
            # Operations have many ways of saying that they lack a numba form.
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                self._function = self._model.compile_fn(total, **options | {"mode": "NUMBA"})
                self._callback = self._without_python()
        if self._callback is None:
            self._function = self._model.compile_fn(total, **options)
        inputs = graph_inputs(self._function.maker.fgraph.outputs)
        self.n_read = self._size + sum(np.size(x.data) for x in inputs if isinstance(x, Constant))

    def _without_python(self) -> Any:
        jitted: Any = getattr(self._function.vm, "jit_fn", None)
        size = self._size
        if not numba.extending.is_jitted(jitted) or len(self._function.maker.inputs) > 1:
            return None

        def call(pointer: Any) -> float:
            try:
                return np.asarray(jitted(numba.carray(pointer, size))[0]).item()
            except Exception:
                return np.inf

        return numba.cfunc("float64(CPointer(float64))")(call)

    def _through_python(self) -> Callable[..., float]:
        def call(pointer: Any) -> float:
            try:
                return float(self._function(np.ctypeslib.as_array(pointer, (self._size,)).copy()))
            except BaseException as error:  # Ctrl-C too would be lost on its way through C.
                self._error = error
                return np.inf

        return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.POINTER(ctypes.c_double))(call)


def _still_parts(total: TensorVariable, moving: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Find the largest parts of an expression that can change, but not with these variables."""
    moves: set[Variable] = set(moving)
    changes = {each for each in graph_inputs([total]) if not isinstance(each, Constant)}
    for node in toposort([total]):
        for found in (moves, changes):
            if not found.isdisjoint(node.inputs):
                found.update(node.outputs)

    def is_still(value: Variable) -> bool:
        return value not in moves and isinstance(value.type, TensorType)

    def operands(value: Variable) -> list[Variable]:
        return [] if is_still(value) or value.owner is None else value.owner.inputs

    return [each for each in walk([total], operands) if is_still(each) and each in changes]
