import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_ggm as ggm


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


def test_a_thousand_nodes():
    data, graph, _ = ggm.simulate(1000, 50, random_seed=4)
    assert np.isfinite(data.to_numpy()).all()
    assert graph.sum() == 2000


@pytest.mark.parametrize(
    ("graph", "arguments", "message"),
    [
        (nx.cycle_graph(4), {}, "not chordal"),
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
