"""The evidence for a difference between two groups, and the posterior of its size.

Sizes are on Fisher's scale. If the groups are the same, the pair is an edge in neither, or has one
normal size in both. If they differ, it is an edge in the first only, in the second only, or, twice
as often, in both with different sizes. A difference has a moment prior (Johnson and Rossell 2010),
which is 0 at 0. With a prior that peaks there, "same" would take many thousands of rows.

The correlation of two groups' errors is that of their persons' influences, with 0 for a person who
is not in a group.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import squareform
from scipy.special import expit, logit, logsumexp, ndtri

from pymc_ggm.posterior.draws import CELLS_AT_ONCE, interval
from pymc_ggm.summaries.pair_likelihood import Influences, Likelihoods, moderated, unit_columns

USUAL_DIFFERENCE = 0.2
# Where edges are rarer, a pair that merely is one would pass for a difference.
EDGE_SHARE_LIMITS = (0.2, 0.8)
EDGE_SIZE_LIMITS = (0.1, 0.5)

# Networks that differ may do so in a few pairs, in many, or slightly in all their edges.
_PAIRS_THAT_DIFFER, _SLIGHT_DIFFERENCE = (1, 3, 10), 0.05
# Or all edges of one may be stronger, by about this share.
_SCALING, _RIDGE = 0.2, 0.5
# Differences are looked for among the edges this often, and otherwise among all pairs.
_AMONG_EDGES = 0.75
# The share of equal networks that are said to differ is about this over the evidence, at most.
_FALSE_ALARMS = 0.25
_LARGEST_LOG, _LARGEST_CORRELATION, _FEWEST_SHARED = 700.0, 0.98, 5
# Groups count as unequal if one's estimates typically have this multiple of the other's variance.
_UNEQUAL = 1.25
_SAMPLES, _MOST_PAIRS, _SAMPLES_A_SLOPE = 1000, 5000, 5
# An effect that fewer draws than this share hold is as good as fixed.
_RARE = 0.01


class Contrast:
    """Two groups' likelihoods of the same effects, whose errors have some ``correlation``.

    Their ``gap`` and their ``pooled`` estimate are independent. Each effect's ``probability`` sets
    the ``share`` of edges among the pairs, and their usual ``size``.
    """

    def __init__(self, one: Likelihoods, two: Likelihoods, correlation: Any, probability: Any):
        self.one, self.two, self.correlation = one, two, correlation
        self._covariance = covariance = correlation * np.sqrt(one.variance * two.variance)
        gap, variance = one.estimate - two.estimate, one.variance + two.variance - 2 * covariance
        pooled = two.estimate + gap * (two.variance - covariance) / variance
        self.gap = Likelihoods(gap, variance)
        self.pooled = Likelihoods(pooled, (one.variance * two.variance - covariance**2) / variance)
        mean_square = np.average(pooled**2, weights=probability + 1e-12)
        self.share = np.clip(probability.mean(), *EDGE_SHARE_LIMITS)
        self.size = np.clip(np.sqrt(mean_square), *EDGE_SIZE_LIMITS)

    def _edge_probability(self, own: Likelihoods) -> np.ndarray:
        return expit(logit(self.share) + own.log_factor(self.size))

    def alone(self, own: Likelihoods, other: Likelihoods) -> Likelihoods:
        """Take out the error that the other group shows, if its true value is 0."""
        slope = self._covariance / other.variance
        variance = own.variance - slope * self._covariance
        return Likelihoods(own.estimate - slope * other.estimate, variance)

    def bayes_factors(self) -> np.ndarray:
        """Weigh a difference in each effect against none. Each term is against 0 in both groups."""
        in_both = self.pooled.log_factor(self.size)
        differs = [
            np.log(1 / 4) + _moment_factor(self.alone(self.one, self.two)),
            np.log(1 / 4) + _moment_factor(self.alone(self.two, self.one)),
            np.log(1 / 2) + in_both + _moment_factor(self.gap),
        ]
        with np.errstate(invalid="ignore"):
            same = np.logaddexp(np.log(1 - self.share), np.log(self.share) + in_both)
            return np.exp(np.minimum(np.logaddexp.reduce(differs) - same, _LARGEST_LOG))

    def any_difference(self, one: Likelihoods | None, two: Likelihoods | None) -> tuple:
        """Give the Bayes factor for a difference in at least one pair, and a p-value for none.

        Where differences are likeliest is judged from the pooled estimates. Between equal networks
        those are independent of the gaps, so the factor then has a mean of 1 at any groups' sizes.
        A common factor on all edges is weighed too, if ``one`` and ``two`` estimate them given all.
        The p-value is Bonferroni's, with a quarter of its weight on that factor.
        """
        if np.isnan(self.gap.estimate).any():
            return np.nan, np.nan
        is_edge = self._edge_probability(self.pooled)
        where = _AMONG_EDGES * is_edge / is_edge.sum() + (1 - _AMONG_EDGES) / len(is_edge)
        large, p_value = _moment_factor(self.gap), np.min(self.gap.p_value / where)
        logs = [_in_some_pair(-np.expm1(-number * where), large) for number in _PAIRS_THAT_DIFFER]
        logs.append(_in_some_pair(is_edge, self.gap.log_factor(_SLIGHT_DIFFERENCE)))
        if one and two:
            scaling = Contrast(one, two, self.correlation, is_edge).scaling(is_edge)
            logs.append(scaling.log_factor(_SCALING))
            p_value = min(p_value / 0.75, scaling.p_value / 0.25)
        return np.exp(min(logsumexp(logs, b=1 / len(logs)), _LARGEST_LOG)), min(p_value, 1.0)

    def scaling(self, is_edge: np.ndarray) -> Likelihoods:
        """Estimate the share by which all edges differ, from a weighted sum of the gaps.

        The gaps are not independent: for a precision K, ``n Var(tr(G K)) = 2 tr(G K G K)``. So the
        best weights for the edges E are ``inv(K) E inv(K)``, which a ridge keeps steady.
        """
        gap, edges = self.gap, self.pooled.estimate * is_edge
        partials = squareform(np.tanh(self.pooled.estimate))
        precision = np.eye(len(partials)) - partials
        inverse = np.linalg.inv(precision + _RIDGE * np.eye(len(partials)))
        weights = squareform(inverse @ squareform(edges) @ inverse, checks=False) / gap.variance
        gradient = squareform(weights) / (1 - partials**2)
        gradient += np.diag((gradient * partials).sum(axis=0))
        product = gradient @ precision
        variance = np.average(gap.variance, weights=weights**2) * np.sum(product * product.T) / 2
        return Likelihoods(weights @ gap.estimate, variance).times(1 / (weights @ edges))

    @property
    def is_unequal(self) -> bool:
        ratio = np.median(self.one.variance / self.two.variance)
        return bool(np.isfinite(self.gap.estimate).all() and abs(np.log(ratio)) > np.log(_UNEQUAL))

    def at_equal_rows(self, own: Likelihoods, rng: np.random.Generator) -> sparse.csr_array:
        """Draw a group's (sample, pair) partial correlations, had it the other's noise where more.

        A network from fewer rows is sparser and weaker, whatever the truth. With equal noise and
        one prior, two groups with the same truth have the same distribution.
        """
        # Of very many pairs, those that neither group could have are left out of both.
        pairs = np.sort(np.argsort(-np.maximum(self.pooled.z, self.gap.z))[:_MOST_PAIRS])
        variance = np.maximum(self.one.variance, self.two.variance)[pairs]
        shape, kept_share = (_SAMPLES, len(pairs)), self.size**2 / (self.size**2 + variance)
        blurred = rng.normal(own.estimate[pairs], np.sqrt(variance - own.variance[pairs]), shape)
        is_edge = rng.random(shape) < self._edge_probability(Likelihoods(blurred, variance))
        sizes = np.tanh(rng.normal(kept_share * blurred, np.sqrt(kept_share * variance)))
        sample, place = np.nonzero(is_edge)
        entries = sizes[is_edge], (sample, pairs[place])
        return sparse.csr_array(entries, (_SAMPLES, len(own.estimate)))


def _moment_factor(own: Likelihoods) -> np.ndarray:
    """Weigh the moment prior against 0, in logs."""
    spread = USUAL_DIFFERENCE**2 / 2
    weight = spread / (spread + own.variance)
    second_moment = (weight * own.estimate) ** 2 + weight * own.variance
    return own.log_factor(np.sqrt(spread)) + np.log(second_moment / spread)


def _in_some_pair(chances: np.ndarray, log_ratios: np.ndarray) -> Any:
    """Give the log factor if pairs differ independently with these chances, and one at least."""
    chances = np.minimum(chances, 1 - 1e-9)
    log_gain = np.logaddexp(0, logit(chances) + log_ratios).sum()
    log_none = np.log1p(-chances).sum()
    with np.errstate(divide="ignore"):
        return log_none + log_gain + np.log(-np.expm1(-log_gain)) - np.log(-np.expm1(log_none))


def judged(factor: Any, evidence: float, p_value: Any = 1.0) -> Any:
    """Give verdicts. A factor that weighs many alternatives is diluted, so a p-value may help."""
    differs = (factor > evidence) | ((factor > 1) & (p_value < _FALSE_ALARMS / evidence))
    return np.where(differs, "differs", np.where(factor < 1 / evidence, "same", "undecided"))


def correlate(one: Influences, two: Influences, effects: np.ndarray) -> np.ndarray:
    """Correlate two groups' errors in some effects, which takes a few persons who are in both."""
    places = pd.Index(two.persons).get_indexer(pd.Index(one.persons))
    if (is_shared := places >= 0).sum() < _FEWEST_SHARED or not len(effects):
        return np.zeros(len(effects))
    found, noise = np.empty((2, len(effects)))
    n_parts = 1 + len(effects) * max(len(one.persons), len(two.persons)) // CELLS_AT_ONCE
    for part in np.array_split(np.arange(len(effects)), n_parts):
        a, b = one.on(effects[part])[is_shared], two.on(effects[part])[places[is_shared]]
        found[part] = (a * b).sum(axis=0)
        noise[part] = ((a * b - found[part] * (a**2 + b**2) / 2) ** 2).sum(axis=0)
    # Each is noisy, so it is shrunk towards the others as far as they agree.
    between = max(found.var() - noise.mean(), 0.0)
    shrunk = found.mean() + (found - found.mean()) * between / (between + noise + 1e-12)
    return np.clip(shrunk, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)


