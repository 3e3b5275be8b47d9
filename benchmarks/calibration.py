"""Simulation-based calibration (Talts et al. 2018) of the full model: tau, r, graph and mean.

If the sampler is right, the rank of a true value among its posterior draws is uniform.
"""

import json

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.gaussian.score import Evidence, log_marginal_likelihood
from pymc_ggm.plugin.compat import start_chain

N_ROWS, DELTA, TUNE = 12, 3.0, 100


def full_model(n_nodes: int) -> pm.Model:
    with pm.Model() as model:
        tau, r = pm.Gamma("tau", 3, 1), pm.Beta("r", 2, 2)
        mu = pm.Normal("mu", 0, 1, shape=n_nodes)
        graph = ggm.DecomposableGraph("graph", n_nodes, r)
        rows = pm.Data("rows", np.zeros((N_ROWS, n_nodes)))
        ggm.GraphicalNormal("y", graph, tau, DELTA, mu, observed=rows)
    return model


def quantities(tau, r, mu, graph, rows) -> dict[str, float]:
    """Give what is ranked. The likelihood shows up a sampler that ignores the data."""
    evidence = Evidence((rows - mu).T @ (rows - mu), len(rows), DELTA, float(tau))
    return {
        "tau": float(tau),
        "r": float(r),
        "mu": mu[0],
        "n_edges": graph.sum() / 2,
        "degree": graph[0].sum(),
        "log_likelihood": log_marginal_likelihood(graph, evidence),
    }


def uniformity(ranks: np.ndarray, n_draws: int) -> float:
    """Give the p-value of a chi-squared test on five bins of ranks."""
    return float(stats.chisquare(np.bincount(ranks * 5 // (n_draws + 1), minlength=5)).pvalue)


def calibrate(
    n_nodes: int, n_runs: int, n_draws: int, thin: int, seed: int, tempering: bool | None = None
) -> dict[str, float]:
    """Give each quantity's p-value. ``n_draws + 1`` must be a multiple of five."""
    model, rng = full_model(n_nodes), np.random.default_rng(seed)
    variables = [model[name] for name in ("tau", "r", "mu", "graph", "y")]
    truths = pm.draw(variables, n_runs, random_seed=seed, mode="FAST_COMPILE")
    # The steps are driven directly, since a call of pm.sample costs more than these short chains.
    nuts = pm.NUTS(variables[:3], model=model)
    step = CompoundStep([nuts, ggm.GraphMetropolis(model=model, tempering=tempering)])
    fresh, start, ranks = step.sampling_state, model.initial_point(), []
    for truth in zip(*truths, strict=True):
        model.set_data("rows", rows := truth[-1])
        step.sampling_state, point, draws = fresh, start, []
        start_chain(step, rng, TUNE, n_draws * thin)
        for count in range(1 - TUNE, n_draws * thin + 1):
            point = step.step(point)[0]
            if count == 0:
                step.stop_tuning()
            elif count > 0 and count % thin == 0:
                tau, r = np.exp(point["tau_log__"]), stats.logistic.cdf(point["r_logodds__"])
                draws.append(quantities(tau, r, point["mu"], point["graph"], rows))
        values = np.array([list(each.values()) for each in (quantities(*truth), *draws)])
        # Ties, which are common among counts, are broken at random.
        below, tied = (values[1:] < values[0]).sum(axis=0), (values == values[0]).sum(axis=0)
        ranks.append(below + rng.integers(tied))
    columns = zip(draws[0], np.transpose(ranks), strict=True)
    return {name: uniformity(column, n_draws) for name, column in columns}


def run(quick: bool = False) -> dict:
    """Calibrate on seven variables, with and without tempering."""
    n_runs = 5 if quick else 600
    p_values = {
        name: calibrate(7, n_runs, 9, 10, seed, tempering)
        for seed, (name, tempering) in enumerate({"plain": False, "tempered": True}.items())
    }
    every = [value for values in p_values.values() for value in values.values()]
    passed = min(every) * len(every) > 0.01
    return {"n_nodes": 7, "runs": n_runs, "p_values": p_values, "passed": passed}


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
