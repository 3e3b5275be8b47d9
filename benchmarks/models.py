"""The benchmarks of PyMC models, as tables."""

from importlib import import_module
from typing import Any

import numpy as np

import pymc_ggm as ggm
from benchmarks.measure import Bench, Row, median, timed
from benchmarks.problems import PROBLEMS, standardized

SLAB = 0.25


def _call(module: str, function: str, *args: Any) -> Any:
    # PyMC loads only in the job that needs it, or it would count toward every job's memory.
    return getattr(import_module(f"benchmarks.{module}"), function)(*args)


def edges_of(result: Any) -> Row:
    errors = ggm.diagnose(result, warn=False)["mcse"].filter(like=" -- ")
    return {"probabilities": ggm.edge_probabilities(result).to_numpy(), "error": errors.max()}


def timed_fit(rows: np.ndarray, **options: Any) -> Row:
    ggm.fit(rows[:, :3], graphs=options["graphs"], tau=0.5, r=0.5, progressbar=False)
    result, cost = timed(ggm.fit, rows, **options)
    return cost | edges_of(result)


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


def plain_sampling(bench: Bench, n_seeds: int = 2, reference_effort: float = 25.0) -> list[Row]:
    """Hold `pm.sample`, with all its defaults, against a long `fit` and against `fit`'s cost."""
    table = []
    for name, graphs in [
        ("30 stocks", "decomposable"),
        ("bfi", "decomposable"),
        ("30 stocks", "all"),
    ]:
        problem = PROBLEMS[name]
        rows, tau = standardized(problem.rows(bench.data)), SLAB if graphs == "all" else problem.tau
        given = (rows, graphs, tau, problem.r)
        reference = bench.submit(
            timed_fit,
            rows,
            graphs=graphs,
            tau=tau,
            r=problem.r,
            max_effort=reference_effort,
            random_seed=0,
        )
        runs = bench.submit(_call, "explicit", "samples", *given, range(1, n_seeds + 1)).result()
        peer = bench.submit(_call, "explicit", "fit_as_well", *given, runs).result()
        truth = reference.result()["probabilities"]
        gaps = [np.abs(run["probabilities"] - truth).max() for run in runs if not run["warned"]]
        seconds, error = median(runs, "seconds"), median(runs, "error")
        table.append(
            {
                "data": name,
                "graphs": graphs,
                "runs": n_seeds,
                "warned": n_seeds - len(gaps),
                "largest gap of the others": max(gaps, default=np.nan),
                "CPU s": seconds,
                "largest Monte Carlo error": error,
                "fit's CPU s, asked for that error": peer["seconds"],
                "fit's error": peer["error"],
                "ratio of CPU s": seconds / peer["seconds"],
            }
        )
    return table


def own_terms(bench: Bench, draws: int = 1000) -> list[Row]:
    stocks = PROBLEMS["30 stocks"]
    cases = {
        "marks": (ggm.datasets.marks(), 0.5, 0.2),
        "30 stocks": (stocks.rows(bench.data), stocks.r, 0.02),
    }
    return [
        {"data": name}
        | bench.submit(_call, "explicit", "term_costs", standardized(rows), *given, draws).result()
        for name, (rows, *given) in cases.items()
    ]
