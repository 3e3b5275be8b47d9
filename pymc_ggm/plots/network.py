"""Graphs as nodes and lines."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from pymc_ggm.chordal.ordering import is_chordal
from pymc_ggm.data import arguments
from pymc_ggm.data.messages import counted, listed, shown
from pymc_ggm.inference.exact import ExactPosterior
from pymc_ggm.plots import canvas
from pymc_ggm.plots.placement import circle, fit_into, place_nodes
from pymc_ggm.results.graph_draws import read_graphs
from pymc_ggm.results.groups import Result, group
from pymc_ggm.summaries.edges import edge_probabilities, partial_correlations, top_graphs

# Below this probability a line is dashed.
NEARLY_CERTAIN = 0.9

_SMALLEST_FONT, _LARGEST_FONT = 5.0, 11.0
_DRAWS_A_CHAIN = 250  # ample for the width of a line
_DASHES = (0, (2.5, 1.5))


class Nodes(NamedTuple):
    """How nodes are drawn: as their names at this font size or, without room for that, as dots."""

    labels: list[str]
    font_size: float | None
    boxes: np.ndarray


def plot_graph(
    result: Result,
    *,
    threshold: float = 0.5,
    layout: str | Mapping[Hashable, Sequence[float]] = "network",
    labels: bool | None = None,
    legend: bool = True,
    var_name: str | None = None,
    observed: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the edges whose probability is above a threshold.

    Colour gives the sign of the mean partial correlation and width its size. A line fades with
    its probability, and is dashed below 0.9. The title says so if the graph is not chordal.

    Parameters
    ----------
    result : InferenceData, DataTree or ExactPosterior
        From `fit`, `pm.sample`, `load` or `exact_posterior`. The last has no partial correlations,
        nor has a model without data, so their lines are grey.
    threshold : float
        From 0 to 1. The default gives the median graph.
    layout : {"network", "circle"} or dict
        A dict gives each name its (x, y), as the layouts of networkx do. It and ``"circle"`` put
        the nodes of different results in the same places.
    labels : bool, optional
        Whether nodes show their names. By default they do if there is room.
    legend : bool
        Whether to explain the lines below the graph.
    var_name, observed : str, optional
        The graph and the data set to use, if the model has several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure whose size suits the graph.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if threshold not in (0, 1):
        threshold = arguments.probability("threshold", threshold)
    frame = edge_probabilities(result, var_name=var_name)
    names, adjacency = list(frame.columns), frame.to_numpy() > threshold
    given = _given_positions(layout, names)
    kept = adjacency[np.triu_indices(len(names), 1)]
    ends = np.argwhere(np.triu(adjacency))
    probability = frame.to_numpy()[ends[:, 0], ends[:, 1]]
    partial = _mean_partials(result, var_name, observed, len(kept))[kept]

    signed = not np.isnan(partial).any()
    strongest = max(np.abs(partial).max(initial=0), 0.3) if signed else 1.0
    strength = np.abs(partial) / strongest if signed else np.full(len(ends), 0.3)

    side = float(np.clip(1.5 * np.sqrt(len(names)), 5.5, 12))
    ax = canvas.one_panel(ax, (side * 1.1, side))
    nodes = _fit_nodes(ax, names, labels)
    if given is None:
        affinity = np.zeros(adjacency.shape)
        affinity[ends[:, 0], ends[:, 1]] = probability * (0.3 + 0.7 * strength)
        positions = place_nodes(affinity + affinity.T, nodes.boxes)
    else:
        positions = fit_into(given, nodes.boxes)

    widest = float(np.clip(canvas.size_in_points(ax).min() / np.sqrt(len(names)) / 16, 1.5, 7))
    colours = np.where(partial < 0, canvas.VERMILION, canvas.BLUE if signed else canvas.DARK)
    order = np.argsort(probability, kind="stable")
    lines = LineCollection(
        list(positions[ends[order]]),
        colors=[to_rgba(colours[edge], _opacity(probability[edge])) for edge in order],
        linewidths=_width(strength[order], widest),
        linestyles=[_style(each) for each in probability[order]] or "solid",
    )
    ax.add_collection(lines)
    _draw_nodes(ax, nodes, positions)

    title = f"{counted(len(ends), 'edge')} with probability above {threshold:g}"
    if not is_chordal(adjacency.astype(np.int8)):
        title += "\n(not itself chordal, though every draw is)"
    ax.set_title(title, fontsize="medium")
    if legend and len(ends):
        _explain_lines(ax, strongest if signed else None, widest, threshold)
    return ax


def plot_top_graphs(
    result: Result, n: int = 6, *, var_name: str | None = None, ax: Any = None
) -> Any:
    """Draw the most probable graphs side by side, with the edges that set them apart in colour.

    Parameters
    ----------
    result : InferenceData, DataTree or ExactPosterior
        From `fit`, `pm.sample`, `load` or `exact_posterior`.
    n : int
        The largest number of graphs to draw.
    var_name : str, optional
        The graph to look at, if the model has several.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each graph, or a single one to divide. By default a new figure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, or `ax` if it was given
    """
    top = top_graphs(result, n, var_name=var_name)
    names = list(edge_probabilities(result, var_name=var_name).columns)
    graphs = np.array([_adjacency(edges, names) for edges in top["edges"]])
    shared = graphs.all(axis=0)
    side = 3.4 if len(names) <= 12 else 4.6
    axes = canvas.panels(ax, len(top), (side, side * 0.9), 2 if len(top) == 4 else 3, gap=0.22)
    nodes = _fit_nodes(axes[0], names, None)
    if len(names) <= 8:
        positions = fit_into(circle(len(names)), nodes.boxes)
    else:
        positions = place_nodes(
            np.where(graphs.mean(axis=0) > 0.3, graphs.mean(axis=0), 0), nodes.boxes
        )

    width = 2.0 if top["n_edges"].max() <= 40 else 0.9
    for panel, graph, probability in zip(axes, graphs, top["probability"], strict=True):
        for edges, colour, scale in ((shared, canvas.GREY, 0.6), (graph & ~shared, canvas.BLUE, 1)):
            segments = list(positions[np.argwhere(np.triu(edges))])
            panel.add_collection(LineCollection(segments, colors=colour, linewidths=width * scale))
        _draw_nodes(panel, nodes, positions)
        share = (
            "drawn once" if _drawn_once(result, probability) else f"probability {probability:.3g}"
        )
        canvas.set_title(panel, counted(graph.sum() // 2, "edge"), share)
    if ax is not None:
        return ax
    handles = [
        Line2D([], [], color=canvas.GREY, linewidth=1.2, label="in all of these graphs"),
        Line2D([], [], color=canvas.BLUE, linewidth=2, label="in some of them"),
    ]
    figure = axes[0].figure
    figure.suptitle("Most probable graphs")
    figure.legend(
        handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize="small"
    )
    return np.array(axes)


def _adjacency(edges: Sequence[tuple[Hashable, Hashable]], names: list[Hashable]) -> np.ndarray:
    position = {name: index for index, name in enumerate(names)}
    adjacency = np.zeros((len(names), len(names)), dtype=bool)
    for first, second in edges:
        adjacency[position[first], position[second]] = True
    return adjacency | adjacency.T


def _drawn_once(result: Result, probability: float) -> bool:
    if isinstance(result, ExactPosterior):
        return False
    sizes = group(result, "posterior").sizes
    return round(probability * sizes.get("chain", 1) * sizes.get("draw", 1)) == 1


def _mean_partials(
    result: Result, var_name: str | None, observed: str | None, n_pairs: int
) -> np.ndarray:
    if isinstance(result, ExactPosterior):
        return np.full(n_pairs, np.nan)
    graphs, rng = read_graphs(result, var_name), np.random.default_rng(0)
    return partial_correlations(result, graphs, observed, 0.5, _DRAWS_A_CHAIN, rng).mean


def _given_positions(layout: Any, names: list[Hashable]) -> np.ndarray | None:
    if not isinstance(layout, Mapping):
        is_circle = arguments.choice("layout", layout, ["network", "circle"]) == "circle"
        return circle(len(names)) if is_circle else None
    if absent := [name for name in names if name not in layout]:
        raise ValueError(f"layout has no position for {listed(absent)}.")
    for name in names:
        if np.shape(layout[name]) != (2,) or not np.isfinite(layout[name]).all():
            raise ValueError(
                f"layout must give (x, y), got {shown(layout[name])} for {shown(name)}."
            )
    return np.array([layout[name] for name in names], dtype=float)


def _fit_nodes(ax: Axes, names: list[Hashable], labelled: bool | None) -> Nodes:
    """Choose the largest font at which the names cover a modest share of the axes."""
    room = canvas.size_in_points(ax)
    labels = canvas.labels(names)
    ems = np.array([[0.62 * len(text) + 1.0, 1.9] for text in labels])
    font_size = min(
        np.sqrt(0.16 * room.prod() / ems.prod(axis=1).sum()),
        _LARGEST_FONT if len(names) <= 50 else 9,
    )
    font_size = min(font_size, 0.55 * room[0] / ems[:, 0].max())
    if labelled is None:
        labelled = font_size >= _SMALLEST_FONT or len(names) <= 12
    if labelled:
        font_size = max(font_size, _SMALLEST_FONT)
        return Nodes(labels, font_size, ems * font_size / room)
    diameter = np.clip(0.15 * np.sqrt(room.prod() / len(names)), 2, 9)
    return Nodes(labels, None, np.tile(1.3 * diameter / room, (len(names), 1)))


def _draw_nodes(ax: Axes, nodes: Nodes, positions: np.ndarray) -> None:
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.set_axis_off()
    if nodes.font_size is None:
        diameter = nodes.boxes[0, 0] * canvas.size_in_points(ax)[0] / 1.3
        ax.scatter(
            positions[:, 0],
            positions[:, 1],
            s=diameter**2,
            color=canvas.DARK,
            linewidths=0,
            zorder=3,
        )
        return
    box = {"boxstyle": "round,pad=0.3", "facecolor": "white", "edgecolor": canvas.GREY, "lw": 0.6}
    style = {"ha": "center", "va": "center", "color": "black", "bbox": box, **canvas.LITERAL}
    for text, (x, y) in zip(nodes.labels, positions, strict=True):
        ax.text(x, y, text, fontsize=nodes.font_size, **style)


def _width(strength: Any, widest: float) -> Any:
    return 0.5 + strength * (widest - 0.5)


def _opacity(probability: float) -> float:
    return 0.15 + 0.85 * probability


def _style(probability: float) -> Any:
    return "solid" if probability >= NEARLY_CERTAIN else _DASHES


def _explain_lines(ax: Axes, strongest: float | None, widest: float, threshold: float) -> None:
    def sample(text: str, colour: Any, width: float = 2, style: Any = "solid") -> Line2D:
        return Line2D([], [], color=colour, lw=width, ls=style, solid_capstyle="butt", label=text)

    handles = []
    if strongest is not None:
        handles += [sample("positive", canvas.BLUE), sample("negative", canvas.VERMILION)]
        handles += [
            sample(f"|partial corr.| {size:.1f}", canvas.DARK, _width(size / strongest, widest))
            for size in np.round([strongest, strongest / 3], 1)
        ]
    if threshold < NEARLY_CERTAIN:
        faded = to_rgba(canvas.DARK, _opacity((threshold + NEARLY_CERTAIN) / 2))
        handles += [
            sample(f"probability ≥ {NEARLY_CERTAIN}", canvas.DARK),
            sample(f"probability < {NEARLY_CERTAIN}", faded, style=_DASHES),
        ]
    if handles:
        canvas.legend_below(ax, handles, columns=3, drop=0)
