"""The log density of held-out rows under each method's precision, over five folds."""

import warnings

import numpy as np
from scipy import stats

import pymc_ggm as ggm
from benchmarks.measure import PAPER, Bench, Row
from benchmarks.peers import graphical_lasso
from benchmarks.problems import PROBLEMS

FOLDS = 5
FITS = {
    'graphs="all"': {"graphs": "all", "max_effort": 1.5},
    "decomposable": {"max_effort": 5.0},
}


def _score(rows: np.ndarray, is_held_out: np.ndarray) -> Row:
    warnings.simplefilter("ignore")
    kept = rows[~is_held_out]
    rows = (rows - kept.mean(axis=0)) / kept.std(axis=0, ddof=1)
    options = {"draws": 200, "cores": 1, "random_seed": 1, "progressbar": False}
    precisions = {
        name: ggm.mean_precision(ggm.fit(rows[~is_held_out], **PAPER | own, **options)).to_numpy()
        for name, own in FITS.items()
    }
    precisions["GraphicalLassoCV"] = graphical_lasso(kept)["precision"]
    return {
        name: stats.multivariate_normal(cov=np.linalg.inv(precision))
        .logpdf(rows[is_held_out])
        .mean()
        for name, precision in precisions.items()
    }


def held_out(bench: Bench) -> list[Row]:
    pending = {}
    for name, problem in PROBLEMS.items():
        rows = problem.rows(bench.data).to_numpy(float)
        if "stocks" in name:
            name += ", normal scores"
            rows = stats.norm.ppf(stats.rankdata(rows, axis=0) / (len(rows) + 1))
        fold = np.random.default_rng(0).permutation(len(rows)) % FOLDS
        pending[name] = [bench.submit(_score, rows, fold == k) for k in range(FOLDS)]
    return [
        {"problem": name}
        | {key: f"{np.mean([job.result()[key] for job in jobs]):.3f}" for key in jobs[0].result()}
        for name, jobs in pending.items()
    ]
