"""Quick estimates of what a design accounts for, which set the columns' scales and the start."""

from typing import NamedTuple

import numpy as np

from pymc_ggm.data.design import Design

_ROBUST_STEPS, _ROBUST_DEGREES = 15, 4.0


class Rough(NamedTuple):
    """A fit by least squares, in which each column has only its own lags.

    ``deviations`` are the rows less their means, and ``innovations`` less their lags too. Both
    are NaN where unknown.
    """

    deviations: np.ndarray
    innovations: np.ndarray


def rough_fit(rows: np.ndarray, design: Design) -> Rough:
    """Take subjects' means, covariates and each column's own past out of (n, p) rows."""
    deviations = design.within(rows)
    deviations[design.depth < 0] = np.nan
    if design.terms:
        basis = np.linalg.qr(design.within(design.covariates)[design.order])[0]
        used = deviations[design.order]
        is_complete = ~np.isnan(used).any(axis=0)
        used[:, is_complete] -= basis @ (basis.T @ used[:, is_complete])
        for node in np.flatnonzero(~is_complete).tolist():
            used[:, node] -= basis @ slopes(basis, used[:, node])
        deviations[design.order] = used
    innovations = deviations.copy()
    if design.lags:
        earlier = design.earlier()
        innovations[~design.is_innovation] = np.nan
        for node, column in enumerate(innovations.T):
            past = np.nan_to_num(deviations[earlier, node])
            column -= past @ slopes(past, column)
    return Rough(deviations, innovations)


def slopes(predictors: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Regress the known cells of a column."""
    seen = ~np.isnan(column)
    return np.linalg.lstsq(predictors[seen], column[seen], rcond=None)[0]


def damped(innovations: np.ndarray) -> np.ndarray:
    """Shrink outlying rows as a Student-t fit would, so that none of them sets a column's scale."""
    n_seen = np.count_nonzero(~np.isnan(innovations), axis=1)
    weights = (n_seen > 0).astype(float)
    for _ in range(_ROBUST_STEPS):
        center = weights @ np.nan_to_num(innovations) / weights.sum()
        squares = np.nan_to_num(innovations - center) ** 2
        distances = squares @ (weights.sum() / (weights @ squares))
        weights = (n_seen > 0) * (_ROBUST_DEGREES + n_seen) / (_ROBUST_DEGREES + distances)
    return (innovations - center) * np.sqrt(weights / weights[n_seen > 0].mean())[:, None]
