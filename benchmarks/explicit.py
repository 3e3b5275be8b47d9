"""Plain `pm.sample` on the explicit models."""

import logging
import time
from logging.handlers import BufferingHandler

import numpy as np
import pymc as pm

import pymc_ggm as ggm
from benchmarks.measure import Row, edges_of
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
