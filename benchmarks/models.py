"""The benchmarks of PyMC models, as tables."""

from importlib import import_module
from itertools import product
from typing import Any

import numpy as np

import pymc_ggm as ggm
from benchmarks.measure import ROOT, SEEDS, Bench, Row, median, run_with, timed_fit
from benchmarks.problems import PROBLEMS, standardized

SLAB = 0.25


def _call(module: str, function: str, *args: Any) -> Any:
    # PyMC loads only in the job that needs it, or it would count toward every job's memory.
    return getattr(import_module(f"benchmarks.{module}"), function)(*args)


def hyperpriors(bench: Bench) -> list[Row]:
    found = bench.submit(_call, "hierarchical", "run").result()
    figures = {
        f"CPU s with tau and r fixed, {found['moves_per_draw']} moves a draw": found[
            "fixed_seconds"
        ],
        "CPU s with hyperpriors on both": found["hyperprior_seconds"],
        "their ratio": found["ratio"],
    }
    for n_nodes, cost in found["gradient_microseconds_by_nodes"].items():
        figures[f"µs for a gradient: {n_nodes} variables, cliques of 4"] = cost
    for clique, cost in found["gradient_microseconds_by_clique"].items():
        figures[f"µs for a gradient: 100 variables, cliques of {clique}"] = cost
    figures["exponent of p in the gradient's cost"] = found["growth"]
    return [{"quantity": name, "value": value} for name, value in figures.items()]


def calibration(bench: Bench, n_runs: int = 100) -> list[Row]:
    return bench.submit(_call, "calibration", "run", n_runs).result()


def _beside_fit(bench: Bench, name: str, graphs: str, n_seeds: int) -> Row:
    problem = PROBLEMS[name]
    rows, tau = standardized(problem.rows(bench.data)), SLAB if graphs == "all" else problem.tau
    options = {"graphs": graphs, "tau": tau, "r": problem.r}
    reference = bench.submit(timed_fit, rows, **options, target_error=0.008, random_seed=0)
    halves = [
        bench.submit(_call, "explicit", "samples", rows, *options.values(), range(k, n_seeds, 2))
        for k in range(2)
    ]
    runs = [run for half in halves for run in half.result()]
    seconds, error = median(runs, "seconds"), median(runs, "error")
    jobs = [
        bench.submit(timed_fit, rows, **options, target_error=error, random_seed=seed)
        for seed in SEEDS
    ]
    fits, truth = [job.result() for job in jobs], reference.result()["probabilities"]
    gaps = [np.abs(run["probabilities"] - truth).max() for run in runs if not run["warned"]]
    return {
        "data": name,
        "graphs": graphs,
        "warned": f"{n_seeds - len(gaps)} of {n_seeds}",
        "largest gap of the others": max(gaps, default=np.nan),
        "CPU s": seconds,
        "Monte Carlo error": error,
        "fit's CPU s, asked for that error": median(fits, "seconds"),
        "fit's error": median(fits, "error"),
        "ratio of CPU s": seconds / median(fits, "seconds"),
    }


def plain_sampling(bench: Bench, n_seeds: int = 10) -> list[Row]:
    """Hold `pm.sample`, with all its defaults, against a long `fit` and against `fit`'s cost."""
    cases = product(("30 stocks", "bfi"), ("decomposable", "all"))
    return [_beside_fit(bench, name, graphs, n_seeds) for name, graphs in cases]


def own_terms(bench: Bench, draws: int = 3000) -> list[Row]:
    """Time a draw with a penalty on hubs. Without tempering, little of it is compiled moves."""
    stocks = PROBLEMS["30 stocks"]
    cases = {
        "marks": (standardized(ggm.datasets.marks()), 0.5, 0.2),
        "30 stocks": (standardized(stocks.rows(bench.data)), stocks.r, 0.02),
    }
    steps = {"default": {}, "moves=1000, tempering=False": {"moves": 1000, "tempering": False}}
    table = []
    for name, step in product(cases, steps):
        jobs = [
            bench.submit(run_with, package, "one_term.py", *cases[name], draws, steps[step])
            for package in (ROOT, bench.released())
        ]
        ours, old = (job.result()["ms"] for job in jobs)
        times = {"ms a draw": ours, "release, ms a draw": old, "speed-up": old / ours}
        table.append({"data": name, "step": step} | times)
    return table
