import io
import itertools
from functools import cache

import known_results
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import stated
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pymc_ggm as ggm
from pymc_ggm.plots import canvas

plt.switch_backend("agg")

MARKS = ggm.datasets.marks()
PATH = xr.Dataset(
    {
        "tau": ("iteration", [0.01, 1.5, 2.0]),
        "r": ("iteration", [0.5, 0.9, 0.99]),
        "tau_by_start": (("start", "iteration"), [[0.01, 1.0, 1.9], [100, 2.0, 2.1]]),
    },
    {"iteration": [0, 1, 2]},
    {"settled": False, "r_at_boundary": True},
)
GRAPH_PLOTS = ["plot_graph", "plot_top_graphs", "plot_edge_probabilities", "plot_chain_agreement"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def result_of(data, graphs, saem=None):
    """A result with these (chain, draw, p, p) graphs."""
    return known_results.result_of(np.asarray(graphs), data, parts={"saem": saem})


def adjacency(n_nodes, edges):
    graph = nx.empty_graph(n_nodes)
    graph.add_edges_from(edges)
    return nx.to_numpy_array(graph, dtype=np.int8)


def noise(n_nodes, names=None):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(30, n_nodes)), columns=names)


@cache
def known():
    """Edge 0-1 is in every draw, 1-2 in three of four, and 3-4 in one chain's half."""
    usual, rare = adjacency(5, [(0, 1), (1, 2)]), adjacency(5, [(0, 1), (3, 4)])
    flipped = MARKS.assign(algebra=-MARKS.algebra)
    return result_of(flipped, [[usual] * 20, [usual, rare] * 10], PATH)


def rendered_text():
    plt.gcf().savefig(io.BytesIO(), format="raw", dpi=30)
    return [each.get_text() for each in plt.gcf().findobj(Text)]


def test_lines_show_sign_strength_and_certainty():
    ax = ggm.plot_graph(known())
    lines = ax.collections[0]
    name_at = {tuple(text.get_position()): text.get_text() for text in ax.texts}
    ends = [{name_at[tuple(point)] for point in segment} for segment in lines.get_segments()]
    assert ends == [{"vectors", "algebra"}, {"mechanics", "vectors"}]
    assert list(map(to_hex, lines.get_colors())) == [canvas.VERMILION.lower(), canvas.BLUE.lower()]
    assert [dashes is None for _, dashes in lines.get_linestyles()] == [False, True]
    partial = ggm.edge_summary(known())["partial_correlation"].abs()
    widths = np.array(lines.get_linewidths()) - 0.5
    assert widths[0] / widths[1] == pytest.approx(partial[1] / partial[0], abs=0.05)


@pytest.mark.parametrize(("threshold", "n_edges"), [(0, 3), (0.25, 2), (0.9, 1), (1, 0)])
def test_threshold(threshold, n_edges):
    assert len(ggm.plot_graph(known(), threshold=threshold).collections[0].get_paths()) == n_edges


def test_given_layout_is_kept():
    layout = {name: (place, place % 2) for place, name in enumerate(MARKS)}
    x, y = np.transpose(
        [text.get_position() for text in ggm.plot_graph(known(), layout=layout).texts]
    )
    assert_allclose(np.diff(x), x[1] - x[0])
    assert x[1] > x[0] and y[1] > y[0] == y[2]


def test_a_hundred_names_do_not_collide():
    tree = nx.barabasi_albert_graph(85, 1, seed=0)
    names = [f"transcript_{number}" for number in range(100)]
    ax = ggm.plot_graph(result_of(noise(100, names), [[adjacency(100, tree.edges)]]), threshold=0.5)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 100 and min(text.get_fontsize() for text in ax.texts) >= 6
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_long_names_are_shortened_only_while_they_stay_distinct():
    names = [f"How often do you {verb} on a working day?" for verb in ["walk", "run"]]
    assert canvas.labels([*names, "x" * 40]) == [*names, "x" * 12 + "…" + "x" * 11]


def test_heat_map_holds_the_probabilities_under_their_names():
    expected = ggm.edge_probabilities(known())
    for order in ["data", "cluster"]:
        ax = ggm.plot_edge_probabilities(known(), order=order)
        names = [text.get_text() for text in ax.get_yticklabels()]
        assert_allclose(ax.images[0].get_array().filled(0), expected.loc[names, names])


