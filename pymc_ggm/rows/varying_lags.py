"""Each subject's lagged effects are the population's, plus normal deviations.

Each effect has a spread of its own. At each lag, the logs of the spreads of own effects are normal
about a learned centre, with a learned width; so are those of cross effects.
"""

import math
from dataclasses import replace

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.table import Table
from pymc_ggm.rows.draws import (
    SPREAD_WIDTH,
    USUAL_SPREAD,
    add_inverse,
    invert_root,
    log_spread_prior,
    solve,
)
from pymc_ggm.rows.lags import Lags, covariances_about_means, draw_sources
from pymc_ggm.rows.law import LayerDraws, RowLaw
from pymc_ggm.rows.layer import Variable, WorkingRows
from pymc_ggm.rows.protocol import Arrays
from pymc_ggm.rows.windows import window_products

# The squared width of a kind's log spreads is inverse gamma, with this shape and scale.
WIDTH_SHAPE, WIDTH_SCALE = 2.0, 0.25
_STATE = ("own_effects", "spreads", "centres", "widths")


class VaryingLags(Lags):
    """``own_effects`` by (subject, target, lag * source), and their ``spreads``."""

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.design.lags > 0 and table.design.varying

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        dims = ("lag", "source", "target")
        return Lags.variables(table) | {
            "lagged_spread": Variable(dims, is_in_law=False),
            "subject_lagged": Variable(("subject", *dims), "latent"),
        }

    @staticmethod
    def law(law: RowLaw, table: Table, draws: LayerDraws) -> RowLaw:
        to_modelled = table.scale[:, None] / table.scale
        return replace(
            law,
            lagged=lambda draw: draws.at("subject_lagged", draw) * to_modelled,
            without_past=np.linalg.inv(covariances_about_means(table)[1]),
        )

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        super().__init__(table, rows)
        self.own_effects = np.tile(self.effects, (len(rows.bounds) - 1, 1, 1))
        self.spreads = USUAL_SPREAD * self.units
        self.centres = np.full(2 * self.n_lags, math.log(USUAL_SPREAD))
        self.widths = np.full(2 * self.n_lags, WIDTH_SCALE**0.5)
        size = self.effects.shape[1]
        self.effort += 1e-9 * (200e3 + self.own_effects.size * (130 + 12 * size + 0.4 * size**2))

    def _in_force(self) -> np.ndarray:
        return self.own_effects

    def _predicted(self, deviations: np.ndarray) -> np.ndarray:
        return _predict(self.own_effects, deviations, self._rows.bounds)

    def _redraw_effects(self, log_odds: np.ndarray, rng: np.random.Generator) -> None:
        rows, n_nodes = self._rows, len(self.effects)
        deviations = rows.deviations
        products = window_products(deviations, deviations, rows.weights, rows.bounds, self.n_lags)
        grams = products[:, n_nodes:, n_nodes:].copy()
        unexplained = products[:, :n_nodes, n_nodes:] - self.own_effects @ grams
        for kind in range(len(self.centres)):
            self._stretch(kind, grams, unexplained, rng)
            self._redraw_law_of_spreads(kind, rng)
        redraw_by_target(
            (self.effects, self.own_effects, self.spreads, self.chances),
            (rows.precisions, grams, unexplained),
            (log_odds, self.slab_precisions),
            (self.centres[self.kinds] + np.log(self.units), self.widths[self.kinds]),
            rng,
        )

    def _stretch(
        self, kind: int, grams: np.ndarray, unexplained: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Multiply a kind's deviations and spreads by one factor, whose likelihood is normal.

        Small spreads would otherwise hold their centre still, and it them.
        """
        is_of_kind = self.kinds == kind
        deviations = (self.own_effects - self.effects) * is_of_kind
        weighted, explained = self._rows.precisions @ deviations, deviations @ grams
        if not (curvature := np.vdot(weighted, explained)) > 0:
            return
        step = np.vdot(weighted, unexplained) / curvature + rng.standard_normal() / curvature**0.5
        if step <= -1:
            return
        old, shift = self.centres[kind], math.log1p(step)
        gain = log_spread_prior(old + shift) - log_spread_prior(old) - shift
        if gain > -rng.standard_exponential():
            self.centres[kind] += shift
            self.spreads[is_of_kind] *= 1 + step
            self.own_effects += step * deviations
            unexplained -= step * explained

    def _redraw_law_of_spreads(self, kind: int, rng: np.random.Generator) -> None:
        logs = np.log(self.spreads / self.units)[self.kinds == kind]
        each, prior = self.widths[kind] ** -2, SPREAD_WIDTH**-2
        precision = len(logs) * each + prior
        mean = (logs.sum() * each + math.log(USUAL_SPREAD) * prior) / precision
        self.centres[kind] = mean + rng.standard_normal() / precision**0.5
        scale = WIDTH_SCALE + ((logs - self.centres[kind]) ** 2).sum() / 2
        self.widths[kind] = math.sqrt(scale / rng.standard_gamma(WIDTH_SHAPE + len(logs) / 2))

    def parameters(self) -> Arrays:
        return {"lagged_spread": self.as_reported(self.spreads)}

    def latent(self) -> Arrays:
        return super().latent() | {"subject_lagged": self.as_reported(self.own_effects)}

    def state(self) -> Arrays:
        return super().state() | {f"lag_{name}": getattr(self, name) for name in _STATE}

    def restore(self, state: Arrays) -> None:
        super().restore(state)
        for name in _STATE:
            getattr(self, name)[:] = state[f"lag_{name}"]


@compiled(fastmath={"contract"})
def _predict(effects: np.ndarray, deviations: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    n_nodes, found = len(deviations), np.zeros(deviations.shape)
    for subject in range(len(effects)):
        for source in range(effects.shape[2]):
            lag, first, end = 1 + source // n_nodes, bounds[subject], bounds[subject + 1]
            past = deviations[source % n_nodes, first:end]
            for target in range(n_nodes):
                effect, own = effects[subject, target, source], found[target, first + lag : end]
                for row in range(len(own)):
                    own[row] += effect * past[row]
    return found


@compiled(fastmath={"contract"})
def redraw_by_target(
    unknowns: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    effects_prior: tuple[np.ndarray, np.ndarray],
    spreads_prior: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Draw each target's spreads and the population's effects, then the subjects' effects.

    The subjects' effects are integrated out of the first two steps.
    """
    (effects, own_effects, spreads, chances), (precisions, grams, unexplained) = unknowns, rows
    n_subjects, n_nodes, size = own_effects.shape
    slopes, terms = np.empty((n_subjects, size)), np.empty((n_subjects, 2))
    own, roots = np.empty((n_subjects, size)), np.empty((n_subjects, size, size))
    for target in range(n_nodes):
        # The log likelihood of a subject's effects has this slope where they are, and the
        # curvature weight * gram.
        weights = precisions[:, target, target].copy()
        slopes.fill(0.0)
        for s in range(n_subjects):
            for a in range(size):
                own[s, a] = own_effects[s, target, a]
                for other in range(n_nodes):
                    slopes[s, a] += precisions[s, target, other] * unexplained[s, other, a]
        for source in range(size):
            mean = effects[target, source]
            for s in range(n_subjects):
                terms[s, 0] = weights[s] * grams[s, source, source]
                terms[s, 1] = slopes[s, source] + terms[s, 0] * (own[s, source] - mean)
            prior = spreads_prior[0][target, source], spreads_prior[1][target, source]
            spread = spreads[target, source] = _draw_spread(
                spreads[target, source], terms, *prior, rng
            )
            for s in range(n_subjects):
                variance = 1 / (terms[s, 0] + 1 / spread**2)
                drawn = mean + terms[s, 1] * variance + math.sqrt(variance) * rng.standard_normal()
                change, own[s, source] = weights[s] * (drawn - own[s, source]), drawn
                for a in range(size):
                    slopes[s, a] -= change * grams[s, source, a]
        for s in range(n_subjects):
            for a in range(size):
                for b in range(size):
                    slopes[s, a] += weights[s] * grams[s, a, b] * own[s, b]
        curvature, linear = _population_likelihood(weights, grams, slopes, spreads[target], roots)
        prior_of_target = effects_prior[0][target], effects_prior[1][target]
        draw_sources(effects[target], chances[target], curvature, linear, *prior_of_target, rng)
        for s in range(n_subjects):
            for a in range(size):
                slopes[s, a] += effects[target, a] / spreads[target, a] ** 2
                own[s, a] = rng.standard_normal()
            solve(roots[s], slopes[s], own[s])
            for a in range(size):
                change, own_effects[s, target, a] = own[s, a] - own_effects[s, target, a], own[s, a]
                for b in range(size):
                    unexplained[s, target, b] -= change * grams[s, a, b]


@compiled(fastmath={"contract"})
def _population_likelihood(
    weights: np.ndarray,
    grams: np.ndarray,
    slopes: np.ndarray,
    spreads: np.ndarray,
    roots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give its curvature and its slope at 0, from the subjects' own. Keep their ``roots``."""
    n_subjects, size = slopes.shape
    curvature, linear = np.zeros((size, size)), np.zeros(size)
    block, mean, ties = np.empty((size, size)), np.empty(size), 1 / spreads**2
    for s in range(n_subjects):
        for a in range(size):
            for b in range(a + 1):
                block[a, b] = weights[s] * grams[s, a, b]
            block[a, a] += ties[a]
            mean[a] = 0.0
        invert_root(block, roots[s])
        add_inverse(roots[s], curvature)
        solve(roots[s], slopes[s], mean)
        for a in range(size):
            linear[a] += ties[a] * mean[a]
    for a in range(size):
        for b in range(size):
            curvature[a, b] *= -ties[a] * ties[b]
        curvature[a, a] += n_subjects * ties[a]
    return curvature, linear


@compiled(fastmath={"contract"}, _nrt=False)
def _log_posterior(log_spread: float, terms: np.ndarray, centre: float, width: float) -> float:
    """``terms`` holds each subject's curvature, and its slope at the population's effect."""
    variance, product = math.exp(2 * log_spread), 1.0
    total = -(((log_spread - centre) / width) ** 2)
    for s in range(len(terms)):
        growth = 1 + variance * terms[s, 0]
        total, product = total + variance * terms[s, 1] ** 2 / growth, product * growth
        # One logarithm serves many subjects.
        if product > 1e100:
            total, product = total - math.log(product), 1.0
    return (total - math.log(product)) / 2


@compiled(_nrt=False)
def _draw_spread(
    spread: float, terms: np.ndarray, centre: float, width: float, rng: np.random.Generator
) -> float:
    """Make a slice step in its logarithm."""
    present = math.log(spread)
    level = _log_posterior(present, terms, centre, width) - rng.standard_exponential()
    low = present - 4 * width * rng.random()
    high = low + 4 * width
    while high - low > 1e-12:
        proposal = low + (high - low) * rng.random()
        if _log_posterior(proposal, terms, centre, width) > level:
            return math.exp(proposal)
        low, high = (proposal, high) if proposal < present else (low, proposal)
    return spread
