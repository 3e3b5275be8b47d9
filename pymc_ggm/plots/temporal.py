"""Lagged effects as arrows between nodes."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from pymc_ggm.data import arguments
from pymc_ggm.data.messages import counted
from pymc_ggm.plots import canvas
from pymc_ggm.plots.arrows import Arrow, Arrows
from pymc_ggm.plots.network import network_title
from pymc_ggm.plots.nodes import (
    NEARLY_CERTAIN,
    Ink,
    Layout,
    Nodes,
    draw_nodes,
    figure_side,
    fit_nodes,
    given_positions,
    sample_line,
)
from pymc_ggm.plots.placement import fit_into, place_nodes
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.results.container import Result
from pymc_ggm.summaries.subjects import sign_certainty, subject_lagged
from pymc_ggm.summaries.temporal import LaggedEffects

# In points: the radius of a loop, and the widest arrow.
_LOOP, _WIDEST = 9.0, 4.0
_DASHES = (0, (2.5, 1.5))


def plot_temporal(
    result: Result,
    *,
    threshold: float = 0.5,
    layout: Layout = "circle",
    labels: bool | None = None,
    legend: bool = True,
    ax: Any = None,
    group: Hashable = None,
    subject: Hashable = None,
) -> Axes:
    """Draw the lagged effects whose probability is above a threshold, as arrows.

    An arrow runs from the earlier variable to the later, and a loop is a variable's effect on
    itself. Colour gives the sign, and width the standardized size. An arrow is dashed below a
    probability of 0.9, and bears its lag if that is above 1.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit` with ``lags``, or from `load`.
    threshold : float
        From 0 to 1.
    layout, labels, legend, ax
        As in `plot_graph`. Give both the same ``layout`` to set them side by side.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.
    subject : label, optional
        Draws this subject's own effects, as in `plot_graph`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if threshold not in (0, 1):
        threshold = arguments.probability("threshold", threshold)
    posterior = read_posterior(result, group)
    effects, names = LaggedEffects(posterior), list(posterior.names)
    samples, probability = effects.samples, effects.errors.probability
    if subject is not None:
        probability = sign_certainty(samples := subject_lagged(posterior, subject))
    sizes, given = samples.mean(axis=0) * effects.to_standardized, given_positions(layout, names)
    kept = np.flatnonzero(probability > threshold)
    kept = kept[np.argsort(np.abs(sizes[kept]), kind="stable")]
    sources, targets, lags = effects.source[kept], effects.target[kept], effects.lag[kept] + 1
    sizes, is_loop, side = sizes[kept], sources == targets, figure_side(len(names))

    ax = canvas.one_panel(ax, (side * 1.1, side * 1.1))
    nodes, room = fit_nodes(ax, names, labels), canvas.size_in_points(ax)
    ink = Ink.suiting(ax, len(names), sizes, int((~is_loop).sum()))
    ink = ink._replace(widest=min(ink.widest, _WIDEST), faintest=max(ink.faintest, 0.55))
    loop = _LOOP * min(1, room.min() / np.sqrt(len(names)) / 80)
    boxes = nodes.boxes + loop * (1.4 + 2.6 * lags[is_loop].max(initial=1)) / room
    if given is None:
        affinity = np.zeros((len(names), len(names)))
        affinity[sources, targets] = np.maximum(ink.strength(sizes), 0.01) * ~is_loop
        positions = place_nodes(np.maximum(affinity, affinity.T), boxes)
    else:
        positions = fit_into(given, boxes)
    draw_nodes(ax, nodes, positions)
    parts = zip(sources.tolist(), targets.tolist(), lags, sizes, probability[kept], strict=True)
    Arrows(ax, [_arrow(*part, ink) for part in parts], positions, _halves(ax, nodes, room), loop)
    title = network_title(posterior, subject, counted(len(kept), "lagged effect"), threshold)
    ax.set_title(title, fontsize="medium", **canvas.LITERAL)
    if legend and len(kept):
        canvas.legend_below(ax, _explain(ink, threshold), columns=3, drop=0)
    return ax


def _halves(ax: Axes, nodes: Nodes, room: np.ndarray) -> np.ndarray:
    """Measure half of each node's box, in points."""
    if nodes.font_size is None:
        return nodes.boxes * room / 2
    labels = ax.texts[-len(nodes.labels) :]
    sizes = np.array([label.get_window_extent().size for label in labels]) * 72 / ax.figure.dpi
    return sizes / 2 + 0.3 * nodes.font_size


def _arrow(source: int, target: int, lag: int, size: float, probability: float, ink: Ink) -> Arrow:
    width = _width(size, ink) * (0.7 if source == target else 1.0)
    # The colour is opaque, so that a head and its shaft show no seam.
    hue = np.array(to_rgb(canvas.VERMILION if size < 0 else canvas.BLUE))
    colour = tuple(1 - (1 - hue) * ink.opacity(np.array(size)))
    dashes = "solid" if probability >= NEARLY_CERTAIN else _DASHES
    return Arrow(source, target, width, colour, dashes, str(lag) * bool(lag > 1))


def _width(size: float, ink: Ink) -> float:
    return float(ink.width(np.array(size))) + 0.3


def _explain(ink: Ink, threshold: float) -> list[Any]:
    handles = [sample_line("positive", canvas.BLUE), sample_line("negative", canvas.VERMILION)]
    for size in np.round([ink.strongest, ink.strongest / 3], 1):
        handles.append(sample_line(f"|standardized| {size:.1f}", canvas.DARK, _width(size, ink)))
    if threshold < NEARLY_CERTAIN:
        handles.append(sample_line(f"probability ≥ {NEARLY_CERTAIN}", canvas.DARK))
        handles.append(sample_line(f"probability < {NEARLY_CERTAIN}", canvas.DARK, dashed=True))
    return handles
