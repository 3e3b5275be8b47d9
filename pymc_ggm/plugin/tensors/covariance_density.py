"""The log density of a covariance on a graph that may change, as a PyTensor operation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import (
    covariance_of,
    log_kernel,
    normalizer_gradient,
    precision_of,
    regressions_of,
)
from pymc_ggm.plugin.tensors.ops import KernelOp, is_adjacency, location_of

# How far a correlation may be from the one that the graph implies, for rounding.
MARKOV_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
_TOLERANCE = MARKOV_TOLERANCE["float64"]


@compiled()
def _density(
    graph: np.ndarray, covariance: np.ndarray, delta: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    graph, covariance, location = graph.copy(), covariance.copy(), location_of(phi, len(graph))
    if not (is_adjacency(graph, len(covariance)) and delta.item() > 0):
        return np.array(-np.inf)
    families = perfect_order(graph)
    if not families.chordal:
        return np.array(-np.inf)
    regressions = regressions_of(families, covariance)
    implied, precision = covariance_of(regressions), precision_of(regressions)
    total = log_kernel(families, covariance, delta.item(), location)
    for i in range(len(graph)):
        for j in range(len(graph)):
            total -= precision[i, j] * location[i, j] / 2
            slack = _TOLERANCE**2 * covariance[i, i] * covariance[j, j]
            if not (covariance[i, j] - implied[i, j]) ** 2 <= slack:
                total = -np.inf
    return np.array(total if np.isfinite(total) else -np.inf)


@compiled()
def _gradient(
    graph: np.ndarray, covariance: np.ndarray, delta: np.ndarray, phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    graph, location = graph.copy(), location_of(phi, len(graph))
    if not (is_adjacency(graph, len(covariance)) and perfect_order(graph).chordal):
        graph[:] = 0
    regressions = regressions_of(perfect_order(graph), covariance.copy())
    by_phi, by_delta = normalizer_gradient(graph, delta.item(), location)
    precision, by_tau = precision_of(regressions), 0.0
    for i in range(len(graph)):
        for j in range(len(graph)):
            by_phi[i, j] -= precision[i, j] / 2
        by_tau += by_phi[i, i]
        by_delta += math.log(regressions.precisions[i]) / 2
    if phi.ndim == 0:
        return np.array(by_delta), np.array(by_tau)
    else:
        return np.array(by_delta), by_phi


class CovarianceDensity(KernelOp):
    """The log density, from the graph, the covariance, delta, and tau or phi."""

    kernel = staticmethod(_density)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [pt.dscalar()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [True], [True]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        reason = "A covariance on a random graph has no gradient: leave it to pm.sample's own step."
        by_delta, by_phi = (slopes[0] * slope for slope in CovarianceDensityGradient()(*inputs))
        return [DisconnectedType()(), grad_undefined(self, 1, inputs[1], reason), by_delta, by_phi]


class CovarianceDensityGradient(KernelOp):
    """The slopes of `CovarianceDensity` in delta, and in tau or phi."""

    kernel = staticmethod(_gradient)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [value.type() for value in inputs[2:]])

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        return list(input_shapes[2:])
