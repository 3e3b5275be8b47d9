"""The Gaussian law of all the deviations from the means, as a sum over windows of rows.

Arrays here are (node, row), with rows in order of time. The window at row t stacks the rows
t, t - 1, ..., t - lags. The log density is minus half the sum, over kinds and rows, of
``weights[kind, t] * window' precisions[kind] window``. The first kind is the innovations; with
lags, the second is the first rows of each stretch. So means and cells need not know of lags.
"""

from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import compiled


class Windows(NamedTuple):
    """``precisions`` is (kind, lag, node, lag, node), and ``weights`` is (kind, row)."""

    precisions: np.ndarray
    weights: np.ndarray


def stacked(values: np.ndarray, lags: int) -> np.ndarray:
    """Give the windows of (k, row) values, as (lag * k, row). They are 0 before the first row."""
    if not lags:
        return values
    windows = np.zeros((lags + 1, *values.shape))
    for lag in range(lags + 1):
        windows[lag, :, lag:] = values[:, : values.shape[1] - lag]
    return windows.reshape(-1, values.shape[1])


@compiled(fastmath={"contract"})
def column_law(
    windows: Windows, deviations: np.ndarray, node: int, slope: np.ndarray, band: np.ndarray
) -> None:
    """Write the log density's gradient in one column, and its precision.

    ``band[d, t]`` is the entry of that precision between the rows t and t - d.
    """
    n_nodes, n_rows = deviations.shape
    slope.fill(0.0)
    band.fill(0.0)
    pull = np.empty(n_rows)
    for kind in range(len(windows.weights)):
        for lag in range(len(band)):
            entries, weights = windows.precisions[kind, lag, node], windows.weights[kind]
            pull.fill(0.0)
            for other_lag in range(len(band)):
                for other in range(n_nodes):
                    _add_multiple(pull[other_lag:], entries[other_lag, other], deviations[other])
                if other_lag >= lag:
                    entry, apart = entries[other_lag, node], other_lag - lag
                    _add_multiple(band[apart, apart : n_rows - lag], entry, weights[other_lag:])
            pulls, weights = pull[lag:], weights[lag:]
            for row in range(len(pulls)):
                slope[row] -= weights[row] * pulls[row]


@compiled(fastmath={"contract"}, forceinline=True, _nrt=False)
def _add_multiple(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    if factor != 0:
        for row in range(len(total)):
            total[row] += factor * values[row]


@compiled(forceinline=True, _nrt=False)
def follow_change(slope: np.ndarray, band: np.ndarray, row: int, change: float) -> None:
    """Bring the gradient up to date with a change in one cell."""
    slope[row] -= band[0, row] * change
    for apart in range(1, len(band)):
        if row >= apart:
            slope[row - apart] -= band[apart, row] * change
        if row + apart < len(slope):
            slope[row + apart] -= band[apart, row + apart] * change
