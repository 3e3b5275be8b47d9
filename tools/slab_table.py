"""The fit behind `slab_constant`. ``python -m tools.slab_table`` makes it anew."""

import time
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import expit

from pymc_ggm.gaussian.slab_constant import TABLE_PATH, Walks, edge_cost, log_forest_constant
from tools.slab_simulation import simulated_log_constant

# The range of each case's number of nodes. Its position is its seed.
_SIZES = ([(3, 15)] * 12 + [(10, 30)] * 16 + [(25, 56)] * 10 + [(56, 105)] * 2 + [(120, 260)]) * 24
# From this size on, a case is sparse and has a scalar r.
_LARGE, _LARGEST_TAU = 120, 2.56
_FORESTS, _HIDDEN, _ITERATIONS = 100, 32, 80


class Case(NamedTuple):
    """One matrix r at several taus: its `Walks`, what cycles add, and the error to aim for."""

    features: np.ndarray
    sizes: np.ndarray
    cycles: np.ndarray
    tolerance: np.ndarray


def random_weights(n_nodes: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a matrix r of one of the kinds that people write, at times with constraints."""
    shape, kind = (n_nodes, n_nodes), max(rng.integers(-2, 8), 0)
    logits, spread = np.full(shape, rng.uniform(-3, 4.5)), rng.uniform(0, 2.5)
    groups = rng.choice(n_groups := rng.integers(2, 6), n_nodes, p=rng.dirichlet([3] * n_groups))
    places = rng.normal(size=(n_nodes, rng.integers(1, 4)))
    if kind == 2:
        logits += spread * rng.normal(size=shape) - 1
    elif kind == 3:
        logits += spread * (places[:, :1] + places[:, 0]) - 1
    elif kind == 4:
        logits += spread * (1.5 - 2 * np.linalg.norm(places[:, None] - places, axis=-1))
    elif kind == 5:
        logits[groups[:, None] != groups] = rng.uniform(-6, 1)
    elif kind == 6:
        by_block = np.triu(rng.normal(0, 1 + spread, (n_groups, n_groups)))
        logits = (by_block + np.triu(by_block, 1).T)[groups[:, None], groups]
    elif kind == 7:
        logits += spread * rng.choice([-1, 1]) * places @ places.T - 1
    r = expit(logits)
    for value in (0.0, 1.0):
        if kind and rng.random() < 0.2:
            chosen = rng.random(n_nodes) < rng.uniform(0, 0.5)
            scattered = rng.random(shape) < rng.uniform(0, 0.7) ** 2
            patterns = [scattered, chosen[:, None] & chosen, chosen[:, None] ^ chosen]
            r[patterns[rng.integers(3)]] = value
    return np.triu(r, 1) + np.triu(r, 1).T


def simulate(seed: int) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Give a random matrix r and an eta, a path of taus, and the log constant at each."""
    rng = np.random.default_rng(seed)
    n_nodes = int(rng.integers(*_SIZES[seed]))
    eta = rng.choice([1.0, 5.0, np.exp(rng.uniform(np.log(0.5), np.log(20)))], p=[0.45, 0.15, 0.4])
    if n_nodes < _LARGE:
        r, sweeps = random_weights(n_nodes, rng), int(np.clip(4000 // n_nodes, 50, 400))
    else:
        degree = np.exp(rng.uniform(np.log(2), np.log(120)))
        r, sweeps = degree / (degree + n_nodes) * (1 - np.eye(n_nodes)), 20
    return r, eta, *simulated_log_constant(r, _LARGEST_TAU, eta, rng, sweeps)


def forest(seed: int) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Give the like for pairs that form a small tree, whose constant is known exactly."""
    rng = np.random.default_rng(seed)
    n_nodes, eta = rng.choice([2, 2, 3, 5, 10]), np.exp(rng.uniform(np.log(0.5), np.log(30)))
    r, taus = np.zeros((n_nodes, n_nodes)), np.geomspace(0.02, 4, 20)
    for node in range(1, n_nodes):
        other = rng.integers(node)
        r[node, other] = r[other, node] = min(rng.uniform(0.2, 2), 1.0)
    return r, eta, taus, np.array([log_forest_constant(squareform(r), t, eta).value for t in taus])


def as_case(seed: int, r: np.ndarray, eta: float, taus: np.ndarray, logs: np.ndarray) -> Case:
    """Keep every second tau, since neighbours share their errors. Ask most of a scalar r."""
    pairs, taus, logs = squareform(r), taus[3 + seed % 2 :: 2], logs[3 + seed % 2 :: 2]
    costs = edge_cost(taus, eta)[0]
    walks = [Walks(pairs * cost / (1 - pairs + pairs * cost), cost, eta) for cost in costs]
    cycles = logs - [log_forest_constant(pairs, tau, eta).value for tau in taus]
    features, sizes = np.array([w.features for w in walks]), np.array([w.sizes for w in walks])
    if is_scalar := not np.ptp(pairs):
        features, sizes = features[:, :1], len(r) * sizes[:, :1]
    tolerance = 0.03 + 0.002 * len(r) + (0.001 if is_scalar else 0.004) * abs(cycles)
    tolerance = tolerance * np.maximum(1, taus) if cycles.any() else 0 * taus + 0.003 * len(r)
    return Case(features, sizes.astype("f"), cycles, tolerance)


def fit(cases: list[Case]) -> tuple[np.ndarray, np.ndarray]:
    """Give the network's two layers, by Levenberg-Marquardt steps on a robust loss with a ridge."""
    whitening = _whitening(np.concatenate([np.concatenate(case.features) for case in cases]))
    cases = [case._replace(features=(case.features @ whitening).astype("f")) for case in cases]
    n_inner = len(whitening) * _HIDDEN
    weights = np.r_[np.random.default_rng(0).normal(0, 0.5, n_inner), np.zeros(3 * _HIDDEN)]
    identity, damping = np.eye(len(weights)), 100.0

    def loss(errors: np.ndarray, weights: np.ndarray) -> float:
        return 8 * np.sqrt(1 + errors**2 / 4).sum() + weights @ weights

    for _ in range(_ITERATIONS):
        errors, jacobian = _errors(cases, weights, True)
        robust = (1 + errors**2 / 4) ** -0.5
        weighted = jacobian.T * robust
        curvature = weighted @ jacobian + identity
        for _ in range(12):
            inverse = np.linalg.inv(curvature + damping * identity)
            step = -inverse @ (weighted @ errors + weights)
            # A second solve takes out what the first step's linear forecast missed.
            missed = _errors(cases, weights + step)[0] - errors - jacobian @ step
            trial = weights + step - inverse @ (weighted @ missed)
            if loss(_errors(cases, trial)[0], trial) < loss(errors, weights):
                weights, damping = trial, damping / 3
                break
            damping *= 4
    inner, outer = np.split(weights.reshape(-1, _HIDDEN), [len(whitening)])
    return whitening @ inner, outer


def _whitening(features: np.ndarray) -> np.ndarray:
    """Centre the features, of which the first is 1, and partly undo their correlations."""
    values, vectors = np.linalg.eigh(np.cov(features[:, 1:].T))
    matrix = np.eye(features.shape[1])
    matrix[1:, 1:] = vectors / values**0.3 / values[-1] ** 0.2
    matrix[0, 1:] = -features[:, 1:].mean(axis=0) @ matrix[1:, 1:]
    return matrix


def _errors(
    cases: list[Case], weights: np.ndarray, with_slopes: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Give the errors over their tolerances, and if asked their slopes in the weights."""
    inner, outer = np.split(weights.reshape(-1, _HIDDEN).astype("f"), [-3])
    errors, slopes = [], [np.empty((0, len(weights)))]
    for features, sizes, cycles, tolerance in cases:
        hidden = np.tanh(features @ inner)
        by_outer = sizes.swapaxes(1, 2) @ hidden
        errors.append(((by_outer * outer).sum(axis=(1, 2), dtype=float) - cycles) / tolerance)
        if with_slopes:
            by_inner = features.swapaxes(1, 2) @ ((sizes @ outer) * (1 - hidden**2))
            both = np.concatenate([by_inner, by_outer], axis=1)
            slopes.append(both.reshape(len(cycles), -1) / tolerance[:, None])
    return np.concatenate(errors), np.concatenate(slopes)


if __name__ == "__main__":
    known = [*map(simulate, range(len(_SIZES))), *map(forest, range(_FORESTS))]
    layers = fit([as_case(seed, *each) for seed, each in enumerate(known)])
    np.savez(TABLE_PATH, inner=layers[0], outer=layers[1])
    print(f"Wrote {TABLE_PATH.name} in {time.process_time():.0f} CPU seconds.")
