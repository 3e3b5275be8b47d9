"""What is known of a table's rows beside their cells, and a rough fit of what that explains."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ggm.data.frames import Levels

FAMILIES = ("gaussian", "student_t", "copula", "poisson")

# Where one column's ranks determine another's, their latent correlation would run to 1. The
# copula's scatter has this share of noise, which keeps every precision finite.
NUGGET = 1e-4
# The level of a categorical covariate that holds the rows without a label. It comes last.
NO_LABEL = "(missing)"


class Term(NamedTuple):
    """One column of a regression: a covariate itself, or the indicator of one of its levels.

    A term of the shared course in time rises from 0 at the time ``since`` to 1 at ``level``.
    """

    covariate: Hashable
    level: Any = None
    since: float | None = None

    @property
    def name(self) -> str:
        is_level = self.level is not None and self.since is None
        return f"{self.covariate}[{self.level}]" if is_level else str(self.covariate)


class Clock(NamedTuple):
    """How the rows' times are read.

    Attributes
    ----------
    names : tuple
        The columns of time. No lag crosses a change in any but the last.
    step : float
        The usual step of the last, in its own units; in seconds for dates and times of day.
    skips_nights : bool
        Whether the series pauses overnight, so that no lag may join two days.
    """

    names: tuple[Hashable, ...]
    step: float
    skips_nights: bool = False


@dataclass(frozen=True, eq=False)
class Design:
    """What is known of each row beside its nodes.

    Attributes
    ----------
    order : ndarray
        The rows that are modelled, subject by subject and in order of time.
    depth : ndarray of shape (n,)
        The number of rows before each one in its unbroken stretch; -1 if it is not modelled.
    subject : ndarray of shape (n,)
        Each row's position in ``subjects``. Without subjects all are 0.
    covariates : ndarray of shape (n, len(terms))
        In the user's units.
    categories : dict
        The levels of each categorical covariate. The first is the reference.
    absorbed : tuple
        The covariates that have no term, since others or the subjects' means account for them.
    clock : Clock or None
        How time was read, if the user named its columns.
    varying : bool
        Whether each subject has networks of its own.
    factors : int
        The most hidden common causes.
    relative : bool
        Whether each row is known only up to a level.
    weights, exposure : ndarray of shape (n,), or None
        Survey weights, which sum to the number of rows that they are worth; and the factor on each
        row's expected counts, which for relative counts is their total.
    day : ndarray of shape (n,), or None
        Each row's position in ``days``, the labels of the units within subjects that have a level.
        It is past their end for a new row of a new day.
    role_names : dict
        The columns that gave the ``weights``, the ``exposure`` and the inner labels of ``subject``.
    draws_width : bool
        Whether the width of the cross-lagged effects' slab is drawn. Older results fixed it.
    """

    order: np.ndarray
    depth: np.ndarray
    subject: np.ndarray
    covariates: np.ndarray
    family: str = "gaussian"
    lags: int = 0
    terms: tuple[Term, ...] = ()
    categories: dict[Hashable, Levels] = field(default_factory=dict)
    absorbed: tuple[Hashable, ...] = ()
    subject_name: Hashable | None = None
    subjects: tuple[Hashable, ...] = ()
    clock: Clock | None = None
    varying: bool = False
    factors: int = 0
    relative: bool = False
    weights: np.ndarray | None = None
    exposure: np.ndarray | None = None
    day: np.ndarray | None = None
    days: tuple[str, ...] = ()
    role_names: dict[str, list[Hashable]] = field(default_factory=dict)
    draws_width: bool = False

    @classmethod
    def plain(cls, n: int, factors: int = 0) -> "Design":
        """That of `n` rows with one mean."""
        return cls(np.arange(n), np.arange(n), np.zeros(n, int), np.zeros((n, 0)), factors=factors)

    @property
    def covariate_names(self) -> tuple[Hashable, ...]:
        """Those of the covariates that have a term."""
        return tuple(dict.fromkeys(term.covariate for term in self.terms if term.since is None))

    @property
    def usual_covariates(self) -> np.ndarray:
        """The terms' averages, at which intercepts are given."""
        return np.average(self.covariates[self.order], 0, self.row_weights[self.order])

    @property
    def row_weights(self) -> np.ndarray:
        """What each row counts for: 1, without survey weights."""
        return np.ones(len(self.depth)) if self.weights is None else self.weights

    @property
    def n_means(self) -> int:
        return max(len(self.subjects), 1)

    @property
    def is_innovation(self) -> np.ndarray:
        """Which rows have all their lags, and so bear on the graph."""
        return self.depth >= self.lags

    @property
    def n_lagged_pairs(self) -> int:
        """The pairs of a subject's successive rows that a lag joins."""
        return int(np.count_nonzero(self.depth > 0))

    @property
    def n_broken_pairs(self) -> int:
        """The pairs of a subject's successive rows that a night or a missed occasion parts."""
        return len(self.order) - len(np.unique(self.subject[self.order])) - self.n_lagged_pairs

    @property
    def n_free(self) -> int:
        """The rows that are left for the graph. As in the paper, a single mean costs none."""
        n_innovations = round(self.row_weights @ self.is_innovation)
        n_means = len(np.unique(self.subject[self.is_innovation]))
        return int(n_innovations - n_means - len(self.terms) + 1)

    def at_rows(self, kept: np.ndarray) -> "Design":
        """Keep the rows of a mask, which must hold all that are modelled."""
        names = ("depth", "subject", "covariates", "weights", "exposure", "day")
        arrays = {name: own[kept] for name in names if (own := getattr(self, name)) is not None}
        return replace(self, order=(np.cumsum(kept) - 1)[self.order], **arrays)

    def earlier(self) -> np.ndarray:
        """Give, by (row, lag - 1), the row that came so many steps before, or -1."""
        found = np.full((len(self.depth), self.lags), -1)
        for lag in range(1, self.lags + 1):
            found[self.order, lag - 1] = np.roll(self.order, lag)
            found[self.depth < lag, lag - 1] = -1
        return found

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Average (n, k) values over each subject's modelled rows; 0 where all are NaN."""
        values, subject = values[self.order], self.subject[self.order]
        starts = np.flatnonzero(np.diff(subject, prepend=-1))
        weights = self.row_weights[self.order, None] * ~np.isnan(values)
        totals = np.add.reduceat(weights * np.nan_to_num(values), starts)
        return totals / np.maximum(np.add.reduceat(weights, starts), 1e-300)

    def within(self, values: np.ndarray) -> np.ndarray:
        """Take their subject's average from (n, k) values."""
        return values - self.by_subject(values)[self.subject]


