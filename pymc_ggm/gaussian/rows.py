"""Rows under one Gaussian on a chordal graph: simulated, scored and completed."""

import math

import numpy as np

from pymc_ggm.chordal.ordering import Families
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.hiw import (
    Regressions,
    back_substitute,
    factor_family,
    family_workspace,
    inverse_row,
)
from pymc_ggm.gaussian.score import factor_block


@compiled(error_model="numpy")
def color_noise(regressions: Regressions, noise: np.ndarray) -> np.ndarray:
    """Turn (n, p) standard normal noise into centred rows of the Gaussian."""
    _, order, start, parents = regressions.families
    rows = np.empty_like(noise)
    for row in range(len(rows)):
        for t, vertex in enumerate(order):
            value = noise[row, vertex] / np.sqrt(regressions.precisions[t])
            for a in range(start[t], start[t + 1]):
                value += regressions.slopes[a] * rows[row, parents[a]]
            rows[row, vertex] = value
    return rows


@compiled(error_model="numpy")
def collapsed_log_density(
    families: Families, df: float, location: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Score each centred row alone, with a hyper-inverse-Wishart covariance integrated out.

    Given its parents, each vertex is then Student's t.
    """
    total = np.zeros(len(rows))
    members, factor, residuals = family_workspace(families)
    for t in range(len(families.order)):
        q = factor_family(families, t, location, members, factor)
        shape = (df + q + 1) / 2
        log_constant = math.lgamma(shape) - math.lgamma(shape - 0.5)
        for row in range(len(rows)):
            leverage = 1.0
            for k in range(q + 1):
                residuals[k] = rows[row, members[k]]
                for earlier in range(k):
                    residuals[k] -= factor[k, earlier] * residuals[earlier]
                if k < q:
                    leverage += residuals[k] ** 2 / factor[k, k]
            spread = factor[q, q] * leverage
            total[row] += log_constant - math.log(math.pi * spread) / 2
            total[row] -= shape * math.log1p(residuals[q] ** 2 / spread)
    return total


@compiled(error_model="numpy")
def condition_rows(
    precision: np.ndarray, rows: np.ndarray, visit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Condition the NaN cells of centred rows on the other cells of their row.

    Gives every cell's mean and variance, and the log density of each row's gaps at their mean.
    Rows are taken in the order ``visit``; successive ones with the same gaps share a factorisation.
    """
    n_nodes = rows.shape[1]
    means, variances = rows.copy(), np.zeros_like(rows)
    log_peaks = np.empty(len(rows))
    gaps = np.zeros(n_nodes, np.int64)
    factor, vector, spread = np.empty((n_nodes, n_nodes)), np.empty(n_nodes), np.empty(n_nodes)
    n_gaps, log_peak = 0, 0.0
    for row in visit:
        values = means[row]
        found, changed = 0, False
        for node in range(n_nodes):
            if np.isnan(values[node]):
                values[node] = 0.0
                changed |= gaps[found] != node
                gaps[found] = node
                found += 1
        if changed or found != n_gaps:
            n_gaps = found
            factor_block(precision, gaps, n_gaps, factor)
            log_peak = _spread_of_gaps(factor, n_gaps, vector, spread)
        _solve_for_gaps(precision, gaps, n_gaps, factor, values, vector)
        for k in range(n_gaps):
            values[gaps[k]] = vector[k]
            variances[row, gaps[k]] = spread[k]
        log_peaks[row] = log_peak
    return means, variances, log_peaks


@compiled(error_model="numpy")
def _spread_of_gaps(factor: np.ndarray, size: int, vector: np.ndarray, spread: np.ndarray) -> float:
    """Write the gaps' conditional variances, and give their log density at their mean."""
    spread[:size] = 0.0
    log_peak = 0.0
    for row in range(size):
        inverse_row(factor, row, vector)
        for k in range(row + 1):
            spread[k] += vector[k] ** 2 / factor[row, row]
        log_peak += math.log(factor[row, row] / (2 * math.pi)) / 2
    return log_peak


@compiled(error_model="numpy")
def _solve_for_gaps(
    precision: np.ndarray,
    gaps: np.ndarray,
    size: int,
    factor: np.ndarray,
    values: np.ndarray,
    vector: np.ndarray,
) -> None:
    """Write the gaps' conditional means into ``vector``; ``values`` holds 0 at the gaps."""
    for k in range(size):
        pull = 0.0
        for node in range(len(values)):
            pull -= precision[gaps[k], node] * values[node]
        for earlier in range(k):
            pull -= factor[k, earlier] * vector[earlier]
        vector[k] = pull
    for k in range(size):
        vector[k] /= factor[k, k]
    back_substitute(factor, size, vector)


@compiled()
def squared_distances(regressions: Regressions, rows: np.ndarray) -> np.ndarray:
    """Give ``x' K x`` for each centred row."""
    _, order, start, parents = regressions.families
    totals = np.zeros(len(rows))
    for row in range(len(rows)):
        for t, vertex in enumerate(order):
            residual = rows[row, vertex]
            for a in range(start[t], start[t + 1]):
                residual -= regressions.slopes[a] * rows[row, parents[a]]
            totals[row] += regressions.precisions[t] * residual**2
    return totals
