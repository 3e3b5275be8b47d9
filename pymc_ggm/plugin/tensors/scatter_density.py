"""The log density of normal rows, from their scatter, as a PyTensor operation."""

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.score import factor_block
from pymc_ggm.plugin.tensors.ops import KernelOp


@compiled(fastmath={"reassoc", "contract"})
def _density(covariance: np.ndarray, scatter: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
    size = len(covariance)
    if covariance.shape != scatter.shape:
        raise ValueError("A covariance must have one row and one column for each variable.")
    # PyMC reads the lower triangle, and the factor the upper one.
    factor, inverse = np.empty((size, size)), np.zeros((size, size))
    factor_block(covariance.T.copy(), np.arange(size), size, factor)
    total = 0.0
    for i in range(size):
        # This row of the factor's inverse turns a row of data into its residual.
        row, square = inverse[i], 0.0
        for k in range(i):
            for j in range(k + 1):
                row[j] -= factor[i, k] * inverse[k, j]
        row[i] = 1.0
        for k in range(i + 1):
            part = 0.0
            for j in range(k):
                part += scatter[k, j] * row[j]
            square += row[k] * (2 * part + scatter[k, k] * row[k])
        if not factor[i, i] > 0:
            return np.array(-np.inf)
        total -= n_rows.item() * math.log(factor[i, i]) + square / factor[i, i]
    return np.array(total / 2)


class ScatterDensity(KernelOp):
    """Takes the covariance, the scatter and the number of rows, and leaves the constant out."""

    kernel = staticmethod(_density)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, [each.astype("float64") for each in inputs], [pt.dscalar()])
