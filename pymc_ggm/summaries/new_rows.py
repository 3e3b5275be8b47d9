"""New rows and their means, lined up with the variables of a result."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ggm.data.arguments import node_position
from pymc_ggm.data.frames import as_frame
from pymc_ggm.data.messages import columns_named, listed, shown
from pymc_ggm.results.gaussians import GaussianPosterior, RowMeans
from pymc_ggm.results.graph_draws import GraphDraws
from pymc_ggm.results.layout import SAMPLE
from pymc_ggm.results.units import Units

Names = Sequence[Hashable]


def column_positions(columns: Any, names: Names) -> list[int]:
    """Find one column, or several, by name or position."""
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    found = [node_position("columns", each, names) for each in (columns if several else [columns])]
    if not found:
        raise ValueError("columns is empty. Name the columns to predict, or leave it out.")
    return list(dict.fromkeys(found))


def aligned_rows(
    data: Any, names: Names, left_out: Sequence[int] = (), name: str = "data"
) -> pd.DataFrame:
    """Give rows with the columns ``names``; those that ``data`` lacks are NaN.

    Labelled columns are matched by name. An array holds every column in order, or every one but
    those ``left_out``.
    """
    data = _as_table(data, names)
    frame = as_frame(data, name)
    if not len(frame):
        raise ValueError(f"{name} has no rows.")
    labels, n_nodes = list(frame.columns), len(names)
    is_unlabelled = labels == list(range(len(labels))) and (
        isinstance(data, np.ndarray | list | tuple) or not set(labels) <= set(names)
    )
    # A model without coordinates numbers its variables, whatever the data's columns were called.
    is_numbered = list(names) == list(range(n_nodes)) and isinstance(labels[0], str)
    if is_unlabelled or is_numbered:
        return _by_position(frame, names, left_out, name)
    as_text = {str(each): each for each in names}
    if unknown := [label for label in labels if str(label) not in as_text]:
        raise ValueError(
            f"{name} has the {columns_named(unknown)}, which the result does not have. Its "
            f"variables are {listed(names)}."
        )
    frame.columns = [as_text[str(label)] for label in labels]
    return frame.reindex(columns=list(names))


def _as_table(data: Any, names: Names) -> Any:
    """Make one row a table of one row, and a named column a table of one column."""
    if isinstance(data, Mapping) and data and all(np.ndim(cell) == 0 for cell in data.values()):
        return [data]
    if isinstance(data, pd.Series):
        is_column = data.name in names and not set(data.index) <= set(names)
        return data.to_frame() if is_column else data.to_frame().T.infer_objects()
    if isinstance(data, list | tuple) and data and all(map(np.isscalar, data)):
        return [data]
    return data[None] if isinstance(data, np.ndarray) and data.ndim == 1 else data


def _by_position(
    frame: pd.DataFrame, names: Names, left_out: Sequence[int], name: str
) -> pd.DataFrame:
    given = [each for position, each in enumerate(names) if position not in left_out]
    if frame.shape[1] not in (len(names), len(given)):
        raise ValueError(
            f"{name} has {frame.shape[1]} columns that cannot be matched by name, but the result "
            f"has {len(names)} variables. Give them all in order, with NaN where unknown."
        )
    frame.columns = list(names) if frame.shape[1] == len(names) else given
    return frame.reindex(columns=list(names))


def new_means(posterior: GaussianPosterior, n_rows: int, mu: Any) -> RowMeans:
    """Give the mean of new rows: ``mu``, or else the one that all modelled rows share."""
    if mu is not None:
        if posterior.units.knots is not None:
            raise ValueError("mu cannot be used with normal scores, which fix the columns' means.")
        given = _given_means(mu, posterior.graphs, n_rows, posterior.units)
        return RowMeans(lambda chain, draw: given[chain, draw])

    def shared(chain: int, draw: int) -> np.ndarray:
        means = np.atleast_2d(posterior.means.at(chain, draw))
        if (means != means[0]).any():
            raise ValueError(
                "The model's mean differs from row to row, so that of new rows is unknown. Pass it "
                "as mu, with the shape (row, node) or (chain, draw, row, node)."
            )
        return means[0]

    return posterior.means._replace(at=shared)


def _given_means(mu: Any, graphs: GraphDraws, n_rows: int, units: Units) -> np.ndarray:
    """Give the user's ``mu`` in modelled units, as a (chain, draw, row, node) view."""
    if isinstance(mu, pd.Series | pd.DataFrame | Mapping):
        mu = aligned_rows(mu, graphs.names, name="mu")
    elif isinstance(mu, xr.DataArray):
        mu = _in_order(mu, graphs.names)
    full = (graphs.n_chains, graphs.n_draws, n_rows, graphs.n_nodes)
    try:
        values = np.asarray(mu, dtype=float)
        means = np.broadcast_to(units.to_model(values), full)
    except (TypeError, ValueError):
        raise ValueError(
            f"mu must broadcast to (chain, draw, row, node) = {full}, got "
            f"{getattr(mu, 'shape', shown(mu))}."
        ) from None
    if not np.isfinite(values).all():
        raise ValueError("mu must hold a finite mean for every variable.")
    return means


def _in_order(mu: xr.DataArray, names: Names) -> np.ndarray:
    """Put chain and draw first, and the dimension that the names label last and in their order."""
    for dim in set(mu.indexes) - set(SAMPLE):
        if isinstance(names[0], str) and set(mu.indexes[dim]) == set(names):
            mu = mu.sel({dim: list(names)}).transpose(..., dim)
    if not set(SAMPLE) <= set(mu.dims):
        return mu.values
    values = mu.transpose(*SAMPLE, ...).values
    return values[:, :, None] if values.ndim == 3 else values


def rows_in_mean(mu: Any, names: Names) -> int | None:
    """Give the number of rows for which ``mu`` has a mean each, if it has."""
    shape = np.shape(_in_order(mu, names) if isinstance(mu, xr.DataArray) else mu)
    return shape[-2] if len(shape) > 1 and shape[-2] > 1 else None
