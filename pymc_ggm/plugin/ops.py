"""The compiled densities as PyTensor operations, for its C and numba backends alike.

The kernels copy their matrices to one memory layout, so that each is compiled only once.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.compiled.cache import source_key
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.compiled.vectors import FAST, dot
from pymc_ggm.gaussian.hiw import (
    covariance_of,
    inverse_row,
    log_kernel,
    normalizer_gradient,
    precision_of,
    regressions_of,
    score_gradient,
)
from pymc_ggm.gaussian.score import factor_block, graph_score

# How far a correlation may be from the one that the graph implies, for rounding.
MARKOV_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
_TOLERANCE = MARKOV_TOLERANCE["float64"]


class KernelOp(Op):
    """An operation that is one compiled function, with one number as its value.

    If it has a ``gradient``, that operation has instead a value for each input in ``slopes_in``.
    The ``discrete`` inputs have no slope.
    """

    __props__: tuple[str, ...] = ()
    kernel: Callable[..., Any]
    gradient: "KernelOp | None" = None
    slopes_in: tuple[int, ...] = ()
    discrete: tuple[int, ...] = ()

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [inputs[k].type() for k in self.slopes_in] or [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        results = self.kernel(*map(np.asarray, inputs))
        for cell, result in zip(storage, results if node.nout > 1 else [results], strict=True):
            cell[0] = result

    def infer_shape(self, *context: Any) -> list[Any]:
        return [context[-1][k] for k in self.slopes_in] or [()]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k not in self.discrete] * node.nout for k in range(node.nin)]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        if self.gradient is None:
            raise NotImplementedError(f"{self} has no gradient.")
        found = {k: DisconnectedType()() for k in self.discrete}
        for k, slope in zip(self.gradient.slopes_in, self.gradient(*inputs), strict=True):
            found[k] = slopes[0] * slope
        reason = "A covariance on a random graph has no gradient: leave it to pm.sample's own step."
        return [found.get(k, grad_undefined(self, k, x, reason)) for k, x in enumerate(inputs)]

    def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        """PyTensor 2 calls `pullback` by this name."""
        return self.pullback(inputs, outputs, slopes)


@register_funcify_default_op_cache_key(KernelOp)
def _numba_kernel(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    return op.kernel, source_key(inspect.getfile(type(op)))


def density_on_graph(
    op: KernelOp, core_ndims: Sequence[int], graph: TensorVariable, *numbers: TensorVariable
) -> TensorVariable:
    """Apply a log density over any leading axes. ``core_ndims`` are those of the numbers."""
    inputs = [graph.astype("int8"), *(number.astype("float64") for number in numbers)]
    ndims = [2, *core_ndims]
    if [value.ndim for value in inputs] == ndims:
        return op(*inputs)
    signature = ",".join("(p,p)" if ndim else "()" for ndim in ndims)
    return Blockwise(op, signature=f"{signature}->()")(*inputs)


@compiled()
def is_adjacency(graph: np.ndarray, n_nodes: int) -> bool:
    """Say whether a matrix is binary and symmetric, with a zero diagonal and the right size."""
    if graph.shape != (n_nodes, n_nodes):
        raise ValueError("The graph must have one row and one column for each variable.")
    sound = True
    for i in range(n_nodes):
        sound &= graph[i, i] == 0
        for j in range(i):
            sound &= (graph[i, j] == graph[j, i]) & (graph[i, j] >> 1 == 0)
    return sound


@compiled()
def location_of(phi: np.ndarray, n_nodes: int) -> np.ndarray:
    """Give the location matrix, for which a scalar stands as tau times the identity."""
    location = np.zeros((n_nodes, n_nodes))
    if phi.ndim == 0:
        for i in range(n_nodes):
            location[i, i] = phi.item()
    else:
        if phi.shape != location.shape:
            raise ValueError("phi must have one row and one column for each variable.")
        for i in range(n_nodes):
            for j in range(n_nodes):
                location[i, j] = (phi[i, j] + phi[j, i]) / 2
    return location


@compiled()
def _largest_clique(graph: np.ndarray) -> np.ndarray:
    graph = graph.copy()
    largest = 0
    if is_adjacency(graph, len(graph)):
        chordal, _, start, _ = perfect_order(graph)
        for t in range(len(graph) if chordal else 0):
            largest = max(largest, start[t + 1] - start[t] + 1)
    return np.array(float(largest))


class LargestClique(KernelOp):
    """The size of a graph's largest clique, or 0 for a matrix that is not a chordal graph."""

    kernel, discrete = staticmethod(_largest_clique), (0,)


