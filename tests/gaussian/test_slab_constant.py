import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.gaussian import slab_constant
from pymc_ggm.gaussian.slab_constant import (
    SHAPE,
    edge_probabilities,
    log_constant,
    log_forest_constant,
    mean_edge_probabilities,
)
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior
from tools import slab_table
from tools.slab_simulation import simulated_log_constant
from tools.slab_table import random_weights


def plain_monte_carlo(r, tau, size=150_000):
    """Give the log constant, its error, and the edges' probabilities, by weighing free draws."""
    rng, n_nodes = np.random.default_rng(1), len(squareform(r))
    edges, diagonal = rng.random((size, len(r))) < r, rng.chisquare(SHAPE, (size, n_nodes))
    matrices = diagonal[..., None] * np.eye(n_nodes)
    matrices[:, *np.triu_indices(n_nodes, 1)] = edges * rng.normal(0, SHAPE * tau, edges.shape)
    values = np.linalg.eigvalsh(matrices, "U").clip(0)
    weights = (values.prod(axis=1) / diagonal.prod(axis=1)) ** (SHAPE / 2 - 1)
    error = weights.std() / weights.mean() / size**0.5
    return np.log(weights.mean()), error, weights @ edges / weights.sum()


@pytest.mark.parametrize("tau", [0.01, 0.25, 3.0])
def test_one_edge_matches_quadrature(tau):
    """The squared entry must stay below the product of the two diagonal entries."""
    grid = np.linspace(0.05, 70, 350)
    roots, weights = np.sqrt(np.outer(grid, grid)), np.outer(*[stats.chi2.pdf(grid, SHAPE)] * 2)

    def at(partial):
        slab = stats.norm.pdf(partial * roots, 0, SHAPE * tau) * roots
        return (1 - partial**2) ** (SHAPE / 2 - 1) * (slab * weights).sum() / weights.sum()

    expected = np.log(2 * integrate.quad(at, 0, 1, epsrel=1e-6)[0])
    assert log_forest_constant(np.ones(1), tau).value == pytest.approx(expected, abs=1e-5)
    assert log_constant(np.ones(1), tau).value == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("tau", "n_pairs"), [(0.25, 21), (0.35, 15)])
def test_small_graphs_match_plain_monte_carlo(tau, n_pairs):
    rng = np.random.default_rng(2)
    r = np.r_[0, 1, 1, rng.uniform(0.9, 1, n_pairs - 3)]
    expected, error, probabilities = plain_monte_carlo(r, tau)
    # The cycles add more than the tolerances below, so leaving them out would fail.
    assert expected - log_forest_constant(r, tau).value > 4 * error + 0.03
    simulated = simulated_log_constant(squareform(r), tau, rng, 1000)[1][-1]
    assert simulated == pytest.approx(expected, abs=4 * error + 0.01)
    assert log_constant(r, tau).value == pytest.approx(expected, abs=4 * error + 0.03)
    np.testing.assert_allclose(edge_probabilities(r, tau), probabilities, atol=0.01 + 2 * error)


@pytest.mark.parametrize("n_nodes", [12, 20, 30, 50])
def test_matrices_that_the_fit_never_saw(n_nodes):
    rng = np.random.default_rng([n_nodes, 1])
    r = random_weights(n_nodes, rng)
    taus, expected = simulated_log_constant(r, 1.0, rng)
    found = [log_constant(squareform(r), tau).value for tau in taus]
    np.testing.assert_allclose(found, expected, atol=n_nodes / 100)


@pytest.mark.parametrize(("r", "tau"), [(0.2, 0.25), (0.8, 0.5)])
def test_edge_probabilities_match_the_sampler_of_fit(r, tau):
    prior = SpikeSlabPrior(tau, r, Constraints.none(30), np.ones(30))
    sampler = prior.without_data(np.random.default_rng(3))
    sampler.advance(3000)
    expected = np.mean([sampler.advance(60).n_edges for _ in range(500)]) / 435
    np.testing.assert_allclose(edge_probabilities(np.full(435, r), tau), expected, atol=0.004)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.floats(0.02, 5), st.integers(0, 1000))
def test_slopes_match_differences_and_the_order_of_nodes_is_of_no_account(n_nodes, tau, seed):
    rng = np.random.default_rng(seed)
    matrix, order = random_weights(n_nodes, rng), rng.permutation(n_nodes)
    r, step = squareform(matrix), 1e-7 * rng.normal(size=n_nodes * (n_nodes - 1) // 2 + 1)
    value, by_r, by_tau = log_constant(r, tau)
    up, down = (log_constant(r + k * step[1:], tau + k * step[0]).value for k in (1, -1))
    assert (up - down) / 2 == pytest.approx(step @ np.r_[by_tau, by_r], rel=1e-4, abs=1e-11)
    assert log_constant(squareform(matrix[order][:, order]), tau).value == pytest.approx(value)


def test_averages_over_draws_allow_for_a_missing_constant():
    draws = [(np.full(3, r), 0.6) for r in np.linspace(0, 1, 50)]
    each = np.array([edge_probabilities(*draw) for draw in draws])
    weights = np.exp([log_constant(*draw).value for draw in draws])
    np.testing.assert_allclose(mean_edge_probabilities(draws, True), each.mean(axis=0))
    np.testing.assert_allclose(mean_edge_probabilities(draws, False), weights @ each / sum(weights))
    assert mean_edge_probabilities([(np.full(435, r[0]), t) for r, t in draws], False) is None
    assert mean_edge_probabilities([], True) is None


def test_the_generator_fits_a_small_table(monkeypatch):
    monkeypatch.setattr(slab_table, "_HIDDEN", 4)
    monkeypatch.setattr(slab_table, "_ITERATIONS", 20)
    simulated = [slab_table.simulate(seed) for seed in range(12)]
    layers = slab_table.fit([slab_table.as_case(0, *each) for each in simulated])
    monkeypatch.setattr(slab_constant, "_table", lambda: layers)
    at_half = [(squareform(r), taus[15], logs[15]) for r, taus, logs in simulated]
    assert max(abs(log_forest_constant(r, tau).value - log) for r, tau, log in at_half) > 3
    assert max(abs(log_constant(r, tau).value - log) for r, tau, log in at_half) < 0.3
