"""Warnings about data that can be fitted, but may not be what the user means to fit."""

from collections.abc import Hashable

import numpy as np

from pymc_ggm.data.dependence import Relation
from pymc_ggm.data.messages import columns_named, joined, listed, shown, warn_about_data

# Rating scales of five points or more are commonly analysed as continuous.
MOST_LEVELS = 4
HEAVY_SKEW = 2.0

# Shapes are screened on about this many rows, so that long tables cost no more than short ones.
_SCREENED_ROWS = 2000
_REMEDY = "transform='normal_scores' replaces each column by the normal scores of its ranks"

Names = tuple[Hashable, ...]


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
