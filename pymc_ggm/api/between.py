"""The network between subjects."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh

import pymc_ggm as ggm
from pymc_ggm.data.arguments import Seed
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import Cure, columns_named, warn_about_data
from pymc_ggm.data.table import Table, prepare
from pymc_ggm.plots import canvas
from pymc_ggm.plots.picture import Layout, figure_side
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.read import Result, for_each, group_labels, read_posterior
from pymc_ggm.results.layout import read_settings
from pymc_ggm.rows.draws import shrunk_correlations
from pymc_ggm.summaries.temporal import has_lags

_FEWEST_SUBJECTS, _FEWEST_DRAWS = 4, 20
# Means that vary by less than this share of their errors' variance were made equal by centring.
_CENTRED = 0.1
# Under a prior, a subject's rows are taken to leave at most this share of its variance.
_MOST_VARIANCE_LEFT = 0.95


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
    tables = for_each(table_of_means, result, group)
    graphs = graphs or result["constant_data"].attrs.get("graphs", "decomposable")
    # The checks of rows would advise arguments that only the fit of the rows can take.
    with warnings.catch_warnings(action="ignore", category=ggm.DataWarning):
        run: dict[str, Any] = {"draws": draws, "chains": chains, "cores": cores}
        run |= {"target_error": target_error, "max_effort": max_effort, "progressbar": progressbar}
        run |= {"family": "gaussian", "lags": 0, "varying": False, "relative": False}
        return ggm.fit(tables, graphs=graphs, tau=tau, r=r, random_seed=random_seed, **run)


def table_of_means(posterior: Posterior) -> Table:
    """Give one row a subject: a normal likelihood of its mean, from the draws of that mean."""
    table, design, names = posterior.rows.table, posterior.rows.design, posterior.index("node")
    if design and (design.relative or design.family == "poisson"):
        raise ValueError(
            "between has no model for a fit with family='poisson' or relative=True. Fit one row "
            "a subject instead, such as the sums of its counts."
        )
    if design is None or table.rows is None or "subject_mean" not in posterior.layer_draws:
        cure = f"Fit several rows a subject with {Cure(subject=...)}."
        raise ValueError(f"result has no subjects' means. {cure}")
    draws, prior = np.concatenate(posterior.layer_draws["subject_mean"]), None
    if (n_subjects := draws.shape[1]) < _FEWEST_SUBJECTS or len(draws) < _FEWEST_DRAWS:
        raise ValueError(
            f"A network between subjects needs {_FEWEST_SUBJECTS} of them and {_FEWEST_DRAWS} "
            f"draws of their means, and result has {n_subjects} and {len(draws)}."
        )
    if design.family == "copula":
        # These means were drawn under a normal population, which must not count twice.
        draws = draws - draws.mean(axis=1, keepdims=True)
        prior = shrunk_correlations(np.cov(draws.reshape(-1, len(names)).T), n_subjects)
    # A mean that no row bears on has no precision, so its value does not matter.
    is_seen, drawn = design.by_subject(1.0 * ~np.isnan(table.rows)) > 0, draws.mean(axis=0)
    drawn = np.where(is_seen, drawn, drawn.mean(axis=0, where=is_seen))
    estimates, errors = drawn.astype(float), np.full(is_seen.shape, np.nan)
    precisions = np.zeros((*is_seen.shape, len(names)))
    for subject, seen in enumerate(is_seen):
        covariance, block = np.atleast_2d(np.cov(draws[:, subject, seen].T)), np.ix_(seen, seen)
        covariance = shrunk_correlations(covariance, len(draws))
        if prior is not None:
            # Divide a normal posterior by a normal prior about 0.
            left, axes = eigh(covariance, prior[block])
            left, back = np.minimum(left, _MOST_VARIANCE_LEFT), prior[block] @ axes
            estimates[subject, seen] = back @ (drawn[subject, seen] @ axes / (1 - left))
            covariance = back * (left / (1 - left)) @ back.T
        errors[subject, seen] = covariance.diagonal()
        precisions[subject][block] = np.linalg.inv(covariance)
    ratios = estimates.var(axis=0, ddof=1, where=is_seen) / np.nanmedian(errors, axis=0)
    if len(centred := names[ratios < _CENTRED]):
        raise ValueError(
            f"All subjects have the same mean in {columns_named(centred)}, as after centring each "
            "subject. A network between them needs a fit of the values as measured."
        )
    if len(noisy := names[ratios < 1.5]):
        warn_about_data(
            f"The subjects' means in {columns_named(noisy)} differ by little more than their "
            "errors, so the rows say little of those edges between subjects."
        )
    # The columns are scaled by the draws' means, since an estimate of little precision can be wild.
    with warnings.catch_warnings(action="ignore", category=ggm.DataWarning):
        means, rows = prepare(pd.DataFrame(drawn, columns=list(names))), np.arange(n_subjects)
    return replace(
        means,
        raw=estimates,
        rows=(estimates - means.mean) / means.scale,
        design=Design(rows, rows, np.zeros_like(rows), np.zeros((n_subjects, 0))),
        error_precisions=precisions * np.outer(means.scale, means.scale),
        persons=design.subjects,
    )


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
    networks = {"Within subjects": within}
    if has_lags(within):
        networks = {"Temporal": within, "Contemporaneous": within}
    if between is None and ("subject_mean" in within.layer_draws or not has_lags(within)):
        between = ggm.between(result, group=group, progressbar=False)
        if read_settings(between)["interrupted"]:
            raise KeyboardInterrupt
    if between is not None:
        own = group if group_labels(between) else None
        networks["Between subjects"] = read_posterior(between, own)
    side = 0.95 * figure_side(len(within.names))
    axes = canvas.panels(ax, len(networks), (side, 1.12 * side), columns=3, gap=0.06)
    for panel, (name, posterior) in zip(axes, networks.items(), strict=True):
        plot: Any = ggm.plot_temporal if name == "Temporal" else ggm.plot_graph
        plot(posterior, threshold=threshold, layout=layout, labels=labels, legend=legend, ax=panel)
        panel.set_title(f"{name}\n{panel.get_title()}", fontsize="medium", **canvas.LITERAL)
        layout = axes[0]
    return axes if ax is None else ax
