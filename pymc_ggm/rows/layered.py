"""Rows with unknowns in any mix of layers: cells, means, lags and weights.

From the table inwards: its cells, of which some are missing or all are latent; less their means;
less their past; times a weight. What is left is Gaussian with the graph's precision.
"""

import numpy as np

from pymc_ggm.data.design import NUGGET, Design
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.cells import redraw_missing, redraw_ranked, segment_thresholds
from pymc_ggm.rows.lags import Lags
from pymc_ggm.rows.means import Means
from pymc_ggm.rows.protocol import Arrays
from pymc_ggm.rows.ranks import Ranks, first_latent, sort_columns
from pymc_ggm.rows.tails import FIRST_DEGREES, draw_degrees, draw_weights
from pymc_ggm.rows.windows import Windows

_BLOCK = 2048


class LayeredRows:
    """A Gibbs sampler over the layers that a design has. Arrays are (node, row), in time order."""

    is_fixed, has_parameters = False, True

    def __init__(self, table: Table, design: Design, values: np.ndarray) -> None:
        assert table.rows is not None
        self._units, self._order, self._n_rows = (table.mean, table.scale), design.order, table.n
        self._is_missing, self._gaps = np.isnan(values), np.nonzero(np.isnan(table.rows))
        self._is_innovation = design.is_innovation[design.order]
        self.ranks: Ranks | None = None
        if design.family == "copula":
            self.ranks = sort_columns(values, table.scale**-2)
            self.values = first_latent(values, self.ranks.variances)
        else:
            averages = design.by_subject(table.rows)[design.subject[design.order]]
            self.values = np.ascontiguousarray(np.where(self._is_missing, averages.T, values))
        self.means = Means(design, self.values)
        if self.ranks is not None and design.n_means > 1:
            # Under a flat prior, the mean of a subject who always says no would run away.
            self.means.pool(self.ranks.variances)
        scales = np.sqrt(table.scatter.diagonal() / (table.n_free - 1))
        self.lags: Lags | None = None
        if design.lags:
            self.lags = Lags(design, self.means.deviations(self.values), scales)
        self.weights = self._is_innovation.astype(float)
        self.nu = FIRST_DEGREES if design.family == "student_t" else None
        self._settle()
        if self.nu is not None:
            distances = scales**-2 @ self._innovations**2
            self.weights *= (self.nu + len(scales)) / (self.nu + distances)

    @property
    def effort(self) -> float:
        """The nominal CPU seconds of one `update` and `scatter`."""
        n_nodes, n_rows = self.values.shape
        n_means, n_terms = len(self.means.levels), len(self.means.slopes)
        width = 1 if self.lags is None else self.lags.n_lags + 1
        cells, products = n_nodes * n_rows, n_nodes**2 * n_rows
        nanoseconds = 60e3 + 1.5 * cells + 0.03 * products + 0.06 * n_nodes**3
        nanoseconds += n_terms * (25e3 + 0.06 * n_nodes**3 + width**2 * (0.4 * cells + 3 * n_rows))
        if n_means > 1:
            nanoseconds += 60e3 + (3 * cells + 30 * n_means * n_nodes) * width + 0.3 * n_nodes**3
        if self.lags is not None:
            nanoseconds += 250e3 + width * (4 * cells + 0.05 * width * products)
            nanoseconds += (width - 1) ** 2 * (60 * n_nodes**2 + 2.5 * n_nodes**3)
        if self.nu is not None:
            nanoseconds += 20e3 + 50 * n_rows + cells + 0.04 * products
        columns = n_nodes if self.ranks is not None else self._is_missing.any(axis=1).sum()
        nanoseconds += columns * width**2 * (300 + n_rows * (3 + 0.1 * n_nodes))
        if self.ranks is not None:
            nanoseconds += 30e3 + 200 * self.ranks.n_segments.sum() + (21 + 9 * width) * cells
        return 1e-9 * float(nanoseconds)

    def scatter(self) -> Scatter:
        matrix, n_rows = np.zeros((len(self.values),) * 2), int(np.sum(self._is_innovation))
        for block in self._blocks():
            weighted = self._innovations[:, block] * np.sqrt(self.weights[block])
            matrix += weighted @ weighted.T
        if self.ranks is None:
            # The paper's prior on the mean is worth a row. The copula has no mean.
            return Scatter(matrix, n_rows + 1)
        matrix[np.diag_indices_from(matrix)] += NUGGET * n_rows
        return Scatter(matrix, n_rows)

    def update(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        precision = np.ascontiguousarray(precision)
        if self.lags is None:
            windows = Windows(precision[None, None, :, None], self.weights[None])
        else:
            windows = self.lags.update(self._deviations, precision, self.weights, rng)
        if self.ranks is not None:
            redraw_ranked(self.values, self._deviations, self.ranks, windows, rng)
            # Ranks do not see a shift, which would otherwise wander.
            shift = self.values.mean(axis=1)
            self.values -= shift[:, None]
            self.means.levels = self.means.levels - shift
        elif len(self._gaps[0]):
            redraw_missing(self.values, self._deviations, self._is_missing, windows, rng)
        self.means.update(self._deviations, windows, rng)
        self._settle()
        if self.nu is not None:
            blocks = (self._innovations[:, block] for block in self._blocks())
            by_block = [np.einsum("jt,jt->t", precision @ block, block) for block in blocks]
            distances = np.concatenate(by_block)[self._is_innovation]
            self.nu = draw_degrees(self.nu, distances, len(precision), rng)
            self.weights[self._is_innovation] = draw_weights(
                self.nu, distances, len(precision), rng
            )

    def _blocks(self) -> list[slice]:
        """Split the rows into parts whose products stay in the processor's cache."""
        return [slice(row, row + _BLOCK) for row in range(0, len(self.weights), _BLOCK)]

    def _settle(self) -> None:
        """Work the inner layers out from the cells."""
        self._innovations = self._deviations = self.means.deviations(self.values)
        if self.lags is not None:
            self._innovations = self.lags.innovations(self._deviations)

    def parameters(self, precision: np.ndarray, rng: np.random.Generator) -> Arrays:
        found = self.means.parameters(*self._units)
        return found if self.nu is None else found | {"nu": np.array(self.nu)}

    def latent(self) -> Arrays:
        found = self.means.latent(*self._units)
        if len(self._gaps[0]):
            steps = self._by_row(np.arange(len(self._order)), -1)[self._gaps[0]]
            cells = np.where(steps < 0, np.nan, self.values[self._gaps[1], steps])
            found["value"] = cells.astype(np.float32)
        if self.lags is not None:
            found["lagged"] = self.lags.in_units(self._units[1]).astype(np.float32)
        if self.nu is not None:
            weights = np.where(self._is_innovation, self.weights, np.nan).astype(np.float32)
            found["weight"] = self._by_row(weights, np.nan)
        if self.ranks is not None and self.ranks.n_segments.max() > 1:
            cuts = segment_thresholds(self.values, self.ranks)
            scales = np.repeat(self._units[1], self.ranks.n_segments - 1)
            found["threshold"] = (cuts * scales).astype(np.float32)
        return found

    def _by_row(self, by_step: np.ndarray, absent: float) -> np.ndarray:
        by_row = np.full(self._n_rows, absent, by_step.dtype)
        by_row[self._order] = by_step
        return by_row

    def state(self) -> Arrays:
        state = {
            "cells": self.values if self.ranks is not None else self.values[self._is_missing],
            "levels": self.means.levels,
            "slopes": self.means.slopes,
        }
        if self.lags is not None:
            state["lagged"] = self.lags.effects
        if self.nu is not None:
            state |= {"nu": np.array(self.nu), "weights": self.weights}
        return {name: values.copy() for name, values in state.items() if values.size}

    def restore(self, state: Arrays) -> None:
        if self.ranks is not None:
            self.values[:] = state["cells"]
        elif "cells" in state:
            self.values[self._is_missing] = state["cells"]
        self.means.levels = state["levels"]
        self.means.slopes = state.get("slopes", self.means.slopes)
        if self.lags is not None:
            self.lags.effects[:] = state["lagged"]
        if self.nu is not None:
            self.nu, self.weights[:] = float(state["nu"]), state["weights"]
        self._settle()
