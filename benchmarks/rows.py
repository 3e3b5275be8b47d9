"""Rows that are not independent and Gaussian: false edges, agreement, cost and a known network."""

import time
import tracemalloc
import warnings
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pymc_ggm as ggm
from benchmarks.measure import PAPER, Bench, Row, gap, median
from benchmarks.peers import bdgraph
from benchmarks.problems import EXPORTS, read
from pymc_ggm.data.table import prepare
from pymc_ggm.rows.kinds import row_model

GRAPHS = ("decomposable", "all")
N_ROWS, N_NODES = 1000, 20
PATH = np.eye(N_NODES, k=1, dtype=bool)
# Each case of a path, with the arguments that it needs. A warning must name the first.
CASES: dict[str, Row] = {
    "Student-t, 3 degrees": {"family": "student_t"},
    "cut into 0 and 1": {"family": "copula"},
    "AR(1) at 0.9": {"lags": 1},
    "a shared trend": {"covariates": np.arange(N_ROWS)},
    "200 series of 5": {"subject": np.arange(N_ROWS) // 5, "lags": 1},
}
# A file, its number of columns, and their family.
REAL = {
    "wenchuan": ("wenchuan.csv", 17, "copula"),
    "bfi": ("bfi.csv", 25, "copula"),
    "100 stocks": ("stocks.csv.gz", 100, "student_t"),
    "30 stocks": ("stocks.csv.gz", 30, "student_t"),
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
        "a shared trend": rows + np.outer(np.linspace(-2, 2, N_ROWS), rng.normal(size=N_NODES)),
    }[case]


def _fits(data: Any, seeds: tuple[int, ...], **options: Any) -> list[Row]:
    """Time fits on one core, once their code is loaded."""
    brief = options | {"draws": 4, "moves": 4, "tau": 0.5, "r": 0.1}
    brief |= {"max_effort": None, "target_error": None}
    _fit(data.iloc[:100, :5], 0, **brief)
    return [_fit(data, seed, **options) for seed in seeds]


def _fit(data: Any, seed: int, **options: Any) -> Row:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        result = ggm.fit(data, cores=1, progressbar=False, random_seed=seed, **PAPER | options)
        seconds = time.process_time() - start
    precision = ggm.mean_precision(result).to_numpy()
    return {
        "seconds": seconds,
        "sizes": np.abs(precision) / np.sqrt(np.outer(precision.diagonal(), precision.diagonal())),
        "probabilities": ggm.edge_probabilities(result).to_numpy(),
        "warned": any(each.category is ggm.ConvergenceWarning for each in caught),
        "advice": " ".join(
            str(each.message) for each in caught if each.category is ggm.DataWarning
        ),
        "density": float(result.posterior["n_edges"].mean()) / np.arange(data.shape[1]).sum(),
        "nu": float(result.posterior["nu"].mean()) if "nu" in result.posterior else 1.0,
    }


def _path_case(case: str, graphs: str, n_seeds: int, effort: float) -> Row:
    found, named = [], 0
    for seed in range(n_seeds):
        rows, options = path_rows(case, seed), {"graphs": graphs, "chains": 2, "draws": 200}
        fitted = _fit(rows, seed, **options, **CASES[case], max_effort=effort)["probabilities"]
        false = fitted[np.triu(~PATH, 1)]
        found.append([(fitted[PATH] > 0.5).sum(), (false > 0.5).sum(), (false > 0.9).sum()])
        advice = _fit(rows, seed, **options, max_effort=0.1)["advice"]
        name, value = next(iter(CASES[case].items()))
        named += (value if name == "family" else f"{name}=") in advice
    names = ("true edges found, of 19", "false above 0.5", "false above 0.9")
    means = dict(zip(names, np.mean(found, axis=0).tolist(), strict=True))
    return {
        "rows": case,
        "graphs": graphs,
        **means,
        "plain fits that name the cure": f"{named} of {n_seeds}",
    }


def row_paths(bench: Bench, n_seeds: int = 10, effort: float = 1.5) -> list[Row]:
    """A path of 19 edges under each kind of row, on average over seeds."""
    jobs = [
        bench.submit(_path_case, case, each, n_seeds, effort) for case in CASES for each in GRAPHS
    ]
    return [job.result() for job in jobs]


def _real(bench: Bench, name: str) -> pd.DataFrame | None:
    file, n_columns, _ = REAL[name]
    if file in EXPORTS or (bench.data / file).exists():
        return read(bench.data, file).iloc[:, :n_columns]
    return None


def _summary(runs: list[Row]) -> Row:
    warned = (
        "" if "warned" not in runs[0] else f"{sum(run['warned'] for run in runs)} of {len(runs)}"
    )
    return {"gap": gap(runs), "CPU s": median(runs, "seconds"), "warned": warned}


def row_agreement(bench: Bench, decomposable_effort: float = 15) -> list[Row]:
    """The gap between two seeds of a default fit, and its cost beside the Gaussian one's."""
    found: list[Row] = []
    for name in ("wenchuan", "bfi", "100 stocks"):
        if (data := _real(bench, name)) is None:
            found.append({"data": name, "fit": f"skipped: no {REAL[name][0]}"})
            continue
        family = REAL[name][2]
        gaussian = bench.submit(_fits, data, (1,), graphs="all")
        jobs = {
            f"{family}, all graphs": bench.submit(_fits, data, (1, 2), family=family, graphs="all"),
            f"{family}, decomposable, max_effort={decomposable_effort:g}": bench.submit(
                _fits, data, (1, 2), family=family, max_effort=decomposable_effort
            ),
        }
        plain = {"Gaussian fit on all graphs, CPU s": gaussian.result()[0]["seconds"]}
        found += [
            {"data": name, "fit": fit, **_summary(jobs[fit].result()), **plain} for fit in jobs
        ]
    return found


def row_peers(bench: Bench, peer_seconds: float = 300) -> list[Row]:
    """Our gap in a fiftieth of BDgraph's time. It is given our density of edges, and our nu."""
    found: list[Row] = []
    pending = []
    for name, method in {"wenchuan": "gcgm", "30 stocks": "tgm"}.items():
        if (data := _real(bench, name)) is None:
            found.append({"data": name, "method": f"skipped: no {REAL[name][0]}"})
            continue
        effort = peer_seconds / 50 * 0.6
        options = {"family": REAL[name][2], "graphs": "all", "chains": 2, "draws": 200}
        options |= {"target_error": 0.001}
        ours = bench.submit(_fits, data, (1, 2, 3), **options, max_effort=effort).result()
        given: Row = {"method": method}
        if method == "tgm":
            # It has no sampler that makes several changes at once.
            given |= {"nu": median(ours, "nu"), "jump": 1}
        jobs = [
            bench.submit(
                bdgraph, data, "bdgraph", median(ours, "density"), seed, peer_seconds, **given
            )
            for seed in (1, 2)
        ]
        pending.append((name, f"fit, max_effort={effort:.2g}", ours, method, jobs))
    for name, fit, ours, method, jobs in pending:
        found.append({"data": name, "method": fit, **_summary(ours)})
        found.append({"data": name, "method": method, **_summary([job.result() for job in jobs])})
    return found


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
            | {"times the one before": np.nan, "peak memory / table": peak / rows.nbytes}
        )
    for smaller, larger in pairwise(found):
        larger["times the one before"] = larger["ms a sweep"] / smaller["ms a sweep"]
    return found


