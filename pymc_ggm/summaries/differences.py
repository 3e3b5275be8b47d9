"""The Bayes factor for a difference between two groups, in one pair or in any.

Sizes are on Fisher's scale. If the groups are the same, the pair is an edge in neither, or has one
normal size in both. If they differ, it is an edge in the first only, in the second only, or, twice
as often, in both with different sizes. A difference has a moment prior (Johnson and Rossell 2010),
which is 0 at 0. With a prior that peaks there, "same" would take many thousands of rows.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import squareform
from scipy.special import expit, logit, logsumexp

from pymc_ggm.summaries.pair_likelihood import Likelihoods
from pymc_ggm.summaries.partials import sparse_interval

USUAL_DIFFERENCE = 0.2
# Where edges are rarer, a pair that merely is one would pass for a difference.
EDGE_SHARE_LIMITS = (0.2, 0.8)
EDGE_SIZE_LIMITS = (0.1, 0.5)

# Networks that differ may do so in a few pairs, in many, or slightly in all their edges.
_PAIRS_THAT_DIFFER, _SLIGHT_DIFFERENCE = (1, 3, 10), 0.05
# Or all edges of one may be stronger, by about this share.
_SCALING = 0.2
# Differences are looked for among the edges this often, and otherwise among all pairs.
_AMONG_EDGES = 0.75
_POOLED_Z, _GAP_Z = 2.5, 3.5
_LARGEST_LOG = 700.0
# Groups count as unequal if one's estimates typically have this multiple of the other's variance.
_UNEQUAL = 1.25
_SAMPLES, _MOST_PAIRS = 1000, 5000


def conditioning_pairs(one: Likelihoods, two: Likelihoods) -> np.ndarray:
    """Mark the pairs that are not taken as 0 while the others are estimated.

    The choice rests on the pooled estimates. Each group's own edges would drop the pairs whose gap
    is small by chance, and the other gaps would then vary more than their variances say.
    """
    pooled, gap = (
        np.abs(x.estimate) / np.sqrt(x.variance) for x in (one.pooled_with(two), one.less(two))
    )
    return (pooled > _POOLED_Z) | (gap > _GAP_Z)


def edge_prior(pooled: Likelihoods, probability: np.ndarray) -> tuple[float, float]:
    """Give the share of edges among the pairs, and their usual size."""
    mean_square = np.average(pooled.estimate**2, weights=probability + 1e-12)
    return (
        float(np.clip(probability.mean(), *EDGE_SHARE_LIMITS)),
        float(np.clip(np.sqrt(mean_square), *EDGE_SIZE_LIMITS)),
    )


def edge_probability(own: Likelihoods, share: float, size: float) -> np.ndarray:
    """Give each pair's probability of an edge, taken on its own."""
    return expit(logit(share) + _normal(own.estimate, own.variance + size**2) - _normal(*own))


def difference_bayes_factors(
    one: Likelihoods, two: Likelihoods, probability: np.ndarray
) -> np.ndarray:
    """Weigh a difference against none. The edges' probabilities set their share and usual size."""
    (gap, gap_variance), pooled = one.less(two), one.pooled_with(two)
    share, size = edge_prior(pooled, probability)
    in_both = _normal(pooled.estimate, pooled.variance + size**2)
    same = [
        np.log(1 - share) + _normal(*pooled) + _normal(gap, gap_variance),
        np.log(share) + in_both + _normal(gap, gap_variance),
    ]
    differs = [
        np.log(1 / 4) + _moment(*one.given_none_in(two)) + _normal(*two),
        np.log(1 / 4) + _normal(*one) + _moment(*two.given_none_in(one)),
        np.log(1 / 2) + in_both + _moment(gap, gap_variance),
    ]
    with np.errstate(invalid="ignore"):
        log_ratio = np.logaddexp.reduce(differs) - np.logaddexp.reduce(same)
    return np.exp(np.minimum(log_ratio, _LARGEST_LOG))


def any_difference_bayes_factor(
    one: Likelihoods, two: Likelihoods, probability: np.ndarray, given_all: list[Likelihoods]
) -> float:
    """Weigh a difference in at least one pair against none in any.

    Where differences are likeliest is judged from the pooled estimates. Between equal networks
    those are independent of the gaps, so the factor then has a mean of 1 at any sizes of groups.
    A common factor on all edges is weighed too, if both groups have estimates ``given_all`` nodes.
    """
    gap, pooled = one.less(two), one.pooled_with(two)
    if np.isnan(gap.estimate).any():
        return np.nan
    is_edge = edge_probability(pooled, *edge_prior(pooled, probability))
    where = _AMONG_EDGES * is_edge / is_edge.sum() + (1 - _AMONG_EDGES) / len(is_edge)
    large, slight = _moment(*gap), _normal(gap.estimate, gap.variance + _SLIGHT_DIFFERENCE**2)
    hypotheses = [(-np.expm1(-n_pairs * where), large) for n_pairs in _PAIRS_THAT_DIFFER]
    log_factors = [
        _in_some_pair(np.minimum(chances, 1 - 1e-9), density - _normal(*gap))
        for chances, density in [*hypotheses, (is_edge, slight)]
    ]
    if len(given_all) == 2:
        log_factors.append(_of_scaling(given_all[0], given_all[1], is_edge))
    return float(np.exp(min(logsumexp(log_factors, b=1 / len(log_factors)), _LARGEST_LOG)))


