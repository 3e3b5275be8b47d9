"""What differs between PyMC 5.28 and 6, behind the names of the newer one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.graph.op
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator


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
    """A step whose ``start_chain`` is called before each chain."""

    def start_chain(self) -> None:
        raise NotImplementedError

    def set_rng(self, rng: np.random.Generator) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.start_chain()

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.set_rng(rng)


def start_chain(step: Any, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Prepare any of PyMC's steps for a chain."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
