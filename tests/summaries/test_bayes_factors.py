import numpy as np
import pytest
import stated

import pymc_ggm as ggm

QUIET = {"random_seed": 1, "progressbar": False}


def one_factor(n_rows):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n_rows, 1)) + rng.normal(size=(n_rows, 5))


def test_r_at_one_leaves_overwhelming_evidence_present():
    with pytest.warns(UserWarning, match="boundary r = 1"):
        result = stated.fit(one_factor(3000), **QUIET)
    assert ggm.edge_summary(result)["verdict"].tolist() == ["present"] * 10


def test_an_edge_that_only_the_prior_keeps_is_undecided():
    rows = one_factor(3000)
    rows[:, 4] = np.random.default_rng(1).normal(size=3000)
    table = ggm.edge_summary(stated.fit(rows, tau=1.0, r=1 - 1e-12, draws=200, **QUIET))
    assert (table["probability"] > 0.999).all()
    assert (table["verdict"] == np.where(table["node_bis"] == 4, "undecided", "present")).all()


def test_r_near_zero_gives_bounds_on_the_factors_of_enumeration():
    rows, fixed = np.random.default_rng(0).normal(size=(20_000, 5)), {"tau": 1.0, "r": 1e-9}
    table = ggm.edge_summary(stated.fit(rows, draws=200, **fixed, **QUIET))
    exact = ggm.exact_posterior(rows, **fixed).edge_probabilities.to_numpy()
    expected = exact[table["node"], table["node_bis"]] / fixed["r"]
    assert table["bound"].all() and (table["bayes_factor"] >= expected).all()
    assert (table["verdict"] == "absent").sum() > 7
