"""New rows under one draw of any kind of row: scored, completed and simulated, one by one.

A cell is known to lie between two bounds. They are equal for a point, and infinite if nothing is
known. Cells in an interval are drawn in turn, so their probability is an unbiased estimate (the
simulator of Geweke, Hajivassiliou and Keane).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.score import factor_block
from pymc_ggm.rows.draws import truncated_normal

_POINT, _INTERVAL, _UNKNOWN = 0, 1, 2
# Past this, erfc underflows.
_FAR = 35.0


class RowLaw(NamedTuple):
    """The law of deviations from the mean.

    ``covariances`` holds that of the innovations, then that of a row with no past. ``lagged`` is
    (lag, source, target), and ``nu`` is infinite for Gaussian innovations.
    """

    covariances: np.ndarray
    lagged: np.ndarray
    nu: float


class Completed(NamedTuple):
    """Each unknown cell's normal law given the known ones, and their log density by row."""

    means: np.ndarray
    variances: np.ndarray
    log_density: np.ndarray


@compiled(error_model="numpy")
def follow(
    law: RowLaw,
    lower: np.ndarray,
    upper: np.ndarray,
    order: np.ndarray,
    earlier: np.ndarray,
    past: np.ndarray,
    drawn: np.ndarray,
    rng: np.random.Generator,
) -> Completed:
    """Take rows in ``order``, and write a draw of each into ``drawn``.

    A row's lags are the rows of ``past`` that ``earlier`` names. ``past`` may be ``drawn`` itself.
    """
    n_rows, n_nodes = lower.shape
    done = Completed(np.zeros(lower.shape), np.zeros(lower.shape), np.zeros(n_rows))
    kinds, members = np.full(n_nodes, -1), np.empty(n_nodes, np.int64)
    factor, errors, center = np.empty((n_nodes, n_nodes)), np.empty(n_nodes), np.empty(n_nodes)
    last_is_first, n_known, log_peak = False, 0, 0.0
    for row in order:
        is_first = _expect(law.lagged, earlier[row], past, center)
        if _sort_cells(lower[row], upper[row], kinds, members) or is_first != last_is_first:
            factor_block(law.covariances[int(is_first)], members, n_nodes, factor)
            last_is_first, n_known, log_peak = is_first, 0, 0.0
            for k, node in enumerate(members):
                n_known += kinds[node] != _UNKNOWN
                log_peak -= math.log(2 * math.pi * factor[k, k]) / 2 * (kinds[node] == _POINT)
        distance, log_density = 0.0, log_peak
        for k in range(n_known):
            node, variance = members[k], factor[k, k]
            mean = center[node] + _dot(factor[k], errors, 0, k)
            if kinds[node] == _POINT:
                errors[k] = lower[row, node] - mean
                distance += errors[k] ** 2 / variance
            else:
                spread = math.sqrt(variance)
                low, high = (lower[row, node] - mean) / spread, (upper[row, node] - mean) / spread
                errors[k] = spread * truncated_normal(low, high, rng)
                log_density += _log_mass(low, high)
            drawn[row, node] = mean + errors[k]
        nu, weight = np.inf if is_first else law.nu, 1.0
        if nu == np.inf:
            done.log_density[row] = log_density - distance / 2
        else:
            shape = (nu + n_known) / 2
            log_density += math.lgamma(shape) - math.lgamma(nu / 2) - n_known / 2 * math.log(nu / 2)
            done.log_density[row] = log_density - shape * math.log1p(distance / nu)
            weight = 2 * rng.standard_gamma(shape) / (nu + distance)
        for k in range(n_known, n_nodes):
            node, variance = members[k], factor[k, k]
            errors[k] = math.sqrt(variance / weight) * rng.standard_normal()
            for before in range(n_known, k):
                variance += factor[k, before] ** 2 * factor[before, before]
            mean = center[node] + _dot(factor[k], errors, 0, n_known)
            done.means[row, node], done.variances[row, node] = mean, variance / weight
            drawn[row, node] = mean + _dot(factor[k], errors, n_known, k) + errors[k]
    return done


@compiled(fastmath={"contract", "reassoc"}, forceinline=True, _nrt=False)
def _dot(one: np.ndarray, other: np.ndarray, first: int, end: int) -> float:
    total = 0.0
    for k in range(np.uint64(first), np.uint64(end)):
        total += one[k] * other[k]
    return total


@compiled()
def _expect(lagged: np.ndarray, earlier: np.ndarray, past: np.ndarray, center: np.ndarray) -> bool:
    """Write what a row's past makes of it, and say whether it has too little past for that."""
    center[:] = 0.0
    for row in earlier:
        if row < 0:
            return True
    for lag, row in enumerate(earlier):
        for source in range(len(center)):
            for target in range(len(center)):
                center[target] += lagged[lag, source, target] * past[row, source]
    return False


@compiled()
def _sort_cells(
    lower: np.ndarray, upper: np.ndarray, kinds: np.ndarray, members: np.ndarray
) -> bool:
    """Put points first and unknown cells last, and say whether that order is a new one."""
    is_new = False
    for node in range(len(kinds)):
        is_open = lower[node] == -np.inf and upper[node] == np.inf
        kind = _POINT if lower[node] == upper[node] else _UNKNOWN if is_open else _INTERVAL
        is_new |= kind != kinds[node]
        kinds[node] = kind
    found = 0
    for kind in range(3 * is_new):
        for node in range(len(kinds)):
            if kinds[node] == kind:
                members[found] = node
                found += 1
    return is_new


@compiled(error_model="numpy")
def _log_mass(low: float, high: float) -> float:
    if low + high < 0:
        low, high = -high, -low
    if low > _FAR:
        beyond = math.log1p(-math.exp((low - high) * (low + high) / 2))
        return beyond - low * low / 2 - math.log(low * math.sqrt(2 * math.pi))
    return math.log((math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2))) / 2)
