"""A model of rows keeps the joint law of all unknowns and the data.

Each replicate draws everything from the prior with SciPy, puts the model at that truth, and takes
some turns with a Wishart precision. Nothing may then differ from the truth on average.
"""

import inspect
import textwrap
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.data.design import NUGGET
from pymc_ggm.data.table import prepare
from pymc_ggm.rows import cells, counts, lags, tails
from pymc_ggm.rows.cell_steps import sort_columns
from pymc_ggm.rows.counts import Counts, RowLevels
from pymc_ggm.rows.draws import Spread
from pymc_ggm.rows.kinds import row_model
from pymc_ggm.rows.lags import CROSS_SLAB, OWN_SLAB, Lags
from pymc_ggm.rows.means import Means, NestedMeans

N, P, DF, TURNS = 15, 3, 4, 4
SUBJECT = np.repeat([0, 1, 2], [4, 4, 7])
COVARIATES = np.column_stack([np.arange(N), np.cos(np.arange(N) ** 2)])
# By rank: a rare category, three levels, and no ties.
LEVELS = [np.repeat([0, 1], [13, 2]), np.repeat([0, 1, 2], [3, 8, 4]), np.arange(N)]
CASES = {
    "student_t": {"family": "student_t"},
    "copula": {"family": "copula"},
    "covariates": {"covariates": COVARIATES, "subject": SUBJECT},
    "lags": {"lags": 1, "subject": SUBJECT},
    "student_t, all": {
        "family": "student_t", "lags": 2, "subject": SUBJECT // 2, "covariates": COVARIATES,
    },
    "copula, all": {"family": "copula", "lags": 1, "subject": SUBJECT},
}  # fmt: skip


def wishart(df, location, rng):
    roots = rng.standard_normal((int(df), len(location)))
    factor = np.linalg.cholesky(np.linalg.inv(location))
    return factor @ roots.T @ roots @ factor.T


def normal(precision, size, rng):
    noise = rng.standard_normal((len(precision), size))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise)


def slab_width(rng):
    while (width := rng.lognormal(np.log(CROSS_SLAB), 0.5)) < 0.1:
        pass
    return width


