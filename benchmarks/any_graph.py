"""``graphs="all"``: agreement, speed and size, beside its peers."""

import time
import timeit
from typing import Any

import numpy as np

import pymc_ggm as ggm
from benchmarks.measure import (
    SEEDS,
    Bench,
    Row,
    f1,
    gap,
    in_fresh_process,
    median,
    timed,
    timed_fit,
)
from benchmarks.peers import bdgraph, r_has
from benchmarks.problems import PROBLEMS, read, sparse_data, standardized
from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior

WANTED_GAP = 0.05
EFFORTS = (0.025, 0.035, 0.05, 0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56, 0.8)
PEER_MULTIPLES = (20,)
PACKAGES = {"ssgraph": "ssgraph", "bdgraph.mpl": "BDgraph"}
_DIARY = {"subject": "subjno", "time": ["dayno", "beepno"], "lags": 1, "varying": True}
OTHER_ROWS = {
    "diary, copula, personal networks": (
        "bringmann.csv.gz",
        slice(None),
        {"family": "copula", **_DIARY},
    ),
    "survey, copula": ("ess.csv.gz", slice(12), {"family": "copula"}),
}


def defaults(bench: Bench) -> list[Row]:
    gaussian = {"graphs": "all", "family": "gaussian"}
    cases, skipped = {}, []
    for name, (file, columns, options) in OTHER_ROWS.items():
        if (bench.data / file).exists():
            cases[name] = read(bench.data, file).iloc[:, columns], {"graphs": "all", **options}
        else:
            skipped.append({"problem": f"{name}: skipped, as the data folder lacks {file}"})
    cases |= {name: (problem.rows(bench.data), gaussian) for name, problem in PROBLEMS.items()}
    cases["fowl bones, the paper's model"] = ggm.datasets.fowl_bones(), {"graphs": "decomposable"}
    pending = {
        name: [bench.submit(timed_fit, rows, random_seed=seed, **options) for seed in SEEDS[:2]]
        for name, (rows, options) in cases.items()
    }
    table = []
    for name, jobs in reversed(pending.items()):
        runs = [job.result() for job in jobs]
        table.append(
            {
                "problem": name,
                "gap": gap(runs),
                "CPU s": median(runs, "seconds"),
                "nominal effort": median(runs, "effort"),
                "warned": f"{sum(run['warned'] for run in runs)} of {len(runs)}",
                "edges above 0.5": int((runs[0]["probabilities"] > 0.5).sum() // 2),
            }
        )
    return table + skipped


def _quickest(rows: Any, r: float) -> Row:
    """Raise the effort until the seeds agree, at this effort and at the next."""
    found: list[Row] = []
    for effort in EFFORTS:
        options = {"graphs": "all", "tau": 0.25, "r": r, "chains": 2, "draws": 100}
        # A target that is out of reach, so that the run uses all of its effort.
        options |= {"max_effort": effort, "target_error": 1e-4}
        runs = [timed_fit(rows, random_seed=seed, **options) for seed in SEEDS]
        found.append({"gap": gap(runs), "CPU s": median(runs, "seconds")})
        if len(found) > 1 and max(row["gap"] for row in found[-2:]) <= WANTED_GAP:
            return found[-2]
    return found[-1]


def time_to_agree(bench: Bench) -> list[Row]:
    table, pending = [], []
    problems = {name: PROBLEMS[name] for name in ("bfi", "30 stocks")}
    ours = {
        name: bench.submit(_quickest, problem.rows(bench.data), problem.r)
        for name, problem in problems.items()
    }
    peers = [method for method, package in PACKAGES.items() if r_has(package)]
    lacking = [
        {"sampler": f"{each}: skipped, as R lacks it"} for each in PACKAGES if each not in peers
    ]
    for name, problem in problems.items():
        for method in peers:
            for multiple in PEER_MULTIPLES:
                rows, seconds = problem.rows(bench.data), multiple * ours[name].result()["CPU s"]
                jobs = [bench.submit(bdgraph, rows, method, problem.r, s, seconds) for s in SEEDS]
                pending.append((name, method, jobs))
    for name in problems:
        own = ours[name].result()
        table.append({"problem": name, "sampler": 'fit, graphs="all"', **own, "times ours": 1.0})
        for _, method, jobs in (each for each in pending if each[0] == name):
            runs = [job.result() for job in jobs]
            row = {"gap": gap(runs), "CPU s": median(runs, "seconds")}
            row["times ours"] = row["CPU s"] / own["CPU s"]
            table.append({"problem": name, "sampler": method, **row})
    return table + lacking


def _large_grid(side: int, n_rows: int) -> list[Row]:
    rows, truth = sparse_data("grid", side**2, n_rows)
    result, cost = timed(ggm.fit, rows, graphs="all", random_seed=1)
    start = time.process_time()
    ggm.edge_summary(result)
    summary_seconds = time.process_time() - start

    tau, r = (float(result["constant_data"][name]) for name in ("tau", "r"))
    prior = SpikeSlabPrior(tau, r, Constraints.none(side**2), np.ones(side**2))
    scatter = Scatter(standardized(rows).T @ standardized(rows), n_rows)
    sampler = prior.sampler(scatter, np.random.default_rng(1), 0)
    sampler.advance(30 * side**2)
    precision = sampler.precision()
    sweep, inverse = (
        np.median(timeit.repeat(call, timer=time.process_time, number=1, repeat=9))
        for call in (lambda: sampler.sample(1, side**2), lambda: np.linalg.inv(precision))
    )
    return [
        {
            "variables": side**2,
            "sweep / inverse": sweep / inverse,
            "fit, CPU s": cost["seconds"],
            "peak GB": cost["gigabytes"],
            "F1": f1(ggm.edge_probabilities(result).to_numpy(), truth),
            "warned": "yes" if cost["warned"] else "no",
            "edge_summary, CPU s": summary_seconds,
        }
    ]


def large_grid(bench: Bench) -> list[Row]:
    return bench.submit(in_fresh_process, _large_grid, 32, 500).result()