def test_large_heat_map_loses_no_edge():
    result = result_of(noise(301), [[adjacency(301, [(3, 300)])]])
    cells = ggm.plot_edge_probabilities(result).images[0].get_array()
    assert cells.shape == (151, 151) and np.argwhere(cells).tolist() == [[1, 150], [150, 1]]


def test_top_graphs_set_their_own_edges_apart():
    axes = ggm.plot_top_graphs(known())
    assert [ax.get_title() for ax in axes] == [
        "2 edges, probability 0.75",
        "2 edges, probability 0.25",
    ]
    shared, own = ([ax.collections[kind].get_segments() for ax in axes] for kind in (0, 1))
    assert_allclose(shared[0], shared[1])
    assert not np.allclose(own[0], own[1])


def test_chain_agreement_shows_each_chain():
    ax = ggm.plot_chain_agreement(known())
    assert_allclose(ax.collections[0].get_offsets(), [[1, 1], [0.75, 1], [0.25, 0]])
    assert_allclose(ax.collections[1].get_offsets(), [[1, 1], [0.75, 0.5], [0.25, 0.5]])
    assert ax.get_title() == "Largest gap: 0.50, on vectors – algebra"


def test_a_single_chain_is_split():
    graphs = [[adjacency(2, [])] * 3 + [adjacency(2, [(0, 1)])] * 2]
    assert "gap: 1.00" in ggm.plot_chain_agreement(result_of(noise(2), graphs)).get_title()


def test_saem_paths():
    tau, r = ggm.plot_saem(known())
    assert_allclose([line.get_ydata() for line in tau.lines], [*PATH.tau_by_start, PATH.tau])
    assert (tau.get_title(), tau.get_yscale()) == ("τ = 2 (not settled)", "log")
    assert r.get_title() == "r = 0.99 (at the boundary)"
    with pytest.raises(ValueError, match="no SAEM path"):
        ggm.plot_saem(result_of(noise(2), np.zeros((1, 1, 2, 2))))


@pytest.mark.parametrize("plot", GRAPH_PLOTS)
def test_no_edges(plot):
    getattr(ggm, plot)(result_of(noise(2, ["a", "b"]), np.zeros((2, 3, 2, 2))))
    assert any(word in text for text in rendered_text() for word in ["0 edges", "0.00", "No draw"])


@pytest.mark.parametrize("plot", GRAPH_PLOTS)
def test_dollars_are_not_formulas(plot):
    graphs = [[adjacency(3, [(0, 1)])] * 2, [adjacency(3, [])] * 2]
    getattr(ggm, plot)(result_of(noise(3, ["$^^$", r"_cost \$", "$"]), graphs))
    assert any("$^^$" in text for text in rendered_text())


@pytest.mark.parametrize("plot", [*GRAPH_PLOTS, "plot_saem"])
def test_plots_stay_inside_the_given_axes(plot):
    figure, (ax, other) = plt.subplots(1, 2)
    assert getattr(ggm, plot)(known(), ax=ax) is ax
    assert plt.get_fignums() == [figure.number]
    assert any(each.has_data() for each in [ax, *ax.child_axes]) and not other.has_data()


def test_panels_take_one_axes_each():
    _, axes = plt.subplots(1, 3)
    ggm.plot_saem(known(), ax=axes)
    assert [ax.has_data() for ax in axes] == [True, True, False]
    with pytest.raises(ValueError, match="or 2 of them"):
        ggm.plot_saem(known(), ax=axes[:1])


def test_exact_posterior_can_be_drawn():
    exact = ggm.exact_posterior(MARKS, tau=1.0, r=0.5)
    assert ggm.plot_graph(exact).get_title().startswith("6 edges")
    assert ggm.plot_top_graphs(exact, 1)[0].get_title() == "6 edges, probability 0.387"
    assert ggm.plot_edge_probabilities(exact).texts[0].get_text() == "0.96"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 50}, "threshold must"),
        ({"layout": "tree"}, "layout must be one of"),
        ({"layout": {"algebra": (0, 0)}}, "no position for 'mechanics'"),
        ({"layout": dict.fromkeys(MARKS, 1)}, r"layout must give \(x, y\)"),
        ({"view": "all"}, "view must be one of"),
        ({"communities": [1, 2]}, "2 labels for 5 variables"),
        ({"var_name": "other"}, "var_name='other'"),
    ],
)
def test_bad_options_leave_no_figure(options, message):
    with pytest.raises(ValueError, match=message):
        ggm.plot_graph(known(), **options)
    assert not plt.get_fignums()


