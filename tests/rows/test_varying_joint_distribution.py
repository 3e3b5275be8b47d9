"""The layers of subjects who differ keep the joint law of all unknowns and the data.

As in test_joint_distribution.py, each replicate starts at a draw from the prior, made here
without the package's own samplers.
"""

import warnings

import numpy as np
import pytest
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.data.design import NUGGET
from pymc_ggm.data.table import prepare
from pymc_ggm.rows import draws, varying
from pymc_ggm.rows.cell_steps import sort_columns
from pymc_ggm.rows.cells import RankedCells
from pymc_ggm.rows.kinds import row_model
from pymc_ggm.rows.lags import CROSS_SLAB, OWN_SLAB
from pymc_ggm.rows.means import Means
from pymc_ggm.rows.tails import Tails
from pymc_ggm.rows.varying import VaryingLags, VaryingPrecisions

P, DF, TURNS, LIMIT = 3, 6, 3, 3.8
SUBJECT = np.repeat(np.arange(5), [2, 9, 12, 12, 15])
N, S = len(SUBJECT), 5
COVARIATE = np.cos(np.arange(N) ** 2)
CASES = {
    "no lags": {},
    "lags": {"lags": 1},
    "student_t, all": {"family": "student_t", "lags": 2, "covariates": COVARIATE},
    "copula": {"family": "copula", "lags": 1},
}


def normal(precision, size, rng):
    noise = rng.standard_normal((len(precision), size))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise)


def wishart(df, location, rng):
    below = np.tril(rng.standard_normal(location.shape), -1)
    below += np.diag(np.sqrt(rng.chisquare(df - np.arange(len(location)))))
    root = np.linalg.cholesky(np.linalg.inv(location)) @ below
    return root @ root.T


