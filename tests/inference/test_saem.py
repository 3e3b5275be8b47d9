import warnings
from itertools import count

import numpy as np
import pytest
import stated
from known_results import table_and_prior
from reference import MAXIMUM_LIKELIHOOD
from scipy.special import expit, logit

import pymc_ggm as ggm
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.data.table import prepare
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.inference.exact import ExactSimulation
from pymc_ggm.inference.saem import Path
from pymc_ggm.samplers.decomposable.engine import Engine

MARKS = ggm.datasets.marks()


def shortfall(name, found, normalize=False):
    """Give the log likelihood that an estimate lacks, by enumeration."""
    data = getattr(ggm.datasets, name)()
    best = MAXIMUM_LIKELIHOOD[name]["normalized_prior" if normalize else "paper_prior"]
    top, reached = (
        ggm.exact_posterior(data, tau=tau, r=r, normalize=normalize).log_evidence
        for tau, r in (best, (found.tau, found.r))
    )
    return top - reached


@pytest.fixture
def by_sampling(monkeypatch):
    """Simulate with the moves, as on tables that are too large to enumerate."""
    monkeypatch.setattr(ExactSimulation, "serves", lambda *_: False)


def assert_reaches_the_maximum(name, seed):
    data = getattr(ggm.datasets, name)()
    found = ggm.saem(data, tau_start=(0.001, 100)[seed % 2], random_seed=seed, cores=1)
    assert found.settled and not found.r_at_boundary
    assert shortfall(name, found) < 0.005


@pytest.mark.quick
@pytest.mark.parametrize("name", ["fowl_bones", "marks"])
@pytest.mark.parametrize("start", range(2))
def test_exact_steps_reach_the_exact_maximum_from_far_away(name, start):
    assert_reaches_the_maximum(name, start)


@pytest.mark.parametrize("name", ["fowl_bones", "marks"])
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.quick), 1, 2, 3])
def test_sampled_steps_reach_the_exact_maximum_from_far_away(by_sampling, name, seed):
    assert_reaches_the_maximum(name, seed)


