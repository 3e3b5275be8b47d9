"""Rows whose cells are known in part, completed and scored under one draw of a result."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import digamma, ndtr, ndtri

from pymc_ggm.data.design import Design
from pymc_ggm.gaussian.laws import Gaussian
from pymc_ggm.posterior.draws import Gaussians
from pymc_ggm.rows.draws import log_determinants
from pymc_ggm.rows.following import Completed, DeviationLaw, follow
from pymc_ggm.rows.law import Draw, RowLaw
from pymc_ggm.rows.units import Units


@dataclass(frozen=True, eq=False)
class CellBounds:
    """The bounds of (row, node) cells, in modelled units; both infinite where nothing is known.

    Attributes
    ----------
    log_slopes : ndarray of shape (row,)
        What each row's log density gains on its way back to the user's units.
    series : Design or None
        The rows' order in time and their subjects, if either matters.
    hidden : ndarray or None
        Cells that count as unknown in their own row, though later rows see them.
    """

    law: RowLaw
    lower: np.ndarray
    upper: np.ndarray
    log_slopes: np.ndarray
    series: Design | None
    hidden: np.ndarray | None = None

    @classmethod
    def of(cls, law: RowLaw, values: np.ndarray, design: Design | None) -> "CellBounds":
        """Read rows in the user's units, with NaN for unknown cells."""
        units = law.units
        if units.margins is None:
            return cls.observed(law, units.to_model(values), design)
        columns = zip(units.margins, values.T, strict=True)
        lower, upper, slopes = np.stack([each.to_latent(column) for each, column in columns], 2)
        log_slopes = slopes.sum(axis=1) - (lower == upper) @ np.log(units.scale)
        return cls(law, lower / units.scale, upper / units.scale, log_slopes, _series(law, design))

    @classmethod
    def observed(cls, law: RowLaw, rows: np.ndarray, design: Design | None) -> "CellBounds":
        """Read rows in modelled units."""
        unknown = np.isnan(rows)
        log_slopes = ~unknown @ -np.log(law.units.scale)
        return cls(law, *_opened(rows, rows, unknown), log_slopes, _series(law, design))

    def hiding(self, hidden: np.ndarray) -> "CellBounds":
        if self.series is not None:
            return replace(self, hidden=hidden)
        lower, upper = _opened(self.lower, self.upper, hidden)
        return replace(self, lower=lower, upper=upper)

    def around(self, rows: np.ndarray) -> tuple["CellBounds", np.ndarray]:
        """Give the cells that are needed to complete some rows, and the rows that they are in."""
        if self.series is not None:
            return self, np.arange(len(self.lower))
        some = {name: getattr(self, name)[rows] for name in ("lower", "upper", "log_slopes")}
        return replace(self, **some), rows

    @cached_property
    def points(self) -> np.ndarray:
        """The cells that are points, with NaN elsewhere."""
        return np.ascontiguousarray(np.where(self.lower == self.upper, self.lower, np.nan))

    @cached_property
    def _visit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the rows' order, the rows before each, and whose law each follows.

        Without a series, those with the same unknown cells are together.
        """
        series, shared = self.series, np.zeros(len(self.lower), int)
        if series is not None:
            subject = shared if self.law.by_subject is None else np.maximum(series.subject, 0)
            return series.order, series.earlier(), subject
        unknown = np.isinf(self.lower) & np.isinf(self.upper)
        return np.lexsort(np.packbits(unknown, axis=1).T), np.zeros((len(unknown), 0), int), shared

    def complete(
        self, gaussian: Gaussian, draw: Draw, center: np.ndarray, rng: np.random.Generator
    ) -> Completed:
        """Give each unknown cell's normal law, and each row's log density in modelled units."""
        if self.law.is_gaussian and not np.isnan(self.points).any():
            return Completed(
                self.points, np.zeros_like(self.points), gaussian.log_density(self.points - center)
            )
        law = self._at(gaussian, draw)
        done, past = self._follow(law, self.lower - center, self.upper - center, None, rng)
        if self.hidden is not None:
            lower, upper = _opened(self.lower, self.upper, self.hidden)
            done, _ = self._follow(law, lower - center, upper - center, past, rng)
        return done._replace(means=done.means + center)

    def simulate(
        self, gaussian: Gaussian, draw: Draw, center: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a table in modelled units, where no cell is known."""
        if self.law.is_gaussian:
            return center + gaussian.color(rng.standard_normal(self.lower.shape))
        law = self._at(gaussian, draw)
        return center + self._follow(law, self.lower, self.upper, None, rng)[1]

    def _at(self, gaussian: Gaussian, draw: Draw) -> DeviationLaw:
        law = self.law
        if law.by_subject is None:
            precisions, logs = gaussian.precision()[None], np.array([gaussian.log_determinant()])
        else:
            precisions = law.by_subject(draw)
            logs = log_determinants(precisions)
        lagged = np.zeros((len(precisions), 0, *precisions.shape[1:]))
        if law.lagged is not None and law.without_past is not None:
            lagged = np.ascontiguousarray(law.lagged(draw))
            precisions = np.concatenate([precisions, law.without_past])
            logs = np.append(logs, np.linalg.slogdet(law.without_past)[1])
        nu = math.inf if law.nu is None else law.nu(draw)
        return DeviationLaw(np.ascontiguousarray(precisions), logs, lagged, nu)

    def _follow(
        self,
        law: DeviationLaw,
        lower: np.ndarray,
        upper: np.ndarray,
        past: np.ndarray | None,
        rng: np.random.Generator,
    ) -> tuple[Completed, np.ndarray]:
        drawn = np.zeros(lower.shape)
        bounds = np.ascontiguousarray(lower), np.ascontiguousarray(upper)
        return follow(
            law, *bounds, *self._visit, drawn if past is None else past, drawn, rng
        ), drawn


