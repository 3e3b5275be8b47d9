"""What the posterior says of rows: unknown cells, densities and replicated data."""

import json
import math
from collections.abc import Hashable, Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.data.arguments import Seed, choice, count, make_rng, node_position, probability
from pymc_ggm.gaussian.normal import Gaussian
from pymc_ggm.memory import require_memory
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import Gaussians
from pymc_ggm.posterior.read import Result, read_posterior
from pymc_ggm.results.container import read_dataset
from pymc_ggm.rows.distribution import Cells, Draw, RowDistribution
from pymc_ggm.rows.new_rows import RowArguments

# Each draw contributes a whole normal density, so a prediction needs fewer than a quantile does.
_SAMPLES = 1000
_CELLS_AT_ONCE, _MOST_REPLICATED = 2_000_000, 50_000_000


def predict(
    result: Result,
    data: Any,
    columns: Any = None,
    *,
    prob: float = 0.95,
    mu: Any = None,
    covariates: Any = None,
    subject: Any = None,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> pd.DataFrame:
    """Predict some cells of new rows from the others, averaging over graphs and covariances.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    data : DataFrame, array or the like
        New rows in the data's own units, with NaN for unknown cells. Labelled columns are matched
        by name, and those that are absent are unknown. A fit's covariates and subject are among
        them. With lags, each row is predicted from those before it too, so begin with the last
        fitted rows; empty rows at the end are forecast.
    columns : name or list of names, optional
        The columns to predict; their values in ``data`` are not used. By default every unknown
        cell is predicted.
    prob : float
        The probability inside the equal-tailed intervals.
    mu : array, optional
        The new rows' mean: (node,), (row, node) or (chain, draw, row, node). A model whose mean
        differs from row to row needs it. So does a fit to a `Covariance`, unless the rows are
        deviations from their means.
    covariates, subject : optional
        Those of the new rows, as in `fit`, if ``data`` does not hold them.
    draws : int, optional
        Draws a chain. By default up to 1000 in all.
    var_name, observed : str, optional
        The graph and the data set to use, if the model has several.
    random_seed : int, Generator or None
        It is fixed, so each call gives one table.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower`` and ``upper`` of each predicted cell, in the data's units,
        indexed by row and node. ``["mean"].unstack()`` has the shape of a table. Labelled
        categories count as 0, 1, ... Under the copula, a column of few values also has its
        likeliest ``category``, by label, and that one's ``probability``.

    Examples
    --------
    >>> ggm.predict(result, new_students, columns="statistics")
    """
    prob, rng = probability("prob", prob), make_rng(random_seed)
    posterior = read_posterior(result, group, var_name)
    gaussians, names = posterior.gaussians(observed), posterior.names
    if isinstance(columns, str) or not isinstance(columns, Iterable | None):
        columns = [columns]
    targets = [] if columns is None else [node_position("columns", x, names) for x in columns]
    if columns is not None and not targets:
        raise ValueError("columns is empty. Name the columns to predict, or leave it out.")
    frame, cells = gaussians.rows.read(data, _stated(posterior, mu, covariates, subject), targets)
    wanted = frame.isna().to_numpy()
    if targets:
        wanted = np.broadcast_to(np.isin(np.arange(len(names)), targets), wanted.shape)
    if not wanted.any():
        raise ValueError(
            "data has no unknown cell to predict. Name some with columns=, or set them to NaN."
        )

    drawn = list(gaussians.innovations(gaussians.select(draws, _SAMPLES), rng))
    cell_rows, cell_nodes = np.nonzero(wanted)
    summaries = []
    n_parts = min(1 + len(cell_rows) * len(drawn) // _CELLS_AT_ONCE, wanted.any(axis=1).sum())
    for part in np.array_split(np.unique(cell_rows), n_parts):
        in_part = wanted & np.isin(np.arange(len(wanted)), part)[:, None]
        summaries.append(gaussians.rows.predict(cells, drawn, in_part, prob, rng))
    labels = [frame.index.to_flat_index()[cell_rows], posterior.index("node")[cell_nodes]]
    return pd.concat(summaries).set_axis(pd.MultiIndex.from_arrays(labels, names=["row", "node"]))


def _stated(posterior: Posterior, mu: Any, covariates: Any, subject: Any) -> RowArguments:
    samples = posterior.graphs.n_chains, posterior.graphs.n_draws
    return RowArguments(mu, covariates, subject, samples, posterior.group_labels)


def log_predictive_density(
    result: Result,
    data: Any,
    *,
    mu: Any = None,
    covariates: Any = None,
    subject: Any = None,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> pd.Series:
    """Give the log posterior predictive density of each new row.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    data : DataFrame, array or the like
        New rows, as in `predict`. Unknown cells are integrated out.
    mu, covariates, subject, draws, var_name, observed, random_seed
        As in `predict`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    Series
        One value a row. It is a density in the data's own units, or of their normal scores if
        `fit` took them; ``attrs["units"]`` says which. Under the copula, discrete cells count by
        their probability. With lags, it is given the rows before.
    """
    posterior, rng = read_posterior(result, group, var_name), make_rng(random_seed)
    gaussians = posterior.gaussians(observed)
    frame, cells = gaussians.rows.read(data, _stated(posterior, mu, covariates, subject))
    selection = gaussians.select(draws, _SAMPLES)
    terms = gaussians.rows.log_predictive(cells, gaussians.matrices(selection), rng)
    total = reduce(np.logaddexp, terms) - np.log(gaussians.graphs.n_chains * len(selection))
    densities = pd.Series(total, frame.index, name="log_predictive_density")
    densities.attrs["units"] = gaussians.rows.density_units
    return densities


def posterior_predictive(
    result: Result,
    *,
    n_rows: int | None = None,
    mu: Any = None,
    covariates: Any = None,
    subject: Any = None,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = None,
    group: Hashable = None,
) -> xr.DataArray:
    """Draw new tables of data, each from one covariance drawn given the observed data.

    Use this in place of ``pm.sample_posterior_predictive``: the covariance is not in the trace, so
    forward draws could only take it from its prior.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    n_rows : int, optional
        The rows in each table. By default the data are replicated, with their covariates, subjects
        and gaps in time; or there are as many as ``mu``, ``covariates`` or ``subject`` has.
    mu, covariates, subject, draws, var_name, observed
        As in `predict`.
    random_seed : int or Generator, optional
        Makes the draws repeatable.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    xarray.DataArray
        (chain, draw, row, node), in the data's own units. Labelled categories count as 0, 1, ...,
        and ``attrs["levels"]`` has their labels by column, as JSON.
    """
    posterior, rng = read_posterior(result, group, var_name), make_rng(random_seed)
    gaussians = posterior.gaussians(observed)
    graphs, selection = gaussians.graphs, gaussians.select(draws, _SAMPLES)
    n_rows = None if n_rows is None else count("n_rows", n_rows)
    cells = gaussians.rows.blank(n_rows, _stated(posterior, mu, covariates, subject))
    shape = (graphs.n_chains, len(selection), *cells.lower.shape)
    require_memory(
        8.0 * np.prod(shape, dtype=float),
        f"{shape[0]} x {shape[1]} tables of {shape[2]} x {shape[3]} values",
        "Ask for fewer draws, or a smaller n_rows.",
    )
    tables, drawn = np.empty(shape), gaussians.innovations(selection, rng)
    for table, (draw, innovation) in zip(tables.reshape(-1, *shape[2:]), drawn, strict=True):
        table[:] = gaussians.rows.simulate(cells, innovation, draw, rng)
    levels = {graphs.names[node]: own for node, own in gaussians.rows.levels.items()}
    attrs = {"levels": json.dumps(levels)} if levels else {}
    return _labelled(posterior, gaussians, selection, tables).assign_attrs(attrs)


def _labelled(posterior: Posterior, gaussians: Gaussians, selection: Any, tables: Any) -> Any:
    """Label (chain, draw, row, node) values as the observed table is."""
    cells = {"row": np.arange(tables.shape[2]), "node": posterior.index("node")}
    coords = gaussians.coords(selection) | cells
    tables = xr.DataArray(tables, coords, list(coords), gaussians.observed_name)
    return posterior.as_observed(tables)


def add_log_likelihood(
    result: Result,
    *,
    by: str = "row",
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
    group: Hashable = None,
) -> Result:
    """Add each observed row's log likelihood to a result, for ``az.loo`` and ``az.compare``.

    The sampled likelihood is that of the whole table. Given a drawn covariance the rows are
    independent, so each has a term of its own.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`. It is changed in place.
    by : {"row", "cell"}
        What LOO is to leave out. With "cell", each cell is scored and replicated given the rest of
        its row. ``az.loo_pit`` needs that, since it takes one term for each number in the table.
        It is for a model's complete normal rows.
    var_name, observed, random_seed
        As in `predict`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    InferenceData or DataTree
        ``result``, with a (chain, draw, row) variable in its group ``log_likelihood``, in the
        data's own units. Missing cells and Student-t weights are integrated out. With lags, the
        first rows of a stretch have no term. The copula's likelihood has none at all. A model's
        result also gets a replicate of the table from each draw, in ``posterior_predictive``,
        for ArviZ's predictive plots. By row, it keeps any that it has, and gets none if large.

    Examples
    --------
    >>> az.loo(ggm.add_log_likelihood(result))
    """
    posterior, rng = read_posterior(result, group, var_name), make_rng(random_seed)
    gaussians = posterior.gaussians(observed)
    (cells, rows), selection = gaussians.rows.observed(), gaussians.available
    name, is_by_cell = gaussians.observed_name, choice("by", by, ("row", "cell")) == "cell"
    if is_by_cell and (posterior.read_rows or cells.has_gaps.any()):
        raise ValueError("by='cell' needs a PyMC model's table without missing cells.")
    shape = (gaussians.graphs.n_chains, len(selection), len(rows), len(posterior.names))
    require_memory(
        8.0 * np.prod(shape if is_by_cell else shape[:3], dtype=float),
        f"{shape[0]} x {shape[1]} log likelihoods of {shape[2]} rows",
        "Thin the draws first, as in result.sel(draw=slice(None, None, 10)).",
    )
    result, drawn = posterior.result, gaussians.innovations(selection, rng)
    replicates = read_dataset(result, "posterior_predictive")
    # ArviZ lines a model's terms and replicates up with its data.
    data = None if posterior.read_rows else read_dataset(result, "observed_data").get(name)
    if is_by_cell:
        found = [_by_cell(gaussians.rows, cells, own, at, rng) for at, own in drawn]
        by_cell = np.stack(found, axis=1).reshape(2, *shape)
        terms, tables = (_labelled(posterior, gaussians, selection, x) for x in by_cell)
        replicates = replicates.assign({name: tables})
    else:
        by_row = [gaussians.rows.log_likelihood(cells, own, at, rng)[rows] for at, own in drawn]
        row = {"row" if posterior.read_rows else f"{name}_row": rows}
        if data is not None and data.shape[:-1] == rows.shape:
            row = {str(data.dims[0]): data[data.dims[0]].values}
        coords = gaussians.coords(selection) | row
        terms = xr.DataArray(np.reshape(by_row, shape[:3]), coords, list(coords))
        if data is not None and name not in replicates and math.prod(shape) <= _MOST_REPLICATED:
            which: Any = {"draws": len(selection), "observed": name, "random_seed": rng}
            replicates = replicates.assign({name: posterior_predictive(posterior, **which)})
    if data is not None and name in replicates:
        result["posterior_predictive"] = replicates
    others = read_dataset(result, "log_likelihood").drop_vars(name, errors="ignore")
    unused = set(others.dims) - {dim for each in others.values() for dim in each.dims}
    result["log_likelihood"] = others.drop_dims(unused).assign({name: terms})
    return result


def _by_cell(
    rows: RowDistribution, cells: Cells, innovation: Gaussian, draw: Draw, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give each cell's log density and a replicate of it, given the other cells of its row."""
    if np.isfinite(rows.deviations(innovation, draw).nu):
        raise ValueError("by='cell' needs normal rows, and these are Student-t.")
    precision = innovation.precision()
    residuals = (cells.lower - cells.mean(draw)) @ precision / precision.diagonal()
    spreads = precision.diagonal() ** -0.5
    terms = -((residuals / spreads) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * spreads * rows.scale)
    return terms, (cells.lower - rng.normal(residuals, spreads)) * rows.scale
