"""Time and memory as the table grows, and the cost of starting up."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.measure import Bench, Row, f1, in_fresh_process, timed_fit
from benchmarks.problems import sparse_data

SIZES = [(100, 500), (100, 10_000), (100, 100_000), (10, 500)]
_FOWL_FIT = "import pymc_ggm as ggm; "
_FOWL_FIT += "ggm.fit(ggm.datasets.fowl_bones(), graphs='decomposable', random_seed=1)"


def _fit(n_nodes: int, n_rows: int) -> Row:
    rows, truth = sparse_data("chordal", n_nodes, n_rows)
    run = timed_fit(rows, random_seed=1)
    return {
        "variables": n_nodes,
        "rows": n_rows,
        "CPU s": run["seconds"],
        "peak GB": run["gigabytes"],
        "largest error": run["error"],
        "warned": "yes" if run["warned"] else "no",
        "F1": f1(run["probabilities"], truth),
        "diagnose s": run["diagnose_seconds"],
    }


def sizes(bench: Bench) -> list[Row]:
    return [job.result() for job in [bench.submit(in_fresh_process, _fit, *size) for size in SIZES]]


def _wall_seconds(code: str, repeats: int, **variables: str) -> float:
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True, env=environment | variables)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def start_up(bench: Bench) -> list[Row]:
    with tempfile.TemporaryDirectory() as empty:
        seconds = {
            "import pymc": _wall_seconds("import pymc", 3),
            "fowl bones fit, first ever": _wall_seconds(_FOWL_FIT, 1, NUMBA_CACHE_DIR=empty),
            "fowl bones fit, later": _wall_seconds(_FOWL_FIT, 3, NUMBA_CACHE_DIR=empty),
        }
    return [
        {"whole process": name, "wall s": value, "ratio": value / seconds["import pymc"]}
        for name, value in seconds.items()
    ]
