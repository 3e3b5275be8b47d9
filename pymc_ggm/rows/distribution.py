"""A fitted model of rows, as a distribution: all that summaries know of the kind of row.

It scores rows, simulates them, conditions on some of their cells and gives their covariance, at
each draw of a result. Here rows are independent and normal. Each layer of a fit subclasses that,
overrides what it changes, and reaches the layers nearer the graph through ``super()``.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pymc_ggm.data.checks.finding import Finding
from pymc_ggm.data.checks.review import review, unobserved_pairs
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.design import Design, rough_fit
from pymc_ggm.data.frames import Levels
from pymc_ggm.data.messages import counted, warn_about_data
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.normal import Gaussian, MatrixDistribution
from pymc_ggm.rows.following import Completed, Deviations, follow
from pymc_ggm.rows.new_rows import RowArguments, blank_rows, given_means, line_up
from pymc_ggm.rows.protocol import Arrays, RowModel

# A chain and a draw in it, both by position.
Draw = tuple[int, int]
# In standard deviations: rows this far from a mean of 0 were hardly centred.
_SUSPICIOUS_DISTANCE = 5


@dataclass(frozen=True, eq=False)
class LayerDraws:
    """The draws of the layers' variables, as a result keeps them.

    ``parameters`` are by (chain, draw). ``latent`` values are by chain and by place in ``kept``,
    which lists the draws that have them.
    """

    parameters: Arrays
    latent: Arrays
    kept: np.ndarray

    def __contains__(self, name: str) -> bool:
        return name in self.parameters or name in self.latent

    def __getitem__(self, name: str) -> np.ndarray:
        return self.parameters[name] if name in self.parameters else self.latent[name]

    def at(self, name: str, draw: Draw) -> np.ndarray:
        """Give one draw of a variable."""
        if name in self.parameters:
            return self.parameters[name][draw]
        return self.latent[name][draw[0], np.searchsorted(self.kept, draw[1])]


@dataclass(frozen=True, eq=False)
class Cells:
    """What is known of some rows, in the units that were modelled.

    Attributes
    ----------
    lower, upper : ndarray of shape (row, node)
        Each cell's bounds: equal for a point, and infinite where nothing is known.
    log_slopes : ndarray of shape (row,)
        What each row's log density gains on its way back to the user's units.
    design : Design or None
        The rows' covariates, subjects and order in time.
    mean : callable
        Gives their mean at a draw, as (node,) or one a row.
    uncertainty : float
        The true mean differs from that by a normal error with this multiple of the covariance.
    hidden : ndarray or None
        Cells that count as unknown in their own row, though later rows see them.
    """

    lower: np.ndarray
    upper: np.ndarray
    log_slopes: np.ndarray
    design: Design | None
    mean: Callable[[Draw], np.ndarray]
    uncertainty: float
    hidden: np.ndarray | None = None

    def opened(self, cells: np.ndarray) -> "Cells":
        """Forget some cells."""
        lower, upper = np.where(cells, -np.inf, self.lower), np.where(cells, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper, hidden=None)

    def take(self, rows: np.ndarray) -> "Cells":
        """Keep some of a table's independent rows."""

        def mean(draw: Draw) -> np.ndarray:
            return found if (found := self.mean(draw)).ndim == 1 else found[rows]

        own = self.lower[rows], self.upper[rows], self.log_slopes[rows]
        return Cells(*own, None, mean, self.uncertainty)

    @cached_property
    def has_gaps(self) -> np.ndarray:
        """Mark the rows in which some cell is not a point."""
        return (self.lower != self.upper).any(axis=1)

    @cached_property
    def visit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give an order of the rows, the rows before each, and each one's subject."""
        design, n_rows = self.design, len(self.lower)
        if design is not None and design.lags:
            return design.order, design.earlier(), design.subject
        # Rows with the same unknown cells share a factorisation, if they come together.
        subject = np.zeros(n_rows, int) if design is None else design.subject
        unknown = np.packbits(np.isinf(self.lower) & np.isinf(self.upper), axis=1)
        return np.lexsort([*unknown.T, subject]), np.zeros((n_rows, 0), int), subject


