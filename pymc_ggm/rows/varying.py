"""Subjects with networks of their own, which vary about the population's.

Each subject's lagged effects are the population's, plus normal deviations. Each effect has a spread
of its own. At each lag, the logs of the spreads of own effects are normal about a learned centre,
with a learned width; so are those of cross effects. The population's effects are drawn in two ways
(Yu and Meng 2011): one by one, with the subjects' own integrated out, which serves where subjects
differ much; and many at once, with the subjects' deviations held, which serves where they do not.

Each subject has a precision of its own, about the population's K, which has the graph's zeros.
A subject's precision is ``U C U``. C is Wishart with the mean K, and its degrees of freedom set
the spread of partial correlations. U is diagonal, and each column's ``log U`` is normal with a
spread of its own. These sum to 0 over the subjects, so that K alone carries the common scale.
With C integrated out, n rows with the scatter S (times U on both sides) give K the likelihood
``det(K)**(n / 2) * det(I + K S / df)**(-(df + n) / 2)``. The second factor is the mean of
``exp(-trace(K T) / 2)`` over a Wishart T. So the graph is handed T, and is never tied to the
subjects' own precisions, which would hold it still where they are alike.
"""

import math

import numpy as np
from scipy.special import gammaln

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.compiled.vectors import dot
from pymc_ggm.data.checks.finding import NOT_TESTED, Finding
from pymc_ggm.data.design import NUGGET
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.normal import Gaussian
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.distribution import Draw, FittedRows
from pymc_ggm.rows.draws import (
    SPREAD_WIDTH,
    USUAL_SPREAD,
    draw_wisharts,
    inverses,
    log_determinants,
    log_spread_prior,
    slice_step,
)
from pymc_ggm.rows.following import Deviations
from pymc_ggm.rows.lags import LaggedRows, Lags, draw_sources
from pymc_ggm.rows.layer import CellLayer, Variable, WorkingRows, window_products
from pymc_ggm.rows.protocol import Arrays

# The squared width of a kind's log spreads is inverse gamma, with this shape and scale.
WIDTH_SHAPE, WIDTH_SCALE = 2.0, 0.25
_STATE = ("own_effects", "spreads", "centres", "widths")
# A subject who never varies on an item is given noise with this share of the usual variance.
_NOISE_IF_CONSTANT, _CONSTANT = 0.01, 1e-16
_PAIRINGS = 3
# The population's effects are drawn in blocks of about this many, by this many Gibbs passes.
_BLOCK, _PASSES = 150, 4


class SubjectsLaggedRows(LaggedRows):
    def effects(self, draw: Draw) -> np.ndarray:
        return self.draws.at("subject_lagged", draw)


