"""Verdicts on tables that once made them wrong without a word."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import stated
from known_results import adjacency, result_of, upper
from scipy import sparse, stats

import pymc_ggm as ggm
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.networks import centralities

SHORT = {"max_effort": 1.0, "draws": 200, "chains": 2, "cores": 1, "random_seed": 1}


def rows_of(partials, n_rows, seed=0):
    factor = np.linalg.cholesky(np.eye(len(partials)) - partials)
    return np.linalg.solve(
        factor.T, np.random.default_rng(seed).normal(size=(len(factor), n_rows))
    ).T


def path(n_nodes, size):
    return size * nx.to_numpy_array(nx.path_graph(n_nodes))


def by_pair(table):
    return table.set_index(["node", "node_bis"]).sort_index()


def as_if_fitted(graph, rows):
    return result_of(np.broadcast_to(graph != 0, (1, 30, *graph.shape)).astype(np.int8), rows)


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
def test_a_cut_cycle_is_named_and_its_edge_is_not_absent():
    ring = path(12, 0.4) + 0.15 * adjacency(12, (0, 11))
    rows = rows_of(ring, 1000)
    with pytest.warns(ggm.DataWarning, match="leaves out 0 -- 11.*pass graphs='all'"):
        cut = by_pair(ggm.edge_summary(stated.fit(rows, **SHORT)))
    assert cut.loc[(0, 11), "probability"] < 0.1 and cut.loc[(0, 11), "verdict"] == "undecided"
    whole = by_pair(ggm.edge_summary(stated.fit(rows, graphs="all", **SHORT)))
    assert (whole["verdict"] == "present").tolist() == (upper(ring) > 0).tolist()


@pytest.mark.parametrize(("closing", "n_warned"), [(0.0, 0), (0.2, 30)])
def test_cuts_are_found_in_rings_and_not_in_paths(closing, n_warned):
    truth = path(12, 0.4) + closing * adjacency(12, (0, 11))
    results = (as_if_fitted(path(12, 1), rows_of(truth, 1000, seed)) for seed in range(30))
    verdicts = [ggm.check(each).loc["cut_cycles", "verdict"] for each in results]
    assert verdicts.count("violated") == n_warned


def test_a_small_group_is_judged_by_its_own_rows():
    shared, sizes = 0.4 * adjacency(4, (0, 1)), [300, 300, 300, 30]
    parts = [rows_of(shared * (size > 30), size, seed) for seed, size in enumerate(sizes)]
    options = SHORT | {"tau": 0.3, "r": 0.3, "graphs": "all", "max_effort": 3.0}
    joint = stated.fit(
        np.vstack(parts), group=np.repeat(range(4), sizes), similarity=0.7, **options
    )
    tied = by_pair(ggm.edge_summary(joint, group=3))
    alone = by_pair(ggm.edge_summary(stated.fit(parts[3], **options)))
    assert tied.loc[(0, 1), "probability"] > 1.8 * alone.loc[(0, 1), "probability"]
    np.testing.assert_allclose(tied["bayes_factor"], alone["bayes_factor"], rtol=0.2)
    assert tied.loc[(0, 1), "verdict"] == "undecided"


def test_what_the_rows_rule_out_covers_the_truth():
    truth = path(6, 0.3)
    results = (as_if_fitted(truth, rows_of(truth, 200, seed)) for seed in range(60))
    limits = np.array([by_pair(ggm.edge_summary(each, draws=2))["rules_out"] for each in results])
    is_edge = upper(truth) > 0
    assert stats.binomtest(int((limits[:, is_edge] < 0.3).sum()), 300, 0.025).pvalue > 0.01
    assert limits[:, ~is_edge].mean() < 0.2


def test_a_pair_that_is_surely_small_is_absent():
    truth = path(12, 0.15)
    result = stated.fit(rows_of(truth, 2500), graphs="all", **SHORT)
    is_absent = by_pair(ggm.edge_summary(result, smallest=0.1))["verdict"] == "absent"
    assert is_absent[upper(truth) == 0].mean() >= 0.9 and not is_absent[upper(truth) > 0].any()
    assert not (ggm.edge_summary(result, smallest=0.01)["verdict"] == "absent").any()
    with pytest.raises(ValueError, match="smallest"):
        ggm.edge_summary(result, smallest=2)


def test_a_pair_that_was_never_observed_together_has_no_verdict():
    rows = rows_of(path(3, 0.5), 400)
    rows[:200, 0] = rows[200:, 2] = np.nan
    with pytest.warns(UserWarning):
        result = stated.fit(rows, tau=1.0, r=0.3, **SHORT)
    for smallest in (None, 0.5):
        table = by_pair(ggm.edge_summary(result, smallest=smallest))
        # A path through the unseen pair could stand in for either edge, so both may be undecided.
        assert table.loc[(0, 2), "verdict"] == "undecided"
        assert smallest or "absent" not in table["verdict"].tolist()
        assert np.isnan(table.loc[(0, 2), "bayes_factor"]) and table.loc[(0, 2), "rules_out"] == 1


def test_bounds_and_fragile_verdicts_are_marked():
    graphs = np.zeros((2, 200, 3, 3), np.int8)
    graphs[:] = adjacency(3, (0, 1))
    graphs[:, np.random.default_rng(0).permutation(200) < 182] += adjacency(3, (1, 2))
    table = by_pair(ggm.edge_summary(result_of(graphs, rows_of(path(3, 0.3), 300))))
    assert table["bound"].tolist() == [True, True, False]
    assert table["fragile"].tolist() == [False, False, True]
    np.testing.assert_allclose(table["prior_probability"], 0.5)


def test_the_slopes_of_normal_scores_give_the_data_their_true_density():
    law = stats.lognorm(0.7, scale=3)
    rows = law.rvs((2000, 3), random_state=0)
    graphs = np.zeros((1, 2, 3, 3), np.int8)
    result = result_of(graphs, rows, prepared={"transform": "normal_scores"})
    rows_seen = read_posterior(result).rows
    slopes = rows_seen.observed()[0].log_slopes + np.log(rows_seen.scale).sum()
    scores = stats.norm.ppf(stats.rankdata(rows, axis=0) / 2001)
    total = stats.norm.logpdf(scores).sum() + slopes.sum()
    assert total == pytest.approx(law.logpdf(rows).sum(), abs=20)


def compared(truths, sizes, seed):
    """Stand in for fits by the edges that each table shows clearly, so a small one looks sparse."""
    results = []
    for side, (truth, n_rows) in enumerate(zip(truths, sizes, strict=True)):
        rows = rows_of(truth, n_rows, 2 * seed + side)
        inverse = np.linalg.inv(np.corrcoef(rows.T))
        is_clear = np.abs(inverse) / np.sqrt(np.outer(*[inverse.diagonal()] * 2)) > 3 / n_rows**0.5
        results.append(as_if_fitted(is_clear * (truth != 0), rows))
    return ggm.compare_networks(*results, measures="degree")


def test_a_smaller_group_is_not_called_sparser():
    found = [compared([path(15, 0.15)] * 2, (2200, 200), seed) for seed in range(10)]
    assert all(each.overall.loc["n_edges", "difference"] > 4 for each in found)
    overall, nodes = (pd.concat(getattr(x, k) for x in found) for k in ("overall", "centrality"))
    for table in (overall, nodes):
        assert ((table["lower"] > 0) | (table["upper"] < 0)).mean() <= 0.05
    assert overall["probability_greater"].max() < 0.975
    assert "differs" not in [each.verdict for each in found]


def test_a_true_difference_shows_at_unequal_sizes_too():
    found = compared([path(15, 0.3), path(15, 0.0)], (2200, 200), 0)
    assert (found.overall["lower"] > 0).all() and found.verdict == "differs"


def test_three_differences_make_networks_differ_and_none_the_same():
    changed = path(12, 0.3) + 0.2 * (adjacency(12, (0, 2), (3, 5)) - adjacency(12, (6, 7)))
    verdicts = [compared([path(12, 0.3), changed], (500, 500), seed).verdict for seed in range(10)]
    assert verdicts.count("differs") >= 9
    same = compared([path(12, 0.3)] * 2, (20_000, 20_000), 0)
    edges, overall = same.edges, same.overall
    assert same.verdict == overall.attrs["verdict"] == "same" and len(edges) == 66


def weighted_paths(partials):
    drawn, measures = sparse.csr_array(upper(partials)[None]), ["closeness", "betweenness"]
    found = centralities(drawn, tuple(range(len(partials))), measures, None, True)
    return np.ravel([found[each] for each in measures])


def test_weighted_paths_are_those_of_qgraph_and_networkx():
    partials = np.zeros((6, 6))
    ends = [0, 1, 2, 0, 3, 4, 1, 0], [1, 2, 3, 3, 4, 5, 5, 2]
    partials[ends] = [0.4, -0.3, 0.35, 0.08, 0.25, -0.2, 0.1, 0.12]
    found = weighted_paths(partials)
    # From centrality() of qgraph 1.9.3, which does not scale by the number of nodes.
    closeness = [0.02368866328, 0.03104212860, 0.03253292022, 0.03253292022, 0.0258143823]
    np.testing.assert_allclose(found[:5] / 5, closeness, rtol=1e-8)
    np.testing.assert_allclose(found[6:] * 5 * 4, [0, 8, 8, 8, 4, 0])

    rng = np.random.default_rng(0)
    partials = np.triu(rng.normal(size=(20, 20)) * (rng.random((20, 20)) < 0.1), 1)
    found = weighted_paths(partials)
    graph = nx.from_numpy_array(np.divide(1, abs(partials), out=0 * partials, where=partials != 0))
    assert not nx.is_connected(graph)
    expected = (
        nx.closeness_centrality(graph, distance="weight"),
        nx.betweenness_centrality(graph, weight="weight"),
    )
    np.testing.assert_allclose(found, [value for each in expected for value in each.values()])
