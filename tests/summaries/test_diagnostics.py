"""Monte Carlo errors against known ones, and the warning on chains of known quality."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from enumerated import sample
from known_results import adjacency, exact_result, result_of

import pymc_ggm as ggm
from pymc_ggm.inference.mixing import edge_errors, seed_gap


def switching(shape, rate, seed):
    """Stationary 0 or 1 chains along axis 1, which switch with the probability ``rate``."""
    rng = np.random.default_rng(seed)
    flips = rng.random(shape) < rate
    flips[:, 0] = rng.random(flips[:, 0].shape) < 0.5
    return flips.cumsum(axis=1) % 2


def as_lists(present):
    return np.where(present, np.arange(present.shape[-1]), -1)


def as_stars(present):
    """Join node 0 to node k + 1 wherever ``present[..., k]``."""
    n_nodes = present.shape[-1] + 1
    graphs = np.zeros((*present.shape[:2], n_nodes, n_nodes), np.int8)
    graphs[..., 0, 1:] = graphs[..., 1:, 0] = present
    return graphs


@pytest.mark.parametrize(
    ("chains", "rate"), [(4, 0.5), (4, 0.05), (4, 0.005), (4, 0.0003), (2, 0.05), (1, 0.1)]
)
def test_the_error_is_that_of_the_estimates_about_the_truth(chains, rate):
    errors = edge_errors(as_lists(switching((chains, 500, 600), rate, seed=1)))
    lags = np.abs(np.subtract.outer(np.arange(500), np.arange(500)))
    expected = np.sqrt(0.25 * ((1 - 2 * rate) ** lags).mean() / chains)
    assert 0.9 < np.sqrt(np.mean(errors.mcse**2)) / expected < 1.2


def test_stuck_chains_have_the_error_of_one_draw_each():
    present = np.broadcast_to(np.array([[1, 1], [1, 0], [1, 0], [1, 0]])[:, None], (4, 100, 2))
    errors = edge_errors(as_lists(present))
    np.testing.assert_allclose(errors.probability, [1, 0.25])
    np.testing.assert_allclose(errors.mcse, [0, np.std([1, 0, 0, 0], ddof=1) / 2])
    np.testing.assert_allclose(errors.chain_gap, [0, 1])


def test_the_seed_gap_is_exceeded_one_time_in_twenty():
    mcse = np.linspace(0, 0.05, 40)
    runs = np.random.default_rng(0).normal(0, mcse, (2, 20_000, 40))
    expected = np.quantile(np.abs(runs[0] - runs[1]).max(axis=1), 0.95)
    assert seed_gap(mcse) == pytest.approx(expected, abs=0.008)


def test_an_edge_that_splits_the_chains_is_the_worst_case():
    graphs = np.repeat([[adjacency(4, (0, 1), (2, 3))], [adjacency(4, (0, 2), (2, 3))]], 200, 1)
    with pytest.warns(ggm.ConvergenceWarning) as caught:
        table = ggm.diagnose(result_of(graphs))
    for words in ("0 -- 1", "differ on it by 1.00", "ggm.resume", "max_effort", "graphs='all'"):
        assert words in str(caught[0].message)
    assert list(table.index) == ["n_edges", "log_posterior", "0 -- 1", "0 -- 2", "2 -- 3"]
    assert table.loc["0 -- 1"].tolist() == [0.5, 0.5, 1, np.inf, 1]
    assert table.loc["2 -- 3"].tolist() == [1, 0, 0, 1, 400]
    assert not ggm.diagnose(result_of(graphs), warn=False).attrs["converged"]


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 200), (1, 500), (4, 100)])
def test_well_mixed_chains_never_warn(chains, draws):
    for seed in range(3):
        result = exact_result(ggm.datasets.marks(), chains=chains, draws=draws, seed=seed)
        assert ggm.diagnose(result).attrs["converged"]


def chain_of_three(n_rows):
    return np.random.default_rng(0).normal(size=(n_rows, 3)).cumsum(axis=1)


def test_a_constant_edge_count_does_not_warn():
    either = switching((4, 500, 1), 0.5, seed=0)
    table = ggm.diagnose(result_of(as_stars(np.concatenate([either, 1 - either], axis=2))))
    assert table.loc["n_edges"].tolist() == [1, 0, 0, 1, 2000]


def test_chains_that_never_moved_are_checked_against_the_posterior():
    path = np.tile(adjacency(3, (0, 1), (1, 2)), (4, 100, 1, 1))
    drifting = {"lp": -500 + 1e-10 * np.arange(400.0).reshape(4, 100)}
    certain = result_of(path, chain_of_three(2000), stats=drifting, r=0.001)
    assert ggm.diagnose(certain).attrs["converged"]
    with pytest.warns(ggm.ConvergenceWarning, match="holds others like it"):
        ggm.diagnose(result_of(path, chain_of_three(8)))
    with pytest.warns(ggm.ConvergenceWarning, match="above that of the draws"):
        assert not ggm.diagnose(result_of(0 * path, chain_of_three(500))).attrs["converged"]


def test_a_step_that_cannot_move_a_graph_is_not_diagnosed():
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", n_nodes=3, r=0.3)
        ggm.GraphicalNormal("y", graph=graph, tau=1.0, observed=chain_of_three(500))
        # PyMC 5's Metropolis hands int64 to compiled code that expects the graph's int8.
        in_python = {"mode": "FAST_COMPILE"}
        step = pm.Metropolis(scaling=0.01, tune_interval=10**6, compile_kwargs=in_python)
    result = sample(model, 30, tune=0, step=step)
    assert not result["posterior"]["graph"].any()
    with pytest.raises(ValueError, match="not made by a step of pymc_ggm"):
        ggm.diagnose(result)


def test_statistics_under_the_prefix_of_a_zarr_trace_are_read():
    stats = {"sampler_0__accept": 1, "sampler_1__temperatures": 5, "sampler_1__round_trips": 0}
    stats |= {"sampler_1__log_posterior": np.arange(100.0)}
    stats = {name: np.broadcast_to(values, (2, 100)) for name, values in stats.items()}
    with pytest.warns(ggm.ConvergenceWarning, match="log posterior has an R-hat.*no round trip"):
        ggm.diagnose(result_of(as_stars(np.ones((2, 100, 12))), stats=stats))


def test_a_parameter_of_the_rows_is_judged():
    result = exact_result(ggm.datasets.marks(), draws=300)
    apart = np.random.default_rng(0).normal(size=(2, 300)) + np.array([[5], [8]])
    result["posterior"]["nu"] = xr.DataArray(apart, dims=("chain", "draw"))
    with pytest.warns(ggm.ConvergenceWarning, match="parameter nu has an R-hat"):
        assert ggm.diagnose(result).loc["nu", "mean"] == pytest.approx(apart.mean())


def test_both_runs_warn_whenever_they_are_far_apart():
    far_apart = 0
    for seed, rate in enumerate(np.geomspace(0.001, 0.05, 12)):
        runs = as_stars(switching((8, 300, 12), rate, seed)).reshape(2, 4, 300, 13, 13)
        if np.ptp(runs.mean(axis=(1, 2)), axis=0).max() > 0.15:
            far_apart += 1
            for run in runs:
                with pytest.warns(ggm.ConvergenceWarning, match="could differ"):
                    ggm.diagnose(result_of(run))
    assert far_apart >= 6


def test_the_advice_says_how_much_more_effort_and_how_many_verdicts_could_change():
    present = np.ones((4, 300, 3))
    present[0, :130, 1] = 0
    rows = np.random.default_rng(0).normal(size=(500, 4))
    rows[:, 1:] += rows[:, :1]
    result = result_of(as_stars(present), rows)
    with pytest.warns(ggm.ConvergenceWarning) as caught:
        gap = ggm.diagnose(result).attrs["seed_gap"]
    n_fragile = ggm.edge_summary(result)["fragile"].sum()
    assert gap > 0.2 and 0 < n_fragile < 6
    # Errors fall as the root of the effort, and the advice aims at a gap of 0.1.
    for advice in (str(caught[0].message), " ".join(ggm.summary(result).sections["Next"])):
        assert f"at least {np.ceil((gap / 0.1) ** 2):.0f} times the effort" in advice
        assert f"{n_fragile} of 6 verdicts could change" in advice


def test_overall_rows_are_those_of_arviz():
    result = exact_result(ggm.datasets.marks(), draws=300)
    row, lp = ggm.diagnose(result).loc["log_posterior"], result["sample_stats"]["lp"].values
    expected = [float(az.rhat(lp)), float(az.ess(lp))]
    assert [row.r_hat, row.ess] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("shape", "stats", "message"),
    [
        ((4, 1), {}, "needs 20 draws"),
        ((2, 10), {}, "needs 20 draws"),
        ((1, 100), {}, "One chain cannot show"),
        ((4, 100), {"lp": np.arange(100.0)}, "log posterior has an R-hat"),
        ((2, 100), {"temperatures": 5, "round_trips": 0}, "no round trip"),
    ],
)
def test_agreement_that_proves_little_is_not_trusted(shape, stats, message):
    stats = {name: np.broadcast_to(values, shape) for name, values in stats.items()}
    with pytest.warns(ggm.ConvergenceWarning, match=message):
        ggm.diagnose(result_of(as_stars(np.ones((*shape, 12))), stats=stats))


def test_round_trips_vouch_for_a_single_chain():
    stats = {"temperatures": np.full((1, 100), 5), "round_trips": np.arange(100)[None] % 2}
    rows = np.random.default_rng(0).normal(size=(500, 13))
    rows[:, 1:] += rows[:, :1]
    table = ggm.diagnose(result_of(as_stars(np.ones((1, 100, 12))), rows, stats=stats, r=1e-6))
    assert table.loc["round_trips", "mean"] == 50