SUBJECTS = {"closed": ["mechanics", "vectors"], "open": ["algebra", "analysis", "statistics"]}


def test_communities_share_a_colour():
    ax = ggm.plot_graph(known(), communities=SUBJECTS)
    fills = [text.get_bbox_patch().get_facecolor() for text in ax.texts]
    assert fills[0] == fills[1] != fills[2] == fills[3] == fills[4]
    assert {"closed", "open"} <= set(rendered_text())


@pytest.mark.parametrize("labels", [True, False])
def test_rings_are_filled_as_far_as_the_predictability(labels):
    ax = ggm.plot_graph(known(), predictability=True, labels=labels)
    arcs = ax.collections[2].get_paths()
    x, y = np.transpose([arc.vertices[1] for arc in arcs])
    shares = np.arctan2(x, y) / (2 * np.pi) % 1
    assert_allclose(shares, ggm.predictability(known())["mean"], atol=0.03)
    assert shares.max() > 0.3 and "predictability (R²)" in rendered_text()


def test_evidence_view_gives_each_pair_one_panel():
    covariance = np.linalg.inv(np.eye(5) - 0.4 * adjacency(5, [(0, 1), (1, 2)]))
    many_rows = ggm.Covariance(pd.DataFrame(covariance, MARKS.columns, MARKS.columns), 2000)
    result = result_of(many_rows, known()["posterior"]["graph"])
    axes = ggm.plot_graph(result, view="evidence", evidence=5)
    table = ggm.edge_summary(result, evidence=5)
    name_at = {tuple(text.get_position()): text.get_text() for text in axes[0].texts}
    for ax, verdict in zip(axes, ["present", "undecided", "absent"], strict=True):
        lines = ax.collections[0].get_segments()
        drawn = {frozenset(name_at[tuple(end)] for end in line) for line in lines}
        own = table[table.verdict == verdict]
        assert drawn == set(map(frozenset, zip(own.node, own.node_bis, strict=True))) != set()
        assert ax.get_title().startswith(verdict)


def test_a_complete_graph_still_shows_its_clusters():
    rng, cluster = np.random.default_rng(0), np.arange(16) % 4
    rows = rng.normal(size=(3000, 4))[:, cluster] + rng.normal(size=(3000, 16))
    ax = ggm.plot_graph(result_of(rows, [[1 - np.eye(16, dtype=np.int8)]]), threshold=0.5)
    points = np.array([text.get_position() for text in ax.texts])
    nearest = np.argsort(np.linalg.norm(points[:, None] - points, axis=2))[:, 1:3]
    assert (cluster[nearest] == cluster[:, None]).all()
    opacity = np.sort(ax.collections[0].get_colors()[:, 3])
    assert opacity[-24] > 3 * np.median(opacity)


def test_chordality_goes_unsaid_among_all_graphs():
    cycle = [(0, 1), (1, 2), (2, 3), (0, 3)]
    fixed = {"required": cycle, "forbidden": [(0, 2), (1, 3)], "tau": 0.3, "r": 0.5}
    result = stated.fit(
        noise(4), graphs="all", draws=100, random_seed=1, progressbar=False, **fixed
    )
    assert ggm.plot_graph(result).get_title() == "4 edges present"
    assert ggm.to_networkx(result).number_of_edges() == 4
    for plot in [*GRAPH_PLOTS, "plot_centrality"]:
        getattr(ggm, plot)(result)
        assert not any("chordal" in text for text in rendered_text())


def test_centrality_plot_holds_the_table():
    axes = ggm.plot_centrality(known(), communities=SUBJECTS, top=4, prob=0.8)
    table = ggm.centrality(known(), communities=SUBJECTS, prob=0.8)
    names = [text.get_text() for text in axes[0].get_yticklabels()]
    assert names == list(table.loc["strength", "mean"].nlargest(4).index)
    assert len(axes) == 4 and "4 of 5" in axes[0].get_ylabel()
    for ax in axes:
        expected = table.loc[ax.get_title().replace(" ", "_")].loc[names]
        bars, points = ax.collections
        assert_allclose(points.get_offsets()[:, 0], expected["mean"])
        assert_allclose(np.array(bars.get_segments())[..., 0], expected[["lower", "upper"]])
