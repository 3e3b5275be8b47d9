"""The chain against importance sampling from the stated prior, which shares no code with it."""

import functools
import itertools

import numpy as np
import pytest
from scipy import stats

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior


def prior_draws(rng, size, tau, r, variances, eta):
    """Draw each factor of the prior's weight alone, and keep the positive definite matrices."""
    n_nodes = len(variances)
    first, second = np.triu_indices(n_nodes, 1)
    edges = rng.random((size, len(first))) < np.broadcast_to(r, (n_nodes,) * 2)[first, second]
    diagonal = rng.chisquare(2 * eta, (size, n_nodes))
    matrices = np.zeros((size, n_nodes, n_nodes))
    matrices[:, first, second] = edges * rng.normal(0, 2 * eta * tau, edges.shape)
    matrices += matrices.transpose(0, 2, 1) + diagonal[:, None] * np.eye(n_nodes)
    matrices = matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0]
    # The diagonal's density has its product where the prior has the determinant, which is smaller.
    share = np.linalg.det(matrices) / matrices.diagonal(axis1=1, axis2=2).prod(axis=1)
    return matrices, share ** (eta - 1)


def reference(scatter, tau, r, variances, eta, size):
    """Give the posterior means of `features`, with their errors. Scales get a fitted proposal."""
    rng, n_nodes = np.random.default_rng(1), len(variances)
    matrices, weights = prior_draws(rng, size, tau, r, variances, eta)
    rates, diagonals = 1 / (2 * eta * variances), matrices.diagonal(axis1=1, axis2=2)
    inflation = np.linalg.inv(matrices).diagonal(axis1=1, axis2=2) * diagonals
    centre = np.log(scatter.n * inflation / diagonals / scatter.matrix.diagonal())
    proposal = stats.t(6, centre, np.sqrt(2 / scatter.n))
    scales = np.exp(proposal.rvs((len(matrices), n_nodes), random_state=rng))
    precisions = matrices * np.sqrt(scales[:, None] * scales[:, :, None])
    by_scale = stats.invgamma(1 + eta / 5, scale=rates).logpdf(scales) + np.log(scales)
    log_weights = np.log(weights) + (by_scale - proposal.logpdf(np.log(scales))).sum(axis=1)
    log_weights += scatter.n / 2 * np.linalg.slogdet(precisions)[1]
    log_weights -= np.einsum("kij,ij->k", precisions, scatter.matrix) / 2
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    values = features(precisions)
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


def features(precisions):
    """Give each edge, each partial correlation, and the logarithm of the diagonal."""
    first, second = np.triu_indices(precisions.shape[1], 1)
    diagonals, entries = precisions.diagonal(axis1=1, axis2=2), precisions[:, first, second]
    partials = -entries / np.sqrt(diagonals[:, first] * diagonals[:, second])
    return np.column_stack([entries != 0, partials, np.log(diagonals)])


def precisions_of(trace, n_nodes):
    flat = np.zeros((len(trace), n_nodes**2))
    np.put_along_axis(flat, trace.edge_lists, trace.precision["on_edges"], axis=1)
    upper = np.triu(flat.reshape(-1, n_nodes, n_nodes), 1)
    return upper + upper.transpose(0, 2, 1) + trace.precision["diagonal"][:, None] * np.eye(n_nodes)


def batch_means(values, n_batches=40):
    batches = values.reshape(n_batches, -1, values.shape[1]).mean(axis=1)
    return batches.mean(axis=0), stats.sem(batches)


RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)
CASES = {
    "three variables": ([[1, 0.6, 0.1], [0.6, 1, 0.5], [0.1, 0.5, 1]], 12, 0.4, 0.4, 1.0),
    "a cycle of four": (np.linalg.inv(np.eye(4) - 0.42 * RING), 14, 0.4, 0.15 + 0.5 * RING, 5.0),
}


@functools.cache
def posterior_of(case):
    covariance, n_rows, tau, r, eta = CASES[case]
    n_nodes = len(covariance)
    units = np.linspace(0.5, 3, n_nodes)
    scatter = Scatter(n_rows * np.array(covariance) * np.outer(units, units), n_rows)
    variances = 2 * units**2
    prior = SpikeSlabPrior(tau, r, Constraints.none(n_nodes), variances, eta)
    return prior, scatter, *reference(scatter, tau, r, variances, eta, 700_000)


