"""How many decomposable graphs have k edges: the graph prior's normalising constant."""

import math
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.enumeration import MAX_ENUMERATED_NODES, enumerate_graphs
from pymc_ggm.chordal.recurrence import count_graphs, counting_work
from pymc_ggm.data.messages import Cure

MAX_TABLED_NODES = 100
RESOLUTION = 2.0**-30  # of the logs, so a count's relative error is below 5e-10
_PATH = Path(__file__).with_name("count_table.npz")
_DIFFERENCES = 4  # the logs are smooth in the number of edges, so their differences compress well


@cache
def tabled_log_counts(n_nodes: int) -> np.ndarray:
    """Read the log number of chordal graphs with 0, 1, 2... edges."""
    with np.load(_PATH, allow_pickle=False) as table:
        steps = table[str(n_nodes)]
    for _ in range(_DIFFERENCES):
        steps = np.cumsum(steps)
    logs = steps * RESOLUTION
    logs.flags.writeable = False
    return logs


def write_table(path: Path, max_nodes: int) -> None:
    """Count exactly, and store the rounded logs."""
    table: dict[str, Any] = {}
    for n_nodes, counts in enumerate(count_graphs(max_nodes, max_nodes)):
        steps = np.array([round(math.log(count) / RESOLUTION) for count in counts], np.int64)
        table[str(n_nodes)] = np.diff(steps, _DIFFERENCES, prepend=[0] * _DIFFERENCES)
    np.savez_compressed(path, **table)


if __name__ == "__main__":
    write_table(_PATH, MAX_TABLED_NODES)
    print(f"Wrote {_PATH.name} in {time.process_time():.0f} CPU seconds.")


MAX_COUNTING_WORK = 3e9  # a few seconds
MAX_LOG_ODDS = 25.0


def log_counts(constraints: Constraints) -> np.ndarray:
    """Give the log number of allowed graphs with 0, 1... m edges; minus infinity where none.

    Raises
    ------
    ValueError
        If the graphs cannot be counted. The message names the alternatives.
    """
    n_nodes, max_clique = constraints.n_nodes, constraints.max_clique
    fixes_edges = constraints.required.any() or constraints.forbidden.any()
    if constraints.is_trivial and n_nodes <= MAX_TABLED_NODES:
        return tabled_log_counts(n_nodes).copy()
    if n_nodes <= MAX_ENUMERATED_NODES:
        return _padded_logs(np.bincount(enumerate_graphs(constraints).edges.sum(axis=1)), n_nodes)
    if fixes_edges:
        limit = (
            f"with required or forbidden edges they can be counted on at most "
            f"{MAX_ENUMERATED_NODES} nodes, not {n_nodes}"
        )
    elif counting_work(n_nodes, max_clique) <= MAX_COUNTING_WORK:
        return _bounded_log_counts(n_nodes, max_clique).copy()
    elif constraints.is_trivial:
        limit = f"they are known up to {MAX_TABLED_NODES} nodes, not {n_nodes}"
    else:
        cap = Cure(max_clique=max_clique)
        limit = f"counting them on {n_nodes} nodes with {cap} would take too long"
    raise ValueError(
        f"The normalised graph prior needs the numbers of decomposable graphs by edges, but "
        f"{limit}. Hold r fixed, or pass {Cure(normalize=False)} for the unnormalised weight "
        f"r^k (1 - r)^(m - k)."
    )


def normalized_r(mean_edges: float, log_counts: np.ndarray) -> float:
    """Give the r at which the normalised prior has this mean number of edges: its M-step.

    At the fewest or most edges that are possible, r stops just short of 0 or 1.
    """
    from scipy.optimize import brentq
    from scipy.special import expit, softmax

    n_edges = np.arange(len(log_counts))

    def excess(log_odds: float) -> float:
        return softmax(log_counts + log_odds * n_edges) @ (n_edges - mean_edges)

    if excess(-MAX_LOG_ODDS) >= 0:
        return float(expit(-MAX_LOG_ODDS))
    if excess(MAX_LOG_ODDS) <= 0:
        return float(expit(MAX_LOG_ODDS))
    return float(expit(brentq(excess, -MAX_LOG_ODDS, MAX_LOG_ODDS)))


@cache
def _bounded_log_counts(n_nodes: int, max_clique: int) -> np.ndarray:
    return _padded_logs(count_graphs(n_nodes, max_clique)[n_nodes], n_nodes)


def _padded_logs(counts: list[int] | np.ndarray, n_nodes: int) -> np.ndarray:
    logs = np.full(math.comb(n_nodes, 2) + 1, -np.inf)
    logs[: len(counts)] = [math.log(count) if count else -np.inf for count in counts]
    return logs
