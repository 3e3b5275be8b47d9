"""Whether verdicts hold: on cut cycles, on small pairs, and as `power` forecasts."""

import warnings
from typing import Any

import networkx as nx
import numpy as np

import pymc_ggm as ggm
from benchmarks.measure import PAPER, Bench, Row

QUIET = {"cores": 1, "progressbar": False}


def _verdicts(
    truth: np.ndarray, n_rows: int, seed: int, smallest: Any = None, **options: Any
) -> Any:
    data = ggm.simulate(truth, n_rows, random_seed=seed).data
    with warnings.catch_warnings(action="ignore"):
        result = ggm.fit(data, random_seed=seed, **PAPER | QUIET | options)
    table = ggm.edge_summary(result, smallest=smallest, draws=50).sort_values(["node", "node_bis"])
    return result, table["verdict"].to_numpy(), truth[np.triu_indices(len(truth), 1)] != 0


def _cycles(closing: float, n_seeds: int) -> Row:
    truth = 0.4 * nx.to_numpy_array(nx.path_graph(12))
    truth[0, 11] = truth[11, 0] = closing
    n_warned = n_absent = 0
    for seed in range(n_seeds):
        result, verdicts, is_true = _verdicts(truth, 1000, seed, max_effort=1.5)
        n_warned += ggm.check(result)["cure"].str.contains("graphs='all'").any()
        n_absent += (verdicts[is_true] == "absent").sum()
    case = f"a path of 12, closed by {closing}: 1,000 rows, decomposable"
    return {"case": case, "figure": f"{n_warned} of {n_seeds} warn; {n_absent} true edges absent"}


def _small_pairs(n_seeds: int) -> Row:
    truth, shares, n_absent = 0.15 * nx.to_numpy_array(nx.path_graph(15)), [], 0
    for seed in range(n_seeds):
        _, verdicts, is_true = _verdicts(truth, 2500, seed, 0.1, graphs="all")
        shares.append((verdicts[~is_true] == "absent").mean())
        n_absent += (verdicts[is_true] == "absent").sum()
    figure = f"{np.mean(shares):.1%} of the other pairs absent; {n_absent} true edges absent"
    return {"case": "a path of 15 edges of 0.15: 2,500 rows, smallest=0.1", "figure": figure}


def _forecast(n_rows: int, n_seeds: int) -> Row:
    truth = nx.to_numpy_array(nx.grid_2d_graph(3, 4))
    truth *= np.add.outer(*[np.linspace(0.05, 0.13, 12)] * 2)
    forecast = ggm.power(truth, n_rows, cores=1)["sensitivity"].item()
    runs = (_verdicts(truth, n_rows, seed, graphs="all") for seed in range(n_seeds))
    found = np.mean([(verdicts[is_true] == "present").mean() for _, verdicts, is_true in runs])
    figure = f"sensitivity {forecast:.3f} by power, and {found:.3f} in {n_seeds} default fits"
    return {"case": f"a 3 × 4 grid with edges of 0.1 to 0.26: {n_rows} rows", "figure": figure}


def verdicts(bench: Bench) -> list[Row]:
    jobs = [bench.submit(_cycles, closing, 10) for closing in (0.15, 0.0)]
    jobs += [bench.submit(_small_pairs, 5), *(bench.submit(_forecast, n, 30) for n in (150, 400))]
    return [job.result() for job in jobs]
