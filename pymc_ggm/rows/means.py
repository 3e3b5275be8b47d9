"""The rows' means: one for each subject, plus the effects of covariates."""

from typing import Any

import numpy as np
from scipy.linalg import eigh, solve_triangular

from pymc_ggm.data.checks.finding import NOT_TESTED, Finding
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import counted, listed
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.distribution import Draw, FittedRows
from pymc_ggm.rows.draws import Spread, draw_normal, draw_normals, shrunk_correlations
from pymc_ggm.rows.layer import (
    CellLayer,
    Variable,
    Windows,
    WorkingRows,
    window_products,
    window_totals,
)
from pymc_ggm.rows.protocol import Arrays

_POPULATION_WORTH = 2.0


class RowsWithMeans(FittedRows):
    """The means were drawn, so they have no further error."""

    def __init__(self, *fitted: Any) -> None:
        super().__init__(*fitted)
        assert self.design is not None
        self._fitted, self.mean_uncertainty = self.design, 0.0
        self._usual = self.design.usual_covariates

    def mean(self, design: Design | None, draw: Draw) -> np.ndarray:
        assert design is not None
        if self.subjects:
            found = self.draws.at("subject_mean", draw)[design.subject]
        else:
            found = self.draws.at("intercept", draw)
        if self._fitted.terms:
            found = found + (design.covariates - self._usual) @ self.draws.at("effect", draw)
        return (found - self.center) / self.scale

    def describe(self) -> list[str]:
        own = [f"adjusted for {listed(self._fitted.covariate_names)}"] if self._fitted.terms else []
        return own + ["with a mean for each subject"] * bool(self.subjects) + super().describe()


class Means(CellLayer):
    """``levels`` by (subject, node), and ``slopes`` on a basis of the covariates, by (term, node).

    The basis is orthonormal within subjects, so that its slopes can be drawn one by one. Priors are
    flat, unless a ``population`` ties the levels to a common normal distribution.
    """

    distribution = RowsWithMeans

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.rows is not None

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        assert table.design is not None
        found = {"intercept": Variable(("node",))}
        if table.design.terms:
            found["effect"] = Variable(("covariate", "node"))
        if table.design.subjects:
            found["subject_mean"] = Variable(("subject", "node"), "latent")
        return found

    @staticmethod
    def labels(table: Table) -> Arrays:
        assert table.design is not None
        terms, subjects = table.design.terms, table.design.subjects
        is_numbered = all(isinstance(label, int | float) for label in subjects)
        return {
            "covariate": np.array([term.name for term in terms], str),
            "subject": np.array(subjects, None if is_numbered else str),
        }

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        """Start at the least-squares fit."""
        design, values, self._rows = table.design, rows.values, rows
        assert design is not None
        self._center, self._scale = table.mean, table.scale
        self.counts, self._firsts = np.diff(rows.bounds), rows.bounds[:-1]
        self._has_subjects = bool(design.subjects)
        self._basis, self._to_effects = np.zeros((0, len(design.order))), np.zeros((0, 0))
        self._offsets = np.zeros((design.n_means, 0))
        if design.terms:
            basis, factor = np.linalg.qr(design.within(design.covariates)[design.order])
            self._basis, self._to_effects = np.ascontiguousarray(basis.T), np.linalg.inv(factor)
            self._offsets = design.by_subject(design.covariates) - design.usual_covariates
        self.levels = np.add.reduceat(values, self._firsts, axis=1).T / self.counts[:, None]
        self.slopes = self._basis @ values.T
        self.population: Spread | None = None
        if rows.latent_variances is not None and design.n_means > 1:
            # Under a flat prior, the mean of a subject who always says no would run away.
            between = np.cov(self.levels.T) + np.diag(0.05 * rows.latent_variances)
            guess = shrunk_correlations(between, len(self.levels))
            self.population = Spread(guess, _POPULATION_WORTH)
        n_steps, width = len(design.terms) + 2 * (design.n_means > 1), design.lags + 1
        self.effort = n_steps * (3e-5 + 1e-10 * (6 * width**2 * values.size + len(values) ** 3))

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Take the means from (node, row) values."""
        levels = self.levels.T
        left = values - (np.repeat(levels, self.counts, axis=1) if len(self.counts) > 1 else levels)
        if len(self.slopes):
            left -= self.slopes.T @ self._basis
        return left

    def settle(self) -> None:
        self._rows.innovations = self._rows.deviations = self.deviations(self._rows.values)

    def update(self, rng: np.random.Generator) -> None:
        """Draw the slopes and then the levels, given the present deviations from them."""
        deviations, windows = self._rows.deviations, self._rows.windows
        self.levels = self.levels - self._rows.shift
        if len(self.slopes):
            steps = self._slope_steps(deviations, windows, rng)
            self.slopes = self.slopes + steps
            deviations = deviations - steps.T @ self._basis
        self.levels = self.levels + self._level_steps(deviations, windows, rng)

    def _slope_steps(
        self, deviations: np.ndarray, windows: Windows, rng: np.random.Generator
    ) -> np.ndarray:
        (width, n_nodes), n_terms = windows.precisions.shape[2:4], len(self.slopes)

        def with_basis(values: np.ndarray) -> np.ndarray:
            by_kind = [
                window_products(self._basis, values, weights, windows.bounds, width - 1)
                for weights in windows.weights
            ]
            return np.stack(by_kind, axis=1).reshape(-1, width, n_terms, width, len(values))

        gram, cross = with_basis(self._basis), with_basis(deviations)
        blocks = windows.precisions.transpose(0, 1, 2, 4, 5, 3).reshape(-1, n_nodes, n_nodes)
        steps, nodes = np.zeros((n_terms, n_nodes)), np.arange(n_nodes)
        for term in range(n_terms):
            left = cross[:, :, term] - gram[:, :, term] @ steps
            linear = left.ravel() @ blocks.reshape(-1, n_nodes)
            precision = gram[:, :, term, :, term].ravel() @ blocks.reshape(len(blocks), -1)
            steps[term] = draw_normal(precision.reshape(n_nodes, n_nodes), nodes, linear, rng)
        return steps

    def _level_steps(
        self, deviations: np.ndarray, windows: Windows, rng: np.random.Generator
    ) -> np.ndarray:
        on_level, (n_subjects, n_nodes) = windows.precisions.sum(axis=4), self.levels.shape
        n_spans, lags = len(on_level), on_level.shape[2] - 1
        totals = window_totals(deviations, windows.weights, self._rows.bounds, lags)
        totals = totals.reshape(n_spans, n_subjects // n_spans, -1)
        linear = (totals @ on_level.reshape(n_spans, -1, n_nodes)).reshape(n_subjects, n_nodes)
        by_span = on_level.sum(axis=2)
        counts = np.add.reduceat(windows.weights, self._firsts, axis=1)
        prior, precisions = np.zeros((n_nodes, n_nodes)), by_span[0]
        if self.population is not None:
            prior, center = self._draw_population(self.population, rng)
            linear += (center - self.levels) @ prior
        if n_spans > 1:
            return draw_normals(np.einsum("ks,skij->sij", counts, by_span) + prior, linear, rng)
        if len(counts) == 1:
            return _draw_normals(precisions[0], counts[0], prior, linear, rng)
        for n_stretches in np.unique(counts[1]):
            alike, rest = counts[1] == n_stretches, prior + n_stretches * precisions[1]
            linear[alike] = _draw_normals(precisions[0], counts[0, alike], rest, linear[alike], rng)
        return linear

    def _draw_population(
        self, population: Spread, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw its precision with its centre integrated out, and then its centre."""
        n_subjects, average = len(self.levels), self.levels.mean(axis=0)
        centred = self.levels - average
        precision = population.draw_precision(Scatter(centred.T @ centred, n_subjects - 1), rng)
        error = draw_normal(precision, np.arange(len(average)), np.zeros(len(average)), rng)
        return precision, average + error / n_subjects**0.5

    def parameters(self) -> Arrays:
        """Give the intercept, at the covariates' averages, and the effects, in the data's units."""
        found = {"intercept": self._center + self._scale * self._intercepts().mean(axis=0)}
        if len(self.slopes):
            found["effect"] = self._to_effects @ self.slopes * self._scale
        return found

    def latent(self) -> Arrays:
        """Give the subjects' own intercepts, likewise."""
        if not self._has_subjects:
            return {}
        return {"subject_mean": self._center + self._scale * self._intercepts()}

    def state(self) -> Arrays:
        return {"levels": self.levels, "slopes": self.slopes}

    def restore(self, state: Arrays) -> None:
        self.levels, self.slopes = state["levels"], state.get("slopes", self.slopes)

    def _intercepts(self) -> np.ndarray:
        return self.levels - self._offsets @ (self._to_effects @ self.slopes)


