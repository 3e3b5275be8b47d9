"""Edge probabilities with their Monte Carlo errors, from the chains' lists of edges."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr
from scipy.stats import rankdata

from pymc_ggm.samplers.trace import MOST_BATCHES, Batches, Trace

_EDGES_AT_ONCE = 1024
# What averaging in single floats may take from a probability of 1.
_ROUNDING = 1e-6
# Batch means that stay this close are not worth a look at their autocorrelation.
_STEADY = 2e-3


class EdgeErrors(NamedTuple):
    """One entry for each pair that has any probability, in the order of ``codes``.

    ``chain_gap`` is the largest difference between two chains' estimates, and
    ``chain_variance`` the variance among them.
    """

    codes: np.ndarray
    probability: np.ndarray
    mcse: np.ndarray
    chain_gap: np.ndarray
    chain_variance: np.ndarray


def edge_errors(edge_lists: np.ndarray, batches: np.ndarray | None = None) -> EdgeErrors:
    """Estimate each edge's probability, and how far to trust it.

    ``edge_lists`` is (chain, draw, slot), with the codes ``i * p + j`` and -1 as padding.
    ``batches`` is (chain, batch, pair): better estimates than the counts, where there are any.
    """
    codes, counts, lengths = batch_totals(edge_lists, batches)
    by_chain = counts.sum(axis=1, dtype=np.float64) / lengths.sum()
    mcse = errors_of_means(counts if batches is not None else counts / np.float32(lengths[:, None]))
    probability = counts.sum(axis=(0, 1), dtype=np.float64) / (len(counts) * lengths.sum())
    is_certain = probability > 1 - _ROUNDING
    probability[is_certain], by_chain[:, is_certain], mcse[is_certain] = 1.0, 1.0, 0.0
    return EdgeErrors(codes, probability, mcse, np.ptp(by_chain, axis=0), by_chain.var(axis=0))


def watched(traces: Sequence[Sequence[Trace]], n_nodes: int) -> np.ndarray:
    """Give, from draws by network and chain, the (chain, batch, probability) that a run watches.

    These are each network's pairs, one network after another, and then what their rows watch.
    """

    def by_pair(lists: np.ndarray) -> Batches:
        parts = np.array_split(lists, min(len(lists), Batches.wanted(math.comb(n_nodes, 2))))
        codes = np.flatnonzero(~np.tri(n_nodes, dtype=bool))
        means = [np.bincount(x[x >= 0], minlength=n_nodes**2)[codes] / len(x) for x in parts]
        return Batches(np.array(means, np.float32), np.array([*map(len, parts)], float))

    by_chain = [
        [trace.batches or by_pair(trace.edge_lists) for trace in own]
        + [trace.row_batches for trace in own if trace.row_batches]
        for own in zip(*traces, strict=True)
    ]
    most = Batches.wanted(sum(each.means.shape[1] for each in by_chain[0]))
    size = min(most, *(len(each.weights) for own in by_chain for each in own))
    return np.stack([np.hstack([each.evened(size) for each in own]) for own in by_chain])


def rounded(series: np.ndarray) -> np.ndarray:
    """Drop the last digits, in which a log posterior that is updated move by move drifts."""
    start = float(series[0, 0]) if np.isfinite(series[0, 0]) else 0.0
    unit = min(abs(start), 1.0) or min(np.abs(series).max(), 1.0) or 1.0
    return np.round((series - start) / unit, 6) * unit + start


def effective_size(series: np.ndarray) -> float:
    """Estimate a (chain, draw) series' effective sample size from batch means of its ranks.

    ArviZ's estimate is finer, but slow to import.
    """
    if not np.ptp(series := rounded(series)):
        return math.inf
    ranks = rankdata(series).reshape(series.shape)
    parts = np.array_split(ranks, min(MOST_BATCHES, ranks.shape[1]), axis=1)
    means = np.stack([part.mean(axis=1) for part in parts], axis=1) / ranks.std()
    return 1 / max(standard_error(means[..., None])[0] ** 2, 1e-9)


def fewest_effective_draws(traces: Sequence[Sequence[Trace]]) -> float:
    """Give the least effective size among the log posterior and the prior's drawn parameters."""
    series = (
        np.array([(each.stats | each.parameters).get(name, ()) for each in chains])
        for chains in traces
        for name in ("lp", "tau", "r")
    )
    return min((effective_size(each) for each in series if each.size > 1), default=math.inf)


def largest_error(errors: np.ndarray) -> float:
    """Give the largest, but let the top 1% of many noisy ones exceed it by a quarter."""
    largest = errors.max()
    rivals = errors[errors >= largest / 3]
    return float(max(np.quantile(rivals, 0.99, method="higher"), largest / 1.25))


