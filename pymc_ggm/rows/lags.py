"""A vector autoregression of the deviations, with a point mass and a slab on each effect.

Centring a short series makes its past look correlated with its innovations (Nickell 1981). So the
first rows of a stretch are not taken as given: they scatter about the subject's mean with a
covariance of their own. That is the likelihood of Hsiao, Pesaran and Tahmiscioglu (2002).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.design import rough_fit
from pymc_ggm.data.messages import counted
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.normal import Gaussian, sweep
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.distribution import Autoregression, Draw, FittedRows
from pymc_ggm.rows.draws import Spread, draw_normal, shrunk_correlations, slice_step
from pymc_ggm.rows.following import Deviations
from pymc_ggm.rows.layer import (
    CellLayer,
    Variable,
    Windows,
    WorkingRows,
    WrappedRows,
    window_products,
)
from pymc_ggm.rows.protocol import Arrays

# The slabs' standard deviations, with every variable in units of its innovations.
OWN_SLAB, CROSS_SLAB = 0.5, 0.25
# That of cross effects is log-normal about CROSS_SLAB, with this sd of its log. Without a floor, a
# narrow slab could stand in for the point mass, and no effect could be shown to be absent.
SLAB_SPREAD, NARROWEST_SLAB = 0.5, 0.1
_BURN_IN, _FEWEST_SWEEPS, _MOST_SWEEPS = 30, 300, 1500
# The rows are taken to add at least this share to the precision of an effect's prior.
_LEAST_INFORMATION = 0.01


class LaggedRows(FittedRows):
    """A row's deviation is its innovation, plus the effects of the deviations before it."""

    is_series = True

    def effects(self, draw: Draw) -> np.ndarray:
        """Give them by (subject, lag, source, target). One subject may stand for all."""
        return self.draws.at("lagged", draw)[None]

    @cached_property
    def _without_past(self) -> tuple[np.ndarray, np.ndarray]:
        precisions = np.linalg.inv(covariances_about_means(self.table))
        return precisions, np.linalg.slogdet(precisions)[1]

    def deviations(self, innovation: Gaussian, draw: Draw) -> Deviations:
        inner, (precisions, logs) = super().deviations(innovation, draw), self._without_past
        return inner._replace(
            precisions=np.concatenate([inner.precisions, precisions]),
            log_determinants=np.append(inner.log_determinants, logs),
            lagged=np.ascontiguousarray(self.effects(draw) * (self.scale[:, None] / self.scale)),
        )

    def describe(self) -> list[str]:
        n_lags = counted(self.draws["lagged"].shape[2], "lag")
        own = (
            f"Each variable could depend on all variables at up to {n_lags}, with a spike-and-slab "
            "prior on each lagged effect, so the graph is that of the innovations."
        )
        return [own, *super().describe()]

    def autoregression(self) -> Autoregression:
        assert self.rows is not None and self.design is not None
        spreads = np.nanstd(rough_fit(self.rows, self.design).deviations, axis=0) * self.scale
        return Autoregression(spreads, self._prior_odds, self._likelihoods, largest_roots)

    def _prior_odds(self) -> np.ndarray:
        """Average the odds that the number of other effects of its kind gives each one."""
        n_lags, n_nodes = self.draws["lagged"].shape[2:4]
        kinds = effect_kinds(n_nodes, n_lags).T.ravel()
        samples, odds = self.draws["lagged"].reshape(-1, len(kinds)), np.empty(len(kinds))
        for kind, absences in enumerate(prior_absences(n_nodes, n_lags)):
            is_present = samples[:, kinds == kind] != 0
            others = is_present.sum(axis=1, keepdims=True, dtype=np.float32) - is_present
            given = (1 + others) / (absences + is_present.shape[1] - 1 - others)
            odds[kinds == kind] = given.mean(axis=0)
        return odds

    def _likelihoods(self, precision: np.ndarray, rng: np.random.Generator) -> tuple[Any, Any]:
        """Sample the rows' model with no effect held to 0, and divide its normal prior out."""
        model: Any = self.model()
        while isinstance(model, WrappedRows):
            model = model.outer
        [lags] = [layer for layer in model.layers if isinstance(layer, Lags)]
        lags.keeps_all, prior, moments = True, lags.slab_precisions, np.zeros(())
        n_sweeps = int(np.clip(1 / model.sweep_effort, _FEWEST_SWEEPS, _MOST_SWEEPS))
        for step in range(-_BURN_IN, n_sweeps):
            model.sweep(precision, rng)
            moments = moments + (step >= 0) / n_sweeps * np.array([lags.effects, lags.effects**2])
        mean, variance = moments[0], moments[1] - moments[0] ** 2
        information = np.maximum(1 / variance - prior, _LEAST_INFORMATION * prior)
        estimate, error = map(lags.as_reported, (mean / variance / information, information**-0.5))
        return estimate.ravel().astype(float), error.ravel().astype(float) ** 2


