import inspect
import multiprocessing
import os
import subprocess
import sys
import warnings
from concurrent.futures import Future, ProcessPoolExecutor

import numpy as np
import psutil
import pytest
import stated
from reference import POSTERIORS
from scipy import stats
from scipy.special import logsumexp

import pymc_ggm as ggm
from pymc_ggm.api.fit import FitOptions
from pymc_ggm.data.roles import TableOptions
from pymc_ggm.gaussian.score import SufficientStatistics, log_marginal_likelihood
from pymc_ggm.inference.run import Goal
from pymc_ggm.samplers.decomposable.engine import METHODS
from pymc_ggm.samplers.protocol import PriorOptions

MARKS = ggm.datasets.marks()
FIXED = {"tau": 1.0, "r": 0.5, "random_seed": 1}


def upper(result):
    matrix = np.asarray(ggm.edge_probabilities(result))
    return matrix[np.triu_indices(len(matrix), 1)]


def same_draws(one, other):
    return all(
        np.array_equal(one[group][name], other[group][name])
        for group, name in [("posterior", "graph"), ("sample_stats", "lp"), ("constant_data", "r")]
    )


class Inline:
    """An executor that runs each task at once, after a hook."""

    def __init__(self, hook=lambda task: None):
        self.hook = hook

    def submit(self, function, task, *args):
        self.hook(task)
        future = Future()
        future.set_result(function(task, *args))
        return future


# Frets's heads form a cycle of four, which the check of decomposable graphs notices.
@pytest.mark.filterwarnings("ignore:.*cannot leave a cycle open:pymc_ggm.DataWarning")
@pytest.mark.parametrize(
    ("name", "step"),
    [(name, step) for name in ("marks", "fowl_bones") for step in METHODS]
    + [(name, "auto") for name in ("frets_jones", "frets_carvalho_scott")],
)
def test_edge_probabilities_are_exact(name, step):
    exact = POSTERIORS[name]
    data = getattr(ggm.datasets, exact["dataset"])()
    result = stated.fit(data, step=step, draws=3000, random_seed=1, **exact["arguments"])
    np.testing.assert_allclose(upper(result), exact["edge_probabilities"], atol=0.02)


@pytest.mark.parametrize("step", METHODS)
def test_the_law_over_all_61_graphs(step):
    data = ggm.datasets.frets()[:8]
    exact = ggm.exact_posterior(data, tau=3, r=0.4)
    result = stated.fit(data, tau=3, r=0.4, step=step, draws=2000, moves=150, random_seed=1)
    graphs = result.posterior["graph"].values
    seen = np.array([(graphs == exact.adjacency(k)).all(axis=(2, 3)).sum() for k in range(61)])
    cells = np.where(exact.probability * 8000 < 10, 61, np.arange(61))
    seen, expected = np.bincount(cells, seen), np.bincount(cells, exact.probability * 8000)
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_prior_knowledge():
    cycle = [("mechanics", "vectors"), ("vectors", "algebra"), ("algebra", "statistics"), (4, 0)]
    knowledge = {"required": cycle, "forbidden": [("algebra", "analysis")], "max_clique": 3}
    result = stated.fit(MARKS, target_error=0.004, **FIXED, **knowledge)
    exact = ggm.exact_posterior(MARKS, tau=1.0, r=0.5, **knowledge)
    np.testing.assert_allclose(upper(result), upper(exact), atol=0.02)


def test_a_missing_cell_matches_quadrature():
    rows = MARKS.to_numpy(float)[:10, :3].copy()
    rows[0, 1] = np.nan
    with pytest.warns(ggm.DataWarning, match="1 missing cell"):
        result = stated.fit(rows, cores=1, **FIXED)
    scaled = (rows - np.nanmean(rows, axis=0)) / np.nanstd(rows, axis=0, ddof=1)
    graphs = ggm.exact_posterior(rows[1:], tau=1, r=0.5).adjacency(np.arange(8))
    grid, scores = np.linspace(-15, 15, 601), []
    for value in grid:
        scaled[0, 1] = value
        evidence = SufficientStatistics(9 * np.cov(scaled.T), 10, 1.0, 1.0)
        scores.append([log_marginal_likelihood(graph, evidence) for graph in graphs])
    weights = np.exp(scores - logsumexp(scores))
    exact = np.tensordot(weights.sum(axis=0), graphs, 1)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(upper(result), exact, atol=0.025)
    cells = result["imputed"]["value"].values.astype(float)
    for power in (1, 2):
        batches = (cells**power).reshape(40, -1).mean(axis=1)
        assert abs(batches.mean() - weights.sum(axis=1) @ grid**power) < 4 * stats.sem(batches)


@pytest.fixture(scope="module")
def estimated():
    return stated.fit(MARKS, random_seed=3, cores=1)


@pytest.mark.quick
def test_the_result_holds_what_was_used(estimated):
    graph = estimated.posterior["graph"]
    assert graph.dims == ("chain", "draw", "node", "node_bis") and graph.dtype == np.int8
    assert graph.shape == (4, 1000, 5, 5) and list(graph["node"]) == list(MARKS)
    assert estimated["saem"]["tau"][-1] == estimated.constant_data["tau"]
    assert ggm.diagnose(estimated)["mcse"].iloc[2:].max() <= 1.25 * Goal(1000, 4).error
    used = {name: float(estimated.constant_data[name]) for name in ("tau", "r")}
    exact = ggm.exact_posterior(MARKS, **used)
    np.testing.assert_allclose(upper(estimated), upper(exact), atol=0.03)


