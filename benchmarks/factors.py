"""Hidden factors, beside a fit without them and gglasso's latent graphical lasso."""

import io
import time
from contextlib import redirect_stdout
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pymc_ggm as ggm
from benchmarks.measure import Bench, Row, f1, gap, timed
from benchmarks.problems import gaussian_rows, read
from pymc_ggm.data.design import normal_scores

N_ROWS, GRID, ROOM, N_TABLES = 1000, (5, 6), 6, 3
GRID_EFFORT, REAL_EFFORT = 3.0, 60.0
# A file, its columns, and the room for factors.
REAL = {
    "bfi": ("bfi.csv", slice(None), 5),
    "100 stocks": ("stocks.csv.gz", slice(100), 12),
    "208 mouse genes": ("mice.csv.gz", slice(None, None, 3), 40),
}
# The lasso's penalties, as multiples of sqrt(log(p) / n) and of sqrt(p / n).
PENALTIES = list(product([2, 1, 0.5, 0.25], [2, 1, 0.5]))


def grid_rows(n_factors: int, n_rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Give rows and their grid. Partial correlations are 0.24 of either sign."""
    rng = np.random.default_rng(seed)
    places = np.argwhere(np.ones(GRID))
    graph = np.abs(places[:, None] - places).sum(axis=-1) == 1
    signs = np.triu(rng.choice([-1, 1], graph.shape), 1)
    residuals = gaussian_rows(np.eye(len(graph)) + 0.24 * graph * (signs + signs.T), n_rows, rng)
    loadings = rng.normal(0, 0.5, (n_factors, len(graph)))
    return residuals + rng.standard_normal((n_rows, n_factors)) @ loadings, graph


def ours(rows: np.ndarray, new: np.ndarray, room: int, effort: float, seed: int) -> Row:
    options = {"graphs": "all", "factors": room}
    timed(ggm.fit, rows[:, :8], **options | {"factors": ROOM}, tau=0.3, r=0.1, draws=4, moves=4)
    result, cost = timed(ggm.fit, rows, **options, max_effort=effort, random_seed=seed)
    return cost | {
        "probabilities": np.nan_to_num(ggm.edge_probabilities(result).to_numpy()),
        "factors": float(np.median(result.posterior["n_factors"])) if room else 0.0,
        "density": float(ggm.log_predictive_density(result, new, draws=50).mean()),
    }


def _solve(rows: np.ndarray, sparse: float, low_rank: float, **accuracy: float) -> Row:
    from gglasso.solver.single_admm_solver import ADMM_SGL

    n, p = rows.shape
    penalty, options = sparse * np.sqrt(np.log(p) / n), {"mu1": low_rank * np.sqrt(p / n)}
    with redirect_stdout(io.StringIO()):
        found = ADMM_SGL(np.corrcoef(rows.T), penalty, np.eye(p), latent=True, **options | accuracy)
    return found[0]


def latent_lasso(rows: np.ndarray, new: np.ndarray) -> Row:
    """Choose the penalties on a quarter of the rows, and fit all of them with those."""
    solve = partial(_solve, tol=1e-5, rtol=1e-3)

    def density(found: dict[str, np.ndarray], own: np.ndarray, other: np.ndarray) -> float:
        covariance = np.linalg.inv(found["Omega"]) * np.outer(own.std(axis=0), own.std(axis=0))
        return float(stats.multivariate_normal(own.mean(axis=0), covariance).logpdf(other).mean())

    solve(rows[:, :8], 1, 1)
    start, is_held = time.process_time(), np.arange(len(rows)) % 4 == 0
    part, held = rows[~is_held], rows[is_held]
    best = max(PENALTIES, key=lambda each: density(solve(part, *each), part, held))
    found = solve(rows, *best)
    return {
        "seconds": time.process_time() - start,
        "probabilities": 1.0 * (found["Theta"] != 0),
        "factors": float(np.linalg.matrix_rank(found["L"], 1e-6, hermitian=True)),
        "density": density(found, rows, new),
    }


def lasso_at_its_best(rows: np.ndarray, graph: np.ndarray) -> float:
    """Give the best F1 that any penalties reach, which only the truth could choose."""
    found = (_solve(rows, *each) for each in product([2, 1.5, 1, 0.7], [3, 2, 1.4, 1]))
    return max(f1(1.0 * (each["Theta"] != 0), graph) for each in found)


def _row(data: str, method: str, runs: list[Row]) -> Row:
    def mean(key: str) -> float:
        return float(np.mean([run[key] for run in runs]))

    edges = np.mean([np.triu(run["probabilities"] > 0.5, 1).sum() for run in runs])
    return {
        "data": data,
        "method": method,
        "factors": round(mean("factors")),
        "edges": round(edges),
        "F1": mean("F1") if "F1" in runs[0] else "",
        "held-out density": f"{mean('density'):.2f}",
        "CPU s": mean("seconds"),
    }


def on_grids(n_factors: int, n_tables: int = N_TABLES) -> list[Row]:
    runs: dict[str, list[Row]] = {f"factors={ROOM}": [], "no factors": [], "latent lasso": []}
    best = []
    for seed in range(n_tables):
        both, graph = grid_rows(n_factors, 2 * N_ROWS, seed)
        rows, new = both[:N_ROWS], both[N_ROWS:]
        found = [ours(rows, new, ROOM, GRID_EFFORT, seed), ours(rows, new, 0, 1.0, seed)]
        for own, run in zip(runs.values(), [*found, latent_lasso(rows, new)], strict=True):
            own.append(run | {"F1": f1(run["probabilities"], graph)})
        best.append(lasso_at_its_best(rows, graph))
    data = f"grid, {n_factors} hidden"
    oracle = {"data": data, "method": "lasso, tuned on the truth", "F1": float(np.mean(best))}
    return [*(_row(data, method, own) for method, own in runs.items()), oracle]


def on_real_data(folder: Path, name: str, effort: float = REAL_EFFORT) -> list[Row]:
    """Fit every second row, and score the others. The stocks are taken as normal scores."""
    file, columns, room = REAL[name]
    if name == "208 mouse genes" and not (folder / file).exists():
        return [{"data": name, "method": f"skipped: the data folder has no {file}"}]
    table: pd.DataFrame = read(folder, file).iloc[:, columns].dropna()
    both = normal_scores(table.to_numpy()) if "stocks" in name else table.to_numpy(float)
    rows, new = both[::2], both[1::2]
    runs = [ours(rows, new, room, effort, seed) for seed in (1, 2)]
    agreement = {"gap": gap(runs), "warned": sum(run["warned"] for run in runs)}
    return [
        _row(name, f"factors={room}", runs) | agreement,
        _row(name, "no factors", [ours(rows, new, 0, effort / 4, 1)]),
        _row(name, "latent lasso", [latent_lasso(rows, new)]),
    ]


def hidden_factors(bench: Bench) -> list[Row]:
    jobs = [bench.submit(on_grids, n_factors) for n_factors in (0, 1, 3)]
    jobs += [bench.submit(on_real_data, bench.data, name) for name in REAL]
    return [row for job in jobs for row in job.result()]
