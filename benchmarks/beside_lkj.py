"""`SparseCholeskyCov` beside `pm.LKJCholeskyCov` in the same models, and a shared random r.

Only the draws after tuning are timed. That favours LKJ, whose tuning is the slower by far.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from sklearn.datasets import load_wine

import pymc_ggm as ggm
from benchmarks.measure import Row
from benchmarks.problems import read, standardized
from benchmarks.report import markdown

PRIORS = {"ours": ggm.SparseCholeskyCov, "LKJ": pm.LKJCholeskyCov}


def factor(prior: str, n: int) -> Any:
    return PRIORS[prior]("cov", n=n, eta=1, sd_dist=pm.Exponential.dist(1.0, size=n))[0]


def plain_table(prior: str, rows: np.ndarray) -> None:
    mean = pm.Normal("mean", shape=rows.shape[1])
    pm.MvNormal("y", mean, chol=factor(prior, rows.shape[1]), observed=standardized(rows))


def six_columns(prior: str, data: Path) -> None:
    """100 rows of six measures, of which neighbours correlate at 0.95."""
    cov = 0.95 ** np.abs(np.subtract.outer(range(6), range(6)))
    plain_table(prior, np.random.default_rng(1).multivariate_normal(np.zeros(6), cov, 100))


def stocks(n_stocks: int, prior: str, data: Path) -> None:
    plain_table(prior, read(data, "stocks.csv.gz").iloc[:, :n_stocks].to_numpy())


def regressions(prior: str, design: np.ndarray, cov: np.ndarray, noise: float) -> None:
    """Each subject has its own slopes on a (subject, row, slope) design."""
    rng, (n_subjects, _, n_slopes) = np.random.default_rng(1), design.shape
    true_slopes = rng.multivariate_normal(np.full(n_slopes, 0.5), cov, n_subjects)
    y = rng.normal((design * true_slopes[:, None]).sum(axis=-1), noise)
    z = pm.Normal("z", shape=(n_subjects, n_slopes))
    slopes = pm.Normal("mean", shape=n_slopes) + z @ factor(prior, n_slopes).T
    pm.Normal("y", (design * slopes[:, None]).sum(axis=-1), pm.Exponential("sigma", 1), observed=y)


def growth_curves(n_subjects: int, prior: str, data: Path) -> None:
    """Intercepts and slopes correlate at -0.95."""
    design = np.tile(np.vander(np.linspace(0, 2, 6), 2, increasing=True), (n_subjects, 1, 1))
    regressions(prior, design, np.array([[1, -0.95], [-0.95, 1]]), 0.5)


def varying_slopes(prior: str, data: Path) -> None:
    """Five slopes of 100 subjects correlate at 0.6 along two chains."""
    chain, place = np.divmod(np.arange(5), 3)
    cov = (chain[:, None] == chain) * 0.6 ** np.abs(place[:, None] - place)
    regressions(prior, np.random.default_rng(0).standard_normal((100, 10, 5)), cov, 1.0)


# Each model, with its tuning and its draws.
CASES: dict[str, tuple[Callable[[str, Path], None], int, int]] = {
    "6 columns": (six_columns, 500, 1500),
    "30 stocks": (partial(stocks, 30), 200, 400),
    "60 stocks": (partial(stocks, 60), 150, 100),
    "15 growth curves": (partial(growth_curves, 15), 500, 1500),
    "50 growth curves": (partial(growth_curves, 50), 500, 1500),
    "5 varying slopes": (varying_slopes, 500, 1500),
}


def timed_sample(tune: int, draws: int) -> tuple[Any, float]:
    clock: list[float] = []
    result = pm.sample(
        draws,
        tune=tune,
        chains=1,
        random_seed=1,
        nuts_sampler="pymc",
        callback=lambda trace, draw: clock.append(time.process_time()),
        progressbar=False,
        compute_convergence_checks=False,
    )
    return result.posterior, clock[-1] - clock[-1 - draws]


def least_ess(series: np.ndarray) -> float:
    return float(az.ess(xr.Dataset({"all": (("chain", "draw", "k"), series)}))["all"].min())


def beside_lkj(case: str, data: Path) -> Row:
    """Judge each prior by its slowest correlation or standard deviation."""
    (build, tune, draws), row = CASES[case], {"model": case}
    for prior in PRIORS:
        with pm.Model():
            build(prior, data)
            posterior, seconds = timed_sample(tune, draws)
        corr = posterior["cov_corr"].values
        corr = corr[..., *np.triu_indices(corr.shape[-1], 1)]
        ess = least_ess(np.concatenate([corr, posterior["cov_stds"].values], axis=-1))
        row |= {f"{prior}: least ESS": ess, f"{prior}: a CPU s": ess / seconds}
        row[f"{prior}: first correlation"] = f"{corr[..., 0].mean():.3f}"
    return row


def shared_r() -> Row:
    """Each of three cultivars of wine has its own graph, and they share r."""
    rows, group = load_wine(return_X_y=True)
    means = np.array([rows[group == k].mean(axis=0) for k in range(3)])
    with pm.Model():
        precision = ggm.SparsePrecision("K", 13, pm.Beta("r", 1, 1), size=3)
        pm.MvNormal("y", means[group], tau=precision[group], observed=rows)
        posterior, seconds = timed_sample(150, 1000)
    ess = least_ess(posterior["r"].values[..., None])
    return {
        "model": "wine: r in 1,000 draws",
        "ours: least ESS": ess,
        "ours: a CPU s": ess / seconds,
    }


def run(data: Path, without: Sequence[str] = ()) -> list[Row]:
    return [*(beside_lkj(case, data) for case in CASES if case not in without), shared_r()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of stocks.csv.gz")
    parser.add_argument("--without", nargs="*", default=(), choices=CASES, help="cases to skip")
    print(markdown(run(**vars(parser.parse_args()))))
