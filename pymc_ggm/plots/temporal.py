"""Lagged effects as arrows between nodes, routed so that none grazes a third node.

Lengths are in points, which are known only when a figure is drawn.
"""

import math
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from scipy.optimize import isotonic_regression

from pymc_ggm.plots import canvas
from pymc_ggm.plots.canvas import fit_into, place_nodes
from pymc_ggm.plots.network import network_title
from pymc_ggm.plots.nodes import (
    DASHES,
    Ink,
    Layout,
    Lines,
    Nodes,
    draw_nodes,
    explain_lines,
    figure_side,
    fit_nodes,
    given_positions,
)
from pymc_ggm.posterior.base import Result
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.subjects import sign_certainty, subject_draws
from pymc_ggm.summaries.temporal import LaggedEffects
from pymc_ggm.summaries.verdicts import checked_evidence, checked_threshold

# In points: the radius of a loop, and the widest arrow.
_LOOP, _WIDEST = 9.0, 4.0
# Between an arrow and its own node, between two ends at one node, and from any other node.
_GAP, _BETWEEN_ENDS, _CLEARANCE = 2.0, 1.6, 8.0
# An arrow that is shorter than this bends, to gain length.
_SHORTEST = 26.0
# How far the middle of an arrow may lie to its right, as a share of the distance between its nodes.
_BENDS = np.linspace(-0.6, 0.6, 49)
_ALONG = np.linspace(0, 1, 41)[:, None]
_TURNS = np.linspace(-np.pi, np.pi, 181)
# Beyond this many arrows nothing can be kept apart, and trying is slow.
_MOST_ROUTED = 600


class Arrow(NamedTuple):
    """From one node to another, or a loop. A ``mark`` is written on it."""

    source: int
    target: int
    width: float
    colour: Any
    dashes: Any = "solid"
    mark: str = ""

    @property
    def head_width(self) -> float:
        return 4.2 + 1.5 * self.width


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
    effects, names = LaggedEffects(posterior), list(posterior.names)
    if subject is None:
        samples = effects.samples
        lines = Lines.by_verdict(effects.weighed(), threshold, evidence, "lagged effect")
    else:
        samples = subject_draws(posterior, subject, "subject_lagged").reshape(-1, len(effects.lag))
        lines = Lines.by_probability(sign_certainty(samples), threshold, "lagged effect", True)
    sizes, given = samples.mean(axis=0) * effects.to_standardized, given_positions(layout, names)
    kept = np.flatnonzero(lines.kept)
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
    parts = zip(sources.tolist(), targets.tolist(), lags, sizes, lines.is_solid[kept], strict=True)
    Arrows(ax, [_arrow(*part, ink) for part in parts], positions, _halves(ax, nodes, room), loop)
    title = network_title(posterior, subject, lines)
    ax.set_title(title, fontsize="medium", **canvas.LITERAL)
    if legend and len(kept):
        handles = explain_lines(ink, lines, "standardized")
        canvas.legend_below(ax, handles, columns=3, drop=0)
    return ax


def _halves(ax: Axes, nodes: Nodes, room: np.ndarray) -> np.ndarray:
    """Measure half of each node's box, in points."""
    if nodes.font_size is None:
        return nodes.boxes * room / 2
    labels = ax.texts[-len(nodes.labels) :]
    sizes = np.array([label.get_window_extent().size for label in labels]) * 72 / ax.figure.dpi
    return sizes / 2 + 0.3 * nodes.font_size


def _arrow(source: int, target: int, lag: int, size: float, is_solid: bool, ink: Ink) -> Arrow:
    width = (float(ink.width(np.array(size))) + 0.3) * (0.7 if source == target else 1.0)
    # The colour is opaque, so that a head and its shaft show no seam.
    hue = np.array(to_rgb(canvas.VERMILION if size < 0 else canvas.BLUE))
    colour = tuple(1 - (1 - hue) * ink.opacity(np.array(size)))
    dashes = "solid" if is_solid else DASHES
    return Arrow(source, target, width, colour, dashes, str(lag) * bool(lag > 1))


