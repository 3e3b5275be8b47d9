"""The nodes and lines of a drawn network: their sizes, names, colours and rings."""

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import Affine2D, offset_copy
from scipy.spatial.distance import squareform

from pymc_ggm.data import arguments
from pymc_ggm.data.messages import counted, listed, shown
from pymc_ggm.plots import canvas
from pymc_ggm.plots.canvas import circle
from pymc_ggm.summaries.networks import Communities
from pymc_ggm.summaries.verdicts import Weighed

Layout = str | Axes | Mapping[Hashable, Sequence[float]]

_SMALLEST_FONT, _LARGEST_FONT = 5.0, 11.0
_LONGEST_IN_A_RING, _LONGEST_WORDING = 4, 52
# The part of a ring's diameter that its hole takes.
_HOLE = 0.76
# Where there are no verdicts, a line is dashed below this probability.
_NEARLY_CERTAIN = 0.9
DASHES = (0, (2.5, 1.5))
_THINNEST = 0.5
_UNKNOWN_STRENGTH = 0.3


class Nodes(NamedTuple):
    """How nodes are drawn: as their names at this font size or, without room for that, as dots.

    ``boxes`` are the sizes that they need, as parts of the axes. ``diameter``, in points, is that
    of a dot or a ring; 0 for a name alone.
    """

    names: list[Hashable]
    labels: list[str]
    font_size: float | None
    boxes: np.ndarray
    diameter: float


def figure_side(n_nodes: int) -> float:
    """The inches that a network needs."""
    return float(np.clip(1.5 * np.sqrt(n_nodes), 5.5, 12))


def given_positions(layout: Any, names: list[Hashable]) -> np.ndarray | None:
    """The positions that ``layout=`` fixes; None if the edges are to decide."""
    layout = getattr(layout, "node_positions", layout)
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


def fit_nodes(ax: Axes, names: list[Hashable], labelled: bool | None, rings: bool = False) -> Nodes:
    """Choose the largest font at which the names cover a modest share of the axes."""
    room = canvas.size_in_points(ax)
    labels = canvas.labels(names)
    ems, ring = np.array([[0.62 * len(text) + 1.0, 1.9] for text in labels]), 0.0
    if rings and _fit_in_rings(labels):
        ems[:] = ring = max(ems[:, 0].max() - 0.3, 1.9) / _HOLE
    elif rings:
        ring = 2.4
        ems[:, 0], ems[:, 1] = np.maximum(ems[:, 0] - 0.6, ring), ring + 2.6
    font_size = min(
        np.sqrt((0.22 if rings else 0.16) * room.prod() / ems.prod(axis=1).sum()),
        _LARGEST_FONT if len(names) <= 50 else 9,
        0.55 * room[0] / ems[:, 0].max(),
    )
    if labelled is None:
        labelled = font_size >= _SMALLEST_FONT or len(names) <= 12
    if labelled:
        font_size = max(font_size, _SMALLEST_FONT)
        return Nodes(names, labels, font_size, ems * font_size / room, ring * font_size)
    diameter = np.clip(0.15 * np.sqrt(room.prod() / len(names)), 2, 9) * (2 if rings else 1)
    return Nodes(names, labels, None, np.tile(1.3 * diameter / room, (len(names), 1)), diameter)


def _fit_in_rings(labels: list[str]) -> bool:
    return max(map(len, labels)) <= _LONGEST_IN_A_RING


def draw_nodes(
    ax: Axes,
    nodes: Nodes,
    positions: np.ndarray,
    communities: Communities | None = None,
    shares: np.ndarray | None = None,
) -> None:
    """Draw nodes in their communities' colours, with rings that are filled to these shares."""
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    ax.set_axis_off()
    # The axes remember the layout, so that another plot can take it over.
    vars(ax)["node_positions"] = dict(zip(nodes.names, map(tuple, positions.tolist()), strict=True))
    is_dot = nodes.font_size is None and shares is None
    fills: list[Any] = [canvas.DARK if is_dot else "white"] * len(positions)
    if communities is not None:
        palette = _fills(communities, is_dot)
        fills = [palette[code] for code in communities.codes]
    x, y = positions.T
    if shares is not None:
        ax.scatter(x, y, s=nodes.diameter**2, color=canvas.PALE, linewidths=0, zorder=2.5)
        arcs = ax.scatter(x, y, s=nodes.diameter**2, color=canvas.DARK, linewidths=0, zorder=2.6)
        arcs.set_paths([_sector(share) for share in shares])
    if nodes.diameter:
        diameter = nodes.diameter * (1 if is_dot else _HOLE)
        ax.scatter(x, y, s=diameter**2, color=fills, linewidths=0, zorder=2.7)
    if nodes.font_size is None:
        return

    style = {"ha": "center", "va": "center", "color": "black", **canvas.LITERAL}
    if is_below := shares is not None and not _fit_in_rings(nodes.labels):
        drop = nodes.diameter / 2 + 0.7 * nodes.font_size
        figure = ax.get_figure(root=True)
        style["transform"] = offset_copy(ax.transData, figure, y=-drop, units="points")
    for text, position, fill in zip(nodes.labels, positions, fills, strict=True):
        box: dict[str, Any] | None = None
        if shares is None:
            box = {"boxstyle": "round,pad=0.3", "fc": fill, "ec": canvas.GREY, "lw": 0.6}
        elif is_below:
            box = {"boxstyle": "round,pad=0.1", "fc": "white", "alpha": 0.8, "lw": 0}
        ax.text(position[0], position[1], text, fontsize=nodes.font_size, bbox=box, **style)


