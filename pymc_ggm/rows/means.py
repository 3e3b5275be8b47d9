"""The rows' means: one for each subject, plus the effects of covariates."""

import numpy as np
from scipy.linalg import eigh, solve_triangular

from pymc_ggm.data.design import Design
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.draws import draw_normal
from pymc_ggm.rows.protocol import Arrays
from pymc_ggm.rows.spread import Spread, steadied
from pymc_ggm.rows.windows import Windows, stacked

_POPULATION_WORTH = 2.0


class Means:
    """``levels`` by (subject, node), and ``slopes`` on a basis of the covariates, by (term, node).

    The basis is orthonormal within subjects, so that its slopes can be drawn one by one. Priors are
    flat, unless a ``population`` ties the levels to a common normal law.
    """

    def __init__(self, design: Design, values: np.ndarray) -> None:
        """Start at the least-squares fit to (node, row) values."""
        self.counts = np.bincount(design.subject[design.order])
        self._firsts = np.cumsum(self.counts) - self.counts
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

    def pool(self, variances: np.ndarray) -> None:
        """Let the levels come from one population, given the columns' whole variances."""
        between = np.cov(self.levels.T) + np.diag(0.05 * variances)
        self.population = Spread(steadied(between, len(self.levels)), _POPULATION_WORTH)

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """Take the means from (node, row) values."""
        levels = self.levels.T
        left = values - (np.repeat(levels, self.counts, axis=1) if len(self.counts) > 1 else levels)
        if len(self.slopes):
            left -= self.slopes.T @ self._basis
        return left

    def update(self, deviations: np.ndarray, windows: Windows, rng: np.random.Generator) -> None:
        """Draw the slopes and then the levels, given the present deviations from them."""
        lags = windows.precisions.shape[1] - 1
        if len(self.slopes):
            steps = self._slope_steps(stacked(deviations, lags), windows, rng)
            self.slopes = self.slopes + steps
            deviations = deviations - steps.T @ self._basis
        self.levels = self.levels + self._level_steps(stacked(deviations, lags), windows, rng)

    def _slope_steps(
        self, rows: np.ndarray, windows: Windows, rng: np.random.Generator
    ) -> np.ndarray:
        (n_kinds, width, n_nodes), n_terms = windows.precisions.shape[:3], len(self.slopes)
        basis = stacked(self._basis, width - 1)
        weighted = windows.weights[:, None] * basis
        gram = (weighted @ basis.T).reshape(n_kinds, width, n_terms, width, n_terms)
        cross = (weighted @ rows.T).reshape(n_kinds, width, n_terms, width, n_nodes)
        blocks = windows.precisions.transpose(0, 1, 3, 4, 2).reshape(-1, n_nodes, n_nodes)
        steps, nodes = np.zeros((n_terms, n_nodes)), np.arange(n_nodes)
        for term in range(n_terms):
            left = cross[:, :, term] - gram[:, :, term] @ steps
            linear = left.ravel() @ blocks.reshape(-1, n_nodes)
            precision = gram[:, :, term, :, term].ravel() @ blocks.reshape(len(blocks), -1)
            steps[term] = draw_normal(precision.reshape(n_nodes, n_nodes), nodes, linear, rng)
        return steps

    def _level_steps(
        self, rows: np.ndarray, windows: Windows, rng: np.random.Generator
    ) -> np.ndarray:
        on_level = windows.precisions.sum(axis=3)
        linear = np.zeros_like(self.levels)
        for weights, block in zip(windows.weights, on_level, strict=True):
            linear += self._totals(rows, weights) @ block.reshape(len(rows), -1)
        precisions = on_level.sum(axis=1)
        counts = np.add.reduceat(windows.weights, self._firsts, axis=1)
        prior = np.zeros_like(precisions[0])
        if self.population is not None:
            prior, center = self._draw_population(self.population, rng)
            linear += (center - self.levels) @ prior
        if len(counts) == 1:
            return _draw_normals(precisions[0], counts[0], prior, linear, rng)
        for n_stretches in np.unique(counts[1]):
            alike, rest = counts[1] == n_stretches, prior + n_stretches * precisions[1]
            linear[alike] = _draw_normals(precisions[0], counts[0, alike], rest, linear[alike], rng)
        return linear

    def _totals(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if len(self.counts) == 1:
            return (rows @ weights)[None]
        return np.add.reduceat(rows * weights, self._firsts, axis=1).T

    def _draw_population(
        self, population: Spread, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw its precision with its centre integrated out, and then its centre."""
        n_subjects, average = len(self.levels), self.levels.mean(axis=0)
        centred = self.levels - average
        precision = population.draw_precision(Scatter(centred.T @ centred, n_subjects - 1), rng)
        error = draw_normal(precision, np.arange(len(average)), np.zeros(len(average)), rng)
        return precision, average + error / n_subjects**0.5

    def parameters(self, center: np.ndarray, scale: np.ndarray) -> Arrays:
        """Give the intercept, at the covariates' averages, and the effects, in the data's units."""
        found = {"intercept": center + scale * self._intercepts().mean(axis=0)}
        if len(self.slopes):
            found["effect"] = self._to_effects @ self.slopes * scale
        return found

    def latent(self, center: np.ndarray, scale: np.ndarray) -> Arrays:
        """Give the subjects' own intercepts, likewise."""
        return {"subject_mean": center + scale * self._intercepts()} if self._has_subjects else {}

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
