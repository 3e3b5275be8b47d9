"""Between the user's units and those in which the data were modelled."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_ggm.data.design import Levels
from pymc_ggm.data.table import Table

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


# In a continuous column, a value that is this common has a probability, not a density.
_ATOM_SHARE, _ATOM_COUNT = 0.05, 3
# Past the outer knots the latent value grows as this multiple of a logarithm.
_TAIL = 0.5


@dataclass(frozen=True, eq=False)
class Margin:
    """One column's distinct ``values``, and the latent ``edges`` around each.

    A continuous column also has ``knots``, of values and their latent points, between which its
    map is linear. Its values that are not ``is_atom`` stand for points.
    """

    values: np.ndarray
    edges: np.ndarray
    is_atom: np.ndarray
    knots: tuple[np.ndarray, np.ndarray] | None

    def to_user(self, latent: np.ndarray) -> np.ndarray:
        """Give the observed value in whose interval each latent value lies."""
        return self.values[np.searchsorted(self.edges[1:-1], latent)]

    def to_latent(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each cell's bounds, and the log slope of the map where it is a point."""
        nearest = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, column)
        lower, upper, log_slope = (
            self.edges[nearest],
            self.edges[nearest + 1],
            np.zeros(len(column)),
        )
        if self.knots is not None:
            is_point = ~(self.is_atom[nearest] & (self.values[nearest] == column))
            lower[is_point], log_slope[is_point] = _interpolate(column[is_point], *self.knots)
            upper[is_point] = lower[is_point]
        unknown = np.isnan(column)
        lower[unknown], upper[unknown], log_slope[unknown] = -np.inf, np.inf, 0.0
        return lower, upper, log_slope


def _interpolate(x: np.ndarray, xs: np.ndarray, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes = (np.diff(zs) / np.diff(xs))[np.clip(np.searchsorted(xs, x) - 1, 0, len(xs) - 2)]
    beyond = (x - np.clip(x, xs[0], xs[-1])) * slopes / _TAIL
    damping = np.log1p(np.abs(beyond))
    return np.interp(x, xs, zs) + _TAIL * np.sign(beyond) * damping, np.log(slopes) - damping


def fitted_margins(raw: np.ndarray, thresholds: np.ndarray) -> list[Margin]:
    """Give each column's margin, from the means of the thresholds that a result keeps."""
    margins = []
    for column in raw.T:
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        ends = np.cumsum(counts)
        cuts, kept = cut_scores(ends), segment_cuts(ends)
        own, thresholds = np.split(thresholds, [len(kept)])
        if len(own) < len(kept):
            raise ValueError("result has lost its group 'latent', which holds the thresholds.")
        if len(kept):
            cuts += np.interp(cuts, cuts[kept], own - cuts[kept])
        is_atom = counts >= max(_ATOM_SHARE * ends[-1], _ATOM_COUNT)
        knots = None
        if len(values) > MOST_SEGMENTS and not _is_discrete(counts[~is_atom]):
            # A knot on either side of an atom keeps its probability out of the slopes.
            beside = np.flatnonzero(is_atom[1:] | is_atom[:-1])
            at = np.union1d(kept, beside)
            places = np.where(is_atom[at], values[at], (values[at] + values[at + 1]) / 2)
            places = np.where(is_atom[at + 1], np.nextafter(values[at + 1], -np.inf), places)
            knots = (places, cuts[at])
        margins.append(Margin(values, np.r_[-np.inf, cuts, np.inf], is_atom, knots))
    return margins


def _is_discrete(counts: np.ndarray) -> bool:
    """Say whether a new cell will most likely hold a value that was seen before."""
    return bool(np.count_nonzero(counts == 1) <= 0.1 * counts.sum())


@dataclass(frozen=True, eq=False)
class Units:
    """Modelled values are ``(x - center) / scale``, with x the data, their scores, or latent.

    Attributes
    ----------
    spread : ndarray or None
        The data's standard deviations in modelled units; None if nothing was observed.
    knots : list or None
        Under normal scores, each column's distinct values beside their modelled values.
    margins : list or None
        Under the copula, each column's map to its latent scale.
    levels : dict
        The labels of the columns of categories, by position.
    """

    center: np.ndarray
    scale: np.ndarray
    spread: np.ndarray | None
    knots: list[tuple[np.ndarray, np.ndarray]] | None = None
    margins: list[Margin] | None = None
    levels: dict[int, Levels] = field(default_factory=dict)

    @classmethod
    def of_table(cls, table: Table) -> "Units":
        """Describe what `fit` did to the data."""
        seen = table.n_free
        if table.rows is not None and table.design is None:
            seen = np.count_nonzero(~np.isnan(table.rows), axis=0)
        spread = np.sqrt(table.scatter.diagonal() / (seen - 1))
        units = cls(table.mean, table.scale, spread, levels=table.levels)
        if table.transform is None or table.raw is None or table.rows is None:
            return units
        knots = []
        for raw, modelled in zip(table.raw.T, table.rows.T, strict=True):
            values, first = np.unique(raw, return_index=True)
            known = ~np.isnan(values)
            knots.append((values[known], modelled[first[known]]))
        return replace(units, knots=knots)

    @classmethod
    def as_given(cls, n_nodes: int, rows: np.ndarray | None) -> "Units":
        """Describe a PyMC model's data, which are neither centred nor scaled."""
        spread = None
        if rows is not None and (np.count_nonzero(~np.isnan(rows), axis=0) > 1).all():
            spread = np.nanstd(rows, axis=0, ddof=1)
        return cls(np.zeros(n_nodes), np.ones(n_nodes), spread)

    @property
    def is_linear(self) -> bool:
        """Whether the user's values are just shifted and scaled."""
        return self.knots is None and self.margins is None

    def name(self, standardize: bool = False) -> str:
        """Say what units an answer is in."""
        if standardize:
            return "standardized"
        if self.margins is not None:
            return "latent"
        return "data" if self.knots is None else "normal scores"

    def output_scale(self, standardize: bool) -> np.ndarray:
        """Give the factors from modelled units to the data's, or to standard deviations."""
        if not standardize:
            return self.scale
        if self.spread is None or not self.spread.all():
            raise ValueError(
                "standardize=True needs each variable's standard deviation, but some variable is "
                "constant or was not observed. Partial correlations need no units."
            )
        return 1 / self.spread

    def to_model(self, rows: np.ndarray) -> np.ndarray:
        """Convert (n, p) rows. A value past the data's range takes the extreme normal score."""
        if self.knots is None:
            return (rows - self.center) / self.scale
        columns = zip(rows.T, self.knots, strict=True)
        return np.column_stack([np.interp(column, *knots) for column, knots in columns])

    def to_user(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Convert values back; ``nodes`` says whose they are along the last axis."""
        if self.is_linear:
            return values * self.scale[nodes] + self.center[nodes]
        converted = np.empty_like(values)
        for node in np.unique(nodes):
            converted[..., nodes == node] = self._column_to_user(values[..., nodes == node], node)
        return converted

    def _column_to_user(self, values: np.ndarray, node: int) -> np.ndarray:
        if self.margins is not None:
            return self.margins[node].to_user(values * self.scale[node])
        assert self.knots is not None
        raw, modelled = self.knots[node]
        return np.interp(values, modelled, raw)