class World:
    def __init__(self, options):
        self.rng = np.random.default_rng(0)
        data = self.rng.standard_normal((N, P))
        if options.get("family") == "poisson":
            data = np.round(np.exp(1 + data))
        data[[0, 5, 6, 14], [0, 1, 1, 2]] = np.nan
        if options.get("lags"):
            data[10] = np.nan
        with warnings.catch_warnings(action="ignore", category=ggm.DataWarning):
            table = prepare(data, **options)
        self.design, self.model = table.design, row_model(table)
        layers = {type(layer): layer for layer in self.model.layers}
        self.rows, self.means, self.cells = (
            self.model.rows,
            self.of_kind(Means),
            self.model.layers[0],
        )
        self.lags, self.tails = layers.get(Lags), layers.get(tails.Tails)
        self.depth = self.design.depth[self.design.order]
        self.is_seen = ~np.isnan(data[self.design.order].T)
        self.is_copula = self.design.family == "copula"

    def of_kind(self, kind):
        return next((layer for layer in self.model.layers if isinstance(layer, kind)), None)

    def draw_truth(self):
        rng, rows, lags, n = self.rng, self.rows, self.design.lags, len(self.depth)
        location = (DF + self.is_copula * NUGGET * np.sum(self.depth >= lags)) * np.eye(P)
        # The prior on the mean lends a row to all but the copula.
        precision = wishart(DF + (not self.is_copula), location, rng)
        deviations = normal(precision, n, rng)
        if self.tails is not None:
            self.tails.nu = 0.0
            while self.tails.nu < 1:
                self.tails.nu = rng.gamma(2, 10)
            weights = rng.gamma(self.tails.nu / 2, 2 / self.tails.nu, n)
            deviations /= np.sqrt(weights)
            rows.weights = weights * (self.depth >= lags)
        if lags:
            self.follow(deviations)
        self.means.levels = np.zeros_like(self.means.levels)
        self.means.slopes = np.zeros_like(self.means.slopes)
        if (population := self.means.population) is not None:
            self.means.levels = normal(
                wishart(population.df, population.location, rng), self.design.n_means, rng
            ).T
        rows.values = np.ascontiguousarray(deviations - self.means.deviations(0 * deviations))
        self.show()
        for layer in self.model.layers:
            layer.settle()
        return precision

    def follow(self, deviations):
        rng, lags, model = self.rng, self.design.lags, self.lags
        is_own = np.eye(P, dtype=bool)
        shares = [np.where(is_own, rng.beta(1, 1), rng.beta(1, P - 1)) for _ in range(lags)]
        model.slab_width = slab_width(rng)
        sizes = np.where(np.tile(is_own, lags), OWN_SLAB, model.slab_width) * rng.normal(
            size=(P, P * lags)
        )
        model.effects = sizes * (rng.random(sizes.shape) < np.hstack(shares))
        first = wishart(model.start.df, model.start.location, rng)
        for row, depth in enumerate(self.depth):
            if depth == lags - 1:
                window = normal(first, 1, rng).reshape(lags, P)
                deviations[:, row - depth : row + 1] = window[::-1].T
            elif depth >= lags:
                deviations[:, row] += (
                    model.effects @ deviations[:, row - lags : row].T[::-1].ravel()
                )

    def show(self):
        """Make the data that go with the rows' values."""
        if self.is_copula:
            self.show_ranks()

    def show_ranks(self):
        shown, variances = np.full(self.is_seen.shape, np.nan), np.empty(P)
        for node, seen in enumerate(self.is_seen):
            column = self.rows.values[node, seen]
            shown[node, seen] = LEVELS[node][-len(column) :][column.argsort().argsort()]
            variances[node] = column.var() / self.rng.gamma(len(column) / 2, 2 / len(column))
        self.cells.ranks = sort_columns(shown, variances)

    def measure(self, precision):
        rows = self.rows
        deviations = self.means.deviations(rows.values)
        distances = rows.weights * np.sum(precision @ rows.innovations * rows.innovations, axis=0)
        found = [
            *np.log(precision.diagonal()),
            *np.log((deviations**2).sum(axis=1)),
            precision[0, 1] ** 2 / precision[0, 0] / precision[1, 1],
            distances.sum(),
            np.log((deviations[:, self.depth == 0] ** 2).sum()),
            np.log((deviations[~self.is_seen] ** 2).sum()),
            np.log((deviations.sum(axis=1) ** 2).sum()),
            np.log((deviations @ (COVARIATES[self.design.order, 0] - 7)) ** 2).sum(),
        ]
        if self.tails is not None:
            found += [np.log(self.tails.nu), rows.weights.sum()]
        if self.lags is not None:
            effects = self.lags.effects
            found += [np.count_nonzero(effects), (effects**2).sum(), np.trace(effects)]
            cross = effects[self.lags.kinds % 2 == 0] / self.lags.slab_width
            found += [np.log(self.lags.slab_width), np.log1p(cross @ cross)]
        if self.is_copula:
            found += [*np.log(np.ptp(rows.values, axis=1)), np.log(rows.values.var(axis=1)).sum()]
        return found

    def largest_z(self, n_replicates):
        changes = []
        for _ in range(n_replicates):
            precision = self.draw_truth()
            before = self.measure(precision)
            for _ in range(TURNS):
                self.model.update(precision, self.rng)
                scatter = self.model.scatter()
                precision = wishart(DF + scatter.n, DF * np.eye(P) + scatter.matrix, self.rng)
            changes.append(np.subtract(self.measure(precision), before))
        return np.abs(stats.ttest_1samp(changes, 0).statistic).max()


