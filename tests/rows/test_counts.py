"""Counts, relative rows and survey weights, from the arguments to the predictions."""

import warnings

import numpy as np
import pandas as pd
import pytest
import stated
from scipy import stats
from scipy.special import softmax

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.rows.new_rows import RowArguments

RUN = {"graphs": "all", "draws": 100, "chains": 2, "cores": 1, "random_seed": 1, "max_effort": 1}
PATH = 0.4 * (np.eye(8, k=1) + np.eye(8, k=-1))
KINDS = {
    "exposure": {"family": "poisson", "exposure": "exposure"},
    "relative counts": {"family": "poisson", "relative": True},
    "logs": {"relative": True},
    "shares": {"relative": True},
    "weights": {"weights": "w"},
}


def fit(data, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return stated.fit(data, progressbar=False, **RUN | options)


def table_of(kind, n=500):
    options = {name: value for name, value in KINDS[kind].items() if name != "weights"}
    if kind == "exposure":
        options["exposure"] = np.geomspace(1, 100, n)
    data = ggm.simulate(PATH, n, random_seed=1, **options).data.rename(columns=str)
    if kind == "shares":
        data[:] = 100 * softmax(data, axis=1)
    return data.assign(w=np.linspace(1, 3, n)) if kind == "weights" else data


@pytest.fixture(scope="module")
def fits():
    return {
        kind: fit(table_of(kind), **options) for kind, options in KINDS.items() if kind != "weights"
    }


@pytest.mark.parametrize("kind", ["exposure", "relative counts", "logs", "shares"])
def test_cycles_are_found_among_taxa_of_which_one_dominates(kind):
    rng, ring = np.random.default_rng(0), np.roll(np.eye(5), 1, axis=1)
    partials = np.kron(np.eye(5), ring) * rng.choice([-0.35, 0.35], 25)
    means = np.append(6, rng.standard_normal(24))
    logs = rng.multivariate_normal(means, np.linalg.inv(np.eye(25) - partials - partials.T), 300)
    depths, shares = rng.lognormal(7, 0.5, 300), softmax(logs, axis=1)
    data = {
        "exposure": pd.DataFrame(rng.poisson(depths[:, None] / 400 * np.exp(logs))).assign(
            exposure=depths
        ),
        "relative counts": rng.multinomial(depths.astype(int), shares),
        "logs": logs - logs.mean(axis=1, keepdims=True),
        "shares": shares,
    }
    found = ggm.edge_probabilities(fit(data[kind], **KINDS[kind], max_effort=3)).to_numpy() > 0.5
    is_edge = partials + partials.T != 0
    assert (is_edge & ~found).sum() / 2 <= 2 and (found & ~is_edge).sum() / 2 <= 4


@pytest.mark.parametrize("seed", [0, 1])
def test_independent_taxa_of_which_one_dominates_get_no_edge(seed):
    rng = np.random.default_rng(seed)
    logs = np.append(6, rng.standard_normal(24)) + rng.standard_normal((300, 25))
    reads = rng.multinomial(rng.lognormal(7, 0.5, 300).astype(int), softmax(logs, axis=1))
    result = fit(reads, **KINDS["relative counts"], max_effort=2)
    assert ggm.edge_probabilities(result).max(axis=None) < 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_each_goes_with_groups_covariates_gaps_saving_and_resuming(kind, tmp_path):
    data = table_of(kind, 120).assign(arm=np.arange(120) % 2, age=np.cos(np.arange(120)))
    data["0"] = data["0"].mask(data.index % 9 == 0)
    run = {"graphs": "decomposable", "tau": 0.5, "r": 0.3, "draws": 20, "moves": 20, "tune": 20}
    result = fit(data, group="arm", covariates="age", **KINDS[kind], **run, max_effort=None)
    ggm.save(result, tmp_path / "result.nc")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        longer = ggm.resume(ggm.load(tmp_path / "result.nc"), draws=10, progressbar=False)
    found = ggm.predict(longer, data[data["arm"] == 0], group=0)
    assert len(found) == 7 and (found["lower"] < found["upper"]).all()
    assert np.isfinite(ggm.posterior_predictive(longer, draws=2, group=1)).all()


@pytest.mark.parametrize("kind", ["exposure", "relative counts", "logs", "shares"])
def test_predictions_cover_held_out_cells_and_replicates_look_like_the_table(fits, kind):
    data = table_of(kind)
    found = ggm.predict(fits[kind], data, "3", prob=0.8, draws=50).droplevel("node")
    below, inside = data["3"] < found["lower"], data["3"].between(found["lower"], found["upper"])
    assert 0.75 < inside.mean() < 0.9 and 0.04 < below.mean() < 0.14
    nodes, [[table], _] = (
        data.iloc[:, :8],
        ggm.posterior_predictive(fits[kind], draws=1, random_seed=1).values,
    )
    if kind != "exposure":
        np.testing.assert_allclose(table.sum(axis=1), nodes.sum(axis=1), atol=1e-6)
    assert stats.ks_2samp(table[:, 3], nodes["3"]).pvalue > 0.001


@pytest.mark.parametrize("kind", ["exposure", "relative counts", "logs"])
def test_a_rows_density_is_that_of_the_model_by_plain_simulation(fits, kind):
    rng, gaussians = np.random.default_rng(0), read_posterior(fits[kind]).gaussians()
    rows, [(draw, innovation), _] = gaussians.rows, gaussians.innovations(np.array([0]), rng)
    known = [0, 1, 3]
    cells = [0.3, -1.0, 0.5] if kind == "logs" else [4.0, 0.0, 2.0]
    new = pd.DataFrame([cells] * 4000, columns=["0", "1", "3"])
    new = new.assign(exposure=2.0) if kind == "exposure" else new
    read = rows.read(new, RowArguments(None, None, None, (2, 100), ()))[1]
    found = np.exp(rows.log_likelihood(read, innovation, draw, rng)).mean()

    mean = fits[kind]["posterior"]["intercept"].values[draw][known]
    covariance = (innovation.covariance() * np.outer(rows.scale, rows.scale))[np.ix_(known, known)]
    x, differences = rng.multivariate_normal(mean, covariance, 200_000), np.diff(np.eye(3), axis=0)
    if kind == "logs":
        spread = differences @ covariance @ differences.T
        expected = stats.multivariate_normal(np.diff(mean), spread).pdf(np.diff(cells))
    elif kind == "exposure":
        expected = stats.poisson.pmf(cells, 2 * np.exp(x)).prod(axis=1).mean()
    else:
        expected = 15 * (softmax(x, axis=1) ** cells).prod(axis=1).mean()
    assert found == pytest.approx(expected, rel=1e-5 if kind == "logs" else 0.05)


def test_a_level_added_to_each_row_changes_nothing():
    logs = table_of("logs")
    moved = prepare(logs.add(np.arange(500), axis=0), relative=True)
    np.testing.assert_allclose(moved.scatter, prepare(logs, relative=True).scatter)


def selected(rng, n=2500):
    """Independent columns, from which rows are the likelier taken the larger two of them are."""
    rows = rng.standard_normal((n, 4))
    chances = 0.1 + 0.8 * (rows[:, 0] + rows[:, 1] > 0.5)
    is_taken = rng.random(n) < chances
    return rows[is_taken], 1 / chances[is_taken]


def test_weights_remove_an_edge_that_the_design_made_whatever_their_scale():
    rows, weights = selected(np.random.default_rng(0))
    plain, weighted, scaled = (
        ggm.edge_probabilities(fit(rows, weights=each)) for each in (None, weights, 0.37 * weights)
    )
    assert plain.loc[0, 1] > 0.99 and weighted.loc[0, 1] < 0.3
    pd.testing.assert_frame_equal(weighted, scaled, check_exact=True)
    rows[::7, 0] = rows[3::7, 2] = np.nan
    assert ggm.edge_probabilities(fit(rows, weights=weights)).loc[0, 1] < 0.3


def test_weighted_rows_are_worth_what_their_errors_show():
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        rows, weights = selected(rng, 1000)
        table = prepare(rows, weights=weights)
        scores.append(table.scatter[0, 1] / table.scatter[0, 0] * np.sqrt(table.n_free))
    assert np.mean(np.abs(scores) < 1.96) > 0.9 and np.std(scores) > 0.75


def test_weighted_effects_are_those_of_weighted_least_squares():
    rows, weights = selected(np.random.default_rng(0))
    result = fit(rows[:, 1:], covariates=rows[:, 0], weights=weights)
    slope = np.polyfit(rows[:, 0], rows[:, 1], 1, w=weights**0.5)[0]
    assert float(result["posterior"]["effect"][..., 0, 0].mean()) == pytest.approx(slope, abs=0.015)


COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(9, (30, 4)) * 1.0, columns=list("abcd"))
ONES = np.ones(30)


