"""Proposals and effective samples a second, beside trilearn on the same posterior."""

import time

import numpy as np

from benchmarks.measure import Bench, Row
from benchmarks.peers import trilearn
from benchmarks.problems import PROBLEMS, sparse_data, standardized
from pymc_ggm.chordal.bitset import unpack
from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.prior import GraphPrior
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.kernels import sweep
from pymc_ggm.kernels.sampler import GraphSampler, warm_kernels
from pymc_ggm.results.groups import import_arviz

TRILEARN_PROPOSALS = 5000
MOVES = {
    "transfer": sweep.TRANSFER,
    "exchange": sweep.EXCHANGE,
    "reroute": sweep.REROUTE,
    "double flip": sweep.DOUBLE_FLIP,
    "diagonal": sweep.DIAGONAL,
}


def _sampler(rows: np.ndarray, tau: float, r: float, method: str = "auto") -> GraphSampler:
    rows = standardized(rows)
    warm_kernels(rows.shape[1])
    prior = GraphPrior(Constraints.none(rows.shape[1]), r)
    evidence = [Evidence(rows.T @ rows, len(rows), 1.0, tau)]
    return GraphSampler(prior, evidence, rng=np.random.default_rng(1), method=method)


def _rates(name: str, n_edges: np.ndarray, n_proposals: int, seconds: float) -> Row:
    """The first fifth of a chain is dropped, and its time still counts."""
    ess = float(import_arviz().ess(np.asarray(n_edges, float)[None, len(n_edges) // 5 :]))
    return {"sampler": name, "proposals/s": n_proposals / seconds, "ESS/s": ess / seconds}


def _ours(name: str, rows: np.ndarray, method: str, moves: int) -> Row:
    sampler = _sampler(rows, 1.0, 0.5, method)
    start = time.process_time()
    if name == "flips alone":
        sampler.engine.shares = np.eye(len(sweep.SHARES))[sweep.FLIP]
    else:
        sampler.warm_up()
    n_edges = (sampler.run(5000, moves).edge_lists() >= 0).sum(axis=1)
    return _rates(name, n_edges, sampler.engine.n_moves, time.process_time() - start)


def against_trilearn(bench: Bench) -> list[Row]:
    rows, _ = sparse_data("chordal", 50, 100)
    peer = bench.submit(trilearn, rows, bench.scratch, TRILEARN_PROPOSALS)
    ours = [
        bench.submit(_ours, *arguments)
        for arguments in [
            ("default", rows, "auto", 20_000),
            ("flips alone", rows, "auto", 20_000),
            ("add/delete", rows, "add_delete", 50),
            ("data-driven", rows, "data_driven", 50),
        ]
    ]
    found = peer.result()
    base = _rates("trilearn", found["n_edges"], TRILEARN_PROPOSALS, found["seconds"])
    return [
        row | {f"{key}, ratio": row[key] / base[key] for key in ("proposals/s", "ESS/s")}
        for row in [base, *(job.result() for job in ours)]
    ]


def _variances(rows: np.ndarray, tau: float, r: float) -> dict[str, float]:
    """Give the summed variance of the edge probabilities at one CPU second, without each move."""
    sampler = _sampler(rows, tau, r)
    sampler.warm_up()
    for _ in range(4):
        sampler.run(1, 1_000_000)
        sampler.adapt()
    found = {}
    dropped = {
        "none": [],
        **{name: [move] for name, move in MOVES.items()},
        "all five": [*MOVES.values()],
    }
    for name, moves in dropped.items():
        shares = np.array(sweep.SHARES)
        shares[moves] = 0
        sampler.engine.shares = shares / shares.sum()
        start = time.process_time()
        draws = sampler.run(1024, 25_000)
        seconds = time.process_time() - start
        batches = unpack(draws.graphs).reshape(16, 64, -1).mean(axis=1)
        found[name] = batches.var(axis=0, ddof=1).sum() * seconds
    return found


def worth_of_moves(bench: Bench) -> list[Row]:
    cases = {
        name: (p.rows(bench.data), p.tau, p.r)
        for name, p in PROBLEMS.items()
        if name != "100 stocks"
    }
    cases["cycle of 100"] = (sparse_data("cycle", 100, 200)[0], 1.0, 0.02)
    jobs = {name: bench.submit(_variances, *case) for name, case in cases.items()}
    table = []
    for name, job in jobs.items():
        found = job.result()
        base = found.pop("none")
        table.append(
            {"problem": name} | {f"without {k}": value / base for k, value in found.items()}
        )
    return table