class Autoregression(NamedTuple):
    """What a fit knows of its lagged effects beside their draws, by (lag, source, target).

    ``spreads`` are the nodes' standard deviations within subjects. ``prior_odds`` gives each
    effect's odds before the rows. ``likelihoods`` gives the rows' own estimates and variances, at
    a precision. ``largest_roots`` takes effects, and is below 1 where they are stationary.
    """

    spreads: np.ndarray
    prior_odds: Callable[[], np.ndarray]
    likelihoods: Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]
    largest_roots: Callable[[np.ndarray], np.ndarray]


class RowDistribution:
    """Independent rows ``center + scale * x``, with x normal under the graph's precision.

    Attributes
    ----------
    rows : ndarray or None
        The observed x, with NaN for missing cells.
    spread : ndarray or None
        Its standard deviations; None if nothing was observed.
    units, density_units : str
        What matrices, and densities, are in.
    mean_uncertainty : float
        That of `Cells`. It is 1 / n after centring, and 0 where the mean itself was drawn.
    digest : dict
        What summaries need of rows that a result was saved without.
    is_series : bool
        Whether a row's distribution about its mean depends on its subject or its past.
    """

    units = density_units = "data"
    mean_uncertainty, is_series = 0.0, False

    def __init__(self, names: tuple[Hashable, ...], rows: np.ndarray | None, n_rows: int) -> None:
        self.names, self.rows, self.n_rows = names, rows, n_rows
        self.center, self.scale = np.zeros(len(names)), np.ones(len(names))
        self.spread: np.ndarray | None = None
        self.design: Design | None = None
        self.levels: dict[int, Levels] = {}
        self.digest: Arrays = {}

    # The parts that a layer may change.

    def mean(self, design: Design | None, draw: Draw) -> np.ndarray:
        """Give the mean of rows with some design: (node,), or one a row."""
        return np.zeros(len(self.names))

    def innovation(self, gaussian: Gaussian, draw: Draw) -> Gaussian:
        """Give the covariance of a row about its mean and its past, from the graph's Gaussian."""
        return gaussian

    def deviations(self, innovation: Gaussian, draw: Draw) -> Deviations:
        """Give the joint distribution of rows about their means."""
        precision, log_determinant = innovation.precision(), innovation.log_determinant()
        no_lags = np.zeros((1, 0, *precision.shape))
        return Deviations(precision[None], np.array([log_determinant]), no_lags, math.inf)

    def to_model(self, values: np.ndarray) -> np.ndarray:
        """Convert (..., node) values from the user's units."""
        return (values - self.center) / self.scale

    def to_user(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Convert values back; ``nodes`` says whose they are along the last axis."""
        return values * self.scale[nodes] + self.center[nodes]

    def bounds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the bounds and log slopes of `Cells`, for rows in the user's units."""
        return self._points(self.to_model(values))

    def model(self) -> RowModel | None:
        """Give a new sampler of the observed rows' unknowns, if the result holds enough."""
        return None

    def normal_residuals(self) -> np.ndarray | None:
        """Give the observed innovations, roughly, if the model takes them for normal."""
        return None

    def persons(self) -> tuple[tuple[Hashable, ...], np.ndarray] | None:
        """Give each row's person and its deviations, if persons have a row in several groups."""
        return None

    # What summaries ask.

    @property
    def subjects(self) -> tuple[Hashable, ...]:
        return () if self.design is None else self.design.subjects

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

    def read(
        self, data: Any, stated: RowArguments, hidden: Sequence[int] = ()
    ) -> tuple[pd.DataFrame, Cells]:
        """Line new rows up with the fitted ones. The columns ``hidden`` are to be predicted."""
        frame, design = line_up(data, self.names, self.design, self.levels, stated, hidden)
        cells = self._cells(frame.to_numpy(), design, stated, is_new=True)
        if stated.mu is None and self.rows is None and self.mean_uncertainty:
            _warn_if_not_centred(self.to_model(frame.to_numpy()) / self.spread)
        if not hidden:
            return frame, cells
        mask = np.broadcast_to(np.isin(np.arange(len(self.names)), hidden), frame.shape)
        return frame, replace(cells, hidden=mask) if self.is_series else cells.opened(mask)

    def blank(self, n_rows: int | None, stated: RowArguments) -> Cells:
        """Give rows of which no cell is known: by default, with the fitted rows' design."""
        empty, is_new = blank_rows(self.names, n_rows, self.n_rows, stated)
        if is_new:
            return self.read(empty, stated)[1]
        return self._cells(empty.to_numpy(), self.design, stated, is_new=False)

    def observed(self) -> tuple[Cells, np.ndarray]:
        """Give the fitted rows, and the positions of those that have a term in the likelihood."""
        if self.rows is None:
            raise ValueError(
                "A pointwise log likelihood needs observed rows, and this result has none: it "
                "comes from a Covariance, or its GraphicalNormal is not observed."
            )
        design, has_term = self.design, np.isnan(self.rows).all(axis=1)
        has_term |= True if design is None else design.is_innovation
        own = design, partial(self.mean, design), self.mean_uncertainty
        return Cells(*self._points(self.rows), *own), np.flatnonzero(has_term)

    def condition(
        self,
        cells: Cells,
        innovation: Gaussian,
        draw: Draw,
        mean: np.ndarray,
        rng: np.random.Generator,
    ) -> Completed:
        """Give each unknown cell's normal distribution, and each row's log density."""
        if self._keeps("deviations") and not cells.has_gaps.any():
            density = innovation.log_density(cells.lower - mean)
            return Completed(cells.lower, np.zeros_like(cells.lower), density)
        deviations = self.deviations(innovation, draw)
        done, past = follow_cells(deviations, cells, cells, mean, None, rng)
        if cells.hidden is not None:
            done, _ = follow_cells(deviations, cells, cells.opened(cells.hidden), mean, past, rng)
        return done._replace(means=done.means + mean)

    def simulate(
        self, cells: Cells, innovation: Gaussian, draw: Draw, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw one table in the user's units, for `blank` cells."""
        mean = _drawn_mean(cells, innovation, draw, rng)
        if self._keeps("deviations"):
            rows = innovation.color(rng.standard_normal(cells.lower.shape))
        else:
            rows = follow_cells(self.deviations(innovation, draw), cells, cells, mean, None, rng)[1]
        table = self.to_user(mean + rows, np.arange(len(self.names)))
        if cells.design is not None:
            table[cells.design.depth < 0] = np.nan
        return table

    def log_likelihood(
        self, cells: Cells, innovation: Gaussian, draw: Draw, rng: np.random.Generator
    ) -> np.ndarray:
        """Score the rows of one table, which share the error of their mean."""
        mean = _drawn_mean(cells, innovation, draw, rng)
        return self.condition(cells, innovation, draw, mean, rng).log_density + cells.log_slopes

    def log_predictive(
        self,
        cells: Cells,
        matrices: Iterable[tuple[Draw, MatrixDistribution]],
        rng: np.random.Generator,
    ) -> Iterator[np.ndarray]:
        """Score each row alone at each draw. The covariance is integrated out where it can be."""
        is_open = cells.has_gaps | (not self._keeps("innovation", "deviations", "condition"))
        (some, rows), widening = self._around(cells, is_open), 1 + cells.uncertainty
        for draw, matrix in matrices:
            terms = np.empty(len(is_open))
            if not is_open.all():
                centred = (cells.lower - cells.mean(draw))[~is_open] / np.sqrt(widening)
                terms[~is_open] = (
                    matrix.log_density(centred) - len(centred.T) * np.log(widening) / 2
                )
            if is_open.any():
                own = self.innovation(matrix.draw(rng), draw).widened(widening)
                terms[rows] = self.condition(some, own, draw, some.mean(draw), rng).log_density
            yield terms + cells.log_slopes

    def predict(
        self,
        cells: Cells,
        drawn: Sequence[tuple[Draw, Gaussian]],
        wanted: np.ndarray,
        prob: float,
        rng: np.random.Generator,
    ) -> pd.DataFrame:
        """Summarise the ``wanted`` cells given the others, over some draws of the innovation."""
        cells, rows = self._around(cells, wanted.any(axis=1))
        at = np.nonzero(wanted[rows])
        means, variances, log_weights = np.empty((3, len(drawn), len(at[0])))
        for sample, (draw, innovation) in enumerate(drawn):
            own = innovation.widened(1 + cells.uncertainty)
            done = self.condition(cells, own, draw, cells.mean(draw), rng)
            means[sample], variances[sample] = done.means[at], done.variances[at]
            log_weights[sample] = done.log_density[at[0]]
        return self.summarise(Mixtures(means, np.sqrt(variances), log_weights, at[1]), prob, rng)

    def summarise(self, cells: "Mixtures", prob: float, rng: np.random.Generator) -> pd.DataFrame:
        """Give each cell's mean, standard deviation and interval, in the user's units."""
        means, spreads, _, nodes = cells
        if self._keeps("to_user"):
            mean = self.to_user(means.mean(axis=0), nodes)
            sd = np.sqrt(means.var(axis=0) + (spreads**2).mean(axis=0)) * self.scale[nodes]
        else:
            # Quantiles pass through a monotone map but moments do not: take one point a stratum.
            noise = ndtri((rng.permutation(len(means)) + 0.5) / len(means))
            values = self.to_user(means + spreads * noise[:, None], nodes)
            mean, sd = values.mean(axis=0), values.std(axis=0)
        ends = (mixture_quantile(means, spreads, (1 + side * prob) / 2) for side in (-1, 1))
        lower, upper = (self.to_user(end, nodes) for end in ends)
        return pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper})

    def _keeps(self, *methods: str) -> bool:
        """Say whether no layer overrides these methods, so that a closed form holds."""
        return all(getattr(type(self), name) is getattr(RowDistribution, name) for name in methods)

    def _points(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        known = ~np.isnan(rows)
        bounds = np.where(known, rows, -np.inf), np.where(known, rows, np.inf)
        return *bounds, known @ -np.log(self.scale)

    def _around(self, cells: Cells, is_wanted: np.ndarray) -> tuple[Cells, np.ndarray]:
        """Give the cells that are needed to complete some rows, and the rows that they are in."""
        if self.is_series:
            return cells, np.arange(len(is_wanted))
        return cells.take(rows := np.flatnonzero(is_wanted)), rows

    def _cells(
        self, values: np.ndarray, design: Design | None, stated: RowArguments, is_new: bool
    ) -> Cells:
        own = *self.bounds(values), design
        if stated.mu is not None:
            if not self._keeps("to_user"):
                raise ValueError(
                    "mu cannot be used with normal scores or the copula, nor with counts or "
                    "shares: their means are not in the data's units."
                )
            given = given_means(stated, self.names, len(values), self.to_model)
            return Cells(*own, given.__getitem__, 0.0)
        mean = self._shared_mean if is_new and design is None else partial(self.mean, design)
        return Cells(*own, mean, self.mean_uncertainty)

    def _shared_mean(self, draw: Draw) -> np.ndarray:
        means = np.atleast_2d(self.mean(None, draw))
        if (means != means[0]).any():
            raise ValueError(
                "The model's mean differs from row to row, so that of new rows is unknown. Pass it "
                "as mu, with the shape (row, node) or (chain, draw, row, node)."
            )
        return means[0]


class FittedRows(RowDistribution):
    """The rows of a `fit`, with their ``table`` and the ``draws`` of its layers' variables.

    ``family`` completes "The rows were modelled as" in a report, which cites the ``references``.
    """

    family = "multivariate normal"
    references: tuple[str, ...] = ()

    def __init__(self, table: Table, draws: LayerDraws, model: Callable[[], RowModel]) -> None:
        super().__init__(table.names, table.rows, table.n)
        self.table, self.draws, self._model = table, draws, model
        self.center, self.scale = table.mean, table.scale
        # The design of a Covariance has no rows, and only counts the factors.
        self.design = table.design if table.design and len(table.design.depth) else None
        self.levels = table.levels
        seen: Any = table.n_free
        if table.rows is not None and table.design is None:
            seen = np.count_nonzero(~np.isnan(table.rows), axis=0)
        self.spread = np.sqrt(table.scatter.diagonal() / (seen - 1))
        self.mean_uncertainty = 1 / table.n

    @property
    def raw(self) -> np.ndarray:
        """The user's own values."""
        if self.table.raw is None:
            raise ValueError(
                "This needs the rows as they were given, and result has lost its group "
                "'observed_data', which holds them. Use the whole result, or fit again."
            )
        return self.table.raw

    def model(self) -> RowModel:
        return self._model()

    def normal_residuals(self) -> np.ndarray | None:
        if self.rows is None or (self.design and self.design.weights is not None):
            return None
        return Sample.of(replace(self.table, raw=self.rows)).residuals

    def persons(self) -> tuple[tuple[Hashable, ...], np.ndarray] | None:
        rows, design, persons = self.rows, self.design, self.table.persons
        if rows is None or not persons:
            return None
        return persons, rows if design is None else rough_fit(rows, design).deviations

    def scatter_at(self, draw: Draw) -> np.ndarray:
        """Give the scatter from which a precision that was integrated out can be restored."""
        return self.table.scatter

    def correlations(self) -> tuple[np.ndarray, int]:
        """Give the rough correlations of the innovations, and the rows that they are worth."""
        roots = np.sqrt(self.table.scatter.diagonal())
        return self.table.scatter / np.outer(roots, roots), self.table.n_free

    def autoregression(self) -> Autoregression:
        """Describe the lagged effects of a fit that has drawn some."""
        raise NotImplementedError

    def review(self) -> dict[str, Finding]:
        """Test what the model assumes of the rows."""
        return review(self.table if self.rows is None else replace(self.table, raw=self.raw))

    def unobserved_pairs(self) -> np.ndarray:
        """Mark the pairs on which the rows cannot bear."""
        return unobserved_pairs(self.table)[np.triu_indices(len(self.names), 1)]

    def hidden_factors(self) -> Finding | None:
        """Say what the model knows of hidden factors. With None, its `correlations` can tell."""
        return None

    def describe_rows(self, n_rows: int) -> str:
        """Say what so many rows of the table are."""
        return counted(n_rows, "row")

    def describe(self) -> list[str]:
        """Give sentences for what the layers add to the ``family``."""
        return []


class Mixtures(NamedTuple):
    """Cells as (sample, cell) normal distributions, their rows' log densities, and their nodes."""

    means: np.ndarray
    spreads: np.ndarray
    log_weights: np.ndarray
    nodes: np.ndarray


def _drawn_mean(cells: Cells, innovation: Gaussian, draw: Draw, rng: np.random.Generator) -> Any:
    error = innovation.color(rng.standard_normal((1, cells.lower.shape[1])))
    return cells.mean(draw) + np.sqrt(cells.uncertainty) * error


def follow_cells(
    deviations: Deviations,
    layout: Cells,
    cells: Cells,
    mean: np.ndarray,
    past: np.ndarray | None,
    rng: np.random.Generator,
) -> tuple[Completed, np.ndarray]:
    """Complete ``cells`` in the order that ``layout`` has worked out, and give a draw of them."""
    (order, earlier, subject), drawn = layout.visit, np.zeros(cells.lower.shape)
    bounds = (np.ascontiguousarray(each - mean) for each in (cells.lower, cells.upper))
    whose, past = subject.clip(0, len(deviations.lagged) - 1), drawn if past is None else past
    return follow(deviations, *bounds, order, earlier, whose, past, drawn, rng), drawn


def _warn_if_not_centred(standardized: np.ndarray) -> None:
    distance = np.abs(standardized[~np.isnan(standardized)])
    if distance.size and np.median(distance) > _SUSPICIOUS_DISTANCE:
        warn_about_data(
            "The fit was to a Covariance, which has no means, so they are taken as 0; but data "
            f"lies about {np.median(distance):.0f} standard deviations from 0. Pass mu=, or "
            "centre the rows, and put them in the matrix's units."
        )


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
