"""The rows that the tests read: in order of time, and few enough to cost little."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_ggm.data.design import Design, rough_fit
from pymc_ggm.data.table import Table

_MOST_ROWS, _MOST_CELLS, _RUN = 40_000, 1_000_000, 250
# A subject who never varies still has this share of the usual variance.
_LEAST_SHARE = 0.01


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

    @classmethod
    def of(cls, table: Table) -> "Sample":
        """From a table that has rows."""
        assert table.rows is not None and table.raw is not None
        design, n = table.design, table.n
        if design is None:
            order, subject, depth = np.arange(n), np.zeros(n, int), np.arange(n)
        else:
            order = design.order
            subject, depth = design.subject[order], design.depth[order]
        kept = _runs(len(order), min(_MOST_ROWS, _MOST_CELLS // table.n_nodes))
        rows = order[kept]
        if design is None:
            everywhere, residuals = table.rows, table.rows[rows]
        else:
            deviations, everywhere = rough_fit(table.rows, design)
            residuals = _without_cross_lags(everywhere[rows], deviations, design, rows)
            if design.varying:
                # The model gives each subject scales of its own, which must not pass for tails.
                scales = np.sqrt(
                    design.by_subject(everywhere**2) + _LEAST_SHARE * _mean_squares(everywhere)
                )
                scales = scales[design.subject]
                everywhere, residuals = everywhere / scales, residuals / scales[rows]
        places = np.arange(len(kept))
        starts = np.maximum.accumulate(np.where(np.diff(kept, prepend=-2) > 1, places, 0))
        return cls(
            table,
            rows,
            np.arange(table.n_nodes),
            table.raw[rows],
            residuals,
            _mean_squares(everywhere if len(kept) < len(order) else residuals),
            subject[kept],
            kept - np.searchsorted(subject, subject[kept]),
            np.minimum(depth[kept], places - starts),
        )

    @property
    def family(self) -> str:
        return "gaussian" if self.table.design is None else self.table.design.family

    @property
    def lags(self) -> int:
        return 0 if self.table.design is None else self.table.design.lags

    @property
    def has_subjects(self) -> bool:
        return bool(self.table.design and self.table.design.subjects)

    @cached_property
    def covariates(self) -> np.ndarray:
        """The values of the covariates' terms, by (row, term)."""
        design = self.table.design
        return np.zeros((len(self.rows), 0)) if design is None else design.covariates[self.rows]

    @cached_property
    def n_seen(self) -> np.ndarray:
        """The residuals that are known, by column."""
        return np.count_nonzero(~np.isnan(self.residuals), axis=0)

    @cached_property
    def standardized(self) -> np.ndarray:
        """The residuals at mean 0 and variance 1, and 0 where unknown."""
        return standardized(self.residuals)

    @cached_property
    def correlation(self) -> np.ndarray:
        """That of the residuals."""
        return correlation(self.standardized)

    def names(self, which: np.ndarray) -> list[Hashable]:
        """The names of the columns at these positions, or of this mask."""
        return [self.table.names[column] for column in self.columns[which]]

    def only(self, kept: np.ndarray) -> "Sample":
        """Keep the columns of a mask."""
        if kept.all():
            return self
        arrays = ("columns", "raw", "residuals", "variances")
        return replace(self, **{name: getattr(self, name)[..., kept] for name in arrays})

    def with_lags(self, lags: int, most_rows: int) -> "Sample":
        """Give the first rows as a fit with these lags would leave them."""
        table, design, n = self.table, self.table.design, min(len(self.rows), most_rows)
        assert table.rows is not None
        values = self.residuals
        if design is not None and design.lags:
            values = rough_fit(table.rows, replace(design, lags=0)).deviations
            values = values[self.rows[:, None], self.columns]
        subject = np.unique(self.subject[:n], return_inverse=True)[1]
        design = Design(np.arange(n), self.depth[:n], subject, np.zeros((n, 0)), lags=lags)
        names = tuple(self.names(np.arange(len(self.columns))))
        return self.of(
            replace(table, names=names, n=n, rows=values[:n], raw=self.raw[:n], design=design)
        )

    def without(self, cells: np.ndarray, columns: list[int]) -> "Sample":
        """Treat the cells of a mask as missing. They, and any left outside, lie in `columns`."""
        raw, residuals = (np.where(cells, np.nan, each) for each in (self.raw, self.residuals))
        variances = self.variances.copy()
        variances[columns] = 0
        return replace(self, raw=raw, residuals=residuals, variances=variances)


def standardized(values: np.ndarray) -> np.ndarray:
    """Columns at mean 0 and variance 1, with 0 for NaN."""
    seen = ~np.isnan(values)
    n_seen = np.maximum(seen.sum(axis=0), 1)
    centred = np.where(seen, values, 0)
    centred -= centred.sum(axis=0) / n_seen
    centred *= seen
    spread = np.sqrt(np.einsum("ij,ij->j", centred, centred) / n_seen)
    centred /= np.where(spread > 0, spread, 1)
    return centred


def correlation(centred: np.ndarray) -> np.ndarray:
    """The correlations of centred columns; 0 beside a column of zeros."""
    scatter = centred.T @ centred
    scale = np.sqrt(np.maximum(scatter.diagonal(), 1e-150))
    return scatter / np.outer(scale, scale)


def partial_correlations(correlations: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Shrunken as far as `n` rows need, with a diagonal of 0; and the precision's diagonal."""
    identity = np.eye(p := len(correlations))
    ridge = max(p / (n + p), 1e-4)
    precision = np.linalg.inv((1 - ridge) * correlations + ridge * identity)
    diagonal = precision.diagonal()
    return identity - precision / np.sqrt(np.outer(diagonal, diagonal)), diagonal


def _runs(n: int, most: int) -> np.ndarray:
    n_runs = max(most // _RUN, 4)
    if n <= n_runs * _RUN:
        return np.arange(n)
    return (np.linspace(0, n - _RUN, n_runs).astype(int)[:, None] + np.arange(_RUN)).ravel()


def _mean_squares(values: np.ndarray) -> np.ndarray:
    squares = np.einsum("ij,ij->j", values, values) / len(values)
    for column in np.flatnonzero(np.isnan(squares)):
        seen = values[:, column][~np.isnan(values[:, column])]
        squares[column] = seen @ seen / max(len(seen), 1)
    return squares


def _without_cross_lags(
    innovations: np.ndarray, deviations: np.ndarray, design: Design, rows: np.ndarray
) -> np.ndarray:
    """Take out the other columns' past too, as the model does, if the rows are enough for that."""
    usable = design.is_innovation[rows]
    if not design.lags or usable.sum() < 3 * design.lags * innovations.shape[1]:
        return innovations
    past = np.nan_to_num(deviations[design.earlier()[rows[usable]]]).reshape(usable.sum(), -1)
    slopes = np.linalg.lstsq(past.T @ past, past.T @ np.nan_to_num(innovations[usable]))[0]
    innovations[usable] -= past @ slopes
    return innovations
