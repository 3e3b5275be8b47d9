import math

import networkx as nx
import numpy as np
import pytest
from reference import COUNTS_BY_EDGES, TOTAL_COUNTS
from scipy.special import logsumexp, softmax

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.counts import MAX_TABLED_NODES, count_graphs, log_counts, normalized_r
from pymc_ggm.chordal.enumeration import enumerate_graphs


def limited(n_nodes, max_clique):
    nothing = np.zeros((n_nodes, n_nodes), bool)
    return Constraints(nothing, nothing, max_clique)


def enumerated(constraints):
    return np.bincount(enumerate_graphs(constraints).edges.sum(axis=1)).tolist()


@pytest.mark.parametrize("n_nodes", COUNTS_BY_EDGES)
def test_enumeration_and_table_match_the_reference(n_nodes):
    assert enumerated(Constraints.none(n_nodes)) == COUNTS_BY_EDGES[n_nodes]
    counts = np.exp(log_counts(Constraints.none(n_nodes)))
    np.testing.assert_allclose(counts, COUNTS_BY_EDGES[n_nodes], rtol=1e-9)


@pytest.mark.parametrize("max_clique", range(1, 8))
def test_recurrence_matches_enumeration(max_clique):
    assert count_graphs(7, max_clique) == enumerated(limited(7, max_clique))


def test_recurrence_gives_the_known_totals_and_the_table():
    counts = [count_graphs(p, p) for p in range(31)]
    assert {p: sum(counts[p]) for p in TOTAL_COUNTS} == TOTAL_COUNTS
    for p in range(2, 31):
        expected = [math.log(count) for count in counts[p]]
        np.testing.assert_allclose(log_counts(Constraints.none(p)), expected, atol=5e-10, rtol=0)


@pytest.mark.parametrize("p", range(6, MAX_TABLED_NODES + 1))
def test_table_matches_closed_forms_at_both_ends(p):
    m, logs = math.comb(p, 2), log_counts(Constraints.none(p))
    squares, pentagons = 3 * math.comb(p, 4), 12 * math.comb(p, 5)
    sparse = [math.comb(m, k) for k in range(6)]
    sparse[4] -= squares
    sparse[5] -= squares * (m - 6) + pentagons
    # The missing edges of a chordal graph hold no two that are disjoint and unlinked.
    stars_triangles_paths = p * math.comb(p - 1, 3) + math.comb(p, 3) + 12 * math.comb(p, 4)
    dense = [stars_triangles_paths, p * math.comb(p - 1, 2), m, 1]
    assert len(logs) == m + 1
    np.testing.assert_allclose(logs[:6], [math.log(x) for x in sparse], atol=1e-9, rtol=0)
    np.testing.assert_allclose(logs[-4:], [math.log(x) for x in dense], atol=1e-9, rtol=0)


def test_total_is_close_to_that_of_split_graphs():
    # Nearly all chordal graphs are a clique and an independent set (Bender, Richmond and Wormald
    # 1985). Most others differ by one edge: gained by outer nodes whose neighbourhoods are nested,
    # or lost by inner nodes with no outer neighbour in common.
    p, total = MAX_TABLED_NODES, 0
    for inner in range(2, p - 1):
        outer = p - inner
        gained = 2 * math.comb(outer, 2) * 3**inner * 2 ** (inner * (outer - 2))
        lost = math.comb(inner, 2) * 3**outer * 2 ** ((inner - 2) * outer)
        total += math.comb(p, inner) * (2 ** (inner * outer) + gained + lost)
    assert logsumexp(log_counts(Constraints.none(p))) == pytest.approx(math.log(total), abs=2e-5)


@pytest.mark.parametrize(("p", "width"), [(110, 1), (30, 2), (20, 5)])
def test_limit_on_cliques_gives_the_number_of_k_trees(p, width):
    # Beineke and Pippert's formula, which for width 1 is Cayley's.
    k_trees = math.comb(p, width) * (width * (p - width) + 1) ** (p - width - 2)
    most = width * p - math.comb(width + 1, 2)
    logs = log_counts(limited(p, width + 1))
    assert logs[most] == pytest.approx(math.log(k_trees), abs=1e-9)
    assert np.isneginf(logs[most + 1 :]).all()


def test_fixed_edges_are_counted_on_few_nodes():
    square = nx.to_numpy_array(nx.cycle_graph(4)) != 0
    constraints = Constraints(square, np.zeros_like(square), 4)
    np.testing.assert_allclose(np.exp(log_counts(constraints)), [0, 0, 0, 0, 0, 2, 1])


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (Constraints.none(101), "up to 100 nodes, not 101"),
        (limited(100, 30), "max_clique=30"),
        (Constraints(np.eye(8, dtype=bool)[::-1], np.zeros((8, 8), bool), 8), "at most 7 nodes"),
    ],
)
def test_refusal_names_the_cause_and_the_alternatives(constraints, cause):
    with pytest.raises(ValueError, match=f"{cause}.*Hold r fixed.*normalize=False"):
        log_counts(constraints)


@pytest.mark.parametrize("r", [1e-4, 0.03, 0.5, 0.97])
@pytest.mark.parametrize("n_nodes", [4, 25, 100])
def test_m_step_inverts_the_prior_mean(n_nodes, r):
    logs = log_counts(Constraints.none(n_nodes))
    k = np.arange(len(logs))
    mean = softmax(logs + k * np.log(r) + k[::-1] * np.log1p(-r)) @ k
    assert normalized_r(mean, logs) == pytest.approx(r, rel=1e-8)


def test_m_step_stays_inside_the_interval():
    logs = log_counts(Constraints.none(5))
    assert 0 < normalized_r(0, logs) < 1e-6
    assert 1 - 1e-6 < normalized_r(10, logs) < 1
