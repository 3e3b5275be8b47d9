"""Graphs as nodes and lines."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from pymc_ggm.data import arguments
from pymc_ggm.data.arguments import choice
from pymc_ggm.data.messages import counted
from pymc_ggm.plots import canvas
from pymc_ggm.plots.canvas import circle, fit_into, place_nodes
from pymc_ggm.plots.nodes import (
    Ink,
    Layout,
    Lines,
    affinity,
    draw_lines,
    draw_nodes,
    explain_lines,
    explain_names,
    explain_nodes,
    figure_side,
    fit_nodes,
    given_positions,
    sample_line,
    segments,
)
from pymc_ggm.posterior.base import Posterior, Result
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.edges import chosen_gaussians, partial_correlations
from pymc_ggm.summaries.factors import aligned_loadings
from pymc_ggm.summaries.networks import read_communities
from pymc_ggm.summaries.precision import predictability as explained_shares
from pymc_ggm.summaries.subjects import sign_certainty, subject_draws
from pymc_ggm.summaries.verdicts import checked_evidence, checked_threshold, weigh_pairs

# Smaller loadings are not drawn, but for each factor's few largest.
_SHOWN, _FEWEST = 0.3, 3
_DIAMOND, _DOTS = 17.0, (0, (1, 1.5))
_DRAWS_A_CHAIN = 250  # ample for the width of a line
_VERDICTS = ("present", "undecided", "absent")


def plot_graph(
    result: Result,
    *,
    threshold: float | None = None,
    layout: Layout = "network",
    labels: bool | None = None,
    legend: bool = True,
    communities: Any = None,
    wording: Any = None,
    predictability: bool = False,
    factors: bool | None = None,
    view: str = "network",
    evidence: float = 10.0,
    var_name: str | None = None,
    observed: str | None = None,
    ax: Any = None,
    group: Hashable = None,
    subject: Hashable = None,
) -> Any:
    """Draw the edges that the data favour.

    A line is solid if `edge_summary` calls the edge present. It is dashed if the edge is undecided,
    but would be present at ``evidence=3``. Colour gives the sign of the mean partial correlation,
    and width and depth its size. Strong edges are short.

    Parameters
    ----------
    result : InferenceData, DataTree or ExactPosterior
        From `fit`, `pm.sample`, `load` or `exact_posterior`. The last has no partial correlations,
        nor has a model without data, so their lines are grey. Nor has it verdicts: it shows the
        edges above 0.5, dashed below 0.9.
    threshold : float, optional
        Draws the edges above this probability instead; 0.5 gives the median graph.
    layout : {"network", "circle"}, dict or matplotlib.axes.Axes
        A dict gives each name its (x, y), as the layouts of networkx do. The axes of an earlier
        network have theirs as ``node_positions``, and can be passed as they are.
    labels : bool, optional
        Whether nodes show their names. By default they do if there is room.
    legend : bool
        Whether to explain the lines below the graph.
    communities : dict, Series or list, optional
        Colours the nodes; given as in `centrality`.
    wording : dict or Series, optional
        What each name stands for, such as an item's question. It is listed beside the graph.
    predictability : bool
        Whether each node has a ring, which is filled as far as its R squared.
    factors : bool, optional
        Whether to draw the live factors of ``fit(factors=...)``, as `factor_summary` numbers them,
        with lines for loadings above 0.3. By default they are drawn if there are any.
    view : {"network", "evidence"}
        The latter has three panels on one layout: the pairs that `edge_summary` calls present,
        undecided and absent.
    evidence : float
        The Bayes factor that a verdict takes.
    var_name, observed : str, optional
        The graph and the data set to use, if the model has several.
    ax : matplotlib.axes.Axes, optional
        Where to draw; for the evidence, three or one to divide. By default a new figure whose size
        suits the graph.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.
    subject : label, optional
        Draws this subject's own network, in a result of ``fit(varying=True)``. An edge's
        probability is then that of the widest interval that excludes 0.

    Returns
    -------
    matplotlib.axes.Axes; for the evidence an ndarray of them, or `ax` if it was given
    """
    threshold, evidence = checked_threshold(threshold), checked_evidence(evidence)
    by_verdict = arguments.choice("view", view, ["network", "evidence"]) == "evidence"
    rings = arguments.choice("predictability", predictability, [True, False])
    posterior = read_posterior(result, group, var_name)
    names, n_nodes = list(posterior.names), len(posterior.names)
    given = given_positions(layout, names)
    coloured = None if communities is None else read_communities(communities, tuple(names))
    loadings = loadings_to_draw(posterior, factors)
    if subject is not None and (by_verdict or rings):
        raise ValueError("view='evidence' and predictability are the population's: omit subject.")
    gaussians, rng = chosen_gaussians(posterior, observed), np.random.default_rng(0)
    if subject is not None:
        own = subject_draws(posterior, subject, "subject_partial")[:, *np.triu_indices(n_nodes, 1)]
        lines = Lines.by_probability(sign_certainty(own), threshold, "edge", of_sign=True)
    elif posterior.sampled is None and not by_verdict:
        lines = Lines.by_probability(posterior.pair_probabilities()[0], threshold, "edge", False)
    else:
        pairs = weigh_pairs(posterior, gaussians, rng)
        lines = Lines.by_verdict(pairs, threshold, evidence)
    if subject is None:
        partial = partial_correlations(posterior, gaussians, 0.5, _DRAWS_A_CHAIN, rng).mean
    else:
        partial = own.mean(axis=0)
    kept = lines.kept
    chosen: dict[str, Any] = {"draws": _DRAWS_A_CHAIN, "observed": observed}
    shares = explained_shares(posterior, **chosen)["mean"].to_numpy() if rings else None

    side = figure_side(n_nodes)
    if by_verdict:
        axes = canvas.panels(ax, 3, (0.75 * side, 0.8 * side), columns=3, gap=0.04)
    else:
        axes = [canvas.one_panel(ax, (side * 1.1 + 3.2 * (wording is not None), side))]
    nodes = fit_nodes(axes[0], names, labels, rings)
    ink = Ink.suiting(axes[0], n_nodes, partial, int(kept.sum()))
    closeness = affinity(kept, ink.strength(partial))
    positions, places = place_with_factors(axes[0], closeness, nodes.boxes, loadings, given)

    if by_verdict:
        _draw_verdicts(axes, positions, pairs.verdicts(evidence), partial, ink)
    else:
        draw_lines(axes[0], positions, kept, partial, lines.is_solid, ink)
        title = network_title(posterior, subject, lines)
        axes[0].set_title(title, fontsize="medium", **canvas.LITERAL)
    for panel in axes:
        draw_nodes(panel, nodes, positions, coloured, shares)
    if wording is not None:
        explain_names(axes[-1], names, wording, coloured)

    handles = explain_lines(ink, None if by_verdict else lines) if kept.any() else []
    handles += explain_nodes(coloured, rings) + draw_factors(axes[0], loadings, positions, places)
    if legend and handles and by_verdict:
        canvas.legend_for_all(axes, handles, own_figure=ax is None)
    elif legend and handles:
        canvas.legend_below(axes[0], handles, columns=max(3, min(len(handles) // 2, 4)), drop=0)
    if ax is not None:
        return ax
    return np.array(axes) if by_verdict else axes[0]


def network_title(posterior: Posterior, subject: Hashable, lines: Lines) -> str:
    """Say whose network it is, and what it shows."""
    whose = [posterior.title] * bool(posterior.title) + [f"subject {subject}"] * (
        subject is not None
    )
    return ", ".join(whose) + ": " * bool(whose) + lines.caption


def loadings_to_draw(posterior: Posterior, wanted: bool | None) -> np.ndarray:
    """Give mean loadings by factor and node. By default there are some if the fit has any."""
    if wanted is None:
        wanted = "loadings" in posterior.layer_draws
    if not choice("factors", wanted, [True, False]):
        return np.zeros((0, len(posterior.names)))
    return aligned_loadings(posterior).mean(axis=0)


def _shown(loadings: np.ndarray) -> np.ndarray:
    sizes = np.abs(loadings)
    least = np.minimum(np.sort(sizes)[:, -_FEWEST:][:, :1], _SHOWN)
    return np.where(sizes >= least, loadings, 0.0)


def place_with_factors(
    ax: Axes, affinity: np.ndarray, boxes: np.ndarray, loadings: np.ndarray, given: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Give the positions of the nodes and of the factors, of which there may be none."""
    ties, n_factors = np.abs(_shown(loadings)), len(loadings)
    if given is not None:
        positions = fit_into(given, boxes)
        return positions, ties**2 @ positions / (ties**2).sum(axis=1, keepdims=True)
    # Loose ties leave room around a factor, and let the edges decide which nodes lie closest.
    whole = np.block([[affinity, ties.T / 3], [ties / 3, np.zeros((n_factors, n_factors))]])
    diamonds = np.tile(1.6 * _DIAMOND / canvas.size_in_points(ax), (n_factors, 1))
    positions = place_nodes(whole, np.vstack([boxes, diamonds]))
    return positions[: len(boxes)], positions[len(boxes) :]


