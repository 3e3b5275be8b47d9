"""Small dense blocks, in the leading ``size`` rows and columns of larger arrays."""

import math

import numpy as np

from pymc_ggm.compiled.jit import routine


@routine
def cholesky(matrix: np.ndarray, size: int, lower: np.ndarray) -> float:
    """Factor a symmetric block, and give its log determinant: NaN if it is not definite."""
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
