import io

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import stated
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.posterior.base import Rerun
from pymc_ggm.posterior.read import read_posterior

plt.switch_backend("agg")

FRETS = ggm.datasets.frets().set_axis(["$^^$", "_b1", "l2", "b2"], axis=1)
TABLE = prepare(FRETS)
ROWS = TABLE.rows
USED = {"tau": 0.5, "r": 0.4}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted():
    return stated.fit(FRETS, **USED, cores=1, random_seed=1, progressbar=False)


@pytest.fixture(scope="module")
def sampled():
    with pm.Model():
        tau, r = pm.Gamma("tau", 4, 8), pm.Beta("r", 20, 30)
        graph = ggm.DecomposableGraph("graph", n_nodes=4, r=r)
        ggm.GraphicalNormal("y", graph=graph, tau=tau, mu=0, scale=1, observed=ROWS)
        step = pm.Metropolis([tau, r], blocked=True, S=np.array([0.5, 0.3]))
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return pm.sample(2000, tune=100, chains=1, step=step, random_seed=1, **quiet)


def enumerated(parameter, value, others):
    """Edge probabilities, averaged over equally probable values of the other parameter."""
    other = "r" if parameter == "tau" else "tau"
    fits = [
        ggm.exact_posterior(TABLE, **{parameter: value, other: each}, normalize=True)
        for each in others
    ]
    weights = softmax([each.log_evidence for each in fits])
    return weights @ [each.probability @ each.edges for each in fits]


def assert_exact(curves, parameter, others, tolerance):
    exact = np.array([enumerated(parameter, value, others) for value in curves.values])
    probability, mcse = np.swapaxes([x.pair_probabilities() for x in curves.posteriors], 0, 1)
    assert len(exact) == 5 and np.ptp(exact, axis=0).max() > 1.5 * tolerance
    assert_allclose(probability, exact, atol=tolerance)
    noisy = mcse > mcse.max() / 3
    assert 0.4 < np.sqrt(np.mean(((probability - exact)[noisy] / mcse[noisy]) ** 2)) < 1.8


@pytest.mark.parametrize(("parameter", "other"), [("tau", "r"), ("r", "tau")])
def test_new_runs_match_enumeration(fitted, parameter, other):
    with open_workers(1, None, False) as workers:
        options = {"max_effort": 0.3, "workers": workers, "rng": np.random.default_rng(0)}
        curves = read_posterior(fitted).curves(parameter, None, Rerun(**options))
    assert curves.used == USED[parameter]
    assert_exact(curves, parameter, [USED[other]], 0.03)


@pytest.mark.parametrize(
    ("parameter", "others_prior"), [("tau", stats.beta(20, 30)), ("r", stats.gamma(4, scale=1 / 8))]
)
def test_reweighting_matches_enumeration_with_quadrature(sampled, parameter, others_prior):
    curves = read_posterior(sampled).curves(parameter, None, None)
    assert_exact(curves, parameter, others_prior.ppf((np.arange(15) + 0.5) / 15), 0.055)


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


def test_from_the_boundary_r_goes_inwards():
    with pytest.warns(UserWarning):
        result = stated.fit(
            FRETS, tau=1.0, draws=100, max_effort=0.5, cores=1, random_seed=1, progressbar=False
        )
    (ax,) = ggm.plot_sensitivity(result, tau=[], max_effort=0.1)
    assert ax.get_xticks()[0] == 0.5 and ax.get_xticks()[-1] == float(result.constant_data["r"])


def test_other_plots_read_a_models_result(sampled):
    probability = ggm.edge_probabilities(sampled).to_numpy()
    lines = ggm.plot_graph(sampled, threshold=0.5).collections[0]
    assert len(lines.get_paths()) == (probability > 0.5).sum() // 2
    assert_allclose(
        ggm.plot_edge_probabilities(sampled).images[0].get_array().filled(0), probability
    )
    assert len(ggm.plot_top_graphs(sampled, 2)) == 2
    assert ggm.plot_chain_agreement(sampled).get_title().startswith("Largest gap: 0.0")


def test_refusals(fitted):
    with pytest.raises(ValueError, match="r must lie strictly between 0 and 1, got 1"):
        ggm.plot_sensitivity(fitted, r=[0.5, 1])
    result = stated.fit(
        FRETS, prior="carvalho_scott", draws=200, cores=1, random_seed=1, progressbar=False
    )
    with pytest.raises(ValueError, match="no single tau or r"):
        ggm.plot_sensitivity(result)