@pytest.mark.quick
@pytest.mark.parametrize("draws", range(7, 13))
def test_one_short_chain_gives_its_result(draws):
    with pytest.warns(ggm.ConvergenceWarning, match="needs 20 draws to be judged"):
        result = stated.fit(MARKS, chains=1, draws=draws, moves=5, tune=5, **FIXED)
    assert result.posterior.sizes["draw"] == draws
    assert not ggm.diagnose(result, warn=False).attrs["converged"]


@pytest.mark.quick
@pytest.mark.parametrize("function", [ggm.fit, ggm.saem])
def test_every_argument_is_in_the_signature_and_is_documented(function):
    section = inspect.getdoc(function).split("----------\n")[1].split("\n\n")[0]
    heads = [line.split(" : ")[0] for line in section.splitlines() if not line.startswith(" ")]
    assert set(", ".join(heads).split(", ")) == set(inspect.signature(function).parameters)
    with pytest.raises(TypeError, match="unexpected keyword argument 'grpahs'"):
        function(MARKS, grpahs="all")


@pytest.mark.quick
def test_every_option_of_a_table_or_a_prior_can_be_passed():
    for options in (TableOptions, PriorOptions):
        assert set(inspect.signature(options).parameters) <= set(vars(FitOptions(MARKS)))
    given = FitOptions(MARKS, graphs="all", factors=0, lags=0, r=np.ones((5, 5)), draws=5).stated()
    assert list(given) == ["graphs", "lags", "r", "draws"]


def test_the_seed_alone_decides_the_result(estimated):
    assert same_draws(estimated, stated.fit(MARKS, random_seed=3, cores=2))
    assert not same_draws(estimated, stated.fit(MARKS, random_seed=4))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert same_draws(estimated, stated.fit(MARKS, random_seed=3, executor=pool))


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_gives_the_same_result_after_losing_a_worker(estimated):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victim = psutil.Process(next(iter(client.run(os.getpid).values())))
        executor, submitted = client.get_executor(pure=False), []

        class Losing:
            def submit(self, *args):
                submitted.append(executor.submit(*args))
                if len(submitted) == 12:
                    victim.kill()
                return submitted[-1]

        assert same_draws(estimated, stated.fit(MARKS, random_seed=3, executor=Losing()))
        assert len(submitted) > 12 and not victim.is_running()
        assert same_draws(stated.fit(MARKS, **FIXED), stated.fit(MARKS, executor=client, **FIXED))


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    monkeypatch.setattr("pymc_ggm.inference.run._TASK_EFFORT", 0.01)
    whole = stated.fit(MARKS, **FIXED)

    def interrupt(workers, stage, completed):
        if stage == "Sampling":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(ggm.ConvergenceWarning, match="interrupted"):
        patch.setattr("pymc_ggm.inference.workers.Workers.report", interrupt)
        part = stated.fit(MARKS, **FIXED)
    n_draws = part.posterior.sizes["draw"]
    assert 0 < n_draws < 1000 and part.posterior.attrs["interrupted"]
    np.testing.assert_array_equal(part.posterior["graph"], whole.posterior["graph"][:, :n_draws])
    finished = ggm.resume(part).posterior
    assert finished.sizes["draw"] == 1000 and not finished.attrs["interrupted"]


def test_a_saved_result_goes_on(estimated, tmp_path):
    ggm.save(estimated, tmp_path / "result.nc")
    longer = ggm.resume(ggm.load(tmp_path / "result.nc"), draws=2000)
    assert same_draws(longer, ggm.resume(estimated, draws=2000))
    np.testing.assert_array_equal(longer.posterior["graph"][:, :1000], estimated.posterior["graph"])
    used = {name: float(longer.constant_data[name]) for name in ("tau", "r")}
    np.testing.assert_allclose(upper(longer), upper(ggm.exact_posterior(MARKS, **used)), atol=0.02)


def test_a_short_run_warns_and_can_run_on_to_its_target():
    data = ggm.simulate(20, 100, delta=3, n_edges=30, random_seed=1).data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ggm.DataWarning)
        with pytest.warns(ggm.ConvergenceWarning, match="depend on the seed"):
            short = stated.fit(data, tau=1, r=0.15, draws=200, max_effort=0.001, random_seed=1)
    assert short.posterior.attrs["effort"] < 0.2
    longer = ggm.resume(short, max_effort=20)
    assert longer.posterior.sizes["draw"] == 200
    assert ggm.diagnose(longer).drop(["n_edges", "log_posterior"])["mcse"].max() < 0.032


def test_more_variables_than_rows_without_dense_draws():
    data = np.random.default_rng(0).normal(size=(20, 70))
    options = {"tau": 1, "r": 0.01, "draws": 200, "random_seed": 1}
    dense, sparse = stated.fit(data, **options), stated.fit(data, dense=False, **options)
    assert "graph" not in sparse.posterior
    np.testing.assert_array_equal(upper(dense), upper(sparse))


def test_a_request_past_memory_is_refused_before_any_work():
    def fail(task):
        raise AssertionError

    with pytest.raises(MemoryError, match="fewer draws"):
        stated.fit(MARKS, draws=10**12, executor=Inline(fail))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"tau": 0}, "tau.*0"),
        ({"r": 1.5}, r"r .*1\.5"),
        ({"step": "gibbs"}, "step.*gibbs"),
        ({"draws": 0}, "draws.*0"),
        ({"cores": 0}, "cores.*0"),
        ({"max_effort": "long"}, "max_effort.*long"),
        ({"moves": 10, "max_effort": 1}, "moves=10"),
        ({"executor": "dask"}, "executor.*dask"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        stated.fit(MARKS, **arguments)


def test_fit_does_not_wait_for_pymc():
    script = "import sys, pymc_ggm as g; g.fit(g.datasets.marks(), tau=1, r=0.5)"
    script += "; print('pymc' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
