"""Bayes factors and verdicts on edges and lagged effects, and whether they would stand."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.special import expit, logit, ndtri

from pymc_ggm.data import arguments
from pymc_ggm.data.checks.finding import EDGE_Z
from pymc_ggm.data.messages import argument
from pymc_ggm.gaussian.score import gain_terms
from pymc_ggm.posterior.base import ConditionalOdds, Posterior
from pymc_ggm.summaries.pair_likelihood import Likelihoods
from pymc_ggm.summaries.partials import Interval

VERDICTS = pd.Index(["undecided", "present", "absent"])
# A verdict is fragile if it changes within this many Monte Carlo errors.
_ERRORS = 2.0
# A bound from counting that reaches this, either way, needs no second one.
_DECISIVE, _BISECTIONS = 100.0, 30


class BayesFactors(NamedTuple):
    """By pair. A bound is one from below for a probable edge, and from above for another."""

    value: np.ndarray
    is_bound: np.ndarray


def bayes_factors(
    posterior: Posterior, probability: np.ndarray, prior: np.ndarray, partial: Interval, prob: float
) -> BayesFactors:
    """Weigh each pair's probability against its ``prior`` one, as far as the run resolves it.

    With r at a boundary the prior alone keeps an edge in all draws, or out of them, and counting
    draws then says nothing about the data. A second bound is taken from the data instead.
    """
    resolved = posterior.graphs.indicators().resolved(probability)
    is_free = (prior > 0) & (prior < 1)
    if (given_others := posterior.conditional_odds()) is None:
        log_factors = logit(resolved) - logit(np.where(is_free, prior, np.nan))
    else:
        log_factors = np.where(is_free, _of_own_rows(resolved, given_others), np.nan)
    factors, side = np.exp(log_factors), np.where(is_free, np.sign(probability - resolved), 0)
    if (always := (side > 0) & (factors < _DECISIVE)).any():
        bounds = _bound_from_interval(Interval(*(each[always] for each in partial)), prob)
        factors[always] = np.fmax(factors[always], bounds)
    if (never := (side < 0) & (factors > 1 / _DECISIVE)).any():
        exact = _of_lone_edges(posterior, probability)
        is_exact = never & (exact < factors)
        factors[is_exact], side[is_exact] = exact[is_exact], 0
    return BayesFactors(factors, side != 0)


def _of_own_rows(probability: np.ndarray, odds: ConditionalOdds) -> np.ndarray:
    """Find the log factor that takes the odds from the other networks to this probability."""
    log_odds = np.nan_to_num(odds.log_odds)
    low, high = (logit(probability) - bound(log_odds, axis=0) for bound in (np.max, np.min))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_high = (odds.shares * expit(middle + log_odds)).sum(axis=0) > probability
        low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
    return np.where(np.isnan(odds.log_odds[0]), np.nan, (low + high) / 2)


def _bound_from_interval(partial: Interval, prob: float) -> np.ndarray:
    """Take Savage and Dickey's ratio of densities at 0, for the widest prior and a heavy tail."""
    spread = (partial.upper - partial.lower) / (2 * stats.norm.isf((1 - prob) / 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_bound = (partial.mean / spread) ** 2 / 4 + np.log(spread)
    return np.exp(np.minimum(log_bound, np.log(_DECISIVE)))


def _of_lone_edges(posterior: Posterior, probability: np.ndarray) -> np.ndarray:
    """Give the exact factor of each edge whose ends share no neighbour, if the scatter is known."""
    graphs, given = posterior.graphs, posterior.graph_conditional()
    if given is None or not given.is_fixed:
        return np.full(len(probability), np.nan)
    first, second = np.triu_indices(graphs.n_nodes, 1)
    terms = gain_terms(given.evidence, graphs.n_nodes)
    gains = terms.by_size[0]
    for location, df, sign in zip(terms.locations, terms.dfs, terms.signs, strict=True):
        variances = location[first, first] * location[second, second]
        unexplained = np.maximum(1 - location[first, second] ** 2 / variances, 1e-300)
        gains = gains + sign * ((df + 1) * np.log(unexplained) + np.log(variances)) / 2
    often = probability > 0.05
    graph = sparse.csr_array((probability[often], (first[often], second[often])), location.shape)
    shares_one = ((graph + graph.T) @ (graph + graph.T)).toarray()[first, second] > 0
    return np.where(shares_one, np.nan, np.exp(np.minimum(gains, np.log(_DECISIVE))))


def checked_evidence(evidence: float) -> float:
    """Check the Bayes factor that a verdict is to take."""
    if arguments.positive("evidence", evidence) < 1:
        raise ValueError(
            f"{argument('evidence')} is a Bayes factor and must be at least 1, got {evidence}."
        )
    return evidence


def describe_verdicts(evidence: float, smallest: float | None) -> str:
    """State the rule, for a paper's methods."""
    absent = (
        f"both were at most 1/{evidence:g} and that probability was below 0.5"
        if smallest is None
        else f"the 95% interval of that estimate lay within {smallest:g} of 0"
    )
    return (
        "Each pair was judged by two Bayes factors: the model's, and one from the estimate of its "
        "partial correlation given its ends' neighbours. An edge was called present if both were "
        f"at least {evidence:g} and its posterior probability was above 0.5, and absent if "
        f"{absent}. All other pairs were left undecided."
    )


class Verdicts(NamedTuple):
    """By pair: places in `VERDICTS`, and the size of partial correlation that the rows exclude."""

    codes: np.ndarray
    is_fragile: np.ndarray
    rules_out: np.ndarray


def judge(
    probability: np.ndarray,
    mcse: np.ndarray,
    factor: np.ndarray,
    rows: Likelihoods,
    evidence: float,
    smallest: float | None,
    prob: float,
) -> Verdicts:
    """Judge each pair by its Bayes factor or, with ``smallest``, its absence by its size."""
    size, error = np.abs(rows.estimate), np.sqrt(rows.variance)
    rules_out = np.tanh(size + ndtri((1 + prob) / 2) * error)
    # A decomposable graph may lack an edge only because it would open a cycle. The pair's own
    # estimate, which needs no such rule, then contradicts the Bayes factor.
    is_contradicted = size > EDGE_Z * error

    def codes_at(shifted: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            change = np.where(shifted == probability, 0.0, logit(shifted) - logit(probability))
            moved = factor * np.exp(change)
        if smallest is None:
            is_absent = (moved <= 1 / evidence) & (shifted < 0.5) & ~is_contradicted
        else:
            is_absent = rules_out < smallest
        return np.where(is_absent, 2, (moved >= evidence) & (shifted > 0.5))

    codes = codes_at(probability)
    ends = (np.clip(probability + side * _ERRORS * mcse, 0, 1) for side in (-1, 1))
    return Verdicts(codes, np.any([codes_at(end) != codes for end in ends], axis=0), rules_out)