@pytest.mark.parametrize("n_replicates", [400, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_turns_keep_the_joint_law(case, n_replicates):
    assert World(CASES[case]).largest_z(n_replicates) < 3.8


def weights_of_one_node(monkeypatch):
    right = tails.draw_weights
    monkeypatch.setattr(tails, "draw_weights", lambda nu, d, p, rng: right(nu, d, 1, rng))


def degrees_of_one_node(monkeypatch):
    right = tails.draw_degrees
    monkeypatch.setattr(tails, "draw_degrees", lambda nu, d, p, rng: right(nu, d, 1, rng))


def another_variance(monkeypatch):
    right = cells.redraw_ranked

    def wrong(values, deviations, ranks, *rest):
        right(values, deviations, ranks._replace(variances=1.2 * ranks.variances), *rest)

    monkeypatch.setattr(cells, "redraw_ranked", wrong)


def first_rows_as_given(monkeypatch):
    right = Spread.draw_precision
    monkeypatch.setattr(Spread, "draw_precision", lambda *args: 0.01 * right(*args))


def no_past(monkeypatch):
    monkeypatch.setattr(Lags, "settle", lambda self: None)


def width_without_its_constant(monkeypatch):
    right = lags.draw_slab_width
    monkeypatch.setattr(
        lags,
        "draw_slab_width",
        lambda w, x, rng: right(w, np.hypot.reduce(x, keepdims=True, initial=0), rng),
    )


def half_steps(monkeypatch):
    right = Means._slope_steps
    monkeypatch.setattr(Means, "_slope_steps", lambda *args: 0.5 * right(*args))


@pytest.mark.parametrize(
    ("case", "fault"),
    [
        ("student_t", weights_of_one_node),
        ("student_t", degrees_of_one_node),
        ("copula", another_variance),
        ("lags", first_rows_as_given),
        ("lags", no_past),
        ("lags", width_without_its_constant),
        ("covariates", half_steps),
    ],
)
def test_a_wrong_term_is_noticed(case, fault, monkeypatch):
    fault(monkeypatch)
    assert World(CASES[case]).largest_z(400) > 3.8


def test_stretching_moves_the_cuts_of_many_rows_at_the_pace_of_their_posterior():
    rng = np.random.default_rng(0)
    latent = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 4000)
    rows = row_model(prepare(np.digitize(latent, [-1, -0.2, 0.3, 1.5]), family="copula"))
    cuts = []
    for _ in range(400):
        rows.update(np.linalg.inv([[1, 0.5], [0.5, 1]]), rng)
        cuts.append(rows.latent()["threshold"])
    cuts = np.array(cuts) - np.mean(cuts, axis=0)
    # Without it, the correlation over 20 sweeps is above 0.8.
    assert (np.mean(cuts[20:] * cuts[:-20], axis=0) / cuts.var(axis=0)).max() < 0.3


DAYS = pd.DataFrame({"id": np.arange(N) // 7 > 0, "day": np.repeat([0, 1, 2, 3], [4, 3, 4, 4])})
TIMES = DAYS[["day"]].assign(beep=np.arange(N))
LEVEL_CASES = {
    "exposure": {"family": "poisson", "exposure": 1.5 + np.cos(np.arange(N))},
    "relative": {"relative": True, "covariates": COVARIATES},
    "relative counts": {"family": "poisson", "relative": True},
    "days": {"subject": DAYS, "covariates": COVARIATES},
    "days, lags": {"subject": DAYS, "time": TIMES, "lags": 1, "family": "student_t"},
    "days, copula": {"subject": DAYS, "family": "copula"},
}


@pytest.fixture(autouse=True)
def three_relative_nodes(monkeypatch):
    monkeypatch.setattr("pymc_ggm.data.table._FEWEST_RELATIVE", P)


class LevelsWorld(World):
    def __init__(self, options):
        super().__init__(options)
        self.counts, self.levels, self.days = map(self.of_kind, (Counts, RowLevels, NestedMeans))
        if self.counts:
            # Counts tell where the mean lies, so its flat prior cannot be drawn from. Hold it.
            self.means.update = lambda rng: None

    def draw_truth(self):
        if days := self.days:
            days.day_precision = wishart(days.day_spread.df, days.day_spread.location, self.rng)
            days.day_levels = normal(days.day_precision, len(days.day_levels), self.rng).T
        if self.levels:
            self.levels.levels = np.zeros(N)
        return super().draw_truth()

    def show(self):
        super().show()
        if not self.counts:
            return
        rates = np.exp(self.counts.offsets + self.rows.values.T * self.counts._scale)
        if not self.levels:
            self.counts.counts = 1.0 * self.rng.poisson(np.nan_to_num(rates))
        else:
            # Under a flat level the counts are multinomial, and their expected total is gamma.
            expected = np.nansum(rates, axis=1)
            shares = np.nan_to_num(rates) / expected[:, None]
            self.counts.counts = 1.0 * self.rng.multinomial(6, shares)
            self.levels.levels = np.log(self.rng.gamma(6, size=N) / expected)
            self.rows.values += np.outer(self.levels.direction, self.levels.levels)
        self.counts.counts[~self.is_seen.T] = np.nan

    def measure(self, precision):
        deviations = self.rows.deviations
        found = [
            *np.log(precision.diagonal()),
            *np.log((deviations**2).sum(axis=1)),
            np.log((deviations.sum(axis=0) ** 2).sum()),
            np.log((deviations.sum(axis=1) ** 2).sum()),
            np.log((deviations[~self.is_seen] ** 2).sum()),
            self.rows.weights
            @ np.sum(precision @ self.rows.innovations * self.rows.innovations, 0),
            deviations.sum(),
        ]
        if self.counts:
            found.append(np.nansum(np.log1p(self.counts.counts.T) * deviations))
        if days := self.days:
            found += [np.log((days.day_levels**2).sum()), np.linalg.slogdet(days.day_precision)[1]]
            found += [np.log((days.day_levels[:2].sum(axis=0) ** 2).sum())]
            found += [np.sum(days.day_levels @ days.day_precision * days.day_levels)]
            found += [
                np.sum(days.day_levels.repeat(days._day_sizes, axis=0).T * (precision @ deviations))
            ]
        return found


@pytest.mark.parametrize("case", LEVEL_CASES)
def test_counts_and_levels_keep_the_joint_distribution(case):
    assert LevelsWorld(LEVEL_CASES[case]).largest_z(500) < 3.8


def rewritten(monkeypatch, owner, name, term, by):
    """Replace a function by its own source with one term changed."""
    function = getattr(owner, name)
    function = getattr(function, "py_func", function)
    source = textwrap.dedent(inspect.getsource(function)).removeprefix("@compiled()\n")
    assert source.count(term) == 1
    scope = function.__globals__ | {"dot": np.dot}
    exec(source.replace(term, by).replace("super()", "super(NestedMeans, self)"), scope)
    monkeypatch.setattr(owner, name, scope[name])


@pytest.mark.parametrize(
    ("case", "owner", "name", "term", "by"),
    [
        ("exposure", counts, "redraw_log_rates", "2.5 * math.log(ratio)", "0"),
        ("exposure", counts, "redraw_log_rates", "math.exp(new) - math.exp(old)", "0"),
        ("relative counts", RowLevels, "update", "+ noise /", "+ 0 /"),
        ("relative", RowLevels, "update", "pull @ rows.deviations", "0"),
        ("days", NestedMeans, "_redraw_levels", "- before @ self.day_precision", ""),
        ("days", NestedMeans, "_redraw_levels", "(1 - _CARRY) / fresh", "1 / fresh"),
        ("days", NestedMeans, "_recentre", "totals @ self.day_precision", "0 * totals"),
        (
            "days, lags",
            NestedMeans,
            "_day_likelihoods",
            "return curvatures,",
            "return 0 * curvatures,",
        ),
    ],
)
def test_a_missing_term_is_noticed(case, owner, name, term, by, monkeypatch):
    rewritten(monkeypatch, owner, name, term, by)
    assert LevelsWorld(LEVEL_CASES[case]).largest_z(200) > 3.8


def largest_z_after_shears():
    """Shear the levels of 8 days, each seen once with a noise of 1, and make no other move."""
    days, rng, changes = LevelsWorld(LEVEL_CASES["days"]).days, np.random.default_rng(0), []
    days.day_spread = spread = Spread(np.eye(P), 2)

    def measure():
        precision, levels = days.day_precision, days.day_levels
        squares = (levels**2).sum(), ((seen - levels) ** 2).sum(), np.trace(precision)
        return [np.linalg.slogdet(precision)[1], *np.log(squares)]

    for _ in range(1000):
        days.day_precision = wishart(spread.df, spread.location, rng)
        days.day_levels = normal(days.day_precision, 8, rng).T
        seen = days.day_levels + rng.standard_normal((8, P))
        before, slopes = measure(), seen - days.day_levels
        for node in np.tile(np.arange(P), 3):
            days._shear(node, np.tile(np.eye(P)[node], (8, 1)), slopes, rng)
        np.testing.assert_allclose(slopes, seen - days.day_levels, atol=1e-9)
        changes.append(np.subtract(measure(), before))
    return np.abs(stats.ttest_1samp(changes, 0).statistic).max()


def test_shearing_the_days_levels_keeps_the_joint_distribution():
    assert largest_z_after_shears() < 3.8


@pytest.mark.parametrize(
    ("term", "by"),
    [("spread.df + size", "spread.df + size + 1"), ("if loss +", "if")],
)
def test_a_wrong_term_of_the_shear_is_noticed(term, by, monkeypatch):
    rewritten(monkeypatch, NestedMeans, "_shear", term, by)
    assert largest_z_after_shears() > 3.8
