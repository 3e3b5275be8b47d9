import networkx as nx
import numpy as np
import pytest
import stated

import pymc_ggm as ggm

pytestmark = pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
SHORT = {"max_effort": 0.5, "draws": 150, "chains": 2, "random_seed": 1, "progressbar": False}


def rows_of(graph, weight, n_rows):
    precision = np.eye(len(graph)) - weight * nx.to_numpy_array(graph)
    noise = np.random.default_rng(0).normal(size=(len(graph), n_rows))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise).T


@pytest.mark.parametrize(
    ("graph", "weight", "n_rows"),
    [(nx.grid_2d_graph(5, 4), 0.24, 2000), (nx.cycle_graph(8), 0.4, 5000)],
)
def test_cycles_draw_one_warning_and_only_chords_are_marked(graph, weight, n_rows):
    with pytest.warns(ggm.DataWarning, match="graphs=.all.") as caught:
        result = stated.fit(rows_of(graph, weight, n_rows), **SHORT)
    assert sum(each.category is ggm.DataWarning for each in caught) == 1
    table = ggm.edge_summary(result)
    is_true = nx.to_numpy_array(graph)[table["node"], table["node_bis"]] > 0
    is_false = (table["probability"] > 0.5) & ~is_true
    assert not (table["fills_cycle"] & ~is_false).any()
    assert table["fills_cycle"].sum() >= max(is_false.sum() / 2, 1)


def test_a_band_has_held_edges_but_no_fillings():
    result = stated.fit(rows_of(nx.power(nx.path_graph(12), 2), 0.22, 1000), **SHORT)
    assert ggm.check(result).loc["filled_cycles", "verdict"] == "ok"
    assert not ggm.edge_summary(result)["fills_cycle"].any()


def test_a_required_chord_is_the_users_own():
    result = stated.fit(rows_of(nx.cycle_graph(4), 0.4, 20_000), required=[(0, 2)], **SHORT)
    assert not ggm.edge_summary(result)["fills_cycle"].any()
