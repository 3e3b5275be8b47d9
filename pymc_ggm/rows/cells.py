"""The layers of unknown cells: the missing ones, and those that the copula knows by rank."""

from dataclasses import replace

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.design import NUGGET
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.cell_steps import redraw_missing, redraw_ranked, segment_thresholds
from pymc_ggm.rows.draws import draw_normal
from pymc_ggm.rows.law import Draw, LayerDraws, RowLaw
from pymc_ggm.rows.layer import CellLayer, Variable, WorkingRows
from pymc_ggm.rows.protocol import Arrays
from pymc_ggm.rows.units import first_latent, fitted_margins, sort_columns

# Missing cells as unknowns: a Gibbs step through a drawn mean and precision.
# Centring complete data amounts to a mean with the prior N(0, covariance / kappa) as kappa goes to
# 0. The same prior is used here, so a table with missing cells has the model of one without.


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


class IncompleteRows:
    """Independent Gaussian rows with missing cells. Complete rows are kept only as sums."""

    is_fixed, has_parameters = False, False

    def __init__(self, rows: np.ndarray) -> None:
        incomplete = np.isnan(rows).any(axis=1)
        complete = rows[~incomplete]
        self._n = len(rows)
        self._sum, self._products = complete.sum(axis=0), complete.T @ complete
        self._missing = np.isnan(rows[incomplete])
        self._rows = np.ascontiguousarray(np.nan_to_num(rows[incomplete]))

    @property
    def values(self) -> np.ndarray:
        """The missing cells, row by row."""
        return self._rows[self._missing]

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self._rows[self._missing] = values

    @property
    def effort(self) -> float:
        """The nominal CPU seconds of one `update` and `scatter`."""
        n_rows, n_nodes = self._rows.shape
        blocks = float((self._missing.sum(axis=1) ** 3).sum()) + n_nodes**3
        return 1e-4 + 1e-6 * n_rows + 1e-10 * (n_rows * n_nodes**2 + 2 * blocks)

    def mean(self) -> np.ndarray:
        return (self._sum + self._rows.sum(axis=0)) / self._n

    def scatter(self) -> Scatter:
        mean = self.mean()
        products = self._products + self._rows.T @ self._rows
        return Scatter(products - self._n * np.outer(mean, mean), self._n)

    def update(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        _redraw(self._rows, self._missing, self.mean(), float(self._n), precision, rng)

    def parameters(self, precision: np.ndarray, rng: np.random.Generator) -> Arrays:
        return {}

    def latent(self) -> Arrays:
        return {"value": self.values.astype(np.float32)}

    def watched(self) -> np.ndarray:
        return np.zeros(0)

    def state(self) -> Arrays:
        return {"cells": self.values}

    def restore(self, state: Arrays) -> None:
        self.values = state["cells"]


def _is_ranked(table: Table) -> bool:
    return table.design is not None and table.design.family == "copula"


class MissingCells(CellLayer):
    """The values of the missing cells, which a result lists row by row."""

    @staticmethod
    def applies(table: Table) -> bool:
        return table.n_missing > 0 and not _is_ranked(table)

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        # Without a design no mean is drawn, so it has to be found from the completed rows.
        return {"value": Variable(("cell",), "imputed", is_in_law=table.design is None)}

    @staticmethod
    def law(law: RowLaw, table: Table, draws: LayerDraws) -> RowLaw:
        if table.design is not None or table.rows is None:
            return law
        rows = IncompleteRows(table.rows)

        def completed(draw: Draw) -> IncompleteRows:
            rows.values = draws.at("value", draw)
            return rows

        return replace(
            law,
            means=lambda design, draw: completed(draw).mean(),
            scatter=lambda draw: completed(draw).scatter().matrix,
        )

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
        return 1e-9 * self._width**2 * (300 + n_rows * (3 + 0.1 * n_nodes))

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


class RankedCells(MissingCells):
    """The copula's latent cells. A missing one is a cell whose rank is unknown too."""

    @staticmethod
    def applies(table: Table) -> bool:
        return _is_ranked(table)

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        thresholds = Variable(("cut",), "latent", is_in_law=False)
        return MissingCells.variables(table) | {"threshold": thresholds}

    @staticmethod
    def law(law: RowLaw, table: Table, draws: LayerDraws) -> RowLaw:
        assert table.raw is not None and table.design is not None
        thresholds = np.zeros(0)
        if "threshold" in draws:
            thresholds = draws["threshold"].mean(axis=(0, 1), dtype=float)
        margins = fitted_margins(table.raw[table.design.order], thresholds)
        return replace(law, units=replace(law.units, margins=margins))

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        seen, self._scale = rows.values, table.scale
        super().__init__(table, rows)
        self.ranks = sort_columns(seen, table.scale**-2)
        rows.values = first_latent(seen, self.ranks.variances)
        rows.latent_variances = self.ranks.variances
        stretching = 30e3 + 200 * self.ranks.n_segments.sum()
        self.effort = len(seen) * self._effort_a_column()
        self.effort += 1e-9 * (stretching + (21 + 9 * self._width) * seen.size)

    def update(self, rng: np.random.Generator) -> None:
        rows = self._rows
        redraw_ranked(rows.values, rows.deviations, self.ranks, rows.windows, rng)
        # Ranks do not see a shift, which would otherwise wander.
        rows.shift = shift = rows.values.mean(axis=1)
        rows.values -= shift[:, None]

    def scatter(self, scatter: Scatter) -> Scatter:
        # Ranks say nothing of a mean, so the row that its prior lends is taken back.
        n_rows = scatter.n - 1
        return Scatter(scatter.matrix + NUGGET * n_rows * np.eye(len(scatter.matrix)), n_rows)

    def latent(self) -> Arrays:
        if self.ranks.n_segments.max() == 1:
            return super().latent()
        cuts = segment_thresholds(self._rows.values, self.ranks)
        scales = np.repeat(self._scale, self.ranks.n_segments - 1)
        return super().latent() | {"threshold": (cuts * scales).astype(np.float32)}

    def state(self) -> Arrays:
        return {"cells": self._rows.values}

    def restore(self, state: Arrays) -> None:
        self._rows.values[:] = state["cells"]
