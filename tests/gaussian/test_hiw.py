"""Hyper-inverse-Wishart draws, against networkx's cliques and the inverse Wishart's moments."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_ggm.gaussian import hiw
from pymc_ggm.gaussian.hiw import collapsed_log_density, color_noise
from pymc_ggm.gaussian.normal import Gaussian
from pymc_ggm.gaussian.score import SufficientStatistics, log_marginal_likelihood
from pymc_ggm.rows.following import Deviations, follow

quick = settings(derandomize=True, deadline=None, max_examples=25)
problems = given(st.integers(1, 9), st.floats(0, 0.8), st.integers(0, 10**6))


def random_problem(n_nodes, density, seed):
    graph, _ = nx.complete_to_chordal_graph(nx.gnp_random_graph(n_nodes, density, seed))
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n_nodes + 2, n_nodes)) + rng.normal(size=(n_nodes + 2, 1))
    adjacency = nx.to_numpy_array(graph, range(n_nodes), dtype=np.int8)
    return adjacency, root.T @ root + np.eye(n_nodes), rng


def clique_formula(adjacency, df, location):
    """The mean precision as a sum over a junction tree's cliques, less its separators."""
    cliques = [set(clique) for clique in nx.find_cliques(nx.from_numpy_array(adjacency))]
    overlaps = nx.complete_graph(len(cliques))
    for a, b in overlaps.edges:
        overlaps[a][b]["weight"] = len(cliques[a] & cliques[b])
    separators = [cliques[a] & cliques[b] for a, b in nx.maximum_spanning_tree(overlaps).edges]
    total = np.zeros_like(location)
    for sign, sets in ((1, cliques), (-1, filter(None, separators))):
        for members in sets:
            block = np.ix_(list(members), list(members))
            total[block] += sign * (df + len(members) - 1) * np.linalg.inv(location[block])
    return total


@quick
@problems
def test_mean_precision_is_the_sum_over_cliques_less_separators(n_nodes, density, seed):
    adjacency, location, _ = random_problem(n_nodes, density, seed)
    expected = clique_formula(adjacency, 3.5, location)
    np.testing.assert_allclose(hiw.mean_precision(adjacency, 3.5, location), expected, atol=1e-10)
    assert hiw.mean_precision_trace(adjacency, 3.5, location) == pytest.approx(expected.trace())


@pytest.mark.parametrize("n_nodes", [2, 7, 65, 130])
def test_precision_has_exact_zeros_and_inverts_the_covariance(n_nodes):
    adjacency, location, _ = random_problem(n_nodes, 1.5 / n_nodes, seed=n_nodes)
    precision = hiw.draw_precision(adjacency, 6.0, location, np.random.default_rng(1))
    covariance = hiw.draw_covariance(adjacency, 6.0, location, np.random.default_rng(1))
    np.testing.assert_array_equal(precision != 0, adjacency + np.eye(n_nodes) != 0)
    np.testing.assert_array_equal(precision, precision.T)
    np.testing.assert_allclose(precision @ covariance, np.eye(n_nodes), atol=1e-8)


def test_draws_have_the_right_moments_and_clique_margins():
    adjacency, location, rng = random_problem(7, 0.4, seed=3)
    df, size = 9.5, 12_000
    covariances = np.array([hiw.draw_covariance(adjacency, df, location, rng) for _ in range(size)])
    precisions = np.linalg.inv(covariances)
    error = precisions.mean(axis=0) - clique_formula(adjacency, df, location)
    assert (np.abs(error) < 4 * precisions.std(axis=0) / np.sqrt(size) + 1e-9).all()

    cliques = list(nx.find_cliques(nx.from_numpy_array(adjacency)))
    assert len(cliques) > 1 and max(map(len, cliques)) > 2
    for clique in cliques:
        blocks = covariances[:, clique][:, :, clique]
        law = stats.invwishart(df + len(clique) - 1, location[np.ix_(clique, clique)])
        assert (np.abs(blocks.mean(axis=0) - law.mean()) < 4 * np.sqrt(law.var() / size)).all()
        # A quadratic form in a Wishart matrix is chi-squared, which tests more than moments.
        v = rng.normal(size=len(clique))
        ratios = v @ np.linalg.inv(blocks) @ v / (v @ np.linalg.inv(law.scale) @ v)
        assert stats.kstest(ratios, stats.chi2(law.df).cdf).pvalue > 1e-3


def test_a_cycle_without_a_chord_is_refused():
    cycle = nx.to_numpy_array(nx.cycle_graph(4), dtype=np.int8)
    with pytest.raises(ValueError, match="not chordal"):
        hiw.draw_precision(cycle, 3.0, np.eye(4), np.random.default_rng(0))


@quick
@problems
def test_rows_are_simulated_and_conditioned_as_dense_algebra_does(n_nodes, density, seed):
    adjacency, location, rng = random_problem(n_nodes, density, seed)
    regressions = hiw.draw_regressions(hiw.chordal_families(adjacency), 8.0, location, rng)
    covariance = hiw.covariance_of(regressions)
    root = color_noise(regressions, np.eye(n_nodes))
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-9)

    rows = rng.normal(size=(8, n_nodes))
    rows[np.repeat(rng.random((4, n_nodes)) < 0.4, 2, axis=0)] = np.nan
    gaussian, drawn = Gaussian.of(hiw.precision_of(regressions)), np.zeros(rows.shape)
    log_determinants, no_lags = (
        np.array([gaussian.log_determinant()]),
        np.zeros((1, 0, *root.shape)),
    )
    law = Deviations(gaussian.precision()[None], log_determinants, no_lags, np.inf)
    bounds = (np.where(np.isnan(rows), side * np.inf, rows) for side in (-1, 1))
    found = follow(
        law, *bounds, np.arange(8), np.zeros((8, 0), int), np.zeros(8, int), drawn, drawn, rng
    )
    for row, mean, variance, log_density in zip(rows, *found, strict=True):
        known = ~np.isnan(row)
        block = covariance[np.ix_(known, known)]
        slopes = covariance[:, known] @ np.linalg.inv(block)
        np.testing.assert_allclose(np.where(known, row, mean), slopes @ row[known], atol=1e-8)
        left = np.diag(covariance - slopes @ covariance[known])
        np.testing.assert_allclose(variance, left, atol=1e-8)
        expected = stats.multivariate_normal(cov=block).logpdf(row[known]) if known.any() else 0
        assert log_density == pytest.approx(expected, abs=1e-8)


@quick
@problems
def test_a_collapsed_row_has_the_marginal_likelihood_of_one_row(n_nodes, density, seed):
    adjacency, location, rng = random_problem(n_nodes, density, seed)
    rows = 3 * rng.normal(size=(3, n_nodes))
    found = collapsed_log_density(hiw.chordal_families(adjacency), 2.5, location, rows)
    evidences = [SufficientStatistics(np.outer(row, row), 1, 2.5, location) for row in rows]
    np.testing.assert_allclose(found, [log_marginal_likelihood(adjacency, e) for e in evidences])