def with_cell(value):
    return COUNTS.mask((COUNTS.index == 7)[:, None] & (COUNTS.columns == "b"), value)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_cell(-1), {"family": "poisson"}, "column 'b' has -1 in the row 7"),
        (with_cell(2.5), {"family": "poisson"}, "column 'b' has 2.5 in the row 7"),
        (COUNTS.assign(c=0), {"family": "poisson"}, "no count above 0 in column 'c'"),
        (COUNTS, {"family": "poisson", "exposure": 0 * ONES}, "exposure must be a positive"),
        (COUNTS, {"exposure": ONES}, "needs family='poisson'"),
        (COUNTS, {"weights": with_cell(-1)["b"]}, "weights must.*-1.*row 7"),
        (COUNTS, {"weights": with_cell(np.nan)["b"], "missing": "drop"}, "weights must.*row 7"),
        (COUNTS, {"weights": 0 * ONES}, "30 rows with a weight of 0"),
        (COUNTS, {"weights": ONES, "family": "copula"}, "weights and family='copula' cannot"),
        (COUNTS, {"family": "poisson", "lags": 1}, "family='poisson' and lags cannot"),
        (COUNTS.iloc[:, :3], {"relative": True}, "at least 4 variables"),
        (with_cell(0).pipe(lambda x: x.div(x.sum(axis=1), axis=0)), {"relative": True}, "has 0 in"),
        (ggm.Covariance(COUNTS.cov(), 30), {"relative": True}, "relative needs rows"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        prepare(data, **options)


@pytest.mark.quick
def test_rows_that_say_nothing_are_dropped_with_a_count():
    is_kept = np.arange(30) > 2
    with pytest.warns(ggm.DataWarning, match="3 rows with a weight of 0"):
        table = prepare(COUNTS, weights=5.0 * is_kept)
    np.testing.assert_allclose(table.scatter, prepare(COUNTS[3:]).scatter)
    with pytest.warns(ggm.DataWarning, match="3 rows with no count above 0"):
        assert prepare(COUNTS.mul(is_kept, axis=0), family="poisson", relative=True).n == 27


@pytest.mark.quick
def test_nothing_is_made_by_row_for_a_huge_number_of_rows():
    table = prepare(ggm.Covariance(COUNTS.cov(), 10**12), factors=1)
    assert table.n_free == 10**12
    with pytest.raises(MemoryError, match="Make n smaller"):
        ggm.simulate(5, n=10**12)
