"""Centrality and comparisons, against networkx and enumeration."""

from dataclasses import astuple

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_results import Exact, adjacency, by_pair, exact_result, result_of, upper

import pymc_ggm as ggm

MARKS = ggm.datasets.marks()
FIRST, SECOND = MARKS.iloc[::2, :4], MARKS.iloc[1::2, :4].assign(vectors=lambda d: 100 - d.vectors)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(2, 25), st.floats(0, 0.3), st.integers(0, 999))
def test_centralities_of_one_graph_are_those_of_networkx(n_nodes, density, seed):
    graph = nx.gnp_random_graph(n_nodes, density, seed)
    result = result_of(nx.to_numpy_array(graph, range(n_nodes))[None, None])
    table = ggm.centrality(result, ["degree", "closeness", "betweenness"])
    for measure, expected in [
        ("degree", dict(graph.degree)),
        ("closeness", nx.closeness_centrality(graph)),
        ("betweenness", nx.betweenness_centrality(graph)),
    ]:
        assert table.loc[measure, "mean"].to_dict() == pytest.approx(expected)


def test_centralities_match_the_exact_posterior():
    table = ggm.centrality(exact_result(SECOND, draws=1500), prob=0.8)
    exact = Exact.of(SECOND)
    partials = exact.draw_partials(40_000, np.random.default_rng(0)) * (1 - np.eye(4))
    degrees = exact.edge_probabilities().sum(axis=1)
    np.testing.assert_allclose(table.loc["degree", "mean"], degrees, atol=0.05)
    for measure, weights in (("strength", np.abs(partials)), ("expected_influence", partials)):
        sums = weights.sum(axis=2)
        expected = np.column_stack([sums.mean(axis=0), *np.quantile(sums, [0.1, 0.9], axis=0)])
        np.testing.assert_allclose(table.loc[measure], expected, atol=0.03)
    assert table.loc[("degree", "algebra"), "upper"] == 3


def test_bridges_match_the_exact_posterior():
    table = ggm.centrality(exact_result(SECOND, draws=1000), communities=["a", "b", "a", "c"])
    partials = Exact.of(SECOND).draw_partials(40_000, np.random.default_rng(0)) * (1 - np.eye(4))
    partials[:, 0, 2] = partials[:, 2, 0] = 0
    for measure, weights in (("strength", np.abs(partials)), ("expected_influence", partials)):
        sums = weights.sum(axis=2)
        expected = np.column_stack([sums.mean(axis=0), *np.quantile(sums, [0.025, 0.975], axis=0)])
        np.testing.assert_allclose(table.loc[f"bridge_{measure}"], expected, atol=0.05)


def test_communities_in_every_form():
    result, (a, b, c, d) = exact_result(FIRST, draws=5), FIRST.columns
    by_name = {d: "x", c: "y", b: "y", a: "x"}
    expected = ggm.centrality(result, "bridge_strength", communities=[1, 2, 2, 1])
    for form in [by_name, pd.Series(by_name), {"x": [a, d], "y": [b, c]}, [{a, d}, {1, 2}]]:
        assert ggm.centrality(result, "bridge_strength", communities=form).equals(expected)
    for form, message in [
        (None, "needs the variables' communities"),
        ([[a, b], [c]], "leaves out 'analysis'"),
        ([1, 2, None, 1], "leaves out 'algebra'"),
        ([[a, b], [b, c, d]], "puts 'vectors' in both"),
        ({"other": 1}, "names 'other'"),
    ]:
        with pytest.raises(ValueError, match=message):
            ggm.centrality(result, "bridge_strength", communities=form)


def test_predictability_is_the_r_squared_of_a_regression():
    table = ggm.predictability(exact_result(SECOND, draws=1000), prob=0.8)
    partials = Exact.of(SECOND).draw_partials(40_000, np.random.default_rng(0))
    covariance = np.linalg.inv(-partials)
    for node, name in enumerate(SECOND):
        rest = np.delete(np.arange(4), node)
        cross = covariance[:, rest, node]
        slopes = np.linalg.solve(covariance[:, rest][:, :, rest], cross[..., None])[..., 0]
        shares = (slopes * cross).sum(axis=1) / covariance[:, node, node]
        expected = [shares.mean(), *np.quantile(shares, [0.1, 0.9])]
        np.testing.assert_allclose(table.loc[name], expected, atol=0.02)
    assert not ggm.predictability(result_of(adjacency(3)[None, None])).to_numpy().any()