def _of_scaling(one: Likelihoods, two: Likelihoods, is_edge: np.ndarray) -> float:
    """Give the log factor from the sum of the gaps, each weighted by its edge's size.

    The gaps are not independent: for a precision K, ``n Var(tr(G K)) = 2 tr(G K G K)``.
    """
    gap, pooled = one.less(two), one.pooled_with(two).estimate
    weights, partials = pooled * is_edge, squareform(np.tanh(pooled))
    gradient = squareform(weights) / (1 - partials**2)
    gradient += np.diag((gradient * partials).sum(axis=0))
    product = gradient @ (np.eye(len(partials)) - partials)
    variance = np.average(gap.variance, weights=weights**2) * np.sum(product * product.T) / 2
    change, usual = weights @ gap.estimate, _SCALING * weights @ pooled
    return float(_normal(change, variance + usual**2) - _normal(change, variance))


def difference_table(a: Any, b: Any, prob: float, name: str = "") -> pd.DataFrame:
    """Summarise two groups' (sample, quantity) draws, dense or sparse, and their difference."""
    # Rounded, so that equal sums taken in different orders count as ties.
    differences = round(sparse.csr_array(a - b), 12)
    drawn = {"probability_differs": (a != 0) != (b != 0)} if name else {}
    drawn |= {f"{name}_first".lstrip("_"): a, f"{name}_second".lstrip("_"): b}
    table = {column: each.sum(axis=0) / a.shape[0] for column, each in drawn.items()}
    table["difference"], table["lower"], table["upper"] = sparse_interval(differences, prob)
    table["probability_greater"] = (differences > 0).sum(axis=0) / a.shape[0]
    table["probability_less"] = (differences < 0).sum(axis=0) / a.shape[0]
    return pd.DataFrame(table)


def judged(bayes_factor: np.ndarray, evidence: float) -> pd.DataFrame:
    codes = (bayes_factor > evidence) + 2 * (bayes_factor < 1 / evidence)
    verdict = pd.Index(["undecided", "differs", "same"])[codes]
    return pd.DataFrame({"bayes_factor": bayes_factor, "verdict": verdict})


def _in_some_pair(chances: np.ndarray, log_ratios: np.ndarray) -> float:
    """Give the log factor if pairs differ independently with these chances, and one at least."""
    log_gain = np.logaddexp(0, logit(chances) + log_ratios).sum()
    log_none = np.log1p(-chances).sum()
    with np.errstate(divide="ignore"):
        return log_none + log_gain + np.log(-np.expm1(-log_gain)) - np.log(-np.expm1(log_none))


def _normal(value: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -(np.log(2 * np.pi * variance) + value**2 / variance) / 2


def _moment(value: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give the log density of an estimate whose true value has the moment prior."""
    spread = USUAL_DIFFERENCE**2 / 2
    weight = spread / (spread + variance)
    second_moment = (weight * value) ** 2 + weight * variance
    return _normal(value, variance + spread) + np.log(second_moment / spread)


def are_unequal(one: Likelihoods, two: Likelihoods) -> bool:
    is_known = np.isfinite(one.estimate + two.estimate).all()
    return is_known and abs(np.median(np.log(one.variance / two.variance))) > np.log(_UNEQUAL)


def at_equal_rows(
    one: Likelihoods, two: Likelihoods, probability: np.ndarray, rng: np.random.Generator
) -> list[sparse.csr_array]:
    """Draw each group's (sample, pair) partial correlations, had it the other's noise where more.

    A network from fewer rows is sparser and weaker, whatever the truth. With equal noise and one
    prior, two groups with the same truth have the same distribution.
    """
    pooled, gap = one.pooled_with(two), one.less(two)
    share, size = edge_prior(pooled, probability)
    # Of very many pairs, those that neither group could have are left out of both.
    clearness = np.maximum(*(each.estimate**2 / each.variance for each in (pooled, gap)))
    pairs = np.sort(np.argsort(-clearness)[:_MOST_PAIRS])
    variance, shape = np.maximum(one.variance, two.variance)[pairs], (_SAMPLES, len(pairs))
    kept_share = size**2 / (size**2 + variance)
    samples = []
    for own in (one, two):
        blurred = rng.normal(own.estimate[pairs], np.sqrt(variance - own.variance[pairs]), shape)
        is_edge = rng.random(shape) < edge_probability(Likelihoods(blurred, variance), share, size)
        sizes = np.tanh(rng.normal(kept_share * blurred, np.sqrt(kept_share * variance)))
        sample, place = np.nonzero(is_edge)
        entries = (sizes[is_edge], (sample, pairs[place]))
        samples.append(sparse.csr_array(entries, (_SAMPLES, len(probability))))
    return samples