@pytest.mark.parametrize(
    "case", [pytest.param("three variables", marks=pytest.mark.quick), "a cycle of four"]
)
def test_the_posterior_matches_importance_sampling(case, set_tour):
    prior, scatter, expected, reference_error = posterior_of(case)
    sampler, n_nodes = prior.sampler(scatter, np.random.default_rng(0), 1), len(scatter.matrix)
    sampler.warm_up()
    set_tour(sampler)
    trace = sampler.sample(40_000, 2 * n_nodes)
    found, error = batch_means(features(precisions_of(trace, n_nodes)))
    error = np.hypot(error, reference_error)
    assert error.max() < 0.02
    assert np.abs((found - expected) / error).max() < 4
    averaged = trace.batches.evened(1)[0]
    assert np.abs((averaged - expected[: len(averaged)]) / error[: len(averaged)]).max() < 4


@pytest.mark.parametrize("eta", [1.0, 5.0])
def test_the_prior_odds_match_draws_from_the_prior(eta):
    r = 0.15 + 0.5 * RING
    matrices, weights = prior_draws(np.random.default_rng(0), 400_000, 0.5, r, np.ones(4), eta)
    expected = np.average(features(matrices)[:, :6], axis=0, weights=weights)
    prior = SpikeSlabPrior(0.5, r, Constraints.none(4), np.ones(4), eta)
    np.testing.assert_allclose(
        prior.edge_probabilities(np.random.default_rng(0)), expected, atol=0.008
    )
    assert expected.max() < {1.0: 0.6, 5.0: 0.5}[eta] < r.max()


def test_rows_drawn_in_turn_leave_the_prior_on_eight_variables(set_tour):
    """Geweke's (2004) test. A scale's own law is known, since the cut does not depend on it."""
    rng, n_nodes, n_rows, tau, r, eta = np.random.default_rng(0), 8, 4, 0.3, 0.25, 3.0
    prior = SpikeSlabPrior(tau, r, Constraints.none(n_nodes), np.ones(n_nodes), eta)
    sampler, matrices, scales = prior.without_data(rng), [], []
    set_tour(sampler)
    for _ in range(20_000):
        factor = np.linalg.cholesky(sampler.precision())
        rows = np.linalg.solve(factor.T, rng.standard_normal((n_nodes, n_rows)))
        sampler.condition(prior, Scatter(rows @ rows.T, n_rows))
        sampler.advance(n_nodes)
        scales.append(sampler.scales)
        matrices.append(sampler.precision() / np.sqrt(np.outer(scales[-1], scales[-1])))

    def summaries(matrices):
        joined = (matrices != 0) - np.eye(n_nodes)
        triangles = np.einsum("kij,kjl,kli->k", joined, joined, joined, optimize=True)
        squares = ((matrices * joined) ** 2).sum(axis=(1, 2))
        trace, volume = np.einsum("kii->k", matrices), np.linalg.slogdet(matrices)[1]
        return np.column_stack([joined.sum(axis=(1, 2)), triangles, squares, trace, volume])

    direct, weights = prior_draws(rng, 200_000, tau, r, np.ones(n_nodes), eta)
    values, weights = summaries(direct), weights / weights.sum()
    expected = weights @ values
    found, error = batch_means(summaries(np.array(matrices)))
    error = np.hypot(error, np.sqrt(weights**2 @ (values - expected) ** 2))
    assert np.abs((found - expected) / error).max() < 4
    ranks = stats.invgamma(1 + eta / 5, scale=1 / (2 * eta)).cdf(scales).mean(axis=1, keepdims=True)
    found, error = batch_means(ranks, 20)
    assert abs(found - 0.5) < 4 * error < 0.1


def test_the_log_density_is_that_of_the_stated_prior():
    rng, n_nodes, tau, r, eta = np.random.default_rng(0), 5, 0.3, 0.35, 1.7
    rows, variances = rng.normal(size=(9, n_nodes)), np.arange(1.0, 6)
    prior = SpikeSlabPrior(tau, r, Constraints.none(n_nodes), variances, eta)
    sampler, differences = prior.sampler(Scatter(rows.T @ rows, 9), rng, 1), []
    for _ in range(30):
        trace = sampler.sample(1, 7)
        precision, scales = sampler.precision(), sampler.scales
        graph = to_adjacency(trace.edge_lists[0], n_nodes)
        matrix = precision / np.sqrt(np.outer(scales, scales))
        density = stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(rows).sum()
        density += (eta - 1) * np.linalg.slogdet(matrix)[1] - np.trace(matrix) / 2
        density += stats.invgamma(1 + eta / 5, scale=1 / (2 * eta * variances)).logpdf(scales).sum()
        density -= np.log(scales).sum()
        for i, j in itertools.combinations(range(n_nodes), 2):
            slab = stats.norm(0, 2 * eta * tau * np.sqrt(scales[i] * scales[j]))
            density += np.log(r * slab.pdf(precision[i, j]) if graph[i, j] else 1 - r)
        differences.append(trace.stats["lp"][0] - density)
    assert np.ptp(differences) < 1e-8