def test_two_groups_differ_as_their_exact_posteriors_do():
    reordered = SECOND.iloc[:, [2, 0, 3, 1]]
    found = ggm.compare_networks(
        exact_result(FIRST, draws=1200),
        exact_result(reordered, chains=3, draws=700),
        prob=0.8,
        measures="expected_influence",
    )
    edges, by_node, overall = found.edges, found.centrality, found.overall
    rng = np.random.default_rng(0)
    a, b = (rng.permutation(Exact.of(each).draw_partials(40_000, rng)) for each in (FIRST, SECOND))
    a, b = a * (1 - np.eye(4)), b * (1 - np.eye(4))
    difference = upper(a - b)
    for column, expected, tolerance in [
        ("probability_second", upper(b != 0).mean(axis=0), 0.04),
        ("probability_differs", upper((a != 0) != (b != 0)).mean(axis=0), 0.04),
        ("partial_correlation_first", upper(a).mean(axis=0), 0.015),
        ("difference", difference.mean(axis=0), 0.02),
        ("lower", np.quantile(difference, 0.1, axis=0), 0.04),
        ("probability_greater", (difference > 0).mean(axis=0), 0.04),
        ("probability_less", (difference < 0).mean(axis=0), 0.04),
    ]:
        np.testing.assert_allclose(by_pair(edges, column, FIRST.columns), expected, atol=tolerance)
    assert "vectors" in (edges.node[0], edges.node_bis[0])
    influence = by_node.loc["expected_influence", "difference"]
    np.testing.assert_allclose(influence, (a - b).sum(axis=2).mean(axis=0), atol=0.03)
    totals = [upper(a != 0).sum(axis=1).mean(), upper(np.abs(a)).sum(axis=1).mean()]
    np.testing.assert_allclose(overall["first"], totals, atol=0.05)


def test_groups_that_share_a_seed_are_still_independent():
    twins = [exact_result(FIRST, draws=500) for _ in range(2)]
    edges = ggm.compare_networks(*twins, measures="degree").edges
    expected = 2 * edges.probability_first * (1 - edges.probability_first)
    np.testing.assert_allclose(edges.probability_differs, expected, atol=0.05)


def test_groups_must_share_their_variables():
    first, second = exact_result(FIRST, draws=5), exact_result(FIRST.iloc[:, :3], draws=5)
    with pytest.raises(ValueError, match="only one of them has 'analysis'"):
        ggm.compare_networks(first, second)
    with pytest.raises(ValueError, match="Give a second result"):
        ggm.compare_networks(first)


def test_to_networkx_keeps_isolated_nodes_and_agrees_with_the_table():
    graphs = np.array([[adjacency(5, (0, 1), (1, 2)), adjacency(5, (0, 1))]])
    result = result_of(graphs, MARKS)
    network = ggm.to_networkx(result, 0.5)
    assert list(network) == list(MARKS.columns)
    partial = ggm.edge_summary(result).partial_correlation[0]
    assert list(network.edges(data=True)) == [
        (
            "mechanics",
            "vectors",
            {"probability": 1.0, "verdict": "present", "partial_correlation": partial},
        )
    ]
    assert network.graph["chordal"]
    assert ggm.to_networkx(result, 0.2).number_of_edges() == 2


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    ("n_rows", "graph"),
    [(20, adjacency(6)), (3, adjacency(2, (0, 1))), (4, 1 - np.eye(9, dtype=np.int8))],
    ids=["no edges", "two variables", "more variables than rows"],
)
def test_every_summary_is_finite_at_the_extremes(n_rows, graph, dense):
    data = np.random.default_rng(0).normal(size=(n_rows, len(graph)))
    result = result_of(np.tile(graph, (2, 20, 1, 1)), data, dense=dense)
    for table in [
        ggm.edge_probabilities(result),
        ggm.edge_summary(result).drop(columns="verdict"),
        ggm.top_graphs(result).drop(columns="edges"),
        ggm.diagnose(result, warn=False),
        ggm.mean_precision(result),
        ggm.sample_precision(result).to_dataarray(),
        ggm.predict(result, data, 0),
        ggm.log_predictive_density(result, data),
        ggm.posterior_predictive(result),
        ggm.centrality(result),
        ggm.predictability(result),
        *(
            each.select_dtypes("number")
            for each in astuple(ggm.compare_networks(result, result.copy()))[:3]
        ),
    ]:
        assert table.size and np.isfinite(np.asarray(table, dtype=float)).all()
    assert ggm.to_networkx(result, 0.5).number_of_edges() == graph.sum() // 2
