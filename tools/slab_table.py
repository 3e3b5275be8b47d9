"""The fit behind `slab_constant`. ``python -m tools.slab_table`` makes it anew."""

import time
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import expit

from pymc_ggm.gaussian.slab_constant import TABLE_PATH, Walks, log_forest_constant
from tools.slab_simulation import simulated_log_constant

# The range of each case's number of nodes. Its position is its seed.
_SIZES = ([(3, 15)] * 5 + [(10, 30)] * 7 + [(25, 56)] * 7 + [(56, 105)]) * 30 + [(45, 105)] * 50
_LARGEST_TAU, _SWEEPS = 2.56, 100
_HIDDEN, _ITERATIONS = 32, 80


class Case(NamedTuple):
    """One matrix r at several taus: its `Walks`, what cycles add, and the error to aim for."""

    features: np.ndarray
    sizes: np.ndarray
    cycles: np.ndarray
    tolerance: np.ndarray


def random_weights(n_nodes: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a matrix r of one of the kinds that people write, at times with constraints."""
    shape, kind = (n_nodes, n_nodes), rng.integers(8)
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


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a random matrix r, a path of taus, and the log constant at each."""
    rng = np.random.default_rng(seed)
    r = random_weights(int(rng.integers(*_SIZES[seed])), rng)
    return r, *simulated_log_constant(r, _LARGEST_TAU, rng, _SWEEPS)


def as_case(seed: int, r: np.ndarray, taus: np.ndarray, logs: np.ndarray) -> Case:
    """Keep every second tau, since neighbours share their errors. Ask most of a scalar r."""
    pairs, taus, logs = squareform(r), taus[3 + seed % 2 :: 2], logs[3 + seed % 2 :: 2]
    walks = [Walks(pairs, tau) for tau in taus]
    cycles = logs - [log_forest_constant(pairs, tau).value for tau in taus]
    tolerance = 0.04 + 0.001 * len(r) + (0.003 if np.ptp(pairs) else 0.0007) * abs(cycles)
    features, sizes = np.array([w.features for w in walks]), np.array([w.sizes for w in walks])
    return Case(features, sizes.astype("f"), cycles, tolerance * np.maximum(1, taus))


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
    layers = fit([as_case(seed, *simulate(seed)) for seed in range(len(_SIZES))])
    np.savez(TABLE_PATH, inner=layers[0], outer=layers[1])
    print(f"Wrote {TABLE_PATH.name} in {time.process_time():.0f} CPU seconds.")
