"""What a fit of groups finds and gains."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import pymc_ggm as ggm
from benchmarks.coverage import partial_correlations, real_shaped
from benchmarks.measure import PAPER, Bench, Row, f1
from benchmarks.problems import PROBLEMS

KINDS = ("decomposable", "all")
SHORT = {"chains": 2, "draws": 250, "max_effort": 0.4, "cores": 1, "progressbar": False}


def _fit(rows: np.ndarray, seed: int, **options: Any) -> Any:
    # These runs are short on purpose: a verdict needs only a rough graph.
    with warnings.catch_warnings(action="ignore"):
        return ggm.fit(rows, random_seed=seed, **PAPER | SHORT | options)


def _path(n_nodes: int, size: float) -> np.ndarray:
    return np.eye(n_nodes) - size * (np.eye(n_nodes, k=1) + np.eye(n_nodes, k=-1))


def _rows(precision: np.ndarray, n_rows: int, rng: np.random.Generator) -> np.ndarray:
    return rng.multivariate_normal(np.zeros(len(precision)), np.linalg.inv(precision), n_rows)


def _pair_of_tables(case: str, truth: np.ndarray, rng: np.random.Generator) -> tuple[Any, ...]:
    """Give two groups of 300 rows, and the differences in their partial correlations."""
    first = partial_correlations(truth)
    second = first * (0.85 if case == "all edges times 0.85" else 1.0)
    if case == "one edge less 0.2":
        i, j = rng.choice(np.argwhere(np.abs(first) > 0.2))
        second[i, j] = second[j, i] = first[i, j] - 0.2 * np.sign(first[i, j])
    return *(_rows(np.eye(len(truth)) - each, 300, rng) for each in (first, second)), first - second


def _compared(data: str, case: str, values: np.ndarray, n_seeds: int) -> Row:
    """``values`` are a true precision, or real rows that the ``case`` splits at random."""
    overall, pairs = [], []
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        if case.startswith("split"):
            cut = len(values) // (1 + int(case.split(":")[1]))
            *tables, gaps = *np.split(rng.permutation(values), [cut]), 0 * np.cov(values.T)
        else:
            *tables, gaps = _pair_of_tables(case, values, rng)
        labels = np.repeat([0, 1], list(map(len, tables)))
        result = _fit(np.vstack(tables), seed, graphs="all", group=labels)
        found = ggm.compare_networks(result, measures="degree", draws=20)
        overall.append(found.verdict == "differs")
        pairs.append(
            found.edges.assign(gap=abs(gaps)[found.edges["node"], found.edges["node_bis"]])
        )
    table = pd.concat(pairs)
    equal, planted = table["verdict"][table["gap"] == 0], table["verdict"][table["gap"] > 0.19]
    return {
        "data": data,
        "case": case,
        "networks differ": f"{sum(overall)} of {n_seeds}",
        "planted pairs found, %": 100 * (planted == "differs").mean() if len(planted) else "",
        "equal pairs that differ, %": 100 * (equal == "differs").mean(),
        "equal pairs that are the same, %": 100 * (equal == "same").mean(),
    }


def differences(bench: Bench, n_seeds: int = 20) -> list[Row]:
    """How often a planted difference is found, and how often one is claimed where there is none."""
    bfi = PROBLEMS["bfi"].rows(bench.data).iloc[:, :15]
    truths = {"bfi truth": real_shaped(bfi, 0.04), "path of 10": _path(10, 0.4)}
    cases = [("bfi", case, bfi.to_numpy(float)) for case in ("split 1:1", "split 1:10")]
    for case in ("equal", "one edge less 0.2", "all edges times 0.85"):
        cases += [(name, case, truth) for name, truth in truths.items()]
    jobs = [bench.submit(_compared, *case, n_seeds) for case in cases]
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