class Draws(NamedTuple):
    """One group's (sample, quantity) draws, and its persons' influences on those quantities."""

    values: sparse.csr_array
    influences: Influences

    def free(self) -> np.ndarray:
        """List the quantities that are often not 0, the commonest first."""
        shares = (self.values != 0).sum(axis=0) / self.values.shape[0]
        return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > _RARE)]

    def derived(self, measures: np.ndarray) -> "Draws":
        """Take on functions of these draws, whose influences follow from a regression on them.

        They are spread as far as the subjects show them to vary. The model has all pairs vary
        alike, but real subjects differ most in whole sets of edges.
        """
        persons, on, inflation = self.influences
        if not persons and inflation is None:
            return Draws(sparse.csr_array(measures), Influences())
        free = self.free()[: len(measures) // _SAMPLES_A_SLOPE]
        columns, pulls = unit_columns(self.values[:, free].toarray()), on(free)
        slopes = np.linalg.lstsq(columns, unit_columns(measures), rcond=1e-6)[0]
        explained = np.linalg.norm(columns @ slopes, axis=0)
        if inflation is not None:
            shown = ((pulls * np.sqrt(inflation[free]) @ slopes) ** 2).sum(axis=0)
            factors = moderated(shown + 1 - explained**2, len(pulls))
            measures = measures + (measures - measures.mean(axis=0)) * (np.sqrt(factors) - 1)
        own = unit_columns(pulls @ slopes) * explained
        return Draws(sparse.csr_array(measures), Influences(persons, lambda which: own[:, which]))

    def matched(self, first: "Draws", rng: np.random.Generator) -> sparse.csr_array:
        """Reorder each column to correlate with the first group's, as their errors do.

        It is ranked by a blend of both sides' normal scores, which keeps its own margin.
        """
        free = np.intersect1d(first.free(), self.free())
        if not (correlations := correlate(first.influences, self.influences, free)).any():
            return self.values
        drawn = np.array([each.values[:, free].toarray() for each in (first, self)])
        # Ties are broken at random.
        ranks = np.lexsort((rng.random(drawn.shape), drawn), axis=1).argsort(axis=1)
        one, two = ndtri((ranks + 0.5) / ranks.shape[1])
        order = (correlations * one + np.sqrt(1 - correlations**2) * two).argsort(0).argsort(0)
        reordered = sparse.csr_array(np.take_along_axis(np.sort(drawn[1], axis=0), order, axis=0))
        to_places = sparse.eye(self.values.shape[1], format="csr")[free]
        return self.values - self.values[:, free] @ to_places + reordered @ to_places


def difference_table(views: list[Any], prob: float, rng: Any, name: str = "") -> pd.DataFrame:
    """Summarise a pair of `Draws` and their difference, with no more certainty than any view."""
    tables = []
    for view in views:
        samples = np.arange(max(each.values.shape[0] for each in view))
        one, two = (x._replace(values=x.values[samples % x.values.shape[0]]) for x in view)
        a, b = one.values, two.matched(one, rng)
        # Rounded, so that equal sums taken in different orders count as ties.
        gaps = round(a - b, 12)
        drawn = {"probability_differs": (a != 0) != (b != 0)} if name else {}
        drawn |= {f"{name}_first".lstrip("_"): a, f"{name}_second".lstrip("_"): b}
        table = {column: each.sum(axis=0) / len(samples) for column, each in drawn.items()}
        table["difference"], table["lower"], table["upper"] = interval(gaps, prob)
        table["probability_greater"] = (gaps > 0).sum(axis=0) / len(samples)
        table["probability_less"] = (gaps < 0).sum(axis=0) / len(samples)
        tables.append(table)
    least = ("lower", "probability_greater", "probability_less")
    covering = {column: np.min([each[column] for each in tables], axis=0) for column in least}
    return pd.DataFrame(tables[0] | covering).assign(upper=np.max([x["upper"] for x in tables], 0))
