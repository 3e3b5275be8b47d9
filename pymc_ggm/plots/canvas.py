"""What plots share: axes, colours, labels and legends."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D

from pymc_ggm.data.messages import shown

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DARK, GREY, PALE = "#333333", "#999999", "#D9D9D9"
_COMMUNITY_COLOURS = (ORANGE, "#56B4E9", GREEN, "#CC79A7", "#8C6D31", GREY, BLUE, VERMILION)

# For text that holds the user's names, in which a dollar sign must not start a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
SMALLEST_FONT, _LONGEST_LABEL = 5.0, 24


def labels(names: Iterable[Hashable]) -> list[str]:
    """Each name on one line; a long one loses its middle, unless that is what sets it apart."""
    whole = [" ".join(str(name).split()) for name in names]
    half = _LONGEST_LABEL // 2
    short = [
        f"{text[:half]}…{text[1 - half :]}" if len(text) > _LONGEST_LABEL else text
        for text in whole
    ]
    uses = Counter(short)
    return [brief if uses[brief] == 1 else text for brief, text in zip(short, whole, strict=True)]


def pair_labels(names: Iterable[Hashable], first: Iterable, second: Iterable) -> list[str]:
    """Edges by the names at their ends."""
    texts = labels(names)
    return [f"{texts[one]} – {texts[other]}" for one, other in zip(first, second, strict=True)]


def palette(size: int) -> np.ndarray:
    """RGB colours for communities, apart from those of lines for as long as there are others."""
    if size <= len(_COMMUNITY_COLOURS):
        return to_rgba_array(_COMMUNITY_COLOURS)[:size, :3]
    # Darkened, since the middle of this scale is too faint on white.
    return 0.8 * plt.get_cmap("turbo")(np.linspace(0.05, 0.95, size))[:, :3]


def one_panel(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The user's axes, or new ones in a figure of this many inches."""
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, got {shown(ax)}.")
    return panels(ax, 1, size, 1)[0]


def panels(ax: Any, count: int, size: tuple[float, float], columns: int, gap: float = 0.3) -> Any:
    """An array of axes in a grid: the user's, parts of the user's single one, or new ones.

    `size` is that of one new panel in inches; `gap` is the share of a part that is left free for
    its ticks and titles. Only the two sides that carry ticks have a frame.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if ax is None:
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        ax = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    elif isinstance(ax, Axes) and count > 1:
        ax.set_axis_off()
        step = 1 / np.array([columns - gap, rows - gap])
        corners = (step * [place % columns, rows - 1 - place // columns] for place in range(count))
        ax = [ax.inset_axes((*corner, *step * (1 - gap))) for corner in corners]
    axes = np.ravel(ax)
    if len(axes) < count or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(f"ax must be one matplotlib Axes or {count} of them, got {shown(ax)}.")
    for spare in axes[count:]:
        spare.set_axis_off()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def size_in_points(ax: Axes) -> np.ndarray:
    """The width and height that the axes have now."""
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def fits(ax: Axes, n_characters: int) -> bool:
    """Whether so much text in the usual font is no wider than the axes."""
    return bool(0.6 * plt.rcParams["font.size"] * n_characters <= size_in_points(ax)[0])


def set_title(ax: Axes, *phrases: str) -> None:
    """Put the phrases on one line or, if the axes are too narrow, on one each."""
    phrases = tuple(filter(None, phrases))
    separator, size = (", ", "medium") if fits(ax, len(", ".join(phrases))) else (",\n", "small")
    ax.set_title(separator.join(phrases), fontsize=size, **LITERAL)


def key(text: str, colour: Any = DARK, lw: float = 2, **style: Any) -> Line2D:
    """An entry of a legend."""
    return Line2D([], [], color=colour, solid_capstyle="butt", label=text, lw=lw, **style)


def explain(axes: Any, keys: list, own_figure: bool, columns: int = 3, drop: float = 0) -> None:
    """Put one legend under our own figure, or else under the middle panel.

    There it is lower by the share `drop` of that panel's height.
    """
    texts, owner = [str(each.get_label()) for each in keys], axes[len(axes) // 2]
    style = {"loc": "upper center", "bbox_to_anchor": (0.5, -drop), "ncols": columns}
    if own_figure:
        owner, width = owner.figure, 45 + 5 * max(map(len, texts), default=0)
        columns = max(int(owner.get_figwidth() * 72 / width), 1)
        style = {"loc": "outside lower center", "ncols": columns}
    if keys:
        style |= {"columnspacing": 1, "frameon": False, "fontsize": "small"}
        legend = owner.legend(keys, texts, **style)
        plt.setp(legend.texts, **LITERAL)
