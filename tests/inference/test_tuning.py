"""Chains that agree before any has met a light mode must be heated until they meet it."""

import networkx as nx
import numpy as np
import pytest
import stated

import pymc_ggm as ggm
from pymc_ggm.chordal.bitset import pack
from pymc_ggm.samplers.decomposable import engine, warm_up
from pymc_ggm.samplers.decomposable.moves.table import shares_of

# The truth is a cycle, which the check of decomposable graphs notices.
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot leave a cycle open:pymc_ggm.DataWarning")
QUIET = {"cores": 1, "progressbar": False}

# A cycle of four needs one of its two chords. Flips can only change it by way of having both, which
# this prior makes very rare. The lighter chord has a probability of 1 / 6.
CYCLE = nx.to_numpy_array(nx.cycle_graph(4))
DATA = ggm.Covariance(np.linalg.inv(np.eye(4) - 0.4 * CYCLE), 2000)
R = np.full((4, 4), 1e-6)
R[[0, 2], [2, 0]] = 5e-6
HEAVY, LIGHT = (
    nx.to_numpy_array(nx.Graph([*nx.cycle_graph(4).edges, chord]), range(4))
    for chord in [(0, 2), (1, 3)]
)


def light_chord(monkeypatch, n_finders, seed, **options):
    """Give its probability and error, where only so many chains' warm-ups meet its mode."""
    finds = iter([True] * n_finders + [False] * 4)

    def starts(own, present):
        return [pack(HEAVY), pack(LIGHT if next(finds) else HEAVY)]

    monkeypatch.setattr(warm_up, "_starts", starts)
    monkeypatch.setattr(engine, "shares_of", lambda *names: shares_of("flip"))
    result = stated.fit(DATA, tau=1, r=R, random_seed=seed, **QUIET, **options)
    errors = ggm.diagnose(result)["mcse"].filter(like=" -- ")
    return ggm.edge_probabilities(result).iloc[1, 3], errors.max()


@pytest.fixture(scope="module")
def exact():
    return ggm.edge_probabilities(ggm.exact_posterior(DATA, tau=1, r=R)).iloc[1, 3]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_light_mode_that_one_warm_up_meets_gets_its_weight(monkeypatch, exact, seed):
    found, error = light_chord(monkeypatch, 1, seed)
    assert exact > 0.15 and abs(found - exact) < 4 * error < 0.08


def test_a_slow_run_finds_a_light_mode_that_no_warm_up_met(monkeypatch, exact):
    # On so small a table, every run must count as slow.
    monkeypatch.setattr("pymc_ggm.inference.run.QUICK_EFFORT", 0.0)
    monkeypatch.setattr("pymc_ggm.samplers.decomposable.sampler._FREE_TIME", 0.0)
    # A slow run would accept twice the usual error, and might stop after a few visits to the mode.
    found, error = light_chord(monkeypatch, 0, seed=0, target_error=0.008)
    assert abs(found - exact) < 4 * error < 0.08


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
def test_without_that_heat_the_mode_is_missed_and_the_error_is_untrue(monkeypatch, exact):
    monkeypatch.setattr("pymc_ggm.inference.run.QUICK_EFFORT", 0.0)
    monkeypatch.setattr("pymc_ggm.samplers.decomposable.sampler._FREE_TIME", 0.0)
    monkeypatch.setattr("pymc_ggm.samplers.decomposable.sampler._FEW_RUNGS", 0)
    found, error = light_chord(monkeypatch, 0, seed=0)
    assert exact - found > 0.1 > 10 * error


def test_a_posterior_that_is_mostly_one_graph_ends_early():
    """That graph's running score drifts in its last digits, which is not slow mixing."""
    path = ggm.Covariance(0.5 ** np.abs(np.subtract.outer(range(6), range(6))), 200)
    result = stated.fit(path, tau=1, r=0.3, random_seed=1, max_effort=3, **QUIET)
    lp = result.sample_stats["lp"].values
    assert np.isclose(lp, lp.max(), rtol=1e-9).mean() > 0.5
    assert result.posterior.attrs["effort"] < 0.5


def test_an_easy_table_is_not_heated():
    result = stated.fit(ggm.datasets.marks(), tau=1, r=0.3, random_seed=1, **QUIET)
    assert result.sample_stats["temperatures"].max() == 1 and result.posterior.attrs["effort"] < 0.5
