"""Coverage, loss and verdicts on truths that were not made for our prior, beside two peers.

A real-shaped truth takes a real table's correlations, marks the partial correlations below a cut,
and is the maximum-likelihood precision with zeros there.
"""

import warnings
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

import pymc_ggm as ggm
from benchmarks.measure import Bench, Row
from benchmarks.problems import gaussian_rows, read, standardized

# Each has a file, the number of its first columns to take, and the cut.
SHAPED = {
    "bfi": ("bfi.csv", 15, 0.04),
    "wenchuan": ("wenchuan.csv", 12, 0.06),
    "ess": ("ess.csv.gz", 12, 0.05),
    "stocks": ("stocks.csv.gz", 15, 0.05),
}
SIZES, TABLES = (50, 200, 1000), 8
QUIET = {"cores": 1, "progressbar": False}


def partial_correlations(precision: np.ndarray) -> np.ndarray:
    spread = np.sqrt(precision.diagonal())
    return np.eye(len(precision)) - precision / np.outer(spread, spread)


def real_shaped(table: pd.DataFrame, cut: float) -> np.ndarray:
    """Regress each node on its neighbours in turn (Hastie, Tibshirani and Friedman 2009)."""
    correlation = table.dropna().corr().to_numpy()
    graph, fitted = np.abs(partial_correlations(np.linalg.inv(correlation))) >= cut, correlation + 0
    for j in np.tile(np.arange(len(graph)), 100):
        own = np.flatnonzero(graph[j])
        slopes = np.linalg.solve(fitted[np.ix_(own, own)], correlation[own, j])
        fitted[j] = fitted[:, j] = slopes @ fitted[own]
        fitted[j, j] = 1.0
    return np.linalg.inv(fitted) * (graph | np.eye(len(graph), dtype=bool))


def weighted(graph: nx.Graph, low: float, high: float) -> np.ndarray:
    """Give a precision whose partial correlations on the graph have either sign."""
    rng, edges = np.random.default_rng(1), np.triu(nx.to_numpy_array(graph))
    weights = edges * rng.uniform(low, high, edges.shape) * rng.choice([-1, 1], edges.shape)
    return np.eye(len(edges)) - weights - weights.T


def truths(bench: Bench) -> dict[str, np.ndarray]:
    found = {}
    for name, (file, n_columns, cut) in SHAPED.items():
        if (bench.data / file).exists():
            table = read(bench.data, file).select_dtypes("number")
            found[name] = real_shaped(table.iloc[:, :n_columns], cut)
        else:
            print(f"Skipped the truth {name}: the data folder lacks {file}.")
    return found | {
        "small world": weighted(nx.watts_strogatz_graph(12, 4, 0.2, seed=1), 0.1, 0.3),
        "hubs": weighted(nx.disjoint_union(nx.star_graph(5), nx.star_graph(5)), 0.1, 0.3),
        "path of 20": weighted(nx.path_graph(20), 0.4, 0.4),
        "ring of 10": weighted(nx.cycle_graph(10), 0.35, 0.35),
    }


def _peers(rows: np.ndarray) -> dict[str, np.ndarray]:
    """Give each peer's covariance, fitted to the standardised rows as ours is."""
    from sklearn.covariance import GraphicalLassoCV, LedoitWolf

    units = np.outer(*[rows.std(axis=0, ddof=1)] * 2)
    peers = {"Ledoit-Wolf": LedoitWolf(), "lasso": GraphicalLassoCV()}
    with warnings.catch_warnings(action="ignore"):
        return {k: peer.fit(standardized(rows)).covariance_ * units for k, peer in peers.items()}


def _mean_covariance(result: Any) -> np.ndarray:
    draws = ggm.sample_precision(result, draws=100, kind="covariance", random_seed=0)
    return draws["covariance"].mean(["chain", "draw"]).to_numpy()


def _scores(truth: np.ndarray, n_rows: int, seed: int, graphs: str, max_effort: Any) -> Row:
    rows = gaussian_rows(truth, n_rows, np.random.default_rng([seed, n_rows]))
    with warnings.catch_warnings(action="ignore"):
        options = {"graphs": graphs, "family": "gaussian", "max_effort": max_effort, **QUIET}
        result = ggm.fit(pd.DataFrame(rows), random_seed=seed, **options)
    edges, partials = ggm.edge_summary(result, draws=250), partial_correlations(truth)
    true = partials[edges["node"].astype(int), edges["node_bis"].astype(int)]
    present, absent = (edges["verdict"] == each for each in ("present", "absent"))
    found = {"present": present.sum(), "false present": (present & (true == 0)).sum()}
    found |= {"absent": absent.sum(), "false absent": (absent & (true != 0)).sum()}
    if graphs != "all":
        return found
    nodes = ggm.centrality(result, draws=100).query("measure == 'strength'")
    strengths = np.abs(partials).sum(axis=1)
    found["edges covered"] = ((edges["lower"] <= true) & (true <= edges["upper"]))[true != 0].mean()
    found["strengths covered"] = (
        (nodes["lower"] <= strengths) & (strengths <= nodes["upper"])
    ).mean()
    found["Brier"] = ((edges["probability"] - (true != 0)) ** 2).mean()
    for name, covariance in ({"loss": _mean_covariance(result)} | _peers(rows)).items():
        ratio = np.linalg.inv(truth @ covariance)
        found[name] = (np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(truth)) / 2
    return found


def _table(bench: Bench, graphs: str, n_tables: int, max_effort: float | None) -> list[Row]:
    pending = {
        (name, n_rows): [
            bench.submit(_scores, truth, n_rows, seed, graphs, max_effort)
            for seed in range(n_tables)
        ]
        for name, truth in truths(bench).items()
        for n_rows in SIZES
    }
    means = {key: pd.DataFrame(job.result() for job in own).mean() for key, own in pending.items()}
    table = [{"truth": name, "rows": n, **each} for (name, n), each in means.items()]
    return [*table, {"truth": "mean", **pd.DataFrame(means).mean(axis=1)}]


def coverage(bench: Bench) -> list[Row]:
    return _table(bench, "all", TABLES, None)


def worst_coverage(bench: Bench) -> list[Row]:
    truth = truths(bench)["hubs"]
    jobs = [bench.submit(_scores, truth, SIZES[0], seed, "all", None) for seed in range(200)]
    covered = pd.Series(job.result()["edges covered"] for job in jobs)
    return [{"edges covered": covered.mean(), "standard error": covered.sem()}]


def decomposable_verdicts(bench: Bench) -> list[Row]:
    return _table(bench, "decomposable", 3, 1.5)


def _held_out(rows: np.ndarray, seed: int) -> Row:
    train, test = np.split(np.random.default_rng(seed).permutation(rows), [100])
    with warnings.catch_warnings(action="ignore"):
        result = ggm.fit(train, graphs="all", family="gaussian", random_seed=seed, **QUIET)
    covariances = {"its mean covariance": _mean_covariance(result)} | _peers(train)
    scores = {"fit": float(np.mean(ggm.log_predictive_density(result, test)))}
    for name, covariance in covariances.items():
        scores[name] = multivariate_normal(train.mean(axis=0), covariance).logpdf(test).mean()
    return scores


def few_rows(bench: Bench) -> list[Row]:
    rows = standardized(read(bench.data, "bfi.csv").dropna())
    jobs = [bench.submit(_held_out, rows, seed) for seed in range(TABLES)]
    return [dict(pd.DataFrame(job.result() for job in jobs).mean())]
