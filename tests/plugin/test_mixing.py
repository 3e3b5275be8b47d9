"""A step sizes its draws by a pilot run, and warns when they mix too slowly."""

import ast
import logging
import re

import numpy as np
import pymc as pm
import pytest
from enumerated import as_given, correlated_rows, sample
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_ggm as ggm
from pymc_ggm.inference import pilot
from pymc_ggm.plugin.steps.base import MixingMonitor

UNCOMPILED = {"mode": "FAST_COMPILE"}


def warnings_of(series, draws=None):
    monitor = MixingMonitor("graph", "graph_metropolis", draws)
    found = (monitor.see(np.array([[0, edge], [edge, 0]], np.int8), 0, 10) for edge in series)
    return [warning.message for warning in found if warning]


@settings(derandomize=True, deadline=None, max_examples=10)
@given(seed=st.integers(0, 10**6), share=st.floats(0.1, 0.9))
def test_independent_draws_never_warn_and_sticky_ones_warn_once(seed, share):
    rng = np.random.default_rng(seed)
    assert not warnings_of(rng.random(2100) < share)
    sticky = np.repeat(np.arange(20) % 2, rng.integers(70, 130, 20))
    [message] = warnings_of(sticky)
    assert "mixes slowly" in message and "graph_metropolis={'moves'" in message
    assert not warnings_of(sticky, draws=100_000)


def dense_model():
    rows = correlated_rows(40, 12, seed=1)
    with pm.Model() as model:
        cov = ggm.HyperInverseWishart("cov", ggm.DecomposableGraph("graph", 12, 0.3), tau=1.0)
        pm.MvNormal("y", 0, cov, observed=rows)
    return model


def test_the_pilot_reaches_its_error_and_too_few_moves_are_reported(caplog, monkeypatch):
    def run(draws, **options):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "pymc"):
            result = sample(dense_model(), draws, tune=5, compile_kwargs=UNCOMPILED, **options)
        return result, caplog.text.count("mixes slowly")

    result, n_warnings = run(1000)
    assert n_warnings == 0
    assert ggm.diagnose(result)["mcse"].filter(like=" -- ").max() < 0.03
    assert run(1000, graph_metropolis={"moves": 10})[1] == 2
    # Where the pilot finds that the work allowed is too little, the first draw says so.
    monkeypatch.setattr(pilot, "_MOST_EFFORT_A_DRAW", 1e-6)
    assert run(2)[1] == 2


@pytest.mark.parametrize("explicit", [False, True])
def test_a_clique_that_no_single_edge_leads_to_is_found(explicit):
    items = np.random.default_rng(0).integers(1, 6, (300, 12)).astype(float)
    rows = np.column_stack([items, items[:, :9].mean(axis=1).round(2)])
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", 13, 0.2)
        if explicit:
            pm.MvNormal("y", 0, ggm.HyperInverseWishart("cov", graph, tau=0.1), observed=rows)
        else:
            as_given("y", graph, 0.1, observed=rows)
    result = sample(model, 20, tune=5, compile_kwargs=UNCOMPILED)
    assert result.posterior["graph"][..., 0, [*range(1, 9), 12]].all()


def test_the_advice_for_a_slow_sparse_precision_works(caplog):
    with pm.Model() as model:
        pm.MvNormal("y", 0, tau=ggm.SparsePrecision("K", 30), observed=correlated_rows(40, 30, 1))

    def run(**options):
        caplog.clear()
        with caplog.at_level(logging.WARNING, "pymc"):
            sample(model, 1000, tune=300, chains=1, compile_kwargs=UNCOMPILED, **options)
        return caplog.text

    text = run(precision_gibbs={"moves": 1})
    assert "a chain of 1000 draws would" in text
    name, options = re.search(r"(\w+)=({.*})", text).groups()
    assert "mixes slowly" not in run(**{name: ast.literal_eval(options)})
