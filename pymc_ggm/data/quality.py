"""Warnings about data that can be fitted, but may not be what the user means to fit."""

from collections.abc import Hashable

import numpy as np

from pymc_ggm.data import dependence
from pymc_ggm.data.dependence import Relation
from pymc_ggm.data.messages import columns_named, joined, listed, shown, warn_about_data
from pymc_ggm.data.rounding import rounding_steps

# Rating scales of five points or more are commonly analysed as continuous.
MOST_LEVELS = 4
HEAVY_SKEW = 2.0

# Shapes are screened on about this many rows, so that long tables cost no more than short ones.
_SCREENED_ROWS = 2000
_REMEDY = "transform='normal_scores' replaces each column by the normal scores of its ranks"

Names = tuple[Hashable, ...]


def warn_of_collinearity(raw: np.ndarray, names: Names, correlation: np.ndarray | None) -> None:
    """Name the columns that determine one another, in the user's own values.

    `correlation` is that of `raw` with its gaps filled by the means, if it is at hand.
    """
    sample = raw[:: len(raw) // _SCREENED_ROWS + 1]
    everything = tuple(range(len(names)))
    if total := _shared_total(sample):
        return _warn_of_shares(everything, total, names)
    has_gaps = bool(np.isnan(raw).any())
    if correlation is None:
        correlation = _filled_correlation(raw)
    if has_gaps:
        found = dependence.relations_despite_gaps(raw, correlation)
    else:
        found = dependence.relations(correlation, len(raw), dependence.rounding_noise(raw))
    totals = {relation: _shared_total(sample[:, relation]) for relation in found}
    for relation, total in totals.items():
        if total:
            _warn_of_shares(relation, total, names)
    warn_of_relations([relation for relation in found if not totals[relation]], names)


def _filled_correlation(raw: np.ndarray) -> np.ndarray:
    centred = np.nan_to_num(raw - np.nanmean(raw, axis=0), copy=False)
    centred /= np.abs(centred).max(axis=0)
    return np.corrcoef(centred, rowvar=False)


def _shared_total(rows: np.ndarray) -> float | None:
    """The sum of every complete row, if three or more columns are parts of one whole."""
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < 5 or rows.shape[1] < 3 or (rows < 0).any() or np.isin(rows, [0, 1]).all():
        return None
    sums = rows.sum(axis=1)
    total = float(np.median(sums))
    # Unrelated columns would have a sum that varies by about this much.
    spread = np.sqrt(rows.var(axis=0).sum())
    slack = min(rounding_steps(rows).sum() / 2, spread / (4 if len(rows) >= 10 else 50))
    return total if np.abs(sums - total).max() <= slack + 1e-6 * spread else None


def _warn_of_shares(relation: Relation, total: float, names: Names) -> None:
    warn_about_data(
        f"data has collinear columns: {listed(names[i] for i in relation)} are shares that sum to "
        f"{total:.4g} in every row. One rises only as the others fall, which makes false negative "
        "edges, and dropping one does not cure that. Fit log-ratios instead: the log of each share "
        "divided by a reference, a share whose absolute amount varies little, which is then left "
        "out. Centred log-ratios are collinear too."
    )


def warn_of_relations(found: list[Relation], names: Names) -> None:
    """Name the columns that determine one another."""
    phrases = [
        f"column {shown(names[last])} duplicates {shown(names[others[0]])} (up to scale and shift)"
        if len(others) == 1
        else f"column {shown(names[last])} is a linear combination, such as a sum, of "
        f"{listed(names[other] for other in others)}"
        for *others, last in found
    ]
    if phrases:
        warn_about_data(
            f"data has collinear columns: {joined(phrases, '; ')}. Their edges will be certain, "
            "will mask others, and pull an estimated tau towards 0. Drop the redundant columns."
        )


def warn_of_row_numbers(raw: np.ndarray, names: Names) -> None:
    """Name the columns that only count the rows."""
    if len(raw) < 10:
        return
    suspects = np.flatnonzero((np.diff(raw[:10], axis=0) == 1).all(axis=0))
    if counters := [names[i] for i in suspects if (np.diff(raw[:, i]) == 1).all()]:
        warn_about_data(
            f"data rises by 1 from each row to the next in {columns_named(counters)}, like a row "
            "number. It is treated as a variable: drop it if it is not one."
        )


def warn_of_shapes(rows: np.ndarray, names: Names) -> None:
    """Name the centred columns that have very few distinct values, or heavy skew."""
    screened = rows
    if len(rows) > _SCREENED_ROWS:
        # At random, as a stride could fall in step with the design of the study.
        screened = rows[np.random.default_rng(0).integers(len(rows), size=_SCREENED_ROWS)]
    suspects = np.flatnonzero(_distinct_values(screened[:50]) <= MOST_LEVELS)
    coarse = [column for column in suspects if _is_coarse(rows[:, column])]
    if coarse:
        warn_about_data(
            f"data has very few distinct values (at most {MOST_LEVELS}) in "
            f"{columns_named(names[i] for i in coarse)}, while the model is for continuous, "
            f"Gaussian variables. {_REMEDY}, though ties stay tied."
        )

    suspects = np.setdiff1d(np.flatnonzero(_skew_beyond_chance(screened) > HEAVY_SKEW / 2), coarse)
    skewed = suspects[_skew_beyond_chance(rows[:, suspects]) > HEAVY_SKEW]
    if skewed.size:
        warn_about_data(
            f"data is heavily skewed (skewness beyond {HEAVY_SKEW:g}) in "
            f"{columns_named(names[i] for i in skewed)}, so a few rows may decide the edges. Look "
            f"for outliers and for codes such as -999; {_REMEDY}."
        )


def _distinct_values(rows: np.ndarray) -> np.ndarray:
    return 1 + (np.diff(np.sort(rows, axis=0), axis=0) > 0).sum(axis=0)


def _is_coarse(column: np.ndarray) -> bool:
    seen = column[~np.isnan(column)]
    return len(np.unique(seen)) <= min(MOST_LEVELS, len(seen) // 4)


def _skew_beyond_chance(centred: np.ndarray) -> np.ndarray:
    """Absolute skewness by column, or 0 where so few Gaussian rows could well show as much."""
    missing = np.isnan(centred)
    n = np.maximum(len(centred) - missing.sum(axis=0), 1)
    filled = np.where(missing, 0, centred)
    spread = np.sqrt(np.einsum("ij,ij->j", filled, filled) / n)
    filled /= np.where(spread > 0, spread, 1)
    skewness = np.abs(np.einsum("ij,ij,ij->j", filled, filled, filled)) / n
    return np.where(skewness > 4 * np.sqrt(6 / n), skewness, 0)
