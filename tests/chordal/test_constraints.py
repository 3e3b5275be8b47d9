import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_ggm as ggm
from pymc_ggm.chordal import sandwich
from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.enumeration import adjacency_from_edges, enumerate_graphs


def mask(graph):
    return nx.to_numpy_array(graph, nodelist=sorted(graph)) != 0


def random_constraints(n_nodes, rng):
    kind = rng.choice(3, n_nodes * (n_nodes - 1) // 2, p=[0.25, 0.45, 0.3])
    required, forbidden = (adjacency_from_edges(kind == k, n_nodes) != 0 for k in (1, 2))
    return Constraints(required, forbidden, int(rng.integers(3, n_nodes + 1)))


def planted(n_nodes, seed):
    """Constraints that some graph is known to meet, with nearly all else forbidden."""
    rng = np.random.default_rng(seed)
    truth = ggm.simulate(n_nodes, 1, n_edges=3 * n_nodes - 6, max_clique=4, random_seed=rng).graph
    chance = adjacency_from_edges(rng.random(n_nodes * (n_nodes - 1) // 2), n_nodes)
    return Constraints((truth == 1) & (chance < 0.7), (truth == 0) & (chance > 0.2), 4)


@pytest.mark.parametrize("greedy", [True, False])
def test_start_exists_exactly_when_enumeration_finds_a_graph(greedy, monkeypatch):
    if not greedy:
        monkeypatch.setattr(
            sandwich._Search, "eliminate_greedily", lambda _, vertices, add_chords: ([], vertices)
        )
    rng = np.random.default_rng(0)
    outcomes = set()
    for n_nodes in [5] * 50 + [6] * 300 + [7] * 10:
        constraints = random_constraints(n_nodes, rng)
        allowed = enumerate_graphs(constraints).edges
        outcomes.add(len(allowed) > 0)
        if len(allowed):
            start = constraints.start()[np.triu_indices(n_nodes, 1)]
            within_start = allowed[(allowed <= start).all(axis=1)]
            np.testing.assert_array_equal(within_start, [start])
        else:
            with pytest.raises(ValueError, match=r"No decomposable graph|form a clique"):
                constraints.start()
    assert outcomes == {True, False}


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(8, 40), st.integers(0, 1000))
def test_start_finds_a_planted_graph(n_nodes, seed):
    constraints = planted(n_nodes, seed)
    start = constraints.start()
    assert nx.is_chordal(nx.from_numpy_array(start))
    assert constraints.allows(start)


def test_allows_agrees_with_enumeration():
    rng = np.random.default_rng(1)
    every = (np.arange(1024)[:, None] >> np.arange(10) & 1).astype(bool)
    for constraints in [Constraints.none(5), *(random_constraints(5, rng) for _ in range(5))]:
        allowed = [constraints.allows(graph) for graph in adjacency_from_edges(every, 5)]
        np.testing.assert_array_equal(every[allowed], enumerate_graphs(constraints).edges)


def test_flips_connect_the_allowed_graphs_unless_a_bridge_is_needed():
    rng = np.random.default_rng(2)
    split = 0
    for _ in range(200):
        constraints = random_constraints(5, rng)
        edges = enumerate_graphs(constraints).edges
        flips = nx.from_numpy_array((edges[:, None] != edges).sum(axis=2) == 1)
        if nx.number_connected_components(flips) > 1:
            split += 1
            assert constraints.needs_bridge
    assert split > 0


def test_long_cycle_gets_just_enough_chords():
    constraints = Constraints(mask(nx.cycle_graph(300)), np.zeros((300, 300), bool), 3)
    start = constraints.start()
    assert constraints.allows(start)
    assert start.sum() // 2 == 300 + 297


def test_refusal_names_only_the_nodes_at_fault():
    graph = nx.disjoint_union(nx.cycle_graph(4), nx.cycle_graph(30))
    graph.add_edges_from([(0, 10), (1, 20)])
    forbidden = np.zeros((34, 34), bool)
    forbidden[[0, 2, 1, 3], [2, 0, 3, 1]] = True
    with pytest.raises(ValueError, match=r"among x0, x1, x2, x3 form cycles.*a forbidden edge\."):
        Constraints(mask(graph), forbidden, 34).start([f"x{i}" for i in range(34)])


def test_refusal_names_a_clique_that_is_too_large():
    with pytest.raises(ValueError, match=r"0, 1, 2, 3 form a clique of 4 nodes, but max_clique=3"):
        Constraints(mask(nx.lollipop_graph(4, 3)), np.zeros((7, 7), bool), 3).start()


def test_search_that_gives_up_claims_no_proof(monkeypatch):
    grid = mask(nx.grid_2d_graph(4, 4))
    with pytest.raises(ValueError, match="No decomposable graph"):
        Constraints(grid, np.zeros_like(grid), 4).start()
    monkeypatch.setattr("pymc_ggm.chordal.constraints.SEARCH_BUDGET", 50)
    with pytest.raises(ValueError, match="gave up"):
        Constraints(grid, np.zeros_like(grid), 4).start()
