"""Subjects who differ in their lagged effects or their partial correlations.

An estimate is a sum of one score a row. If subjects are alike, those scores are uncorrelated, so a
subject's sum varies as much as its terms do together. The ratio of the two is the factor by which
the pooled estimate is less certain than the model says. Heavy tails change both alike.
"""

import numpy as np
from scipy.special import chdtri

from pymc_ggm.data.checks.finding import (
    ALARM_RATE,
    NOT_ASSUMED,
    NOT_TESTED,
    OK,
    VIOLATED,
    Finding,
    inflation_limit,
)
from pymc_ggm.data.design import rough_fit
from pymc_ggm.data.messages import Cure, argument
from pymc_ggm.data.table import Table

_FEWEST_ROWS, _FEWEST_SUBJECTS, _MOST_SUBJECTS, _ROWS_A_COLUMN = 6, 3, 500, 5


def alike_subjects(table: Table, inflation: float = 1.0) -> Finding:
    """``inflation`` is the factor that serial dependence already accounts for."""
    design = table.design
    if design is None or not design.subjects or table.rows is None:
        return Finding(OK)
    if design.varying:
        return Finding(NOT_ASSUMED)
    rows = design.order[design.is_innovation[design.order]]
    counts = np.bincount(design.subject[rows])
    chosen = np.flatnonzero(counts >= _FEWEST_ROWS)
    chosen = chosen[:: 1 + len(chosen) // _MOST_SUBJECTS]
    rows, counts = rows[np.isin(design.subject[rows], chosen)], counts[chosen]
    width = table.n_nodes * (design.lags + 1)
    if len(chosen) < _FEWEST_SUBJECTS or len(rows) < _ROWS_A_COLUMN * width:
        return Finding(NOT_TESTED)

    deviations = np.nan_to_num(rough_fit(table.rows, design).deviations)
    scales = np.sqrt(design.by_subject(deviations**2))[design.subject]
    deviations /= np.where(scales > 1e-8, scales, np.inf)
    windows = deviations[np.column_stack([rows, design.earlier()[rows]])].reshape(len(rows), -1)
    starts = np.cumsum(counts) - counts
    windows -= np.repeat(np.add.reduceat(windows, starts) / counts[:, None], counts, axis=0)
    now, past = windows[:, : table.n_nodes], _whitened(windows[:, table.n_nodes :])
    now = _whitened(now - past @ (past.T @ now))
    tests = {"partial correlations": (now, now)} | (
        {"lagged effects": (now, past)} if design.lags else {}
    )

    found, largest = {}, 0.0
    for name, (left, right) in tests.items():
        factor, df = _design_effect(left, right, starts, counts)
        factor, largest = factor / inflation, max(largest, factor / inflation)
        # The limit goes by the number of pairs, and a lag joins each of them in both directions.
        matters = inflation_limit(
            round(table.n_nodes * (1 if left is right else 2 * design.lags) ** 0.5)
        )
        if factor > max(chdtri(df, ALARM_RATE / len(tests)) / df, matters):
            found[name] = factor
    if not found:
        return Finding(OK, largest)
    text = (
        f"Subjects differ in their {' and '.join(found)}, so the rows are worth "
        f"{max(found.values()):.1f} times fewer"
    )
    cure = Cure(varying=True)
    if design.factors:
        return Finding(
            VIOLATED, largest, text, f"pass {cure} in the place of {argument('factors')}"
        )
    return Finding(VIOLATED, largest, text, arguments=cure)


def _whitened(values: np.ndarray) -> np.ndarray:
    """Give orthonormal columns, each as near to its own as can be."""
    squares, axes = np.linalg.eigh(values.T @ values)
    return values @ (axes / np.sqrt(np.maximum(squares, 1e-8 * len(values))) @ axes.T)


def _design_effect(
    left: np.ndarray, right: np.ndarray, starts: np.ndarray, counts: np.ndarray
) -> tuple[float, float]:
    """Give that of the products of two sets of columns, and its degrees of freedom."""
    parts = zip(np.split(left, starts[1:]), np.split(right, starts[1:]), strict=True)
    together = sum(((one.T @ two) ** 2).sum() for one, two in parts)
    apart = (left**2).sum(axis=1) * (right**2).sum(axis=1)
    n_effects: float = left.shape[1] * right.shape[1]
    if left is right:
        together -= (np.add.reduceat(left**2, starts) ** 2).sum()
        apart, n_effects = apart - (left**4).sum(axis=1), (n_effects - left.shape[1]) / 2
    # Centring each subject, and fitting all, take a degree of freedom each.
    shares = np.add.reduceat(apart, starts) * counts / (counts - 1) + 1e-300
    n_subjects = 1 / ((shares / shares.sum()) ** 2).sum()
    free = max(n_subjects - 1, 1e-3)
    return float(together / shares.sum() * n_subjects / free), float(n_effects * free)
