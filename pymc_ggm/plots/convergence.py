"""Whether a run can be trusted: its estimates, its chains, and how far its prior matters."""

from collections.abc import Hashable, Iterable
from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import NullFormatter
from scipy.special import expit, logit

from pymc_ggm.data.arguments import Seed
from pymc_ggm.data.messages import Cure
from pymc_ggm.inference.mixing import batch_totals
from pymc_ggm.plots import canvas
from pymc_ggm.posterior.base import Curves
from pymc_ggm.posterior.read import Result, read_posterior
from pymc_ggm.results.container import read_dataset
from pymc_ggm.summaries.edges import follow_prior

_SYMBOLS, _NAMED_EDGES = {"tau": "τ", "r": "r"}, 4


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
    path = getattr(result, "trajectory", result)
    path = path if isinstance(path, xr.Dataset) else read_dataset(result, "saem")
    if "iteration" not in path.dims:
        raise ValueError(
            f"result has no SAEM path. Only a fit with {Cure(graphs='decomposable')} and tau or r "
            "left to estimate has one, and what saem returns. On all graphs tau and r are drawn: "
            "see result.posterior."
        )
    parameters = [name for name in _SYMBOLS if name in path and path[name].notnull().any()]
    axes, flags = canvas.panels(ax, len(parameters), (5, 3.6), columns=2), {**path.attrs, **path}
    for panel, name in zip(axes, parameters, strict=True):
        iterations, drawn, starts = path["iteration"], path[name], []
        if f"{name}_by_start" in path and path.sizes["start"] > 1:
            drawn = path[f"{name}_by_start"].transpose("iteration", "start")
            starts = panel.plot(iterations, drawn, color=canvas.GREY, linewidth=0.8)
        (line,) = panel.plot(iterations, path[name], color=canvas.BLUE, linewidth=1.8)
        if starts:
            panel.legend([starts[0], line], ["each start", "estimate"], frameon=False)
        if drawn.max() > 10 * drawn.min() > 0:
            panel.set_yscale("log")
            panel.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        remarks = {
            " (at the boundary)": name == "r" and flags.get("r_at_boundary"),
            " (fixed)": drawn.max() == drawn.min(),
            " (not settled)": not flags.get("settled", True),
        }
        remark = next((text for text, applies in remarks.items() if applies), "")
        canvas.set_title(panel, f"{_SYMBOLS[name]} = {path[name].values[-1]:.3g}{remark}")
        panel.set(xlabel="iteration", ylabel=_SYMBOLS[name])
    return axes if ax is None else ax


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
    lists, batches, half = graphs.edge_lists, graphs.batches, graphs.n_draws // 2
    labels, part = [f"chain {label}" for label in graphs.chain_labels], "chain"
    if graphs.n_chains == 1:
        if not half:
            raise ValueError("result has a single draw, so there is nothing to compare.")
        lists, batches = lists[0, -2 * half :].reshape(2, half, -1), None
        labels, part = ["first half", "second half"], "half"
    codes, counts, lengths = batch_totals(lists, batches)
    by_chain = counts.sum(axis=1, dtype=float) / lengths.sum()
    pooled, gaps = by_chain.mean(axis=0), np.ptp(by_chain, axis=0)

    ax = canvas.one_panel(ax, (5.2, 5.5))
    ax.plot([0, 1], [0, 1], color=canvas.GREY, linewidth=1, zorder=0)
    style: Any = {"s": 30 if len(codes) <= 100 else 12, "rasterized": len(codes) > 2000}
    parts = zip(labels, by_chain, cycle(canvas.MARKERS), cycle(canvas.COLOURS))
    points = [
        ax.scatter(pooled, own, marker=marker, fc="none", ec=colour, lw=0.9, label=text, **style)
        for text, own, marker, colour in parts
    ]
    title = [f"Largest gap: {gaps.max(initial=0):.2f}" if len(codes) else "No draw has an edge"]
    if gaps.any():
        own, ends = by_chain[:, gaps.argmax()], np.divmod(codes[[gaps.argmax()]], graphs.n_nodes)
        title.append(f"on {canvas.pair_labels(graphs.names, *ends)[0]}")
        ax.vlines(own.mean(), own.min(), own.max(), color="black", linewidth=1.2)
    canvas.set_title(ax, *title)
    ax.set(xlim=(-0.03, 1.03), xlabel="edge probability, all draws")
    ax.set(ylim=(-0.03, 1.03), ylabel=f"edge probability, one {part}")
    canvas.explain([ax], points if len(points) <= 8 else [], False, columns=4, drop=0.15)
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
    found = follow_prior(posterior, tau, r, max_effort, cores, random_seed, progressbar)
    # The named pairs are those whose change goes furthest beyond the error bars, so not by noise.
    paths, change = {}, np.full_like(posterior.pair_probabilities()[0], -1)
    for name, curves in found.items():
        drawn = [each.pair_probabilities() for each in curves.posteriors]
        paths[name] = chances, errors = np.reshape(drawn, (-1, 2, len(change))).swapaxes(0, 1)
        highest = (chances - 2 * errors).max(axis=0, initial=0)
        change = np.maximum(change, highest - (chances + 2 * errors).min(axis=0, initial=1))
    pairs = np.argsort(-change, kind="stable")[:_NAMED_EDGES]
    ends = np.array(np.triu_indices(len(posterior.names), 1))[:, pairs]
    named = dict(zip(pairs, canvas.pair_labels(posterior.names, *ends), strict=True))
    axes = canvas.panels(ax, len(found), (5.2, 4.8), columns=2)
    for panel, name in zip(axes, found, strict=True):
        _draw_curves(panel, name, found[name], paths[name], named)
    return axes if ax is None else ax


