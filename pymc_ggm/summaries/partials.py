"""Draws of partial correlations, held sparsely: a pair without an edge has exactly 0."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.special import expit, logit

from pymc_ggm.gaussian.score import gain_terms
from pymc_ggm.posterior.base import ConditionalOdds, Posterior
from pymc_ggm.posterior.draws import Gaussians, GraphDraws, pair_position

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


# Each edge's Bayes factor: what its own network's rows say, whatever the prior and the others.
# With r at a boundary the prior alone keeps an edge in all draws, or out of them, and counting
# draws then says nothing about the data. A second bound is taken from the data instead.

# Conditional probabilities resolve far less than a draw, down to their single precision.
_FINEST = 1e-6
# A bound from counting that reaches this, either way, needs no second one.
_DECISIVE = 100.0
_BISECTIONS = 30


class BayesFactors(NamedTuple):
    """By pair. A bound is one from below for a probable edge, and from above for another."""

    value: np.ndarray
    is_bound: np.ndarray


def bayes_factors(
    posterior: Posterior, probability: np.ndarray, prior: np.ndarray, partial: Interval, prob: float
) -> BayesFactors:
    """Weigh each pair's probability against its ``prior`` one, as far as the run resolves it."""
    graphs = posterior.graphs
    averages_odds = graphs.batches is not None and not graphs.is_decomposable
    least = _FINEST if averages_odds else 0.5 / posterior.n_samples
    resolved = np.clip(probability, least, 1 - least)
    is_free = (prior > 0) & (prior < 1)
    if (given_others := posterior.conditional_odds()) is None:
        log_factors = logit(resolved) - logit(np.where(is_free, prior, np.nan))
    else:
        log_factors = np.where(is_free, _of_own_rows(resolved, given_others), np.nan)
    factors, side = np.exp(log_factors), np.where(is_free, np.sign(probability - resolved), 0)
    if (always := (side > 0) & (factors < _DECISIVE)).any():
        bounds = _bound_from_interval(Interval(*(each[always] for each in partial)), prob)
        factors[always] = np.fmax(factors[always], bounds)
    if (never := (side < 0) & (factors > 1 / _DECISIVE)).any():
        exact = _of_lone_edges(posterior, probability)
        is_exact = never & (exact < factors)
        factors[is_exact], side[is_exact] = exact[is_exact], 0
    return BayesFactors(factors, side != 0)


def _of_own_rows(probability: np.ndarray, odds: ConditionalOdds) -> np.ndarray:
    """Find the log factor that takes the odds from the other networks to this probability."""
    log_odds = np.nan_to_num(odds.log_odds)
    low, high = (logit(probability) - bound(log_odds, axis=0) for bound in (np.max, np.min))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_high = (odds.shares * expit(middle + log_odds)).sum(axis=0) > probability
        low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
    return np.where(np.isnan(odds.log_odds[0]), np.nan, (low + high) / 2)


def _bound_from_interval(partial: Interval, prob: float) -> np.ndarray:
    """Take Savage and Dickey's ratio of densities at 0, for the widest prior and a heavy tail."""
    spread = (partial.upper - partial.lower) / (2 * stats.norm.isf((1 - prob) / 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_bound = (partial.mean / spread) ** 2 / 4 + np.log(spread)
    return np.exp(np.minimum(log_bound, np.log(_DECISIVE)))


def _of_lone_edges(posterior: Posterior, probability: np.ndarray) -> np.ndarray:
    """Give the exact factor of each edge whose ends share no neighbour, if the scatter is known."""
    graphs, law = posterior.graphs, posterior.graph_law()
    if law is None or not law.is_fixed:
        return np.full(len(probability), np.nan)
    first, second = np.triu_indices(graphs.n_nodes, 1)
    terms = gain_terms(law.evidence, graphs.n_nodes)
    gains = terms.by_size[0]
    for location, df, sign in zip(terms.locations, terms.dfs, terms.signs, strict=True):
        variances = location[first, first] * location[second, second]
        unexplained = np.maximum(1 - location[first, second] ** 2 / variances, 1e-300)
        gains = gains + sign * ((df + 1) * np.log(unexplained) + np.log(variances)) / 2
    often = probability > 0.05
    graph = sparse.csr_array((probability[often], (first[often], second[often])), location.shape)
    shares_one = ((graph + graph.T) @ (graph + graph.T)).toarray()[first, second] > 0
    return np.where(shares_one, np.nan, np.exp(np.minimum(gains, np.log(_DECISIVE))))
