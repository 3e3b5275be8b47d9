"""Edge probabilities: as a heat map, and as the prior changes."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.special import expit, logit

from pymc_ggm.data import arguments
from pymc_ggm.data.arguments import Seed
from pymc_ggm.plots import canvas
from pymc_ggm.posterior.base import Curves, Result, reruns
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.summaries.edges import edge_probabilities
from pymc_ggm.summaries.sensitivity import follow_prior

_SMALLEST_FONT = 5.0
_ROOM_FOR_A_NUMBER = 22  # points
_MOST_CELLS = 300  # along a side
_NAMED_EDGES = 4


def plot_edge_probabilities(
    result: Result,
    *,
    order: str = "data",
    var_name: str | None = None,
    ax: Axes | None = None,
    group: Hashable = None,
) -> Axes:
    """Draw every pair's posterior probability as a heat map.

    Parameters
    ----------
    result : InferenceData, DataTree or ExactPosterior
        From `fit`, `pm.sample`, `load` or `exact_posterior`.
    order : {"data", "cluster"}
        The variables as they came, or with probable neighbours side by side.
    var_name : str, optional
        The graph to look at, if the model has several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure whose size suits the graph.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    arguments.choice("order", order, ["data", "cluster"])
    frame = edge_probabilities(read_posterior(result, group, var_name))
    n_nodes = len(frame)
    if order == "cluster":
        distances = np.maximum(1 - frame.to_numpy()[np.triu_indices(n_nodes, 1)], 0)
        clustered = leaves_list(linkage(distances, "average"))
        frame = frame.iloc[clustered, clustered]
    side = float(np.clip(4 + 0.08 * n_nodes, 5, 12))
    ax = canvas.one_panel(ax, (side + 1, side))
    cell = 0.85 * canvas.size_in_points(ax).min() / n_nodes

    values: np.ndarray = np.ma.masked_array(frame.to_numpy(), np.eye(n_nodes, dtype=bool))
    block = math.ceil(n_nodes / _MOST_CELLS)
    meaning = "edge probability"
    if block > 1:
        # With more cells than pixels, some edges would not be drawn at all.
        starts = np.arange(0, n_nodes, block)
        values = np.maximum.reduceat(np.maximum.reduceat(frame.to_numpy(), starts), starts, axis=1)
        meaning = f"largest {meaning} in {block} × {block} pairs"
    end = len(values) * block - 0.5
    image = ax.imshow(values, "Blues", vmin=0, vmax=1, interpolation="nearest", aspect="auto")
    image.set_extent((-0.5, end, end, -0.5))
    ax.set_facecolor(canvas.PALE)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label=meaning)

    stride = math.ceil(1.1 * _SMALLEST_FONT / cell)
    ticks = np.arange(0, n_nodes, 1 if stride == 1 else 2 * stride)
    labels = canvas.labels(frame.columns[ticks])
    font_size = np.clip(cell * n_nodes / len(ticks) / 1.1, _SMALLEST_FONT, 10)
    style = {"fontsize": font_size, **canvas.LITERAL}
    ax.set_xticks(ticks, labels, rotation=90 if max(map(len, labels)) * 7 > cell else 0, **style)
    ax.set_yticks(ticks, labels, **style)
    ax.tick_params(length=0 if len(ticks) == n_nodes else 2)
    ax.grid(False)
    if cell >= _ROOM_FOR_A_NUMBER:
        for row, column in np.argwhere(~np.ma.getmaskarray(values)):
            value = values[row, column]
            colour = "white" if value > 0.6 else "black"
            text = ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
            text.set_fontsize(min(cell / 3, 10))
    return ax


