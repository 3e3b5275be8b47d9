"""Counts, and rows that are known only up to a level.

A count is ``y_ij ~ Poisson(exposure_i * exp(x_ij))``, with the graph on x (Aitchison and Ho 1989).
A relative row is ``x_ij + level_i``, under a flat prior on the level; relative counts are then
multinomial. Ratios fit many precisions equally well, and only the prior's preference for few edges
chooses among them. So a cause that moves all variables alike is taken for the level.
"""

import math
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.compiled.vectors import dot
from pymc_ggm.data.design import Design
from pymc_ggm.data.table import Table, refuse_other_than_counts
from pymc_ggm.gaussian.normal import Gaussian
from pymc_ggm.rows.cells import _resampled
from pymc_ggm.rows.distribution import Cells, Draw, FittedRows, Mixtures, follow_cells
from pymc_ggm.rows.draws import invert_root, solve
from pymc_ggm.rows.following import Completed, Deviations
from pymc_ggm.rows.layer import CellLayer, WorkingRows
from pymc_ggm.rows.protocol import Arrays

# For new rows, a normal level stands for the flat one. It has this many times a node's spread.
_FLAT = 1e4
_MOST_NEWTON_STEPS = 50
# NumPy draws no count with a larger mean than about e to this power.
LARGEST_LOG_RATE = 40.0


