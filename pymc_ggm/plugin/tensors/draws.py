"""What the random variables share, above all in making forward draws."""

from importlib import import_module
from typing import Any

import numpy as np
import pytensor
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import Regressions, chordal_families, draw_regressions
from pymc_ggm.plugin.tensors.ops import is_adjacency, location_of


class PluginVariable(RandomVariable):
    """One of the package's random variables."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Unpickling imports only the module of the class, and a model also needs logp and a step.
        import_module("pymc_ggm.plugin.distributions")
        self.__dict__.update(state)


def apply_variable(
    op: RandomVariable, *inputs: TensorVariable, size: Any = None, rng: Any = None
) -> TensorVariable:
    """Stand in for a distribution's ``rv_op``, where the signature varies with the parameters."""
    rng = pytensor.shared(np.random.default_rng()) if rng is None else rng
    return op.make_node(rng, size, *inputs).default_output()


def draw_each(op: RandomVariable, draw: Any, rng: np.random.Generator, *inputs: Any) -> np.ndarray:
    """Call a function that makes one draw, for each index of a variable's leading axes."""
    *parameters, size = inputs
    splits = [
        np.ndim(value) - core for value, core in zip(parameters, op.ndims_params, strict=True)
    ]
    shapes = [np.shape(value) for value in parameters]
    if size is None:
        size = np.broadcast_shapes(*(shape[:k] for shape, k in zip(shapes, splits, strict=True)))
    arrays = [
        np.broadcast_to(value, (*size, *shape[k:]))
        for value, shape, k in zip(parameters, shapes, splits, strict=True)
    ]
    draws = [draw(rng, *(array[(*at, ...)] for array in arrays)) for at in np.ndindex(*size)]
    return np.reshape(draws, (*size, *draws[0].shape))


@compiled()
def draw_prior_regressions(
    rng: np.random.Generator, graph: np.ndarray, phi: Any, delta: Any
) -> Regressions:
    """Draw a Gaussian from the hyper-inverse-Wishart prior; ``phi`` may be tau."""
    adjacency, df = graph.copy(), np.asarray(delta).item()
    location = location_of(np.asarray(phi), len(graph))
    if not is_adjacency(adjacency, len(graph)):
        raise ValueError("graph must be symmetric, hold only 0 and 1, and have a zero diagonal.")
    if not (df > 0 and np.diag(location).min() > 0):
        raise ValueError("delta and tau must be positive, and phi positive definite.")
    return draw_regressions(chordal_families(adjacency), df, location, rng)
