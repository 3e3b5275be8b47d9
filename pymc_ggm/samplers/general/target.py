"""The density of one graph and the precisions on it, under either prior and any remaining terms.

Both priors have the Wishart's form in a precision's free entries, and so has the likelihood of a
scatter. The remaining log density is a C function of the state, known by its address.
"""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from pymc_ggm.chordal.ordering import is_chordal
from pymc_ggm.compiled.jit import ROUTINE_OPTIONS
from pymc_ggm.compiled.vectors import dot
from pymc_ggm.gaussian.hiw import back_substitute
from pymc_ggm.gaussian.score import factor_block, log_normalizer

# A routine that may allocate, since a call of the remaining density costs far more than that.
fragment = njit(**ROUTINE_OPTIONS | {"_nrt": True})


class State(NamedTuple):
    """The remaining density reads ``numbers``. The other fields are views of its start."""

    numbers: np.ndarray
    precisions: np.ndarray
    covariances: np.ndarray
    graph: np.ndarray
    log_scales: np.ndarray
    log_determinants: np.ndarray


class Target(NamedTuple):
    """A precision K has the weight ``det(K)**(degrees / 2 - 1) * exp(-trace(rates @ K) / 2)``.

    ``unit_rows`` normal rows with the ``unit_scatters`` have the correlation matrix of K's inverse
    as their covariance. ``log_odds`` is infinite for an edge that is required or forbidden.
    ``locations`` and ``deltas`` are the prior's part of the rates and degrees. ``remaining`` is 0
    if there is no remaining density. The last three fields are those of a spike-and-slab prior.
    """

    rates: np.ndarray
    degrees: np.ndarray
    unit_scatters: np.ndarray
    unit_rows: np.ndarray
    log_odds: np.ndarray
    locations: np.ndarray
    deltas: np.ndarray
    max_clique: int
    remaining: int
    slab: float = 0.0
    scale_shape: float = 0.0
    scale_rates: np.ndarray = np.zeros(0)


class RemainingDensityError(Exception):
    """The remaining log density raised an error, or was infinitely large, at the present state."""


def state_shapes(n_matrices: int, n_nodes: int) -> list[tuple[int, ...]]:
    return [*[(n_matrices, n_nodes, n_nodes)] * 2, (n_nodes, n_nodes), (n_nodes,), (n_matrices,)]


