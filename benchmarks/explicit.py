"""Plain `pm.sample` on the explicit models beside `fit`, and the cost of a user's own term."""

import logging
import time
from logging.handlers import BufferingHandler

import numpy as np
import pymc as pm

import pymc_ggm as ggm
from benchmarks.measure import Row
from benchmarks.models import edges_of, timed_fit
from pymc_ggm.plugin.steps.precision_gibbs import PrecisionGibbs


def explicit_model(rows: np.ndarray, graphs: str, tau: float, r: float) -> pm.Model:
    with pm.Model() as model:
        if graphs == "all":
            pm.MvNormal("y", 0, tau=ggm.SparsePrecision("K", rows.shape[1], r, tau), observed=rows)
        else:
            graph = ggm.DecomposableGraph("graph", rows.shape[1], r)
            pm.MvNormal("y", 0, ggm.HyperInverseWishart("cov", graph, tau=tau), observed=rows)
    return model


def timed_sample(model: pm.Model, seed: int, **options: int) -> Row:
    """Time the chains from their first draw to their last, which leaves compilation out.

    PyMC's own R-hat and ESS of every entry, which come after, are left out too.
    """
    log, clock = BufferingHandler(10**6), []
    # The first draw holds the first chain's pilot, so the clock starts before it.
    step = (PrecisionGibbs if "K" in model.named_vars else ggm.GraphMetropolis)(model=model)
    start_chain = step.start_chain
    step.start_chain = lambda *draws: (clock.append(time.process_time()), start_chain(*draws))
    logging.getLogger("pymc").addHandler(log)
    result = pm.sample(
        model=model,
        step=step,
        cores=1,
        random_seed=seed,
        callback=lambda trace, draw: clock.append(time.process_time()),
        progressbar=False,
        compute_convergence_checks=False,
        **options,
    )
    logging.getLogger("pymc").removeHandler(log)
    return edges_of(result) | {
        "seconds": clock[-1] - clock[0],
        "warned": any("pymc_ggm.diagnose" in record.getMessage() for record in log.buffer),
    }


def samples(rows: np.ndarray, graphs: str, tau: float, r: float, seeds: range) -> list[Row]:
    model = explicit_model(rows, graphs, tau, r)
    timed_sample(model, 0, draws=20, tune=1, chains=1)
    return [timed_sample(model, seed) for seed in seeds]


def fit_as_well(rows: np.ndarray, graphs: str, tau: float, r: float, runs: list[Row]) -> Row:
    """Ask `fit` for the error that the runs of `pm.sample` reached."""
    error = float(np.median([run["error"] for run in runs]))
    options = {"graphs": graphs, "tau": tau, "r": r, "target_error": max(error, 0.01)}
    return timed_fit(rows, **options, random_seed=1)


def term_costs(rows: np.ndarray, r: float, weight: float, draws: int) -> Row:
    """Time draws with a penalty on hubs, and plain draws that are allowed as many moves."""
    costs = {}
    for label, has_term in {"plain": False, "with a term": True}.items():
        with pm.Model() as model:
            graph = ggm.DecomposableGraph("graph", rows.shape[1], r)
            ggm.GraphicalNormal("y", graph, 1.0, observed=rows)
            if has_term:
                pm.Potential("few_hubs", -weight * (graph.sum(axis=0) ** 2).sum())
            step = ggm.GraphMetropolis(moves=15 * rows.shape[1] ** 2 + 500, tempering=False, rng=1)
        point = model.initial_point()
        for count in range(100 + draws):
            if count == 100:
                step.stop_tuning()
                start = time.process_time()
            point = step.step(point)[0]
        costs[f"ms a draw, {label}"] = (time.process_time() - start) / draws * 1e3
    return costs