class Arrows(Artist):
    """Puts a shaft and a head for each arrow on the axes, and routes them before each drawing."""

    def __init__(
        self, ax: Axes, arrows: list[Arrow], positions: np.ndarray, halves: np.ndarray, loop: float
    ) -> None:
        """``halves`` are half the sizes of the nodes' boxes, and ``loop`` is a loop's radius."""
        super().__init__()
        self._ax, self._arrows, self._routed_for = ax, arrows, np.zeros(0)
        self._positions, self._halves, self._loop = positions, halves, loop
        box = {"boxstyle": "circle,pad=0.1", "fc": "white", "lw": 0}
        self._parts = []
        for arrow in arrows:
            line = {"lw": arrow.width, "ls": arrow.dashes, "solid_capstyle": "butt"}
            shaft = ax.add_line(Line2D([], [], color=arrow.colour, zorder=1, **line))
            head = Polygon(np.zeros((3, 2)), fc=arrow.colour, lw=0, zorder=1.5)
            ax.add_patch(head)
            mark = None
            if arrow.mark:
                mark = ax.text(0, 0, arrow.mark, ha="center", va="center", size="x-small", bbox=box)
            for part in (shaft, head):
                part.set(clip_on=False, in_layout=False)
            self._parts.append((shaft, head, mark))
        self.set(zorder=0, in_layout=False)
        ax.add_artist(self)
        self._route()

    def draw(self, renderer: Any) -> None:
        self._route()

    def _route(self) -> None:
        to_screen, per_point = self._ax.transData, self._ax.figure.dpi / 72
        centres = to_screen.transform(self._positions) / per_point
        if np.array_equal(centres - centres[0], self._routed_for):
            return
        self._routed_for, to_data = centres - centres[0], to_screen.inverted()
        curves = route(self._arrows, centres, self._halves, self._loop)
        for arrow, curve, (shaft, head, mark) in zip(
            self._arrows, curves, self._parts, strict=True
        ):
            line, corners = (to_data.transform(each * per_point) for each in _headed(arrow, curve))
            shaft.set_data(*line.T)
            head.set_xy(corners)
            if mark is not None:
                mark.set_position(line[len(line) // 2])


def route(
    arrows: list[Arrow], centres: np.ndarray, halves: np.ndarray, loop: float
) -> list[np.ndarray]:
    """Give the points of each arrow, from its tail to its tip."""
    joining = [k for k, arrow in enumerate(arrows) if arrow.source != arrow.target]
    ends = np.array([arrows[k][:2] for k in joining], int).reshape(-1, 2)
    controls = _controls(ends, centres, halves)
    offsets = controls[:, None] - centres[ends]
    angles, ports = np.arctan2(offsets[..., 1], offsets[..., 0]), np.empty(offsets.shape)
    sizes = np.array([(arrows[k].width, arrows[k].head_width) for k in joining]).reshape(-1, 2)
    for node in np.unique(ends):
        own = ends == node
        ports[own] = centres[node] + _ports(angles[own], sizes[own] + _BETWEEN_ENDS, halves[node])
    curves = dict(zip(joining, _curves(ports[:, 0], controls, ports[:, 1]), strict=True))
    n_loops = Counter[int]()
    for k in sorted(set(range(len(arrows))) - set(joining), key=lambda k: arrows[k].mark):
        node = arrows[k].source
        angle = _free_side(angles[ends == node], centres[node] - centres.mean(axis=0))
        curves[k] = centres[node] + _loop(angle, halves[node], loop * (1 + 0.7 * n_loops[node]))
        n_loops[node] += 1
    return [curves[k] for k in range(len(arrows))]


def _curves(start: np.ndarray, control: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Give points on quadratic Bezier curves, by (curve, point, axis)."""
    start, control, end = (each[..., None, :] for each in (start, control, end))
    return (1 - _ALONG) ** 2 * start + 2 * _ALONG * (1 - _ALONG) * control + _ALONG**2 * end


def distances_to_boxes(points: np.ndarray, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """By (..., box). They are negative inside."""
    beyond = np.abs(points[..., None, :] - centres) - halves
    return np.linalg.norm(np.maximum(beyond, 0), axis=-1) + np.minimum(beyond.max(axis=-1), 0)


def _controls(ends: np.ndarray, centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """Bend each arrow as little as keeps it clear of other nodes, and of its pair's arrows."""
    pairs = Counter(map(frozenset, ends.tolist()))
    taken: dict[frozenset[int], list[np.ndarray]] = {pair: [] for pair in pairs}
    found = np.empty((len(ends), 2))
    for k, (source, target) in enumerate(ends.tolist()):
        along, pair = centres[target] - centres[source], frozenset((source, target))
        length, middle = math.hypot(*along) + 1e-9, (centres[source] + centres[target]) / 2
        controls = middle + 2 * _BENDS[:, None] * [along[1], -along[0]]
        cost = np.abs(_BENDS * length - 4.5 * (pairs[pair] > 1))
        for other in taken[pair]:
            cost += 10 * np.maximum(9 - np.linalg.norm(controls - other, axis=1) / 2, 0)
        if len(ends) <= _MOST_ROUTED:
            near = np.flatnonzero(np.linalg.norm(centres - middle, axis=1) < length + halves.max())
            curves = _curves(centres[source], controls, centres[target])
            gaps = distances_to_boxes(curves, centres[near], halves[near])
            is_own = np.isin(near, [source, target])
            cost += 10 * np.maximum(_CLEARANCE - gaps[..., ~is_own].min(axis=1), 0).sum(axis=1)
            is_seen = gaps[:, 1:, is_own].min(axis=2) > _GAP
            seen = (np.linalg.norm(np.diff(curves, axis=1), axis=2) * is_seen).sum(axis=1)
            cost += 3 * np.maximum(_SHORTEST - seen, 0)
        found[k] = controls[cost.argmin()]
        taken[pair].append(found[k])
    return found


def _outline(angles: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Give the points, in these directions, of a rounded box."""
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    return directions / np.linalg.norm(directions / half, 4, axis=-1, keepdims=True)


def _ports(angles: np.ndarray, sizes: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Place ends around a node, as near their own directions as their sizes let them be."""
    ahead = math.atan2(np.sin(angles).sum(), np.cos(angles).sum())
    turned = (angles - ahead + np.pi) % (2 * np.pi) - np.pi
    order = np.argsort(turned, kind="stable")
    # A crowd stands further off, where there is more room and ends need turn less.
    half = half + _GAP + min(max(sizes.sum() - 1.4 * half.sum(), 0) / 3, 14)
    outline = _outline(ahead + _TURNS, half)
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(outline, axis=0), axis=1)))
    # An end that meets the outline aslant takes more of it.
    steps = np.gradient(outline, axis=0)
    facing = np.abs(np.cos(ahead + _TURNS) * steps[:, 1] - np.sin(ahead + _TURNS) * steps[:, 0])
    lengths = np.cumsum(np.maximum(facing, 0.6 * np.gradient(lengths)))
    least = np.cumsum(sizes[order]) - sizes[order] / 2
    least *= min(0.8 * lengths[-1] / sizes.sum(), 1)
    places = least + isotonic_regression(np.interp(turned[order], _TURNS, lengths) - least).x
    places += max(-places[0], 0) - max(places[-1] - lengths[-1], 0)
    turned[order] = np.interp(places, lengths, _TURNS)
    return _outline(ahead + turned, half)


def _free_side(taken: np.ndarray, outward: np.ndarray) -> float:
    """Choose the direction of a node's loops: away from its arrows, and then from the middle."""
    nearest = np.cos(_TURNS[:, None] - taken).max(axis=1, initial=0.0)
    return float(_TURNS[np.argmax(np.cos(_TURNS - math.atan2(*outward[::-1])) - 3 * nearest)])


def _loop(angle: float, half: np.ndarray, radius: float) -> np.ndarray:
    """Give the part of a circle that lies outside a node, clockwise."""
    border = _outline(np.array(angle), half)
    normal = border**3 / half**4
    normal /= np.linalg.norm(normal)
    turns = math.atan2(*normal[::-1]) - _TURNS
    circle = border + radius * (0.9 * normal + np.column_stack([np.cos(turns), np.sin(turns)]))
    return circle[np.linalg.norm(circle / (half + _GAP), 4, axis=1) > 1]


def _headed(arrow: Arrow, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut a curve into a shaft and the corners of a head, which is at most 40% of it."""
    left = np.append(np.cumsum(np.linalg.norm(np.diff(curve[::-1], axis=0), axis=1))[::-1], 0)
    length = max(min(1.15 * arrow.head_width, 0.4 * left[0]), 1e-6)
    base, neck = (
        np.array([np.interp(-share * length, -left, axis) for axis in curve.T])
        for share in (1, 0.85)
    )
    aside = (curve[-1] - base)[::-1] * [1, -1] * arrow.head_width / 2 / length
    shaft = np.vstack([curve[left > length], neck])
    return shaft, np.array([base + aside, curve[-1], base - aside])
