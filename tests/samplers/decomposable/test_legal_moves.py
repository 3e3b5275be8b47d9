import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_ggm.chordal.bitset import pack, unpack
from pymc_ggm.chordal.legal import legal_additions, legal_deletions
from pymc_ggm.chordal.ordering import is_chordal, perfect_order

quick = settings(derandomize=True, deadline=None, max_examples=25, database=None)
seeds = st.integers(0, 10**6)


def random_chordal(size, seed):
    density = np.random.default_rng(seed).uniform(0, 0.5)
    return nx.complete_to_chordal_graph(nx.gnp_random_graph(size, density, seed=seed))[0]


def matrix(graph, n_nodes):
    adjacency = np.zeros((n_nodes, n_nodes), np.int8)
    for i, j in graph.edges:
        adjacency[i, j] = adjacency[j, i] = 1
    return adjacency


def legal(find, adjacency):
    found = pack(np.ones_like(adjacency))
    find(pack(adjacency), found)
    return unpack(found)


@pytest.mark.parametrize("n_nodes", [11, 64, 65, 128, 129])
@settings(quick, max_examples=8)
@given(seed=seeds)
def test_legal_moves_are_those_that_networkx_finds_chordal(n_nodes, seed):
    # A small graph is strewn over the rows, the last vertex and the ends of words included.
    ends = [v for v in (0, 63, 64, 127, 128, n_nodes - 1) if v < n_nodes]
    rng = np.random.default_rng(seed)
    places = rng.permutation(list(dict.fromkeys([*ends, *rng.permutation(n_nodes)]))[:11])
    graph = nx.relabel_nodes(random_chordal(11, seed), dict(enumerate(places.tolist())))
    adjacency = matrix(graph, n_nodes)
    can_add, can_delete = np.triu(1 - adjacency, 1), np.triu(adjacency, 1)
    for i, j in nx.complete_graph(sorted(graph)).edges:
        flipped = graph.copy()
        (flipped.remove_edge if graph.has_edge(i, j) else flipped.add_edge)(i, j)
        if not nx.is_chordal(flipped):
            can_add[i, j] = can_delete[i, j] = 0
    np.testing.assert_array_equal(legal(legal_additions, adjacency), can_add)
    np.testing.assert_array_equal(legal(legal_deletions, adjacency), can_delete)


@quick
@given(n_nodes=st.integers(2, 300), seed=seeds)
def test_packing_loses_nothing(n_nodes, seed):
    matrices = np.random.default_rng(seed).integers(2, size=(2, n_nodes, n_nodes))
    np.testing.assert_array_equal(unpack(pack(matrices)), matrices)


@settings(quick, max_examples=150)
@given(n_nodes=st.integers(1, 9), density=st.floats(0, 1), seed=seeds)
def test_chordality_agrees_with_networkx(n_nodes, density, seed):
    graph = nx.gnp_random_graph(n_nodes, density, seed=seed)
    assert is_chordal(matrix(graph, n_nodes)) == nx.is_chordal(graph)


@quick
@given(n_nodes=st.integers(2, 20), seed=seeds)
def test_a_perfect_order_gives_each_vertex_its_earlier_neighbours_as_a_clique(n_nodes, seed):
    graph = random_chordal(n_nodes, seed)
    _, order, start, parents = perfect_order(matrix(graph, n_nodes))
    assert sorted(order) == list(range(n_nodes))
    for t, own in enumerate(np.split(parents, start[1:-1])):
        assert set(own) == set(graph[order[t]]) & set(order[:t])
        assert graph.subgraph(own).size() == len(own) * (len(own) - 1) // 2