def _draw_normals(
    main: np.ndarray,
    counts: np.ndarray,
    rest: np.ndarray,
    linear: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each row from the normal with the precision ``count * main + rest``."""
    if len(counts) == 1:
        return draw_normal(counts[0] * main + rest, np.arange(len(main)), linear[0], rng)[None]
    if rest.any():
        shares, axes = eigh(main, main + rest, check_finite=False)
    else:
        factor = np.linalg.cholesky(main)
        shares, axes = np.ones(len(main)), solve_triangular(factor.T, np.eye(len(main)))
    precisions = counts[:, None] * shares + 1 - shares
    noise = rng.standard_normal(linear.shape) * np.sqrt(precisions)
    return (linear @ axes + noise) / precisions @ axes.T


class LatentMeans(FittedRows):
    """The graph is that of the true values, and so is the distribution of new rows."""

    family = "a normal distribution of the subjects' true means, each known up to its own error"

    def describe_rows(self, n_rows: int) -> str:
        return f"the latent means of {counted(n_rows, 'subject')}, in a table"

    def hidden_factors(self) -> Finding:
        return Finding(NOT_TESTED)


class MeasuredRows(CellLayer):
    """The true values of rows that were measured with normal errors of known precision."""

    distribution = LatentMeans

    @staticmethod
    def applies(table: Table) -> bool:
        return table.error_precisions is not None

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        return {}

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        assert table.error_precisions is not None and table.design is not None
        self._rows, self._precisions = rows, table.error_precisions[table.design.order]
        self.pulls = np.einsum("tij,jt->ti", self._precisions, rows.values)
        self.effort = 1e-9 * (30e3 + self._precisions.size * (12 + 0.2 * table.n_nodes))

    def update(self, rng: np.random.Generator) -> None:
        rows = self._rows
        means = rows.values - rows.deviations
        linear = self.pulls + means.T @ rows.precision
        rows.values[:] = draw_normals(self._precisions + rows.precision, linear, rng).T
        rows.deviations = rows.values - means

    def state(self) -> Arrays:
        return {"true_values": self._rows.values}

    def restore(self, state: Arrays) -> None:
        self._rows.values[:] = state["true_values"]