def row_scaling(bench: Bench, sizes: tuple[int, ...] = (1000, 10_000, 100_000)) -> list[Row]:
    """The cost of one sweep over the rows. With covariates alone, no sweep reads them."""
    jobs = [bench.submit(_sweeps, case, sizes) for case in CASES if "covariates" not in CASES[case]]
    return [row for job in jobs for row in job.result()]


def _lasso_path(data: pd.DataFrame) -> Row:
    """Rank each edge by the largest penalty at which the graphical lasso has it."""
    from sklearn.covariance import graphical_lasso

    start, correlation = time.process_time(), data.corr().to_numpy()
    entry = np.zeros(correlation.shape)
    with warnings.catch_warnings(action="ignore"):
        for penalty in np.geomspace(0.003, 0.9, 60):
            entry[graphical_lasso(correlation, penalty)[1] != 0] = penalty
    return {"seconds": time.process_time() - start, "probabilities": entry}


def row_sachs(bench: Bench, effort: float = 15, peer_seconds: float = 30) -> list[Row]:
    """How well each method ranks the accepted edges of Sachs et al. (2005)."""
    from sklearn.metrics import average_precision_score, roc_auc_score

    files = [bench.data / "sachs.csv.gz", bench.data / "sachs_consensus.csv"]
    if not all(file.exists() for file in files):
        return [{"method": "skipped: no sachs.csv.gz and sachs_consensus.csv"}]
    data, accepted = map(pd.read_csv, files)
    truth = np.zeros((data.shape[1],) * 2, bool)
    truth[tuple(data.columns.get_indexer(accepted[end]) for end in ("Cause", "Effect"))] = True
    upper, logs = np.triu_indices(len(truth), 1), np.log(data)
    truth = (truth | truth.T)[upper]
    ours = {
        "copula, all graphs": (data, {"family": "copula", "graphs": "all"}),
        "copula, decomposable": (data, {"family": "copula"}),
        "Student-t on logs, all graphs": (logs, {"family": "student_t", "graphs": "all"}),
        "Gaussian on logs, all graphs": (logs, {"graphs": "all"}),
    }
    jobs = {
        name: bench.submit(_fits, rows, (1,), **options, max_effort=effort)
        for name, (rows, options) in ours.items()
    }
    runs = {name: job.result()[0] for name, job in jobs.items()}
    peers = {
        "BDgraph, gcgm": bench.submit(
            bdgraph, data, "bdgraph", 0.5, 1, peer_seconds, method="gcgm"
        ),
        "BDgraph, ggm on logs": bench.submit(bdgraph, logs, "bdgraph", 0.5, 1, peer_seconds / 6),
        "graphical lasso path on logs": bench.submit(_lasso_path, logs),
    }
    runs |= {name: job.result() for name, job in peers.items()}
    found = []
    for name, run in runs.items():
        rankings = {"": run["probabilities"]}
        if "sizes" in run:
            rankings[", ties by size"] = run["probabilities"].round(2) + run["sizes"] / 100
        for suffix, scores in rankings.items():
            found.append(
                {
                    "method": name + suffix,
                    "AUC": roc_auc_score(truth, scores[upper]),
                    "average precision": average_precision_score(truth, scores[upper]),
                    "CPU s": run["seconds"],
                }
            )
    return found
