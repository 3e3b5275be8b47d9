"""How well each method finds a known graph."""

import time
import warnings

import networkx as nx
import numpy as np
from scipy import stats

import pymc_ggm as ggm
from benchmarks.measure import PAPER, Bench, Row, f1, timed_fit
from benchmarks.peers import bdgraph, graphical_lasso
from benchmarks.problems import g_wishart_data, gaussian_rows, ring_data, sparse_data

# BDgraph's default is 5000 iterations. Its prior gets the true density, which `fit` must estimate.
ITERATIONS = {"bdgraph": 1500, "bdgraph.mpl": 5000}
QUICK = {"graphs": "all", "max_effort": 0.3, "draws": 50, "chains": 2}
FITS = {"fit": {}, 'fit, graphs="all"': {"graphs": "all"}, "the same, cut short": QUICK}


def recovery(bench: Bench) -> list[Row]:
    pending = []
    for shape in ("chordal", "cycle", "grid"):
        rows, truth = sparse_data(shape, 100, 200)
        density = truth.sum() / (100 * 99)
        jobs = {
            name: bench.submit(timed_fit, rows, random_seed=1, **options)
            for name, options in FITS.items()
        }
        for method, iterations in ITERATIONS.items():
            jobs[method] = bench.submit(bdgraph, rows, method, density, 1, 0, iterations)
        jobs["GraphicalLassoCV"] = bench.submit(graphical_lasso, rows)
        pending += [(shape, truth, *job) for job in jobs.items()]
    return [
        {
            "true graph": shape,
            "method": method,
            "F1": f1(job.result()["probabilities"], truth),
            "true above 0.9": float(truth[job.result()["probabilities"] > 0.9].mean()),
            "CPU s": job.result()["seconds"],
            "warned": {True: "yes", False: "no", None: ""}[job.result().get("warned")],
        }
        for shape, truth, method, job in pending
    ]


def _chords(graphs: str) -> Row:
    expected = []
    for seed in range(10):
        rows, ring = ring_data(5000, seed)
        probabilities = timed_fit(rows, graphs=graphs, random_seed=seed)["probabilities"]
        expected.append((probabilities * (1 - ring)).sum() / 2)
    return {"graphs": graphs, "chords expected": np.mean(expected), "at most": max(expected)}


def ring(bench: Bench) -> list[Row]:
    return [
        job.result() for job in [bench.submit(_chords, kind) for kind in ("decomposable", "all")]
    ]


def _auc(run: Row, truth: np.ndarray) -> float:
    upper = np.triu_indices(len(truth), 1)
    scores, is_edge = run["probabilities"][upper], truth[upper] > 0
    wins = stats.mannwhitneyu(scores[is_edge], scores[~is_edge]).statistic
    return float(wins / is_edge.sum() / (~is_edge).sum())


def published_design(bench: Bench) -> list[Row]:
    pending = []
    for shape in ("random", "cluster"):
        for density in (0.01, 0.1):
            for n_rows in (40, 700):
                rows, truth = g_wishart_data(shape, n_rows, density)
                jobs = {"fit": bench.submit(timed_fit, rows, random_seed=1, **QUICK)}
                for method, iterations in (ITERATIONS | {"bdgraph.mpl": 10_000}).items():
                    jobs[method] = bench.submit(bdgraph, rows, method, density, 1, 0, iterations)
                pending.append(({"graph": shape, "density": density, "rows": n_rows}, truth, jobs))
    return [
        case
        | {f"AUC, {name}": _auc(job.result(), truth) for name, job in jobs.items()}
        | {f"CPU s, {name}": job.result()["seconds"] for name, job in jobs.items()}
        for case, truth, jobs in pending
    ]


def _truth(kind: str, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    n_nodes, n_rows = rng.choice([10, 20, 30]), rng.choice([50, 200, 1000, 5000])
    if kind == "ring of 8, 1,000 rows":
        return ring_data(1000, seed)[0]
    if kind == "5 x 4 grid, 1,000 rows":
        grid = nx.to_numpy_array(nx.grid_2d_graph(5, 4))
        return gaussian_rows(np.eye(20) + 0.24 * grid, 1000, rng)
    drawn = ggm.simulate(n_nodes, n_rows, n_edges=2 * n_nodes, random_seed=seed)
    if kind == "decomposable, from the prior":
        return np.asarray(drawn.data)
    weights = np.triu(rng.uniform(0.3, 0.6, drawn.graph.shape) * np.asarray(drawn.graph))
    weights += weights.T
    return gaussian_rows(weights + np.diag(weights.sum(axis=1) + 0.1), n_rows, rng)


def _alarms(kind: str, n_tables: int) -> Row:
    warnings.simplefilter("ignore")
    alarms, seconds = 0, []
    for seed in range(n_tables):
        options = {"max_effort": 0.5, "draws": 200, "random_seed": seed, "progressbar": False}
        result = ggm.fit(_truth(kind, seed), cores=1, **PAPER | options)
        start = time.process_time()
        alarms += ggm.check(result).loc["filled_cycles", "verdict"] == "violated"
        seconds.append(time.process_time() - start)
    return {"truth": kind, "warned": f"{alarms} of {n_tables}", "CPU s a test": np.median(seconds)}


def fillings(bench: Bench) -> list[Row]:
    kinds = {
        "decomposable, from the prior": 40,
        "decomposable, weak edges": 40,
        "ring of 8, 1,000 rows": 10,
        "5 x 4 grid, 1,000 rows": 10,
    }
    return [job.result() for job in [bench.submit(_alarms, *kind) for kind in kinds.items()]]
