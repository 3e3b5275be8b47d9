"""The edges of a drawn network. Ink follows the size of a partial correlation."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D

from pymc_ggm.plots import canvas

# Below this probability a line is dashed.
NEARLY_CERTAIN = 0.9

_DASHES = (0, (2.5, 1.5))
_THINNEST = 0.5
_UNKNOWN_STRENGTH = 0.3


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
        return (
            self.faintest + (1 - self.faintest) * np.minimum(self.strength(sizes) / 0.6, 1) ** 1.5
        )


def affinity(n_nodes: int, kept: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """Give `place_nodes` its matrix, from values along the upper triangle by row."""
    upper = np.zeros((n_nodes, n_nodes))
    upper[np.triu_indices(n_nodes, 1)] = np.where(kept, np.maximum(strength, 0.01), 0)
    return upper + upper.T


def segments(positions: np.ndarray, pairs: np.ndarray) -> list[np.ndarray]:
    """The lines of pairs, given by their places along the upper triangle."""
    return list(positions[np.column_stack(np.triu_indices(len(positions), 1))[pairs]])


def draw_lines(
    ax: Axes,
    positions: np.ndarray,
    kept: np.ndarray,
    sizes: np.ndarray,
    probability: np.ndarray,
    ink: Ink,
    colours: tuple[str, str] = (canvas.BLUE, canvas.VERMILION),
) -> None:
    """Draw the kept pairs, the strongest on top, in the colours for positive and for negative."""
    pairs = np.flatnonzero(kept)
    pairs = pairs[np.argsort(ink.strength(sizes[pairs]), kind="stable")]
    sizes, probability = sizes[pairs], probability[pairs]
    opacity = ink.opacity(sizes) * (0.4 + 0.6 * probability)
    hues = np.where(np.isnan(sizes), canvas.DARK, np.where(sizes < 0, colours[1], colours[0]))
    lines = LineCollection(
        segments(positions, pairs),
        colors=[to_rgba(*each) for each in zip(hues, opacity, strict=True)],
        linewidths=ink.width(sizes),
        linestyles=[(_DASHES if each < NEARLY_CERTAIN else "solid") for each in probability]
        or "solid",
    )
    ax.add_collection(lines)


def sample_line(text: str, colour: Any, width: float = 2, dashed: bool = False) -> Line2D:
    """An entry of a legend."""
    style: Any = _DASHES if dashed else "solid"
    return Line2D([], [], color=colour, lw=width, ls=style, solid_capstyle="butt", label=text)


def explain_lines(ink: Ink, dashes: bool) -> list[Line2D]:
    """The entries of a legend for signs, sizes and certainty."""
    handles = []
    if not np.isnan(ink.strongest):
        handles += [sample_line("positive", canvas.BLUE), sample_line("negative", canvas.VERMILION)]
        sizes = np.round([ink.strongest, ink.strongest / 3], 1)
        handles += [
            sample_line(f"|partial corr.| {size:.1f}", to_rgba(canvas.DARK, opacity), width)
            for size, opacity, width in zip(
                sizes, ink.opacity(sizes), ink.width(sizes), strict=True
            )
        ]
    if dashes:
        handles += [
            sample_line(f"probability ≥ {NEARLY_CERTAIN}", canvas.DARK),
            sample_line(f"probability < {NEARLY_CERTAIN}", canvas.DARK, dashed=True),
        ]
    return handles
