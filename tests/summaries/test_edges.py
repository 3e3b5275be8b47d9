"""Edge tables, against enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_results import (
    Exact,
    adjacency,
    by_pair,
    chordal_graphs,
    exact_result,
    result_of,
    upper,
)
from scipy import sparse
from scipy.special import betaln, softmax
from scipy.stats import beta

import pymc_ggm as ggm
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.ordering import to_adjacency, to_edge_lists
from pymc_ggm.posterior import of_model
from pymc_ggm.posterior.draws import interval

MARKS = ggm.datasets.marks()
NAMES = list(MARKS.columns)
quick = settings(derandomize=True, deadline=None, max_examples=30)


@pytest.fixture(scope="module")
def marks():
    return exact_result(MARKS, draws=2000)


def odds(probability):
    return probability / (1 - probability)


@pytest.mark.quick
def test_edge_probabilities_are_labelled_and_match_enumeration(marks):
    found = ggm.edge_probabilities(marks)
    assert list(found.index) == list(found.columns) == NAMES
    np.testing.assert_allclose(found, marks["posterior"]["graph"].mean(["chain", "draw"]))
    np.testing.assert_allclose(found, Exact.of(MARKS).edge_probabilities(), atol=0.025)


def test_exact_posteriors_and_draws_have_the_same_top_graphs(marks):
    exact = ggm.exact_posterior(MARKS, tau=1, r=0.5)
    expected, found = ggm.top_graphs(exact, 3), ggm.top_graphs(marks, 3)
    np.testing.assert_allclose(expected.probability, np.sort(Exact.of(MARKS).weights)[:-4:-1])
    np.testing.assert_allclose(found.probability, expected.probability, atol=0.025)
    assert found.edges[0] == expected.edges[0]
    assert found.edges[0][0] == ("mechanics", "vectors")
    assert found.n_edges[0] == 6
    np.testing.assert_allclose(ggm.edge_probabilities(exact), Exact.of(MARKS).edge_probabilities())


def test_top_graphs_ignore_the_order_of_a_list_of_edges():
    result = result_of(np.tile(adjacency(3, (0, 1), (1, 2)), (1, 4, 1, 1)), dense=False)
    result["posterior"]["edge_list"].values[0, 0] = [5, 1]
    assert ggm.top_graphs(result).to_numpy().tolist() == [[((0, 1), (1, 2)), 2, 1.0]]


@pytest.mark.quick
def test_partial_correlations_match_independent_draws(marks):
    table = ggm.edge_summary(marks, prob=0.8)
    expected = upper(Exact.of(MARKS).draw_partials(40_000, np.random.default_rng(1)))
    lower, high = np.quantile(expected, [0.1, 0.9], axis=0)
    mean = by_pair(table, "partial_correlation", NAMES)
    assert (np.abs(mean - expected.mean(axis=0)) < 4 * expected.std(axis=0) / np.sqrt(3600)).all()
    np.testing.assert_allclose(by_pair(table, "lower", NAMES), lower, atol=0.025)
    np.testing.assert_allclose(by_pair(table, "upper", NAMES), high, atol=0.025)


def test_the_table_is_sorted_repeatable_and_the_same_for_lists_of_edges(marks):
    table = ggm.edge_summary(marks, draws=50)
    assert table.probability.is_monotonic_decreasing
    assert table.attrs["median_graph_is_chordal"]
    assert table.verdict.iloc[0] == "present"
    assert table.verdict.iloc[5:8].eq("undecided").all()
    listed = exact_result(MARKS, draws=2000, dense=False)
    pd.testing.assert_frame_equal(table, ggm.edge_summary(listed, draws=50))
    assert not table.equals(ggm.edge_summary(marks, draws=50, random_seed=1))


@pytest.mark.parametrize(
    "prior",
    [
        {"r": 0.3},
        {"prior": "carvalho_scott"},
        {"r": 0.7, "max_clique": 3},
        {"r": np.add.outer(np.linspace(0.1, 0.4, 5), np.linspace(0.1, 0.4, 5))},
        {"required": [(0, 1), (1, 2), (2, 3), (0, 3)], "forbidden": [(0, 4)]},
    ],
)
def test_bayes_factors_use_the_prior_odds_among_allowed_graphs(prior):
    table = ggm.edge_summary(exact_result(MARKS, draws=200, **prior), draws=5)
    before = upper(Exact.of(MARKS, **prior).prior_probabilities()).round(12)
    after = np.clip(by_pair(table, "probability", NAMES), 1 / 800, 799 / 800)
    factor, free = by_pair(table, "bayes_factor", NAMES), (before > 0) & (before < 1)
    np.testing.assert_allclose(factor[free], odds(after[free]) / odds(before[free]))
    assert np.isnan(factor[~free]).all()
    verdicts = by_pair(table, "verdict", NAMES)[~free]
    assert list(verdicts) == ["present" if each else "absent" for each in before[~free]]


def test_an_edge_that_the_prior_all_but_forces_is_undecided():
    complete = np.tile(1 - np.eye(3, dtype=np.int8), (2, 100, 1, 1))
    assert set(ggm.edge_summary(result_of(complete, r=0.999)).verdict) == {"undecided"}
    assert set(ggm.edge_summary(result_of(complete, MARKS.iloc[:, :3])).verdict) == {"present"}


@pytest.mark.parametrize("normalized", [True, False])
@pytest.mark.parametrize("as_matrix", [True, False])
def test_a_random_r_is_integrated_out_of_the_prior_odds(normalized, as_matrix):
    n_edges = upper(chordal_graphs(5)[0]).sum(axis=1)
    if normalized:
        r = np.linspace(0, 1, 4001)[1:-1, None]
        laws = softmax(n_edges * np.log(r / (1 - r)), axis=1)
        weights = softmax(beta(2, 3).logpdf(r[:, 0])) @ laws
    else:
        weights = softmax(betaln(2 + n_edges, 13 - n_edges))
    draws, constraints = beta(2, 3).ppf((np.arange(500) + 0.5) / 500), Constraints.none(5)
    draws = draws[:, None, None] * np.ones((5, 5)) if as_matrix else draws
    found = of_model.mixed_edge_prior(constraints, draws, normalized)
    np.testing.assert_allclose(found, weights @ n_edges / 10, atol=2e-4)


def test_sampled_prior_odds_match_enumeration():
    # Nodes that may have no edge leave the law of the other five as it is.
    forbidden = np.ones((9, 9), bool) & ~np.eye(9, dtype=bool)
    forbidden[:5, :5] = False
    required = adjacency(9, (0, 1), (1, 2)).astype(bool)
    prior = GraphPrior(Constraints(required, forbidden, 9), 0.4)
    found = of_model.edge_prior(prior, np.random.default_rng(0))
    expected = np.zeros((9, 9))
    expected[:5, :5] = Exact.of(MARKS, r=0.4, required=[(0, 1), (1, 2)]).prior_probabilities()
    np.testing.assert_allclose(found, upper(expected), atol=0.025)


def test_a_median_graph_with_a_chordless_cycle_is_reported():
    cycle = [(0, 1), (1, 2), (2, 3), (0, 3)]
    paths = np.array([[adjacency(4, *edges) for edges in combinations(cycle, 3)]])
    assert not ggm.edge_summary(result_of(paths)).attrs["median_graph_is_chordal"]
    assert not ggm.to_networkx(result_of(paths), 0.5).graph["chordal"]


@pytest.mark.quick
def test_selections_of_chains_and_draws_are_read(marks):
    graph = marks["posterior"]["graph"]
    late = ggm.edge_probabilities(marks.sel(draw=slice(1500, None)))
    np.testing.assert_allclose(late, graph[:, 1500:].mean(["chain", "draw"]))
    np.testing.assert_allclose(ggm.edge_probabilities(marks.sel(chain=1)), graph[1].mean("draw"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prob": 95}, "prob must lie strictly between 0 and 1, got 95"),
        ({"evidence": 0.1}, "evidence .* at least 1, got 0.1"),
        ({"draws": 0}, "draws must be"),
        ({"var_name": "g"}, "var_name='g' is not a graph"),
        ({"observed": "z"}, "observed='z'"),
        ({"random_seed": "one"}, "random_seed must be .* got 'one'"),
    ],
)
@pytest.mark.quick
def test_bad_arguments_are_named(marks, arguments, message):
    with pytest.raises(ValueError, match=message):
        ggm.edge_summary(marks, **arguments)


@pytest.mark.quick
def test_data_in_place_of_a_result_are_refused():
    with pytest.raises(TypeError, match=r"result must be .* not DataFrame"):
        ggm.edge_summary(MARKS)


@quick
@given(st.integers(2, 9), st.floats(0, 1), st.integers(0, 999))
def test_lists_of_edges_keep_the_graph(n_nodes, density, seed):
    half = np.triu(np.random.default_rng(seed).random((2, 3, n_nodes, n_nodes)) < density, 1)
    graphs = half | half.swapaxes(2, 3)
    np.testing.assert_array_equal(to_adjacency(to_edge_lists(graphs), n_nodes), graphs)


@quick
@given(st.integers(1, 90), st.sampled_from([0.5, 0.9, 0.95]), st.integers(0, 999))
def test_intervals_equal_dense_ones(n_samples, prob, seed):
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(n_samples, 40)) * (rng.random((n_samples, 40)) < rng.random(40) ** 4)
    expected = [dense.mean(axis=0), *np.quantile(dense, [(1 - prob) / 2, (1 + prob) / 2], axis=0)]
    np.testing.assert_allclose(interval(sparse.csr_array(dense), prob), expected, atol=1e-8)
