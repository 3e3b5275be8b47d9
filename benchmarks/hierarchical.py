"""What hyperpriors cost beside a fixed model, and how the gradient's cost grows."""

import json
import time

import numpy as np
import pymc as pm

import pymc_ggm as ggm
from pymc_ggm.samplers.decomposable.sampler import DecomposableSampler

N_NODES, N_ROWS = 25, 100


def sampling_seconds(rows: np.ndarray, hyperpriors: bool, moves: int, draws: int) -> float:
    """Time one chain from its first draw to its last, which leaves compilation out."""
    with pm.Model():
        tau = pm.Gamma("tau", 2, 1) if hyperpriors else 1.0
        r = pm.Beta("r", 1, 1) if hyperpriors else 0.1
        graph = ggm.DecomposableGraph("graph", N_NODES, r)
        ggm.GraphicalNormal("y", graph, tau, observed=rows)
        clock = []
        pm.sample(
            draws,
            tune=draws,
            chains=1,
            random_seed=1,
            graph_metropolis={"moves": moves},
            callback=lambda trace, draw: clock.append(time.process_time()),
            progressbar=False,
            compute_convergence_checks=False,
        )
    return clock[-1] - clock[0]


def default_moves(rows: np.ndarray) -> int:
    """Give the moves a draw that the default step settles on for these data."""
    with pm.Model() as model:
        ggm.GraphicalNormal("y", ggm.DecomposableGraph("graph", N_NODES, 0.1), 1.0, observed=rows)
        step = ggm.GraphMetropolis(rng=1)
    step.step(model.initial_point())
    sampler: DecomposableSampler = step.sampler
    return sampler.default_moves()


def gradient_microseconds(n_nodes: int, clique: int, repeats: int) -> float:
    """Time the log density and its slopes in tau and delta, on a band of overlapping cliques."""
    distance = np.abs(np.subtract.outer(np.arange(n_nodes), np.arange(n_nodes)))
    rows = np.random.default_rng(1).standard_normal((N_ROWS, n_nodes))
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", n_nodes, normalize=False)
        tau, delta = pm.Gamma("tau", 2, 1), pm.Gamma("delta", 2, 1)
        ggm.GraphicalNormal("y", graph, tau, delta, observed=rows)
    function = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars)
    band = ((distance > 0) & (distance < clique)).astype(np.int8)
    point = {"graph": band, "tau_log__": np.array(0.0), "delta_log__": np.array(0.0)}
    function(point)
    began = time.process_time()
    for _ in range(repeats):
        function(point)
    return (time.process_time() - began) / repeats * 1e6


def run(quick: bool = False) -> dict:
    """Measure both. ``growth`` is the exponent of p in the gradient's cost, for fixed cliques."""
    data = ggm.simulate(N_NODES, N_ROWS, n_edges=30, random_seed=1)[0]
    rows = ((data - data.mean()) / data.std()).to_numpy()
    moves, draws, repeats = default_moves(rows), *((100, 5) if quick else (1000, 50))
    fixed, random = (sampling_seconds(rows, priors, moves, draws) for priors in (False, True))
    sizes = (25, 100) if quick else (25, 100, 400)
    by_nodes = [gradient_microseconds(size, 4, repeats) for size in sizes]
    cliques = (4, 16) if quick else (2, 4, 16, 32)
    return {
        "moves_per_draw": moves,
        "fixed_seconds": fixed,
        "hyperprior_seconds": random,
        "ratio": random / fixed,
        "gradient_microseconds_by_nodes": dict(zip(map(str, sizes), by_nodes, strict=True)),
        "gradient_microseconds_by_clique": {
            str(clique): gradient_microseconds(100, clique, repeats) for clique in cliques
        },
        "growth": float(np.polyfit(np.log(sizes), np.log(by_nodes), 1)[0]),
    }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
