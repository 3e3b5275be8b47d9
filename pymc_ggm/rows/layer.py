"""A layer of rows: one step between a table's cells and the Gaussian that the graph is about.

A layer updates its unknowns, declares its variables, and subclasses the rows' distribution.
Storing, reading, predicting and diagnosing know it by those alone.
"""

from abc import ABC, abstractmethod
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.compiled.vectors import dot
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.distribution import FittedRows
from pymc_ggm.rows.protocol import Arrays, RowModel, Unknowns

_BLOCK = 2048


class Variable(NamedTuple):
    """How a result keeps one of a layer's variables.

    Attributes
    ----------
    dims : tuple of str
        Its dimensions after the chain and the draw.
    dataset : str
        ``"posterior"`` for one of `Layer.parameters`, and another for one of `Layer.latent`.
    is_needed : bool
        Whether its distribution reads it draw by draw. Summaries then use only draws that have it.
    """

    dims: tuple[str, ...]
    dataset: str = "posterior"
    is_needed: bool = True


class Layer(Unknowns, ABC):
    """The class describes a kind of layer, and an instance holds one chain's unknowns.

    ``distribution`` is the subclass that adds the layer to the distribution of a fit's rows.
    """

    distribution: type[FittedRows] = FittedRows

    @staticmethod
    @abstractmethod
    def applies(table: Table) -> bool:
        """Say whether a table's rows have this layer."""

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        """Declare all that `parameters` and `latent` give."""
        return {}

    @staticmethod
    def labels(table: Table) -> Arrays:
        """Label the dimensions that it brings, beyond ``node`` and ``row``."""
        return {}

    def parameters(self) -> Arrays:
        """Give what a result keeps of every draw, in the data's units."""
        return {}


class Windows(NamedTuple):
    """The Gaussian distribution of all the deviations, as a sum over windows of rows.

    The window at row t stacks the rows t, t - 1, ..., t - lags. The log density is minus half the
    sum, over kinds and rows, of ``weights[kind, t] * window' precisions[span, kind] window``. The
    first kind is the innovations; with lags, the second is the first rows of each stretch. So means
    and cells need not know of lags. ``precisions`` is (span, kind, lag, node, lag, node). A span,
    from one of the ``bounds`` to the next, is all the rows or one subject's.
    """

    precisions: np.ndarray
    weights: np.ndarray
    bounds: np.ndarray


class WorkingRows:
    """One chain's rows at each stage, which its `CellLayer` objects share.

    Arrays are (node, row), with the rows in order of subject and time.

    Attributes
    ----------
    values, deviations, innovations : ndarray
        The cells, with the unknown ones drawn; those less their means; and less their past too.
    weights : ndarray of shape (row,)
        The factor on each row's precision. It is 0 for a row that is no innovation.
    survey_weights : ndarray of shape (row,)
        What each row counts for in the means and in the scatter. Its own unknowns are drawn
        without it, as in weighted multiple imputation.
    places : ndarray
        The place here of each of the table's rows, or -1 if it is not modelled.
    bounds : ndarray
        Where each subject's rows begin, and where the last one's end.
    precision, precisions : ndarray
        During an update, the graph's; and the innovations', one for all or one a subject.
    windows : Windows
        The distribution of the deviations, during an update.
    latent_variances : ndarray or None
        Where all cells are latent, the columns' variances. The copula holds them there.
    shift : ndarray or float
        What the cells have just lost in each column, and the means must lose too.
    augmented_scatter : ndarray or None
        The augmented scatter, which the graph sees in the place of the innovations' own.
    """

    precision: np.ndarray
    precisions: np.ndarray
    windows: Windows

    def __init__(self, table: Table) -> None:
        assert table.rows is not None and table.design is not None
        order = table.design.order
        self.values = self.deviations = self.innovations = np.ascontiguousarray(table.rows[order].T)
        self.is_innovation = table.design.is_innovation[order]
        self.weights = self.is_innovation.astype(float)
        self.survey_weights = table.design.row_weights[order]
        self.latent_variances: np.ndarray | None = None
        self.shift: np.ndarray | float = 0.0
        self.places = np.full(table.n, -1)
        self.places[order] = np.arange(len(order))
        self.bounds = np.append(0, np.cumsum(np.bincount(table.design.subject[order])))
        self.augmented_scatter: np.ndarray | None = None

    @property
    def spans(self) -> np.ndarray:
        """The bounds of the rows that share each of the ``precisions``."""
        return self.bounds if len(self.precisions) > 1 else self.bounds[[0, -1]]

    def use(self, precisions: np.ndarray) -> None:
        """Set the innovations' precisions, and the windows of rows that have no lags."""
        self.precisions = precisions
        self.windows = Windows(precisions[:, None, None, :, None], self.weights[None], self.spans)

    def with_precisions(self) -> list[tuple[slice, np.ndarray]]:
        """Split the rows into parts that have one precision."""
        if len(self.precisions) == 1:
            return [(block, self.precisions[0]) for block in self.blocks()]
        return list(zip(starmap(slice, pairwise(self.bounds)), self.precisions, strict=True))

    def blocks(self) -> list[slice]:
        """Split the rows into parts whose products stay in the processor's cache."""
        return [slice(row, row + _BLOCK) for row in range(0, len(self.weights), _BLOCK)]