def laid_out(numbers: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    """View a vector, of NumPy or PyTensor, as one array after another."""
    starts = accumulate(map(math.prod, shapes), initial=0)
    pairs = zip(starts, shapes, strict=False)
    return [numbers[k : k + math.prod(x)].reshape(x) if x else numbers[k] for k, x in pairs]


def state_at(precisions: np.ndarray, graph: Any, log_scales: Any, given: Sequence[Any]) -> State:
    """Give a state whose numbers end with those that the remaining density is ``given``."""
    covariances, log_determinants = np.linalg.inv(precisions), np.linalg.slogdet(precisions)[1]
    parts = precisions, (covariances + covariances.mT) / 2, graph, log_scales, log_determinants
    numbers = np.concatenate([np.ravel(part) for part in (*parts, *given)], dtype=float)
    return State(numbers, *laid_out(numbers, state_shapes(*precisions.shape[:2])))


@intrinsic
def _call(typing_context: Any, function: Any, numbers: Any) -> Any:
    """Call the function at one address with another address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.DoubleType(), [vector]).as_pointer()
        callee, data = map(builder.inttoptr, arguments, (kind, vector))
        return builder.call(callee, [data])

    return types.float64(function, numbers), generate


@fragment
def known_terms(state: State, target: Target) -> float:
    """Give the log density without its remaining part, and without `edge_weight`."""
    n_nodes, total = len(state.graph), 0.0
    for m in range(len(state.precisions)):
        precision, covariance = state.precisions[m], state.covariances[m]
        rates, unit_scatter, n_rows = target.rates[m], target.unit_scatters[m], target.unit_rows[m]
        total += (target.degrees[m] + n_rows - 2) / 2 * state.log_determinants[m]
        for i in range(n_nodes):
            variance = covariance[i, i]
            total -= precision[i, i] * (rates[i, i] + unit_scatter[i, i] * variance) / 2
            if n_rows:
                total += n_rows / 2 * math.log(variance)
            if target.slab:
                log_scale = state.log_scales[i]
                total -= target.scale_shape * log_scale
                total -= (target.scale_rates[i] + precision[i, i] / 2) * math.exp(-log_scale)
            for j in range(i):
                entry = precision[i, j]
                if entry:
                    spread = math.sqrt(variance * covariance[j, j])
                    total -= entry * (rates[i, j] + unit_scatter[i, j] * spread)
                    if target.slab:
                        units = math.exp(state.log_scales[i] + state.log_scales[j])
                        total -= (entry / target.slab) ** 2 / units / 2
    return total


@fragment
def log_density(state: State, target: Target) -> float:
    """Give the log density but for `edge_weight`. Where it is NaN, the state is ruled out."""
    total = known_terms(state, target)
    return total + remaining_terms(state, target) if math.isfinite(total) else -np.inf


@fragment
def remaining_terms(state: State, target: Target) -> float:
    total = _call(target.remaining, state.numbers.ctypes.data) if target.remaining else 0.0
    if total == np.inf:
        raise RemainingDensityError
    return -np.inf if math.isnan(total) else total


@fragment
def edge_weight(state: State, target: Target, i: int, j: int) -> float:
    """Give what a free edge adds to the prior's log density, apart from the size of its entries.

    It is minus infinity unless the graph is allowed both with the edge and without it.
    """
    weight, n_nodes = target.log_odds[i, j], len(state.graph)
    if not math.isfinite(weight):
        return -np.inf
    if target.slab:
        log_units = state.log_scales[i] + state.log_scales[j]
        return weight - math.log(target.slab) - (log_units + math.log(2 * math.pi)) / 2
    # The clique is laid out as i, the common neighbours and j, so that its parts are slices.
    clique, size = np.empty(n_nodes, np.int64), 1
    flipped = np.empty((n_nodes, n_nodes), np.int8)
    for a in range(n_nodes):
        for b in range(n_nodes):
            flipped[a, b] = state.graph[a, b] != 0
        if state.graph[i, a] and state.graph[j, a]:
            clique[size] = a
            size += 1
    clique[0], clique[size] = i, j
    flipped[i, j] = flipped[j, i] = 1 - flipped[i, j]
    if size >= target.max_clique or not is_chordal(flipped):
        return -np.inf
    for m in range(len(state.precisions)):
        delta, location = target.deltas[m], target.locations[m]
        for first in range(2):
            for last in range(2):
                part = log_normalizer(clique[first : size + last], delta, location)
                weight += part if first != last else -part
    return weight


class Column(NamedTuple):
    """One column j of each precision K, in coordinates in which every value is positive definite.

    With A the inverse of K without the node, they are the ``entries`` k off the diagonal and the
    residual ``g = K_jj - k' A k``, with the Jacobian 1 (Wang 2015). The ``inverses`` are the A, and
    the determinants those of K without the node.
    """

    node: int
    inverses: np.ndarray
    log_determinants: np.ndarray
    entries: np.ndarray
    residuals: np.ndarray


@fragment
def column_of(state: State, j: int) -> Column:
    n_matrices, n_nodes = len(state.precisions), len(state.graph)
    inverses, entries = np.empty((n_matrices, n_nodes, n_nodes)), np.empty((n_matrices, n_nodes))
    log_determinants, residuals = np.empty(n_matrices), np.empty(n_matrices)
    for m in range(n_matrices):
        covariance = state.covariances[m]
        residuals[m] = 1 / covariance[j, j]
        log_determinants[m] = state.log_determinants[m] - math.log(residuals[m])
        for a in range(n_nodes):
            entries[m, a] = 0.0 if a == j else state.precisions[m, j, a]
            for b in range(n_nodes):
                explained = covariance[a, j] * covariance[b, j] * residuals[m]
                inverses[m, a, b] = 0.0 if a == j or b == j else covariance[a, b] - explained
    return Column(j, inverses, log_determinants, entries, residuals)


@fragment
def place(state: State, column: Column, m: int, entries: np.ndarray) -> None:
    """Give a matrix these entries and its residual, in its precision and its covariance alike."""
    precision, covariance, inverse = state.precisions[m], state.covariances[m], column.inverses[m]
    j, n_nodes, residual = column.node, len(entries), column.residuals[m]
    slopes = np.zeros(n_nodes)
    for a in range(n_nodes):
        if entries[a]:
            for b in range(n_nodes):
                slopes[b] += inverse[a, b] * entries[a]
    slopes[j], variance = -1.0, 1 / residual
    for a in range(n_nodes):
        precision[j, a] = precision[a, j] = entries[a]
        for b in range(n_nodes):
            covariance[a, b] = inverse[a, b] + slopes[a] * slopes[b] * variance
    precision[j, j] = residual + dot(slopes, entries)
    state.log_determinants[m] = column.log_determinants[m] + math.log(residual)


@fragment
def directions_of(state: State, column: Column, i: int) -> np.ndarray:
    """Give, for each matrix, the direction in which to change the column's entry i.

    The entries of the other neighbours make up for it as in a regression, so that under a Gaussian
    likelihood the move is as good as one with them integrated out. A unit step is a standardised
    slope of 1, whatever the variables' units.
    """
    n_matrices, n_nodes = column.entries.shape
    members, size = np.empty(n_nodes, np.int64), 0
    for a in range(n_nodes):
        if state.graph[column.node, a] and a != i:
            members[size] = a
            size += 1
    members[size] = i
    directions = np.zeros((n_matrices, n_nodes))
    factor, slopes = np.empty((size + 1, size + 1)), np.empty(size)
    for m in range(n_matrices):
        factor_block(column.inverses[m], members, size + 1, factor)
        for k in range(size):
            slopes[k] = factor[size, k]
        back_substitute(factor, size, slopes)
        unit = math.sqrt(column.residuals[m] / factor[size, size])
        directions[m, i] = unit
        for k in range(size):
            directions[m, members[k]] = -slopes[k] * unit
    return directions
