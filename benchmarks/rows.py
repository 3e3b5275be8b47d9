"""The time and memory of a sweep over rows that are not independent and Gaussian."""

import time
import tracemalloc
import warnings
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from benchmarks.measure import Bench, Row
from pymc_ggm.data.table import prepare
from pymc_ggm.rows.kinds import row_model

N_ROWS, N_NODES = 1000, 20
PATH = np.eye(N_NODES, k=1, dtype=bool)
# Each case of a path, with the arguments that it needs.
CASES: dict[str, Row] = {
    "Student-t, 3 degrees": {"family": "student_t"},
    "cut into 0 and 1": {"family": "copula"},
    "AR(1) at 0.9": {"lags": 1},
    "200 series of 5": {"subject": np.arange(N_ROWS) // 5, "lags": 1},
}


def path_rows(case: str, seed: int) -> np.ndarray:
    """Give rows whose precision is 1 on the diagonal and 0.45 along a path, spoilt in one way."""
    rng = np.random.default_rng(seed)
    factor = np.linalg.cholesky(np.eye(N_NODES) + 0.45 * (PATH + PATH.T))

    def gaussian(n_rows: int) -> np.ndarray:
        return np.linalg.solve(factor.T, rng.normal(size=(N_NODES, n_rows))).T

    if case == "200 series of 5":
        noise = gaussian(200 * 30).reshape(200, 30, -1)
        own = rng.uniform(0, 0.7, N_NODES)
        series = np.stack([lfilter([1], [1, -a], noise[..., j]) for j, a in enumerate(own)], -1)
        means = rng.normal(size=(200, 1, N_NODES)) + rng.normal(size=(200, 1, 1))
        return (series[:, -5:] + means).reshape(N_ROWS, -1)
    rows = gaussian(N_ROWS)
    return {
        "Student-t, 3 degrees": rows / np.sqrt(rng.chisquare(3, (N_ROWS, 1)) / 3),
        "cut into 0 and 1": 1.0 * (rows > rng.uniform(-1, 1, N_NODES)),
        "AR(1) at 0.9": lfilter([1], [1, -0.9], rows, axis=0),
    }[case]


def _sweeps(case: str, sizes: tuple[int, ...]) -> list[Row]:
    options, found, rng = dict(CASES[case]), [], np.random.default_rng(0)
    for n_rows in sizes:
        rows = np.vstack([path_rows(case, seed) for seed in range(n_rows // N_ROWS)])
        if "subject" in options:
            options["subject"] = np.arange(n_rows) // 5
        with warnings.catch_warnings(action="ignore"):
            table = prepare(rows, **options)
        precision = np.linalg.inv(table.scatter / table.n_free)
        row_model(table).update(precision, rng)
        tracemalloc.start()
        model = row_model(table)
        model.update(precision, rng)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds = []
        for _ in range(max(100_000 // n_rows, 5)):
            start = time.process_time()
            model.update(precision, rng)
            model.scatter()
            seconds.append(time.process_time() - start)
        found.append(
            {"rows": case, "n": n_rows, "ms a sweep": 1000 * float(np.median(seconds))}
            | {"times the one before": "", "peak memory / table": peak / rows.nbytes}
        )
    for smaller, larger in pairwise(found):
        larger["times the one before"] = larger["ms a sweep"] / smaller["ms a sweep"]
    return found


def row_scaling(bench: Bench, sizes: tuple[int, ...] = (10_000, 100_000)) -> list[Row]:
    jobs = [bench.submit(_sweeps, case, sizes) for case in CASES]
    return [row for job in jobs for row in job.result()]
