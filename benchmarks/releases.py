"""Default fits beside the last release's, each in a process of its own."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.measure import ROOT, Bench, Row, f1, median
from benchmarks.problems import EXPORTS, grid_data, read

LAST_RELEASE = "0f72b7c"
_DIARY = {"subject": "subjno", "time": ["dayno", "beepno"], "lags": 1, "varying": True}


class Case(NamedTuple):
    """A file and its columns, or a simulated grid's nodes and rows; and each release's runs."""

    source: tuple
    options: Row
    n_runs: int = 3
    n_old_runs: int = 3


USUAL = {
    "bfi": Case(("bfi.csv", slice(None)), {}),
    "30 stocks": Case(("stocks.csv.gz", slice(30)), {}),
    "100 stocks": Case(("stocks.csv.gz", slice(100)), {}, 2, 2),
    "ess, copula": Case(("ess.csv.gz", slice(12)), {"family": "copula"}),
    "grid of 100, 100 rows": Case((100, 100), {}, 2, 2),
    "grid of 100, 250 rows": Case((100, 250), {}, 2, 2),
    "grid of 100, 2,500 rows": Case((100, 2500), {}, 2, 0),
    "grid of 100, 25,000 rows": Case((100, 25_000), {}, 2, 0),
}
_PAPER = {"graphs": "decomposable"}
PAPER = {
    "6 items of bfi": Case(("bfi.csv", slice(6)), _PAPER),
    "6 stocks": Case(("stocks.csv.gz", slice(6)), _PAPER),
    "bfi": Case(("bfi.csv", slice(None)), _PAPER, 2, 2),
    "genes": Case(("genes.csv", slice(None)), _PAPER, 2, 2),
}
LONG = {
    "diary, copula": Case(("bringmann.csv.gz", slice(None)), {"family": "copula", **_DIARY}, 2, 0),
    "grid of 1,024, 500 rows": Case((1024, 500), {}, 2, 1),
}
_TWO_MINUTES = {"max_effort": 100}
HARD = {
    "stocks 1 to 100, `factors=12`": Case(
        ("stocks.csv.gz", slice(100)), {"factors": 12, **_TWO_MINUTES}, 6, 0
    ),
    "stocks 101 to 200, `factors=12`": Case(
        ("stocks.csv.gz", slice(100, 200)), {"factors": 12, **_TWO_MINUTES}, 2, 0
    ),
    "gut, relative counts": Case(
        ("gut.csv.gz", slice(None)), {"family": "poisson", "relative": True, **_TWO_MINUTES}, 2, 0
    ),
}


def _last_release(scratch: Path) -> Path:
    folder = (scratch / LAST_RELEASE).resolve()
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = folder / "source.tar"
        subprocess.run(["git", "archive", "-o", archive, LAST_RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder, filter="data")
    return folder


def _fit_with(release: Path, rows: pd.DataFrame, options: Row) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange")
        exchange.write_bytes(pickle.dumps((rows, options)))
        command = [sys.executable, "-P", ROOT / "benchmarks" / "one_fit.py", exchange]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": str(release)}, check=True)
        return pickle.loads(exchange.read_bytes())


def _summary(runs: list[Row], truth: np.ndarray | None) -> Row:
    pairs = combinations([np.array(run["probabilities"]) for run in runs], 2)
    scores = [] if truth is None else [f1(run["probabilities"], truth) for run in runs]
    return {
        "CPU s": median(runs, "seconds"),
        "gap": max((float(np.abs(one - other).max()) for one, other in pairs), default=""),
        "warned": f"{sum(run['warned'] for run in runs)} of {len(runs)}",
        "peak GB": median(runs, "gigabytes"),
        "F1": float(np.mean(scores)) if scores else "",
    }


def beside_last_release(cases: dict[str, Case], bench: Bench) -> list[Row]:
    releases, pending = {"0.3": _last_release(bench.scratch), "0.4": ROOT}, []
    for name, (source, options, n_runs, n_old_runs) in cases.items():
        if not isinstance(file := source[0], str):
            values, truth = grid_data(*source)
            rows = pd.DataFrame(values)
        elif file in EXPORTS or (bench.data / file).exists():
            rows, truth = read(bench.data, file).iloc[:, source[1]], None
            rows = rows if "family" in options else rows.dropna()
        else:
            print(f"Skipped {name}: the data folder lacks {file}.")
            continue
        options = {"graphs": "all", "family": "gaussian"} | options
        for (version, folder), size in zip(releases.items(), (n_old_runs, n_runs), strict=True):
            calls = (options | {"random_seed": seed} for seed in range(1, 1 + size))
            if jobs := [bench.submit(_fit_with, folder, rows, call) for call in calls]:
                pending.append((name, version, truth, jobs))
    return [
        {"problem": name, "release": version, **_summary([job.result() for job in jobs], truth)}
        for name, version, truth, jobs in pending
    ]
