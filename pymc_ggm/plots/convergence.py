"""Whether the estimates settled, and whether the chains agree."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from pymc_ggm.plots import canvas
from pymc_ggm.posterior.base import Result
from pymc_ggm.posterior.read import read_posterior, read_saem


def plot_saem(result: Any, *, ax: Any = None) -> Any:
    """Draw the paths of tau and r through the iterations of SAEM, one line for each start.

    Parameters
    ----------
    result : InferenceData, DataTree, or what `saem` returns
        A fit must have estimated tau or r, as it does with ``graphs="decomposable"``.
    ax : matplotlib.axes.Axes or array of them, optional
        Two, or a single one to divide. By default a new figure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, or `ax` if it was given
    """
    path = read_saem(result)
    parameters = [name for name in ("tau", "r") if name in path and path[name].notnull().any()]
    axes = canvas.panels(ax, len(parameters), (5, 3.6), columns=2)
    for panel, name in zip(axes, parameters, strict=True):
        _draw_path(panel, path, name)
    return np.array(axes) if ax is None else ax


def plot_chain_agreement(
    result: Result, *, var_name: str | None = None, ax: Axes | None = None, group: Hashable = None
) -> Axes:
    """Draw each chain's edge probabilities against those of all chains together.

    Chains that agree lie on the diagonal. The edge on which they differ most is named. A single
    chain's two halves are compared instead.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    var_name : str, optional
        The graph to look at, if the model has several.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    matplotlib.axes.Axes
    """
    graphs = read_posterior(result, group, var_name).graphs
    labels, part = [f"chain {label}" for label in graphs.chain_labels], "chain"
    if graphs.n_chains == 1:
        if graphs.n_draws < 2:
            raise ValueError("result has a single draw, so there is nothing to compare.")
        labels, part = ["first half", "second half"], "half"
    codes, by_chain = graphs.by_chain()
    pooled, gaps = by_chain.mean(axis=0), np.ptp(by_chain, axis=0)

    ax = canvas.one_panel(ax, (5.2, 5.5))
    ax.plot([0, 1], [0, 1], color=canvas.GREY, linewidth=1, zorder=0)
    points = [
        ax.scatter(
            pooled,
            own,
            s=30 if len(codes) <= 100 else 12,
            marker=canvas.MARKERS[chain % len(canvas.MARKERS)],
            facecolors="none",
            edgecolors=canvas.COLOURS[chain % len(canvas.COLOURS)],
            linewidths=0.9,
            label=text,
            rasterized=len(codes) > 2000,
        )
        for chain, (text, own) in enumerate(zip(labels, by_chain, strict=True))
    ]
    title = [f"Largest gap: {gaps.max(initial=0):.2f}" if len(codes) else "No draw has an edge"]
    if gaps.any():
        worst = gaps.argmax()
        edge = canvas.pair_label(graphs.names, *divmod(int(codes[worst]), graphs.n_nodes))
        title.append(f"on {edge}")
        span = by_chain[:, worst].min(), by_chain[:, worst].max()
        ax.vlines(pooled[worst], *span, color="black", linewidth=1.2)
    canvas.set_title(ax, *title)
    limits = (-0.03, 1.03)
    ax.set(xlim=limits, ylim=limits)
    ax.set(xlabel="edge probability, all draws", ylabel=f"edge probability, one {part}")
    if len(labels) <= 8:
        canvas.legend_below(ax, points, columns=4, drop=0.15)
    canvas.open_frame(ax)
    return ax


def _draw_path(ax: Axes, path: xr.Dataset, name: str) -> None:
    iterations, values = path["iteration"].values, path[name].values
    drawn = values
    if f"{name}_by_start" in path and path.sizes["start"] > 1:
        drawn = path[f"{name}_by_start"].transpose("iteration", "start").values
        starts = ax.plot(iterations, drawn, color=canvas.GREY, linewidth=0.8)
        starts[0].set_label("each start")
    ax.plot(iterations, values, color=canvas.BLUE, linewidth=1.8, label="estimate")
    if drawn is not values:
        ax.legend(frameon=False, fontsize="small")
    if np.nanmax(drawn) > 10 * np.nanmin(drawn) > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        ax.yaxis.set_minor_formatter(NullFormatter())

    symbol = "τ" if name == "tau" else "r"
    remark = ""
    if name == "r" and _flag(path, "r_at_boundary", False):
        remark = " (at the boundary)"
    elif np.nanmax(drawn) == np.nanmin(drawn):
        remark = " (fixed)"
    elif not _flag(path, "settled", True):
        remark = " (not settled)"
    ax.set_title(f"{symbol} = {values[-1]:.3g}{remark}", fontsize="medium")
    ax.set(xlabel="iteration", ylabel=symbol)
    canvas.open_frame(ax)


def _flag(path: xr.Dataset, name: str, default: bool) -> bool:
    return bool(path[name] if name in path else path.attrs.get(name, default))
