"""The network between subjects."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

import pymc_ggm as ggm
from pymc_ggm.data.arguments import Seed
from pymc_ggm.data.grouping import in_group
from pymc_ggm.data.table import Table
from pymc_ggm.exceptions import DataWarning
from pymc_ggm.plots import canvas
from pymc_ggm.plots.network import plot_graph
from pymc_ggm.plots.nodes import Layout, figure_side
from pymc_ggm.plots.temporal import plot_temporal
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.of_fit import table_of_means
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.groups import group_labels
from pymc_ggm.summaries.temporal import has_lags


def between(
    result: Result,
    *,
    graphs: str | None = None,
    group: Hashable = None,
    tau: float | None = None,
    r: Any = None,
    draws: int = 1000,
    chains: int = 4,
    target_error: float | None = None,
    max_effort: float | None = None,
    cores: int | None = None,
    random_seed: Seed = 0,
    progressbar: bool = True,
) -> Result:
    """Fit the network of the subjects' means, with their uncertainty allowed for.

    Each subject's mean is known only up to an error, which has the correlations within subjects.
    A plain fit to the subjects' averages would take those for edges.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit` with ``subject``, or from `load`.
    graphs : {"decomposable", "all"}, optional
        By default the kind that ``result`` has.
    group : label, optional
        The one group to take, in a result of ``fit(group=...)``. By default all, as groups.
    tau, r, draws, chains, target_error, max_effort, cores, progressbar
        As in `fit`.
    random_seed : int, Generator or None
        It is fixed, so each call gives one result.

    Returns
    -------
    InferenceData or DataTree
        A fit whose rows are the subjects. The summaries and plots of edges take it.

    Examples
    --------
    >>> ggm.edge_summary(ggm.between(result))
    """
    tables = {}
    for label in group_labels(result) if group is None else ():
        with in_group(label):
            tables[label] = _means(posterior := read_posterior(result, label))
    if not tables:
        tables[None] = _means(posterior := read_posterior(result, group))
    graphs = graphs or ("decomposable" if posterior.is_decomposable else "all")
    # The checks of rows would advise arguments that only the fit of the rows can take.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        run: dict[str, Any] = {"draws": draws, "chains": chains, "cores": cores}
        run |= {"target_error": target_error, "max_effort": max_effort, "progressbar": progressbar}
        run |= {"family": "gaussian", "lags": 0, "varying": False, "relative": False}
        return ggm.fit(tables, graphs=graphs, tau=tau, r=r, random_seed=random_seed, **run)


def _means(posterior: Posterior) -> Table:
    design = posterior.rows.design
    if design and (design.relative or design.family == "poisson"):
        raise ValueError(
            "between has no model for a fit with family='poisson' or relative=True. Fit one row "
            "a subject instead, such as the sums of its counts."
        )
    return table_of_means(posterior)


def plot_multilevel(
    result: Result,
    between: Result | None = None,
    *,
    threshold: float | None = None,
    layout: Layout = "circle",
    labels: bool | None = None,
    legend: bool = True,
    ax: Any = None,
    group: Hashable = None,
) -> Any:
    """Draw the temporal, the contemporaneous and the between-subject network on one layout.

    A fit without lags has no first panel, and one without subjects no last.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit` with ``lags`` or ``subject``, or from `load`.
    between : InferenceData or DataTree, optional
        From `between`, which is called if it is not given.
    threshold, layout, labels, legend
        As in `plot_graph`.
    ax : matplotlib.axes.Axes or array of them, optional
        One for each panel, or a single one to divide. By default a new figure.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    ndarray of matplotlib.axes.Axes, or `ax` if it was given
    """
    within = read_posterior(result, group)
    panels: dict[str, Any] = {"Within subjects": (plot_graph, within)}
    if has_lags(within):
        panels = {"Temporal": (plot_temporal, within), "Contemporaneous": (plot_graph, within)}
    if between is None and ("subject_mean" in within.layer_draws or not has_lags(within)):
        between = ggm.between(result, group=group, progressbar=False)
        if read_dataset(between, "posterior").attrs.get("interrupted"):
            raise KeyboardInterrupt
    if between is not None:
        own = read_posterior(between, group if group_labels(between) else None)
        panels["Between subjects"] = (plot_graph, own)
    side = 0.95 * figure_side(len(within.names))
    axes = canvas.panels(ax, len(panels), (side, 1.12 * side), columns=3, gap=0.06)
    for panel, (name, (plot, posterior)) in zip(axes, panels.items(), strict=True):
        plot(posterior, threshold=threshold, layout=layout, labels=labels, legend=legend, ax=panel)
        panel.set_title(f"{name}\n{panel.get_title()}", fontsize="medium", **canvas.LITERAL)
        layout = axes[0]
    return np.array(axes) if ax is None else ax