def plot_sensitivity(
    result: Result,
    *,
    tau: Iterable[float] | None = None,
    r: Iterable[float] | None = None,
    var_name: str | None = None,
    max_effort: float = 10.0,
    cores: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
    ax: Any = None,
    group: Hashable = None,
) -> Any:
    """Draw how each edge's probability moves with tau, and with r.

    The edges that move most are named, with bars of two Monte Carlo errors. `prior_sensitivity`
    says how the values are reached, and gives the table.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    tau, r : list of float, optional
        The values to try; an empty list leaves the panel out. By default tau and the odds of r go
        from a quarter of the value used to four times it, or as far as reweighting reaches.
    var_name : str, optional
        The graph to look at, if the model has several.
    max_effort, cores, random_seed, progressbar
        As in `fit`, for each new run.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each parameter, or a single one to divide. By default a new figure.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. All groups are sampled anew.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, or `ax` if it was given

    Raises
    ------
    ValueError
        If the prior has neither a single tau nor a single r.
    """
    posterior = read_posterior(result, group, var_name)
    with reruns(max_effort, cores, progressbar, random_seed) as rerun:
        found = follow_prior(posterior, tau, r, rerun)
    axes = canvas.panels(ax, len(found), (5.2, 4.8), columns=2)
    named = _most_moved(found.values(), posterior.names)
    for panel, (parameter, curves) in zip(axes, found.items(), strict=True):
        _draw_curves(panel, parameter, curves, named)
    return np.array(axes) if ax is None else ax


def _most_moved(found: Iterable[Curves], names: Sequence[Hashable]) -> dict[int, str]:
    """Label the pairs whose change goes furthest beyond the error bars, so not by noise."""
    changes = [
        (each.probability - 2 * each.mcse).max(axis=0, initial=0)
        - (each.probability + 2 * each.mcse).min(axis=0, initial=1)
        for each in found
        if len(each.values)
    ]
    first, second = np.triu_indices(len(names), 1)
    largest = np.max(changes or [np.zeros(len(first))], axis=0)
    pairs = np.argsort(-largest, kind="stable")[:_NAMED_EDGES]
    return {pair: canvas.pair_label(names, first[pair], second[pair]) for pair in pairs}


def _draw_curves(ax: Axes, parameter: str, curves: Curves, named: dict[int, str]) -> None:
    values, probability, bars = curves.values, curves.probability, 2 * curves.mcse
    if parameter == "tau":
        ax.set_xscale("log")
    else:
        ax.set_xscale("function", functions=(lambda r: logit(np.clip(r, 1e-12, 1 - 1e-12)), expit))
    ax.axvline(curves.used, color=canvas.DARK, linestyle=":", linewidth=1)
    ticks = _distinct_labels(values)
    ax.set_xticks(values, ticks, rotation=0 if canvas.fits(ax, len("   ".join(ticks))) else 45)
    ax.set_xticks([], minor=True)
    ax.set(ylim=(-0.03, 1.03), ylabel="edge probability")
    ax.set_xlabel(f"{'τ' if parameter == 'tau' else 'r'} (dotted: as used)")
    canvas.open_frame(ax)
    if not len(values):
        ax.set_title("Beyond the reach of the draws", fontsize="medium")
        return

    seen = np.flatnonzero(probability.max(axis=0) > 0.01)
    lines = [np.column_stack([values, probability[:, pair]]) for pair in seen]
    faintness = float(np.clip(60 / max(len(seen), 1), 0.12, 0.7))
    ax.add_collection(LineCollection(lines, colors=canvas.GREY, linewidths=0.8, alpha=faintness))
    for rank, (pair, text) in enumerate(named.items()):
        style: dict[str, Any] = {"color": canvas.COLOURS[rank], "marker": canvas.MARKERS[rank]}
        ax.errorbar(values, probability[:, pair], bars[:, pair], ms=5, label=text, **style)
    crossing = np.count_nonzero((probability > 0.5).any(axis=0) & (probability <= 0.5).any(axis=0))
    canvas.set_title(ax, f"Edges across 0.5: {crossing}", f"by {curves.method}")
    longest = max(map(len, named.values()))
    canvas.legend_below(
        ax, ax.containers[-len(named) :], columns=2 if canvas.fits(ax, 2 * longest) else 1, drop=0.2
    )


def _distinct_labels(values: np.ndarray) -> list[str]:
    """The values with as few digits as tell them apart, and apart from 1."""
    for digits in range(2, 10):
        labels = [f"{float(f'{value:.{digits}g}'):.10g}" for value in values]
        if len({*labels, "1"}) == len({*values, 1}):
            break
    return labels