class VaryingLags(Lags):
    """``own_effects`` by (subject, target, lag * source), and their ``spreads``."""

    distribution = SubjectsLaggedRows

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.design.lags > 0 and table.design.varying

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        dims = ("lag", "source", "target")
        return Lags.variables(table) | {
            "lagged_spread": Variable(dims, is_needed=False),
            "subject_lagged": Variable(("subject", *dims), "latent"),
        }

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        super().__init__(table, rows)
        self.own_effects = np.tile(self.effects, (len(rows.bounds) - 1, 1, 1))
        self.spreads = USUAL_SPREAD * self.units
        self.centres = np.full(2 * self.n_lags, math.log(USUAL_SPREAD))
        self.widths = np.full(2 * self.n_lags, WIDTH_SCALE**0.5)
        block = min(self.effects.size, max(_BLOCK, table.n_nodes))
        self.effort += 7e-4 + 1e-9 * self.own_effects.size * (100 + 0.1 * block + 3 * table.n_nodes)
        self.effort += 3e-10 * _PASSES * self.effects.size * block**2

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
            self._redraw_prior_of_spreads(kind, rng)
        redraw_by_target(
            (self.effects, self.own_effects, self.spreads, self.chances),
            (rows.precisions, grams, unexplained),
            (log_odds, self.slab_precisions),
            (self.centres[self.kinds] + np.log(self.units), self.widths[self.kinds]),
            rng,
        )
        size = grams.shape[1]
        n_blocks = min(math.ceil(self.effects.size / _BLOCK), size)
        for sources in np.array_split(rng.permutation(size), n_blocks):
            self._shift(sources, grams, unexplained, rng)

    def _shift(
        self,
        sources: np.ndarray,
        grams: np.ndarray,
        unexplained: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Draw these sources' effects on all targets together, and take the subjects' along.

        Where innovations are correlated, a source's effects come and go together. Weak effects also
        come and go with their share, so that is drawn before every pass.
        """
        precisions, with_all = self._rows.precisions, grams[:, sources]
        old, slabs = self.effects[:, sources], self.slab_precisions[:, sources].ravel()
        curvature = np.tensordot(precisions, with_all[:, :, sources], (0, 0))
        curvature = curvature.transpose(0, 2, 1, 3).reshape(old.size, old.size)
        slope = np.tensordot(precisions, unexplained[:, :, sources], ((0, 1), (0, 1)))
        linear = slope.ravel() + curvature @ old.ravel()
        effects, chances = old.flatten(), np.empty((_PASSES, old.size))
        for own in chances:
            log_odds = self._draw_log_odds(rng)[:, sources].ravel()
            draw_sources(effects, own, curvature.copy(), linear, log_odds, slabs, rng)
            self.effects[:, sources] = effects.reshape(old.shape)
        self.chances[:, sources] = chances.mean(axis=0).reshape(old.shape)
        step = self.effects[:, sources] - old
        self.own_effects[:, :, sources] += step
        unexplained -= step @ with_all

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

    def _redraw_prior_of_spreads(self, kind: int, rng: np.random.Generator) -> None:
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
    """Draw each effect's spread and size with the subjects' own integrated out, and then those."""
    (effects, own_effects, spreads, chances), (precisions, grams, unexplained) = unknowns, rows
    n_subjects, n_nodes, size = own_effects.shape
    terms, curvature, linear = np.empty((n_subjects, 2)), np.empty((1, 1)), np.empty(1)
    for target, source in np.ndindex(n_nodes, size):
        at, own = (target, slice(source, source + 1)), own_effects[:, target, source]
        old = effects[target, source]
        for s in range(n_subjects):
            terms[s, 0] = precisions[s, target, target] * grams[s, source, source]
            slope = dot(precisions[s, target], unexplained[s, :, source])
            terms[s, 1] = slope + terms[s, 0] * (own[s] - old)
        prior = spreads_prior[0][target, source], spreads_prior[1][target, source]
        spread = spreads[target, source] = _draw_spread(spreads[target, source], terms, *prior, rng)
        curvature[0, 0] = linear[0] = 0.0
        for s in range(n_subjects):
            share = 1 / (1 + spread**2 * terms[s, 0])
            curvature[0, 0] += share * terms[s, 0]
            linear[0] += share * (terms[s, 1] + terms[s, 0] * old)
        log_odds, slab_precision = effects_prior[0][at], effects_prior[1][at]
        draw_sources(effects[at], chances[at], curvature, linear, log_odds, slab_precision, rng)
        mean = effects[target, source]
        for s in range(n_subjects):
            variance, slope = (
                1 / (terms[s, 0] + spread**-2),
                terms[s, 1] - terms[s, 0] * (mean - old),
            )
            drawn = mean + slope * variance + math.sqrt(variance) * rng.standard_normal()
            change, own[s] = drawn - own[s], drawn
            for a in range(size):
                unexplained[s, target, a] -= change * grams[s, source, a]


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


class SubjectsRows(FittedRows):
    """Each subject's precision takes the place of the population's."""

    is_series = True

    def deviations(self, innovation: Gaussian, draw: Draw) -> Deviations:
        roots = self.scale / self.draws.at("subject_scale", draw)
        units = 2 * np.eye(len(self.names)) - self.draws.at("subject_partial", draw)
        precisions = np.ascontiguousarray(units * _outer(roots))
        no_lags = np.zeros((len(units), 0, *units.shape[1:]))
        return Deviations(precisions, log_determinants(precisions), no_lags, math.inf)

    def hidden_factors(self) -> Finding:
        return Finding(NOT_TESTED)

    def describe(self) -> list[str]:
        own = (
            "Each subject had its own effects, spread about the population's, which are the ones "
            "reported."
        )
        return [own, *super().describe()]


class VaryingPrecisions(CellLayer):
    """``log_units`` by (subject, node), their ``unit_spreads``, and the degrees of freedom."""

    distribution = SubjectsRows

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.design.varying

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        return {
            "partial_spread": Variable((), is_needed=False),
            "scale_spread": Variable(("node",), is_needed=False),
            "subject_partial": Variable(("subject", "node", "node_bis"), "latent"),
            "subject_scale": Variable(("subject", "node"), "latent"),
        }

    @staticmethod
    def labels(table: Table) -> Arrays:
        return {"node_bis": np.array(table.names)}

    def __init__(self, table: Table, rows: WorkingRows) -> None:
        self._rows, self._scale, n_nodes = rows, table.scale, table.n_nodes
        firsts = rows.bounds[:-1]
        self.counts = np.add.reduceat(rows.is_innovation, firsts, dtype=float)
        usual = table.scatter.diagonal() / (table.n_free - 1)
        own = np.add.reduceat(rows.values, firsts, axis=1) / np.diff(rows.bounds)
        own = (rows.values - np.repeat(own, np.diff(rows.bounds), axis=1)) ** 2
        own = np.add.reduceat(own, firsts, axis=1).T / np.diff(rows.bounds)[:, None] / usual
        # Without a little noise, the precision of such a subject would have no bound.
        noise = usual * np.where(own < _CONSTANT, _NOISE_IF_CONSTANT, NUGGET * np.minimum(own, 1))
        self._noise = (np.maximum(self.counts, 1)[:, None] * noise)[:, None] * np.eye(n_nodes)
        self.settle()
        squares = np.einsum("sii->si", self.scatters)
        # The start leans towards the usual variance by as much as one row.
        log_units = np.log((self.counts[:, None] + 1) / (squares + usual)) / 2
        self.log_units = log_units - log_units.mean(axis=0)
        self.unit_spreads = np.hypot(self.log_units.std(axis=0), USUAL_SPREAD)
        self.log_spread = math.log(USUAL_SPREAD)
        self.precisions = np.eye(n_nodes) / usual * _outer(np.exp(self.log_units))
        rows.augmented_scatter = self._in_common_units().sum(axis=0)
        wisharts = 3e-5 + 1e-9 * len(firsts) * (n_nodes + 8) ** 3
        self.effort = 3e-4 + 4 * wisharts + 1.5e-10 * rows.values.size * (n_nodes + 8)
        # Ranked cells mix slowest of all. So no step goes without a sweep over them, and the
        # degrees of freedom, which follow them, are drawn in only some sweeps.
        is_ranked = rows.latent_variances is not None
        self.augmentation_effort, self._share_with_df = (
            (0.0, 0.25) if is_ranked else (wisharts, 1.0)
        )

    def _df(self, log_spread: float) -> float:
        return len(self._scale) + 1 + math.exp(-2 * log_spread)

    def _in_common_units(self) -> np.ndarray:
        return self.scatters * _outer(np.exp(self.log_units))

    def settle(self) -> None:
        rows = self._rows
        products = window_products(rows.innovations, rows.innovations, rows.weights, rows.bounds, 0)
        self.scatters = products + self._noise
        self._inverse_scatters = inverses(self.scatters)

    def prepare(self, rng: np.random.Generator) -> None:
        """Draw the degrees of freedom with C integrated out, then C, and then the units."""
        rows, scatters = self._rows, self._in_common_units()
        covariance = np.linalg.inv(rows.precision)
        if rng.random() < self._share_with_df:
            self.log_spread = self._draw_spread(covariance, scatters, rng)
        df = self._df(self.log_spread)
        shapes = draw_wisharts(df * covariance + scatters, df + self.counts, rng)
        redraw_units(self.log_units, self.unit_spreads, shapes * self.scatters, self.counts, rng)
        self.precisions = shapes * _outer(np.exp(self.log_units))
        rows.use(self.precisions)

    def _draw_spread(
        self, covariance: np.ndarray, scatters: np.ndarray, rng: np.random.Generator
    ) -> float:
        n_nodes, counts = len(covariance), self.counts
        sizes, repeats = np.unique(counts, return_counts=True)
        without_rows = np.linalg.slogdet(covariance)[1]

        def log_posterior(log_spread: float) -> float:
            df = self._df(log_spread)
            halves = (df - np.arange(n_nodes)) / 2
            gammas = gammaln(halves + sizes[:, None] / 2) - gammaln(halves)
            constant = repeats @ gammas.sum(axis=1) - counts.sum() * n_nodes / 2 * math.log(df)
            growth = log_determinants(covariance + scatters / df) - without_rows
            return constant - (df + counts) @ growth / 2 + log_spread_prior(log_spread)

        # The posterior is the narrower, the better the subjects' own networks are known.
        seen = counts / (counts + USUAL_SPREAD**-2)
        width = min(8 / (n_nodes * math.sqrt(seen @ seen)), 2.0) * rng.choice([1, 4])
        return slice_step(log_posterior, self.log_spread, width, rng)

    def _augmentation(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the location and the degrees of freedom of each subject's T."""
        df, in_units = self._df(self.log_spread), _outer(np.exp(-self.log_units))
        return df * self._inverse_scatters * in_units + self._rows.precision, df + self.counts

    def draw_augmented_scatter(self, rng: np.random.Generator) -> None:
        self._rows.augmented_scatter = draw_wisharts(*self._augmentation(), rng).sum(axis=0)

    def subject_scatters(self) -> Scatter:
        locations, dfs = self._augmentation()
        worth = self.counts * (dfs - self.counts) / (dfs + 1)
        surplus = (self.counts - worth)[:, None, None] * np.linalg.inv(self._rows.precision)
        return Scatter(dfs[:, None, None] * inverses(locations) - surplus, worth.sum())

    def parameters(self) -> Arrays:
        """Give the sd between subjects of a partial correlation about 0, and of each log scale."""
        partial = np.array(self._df(self.log_spread) ** -0.5)
        return {"partial_spread": partial, "scale_spread": self.unit_spreads}

    def latent(self) -> Arrays:
        """Give subjects' partial correlations, and the sd of each node given the others."""
        scales = np.einsum("sii->si", self.precisions) ** -0.5
        partials = 2 * np.eye(len(self._scale)) - self.precisions * _outer(scales)
        return {
            "subject_partial": partials.astype(np.float32),
            "subject_scale": scales * self._scale,
        }

    def state(self) -> Arrays:
        assert self._rows.augmented_scatter is not None
        return {
            "log_units": self.log_units,
            "unit_spreads": self.unit_spreads,
            "log_spread": np.array(self.log_spread),
            "subject_precisions": self.precisions,
            "stand_in": self._rows.augmented_scatter,
        }

    def restore(self, state: Arrays) -> None:
        self.log_units[:], self.unit_spreads[:] = state["log_units"], state["unit_spreads"]
        self.log_spread, self.precisions = float(state["log_spread"]), state["subject_precisions"]
        self._rows.augmented_scatter = state["stand_in"]


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, :, None] * vectors[:, None]


