"""Several groups' networks on one layout, with their differences."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.plots import canvas
from pymc_ggm.plots.canvas import fit_into, place_nodes
from pymc_ggm.plots.nodes import (
    Ink,
    Layout,
    Lines,
    affinity,
    draw_lines,
    draw_nodes,
    explain_lines,
    explain_nodes,
    figure_side,
    fit_nodes,
    given_positions,
    sample_line,
)
from pymc_ggm.posterior.base import Result
from pymc_ggm.summaries.comparison import OneOrTwo, compare_networks, pairs_among, read_compared
from pymc_ggm.summaries.networks import read_communities
from pymc_ggm.summaries.partials import in_pair_order
from pymc_ggm.summaries.verdicts import checked_threshold, weigh_pairs

_DRAWS_A_CHAIN = 250
_HIGHER, _LOWER = canvas.GREEN, "#882255"
# Of more groups than this, each is set against the first only.
_MOST_FOR_ALL_PAIRS = 3


def plot_comparison(
    first: Result,
    second: Result | None = None,
    *,
    groups: Sequence[Hashable] | None = None,
    threshold: float | None = None,
    evidence: float = 10.0,
    layout: Layout = "network",
    labels: bool | None = None,
    legend: bool = True,
    communities: Any = None,
    var_name: OneOrTwo = None,
    observed: OneOrTwo = None,
    ax: Any = None,
) -> Any:
    """Draw each group's network, and then the pairs on which two groups differ.

    All panels have one layout and one scale of widths. Of more than three groups, each is compared
    with the first.

    Parameters
    ----------
    first, second, groups, evidence, var_name, observed
        As in `compare_networks`.
    threshold, layout, labels, legend, communities
        As in `plot_graph`.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each panel, or a single one to divide. By default a new figure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, or `ax` if it was given
    """
    threshold = checked_threshold(threshold)
    chosen: dict[str, Any] = {"groups": groups, "var_name": var_name, "observed": observed}
    comparison = compare_networks(
        first, second, evidence=evidence, measures="degree", draws=_DRAWS_A_CHAIN, **chosen
    )
    names = comparison.centrality.index.unique("node")
    networks, differences = _by_panel(comparison.edges, names)
    _, posteriors, gaussians = read_compared(first, second, **chosen)
    drawn = []
    for posterior, own in zip(posteriors, gaussians, strict=True):
        pairs = weigh_pairs(posterior, own, np.random.default_rng(0))
        lines = Lines.by_verdict(pairs, threshold, evidence)
        places = pairs_among(posteriors[0].graphs, posterior.graphs)
        drawn.append(lines._replace(kept=lines.kept[places], is_solid=lines.is_solid[places]))
    given = given_positions(layout, list(names))
    coloured = None if communities is None else read_communities(communities, tuple(names))

    side, n_panels = max(0.75 * figure_side(len(names)), 5), len(networks) + len(differences)
    axes = canvas.panels(ax, n_panels, (side, side), 3 if n_panels <= 6 else 4, gap=0.1)
    nodes = fit_nodes(axes[0], list(names), labels)
    partial, kept = np.array(list(networks.values())), np.array([each.kept for each in drawn])
    ink = Ink.suiting(axes[0], len(names), partial, int(kept.sum(axis=1).max()))
    if given is None:
        strength = ink.strength(partial).mean(axis=0)
        positions = place_nodes(affinity(kept.any(axis=0), strength), nodes.boxes)
    else:
        positions = fit_into(given, nodes.boxes)

    texts = dict(zip(networks, canvas.labels(networks), strict=True))
    column = f"{name} = " if (name := posteriors[0].group_name) else ""
    for panel, (label, sizes), lines in zip(axes, networks.items(), drawn, strict=False):
        draw_lines(panel, positions, lines.kept, sizes, lines.is_solid, ink)
        canvas.set_title(panel, f"{column}{texts[label]}: {lines.caption}")
    for panel, ((a, b), table) in zip(axes[len(networks) :], differences.items(), strict=True):
        verdict, size = table["verdict"].to_numpy(), table["difference"].to_numpy()
        solid, hues = ink._replace(faintest=1.0), (_HIGHER, _LOWER)
        draw_lines(panel, positions, verdict == "differs", size, verdict == "differs", solid, hues)
        tally = [(verdict == each).sum() for each in ("differs", "same", "undecided")]
        title = "pairs: {} differ, {} same, {} undecided".format(*tally)
        canvas.set_title(panel, f"{texts[a]} against {texts[b]}", title)
    for panel in axes:
        draw_nodes(panel, nodes, positions, coloured)
    if legend:
        handles = explain_lines(ink, drawn[0])
        sides = list(texts.values()) if len(networks) == 2 else ["the former", "the latter"]
        handles += map(sample_line, [f"higher in {each}" for each in sides], (_HIGHER, _LOWER))
        canvas.legend_for_all(axes, handles + explain_nodes(coloured, False), ax is None)
    return np.array(axes) if ax is None else ax


def _by_panel(edges: pd.DataFrame, names: pd.Index) -> tuple[dict, dict]:
    """Give each group's partial correlations, and the comparisons to draw."""
    if "group_first" not in edges:
        edges = edges.assign(group_first="first", group_second="second")
    networks, differences = {}, {}
    for labels, rows in edges.groupby(["group_first", "group_second"], sort=False):
        differences[labels] = table = in_pair_order(rows, names)
        for label, side in zip(labels, ("first", "second"), strict=True):
            networks[label] = table[f"partial_correlation_{side}"].to_numpy()
    if len(networks) > _MOST_FOR_ALL_PAIRS:
        differences = dict(list(differences.items())[: len(networks) - 1])
    return networks, differences
