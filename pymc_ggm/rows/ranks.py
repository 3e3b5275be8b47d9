"""What the copula sees of a table: the order within each column, sorted once."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

MOST_SEGMENTS = 16


class Ranks(NamedTuple):
    """Columns in order. A level is a set of tied cells, and a segment a run of levels.

    Attributes
    ----------
    order : ndarray of shape (node, row)
        Each column's rows by rising value, with the missing cells last.
    ends, first_level : ndarray
        Where each level ends in ``order``, column after column; and where a column's levels begin.
    segment : ndarray of shape (node, row)
        Each cell's segment, or -1 if it is missing.
    n_segments, variances : ndarray of shape (node,)
        ``variances`` are those to which the latent columns are held.
    """

    order: np.ndarray
    ends: np.ndarray
    first_level: np.ndarray
    segment: np.ndarray
    n_segments: np.ndarray
    variances: np.ndarray


def sort_columns(values: np.ndarray, variances: np.ndarray) -> Ranks:
    """Sort (node, row) values, with NaN where missing."""
    order = np.argsort(values, axis=1, kind="stable").astype(np.uint32)
    segment, all_ends = np.full(values.shape, -1, np.int8), []
    for node, column in enumerate(values):
        ends = np.cumsum(np.unique(column[~np.isnan(column)], return_counts=True)[1])
        sizes = np.diff(ends[segment_cuts(ends)], prepend=0, append=ends[-1])
        segment[node, order[node, : ends[-1]]] = np.repeat(np.arange(len(sizes)), sizes)
        all_ends.append(ends)
    first_level = np.cumsum([0, *map(len, all_ends)])
    n_segments = segment.max(axis=1).astype(int) + 1
    return Ranks(order, np.concatenate(all_ends), first_level, segment, n_segments, variances)


def cut_scores(ends: np.ndarray) -> np.ndarray:
    """Give the normal quantile of the share of cells below each cut between two levels."""
    return ndtri(ends[:-1] / ends[-1])


def segment_cuts(ends: np.ndarray) -> np.ndarray:
    """Choose the levels that end a segment: all, or some evenly spread in their normal scores."""
    scores = cut_scores(ends)
    cuts = np.arange(len(scores))
    if len(ends) > MOST_SEGMENTS:
        wanted = np.linspace(scores[1], scores[-2], MOST_SEGMENTS - 1)
        cuts = np.unique(np.interp(wanted, scores, cuts).round().astype(int))
    # The first segment stretches between two of its own cells.
    return cuts[ends[cuts] > 1]


def first_latent(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Give normal scores with their ties broken at random, and 0 where missing."""
    rng, latent = np.random.default_rng(0), np.zeros(values.shape)
    for node, column in enumerate(values):
        n_seen = np.count_nonzero(~np.isnan(column))
        rows = np.lexsort((rng.random(len(column)), column))[:n_seen]
        latent[node, rows] = ndtri((np.arange(n_seen) + 0.5) / n_seen) * np.sqrt(variances[node])
    return latent
