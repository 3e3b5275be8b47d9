import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from enumerated import (
    as_given,
    assert_mean,
    chordal_graphs,
    correlated_rows,
    log_likelihoods,
    sample,
    signed_sets,
)
from scipy import special, stats

import pymc_ggm as ggm
from pymc_ggm.gaussian.hiw import digamma
from pymc_ggm.plugin.distributions.hiw import RegressionTransform

ROWS = correlated_rows(9, 4, seed=1)
PHI = np.cov(correlated_rows(12, 4, seed=2).T)
KITE = nx.to_numpy_array(nx.Graph([(0, 3), (1, 3), (1, 2), (2, 3)]), range(4), dtype=np.int8)
CYCLE = nx.to_numpy_array(nx.cycle_graph(4), dtype=np.int8)


def differences(function, at, step=1e-6):
    at = np.asarray(at, float)
    nudges = step * np.eye(at.size).reshape(-1, *at.shape)
    return np.reshape([function(at + h) - function(at - h) for h in nudges], at.shape) / (2 * step)


def test_digamma():
    points = np.geomspace(1e-3, 1e6, 50)
    np.testing.assert_allclose([digamma(x) for x in points], special.digamma(points), atol=1e-12)


@pytest.mark.parametrize(
    ("key", "location", "mu"), [("tau", 0.7, ROWS[0]), ("phi", PHI, ROWS[::-1] / 2)]
)
def test_logp_and_gradients(key, location, mu):
    values = [np.asarray(value) for value in (location, 2.5, mu, ROWS)]
    graph = pt.matrix(dtype="int8")
    inputs = [pt.tensor(shape=value.shape, dtype="float64") for value in values]
    table = ggm.GraphicalNormal.dist(
        graph, **{key: inputs[0]}, delta=inputs[1], mu=inputs[2], shape=ROWS.shape
    )
    logp = pm.logp(table, inputs[3])
    function = pytensor.function([graph, *inputs], [logp, *pt.grad(logp, inputs)])

    isotropic = 0.7 if key == "tau" else 0.7 * np.eye(4)
    found = [function(each, isotropic, *values[1:])[0] for each in chordal_graphs(4)]
    np.testing.assert_allclose(found, log_likelihoods(ROWS - mu, 0.7, 2.5))
    assert function(CYCLE, *values)[0] == -np.inf
    assert function(np.triu(KITE), *values)[0] == -np.inf
    assert function(KITE, -values[0], *values[1:])[0] == -np.inf
    assert function(KITE, values[0], -0.5, *values[2:])[0] == -np.inf

    for each in (KITE, *chordal_graphs(4)[::10]):
        for k, slope in enumerate(function(each, *values)[1:]):

            def moved(value, k=k, each=each):
                return function(each, *values[:k], value, *values[k + 1 :])[0]

            np.testing.assert_allclose(slope, differences(moved, values[k]), atol=1e-5)


def test_one_row_on_the_complete_graph_is_student_t():
    table = ggm.GraphicalNormal.dist(1 - np.eye(4), phi=PHI, delta=3, mu=1, shape=(1, 4))
    expected = stats.multivariate_t(np.ones(4), PHI / 3, df=3).logpdf(ROWS)
    np.testing.assert_allclose(pm.logp(table, ROWS[:, None]).eval(mode="FAST_COMPILE"), expected)


def test_a_covariance_scores_as_its_rows_do():
    centred = ROWS - ROWS.mean(axis=0)
    with pm.Model() as model:
        as_given("y", KITE, 0.7, observed=ggm.Covariance(np.cov(ROWS.T), len(ROWS)))
    index = (chordal_graphs(4) == KITE).all(axis=(1, 2)).argmax()
    assert model.logp().eval(mode="FAST_COMPILE") == pytest.approx(
        log_likelihoods(centred, 0.7)[index]
    )


