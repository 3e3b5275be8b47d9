"""One column's choice of neighbours, as a regression whose slopes are integrated out.

For the column j, let A invert the precision without j, and ``M = D A + diag(slab precisions)`` with
``D = S_jj + 1 / c_j``. A set z of neighbours has the weight ``exp(S_zj' inv(M_zz) S_zj / 2)`` over
``sqrt(det M_zz)``, times a factor for each member. The sweep operator (Goodnight 1979) on the rows
of z keeps what any one more or one fewer would change. A sweep clears its node's row and column,
and subtracts a term of rank one. Only those terms are kept, and a row is summed when it is needed.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.vectors import (
    add_multiple,
    combine,
    padded_rows,
    set_multiple,
    shared,
    vectorised,
)
from pymc_ggm.samplers.spike_slab.covariance import BlockedInverse, read_row
from pymc_ggm.samplers.spike_slab.target import Target


class Regression(NamedTuple):
    """The memory for one column at a time. Rows are padded.

    Attributes
    ----------
    members, size
        The neighbours, in no order. The rows of ``inverse`` follow them.
    inverse
        The members' rows of A.
    terms, inverse_pivots, swept, n_terms
        Each sweep's row, one over its pivot and its node; and the number of sweeps.
    variance, score
        For an outsider, what the members leave of its entry in M's diagonal and in S. For a
        member, minus its slope's variance, and minus its slope's mean.
    deviation
        For a member, a draw of its slope's distance from that mean. It is swept like the score, so
        it stays such a draw while members come and go.
    weight
        Each node's factor as a member.
    column
        The covariance's row j.
    numbers
        D, and one over the covariance's entry jj.
    work
        Counts of effort: changes, the terms that they summed, and cliques' sizes and their cubes.
    """

    members: np.ndarray
    size: np.ndarray
    inverse: np.ndarray
    terms: np.ndarray
    inverse_pivots: np.ndarray
    swept: np.ndarray
    n_terms: np.ndarray
    variance: np.ndarray
    score: np.ndarray
    deviation: np.ndarray
    weight: np.ndarray
    column: np.ndarray
    numbers: np.ndarray
    factors: np.ndarray
    work: np.ndarray


def new_regression(n_nodes: int) -> Regression:
    variance, score, deviation, weight, column = padded_rows(5, n_nodes)
    # A node is swept at most as a member and in a flip, and there is one replacement.
    most = 2 * n_nodes + 2
    return Regression(
        members=np.zeros(n_nodes, np.int64),
        size=np.zeros(1, np.int64),
        inverse=padded_rows(n_nodes, n_nodes),
        terms=padded_rows(most, n_nodes),
        inverse_pivots=np.zeros(most),
        swept=np.zeros(most, np.int64),
        n_terms=np.zeros(1, np.int64),
        variance=variance,
        score=score,
        deviation=deviation,
        weight=weight,
        column=column,
        numbers=np.zeros(2),
        factors=np.zeros(most),
        work=np.zeros(4, np.int64),
    )


@vectorised
def begin(
    fit: Regression, covariance: BlockedInverse, target: Target, roots: np.ndarray, j: int
) -> None:
    """Set up the column j with no neighbours. ``roots`` holds each ``1 / sqrt(c)``."""
    read_row(covariance, j, fit.column)
    rate, residual = target.scatter[j, j] + roots[j] ** 2, 1 / fit.column[j]
    fit.numbers[0], fit.numbers[1] = rate, residual
    own, odds, column = roots[j] / target.slab, target.odds[j], fit.column
    for k in range(len(column)):
        root = own * roots[k]
        fit.weight[k], fit.deviation[k] = odds[k] * target.odds_factor * root, 0.0
        fit.variance[k] = rate * (covariance.diagonal[k] - residual * column[k] ** 2) + root * root
    fit.variance[j] = 1.0
    scatter = target.scatter[j]
    for k in range(len(scatter)):
        fit.score[k] = scatter[k]
    fit.score[j] = 0.0


@vectorised
def sum_row(fit: Regression, node: int, inverse: np.ndarray) -> None:
    """Sum a node's row of M as the sweeps leave it, in the place of the next term.

    ``inverse`` is its row of A, which counts only if the node itself has not been swept.
    """
    end, first, rate = fit.n_terms[0], 0, fit.numbers[0]
    for term in range(end):
        fit.factors[term] = -fit.terms[term, node] * fit.inverse_pivots[term]
        if fit.swept[term] == node:
            first, rate = term, 0.0
    row = fit.terms[end]
    set_multiple(row, rate, inverse)
    for term in range(end):
        row[fit.swept[term]] = 0.0
    combine(row, 1.0, row, fit.factors[first:end], fit.terms[first:])
    fit.work[1] += end - first


@vectorised
def _sweep(fit: Regression, node: int, inverse: np.ndarray, sign: float) -> None:
    """Sweep the vectors on a node, forwards or back, and keep the term."""
    sum_row(fit, node, inverse)
    end, inverse_pivot = fit.n_terms[0], 1 / fit.variance[node]
    row = fit.terms[end]
    slope, deviation = fit.score[node] * inverse_pivot, fit.deviation[node] * inverse_pivot
    add_multiple(fit.score, -slope, row)
    add_multiple(fit.deviation, -deviation, row)
    for k in range(len(row)):
        fit.variance[k] -= row[k] * row[k] * inverse_pivot
    fit.variance[node], fit.score[node] = -inverse_pivot, sign * slope
    fit.deviation[node] = deviation
    # From here on, the node's row and column come from this term and later ones alone.
    row[node] = -sign
    for term in range(end):
        fit.terms[term, node] = 0.0
    fit.inverse_pivots[end], fit.swept[end], fit.n_terms[0] = inverse_pivot, node, end + 1
    fit.work[0] += 1


@vectorised
def _slot(fit: Regression, node: int) -> int:
    """Give a member's slot, or the size. Near a singular precision a variance's sign can lie."""
    slot = 0
    while slot < fit.size[0] and fit.members[slot] != node:
        slot += 1
    return slot


@shared
def add(fit: Regression, covariance: BlockedInverse, node: int, normal: float) -> None:
    """Make a node a neighbour. A standard normal number gives its slope's deviation."""
    size, residual = fit.size[0], fit.numbers[1]
    if _slot(fit, node) < size:
        return
    inverse = fit.inverse[size]
    read_row(covariance, node, inverse)
    add_multiple(inverse, -residual * fit.column[node], fit.column)
    fit.deviation[node] = math.sqrt(abs(fit.variance[node])) * normal
    _sweep(fit, node, inverse, 1.0)
    fit.members[size], fit.size[0] = node, size + 1


