"""How the lagged effects of groups differ."""

from collections.abc import Hashable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_ggm.posterior.base import Posterior
from pymc_ggm.rows.kinds import LayeredRows, layers_of
from pymc_ggm.rows.lags import Lags
from pymc_ggm.rows.layer import CellLayer
from pymc_ggm.summaries.differences import difference_bayes_factors, difference_table, judged
from pymc_ggm.summaries.pair_likelihood import Likelihoods
from pymc_ggm.summaries.pairing import Influences, Pairing
from pymc_ggm.summaries.temporal import LaggedEffects

_BURN_IN, _FEWEST_SWEEPS, _MOST_SWEEPS, _USUAL_EFFORT = 30, 300, 1500, 1.0
_PRECISION_SAMPLES = 50
# The rows are taken to add at least this share to the precision of an effect's prior.
_LEAST_INFORMATION = 0.01


class LaggedSide(NamedTuple):
    """One group's lagged effects. ``places`` finds the first group's effects among its own."""

    effects: LaggedEffects
    likelihoods: Likelihoods
    influences: Influences | None
    places: np.ndarray

    @classmethod
    def read(
        cls, posterior: Posterior, nodes: np.ndarray, n_lags: int, rng: np.random.Generator
    ) -> "LaggedSide":
        """``nodes`` are the places of the first group's variables."""
        effects, influences = LaggedEffects(posterior), None
        places = np.ravel_multi_index(np.ix_(range(n_lags), nodes, nodes), effects.shape).ravel()
        if "subject_lagged" in posterior.layer_draws and (design := posterior.table.design):
            # A subject pulls the population as far as it lies from it.
            own = posterior.layer_draws["subject_lagged"].mean(axis=(0, 1), dtype=float)
            own = own.reshape(len(own), -1)[:, places]
            influences = Influences(design.subjects, lambda which: own[:, which])
        estimate, variance = _likelihoods(posterior, rng)
        return cls(effects, Likelihoods(estimate[places], variance[places]), influences, places)

    def shuffled(self, n_samples: int, rng: np.random.Generator) -> sparse.csr_array:
        """Give so many draws. Two runs with one seed are not independent draw by draw."""
        chosen = rng.permutation(n_samples) % len(self.effects.samples)
        return sparse.csr_array(self.effects.samples[np.ix_(chosen, self.places)], dtype=float)


def _likelihoods(posterior: Posterior, rng: np.random.Generator) -> Likelihoods:
    """Sample the rows' model with no effect held to 0, and divide its normal prior out."""
    table, gaussians = posterior.table, posterior.gaussians()
    drawn = gaussians.innovations(gaussians.select(None, _PRECISION_SAMPLES), rng)
    precision = np.mean([gaussian.precision() for _, gaussian in drawn], axis=0)
    model = LayeredRows(table, [kind for kind in layers_of(table) if issubclass(kind, CellLayer)])
    [lags] = [layer for layer in model.layers if isinstance(layer, Lags)]
    lags.keeps_all = True
    n_sweeps = int(np.clip(_USUAL_EFFORT / model.sweep_effort, _FEWEST_SWEEPS, _MOST_SWEEPS))
    moments = np.zeros((2, *lags.effects.shape))
    for sweep in range(-_BURN_IN, n_sweeps):
        model.sweep(precision, rng)
        moments += (sweep >= 0) / n_sweeps * np.array([lags.effects, lags.effects**2])
    mean, variance = moments[0], moments[1] - moments[0] ** 2
    information = np.maximum(
        1 / variance - lags.slab_precisions, _LEAST_INFORMATION * lags.slab_precisions
    )
    estimate, error = map(lags.as_reported, (mean / variance / information, information**-0.5))
    return Likelihoods(estimate.ravel().astype(float), error.ravel().astype(float) ** 2)


def compare_all_lagged(
    posteriors: list[Posterior],
    nodes: list[np.ndarray],
    labels: list[Hashable],
    prob: float,
    evidence: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Compare the groups two at a time, at the lags that all have. Two fits have no ``labels``."""
    n_lags = min(each.layer_draws["lagged"].shape[2] for each in posteriors)
    sides = [LaggedSide.read(*each, n_lags, rng) for each in zip(posteriors, nodes, strict=True)]
    if not labels:
        return _compare(sides[0]._replace(influences=None), sides[1], prob, evidence, rng)
    tables = {
        (first, second): _compare(one, two, prob, evidence, rng)
        for (first, one), (second, two) in combinations(zip(labels, sides, strict=True), 2)
    }
    names = ["group_first", "group_second"]
    return pd.concat(tables, names=names).reset_index(names).reset_index(drop=True)


def _compare(
    one: LaggedSide, two: LaggedSide, prob: float, evidence: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Give one row an effect, the largest standardized difference first."""
    sides, n_samples = (one, two), max(len(one.effects.samples), len(two.effects.samples))
    a, b = (side.shuffled(n_samples, rng) for side in sides)
    pairing = Pairing(one.influences, two.influences, len(one.places), rng)
    # Both groups get one standardization, so that unequal variances are no difference in effects.
    unit = np.mean([side.effects.to_standardized[side.places] for side in sides], axis=0)
    first, second = (
        Likelihoods(
            side.likelihoods.estimate * unit, side.likelihoods.variance * unit**2
        ).correlated(pairing.correlations)
        for side in sides
    )
    chances = [side.effects.errors.probability[side.places] for side in sides]
    factors = difference_bayes_factors(first, second, np.mean(chances, 0))
    table = pd.DataFrame(one.effects.columns()).take(one.places).reset_index(drop=True)
    table["probability_first"], table["probability_second"] = chances
    table = table.join(difference_table(a, pairing.matched_effects(a, b), prob, "effect"))
    table = table.join(judged(factors, evidence))
    order = np.argsort(-np.abs(table["difference"].to_numpy() * unit), kind="stable")
    return table.take(order).reset_index(drop=True)
