"""What a fit of groups finds and gains, and the speed of `centrality` against the last release."""

import json
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import pymc_ggm as ggm
from benchmarks.measure import ROOT, Bench, Row, f1
from benchmarks.problems import PROBLEMS, sparse_data

KINDS = ("decomposable", "all")
SHORT = {"chains": 2, "draws": 250, "max_effort": 1.0, "cores": 1, "progressbar": False}
# The partial correlation of one edge of a path in two groups; the other edges have 0.3.
PLANTED = ((0.0, 0.2), (0.1, 0.3), (0.3, 0.5))

_FIT = """
import sys, numpy, pymc_ggm as ggm
rows, path = numpy.load(sys.argv[1]), sys.argv[2]
options = dict(draws=100, chains=2, max_effort=12, cores=1, random_seed=1, progressbar=False)
ggm.save(ggm.fit(rows, tau=1.0, r=0.003, **options), path, overwrite=True)
"""
_CENTRALITY = """
import sys, time, pymc_ggm as ggm
result = ggm.load(sys.argv[1])
ggm.centrality(result, draws=1)
start = time.process_time()
ggm.centrality(result, draws=100)
print(time.process_time() - start)
"""


def _fit(rows: np.ndarray, seed: int, **options: Any) -> Any:
    # These runs are short on purpose: a verdict needs only a rough graph.
    with warnings.catch_warnings(action="ignore"):
        return ggm.fit(rows, random_seed=seed, **SHORT | options)


def _verdicts(first: np.ndarray, second: np.ndarray, seed: int, graphs: str) -> Any:
    labels = np.repeat([0, 1], [len(first), len(second)])
    result = _fit(np.vstack([first, second]), seed, graphs=graphs, group=labels)
    edges = ggm.compare_networks(result, measures="degree", draws=20).edges
    return edges.set_index(["node", "node_bis"])["verdict"]


def _path_rows(n_nodes: int, size: float, middle: float, n_rows: int, rng: Any) -> np.ndarray:
    precision = np.eye(n_nodes) - size * (np.eye(n_nodes, k=1) + np.eye(n_nodes, k=-1))
    precision[4, 5] = precision[5, 4] = -middle
    return rng.multivariate_normal(np.zeros(n_nodes), np.linalg.inv(precision), n_rows)


def _halves(rows: np.ndarray, graphs: str, n_seeds: int) -> Row:
    verdicts = []
    for seed in range(n_seeds):
        first, second = np.array_split(np.random.default_rng(seed).permutation(rows), 2)
        verdicts.append(_verdicts(first, second, seed, graphs))
    return _tally("random halves of bfi", graphs, "", np.array(verdicts))


def _planted(sizes: tuple[float, float], graphs: str, n_seeds: int) -> Row:
    found, others = 0, []
    for seed in range(n_seeds):
        rng = np.random.default_rng(seed)
        verdicts = _verdicts(*(_path_rows(10, 0.3, size, 500, rng) for size in sizes), seed, graphs)
        found += verdicts[4, 5] == "differs"
        others.append(verdicts.drop((4, 5)))
    data = "{} against {}, 500 rows each".format(*sizes)
    return _tally(data, graphs, f"{found} of {n_seeds}", np.array(others))


def _tally(data: str, graphs: str, found: str, verdicts: np.ndarray) -> Row:
    shares = {
        f"equal pairs called {name}, %": 100 * float((verdicts == name).mean())
        for name in ("differs", "same")
    }
    return {"data": data, "graphs": graphs, "difference found": found, **shares}


def differences(bench: Bench, n_seeds: int = 10) -> list[Row]:
    """How often a planted difference is found, and how often one is claimed where there is none."""
    bfi = PROBLEMS["bfi"].rows(bench.data).to_numpy(float)
    jobs = [bench.submit(_halves, bfi, graphs, n_seeds) for graphs in KINDS]
    jobs += [bench.submit(_planted, each, graphs, n_seeds) for each in PLANTED for graphs in KINDS]
    return [job.result() for job in jobs]


def _borrowing(n_groups: int, graphs: str, n_seeds: int) -> Row:
    truth, scores = np.eye(20, k=1) + np.eye(20, k=-1), []
    for seed in range(n_seeds):
        rows = _path_rows(20, 0.3, 0.3, 60 * n_groups, np.random.default_rng(seed))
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


def _run(source: Path, script: str, *arguments: Path) -> str:
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, cwd=source, check=True, capture_output=True, text=True).stdout


def centrality_speed(bench: Bench, n_nodes: int = 1000) -> list[Row]:
    """All five measures on 200 draws of one fit, made by the release so that both can read it."""
    released, scratch = bench.released(), bench.scratch.resolve()
    rows, result = scratch / "centrality.npy", scratch / "centrality.nc"
    np.save(rows, sparse_data("chordal", n_nodes, n_nodes // 2)[0])
    bench.submit(_run, released, _FIT, rows, result).result()
    jobs = [bench.submit(_run, source, _CENTRALITY, result) for source in (released, ROOT)]
    then, now = (json.loads(job.result()) for job in jobs)
    return [{"variables": n_nodes, "release, CPU s": then, "now": now, "times quicker": then / now}]
