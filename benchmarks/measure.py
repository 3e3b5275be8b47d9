"""Running jobs on one core each, and what is measured of a fit."""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from importlib import import_module
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

import pymc_ggm as ggm
from pymc_ggm.samplers.decomposable.sampler import warm_kernels

SEEDS = (1, 2, 3)
# A benchmark states its model, which is the paper's unless it says otherwise.
PAPER = {
    "graphs": "decomposable",
    "family": "gaussian",
    "lags": 0,
    "varying": False,
    "relative": False,
}
ROLES = {"subject", "time", "lags", "varying"}
ROOT = Path(__file__).parents[1]
Row = dict[str, Any]


class Bench:
    """A data folder and a pool of single-threaded jobs."""

    def __init__(self, data: Path, scratch: Path, jobs: int) -> None:
        self.data, self.scratch = data, scratch
        self._pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))

    def submit(self, job: Callable[..., Any], *args: Any, **kwargs: Any) -> Future:
        return self._pool.submit(job, *args, **kwargs)


def run_module(name: str, *args: Any) -> list[Row]:
    """Load PyMC only in the job that needs it, or it would count toward every job's memory."""
    return import_module(f"benchmarks.{name}").run(*args)


def in_fresh_process(job: Callable[..., Any], *args: Any) -> Any:
    """Run a job whose peak memory counts, which a process keeps from its earlier jobs."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *args).result()


def timed(call: Callable[..., Any], rows: Any, **options: Any) -> tuple[Any, Row]:
    """Call `fit` or `saem` on one core once all code is loaded; give its result and its cost."""
    options = PAPER | options
    graphs = options["graphs"]
    if graphs == "decomposable":
        warm_kernels(rows.shape[1])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        roles = {name: options[name] for name in options.keys() & ROLES}
        small = rows[:1500] if roles else ggm.datasets.marks()
        stated = {"graphs": graphs, "family": options["family"], "draws": 20, **roles}
        ggm.fit(small, max_effort=0.1, progressbar=False, cores=1, **stated)
        caught.clear()
        start = time.process_time()
        result = call(rows, cores=1, progressbar=False, **options)
        seconds = time.process_time() - start
    return result, {
        "seconds": seconds,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "warned": any(each.category is ggm.ConvergenceWarning for each in caught),
    }


def timed_fit(rows: Any, **options: Any) -> Row:
    result, cost = timed(ggm.fit, rows, **options)
    return cost | edges_of(result) | {"effort": result.posterior.attrs["effort"]}


def edges_of(result: Any) -> Row:
    start = time.process_time()
    table = ggm.diagnose(result, warn=False)
    return {
        "diagnose_seconds": time.process_time() - start,
        "probabilities": np.nan_to_num(ggm.edge_probabilities(result).to_numpy()),
        "error": table["mcse"].filter(like=" -- ").max(),
        "edge_count_ess": table.loc["n_edges", "ess"],
        "rungs": int(np.max(result.sample_stats.data_vars.get("temperatures", 1))),
    }


def gap(runs: list[Row]) -> float:
    """Give the median, over pairs of runs, of the largest difference in an edge's probability."""
    pairs = combinations([run["probabilities"] for run in runs], 2)
    return float(np.median([np.abs(one - other).max() for one, other in pairs]))


def median(runs: list[Row], key: str) -> float:
    return float(np.median([run[key] for run in runs]))


def f1(probabilities: np.ndarray, truth: np.ndarray) -> float:
    """Score the edges above one half against the true ones."""
    found, true = np.triu(probabilities > 0.5, 1), np.triu(truth > 0, 1)
    return float(2 * (found & true).sum() / (found.sum() + true.sum()))