class CellLayer(Layer):
    """A layer that works on the rows themselves, as one step of their Gibbs sampler."""

    # The nominal CPU seconds of `draw_augmented_scatter`.
    augmentation_effort = 0.0

    @abstractmethod
    def __init__(self, table: Table, rows: WorkingRows) -> None:
        """Start from the rows as the layers before it leave them."""

    def prepare(self, rng: np.random.Generator) -> None:
        """Change the rows' ``windows``, before the layers that lie nearer the cells use them."""

    def update(self, rng: np.random.Generator) -> None:
        """Move its unknowns by a step that keeps their distribution given all else."""

    def settle(self) -> None:
        """Work the next stage of the rows out from the one before it."""

    def draw_augmented_scatter(self, rng: np.random.Generator) -> None:
        """Draw the rows' ``augmented_scatter`` given the graph's precision, if it makes one."""

    def subject_scatters(self) -> Scatter | None:
        """Give the information in its augmented scatter, as one matrix a subject.

        Their sum has the slope and the curvature of the likelihood without augmentation.
        """
        return None

    def scatter(self, scatter: Scatter) -> Scatter:
        """Add any term of its own to the likelihood of the precision."""
        return scatter


class ScatterLayer(Layer):
    """A layer next to the graph, which needs only the scatter of what the others leave.

    So it combines with every other layer, and with a `Covariance`, and does not grow with the rows.
    """

    @abstractmethod
    def __init__(self, table: Table, scatter: Scatter) -> None: ...

    def start(self, scatter: Scatter, chain: int) -> None:
        """Go to where the chain of this number starts, if chains should start apart."""

    def prepare(self, precision: np.ndarray, rng: np.random.Generator) -> None:
        """Draw whatever `inner_scatter` integrates out, before the other methods use it."""

    def move_with(
        self, sampler: object, scatter: Scatter, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Move together with the graph's sampler, if that can, and give its new precision."""
        return None

    @abstractmethod
    def outer_precision(self, precision: np.ndarray) -> np.ndarray:
        """Give the precision of the rows that it is handed, from the graph's."""

    @abstractmethod
    def update(self, precision: np.ndarray, scatter: Scatter, rng: np.random.Generator) -> None:
        """Move its unknowns, given the graph's precision and the scatter that it is handed."""

    @abstractmethod
    def inner_scatter(self, scatter: Scatter) -> Scatter:
        """Give the likelihood of the graph's precision, from the scatter that it is handed."""


class WrappedRows(RowModel):
    """Any model of rows, with a `ScatterLayer` between it and the graph."""

    def __init__(self, table: Table, outer: RowModel, kind: type[ScatterLayer], chain: int) -> None:
        self.outer, self._handed = outer, outer.scatter()
        self.layer = kind(table, self._handed)
        self.layer.start(self._handed, chain)
        self.effort = outer.effort + self.layer.effort

    def scatter(self) -> Scatter:
        return self.layer.inner_scatter(self._handed)

    def update(
        self, precision: np.ndarray, rng: np.random.Generator, sampler: object = None
    ) -> None:
        """Move the unknowns. The ``sampler`` that holds this precision may be moved too."""
        self.layer.prepare(precision, rng)
        if not self.outer.is_fixed:
            self.outer.update(self.layer.outer_precision(precision), rng)
            self._handed = self.outer.scatter()
        moved = self.layer.move_with(sampler, self._handed, rng)
        self.layer.update(precision if moved is None else moved, self._handed, rng)

    def parameters(self, precision: np.ndarray, rng: np.random.Generator) -> Arrays:
        self.layer.prepare(precision, rng)
        if not self.outer.has_parameters:
            return self.layer.parameters()
        outer = self.outer.parameters(self.layer.outer_precision(precision), rng)
        return outer | self.layer.parameters()

    def latent(self) -> Arrays:
        return self.outer.latent() | self.layer.latent()

    def watched(self) -> np.ndarray:
        return np.concatenate([self.outer.watched(), self.layer.watched()])

    def state(self) -> Arrays:
        return self.outer.state() | {name: each.copy() for name, each in self.layer.state().items()}

    def restore(self, state: Arrays) -> None:
        self.outer.restore(state)
        self._handed = self.outer.scatter()
        self.layer.restore(state)


def stacked(values: np.ndarray, lags: int) -> np.ndarray:
    """Give the windows of (k, row) values, as (lag * k, row). They are 0 before the first row."""
    if not lags:
        return values
    windows = np.zeros((lags + 1, *values.shape))
    for lag in range(lags + 1):
        windows[lag, :, lag:] = values[:, : values.shape[1] - lag]
    return windows.reshape(-1, values.shape[1])


def window_products(
    left: np.ndarray, right: np.ndarray, weights: np.ndarray, bounds: np.ndarray, lags: int
) -> np.ndarray:
    """Sum the weighted products of two arrays' windows, by (span, lag * k, lag * k)."""
    if len(bounds) > 2:
        return _products_by_span(left, right, weights, bounds, lags, left is right)
    if left is not right:
        return (stacked(left, lags) * weights @ stacked(right, lags).T)[None]
    weighted = stacked(left, lags) * np.sqrt(weights)
    return (weighted @ weighted.T)[None]


@compiled(fastmath={"contract", "reassoc"})
def _products_by_span(
    left: np.ndarray,
    right: np.ndarray,
    weights: np.ndarray,
    bounds: np.ndarray,
    lags: int,
    is_symmetric: bool,
) -> np.ndarray:
    found = np.zeros((len(bounds) - 1, (lags + 1) * len(left), (lags + 1) * len(right)))
    weighted = np.empty(len(weights))
    for span in range(len(found)):
        first, end = bounds[span], bounds[span + 1]
        for a in range(found.shape[1]):
            lag, values = a // len(left), left[a % len(left), first:end]
            own, out = weights[first + lag : end], weighted[lag:]
            weighted[:lag] = 0.0
            for row in range(len(own)):
                out[row] = own[row] * values[row]
            for b in range(a + 1 if is_symmetric else found.shape[2]):
                later = weighted[b // len(right) : end - first]
                found[span, a, b] = dot(later, right[b % len(right), first:end])
                if is_symmetric:
                    found[span, b, a] = found[span, a, b]
    return found


@compiled(fastmath={"contract", "reassoc"})
def window_totals(
    values: np.ndarray, weights: np.ndarray, bounds: np.ndarray, lags: int
) -> np.ndarray:
    """Sum the weighted windows of (node, row) values, by (span, kind, lag, node)."""
    found = np.empty((len(bounds) - 1, len(weights), lags + 1, len(values)))
    for span, kind, lag, node in np.ndindex(found.shape):
        first, end = bounds[span], bounds[span + 1]
        found[span, kind, lag, node] = dot(
            weights[kind, first + lag : end], values[node, first:end]
        )
    return found


@compiled(fastmath={"contract"}, _nrt=False)
def _add_span(
    precisions: np.ndarray,
    weights: np.ndarray,
    deviations: np.ndarray,
    first: int,
    end: int,
    slope: np.ndarray,
    band: np.ndarray,
    pull: np.ndarray,
    node: int,
) -> None:
    """Add the terms of one kind of window, over one span."""
    for lag in range(len(band)):
        entries = precisions[lag, node]
        pull[first:end] = 0.0
        for other_lag in range(len(band)):
            later = first + other_lag
            for other in range(len(deviations)):
                _add_multiple(pull[later:end], entries[other_lag, other], deviations[other, first:])
            if other_lag >= lag:
                apart = other_lag - lag
                own = band[apart, first + apart : max(end - lag, 0)]
                _add_multiple(own, entries[other_lag, node], weights[later:])
        pulls, own_weights, slopes = pull[first + lag : end], weights[first + lag :], slope[first:]
        for row in range(len(pulls)):
            slopes[row] -= own_weights[row] * pulls[row]


@compiled()
def column_conditional(
    windows: Windows, deviations: np.ndarray, node: int, slope: np.ndarray, band: np.ndarray
) -> None:
    """Write the log density's gradient in one column, and its precision.

    ``band[d, t]`` is the entry of that precision between the rows t and t - d.
    """
    slope.fill(0.0)
    band.fill(0.0)
    pull = np.empty(len(slope))
    for span in range(len(windows.precisions)):
        first, end = windows.bounds[span], windows.bounds[span + 1]
        for kind in range(len(windows.weights)):
            own = windows.precisions[span, kind], windows.weights[kind]
            _add_span(*own, deviations, first, end, slope, band, pull, node)


@compiled(fastmath={"contract"}, forceinline=True, _nrt=False)
def _add_multiple(total: np.ndarray, factor: float, values: np.ndarray) -> None:
    if factor != 0:
        for row in range(len(total)):
            total[row] += factor * values[row]


@compiled(forceinline=True, _nrt=False)
def follow_change(slope: np.ndarray, band: np.ndarray, row: int, change: float) -> None:
    """Bring the gradient up to date with a change in one cell."""
    slope[row] -= band[0, row] * change
    for apart in range(1, len(band)):
        if row >= apart:
            slope[row - apart] -= band[apart, row] * change
        if row + apart < len(slope):
            slope[row + apart] -= band[apart, row + apart] * change
