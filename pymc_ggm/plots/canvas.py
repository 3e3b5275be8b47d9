"""What plots share: axes, colours, labels, and the placing of nodes."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from scipy.sparse.csgraph import shortest_path

from pymc_ggm.data.messages import shown

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "#CC79A7", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
DARK, GREY, PALE = "#333333", "#999999", "#D9D9D9"

# For text that holds the user's names, in which a dollar sign must not start a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_LONGEST_LABEL = 24
_COMMUNITY_COLOURS = (ORANGE, "#56B4E9", GREEN, "#CC79A7", "#8C6D31", GREY, BLUE, VERMILION)
# Kamada and Kawai's layout keeps path lengths best, but takes minutes on a thousand nodes.
_MOST_FOR_PATH_LENGTHS = 250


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


def palette(size: int) -> list[str]:
    """Colours for communities, apart from those of lines for as long as there are others."""
    if size <= len(_COMMUNITY_COLOURS):
        return list(_COMMUNITY_COLOURS[:size])
    # Darkened, since the middle of this scale is too faint on white.
    return [to_hex(0.8 * each[:3]) for each in plt.get_cmap("turbo")(np.linspace(0.05, 0.95, size))]


def pair_label(names: Iterable[Hashable], first: int, second: int) -> str:
    """An edge by the names at its ends."""
    texts = labels(names)
    return f"{texts[first]} – {texts[second]}"


def one_panel(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The user's axes, or new ones in a figure of this many inches."""
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {shown(ax)}.")
    return ax


