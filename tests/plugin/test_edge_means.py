"""The steps' averages over the moves between draws, and when the summaries may use them."""

import numpy as np
import pymc as pm
import pytest
from enumerated import as_given, chordal_graphs, log_likelihoods, log_prior
from scipy.special import softmax

import pymc_ggm as ggm
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.results.container import from_datasets, read_dataset

pytestmark = pytest.mark.every_version

MARKS = ggm.datasets.marks()[:30]
ROWS = ((MARKS - MARKS.mean()) / MARKS.std()).to_numpy()
UPPER = np.triu_indices(5, 1)


@pytest.fixture(scope="module")
def result():
    with pm.Model():
        as_given("y", ggm.DecomposableGraph("G", 5, 0.4), tau=1.0, observed=ROWS)
        pm.MvNormal("z", 0, tau=ggm.SparsePrecision("K", 4, 0.4, 0.3), observed=ROWS[:, :4])
        options = {"graph_metropolis": {"moves": 2000}, "precision_gibbs": {"moves": 200}}
        options |= {"progressbar": False, "compute_convergence_checks": False}
        return pm.sample(400, tune=30, chains=2, cores=1, random_seed=1, **options)


def test_the_averages_are_far_closer_to_enumeration_than_the_draws(result):
    weights = softmax(log_likelihoods(ROWS, 1.0) + log_prior(5, 0.4))
    expected = np.tensordot(weights, chordal_graphs(5), 1)[UPPER]
    found = ggm.edge_probabilities(result, var_name="G").to_numpy()[UPPER]
    errors = read_posterior(result, var_name="G").graphs.pair_probabilities()[1]
    assert errors.max() < 0.25 / 800**0.5
    assert (np.abs(found - expected) < 4 * errors + 1e-4).all()


def test_a_precision_has_averages_of_its_own_size(result):
    graphs = read_posterior(result, var_name="K").graphs
    found, errors = graphs.pair_probabilities()
    shares = (result.posterior["K"].values != 0).mean(axis=(0, 1))[np.triu_indices(4, 1)]
    assert errors.max() < 0.25 / 800**0.5
    np.testing.assert_allclose(found, shares, atol=4 * 0.5 / 800**0.5)


@pytest.mark.parametrize("change", ["thinned", "reordered", "fewer nodes"])
def test_draws_that_were_changed_speak_for_themselves(result, change):
    names = ("posterior", "sample_stats", "observed_data", "constant_data")
    datasets = {name: read_dataset(result, name) for name in names}
    nodes = {"reordered": [4, 0, 1, 2, 3], "fewer nodes": [0, 1, 2]}.get(change, slice(None))
    chosen = dict.fromkeys(datasets["posterior"]["G"].dims[2:], nodes)
    chosen["draw"] = slice(None, None, 1 + (change == "thinned"))
    datasets["posterior"] = datasets["posterior"].isel(chosen)
    found = ggm.edge_probabilities(from_datasets(datasets), var_name="G").to_numpy()
    shares = datasets["posterior"]["G"].mean(["chain", "draw"]).values
    np.testing.assert_allclose(np.nan_to_num(found), shares, atol=1e-12)
