"""When a path that still creeps counts as settled."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_ggm.inference.saem import BLOCK, TAU_TOLERANCE, Path, drift_left, follow_schedule


def has_settled(log_taus):
    """Follow noiseless paths, whose effort ends the free phase at the 80th iteration."""
    maximize = SimpleNamespace(n_pairs=20_000)
    path = Path(None, maximize, (1.0, 0.3), is_paper=False)

    def advance(average):
        path.steps += [(np.exp(each), 0.3) for each in log_taus[len(path.steps) :][:BLOCK]]
        return len(path.steps) / 110

    return follow_schedule([path, path], advance, SimpleNamespace(report=lambda *_: None))


@pytest.mark.parametrize("distance, rate", [(1.0, 0.9), (1.0, 0.92), (0.3, 0.95), (0.3, 0.96)])
def test_a_path_that_creeps_near_its_limit_is_settled(distance, rate):
    log_taus = distance * rate ** np.arange(200)
    assert log_taus[80] < TAU_TOLERANCE / 2 and has_settled(log_taus)


@pytest.mark.parametrize("distance, rate", [(1.0, 0.97), (0.3, 0.98), (0.3, 0.99), (1.0, 0.999)])
def test_a_path_that_creeps_far_from_its_limit_is_not(distance, rate):
    log_taus = distance * rate ** np.arange(200)
    assert log_taus[80] > TAU_TOLERANCE and not has_settled(log_taus)


@pytest.mark.parametrize(("n_starts", "memory"), [(1, 0.0), (1, 0.8), (4, 0.0), (4, 0.95)])
def test_noise_is_seldom_taken_for_drift_and_does_not_hide_one(n_starts, memory):
    noise = np.random.default_rng(0).normal(0, 0.02, (200, n_starts, 200))
    log_taus = lfilter([1], [1, -memory], noise)[..., 100:]

    def drifts(paths):
        return np.mean([drift_left(np.stack([np.exp(x), 0 * x + 0.3], -1)) > 0 for x in paths])

    assert drifts(log_taus) < 0.05
    assert drifts(log_taus + np.linspace(0, 1.5, 100)) > 0.95
