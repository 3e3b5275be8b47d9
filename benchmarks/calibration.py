"""Simulation-based calibration (Talts et al. 2018) of models with a random mean and scale.

If the sampler is right, the rank of a true value among its posterior draws is uniform.
"""

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.gaussian.score import SufficientStatistics, log_marginal_likelihood
from pymc_ggm.plugin.saem_model import start_chain

N_ROWS, DELTA, TUNE = 12, 3.0, 100
MODELS = ("GraphicalNormal", "HyperInverseWishart", "SparsePrecision")


def full_model(kind: str, n_nodes: int) -> pm.Model:
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1, shape=n_nodes)
        rows = pm.Data("rows", np.zeros((N_ROWS, n_nodes)))
        if kind == "SparsePrecision":
            precision = ggm.SparsePrecision("K", n_nodes, 0.4, scale=pm.Gamma("scale", 6, 2))
            pm.MvNormal("y", mu, tau=precision, observed=rows)
            return model
        tau = pm.Gamma("scale", 3, 1)
        graph = ggm.DecomposableGraph("graph", n_nodes, pm.Beta("r", 2, 2))
        if kind == "GraphicalNormal":
            ggm.GraphicalNormal("y", graph, tau, DELTA, mu, scale=1, observed=rows)
        else:
            pm.MvNormal(
                "y", mu, ggm.HyperInverseWishart("cov", graph, DELTA, tau=tau), observed=rows
            )
    return model


def quantities(values: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, float]:
    """Give what is ranked. The likelihood shows up a sampler that ignores the data."""
    scatter = (rows - values["mu"]).T @ (rows - values["mu"])
    graph = values["graph"] if "graph" in values else (values["K"] != 0) - np.eye(len(scatter))
    found = {name: float(values[name]) for name in ("scale", "r") if name in values}
    found |= {"mu": values["mu"][0], "n_edges": graph.sum() / 2, "degree": graph[0].sum()}
    if "K" not in values and "cov" not in values:
        evidence = SufficientStatistics(scatter, len(rows), DELTA, found["scale"])
        return found | {"log_likelihood": log_marginal_likelihood(graph, evidence)}
    precision = values["K"] if "K" in values else np.linalg.inv(values["cov"])
    log_likelihood = len(rows) * np.linalg.slogdet(precision)[1] - (precision * scatter).sum()
    return found | {"log_likelihood": log_likelihood / 2, "precision": precision[0, 0]}


def uniformity(ranks: np.ndarray, n_draws: int) -> float:
    """Give the p-value of a chi-squared test on five bins of ranks."""
    return float(stats.chisquare(np.bincount(ranks * 5 // (n_draws + 1), minlength=5)).pvalue)


def calibrate(
    kind: str, n_nodes: int, n_runs: int, n_draws: int, thin: int, seed: int, **options: dict
) -> dict[str, float]:
    """Give each quantity's p-value. ``n_draws + 1`` must be a multiple of five."""
    model, rng = full_model(kind, n_nodes), np.random.default_rng(seed)
    names = [variable.name for variable in model.free_RVs]
    truths = pm.draw([*model.free_RVs, model["y"]], n_runs, random_seed=seed, mode="FAST_COMPILE")
    outputs = model.replace_rvs_by_values(model.free_RVs)
    read = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    # The steps are driven directly, since a call of pm.sample costs more than these short chains.
    start = model.initial_point()
    steps = instantiate_steppers(
        model, *assign_step_methods(model), step_kwargs=options, initial_point=start
    )
    step = CompoundStep(steps)
    fresh, ranks = step.sampling_state, []
    for *truth, rows in zip(*truths, strict=True):
        model.set_data("rows", rows)
        step.sampling_state, point, draws = fresh, start, [truth]
        start_chain(step, rng, TUNE, n_draws * thin)
        for count in range(1 - TUNE, n_draws * thin + 1):
            point = step.step(point)[0]
            if count == 0:
                step.stop_tuning()
            elif count > 0 and count % thin == 0:
                draws.append(read(point))
        found = [quantities(dict(zip(names, draw, strict=True)), rows) for draw in draws]
        values = np.array([list(each.values()) for each in found])
        # Ties, which are common among counts, are broken at random.
        below, tied = (values[1:] < values[0]).sum(axis=0), (values == values[0]).sum(axis=0)
        ranks.append(below + rng.integers(tied))
    columns = zip(found[0], np.transpose(ranks), strict=True)
    return {name: uniformity(column, n_draws) for name, column in columns}


def run(n_runs: int) -> list[dict]:
    """Calibrate on seven variables: each model, and one with tempering forced on."""
    cases = {kind: (kind, {}) for kind in MODELS[1:]}
    tempered = {"graph_metropolis": {"tempering": True, "moves": 2000}}
    cases["GraphicalNormal, tempered"] = (MODELS[0], tempered)
    columns = ("scale", "r", "mu", "n_edges", "degree", "precision", "log_likelihood")
    return [
        {"model": name, "data sets": n_runs}
        | dict.fromkeys(columns, "")
        | calibrate(kind, 7, n_runs, 9, 10, seed, **options)
        for seed, (name, (kind, options)) in enumerate(cases.items())
    ]