def test_an_exact_step_has_the_slopes_of_the_log_evidence():
    """Fisher's identity ties the mean statistics to the slopes in log tau and in logit r."""
    known = {"delta": 2.5, "forbidden": [(0, 1)], "max_clique": 3}
    table, prior = table_and_prior(MARKS, None, known)
    simulation = ExactSimulation(prior.at(None, None), [Scatter(table.scatter, table.n)])
    found = simulation.simulate(3.0, 0.3, False)

    def height(by_tau, by_r):
        tau, r = 3 * np.exp(by_tau), expit(logit(0.3) + by_r)
        return ggm.exact_posterior(MARKS, tau=tau, r=r, **known).log_evidence

    assert simulation.log_evidence()[1] == pytest.approx(height(0, 0))
    slopes = [(height(*step) - height(*-step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert slopes == pytest.approx([(found.tau_count - 3 * found.trace) / 2, found.n_edges - 3])


def test_frets_heads_are_at_the_boundary():
    with pytest.warns(UserWarning, match="boundary r = 1"):
        found = ggm.saem(ggm.datasets.frets(), random_seed=1)
    assert found.r_at_boundary and 0.98 < found.r < 1
    assert found.tau == pytest.approx(MAXIMUM_LIKELIHOOD["frets"]["paper_prior"][0], rel=0.02)


def test_the_normalised_m_step():
    found = ggm.saem(MARKS, normalize=True, random_seed=1)
    assert found.r == pytest.approx(MAXIMUM_LIKELIHOOD["marks"]["normalized_prior"][1], abs=0.01)
    assert shortfall("marks", found, normalize=True) < 0.005


@pytest.mark.parametrize("fixed", [{"tau": 1.0}, {"r": 0.4}, {"r": np.full((5, 5), 0.4)}])
def test_one_parameter_can_be_held(fixed):
    found, exact = ggm.saem(MARKS, random_seed=1, **fixed), ggm.exact_posterior(MARKS, **fixed)
    assert found.tau == pytest.approx(exact.tau, rel=0.01)
    assert np.mean(found.r) == pytest.approx(np.mean(exact.r), abs=0.01)


def test_a_drawn_trace_gives_the_same_tau():
    found = ggm.saem(MARKS, r=0.4, trace="draw", random_seed=1)
    assert found.tau == pytest.approx(ggm.exact_posterior(MARKS, r=0.4).tau, rel=0.02)


@pytest.mark.quick
def test_the_papers_schedule():
    found = ggm.saem(ggm.datasets.fowl_bones(), schedule="paper", random_seed=1)
    path = found.trajectory
    assert dict(path.sizes) == {"iteration": 300, "start": 1}
    np.testing.assert_allclose(path.tau, path.tau_count / path["trace"])
    assert path.n_edges[:100].values.tolist() == path.n_edges[:100].round().values.tolist()
    assert shortfall("fowl_bones", found) < 0.5


def test_backward_selection_finds_the_butterfly_of_the_marks():
    table = prepare(MARKS)
    prior, evidence = (
        GraphPrior(Constraints.none(5), 0.5),
        SufficientStatistics(table.scatter, 88, 1.0, 1.0),
    )
    graph = Engine(prior, [evidence], "auto", np.random.default_rng(0)).backward_selection()
    np.testing.assert_array_equal(graph, ggm.exact_posterior(MARKS, tau=1, r=0.5).adjacency(0))


def test_too_little_effort_is_reported():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ggm.saem(MARKS, tau_start=100, max_effort=0.001, random_seed=1)
    assert not found.settled
    assert any(each.category is ggm.ConvergenceWarning for each in caught)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"tau": 1, "r": 0.5}, "nothing to estimate"),
        ({"tau_start": -1}, "tau_start.*-1"),
        ({"r_start": 1}, "r_start.*1"),
        ({"schedule": "fast"}, "schedule.*fast"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ValueError, match=words):
        ggm.saem(MARKS, **arguments)


@pytest.fixture
def ctrl_c_in_the_third_block(monkeypatch):
    calls, iterate = count(), Path.iterate

    def interrupted(path, *args):
        # The first start has finished that block.
        if next(calls) == 9:
            raise KeyboardInterrupt
        iterate(path, *args)

    monkeypatch.setattr(Path, "iterate", interrupted)


def test_ctrl_c_keeps_the_estimates_so_far(ctrl_c_in_the_third_block):
    with pytest.warns(ggm.ConvergenceWarning) as caught:
        found = ggm.saem(ggm.datasets.fowl_bones(), cores=1, random_seed=1)
    assert "after 20 iterations" in str(caught[0].message) and not found.settled
    assert found.trajectory["tau_by_start"].shape == (4, 20) and 0.5 < found.tau < 1


def test_ctrl_c_in_the_saem_of_a_fit_gives_a_result_to_resume(ctrl_c_in_the_third_block):
    with pytest.warns(ggm.ConvergenceWarning):
        result = stated.fit(ggm.datasets.fowl_bones(), cores=1, random_seed=1)
    assert result["posterior"].attrs["interrupted"]
    assert result["constant_data"]["tau"] == result["saem"]["tau"][19]
    longer = ggm.resume(result, draws=1000, cores=1)
    assert longer["saem"]["tau"].size > 20
    assert ggm.diagnose(longer).attrs["converged"]


@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
@pytest.mark.parametrize("n_nodes", [2, 3])
def test_an_r_with_a_prior_of_its_own_is_not_at_the_boundary(n_nodes):
    noise = np.random.default_rng(0).normal(size=(300, n_nodes))
    empty, full = (
        ggm.saem(data, graphs="all", cores=1, random_seed=1)
        for data in (noise, MARKS.iloc[:, :n_nodes])
    )
    assert not empty.r_at_boundary and not full.r_at_boundary
    assert 0.1 < empty.r < full.r < 0.9


def test_warnings_point_at_the_call():
    with pytest.warns(UserWarning) as caught:
        ggm.fit(
            MARKS.iloc[:, 2:], max_effort=0.01, draws=20, cores=1, random_seed=1, **stated.PAPER
        )
    assert any("boundary" in str(each.message) or "settled" in str(each.message) for each in caught)
    assert {each.filename for each in caught} == {__file__}