def errors_of_means(means: np.ndarray) -> np.ndarray:
    """Give `standard_error` for any number of edges; most pairs of a large graph hardly vary."""
    spans, size = np.ptp(means, axis=(0, 1)), means.shape[0] * means.shape[1]
    # A few dozen normal values span about four deviations.
    errors = spans.astype(float) / (4 * np.sqrt(size))
    varying = np.flatnonzero((spans > _STEADY) | (size == 1))
    for first in range(0, len(varying), _EDGES_AT_ONCE):
        part = varying[first : first + _EDGES_AT_ONCE]
        errors[part] = standard_error(means[:, :, part].astype(float))
    return errors


def seed_gap(mcse: np.ndarray) -> float:
    """Bound the largest difference between two runs' edge probabilities, 19 times in 20.

    Each difference is taken as normal with variance ``2 mcse**2``, and their tails are summed.
    """
    errors, repeats = np.unique(mcse[mcse > 0].round(4), return_counts=True)
    gaps = np.linspace(0, 1, 201)
    spread = np.sqrt(2) * np.maximum(errors, 1e-4)
    exceeded = 2 * ndtr(-gaps[:, None] / spread) @ repeats
    return float(gaps[exceeded <= 0.05].min(initial=1.0))


def typical_gap(means: np.ndarray, errors: np.ndarray) -> float:
    """Give the median of the largest difference between two runs like this (chain, batch, edge).

    Quarters of chains get random signs, so edges that change together count once. Each edge's scale
    lies midway between the quarters' own and its ``errors``, which also see slower changes.
    """
    worst = np.argsort(-errors)[:_EDGES_AT_ONCE]
    worst = worst[errors[worst] > 0]
    parts = np.array_split(means[:, :, worst], min(4, means.shape[1]), axis=1)
    quarters = np.concatenate([part.mean(axis=1, dtype=float) for part in parts])
    centred = quarters - quarters.mean(axis=0)
    spread = np.sqrt((centred**2).sum(axis=0)) + 1e-12
    plain = spread / np.sqrt(len(centred) * max(len(centred) - 1, 1))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (101, len(centred)))
    differences = signs @ (centred / spread * np.sqrt(plain * errors[worst]))
    return float(np.sqrt(2) * np.median(np.abs(differences).max(axis=1, initial=0.0)))


def batch_totals(
    edge_lists: np.ndarray, batches: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give codes, their totals by (chain, batch, code), and the batches' lengths."""
    if batches is not None:
        n_nodes = round((2 * batches.shape[2]) ** 0.5 + 0.5)
        return np.flatnonzero(~np.tri(n_nodes, dtype=bool)), batches, np.ones(batches.shape[1])
    codes, place = visited_codes(edge_lists)
    parts = np.array_split(edge_lists, min(MOST_BATCHES, edge_lists.shape[1]), axis=1)
    lengths = np.array([part.shape[1] for part in parts])
    counts = np.empty((len(edge_lists), len(parts), len(codes)), np.min_scalar_type(lengths.max()))
    for chain, batch in np.ndindex(counts.shape[:2]):
        places = place[parts[batch][chain]].ravel()
        counts[chain, batch] = np.bincount(places, minlength=len(codes) + 1)[:-1]
    return codes, counts, lengths


def visited_codes(edge_lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the codes that occur, with a table from a code to its place in that list.

    The table sends the padding -1 one place past the end.
    """
    seen = np.zeros(int(edge_lists.max(initial=-1)) + 2, dtype=bool)
    for chain in edge_lists:
        seen[chain] = True
    codes = np.flatnonzero(seen[:-1])
    place = np.full(len(seen), len(codes), dtype=np.int32)
    place[codes] = np.arange(len(codes))
    return codes, place


def standard_error(batch_means: np.ndarray) -> np.ndarray:
    """Give the standard error of the grand mean of (chain, batch, edge) shares.

    Autocovariances, made monotone, are summed up to the first that is not positive (after Geyer
    1992). They are taken about the mean of all chains, so for chains that stay apart every lag
    counts, and the sum becomes the variance between chains.
    """
    n_chains, n_batches, n_edges = batch_means.shape
    size = n_chains * n_batches
    if size == 1:
        return np.full(n_edges, 0.5)
    centred = batch_means - batch_means.mean(axis=(0, 1))
    total = np.einsum("cbe,cbe->e", centred, centred)
    window = np.ones(n_edges)
    active, product = np.arange(n_edges), total.copy()
    for lag in range(1, n_batches):
        product = np.minimum(product, np.einsum("cbe,cbe->e", centred[:, lag:], centred[:, :-lag]))
        positive = product > 0
        active, centred, product = active[positive], centred[:, :, positive], product[positive]
        if not len(active):
            break
        total[active] += 2 * product
        window[active] += 2 * (n_batches - lag) / n_batches
    # Centring on an estimated mean takes window / size of the variance away.
    variance = total / (size * np.maximum(size - window, 1))
    if n_chains > 1:
        # Noise can end the sum early, so keep the 99% lower bound from the chains' means alone.
        between = batch_means.mean(axis=1).var(axis=0) / chdtri(n_chains - 1, 0.01)
        variance = np.maximum(variance, between)
    return np.minimum(np.sqrt(variance), 0.5)
