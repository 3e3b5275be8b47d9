"""What the posterior says of rows: unknown cells, densities and replicated data."""

import json
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.data.arguments import Seed, count, make_rng, probability
from pymc_ggm.gaussian.laws import Gaussian
from pymc_ggm.memory import require_memory
from pymc_ggm.posterior.draws import Gaussians
from pymc_ggm.posterior.read import read_posterior
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.layout import SAMPLE
from pymc_ggm.rows.law import Draw
from pymc_ggm.summaries.completion import CellBounds, log_score_slopes, resampled, summarise
from pymc_ggm.summaries.new_rows import (
    RowArguments,
    RowMeans,
    column_positions,
    read_new_rows,
    rows_to_simulate,
    without_group_column,
)

# Each draw contributes a whole normal density, so a prediction needs fewer than a quantile does.
_SAMPLES = 1000
_CELLS_AT_ONCE = 2_000_000

Located = tuple[Gaussian, Draw, np.ndarray]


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
    gaussians, data = posterior.gaussians(observed), without_group_column(data, posterior)
    names = gaussians.graphs.names
    targets = [] if columns is None else column_positions(columns, names)
    new = read_new_rows(gaussians, data, RowArguments(mu, covariates, subject), targets)
    wanted = new.frame.isna().to_numpy()
    cells = CellBounds.of(gaussians.row_law, new.frame.to_numpy(), new.design)
    if targets:
        wanted = np.broadcast_to(np.isin(np.arange(len(names)), targets), wanted.shape)
        cells = cells.hiding(wanted)
    if not wanted.any():
        raise ValueError(
            "data has no unknown cell to predict. Name some with columns=, or set them to NaN."
        )

    drawn = [
        (gaussian.widened(1 + new.centers.uncertainty), draw)
        for draw, gaussian in gaussians.innovations(gaussians.select(draws, _SAMPLES), rng)
    ]
    cell_rows, cell_nodes = np.nonzero(wanted)
    summaries = []
    n_parts = min(1 + len(cell_rows) * len(drawn) // _CELLS_AT_ONCE, wanted.any(axis=1).sum())
    for part in np.array_split(np.unique(cell_rows), n_parts):
        in_part = wanted & np.isin(np.arange(len(wanted)), part)[:, None]
        normals = _conditional_normals(cells, drawn, new.centers, in_part, rng)
        summaries.append(
            summarise(gaussians.row_law.units, *normals, np.nonzero(in_part)[1], prob, rng)
        )
    row_labels = new.frame.index.to_flat_index()[cell_rows]
    index = pd.MultiIndex.from_arrays(
        [row_labels, gaussians.graphs.index("node")[cell_nodes]], names=["row", "node"]
    )
    return pd.concat(summaries).set_axis(index)


def _conditional_normals(
    cells: CellBounds,
    drawn: list[tuple[Gaussian, Draw]],
    centers: RowMeans,
    wanted: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the (sample, cell) means and standard deviations of the wanted cells."""
    cells, rows = cells.around(np.flatnonzero(wanted.any(axis=1)))
    wanted = wanted[rows]
    cell_rows = np.nonzero(wanted)[0]
    means, variances, log_weights = np.empty((3, len(drawn), len(cell_rows)))
    for sample, (gaussian, draw) in enumerate(drawn):
        center = centers.at(draw)
        done = cells.complete(gaussian, draw, center if center.ndim == 1 else center[rows], rng)
        means[sample], variances[sample] = done.means[wanted], done.variances[wanted]
        log_weights[sample] = done.log_density[cell_rows]
    if cells.law.units.margins is not None:
        # The latent values of known cells were drawn in turn, each blind to those after it.
        chosen = resampled(log_weights, rng)
        means, variances = (np.take_along_axis(each, chosen, 0) for each in (means, variances))
    return means, np.sqrt(variances)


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
    data = without_group_column(data, posterior)
    new = read_new_rows(gaussians, data, RowArguments(mu, covariates, subject))
    cells = CellBounds.of(gaussians.row_law, new.frame.to_numpy(), new.design)
    selection = gaussians.select(draws, _SAMPLES)
    total = np.full(len(new.frame), -np.inf)
    for each in _predictive_terms(gaussians, cells, selection, new.centers, rng):
        total = np.logaddexp(total, each)
    total += cells.log_slopes - np.log(gaussians.graphs.n_chains * len(selection))
    densities = pd.Series(total, new.frame.index, name="log_predictive_density")
    densities.attrs["units"] = "data" if gaussians.row_law.units.knots is None else "normal scores"
    return densities


def _predictive_terms(
    gaussians: Gaussians,
    cells: CellBounds,
    selection: np.ndarray,
    centers: RowMeans,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Give each draw's log densities: by a drawn covariance, or in closed form where one exists."""
    is_open = np.isnan(cells.points).any(axis=1) | (not cells.law.is_of_graph)
    some, rows = cells.around(np.flatnonzero(is_open))
    widening = np.sqrt(1 + centers.uncertainty)
    for draw, law in gaussians.laws(selection):
        center, terms = centers.at(draw), np.empty(len(is_open))
        if not is_open.all():
            centred = (cells.points - center) / widening
            terms = law.log_density(centred) - centred.shape[1] * np.log(widening)
        if is_open.any():
            gaussian = cells.law.innovation(law.draw(rng), draw).widened(1 + centers.uncertainty)
            center = center if center.ndim == 1 else center[rows]
            terms[rows] = some.complete(gaussian, draw, center, rng).log_density
        yield terms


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
    n_rows, design, centers = rows_to_simulate(
        gaussians, n_rows, RowArguments(mu, covariates, subject)
    )
    shape = (graphs.n_chains, len(selection), n_rows, graphs.n_nodes)
    require_memory(
        8.0 * np.prod(shape, dtype=float),
        f"{shape[0]} x {shape[1]} tables of {shape[2]} x {shape[3]} values",
        "Ask for fewer draws, or a smaller n_rows.",
    )
    tables, nodes = np.empty(shape), np.arange(graphs.n_nodes)
    cells = CellBounds.of(gaussians.row_law, np.full(shape[2:], np.nan), design)
    drawn = _with_drawn_means(gaussians, selection, centers, rng)
    for table, located in zip(tables.reshape(-1, *shape[2:]), drawn, strict=True):
        table[:] = gaussians.row_law.units.to_user(cells.simulate(*located, rng), nodes)
    if design is not None:
        tables[:, :, design.depth < 0] = np.nan
    levels = {graphs.names[node]: own for node, own in gaussians.row_law.units.levels.items()}
    attrs = {"levels": json.dumps(levels)} if levels else {}
    coords = gaussians.coords(selection) | {
        "row": np.arange(shape[2]),
        "node": graphs.index("node"),
    }
    dims = (*SAMPLE, "row", "node")
    return posterior.as_observed(xr.DataArray(tables, coords, dims, gaussians.observed_name, attrs))


def add_log_likelihood(
    result: Result,
    *,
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
    var_name, observed, random_seed
        As in `predict`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``.

    Returns
    -------
    InferenceData or DataTree
        ``result``, with a (chain, draw, row) variable in its group ``log_likelihood``, in the
        data's own units. Missing cells and Student-t weights are integrated out. With lags, the
        first rows of a stretch have no term. The copula's likelihood has none at all.

    Examples
    --------
    >>> az.loo(ggm.add_log_likelihood(result))
    """
    posterior, rng = read_posterior(result, group, var_name), make_rng(random_seed)
    gaussians = posterior.gaussians(observed)
    if gaussians.rows is None:
        raise ValueError(
            "A pointwise log likelihood needs observed rows, and this result has none: it comes "
            "from a Covariance, or its GraphicalNormal is not observed."
        )
    if gaussians.row_law.units.margins is not None:
        raise ValueError(
            "family='copula' has no pointwise log likelihood, since ranks tie all rows together. "
            "Compare such fits by log_predictive_density on held-out rows."
        )
    selection = gaussians.available
    shape = (gaussians.graphs.n_chains, len(selection), len(gaussians.rows))
    require_memory(
        8.0 * np.prod(shape, dtype=float),
        f"{shape[0]} x {shape[1]} log likelihoods of {shape[2]} rows",
        "Thin the draws first, as in result.sel(draw=slice(None, None, 10)).",
    )
    design = gaussians.design
    terms, cells = np.empty(shape), CellBounds.observed(gaussians.row_law, gaussians.rows, design)
    log_slopes = cells.log_slopes + log_score_slopes(gaussians)
    drawn = _with_drawn_means(gaussians, selection, RowMeans.of(gaussians, design), rng)
    for sample, located in zip(terms.reshape(-1, shape[2]), drawn, strict=True):
        sample[:] = cells.complete(*located, rng).log_density + log_slopes
    rows = np.arange(shape[2])
    if design is not None and not design.is_innovation.all():
        rows = rows[design.is_innovation | np.isnan(gaussians.rows).all(axis=1)]
        terms = terms[..., rows]

    result, name = posterior.result, gaussians.observed_name
    row, existing = posterior.row_dimension(name), read_dataset(result, "log_likelihood")
    coords = gaussians.coords(selection) | {row: rows}
    others = existing.drop_vars([name, row], errors="ignore")
    result["log_likelihood"] = others.assign({name: xr.DataArray(terms, coords, (*SAMPLE, row))})
    return result


def _with_drawn_means(
    gaussians: Gaussians, selection: np.ndarray, centers: RowMeans, rng: np.random.Generator
) -> Iterator[Located]:
    """Draw the error of the mean, which all rows of a table share."""
    for draw, gaussian in gaussians.innovations(selection, rng):
        error = gaussian.color(rng.standard_normal((1, gaussians.graphs.n_nodes)))
        mean = centers.at(draw) + np.sqrt(centers.uncertainty) * error
        yield gaussian, draw, mean
