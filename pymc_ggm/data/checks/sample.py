"""The rows that the checks read: in order of time, and few enough to cost little."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_ggm.data.covariance import to_correlation
from pymc_ggm.data.design import Design, rough_fit
from pymc_ggm.data.table import Table

# The share of a column's variance from which noise, or a curve, matters.
SLIGHT = 0.05
# The rows in each run of a large table's sample.
_RUN = 250


class Shapes(NamedTuple):
    """By column: the shares of its variance that is not Gaussian and of its cells at its mode."""

    noise: np.ndarray
    largest_tie: np.ndarray
    is_coarse: np.ndarray
    is_skewed: np.ndarray
    has_outliers: np.ndarray


@dataclass(frozen=True, eq=False)
class Sample:
    """All of a table's rows, or runs of them spread evenly over it.

    Attributes
    ----------
    rows, columns : ndarray
        The positions in the table of those that are kept.
    raw, residuals : ndarray of shape (rows, columns)
        The user's values, and what the table's design leaves of them. NaN where unknown.
    variances : ndarray
        Of the residuals in the whole table, where an outlier may lie outside the runs.
    subject, time, depth : ndarray of shape (rows,)
        Each row's subject, its place among that subject's rows, and the number of rows before it
        in its unbroken run.
    faults : dict
        The cures of the checks that have failed so far, by their name.
    inflation : float
        The factor by which serial dependence makes the rows worth fewer.
    """

    table: Table
    rows: np.ndarray
    columns: np.ndarray
    raw: np.ndarray
    residuals: np.ndarray
    variances: np.ndarray
    subject: np.ndarray
    time: np.ndarray
    depth: np.ndarray
    faults: Mapping[str, Mapping] = field(default_factory=dict)
    inflation: float = 1.0

    @classmethod
    def of(cls, table: Table) -> "Sample":
        """From a table that has rows."""
        assert table.rows is not None and table.raw is not None
        design, everywhere = table.design or Design.plain(table.n), table.rows
        subject, depth = design.subject[design.order], design.depth[design.order]
        kept, n_runs = np.arange(len(subject)), np.clip(4000 // table.n_nodes, 4, 160)
        if len(kept) > n_runs * _RUN:
            firsts = np.linspace(0, len(kept) - _RUN, n_runs).astype(int)
            kept = (firsts[:, None] + np.arange(_RUN)).ravel()
        residuals = everywhere[rows := design.order[kept]]
        if table.design:
            deviations, everywhere = rough_fit(table.rows, design)
            residuals, usable = everywhere[rows], design.is_innovation[rows]
            # Take out the other columns' past too, as the model does, if the rows are enough.
            if design.lags and (n := usable.sum()) >= 3 * design.lags * table.n_nodes:
                past = np.nan_to_num(deviations[design.earlier()[rows[usable]]]).reshape(n, -1)
                products = past.T @ np.nan_to_num(residuals[usable])
                residuals[usable] -= past @ np.linalg.lstsq(past.T @ past, products)[0]
        if design.varying:
            # The model gives each subject scales of its own, which must not pass for tails. One
            # who never varies still has a hundredth of the usual variance.
            variances = design.by_subject(everywhere**2) + _mean_squares(everywhere) / 100
            scales = np.sqrt(variances)[design.subject]
            everywhere, residuals = everywhere / scales, residuals / scales[rows]
        places = np.arange(len(kept))
        starts = np.maximum.accumulate(np.where(np.diff(kept, prepend=-2) > 1, places, 0))
        variances = _mean_squares(everywhere if len(kept) < len(subject) else residuals)
        cells = (np.arange(table.n_nodes), table.raw[rows], residuals, variances)
        time = kept - np.searchsorted(subject, subject[kept])
        return cls(
            table, rows, *cells, subject[kept], time, np.minimum(depth[kept], places - starts)
        )

    @cached_property
    def design(self) -> Design:
        """That of the whole table, even if its rows are plain."""
        return self.table.design or Design.plain(self.table.n)

    @property
    def names(self) -> np.ndarray:
        """Those of the columns, as objects."""
        return np.array(self.table.names, dtype=object)[self.columns]

    @property
    def is_whole(self) -> np.ndarray:
        """Which columns start with whole numbers."""
        return (np.nan_to_num(self.raw[:50]) % 1 == 0).all(axis=0)

    @property
    def is_coded(self) -> np.ndarray:
        """Which columns hold the codes of the user's categories."""
        return np.isin(self.columns, list(self.table.levels))

    @cached_property
    def n_seen(self) -> np.ndarray:
        """The residuals that are known, by column."""
        return np.count_nonzero(~np.isnan(self.residuals), axis=0)

    @property
    def share_seen(self) -> np.ndarray:
        """By column, the factor by which missing cells have shrunk its autocorrelations."""
        return np.maximum(self.n_seen, 1) / len(self.raw)

    @cached_property
    def standardized(self) -> np.ndarray:
        """The residuals at mean 0 and variance 1, and 0 where unknown."""
        return standardized(self.residuals)

    @cached_property
    def correlation(self) -> np.ndarray:
        """That of the residuals."""
        return correlation(self.standardized)

    @cached_property
    def shapes(self) -> Shapes:
        """Judge coarse columns by their own values, and the others by their residuals."""
        p, is_scored = len(self.columns), self.table.transform is not None
        noise, tie, skew = np.zeros((3, p))
        is_coarse, is_peaked = np.zeros(p, bool), np.zeros(p, bool)
        raw, residuals = (np.sort(each.T.copy()) for each in (self.raw, self.residuals))
        for column, n in enumerate(self.n_seen):
            values = raw[column][~np.isnan(raw[column])]
            counts = np.unique(values, return_counts=True)[1]
            tie[column] = counts.max(initial=0) / max(len(values), 40)
            if tie[column] >= 0.25 or len(counts) <= min(11, len(values) // 4):
                is_coarse[column] = True
                scores = np.repeat(ndtri((counts.cumsum() - counts / 2) / len(values)), counts)
                noise[column] = _not_gaussian(scores if is_scored else values)
            elif n >= 10 and not is_scored:
                values = residuals[column, :n]
                low, middle, high = values[[n // 10, n // 2, n - 1 - n // 10]]
                skew[column] = abs(high + low - 2 * middle) / max(high - low, 1e-300)
                whole = self.variances[column]
                variance = whole if whole > 1.25 * (own := values.var()) else own
                noise[column] = _not_gaussian(values, variance)
                # Among Gaussian values the deciles lie 2.56 standard deviations apart.
                is_peaked[column] = (high - low) ** 2 < 2.56**2 * variance
        worth = np.maximum(self.n_seen / self.inflation, 1)
        is_odd = ~is_coarse & (noise > np.maximum(SLIGHT, (8 + 1.2 * np.log(p)) / worth))
        # Beside heavy tails, the deciles lie unevenly by chance more often.
        is_heavy = self.design.family == "student_t"
        least, z = (0.3, -1.1 * ndtri(0.0005 / p)) if is_heavy else (0.2, 2.5)
        is_skewed = is_odd & (skew > np.maximum(least, z / np.sqrt(worth)))
        return Shapes(noise, tie, is_coarse, is_skewed, is_odd & is_peaked & ~is_skewed)

    def blanked(self, cells: np.ndarray, columns: np.ndarray) -> "Sample":
        """Take some cells for unknown. A mask gives the `columns` that have any in the table."""
        raw, residuals = (np.where(cells, np.nan, each) for each in (self.raw, self.residuals))
        return replace(self, raw=raw, residuals=residuals, variances=self.variances * ~columns)

    def without(self, columns: list[int] | np.ndarray | slice) -> "Sample":
        """Drop the columns at these positions, or those of a mask."""
        arrays = {
            name: getattr(self, name) for name in ("columns", "raw", "residuals", "variances")
        }
        return replace(self, **{name: np.delete(arrays[name], columns, -1) for name in arrays})

    def every(self, most: int) -> slice:
        """Rows at even steps, and no more than `most`."""
        return slice(None, None, len(self.rows) // most + 1)

    def with_lags(self, lags: int) -> "Sample":
        """Give the first rows as a fit with these lags would leave them."""
        table, design, n = self.table, self.design, min(len(self.rows), 5000)
        assert table.rows is not None
        values = self.residuals
        if design.lags:
            values = rough_fit(table.rows, replace(design, lags=0)).deviations
            values = values[self.rows[:, None], self.columns]
        subject = np.unique(self.subject[:n], return_inverse=True)[1]
        design = replace(Design.plain(n), depth=self.depth[:n], subject=subject, lags=lags)
        design = replace(design, subjects=self.design.subjects[: subject.max() + 1])
        part = replace(table, n=n, rows=values[:n], raw=self.raw[:n], design=design)
        return self.of(replace(part, names=tuple(self.names)))


def standardized(values: np.ndarray) -> np.ndarray:
    """Columns at mean 0 and variance 1, with 0 for NaN."""
    centred = values - np.nansum(values, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)
    spread = np.sqrt(_mean_squares(centred))
    return np.nan_to_num(centred / np.where(spread > 0, spread, 1), copy=False)


def _mean_squares(values: np.ndarray) -> np.ndarray:
    return np.nansum(values**2, axis=0) / np.maximum((~np.isnan(values)).sum(axis=0), 1)


def correlation(centred: np.ndarray) -> np.ndarray:
    """The correlations of centred columns; 0 beside a column of zeros."""
    return to_correlation(centred.T @ centred)


def partials(correlations: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Partial correlations, shrunken as `n` rows need and 0 on the diagonal; and precisions."""
    identity = np.eye(p := len(correlations))
    ridge = max(p / (n + p), 1e-4)
    precision = np.linalg.inv((1 - ridge) * correlations + ridge * identity)
    diagonal = precision.diagonal()
    return identity - precision / np.sqrt(np.outer(diagonal, diagonal)), diagonal


def _not_gaussian(ordered: np.ndarray, variance: float | None = None) -> float:
    """1 less the squared correlation of sorted values with the Gaussian variable behind them."""
    steps = np.diff(ordered)
    rises = np.flatnonzero(steps)
    heights = np.exp(-(ndtri((rises + 1) / len(ordered)) ** 2) / 2) / np.sqrt(2 * np.pi)
    variance = variance or ordered.var()
    return float(1 - (steps[rises] @ heights) ** 2 / variance) if variance else 0.0
