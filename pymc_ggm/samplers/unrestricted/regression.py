"""One column's choice of neighbours, as a regression whose slopes are integrated out.

For the column j, let A invert the precision without j, and ``M = D A + diag(slab precisions)`` with
``D = S_jj + 1 / c_j``. A set z of neighbours has the weight ``exp(S_zj' inv(M_zz) S_zj / 2)`` over
``sqrt(det M_zz)``, times a factor for each member. The sweep operator (Goodnight 1979) on the rows
of z keeps what any one more or one fewer would change.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from pymc_ggm.compiled.jit import KERNEL_OPTIONS
from pymc_ggm.compiled.vectors import FAST, padded, vectorised
from pymc_ggm.samplers.unrestricted.covariance import Covariance, read_row
from pymc_ggm.samplers.unrestricted.target import Target

# Called from several places, and long enough that one copy serves.
_shared = njit(no_cpython_wrapper=True, **KERNEL_OPTIONS, **FAST)


class Regression(NamedTuple):
    """The memory for one column at a time. Rows are padded.

    Attributes
    ----------
    members, size
        The neighbours, in no order. The rows of ``swept`` and ``inverse`` follow them.
    swept, inverse
        The members' rows of M after sweeping, and of A.
    variance, score
        For an outsider, what the members leave of its entry in M's diagonal and in S. For a
        member, minus its slope's variance, and minus its slope's mean.
    weight, slab_precision
        Each node's factor as a member, and its term on M's diagonal.
    column
        The covariance's row j.
    numbers
        D, and one over the covariance's entry jj.
    work
        The members' rows that were swept so far, as a count of effort.
    """

    members: np.ndarray
    size: np.ndarray
    swept: np.ndarray
    inverse: np.ndarray
    variance: np.ndarray
    score: np.ndarray
    weight: np.ndarray
    slab_precision: np.ndarray
    column: np.ndarray
    numbers: np.ndarray
    row: np.ndarray
    work: np.ndarray


def new_regression(n_nodes: int) -> Regression:
    width = padded(n_nodes)
    return Regression(
        members=np.zeros(n_nodes, np.int64),
        size=np.zeros(1, np.int64),
        swept=np.empty((n_nodes, width)),
        inverse=np.empty((n_nodes, width)),
        variance=np.ones(width),
        score=np.zeros(width),
        weight=np.zeros(width),
        slab_precision=np.ones(width),
        column=np.zeros(width),
        numbers=np.zeros(2),
        row=np.zeros(width),
        work=np.zeros(2, np.int64),
    )


@vectorised
def begin(
    fit: Regression, covariance: Covariance, target: Target, roots: np.ndarray, j: int
) -> None:
    """Set up the column j with no neighbours. ``roots`` holds each ``1 / sqrt(c)``."""
    read_row(covariance, j, 0.0, roots, fit.column)
    rate, residual = target.scatter[j, j] + roots[j] ** 2, 1 / fit.column[j]
    fit.numbers[0], fit.numbers[1], fit.size[0] = rate, residual, 0
    own, odds, column = roots[j] / target.slab, target.odds[j], fit.column
    for k in range(len(column)):
        root = own * roots[k]
        fit.weight[k], fit.slab_precision[k] = odds[k] * root, root * root
        fit.variance[k] = rate * (covariance.diagonal[k] - residual * column[k] ** 2) + root * root
    fit.variance[j] = 1.0
    scatter = target.scatter[j]
    for k in range(len(scatter)):
        fit.score[k] = scatter[k]
    fit.score[j] = 0.0


@vectorised
def _sweep(fit: Regression, node: int, pivot: float, sign: float) -> None:
    """Sweep the members' rows and both vectors on a node, whose own row is in ``fit.row``."""
    row, inverse_pivot = fit.row, 1 / pivot
    for slot in range(fit.size[0]):
        swept = fit.swept[slot]
        factor = swept[node] * inverse_pivot
        for k in range(len(row)):
            swept[k] -= factor * row[k]
        swept[node] = sign * factor
    slope = fit.score[node] * inverse_pivot
    for k in range(len(row)):
        fit.variance[k] -= row[k] * row[k] * inverse_pivot
        fit.score[k] -= row[k] * slope
    fit.variance[node], fit.score[node] = -inverse_pivot, sign * slope
    fit.work[0] += 1
    fit.work[1] += fit.size[0]


@_shared
def add(fit: Regression, covariance: Covariance, node: int) -> None:
    """Make a node a neighbour."""
    size, rate, residual, row = fit.size[0], fit.numbers[0], fit.numbers[1], fit.row
    inverse = fit.inverse[size]
    read_row(covariance, node, -residual * fit.column[node], fit.column, inverse)
    for k in range(len(row)):
        row[k] = rate * inverse[k]
    for slot in range(size):
        swept, factor = fit.swept[slot], rate * inverse[fit.members[slot]]
        for k in range(len(row)):
            row[k] -= factor * swept[k]
    for slot in range(size):
        row[fit.members[slot]] = fit.swept[slot, node]
    pivot, own = fit.variance[node], fit.swept[size]
    _sweep(fit, node, pivot, 1.0)
    for k in range(len(row)):
        own[k] = row[k] / pivot
    own[node] = -1 / pivot
    fit.members[size], fit.size[0] = node, size + 1


@_shared
def remove(fit: Regression, node: int) -> None:
    """Make a neighbour an outsider. The last member takes its slot."""
    slot, last = 0, fit.size[0] - 1
    while fit.members[slot] != node:
        slot += 1
    swept, inverse = fit.swept[slot], fit.inverse[slot]
    for k in range(len(swept)):
        fit.row[k] = swept[k]
    if slot < last:
        for k in range(len(swept)):
            swept[k] = fit.swept[last, k]
        for k in range(len(swept)):
            inverse[k] = fit.inverse[last, k]
    fit.members[slot], fit.size[0] = fit.members[last], last
    _sweep(fit, node, fit.variance[node], -1.0)
