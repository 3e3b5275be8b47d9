"""The parts of a drawn network: its nodes, and the lines between them."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, offset_copy

from pymc_ggm.data.arguments import choice, node_position
from pymc_ggm.data.messages import counted, listed, shown
from pymc_ggm.plots import canvas
from pymc_ggm.plots.canvas import BLUE, DARK, GREY, SMALLEST_FONT, VERMILION, key
from pymc_ggm.plots.layout import circle, fit_into, place_nodes
from pymc_ggm.summaries.networks import read_communities
from pymc_ggm.summaries.verdicts import Weighed

Layout = str | Axes | Mapping[Hashable, Sequence[float]]

DASHES, _DOTS = (0, (2.5, 1.5)), (0, (1, 1.5))
_LONGEST_IN_A_RING, _LONGEST_WORDING, _DIAMOND = 4, 52, 17.0
# The part of a ring's diameter that its hole takes.
_HOLE = 0.76
# Where there are no verdicts, a line is dashed below this probability.
_NEARLY_CERTAIN = 0.9
_THINNEST, _UNKNOWN_STRENGTH = 0.5, 0.3
# Smaller loadings are not drawn, but for each factor's few largest.
_SHOWN, _FEWEST = 0.3, 3


class Lines(NamedTuple):
    """The edges or arrows to draw, in words too. ``keys`` explain solid lines and dashed ones."""

    kept: np.ndarray
    is_solid: np.ndarray
    sizes: np.ndarray
    caption: str = ""
    keys: tuple[str, ...] = ()

    @classmethod
    def by_verdict(
        cls, of: Weighed, sizes: Any, threshold: Any, evidence: float, noun: str
    ) -> "Lines":
        """The solid lines are those that the table calls present."""
        kept, is_present = of.shown(threshold, evidence), of.is_present(evidence)
        if threshold is not None:
            caption = f"{counted(kept.sum(), noun)} with probability above {threshold:g}"
            return cls(kept, is_present, sizes, caption, ("present", "not shown to be present"))
        more = f", and {n_more} likely" if (n_more := (kept & ~is_present).sum()) else ""
        caption = f"{counted(is_present.sum(), noun)} present{more}"
        return cls(kept, is_present, sizes, caption, ("present", "likely, but undecided"))

    @classmethod
    def by_probability(cls, chances: np.ndarray, sizes: Any, threshold: Any, noun: str) -> "Lines":
        """Serve an enumeration, which has no verdicts and no sizes, or one subject's draws.

        A subject's effect is never exactly 0, so its chance is the largest probability whose
        equal-tailed interval excludes 0.
        """
        threshold = 0.5 if threshold is None else threshold
        kept, rule = chances > threshold, f"whose {threshold:.0%} interval excludes 0"
        rule = f"with probability above {threshold:g}" if np.isnan(sizes).all() else rule
        keys = f"probability ≥ {_NEARLY_CERTAIN}", f"probability < {_NEARLY_CERTAIN}"
        caption = f"{counted(kept.sum(), noun)} {rule}"
        return cls(kept, chances >= _NEARLY_CERTAIN, sizes, caption, keys)


class Picture:
    """Nodes on one layout, and one scale of lines, for any number of panels.

    The user's arguments are checked before there is a figure, and `arrange` then suits the picture
    to a panel. ``ends`` are those of every line that there could be. Nodes have rings that are
    filled to their ``shares``, and are tied to factors by the (factor, node) ``loadings``.
    """

    def __init__(self, names: tuple, layout: Any, labelled: bool | None, communities: Any = None):
        self.names, self.labels, self._labelled = names, canvas.labels(names), labelled
        self.side, self.ends = figure_side(len(names)), np.array(np.triu_indices(len(names), 1))
        self.shares: np.ndarray | None = None
        self.loadings = np.zeros((0, len(names)))
        self._given = _given_positions(layout, names)
        self._codes, self._communities = np.zeros(len(names), int), list[Hashable]()
        if communities is not None:
            self._codes, self._communities = read_communities(communities, names)
        self._fit_in_rings = max(map(len, self.labels)) <= _LONGEST_IN_A_RING

    def arrange(self, ax: Axes, lines: Sequence[Lines], margin: float = 0.0) -> None:
        """Size the nodes and the lines, and place the nodes with a margin in points around each."""
        room, n_nodes = canvas.size_in_points(ax), len(self.names)
        kept, sizes = np.array([each.kept for each in lines]), np.array([x.sizes for x in lines])
        self._size_nodes(room)
        # This size gets the widest line. The more lines a node has, the more the weak ones fade.
        self._strongest = float(np.maximum(np.abs(sizes).max(initial=0), 0.3))
        self.widest = float(np.clip(room.min() / np.sqrt(n_nodes) / 16, 1.5, 7))
        self.faintest = float(np.clip(0.6 * n_nodes / max(kept.sum(axis=1).max(), 1), 0.1, 0.7))
        loadings, boxes = np.abs(self.loadings), (self.boxes + margin) / room
        least = np.minimum(np.sort(loadings)[:, -_FEWEST:][:, :1], _SHOWN)
        self._ties = np.where(loadings >= least, loadings, 0)
        if self._given is not None:
            self.positions, weights = fit_into(self._given, boxes), self._ties**2
            self._factors = weights @ self.positions / weights.sum(axis=1, keepdims=True)
            return
        affinity = np.zeros((n_nodes + len(loadings),) * 2)
        strength = np.maximum(self._strength(sizes).mean(axis=0), 0.01) * kept.any(axis=0)
        np.maximum.at(affinity, tuple(self.ends), strength * np.not_equal(*self.ends))
        # Loose ties leave room around a factor, and let the edges decide which nodes lie closest.
        affinity[n_nodes:, :n_nodes] = self._ties / 3
        boxes = np.vstack([boxes, np.tile(1.6 * _DIAMOND / room, (len(loadings), 1))])
        places = place_nodes(np.maximum(affinity, affinity.T), boxes)
        self.positions, self._factors = places[:n_nodes], places[n_nodes:]

    def _size_nodes(self, room: np.ndarray) -> None:
        """Choose the largest font at which the names cover a modest share of the room, or dots.

        ``boxes`` are the points that the nodes need. The diameter is that of a dot or a ring.
        """
        n_nodes, rings = len(self.names), self.shares is not None
        ems, ring = np.array([[0.62 * len(text) + 1.0, 1.9] for text in self.labels]), 0.0
        if rings and self._fit_in_rings:
            ems[:] = ring = max(ems[:, 0].max() - 0.3, 1.9) / _HOLE
        elif rings:
            ring = 2.4
            ems[:, 0], ems[:, 1] = np.maximum(ems[:, 0] - 0.6, ring), ring + 2.6
        by_area = np.sqrt((0.22 if rings else 0.16) * room.prod() / ems.prod(axis=1).sum())
        font = min(by_area, 11 if n_nodes <= 50 else 9, 0.55 * room[0] / ems[:, 0].max())
        self.font = max(font, SMALLEST_FONT)
        self.boxes, self._diameter = ems * self.font, ring * self.font
        has_room = font >= SMALLEST_FONT or n_nodes <= 12
        if not (has_room if self._labelled is None else self._labelled):
            self._diameter = np.clip(0.15 * np.sqrt(room.prod() / n_nodes), 2, 9) * (1 + rings)
            self.boxes, self.font = np.full((n_nodes, 2), 1.3 * self._diameter), 0

    def _fills(self, is_dot: bool = False) -> np.ndarray:
        """Give each community's colour, which behind black text is paler."""
        if not self._communities:
            return to_rgba_array(DARK if is_dot else "white")
        colours = canvas.palette(len(self._communities))
        return colours if is_dot else 0.4 + 0.6 * colours

    def draw_nodes(self, ax: Axes, *title: str) -> None:
        canvas.set_title(ax, *title)
        ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
        ax.set_axis_off()
        # The axes remember the layout, so that another plot can take it over.
        places = list(map(tuple, self.positions.tolist()))
        vars(ax)["node_positions"] = dict(zip(self.names, places, strict=True))
        (x, y), area = self.positions.T, self._diameter**2
        fills = self._fills(is_dot=not self.font and self.shares is None)[self._codes]
        style: Any = {"bbox": {"boxstyle": "round,pad=0.3", "ec": GREY, "lw": 0.6}}
        if self.shares is not None:
            ax.scatter(x, y, s=area, color=canvas.PALE, linewidths=0, zorder=2.5)
            arcs = ax.scatter(x, y, s=area, color=DARK, linewidths=0, zorder=2.6)
            # They run clockwise from the top. Matplotlib takes an angle of 0 for a whole turn.
            wedges = (Path.wedge(90 - 360 * max(share, 1e-6), 90) for share in self.shares)
            arcs.set_paths([each.transformed(Affine2D().scale(0.5)) for each in wedges])
            area, style = area * _HOLE**2, {}
            if not self._fit_in_rings:
                drop, figure = self._diameter / 2 + 0.7 * self.font, ax.get_figure(root=True)
                style["transform"] = offset_copy(ax.transData, figure, y=-drop, units="points")
                style["bbox"] = {"boxstyle": "round,pad=0.1", "fc": "white", "alpha": 0.8, "lw": 0}
        if area:
            ax.scatter(x, y, s=area, color=fills, linewidths=0, zorder=2.7)
        style |= {"ha": "center", "va": "center", "color": "black", **canvas.LITERAL}
        for node, label in enumerate(self.labels if self.font else ()):
            if self.shares is None:
                style["bbox"]["fc"] = fills[node]
            ax.text(x[node], y[node], label, fontsize=self.font, **style)

    def _strength(self, sizes: Any) -> np.ndarray:
        return np.nan_to_num(np.minimum(np.abs(sizes) / self._strongest, 1), nan=_UNKNOWN_STRENGTH)

    def ink(self, sizes: np.ndarray, hues: tuple = (BLUE, VERMILION)) -> tuple[np.ndarray, ...]:
        """Give the widths of lines, and their colours: the hues for positive and for negative."""
        strength = self._strength(sizes)
        colours = to_rgba_array([*hues, DARK])[np.where(np.isnan(sizes), 2, sizes < 0)]
        colours[:, 3] = self.faintest + (1 - self.faintest) * np.minimum(strength / 0.6, 1) ** 1.5
        return _THINNEST + strength * (self.widest - _THINNEST), colours

    def draw_segments(self, ax: Axes, pairs: np.ndarray, **style: Any) -> None:
        ax.add_collection(LineCollection(list(self.positions[self.ends.T[pairs]]), **style))

    def draw_lines(self, ax: Axes, lines: Lines, hues: Any = (BLUE, VERMILION)) -> None:
        """Draw the kept pairs, the strongest on top."""
        order = np.argsort(np.abs(lines.sizes), kind="stable")
        pairs = order[lines.kept[order]]
        widths, colours = self.ink(lines.sizes[pairs], hues)
        styles = ["solid" if each else DASHES for each in lines.is_solid[pairs]] or "solid"
        self.draw_segments(ax, pairs, colors=colours, linewidths=widths, linestyles=styles)

    def draw_factors(self, ax: Axes) -> list[Any]:
        """Draw the factors, if there are any, and give the entries of a legend."""
        if not len(sizes := self.loadings[self._ties > 0]):
            return []
        factors, nodes = np.nonzero(self._ties)
        segments = np.stack([self._factors[factors], self.positions[nodes]], axis=1)
        colour: Any = GREY, float(np.clip(6 / np.sqrt(len(sizes)), 0.25, 0.7))
        styles = ["solid" if size > 0 else _DOTS for size in sizes]
        style: Any = {"color": colour, "lw": 2 * np.abs(sizes), "linestyles": styles, "zorder": 0.9}
        ax.add_collection(LineCollection(list(segments), **style))
        ax.plot(*self._factors.T, "D", ms=_DIAMOND, color=DARK, mew=0, zorder=3)
        for number, (x, y) in enumerate(self._factors, 1):
            ax.text(x, y, f"F{number}", c="white", size=8, ha="center", va="center", zorder=4)
        keys = [key("factor, and its loadings", colour, marker="D", mfc=DARK, mew=0)]
        return keys + [key("negative loading", colour, ls=_DOTS)] * bool((sizes < 0).any())

    def keys(self, lines: Lines, size_name: str = "partial corr.") -> list[Any]:
        """Give the entries of a legend for signs, sizes, certainty, communities and rings."""
        found: list[Any] = []
        if lines.kept.any() and not np.isnan(self._strongest):
            sizes = np.round([self._strongest, self._strongest / 3], 1)
            found += [key("positive", BLUE), key("negative", VERMILION)]
            for size, width, colour in zip(sizes, *self.ink(sizes, (DARK, DARK)), strict=True):
                found.append(key(f"|{size_name}| {size:.1f}", colour, lw=width))
        if lines.kept.any() and lines.keys:
            found += [key(lines.keys[0]), key(lines.keys[1], ls=DASHES)]
        for fill, text in zip(self._fills(), canvas.labels(self._communities), strict=False):
            found.append(Patch(fc=fill, ec=GREY, lw=0.6, label=text))
        if self.shares is not None:
            arc = Path.arc(-130, 90)
            found.append(key("predictability (R²)", marker=arc, ls="", mfc="none", mew=2, ms=9))
        return found

    def explain_names(self, ax: Axes, wording: Any) -> None:
        """List beside a network what each of its names stands for, community by community."""
        if not isinstance(wording, Mapping | pd.Series):
            raise TypeError(f"wording must give a text by name, got {shown(wording)}.")
        texts = {node_position("wording", name, self.names): text for name, text in wording.items()}
        order = sorted(texts, key=lambda node: (self._codes[node], node))
        lines = [textwrap.fill(f"{self.labels[k]}: {texts[k]}", _LONGEST_WORDING) for k in order]
        handles = [Patch(fc=fill, ec=GREY, lw=0.6) for fill in self._fills()[self._codes[order]]]
        n_lines = max(sum(1.3 + line.count("\n") for line in lines), 1)
        font = np.clip(canvas.size_in_points(ax)[1] / n_lines / 1.15, SMALLEST_FONT, 9)
        # An inset holds it, since the axes' own legend explains the lines.
        beside = ax.inset_axes((1.0, 0, 0.001, 1))
        beside.set_axis_off()
        style: dict[str, Any] = {"fontsize": font, "handlelength": 0.8, "frameon": False}
        plt.setp(beside.legend(handles, lines, loc="center left", **style).texts, **canvas.LITERAL)


def figure_side(n_nodes: int) -> float:
    """The inches that a network needs."""
    return float(np.clip(1.5 * np.sqrt(n_nodes), 5.5, 12))


def _given_positions(layout: Any, names: tuple) -> np.ndarray | None:
    """The positions that ``layout=`` fixes; None if the edges are to decide."""
    layout = getattr(layout, "node_positions", layout)
    if not isinstance(layout, Mapping):
        is_circle = choice("layout", layout, ["network", "circle"]) == "circle"
        return circle(len(names)) if is_circle else None
    if absent := [name for name in names if name not in layout]:
        raise ValueError(f"layout has no position for {listed(absent)}.")
    for name in names:
        if np.shape(place := layout[name]) != (2,) or not np.isfinite(place).all():
            raise ValueError(f"layout must give (x, y), got {shown(place)} for {shown(name)}.")
    return np.array([layout[name] for name in names], dtype=float)
