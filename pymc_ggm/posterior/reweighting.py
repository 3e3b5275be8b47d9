"""A PyMC model's edge probabilities at other values of tau or r.

A model may have terms that its result does not record, so it cannot be sampled anew. Its draws are
reweighted, which honours those terms but reaches only as far as the draws do.
"""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, softmax

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.data.messages import joined, warn_at_call
from pymc_ggm.gaussian.score import Evidence, log_marginal_likelihood
from pymc_ggm.posterior.base import Curves, Posterior, values_around
from pymc_ggm.posterior.draws import Gaussians, GraphDraws, pair_position
from pymc_ggm.results.container import Result
from pymc_ggm.results.model_record import observed_variables, read_record
from pymc_ggm.rows.protocol import RowModel
from pymc_ggm.samplers.decomposable.prior import edge_prior
from pymc_ggm.samplers.spike_slab.prior import UnrestrictedPrior

_MOST_REWEIGHTED = 2000
# Weights are trusted while they leave this share of the draws effective.
_LEAST_EFFICIENCY = 0.2
_MOST_NARROWINGS = 6


class Model(NamedTuple):
    """The prior and the data sets at some draws, which are listed as (chain, draw)."""

    places: list[tuple[int, int]]
    prior: Callable[[int, int], GraphPrior]
    evidence: list[Callable[[int, int], Evidence]]

    def values(self, parameter: str) -> np.ndarray | None:
        """The parameter at each draw, or None if it is not one number."""
        found = []
        for place in self.places:
            if parameter == "r":
                each = [self.prior(*place).r]
            else:
                each = [evidence(*place).phi for evidence in self.evidence]
            if any(value is None or np.ndim(value) for value in each) or len(set(each)) != 1:
                return None
            found.append(each[0])
        return np.array(found, dtype=float)


class Reweighted(Posterior):
    """A model's edges at another tau or ``r``. Their sizes stay those of the draws."""

    def __init__(self, source: Posterior, found: np.ndarray, model: Model, r: float | None) -> None:
        self.result, self._source, self._found = source.result, source, found
        self._model, self._r = model, r

    @property
    def graphs(self) -> GraphDraws:
        return self._source.graphs

    def pair_probabilities(self) -> tuple[np.ndarray, np.ndarray]:
        return self._found[0], self._found[1]

    def prior_probabilities(self) -> np.ndarray:
        if self._r is None:
            return self._source.prior_probabilities()
        prior = GraphPrior(self._model.prior(0, 0).constraints, self._r)
        rng, n_nodes = np.random.default_rng(0), self.graphs.n_nodes
        if self.is_decomposable:
            return edge_prior(prior, rng)
        if (tau := read_record(self.result, self.graphs.var_name).slab_width) is None:
            return np.full(prior.n_pairs, np.nan)
        return UnrestrictedPrior(
            tau, self._r, prior.constraints, np.ones(n_nodes)
        ).edge_probabilities(rng)

    @property
    def data_sets(self) -> list[str]:
        return self._source.data_sets

    def gaussians(self, observed: str | None = None, graph: Any = None) -> Gaussians:
        return self._source.gaussians(observed, graph)

    def row_model(self, gaussians: Gaussians) -> tuple[RowModel, np.ndarray | None]:
        return self._source.row_model(gaussians)


