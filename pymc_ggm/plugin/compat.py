"""What differs between PyMC 5.28 and 6, and the hooks that neither of them offers."""

import inspect
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
import pymc.backends.arviz
import pytensor.graph.op
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type_other import MakeSlice, NoneTypeT, SliceConstant

Constants = dict[str, np.ndarray]

# Where its own steps report whether they tune, as in 5.28.0, PyMC asks that of the first step.
TUNE_STAT: dict[str, Any] = {"tune": (bool, [])} if "tune" in pymc.NUTS.stats_dtypes_shapes else {}


class Op(pytensor.graph.op.Op):
    """An Op that defines its gradient in ``pullback`` and its shapes in ``output_shapes``."""

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        return self.pullback(inputs, outputs, slopes)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        raise NotImplementedError(f"{self} has no gradient.")

    def infer_shape(self, *context: Any) -> list[Any]:
        return self.output_shapes(context[-1])

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return [()]


class Step(BlockedStep):
    """A step whose ``start_chain`` is called before each chain. PyMC 5 does not say how long."""

    def start_chain(self, draws: int | None = None) -> None:
        raise NotImplementedError

    def report(self, stats: dict[str, Any]) -> list[dict[str, Any]]:
        """Give a draw's statistics as PyMC takes them."""
        return [stats | dict.fromkeys(TUNE_STAT, self.tune)]

    def set_rng(self, rng: np.random.Generator) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.start_chain()

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.start_chain(draws)


def start_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Prepare any of PyMC's steps for a chain."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)


def indices_of(node: Apply) -> list[Any]:
    """Give what stands between the brackets of an indexing: tensors, slices of them, and None."""
    if getattr(node.op, "idx_list", None) is not None:
        return list(indices_from_subtensor(node.inputs[1:], node.op.idx_list))

    def plain(index: Any) -> Any:
        if isinstance(index, SliceConstant):
            return index.data
        if index.owner is not None and isinstance(index.owner.op, MakeSlice):
            return slice(*map(plain, index.owner.inputs))
        return None if isinstance(index.type, NoneTypeT) else index

    return [plain(index) for index in node.inputs[1:]]


def amend_results(function: str, amend: Callable[[Any, Any], Any], everywhere: bool) -> None:
    """Pass what one of PyMC's readers of a model gives for a result through ``amend(model, it)``.

    With ``everywhere`` this also holds in the samplers and backends that have imported the reader.
    """
    original = getattr(pymc.backends.arviz, function)

    @wraps(original)
    def amended(model: Any) -> Any:
        return amend(model, original(model))

    modules = [module for name, module in list(sys.modules.items()) if name.startswith("pymc.")]
    for module in modules if everywhere else [pymc.backends.arviz]:
        if vars(module).get(function) is original:
            setattr(module, function, amended)


def is_called_from(package: str, function: str | None = None) -> bool:
    """Say whether one of PyMC's tools is at work. None tells a distribution what it is for."""
    frame = inspect.currentframe()
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        if module.startswith(package) and function in (None, frame.f_code.co_name):
            return True
        frame = frame.f_back
    return False
