"""The layers of unknown cells: the missing ones, and those that the copula knows by rank."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
from scipy.special import digamma, ndtr

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.design import NUGGET, Design
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.cell_steps import (
    MOST_SEGMENTS,
    cut_scores,
    first_latent,
    redraw_missing,
    redraw_ranked,
    segment_cuts,
    segment_thresholds,
    sort_columns,
)
from pymc_ggm.rows.distribution import Cells, Draw, FittedRows, Mixtures
from pymc_ggm.rows.draws import draw_normal
from pymc_ggm.rows.layer import CellLayer, Variable, WorkingRows
from pymc_ggm.rows.protocol import Arrays, RowModel

# In a continuous column, a value that is this common has a probability, not a density.
_ATOM_SHARE, _ATOM_COUNT = 0.05, 3
# Past the outer knots the latent value grows as this multiple of a logarithm.
_TAIL = 0.5
_MOST_CATEGORIES = 32


@compiled()
def _redraw(
    rows: np.ndarray,
    missing: np.ndarray,
    row_mean: np.ndarray,
    n: float,
    precision: np.ndarray,
    rng: np.random.Generator,
) -> None:
    everyone = np.arange(len(row_mean))
    mean = row_mean + draw_normal(precision, everyone, np.zeros(len(everyone)), rng) / np.sqrt(n)
    for index in range(len(rows)):
        row, unknown = rows[index], np.flatnonzero(missing[index])
        linear = np.zeros(len(unknown))
        for k, cell in enumerate(unknown):
            for other in everyone:
                if not missing[index, other]:
                    linear[k] -= precision[cell, other] * (row[other] - mean[other])
        row[unknown] = mean[unknown] + draw_normal(precision, unknown, linear, rng)


class IncompleteRows(RowModel):
    """Independent Gaussian rows with missing cells. Complete rows are kept only as sums.

    Centring amounts to a mean with the prior N(0, covariance / kappa) as kappa goes to 0. The same
    prior is used here, so a table with missing cells has the model of one without.
    """

    has_parameters = False

    def __init__(self, rows: np.ndarray) -> None:
        incomplete = np.isnan(rows).any(axis=1)
        complete = rows[~incomplete]
        self._n = len(rows)
        self._sum, self._products = complete.sum(axis=0), complete.T @ complete
        self._missing = np.isnan(rows[incomplete])
        self._rows = np.ascontiguousarray(np.nan_to_num(rows[incomplete]))
        n_rows, n_nodes = self._rows.shape
        self.effort = 1e-4 + 1e-10 * (n_rows + 2 * n_nodes) * (1e4 + n_nodes**2)

    @property
    def values(self) -> np.ndarray:
        """The missing cells, row by row."""
        return self._rows[self._missing]

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self._rows[self._missing] = values

    def mean(self) -> np.ndarray:
        return (self._sum + self._rows.sum(axis=0)) / self._n

    def scatter(self) -> Scatter:
        mean = self.mean()
        products = self._products + self._rows.T @ self._rows
        return Scatter(products - self._n * np.outer(mean, mean), self._n)

    def update(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        _redraw(self._rows, self._missing, self.mean(), float(self._n), precision, rng)

    def latent(self) -> Arrays:
        return {"value": self.values.astype(np.float32)}

    def state(self) -> Arrays:
        return {"cells": self.values}

    def restore(self, state: Arrays) -> None:
        self.values = state["cells"]


def _is_ranked(table: Table) -> bool:
    return table.design is not None and table.design.family == "copula"


class CompletedRows(FittedRows):
    """Without a design neither a mean nor a precision is kept. The completed rows give both."""

    @cached_property
    def _incomplete(self) -> IncompleteRows:
        assert self.rows is not None
        return IncompleteRows(self.rows)

    def mean(self, design: Design | None, draw: Draw) -> np.ndarray:
        if self.design is not None:
            return super().mean(design, draw)
        self._incomplete.values = self.draws.at("value", draw)
        return self._incomplete.mean()

    def scatter_at(self, draw: Draw) -> np.ndarray:
        self._incomplete.values = self.draws.at("value", draw)
        return self._incomplete.scatter().matrix


class MissingCells(CellLayer):
    """The values of the missing cells, which a result lists row by row."""

    distribution: type[FittedRows] = CompletedRows

    @staticmethod
    def applies(table: Table) -> bool:
        return table.n_missing > 0 and not _is_ranked(table)

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        # Without a design no mean is drawn, so it has to be found from the completed rows.
        return {"value": Variable(("cell",), "imputed", is_needed=table.design is None)}

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        design = table.design
        assert table.rows is not None and design is not None
        self._rows, self._is_missing = rows, np.isnan(rows.values)
        gap_rows, self._gap_nodes = np.nonzero(np.isnan(table.rows))
        self._gap_places, self._width = rows.places[gap_rows], design.lags + 1
        averages = design.by_subject(table.rows)[design.subject[design.order]]
        rows.values = np.ascontiguousarray(np.where(self._is_missing, averages.T, rows.values))
        self.effort = self._is_missing.any(axis=1).sum() * self._effort_a_column()

    def _effort_a_column(self) -> float:
        n_nodes, n_rows = self._is_missing.shape
        return 1e-9 * self._width**2 * n_rows * (4 + 0.1 * n_nodes)

    def update(self, rng: np.random.Generator) -> None:
        rows = self._rows
        redraw_missing(rows.values, rows.deviations, self._is_missing, rows.windows, rng)

    def latent(self) -> Arrays:
        if not len(self._gap_nodes):
            return {}
        cells = self._rows.values[self._gap_nodes, self._gap_places]
        return {"value": np.where(self._gap_places < 0, np.nan, cells).astype(np.float32)}

    def state(self) -> Arrays:
        return {"cells": self._rows.values[self._is_missing]}

    def restore(self, state: Arrays) -> None:
        self._rows.values[self._is_missing] = state.get("cells", ())


@dataclass(frozen=True, eq=False)
class Margin:
    """One column's distinct ``values``, and the latent ``edges`` around each.

    A continuous column also has ``knots``, of values and their latent points, between which its
    map is linear. Its values that are not ``is_atom`` stand for points.
    """

    values: np.ndarray
    edges: np.ndarray
    is_atom: np.ndarray
    knots: tuple[np.ndarray, np.ndarray] | None

    def to_user(self, latent: np.ndarray) -> np.ndarray:
        """Give the observed value in whose interval each latent value lies."""
        return self.values[np.searchsorted(self.edges[1:-1], latent)]

    def to_latent(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each cell's bounds, and the log slope of the map where it is a point."""
        nearest = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, column)
        lower, upper, log_slope = (
            self.edges[nearest],
            self.edges[nearest + 1],
            np.zeros(len(column)),
        )
        if self.knots is not None:
            is_point = ~(self.is_atom[nearest] & (self.values[nearest] == column))
            lower[is_point], log_slope[is_point] = _interpolate(column[is_point], *self.knots)
            upper[is_point] = lower[is_point]
        unknown = np.isnan(column)
        lower[unknown], upper[unknown], log_slope[unknown] = -np.inf, np.inf, 0.0
        return lower, upper, log_slope


