"""The constant of the all-graph prior by simulation, which `slab_constant` is fitted to.

The constant is 1 at tau = 0, and its log has the slope ``E[sum over edges of (L_ij / s)**2 - 1]``
in log tau, where s is the slab's standard deviation. A Gibbs sampler on the prior measures that
slope along a path of taus, and a spline integrates it.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.slab_constant import edge_cost, log_forest_constant

_STEPS_A_DOUBLING, _BATCH = 3, 5
# A smaller residual would lose the inverse to rounding, and changes the slope no further.
_LEAST_RESIDUAL = 1e-6


def simulated_log_constant(
    r: np.ndarray, tau: float, eta: float, rng: np.random.Generator, sweeps: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """Give a path of taus that ends at ``tau``, and the log constant at each.

    ``r`` is symmetric, with 1 for a required edge, and 0 for a forbidden one and on the diagonal.
    """
    # Below this tau cycles add next to nothing.
    smallest = min(0.04 * np.sqrt(eta * min(eta, 5) / (1 + r.sum(axis=1).max())), 0.04)
    n_steps = max(int(np.ceil(np.log2(tau / smallest) * _STEPS_A_DOUBLING)), 3)
    taus = tau * 2.0 ** (-np.arange(n_steps, -1, -1) / _STEPS_A_DOUBLING)
    matrix, pairs = 2.0 * eta * np.eye(len(r)), r[np.triu_indices(len(r), 1)]
    forest, _, forest_slopes = zip(*(log_forest_constant(pairs, t, eta) for t in taus), strict=True)
    slopes, burn_in = [], min(sweeps // 2, 20)
    for each in taus:
        measured = _sweep(matrix, r, 2.0 * eta, 2 * eta * each, burn_in + sweeps, rng)[burn_in:]
        measured[:, 5] -= r.sum() * edge_cost(each, eta)[0]
        slopes.append(_controlled_mean(measured))
    cycles = CubicSpline(np.log(taus), slopes - taus * forest_slopes).antiderivative()
    return taus, cycles(np.log(taus)) + forest


def _controlled_mean(measured: np.ndarray) -> float:
    """The other columns have the mean 0, so the first one's intercept on them has less noise."""
    size = _BATCH if len(measured) >= 20 * _BATCH else 1
    batches = measured[: len(measured) // size * size].reshape(-1, size, 6).mean(axis=1)
    design = np.column_stack([np.ones(len(batches)), batches[:, 1:]])
    return np.linalg.lstsq(design, batches[:, 0], rcond=None)[0][0]


@compiled(fastmath=True)
def _sweep(
    matrix: np.ndarray, r: np.ndarray, df: float, slab: float, sweeps: int, rng: np.random.Generator
) -> np.ndarray:
    """Redraw each entry of each column. Give each sweep's slope, and five control variates."""
    p, measured = len(matrix), np.zeros((sweeps, 6))
    pull, degrees, inverse = np.empty(p), r.sum(axis=1), np.empty_like(matrix)
    for sweep in range(sweeps):
        _rescale(matrix, df, slab, rng)
        inverse[:] = np.linalg.inv(matrix)
        row = measured[sweep]
        for j in range(p):
            # From here ``inverse`` is that of the other nodes, and ``pull`` is it times the column.
            residual = 1 / inverse[j, j]
            for i in range(p):
                pull[i] = -inverse[j, i] * residual
            _add_square(inverse, pull, -1 / residual)
            for i in range(p):
                if r[j, i] == 0:
                    continue
                old, curvature = matrix[j, i], inverse[i, i]
                variance = 1 / (curvature + slab**-2)
                mean = (curvature * old - pull[i]) * variance
                against = slab / np.sqrt(variance) * np.exp(-(mean**2) / variance / 2)
                chance = r[j, i] / (r[j, i] + (1 - r[j, i]) * against + 1e-300)
                chance = 1.0 if r[j, i] == 1 else chance
                excess = (mean**2 + variance) / slab**2 - 1
                is_edge = rng.random() < chance
                new = mean + np.sqrt(variance) * rng.standard_normal() if is_edge else 0.0
                row[0] += chance * excess / 2
                row[1] += is_edge - chance
                row[2] += is_edge * (new**2 - mean**2 - variance)
                if new != old:
                    matrix[j, i] = matrix[i, j] = new
                    for k in range(p):
                        pull[k] += (new - old) * inverse[i, k]
            pull[j], explained = 0.0, 0.0
            for i in range(p):
                explained += pull[i] * matrix[j, i]
            residual = max(rng.chisquare(df), _LEAST_RESIDUAL * min(1 + explained, 100.0))
            matrix[j, j], pull[j] = explained + residual, -1.0
            _add_square(inverse, pull, 1 / residual)
            row[3] -= explained / 2
            row[4] += degrees[j] * (residual - df)
            row[5] += degrees[j] / np.sqrt(1 + slab**2 / residual)
        # Scaling the whole matrix shows that minus half of the explained parts is the slope too.
        row[3] -= row[0]
    return measured


@compiled()
def _rescale(matrix: np.ndarray, df: float, slab: float, rng: np.random.Generator) -> None:
    """Multiply the matrix by one number, which columns alone would find slowly on a dense graph."""
    p, trace, edges = len(matrix), np.trace(matrix), np.triu(matrix, 1)
    power, squares = df * p / 2 + np.count_nonzero(edges), (edges**2).sum() / slab**2
    factor = 1.0
    for _ in range(50):
        new = factor * np.exp(2 * rng.standard_normal() / np.sqrt(power))
        gain = power * np.log(new / factor) - trace * (new - factor) / 2
        if np.log(rng.random()) < gain - squares * (new**2 - factor**2) / 2:
            factor = new
    matrix *= factor


@compiled(fastmath=True)
def _add_square(matrix: np.ndarray, vector: np.ndarray, weight: float) -> None:
    for i in range(len(vector)):
        factor = weight * vector[i]
        for k in range(len(vector)):
            matrix[i, k] += factor * vector[k]
