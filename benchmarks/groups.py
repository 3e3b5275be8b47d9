"""What a fit of groups finds and gains."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymc_ggm as ggm
from benchmarks.measure import PAPER, Bench, Row, f1
from benchmarks.problems import PROBLEMS

KINDS = ("decomposable", "all")
SHORT = {"chains": 2, "draws": 250, "max_effort": 1.0, "cores": 1, "progressbar": False}
# What the second group adds to some partial correlations of a path whose edges have 0.3.
PLANTED = {(0, 2): 0.2, (4, 5): -0.2, (7, 8): 0.2}


def _fit(rows: np.ndarray, seed: int, **options: Any) -> Any:
    # These runs are short on purpose: a verdict needs only a rough graph.
    with warnings.catch_warnings(action="ignore"):
        return ggm.fit(rows, random_seed=seed, **PAPER | SHORT | options)


def _compared(first: np.ndarray, second: np.ndarray, seed: int, graphs: str) -> Any:
    labels = np.repeat([0, 1], [len(first), len(second)])
    result = _fit(np.vstack([first, second]), seed, graphs=graphs, group=labels)
    return ggm.compare_networks(result, measures="degree", draws=100)


def _path(n_nodes: int, size: float) -> np.ndarray:
    return np.eye(n_nodes) - size * (np.eye(n_nodes, k=1) + np.eye(n_nodes, k=-1))


def _rows(precision: np.ndarray, n_rows: int, rng: np.random.Generator) -> np.ndarray:
    return rng.multivariate_normal(np.zeros(len(precision)), np.linalg.inv(precision), n_rows)


def _split(rows: np.ndarray, ratio: int, graphs: str, n_seeds: int) -> Row:
    found = []
    for seed in range(n_seeds):
        parts = np.split(np.random.default_rng(seed).permutation(rows), [len(rows) // (ratio + 1)])
        found.append(_compared(*parts, seed, graphs))
    return _tally(f"bfi split at random, {ratio}:1", graphs, found, [])


def _planted(graphs: str, n_seeds: int) -> Row:
    found = []
    for seed in range(n_seeds):
        rng, precision = np.random.default_rng(seed), _path(10, 0.3)
        first = _rows(precision, 500, rng)
        for (i, j), change in PLANTED.items():
            precision[i, j] = precision[j, i] = precision[i, j] - change
        found.append(_compared(first, _rows(precision, 500, rng), seed, graphs))
    return _tally("a path of 10, and three differences of 0.2", graphs, found, list(PLANTED))


def _tally(data: str, graphs: str, found: list[Any], planted: list[tuple[int, int]]) -> Row:
    verdicts = pd.concat(each.edges.set_index(["node", "node_bis"])["verdict"] for each in found)
    is_planted = verdicts.index.isin(planted)
    degrees = pd.concat(each.centrality for each in found)
    return {
        "data": data,
        "graphs": graphs,
        "networks differ": f"{sum(each.verdict == 'differs' for each in found)} of {len(found)}",
        "planted pairs found, %": 100 * (verdicts[is_planted] == "differs").mean()
        if planted
        else "",
        "equal pairs that differ, %": 100 * (verdicts[~is_planted] == "differs").mean(),
        "equal pairs that are the same, %": 100 * (verdicts[~is_planted] == "same").mean(),
        "degrees that differ, %": 100 * ((degrees["lower"] > 0) | (degrees["upper"] < 0)).mean(),
    }


def differences(bench: Bench, n_seeds: int = 10) -> list[Row]:
    """How often a planted difference is found, and how often one is claimed where there is none."""
    bfi = PROBLEMS["bfi"].rows(bench.data).to_numpy(float)
    jobs = [bench.submit(_split, bfi, ratio, kind, n_seeds) for ratio in (1, 10) for kind in KINDS]
    jobs += [bench.submit(_planted, graphs, n_seeds) for graphs in KINDS]
    return [job.result() for job in jobs]


def _borrowing(n_groups: int, graphs: str, n_seeds: int) -> Row:
    truth, scores = np.eye(20, k=1) + np.eye(20, k=-1), []
    for seed in range(n_seeds):
        rows = _rows(_path(20, 0.3), 60 * n_groups, np.random.default_rng(seed))
        labels = np.arange(len(rows)) % n_groups
        joint = _fit(rows, seed, graphs=graphs, group=labels)
        for label in range(n_groups):
            alone = _fit(rows[labels == label], seed, graphs=graphs)
            found = ggm.edge_probabilities(joint, group=label), ggm.edge_probabilities(alone)
            scores.append([f1(each.to_numpy(), truth) for each in found])
    joint, alone = np.mean(scores, axis=0).tolist()
    return {
        "groups": n_groups,
        "graphs": graphs,
        "F1, joint fit": joint,
        "F1, separate fits": alone,
    }


def borrowing(bench: Bench, n_seeds: int = 4) -> list[Row]:
    """Groups of 60 rows that share a path on 20 variables, with partial correlations of 0.3."""
    jobs = [bench.submit(_borrowing, size, graphs, n_seeds) for size in (2, 4) for graphs in KINDS]
    return [job.result() for job in jobs]
