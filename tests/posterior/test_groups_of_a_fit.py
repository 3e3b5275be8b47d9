"""What the summaries read of one group in a fit of several."""

import copy

import numpy as np
import pandas as pd
import pytest
import stated
from known_results import Exact

import pymc_ggm as ggm
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.posterior import of_fit
from pymc_ggm.posterior.base import Rerun
from pymc_ggm.posterior.read import read_posterior

DATA = ggm.datasets.marks().iloc[:, :4].assign(site=["north", "south"] * 44)
OPTIONS = {"group": "site", "tau": 1.0, "r": 0.3, "chains": 2, "cores": 1, "random_seed": 1}


@pytest.fixture(scope="module")
def result():
    return stated.fit(DATA, similarity=0.5, draws=200, **OPTIONS)


def test_the_joint_prior_is_simulated_once(result, monkeypatch):
    calls, simulate = [], of_fit.prior_edge_probabilities
    monkeypatch.setattr(
        of_fit, "prior_edge_probabilities", lambda *args: calls.append(1) or simulate(*args)
    )
    of_fit._prior_probabilities.cache_clear()
    pd.testing.assert_frame_equal(ggm.edge_summary(result), ggm.edge_summary(result))
    assert len(calls) == 1


def test_draws_that_are_cut_from_the_posterior_are_cut_from_each_group(result):
    trimmed = copy.deepcopy(result)
    trimmed["posterior"] = result["posterior"].sel(chain=[1], draw=slice(190, None))
    expected = result["posterior_1"]["graph"].values[1, 190:].mean(axis=0)
    np.testing.assert_allclose(ggm.edge_probabilities(trimmed, group="south"), expected)
    assert ggm.sample_precision(trimmed, group="south").sizes["draw"] == 10


def test_new_rows_may_hold_the_column_of_their_group(result):
    rows, bare = DATA.head(3), DATA.head(3).drop(columns="site")
    for summary, more in ((ggm.predict, ["algebra"]), (ggm.log_predictive_density, [])):
        with_it, without = (summary(result, each, *more, group="north") for each in (rows, bare))
        assert with_it.equals(without)
    with pytest.raises(ValueError, match="'age', which the result does not have"):
        ggm.predict(result, rows.assign(age=30), "algebra", group="north")


def test_a_groups_graph_has_the_odds_that_the_others_give_it(result):
    r = read_posterior(result, "north").graph_conditional().prior.r
    other = result["posterior_1"]["graph"].values[0, -1]
    np.testing.assert_allclose(np.triu(r, 1), np.triu(0.5 * 0.3 + 0.5 * other, 1))


def test_sensitivity_follows_the_chosen_group():
    untied = stated.fit(DATA, similarity=0, draws=200, **OPTIONS)
    with open_workers(1, None, False) as workers:
        rerun = Rerun(1.0, workers, np.random.default_rng(0))
        curves = read_posterior(untied, "south").curves("r", np.array([0.8]), rerun)
    exact = Exact.of(DATA[DATA["site"] == "south"].drop(columns="site"), r=0.8)
    expected = np.tensordot(exact.weights, exact.graphs, 1)[np.triu_indices(4, 1)]
    probability, mcse = curves.posteriors[0].pair_probabilities()
    assert (np.abs(probability - expected) < 4 * mcse + 1e-3).all()
