"""How far the approximate constant of `SparsePrecision` moves a hyperprior.

Without data, a model's hyperparameters have their written prior times the true constant over the
approximate one. So draws from the written prior are weighed by that ratio, with the true constant
from a simulation. A run of `pm.sample` would need about 100,000 draws to show as much at 50 nodes.
"""

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import expit, softmax

from benchmarks.measure import Bench, Row
from pymc_ggm.gaussian.slab_constant import log_constant
from tools.slab_simulation import simulated_log_constant

# The draws of the hyperparameters at each number of nodes.
DRAWS = {10: 200, 20: 100, 50: 50, 100: 16}
Drawn = tuple[np.ndarray, float, list[float]]


def scalar_r(places: np.ndarray, rng: np.random.Generator) -> Drawn:
    """r ~ Beta(1, 1)"""
    r = rng.random()
    return np.full(len(pdist(places)), r), 0.25, [r]


def random_tau(places: np.ndarray, rng: np.random.Generator) -> Drawn:
    """tau ~ HalfNormal(0.5), r = 0.5"""
    tau = abs(rng.normal(0, 0.5))
    return np.full(len(pdist(places)), 0.5), tau, [tau]


def edge_regression(places: np.ndarray, rng: np.random.Generator) -> Drawn:
    """logit r = a + b distance, a and b ~ Normal(0, 1)"""
    distances, (a, b) = pdist(places), rng.normal(size=2)
    return expit(a + b * (distances - distances.mean()) / distances.std()), 0.25, [a, b]


def block_model(places: np.ndarray, rng: np.random.Generator) -> Drawn:
    """3 latent communities, r within and between ~ Beta(1, 1), tau = 0.5"""
    is_within = pdist(rng.integers(3, size=(len(places), 1))) == 0
    within, between = rng.random(2)
    return np.where(is_within, within, between), 0.5, [within, between, is_within.mean()]


MODELS = (scalar_r, random_tau, edge_regression, block_model)


def tilt(which: int, n_nodes: int, n_draws: int) -> Row:
    """Give the largest change among a model's hyperparameters."""
    # The table's own cases have seeds of one number, so these are new to it.
    rng = np.random.default_rng([which + 1, n_nodes])
    places, errors, values = rng.random((n_nodes, 2)), [], []
    for _ in range(n_draws):
        r, tau, hyperparameters = MODELS[which](places, rng)
        simulated = simulated_log_constant(squareform(r), tau, 1.0, rng, sweeps=100)[1][-1]
        errors.append(simulated - log_constant(r, tau, 1.0).value)
        values.append(hyperparameters)
    weights, scores = softmax(errors), (values - np.mean(values, axis=0)) / np.std(values, axis=0)
    means = weights @ scores
    return {
        "prior": MODELS[which].__doc__,
        "nodes": n_nodes,
        "largest error in log Z": float(np.abs(errors).max()),
        "shift of the mean, in sd": float(np.abs(means).max()),
        "change of the sd, %": float(
            100 * np.abs((weights @ scores**2 - means**2) ** 0.5 - 1).max()
        ),
    }


def kept_priors(bench: Bench) -> list[Row]:
    jobs = [bench.submit(tilt, k, *size) for k in range(len(MODELS)) for size in DRAWS.items()]
    return [job.result() for job in jobs]
