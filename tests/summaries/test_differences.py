"""The evidence for a difference, against quadrature, least squares and simulation."""

import numpy as np
import pandas as pd
import pytest
import stated
from hypothesis import given, settings
from hypothesis import strategies as st
from known_results import adjacency, result_of, upper
from scipy.integrate import trapezoid
from scipy.stats import norm

import pymc_ggm as ggm
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.differences import Contrast
from pymc_ggm.summaries.pair_likelihood import Likelihoods, PairEvidence, pair_evidence

PATH = adjacency(6, *((k, k + 1) for k in range(5)))


def likelihoods(rows, graph):
    scatter, ends = Scatter(np.cov(rows.T), len(rows)), np.array(np.triu_indices(6, 1))
    return PairEvidence(scatter, 0 * PATH, 1 + 0 * PATH, 1.0, ends).likelihoods(upper(graph) > 0)


def path_rows(n_rows, rng, middle=0.4):
    precision = np.eye(6) - 0.4 * PATH
    precision[2, 3] = precision[3, 2] = -middle
    return rng.normal(size=(n_rows, 6)) @ np.linalg.cholesky(np.linalg.inv(precision)).T


@settings(derandomize=True, deadline=None, max_examples=15)
@given(*[st.floats(-0.3, 0.3)] * 2, *[st.floats(0.04, 0.3)] * 2, st.floats(0.2, 0.8))
def test_bayes_factor_by_quadrature(a, b, error_a, error_b, share):
    grid, one, two = np.linspace(-2, 2, 401), norm(a, error_a).pdf, norm(b, error_b).pdf
    pooled = np.average([a, b], weights=[error_b**2, error_a**2])
    size, gap = (
        norm.pdf(grid, 0, max(abs(pooled), 0.1)),
        grid**2 / 0.02 * norm.pdf(grid, 0, 0.02**0.5),
    )
    weight = error_a**2 / (error_a**2 + error_b**2)
    both = one(grid[:, None] + weight * grid) * two(grid[:, None] - (1 - weight) * grid)
    differs = trapezoid(gap * (one(grid) * two(0) + one(0) * two(grid)), grid) / 4
    differs += trapezoid(size * trapezoid(both * gap, grid), grid) / 2
    same = (1 - share) * one(0) * two(0) + share * trapezoid(size * one(grid) * two(grid), grid)
    groups = Likelihoods(np.array(a), np.array(error_a**2)), Likelihoods(b, error_b**2)
    found = Contrast(*groups, 0.0, np.array(share)).bayes_factors()
    assert found == pytest.approx(differs / same, rel=1e-4)


def test_without_zeros_the_estimate_is_that_of_the_inverse():
    rows = path_rows(30, np.random.default_rng(0))
    estimates, variances = likelihoods(rows, 1 - np.eye(6))
    inverse = np.linalg.inv(np.cov(rows.T))
    roots = np.sqrt(inverse.diagonal())
    expected = upper(-inverse / np.outer(roots, roots))
    np.testing.assert_allclose(np.tanh(estimates), expected, atol=1e-7)
    np.testing.assert_allclose(1 / variances, 30 - 4 - 3)


def test_estimates_have_their_stated_variance():
    rng = np.random.default_rng(0)
    found = [likelihoods(path_rows(300, rng), PATH) for _ in range(2000)]
    estimates, variances = np.swapaxes(found, 0, 1)
    errors = (estimates - np.arctanh(0.4 * upper(PATH))) / np.sqrt(variances)
    assert np.abs(errors.mean(axis=0)).max() < 0.15 and np.abs(errors.std(axis=0) - 1).max() < 0.06
    assert (1 / variances).mean(axis=0).max() > 1.3 * 300


def compared(first, second, graphs=(PATH, PATH)):
    results = map(result_of, np.array(graphs)[:, None, None], (first, second))
    return ggm.compare_networks(*results, measures="degree").edges.set_index(["node", "node_bis"])


def test_verdicts_follow_the_rows_and_not_a_filling():
    rng = np.random.default_rng(0)
    filled = PATH + adjacency(6, (0, 2))
    second = pd.DataFrame(path_rows(4000, rng, middle=0.2))
    edges = compared(path_rows(4000, rng), second, (PATH, filled))
    assert edges.query("verdict == 'differs'").index.tolist() == [(2, 3)]
    assert edges.loc[(0, 2), ["probability_differs", "verdict"]].tolist() == [1, "same"]
    assert (edges.verdict == "same").sum() >= 12


def test_columns_are_matched_by_name():
    rng = np.random.default_rng(0)
    first, second = (pd.DataFrame(path_rows(200, rng, middle)) for middle in (0.4, 0.1))
    order = [3, 0, 5, 1, 2, 4]
    shuffled = compared(first, second[order], (PATH, PATH[np.ix_(order, order)]))
    expected = compared(first, second).bayes_factor.sort_index()
    np.testing.assert_allclose(shuffled.bayes_factor.sort_index(), expected)


def test_heavy_tails_are_no_difference():
    rng = np.random.default_rng(0)
    tables = [path_rows(1000, rng) * np.exp(rng.normal(0, 0.7, (1000, 1))) for _ in range(20)]
    verdicts = pd.concat(map(compared, tables[::2], tables[1::2])).verdict
    assert (verdicts == "differs").mean() < 0.05


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_missing_cells_count_for_nothing():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(1000, 3))
    rows[:, 1] += 0.15 * rows[:, 0]
    rows[400:, 1] = rows[:400, 2] = np.nan
    run = {"tau": 1.0, "r": 0.5, "draws": 50, "chains": 1, "moves": 10, "random_seed": 1}
    result = stated.fit(rows, max_clique=1, progressbar=False, **run)
    posterior = read_posterior(result)
    evidence = pair_evidence(posterior.gaussians(), rng)
    estimate, variance = evidence.likelihoods(np.zeros(3, bool))
    seen = [np.corrcoef(rows[:400, :2].T)[0, 1], np.corrcoef(rows[400:, ::2].T)[0, 1]]
    np.testing.assert_allclose(estimate[:2], seen, atol=0.02)
    np.testing.assert_allclose(1 / variance[:2], [400, 600], rtol=0.2)
    assert 1 / variance[2] < 100