class Rough(NamedTuple):
    """A fit by least squares, in which each column has only its own lags.

    ``deviations`` are the rows less their means, and ``innovations`` less their lags too. Both
    are NaN where unknown.
    """

    deviations: np.ndarray
    innovations: np.ndarray


def rough_fit(rows: np.ndarray, design: Design) -> Rough:
    """Take subjects' means, covariates, days and each column's own past out of (n, p) rows."""
    deviations = design.within(rows)
    deviations[design.depth < 0] = np.nan
    if design.terms:
        roots = np.sqrt(design.row_weights[design.order, None])
        basis = np.linalg.qr(roots * design.within(design.covariates)[design.order])[0]
        used = roots * deviations[design.order]
        is_complete = ~np.isnan(used).any(axis=0)
        used[:, is_complete] -= basis @ (basis.T @ used[:, is_complete])
        for node in np.flatnonzero(~is_complete).tolist():
            used[:, node] -= basis @ _slopes(basis, used[:, node])
        deviations[design.order] = used / roots
    if design.day is not None:
        deviations[design.order] -= rough_days(deviations[design.order], design.day[design.order])
    innovations = deviations.copy()
    if design.lags:
        earlier = design.earlier()
        innovations[~design.is_innovation] = np.nan
        for node, column in enumerate(innovations.T):
            past = np.nan_to_num(deviations[earlier, node])
            column -= past @ _slopes(past, column)
    return Rough(deviations, innovations)


def rough_days(deviations: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Give each row its day's average, shrunk as a one-way analysis of variance would shrink it."""
    by_day = pd.DataFrame(deviations).groupby(day)
    averages, counts = by_day.transform("mean"), by_day.transform("count").clip(lower=1)
    errors = by_day.var().mean() / counts
    between = (averages**2 - errors).mean().clip(lower=0)
    return (averages * between / (between + errors)).fillna(0).to_numpy()


def _slopes(predictors: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Regress the known cells of a column."""
    seen = ~np.isnan(column)
    return np.linalg.lstsq(predictors[seen], column[seen], rcond=None)[0]


def damped(innovations: np.ndarray) -> np.ndarray:
    """Shrink outlying rows as a Student-t fit would, so that none sets a column's scale."""
    n_seen = np.count_nonzero(~np.isnan(innovations), axis=1)
    weights = (n_seen > 0).astype(float)
    for _ in range(15):
        center = weights @ np.nan_to_num(innovations) / weights.sum()
        squares = np.nan_to_num(innovations - center) ** 2
        distances = squares @ (weights.sum() / (weights @ squares))
        weights = (n_seen > 0) * (4 + n_seen) / (4 + distances)
    return (innovations - center) * np.sqrt(weights / weights[n_seen > 0].mean())[:, None]


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Per column, the normal quantile of rank / (observed + 1). Ties share a rank; NaN stays."""
    from scipy.special import ndtri

    ranks = pd.DataFrame(values, copy=False).rank()
    return np.array(ndtri((ranks / (ranks.count() + 1)).to_numpy()), order="C")


def has_ties(values: np.ndarray) -> np.ndarray:
    """In which columns a tenth of the values repeat another."""
    return (np.diff(np.sort(values, axis=0), axis=0) == 0).sum(axis=0) > 0.1 * len(values)