@shared
def remove(fit: Regression, node: int) -> None:
    """Make a neighbour an outsider. The last member takes its slot."""
    slot, last = _slot(fit, node), fit.size[0] - 1
    if slot > last:
        return
    _sweep(fit, node, fit.inverse[slot], -1.0)
    set_multiple(fit.inverse[slot], 1.0, fit.inverse[last])
    fit.members[slot], fit.size[0] = fit.members[last], last


@vectorised
def add_neighbours(
    fit: Regression,
    covariance: BlockedInverse,
    entries: np.ndarray,
    j: int,
    carry: float,
    rng: np.random.Generator,
) -> None:
    """Add the nodes at which the column j has ``entries``, and draw their slopes anew.

    The new slopes have the correlation ``carry`` with the entries. Below 0 this is over-relaxation
    (Adler 1981), which crosses a narrow ridge in far fewer steps than a random walk.
    """
    fresh, fit.size[0], fit.n_terms[0] = math.sqrt(1 - carry**2), 0, 0
    for node in range(len(entries)):
        if entries[node] != 0 and node != j:
            add(fit, covariance, node, fresh * rng.standard_normal())
    for node in fit.members[: fit.size[0]]:
        fit.deviation[node] += carry * (entries[node] + fit.score[node])


@vectorised
def read_slopes(fit: Regression, slopes: np.ndarray) -> None:
    """Write the column's new entries at its neighbours, slot by slot."""
    for slot in range(fit.size[0]):
        slopes[slot] = fit.deviation[fit.members[slot]] - fit.score[fit.members[slot]]
