"""Precision and covariance, against enumeration."""

import networkx as nx
import numpy as np
import pytest
from known_results import Exact, adjacency, exact_result, result_of

import pymc_ggm as ggm
from pymc_ggm import memory

MARKS = ggm.datasets.marks()
UNITS = np.outer(MARKS.std(), MARKS.std())


@pytest.fixture(scope="module")
def marks():
    return exact_result(MARKS)


def assert_mean_near(draws, expected):
    flat = draws.values.reshape(-1, *draws.shape[2:])
    assert (np.abs(flat.mean(0) - expected) <= 4 * flat.std(0) / np.sqrt(len(flat)) + 1e-12).all()


@pytest.mark.quick
def test_the_closed_form_mean_is_exact_given_the_sampled_graphs(marks):
    exact, sampled = Exact.of(MARKS), marks["posterior"]["graph"].values
    shares = np.array([(sampled == graph).all(axis=(2, 3)).mean() for graph in exact.graphs])
    standardized = ggm.mean_precision(marks, standardize=True)
    np.testing.assert_allclose(standardized, exact.mean_precision(shares))
    np.testing.assert_allclose(ggm.mean_precision(marks), standardized / UNITS)
    assert list(standardized.columns) == list(MARKS.columns)


def test_draws_are_consistent_and_centre_on_the_exact_mean(marks):
    draws = ggm.sample_precision(marks, random_seed=1)
    assert_mean_near(draws.precision, Exact.of(MARKS).mean_precision() / UNITS)
    np.testing.assert_allclose(np.linalg.inv(draws.precision), draws.covariance, rtol=1e-9)
    precision = draws.precision.values[0, 0]
    root = np.sqrt(np.diag(precision))
    expected = 2 * np.eye(5) - precision / np.outer(root, root)
    np.testing.assert_allclose(draws.partial_correlation[0, 0], expected)
    np.testing.assert_array_equal(draws.precision != 0, marks["posterior"]["graph"] + np.eye(5))
    assert draws.attrs["units"] == "data"


def test_draws_thin_or_reuse_the_graphs_and_follow_the_seed(marks):
    few = ggm.sample_precision(marks, draws=4, kind="covariance", random_seed=1)
    assert list(few) == ["covariance"]
    assert list(few.draw) == [0, 250, 500, 750]
    assert few.equals(ggm.sample_precision(marks, draws=4, kind="covariance", random_seed=1))
    assert not few.equals(ggm.sample_precision(marks, draws=4, kind="covariance", random_seed=2))
    many = ggm.sample_precision(marks.sel(draw=slice(0, 1)), draws=5)
    assert list(many.draw) == [0, 1, 2, 3, 4]


def test_a_fixed_graph_is_taken_in_any_form(marks):
    pairs = [("mechanics", "vectors"), ("vectors", "algebra")]
    graph, exact = adjacency(5, (0, 1), (1, 2)), Exact.of(MARKS)
    expected = exact.mean_precision((exact.graphs == graph).all(axis=(1, 2)) * 1.0) / UNITS
    short = marks.sel(draw=slice(0, 9))
    for form in (pairs, graph, graph.tolist(), nx.Graph(pairs)):
        np.testing.assert_allclose(ggm.mean_precision(short, graph=form), expected, atol=1e-15)
    assert_mean_near(ggm.sample_precision(marks, graph=pairs, random_seed=0).precision, expected)
    with pytest.raises(ValueError, match="graph is not chordal"):
        ggm.sample_precision(marks, graph=[(0, 1), (1, 2), (2, 3), (3, 0)])


@pytest.mark.quick
def test_a_covariance_gives_what_its_rows_give():
    published = exact_result(ggm.Covariance(MARKS.cov(), len(MARKS)), draws=20)
    expected = ggm.mean_precision(exact_result(MARKS, draws=20))
    np.testing.assert_allclose(ggm.mean_precision(published), expected)


def test_unscaled_fits_can_be_reported_in_standard_deviations():
    result = exact_result(MARKS, draws=20, prepared={"standardize": False})
    expected = ggm.mean_precision(result) * UNITS
    np.testing.assert_allclose(ggm.mean_precision(result, standardize=True), expected)


def test_normal_scores_are_named_as_the_units():
    result = exact_result(np.exp(MARKS / 10), draws=20, prepared={"transform": "normal_scores"})
    draws = ggm.sample_precision(result, random_seed=0)
    assert draws.attrs["units"] == "normal scores"
    np.testing.assert_allclose(np.diag(draws.covariance.mean(["chain", "draw"])), 0.93, atol=0.1)


def test_each_graph_is_paired_with_its_own_values_of_the_missing_cells():
    data = MARKS.astype(float).iloc[:12, :3].copy()
    data.iloc[[1, 5], [0, 2]] = [[np.nan, 40], [50, np.nan]]
    graphs = np.array([[adjacency(3), adjacency(3, (0, 1)), adjacency(3, (0, 2), (1, 2))]] * 2)
    values = np.random.default_rng(0).normal(size=(2, 2, 2)).astype(np.float32)
    result = result_of(graphs, data, parts={"imputed": (np.array([0, 2]), values)})

    def expected(chain, kept):
        rows = ((data - data.mean()) / data.std()).to_numpy(copy=True)
        rows[np.isnan(rows)] = values[chain, kept]
        rows -= rows.mean(axis=0)
        exact = Exact(rows.T @ rows, 12, np.eye(3), 1.0, 0.0)
        return exact.mean_precision((exact.graphs == graphs[chain, 2 * kept]).all(axis=(1, 2)) * 1)

    everything = np.mean([expected(chain, kept) for chain, kept in np.ndindex(2, 2)], axis=0)
    np.testing.assert_allclose(ggm.mean_precision(result, standardize=True), everything)
    selected = result.sel(chain=[1], draw=slice(1, None))
    np.testing.assert_allclose(ggm.mean_precision(selected, standardize=True), expected(1, 1))
    with pytest.raises(ValueError, match="no draw of 'value'"):
        ggm.mean_precision(result.sel(draw=[1]))


def test_what_would_not_fit_is_refused_with_the_remedy(marks, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**6)
    with pytest.raises(MemoryError, match=r"2 x 1000 draws of 5 x 5 .* mean_precision"):
        ggm.sample_precision(marks)
    with pytest.raises(MemoryError, match="fewer draws"):
        ggm.posterior_predictive(marks)
    with pytest.raises(MemoryError, match="Thin"):
        ggm.add_log_likelihood(marks)
    assert ggm.sample_precision(marks, draws=100).precision.shape == (2, 100, 5, 5)


def test_an_unknown_kind_is_named(marks):
    with pytest.raises(ValueError, match=r"kind must be one of .* got 'correlation'"):
        ggm.sample_precision(marks, kind="correlation")
