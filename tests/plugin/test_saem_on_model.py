import numpy as np
import pymc as pm
import pytensor
import pytest
from enumerated import (
    as_given,
    chordal_graphs,
    correlated_rows,
    log_likelihoods,
    log_prior,
    n_edges,
)
from pymc.model.transform import optimization
from reference import MAXIMUM_LIKELIHOOD
from scipy.special import logsumexp
from scipy.stats import zscore

import pymc_ggm as ggm
from pymc_ggm.plugin.saem_model import ModelSimulation

ROWS = correlated_rows(30, 4, seed=1)
MARKS = zscore(ggm.datasets.marks().to_numpy(float), ddof=1)


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
@pytest.mark.parametrize(("normalize", "key"), [(None, "paper_prior"), (True, "normalized_prior")])
def test_the_model_is_left_near_the_exact_maximum(normalize, key):
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 5, pm.Data("r", 0.5), normalize=normalize)
        as_given("y", graph, pm.Data("tau", 0.01), observed=MARKS)
        found = ggm.saem(random_seed=1, progressbar=False)
    assert (model["tau"].get_value(), model["r"].get_value()) == (found.tau, found.r)

    def evidence(tau, r):
        k = n_edges(chordal_graphs(5))
        prior = log_prior(5, r) if normalize else k * np.log(r) + (10 - k) * np.log1p(-r)
        return logsumexp(prior + log_likelihoods(MARKS, tau))

    assert evidence(*MAXIMUM_LIKELIHOOD["marks"][key]) - evidence(found.tau, found.r) < 0.02


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
def test_other_variables_are_integrated_out_over_two_data_sets():
    with pm.Model() as model:
        tau, mu = pm.Data("scale", 5.0), pm.Normal("mu", 0, 3)
        graph = ggm.DecomposableGraph("graph", 4, pm.Data("r", 0.9))
        as_given("a", graph, tau, 3.0, mu, observed=ROWS[:15] + 2)
        as_given("b", graph, tau, 1.0, observed=ROWS[15:])
    found = ggm.saem(model=model, tau="scale", r=0.4, random_seed=1, progressbar=False)

    taus, means = np.geomspace(0.3, 5, 150)[:, None], np.linspace(1, 3, 41)
    weights = log_likelihoods(ROWS[:15] + 2 - means[:, None, None], taus, 3.0)
    weights += log_likelihoods(ROWS[15:], taus) + log_prior(4, 0.4) - means[:, None] ** 2 / 18
    assert found.tau == pytest.approx(taus[logsumexp(weights, axis=(1, 2)).argmax(), 0], rel=0.03)
    assert found.r == model["r"].get_value() == 0.4


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
def test_r_alone_is_estimated_beside_a_matrix_phi():
    tau, r = MAXIMUM_LIKELIHOOD["marks"]["paper_prior"]
    with pm.Model():
        graph = ggm.DecomposableGraph("graph", 5, pm.Data("r", 0.1))
        as_given("y", graph, phi=tau * np.eye(5), observed=MARKS)
        found = ggm.saem(random_seed=1, progressbar=False)
    assert found.r == pytest.approx(r, abs=0.03)
    assert np.isnan(found.tau)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
@pytest.mark.parametrize("graphs", ["decomposable", "all"])
def test_the_explicit_models_have_the_estimates_of_a_table(graphs):
    with pm.Model():
        tau, r = pm.Data("tau", 0.1), pm.Data("r", 0.5)
        if graphs == "all":
            pm.MvNormal("y", 0, tau=ggm.SparsePrecision("K", 5, r, tau, scale=1), observed=MARKS)
        else:
            cov = ggm.HyperInverseWishart("cov", ggm.DecomposableGraph("graph", 5, r), tau=tau)
            pm.MvNormal("y", 0, cov, observed=MARKS)
        found = ggm.saem(random_seed=1, progressbar=False)
    expected = MAXIMUM_LIKELIHOOD["marks"]["paper_prior"]
    if graphs == "all":
        on_table = ggm.saem(MARKS, graphs="all", random_seed=1, progressbar=False)
        expected = on_table.tau, on_table.r
    np.testing.assert_allclose((found.tau, found.r), expected, rtol=0.08)


def plain_model(tau=1.0, extra=lambda graph, tau, r: None):
    with pm.Model() as model:
        tau, r = pm.Data("tau", tau), pm.Data("r", 0.5)
        graph = ggm.DecomposableGraph("graph", 4, r)
        as_given("y", graph, tau, observed=ROWS)
        extra(graph, tau, r)
    return model


def test_nothing_is_compiled_after_the_start(monkeypatch):
    simulation = ModelSimulation(plain_model(), None, None, np.random.default_rng(1))
    monkeypatch.delattr(pytensor, "function")
    sparse, dense = (simulation.simulate(1.0, r, True).n_edges for r in (0.001, 0.999))
    assert sparse < 3 < 5 < dense


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
@pytest.mark.skipif(not hasattr(optimization, "freeze_model"), reason="PyMC 5 has no frozen model.")
def test_a_frozen_model_has_the_tau_of_the_model_whose_r_is_held():
    frozen = optimization.freeze_model(plain_model())
    found = ggm.saem(frozen, random_seed=1, progressbar=False)
    taus = np.geomspace(0.3, 5, 300)
    weights = logsumexp(log_likelihoods(ROWS, taus) + log_prior(4, 0.5), axis=1)
    assert frozen["tau"].get_value() == found.tau == pytest.approx(taus[weights.argmax()], rel=0.03)


def second_table(graph, tau):
    as_given("z", graph, tau, observed=ROWS)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"tau": np.array(1)}, {}, "only integers"),
        ({}, {"tau": "r"}, "tau='r' is not a scalar pm.Data"),
        ({}, {"tau": 1.0, "r": 0.5}, "nothing to estimate"),
        ({}, {"r": 2.0}, "r must lie strictly"),
        ({"extra": lambda g, tau, r: pm.Normal("x", tau)}, {}, "other than as tau"),
        ({"extra": lambda g, tau, r: second_table(g, 2 * tau)}, {}, "other than as tau"),
        ({"extra": lambda g, tau, r: as_given("z", g, tau, tau, observed=ROWS)}, {}, "than as tau"),
        ({"extra": lambda g, tau, r: second_table(g, pm.Data("t", 2.0))}, {}, "several tau"),
        ({"extra": lambda g, tau, r: pm.Potential("x", r * g[0, 1])}, {}, "other than as r"),
        ({"extra": lambda g, tau, r: ggm.DecomposableGraph("h", 4, r / 2)}, {}, "other than as r"),
        ({"extra": lambda g, tau, r: ggm.DecomposableGraph("h", 3, r)}, {}, "same n_nodes"),
    ],
)
def test_a_model_whose_m_step_would_be_wrong_is_refused(options, arguments, message):
    with pytest.raises(ValueError, match=message):
        ggm.saem(plain_model(**options), **arguments, progressbar=False)