def _series(law: RowLaw, design: Design | None) -> Design | None:
    return None if law.lagged is None and law.by_subject is None else design


def _opened(
    lower: np.ndarray, upper: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return np.where(cells, -np.inf, lower), np.where(cells, np.inf, upper)


_MOST_CATEGORIES = 32


def summarise(
    units: Units,
    means: np.ndarray,
    spreads: np.ndarray,
    nodes: np.ndarray,
    prob: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Give each cell's mean, standard deviation and interval, from (sample, cell) normals."""
    if units.is_linear:
        mean = units.to_user(means.mean(axis=0), nodes)
        sd = np.sqrt(means.var(axis=0) + (spreads**2).mean(axis=0)) * units.scale[nodes]
    else:
        # Quantiles pass through a monotone map but moments do not, so take one point a stratum.
        noise = ndtri((rng.permutation(len(means)) + 0.5) / len(means))
        values = units.to_user(means + spreads * noise[:, None], nodes)
        mean, sd = values.mean(axis=0), values.std(axis=0)
    lower, upper = (
        units.to_user(mixture_quantile(means, spreads, (1 + side * prob) / 2), nodes)
        for side in (-1, 1)
    )
    summary = pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper})
    return summary if units.margins is None else _categories(summary, units, means, spreads, nodes)


def _categories(
    summary: pd.DataFrame, units: Units, means: np.ndarray, spreads: np.ndarray, nodes: np.ndarray
) -> pd.DataFrame:
    """Add the likeliest category where a column has few, whose moments are then exact too."""
    category, chance = np.full(len(nodes), None), np.full(len(nodes), np.nan)
    for node, margin in enumerate(units.margins or ()):
        cells, values = nodes == node, margin.values
        if len(values) > _MOST_CATEGORIES or margin.knots is not None or not cells.any():
            continue
        mean, spread, edges = means[:, cells], spreads[:, cells], margin.edges / units.scale[node]
        chances = np.diff([ndtr((edge - mean) / spread).mean(axis=0) for edge in edges], axis=0)
        best, labels = values[chances.argmax(axis=0)], units.levels.get(node)
        best = best if (values % 1).any() else best.astype(int)
        category[cells] = best if labels is None else [labels[int(code)] for code in best]
        chance[cells] = chances.max(axis=0)
        summary.loc[cells, "mean"] = expected = values @ chances
        variances = ((values[:, None] - expected) ** 2 * chances).sum(axis=0)
        summary.loc[cells, "sd"] = np.sqrt(variances)
    return summary.assign(category=pd.Series(category, dtype=object), probability=chance)


def resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose (sample, row) samples in proportion to their weights within each row."""
    totals = np.cumsum(np.exp(log_weights - log_weights.max(axis=0)), axis=0)
    points = (np.arange(len(totals)) + rng.random()) / len(totals)
    return np.column_stack([np.searchsorted(total, points * total[-1]) for total in totals.T])


def mixture_quantile(means: np.ndarray, spreads: np.ndarray, level: float) -> np.ndarray:
    """Find a quantile of each column's mixture of normals, by Newton steps kept in a bracket."""
    each = means + spreads * ndtri(level)
    low, high, guess = each.min(axis=0), each.max(axis=0), each.mean(axis=0)
    for _ in range(100):
        z = (guess - means) / spreads
        excess = ndtr(z).mean(axis=0) - level
        settled = np.abs(excess) <= 1e-4 * min(level, 1 - level)
        if settled.all():
            break
        low, high = np.where(excess < 0, guess, low), np.where(excess > 0, guess, high)
        density = (np.exp(-(z**2) / 2) / spreads).mean(axis=0) / np.sqrt(2 * np.pi)
        step = guess - excess / np.maximum(density, 1e-300)
        moved = np.where((low < step) & (step < high), step, (low + high) / 2)
        guess = np.where(settled, guess, moved)
    return guess


def log_score_slopes(gaussians: Gaussians) -> np.ndarray:
    """Give each observed row's log Jacobian of the normal scores; 0 where none were taken.

    A score's slope is taken between the values about the root of n ranks to either side. Its own
    value plays no part, so the fit to the margins is not counted in the row's favour.
    """
    units, rows = gaussians.row_law.units, gaussians.rows
    total = np.zeros(gaussians.n_rows)
    if units.knots is None or rows is None:
        return total
    for column, scale, (values, scores) in zip(rows.T, units.scale, units.knots, strict=True):
        is_seen, reach = ~np.isnan(column), max(round(len(values) ** 0.5 / 2), 1)
        rank = np.searchsorted(scores, column[is_seen])
        low, high = np.maximum(rank - reach, 0), np.minimum(rank + reach, len(values) - 1)
        slopes = scale * (scores[high] - scores[low]) / (values[high] - values[low])
        # A sum of k random spacings has a log that is too low by this much.
        total[is_seen] += np.log(slopes) + digamma(high - low) - np.log(high - low)
    return total