def explain_names(
    ax: Axes, names: list[Hashable], wording: Any, communities: Communities | None
) -> None:
    """List beside a network what each of its names stands for, community by community."""
    if not isinstance(wording, Mapping | pd.Series):
        raise TypeError(f"wording must give a text by name, got {shown(wording)}.")
    texts = {
        arguments.node_position("wording", name, tuple(names)): text
        for name, text in wording.items()
    }
    codes = np.zeros(len(names), int) if communities is None else communities.codes
    fills = [(1.0, 1.0, 1.0)] if communities is None else _fills(communities, False)
    order, labels = sorted(texts, key=lambda node: (codes[node], node)), canvas.labels(names)
    lines = [textwrap.fill(f"{labels[node]}: {texts[node]}", _LONGEST_WORDING) for node in order]
    handles = [Patch(fc=fills[codes[node]], ec=canvas.GREY, lw=0.6) for node in order]
    n_lines = sum(1.3 + line.count("\n") for line in lines)
    font_size = float(
        np.clip(canvas.size_in_points(ax)[1] / max(n_lines, 1) / 1.15, _SMALLEST_FONT, 9)
    )
    # An inset holds it, since the axes' own legend explains the lines.
    beside = ax.inset_axes((1.0, 0, 0.001, 1))
    beside.set_axis_off()
    style: dict[str, Any] = {"fontsize": font_size, "handlelength": 0.8, "frameon": False}
    plt.setp(beside.legend(handles, lines, loc="center left", **style).texts, **canvas.LITERAL)


def explain_nodes(communities: Communities | None, rings: bool) -> list[Any]:
    """The entries of a legend for colours and rings."""
    handles: list[Any] = []
    if communities is not None:
        named = zip(_fills(communities, False), canvas.labels(communities.labels), strict=True)
        handles += [Patch(fc=fill, ec=canvas.GREY, lw=0.6, label=text) for fill, text in named]
    if rings:
        arc = MarkerStyle(Path.arc(-130, 90))
        style: dict[str, Any] = {"ls": "", "mfc": "none", "mec": canvas.DARK, "mew": 2, "ms": 9}
        handles.append(Line2D([], [], marker=arc, label="predictability (R²)", **style))
    return handles


def _fills(communities: Communities, is_dot: bool) -> list[tuple[float, ...]]:
    """Behind black text, colours are paler."""
    colours = np.array([to_rgb(each) for each in canvas.palette(len(communities.labels))])
    return list(map(tuple, colours if is_dot else 0.4 + 0.6 * colours))


def _sector(share: float) -> Path:
    """A part of a disc of diameter 1, clockwise from its top."""
    # Matplotlib takes an angle of 0 for a whole turn.
    wedge = Path.wedge(90 - 360 * max(share, 1e-6), 90)
    return wedge.transformed(Affine2D().scale(0.5))


class Lines(NamedTuple):
    """The edges or arrows to draw, in words too. ``keys`` explain solid lines and dashed ones."""

    kept: np.ndarray
    is_solid: np.ndarray
    caption: str
    keys: tuple[str, str]

    @classmethod
    def by_verdict(
        cls, weighed: Weighed, threshold: float | None, evidence: float, noun: str = "edge"
    ) -> "Lines":
        """The solid lines are those that the table calls present."""
        kept, is_present = weighed.shown(threshold, evidence), weighed.is_present(evidence)
        if threshold is not None:
            caption = f"{counted(kept.sum(), noun)} with probability above {threshold:g}"
            return cls(kept, is_present, caption, ("present", "not shown to be present"))
        n_more = (kept & ~is_present).sum()
        caption = f"{counted(is_present.sum(), noun)} present" + f", and {n_more} likely" * bool(
            n_more
        )
        return cls(kept, is_present, caption, ("present", "likely, but undecided"))

    @classmethod
    def by_probability(
        cls, probability: np.ndarray, threshold: float | None, noun: str, of_sign: bool
    ) -> "Lines":
        """Serve an enumeration or one subject, which have no verdicts."""
        threshold = 0.5 if threshold is None else threshold
        kept, rule = probability > threshold, f"with probability above {threshold:g}"
        rule = f"whose {threshold:.0%} interval excludes 0" if of_sign else rule
        keys = f"probability ≥ {_NEARLY_CERTAIN}", f"probability < {_NEARLY_CERTAIN}"
        return cls(
            kept, probability >= _NEARLY_CERTAIN, f"{counted(kept.sum(), noun)} {rule}", keys
        )