class Lags(CellLayer):
    """The effects of earlier rows, as ``effects`` by (target, lag * source).

    ``chances`` holds the probability of each, given the rest, as of the latest update. With
    ``keeps_all``, the prior has no point mass, and the cross effects' ``slab_width`` is fixed.
    """

    distribution: type[FittedRows] = LaggedRows
    keeps_all = False

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.design.lags > 0 and not table.design.varying

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        return {"lagged": Variable(("lag", "source", "target"), "latent")}

    @staticmethod
    def labels(table: Table) -> Arrays:
        assert table.design is not None
        nodes = np.array(table.names)
        return {"lag": np.arange(1, table.design.lags + 1), "source": nodes, "target": nodes}

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        self._rows, self._scale = rows, table.scale
        design, deviations = table.design, rows.deviations
        assert design is not None
        scales = np.sqrt(table.scatter.diagonal() / (table.n_free - 1))
        self.n_lags, n_nodes, depth = design.lags, len(scales), design.depth[design.order]
        persistence = _persistence(deviations, depth)
        self.effects = persistence[:, None] * np.eye(n_nodes, n_nodes * self.n_lags)
        self.chances = (self.effects != 0).astype(float)
        self._is_start = depth == self.n_lags - 1
        self._is_own = np.tile(np.eye(n_nodes, dtype=bool), self.n_lags)
        self.units = scales[:, None] / np.tile(scales, self.n_lags)
        self.slab_width, self._draws_width = CROSS_SLAB, design.draws_width
        self.kinds = effect_kinds(n_nodes, self.n_lags)
        self._prior_absent = prior_absences(n_nodes, self.n_lags)
        kept = _share_kept(persistence, round(len(depth) / design.n_means))
        deviations = deviations / np.sqrt(kept)[:, None]
        windows = self._windows_at(deviations, np.flatnonzero(depth >= self.n_lags - 1))
        guess = shrunk_correlations(windows @ windows.T / windows.shape[1], windows.shape[1])
        self.start = Spread(guess, 2.0 + len(guess))
        size = self.effects.shape[1]
        self.effort = 2.5e-4 + 1e-9 * (size + n_nodes) * (len(depth) * (4 + 0.1 * size) + size**2)

    @property
    def slab_precisions(self) -> np.ndarray:
        return (np.where(self._is_own, OWN_SLAB, self.slab_width) * self.units) ** -2

    def _windows_at(self, deviations: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Stack some rows with those before them, as far as the next row's lags reach."""
        return np.concatenate([deviations.take(rows - lag, axis=1) for lag in range(self.n_lags)])

    def _in_force(self) -> np.ndarray:
        """Give the effects that go with each of the rows' precisions."""
        return self.effects[None]

    def _predicted(self, deviations: np.ndarray) -> np.ndarray:
        found = np.zeros_like(deviations)
        for lag, effects in enumerate(np.hsplit(self.effects, self.n_lags), 1):
            found[:, lag:] += effects @ deviations[:, :-lag]
        return found

    def settle(self) -> None:
        """Take their past from the deviations. What is left of first rows means nothing."""
        predicted = self._predicted(self._rows.deviations)
        self._rows.innovations = np.subtract(self._rows.deviations, predicted, out=predicted)

    def prepare(self, rng: np.random.Generator) -> None:
        """Draw the effects and the precision of first rows, and set the windows under them."""
        rows, (n_nodes, size) = self._rows, self.effects.shape
        starts = self._windows_at(rows.deviations, np.flatnonzero(self._is_start))
        first = self.start.draw_precision(Scatter(starts @ starts.T, starts.shape[1]), rng)
        if self._draws_width and not self.keeps_all:
            sizes = (self.effects / self.units)[~self._is_own]
            self.slab_width = draw_slab_width(self.slab_width, sizes[sizes != 0], rng)
        self._redraw_effects(self._draw_log_odds(rng), rng)

        whitening = np.empty((len(rows.precisions), n_nodes, n_nodes + size))
        whitening[:, :, :n_nodes], whitening[:, :, n_nodes:] = np.eye(n_nodes), -self._in_force()
        precisions = np.zeros((len(whitening), 2, n_nodes + size, n_nodes + size))
        precisions[:, 0] = whitening.transpose(0, 2, 1) @ rows.precisions @ whitening
        precisions[:, 1, :size, :size] = first
        shape = (-1, 2, *(self.n_lags + 1, n_nodes) * 2)
        weights = np.array([rows.weights, self._is_start])
        rows.windows = Windows(precisions.reshape(shape), weights, rows.spans)

    def _draw_log_odds(self, rng: np.random.Generator) -> np.ndarray:
        """Draw each kind's share of effects that are not 0, and give every effect's log odds."""
        present = np.bincount(self.kinds.ravel(), self.effects.ravel() != 0)
        absent = np.bincount(self.kinds.ravel()) - present
        odds = rng.standard_gamma(1 + present) / rng.standard_gamma(self._prior_absent + absent)
        return np.log(odds * (np.inf if self.keeps_all else 1.0))[self.kinds]

    def _redraw_effects(self, log_odds: np.ndarray, rng: np.random.Generator) -> None:
        rows, n_nodes, deviations = self._rows, len(self.effects), self._rows.deviations
        [products] = window_products(deviations, deviations, rows.weights, rows.spans, self.n_lags)
        gram = products[n_nodes:, n_nodes:].copy()
        unexplained = products[:n_nodes, n_nodes:] - self.effects @ gram
        prior = (log_odds, self.slab_precisions)
        _redraw(self.effects, self.chances, rows.precision, gram, unexplained, *prior, rng)

    def as_reported(self, effects: np.ndarray) -> np.ndarray:
        """Turn (..., target, lag * source) into (..., lag, source, target), in the data's units."""
        scale = self._scale
        turned = effects.swapaxes(-1, -2).reshape(*effects.shape[:-2], self.n_lags, len(scale), -1)
        return (turned * (scale / scale[:, None])).astype(np.float32)

    def latent(self) -> Arrays:
        return {"lagged": self.as_reported(self.effects)}

    def watched(self) -> np.ndarray:
        """Give the effects' chances, in the order of (lag, source, target)."""
        return self.chances.T.ravel()

    def state(self) -> Arrays:
        width = {"lag_slab_width": np.array(self.slab_width)} if self._draws_width else {}
        return {"lagged": self.effects} | width

    def restore(self, state: Arrays) -> None:
        self.effects[:] = state["lagged"]
        self.slab_width = float(state.get("lag_slab_width", CROSS_SLAB))


def draw_slab_width(width: float, sizes: np.ndarray, rng: np.random.Generator) -> float:
    """Make a slice step in its logarithm, given the cross effects that are not 0."""
    squares = float(sizes @ sizes)

    def log_posterior(log_width: float) -> float:
        if log_width < math.log(NARROWEST_SLAB):
            return -math.inf
        log_prior = -(((log_width - math.log(CROSS_SLAB)) / SLAB_SPREAD) ** 2) / 2
        return log_prior - len(sizes) * log_width - squares * math.exp(-2 * log_width) / 2

    return math.exp(slice_step(log_posterior, math.log(width), 4 * SLAB_SPREAD, rng))


def effect_kinds(n_nodes: int, n_lags: int) -> np.ndarray:
    """Number each lag's cross effects, and then its own effects, by (target, lag * source)."""
    is_own = np.tile(np.eye(n_nodes, dtype=bool), n_lags)
    return 2 * (np.arange(n_nodes * n_lags) // n_nodes) + is_own


def prior_absences(n_nodes: int, n_lags: int) -> np.ndarray:
    """Give b, where the share of a kind's effects that are not 0 is Beta(1, b).

    That of own effects is uniform, and that of the others gives a target about one source.
    """
    return np.tile([n_nodes - 1.0, 1.0], n_lags)


def largest_roots(lagged: np.ndarray) -> np.ndarray:
    """Give that of each (..., lag, source, target) autoregression. Below 1, it is stationary."""
    n_lags, n_nodes = lagged.shape[-3:-1]
    size = n_lags * n_nodes
    companion = np.tile(np.eye(size, k=n_nodes), (*lagged.shape[:-3], 1, 1))
    companion[..., :n_nodes] = lagged.reshape(*lagged.shape[:-3], size, n_nodes)
    return np.abs(np.linalg.eigvals(companion)).max(axis=-1)


def covariances_about_means(table: Table) -> np.ndarray:
    """Estimate one for all rows, as a stack. Where subjects vary, each has one that leans to it."""
    design = table.design
    assert table.rows is not None and design is not None
    deviations = rough_fit(table.rows, design).deviations[design.order]
    seen = np.count_nonzero(~np.isnan(deviations), axis=0)
    deviations = np.nan_to_num(deviations) / np.sqrt(np.maximum(seen - design.n_means, 1))
    pooled = shrunk_correlations(deviations.T @ deviations, len(deviations))
    if not design.varying:
        return pooled[None]
    counts, worth = np.bincount(design.subject[design.order]), table.n_nodes + 2
    own = np.array([each.T @ each for each in np.split(deviations, np.cumsum(counts)[:-1])])
    own *= len(deviations) - design.n_means
    return (own + worth * pooled) / (counts - 1 + worth)[:, None, None]


def _persistence(deviations: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Guess each node's autocorrelation from its changes over one and two rows, not its mean."""
    rows = np.flatnonzero(depth >= 2)
    if not len(rows):
        return np.zeros(len(deviations))
    now, last, before = (deviations[:, rows - lag] for lag in range(3))
    one = ((now - last) ** 2 + (last - before) ** 2).sum(axis=1) / 2
    return np.clip(((now - before) ** 2).sum(axis=1) / np.maximum(one, 1e-300) - 1, -0.9, 0.9)


def _share_kept(persistence: np.ndarray, length: int) -> np.ndarray:
    """Give the share of an AR(1) series' variance that is left once it is centred."""
    apart = np.arange(1, min(length, 200))
    return 1 - (1 + 2 * persistence[:, None] ** apart @ (1 - apart / length)) / length


@compiled()
def _redraw(
    effects: np.ndarray,
    chances: np.ndarray,
    precision: np.ndarray,
    gram: np.ndarray,
    unexplained: np.ndarray,
    log_odds: np.ndarray,
    slab_precisions: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw the effects on each target, one after another."""
    n_nodes, size = effects.shape
    linear = np.empty(size)
    for target in range(n_nodes):
        own, curvature = effects[target], precision[target, target] * gram
        _explain(unexplained[target], own, gram, 1.0)
        linear.fill(0.0)
        for other in range(n_nodes):
            for a in range(size):
                linear[a] += precision[target, other] * unexplained[other, a]
        prior = log_odds[target], slab_precisions[target]
        draw_sources(own, chances[target], curvature, linear, *prior, rng)
        _explain(unexplained[target], own, gram, -1.0)


@compiled()
def draw_sources(
    effects: np.ndarray,
    chances: np.ndarray,
    curvature: np.ndarray,
    linear: np.ndarray,
    log_odds: np.ndarray,
    slab_precisions: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw one target's sources with their sizes integrated out, and then their sizes.

    Their log likelihood has the slope ``linear`` at 0, and this ``curvature``, which is used up.
    """
    size = len(effects)
    swept = np.empty((size + 1, size + 1))
    for a in range(size):
        curvature[a, a] += slab_precisions[a]
        for b in range(size):
            swept[a, b] = curvature[a, b]
        swept[a, size] = swept[size, a] = linear[a]
    swept[size, size] = 0.0
    for source in range(size):
        if effects[source] != 0:
            sweep(swept, source)
    _choose_sources(swept, chances, log_odds, slab_precisions, rng)
    sources = np.array([source for source in range(size) if swept[source, source] < 0])
    sizes = draw_normal(curvature, sources, linear[sources], rng)
    effects[:] = 0.0
    for k, source in enumerate(sources):
        effects[source] = sizes[k]


@compiled()
def _explain(unexplained: np.ndarray, effects: np.ndarray, gram: np.ndarray, sign: float) -> None:
    for source in range(len(effects)):
        if effects[source] != 0:
            for a in range(len(effects)):
                unexplained[a] += sign * effects[source] * gram[source, a]


@compiled()
def _choose_sources(
    swept: np.ndarray,
    chances: np.ndarray,
    log_odds: np.ndarray,
    slab_precisions: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Make a Gibbs pass over the sources. Those that are in have a negative pivot."""
    for source in range(len(log_odds)):
        pivot, last = swept[source, source], swept[source, -1]
        curvature = pivot if pivot > 0 else -1 / pivot
        log_factor = (math.log(slab_precisions[source] / curvature) + last**2 / abs(pivot)) / 2
        chances[source] = 1 / (1 + math.exp(-log_odds[source] - log_factor))
        if (rng.random() < chances[source]) != (pivot < 0):
            sweep(swept, source)