class CountRows(FittedRows):
    """`Cells` hold the counts themselves, and their means include the log of the exposure."""

    units, family = "log rates", "Poisson counts with normal log rates (Aitchison and Ho 1989)"
    references = (
        "Aitchison, J. and Ho, C. H. (1989). The multivariate Poisson-log normal distribution. "
        "Biometrika 76, 643-653.",
    )

    def mean(self, design: Design | None, draw: Draw) -> np.ndarray:
        if design is None or design.exposure is None:
            return super().mean(design, draw)
        return super().mean(design, draw) + np.log(design.exposure)[:, None] / self.scale

    def to_user(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Give the expected counts."""
        return np.exp(np.minimum(super().to_user(values, nodes), LARGEST_LOG_RATE))

    def bounds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        refuse_other_than_counts(pd.DataFrame(values, columns=self.names))
        return *self._points(values)[:2], np.zeros(len(values))

    def condition(
        self, cells: Cells, innovation: Gaussian, draw: Draw, mean: np.ndarray, rng: Any
    ) -> Completed:
        """Draw the log rates, with a weight whose mean is the probability of the known counts."""
        deviations, is_known = self.deviations(innovation, draw), cells.lower == cells.upper
        counts = np.where(is_known, cells.lower, 0.0)
        log_density = deviations.log_determinants[0] / 2 - gammaln(counts + 1).sum(axis=1)
        if self.design and self.design.relative:
            if not (totals := counts.sum(axis=1)).all():
                raise ValueError("A new row of relative counts needs a known count above 0.")
            # Under a flat level, the counts have their multinomial probability over their total.
            log_density += np.log(totals) + _log_width(self.scale)
        means = np.broadcast_to(mean * self.scale + self.center, counts.shape).copy()
        precision = deviations.precisions[0] / np.outer(self.scale, self.scale)
        drawn, log_weights = _importance_draws(counts, is_known, means, precision, rng)
        log_density += log_weights - np.log(self.scale).sum()
        return Completed(self.to_model(drawn), np.zeros_like(drawn), log_density)

    def summarise(self, cells: Mixtures, prob: float, rng: np.random.Generator) -> pd.DataFrame:
        chosen = _resampled(cells.log_weights, rng)
        rates = self.to_user(np.take_along_axis(cells.means, chosen, 0), cells.nodes)
        levels = [(1 - prob) / 2, (1 + prob) / 2]
        lower, upper = np.quantile(rng.poisson(rates), levels, axis=0, method="inverted_cdf")
        mean, sd = rates.mean(axis=0), np.sqrt(rates.mean(axis=0) + rates.var(axis=0))
        return pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper}, dtype=float)

    def simulate(
        self, cells: Cells, innovation: Gaussian, draw: Draw, rng: np.random.Generator
    ) -> np.ndarray:
        """Relative counts keep their rows' totals."""
        rates, design = super().simulate(cells, innovation, draw, rng), cells.design
        assert design is not None and self.design is not None
        totals = design.exposure if self.design.relative else None
        return np.where(
            np.isnan(rates), np.nan, draw_counts(np.nan_to_num(rates, nan=1), totals, rng)
        )

    def normal_residuals(self) -> None:
        return None

    def observed(self) -> NoReturn:
        raise ValueError(
            "family='poisson' has no pointwise log likelihood in closed form. Compare such fits by "
            "log_predictive_density on held-out rows."
        )


def draw_counts(rates: np.ndarray, totals: np.ndarray | None, rng: np.random.Generator) -> Any:
    """Draw Poisson counts, or with ``totals`` multinomial ones."""
    if totals is None:
        return rng.poisson(rates)
    return rng.multinomial(totals.astype(np.int64), rates / rates.sum(axis=1, keepdims=True))


@compiled()
def _importance_draws(
    counts: np.ndarray, is_known: np.ndarray, means: np.ndarray, precision: np.ndarray, rng: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each row's log rates from their Laplace approximation, and give their log weights."""
    (n_rows, n_nodes), curvature, root = counts.shape, precision.copy(), precision.copy()
    drawn, log_weights = means.copy(), np.zeros(n_rows)
    slope, step = np.empty(n_nodes), np.empty(n_nodes)
    for row in range(n_rows):
        x, y, known = drawn[row], counts[row], is_known[row]
        for j in range(n_nodes):
            x[j] = math.log(y[j] + 0.5) if known[j] else x[j]
        for _ in range(_MOST_NEWTON_STEPS):
            errors = x - means[row]
            for j in range(n_nodes):
                rate, step[j] = math.exp(x[j]) if known[j] else 0.0, 0.0
                curvature[j, j] = precision[j, j] + rate
                slope[j] = y[j] - rate - dot(errors, precision[j])
            invert_root(curvature, root)
            solve(root, slope, step)
            x += step / max(step.max() / 2, 1.0)
            if dot(slope, step) < 0.1:
                break
        for j in range(n_nodes):
            slope[j], step[j] = 0.0, rng.standard_normal()
            log_weights[row] += step[j] ** 2 / 2 + math.log(root[j, j])
        solve(root, slope, step)
        x += step
        errors = x - means[row]
        for j in range(n_nodes):
            log_weights[row] -= errors[j] * dot(errors, precision[j]) / 2
            log_weights[row] += y[j] * x[j] - math.exp(x[j]) if known[j] else 0.0
    return drawn, log_weights


class Counts(CellLayer):
    """The log rates of the cells whose ``counts`` are known."""

    distribution = CountRows

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.design.family == "poisson"

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        design, self._rows, self._scale = table.design, rows, table.scale
        assert design is not None and table.raw is not None and table.rows is not None
        self.counts = np.ascontiguousarray(table.raw[design.order])
        # These take a modelled value back to its log rate, whatever was taken from its row.
        self.offsets = np.log(self.counts + 0.5) - table.rows[design.order] * table.scale
        rows.latent_variances = table.scatter.diagonal() / (table.n_free - 1)
        self.effort = 1e-9 * self.counts.size * (90 + 0.15 * table.n_nodes)

    def update(self, rng: np.random.Generator) -> None:
        rows, seen = self._rows, (self.counts, self.offsets, self._scale)
        redraw_log_rates(rows.values, rows.deviations, rows.precision, *seen, rng)

    def state(self) -> Arrays:
        return {"log_rates": self._rows.values}

    def restore(self, state: Arrays) -> None:
        self._rows.values[:] = state["log_rates"]


@compiled()
def redraw_log_rates(
    values: np.ndarray,
    deviations: np.ndarray,
    precision: np.ndarray,
    counts: np.ndarray,
    offsets: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Propose each cell from a Student-t with 4 degrees of freedom at its conditional mode."""
    for row in range(len(counts)):
        own = deviations[:, row].copy()
        for node, count in enumerate(counts[row]):
            if np.isnan(count):
                continue
            old, unit = offsets[row, node] + scale[node] * values[node, row], scale[node]
            mean = old - unit * dot(own, precision[node]) / precision[node, node]
            firmness = precision[node, node] / unit**2
            mode, curvature = _mode(count, mean, firmness)
            mixing = (rng.standard_exponential() + rng.standard_exponential()) / 2
            new = mode + rng.standard_normal() / math.sqrt(curvature * mixing)
            gain = (new - old) * (count - firmness * ((new + old) / 2 - mean))
            gain -= math.exp(new) - math.exp(old)
            ratio = (4 + curvature * (new - mode) ** 2) / (4 + curvature * (old - mode) ** 2)
            if gain + 2.5 * math.log(ratio) > -rng.standard_exponential():
                own[node] += (new - old) / unit
                values[node, row] += (new - old) / unit
                deviations[node, row] = own[node]


@compiled(forceinline=True, _nrt=False)
def _mode(count: float, mean: float, firmness: float) -> tuple[float, float]:
    """Give a log rate's conditional mode and curvature, by Newton steps that never overshoot."""
    mode, step, curvature = math.log(count + 0.5), 1.0, count + 0.5 + firmness
    mode += (firmness * (mean - mode) - 0.5) / curvature
    while curvature * step * step > 0.05:
        rate = math.exp(mode)
        curvature = rate + firmness
        step = (count - rate - firmness * (mode - mean)) / curvature
        mode += step
    return mode, curvature


def _log_width(scale: np.ndarray) -> float:
    """Give the log of what turns the density of the wide normal level into a flat one."""
    return math.log(_FLAT * scale.mean() * math.sqrt(2 * math.pi))


class RelativeRows(FittedRows):
    """A row is scored by the differences of its known cells, and a simulated one has no level."""

    def deviations(self, innovation: Gaussian, draw: Draw) -> Deviations:
        inner, level = super().deviations(innovation, draw), _FLAT * self.scale.mean() / self.scale
        pull = inner.precisions[0] @ level
        return inner._replace(
            precisions=inner.precisions - np.outer(pull, pull) / (1 + pull @ level),
            log_determinants=inner.log_determinants - math.log1p(pull @ level),
        )

    def condition(self, cells: Cells, *arguments: Any) -> Completed:
        done, has_cells = super().condition(cells, *arguments), np.isfinite(cells.lower).any(axis=1)
        return done._replace(log_density=done.log_density + has_cells * _log_width(self.scale))

    def simulate(
        self, cells: Cells, innovation: Gaussian, draw: Draw, rng: np.random.Generator
    ) -> np.ndarray:
        assert cells.design is not None
        mean, inner = cells.mean(draw), super().deviations(innovation, draw)
        rows = mean + follow_cells(inner, cells, cells, mean, None, rng)[1]
        rows -= (rows * self.scale).mean(axis=1, keepdims=True) / self.scale
        rows[cells.design.depth < 0] = np.nan
        return self.to_user(rows, np.arange(len(self.names)))

    def normal_residuals(self) -> None:
        return None

    def describe(self) -> list[str]:
        return ["Each row was known only up to a level, with a flat prior.", *super().describe()]


class ShareRows(FittedRows):
    """The model is one of the shares' logs."""

    units = density_units = "logs"

    def to_model(self, values: np.ndarray) -> np.ndarray:
        if (values <= 0).any():
            raise ValueError("The fit was to the logs of shares, so new shares must be above 0.")
        return super().to_model(np.log(values))

    def to_user(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        return np.exp(super().to_user(values, nodes))

    def simulate(self, *arguments: Any) -> np.ndarray:
        parts = super().simulate(*arguments)
        return parts * np.median(np.nansum(self.raw, axis=1)) / parts.sum(axis=1, keepdims=True)


class RowLevels(CellLayer):
    """Each row's level. Given its deviations z, it is normal with the precision ``1' K 1``."""

    distribution = RelativeRows

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.design.relative

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        self._rows, self.direction = rows, 1 / table.scale
        # Rows without any level would be collinear, so they start with a small one.
        noise = np.random.default_rng(0).standard_normal(len(rows.weights))
        self.levels = noise * np.sqrt(table.scatter.diagonal() @ table.scale**2 / table.n_free)
        self.levels /= table.n_nodes
        self.effort = 2e-5 + 1e-9 * len(noise) * (15 + 2 * table.n_nodes)

    def update(self, rng: np.random.Generator) -> None:
        """The means have just settled, so the deviations hold the levels."""
        rows = self._rows
        pull = rows.precision @ self.direction
        curvature, noise = pull @ self.direction, rng.standard_normal(len(self.levels))
        self.levels = pull @ rows.deviations / curvature + noise / np.sqrt(curvature * rows.weights)

    def settle(self) -> None:
        rows = self._rows
        rows.innovations = rows.deviations = rows.deviations - np.outer(self.direction, self.levels)

    def state(self) -> Arrays:
        return {"row_levels": self.levels}

    def restore(self, state: Arrays) -> None:
        self.levels = state["row_levels"]