class Ink(NamedTuple):
    """The size that gets the ``widest`` line (NaN if sizes are unknown), and the least opacity."""

    strongest: float
    widest: float
    faintest: float

    @classmethod
    def suiting(cls, ax: Axes, n_nodes: int, sizes: np.ndarray, n_lines: int) -> "Ink":
        """The more lines a node has, the more the weak ones fade."""
        strongest = float(np.maximum(np.abs(sizes).max(initial=0), 0.3))
        widest = np.clip(canvas.size_in_points(ax).min() / np.sqrt(n_nodes) / 16, 1.5, 7)
        faintest = np.clip(0.6 * n_nodes / max(n_lines, 1), 0.1, 0.7)
        return cls(strongest, float(widest), float(faintest))

    def strength(self, sizes: np.ndarray) -> np.ndarray:
        """From 0 to 1."""
        return np.nan_to_num(np.minimum(np.abs(sizes) / self.strongest, 1), nan=_UNKNOWN_STRENGTH)

    def width(self, sizes: np.ndarray) -> np.ndarray:
        return _THINNEST + self.strength(sizes) * (self.widest - _THINNEST)

    def opacity(self, sizes: np.ndarray) -> np.ndarray:
        depth = np.minimum(self.strength(sizes) / 0.6, 1) ** 1.5
        return self.faintest + (1 - self.faintest) * depth


def affinity(kept: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Give `place_nodes` its matrix, from values along the upper triangle by row."""
    return squareform(np.where(kept, np.maximum(strength, 0.01), 0))


def segments(positions: np.ndarray, pairs: np.ndarray) -> list[np.ndarray]:
    """The lines of pairs, given by their places along the upper triangle."""
    return list(positions[np.column_stack(np.triu_indices(len(positions), 1))[pairs]])


def draw_lines(
    ax: Axes,
    positions: np.ndarray,
    kept: np.ndarray,
    sizes: np.ndarray,
    is_solid: np.ndarray,
    ink: Ink,
    colours: tuple[str, str] = (canvas.BLUE, canvas.VERMILION),
) -> None:
    """Draw the kept pairs, the strongest on top, in the colours for positive and for negative."""
    pairs = np.flatnonzero(kept)
    pairs = pairs[np.argsort(ink.strength(sizes[pairs]), kind="stable")]
    sizes, is_solid = sizes[pairs], is_solid[pairs]
    opacity = ink.opacity(sizes)
    hues = np.where(np.isnan(sizes), canvas.DARK, np.where(sizes < 0, colours[1], colours[0]))
    lines = LineCollection(
        segments(positions, pairs),
        colors=[to_rgba(*each) for each in zip(hues, opacity, strict=True)],
        linewidths=ink.width(sizes),
        linestyles=["solid" if each else DASHES for each in is_solid] or "solid",
    )
    ax.add_collection(lines)


def sample_line(text: str, colour: Any, width: float = 2, dashed: bool = False) -> Line2D:
    """An entry of a legend."""
    style: Any = DASHES if dashed else "solid"
    return Line2D([], [], color=colour, lw=width, ls=style, solid_capstyle="butt", label=text)


def explain_lines(ink: Ink, lines: Lines | None, size_name: str = "partial corr.") -> list[Line2D]:
    """The entries of a legend for signs, sizes and certainty."""
    handles = []
    if not np.isnan(ink.strongest):
        handles += [sample_line("positive", canvas.BLUE), sample_line("negative", canvas.VERMILION)]
        for size in np.round([ink.strongest, ink.strongest / 3], 1):
            colour = to_rgba(canvas.DARK, float(ink.opacity(size)))
            handles.append(sample_line(f"|{size_name}| {size:.1f}", colour, float(ink.width(size))))
    if lines is not None:
        handles += map(sample_line, lines.keys, [canvas.DARK] * 2, (2, 2), (False, True))
    return handles
