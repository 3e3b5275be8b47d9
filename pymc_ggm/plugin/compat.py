"""What differs between PyMC 5.28 and 6."""

from typing import Any

import numpy as np
import pymc.backends.arviz
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.graph.basic import Apply
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type_other import MakeSlice, NoneTypeT, SliceConstant

from pymc_ggm.plugin.record_format import STEP_MARK, mark

ResultConverter: Any = getattr(pymc.backends.arviz, "DataTreeConverter", None) or getattr(
    pymc.backends.arviz, "InferenceDataConverter", None
)

# What every step reports. Where its own steps say whether they tune, PyMC asks that of the first.
TUNE_STAT: dict[str, Any] = {STEP_MARK: (np.int64, [])}
if "tune" in pymc.NUTS.stats_dtypes_shapes:
    TUNE_STAT["tune"] = (bool, [])


class Step(BlockedStep):
    """A step whose ``start_chain`` is called before each chain. PyMC 5 gives it no ``draws``."""

    stats_dtypes: list[dict[str, Any]]
    stats_dtypes_shapes: dict[str, Any]

    def start_chain(self, draws: int | None = None) -> None:
        raise NotImplementedError

    def declare_vector(self, name: str, size: int) -> None:
        """Add a statistic to this step. PyMC's default trace takes a shape only within a type."""
        self.stats_dtypes_shapes = self.stats_dtypes_shapes | {name: (np.float32, [size])}
        self.stats_dtypes = [self.stats_dtypes[0] | {name: np.dtype((np.float32, (size,)))}]

    def report(self, stats: dict[str, Any]) -> list[dict[str, Any]]:
        """Give a draw's statistics as PyMC takes them."""
        common = {STEP_MARK: mark(self.vars[0].name), "tune": self.tune}
        return [stats | {key: common[key] for key in TUNE_STAT}]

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
