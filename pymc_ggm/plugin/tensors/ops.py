"""The compiled kernels as PyTensor operations, for its C and numba backends alike."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.compiled.cache import source_key
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import score_gradient
from pymc_ggm.gaussian.score import graph_score
from pymc_ggm.plugin.compat import Op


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


# The copies below give the kernels one memory layout, so that each is compiled only once.


@compiled()
def _largest_clique(graph: np.ndarray) -> np.ndarray:
    graph = graph.copy()
    largest = 0
    if is_adjacency(graph, len(graph)):
        chordal, _, start, _ = perfect_order(graph)
        for t in range(len(graph) if chordal else 0):
            largest = max(largest, start[t + 1] - start[t] + 1)
    return np.array(largest)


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


class KernelOp(Op):
    """An operation that is one compiled function."""

    __props__: tuple[str, ...] = ()
    kernel: Callable[..., Any]

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        results = self.kernel(*map(np.asarray, inputs))
        for cell, result in zip(storage, results if node.nout > 1 else [results], strict=True):
            cell[0] = result


@register_funcify_default_op_cache_key(KernelOp)
def _numba_kernel(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    return op.kernel, source_key(inspect.getfile(type(op)))


class LargestClique(KernelOp):
    """The size of a graph's largest clique, or 0 for a matrix that is not a chordal graph."""

    gufunc_signature = "(p,p)->()"
    kernel = staticmethod(_largest_clique)

    def make_node(self, graph: TensorVariable) -> Apply:
        return Apply(self, [graph], [pt.lscalar()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        return [DisconnectedType()()]


class MarginalLikelihood(KernelOp):
    """The log marginal likelihood, from the graph, the scatter, n, delta, and tau or phi."""

    kernel = staticmethod(_likelihood)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [pt.dscalar()])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False], [True], [False], [True], [True]]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        by_scatter, by_delta, by_phi = (
            slopes[0] * slope for slope in MarginalLikelihoodGradient()(*inputs)
        )
        return [DisconnectedType()(), by_scatter, DisconnectedType()(), by_delta, by_phi]


class MarginalLikelihoodGradient(KernelOp):
    """The slopes of `MarginalLikelihood` in the scatter, in delta, and in tau or phi."""

    kernel = staticmethod(_likelihood_gradient)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        _, scatter, _, delta, phi = inputs
        return Apply(self, inputs, [scatter.type(), delta.type(), phi.type()])

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[Any]:
        _, scatter, _, delta, phi = input_shapes
        return [scatter, delta, phi]


class NoGradientError(NotImplementedError, ValueError):
    """PyMC takes a NotImplementedError to mean that it must choose a step without gradients."""


class NoGradient(Op):
    """A term of 0 that stops whatever would move a sparse matrix along a gradient."""

    __props__ = ()

    def make_node(self, matrix: TensorVariable) -> Apply:
        return Apply(self, [matrix], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        storage[0][0] = np.zeros(())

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


def without_gradient(value: TensorVariable) -> Any:
    """Give that term for a sampler's own input. An expression may hold its zeros fixed."""
    return NoGradient()(value) if value.owner is None else 0.0


def largest_clique(graph: TensorVariable) -> TensorVariable:
    """Apply `LargestClique` over any leading axes."""
    op = LargestClique() if graph.ndim == 2 else Blockwise(LargestClique())
    return op(graph.astype("int8"))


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
