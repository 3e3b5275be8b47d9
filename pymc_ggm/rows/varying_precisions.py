"""Each subject has a precision of its own, about the population's K, which has the graph's zeros.

A subject's precision is ``U C U``. C is Wishart with the mean K, and its degrees of freedom set the
spread of partial correlations. U is diagonal, and each column's ``log U`` is normal with a spread
of its own. These sum to 0 over the subjects, so that K alone carries the common scale.

With C integrated out, n rows with the scatter S (times U on both sides) give K the likelihood
``det(K)**(n / 2) * det(I + K S / df)**(-(df + n) / 2)``. The second factor is the mean of
``exp(-trace(K T) / 2)`` over a Wishart T. So the graph is handed T, and is never tied to the
subjects' own precisions, which would hold it still where they are alike.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.design import NUGGET
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.rows.draws import (
    USUAL_SPREAD,
    draw_wisharts,
    inverses,
    log_determinants,
    log_spread_prior,
    slice_step,
)
from pymc_ggm.rows.law import Draw, LayerDraws, RowLaw
from pymc_ggm.rows.layer import CellLayer, Variable, WorkingRows
from pymc_ggm.rows.protocol import Arrays
from pymc_ggm.rows.windows import Windows, window_products

# A subject who never varies on an item is given noise with this share of the usual variance.
_NOISE_IF_CONSTANT, _CONSTANT = 0.01, 1e-16
_PAIRINGS = 3


class VaryingPrecisions(CellLayer):
    """``log_units`` by (subject, node), their ``unit_spreads``, and the degrees of freedom."""

    @staticmethod
    def applies(table: Table) -> bool:
        return table.design is not None and table.design.varying

    @staticmethod
    def variables(table: Table) -> dict[str, Variable]:
        return {
            "partial_spread": Variable((), is_in_law=False),
            "scale_spread": Variable(("node",), is_in_law=False),
            "subject_partial": Variable(("subject", "node", "node_bis"), "latent"),
            "subject_scale": Variable(("subject", "node"), "latent"),
        }

    @staticmethod
    def labels(table: Table) -> Arrays:
        return {"node_bis": np.array(table.names)}

    @staticmethod
    def law(law: RowLaw, table: Table, draws: LayerDraws) -> RowLaw:
        def precisions(draw: Draw) -> np.ndarray:
            roots = table.scale / draws.at("subject_scale", draw)
            return (2 * np.eye(table.n_nodes) - draws.at("subject_partial", draw)) * _outer(roots)

        return replace(law, by_subject=precisions)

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
        rows.stand_in = self._in_common_units().sum(axis=0)
        a_matrix = len(firsts) * (300 + 12 * n_nodes**2 + 0.4 * n_nodes**3)
        self.stand_in_effort = 1e-9 * (30e3 + 1.6 * a_matrix)
        self.effort = 1e-9 * (400e3 + 7 * a_matrix + rows.values.size * (1 + 0.15 * n_nodes))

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
        self.log_spread = self._draw_spread(covariance, scatters, rng)
        df = self._df(self.log_spread)
        shapes = draw_wisharts(df * covariance + scatters, df + self.counts, rng)
        redraw_units(self.log_units, self.unit_spreads, shapes * self.scatters, self.counts, rng)
        rows.precisions = self.precisions = shapes * _outer(np.exp(self.log_units))
        rows.windows = Windows.without_lags(rows)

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

    def _law_of_stand_ins(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the location and the degrees of freedom of each subject's T."""
        df, in_units = self._df(self.log_spread), _outer(np.exp(-self.log_units))
        return df * self._inverse_scatters * in_units + self._rows.precision, df + self.counts

    def draw_stand_in(self, rng: np.random.Generator) -> None:
        self._rows.stand_in = draw_wisharts(*self._law_of_stand_ins(), rng).sum(axis=0)

    def subject_scatters(self) -> Scatter:
        locations, dfs = self._law_of_stand_ins()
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
        assert self._rows.stand_in is not None
        return {
            "log_units": self.log_units,
            "unit_spreads": self.unit_spreads,
            "log_spread": np.array(self.log_spread),
            "subject_precisions": self.precisions,
            "stand_in": self._rows.stand_in,
        }

    def restore(self, state: Arrays) -> None:
        self.log_units[:], self.unit_spreads[:] = state["log_units"], state["unit_spreads"]
        self.log_spread, self.precisions = float(state["log_spread"]), state["subject_precisions"]
        self._rows.stand_in = state["stand_in"]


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