def draw_factors(
    ax: Axes, loadings: np.ndarray, positions: np.ndarray, places: np.ndarray
) -> list[Line2D]:
    """Draw the factors at their ``places``, and give the entries of a legend."""
    if not len(loadings):
        return []
    shown = _shown(loadings)
    factors, nodes = np.nonzero(shown)
    sizes = shown[factors, nodes]
    colour = to_rgba(canvas.GREY, float(np.clip(6 / np.sqrt(len(sizes)), 0.25, 0.7)))
    lines = LineCollection(
        list(np.stack([places[factors], positions[nodes]], axis=1)),
        colors=[colour],
        linewidths=2 * np.abs(sizes),
        linestyles=["solid" if size > 0 else _DOTS for size in sizes],
        zorder=0.9,
    )
    ax.add_collection(lines)
    across, up = places.T
    ax.scatter(across, up, s=_DIAMOND**2, marker="D", color=canvas.DARK, linewidths=0, zorder=3)
    for number, (x, y) in enumerate(places, 1):
        ax.text(x, y, f"F{number}", color="white", fontsize=8, ha="center", va="center", zorder=4)
    diamond: dict[str, Any] = {"marker": "D", "mfc": canvas.DARK, "mew": 0}
    handles = [Line2D([], [], color=colour, label="factor, and its loadings", **diamond)]
    if (sizes < 0).any():
        handles.append(Line2D([], [], color=colour, ls=_DOTS, label="negative loading"))
    return handles


