"""Do runs with different seeds agree, on real data?"""

from typing import Any

import numpy as np

import pymc_ggm as ggm
from benchmarks.measure import SEEDS, Bench, Row, gap, median, timed, timed_fit
from benchmarks.peers import PEERS, bdgraph
from benchmarks.problems import PROBLEMS, USUAL, read

PAPER_STEPS, PAPER_EFFORT = ("add_delete", "data_driven"), 6.0


def _row(problem: str, sampler: str, runs: list[Row]) -> Row:
    row = {
        "problem": problem,
        "sampler": sampler,
        "gap": gap(runs),
        "CPU s": median(runs, "seconds"),
    }
    if "warned" in runs[0]:
        row |= {
            "warned": f"{sum(run['warned'] for run in runs)} of {len(runs)}",
            "largest error": median(runs, "error"),
            "rungs": round(median(runs, "rungs")),
            "diagnose s": median(runs, "diagnose_seconds"),
        }
    return row


def gaps(bench: Bench) -> list[Row]:
    pending: dict[tuple[str, str], list] = {}

    def fit(name: str, label: str, **options: Any) -> None:
        problem = PROBLEMS[name]
        rows, options = problem.rows(bench.data), options | {"tau": problem.tau, "r": problem.r}
        pending[name, label] = [
            bench.submit(timed_fit, rows, random_seed=s, **options) for s in SEEDS
        ]

    for name in reversed(USUAL):
        fit(name, "fit")
    for name in USUAL:
        seconds = median([job.result() for job in pending[name, "fit"]], "seconds")
        rows, r = PROBLEMS[name].rows(bench.data), PROBLEMS[name].r
        for method in PEERS:
            pending[name, method] = [
                bench.submit(bdgraph, rows, method, r, s, seconds) for s in SEEDS
            ]
        for step in PAPER_STEPS:
            fit(name, f"fit, {step}", step=step, max_effort=PAPER_EFFORT)
    order = sorted(pending, key=lambda key: list(PROBLEMS).index(key[0]))
    return [_row(*key, [job.result() for job in pending[key]]) for key in order]


def _estimate(rows: Any, seed: int) -> Row:
    found, cost = timed(ggm.saem, rows, random_seed=seed)
    return cost | {"tau": found.tau, "r": found.r}


def estimates(bench: Bench) -> list[Row]:
    pending = {
        name: [bench.submit(_estimate, PROBLEMS[name].rows(bench.data), seed) for seed in range(5)]
        for name in USUAL
    }
    table = []
    for name, jobs in pending.items():
        runs = [job.result() for job in jobs]
        taus, rs = np.array([(run["tau"], run["r"]) for run in runs]).T
        table.append(
            {
                "problem": name,
                "tau": np.median(taus),
                "range of tau, %": 100 * np.ptp(taus) / np.median(taus),
                "r": np.median(rs),
                "range of r": np.ptp(rs),
                "warned": f"{sum(run['warned'] for run in runs)} of {len(runs)}",
                "CPU s": median(runs, "seconds"),
            }
        )
    return table


def missing_cells(bench: Bench) -> list[Row]:
    rows, problem = read(bench.data, "bfi.csv"), PROBLEMS["bfi"]
    run = bench.submit(timed_fit, rows, tau=problem.tau, r=problem.r, random_seed=1).result()
    return [
        {
            "problem": f"bfi, all {len(rows)} rows",
            "missing cells": rows.isna().sum().sum(),
            "CPU s": run["seconds"],
            "largest error": run["error"],
            "warned": "yes" if run["warned"] else "no",
        }
    ]