def _read_model(result: Result, graphs: GraphDraws) -> Model:
    records = [
        read_record(result, graphs.var_name, observed)
        for observed in observed_variables(result, graphs.var_name)
    ]
    stride = -(-graphs.n_draws * graphs.n_chains // _MOST_REWEIGHTED)
    places = list(product(range(graphs.n_chains), range(0, graphs.n_draws, stride)))
    prior = read_record(result, graphs.var_name).graph_prior
    # tau can be followed only where every covariance can be integrated out.
    is_collapsed = all(record.is_conjugate for record in records)
    return Model(places, prior, [record.evidence for record in records if is_collapsed])


def by_reweighting(source: Posterior, parameter: str, values: np.ndarray | None) -> Curves | None:
    """Follow a model's edges as "tau" or "r" changes. None if it has no such single number."""
    model, graphs = _read_model(source.result, source.graphs), source.graphs
    drawn = model.values(parameter)
    if drawn is None:
        return None
    used = float(np.median(drawn))
    log_ratio = _ratio_in_r if parameter == "r" else _ratio_in_tau
    log_weights = log_ratio(model, graphs, drawn)

    @cache
    def weigh(value: float) -> np.ndarray | None:
        weights = softmax(log_weights(value))
        return weights if 1 / (weights @ weights) >= _LEAST_EFFICIENCY * len(weights) else None

    if values is None:
        grids = [values_around(parameter, used, 0.5**step) for step in range(_MOST_NARROWINGS)]
        reached = (grid for grid in grids if all(weigh(end) is not None for end in grid[[0, -1]]))
        values = next(reached, grids[-1])
    weights = {value: weigh(value) for value in values}
    if beyond := [f"{value:.3g}" for value in values if weights[value] is None]:
        warn_at_call(
            f"{parameter} = {joined(beyond)} is left out: too few draws are plausible there. To "
            f"see it, sample the model with {parameter} fixed at that value.",
            UserWarning,
        )
    trusted = {value: each for value, each in weights.items() if each is not None}
    posteriors: list[Posterior] = [
        Reweighted(
            source, _weighted(model, graphs, each), model, value if parameter == "r" else None
        )
        for value, each in trusted.items()
    ]
    return Curves(used, np.array(list(trusted)), posteriors, "reweighted draws")


# Where the parameter was itself drawn, any function of its drawn value may be added to a log
# weight without changing the law of the graph. Both ratios use that freedom to centre themselves.
def _ratio_in_r(
    model: Model, graphs: GraphDraws, drawn: np.ndarray
) -> Callable[[float], np.ndarray]:
    n_edges = np.array([(graphs.edge_lists[place] >= 0).sum() for place in model.places])
    return lambda r: (logit(r) - logit(drawn)) * (n_edges - n_edges.mean())


def _ratio_in_tau(
    model: Model, graphs: GraphDraws, drawn: np.ndarray
) -> Callable[[float], np.ndarray]:
    def score(place: tuple[int, int], tau: float) -> float:
        adjacency = graphs.adjacency(*place)
        return sum(
            log_marginal_likelihood(adjacency, evidence(*place)._replace(phi=tau))
            for evidence in model.evidence
        )

    as_drawn = np.array([score(place, tau) for place, tau in zip(model.places, drawn, strict=True)])
    if np.ptp(drawn) > 0:
        typical = model.places[np.argsort(drawn)[len(drawn) // 2]]
        as_drawn -= [score(typical, tau) for tau in drawn]
    return lambda tau: np.array([score(place, tau) for place in model.places]) - as_drawn


def _weighted(
    model: Model, graphs: GraphDraws, weights: np.ndarray, batches: int = 16
) -> np.ndarray:
    """Weighted probabilities, with errors from the spread between consecutive batches."""
    n_nodes = graphs.n_nodes
    batches = min(batches, len(weights))
    batch_of = np.arange(len(weights)) * batches // len(weights)
    sums = np.zeros((batches, n_nodes * (n_nodes - 1) // 2))
    for place, batch, weight in zip(model.places, batch_of, weights, strict=True):
        codes = graphs.edge_lists[place]
        first, second = np.divmod(codes[codes >= 0], n_nodes)
        sums[batch][pair_position(first, second, n_nodes)] += weight
    probability = sums.sum(axis=0)
    sums -= np.outer(np.bincount(batch_of, weights), probability)
    return np.array([probability, np.sqrt((sums**2).sum(axis=0) * batches / max(batches - 1, 1))])
