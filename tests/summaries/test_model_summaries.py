"""The summaries on what `pm.sample` returns, against enumeration and quadrature."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from known_results import Exact, by_pair, chordal_graphs, upper
from scipy import stats
from scipy.special import log_softmax, softmax

import pymc_ggm as ggm
from pymc_ggm.results.container import from_datasets, read_dataset

pytestmark = pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")

NAMES = ["a", "b", "c", "d"]
PAIR = ("node", "node_bis")
RNG = np.random.default_rng(5)
COVARIANCE = 4 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
FIRST, SECOND, THIRD = (RNG.multivariate_normal(np.zeros(4), COVARIANCE, n) for n in (20, 25, 30))
N_EDGES = upper(chordal_graphs(4)[0]).sum(axis=1)


def sample(draws, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(draws, tune=100, chains=2, cores=1, random_seed=1, **quiet, **options)


def exact_for(rows, log_prior=0.0):
    return Exact(rows.T @ rows, len(rows), 2 * np.eye(4), 3.0, log_prior)


@pytest.fixture(scope="module")
def groups():
    """Two data sets on one graph, one on a second, and none on a third."""
    with pm.Model(coords=dict.fromkeys(PAIR, NAMES)):
        shared = ggm.DecomposableGraph("shared", n_nodes=4, r=0.5, dims=PAIR)
        alone = ggm.DecomposableGraph("alone", n_nodes=4, r=0.5, dims=PAIR)
        ggm.DecomposableGraph("unused", n_nodes=4, r=0.3)
        ggm.GraphicalNormal(
            "first", graph=shared, tau=2.0, delta=3.0, scale=1, mu=0, observed=FIRST
        )
        ggm.GraphicalNormal(
            "second", graph=shared, tau=2.0, delta=3.0, scale=1, mu=0, observed=SECOND
        )
        ggm.GraphicalNormal(
            "third", graph=alone, tau=2.0, delta=3.0, scale=1, mu=7.0, observed=THIRD + 7
        )
        return sample(500)


def test_each_data_set_has_its_own_precision(groups):
    exact = exact_for(SECOND, log_prior=np.log(exact_for(FIRST).weights))
    found = ggm.mean_precision(groups, var_name="shared", observed="second")
    np.testing.assert_allclose(found, exact.mean_precision(), atol=0.015)
    with pytest.raises(ValueError, match="Choose one with var_name"):
        ggm.edge_probabilities(groups)
    with pytest.raises(ValueError, match="Choose one with observed"):
        ggm.mean_precision(groups, var_name="shared")
    with pytest.warns(UserWarning, match="These are first's"):
        ggm.edge_summary(groups, var_name="shared", draws=5)


def test_new_rows_are_scored_about_the_models_mean(groups):
    found = ggm.log_predictive_density(groups, FIRST[:3] + 7, var_name="alone")
    expected = [exact_for(THIRD).log_predictive(row) for row in FIRST[:3]]
    np.testing.assert_allclose(found, expected, atol=0.03)


def test_a_graph_without_data_has_bayes_factors_of_one(groups):
    table = ggm.edge_summary(groups, var_name="unused")
    np.testing.assert_allclose(np.log(table.bayes_factor), 0, atol=0.3)
    assert table.partial_correlation.isna().all()
    degrees = ggm.centrality(groups, "degree", var_name="unused")["mean"]
    assert degrees.sum() == pytest.approx(groups.posterior["unused"].values.mean((0, 1)).sum())


def test_each_graph_is_diagnosed_by_its_own_step(groups):
    means = [
        ggm.diagnose(groups, var_name=name).loc["log_posterior", "mean"]
        for name in ("unused", "alone", "shared")
    ]
    assert means[0] > -10 > -200 > means[1] > means[2]


def test_data_sets_on_one_graph_are_compared_draw_by_draw(groups):
    edges = ggm.compare_networks(groups, var_name="shared", observed=("first", "second")).edges
    assert (edges.probability_differs == 0).all()
    np.testing.assert_array_equal(edges.difference != 0, edges.partial_correlation_first != 0)
    assert (edges.difference[edges.probability_first > 0.01] != 0).all()


def test_a_reloaded_result_gives_the_same_answers(groups, tmp_path):
    result = groups.sel(draw=slice(0, 19))
    for observed in ("first", "second"):
        ggm.add_log_likelihood(result, var_name="shared", observed=observed)
    loaded = az.from_netcdf(str(ggm.save(result, tmp_path / "result.nc")))
    assert [each.shape[2] for each in loaded["log_likelihood"].data_vars.values()] == [20, 25]
    tables = [ggm.edge_summary(each, var_name="alone", draws=20) for each in (result, loaded)]
    pd.testing.assert_frame_equal(*tables)


def test_bare_draws_of_a_graph_still_have_probabilities_and_diagnostics(groups):
    bare = from_datasets(
        {"posterior": read_dataset(groups, "posterior").drop_attrs()[["alone"]].copy(deep=True)}
    )
    with pytest.warns(UserWarning, match="prior odds .* are unknown"):
        table = ggm.edge_summary(bare)
    expected = upper(exact_for(THIRD).edge_probabilities())
    np.testing.assert_allclose(by_pair(table, "probability", NAMES), expected, atol=0.06)
    bare["posterior"]["alone"].values[0] = 0
    with pytest.warns(ggm.ConvergenceWarning, match=r"pm\.sample more draws .*moves"):
        ggm.diagnose(bare)


def test_a_random_r_and_a_regression_reach_the_summaries():
    x = np.linspace(-1, 1, 20)[:, None]
    with pm.Model(coords=dict.fromkeys(PAIR, NAMES)):
        r, slope = pm.Beta("r", 2, 5), pm.Normal("slope", 0, 5)
        graph = ggm.DecomposableGraph("graph", n_nodes=4, r=r, dims=PAIR)
        ggm.GraphicalNormal(
            "y", graph, tau=2.0, delta=3.0, scale=1, mu=slope * x, observed=FIRST + 3 * x
        )
        uncompiled = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
        result = sample(500, step=[pm.Metropolis([each], **uncompiled) for each in (r, slope)])

    grid = np.linspace(0, 1, 1001)[1:-1]
    laws = np.exp(log_softmax(np.outer(np.log(grid / (1 - grid)), N_EDGES), axis=1))
    prior = softmax(stats.beta(2, 5).logpdf(grid)) @ laws
    before, table = prior @ N_EDGES / 6, ggm.edge_summary(result)
    unsure = table[table.probability.between(0.01, 0.99)]
    expected = unsure.probability / (1 - unsure.probability) * (1 - before) / before
    assert len(unsure) >= 3
    np.testing.assert_allclose(unsure.bayes_factor, expected, rtol=0.05)

    slopes = np.linspace(0, 6, 31)
    exacts = [exact_for(FIRST + (3 - slope) * x, np.log(prior)) for slope in slopes]
    weights = softmax([each.log_evidence for each in exacts] + stats.norm(0, 5).logpdf(slopes))
    expected = np.tensordot(weights, [each.mean_precision() for each in exacts], 1)
    np.testing.assert_allclose(ggm.mean_precision(result), expected, atol=0.025)

    tables = ggm.posterior_predictive(result, random_seed=0).mean(["chain", "draw", "node"])
    np.testing.assert_allclose(tables, weights @ slopes * x[:, 0], atol=0.25)
    unknown = np.full((1, 4), np.nan)
    with pytest.raises(ValueError, match="differs from row to row"):
        ggm.predict(result, unknown)
    mu = 2 * result["posterior"]["slope"].expand_dims(node=NAMES)
    np.testing.assert_allclose(ggm.predict(result, unknown, mu=mu)["mean"], float(mu.mean()))
