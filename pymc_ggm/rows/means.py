"""The rows' means: one for each subject, plus the effects of covariates and a level a day."""

import math
from typing import Any

import numpy as np
from scipy.linalg import eigh, solve_triangular

from pymc_ggm.data.checks.finding import NOT_TESTED, Finding
from pymc_ggm.data.design import Design, rough_days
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
# The prior mean of the days' variance, as a share of the innovations'. Its tail is heavy.
_USUAL_DAY_VARIANCE = 0.05
# The correlation of a day's new level with its old one, given all else.
_CARRY = -0.85
# A shear costs as much as a pass over all days, so only some nodes get one in each update.
_MOST_SHEARS = 6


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
        design, names = self._fitted, self._fitted.covariate_names
        has_course = any(term.since is not None for term in design.terms)
        sentences = {
            f"The means were adjusted for {listed(names)}.": names,
            "Each subject had its own means.": self.subjects,
            "The means shared a piecewise linear course in time.": has_course,
            "The rows had survey weights, in a pseudo-likelihood scaled to an effective sample of "
            f"{design.row_weights.sum():.0f} rows.": design.weights is not None,
        }
        return [each for each, applies in sentences.items() if applies] + super().describe()


class Means(CellLayer):
    """``levels`` by (subject, node), and ``slopes`` on a basis of the covariates, by (term, node).

    The basis is orthonormal within subjects, so that its slopes can be drawn one by one. Priors are
    flat, unless a ``population`` ties the levels to a common normal distribution.
    """

    distribution: type[FittedRows] = RowsWithMeans

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.rows is not None and not table.design.days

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
        self._has_subjects, self._is_relative = bool(design.subjects), design.relative
        weights, roots = rows.survey_weights, np.sqrt(rows.survey_weights)
        self.worth = np.add.reduceat(weights, self._firsts)
        self._basis, self._to_effects = np.zeros((0, len(design.order))), np.zeros((0, 0))
        self._offsets = np.zeros((design.n_means, 0))
        if design.terms:
            within = design.within(design.covariates)[design.order]
            basis, factor = np.linalg.qr(roots[:, None] * within)
            self._basis = np.ascontiguousarray(basis.T / roots)
            self._to_effects = np.linalg.inv(factor)
            self._offsets = design.by_subject(design.covariates) - design.usual_covariates
        self.levels = np.add.reduceat(values * weights, self._firsts, 1).T / self.worth[:, None]
        self.slopes = self._basis * weights @ values.T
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
        windows = windows._replace(weights=windows.weights * self._rows.survey_weights)
        self.levels = self.levels - self._rows.shift
        # Latent cells under subjects' own precisions mix far more slowly than the costly slopes.
        is_slow = self._rows.latent_variances is not None and len(windows.precisions) > 1
        if len(self.slopes) and (not is_slow or rng.random() < 0.25):
            steps = self._slope_steps(deviations, windows, rng)
            self.slopes = self.slopes + steps
            deviations = deviations - steps.T @ self._basis
        self._redraw_levels(deviations, windows, rng)

    def _redraw_levels(
        self, deviations: np.ndarray, windows: Windows, rng: np.random.Generator
    ) -> None:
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
        on_level, (n_subjects, n_nodes) = _on_level(windows), self.levels.shape
        n_spans, lags = len(on_level), on_level.shape[2] - 1
        totals = window_totals(deviations, windows.weights, self._rows.bounds, lags)
        totals = totals.reshape(n_spans, n_subjects // n_spans, -1)
        linear = (totals @ on_level.reshape(n_spans, -1, n_nodes)).reshape(n_subjects, n_nodes)
        by_span = on_level.sum(axis=2)
        counts = np.add.reduceat(windows.weights, self._firsts, axis=1)
        (prior, pulls), precisions = self._draw_population(rng), by_span[0]
        linear += pulls
        if n_spans > 1:
            return draw_normals(np.einsum("ks,skij->sij", counts, by_span) + prior, linear, rng)
        if len(counts) == 1:
            return _draw_normals(precisions[0], counts[0], prior, linear, rng)
        for n_stretches in np.unique(counts[1]):
            alike, rest = counts[1] == n_stretches, prior + n_stretches * precisions[1]
            linear[alike] = _draw_normals(precisions[0], counts[0, alike], rest, linear[alike], rng)
        return linear

    def _draw_population(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | float]:
        """Draw its precision and its centre. Give the precision, and its pull on the levels."""
        if (population := self.population) is None:
            return np.zeros((len(self._scale),) * 2), 0.0
        n_subjects, average = len(self.levels), self.levels.mean(axis=0)
        centred = self.levels - average
        precision = population.draw_precision(Scatter(centred.T @ centred, n_subjects - 1), rng)
        error = draw_normal(precision, np.arange(len(average)), np.zeros(len(average)), rng)
        return precision, (error / n_subjects**0.5 - centred) @ precision

    def parameters(self) -> Arrays:
        """Give the intercept, at the covariates' averages, and the effects, in the data's units."""
        found = {"intercept": self._intercepts().mean(axis=0)}
        if len(self.slopes):
            found["effect"] = self._identified(self._to_effects @ self.slopes * self._scale)
        return found

    def latent(self) -> Arrays:
        """Give the subjects' own intercepts, likewise."""
        if not self._has_subjects:
            return {}
        return {"subject_mean": self._intercepts()}

    def state(self) -> Arrays:
        return {"levels": self.levels, "slopes": self.slopes}

    def restore(self, state: Arrays) -> None:
        self.levels, self.slopes = state["levels"], state.get("slopes", self.slopes)

    def _intercepts(self) -> np.ndarray:
        levels = self.levels - self._offsets @ (self._to_effects @ self.slopes)
        return self._center + self._identified(self._scale * levels)

    def _identified(self, values: np.ndarray) -> np.ndarray:
        """Relative rows say nothing of what all nodes have in common, so that is left out."""
        return values - values.mean(axis=-1, keepdims=True) if self._is_relative else values


class RowsWithDays(RowsWithMeans):
    """A day that was fitted has the level that was drawn for it. A new day gets a random one."""

    def mean(self, design: Design | None, draw: Draw) -> np.ndarray:
        assert design is not None and design.day is not None
        known = self.draws.at("day_mean", draw)
        noise = np.random.default_rng(draw).standard_normal((design.day.max() + 1, len(known.T)))
        new = noise[len(known) :] @ np.linalg.cholesky(self.draws.at("day_covariance", draw)).T
        return super().mean(design, draw) + np.vstack([known, new])[design.day] / self.scale

    def describe(self) -> list[str]:
        unit = listed(self._fitted.role_names["day"]) or "day"
        own = f"Each {unit} had a normal level in every variable, with an unknown covariance."
        return [*super().describe(), own]


class NestedMeans(Means):
    """Each day of a subject adds one of the ``day_levels``, normal with a learned covariance.

    Centring each day would bias the lagged effects of short days (Nickell 1981), and these levels
    do not. A subject's mean is drawn twice: with its days' levels held, and with their sums with
    it held. So it mixes whether days differ much or little (Yu and Meng 2011).
    """

    distribution = RowsWithDays

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and bool(table.design.days)

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        return Means.variables(table) | {
            "day_mean": Variable(("day", "node"), "latent"),
            "day_covariance": Variable(("node", "node_bis"), "latent"),
        }

    @staticmethod
    def labels(table: Table) -> Arrays:
        assert table.design is not None
        own = {"day": np.array(table.design.days), "node_bis": np.array(table.names)}
        return Means.labels(table) | own

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        super().__init__(table, rows)
        design = table.design
        assert design is not None and design.day is not None
        day = design.day[design.order]
        self._day_sizes = np.bincount(day)
        self._day_bounds = np.append(0, np.cumsum(self._day_sizes))
        firsts = self._day_bounds[:-1]
        self._subject = design.subject[design.order[firsts]]
        self.day_levels = rough_days(super().deviations(rows.values).T, day)[firsts]
        guess = np.diag(_USUAL_DAY_VARIANCE * table.scatter.diagonal() / (table.n_free - 1))
        self.day_spread = Spread(guess, _POPULATION_WORTH)
        self.day_precision = np.linalg.inv(
            guess + self.day_levels.T @ self.day_levels / len(firsts)
        )
        self.effort += 3e-4 + 1e-9 * len(firsts) * (table.n_nodes + 5) ** 3

    def deviations(self, values: np.ndarray) -> np.ndarray:
        return super().deviations(values) - np.repeat(self.day_levels.T, self._day_sizes, axis=1)

    def _redraw_levels(
        self, deviations: np.ndarray, windows: Windows, rng: np.random.Generator
    ) -> None:
        (curvatures, slopes), before = self._day_likelihoods(deviations, windows), self.day_levels
        # Over-relaxation (Adler 1981) speeds the trade between the days and the lagged effects.
        fresh, linear = math.sqrt(1 - _CARRY**2), slopes - before @ self.day_precision
        linear *= (1 - _CARRY) / fresh
        steps = fresh * draw_normals(curvatures + self.day_precision, linear, rng)
        self.day_levels = before + steps
        slopes -= np.einsum("dij,dj->di", curvatures, steps)
        n_days, n_nodes = before.shape
        # With no more days than nodes, the levels would not determine a shear.
        if n_days > n_nodes:
            for node in rng.permutation(n_nodes)[:_MOST_SHEARS]:
                self._shear(node, curvatures[:, node], slopes, rng)
        steps = (self.day_levels - before).T
        super()._redraw_levels(deviations - np.repeat(steps, self._day_sizes, axis=1), windows, rng)
        self._recentre(rng)
        scatter = Scatter(self.day_levels.T @ self.day_levels, len(self.day_levels))
        self.day_precision = self.day_spread.draw_precision(scatter, rng)

    def _shear(
        self, node: int, curvatures: np.ndarray, slopes: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Add to one node's levels a multiple of each node's, and take their covariance along.

        Small levels would otherwise hold it still. The multiples' likelihood is normal, and the
        prior with its Jacobian decides (Liu and Sabatti 2000).
        """
        levels, spread, size = self.day_levels, self.day_spread, len(self.day_precision)
        gram = (levels.T * curvatures[:, node]) @ levels
        multiples = draw_normal(gram, np.arange(size), slopes[:, node] @ levels, rng)
        inverse, stretch = np.eye(size), 1 + multiples[node]
        inverse[node] -= multiples / stretch
        precision = inverse.T @ self.day_precision @ inverse
        loss = np.vdot(spread.location, precision - self.day_precision) / 2
        if loss + (spread.df + size) * math.log(abs(stretch)) < rng.standard_exponential():
            steps, self.day_precision = levels @ multiples, precision
            levels[:, node] += steps
            slopes -= curvatures * steps[:, None]

    def _day_likelihoods(
        self, deviations: np.ndarray, windows: Windows
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the curvature and the slope of each day's log likelihood. No lag leaves a day."""
        on_level, bounds = _on_level(windows), self._day_bounds
        totals = window_totals(deviations, windows.weights, bounds, on_level.shape[2] - 1)
        counts = np.add.reduceat(windows.weights, bounds[:-1], axis=1)
        spans = self._subject if len(on_level) > 1 else [0]
        n_days, n_nodes = self.day_levels.shape
        by_kind = on_level.sum(axis=2).reshape(len(on_level), len(counts), -1)
        curvatures = (counts.T[:, None] @ by_kind[spans]).reshape(n_days, n_nodes, n_nodes)
        by_cell = on_level.reshape(len(on_level), -1, n_nodes)
        return curvatures, (totals.reshape(n_days, 1, -1) @ by_cell[spans])[:, 0]

    def _recentre(self, rng: np.random.Generator) -> None:
        """Trade between each subject's mean and its days' levels, which the rows do not notice."""
        (prior, pulls), n_days = self._draw_population(rng), np.bincount(self._subject)
        totals = np.add.reduceat(self.day_levels, np.cumsum(n_days) - n_days)
        linear = totals @ self.day_precision + pulls
        steps = _draw_normals(self.day_precision, n_days, prior, linear, rng)
        self.levels, self.day_levels = self.levels + steps, self.day_levels - steps[self._subject]

    def latent(self) -> Arrays:
        return super().latent() | {
            "day_mean": (self.day_levels * self._scale).astype(np.float32),
            "day_covariance": np.linalg.inv(self.day_precision) * np.outer(*[self._scale] * 2),
        }

    def state(self) -> Arrays:
        return super().state() | {
            "day_levels": self.day_levels,
            "day_precision": self.day_precision,
        }

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        self.day_levels, self.day_precision = state["day_levels"], state["day_precision"]


def _on_level(windows: Windows) -> np.ndarray:
    """Give the windows' precisions with a level, which is the same at every lag."""
    return np.einsum("skaibj->skaij", windows.precisions)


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

    family = "normal true means of the subjects, each known up to its own error"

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
