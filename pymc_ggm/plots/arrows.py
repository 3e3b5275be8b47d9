"""Arrows between nodes, routed so that none grazes a third node.

Lengths are in points, which are known only when a figure is drawn.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.patches import Polygon
from matplotlib.transforms import Affine2D
from scipy.optimize import isotonic_regression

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


class Arrows(Artist):
    """Puts a shaft and a head for each arrow on the axes, and routes them before each drawing."""

    def __init__(self, ax: Any, arrows: list[Arrow], positions: Any, halves: Any, loop: float):
        """``halves`` are half the sizes of the nodes' boxes, and ``loop`` is a loop's radius."""
        super().__init__()
        self._ax, self._arrows, self._parts = ax, arrows, []
        self._positions, self._sizes = positions, (halves, loop)
        in_points = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans
        free = {"transform": in_points, "clip_on": False, "in_layout": False}
        box = {"boxstyle": "circle,pad=0.1", "fc": "white", "lw": 0}
        for _, _, width, colour, dashes, mark in arrows:
            line = {"c": colour, "lw": width, "ls": dashes, "solid_capstyle": "butt", "zorder": 1}
            head = ax.add_patch(Polygon(np.zeros((3, 2)), fc=colour, lw=0, zorder=1.5, **free))
            text = ax.text(0, 0, mark, ha="center", va="center", size="x-small", bbox=box, **free)
            self._parts.append((ax.plot([], [], **line, **free)[0], head, text))
        ax.add_artist(self).set(zorder=0, in_layout=False)

    def draw(self, renderer: Any) -> None:
        centres = self._ax.transData.transform(self._positions) * 72 / self._ax.figure.dpi
        curves = route(self._arrows, centres, *self._sizes)
        for arrow, curve, parts in zip(self._arrows, curves, self._parts, strict=True):
            (shaft, head, text), (line, corners) = parts, _headed(arrow, curve)
            shaft.set_data(*line.T)
            head.set_xy(corners)
            text.set_position(line[len(line) // 2])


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
        # A node's loops point away from its arrows, and then from the middle.
        nearest = np.cos(_TURNS[:, None] - angles[ends == node]).max(axis=1, initial=0.0)
        outward = math.atan2(*(centres[node] - centres.mean(axis=0))[::-1])
        angle = _TURNS[np.argmax(np.cos(_TURNS - outward) - 3 * nearest)]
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
