"""Fits with hidden factors, from the table to every summary that must allow for them."""

import numpy as np
import pandas as pd
import pytest
import stated
from matplotlib.figure import Figure
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare
from pymc_ggm.rows.kinds import row_model
from pymc_ggm.summaries.precision import _aligned, _readable_rotation, factor_summary

P = 16
PATH = np.eye(P, k=1) + np.eye(P, k=-1)
UNITS = np.geomspace(0.1, 100, P)
# One factor moves the even variables, and a weaker one the odd ones.
LOADINGS = np.array([np.tile([1.2, 0], P // 2), np.tile([0, 0.9], P // 2)]) * UNITS
LOADINGS[:, 2::3] *= -0.8
RESIDUAL = np.linalg.inv(np.eye(P) - 0.3 * PATH) * np.outer(UNITS, UNITS)
COVARIANCE = RESIDUAL + LOADINGS.T @ LOADINGS
SPREAD = np.sqrt(COVARIANCE.diagonal())
QUICK = {"draws": 150, "chains": 2, "cores": 1, "random_seed": 1, "tau": 0.3, "r": 0.1}
QUICK |= {"graphs": "all", "moves": 2 * P, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")


def simulate(n, covariance=COVARIANCE, seed=0):
    rows = np.random.default_rng(seed).standard_normal((n, P)) @ np.linalg.cholesky(covariance).T
    return pd.DataFrame(rows + 5 * UNITS, columns=[f"x{j}" for j in range(P)])


ROWS = simulate(1000)


def wrong_edges(result, **chosen):
    found = np.nan_to_num(ggm.edge_probabilities(result, **chosen).to_numpy()) > 0.5
    return np.triu(found != PATH, 1).sum()


@pytest.fixture(scope="module")
def result():
    return stated.fit(ROWS, factors=4, **QUICK | {"draws": 400})


def test_chains_from_both_sides_find_the_factors_and_the_graph_that_they_leave(result):
    assert ((result.posterior["n_factors"] == 2).mean("draw") > 0.9).all()
    assert wrong_edges(result) == 0
    share = result.posterior["factor_share"].mean(["chain", "draw"])
    np.testing.assert_allclose(share, (LOADINGS**2).sum(axis=0) / SPREAD**2, atol=0.08)


def fit_cluster(size, loading, n_rows, **options):
    """One cause moves the first of 20 variables, and most of the others form a path."""
    path, loadings = np.eye(20, k=1) + np.eye(20, k=-1), loading * (np.arange(20) < size)
    path[: size + 2] = path[:, : size + 2] = 0
    covariance = np.linalg.inv(np.eye(20) - 0.3 * path) + np.outer(loadings, loadings)
    rows = np.random.default_rng(5).multivariate_normal(np.zeros(20), covariance, n_rows)
    options |= {"chains": 4, "tau": 0.25, "r": 0.2}
    return stated.fit(rows, factors=2, **QUICK | options)


def test_a_small_cluster_becomes_a_clique_even_in_a_chain_that_starts_with_its_factor():
    result = fit_cluster(5, 0.8, 500, draws=400)
    assert ((result.posterior["n_factors"] > 0).mean("draw") < 0.1).all()


def test_chains_that_keep_a_factor_or_its_clique_say_so_and_do_not_advise_a_longer_run():
    result = fit_cluster(8, 1.2, 2000)
    assert (result.posterior["n_factors"].median("draw") == [1, 0, 0, 1]).all()
    with pytest.warns(ggm.ConvergenceWarning, match="hold 0 hidden factors and others 1") as said:
        errors = ggm.diagnose(result)["mcse"]
    assert "resume" not in str(said[0].message)
    assert errors["12 -- 13"] < 0.01


@pytest.mark.parametrize("has_hub", [False, True])
def test_every_chain_starts_with_a_market_unless_one_variable_may_be_that_market(has_hub):
    rng = np.random.default_rng(0)
    rows = (market := rng.normal(size=(1000, 1))) + rng.normal(size=(1000, 40))
    table = prepare(np.hstack([rows, market]) if has_hub else rows, factors=3)
    left = [np.trace(row_model(table, chain).scatter().matrix) for chain in range(4)]
    is_taken_out = np.array(left) < 0.7 * np.trace(table.scatter)
    assert is_taken_out.tolist() == [True, not has_hub, not has_hub, True]


def test_chains_start_on_both_sides():
    table = prepare(ROWS, factors=2)
    left = [np.trace(row_model(table, chain).scatter().matrix) for chain in (0, 2)]
    assert left[0] < 0.7 * left[1] and left[1] == pytest.approx(np.trace(table.scatter))


def test_factors_that_are_not_needed_vanish():
    result = stated.fit(simulate(1000, RESIDUAL), factors=4, **QUICK)
    assert (result.posterior["n_factors"] == 0).mean() > 0.9
    assert wrong_edges(result) == 0
    assert factor_summary(result).empty


@pytest.mark.parametrize("standardize", [True, False])
def test_the_summary_covers_the_true_loadings(result, standardize):
    table = factor_summary(result, standardize=standardize)
    truth = (LOADINGS / SPREAD if standardize else LOADINGS).ravel()
    scale = 1 if standardize else np.tile(SPREAD, 2)
    assert list(table["node"]) == 2 * list(ROWS) and list(table["factor"].unique()) == [1, 2]
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.8
    assert ((table["upper"] - table["lower"]) / scale).max() < 0.2


def test_any_rotations_of_simple_loadings_are_undone():
    simple = np.kron(np.diag([0.9, 0.7, 0.5]), np.ones(4))
    aligned = _aligned(stats.ortho_group(3, seed=0).rvs(20) @ simple)
    found = _readable_rotation(aligned.mean(axis=0)) @ aligned
    np.testing.assert_allclose(found, np.broadcast_to(simple, found.shape), atol=1e-6)


def test_new_rows_have_the_factors(result):
    new = simulate(200, seed=1)
    expected = stats.multivariate_normal(5 * UNITS, COVARIANCE).logpdf(new).mean()
    assert ggm.log_predictive_density(result, new).mean() == pytest.approx(expected, abs=0.15)
    predicted = ggm.predict(result, new[:1], columns="x8")
    assert predicted["sd"].item() == pytest.approx(np.linalg.inv(COVARIANCE)[8, 8] ** -0.5, rel=0.1)
    replicates = ggm.posterior_predictive(result, draws=5, random_seed=1).values.reshape(-1, P)
    np.testing.assert_allclose(np.corrcoef(replicates.T), ROWS.corr(), atol=0.1)


def test_the_summaries_of_edges_describe_the_residual_network(result):
    table = ggm.edge_summary(result)
    present = table[table["verdict"] == "present"]
    assert len(present) == P - 1 and table["bayes_factor"].median() < 0.3
    np.testing.assert_allclose(present["partial_correlation"], 0.3, atol=0.12)


def test_it_is_saved_loaded_and_resumed(result, tmp_path):
    longer = ggm.resume(ggm.load(ggm.save(result, tmp_path / "fit.nc")), draws=20, cores=1)
    assert (longer.posterior["n_factors"][:, 400:] == 2).mean() > 0.8
    pd.testing.assert_frame_equal(factor_summary(longer), factor_summary(result), atol=0.02)


@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        # On a decomposable graph a spare factor can outlast so short a run, which `fit` warns of.
        (ROWS, {"graphs": "decomposable", "tau": 0.5, "moves": 500, "draws": 300, "factors": 2}),
        (ggm.Covariance(ROWS.cov(), 1000), {}),
        (ROWS.mask(np.random.default_rng(0).random(ROWS.shape) < 0.05), {}),
        (ROWS, {"family": "student_t", "lags": 1}),
        (np.exp(ROWS / UNITS), {"family": "copula"}),
        (ROWS + np.outer(np.arange(1000) % 7, UNITS), {"covariates": np.arange(1000) % 7}),
        (simulate(2000), {"group": np.arange(2000) % 2, "similarity": 0.5}),
    ],
    ids=["decomposable", "covariance", "missing", "tails, lags", "copula", "covariates", "groups"],
)
def test_it_combines_with_the_rest(data, options):
    result = stated.fit(data, **QUICK | {"factors": 3} | options)
    chosen = {"group": 1} if "group" in options else {}
    assert wrong_edges(result, **chosen) <= 1
    loadings = factor_summary(result, **chosen)["loading"]
    np.testing.assert_allclose(loadings, (LOADINGS / SPREAD).ravel(), atol=0.12)


@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
def test_fewer_rows_than_variables_are_fitted_but_a_covariance_that_they_cannot_have_is_not():
    result = stated.fit(ROWS[:10], factors=2, **QUICK | {"draws": 20})
    assert np.isfinite(ggm.log_predictive_density(result, ROWS[10:20])).all()
    with pytest.raises(ValueError, match="rank"):
        stated.fit(ggm.Covariance(ROWS.cov(), 10), factors=2, **QUICK)


def test_a_note_says_when_factors_would_thin_the_graph_or_are_all_in_use(result, caplog):
    def finding(rows, **options):
        return ggm.check(stated.fit(rows, **QUICK | options)).loc["hidden_factors"]

    dense = finding(ROWS)
    assert dense.verdict == "note" and dense.statistic > 0.5 and "factors=" in dense.cure
    wide = np.linalg.inv(np.eye(P) + 0.3 * PATH + 0.3 * (np.eye(P, k=2) + np.eye(P, k=-2)))
    assert finding(simulate(1000, wide)).verdict == "ok"
    assert not caplog.text
    note = "All 2 factors are in use, so edges may stand in for further ones"
    assert finding(ROWS, factors=2).finding.endswith(note) and note in caplog.text
    with_room = ggm.check(result).loc["hidden_factors"]
    assert with_room.finding.startswith("A fit without factors would hold about")
    assert "in use" not in with_room.finding


def test_as_many_factors_as_variables_are_refused():
    with pytest.raises(ValueError, match="factors=15 at most"):
        stated.fit(ROWS, factors=P, **QUICK)


def test_a_fit_without_factors_has_no_summary_of_them():
    with pytest.raises(ValueError, match="no hidden factors"):
        factor_summary(stated.fit(ROWS, **QUICK | {"draws": 10}))


@pytest.mark.parametrize(
    ("options", "drawn"),
    [({}, ["F1", "F2"]), ({"layout": "circle"}, ["F1", "F2"]), ({"factors": False}, [])],
)
def test_the_picture_shows_the_live_factors(result, options, drawn):
    ax = ggm.plot_graph(result, ax=Figure().subplots(), **options)
    assert [text.get_text() for text in ax.texts] == [*ROWS, *drawn]
