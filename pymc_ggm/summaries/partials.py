"""Draws of partial correlations, held sparsely: a pair without an edge has exactly 0."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_ggm.posterior.base import Gaussians, GraphDraws, pair_position

_CELLS_AT_ONCE = 2_000_000


class Interval(NamedTuple):
    """Means, with the ends of equal-tailed intervals."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def in_pair_order(table: pd.DataFrame, names: pd.Index) -> pd.DataFrame:
    """Sort a table with one row a pair along the upper triangle, by row."""
    first, second = (names.get_indexer(table[end]) for end in ("node", "node_bis"))
    return table.take(np.argsort(pair_position(first, second, len(names))))


def draw_partials(
    gaussians: Gaussians, draws: int | None, rng: np.random.Generator
) -> sparse.csr_array:
    """Draw partial correlations as (sample, pair), with the pairs of the upper triangle by row."""
    n_nodes = gaussians.graphs.n_nodes
    positions, values = [], []
    for gaussian in gaussians.draw(gaussians.select(draws), rng):
        entries = gaussian.entries()
        positions.append(pair_position(entries.first, entries.second, n_nodes))
        values.append(entries.partial_correlations())
    return _stack(positions, values, n_nodes)


def edge_indicators(graphs: GraphDraws, draws: int | None) -> sparse.csr_array:
    """Lay the graphs out as `draw_partials` does, with 1 for each edge. This needs no data."""
    lists = graphs.edge_lists[:, graphs.spaced(np.arange(graphs.n_draws), draws)]
    ends = (np.divmod(each[each >= 0], graphs.n_nodes) for each in np.concatenate(lists))
    positions = [pair_position(first, second, graphs.n_nodes) for first, second in ends]
    return _stack(positions, [np.ones(len(each)) for each in positions], graphs.n_nodes)


def _stack(positions: list[np.ndarray], values: list[np.ndarray], n_nodes: int) -> sparse.csr_array:
    bounds = np.cumsum([0, *map(len, values)])
    shape = (len(values), n_nodes * (n_nodes - 1) // 2)
    return sparse.csr_array((np.concatenate(values), np.concatenate(positions), bounds), shape)


def interval(samples: np.ndarray, prob: float) -> Interval:
    """Summarise along the first axis."""
    tail = (1 - prob) / 2
    return Interval(samples.mean(axis=0), *np.quantile(samples, [tail, 1 - tail], axis=0))


def sparse_interval(samples: sparse.csr_array, prob: float) -> Interval:
    """Summarise each column, forming only those with enough entries to move an end from 0."""
    by_column = samples.tocsc()
    n_samples, n_columns = by_column.shape
    lower, upper = np.zeros(n_columns), np.zeros(n_columns)
    busy = np.flatnonzero(np.diff(by_column.indptr) > (1 - prob) / 2 * (n_samples - 1) - 1e-9)
    for part in np.array_split(busy, 1 + len(busy) * n_samples // _CELLS_AT_ONCE):
        _, lower[part], upper[part] = interval(by_column[:, part].toarray(), prob)
    return Interval(by_column.sum(axis=0) / n_samples, lower, upper)
