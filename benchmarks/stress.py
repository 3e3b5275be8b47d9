"""Is the default fit ever wrong in silence? Awkward small tables, and hidden cliques."""

import warnings
from collections import defaultdict
from collections.abc import Callable

import numpy as np

import pymc_ggm as ggm
from benchmarks.measure import PAPER, Bench, Row

N_TABLES, N_SEEDS, TOLERANCE = 300, 20, 0.05
N_ROWS = (5, 8, 12, 20, 30, 45, 60, 100, 300, 1000, 10_000, 100_000)
NOISES = (0.0, 0.003, 0.03, 0.1, 0.3)


def _total(x: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
    x[:, -1] = x[:, :-1].sum(axis=1) + noise[:, -1]


def _scale_score(x: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
    x[:] = np.clip(np.round(3 + x + rng.normal(size=(len(x), 1))), 1, 5) + 1e-3 * x
    x[:, -1] = x[:, 1:-1].mean(axis=1).round(2)


def _two_totals(x: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
    x[:, -1] = x[:, :3].sum(axis=1) + noise[:, -1]
    x[:, -2] = x[:, 1:-2].sum(axis=1) + x[:, 0] * rng.normal() + noise[:, -2]


def _shares(x: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
    parts = np.exp(x / 2)
    x[:] = 10 * parts / parts.sum(axis=1, keepdims=True) + noise / 3


def _near_copies(x: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
    x[:, 1] += 0.7 * x[:, 0]
    x[:, 2:] = x[:, rng.integers(2, size=x.shape[1] - 2)] + noise[:, 2:] + 1e-3 * x[:, 2:]


def _colliders(x: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
    for child in range(2, x.shape[1], 2):
        x[:, child] = x[:, child - 1] - x[:, child - 2] + noise[:, child] + 0.05 * x[:, child]


def _cycle(x: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
    step = np.roll(np.eye(x.shape[1]), 1, axis=0)
    precision = np.eye(len(step)) - rng.uniform(0.3, 0.49) * (step + step.T)
    x[:] = x @ np.linalg.inv(np.linalg.cholesky(precision))


def _one_factor(x: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
    x += rng.uniform(0.5, 5) * rng.normal(size=(len(x), 1))


KINDS: dict[str, Callable[..., None]] = {
    "total": _total,
    "scale score": _scale_score,
    "two totals": _two_totals,
    "shares": _shares,
    "near copies": _near_copies,
    "colliders": _colliders,
    "cycle": _cycle,
    "one factor": _one_factor,
}


def awkward_table(seed: int) -> tuple[str, np.ndarray]:
    """Give a table of 5 to 7 variables, and its kind."""
    rng, kind = np.random.default_rng(seed), [*KINDS][seed % len(KINDS)]
    rows = rng.normal(size=(rng.choice(N_ROWS), rng.choice([5, 6, 6, 7])))
    KINDS[kind](rows, rng.choice(NOISES) * rng.normal(size=rows.shape), rng)
    return kind, rows


def _quiet_fit(rows: np.ndarray, **options: object) -> tuple[object, bool]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ggm.fit(rows, cores=1, progressbar=False, **PAPER | options)
    return result, any(each.category is ggm.ConvergenceWarning for each in caught)


def against_exact(seed: int) -> Row:
    """Fit one awkward table, and enumerate its posterior at the same tau and r."""
    kind, rows = awkward_table(seed)
    result, warned = _quiet_fit(rows, random_seed=seed)
    tau, r = (float(result["constant_data"][name]) for name in ("tau", "r"))
    with warnings.catch_warnings(action="ignore"):
        exact = ggm.exact_posterior(rows, tau=tau, r=r).edge_probabilities
    error = np.nanmax(np.abs(np.asarray(ggm.edge_probabilities(result)) - np.asarray(exact)))
    unsettled = not result["saem"].attrs["settled"]
    return {"kind": kind, "error": error, "warned": warned, "unsettled": unsettled}


def _many(job: Callable[..., Row], cases: list[tuple]) -> list[Row]:
    return [job(*case) for case in cases]


def awkward_tables(bench: Bench, n_tables: int = N_TABLES) -> list[Row]:
    halves = [[(seed,) for seed in range(first, n_tables, 2)] for first in range(2)]
    by_kind = defaultdict(list)
    for job in [bench.submit(_many, against_exact, half) for half in halves]:
        for run in job.result():
            by_kind[run["kind"]].append(run)
    groups = {**by_kind, "all": [run for runs in by_kind.values() for run in runs]}
    return [
        {
            "kind": kind,
            "tables": len(runs),
            "warned": sum(run["warned"] for run in runs),
            "tau or r not settled": sum(run["unsettled"] for run in runs),
            f"off by {TOLERANCE} in silence": sum(
                run["error"] > TOLERANCE and not run["warned"] for run in runs
            ),
            "largest error": max(run["error"] for run in runs),
        }
        for kind, runs in groups.items()
    ]


def planted_table(n_nodes: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Give rows of a weak chain, in which one of 5 to 15 members is nearly the others' sum."""
    rng = np.random.default_rng(seed)
    members = rng.choice(n_nodes, 5 + seed % 11, replace=False)
    rows = rng.normal(size=(600, n_nodes))
    rows[:, 1:] += 0.3 * rows[:, :-1]
    total = rows[:, members[1:]] @ rng.choice([-1, 1], len(members) - 1)
    rows[:, members[0]] = total + rng.choice([0.0, 0.03, 0.1]) * rng.normal(size=len(rows))
    return rows, members


def finds_clique(n_nodes: int, seed: int, max_effort: float) -> Row:
    rows, members = planted_table(n_nodes, seed)
    result, warned = _quiet_fit(rows, max_effort=max_effort, random_seed=seed)
    probabilities = np.asarray(ggm.edge_probabilities(result))
    inside = probabilities[np.ix_(members, members)][np.triu_indices(len(members), 1)]
    return {"found": inside.min() > 0.99, "warned": warned}


def planted_cliques(bench: Bench, n_seeds: int = N_SEEDS) -> list[Row]:
    """Short runs, which make the search no easier and keep the benchmark cheap."""
    efforts = {30: 1.5, 100: 4.0}
    jobs = {
        n_nodes: bench.submit(_many, finds_clique, [(n_nodes, s, effort) for s in range(n_seeds)])
        for n_nodes, effort in efforts.items()
    }
    return [
        {
            "variables": n_nodes,
            "max_effort": efforts[n_nodes],
            "clique found": f"{sum(run['found'] for run in job.result())} of {n_seeds}",
        }
        for n_nodes, job in jobs.items()
    ]
