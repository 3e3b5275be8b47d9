"""The one rule for verdicts on edges and lagged effects: two witnesses must agree.

The model's Bayes factor rests on its prior. A decomposable graph holds some edges, and lacks
others, only to stay chordal, and any slab can be wider than a table's weak edges. So each pair's
own estimate, which takes no prior, must say the same:

- for an edge, it stands out at a small false discovery rate (Benjamini and Hochberg 1995);
- against one, it favours 0 over a slab as narrow as this table's weak edges.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from scipy.special import expit, logit, ndtr, ndtri

from pymc_ggm.data import arguments
from pymc_ggm.data.checks.finding import EDGE_Z
from pymc_ggm.data.messages import argument
from pymc_ggm.posterior.base import ConditionalOdds, Gaussians, Posterior
from pymc_ggm.summaries.pair_likelihood import pair_evidence, unit_diagonal

VERDICTS = pd.Index(["undecided", "present", "absent"])
# A verdict is fragile if it changes within this many Monte Carlo errors.
_ERRORS = 2.0
# The false discovery rate is this over the evidence that is asked for: 3% by default.
_FALSE_SHARE, _FIRST_FEW = 0.3, 5
# The narrow slab's standard deviation is twice the size below which a tenth of the edges lie.
_WEAKEST, _USUAL_SIZE = 0.1, 0.25
# The data favour an edge that would be present at this evidence.
_SOME_EVIDENCE = 3.0
_DECISIVE, _BISECTIONS = 100.0, 30


class Estimates(NamedTuple):
    """The ``size`` of each pair's own estimate given its ends' neighbours, on Fisher's scale.

    Size and ``error`` are NaN without rows. ``survives`` is false where the estimate given all
    other variables could be 0, as when the graph has missed a common neighbour. ``hidden`` is
    a size that the graph may conceal: a clear one given all others, or that with hidden factors put
    back, whose loadings may be an edge in disguise.
    """

    size: np.ndarray
    error: np.ndarray
    survives: np.ndarray | bool = True
    hidden: np.ndarray | float = 0.0

    @classmethod
    def unknown(cls, n_pairs: int) -> "Estimates":
        return cls(np.full(n_pairs, np.nan), np.full(n_pairs, np.nan))

    @property
    def z(self) -> np.ndarray:
        return self.size / self.error

    def log_bayes_factor(self, width: float = _USUAL_SIZE) -> np.ndarray:
        """Weigh a normal slab of this standard deviation against 0."""
        ratio = (width / self.error) ** 2
        return (self.z**2 * ratio / (1 + ratio) - np.log1p(ratio)) / 2

    def at_largest(self) -> "Estimates":
        return self._replace(size=np.maximum(self.size, self.hidden))

    def rules_out(self, prob: float) -> np.ndarray:
        return np.tanh(self.at_largest().size + ndtri((1 + prob) / 2) * self.error)

    def stand_out(self, among: np.ndarray, rate: float) -> np.ndarray:
        """Mark the discoveries among some pairs, at a false discovery rate or below it.

        At that rate alone, as large a share of tables of pure noise would get an edge. So the
        first few discoveries must be surer.
        """
        chances = 2 * ndtr(-self.z)
        ranked, ranks = np.sort(chances[among]), np.arange(1, among.sum() + 1)
        limits = rate * ranks / max(len(ranks), 1) * np.minimum(ranks / _FIRST_FEW, 1)
        passed = ranked[ranked <= limits]
        return (chances <= passed.max(initial=0)) & self.survives


@dataclass(frozen=True)
class Weighed:
    """All that bears on the verdicts, by pair or by lagged effect.

    A ``factor`` that ``is_bound`` is one from below for a probable edge, and else from above.
    """

    probability: np.ndarray
    mcse: np.ndarray
    prior: np.ndarray
    factor: np.ndarray
    own: Estimates
    is_bound: np.ndarray | bool = False

    def is_present(self, evidence: float) -> np.ndarray:
        is_clear = self.own.stand_out(~np.isnan(self.factor), _FALSE_SHARE / evidence)
        by_model = (self.factor >= evidence) & (self.probability > 0.5)
        return (by_model & (is_clear | np.isnan(self.own.size))) | (self.prior == 1)

    def verdicts(
        self, evidence: float, smallest: float | None = None, prob: float = 0.95
    ) -> pd.Index:
        """Apply the rule. With ``smallest``, absence is judged by size alone."""
        if smallest is None:
            sizes = np.append(self.own.size[self.is_present(1.0)], _USUAL_SIZE)
            weak = np.nanquantile(sizes, _WEAKEST)
            could_be_weak = self.own.at_largest().log_bayes_factor(2 * weak) > -np.log(evidence)
            is_absent = (self.factor <= 1 / evidence) & (self.probability < 0.5) & ~could_be_weak
        else:
            is_absent = (self.own.rules_out(prob) < smallest) & (self.prior != 1)
        return VERDICTS[np.where(is_absent | (self.prior == 0), 2, self.is_present(evidence))]

    def shifted(self, side: int) -> "Weighed":
        """Give what a run could have found that erred to one side."""
        moved = np.clip(self.probability + side * _ERRORS * self.mcse, 0, 1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            change = np.where(moved == self.probability, 0, logit(moved) - logit(self.probability))
            return replace(self, probability=moved, factor=self.factor * np.exp(change))

    def shown(self, threshold: float | None, evidence: float) -> np.ndarray:
        """Mark the edges above a probability or, without one, those that the data favour."""
        if threshold is None and not np.isnan(self.factor).all():
            return self.is_present(min(evidence, _SOME_EVIDENCE))
        return self.probability > (0.5 if threshold is None else threshold)

    def surplus(self) -> np.ndarray:
        """Give the probability that edges have beyond what their own estimates would earn them."""
        log_factor = self.own.log_bayes_factor()
        earned = expit(logit(self.prior) + log_factor)
        return np.where(log_factor < 0, np.fmax(self.probability - earned, 0), 0)


def weigh_pairs(
    posterior: Posterior, gaussians: Gaussians | None, rng: np.random.Generator
) -> Weighed:
    """Set each pair's probability against its prior one, and beside its own estimate."""
    (probability, mcse), prior = posterior.pair_probabilities(), posterior.prior_probabilities()
    unseen, own = posterior.unobserved_pairs(), _estimates(posterior, gaussians, rng)
    own.error[unseen] = np.inf
    resolved = posterior.graphs.indicators().resolved(probability)
    if (given_others := posterior.conditional_odds()) is None:
        log_factor = logit(resolved) - logit(prior)
    else:
        log_factor = _of_own_rows(resolved, given_others)
    log_factor[unseen | (prior == 0) | (prior == 1)] = np.nan
    # With r at a boundary the prior alone keeps an edge in all draws, or out of them. Counting
    # draws then says nothing about the data, and the pair's own estimate gives the better bound.
    side = np.where(np.isnan(log_factor), 0, np.sign(probability - resolved))
    beyond = np.minimum(side * own.log_bayes_factor(), np.log(_DECISIVE)) - side * log_factor
    log_factor += side * np.fmax(beyond, 0)
    return Weighed(probability, mcse, prior, np.exp(log_factor), own, side != 0)