def panels(
    ax: Any, count: int, size: tuple[float, float], columns: int, gap: float = 0.3
) -> list[Axes]:
    """Axes for a grid of panels: the user's, parts of the user's single one, or new ones.

    `size` is that of one new panel in inches; `gap` is the share of a part that is left free for
    its ticks and titles.
    """
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if ax is None:
        figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    if isinstance(ax, Axes):
        if count == 1:
            return [ax]
        ax.set_axis_off()
        width, height = 1 / (columns - gap), 1 / (rows - gap)
        corners = (
            (place % columns * width, (rows - 1 - place // columns) * height)
            for place in range(count)
        )
        return [ax.inset_axes((x, y, width * (1 - gap), height * (1 - gap))) for x, y in corners]
    given = list(np.ravel(ax))
    if len(given) < count or not all(isinstance(each, Axes) for each in given):
        raise ValueError(f"ax must be one matplotlib Axes or {count} of them, got {shown(ax)}.")
    for spare in given[count:]:
        spare.set_axis_off()
    return given[:count]


def size_in_points(ax: Axes) -> np.ndarray:
    """The width and height that the axes have now."""
    return np.array(ax.bbox.size) * 72 / ax.figure.dpi


def fits(ax: Axes, n_characters: int) -> bool:
    """Whether so much text in the usual font is no wider than the axes."""
    return bool(0.6 * plt.rcParams["font.size"] * n_characters <= size_in_points(ax)[0])


def set_title(ax: Axes, *phrases: str) -> None:
    """Put the phrases on one line or, if the axes are too narrow, on one each."""
    phrases = tuple(filter(None, phrases))
    line = ", ".join(phrases)
    if fits(ax, len(line)):
        ax.set_title(line, fontsize="medium", **LITERAL)
    else:
        ax.set_title(",\n".join(phrases), fontsize="small", **LITERAL)


def legend_below(ax: Axes, handles: Sequence[Any], columns: int, drop: float) -> None:
    """Explain the labelled `handles` under the axes, lower by the share `drop` of their height."""
    _legend(ax, handles, loc="upper center", bbox_to_anchor=(0.5, -drop), ncols=columns)


def _legend(owner: Any, handles: Sequence[Any], **place: Any) -> None:
    texts = [str(handle.get_label()) for handle in handles]
    legend = owner.legend(handles, texts, columnspacing=1, frameon=False, fontsize="small", **place)
    plt.setp(legend.texts, **LITERAL)


def legend_for_all(axes: Sequence[Axes], handles: Sequence[Any], own_figure: bool) -> None:
    """Explain several panels once: under our own figure, or else under the middle panel."""
    if not own_figure:
        legend_below(axes[len(axes) // 2], handles, columns=3, drop=0.12 * axes[0].axison)
        return
    figure, longest = axes[0].figure, max(len(str(each.get_label())) for each in handles)
    columns = max(int(figure.bbox.width * 72 / figure.dpi / (45 + 5 * longest)), 1)
    _legend(figure, handles, loc="outside lower center", ncols=columns)


def open_frame(ax: Axes) -> None:
    """Leave only the two sides that carry ticks."""
    ax.spines[["top", "right"]].set_visible(False)


def place_nodes(affinity: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Positions in the unit square, for nodes whose boxes have the (p, 2) sizes in that square.

    `affinity` is 0 for a pair without an edge, and up to 1 for one that should lie closest.
    Isolated nodes go in rows at the bottom, where they take the least room from the rest.
    """
    linked = affinity.any(axis=0)
    positions = np.empty((len(affinity), 2))
    if not linked.any() and len(affinity) <= 12:
        return fit_into(circle(len(affinity)), boxes)
    floor = 0.0
    if not linked.all():
        positions[~linked], floor = _shelves(boxes[~linked], 0.5 if linked.any() else 1.0)
    if linked.any():
        room = np.array([1, 1 - floor])
        inner = boxes[linked] / room
        among = affinity[np.ix_(linked, linked)]
        spread = fit_into(_spread(among), inner)
        separate = _separate(spread, inner, np.argwhere(np.triu(among)))
        positions[linked] = separate * room + [0, floor]
    else:
        positions[:, 1] += (1 - floor) / 2
    return positions


def circle(n_nodes: int) -> np.ndarray:
    """Points clockwise from the top of a circle."""
    angles = 2 * np.pi * np.arange(n_nodes) / n_nodes + (np.pi / 2 if n_nodes == 2 else 0)
    return np.column_stack([np.sin(angles), np.cos(angles)])


def fit_into(points: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Move and stretch points until their boxes fill the unit square; a line stays a line."""
    if np.abs(points - 0.5).max() < 0.499 and np.ptp(points, axis=0).max() > 0.5:
        # They fill it already, as those of an earlier plot do.
        return points
    centred = points - (points.max(axis=0) + points.min(axis=0)) / 2
    extent = np.ptp(points, axis=0)
    extent = np.maximum(extent, max(extent.max() / 2, 1e-12))
    return 0.5 + centred / extent * np.maximum(1 - boxes.max(axis=0), 0.3)


def _spread(affinity: np.ndarray) -> np.ndarray:
    graph = nx.from_numpy_array(affinity.astype(float))
    start = nx.spring_layout(graph, seed=0)
    if len(graph) > _MOST_FOR_PATH_LENGTHS:
        return np.array([start[node] for node in graph])
    lengths = shortest_path(_edge_lengths(affinity))
    # Separate components keep a moderate distance, which lets small ones fill the gaps.
    apart = max(2.0, 1.2 * lengths[np.isfinite(lengths)].mean(), math.sqrt(len(graph)) / 2)
    distances = {
        node: dict(enumerate(np.where(np.isfinite(row), row, apart)))
        for node, row in enumerate(lengths)
    }
    found = nx.kamada_kawai_layout(graph, dist=distances, pos=start)
    points = np.array([found[node] for node in graph])
    points -= points.mean(axis=0)
    # The long axis lies flat, whatever the start was.
    return points @ np.linalg.svd(points)[2].T


def _edge_lengths(affinity: np.ndarray) -> np.ndarray:
    """A node's strongest edge is about 1 long, and weak ones are too long to be short cuts.

    An edge is shorter still if random walks from its ends meet, as they do inside a cluster.
    """
    best = affinity.max(axis=0)
    relative = affinity / np.sqrt(np.outer(best, best))
    steps = relative**2 + np.eye(len(best))
    visits = np.linalg.matrix_power(steps / steps.sum(axis=1, keepdims=True), 3)
    visits /= np.linalg.norm(visits, axis=1, keepdims=True)
    lengths = (1.6 - 1.3 * visits @ visits.T) / np.maximum(relative, 0.15) ** 0.7
    return np.where(affinity > 0, lengths / np.median(lengths[relative > 0.7]), 0)


def _shelves(boxes: np.ndarray, most_height: float) -> tuple[np.ndarray, float]:
    """Centred rows of boxes, and the height that they take."""
    width, height = boxes.max(axis=0) * [1.1, 1.3]
    per_row = max(1, int(1 / width))
    n_rows = math.ceil(len(boxes) / per_row)
    height = min(height, most_height / (n_rows + 1))
    row, column = np.divmod(np.arange(len(boxes)), per_row)
    in_row = np.bincount(row)[row]
    points = [0.5 + (column - (in_row - 1) / 2) * width, (n_rows - row - 0.5) * height]
    return np.column_stack(points), (n_rows + 1) * height


def _separate(points: np.ndarray, boxes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Push boxes off the edges of others, and apart until an edge between them can be seen."""
    if len(points) > _MOST_FOR_PATH_LENGTHS:
        return points
    # Nodes with the same neighbours can start at one spot.
    points = points + np.random.default_rng(0).normal(scale=1e-4, size=points.shape)
    air = np.clip(math.sqrt(0.3 / boxes.prod(axis=1).sum()), 1, 2.2)
    reach = (boxes[:, None] + boxes) / 2 + (air - 1) * boxes[:, 1].max()
    for step in range(300):
        push = _off_boxes(points, reach)
        # In a dense graph no place is free of edges, and in any the boxes have the last word.
        if step < 100 and len(edges) <= max(6 * len(points), 30):
            push += _off_edges(points, boxes, edges)
        if np.abs(push).max() < 2e-4:
            break
        points = np.clip(points + 0.3 * push, boxes / 2, np.maximum(1 - boxes / 2, 0.5))
    return points


def _off_boxes(points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    offset = points[:, None] - points
    distance = np.abs(offset / reach).max(axis=2)
    np.fill_diagonal(distance, 1)
    return np.einsum("ij,ijk->ik", np.maximum(1 / distance - 1, 0), offset)


def _off_edges(points: np.ndarray, boxes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A line that passes behind a box looks like two edges of that node."""
    start, along = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    length = np.maximum(np.linalg.norm(along, axis=1), 1e-9)
    normal = along[:, ::-1] * [-1, 1] / length[:, None]
    share = (points @ along.T - (start * along).sum(axis=1)) / length**2
    aside = points @ normal.T - (start * normal).sum(axis=1)
    depth = np.maximum(0.6 * boxes @ np.abs(normal).T - np.abs(aside), 0)
    force = np.sign(aside) * depth * ((share > 0.01) & (share < 0.99))
    push = force @ normal
    for end, part in enumerate([1 - share, share]):
        np.subtract.at(push, edges[:, end], (force * part).sum(axis=0)[:, None] * normal)
    return push
