import numpy as np
import pymc as pm
import pytest
from enumerated import (
    as_given,
    assert_edges,
    assert_mean,
    chordal_graphs,
    correlated_rows,
    grid_mean,
    log_likelihoods,
    log_prior,
    n_edges,
    sample,
)
from scipy import stats
from scipy.special import logsumexp

import pymc_ggm as ggm
from benchmarks.calibration import MODELS, calibrate
from pymc_ggm.posterior.of_model import ModelReader
from pymc_ggm.results.container import import_arviz

ROWS = correlated_rows(26, 4, seed=1)
GRAPHS = chordal_graphs(4)


def sample_with_nuts(model, tempering, draws=1500):
    result = sample(model, draws, graph_metropolis={"tempering": tempering, "moves": 200})
    assert "tree_depth" in result.sample_stats
    assert "nstep_out" not in result.sample_stats
    assert (result.sample_stats["temperatures"] > 1).all() == tempering
    return result


def test_hyperpriors_shared_by_two_graphs_and_three_data_sets():
    with pm.Model() as model:
        tau, delta = pm.LogNormal("tau", 0, 0.6), pm.LogNormal("delta", 1, 0.4)
        r = pm.Beta("r", 2, 2)
        first = ggm.DecomposableGraph("first", 4, r)
        second = ggm.DecomposableGraph("second", 4, r, forbidden=[(0, 1)])
        for name, graph, rows in [
            ("a", first, ROWS[:8]),
            ("b", first, ROWS[8:16]),
            ("c", second, ROWS[16:]),
        ]:
            as_given(name, graph, tau, delta, observed=rows)
    result = sample_with_nuts(model, tempering=True)

    z, v, rates, _ = np.ix_(*[np.linspace(-5, 5, 41)] * 2, np.linspace(0.01, 0.99, 50), [0])
    taus, deltas = np.exp(0.6 * z), np.exp(1 + 0.4 * v)
    a, b, c = (
        log_likelihoods(rows, taus[..., 0], deltas[..., 0]) for rows in np.split(ROWS, [8, 16])
    )
    hyperprior = np.log(rates * (1 - rates)) - (z**2 + v**2) / 2
    one = log_prior(4, rates[..., 0]) + a + b
    two = log_prior(4, rates[..., 0], GRAPHS[:, 0, 1] == 0) + c
    weights = hyperprior + one + logsumexp(two, axis=-1, keepdims=True)
    assert_edges(result.posterior["first"], weights)
    assert_edges(result.posterior["second"], hyperprior + two + logsumexp(one, -1, keepdims=True))
    for name, values in {"tau": taus, "delta": deltas, "r": rates}.items():
        assert_mean(result.posterior[name], grid_mean(values, weights))

    assert set(result.posterior.data_vars) == {"tau", "delta", "r", "first", "second"}
    assert list(ModelReader(result, "first").posterior().data_sets) == ["a", "b"]
    evidence = ModelReader(result, "first").data_set("b").evidence(1, 7)
    assert evidence.phi == result.posterior["tau"][1, 7]
    np.testing.assert_allclose(evidence.scatter, ROWS[8:16].T @ ROWS[8:16])
    record = ModelReader(result, "second")
    assert record.graph_prior(1, 7).r == result.posterior["r"][1, 7]
    assert record.graph_prior(0, 0).constraints.forbidden.sum() == 2
    assert stats.kstest(record._r_draws(), stats.beta(2, 2).cdf).pvalue > 0.001
    with pytest.raises(ValueError, match="Choose one with observed="):
        ggm.mean_precision(result, var_name="first")


def test_a_regression_with_a_missing_cell(tmp_path):
    covariate, rows = np.linspace(-1, 1, 10), ROWS[:10].copy()
    rows += 0.7 * covariate[:, None]
    rows[2, 1] = np.nan
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        mu = pm.Normal("slope") * pm.Data("covariate", covariate)[:, None]
        as_given("y", ggm.DecomposableGraph("graph", 4, 0.4), 0.8, mu=mu, observed=rows)
    result = sample_with_nuts(model, tempering=False)

    slopes, cells, _ = np.ix_(np.linspace(-1.5, 2.5, 81), np.linspace(-8, 8, 161), [0])
    residuals = np.where(np.isnan(rows), cells[..., None], rows)
    residuals = residuals - slopes[..., None] * covariate[:, None]
    weights = log_likelihoods(residuals, 0.8) + log_prior(4, 0.4) - slopes**2 / 2
    assert_edges(result.posterior["graph"], weights)
    assert_mean(result.posterior["slope"], grid_mean(slopes, weights))
    assert_mean(result.posterior["y_unobserved"], grid_mean(cells, weights))

    result.to_netcdf(tmp_path / "result.nc")
    record = ModelReader(import_arviz().from_netcdf(tmp_path / "result.nc"), "graph").data_set()
    draw = result.posterior.isel(chain=1, draw=5)
    expected = draw["y"].values - draw["slope"].values * covariate[:, None]
    np.testing.assert_allclose(record.evidence(1, 5).scatter, expected.T @ expected)
    np.testing.assert_array_equal(record.rows, rows)


def test_a_latent_table_under_another_likelihood():
    counts = np.array([[9, 7, 0]])
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 3)
        latent = as_given("latent", graph, 3.0, 4.0, shape=(1, 3))
        pm.Poisson("counts", pm.math.exp(latent), observed=counts)
    result = sample_with_nuts(model, False, 2000)

    axes = np.linspace(-1, 4, 31), np.linspace(-1, 4, 31), np.linspace(-14, 3, 61)
    tables = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 1, 3)
    weights = log_likelihoods(tables, 3.0, 4.0) + (counts * tables - np.exp(tables)).sum(axis=-1)
    assert_edges(result.posterior["graph"], weights)
    assert_mean(result.posterior["latent"][..., 0], grid_mean(tables[..., 0], weights))
    assert ModelReader(result, "graph").data_set().rows is None


def test_without_data_r_keeps_its_prior_unless_the_law_is_the_papers():
    with pm.Model() as model:
        ggm.DecomposableGraph("graph", 8, pm.Beta("r", 2, 3))
        ggm.DecomposableGraph("paper", 5, pm.Beta("tilted", 2, 3), normalize=False)
    posterior = sample_with_nuts(model, False).posterior
    for level in (0.1, 0.5, 0.9):
        assert_mean(posterior["r"] < stats.beta(2, 3).ppf(level), level)
    rates, k = np.linspace(0.005, 0.995, 100)[:, None], n_edges(chordal_graphs(5))
    weights = (k + 1) * np.log(rates) + (12 - k) * np.log1p(-rates)
    assert_mean(posterior["tilted"], grid_mean(rates, weights))


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_short_calibration_of_the_full_model(kind):
    moves = {"precision_gibbs": {"moves": 8}} if kind == "SparsePrecision" else {}
    moves = moves or {"graph_metropolis": {"moves": 200}}
    p_values = calibrate(kind, n_nodes=4, n_runs=50, n_draws=9, thin=12, seed=1, **moves)
    assert set(p_values) >= {"scale", "mu", "n_edges", "log_likelihood"}
    assert min(p_values.values()) > 0.002
