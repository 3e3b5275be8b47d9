"""Means with their intervals: of the edges' sizes, and of the nodes' centralities."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pymc_ggm.data.arguments import choice, count
from pymc_ggm.plots import canvas
from pymc_ggm.posterior.base import Result
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.edges import edge_summary
from pymc_ggm.summaries.networks import BRIDGE_MEASURES, centrality, read_communities

# Each verdict's colour, and the inside of its dot.
_STYLES = {
    "present": (canvas.BLUE, canvas.BLUE),
    "undecided": (canvas.DARK, "white"),
    "absent": (canvas.GREY, canvas.GREY),
}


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
    if table["partial_correlation"].isna().all():
        raise ValueError("result has no data on this graph, so its edges have no sizes.")
    largest = table["partial_correlation"].abs().nlargest(top).index
    shown = table.loc[largest].sort_values("partial_correlation", ascending=False)
    ax, rows = canvas.one_panel(ax, (6.5, 1.7 + 0.2 * max(len(shown), 8))), np.arange(len(shown))
    ax.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=1)
    if smallest is not None:
        ax.axvspan(-smallest, smallest, color=canvas.PALE, alpha=0.4, linewidth=0, zorder=0)
    handles = []
    for verdict, (colour, inside) in _STYLES.items():
        if (is_own := (shown["verdict"] == verdict).to_numpy()).any():
            own = shown[is_own]
            ax.hlines(rows[is_own], own["lower"], own["upper"], colors=colour, linewidth=1.6)
            ax.plot(own["partial_correlation"], rows[is_own], "o", color=colour, mfc=inside, ms=5)
            handles.append(Line2D([], [], color=colour, mfc=inside, marker="o", label=verdict))
    texts = dict(zip(posterior.names, canvas.labels(posterior.names), strict=True))
    ends = zip(shown["node"], shown["node_bis"], strict=True)
    names = [f"{texts[first]} – {texts[second]}" for first, second in ends]
    _name_rows(ax, names)
    ax.set_xlabel(f"partial correlation: mean and {100 * prob:g}% interval")
    which = f"The {top} strongest of {len(table)} pairs" if top < len(table) else "All pairs"
    canvas.set_title(ax, posterior.title, which)
    ax.legend(handles=handles, loc="lower right", fontsize="small")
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
    graphs = posterior.graphs
    if measures is None and not posterior.data_sets:
        measures = ["degree"]
    elif measures is None:
        measures = ["strength", "expected_influence", *BRIDGE_MEASURES * (communities is not None)]
    chosen: dict[str, Any] = {"weighted": weighted, "draws": draws, "observed": observed}
    table = centrality(posterior, measures, communities=communities, prob=prob, **chosen)
    measures = list(table.index.unique("measure"))
    values = table.to_numpy().reshape(len(measures), graphs.n_nodes, 3)
    nodes = np.argsort(-values[0, :, 0], kind="stable")[:top]
    if order == "data":
        nodes = np.sort(nodes)

    colours, handles = np.full(graphs.n_nodes, canvas.BLUE), []
    if communities is not None:
        codes, labels = read_communities(communities, graphs.names)
        palette = canvas.palette(len(labels))
        colours = np.array(palette)[codes]
        handles = [
            Line2D([], [], color=colour, marker="o", label=text)
            for colour, text in zip(palette, canvas.labels(labels), strict=True)
        ]
    height = 1.5 + 0.19 * max(len(nodes), 8)
    axes = canvas.panels(ax, len(measures), (3.0, height), columns=len(measures), gap=0.15)
    rows, names = np.arange(len(nodes)), np.array(canvas.labels(graphs.names))[nodes]
    for panel, measure, (mean, lower, upper) in zip(
        axes, measures, values[:, nodes].transpose(0, 2, 1), strict=True
    ):
        font_size = _name_rows(panel, list(names))
        panel.hlines(rows, lower, upper, colors=list(colours[nodes]), linewidth=1.6)
        panel.scatter(mean, rows, s=2.4 * font_size, c=colours[nodes], zorder=3)
        if lower.min() < 0:
            panel.axvline(0, color=canvas.GREY, linewidth=0.8, zorder=1)
        panel.tick_params(labelleft=panel is axes[0])
        panel.set_xlabel(f"mean and {100 * prob:g}% interval", fontsize="small")
        canvas.set_title(panel, posterior.title, measure.replace("_", " "))
    if len(nodes) < graphs.n_nodes:
        axes[0].set_ylabel(f"the highest {len(nodes)} of {graphs.n_nodes} nodes")
    if handles:
        canvas.legend_for_all(axes, handles, own_figure=ax is None)
    return np.array(axes) if ax is None else ax


def _name_rows(ax: Axes, names: list[str]) -> float:
    """Give each name a line, from the top down. Return the size of their font."""
    font_size = float(np.clip(0.75 * canvas.size_in_points(ax)[1] / len(names), 5, 10))
    ax.set_yticks(range(len(names)), names, fontsize=font_size, **canvas.LITERAL)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="y", color=canvas.PALE, linewidth=0.4)
    ax.set(ylim=(len(names) - 0.4, -0.6), axisbelow=True)
    canvas.open_frame(ax)
    return font_size