@compiled()
def _likelihood(
    graph: np.ndarray, scatter: np.ndarray, n: np.ndarray, delta: np.ndarray, phi: np.ndarray
) -> np.ndarray:
    graph, location = graph.copy(), location_of(phi, len(scatter))
    score = -np.inf
    if is_adjacency(graph, len(scatter)) and delta.item() > 0:
        score = graph_score(graph, location, location + scatter.copy(), delta.item(), n.item())
    return np.array(score if np.isfinite(score) else -np.inf)


@compiled()
def _likelihood_gradient(
    graph: np.ndarray, scatter: np.ndarray, n: np.ndarray, delta: np.ndarray, phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    graph, location = graph.copy(), location_of(phi, len(scatter))
    if not is_adjacency(graph, len(scatter)):
        graph[:] = 0
    by_prior, by_scatter, by_delta = score_gradient(
        graph, location, location + scatter.copy(), delta.item(), n.item()
    )
    if phi.ndim == 0:
        return by_scatter, np.array(by_delta), np.array(np.trace(by_prior) + np.trace(by_scatter))
    else:
        return by_scatter, np.array(by_delta), by_prior + by_scatter


class MarginalLikelihoodGradient(KernelOp):
    kernel, slopes_in = staticmethod(_likelihood_gradient), (1, 3, 4)


class MarginalLikelihood(KernelOp):
    """The log marginal likelihood, from the graph, the scatter, n, delta, and tau or phi."""

    kernel, gradient, discrete = staticmethod(_likelihood), MarginalLikelihoodGradient(), (0, 2)


@compiled()
def _covariance_density(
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
def _covariance_gradient(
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


class CovarianceDensityGradient(KernelOp):
    kernel, slopes_in = staticmethod(_covariance_gradient), (2, 3)


class CovarianceDensity(KernelOp):
    """The hyper-inverse-Wishart log density, from graph, covariance, delta, and tau or phi."""

    kernel, gradient, discrete = (
        staticmethod(_covariance_density),
        CovarianceDensityGradient(),
        (0,),
    )


@compiled(**FAST)
def _scatter_density(covariance: np.ndarray, scatter: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
    size, scatter = len(covariance), scatter.copy()
    if covariance.shape != scatter.shape:
        raise ValueError("A covariance must have one row and one column for each variable.")
    # PyMC reads the lower triangle, and the factor the upper one.
    factor, weights, total = np.empty((size, size)), np.empty(size), 0.0
    factor_block(covariance.T.copy(), np.arange(size), size, factor)
    for i in range(size):
        if not factor[i, i] > 0:
            return np.array(-np.inf)
        # These weights turn a row of data into its residual.
        inverse_row(factor, i, weights)
        total -= n_rows.item() * math.log(factor[i, i])
        for k in range(i + 1):
            part = 2 * dot(weights[:k], scatter[k]) + scatter[k, k] * weights[k]
            total -= weights[k] * part / factor[i, i]
    return np.array(total / 2)


class ScatterDensity(KernelOp):
    """``-(n log det(C) + trace(inv(C) S)) / 2``, from a covariance C, a scatter S and n."""

    kernel = staticmethod(_scatter_density)


class NoGradientError(NotImplementedError, ValueError):
    """PyMC takes a NotImplementedError to mean that it must choose a step without gradients."""


class NoGradient(KernelOp):
    """A term of 0 that stops whatever would move a sparse matrix along a gradient."""

    kernel = staticmethod(lambda matrix: np.zeros(()))

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        name = str(inputs[0].name).removesuffix("_vi_replacement")
        raise NoGradientError(
            f"The SparsePrecision {name!r} has no gradient: each entry is exactly 0 or "
            "not, so NUTS, nutpie and pm.fit would never find an edge. Use pm.sample, and leave "
            "this variable out of step=, so that it gets its own step."
        )


@register_specialize
@node_rewriter([NoGradient])
def _drop_no_gradient(fgraph: Any, node: Apply) -> list[TensorVariable]:
    """Gradients are taken before this stage, so compiled code does not need the term."""
    return [pt.constant(0.0, dtype="float64")]
