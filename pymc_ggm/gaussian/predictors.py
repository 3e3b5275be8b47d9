"""Each variable's best predictors, also where they are of use only all together."""

import numpy as np

# Forward selection takes this many, since it meets the parts of a sum among much noise.
_SELECTED, _SELECTED_WHEN_LARGE, _LARGE = 48, 24, 300
# Nearer to the number of rows, any predictors fit perfectly.
_SELECTED_A_ROW = 0.75
_KEPT = 24
_TARGETS_AT_ONCE = 50


def blocks(matrix: np.ndarray, lists: np.ndarray) -> np.ndarray:
    """Give the square block of a matrix on each row of positions."""
    return matrix[lists[:, :, None], lists[:, None, :]]


def best_predictors(correlation: np.ndarray, n_rows: float) -> np.ndarray:
    """Give a row for each variable: itself, and then its predictors from the strongest down."""
    n_nodes = len(correlation)
    most = _SELECTED if n_nodes <= _LARGE else _SELECTED_WHEN_LARGE
    depth = min(n_nodes - 1, most, max(int(_SELECTED_A_ROW * n_rows), _KEPT // 2))
    parts = []
    for targets in np.array_split(np.arange(n_nodes), -(-n_nodes // _TARGETS_AT_ONCE)):
        lists = _forward_selection(correlation, targets, depth)
        # Ranks are sharper once the weakest are gone.
        for kept in ((depth + _KEPT) // 2, _KEPT, _KEPT) if depth > _KEPT else (depth,):
            lists = _ranked(correlation, lists)[:, : kept + 1]
        parts.append(lists)
    return np.concatenate(parts)


def all_predictors(precision: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Give the same rows for some variables, from their regressions on all the others."""
    return np.argsort(-(precision[targets] ** 2) / precision.diagonal(), axis=1)


def _forward_selection(correlation: np.ndarray, targets: np.ndarray, depth: int) -> np.ndarray:
    each = np.arange(len(targets))
    lists = np.repeat(targets[:, None], depth + 1, axis=1)
    basis = np.empty((len(targets), depth, len(correlation)))
    covariances = correlation[targets]
    variances, taken = np.ones(covariances.shape), np.zeros(covariances.shape, bool)
    for step in range(depth):
        taken[each, lists[:, step]] = True
        best = lists[:, step + 1] = np.where(taken, -1, covariances**2 / variances).argmax(axis=1)
        explained = basis[each, :step, best][:, None] @ basis[:, :step]
        direction = (correlation[best] - explained[:, 0]) / np.sqrt(variances[each, best, None])
        basis[:, step] = direction
        covariances -= direction * direction[each, targets, None]
        variances = np.maximum(variances - direction**2, 1e-12)
    return lists


def _ranked(correlation: np.ndarray, lists: np.ndarray) -> np.ndarray:
    """Sort each row's predictors by what the regression would lose without them."""
    inverses = np.linalg.inv(blocks(correlation, lists))
    losses = inverses[:, 0] ** 2 / inverses.diagonal(axis1=1, axis2=2)
    losses[:, 0] = np.inf
    return np.take_along_axis(lists, np.argsort(-losses, axis=1), axis=1)
