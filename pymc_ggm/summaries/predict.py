"""What the posterior says of rows: unknown cells, densities and replicated data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from pymc_ggm.data.arguments import count, probability
from pymc_ggm.data.messages import warn_about_data
from pymc_ggm.data.options import Seed, make_rng
from pymc_ggm.gaussian.laws import Gaussian
from pymc_ggm.memory import require_memory
from pymc_ggm.results.gaussians import GaussianPosterior, RowMeans
from pymc_ggm.results.groups import Result, group
from pymc_ggm.results.layout import SAMPLE, is_fit
from pymc_ggm.results.members import one_group
from pymc_ggm.results.reader import read_gaussians
from pymc_ggm.summaries.new_rows import aligned_rows, column_positions, new_means, rows_in_mean

# Each draw contributes a whole normal density, so a prediction needs fewer than a quantile does.
_SAMPLES = 1000
_CELLS_AT_ONCE = 2_000_000
# In standard deviations: rows this far from a mean of 0 were hardly centred.
_SUSPICIOUS_DISTANCE = 5

Located = tuple[Gaussian, np.ndarray]


@one_group
def predict(
    result: Result,
    data: Any,
    columns: Any = None,
    *,
    prob: float = 0.95,
    mu: Any = None,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Predict some cells of new rows from the others, averaging over graphs and covariances.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    data : DataFrame, array or the like
        New rows in the data's own units, with NaN for unknown cells. Labelled columns are matched
        by name, and those that are absent are unknown.
    columns : name or list of names, optional
        The columns to predict; their values in ``data`` are not used. By default every unknown
        cell is predicted.
    prob : float
        The probability inside the equal-tailed intervals.
    mu : array, optional
        The new rows' mean: (node,), (row, node) or (chain, draw, row, node). A model whose mean
        differs from row to row needs it. So does a fit to a `Covariance`, unless the rows are
        deviations from their means.
    draws : int, optional
        Draws a chain. By default up to 1000 in all.
    var_name, observed : str, optional
        The graph and the data set to use, if the model has several.
    random_seed : int, Generator or None
        It is fixed, so each call gives one table.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower`` and ``upper`` of each predicted cell, in the data's units,
        indexed by row and node. ``["mean"].unstack()`` has the shape of a table.

    Examples
    --------
    >>> ggm.predict(result, new_students, columns="statistics")
    """
    prob, rng = probability("prob", prob), make_rng(random_seed)
    posterior = read_gaussians(result, var_name, observed)
    names = posterior.graphs.names
    targets = [] if columns is None else column_positions(columns, names)
    frame = aligned_rows(data, names, targets)
    values = frame.to_numpy(copy=True)
    values[:, targets] = np.nan
    wanted = np.isnan(values)
    if targets:
        wanted &= np.isin(np.arange(len(names)), targets)
    if not wanted.any():
        raise ValueError(
            "data has no unknown cell to predict. Name some with columns=, or set them to NaN."
        )

    rows = _in_model_units(posterior, values, mu)
    centers = new_means(posterior, len(rows), mu)
    gaussians = [
        (gaussian.widened(1 + centers.uncertainty), centers.at(chain, draw))
        for chain, draw, gaussian in posterior.draw(posterior.select(draws, _SAMPLES), rng)
    ]
    cell_rows, cell_nodes = np.nonzero(wanted)
    summaries = []
    n_parts = min(1 + len(cell_rows) * len(gaussians) // _CELLS_AT_ONCE, wanted.any(axis=1).sum())
    for part in np.array_split(np.unique(cell_rows), n_parts):
        means, spreads = _conditional_normals(gaussians, rows, part, wanted[part])
        nodes = np.nonzero(wanted[part])[1]
        summaries.append(_summarise(posterior, means, spreads, nodes, prob, rng))
    row_labels = frame.index.to_flat_index()[cell_rows]
    index = pd.MultiIndex.from_arrays(
        [row_labels, posterior.graphs.index("node")[cell_nodes]], names=["row", "node"]
    )
    return pd.DataFrame(np.concatenate(summaries), index, ["mean", "sd", "lower", "upper"])


def _conditional_normals(
    gaussians: list[Located], rows: np.ndarray, part: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the (sample, cell) means and standard deviations of the wanted cells of some rows."""
    known = rows[part]
    visit = _by_gaps(known)
    means, variances = np.empty((2, len(gaussians), wanted.sum()))
    for sample, (gaussian, mean) in enumerate(gaussians):
        center = mean if mean.ndim == 1 else mean[part]
        filled, variance, _ = gaussian.condition(known - center, visit)
        means[sample], variances[sample] = (filled + center)[wanted], variance[wanted]
    return means, np.sqrt(variances)


def _summarise(
    posterior: GaussianPosterior,
    means: np.ndarray,
    spreads: np.ndarray,
    nodes: np.ndarray,
    prob: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Give the mean, standard deviation and interval of mixtures of normals, in user's units."""
    units = posterior.units
    if units.knots is None:
        mean = units.to_user(means.mean(axis=0), nodes)
        sd = np.sqrt(means.var(axis=0) + (spreads**2).mean(axis=0)) * units.scale[nodes]
    else:
        # Quantiles pass through a monotone map but moments do not, so take one point a stratum.
        noise = ndtri((rng.permutation(len(means)) + 0.5) / len(means))
        values = units.to_user(means + spreads * noise[:, None], nodes)
        mean, sd = values.mean(axis=0), values.std(axis=0)
    ends = [mixture_quantile(means, spreads, (1 + side * prob) / 2) for side in (-1, 1)]
    return np.column_stack([mean, sd, *(units.to_user(end, nodes) for end in ends)])


def mixture_quantile(means: np.ndarray, spreads: np.ndarray, level: float) -> np.ndarray:
    """Find a quantile of each column's mixture of normals, by Newton steps kept in a bracket."""
    each = means + spreads * ndtri(level)
    low, high, guess = each.min(axis=0), each.max(axis=0), each.mean(axis=0)
    for _ in range(100):
        z = (guess - means) / spreads
        excess = ndtr(z).mean(axis=0) - level
        settled = np.abs(excess) <= 1e-4 * min(level, 1 - level)
        if settled.all():
            break
        low, high = np.where(excess < 0, guess, low), np.where(excess > 0, guess, high)
        density = (np.exp(-(z**2) / 2) / spreads).mean(axis=0) / np.sqrt(2 * np.pi)
        step = guess - excess / np.maximum(density, 1e-300)
        moved = np.where((low < step) & (step < high), step, (low + high) / 2)
        guess = np.where(settled, guess, moved)
    return guess


@one_group
def log_predictive_density(
    result: Result,
    data: Any,
    *,
    mu: Any = None,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
) -> pd.Series:
    """Give the log posterior predictive density of each new row.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    data : DataFrame, array or the like
        New rows, as in `predict`. Unknown cells are integrated out.
    mu, draws, var_name, observed, random_seed
        As in `predict`.

    Returns
    -------
    Series
        One value a row. It is a density in the data's own units, or of their normal scores if
        `fit` took them; ``attrs["units"]`` says which.
    """
    posterior, rng = read_gaussians(result, var_name, observed), make_rng(random_seed)
    frame = aligned_rows(data, posterior.graphs.names)
    rows = _in_model_units(posterior, frame.to_numpy(), mu)
    selection, centers = posterior.select(draws, _SAMPLES), new_means(posterior, len(rows), mu)
    total = np.full(len(rows), -np.inf)
    for each in _predictive_terms(posterior, selection, centers, rows, rng):
        total = np.logaddexp(total, each)
    total -= np.log(posterior.graphs.n_chains * len(selection)) + _log_scales(posterior, rows)
    densities = pd.Series(total, frame.index, name="log_predictive_density")
    densities.attrs["units"] = posterior.units.name()
    return densities


def _predictive_terms(
    posterior: GaussianPosterior,
    selection: np.ndarray,
    centers: RowMeans,
    rows: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Give each draw's log densities: in closed form, but by a drawn covariance where gaps are."""
    gappy = np.isnan(rows).any(axis=1)
    visit = _by_gaps(rows[gappy])
    widening = np.sqrt(1 + centers.uncertainty)
    for chain, draw, law in posterior.laws(selection):
        centred = rows - centers.at(chain, draw)
        terms = law.log_density(centred / widening) - rows.shape[1] * np.log(widening)
        if gappy.any():
            gaussian = law.draw(rng).widened(1 + centers.uncertainty)
            terms[gappy] = gaussian.condition(centred[gappy], visit)[2]
        yield terms


@one_group
def posterior_predictive(
    result: Result,
    *,
    n_rows: int | None = None,
    mu: Any = None,
    draws: int | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = None,
) -> xr.DataArray:
    """Draw new tables of data, each from one covariance drawn given the observed data.

    Use this in place of ``pm.sample_posterior_predictive``: the covariance is not in the trace, so
    forward draws could only take it from its prior.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    n_rows : int, optional
        The rows in each table. By default as many as the data have, or as ``mu`` has.
    mu, draws, var_name, observed
        As in `predict`.
    random_seed : int or Generator, optional
        Makes the draws repeatable.

    Returns
    -------
    xarray.DataArray
        (chain, draw, row, node), in the data's own units.
    """
    posterior, rng = read_gaussians(result, var_name, observed), make_rng(random_seed)
    graphs, selection = posterior.graphs, posterior.select(draws, _SAMPLES)
    if n_rows is None:
        n_rows = rows_in_mean(mu, graphs.names) or posterior.n_rows
    shape = (graphs.n_chains, len(selection), count("n_rows", n_rows), graphs.n_nodes)
    require_memory(
        8.0 * np.prod(shape, dtype=float),
        f"{shape[0]} x {shape[1]} tables of {shape[2]} x {shape[3]} values",
        "Ask for fewer draws, or a smaller n_rows.",
    )
    tables, nodes = np.empty(shape), np.arange(graphs.n_nodes)
    replicates = mu is None and shape[2] == posterior.n_rows
    centers = posterior.means if replicates else new_means(posterior, shape[2], mu)
    gaussians = _with_drawn_means(posterior, selection, centers, rng)
    for table, (gaussian, mean) in zip(tables.reshape(-1, *shape[2:]), gaussians, strict=True):
        rows = mean + gaussian.color(rng.standard_normal(table.shape))
        table[:] = posterior.units.to_user(rows, nodes)
    coords = posterior.coords(selection) | {
        "row": np.arange(shape[2]),
        "node": graphs.index("node"),
    }
    return xr.DataArray(tables, coords, (*SAMPLE, "row", "node"), posterior.observed_name)


@one_group
def add_log_likelihood(
    result: Result,
    *,
    var_name: str | None = None,
    observed: str | None = None,
    random_seed: Seed = 0,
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

    Returns
    -------
    InferenceData or DataTree
        ``result``, with a (chain, draw, row) variable in its group ``log_likelihood``, in the units
        of `log_predictive_density`. Missing cells are integrated out.

    Examples
    --------
    >>> az.loo(ggm.add_log_likelihood(result))
    """
    posterior, rng = read_gaussians(result, var_name, observed), make_rng(random_seed)
    if posterior.rows is None:
        raise ValueError(
            "A pointwise log likelihood needs observed rows, and this result has none: it comes "
            "from a Covariance, or its GraphicalNormal is not observed."
        )
    selection = posterior.available
    shape = (posterior.graphs.n_chains, len(selection), len(posterior.rows))
    require_memory(
        8.0 * np.prod(shape, dtype=float),
        f"{shape[0]} x {shape[1]} log likelihoods of {shape[2]} rows",
        "Thin the draws first, as in result.sel(draw=slice(None, None, 10)).",
    )
    terms, visit = np.empty(shape), _by_gaps(posterior.rows)
    gaussians = _with_drawn_means(posterior, selection, posterior.means, rng)
    for sample, (gaussian, mean) in zip(terms.reshape(-1, shape[2]), gaussians, strict=True):
        centred = np.ascontiguousarray(posterior.rows - mean)
        sample[:] = gaussian.condition(centred, visit)[2]
    terms -= _log_scales(posterior, posterior.rows)

    name, existing = posterior.observed_name, group(result, "log_likelihood")
    # In a model each data set has a dimension of its own, since their lengths may differ.
    row = "row" if is_fit(result) else f"{name}_row"
    coords = posterior.coords(selection) | {row: np.arange(shape[2])}
    others = existing.drop_vars([name, row], errors="ignore")
    result["log_likelihood"] = others.assign({name: xr.DataArray(terms, coords, (*SAMPLE, row))})
    return result


def _in_model_units(posterior: GaussianPosterior, values: np.ndarray, mu: Any) -> np.ndarray:
    rows = np.ascontiguousarray(posterior.units.to_model(values))
    is_from_covariance = posterior.rows is None and posterior.means.uncertainty > 0
    if is_from_covariance and mu is None:
        distance = np.abs(rows / posterior.units.spread)[~np.isnan(rows)]
        if distance.size and np.median(distance) > _SUSPICIOUS_DISTANCE:
            warn_about_data(
                "The fit was to a Covariance, which has no means, so they are taken as 0; but data "
                f"lies about {np.median(distance):.0f} standard deviations from 0. Pass mu=, or "
                "centre the rows, and put them in the matrix's units."
            )
    return rows


def _with_drawn_means(
    posterior: GaussianPosterior, selection: np.ndarray, centers: RowMeans, rng: np.random.Generator
) -> Iterator[Located]:
    """Draw the error of the mean, which all rows of a table share."""
    for chain, draw, gaussian in posterior.draw(selection, rng):
        error = gaussian.color(rng.standard_normal((1, posterior.graphs.n_nodes)))
        yield gaussian, centers.at(chain, draw) + np.sqrt(centers.uncertainty) * error


def _log_scales(posterior: GaussianPosterior, rows: np.ndarray) -> np.ndarray:
    """Give what each row's log density loses on its way back to the user's units."""
    return ~np.isnan(rows) @ np.log(posterior.units.scale)


def _by_gaps(rows: np.ndarray) -> np.ndarray:
    """Order rows so that those with the same unknown cells are together."""
    return np.lexsort(np.packbits(np.isnan(rows), axis=1).T)
