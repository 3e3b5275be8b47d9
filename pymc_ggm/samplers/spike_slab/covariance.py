"""The inverse of the precision, with its latest changes kept aside and applied in blocks.

A new column of the precision changes the covariance by rank two. One at a time, such changes would
stream the whole matrix through memory for four operations an entry.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import routine
from pymc_ggm.compiled.vectors import (
    add_multiple,
    add_product,
    combine,
    padded_rows,
    set_multiple,
    vectorised,
)

# Reading more rows than this side by side defeats the prefetching of memory.
_STREAMS = 8
# Up to this size, completing rows from their columns costs more than the halved product saves.
_LARGEST_WHOLE, _STRIP = 256, 128


class BlockedInverse(NamedTuple):
    """The matrix ``base + signed[:n].T @ pending[:n]``, for ``n = n_pending[0]``. Rows are padded.

    ``diagonal`` is always up to date. Of a large ``base`` only the lower half is, in strips of rows
    that each reach as far right as their last row's diagonal.
    """

    base: np.ndarray
    diagonal: np.ndarray
    pending: np.ndarray
    signed: np.ndarray
    n_pending: np.ndarray

    def __deepcopy__(self, memo: dict[int, Any]) -> "BlockedInverse":
        # NumPy's own copies straddle the lines of the cache, which makes a large sweep slower.
        twin = new_covariance(self.base[:, : len(self.base)])
        for own, copied in zip(self[1:], twin[1:], strict=True):
            copied[:] = own
        return twin


def block_size(n_nodes: int) -> int:
    """Give the columns in a block. Longer ones suit BLAS, but make each row dearer to read."""
    return min(max(n_nodes // 16, 2), 12)


def new_covariance(matrix: np.ndarray) -> BlockedInverse:
    n_nodes, depth = len(matrix), 2 * block_size(len(matrix))
    base, (diagonal,), pending, signed = (
        padded_rows(n, n_nodes) for n in (n_nodes, 1, depth, depth)
    )
    base[:, :n_nodes], diagonal[:n_nodes] = matrix, matrix.diagonal()
    return BlockedInverse(base, diagonal, pending, signed, np.zeros(1, np.int64))


@vectorised
def _strip_height(n_nodes: int) -> int:
    return _STRIP if n_nodes > _LARGEST_WHOLE else _LARGEST_WHOLE


def kept_share(n_nodes: int) -> float:
    """Give about the share of the matrix that its strips cover."""
    return 1.0 if n_nodes <= _LARGEST_WHOLE else (1 + _STRIP / n_nodes) / 2


@vectorised
def _complete_row(base: np.ndarray, node: int, width: int) -> None:
    """Complete a row of the base from its column, up to this width."""
    height = _strip_height(len(base))
    for k in range((node // height + 1) * height, min(len(base), width)):
        base[node, k] = base[k, node]


@vectorised
def read_row(covariance: BlockedInverse, node: int, out: np.ndarray) -> None:
    _complete_row(covariance.base, node, len(out))
    factors = covariance.signed[: covariance.n_pending[0], node]
    combine(out, 1.0, covariance.base[node], factors[:_STREAMS], covariance.pending)
    for at in range(_STREAMS, len(factors), _STREAMS):
        combine(out, 1.0, out, factors[at : at + _STREAMS], covariance.pending[at:])


@vectorised
def multiply(
    covariance: BlockedInverse, nodes: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Write the weighted sum of these nodes' rows."""
    out[:] = 0.0
    for slot, node in enumerate(nodes):
        _complete_row(covariance.base, node, len(out))
        add_multiple(out, weights[slot], covariance.base[node])
    for term in range(covariance.n_pending[0]):
        factor = 0.0
        for slot, node in enumerate(nodes):
            factor += weights[slot] * covariance.signed[term, node]
        add_multiple(out, factor, covariance.pending[term])


@vectorised
def gather(covariance: BlockedInverse, nodes: np.ndarray, corner: int, out: BlockedInverse) -> None:
    """Copy the block of these nodes: its first rows up to the corner, and the rest's lower half."""
    base, is_whole = covariance.base, len(covariance.base) <= _LARGEST_WHOLE
    for a, node in enumerate(nodes):
        row, own = out.base[a], base[node]
        for b in range(max(a, corner)):
            row[b] = own[nodes[b]] if is_whole or nodes[b] <= node else base[nodes[b], node]
    out.n_pending[0] = covariance.n_pending[0]
    for term in range(covariance.n_pending[0]):
        for a, node in enumerate(nodes):
            out.pending[term, a] = covariance.pending[term, node]
            out.signed[term, a] = covariance.signed[term, node]


@vectorised
def replace_term(
    covariance: BlockedInverse,
    old: np.ndarray,
    old_weight: float,
    new: np.ndarray,
    new_weight: float,
) -> None:
    """Take ``old_weight * outer(old, old)`` away, and add the same of ``new``."""
    at, diagonal = covariance.n_pending[0], covariance.diagonal
    for row, vector, weight in ((at, old, -old_weight), (at + 1, new, new_weight)):
        set_multiple(covariance.pending[row], 1.0, vector)
        set_multiple(covariance.signed[row], weight, vector)
    for k in range(len(diagonal)):
        diagonal[k] += new_weight * new[k] ** 2 - old_weight * old[k] ** 2
    covariance.n_pending[0] = (at + 2) % len(covariance.pending)
    if covariance.n_pending[0] == 0:
        base, height = covariance.base, _strip_height(len(covariance.base))
        for first in range(0, len(base), height):
            width = min(first + height, base.shape[1])
            strip = base[first : first + height]
            add_product(strip, covariance.signed, covariance.pending, first, width)


@routine
def cholesky(matrix: np.ndarray, size: int, lower: np.ndarray) -> float:
    """Factor a block, perhaps in place, and give its log determinant: NaN if it is not definite."""
    log_determinant = 0.0
    for a in range(size):
        for b in range(a + 1):
            left = matrix[a, b]
            for k in range(b):
                left -= lower[a, k] * lower[b, k]
            lower[b, a] = 0.0
            lower[a, b] = left / lower[b, b] if b < a else math.sqrt(left)
        log_determinant += 2 * math.log(lower[a, a])
    return log_determinant


@routine
def invert_lower(lower: np.ndarray, size: int) -> None:
    """Invert a lower triangle in place."""
    for a in range(size):
        inverse = 1 / lower[a, a]
        for b in range(a):
            total = 0.0
            for k in range(b, a):
                total += lower[a, k] * lower[k, b]
            lower[a, b] = -total * inverse
        lower[a, a] = inverse


@routine
def invert(matrix: np.ndarray, size: int, root: np.ndarray, inverse: np.ndarray) -> float:
    """Write a block's inverse, which is ``root.T @ root``, and give the block's log determinant."""
    log_determinant = cholesky(matrix, size, root)
    invert_lower(root, size)
    for a in range(size):
        for b in range(a + 1):
            total = 0.0
            for k in range(a, size):
                total += root[k, a] * root[k, b]
            inverse[a, b] = inverse[b, a] = total
    return log_determinant
