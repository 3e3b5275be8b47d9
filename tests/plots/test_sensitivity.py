import io

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_ggm as ggm
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.results.graph_draws import read_graphs
from pymc_ggm.results.sensitivity import by_new_runs, by_reweighting

plt.switch_backend("agg")

FRETS = ggm.datasets.frets().set_axis(["$^^$", "_b1", "l2", "b2"], axis=1)
ROWS = ((FRETS - FRETS.mean()) / FRETS.std()).to_numpy()
USED = {"tau": 0.5, "r": 0.4}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted():
    return ggm.fit(FRETS, **USED, cores=1, random_seed=1, progressbar=False)


def sample(drawn, prior, *arguments):
    """A model's posterior, with one of tau and r drawn and the other fixed."""
    with pm.Model():
        values = USED | {drawn: prior(drawn, *arguments)}
        graph = ggm.DecomposableGraph("graph", n_nodes=4, r=values["r"])
        ggm.GraphicalNormal("y", graph=graph, tau=values["tau"], observed=ROWS)
        step = pm.Metropolis([values[drawn]])
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return pm.sample(2000, tune=200, chains=1, step=step, random_seed=1, **quiet)


@pytest.fixture(scope="module")
def sampled():
    return sample("r", pm.Beta, 20, 30)


def reweighted(result, parameter):
    return by_reweighting(result, read_graphs(result), parameter, None)


def assert_exact(curves, parameter, tolerance):
    exact = [
        ggm.exact_posterior(FRETS, **USED | {parameter: value}).edge_probabilities.to_numpy()
        for value in curves.values
    ]
    exact = np.array(exact)[:, *np.triu_indices(4, 1)]
    assert np.ptp(exact, axis=0).max() > 2 * tolerance
    assert_allclose(curves.probability, exact, atol=tolerance)
    return (curves.probability - exact)[curves.mcse > 0.005] / curves.mcse[curves.mcse > 0.005]


@pytest.mark.parametrize("parameter", ["tau", "r"])
def test_new_runs_match_enumeration(fitted, parameter):
    with open_workers(1, None, False) as workers:
        options = {"max_effort": 10, "workers": workers, "rng": np.random.default_rng(0)}
        curves = by_new_runs(fitted, read_graphs(fitted), parameter, None, **options)
    assert (curves.method, curves.used, len(curves.values)) == ("new runs", USED[parameter], 5)
    assert 0.4 < assert_exact(curves, parameter, 0.03).std() < 1.8


def test_reweighting_a_drawn_r_matches_enumeration(sampled):
    curves = reweighted(sampled, "r")
    assert (curves.method, len(curves.values)) == ("reweighted draws", 5)
    assert 0.4 < assert_exact(curves, "r", 0.06).std() < 1.8


def test_reweighting_tau_matches_enumeration():
    result = sample("tau", pm.Gamma, 4, 8)
    assert 0.4 < assert_exact(reweighted(result, "tau"), "tau", 0.06).std() < 1.8


def test_values_beyond_the_draws_are_left_out(sampled):
    with pytest.warns(UserWarning, match="r = 0.999 is left out"):
        (ax,) = ggm.plot_sensitivity(sampled, tau=[], r=[0.3, 0.5, 0.999])
    assert_allclose(ax.get_xticks(), [0.3, 0.5])


def test_plot_names_the_edges_that_move(fitted):
    axes = ggm.plot_sensitivity(fitted, tau=[0.5, 5], r=[0.1, 0.4])
    plt.savefig(io.BytesIO(), format="raw", dpi=30)
    assert [ax.get_xticks().tolist() for ax in axes] == [[0.5, 5], [0.1, 0.4]]
    named = [text.get_text() for text in axes[1].get_legend().get_texts()]
    assert len(named) == 4 and "l2 – b2" not in named and "$^^$ – l2" in named


def test_other_plots_read_a_models_result(sampled):
    probability = ggm.edge_probabilities(sampled).to_numpy()
    lines = ggm.plot_graph(sampled).collections[0]
    assert len(lines.get_paths()) == (probability > 0.5).sum() // 2
    assert_allclose(
        ggm.plot_edge_probabilities(sampled).images[0].get_array().filled(0), probability
    )
    assert len(ggm.plot_top_graphs(sampled, 2)) == 2
    assert ggm.plot_chain_agreement(sampled).get_title().startswith("Largest gap: 0.0")


def test_refusals(fitted):
    with pytest.raises(ValueError, match="r must lie strictly between 0 and 1, got 1"):
        ggm.plot_sensitivity(fitted, r=[0.5, 1])
    result = ggm.fit(FRETS, prior="carvalho_scott", cores=1, random_seed=1, progressbar=False)
    with pytest.raises(ValueError, match="no single tau or r"):
        ggm.plot_sensitivity(result)
