"""The default fit beside the first release, and nominal effort beside the clock."""

from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np

import pymc_ggm as ggm
from benchmarks.measure import ROOT, SEEDS, Bench, Row, f1, gap, median, run_with, timed
from benchmarks.problems import PROBLEMS, USUAL, sparse_data

# The variables, the arguments, and a cap that the run would exceed.
EFFORT_CASES = [
    (10, {}, 2.0),
    (30, {}, 4.0),
    (100, {}, 6.0),
    (300, {}, 12.0),
    (1000, {}, 40.0),
    (10, {"graphs": "all"}, 2.0),
    (100, {"graphs": "all"}, 6.0),
    (1000, {"graphs": "all"}, 40.0),
    *[
        (n_nodes, {"graphs": graphs} | rows, effort)
        for n_nodes, graphs, effort in [
            (10, "decomposable", 5.0),
            (100, "decomposable", 10.0),
            (100, "all", 10.0),
        ]
        for rows in [{"family": "student_t"}, {"family": "copula"}, {"lags": 1}]
    ],
]


def _submit(bench: Bench, package: Path, rows: Any, n_seeds: int, **options: Any) -> list[Future]:
    return [
        bench.submit(run_with, package, "one_fit.py", rows, options | {"random_seed": seed})
        for seed in SEEDS[:n_seeds]
    ]


def _compared(name: str, ours: list[Row], old: list[Row]) -> Row:
    seconds = median(ours, "seconds")
    return {
        "problem": name,
        "CPU s": seconds,
        "release, CPU s": median(old, "seconds") if old else "",
        "ratio": seconds / median(old, "seconds") if old else "",
        "warned": f"{sum(run['warned'] for run in ours)} of {len(ours)}",
    }


def real_data(bench: Bench, longest: bool = False) -> list[Row]:
    """``longest`` also runs the release on 100 stocks, at 6 minutes a seed."""
    pending = {}
    for name, problem in PROBLEMS.items():
        rows, options = problem.rows(bench.data), {"tau": problem.tau, "r": problem.r}
        pending[name] = (
            _submit(bench, ROOT, rows, 3 if name in USUAL else 2, **options),
            _submit(bench, bench.released(), rows, 3 if name in USUAL else 2 * longest, **options),
        )
    table = []
    for name, versions in pending.items():
        ours, old = ([job.result() for job in jobs] for jobs in versions)
        gaps = {"gap": gap(ours), "release, gap": gap(old) if old else ""}
        table.append(_compared(name, ours, old) | gaps)
    return table


def band_data(n_nodes: int, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Give rows and their true graph, in which nodes one or two steps apart are joined."""
    steps = np.abs(np.subtract.outer(np.arange(n_nodes), np.arange(n_nodes)))
    precision = np.array([1.0, 0.4, 0.2, 0.0])[np.minimum(steps, 3)]
    noise = np.random.default_rng(0).normal(size=(n_nodes, n_rows))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise).T, (steps == 1) | (steps == 2)


def large_graphs(bench: Bench, longest: bool = False, n_nodes: int = 1000) -> list[Row]:
    """``longest`` also runs the release, which takes 6 minutes, and 35 on the band."""
    problems = {"chordal": sparse_data("chordal", n_nodes, 500), "band": band_data(n_nodes, 500)}
    pending = {
        name: (
            _submit(bench, ROOT, rows, 1),
            _submit(bench, bench.released(), rows, int(longest)),
        )
        for name, (rows, _) in problems.items()
    }
    table = []
    for name, versions in pending.items():
        ours, old = ([job.result() for job in jobs] for jobs in versions)
        truth = problems[name][1]
        scores = [f1(runs[0]["probabilities"], truth) if runs else "" for runs in (ours, old)]
        row = _compared(f"{name}, {n_nodes} variables", ours, old)
        table.append(row | dict(zip(["F1", "release, F1"], scores, strict=True)))
    return table


def _capped(n_nodes: int, options: dict[str, Any], max_effort: float) -> Row:
    rows, _ = sparse_data("chordal", n_nodes, 300)
    timed(ggm.fit, rows, chains=1, draws=20, max_effort=0.01, **options)
    result, cost = timed(
        ggm.fit, rows, max_effort=max_effort, target_error=1e-5, random_seed=1, **options
    )
    return {
        "variables": n_nodes,
        "arguments": ", ".join(f"{name}={value!r}" for name, value in options.items()),
        "max_effort": max_effort,
        "effort": result.posterior.attrs["effort"],
        "CPU s": cost["seconds"],
        "CPU s / max_effort": cost["seconds"] / max_effort,
    }


def effort_and_clock(bench: Bench) -> list[Row]:
    return [job.result() for job in [bench.submit(_capped, *case) for case in EFFORT_CASES]]
