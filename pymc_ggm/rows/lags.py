"""A vector autoregression of the deviations, with a point mass and a slab on each effect.

Centring a short series makes its past look correlated with its innovations (Nickell 1981). So the
first rows of a stretch are not taken as given: they scatter about the subject's mean with a
covariance of their own. That is the likelihood of Hsiao, Pesaran and Tahmiscioglu (2002).
"""

import math

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.design import Design
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.draws import draw_normal
from pymc_ggm.rows.spread import Spread, steadied
from pymc_ggm.rows.windows import Windows, stacked

# The slabs' standard deviations, with every variable in units of its innovations.
OWN_SLAB, CROSS_SLAB = 0.5, 0.25


class Lags:
    """``effects`` is (target, lag * source)."""

    def __init__(self, design: Design, deviations: np.ndarray, scales: np.ndarray) -> None:
        """Start from (node, row) deviations about least squares, and the innovations' scales."""
        self.n_lags, n_nodes, depth = design.lags, len(scales), design.depth[design.order]
        persistence = _persistence(deviations, depth)
        self.effects = persistence[:, None] * np.eye(n_nodes, n_nodes * self.n_lags)
        self._is_start = depth == self.n_lags - 1
        is_own = np.tile(np.eye(n_nodes, dtype=bool), self.n_lags)
        units = scales[:, None] / np.tile(scales, self.n_lags)
        self._slab_precisions = (np.where(is_own, OWN_SLAB, CROSS_SLAB) * units) ** -2
        # Each lag has one share of own effects, and one of cross effects. A priori the first is
        # uniform, and the second gives a target about one source.
        self._kinds = 2 * (np.arange(is_own.shape[1]) // n_nodes) + is_own
        self._prior_absent = np.tile([n_nodes - 1.0, 1.0], self.n_lags)
        kept = _share_kept(persistence, round(len(depth) / design.n_means))
        deviations = deviations / np.sqrt(kept)[:, None]
        windows = stacked(deviations, self.n_lags - 1)[:, depth >= self.n_lags - 1]
        guess = steadied(windows @ windows.T / windows.shape[1], windows.shape[1])
        self.start = Spread(guess, 2.0 + len(guess))

    def innovations(self, deviations: np.ndarray) -> np.ndarray:
        """Take their past from (node, row) deviations. Those of first rows mean nothing."""
        left = deviations.copy()
        for lag, effects in enumerate(np.hsplit(self.effects, self.n_lags), 1):
            left[:, lag:] -= effects @ deviations[:, :-lag]
        return left

    def update(
        self,
        deviations: np.ndarray,
        precision: np.ndarray,
        weights: np.ndarray,
        rng: np.random.Generator,
    ) -> Windows:
        """Draw the effects and the law of first rows, and give the deviations' law under them."""
        n_nodes, rows = len(precision), stacked(deviations, self.n_lags)
        starts = rows[:-n_nodes, self._is_start]
        first = self.start.draw_precision(Scatter(starts @ starts.T, starts.shape[1]), rng)
        rows *= np.sqrt(weights)
        products = rows @ rows.T
        present = np.bincount(self._kinds.ravel(), self.effects.ravel() != 0)
        absent = np.bincount(self._kinds.ravel()) - present
        odds = rng.standard_gamma(1 + present) / rng.standard_gamma(self._prior_absent + absent)
        gram = products[n_nodes:, n_nodes:].copy()
        unexplained = products[:n_nodes, n_nodes:] - self.effects @ gram
        prior = (np.log(odds)[self._kinds], self._slab_precisions)
        _redraw(self.effects, precision, gram, unexplained, *prior, rng)

        whitening = np.hstack([np.eye(n_nodes), -self.effects])
        precisions = np.zeros((2, len(rows), len(rows)))
        precisions[0] = whitening.T @ precision @ whitening
        precisions[1, :-n_nodes, :-n_nodes] = first
        shape = (2, *(self.n_lags + 1, n_nodes) * 2)
        return Windows(precisions.reshape(shape), np.array([weights, self._is_start]))

    def in_units(self, scale: np.ndarray) -> np.ndarray:
        """Give the effects by (lag, source, target), for columns multiplied by ``scale``."""
        return self.effects.T.reshape(self.n_lags, len(scale), -1) * scale / scale[:, None]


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


@compiled(error_model="numpy")
def _redraw(
    effects: np.ndarray,
    precision: np.ndarray,
    gram: np.ndarray,
    unexplained: np.ndarray,
    log_odds: np.ndarray,
    slab_precisions: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw each target's sources with their sizes integrated out, and then their sizes."""
    n_nodes, size = effects.shape
    block, swept = np.empty((size, size)), np.empty((size + 1, size + 1))
    linear = np.empty(size)
    for target in range(n_nodes):
        own = effects[target]
        _explain(unexplained[target], own, gram, 1.0)
        for a in range(size):
            linear[a] = 0.0
            for other in range(n_nodes):
                linear[a] += precision[target, other] * unexplained[other, a]
            for b in range(size):
                block[a, b] = swept[a, b] = precision[target, target] * gram[a, b]
            swept[a, a] = block[a, a] = block[a, a] + slab_precisions[target, a]
            swept[a, size] = swept[size, a] = linear[a]
        swept[size, size] = 0.0
        for source in range(size):
            if own[source] != 0:
                _sweep(swept, source)
        _choose_sources(swept, log_odds[target], slab_precisions[target], rng)
        sources = np.array([source for source in range(size) if swept[source, source] < 0])
        sizes = draw_normal(block, sources, linear[sources], rng)
        own[:] = 0.0
        for k, source in enumerate(sources):
            own[source] = sizes[k]
        _explain(unexplained[target], own, gram, -1.0)


@compiled()
def _explain(unexplained: np.ndarray, effects: np.ndarray, gram: np.ndarray, sign: float) -> None:
    for source in range(len(effects)):
        if effects[source] != 0:
            for a in range(len(effects)):
                unexplained[a] += sign * effects[source] * gram[source, a]


@compiled(error_model="numpy")
def _choose_sources(
    swept: np.ndarray, log_odds: np.ndarray, slab_precisions: np.ndarray, rng: np.random.Generator
) -> None:
    """Make a Gibbs pass over the sources. Those that are in have a negative pivot."""
    for source in range(len(log_odds)):
        pivot, last = swept[source, source], swept[source, -1]
        curvature = pivot if pivot > 0 else -1 / pivot
        log_factor = (math.log(slab_precisions[source] / curvature) + last**2 / abs(pivot)) / 2
        is_in = rng.random() * (1 + math.exp(-log_odds[source] - log_factor)) < 1
        if is_in != (pivot < 0):
            _sweep(swept, source)


@compiled(error_model="numpy", fastmath={"contract"})
def _sweep(matrix: np.ndarray, position: int) -> None:
    """Apply the sweep operator, or undo it."""
    line, pivot = matrix[position].copy(), matrix[position, position]
    for a in range(len(line)):
        factor, row = line[a] / pivot, matrix[a]
        for b in range(len(line)):
            row[b] -= factor * line[b]
    for a in range(len(line)):
        matrix[a, position] = matrix[position, a] = line[a] / abs(pivot)
    matrix[position, position] = -1 / pivot
