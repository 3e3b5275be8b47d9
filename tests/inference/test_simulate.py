import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_ggm as ggm
from pymc_ggm.gaussian.hiw import draw_g_wishart


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(2, 12), st.integers(1, 12), st.floats(0, 1), st.integers(0, 1000))
def test_random_graph_is_chordal_with_the_edges_asked_for(n_nodes, max_clique, share, seed):
    n_edges = round(share * sum(min(t, max_clique - 1) for t in range(n_nodes)))
    data, adjacency, precision = ggm.simulate(
        n_nodes, 5, n_edges=n_edges, max_clique=max_clique, random_seed=seed
    )
    graph = nx.from_numpy_array(adjacency)
    assert nx.is_chordal(graph)
    assert graph.number_of_edges() == n_edges
    assert max(map(len, nx.find_cliques(graph))) <= max_clique
    assert data.shape == (5, n_nodes)
    np.testing.assert_array_equal(precision != 0, adjacency + np.eye(n_nodes))


def test_rows_have_the_precision_that_is_returned():
    n = 40_000
    data, _, precision = ggm.simulate(8, n, n_edges=14, random_seed=1)
    whitened = data.to_numpy() @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(whitened.T @ whitened / n, np.eye(8), atol=4 * np.sqrt(2 / n))


def test_variances_follow_the_inverse_gamma_margin():
    rng = np.random.default_rng(2)
    path = nx.to_numpy_array(nx.path_graph(3))
    draws = [ggm.simulate(path, 1, tau=0.3, delta=4, random_seed=rng) for _ in range(600)]
    variances = [np.linalg.inv(draw.precision)[2, 2] for draw in draws]
    assert stats.kstest(variances, stats.invgamma(2, scale=0.15).cdf).pvalue > 0.01


def test_labels_name_the_columns_and_a_seed_repeats():
    graph = nx.Graph([("b", "a"), ("a", "c")])
    first = ggm.simulate(graph, random_seed=3)
    second = ggm.simulate(nx.to_pandas_adjacency(graph), random_seed=3)
    assert list(first.data) == ["b", "a", "c"]
    assert first.data.equals(second.data)
    np.testing.assert_array_equal(first.graph, [[0, 1, 0], [1, 0, 1], [0, 1, 0]])


def test_a_graph_with_cycles_gets_no_chord():
    n, grid = 20_000, nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 5))
    data, _, precision = ggm.simulate(grid, n, random_seed=1)
    np.testing.assert_array_equal(precision != 0, nx.to_numpy_array(grid) + np.eye(20))
    whitened = data.to_numpy() @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(whitened.T @ whitened / n, np.eye(20), atol=4 * np.sqrt(2 / n))


def test_the_diagonal_of_a_g_wishart_is_chi_squared_by_degree():
    graph, rng = nx.to_numpy_array(nx.complete_bipartite_graph(2, 3)), np.random.default_rng(0)
    draws = 0.5 * np.array([draw_g_wishart(graph, 1, 0.5, rng).diagonal() for _ in range(60)])
    assert stats.kstest(stats.chi2(1 + graph.sum(axis=0)).cdf(draws).ravel(), "uniform")[1] > 0.01


def test_each_layer_of_the_rows_is_the_one_returned():
    lagged = np.array([[[0.5, 0.3], [0, 0.2]], [[0, 0], [-0.2, 0.1]]])
    options = {"family": "student_t", "nu": 3, "lags": lagged, "subject": 500, "covariates": 2}
    found = ggm.simulate(2, 5000, **options, random_seed=0)
    data, truth = found.data, found.parameters
    means = data[truth["effect"].index] @ truth["effect"]
    means += truth["subject_mean"].loc[data["subject"]].to_numpy()
    rows = (data[[0, 1]] - means).to_numpy().reshape(500, 10, 2)
    left = rows[:, 2:] - rows[:, 1:-1] @ lagged[0] - rows[:, :-2] @ lagged[1]
    distances = (left @ found.precision * left).sum(axis=2).ravel()
    assert stats.kstest(distances / 2, stats.f(2, 3).cdf).pvalue > 0.01
    assert stats.ks_2samp(rows[:, 0, 0], rows[:, -1, 0]).pvalue > 0.01


def test_the_copula_keeps_the_order_of_the_gaussian_rows():
    latent = ggm.simulate(3, 200, random_seed=0).data
    seen = ggm.simulate(3, 200, family="copula", categories=[2, 7, None], random_seed=0).data
    assert seen.nunique().tolist() == [2, 7, 200]
    for node in latent:
        assert seen[node].take(latent[node].argsort()).is_monotonic_increasing


def test_a_thousand_nodes():
    data, graph, _ = ggm.simulate(1000, 50, random_seed=4)
    assert np.isfinite(data.to_numpy()).all()
    assert graph.sum() == 2000


@pytest.mark.parametrize(
    ("graph", "arguments", "message"),
    [
        (3, {"nu": 3}, "nu belongs to family='student_t'"),
        (3, {"family": "copula", "categories": [2, 3]}, "one a node"),
        (3, {"lags": np.eye(3)}, "stationary"),
        (3, {"lags": np.eye(2)}, "for 3 nodes"),
        (3, {"subject": 101}, "more subjects"),
        (3, {"covariates": np.ones((5, 2))}, "covariates has 5 rows"),
        (nx.path_graph(4), {"n_edges": 2}, "graph was given"),
        (5, {"n_edges": 5, "max_clique": 2}, "at most 4 edges"),
        (5, {"n": 0}, "n must be"),
        (5, {"tau": 0}, "tau must be"),
        (1, {}, "at least 2"),
        (10**6, {}, "at most 2000 nodes"),
    ],
)
def test_bad_arguments_are_named(graph, arguments, message):
    with pytest.raises(ValueError, match=message):
        ggm.simulate(graph, **arguments)
