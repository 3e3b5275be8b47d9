"""New rows under one draw of any kind of row: scored, completed and simulated, one by one.

A cell is known to lie between two bounds. They are equal for a point, and infinite if nothing is
known. Cells in an interval are drawn one by one, so their probability is an unbiased estimate (the
simulator of Geweke, Hajivassiliou and Keane).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.compiled.vectors import dot
from pymc_ggm.gaussian.hiw import inverse_row
from pymc_ggm.gaussian.score import factor_block
from pymc_ggm.rows.draws import truncated_normal

_UNKNOWN, _INTERVAL, _POINT = 0, 1, 2
# Past this, erfc underflows.
_FAR = 35.0


class Deviations(NamedTuple):
    """The distribution of deviations from the mean, at one draw.

    ``precisions`` holds those of the innovations, then those of a row with no past, and
    ``log_determinants`` are theirs. ``lagged`` is (subject, lag, source, target). There is one of
    each for every subject, or for all. ``nu`` is infinite for Gaussian innovations.
    """

    precisions: np.ndarray
    log_determinants: np.ndarray
    lagged: np.ndarray
    nu: float


class Completed(NamedTuple):
    """Each unknown cell's normal distribution given the known ones, and their log density."""

    means: np.ndarray
    variances: np.ndarray
    log_density: np.ndarray


@compiled()
def follow(
    deviations: Deviations,
    lower: np.ndarray,
    upper: np.ndarray,
    order: np.ndarray,
    earlier: np.ndarray,
    subject: np.ndarray,
    past: np.ndarray,
    drawn: np.ndarray,
    rng: np.random.Generator,
) -> Completed:
    """Take rows in ``order``, and write a draw of each into ``drawn``.

    A row's lags are the rows of ``past`` that ``earlier`` names. ``past`` may be ``drawn`` itself.
    Only the precision of the cells that are not points is factored, once for a run of like rows.
    """
    n_rows, n_nodes = lower.shape
    done = Completed(np.zeros(lower.shape), np.zeros(lower.shape), np.zeros(n_rows))
    kinds, members = np.full(n_nodes, -1), np.empty(n_nodes, np.int64)
    factor, variances = np.empty((n_nodes, n_nodes)), np.empty(n_nodes)
    center, errors, pulls, noise = np.empty((4, n_nodes))
    last, n_unknown, n_open, log_peak = -1, 0, 0, 0.0
    for row in order:
        is_first = _expect(deviations.lagged[subject[row]], earlier[row], past, center)
        own = subject[row] + is_first * len(deviations.lagged)
        precision = deviations.precisions[own]
        if _sort_cells(lower[row], upper[row], kinds, members) or own != last:
            last = own
            n_unknown, n_open = np.sum(kinds == _UNKNOWN), np.sum(kinds != _POINT)
            factor_block(precision, members, n_open, factor)
            _invert_diagonal(factor, n_unknown, noise, variances)
            log_peak = deviations.log_determinants[own] - np.log(np.diag(factor)[:n_open]).sum()
            log_peak = (log_peak - (n_nodes - n_open) * math.log(2 * math.pi)) / 2
        for node in range(n_nodes):
            errors[node] = lower[row, node] - center[node] if kinds[node] == _POINT else 0.0
        distance, log_density = 0.0, log_peak
        for node in members[n_open:]:
            distance += errors[node] * dot(errors, precision[node])
            drawn[row, node] = lower[row, node]
        for k in range(n_open):
            pulls[k] = -dot(errors, precision[members[k]]) - dot(pulls[:k], factor[k])
            distance -= pulls[k] ** 2 / factor[k, k]
        nu, weight = np.inf if is_first else deviations.nu, 1.0
        if nu == np.inf:
            log_density -= distance / 2
        else:
            n_known = n_nodes - n_unknown
            shape = (nu + n_known) / 2
            log_density += math.lgamma(shape) - math.lgamma(nu / 2) - n_known / 2 * math.log(nu / 2)
            log_density -= shape * math.log1p(distance / nu)
            weight = 2 * rng.standard_gamma(shape) / (nu + distance)
        # From the last member back, each is normal given those after it.
        for k in range(n_open):
            pulls[k], noise[k] = pulls[k] / factor[k, k], 0.0
        for k in range(n_open - 1, -1, -1):
            node, spread = members[k], 1 / math.sqrt(factor[k, k] * weight)
            mean = center[node] + pulls[k]
            if k >= n_unknown:
                low, high = (lower[row, node] - mean) / spread, (upper[row, node] - mean) / spread
                pulls[k] += spread * truncated_normal(low, high, rng)
                log_density += _log_mass(low, high)
            else:
                noise[k] += spread * rng.standard_normal()
                done.means[row, node], done.variances[row, node] = mean, variances[k] / weight
            drawn[row, node] = center[node] + pulls[k] + noise[k]
            own_pull, own_noise = pulls[k], noise[k]
            for before in range(k):
                pulls[before] -= factor[k, before] * own_pull
                noise[before] -= factor[k, before] * own_noise
        done.log_density[row] = log_density
    return done


@compiled()
def _invert_diagonal(factor: np.ndarray, size: int, scratch: np.ndarray, out: np.ndarray) -> None:
    """Write the diagonal of the inverse of the first block of a factored matrix."""
    out[:size] = 0.0
    for row in range(size):
        inverse_row(factor, row, scratch)
        for k in range(row + 1):
            out[k] += scratch[k] ** 2 / factor[row, row]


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
    """Put unknown cells first and points last, and say whether that order is a new one."""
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


@compiled()
def _log_mass(low: float, high: float) -> float:
    if low + high < 0:
        low, high = -high, -low
    if low > _FAR:
        beyond = math.log1p(-math.exp((low - high) * (low + high) / 2))
        return beyond - low * low / 2 - math.log(low * math.sqrt(2 * math.pi))
    return math.log((math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2))) / 2)
