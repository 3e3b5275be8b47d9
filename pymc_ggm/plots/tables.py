"""Pictures of tables: the pairs' sizes and probabilities, and the nodes' centralities."""

import math
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from pymc_ggm.data.arguments import choice, count
from pymc_ggm.plots import canvas
from pymc_ggm.plots.canvas import BLUE, DARK, GREY, SMALLEST_FONT
from pymc_ggm.posterior.read import Result, read_posterior
from pymc_ggm.summaries.edges import edge_summary
from pymc_ggm.summaries.networks import BRIDGE_MEASURES, centrality, read_communities

# Each verdict's colour, and the inside of its dot.
_COLOURS = {"present": BLUE, "undecided": DARK, "absent": GREY}
_INSIDES = _COLOURS | {"undecided": "white"}
_ROOM_FOR_A_NUMBER = 22  # points
_MOST_CELLS = 300  # along a side


def plot_edges(
    result: Result,
    *,
    top: int = 40,
    prob: float = 0.95,
    evidence: float = 10.0,
    smallest: float | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    ax: Axes | None = None,
    group: Hashable = None,
) -> Axes:
    """Draw the pairs' partial correlations with their intervals, marked by verdict.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    top : int
        The most pairs to show. Those with the largest partial correlations are kept.
    prob, evidence, smallest, var_name, observed
        As in `edge_summary`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    top, posterior = count("top", top), read_posterior(result, group, var_name)
    table = edge_summary(
        posterior, prob=prob, evidence=evidence, smallest=smallest, observed=observed
    )
    table = table.rename(columns={"partial_correlation": "mean"})
    if table["mean"].isna().all():
        raise ValueError("result has no data on this graph, so its edges have no sizes.")
    shown = table.loc[table["mean"].abs().nlargest(top).index].sort_values("mean", ascending=False)
    ends = (posterior.index(end).get_indexer(shown[end]) for end in ("node", "node_bis"))
    ax, verdicts = canvas.one_panel(ax, (6.5, 1.7 + 0.2 * max(len(shown), 8))), shown["verdict"]
    names = canvas.pair_labels(posterior.names, *ends)
    _draw_intervals(ax, shown, names, list(verdicts.map(_COLOURS)), list(verdicts.map(_INSIDES)))
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    if smallest is not None:
        ax.axvspan(-smallest, smallest, color=canvas.PALE, alpha=0.4, linewidth=0, zorder=0)
    ax.set_xlabel(f"partial correlation: mean and {100 * prob:g}% interval")
    which = f"The {top} strongest of {len(table)} pairs" if top < len(table) else "All pairs"
    canvas.set_title(ax, posterior.title, which)
    keys = [canvas.key(x, _COLOURS[x], mfc=_INSIDES[x], marker="o") for x in verdicts.unique()]
    ax.legend(handles=keys, loc="lower right", fontsize="small")
    return ax


def plot_centrality(
    result: Result,
    measures: str | Sequence[str] | None = None,
    *,
    communities: Any = None,
    weighted: bool = False,
    prob: float = 0.95,
    order: str = "value",
    top: int = 60,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    ax: Any = None,
    group: Hashable = None,
) -> Any:
    """Draw each node's centralities as means with intervals, one panel a measure.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    measures : str or list of str, optional
        Those of `centrality`. By default strength and expected influence, and with communities
        their bridge forms too.
    communities, weighted, prob, draws, var_name, observed
        As in `centrality`. Communities also colour the nodes.
    order : {"value", "data"}
        The nodes from the highest first measure down, or as they came.
    top : int
        The most nodes to show: those highest in the first measure.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each measure, or a single one to divide. By default a new figure.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, or `ax` if it was given
    """
    order, top = choice("order", order, ["value", "data"]), count("top", top)
    posterior = read_posterior(result, group, var_name)
    if measures is None:
        measures = ["strength", "expected_influence", *BRIDGE_MEASURES * (communities is not None)]
        measures = measures if posterior.data_sets else ["degree"]
    chosen: dict[str, Any] = {"weighted": weighted, "draws": draws, "observed": observed}
    table = centrality(posterior, measures, communities=communities, prob=prob, **chosen)
    measures, names = list(table.index.unique("measure")), np.array(canvas.labels(posterior.names))
    nodes = np.argsort(-table["mean"].to_numpy()[: len(names)], kind="stable")[:top]
    nodes = np.sort(nodes) if order == "data" else nodes
    colours, keys = [BLUE] * len(nodes), []
    if communities is not None:
        codes, labels = read_communities(communities, posterior.names)
        colours = list((palette := canvas.palette(len(labels)))[codes[nodes]])
        keys = list(map(partial(canvas.key, marker="o"), canvas.labels(labels), palette))
    height = 1.5 + 0.19 * max(len(nodes), 8)
    axes = canvas.panels(ax, len(measures), (3.0, height), columns=len(measures), gap=0.15)
    for panel, measure in zip(axes, measures, strict=True):
        own = table.loc[measure].iloc[nodes]
        _draw_intervals(panel, own, names[nodes], colours, colours)
        if own["lower"].min() < 0:
            panel.axvline(0, color=GREY, linewidth=0.8, zorder=1)
        panel.tick_params(labelleft=panel is axes[0])
        panel.set_xlabel(f"mean and {100 * prob:g}% interval", fontsize="small")
        canvas.set_title(panel, posterior.title, measure.replace("_", " "))
    if len(nodes) < len(names):
        axes[0].set_ylabel(f"the highest {len(nodes)} of {len(names)} nodes")
    canvas.explain(axes, keys, own_figure=ax is None, drop=0.12)
    return axes if ax is None else ax


def _draw_intervals(ax: Axes, table: pd.DataFrame, names: Any, colours: Any, insides: Any) -> None:
    """Give each row's mean and interval a named line, from the top down."""
    rows = np.arange(len(table))
    font = float(np.clip(0.75 * canvas.size_in_points(ax)[1] / len(rows), SMALLEST_FONT, 10))
    ax.hlines(rows, table["lower"], table["upper"], colors=colours, linewidth=1.6)
    ax.scatter(table["mean"], rows, s=2.4 * font, c=insides, edgecolors=colours, zorder=3)
    ax.set_yticks(rows, names, fontsize=font, **canvas.LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="y", color=canvas.PALE, linewidth=0.4)
    ax.set(ylim=(len(rows) - 0.4, -0.6), axisbelow=True)


