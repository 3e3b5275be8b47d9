"""The CPU time of the paper's model, and the gap between seeds, beside another checkout.

    python -m benchmarks.agreement --data FOLDER [--beside CHECKOUT] [NAME ...]

Each checkout has a process of its own, and they take turns, so a loaded machine slows both alike.
The gap is the median over pairs of seeds of the largest difference in an edge's probability. On
small tables, z is the root mean square of the errors from enumeration over their error bars.
"""

import argparse
import multiprocessing
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from pathlib import Path
from typing import Any

# Before NumPy loads. The package is imported only by the workers, each from its own checkout.
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
import pandas as pd

# A table's file, its first so many columns, and further arguments of `fit`.
CASES: dict[str, tuple[str, int, dict[str, Any]]] = {
    "marks": ("marks", 5, {}),
    "fowl-bones": ("fowl_bones", 6, {}),
    "bfi-6": ("bfi.csv", 6, {}),
    "genes-6": ("genes.csv", 6, {}),
    "stocks-6": ("stocks.csv.gz", 6, {}),
    "bfi": ("bfi.csv", 25, {}),
    "genes": ("genes.csv", 100, {}),
    "stocks-30": ("stocks.csv.gz", 30, {"tau": 1.0, "r": 0.15}),
    "stocks-100": ("stocks.csv.gz", 100, {"max_effort": 30}),
}
STATED = {"graphs": "decomposable", "family": "gaussian", "cores": 1, "progressbar": False}


def _use(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    import pymc_ggm as ggm

    ggm.fit(ggm.datasets.marks(), **STATED)


def _fit(name: str, folder: Path, seed: int) -> dict[str, Any]:
    import pymc_ggm as ggm

    file, n_columns, options = CASES[name]
    if "." in file:
        data = pd.read_csv(folder / file).iloc[:, :n_columns].dropna()
    else:
        data = getattr(ggm.datasets, file)()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        result = ggm.fit(data, random_seed=seed, **STATED, **options)
        seconds = time.process_time() - start
        found = ggm.edge_probabilities(result).to_numpy()[pairs := np.triu_indices(n_columns, 1)]
        errors = ggm.diagnose(result, warn=False)["mcse"].filter(like=" -- ")
        run = {name: float(result["constant_data"][name]) for name in ("tau", "r")}
        if n_columns <= 6:
            exact = ggm.exact_posterior(data, **run).edge_probabilities.to_numpy()[pairs]
            bars = ggm.edge_summary(result).set_index(["node", "node_bis"])["mcse"]
            names = ggm.edge_probabilities(result).index
            bars = bars.reindex(zip(names[pairs[0]], names[pairs[1]], strict=True)).to_numpy()
            run["z"] = np.sqrt(np.mean(((found - exact)[bars > 1e-4] / bars[bars > 1e-4]) ** 2))
    return run | {
        "CPU s": seconds,
        "largest error": errors.max(),
        "rungs": int(result["sample_stats"]["temperatures"].max()),
        "warned": any(each.category is ggm.ConvergenceWarning for each in caught),
        "probabilities": found,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}")
    parser.add_argument("--data", type=Path, default=Path("build/data"), help="the data folder")
    parser.add_argument("--beside", type=Path, nargs="*", default=[], help="other checkouts")
    parser.add_argument("--seeds", type=int, default=2)
    given, spawn = parser.parse_args(), multiprocessing.get_context("spawn")
    checkouts = [Path(__file__).parents[1], *given.beside]
    workers = {path: ProcessPoolExecutor(1, spawn, _use, (path,)) for path in checkouts}
    for name in given.names or CASES:
        runs: dict[Path, list] = {path: [] for path in checkouts}
        for seed in range(1, 1 + given.seeds):
            for path, worker in workers.items():
                runs[path].append(worker.submit(_fit, name, given.data, seed).result())
        for path, own in runs.items():
            pairs = combinations([run.pop("probabilities") for run in own], 2)
            gap = np.median([np.abs(one - other).max() for one, other in pairs])
            means = ", ".join(
                f"{key} {value:.3g}" for key, value in pd.DataFrame(own).mean().items()
            )
            print(f"{name} in {path}: gap {gap:.3f}, {means}", flush=True)


if __name__ == "__main__":
    main()
