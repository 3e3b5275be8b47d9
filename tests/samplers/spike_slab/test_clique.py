"""The move on cliques, which matters where importance sampling from the prior cannot reach."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numba import njit
from scipy import stats
from scipy.special import logsumexp, softmax

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.compiled.vectors import exp, padded_rows
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.samplers.spike_slab.covariance import read_row
from pymc_ggm.samplers.spike_slab.prior import SpikeSlabPrior


def near_copies(rng, n_nodes, n_rows, noise):
    rows = rng.normal(size=(n_rows, 1)) + rng.normal(size=(n_rows, n_nodes)) * noise
    return Scatter(rows.T @ rows, n_rows)


def score_terms(sampler, scatter, tau):
    """Give statistics of mean 0 under the posterior, by parts along ``K + t K e e' K``.

    For a node whose neighbours are all joined, that path keeps the graph. Its choice must not
    depend on the values, so the graph here is complete.
    """
    precision, scales = sampler.precision(), sampler.scales
    n_nodes, rate = len(scales), scatter.matrix + np.diag(1 / scales)
    slope = precision / np.outer(scales, scales) / (10 * tau) ** 2
    rate = rate + slope - np.diag(slope.diagonal())
    pulled = np.einsum("ij,jk,ki->i", precision, rate, precision) / precision.diagonal()
    return pulled - (10 + scatter.n + 2 * (n_nodes - 1))


@pytest.mark.parametrize("n_nodes", [2, 5])
def test_the_posterior_on_a_complete_graph_satisfies_steins_identity(n_nodes):
    rng, tau = np.random.default_rng(0), 0.25
    rows = rng.normal(size=(150, n_nodes))
    rows[:, 0] = rows[:, 1:].sum(axis=1) + 0.003 * rows[:, 0]
    scatter, everything = Scatter(rows.T @ rows, 150), ~np.eye(n_nodes, dtype=bool)
    constraints = Constraints(everything, np.zeros_like(everything), n_nodes)
    sampler = SpikeSlabPrior(tau, 0.5, constraints, np.ones(n_nodes), 5.0).sampler(scatter, rng, 0)
    sampler.advance(2000)
    values = []
    for _ in range(4000):
        sampler.advance(10 * n_nodes)
        values.append(score_terms(sampler, scatter, tau).mean())
    batches = np.reshape(values, (40, -1)).mean(axis=1)
    assert abs(batches.mean()) < 4 * stats.sem(batches) < 2


def log_evidence(scatter, tau, parents, rng):
    """Integrate a graph on three variables, as regressions on ``parents``, by adaptive sampling."""
    rates, centre = scatter.matrix / scatter.n, []
    for node, own in parents.items():
        column = np.linalg.inv(rates[np.ix_([node, *own], [node, *own])])[0]
        centre += [np.log(column[0]), *(column[1:] / column[0])]
    centre = np.append(centre, np.log(np.linalg.inv(rates).diagonal() / 10))
    shape = np.diag(np.append(np.full(len(centre) - 3, 0.01), np.ones(3)))
    for size in (20_000,) * 5 + (150_000,):
        proposal = stats.multivariate_t(centre, shape, df=8, seed=rng)
        points = proposal.rvs(size)
        values, precisions, logs = iter(points.T), np.zeros((size, 3, 3)), -proposal.logpdf(points)
        for node, own in parents.items():
            log_residual, vectors = next(values), np.zeros((size, 3))
            vectors[:, [node, *own]] = np.column_stack(
                [np.ones(size), *(next(values) for _ in own)]
            )
            precisions += np.einsum("k,ki,kj->kij", np.exp(log_residual), vectors, vectors)
            logs += (len(own) + (10 + scatter.n) / 2) * log_residual
        scales = np.exp(points[:, -3:])
        logs += stats.invgamma(2, scale=1 / 10).logpdf(scales).sum(axis=1)
        logs -= (4 * np.log(scales) + precisions.diagonal(axis1=1, axis2=2) / scales / 2).sum(
            axis=1
        )
        logs -= np.einsum("kij,ij->k", precisions, scatter.matrix) / 2
        for node, other in [(node, other) for node, own in parents.items() for other in own]:
            width = 10 * tau * np.sqrt(scales[:, node] * scales[:, other])
            logs += stats.norm.logpdf(precisions[:, node, other], 0, width)
        weights = softmax(logs)
        centre, shape = weights @ points, np.cov(points.T, aweights=weights, ddof=0)
    assert weights @ weights < 1e-4
    return logsumexp(logs)


def test_near_copies_get_the_probabilities_of_their_four_graphs():
    correlation = np.array([[1, 0.993, 0.99], [0.993, 1, 0.987], [0.99, 0.987, 1]])
    scatter, tau, r, rng = Scatter(40 * correlation, 40), 0.3, 0.6, np.random.default_rng(0)
    without = [{0: [2], 1: [2], 2: []}, {0: [1], 2: [1], 1: []}, {1: [0], 2: [0], 0: []}]
    logs = [log_evidence(scatter, tau, each, rng) for each in without]
    logs.append(log_evidence(scatter, tau, {0: [1, 2], 1: [2], 2: []}, rng) + np.log(r / (1 - r)))
    sampler = SpikeSlabPrior(tau, r, Constraints.none(3), np.ones(3), 5.0).sampler(scatter, rng, 0)
    sampler.warm_up()
    batches = 1 - sampler.sample(4800, 150).batches.means
    errors = np.hypot(stats.sem(batches), 0.001)
    assert (np.abs(batches.mean(axis=0) - softmax(logs)[:3]) < 4 * errors).all()
    assert errors.max() < 0.003


@njit
def read_rows(covariance, out):
    for node in range(len(out)):
        read_row(covariance, node, out[node])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(2, 40), st.integers(3, 200), st.floats(0.01, 3), st.floats(0.02, 0.9))
# Kept whole; in strips, the last of one row; and in full strips.
@example(256, 100, 3.0, 0.01)
@example(257, 100, 3.0, 0.01)
@example(384, 100, 3.0, 0.01)
def test_the_kept_covariance_stays_the_inverse(set_tour, n_nodes, n_rows, noise, r):
    rng = np.random.default_rng(n_nodes * n_rows)
    scatter = near_copies(rng, n_nodes, n_rows, noise * rng.uniform(0.2, 3, n_nodes))
    prior = SpikeSlabPrior(0.4, r, Constraints.none(n_nodes), scatter.matrix.diagonal() / n_rows)
    sampler = prior.sampler(scatter, rng, n_rows)
    set_tour(sampler)
    sampler.advance(25 * n_nodes + 1)
    state, precision = sampler._state, sampler.precision()
    kept = padded_rows(n_nodes, n_nodes)
    read_rows(state.covariance, kept)
    kept = kept[:, :n_nodes]
    assert np.linalg.eigvalsh(precision)[0] > 0
    np.testing.assert_array_equal(precision, precision.T)
    factor = np.linalg.cholesky(precision)
    np.testing.assert_allclose(factor.T @ kept @ factor, np.eye(n_nodes), atol=1e-4)
    np.testing.assert_allclose(state.covariance.diagonal[:n_nodes], kept.diagonal(), rtol=1e-8)
    assert state.log_determinant[0] == pytest.approx(np.linalg.slogdet(precision)[1], abs=1e-4)


def test_the_vectorised_exponential_is_the_exponential():
    points = np.linspace(-700, 700, 20_001)
    found = njit(lambda values: np.array([exp(x) for x in values]))(points)
    np.testing.assert_allclose(found, np.exp(points), rtol=1e-12)
