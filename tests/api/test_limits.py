"""`max_effort` is a bound, or else the user hears so before any sampling."""

import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import stated
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_ggm as ggm
from pymc_ggm.api.model import least_efforts
from pymc_ggm.data.table import prepare_groups
from pymc_ggm.inference.run import Goal
from pymc_ggm.inference.workers import open_workers
from pymc_ggm.samplers.kinds import choose_prior
from pymc_ggm.samplers.protocol import PriorOptions

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")


class StartedError(Exception):
    pass


class NoWork:
    def submit(self, *task):
        raise StartedError


def noise(n_rows, n_nodes):
    return np.random.default_rng(0).normal(size=(n_rows, n_nodes))


@pytest.mark.parametrize(
    ("shape", "model", "cure"),
    [
        ((600, 8), {"group": np.arange(600) % 30}, "fewer draws or groups"),
        ((1000, 20), {"lags": 24}, "fewer lags"),
        ((1300, 8), {"covariates": pd.Series(np.arange(1300) % 600).astype(str)}, "subject="),
    ],
    ids=["groups", "lags", "levels"],
)
def test_a_model_that_cannot_stay_near_the_cap_says_so_first(shape, model, cure):
    model |= {"tau": 1, "r": 0.3, "chains": 1, "draws": 4000, "executor": NoWork()}
    with pytest.warns(ggm.ConvergenceWarning, match=cure) as caught, pytest.raises(StartedError):
        stated.fit(noise(*shape), max_effort=1, **model)
    advised = re.search(r"max_effort=(\d+)", str(caught.pop(ggm.ConvergenceWarning).message))
    with pytest.raises(StartedError):
        stated.fit(noise(*shape), max_effort=int(advised[1]), **model)


@pytest.mark.parametrize(
    "model", [{"group": np.arange(300) % 3}, {"lags": 4}], ids=["groups", "lags"]
)
def test_the_forecast_is_near_the_effort_of_the_shortest_run(model):
    data, sizes = noise(300, 8), {"draws": 50, "chains": 2}
    with warnings.catch_warnings(action="ignore"):
        result = stated.fit(data, max_effort=1e-3, cores=1, random_seed=1, **sizes, **model)
    tables = list(prepare_groups(data, **{"group": None} | model).values())
    prior = choose_prior(tables[0], PriorOptions())
    forecast = sum(least_efforts(tables, prior, Goal(**sizes)).values())
    assert 0.5 < result.posterior.attrs["effort"] / forecast < 2


def test_a_model_that_would_take_days_is_refused(monkeypatch):
    monkeypatch.setattr("pymc_ggm.memory.available_memory", lambda: 1e12)
    with pytest.raises(ValueError, match="hours of CPU time, and the limit is 10"):
        stated.fit(noise(500, 2), group=np.arange(500) % 50, draws=500_000, executor=NoWork())


def test_a_covariance_of_a_billion_rows_is_fitted():
    data = ggm.Covariance(ggm.datasets.marks().cov(), 10**9)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = ggm.fit(data, draws=20, moves=10, chains=2, random_seed=1)
    assert ggm.edge_probabilities(result).loc["algebra", "analysis"] > 0.99


@pytest.mark.parametrize(
    ("call", "options"),
    [(ggm.fit, {"chains": 16}), (ggm.fit, {"lags": 1}), (ggm.saem, {"lags": 1})],
    ids=["many chains", "lags", "saem"],
)
def test_personal_networks_past_memory_are_refused_before_any_work(call, options, monkeypatch):
    # Four chains without lags would fit.
    monkeypatch.setattr("pymc_ggm.memory.available_memory", lambda: 800e6)
    monkeypatch.setattr("pymc_ggm.rows.varying.VaryingPrecisions.__init__", None)
    rows, subject = np.random.default_rng(0).normal(size=(2000, 60)), np.arange(2000) // 4
    with pytest.raises(MemoryError, match=r"500 subjects on 60 variables.*varying=False"):
        call(rows, subject=subject, varying=True, family="gaussian", relative=False, **options)


def test_personal_networks_are_not_resumed_on_a_machine_that_is_too_small(monkeypatch):
    rows, subject = noise(400, 8), np.arange(400) // 4
    brief = {"draws": 5, "moves": 5, "tune": 0, "chains": 1, "tau": 1, "r": 0.5, "random_seed": 1}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = stated.fit(rows, subject=subject, varying=True, **brief)
    monkeypatch.setattr("pymc_ggm.memory.available_memory", lambda: 400e3)
    with pytest.raises(MemoryError, match=r"100 subjects on 8 variables"):
        ggm.resume(result)


def blas_threads(state=None):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_blas_has_one_thread_in_each_worker_and_gets_its_own_back(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first, second = (open_workers(1, None, False) for _ in range(2))
        first.__enter__()
        workers = second.__enter__()
        first.__exit__(None, None, None)
        assert workers.advance(blas_threads, [0]) == [{1}]
        second.__exit__(None, None, None)
        assert blas_threads() == before
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, open_workers(1, pool, False) as own:
        assert own.advance(blas_threads, [0]) == [{1}]
