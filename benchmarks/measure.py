"""Running jobs on one core each, and comparing their runs."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from importlib import import_module
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

# A benchmark states its model, which is the paper's unless it says otherwise.
PAPER = {
    "graphs": "decomposable",
    "family": "gaussian",
    "lags": 0,
    "varying": False,
    "relative": False,
}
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