@compiled()
def redraw_units(
    log_units: np.ndarray,
    spreads: np.ndarray,
    forms: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move each column's log units and their spread.

    A subject's units u have the log likelihood ``count * sum(log(u)) - u' form u / 2``.
    """
    n_subjects, n_nodes = log_units.shape
    units, terms = np.exp(log_units), np.empty((n_subjects, 3))
    for node in range(n_nodes):
        for subject in range(n_subjects):
            form, pull = forms[subject, node], 0.0
            for other in range(n_nodes):
                pull += (other != node) * form[other] * units[subject, other]
            terms[subject, 0], terms[subject, 1] = counts[subject], pull
            terms[subject, 2] = form[node] / 2
        own = log_units[:, node]
        for _ in range(_PAIRINGS):
            _trade_in_pairs(own, spreads[node], terms, rng)
        spreads[node] = _redraw_unit_spread(own, spreads[node], terms, rng)
        for subject in range(n_subjects):
            units[subject, node] = math.exp(own[subject])


@compiled(_nrt=False)
def _gain(terms: np.ndarray, old: float, new: float) -> float:
    before, after = math.exp(old), math.exp(new)
    return terms[0] * (new - old) - (after - before) * (terms[1] + terms[2] * (after + before))


@compiled(_nrt=False)
def _trade_in_pairs(
    values: np.ndarray, spread: float, terms: np.ndarray, rng: np.random.Generator
) -> None:
    """Let every other subject trade with one at a random distance, which keeps the sum."""
    size = len(values)
    apart = 1 + int(rng.random() * (size - 1))
    for one in range(int(2 * rng.random()), size, 2):
        two = (one + apart) % size
        curvature = 2 * (terms[one, 0] + terms[two, 0] + spread**-2)
        step = 2.4 * rng.standard_normal() / math.sqrt(curvature)
        a, b = values[one], values[two]
        gain = _gain(terms[one], a, a + step) + _gain(terms[two], b, b - step)
        if gain - step * (a - b + step) / spread**2 > -rng.standard_exponential():
            values[one], values[two] = a + step, b - step


@compiled(_nrt=False)
def _redraw_unit_spread(
    values: np.ndarray, spread: float, terms: np.ndarray, rng: np.random.Generator
) -> float:
    """Move it given the values, and then with them, as it must where they are ill determined."""
    size, squares, n_rows = len(values), 0.0, 0.0
    for subject in range(size):
        squares, n_rows = squares + values[subject] ** 2, n_rows + terms[subject, 0]
    proposal = math.sqrt(squares / (2 * rng.standard_gamma((size - 1) / 2)))
    gain = log_spread_prior(math.log(proposal)) - log_spread_prior(math.log(spread))
    if gain > -rng.standard_exponential():
        spread = proposal
    step = rng.standard_normal() * min(20 * rng.random() / math.sqrt(n_rows), 1.0)
    gain = log_spread_prior(math.log(spread) + step) - log_spread_prior(math.log(spread))
    factor = math.exp(step)
    for subject in range(size):
        gain += _gain(terms[subject], values[subject], factor * values[subject])
    if not gain > -rng.standard_exponential():
        return spread
    for subject in range(size):
        values[subject] *= factor
    return spread * factor