def plot_edge_probabilities(
    result: Result,
    *,
    order: str = "data",
    var_name: str | None = None,
    ax: Axes | None = None,
    group: Hashable = None,
) -> Axes:
    """Draw every pair's posterior probability as a heat map.

    Parameters
    ----------
    result : InferenceData, DataTree or ExactPosterior
        From `fit`, `pm.sample`, `load` or `exact_posterior`.
    order : {"data", "cluster"}
        The variables as they came, or with probable neighbours side by side.
    var_name : str, optional
        The graph to look at, if the model has several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure whose size suits the graph.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    posterior = read_posterior(result, group, var_name)
    chances, nodes = posterior.pair_probabilities()[0], np.arange(n_nodes := len(posterior.names))
    if choice("order", order, ["data", "cluster"]) == "cluster":
        nodes = leaves_list(linkage(np.maximum(1 - chances, 0), "average"))
    side = float(np.clip(4 + 0.08 * n_nodes, 5, 12))
    ax = canvas.one_panel(ax, (side + 1, side))
    values: Any = np.ma.masked_array(squareform(chances)[nodes][:, nodes], np.eye(n_nodes) > 0)
    meaning, block = "edge probability", math.ceil(n_nodes / _MOST_CELLS)
    if block > 1:
        # With more cells than pixels, some edges would not be drawn at all.
        starts = np.arange(0, n_nodes, block)
        values = np.maximum.reduceat(np.maximum.reduceat(values.data, starts), starts, axis=1)
        meaning = f"largest {meaning} in {block} × {block} pairs"
    end = len(values) * block - 0.5
    image = ax.imshow(values, "Blues", vmin=0, vmax=1, interpolation="nearest", aspect="auto")
    image.set_extent((-0.5, end, end, -0.5))
    ax.set_facecolor(canvas.PALE)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label=meaning)

    cell = 0.85 * canvas.size_in_points(ax).min() / n_nodes
    stride = math.ceil(1.1 * SMALLEST_FONT / cell)
    ticks = np.arange(0, n_nodes, 1 if stride == 1 else 2 * stride)
    labels = canvas.labels(posterior.index("node")[nodes[ticks]])
    font = np.clip(cell * n_nodes / len(ticks) / 1.1, SMALLEST_FONT, 10)
    style: dict[str, Any] = {"size": font, **canvas.LITERAL}
    ax.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) * 7 > cell else 0, **style)
    ax.set_yticks(ticks, labels, **style)
    ax.tick_params(length=0 if len(ticks) == n_nodes else 2)
    ax.grid(False)
    if cell >= _ROOM_FOR_A_NUMBER:
        style = {"ha": "center", "va": "center", "size": min(cell / 3, 10)}
        for (row, column), value in np.ma.ndenumerate(values):
            ax.text(column, row, f"{value:.2f}", c="white" if value > 0.6 else "black", **style)
    return ax
