"""Writing a distribution's record into its model. The format is in `record_format`."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.scalar import Cast
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

from pymc_ggm.plugin.record_format import OPERATIONS, SUFFIX, Formula, checksum, encode
from pymc_ggm.plugin.tensors.parameters import is_fixed, present_value

_PRIOR_DRAWS = 2000


class Recorder:
    """Adds to the current model what the summaries will need to know about one variable."""

    def __init__(self, variable: TensorVariable) -> None:
        self._model = pm.modelcontext(None)
        self._name = f"{variable.name}{SUFFIX}"
        self._n_parts = 0

    def write(self, **record: Any) -> None:
        pm.Data(self._name, encode(record))

    def is_named(self, value: TensorVariable) -> bool:
        return self._model.root.named_vars.get(value.name) is value

    def constant(self, values: np.ndarray) -> Formula:
        if values.ndim == 0:
            return float(values)
        return pm.Data(self._new_name(), np.array(values)).name

    def formula(self, value: TensorVariable) -> Formula:
        """Express a parameter in the model's variables; store by draw only what has no formula."""
        if self.is_named(value):
            return value.name
        if is_fixed(value) and not self._data_in(value):
            return self.constant(np.asarray(present_value(value)))
        return self._operation(value) or pm.Deterministic(self._new_name(), value).name

    def prior_draws(self, value: TensorVariable) -> tuple[Formula | None, dict[str, int]]:
        """Store forward draws, and give the checksums of the data under which they were made."""
        try:
            draws = pm.draw(value, _PRIOR_DRAWS, random_seed=0, mode="FAST_COMPILE")
        except NotImplementedError:
            return None, {}
        made_with = {data.name: checksum(data.get_value()) for data in self._data_in(value)}
        return self.constant(draws), made_with

    def _operation(self, value: TensorVariable) -> Formula | None:
        if value.owner is None:
            return None
        op, inputs = value.owner.op, value.owner.inputs
        scalar_op = op.scalar_op if isinstance(op, Elemwise) else None
        if isinstance(op, SpecifyShape) or (isinstance(scalar_op, Cast) and "float" in value.dtype):
            return self.formula(inputs[0])
        if isinstance(op, DimShuffle):
            axes = [-1 if axis == "x" else int(axis) for axis in op.new_order]
            return ["rearrange", self.formula(inputs[0]), *axes]
        if type(scalar_op).__name__ in OPERATIONS:
            name = type(scalar_op).__name__
        elif isinstance(op.core_op if isinstance(op, Blockwise) else op, Dot):
            name = "matmul"
        elif _takes_rows(op, inputs):
            name = "rows"
        else:
            return None
        return [name, *map(self.formula, inputs)]

    def _data_in(self, value: TensorVariable) -> list[SharedVariable]:
        roots = graph_inputs([value])
        return [root for root in roots if isinstance(root, SharedVariable) and self.is_named(root)]

    def _new_name(self) -> str:
        self._n_parts += 1
        return f"{self._name}_{self._n_parts}"


def _takes_rows(op: Any, inputs: list[TensorVariable]) -> bool:
    """Say whether an operation is ``array[integers]``, as in group effects."""
    if type(op).__name__ not in ("AdvancedSubtensor", "AdvancedSubtensor1") or len(inputs) != 2:
        return False
    leading, *others = getattr(op, "idx_list", [0])
    is_first_axis = not isinstance(leading, slice) and all(axis == slice(None) for axis in others)
    return is_first_axis and "int" in getattr(inputs[1], "dtype", "")