class World:
    def __init__(self, options):
        self.rng = np.random.default_rng(0)
        data = self.rng.standard_normal((N, P))
        data[[2, 5, 6, 24, 40], [0, 1, 1, 2, 0]] = data[30] = np.nan
        with warnings.catch_warnings(action="ignore", category=ggm.DataWarning):
            table = prepare(data, subject=SUBJECT, varying=True, **options)
        self.design, self.model = table.design, row_model(table)
        design = table.design
        self.model.sweep_share = 0.8
        layers = {type(layer): layer for layer in self.model.layers}
        self.rows, self.means, self.own = self.model.rows, layers[Means], layers[VaryingPrecisions]
        self.lags, self.tails, self.ranked = map(layers.get, (VaryingLags, Tails, RankedCells))
        self.depth, self.subject = design.depth[design.order], design.subject[design.order]
        self.is_seen = ~np.isnan(data[design.order].T)

    def draw_truth(self):
        rng, rows, own, is_copula = self.rng, self.rows, self.own, self.ranked is not None
        location = (DF + is_copula * NUGGET * rows.is_innovation.sum()) * np.eye(P)
        precision = wishart(DF + (not is_copula), location, rng)
        own.log_spread = rng.normal(np.log(0.1))
        df = P + 1 + np.exp(-2 * own.log_spread)
        own.unit_spreads = np.exp(rng.normal(np.log(0.1), size=P))
        logs = rng.normal(size=(S, P)) * own.unit_spreads
        own.log_units = logs = logs - logs.mean(axis=0)
        shapes = np.array([wishart(df, df * np.linalg.inv(precision), rng) for _ in range(S)])
        own.precisions = shapes * np.exp(logs[:, None] + logs[:, :, None])
        sizes = np.bincount(self.subject)
        values = np.hstack([normal(*each, rng) for each in zip(own.precisions, sizes, strict=True)])
        if self.tails is not None:
            self.tails.nu = 0.0
            while self.tails.nu < 1:
                self.tails.nu = rng.gamma(2, 10)
            weights = rng.gamma(self.tails.nu / 2, 2 / self.tails.nu, len(self.depth))
            values /= np.sqrt(weights)
            rows.weights = weights * rows.is_innovation
        if self.lags is not None:
            self.follow(values)
        self.means.levels, self.means.slopes = 0 * self.means.levels, 0 * self.means.slopes
        if is_copula:
            population = self.means.population
            self.means.levels = normal(wishart(population.df, population.location, rng), S, rng).T
        rows.values = np.ascontiguousarray(values - self.means.deviations(0 * values))
        if is_copula:
            self.show_ranks()
        for layer in self.model.layers:
            layer.settle()
        return precision

    def follow(self, values):
        rng, lags, model = self.rng, self.design.lags, self.lags
        kinds = 2 * (np.arange(P * lags) // P) + np.tile(np.eye(P, dtype=int), lags)
        shares = rng.beta(1, np.tile([P - 1, 1], lags))[kinds]
        model.slab_width = 0.0
        while model.slab_width < 0.1:
            model.slab_width = rng.lognormal(np.log(CROSS_SLAB), 0.5)
        sizes = np.where(kinds % 2, OWN_SLAB, model.slab_width) * rng.normal(size=kinds.shape)
        model.effects = sizes * (rng.random(kinds.shape) < shares)
        model.centres = rng.normal(np.log(0.1), size=2 * lags)
        model.widths = np.sqrt(0.25 / rng.gamma(2, size=2 * lags))
        model.spreads = np.exp(rng.normal(model.centres[kinds], model.widths[kinds]))
        model.own_effects = rng.normal(model.effects, model.spreads, (S, *kinds.shape))
        first = wishart(model.start.df, model.start.location, rng)
        for row, depth in enumerate(self.depth):
            if depth == lags - 1:
                values[:, row - depth : row + 1] = normal(first, 1, rng).reshape(lags, P)[::-1].T
            elif depth >= lags:
                past = values[:, row - lags : row].T[::-1].ravel()
                values[:, row] += model.own_effects[self.subject[row]] @ past

    def show_ranks(self):
        shown, variances = np.full(self.is_seen.shape, np.nan), np.empty(P)
        for node, seen in enumerate(self.is_seen):
            column = self.rows.values[node, seen]
            ranks = column.argsort().argsort()
            shown[node, seen] = [np.maximum(ranks, 35), ranks // 12, ranks][node]
            variances[node] = column.var() / self.rng.gamma(len(column) / 2, 2 / len(column))
        self.ranked.ranks = sort_columns(shown, variances)

    def measure(self, precision):
        rows, own = self.rows, self.own
        left, deviations = rows.innovations, self.means.deviations(rows.values)
        in_units = left * np.exp(own.log_units[self.subject].T) * np.sqrt(rows.weights)
        found = [
            *np.log(precision.diagonal()),
            precision[0, 1] ** 2 / precision[0, 0] / precision[1, 1],
            np.log(np.vdot(precision, in_units @ in_units.T)),
            np.einsum("it,tij,jt,t", left, own.precisions[self.subject], left, rows.weights),
            np.linalg.slogdet(own.precisions)[1].sum(),
            own.log_spread,
            np.log(own.unit_spreads).sum(),
            ((own.log_units / own.unit_spreads) ** 2).sum(),
            np.log((deviations[~self.is_seen] ** 2).sum()),
            np.log((np.add.reduceat(deviations, rows.bounds[:-1], axis=1) ** 2).sum()),
            np.log((deviations @ COVARIATE[self.design.order]) ** 2).sum(),
        ]
        if self.tails is not None:
            found += [np.log(self.tails.nu), rows.weights.sum()]
        if (lags := self.lags) is not None:
            logs = (np.log(lags.spreads) - lags.centres[lags.kinds]) / lags.widths[lags.kinds]
            found += [
                np.count_nonzero(lags.effects),
                (lags.effects**2).sum(),
                (((lags.own_effects - lags.effects) / lags.spreads) ** 2).sum(),
                np.log(lags.spreads).sum(),
                (logs**2).sum(),
                lags.centres.sum(),
                np.log(lags.widths).sum(),
            ]
        return found

    def largest_z(self, n_replicates):
        changes = []
        while len(changes) < n_replicates:
            precision = self.draw_truth()
            # Rounding would swamp a series that explodes. Choosing by the data keeps the law.
            seen = self.ranked.ranks.variances if self.ranked else self.rows.values[self.is_seen]
            if np.abs(seen).max() > 1e4:
                continue
            before = self.measure(precision)
            for _ in range(TURNS):
                self.model.update(precision, self.rng)
                scatter = self.model.scatter()
                precision = wishart(DF + scatter.n, DF * np.eye(P) + scatter.matrix, self.rng)
            changes.append(np.subtract(self.measure(precision), before))
        self.z = stats.ttest_1samp(changes, 0).statistic
        return np.abs(self.z).max()


@pytest.mark.parametrize("n_replicates", [300, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_turns_keep_the_joint_law(case, n_replicates, monkeypatch):
    # So one lag makes one block of effects, and two lags make two.
    monkeypatch.setattr(varying, "_BLOCK", P * P)
    assert World(CASES[case]).largest_z(n_replicates) < LIMIT


def no_augmented_scatter(monkeypatch):
    def plain(self, rng):
        self._rows.augmented_scatter = self._in_common_units().sum(axis=0) / 1.2

    monkeypatch.setattr(VaryingPrecisions, "draw_augmented_scatter", plain)


def no_gamma_functions(monkeypatch):
    monkeypatch.setattr(varying, "gammaln", np.zeros_like)


def no_jacobian_of_units(monkeypatch):
    right = varying.redraw_units

    def wrong(logs, spreads, forms, counts, rng):
        right(logs, spreads, forms, 0 * counts + 1, rng)

    monkeypatch.setattr(varying, "redraw_units", wrong)


def no_prior_in_stretch(monkeypatch):
    monkeypatch.setattr(varying, "log_spread_prior", lambda log_spread: 0.0)


def no_partial_correlations(monkeypatch):
    right = varying.redraw_by_target

    def wrong(unknowns, rows, *rest):
        right(unknowns, (rows[0] * np.eye(P), *rows[1:]), *rest)

    monkeypatch.setattr(varying, "redraw_by_target", wrong)


def no_slope_in_blocks(monkeypatch):
    right = VaryingLags._shift

    def wrong(self, sources, grams, unexplained, rng):
        right(self, sources, grams, 0 * unexplained, rng)

    monkeypatch.setattr(VaryingLags, "_shift", wrong)


@pytest.mark.parametrize(
    ("case", "fault", "n_replicates"),
    [
        ("no lags", no_gamma_functions, 300),
        ("no lags", no_jacobian_of_units, 300),
        ("no lags", no_augmented_scatter, 300),
        ("lags", no_prior_in_stretch, 300),
        ("lags", no_slope_in_blocks, 300),
        pytest.param("lags", no_partial_correlations, 1500, marks=pytest.mark.slow),
    ],
)
def test_a_missing_term_is_noticed(case, fault, n_replicates, monkeypatch):
    fault(monkeypatch)
    assert World(CASES[case]).largest_z(n_replicates) > LIMIT


def test_stacks_agree_with_numpy():
    rng = np.random.default_rng(0)
    matrices = np.array([wishart(8, np.eye(5), rng) for _ in range(3)])
    np.testing.assert_allclose(draws.inverses(matrices), np.linalg.inv(matrices))
    np.testing.assert_allclose(draws.log_determinants(matrices), np.linalg.slogdet(matrices)[1])
    many, size = np.tile(matrices[0], (20_000, 1, 1)), 20_000**0.5
    drawn = draws.draw_wisharts(many, np.full(len(many), 6.5), rng)
    law = stats.wishart(6.5, np.linalg.inv(matrices[0]))
    assert np.abs((drawn.mean(axis=0) - law.mean()) / np.sqrt(law.var())).max() < 4 / size
    np.testing.assert_allclose(drawn.var(axis=0), law.var(), rtol=0.08)