def test_prior_predictive_works_and_posterior_predictive_is_refused():
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 4, required=KITE, forbidden=(KITE == 0))
        as_given("y", graph, phi=PHI, delta=12, mu=[1, 2, 3, 4], observed=ROWS)
        ggm.HyperInverseWishart("covariance", KITE, 12, PHI)
    prior = pm.sample_prior_predictive(2000, model=model, random_seed=1)
    residuals = prior.prior_predictive["y"].values - [1, 2, 3, 4]
    free = (KITE + np.eye(4)) > 0
    assert residuals.shape == (1, 2000, 9, 4)
    assert_mean((residuals.swapaxes(-1, -2) @ residuals / 9)[..., free], PHI[free] / 10)
    covariances = prior.prior["covariance"].values
    assert_mean(covariances[..., free], PHI[free] / 10)
    np.testing.assert_allclose(np.linalg.inv(covariances)[..., ~free], 0, atol=1e-8)
    with pytest.raises(ValueError, match=r"pymc_ggm\.posterior_predictive"):
        pm.sample_posterior_predictive([{"graph": KITE}], model=model, progressbar=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tau": 0}, "tau must be positive and finite, got 0"),
        ({"tau": None}, "got neither"),
        ({"phi": PHI}, "got both"),
        ({"tau": None, "phi": -PHI}, "phi must be positive definite"),
        ({"tau": None, "phi": np.triu(PHI)}, "phi must be symmetric"),
        ({"tau": pt.vector()}, "tau must be a scalar"),
        ({"delta": -1}, "delta must be positive"),
        ({"mu": np.zeros(3)}, r"mu must broadcast to \(9, 4\), got the shape \(3,\)"),
        ({"mu": np.nan}, "mu must be finite"),
        ({"mu": [0, 0, np.inf, 0]}, "mu must be finite"),
        ({"graph": CYCLE}, "graph is not chordal"),
        ({"observed": ROWS[:, :3]}, r"4 nodes, got the shape \(9, 3\)"),
        ({"observed": np.where(ROWS > 1, np.inf, ROWS)}, "observed.*infinit"),
        ({"observed": None}, "observed, shape or dims"),
        ({"observed": pd.DataFrame(ROWS, columns=list("bacd"))}, "Reorder the columns"),
        ({"observed": ggm.Covariance(PHI, 12), "mu": 1}, "mu must be left at 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pm.Model(coords={"node": list("abcd"), "node_bis": list("abcd")}):
        graph = ggm.DecomposableGraph("graph", dims=("node", "node_bis"))
        with pytest.raises(ValueError, match=message):
            as_given("y", **{"graph": graph, "tau": 1.0, "observed": ROWS} | arguments)


@pytest.mark.parametrize("graph", [KITE, 0 * KITE, 1 - np.eye(4, dtype=np.int8)])
def test_hiw_logp_is_a_ratio_of_inverse_wisharts(graph):
    variable = ggm.HyperInverseWishart.dist(graph, 2.5, PHI)
    covariance = pm.draw(variable, random_seed=1, mode="FAST_COMPILE")
    expected = sum(
        sign * stats.invwishart(1.5 + len(s), PHI[np.ix_(s, s)]).logpdf(covariance[np.ix_(s, s)])
        for s, sign in signed_sets(graph)
    )
    values = np.array([covariance, -covariance, covariance + np.triu(PHI, 1) / 100, PHI])
    found = pm.logp(variable, values).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(found[:3], [expected, -np.inf, -np.inf])
    assert np.isfinite(found[3]) == (graph.sum() == 12)


def test_hiw_transform_inverts_and_has_the_right_jacobian():
    transform, free = RegressionTransform(pt.constant(KITE)), pt.dvector()
    covariance = transform.backward(free)
    outputs = [covariance, transform.forward(covariance), transform.log_jac_det(free)]
    function = pytensor.function([free], outputs, mode="FAST_COMPILE")
    at = np.random.default_rng(1).standard_normal(8)
    entries = np.argwhere(np.triu(KITE + np.eye(4)))
    jacobian = [differences(lambda z, i=i, j=j: function(z)[0][i, j], at) for i, j in entries]
    np.testing.assert_allclose(function(at)[1], at)
    assert function(at)[2] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-6)


@pytest.mark.slow
def test_nuts_finds_the_conjugate_posterior_of_hiw():
    with pm.Model() as model:
        covariance = ggm.HyperInverseWishart("covariance", KITE, delta=5, tau=2.0)
        pm.MvNormal("y", 0, cov=covariance, observed=ROWS)
    result = sample(model, 400, tune=150, chains=1)
    free = (KITE + np.eye(4)) > 0
    expected = (2 * np.eye(4) + ROWS.T @ ROWS) / (5 + len(ROWS) - 2)
    assert "tree_depth" in result.sample_stats
    assert_mean(result.posterior["covariance"].values[..., free], expected[free])