def _draw_curves(ax: Axes, parameter: str, curves: Curves, paths: Any, named: dict) -> None:
    values, (chances, errors) = curves.values, paths
    if parameter == "tau":
        ax.set_xscale("log")
    else:
        ax.set_xscale("function", functions=(lambda r: logit(np.clip(r, 1e-12, 1 - 1e-12)), expit))
    ax.axvline(curves.used, color=canvas.DARK, linestyle=":", linewidth=1)
    # The values get as few digits as tell them apart, and apart from 1.
    rounded = (np.char.mod(f"%.{digits}g", values).astype(float) for digits in range(2, 18))
    distinct = next(each for each in rounded if len({*each, 1}) == len({*values, 1}))
    ticks = [f"{value:.10g}" for value in distinct]
    ax.set_xticks(values, ticks, rotation=0 if canvas.fits(ax, len("   ".join(ticks))) else 45)
    ax.set_xticks([], minor=True)
    ax.set(ylim=(-0.03, 1.03), ylabel="edge probability")
    ax.set_xlabel(f"{_SYMBOLS[parameter]} (dotted: as used)")
    if not len(values):
        return canvas.set_title(ax, "Beyond the reach of the draws")
    lines = [np.column_stack([values, own]) for own in chances.T[chances.max(axis=0) > 0.01]]
    faintness = float(np.clip(60 / max(len(lines), 1), 0.12, 0.7))
    ax.add_collection(LineCollection(lines, colors=canvas.GREY, linewidths=0.8, alpha=faintness))
    bars = [
        ax.errorbar(values, chances[:, k], 2 * errors[:, k], c=colour, marker=mark, label=named[k])
        for k, colour, mark in zip(named, canvas.COLOURS, canvas.MARKERS, strict=False)
    ]
    crossing = np.count_nonzero((chances > 0.5).any(axis=0) & (chances <= 0.5).any(axis=0))
    canvas.set_title(ax, f"Edges across 0.5: {crossing}", f"by {curves.method}")
    columns = 2 if canvas.fits(ax, 2 * max(map(len, named.values()))) else 1
    canvas.explain([ax], bars, False, columns, drop=0.2)
