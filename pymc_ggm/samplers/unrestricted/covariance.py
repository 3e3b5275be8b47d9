"""The inverse of the precision, with its latest changes kept aside and applied in blocks.

A new column of the precision changes the covariance by rank two. One at a time, such changes would
stream the whole matrix through memory for four operations an entry.
"""

from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.vectors import add_product, padded, vectorised


class Covariance(NamedTuple):
    """The matrix ``base + signed[:n].T @ pending[:n]``, for ``n = n_pending[0]``. Rows are padded.

    ``diagonal`` is always up to date.
    """

    base: np.ndarray
    diagonal: np.ndarray
    pending: np.ndarray
    signed: np.ndarray
    n_pending: np.ndarray


def block_size(n_nodes: int) -> int:
    """Give the columns in a block. Longer ones suit BLAS, but make each row dearer to read."""
    return min(max(n_nodes // 16, 2), 24)


def new_covariance(matrix: np.ndarray) -> Covariance:
    n_nodes, width = len(matrix), padded(len(matrix))
    base, diagonal = np.zeros((n_nodes, width)), np.zeros(width)
    base[:, :n_nodes], diagonal[:n_nodes] = matrix, matrix.diagonal()
    shape = (2 * block_size(n_nodes), width)
    return Covariance(base, diagonal, np.zeros(shape), np.zeros(shape), np.zeros(1, np.int64))


@vectorised
def read_row(
    covariance: Covariance, node: int, factor: float, extra: np.ndarray, out: np.ndarray
) -> None:
    """Write a node's row, plus ``factor`` times the row ``extra``."""
    base = covariance.base[node]
    for k in range(len(out)):
        out[k] = base[k] + factor * extra[k]
    for change in range(0, covariance.n_pending[0], 2):
        a, b = covariance.signed[change, node], covariance.signed[change + 1, node]
        first, second = covariance.pending[change], covariance.pending[change + 1]
        for k in range(len(out)):
            out[k] += a * first[k] + b * second[k]


@vectorised
def replace_term(
    covariance: Covariance, old: np.ndarray, old_weight: float, new: np.ndarray, new_weight: float
) -> None:
    """Take ``old_weight * outer(old, old)`` away, and add the same of ``new``."""
    at, diagonal = covariance.n_pending[0], covariance.diagonal
    for row, vector, weight in ((at, old, -old_weight), (at + 1, new, new_weight)):
        pending, signed = covariance.pending[row], covariance.signed[row]
        for k in range(len(vector)):
            pending[k], signed[k] = vector[k], weight * vector[k]
            diagonal[k] += weight * vector[k] * vector[k]
    covariance.n_pending[0] = (at + 2) % len(covariance.pending)
    if covariance.n_pending[0] == 0:
        add_product(covariance.base, covariance.signed, covariance.pending, at + 2)