def _interpolate(x: np.ndarray, xs: np.ndarray, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = (np.diff(zs) / np.diff(xs))[np.clip(np.searchsorted(xs, x) - 1, 0, len(xs) - 2)]
    beyond = (x - np.clip(x, xs[0], xs[-1])) * slopes / _TAIL
    damping = np.log1p(np.abs(beyond))
    return np.interp(x, xs, zs) + _TAIL * np.sign(beyond) * damping, np.log(slopes) - damping


def fitted_margins(raw: np.ndarray, thresholds: np.ndarray) -> list[Margin]:
    """Give each column's margin, from the means of the thresholds that a result keeps."""
    margins = []
    for column in raw.T:
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        ends = np.cumsum(counts)
        cuts, kept = cut_scores(ends), segment_cuts(ends)
        own, thresholds = np.split(thresholds, [len(kept)])
        if len(own) < len(kept):
            raise ValueError("result has lost its group 'latent', which holds the thresholds.")
        if len(kept):
            cuts += np.interp(cuts, cuts[kept], own - cuts[kept])
        is_atom = counts >= max(_ATOM_SHARE * ends[-1], _ATOM_COUNT)
        knots = None
        if len(values) > MOST_SEGMENTS and not _is_discrete(counts[~is_atom]):
            # A knot on either side of an atom keeps its probability out of the slopes.
            beside = np.flatnonzero(is_atom[1:] | is_atom[:-1])
            at = np.union1d(kept, beside)
            places = np.where(is_atom[at], values[at], (values[at] + values[at + 1]) / 2)
            places = np.where(is_atom[at + 1], np.nextafter(values[at + 1], -np.inf), places)
            knots = (places, cuts[at])
        margins.append(Margin(values, np.r_[-np.inf, cuts, np.inf], is_atom, knots))
    return margins


def _is_discrete(counts: np.ndarray) -> bool:
    """Say whether a new cell will most likely hold a value that was seen before."""
    return bool(np.count_nonzero(counts == 1) <= 0.1 * counts.sum())


def _by_node(values: np.ndarray, nodes: np.ndarray, convert: Callable) -> np.ndarray:
    converted = np.empty_like(values)
    for node in np.unique(nodes):
        converted[..., nodes == node] = convert(values[..., nodes == node], node)
    return converted


class NormalScoreRows(FittedRows):
    """The model is one of the columns' normal scores."""

    units = density_units = "normal scores"

    @cached_property
    def _knots(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each column's distinct values, and their modelled values."""
        assert self.rows is not None
        knots = []
        for raw, modelled in zip(self.raw.T, self.rows.T, strict=True):
            values, first = np.unique(raw, return_index=True)
            knots.append((values[~np.isnan(values)], modelled[first[~np.isnan(values)]]))
        return knots

    def to_model(self, values: np.ndarray) -> np.ndarray:
        """A value past the data's range takes the extreme score."""
        nodes = np.arange(len(self.names))
        return _by_node(values, nodes, lambda x, node: np.interp(x, *self._knots[node]))

    def to_user(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return _by_node(values, nodes, lambda x, node: np.interp(x, *self._knots[node][::-1]))

    def observed(self) -> tuple[Cells, np.ndarray]:
        """Add the log Jacobian of the scores.

        A score's slope is taken between the values about the root of n ranks to either side. Its
        own value plays no part, so the fit to the margins is not counted in the row's favour.
        """
        cells, has_term = super().observed()
        for column, scale, (values, scores) in zip(
            cells.lower.T, self.scale, self._knots, strict=True
        ):
            is_seen, reach = np.isfinite(column), max(round(len(values) ** 0.5 / 2), 1)
            rank = np.searchsorted(scores, column[is_seen])
            low, high = np.maximum(rank - reach, 0), np.minimum(rank + reach, len(values) - 1)
            slopes = scale * (scores[high] - scores[low]) / (values[high] - values[low])
            # A sum of k random spacings has a log that is too low by this much.
            cells.log_slopes[is_seen] += np.log(slopes) + digamma(high - low) - np.log(high - low)
        return cells, has_term


class CopulaRows(FittedRows):
    """Each column is a rising function of a latent one, which its `Margin` gives."""

    units, family = "latent", "a Gaussian copula, through the columns' ranks (Hoff 2007)"
    references = (
        "Hoff, P. D. (2007). Extending the rank likelihood for semiparametric copula estimation. "
        "The Annals of Applied Statistics 1, 265-283.",
    )

    @cached_property
    def margins(self) -> list[Margin]:
        assert self.design is not None
        thresholds = np.zeros(0)
        if "threshold" in self.draws:
            thresholds = self.draws["threshold"].mean(axis=(0, 1), dtype=float)
        return fitted_margins(self.raw[self.design.order], thresholds)

    def to_user(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        latent = values * self.scale[nodes]
        return _by_node(latent, nodes, lambda x, node: self.margins[node].to_user(x))

    def bounds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        columns = zip(self.margins, values.T, strict=True)
        lower, upper, slopes = np.stack([each.to_latent(column) for each, column in columns], 2)
        log_slopes = slopes.sum(axis=1) - (lower == upper) @ np.log(self.scale)
        return lower / self.scale, upper / self.scale, log_slopes

    def normal_residuals(self) -> None:
        return None

    def observed(self) -> NoReturn:
        raise ValueError(
            "family='copula' has no pointwise log likelihood, since ranks tie all rows together. "
            "Compare such fits by log_predictive_density on held-out rows."
        )

    def summarise(self, cells: Mixtures, prob: float, rng: np.random.Generator) -> pd.DataFrame:
        """Add the likeliest category where a column has few, whose moments are then exact too."""
        # The latent values of known cells were drawn one by one, each blind to those after it.
        chosen, nodes = _resampled(cells.log_weights, rng), cells.nodes
        means, spreads = (np.take_along_axis(each, chosen, 0) for each in cells[:2])
        summary = super().summarise(cells._replace(means=means, spreads=spreads), prob, rng)
        category, chance = np.full(len(nodes), None), np.full(len(nodes), np.nan)
        for node, margin in enumerate(self.margins):
            own, values, labels = nodes == node, margin.values, self.levels.get(node)
            if len(values) > _MOST_CATEGORIES or margin.knots is not None or not own.any():
                continue
            mean, spread, edges = means[:, own], spreads[:, own], margin.edges / self.scale[node]
            chances = np.diff([ndtr((edge - mean) / spread).mean(axis=0) for edge in edges], axis=0)
            best = values[chances.argmax(axis=0)]
            best = best if (values % 1).any() else best.astype(int)
            category[own] = best if labels is None else [labels[int(code)] for code in best]
            chance[own] = chances.max(axis=0)
            summary.loc[own, "mean"] = expected = values @ chances
            variances = ((values[:, None] - expected) ** 2 * chances).sum(axis=0)
            summary.loc[own, "sd"] = np.sqrt(variances)
        return summary.assign(category=pd.Series(category, dtype=object), probability=chance)


def _resampled(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose (sample, row) samples in proportion to their weights within each row."""
    totals = np.cumsum(np.exp(log_weights - log_weights.max(axis=0)), axis=0)
    points = (np.arange(len(totals)) + rng.random()) / len(totals)
    return np.column_stack([np.searchsorted(total, points * total[-1]) for total in totals.T])


class RankedCells(MissingCells):
    """The copula's latent cells. A missing one is a cell whose rank is unknown too."""

    distribution = CopulaRows

    @staticmethod
    def applies(table: Table) -> bool:
        return _is_ranked(table)

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        thresholds = Variable(("cut",), "latent", is_needed=False)
        return MissingCells.variables(table) | {"threshold": thresholds}

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        seen, self._scale = rows.values, table.scale
        super().__init__(table, rows)
        self.ranks = sort_columns(seen, table.scale**-2)
        rows.values = first_latent(seen, self.ranks.variances)
        rows.latent_variances = self.ranks.variances
        self.effort = 5e-5 + len(seen) * self._effort_a_column() + 3e-8 * seen.size
        self._kept: Arrays = {}

    def update(self, rng: np.random.Generator) -> None:
        rows, self._kept = self._rows, {}
        redraw_ranked(rows.values, rows.deviations, self.ranks, rows.windows, rng)
        # Ranks do not see a shift, which would otherwise wander.
        rows.shift = shift = rows.values.mean(axis=1)
        rows.values -= shift[:, None]

    def scatter(self, scatter: Scatter) -> Scatter:
        # Ranks say nothing of a mean, so the row that its prior lends is taken back.
        n_rows = scatter.n - 1
        return Scatter(scatter.matrix + NUGGET * n_rows * np.eye(len(scatter.matrix)), n_rows)

    def latent(self) -> Arrays:
        """Several draws may follow one update, so the thresholds are found once."""
        if not self._kept and self.ranks.n_segments.max() > 1:
            cuts = segment_thresholds(self._rows.values, self.ranks)
            scales = np.repeat(self._scale, self.ranks.n_segments - 1)
            self._kept = {"threshold": (cuts * scales).astype(np.float32)}
        return super().latent() | self._kept

    def state(self) -> Arrays:
        return {"cells": self._rows.values}

    def restore(self, state: Arrays) -> None:
        self._rows.values[:], self._kept = state["cells"], {}
