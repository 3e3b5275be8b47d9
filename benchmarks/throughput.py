"""Proposals and effective samples a second, beside trilearn on the same posterior."""

import time

import numpy as np

from benchmarks.measure import Bench, Row
from benchmarks.peers import trilearn
from benchmarks.problems import sparse_data, standardized
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.results.container import import_arviz
from pymc_ggm.samplers.decomposable.moves.table import shares_of
from pymc_ggm.samplers.decomposable.tempered_chain import TemperedChain, warm_kernels

TRILEARN_PROPOSALS = 20_000
# Draws must be far closer than the autocorrelation time, or their number would cap the ESS.
N_DRAWS = 50_000


def new_sampler(rows: np.ndarray, tau: float, r: float, method: str = "auto") -> TemperedChain:
    rows = standardized(rows)
    warm_kernels(rows.shape[1])
    prior = GraphPrior(Constraints.none(rows.shape[1]), r)
    evidence = [SufficientStatistics(rows.T @ rows, len(rows), 1.0, tau)]
    return TemperedChain(prior, evidence, rng=np.random.default_rng(1), method=method)


def tune(sampler: TemperedChain) -> None:
    sampler.warm_up()
    for n_draws in (1, 1, 2):
        sampler.run(n_draws, 1_000_000)
        sampler.adapt()


def _rates(name: str, n_edges: np.ndarray, n_proposals: int, seconds: float) -> Row:
    """The first fifth of a chain is dropped, and its time still counts."""
    ess = float(import_arviz().ess(np.asarray(n_edges, float)[None, len(n_edges) // 5 :]))
    return {"sampler": name, "proposals/s": n_proposals / seconds, "ESS/s": ess / seconds}


def _ours(name: str, rows: np.ndarray, method: str, moves: int) -> Row:
    sampler = new_sampler(rows, 1.0, 0.5, method)
    start = time.process_time()
    if name == "flips alone":
        sampler.engine.shares = shares_of("flip")
    elif method == "auto":
        tune(sampler)
    n_edges = (sampler.run(N_DRAWS, moves).edge_lists() >= 0).sum(axis=1)
    return _rates(name, n_edges, sampler.engine.n_moves, time.process_time() - start)


def against_trilearn(bench: Bench) -> list[Row]:
    rows, _ = sparse_data("chordal", 50, 100)
    peer = bench.submit(trilearn, rows, bench.scratch, TRILEARN_PROPOSALS)
    ours = [
        bench.submit(_ours, *arguments)
        for arguments in [
            ("default", rows, "auto", 4000),
            ("flips alone", rows, "auto", 4000),
            ("add/delete", rows, "add_delete", 40),
            ("data-driven", rows, "data_driven", 40),
        ]
    ]
    found = peer.result()
    base = _rates("trilearn", found["n_edges"], TRILEARN_PROPOSALS, found["seconds"])
    return [
        row | {f"{key}, ratio": row[key] / base[key] for key in ("proposals/s", "ESS/s")}
        for row in [base, *(job.result() for job in ours)]
    ]