def _estimates(
    posterior: Posterior, gaussians: Gaussians | None, rng: np.random.Generator
) -> Estimates:
    is_edge = posterior.pair_probabilities()[0] > 0.5
    if gaussians is None or (seen := pair_evidence(gaussians, rng)) is None:
        return Estimates.unknown(len(is_edge))
    estimate, variance = seen.likelihoods(squareform(is_edge))
    found = Estimates(np.abs(estimate), np.sqrt(variance))
    if (whole := seen.given_all()) is not None:
        size, error = np.abs(whole.estimate), np.sqrt(whole.variance)
        survives, is_clear = size > ndtri(0.975) * error, size > EDGE_Z * error
        found = found._replace(survives=survives, hidden=size * is_clear)
    if "loadings" in posterior.layer_draws:
        partials = squareform(unit_diagonal(gaussians.innovation_precision(rng)), checks=False)
        found = found._replace(hidden=np.maximum(found.hidden, np.arctanh(np.abs(partials))))
    return found


def _of_own_rows(probability: np.ndarray, odds: ConditionalOdds) -> np.ndarray:
    """Find the log factor that takes the odds from the other networks to this probability."""
    log_odds = np.nan_to_num(odds.log_odds)
    low, high = (logit(probability) - bound(log_odds, axis=0) for bound in (np.max, np.min))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_high = (odds.shares * expit(middle + log_odds)).sum(axis=0) > probability
        low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
    return np.where(np.isnan(odds.log_odds[0]), np.nan, (low + high) / 2)


def checked_evidence(evidence: float) -> float:
    """Check the Bayes factor that a verdict is to take."""
    if arguments.positive("evidence", evidence) < 1:
        raise ValueError(
            f"{argument('evidence')} is a Bayes factor and must be at least 1, got {evidence}."
        )
    return evidence


def checked_threshold(threshold: float | None) -> float | None:
    return threshold if threshold in (None, 0, 1) else arguments.probability("threshold", threshold)


def describe_verdicts(evidence: float, smallest: float | None) -> str:
    """State the rule, for a paper's methods."""
    absent = (
        f"its Bayes factor was at most 1/{evidence:g}, its probability was below 0.5, and its "
        "estimate favoured 0 as strongly over edges as weak as the network's weakest"
        if smallest is None
        else f"the 95% interval of its estimate lay within {smallest:g} of 0"
    )
    return (
        f"An edge was called present if its Bayes factor was at least {evidence:g}, its posterior "
        "probability was above 0.5, and the estimate of its partial correlation, without a prior, "
        f"differed from 0: given its ends' neighbours at a false discovery rate of at most "
        f"{100 * _FALSE_SHARE / evidence:.2g}%, and given all variables at the 5% level if there "
        f"were over two rows for each. It was called absent if {absent}. Other pairs were left "
        "undecided."
    )