def _draw_verdicts(
    axes: list[Axes], positions: np.ndarray, verdicts: Any, partial: np.ndarray, ink: Ink
) -> None:
    for panel, verdict in zip(axes, _VERDICTS, strict=True):
        kept = verdicts == verdict
        faintness = float(np.clip(1.2 * len(positions) / max(kept.sum(), 1), 0.02, 0.7))
        if verdict == "present":
            draw_lines(panel, positions, kept, partial, kept, ink)
        else:
            lines = LineCollection(segments(positions, np.flatnonzero(kept)), linewidths=0.8)
            lines.set(color=canvas.DARK, alpha=faintness, rasterized=kept.sum() > 5000)
            panel.add_collection(lines)
        canvas.set_title(panel, f"{verdict}: {counted(kept.sum(), 'pair')}")


def plot_top_graphs(
    result: Result,
    n: int = 6,
    *,
    var_name: str | None = None,
    ax: Any = None,
    group: Hashable = None,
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
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, or `ax` if it was given
    """
    posterior = read_posterior(result, group, var_name)
    (codes, chances), names = posterior.top_graphs(arguments.count("n", n)), list(posterior.names)
    graphs = np.zeros((len(codes), len(names), len(names)), bool)
    for graph, edges in zip(graphs, codes, strict=True):
        graph.flat[edges] = graph.T.flat[edges] = True
    shared = graphs.all(axis=0)
    side = 3.4 if len(names) <= 12 else 4.6
    axes = canvas.panels(
        ax, len(graphs), (side, side * 0.9), 2 if len(graphs) == 4 else 3, gap=0.22
    )
    nodes = fit_nodes(axes[0], names, None)
    if len(names) <= 8:
        positions = fit_into(circle(len(names)), nodes.boxes)
    else:
        shares = graphs.mean(axis=0)
        positions = place_nodes(np.where(shares > 0.3, shares, 0), nodes.boxes)

    width = 2.0 if max(map(len, codes)) <= 40 else 0.9
    for panel, graph, probability in zip(axes, graphs, chances, strict=True):
        for edges, colour, scale in ((shared, canvas.GREY, 0.6), (graph & ~shared, canvas.BLUE, 1)):
            ends = list(positions[np.argwhere(np.triu(edges))])
            panel.add_collection(LineCollection(ends, colors=colour, linewidths=width * scale))
        draw_nodes(panel, nodes, positions)
        is_once = np.isclose(probability, 1 / posterior.n_samples, atol=0)
        share = "drawn once" if is_once else f"probability {probability:.3g}"
        canvas.set_title(panel, counted(graph.sum() // 2, "edge"), share)
    if ax is not None:
        return ax
    axes[0].figure.suptitle("Most probable graphs")
    shared_line = sample_line("in all of these graphs", canvas.GREY, 1.2)
    canvas.legend_for_all(axes, [shared_line, sample_line("in some of them", canvas.BLUE)], True)
    return np.array(axes)
