"""The CPU time until two seeds agree on all graphs, beside ssgraph and BDgraph."""

import time
import warnings
from typing import Any

import pymc_ggm as ggm
from benchmarks.measure import Bench, Row, gap, median
from benchmarks.peers import bdgraph, r_has
from benchmarks.problems import PROBLEMS

WANTED_GAP, PEER_MULTIPLE = 0.05, 20
EFFORTS = [0.05 * 1.15**step for step in range(20)]
SEEDS = range(1, 7)
PACKAGES = {"ssgraph": "ssgraph", "bdgraph.mpl": "BDgraph"}


def _timed_fit(rows: Any, **options: Any) -> Row:
    options |= {"graphs": "all", "family": "gaussian", "cores": 1, "progressbar": False}
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = ggm.fit(rows, **options)
    seconds = time.process_time() - start
    return {"seconds": seconds, "probabilities": ggm.edge_probabilities(result).to_numpy()}


def _measured(runs: list[Row]) -> Row:
    return {"gap": gap(runs), "CPU s": median(runs, "seconds")}


def _quickest(rows: Any, r: float) -> Row:
    """Raise the effort until the seeds agree, at this effort and at the next."""
    found: list[Row] = []
    for effort in EFFORTS:
        options = {"tau": 0.25, "r": r, "chains": 2, "draws": 100}
        # A target that is out of reach, so that the run uses all of its effort.
        options |= {"max_effort": effort, "target_error": 1e-4}
        found.append(_measured([_timed_fit(rows, random_seed=seed, **options) for seed in SEEDS]))
        if len(found) > 1 and max(row["gap"] for row in found[-2:]) <= WANTED_GAP:
            return found[-2]
    return found[-1]


def time_to_agree(bench: Bench) -> list[Row]:
    table = []
    for name, problem in PROBLEMS.items():
        rows, r = problem.rows(bench.data), problem.r
        ours = bench.submit(_quickest, rows, r).result()
        table.append({"problem": name, "sampler": "fit", **ours, "times ours": 1.0})
        for method, package in PACKAGES.items():
            if not r_has(package):
                table.append({"problem": name, "sampler": f"{method}: skipped, as R lacks it"})
                continue
            seconds = PEER_MULTIPLE * ours["CPU s"]
            jobs = [bench.submit(bdgraph, rows, method, r, seed, seconds) for seed in SEEDS]
            theirs = _measured([job.result() for job in jobs])
            theirs["times ours"] = theirs["CPU s"] / ours["CPU s"]
            table.append({"problem": name, "sampler": method, **theirs})
    return table
