"""Graphs as nodes and lines, and lagged effects as arrows."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_ggm.data.arguments import choice, count
from pymc_ggm.data.messages import counted
from pymc_ggm.plots import canvas
from pymc_ggm.plots.arrows import Arrow, Arrows
from pymc_ggm.plots.picture import DASHES, Layout, Lines, Picture
from pymc_ggm.posterior.read import Result, read_posterior
from pymc_ggm.summaries import precision
from pymc_ggm.summaries.comparison import OneOrTwo, read_sides
from pymc_ggm.summaries.differences import judged
from pymc_ggm.summaries.edges import weigh_edges
from pymc_ggm.summaries.temporal import LaggedEffects, subject_draws
from pymc_ggm.summaries.verdicts import checked_evidence, checked_threshold

_DRAWS_A_CHAIN = 250  # ample for the width of a line
_HIGHER_AND_LOWER = canvas.GREEN, "#882255"
# In points: the radius of a loop, and the widest arrow.
_LOOP, _WIDEST = 9.0, 4.0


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
    by_verdict = choice("view", view, ["network", "evidence"]) == "evidence"
    posterior = read_posterior(result, group, var_name)
    picture = Picture(posterior.names, layout, labels, communities)
    if subject is not None and (by_verdict or predictability):
        raise ValueError("view='evidence' and predictability are the population's: omit subject.")
    if choice("predictability", predictability, [True, False]):
        shares = precision.predictability(posterior, draws=_DRAWS_A_CHAIN, observed=observed)
        picture.shares = shares["mean"].to_numpy()
    factors = "loadings" in posterior.layer_draws if factors is None else factors
    if choice("factors", factors, [True, False]):
        picture.loadings = precision.aligned_loadings(posterior).mean(axis=0)
    if subject is not None:
        lines = _of_subject(subject_draws(posterior, subject)[0], threshold, "edge")
    elif posterior.sampled is None and not by_verdict:
        chances = posterior.pair_probabilities()[0]
        lines = Lines.by_probability(chances, np.nan * chances, threshold, "edge")
    else:
        pairs, partial = weigh_edges(posterior, observed, _DRAWS_A_CHAIN)
        lines = Lines.by_verdict(pairs, partial.mean, threshold, evidence, "edge")

    if by_verdict:
        axes = canvas.panels(ax, 3, (0.75 * picture.side, 0.8 * picture.side), columns=3, gap=0.04)
        picture.arrange(axes[0], [lines])
        verdicts, lines = pairs.verdicts(evidence), lines._replace(keys=())
        for panel, verdict in zip(axes, ("present", "undecided", "absent"), strict=True):
            n_kept = (kept := verdicts == verdict).sum()
            if verdict == "present":
                picture.draw_lines(panel, lines._replace(kept=kept))
            else:
                faint = canvas.DARK, np.clip(1.2 * len(picture.names) / max(n_kept, 1), 0.02, 0.7)
                picture.draw_segments(panel, kept, color=faint, lw=0.8, rasterized=n_kept > 5000)
            picture.draw_nodes(panel, f"{verdict}: {counted(n_kept, 'pair')}")
    else:
        width = 1.1 * picture.side + 3.2 * (wording is not None)
        axes = [canvas.one_panel(ax, (width, picture.side))]
        picture.arrange(axes[0], [lines])
        picture.draw_lines(axes[0], lines)
        picture.draw_nodes(axes[0], _title(posterior.title, subject, lines))
    if wording is not None:
        picture.explain_names(axes[-1], wording)
    keys = picture.keys(lines) + picture.draw_factors(axes[0])
    if legend:
        canvas.explain(axes, keys, by_verdict and ax is None, columns=3 + (len(keys) >= 8))
    return ax if ax is not None else axes if by_verdict else axes[0]


def _of_subject(samples: np.ndarray, threshold: float | None, noun: str) -> Lines:
    certainty = np.abs(np.sign(samples).mean(axis=0))
    return Lines.by_probability(certainty, samples.mean(axis=0), threshold, noun)


def _title(group: str, subject: Hashable, lines: Lines) -> str:
    whose = ", ".join(filter(None, [group, "" if subject is None else f"subject {subject}"]))
    return f"{whose}: {lines.caption}" if whose else lines.caption


def plot_temporal(
    result: Result,
    *,
    threshold: float | None = None,
    evidence: float = 10.0,
    layout: Layout = "circle",
    labels: bool | None = None,
    legend: bool = True,
    ax: Any = None,
    group: Hashable = None,
    subject: Hashable = None,
) -> Axes:
    """Draw the lagged effects that the data favour, as arrows.

    An arrow runs from the earlier variable to the later, and a loop is a variable's effect on
    itself. Colour gives the sign, and width the standardized size. An arrow is solid if
    `temporal_summary` calls it present, and bears its lag if that is above 1.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit` with ``lags``, or from `load`.
    threshold, evidence, layout, labels, legend, ax
        As in `plot_graph`. Give both the same ``layout`` to set them side by side.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.
    subject : label, optional
        Draws this subject's own effects, as in `plot_graph`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    threshold, evidence = checked_threshold(threshold), checked_evidence(evidence)
    posterior = read_posterior(result, group)
    effects, picture = LaggedEffects(posterior), Picture(posterior.names, layout, labels)
    picture.ends, unit = np.array([effects.source, effects.target]), effects.to_standardized
    if subject is None:
        sizes = effects.samples.mean(axis=0) * unit
        lines = Lines.by_verdict(effects.weighed(), sizes, threshold, evidence, "lagged effect")
    else:
        lines = _of_subject(subject_draws(posterior, subject)[1] * unit, threshold, "lagged effect")
    ax = canvas.one_panel(ax, (1.1 * picture.side,) * 2)
    loop = _LOOP * min(1, canvas.size_in_points(ax).min() / np.sqrt(len(picture.names)) / 80)
    is_loop, lags = effects.source == effects.target, effects.lag + 1
    n_loops = lags[is_loop & lines.kept].max(initial=1)
    picture.arrange(ax, [lines], margin=loop * (1.4 + 2.6 * n_loops))
    picture.widest, picture.faintest = min(picture.widest, _WIDEST), max(picture.faintest, 0.55)
    picture.draw_nodes(ax, _title(posterior.title, subject, lines))
    halves = picture.boxes / 2
    if picture.font:
        boxes = np.array([text.get_window_extent().size for text in ax.texts[-len(halves) :]])
        halves = boxes * 72 / ax.figure.dpi / 2 + 0.3 * picture.font
    widths, colours = picture.ink(lines.sizes)
    widths = (widths + 0.3) * np.where(is_loop, 0.7, 1.0)
    # The colour is opaque, so that a head and its shaft show no seam.
    colours, arrows = 1 - (1 - colours[:, :3]) * colours[:, 3:], []
    for k in sorted(np.flatnonzero(lines.kept), key=lambda k: abs(lines.sizes[k])):
        source, target = picture.ends[:, k]
        dashes, mark = "solid" if lines.is_solid[k] else DASHES, str(lags[k]) if lags[k] > 1 else ""
        arrows.append(Arrow(source, target, widths[k], colours[k], dashes, mark))
    Arrows(ax, arrows, picture.positions, halves, loop)
    if legend:
        canvas.explain([ax], picture.keys(lines, "standardized"), own_figure=False)
    return ax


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
    threshold, evidence = checked_threshold(threshold), checked_evidence(evidence)
    names, sides = read_sides(first, second, groups, var_name, observed, np.random.default_rng(0))
    picture, drawn = Picture(sides[0].posterior.names, layout, labels, communities), []
    for side in sides:
        pairs, partial = weigh_edges(side.posterior, side.observed, _DRAWS_A_CHAIN)
        lines = Lines.by_verdict(pairs, partial.mean, threshold, evidence, "edge")
        kept, is_solid, sizes = (each[side.pairs] for each in lines[:3])
        drawn.append(lines._replace(kept=kept, is_solid=is_solid, sizes=sizes))
    compared = list(combinations(range(len(sides)), 2))[: max(len(sides) - 1, 3)]
    size, n_panels = max(0.75 * picture.side, 5), len(sides) + len(compared)
    axes = canvas.panels(ax, n_panels, (size, size), 3 if n_panels <= 6 else 4, gap=0.1)
    picture.arrange(axes[0], drawn)
    texts = canvas.labels(names or ["first", "second"])
    column = f"{name} = " if (name := sides[0].posterior.group_name) else ""
    for panel, text, lines in zip(axes, texts, drawn, strict=False):
        picture.draw_lines(panel, lines)
        picture.draw_nodes(panel, f"{column}{text}: {lines.caption}")
    keys, picture.faintest = picture.keys(max(drawn, key=lambda lines: lines.kept.sum())), 1.0
    for panel, (a, b) in zip(axes[len(sides) :], compared, strict=True):
        verdicts = judged(sides[a].contrast(sides[b]).bayes_factors(), evidence)
        differs, same, undecided = (verdicts == each for each in ("differs", "same", "undecided"))
        lines = Lines(differs, differs, drawn[a].sizes - drawn[b].sizes)
        picture.draw_lines(panel, lines, _HIGHER_AND_LOWER)
        tally = f"pairs: {differs.sum()} differ, {same.sum()} same, {undecided.sum()} undecided"
        picture.draw_nodes(panel, f"{texts[a]} against {texts[b]}", tally)
    if legend:
        higher = texts if len(sides) == 2 else ["the former", "the latter"]
        keys += map(canvas.key, [f"higher in {each}" for each in higher], _HIGHER_AND_LOWER)
        canvas.explain(axes, keys, own_figure=ax is None)
    return axes if ax is None else ax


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
    (codes, chances), n_nodes = posterior.top_graphs(count("n", n)), len(posterior.names)
    picture = Picture(posterior.names, "circle" if n_nodes <= 8 else "network", None)
    graphs = np.array([np.isin(picture.ends[0] * n_nodes + picture.ends[1], x) for x in codes])
    shared, shares, side = graphs.all(axis=0), graphs.mean(axis=0), 3.4 if n_nodes <= 12 else 4.6
    axes = canvas.panels(ax, len(codes), (side, side * 0.9), 2 if len(codes) == 4 else 3, gap=0.22)
    picture.arrange(axes[0], [Lines(shares > 0.3, shared, shares)])
    width = 2.0 if max(map(len, codes)) <= 40 else 0.9
    for panel, graph, chance in zip(axes, graphs, chances, strict=True):
        picture.draw_segments(panel, shared, color=canvas.GREY, lw=0.6 * width)
        picture.draw_segments(panel, graph & ~shared, color=canvas.BLUE, lw=width)
        share = "drawn once" if chance == 1 / posterior.n_samples else f"probability {chance:.3g}"
        picture.draw_nodes(panel, counted(graph.sum(), "edge"), share)
    if ax is None:
        axes[0].figure.suptitle("Most probable graphs")
        in_all = canvas.key("in all of these graphs", canvas.GREY, lw=1.2)
        canvas.explain(axes, [in_all, canvas.key("in some of them", canvas.BLUE)], own_figure=True)
    return axes if ax is None else ax
