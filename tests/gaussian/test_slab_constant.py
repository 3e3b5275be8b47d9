import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.gaussian import slab_constant
from pymc_ggm.gaussian.slab_constant import (
    edge_probabilities,
    log_constant,
    log_forest_constant,
    mean_edge_probabilities,
)
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior
from tools import slab_table
from tools.slab_simulation import simulated_log_constant
from tools.slab_table import random_weights


def plain_monte_carlo(r, tau, eta, size=150_000):
    """Give the log constant, its error, and the edges' probabilities, by weighing free draws."""
    rng, n_nodes = np.random.default_rng(1), len(squareform(r))
    edges, diagonal = rng.random((size, len(r))) < r, rng.chisquare(2 * eta, (size, n_nodes))
    matrices = diagonal[..., None] * np.eye(n_nodes)
    matrices[:, *np.triu_indices(n_nodes, 1)] = edges * rng.normal(0, 2 * eta * tau, edges.shape)
    values = np.linalg.eigvalsh(matrices, "U").clip(0)
    share = values.prod(axis=1) / diagonal.prod(axis=1)
    weights = (share > 0) * share ** (eta - 1)
    error = weights.std() / weights.mean() / size**0.5
    return np.log(weights.mean()), error, weights @ edges / weights.sum()


@pytest.mark.quick
@pytest.mark.parametrize("eta", [1.0, 5.0, 30.0])
@pytest.mark.parametrize("tau", [0.01, 0.25, 3.0])
def test_one_edge_matches_quadrature(tau, eta):
    """The squared entry must stay below the product of the two diagonal entries."""
    grid = np.geomspace(1e-8, 250, 300)
    roots = np.sqrt(np.outer(grid, grid))
    weights = np.outer(*[grid * stats.chi2.pdf(grid, 2 * eta)] * 2)

    def at(partial):
        slab = stats.norm.pdf(partial * roots, 0, 2 * eta * tau) * roots
        return (1 - partial**2) ** (eta - 1) * (slab * weights).sum() / weights.sum()

    expected = np.log(2 * integrate.quad(at, 0, 1, epsrel=1e-6)[0])
    assert log_forest_constant(np.ones(1), tau, eta).value == pytest.approx(expected, abs=1e-5)
    assert log_constant(np.ones(1), tau, eta).value == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("tau", "n_pairs", "eta"), [(0.25, 21, 5), (0.35, 15, 5), (0.4, 15, 1)])
def test_small_graphs_match_plain_monte_carlo(tau, n_pairs, eta):
    rng = np.random.default_rng(2)
    r = np.r_[0, 1, 1, rng.uniform(0.9, 1, n_pairs - 3)]
    expected, error, probabilities = plain_monte_carlo(r, tau, eta)
    # The cycles add more than the tolerances below, so leaving them out would fail.
    assert expected - log_forest_constant(r, tau, eta).value > 4 * error + 0.03
    simulated = simulated_log_constant(squareform(r), tau, eta, rng, 1000)[1][-1]
    assert simulated == pytest.approx(expected, abs=4 * error + 0.01)
    assert log_constant(r, tau, eta).value == pytest.approx(expected, abs=4 * error + 0.03)
    np.testing.assert_allclose(
        edge_probabilities(r, tau, eta), probabilities, atol=0.01 + 2 * error
    )


# At eta = 1 the cycles add several times as much, and the error may take a share of that.
@pytest.mark.parametrize(("eta", "share"), [(5.0, 0.0), (1.0, 0.015)])
@pytest.mark.parametrize("n_nodes", [12, 20, 30, 50])
def test_matrices_that_the_fit_never_saw(n_nodes, eta, share):
    rng = np.random.default_rng([n_nodes, 1])
    r = random_weights(n_nodes, rng)
    taus, expected = simulated_log_constant(r, 1.0, eta, rng)
    found = [log_constant(squareform(r), tau, eta).value for tau in taus]
    cycles = expected - [log_forest_constant(squareform(r), tau, eta).value for tau in taus]
    assert (np.abs(found - expected) < n_nodes / 100 + share * np.abs(cycles)).all()


@pytest.mark.parametrize(("r", "tau", "eta"), [(0.2, 0.25, 1.0), (0.8, 0.5, 5.0)])
def test_edge_probabilities_match_the_sampler_of_fit(r, tau, eta):
    prior = SpikeSlabPrior(tau, r, Constraints.none(30), np.ones(30), eta)
    sampler = prior.without_data(np.random.default_rng(3))
    sampler.advance(3000)
    expected = np.mean([sampler.advance(60).n_edges for _ in range(500)]) / 435
    np.testing.assert_allclose(edge_probabilities(np.full(435, r), tau, eta), expected, atol=0.004)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.floats(0.02, 5), st.floats(0.5, 20), st.integers(0, 1000))
def test_slopes_match_differences_and_the_order_of_nodes_is_of_no_account(n_nodes, tau, eta, seed):
    rng = np.random.default_rng(seed)
    matrix, order = random_weights(n_nodes, rng), rng.permutation(n_nodes)
    r, step = squareform(matrix), 1e-7 * rng.normal(size=n_nodes * (n_nodes - 1) // 2 + 1)
    value, by_r, by_tau = log_constant(r, tau, eta)
    up, down = (log_constant(r + k * step[1:], tau + k * step[0], eta).value for k in (1, -1))
    assert (up - down) / 2 == pytest.approx(step @ np.r_[by_tau, by_r], rel=1e-4, abs=1e-11)
    assert log_constant(squareform(matrix[order][:, order]), tau, eta).value == pytest.approx(value)


def test_averages_over_draws_allow_for_a_missing_constant():
    draws = [(np.full(3, r), 0.6) for r in np.linspace(0, 1, 50)]
    each = np.array([edge_probabilities(*draw, 5.0) for draw in draws])
    weights = np.exp([log_constant(*draw, 5.0).value for draw in draws])
    np.testing.assert_allclose(mean_edge_probabilities(draws, 5.0, True), each.mean(axis=0))
    np.testing.assert_allclose(
        mean_edge_probabilities(draws, 5.0, False), weights @ each / sum(weights)
    )
    assert mean_edge_probabilities([(np.full(435, r[0]), t) for r, t in draws], 5.0, False) is None
    assert mean_edge_probabilities([], 5.0, True) is None


def test_the_generator_fits_a_small_table(monkeypatch):
    monkeypatch.setattr(slab_table, "_HIDDEN", 4)
    monkeypatch.setattr(slab_table, "_ITERATIONS", 20)
    simulated = [slab_table.simulate(seed) for seed in range(12)]
    layers = slab_table.fit([slab_table.as_case(0, *each) for each in simulated])
    monkeypatch.setattr(slab_constant, "_table", lambda: layers)
    at_half = [(squareform(r), taus[-7], eta, logs[-7]) for r, eta, taus, logs in simulated]
    assert (
        max(abs(log_forest_constant(r, tau, eta).value - log) for r, tau, eta, log in at_half) > 3
    )
    assert max(abs(log_constant(r, tau, eta).value - log) for r, tau, eta, log in at_half) < 0.3


@pytest.mark.quick
def test_the_closed_form_for_alike_pairs_is_the_general_one():
    cost = slab_constant.edge_cost(0.4, 1.5)[0]
    found = slab_constant.cycles_of_alike_pairs(np.array(0.6), cost, 1.5, 30)
    assert found == pytest.approx(slab_constant.Walks(np.full(435, 0.6), cost, 1.5).cycles())
