"""Compiled functions as PyTensor operations, for its C and numba backends alike.

The kernels copy their matrices to one memory layout, so that each is compiled only once.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise

from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.compiled.cache import source_key
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.compiled.vectors import FAST, dot
from pymc_ggm.gaussian.hiw import factor_family, family_workspace, inverse_row, normalizer_gradient
from pymc_ggm.gaussian.score import factor_block


class KernelOp(Op):
    """One compiled function. It gives a number, and its slope in each input of ``slopes_in``."""

    __props__: tuple[str, ...] = ()
    kernel: Callable[..., Any]
    signature: str
    slopes_in: tuple[int, ...] = ()

    def over_leading_axes(self, *inputs: Any) -> TensorVariable:
        """Give the number, for inputs with any axes before those of the ``signature``."""
        batched = Blockwise(self, signature=self.signature)
        cores = [(x, x.ndim - len(own)) for x, own in zip(inputs, batched.inputs_sig, strict=True)]
        if all(all(x.broadcastable[:n_leading]) for x, n_leading in cores):
            return self(*(x[(0,) * n] if n else x for x, n in cores), return_list=True)[0]
        return batched(*inputs, return_list=True)[0]

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [pt.dscalar(), *(inputs[k].type() for k in self.slopes_in)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        results = self.kernel(*map(np.asarray, inputs))
        for cell, result in zip(storage, results if node.nout > 1 else [results], strict=True):
            cell[0] = result

    def infer_shape(self, *context: Any) -> list[Any]:
        return [(), *(context[-1][k] for k in self.slopes_in)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k in self.slopes_in] * node.nout for k in range(node.nin)]

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], slopes: Sequence[Any]) -> Any:
        if not all(isinstance(slope.type, DisconnectedType) for slope in slopes[1:]):
            raise NotImplementedError(f"{self} has no second derivative.")
        own = {k: slopes[0] * slope for k, slope in zip(self.slopes_in, outputs[1:], strict=True)}
        return [own.get(k, DisconnectedType()()) for k in range(len(inputs))]

    # PyTensor 2 calls it by this name.
    L_op = pullback


@register_funcify_default_op_cache_key(KernelOp)
def _numba_kernel(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Callable[..., Any], int]:
    return op.kernel, source_key(inspect.getfile(type(op)))


@compiled()
def largest_clique(graph: np.ndarray) -> np.ndarray:
    """Give the size of a graph's largest clique, or 0 for a matrix that is not a chordal graph."""
    graph, largest = graph.copy(), 0
    for i in range(len(graph)):
        for j in range(i + 1):
            if graph[i, j] != graph[j, i] or not 0 <= graph[i, j] <= (i != j):
                return np.array(0.0)
    chordal, _, start, _ = perfect_order(graph)
    for t in range(len(graph) if chordal else 0):
        largest = max(largest, start[t + 1] - start[t] + 1)
    return np.array(float(largest))


class LargestClique(KernelOp):
    kernel, signature = staticmethod(largest_clique), "(p,p)->()"


@compiled()
def _log_constant(
    graph: np.ndarray, df: np.ndarray, location: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not graph.shape == location.shape == (len(graph), len(graph)):
        raise ValueError("The graph and phi must have one row and one column for each variable.")
    graph, location, total = graph.copy(), location.copy(), 0.0
    if not (largest_clique(graph).item() and df.item() > 0):
        return np.array(np.nan), np.array(0.0), np.zeros(location.shape)
    families = perfect_order(graph)
    members, factor, _ = family_workspace(families)
    for t in range(len(graph)):
        q = factor_family(families, t, location, members, factor)
        total += (q + df.item()) / 2 * math.log(factor[q, q] / 2) - math.lgamma((q + df.item()) / 2)
        for k in range(q):
            total += math.log(factor[k, k] / (2 * math.pi)) / 2
    by_location, by_df = normalizer_gradient(graph, df.item(), location)
    return np.array(total), np.array(by_df), by_location


class _LogConstant(KernelOp):
    kernel, slopes_in = staticmethod(_log_constant), (1, 2)
    signature = "(p,p),(),(p,p)->(),(),(p,p)"


def log_h(graph: Any, df: Any, location: Any) -> TensorVariable:
    """Give the log of the hyper-inverse-Wishart's constant h; NaN where there is none.

    It is the sum over the cliques C, less that over the separators, of the inverse Wishart's:
    ``a log det(location[C, C] / 2) - log multigamma(a, |C|)``, where ``a = (df + |C| - 1) / 2``.
    """
    numbers = (pt.as_tensor(each).astype("float64") for each in (df, location))
    return _LogConstant().over_leading_axes(pt.as_tensor(graph).astype("int8"), *numbers)


def inverse_root(covariance: TensorVariable) -> TensorVariable:
    """Give the inverse of the lower Cholesky factor, which holds NaN if there is none."""
    eye = pt.eye(covariance.type.shape[-1] or covariance.shape[-1], dtype=covariance.dtype)
    return pt.linalg.solve_triangular(pt.linalg.cholesky(covariance), eye, lower=True, b_ndim=2)


def covariance_density(graph: Any, covariance: Any, delta: Any, location: Any) -> TensorVariable:
    """Give the hyper-inverse-Wishart log density of the diagonal and the edges.

    A clique C has the factor ``det(covariance[C, C])**-(delta / 2 + |C|)``, which is its factor in
    h to the power -2, at ``df = delta / 2 + 1``. The inverse must be zero off the graph.
    """
    rounding, covariance = np.finfo(covariance.dtype).eps, covariance.astype("float64")
    root, eye, df = inverse_root(covariance), pt.eye(graph.shape[-1]), delta / 2 + 1
    precision = root.mT @ root
    logp = log_h(graph, delta, location) - (precision * location).sum(axis=(-2, -1)) / 2
    logp -= 2 * (log_h(graph, df, covariance) - log_h(graph, df, eye))
    # Rounding grows with the variance inflation, and is measured on the scale of a correlation.
    own, variances = ((x * eye).sum(axis=-1, keepdims=True) for x in (precision, covariance))
    slack = (rounding**0.4 + 100 * rounding * (own * variances).sum(axis=-2, keepdims=True)) ** 2
    is_markov = (graph + eye > 0) | (precision**2 <= slack * own * own.mT)
    is_symmetric = (covariance - covariance.mT) ** 2 <= slack * variances * variances.mT
    return pt.switch((is_markov & is_symmetric).all(axis=(-2, -1)) & (logp < np.inf), logp, -np.inf)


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
