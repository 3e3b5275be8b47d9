"""The general step: on stocks, and in hierarchical models beside `pm.LKJCholeskyCov`."""

import time
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_ggm as ggm
from benchmarks.measure import Row, edges_of
from benchmarks.problems import gaussian_rows
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs


def timed_sample(model: pm.Model, seed: int, **options: Any) -> tuple[Any, float]:
    """Time the chains from their first tuning draw on, which leaves compilation out."""
    clock: list[float] = []
    result = pm.sample(
        model=model,
        cores=1,
        random_seed=seed,
        callback=lambda trace, draw: clock.append(time.process_time()),
        progressbar=False,
        compute_convergence_checks=False,
        **options,
    )
    return result, clock[-1] - clock[0]


def jittered_model(rows: np.ndarray, graphs: str, tau: float, r: float) -> pm.Model:
    """Write the model of `fit` so that only the general step can sample it."""
    n_nodes = rows.shape[1]
    with pm.Model() as model:
        if graphs == "all":
            cov = pt.linalg.inv(ggm.SparsePrecision("K", n_nodes, r, tau))
        else:
            graph = ggm.DecomposableGraph("graph", n_nodes, r)
            cov = ggm.HyperInverseWishart("cov", graph, tau=tau)
        pm.MvNormal("y", 0, cov + 1e-8 * np.eye(n_nodes), observed=rows)
    return model


def jittered_runs(
    rows: np.ndarray, graphs: str, tau: float, r: float, seeds: tuple[int, ...], draws: int
) -> list[Row]:
    model = jittered_model(rows, graphs, tau, r)
    step = (PrecisionGibbs if graphs == "all" else ggm.GraphMetropolis)(model=model)
    timed_sample(model, 0, step=step, draws=2, tune=2, chains=1)
    runs = [timed_sample(model, k, step=step, draws=draws, tune=draws, chains=2) for k in seeds]
    return [edges_of(result) | {"seconds": seconds} for result, seconds in runs]


def sparse_correlations(n_nodes: int) -> np.ndarray:
    """Give the correlations of short chains of two or three variables, with 0.6 along them."""
    chain, place = np.divmod(np.arange(n_nodes), 3)
    return (chain[:, None] == chain) * 0.6 ** np.abs(place[:, None] - place)


def _factor(prior: str, n_nodes: int, has_units: bool) -> Any:
    spread = pm.Exponential.dist(1.0, size=n_nodes)
    if prior != "LKJ":
        return ggm.SparseCholeskyCov(
            "cov", 1, n_nodes, spread if has_units else None, graphs=prior
        )[0]
    chol, _, stds = pm.LKJCholeskyCov("cov", n=n_nodes, eta=2.0, sd_dist=spread)
    return chol if has_units else chol / stds[:, None]


def varying_slopes(prior: str, rng: np.random.Generator) -> tuple[pm.Model, np.ndarray]:
    """Five slopes vary over 100 groups of 10 rows."""
    truth, group = sparse_correlations(5), np.repeat(np.arange(100), 10)
    x, true_slopes = (
        rng.standard_normal((1000, 5)),
        0.5 + gaussian_rows(np.linalg.inv(truth), 100, rng),
    )
    y = rng.normal((x * true_slopes[group]).sum(axis=1))
    with pm.Model() as model:
        chol = _factor(prior, 5, has_units=True)
        slopes = pm.Normal("mean", shape=5) + pm.Normal("z", shape=(100, 5)) @ chol.T
        pm.Normal("y", (x * slopes[group]).sum(axis=1), pm.Exponential("sigma", 1), observed=y)
    return model, truth


def probit(prior: str, rng: np.random.Generator) -> tuple[pm.Model, np.ndarray]:
    """Eight outcomes in 500 rows are the signs of latent normals with a unit variance."""
    truth = sparse_correlations(8)
    signs = np.sign(np.linspace(-0.5, 0.5, 8) + gaussian_rows(np.linalg.inv(truth), 500, rng))
    with pm.Model() as model:
        chol, mean = _factor(prior, 8, has_units=False), pm.Normal("mean", shape=8)
        latent = signs * pm.HalfFlat("size", shape=signs.shape)
        pm.Potential("latent", pm.logp(pm.MvNormal.dist(mean, chol=chol), latent))
    return model, truth


def noisy_probit(prior: str, rng: np.random.Generator) -> tuple[pm.Model, np.ndarray]:
    """The same outcomes, each with noise of its own on top of latent rows that are not centred."""
    truth = sparse_correlations(8)
    latent = np.linspace(-0.5, 0.5, 8) + gaussian_rows(np.linalg.inv(truth), 500, rng)
    with pm.Model() as model:
        chol, mean = _factor(prior, 8, has_units=False), pm.Normal("mean", shape=8)
        chances = pm.math.invprobit(mean + pm.Normal("z", shape=latent.shape) @ chol.T)
        pm.Bernoulli("y", chances, observed=rng.normal(latent) > 0)
    return model, truth


def hierarchical_run(name: str, prior: str, seed: int, draws: int) -> Row:
    """Judge a run by its slowest correlation, standard deviation or mean."""
    model, truth = globals()[name](prior, np.random.default_rng(seed))
    # A jitter can start a probit where its likelihood is flat, and NUTS then tunes badly.
    options = {"draws": draws, "tune": 700, "chains": 2, "init": "adapt_diag"}
    result, seconds = timed_sample(model, seed, **options)
    upper, posterior = np.triu_indices(len(truth), 1), result.posterior
    corr = posterior["cov_corr"].values[..., *upper]
    others = ["mean", "cov_stds"] if name == "varying_slopes" else ["mean"]
    series = np.concatenate([corr, *(posterior[each].values for each in others)], axis=-1)
    series = xr.Dataset({"all": (("chain", "draw", "quantity"), series)})
    return {
        "seconds": seconds,
        "ess": float(az.ess(series)["all"].min()),
        "r_hat": float(az.rhat(series)["all"].max()),
        "error": float(np.sqrt(((corr.mean(axis=(0, 1)) - truth[upper]) ** 2).mean())),
    }
