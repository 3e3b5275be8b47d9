"""Turning a model's expressions into the formulas of `record_format`."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.scalar import Second
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape

from pymc_ggm.plugin.compat import Constants, indices_of
from pymc_ggm.plugin.record_format import OPERATIONS, SUFFIX, Formula
from pymc_ggm.plugin.tensors.expressions import core_op, is_a, is_alias, is_random
from pymc_ggm.plugin.tensors.parameters import present_value

_AS_THEY_ARE = {MakeVector: "vector", Shape: "shape", Reshape: "reshape", Alloc: "broadcast"}
_INDEXINGS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
# A formula spells out shared parts again, so that of a recurrence could grow without bound.
_MOST_TERMS = 300


class Formulas:
    """Writes the formulas of one record.

    ``constants`` are in the result already, and ``parts`` are the arrays to be kept beside them.
    """

    def __init__(self, model: pm.Model, name: str, constants: Constants) -> None:
        self.parts: Constants = {}
        self.opaque: list[TensorVariable] = []
        self._model, self._name, self._constants = model, name, constants

    def of(self, value: TensorVariable | None) -> Formula:
        """Give a value's formula, or None if it has a random part that none can express."""
        n_opaque, parts, self._n_terms = len(self.opaque), dict(self.parts), 0
        try:
            formula = self._formula(value)
        except RecursionError:
            self.opaque, self.parts = self.opaque[:n_opaque], parts
            formula = self._as_a_whole(value)
        return formula if len(self.opaque) == n_opaque else None

    def constant(self, values: Any) -> Formula:
        if np.ndim(values) == 0:
            return float(values)
        name = f"{self._name}{SUFFIX}_{len(self.parts) + 1}"
        self.parts[name] = np.array(values, np.uint8 if values.dtype == bool else None)
        return name

    def _formula(self, value: Any) -> Formula:
        if not isinstance(value, Variable):
            return None if value is None else float(value)
        self._n_terms += 1
        if self._n_terms > _MOST_TERMS:
            raise RecursionError
        model = self._model
        if model.named_vars.get(value.name) is value:
            is_kept = value.name in self._constants or value in model.observed_RVs
            # PyMC 5 gives an observed scalar an axis, so scalars go into the record itself.
            if (is_kept and value.ndim) or is_random(model, value):
                return value.name
        formula = self._operation(value)
        return self._as_a_whole(value) if formula is None else formula

    def _as_a_whole(self, value: TensorVariable) -> Formula:
        if is_random(self._model, value):
            self.opaque.append(value)
            return None
        if value.owner is not None:
            [value] = self._model.replace_rvs_by_values([value])
        return self.constant(present_value(value))

    def _operation(self, value: Variable) -> Formula:
        if value.owner is None:
            return None
        op, inputs = core_op(value), value.owner.inputs
        kind = type(op).__name__
        if is_alias(value) or isinstance(op, ScalarFromTensor | TensorFromScalar):
            return self._formula(inputs[0])
        if isinstance(op, Second) and None not in value.type.shape:
            return self._call("broadcast", inputs[1], *value.type.shape)
        if is_a(value, Elemwise) and kind in OPERATIONS:
            return self._call(kind, *inputs)
        if isinstance(op, Dot):
            return self._call("matmul", *inputs)
        if op is not value.owner.op:
            return None
        if type(op) in _AS_THEY_ARE:
            return self._call(_AS_THEY_ARE[type(op)], *inputs)
        if isinstance(op, DimShuffle):
            return self._call("rearrange", *inputs, *(-1 if k == "x" else k for k in op.new_order))
        if isinstance(op, Sum):
            axes = range(inputs[0].ndim) if op.axis is None else op.axis
            return self._call("sum", *inputs, *axes)
        if isinstance(op, CumOp) and op.mode == "add" and op.axis is not None:
            return self._call("cumsum", *inputs, op.axis)
        if isinstance(op, Join):
            return self._call("join", *([op.axis] if hasattr(op, "axis") else []), *inputs)
        if kind in _INDEXINGS:
            return ["index", self._formula(inputs[0]), *map(self._index, indices_of(value.owner))]
        return None

    def _call(self, name: str, *operands: Any) -> Formula:
        return [name, *map(self._formula, operands)]

    def _index(self, index: Any) -> Formula:
        if isinstance(index, slice):
            return self._call("slice", index.start, index.stop, index.step)
        return self._call("mask" if getattr(index, "dtype", "") == "bool" else "integers", index)


def keep_opaque_parts(variable: TensorVariable, *parameters: TensorVariable) -> None:
    """Have the trace keep those parts of a new variable's parameters that have no formula."""
    model = pm.modelcontext(None)
    formulas = Formulas(model.root, variable.name, {})
    for parameter in parameters:
        formulas.of(parameter)
    for number, part in enumerate(dict.fromkeys(formulas.opaque), 1):
        # The part itself is named, and no copy, so that pruning a model cannot drop it.
        part.name = f"{variable.name}_input_{number}"
        model.deterministics.append(part)
        model.add_named_variable(part)
