"""The one rule for verdicts on edges and lagged effects: two witnesses must agree.

The model's Bayes factor rests on its prior. A decomposable graph holds some edges, and lacks
others, only to stay chordal, and any slab can be wider than a table's weak edges. So each pair's
own estimate, which takes no prior, must say the same:

- for an edge, it stands out at a small false discovery rate (Benjamini and Hochberg 1995);
- against one, it favours 0 over a slab as narrow as this table's weak edges.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from scipy.special import expit, logit, ndtri

from pymc_ggm.data import arguments
from pymc_ggm.data.checks.finding import EDGE_Z
from pymc_ggm.data.messages import argument
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.summaries.pair_likelihood import Likelihoods, pair_evidence, unit_diagonal

VERDICTS = pd.Index(["undecided", "present", "absent"])
# A verdict is fragile if it changes within this many Monte Carlo errors.
_ERRORS = 2.0
# The false discovery rate is this over the evidence that is asked for: 3% by default.
_FALSE_SHARE, _FIRST_FEW = 0.3, 5
# The narrow slab's standard deviation is twice the size below which a tenth of the edges lie.
_WEAKEST, _USUAL_SIZE = 0.1, 0.25
# The data favour an edge that would be present at this evidence.
_SOME_EVIDENCE = 3.0
_DECISIVE = 100.0


def discoveries(p_values: np.ndarray, among: np.ndarray, rate: float) -> np.ndarray:
    """Mark the discoveries among some effects, at a false discovery rate or below it.

    At that rate alone, as large a share of tables of pure noise would get an edge. So the first few
    discoveries must be surer.
    """
    ranked, ranks = np.sort(p_values[among]), np.arange(1, among.sum() + 1)
    limits = rate * ranks / max(len(ranks), 1) * np.minimum(ranks / _FIRST_FEW, 1)
    return p_values <= ranked[ranked <= limits].max(initial=0)


@dataclass(frozen=True)
class Weighed:
    """All that bears on the verdicts, by pair or by lagged effect.

    A pair's ``own`` estimate is given its ends' neighbours. ``survives`` is false where the
    estimate given all other variables could be 0, as when the graph has missed a common neighbour.
    ``hidden`` is a size that the graph may conceal: a clear one given all others, or that with
    hidden factors put back, whose loadings may be an edge in disguise.

    A ``factor`` that ``is_bound`` is one from below for a probable edge, and else from above.
    """

    probability: np.ndarray
    mcse: np.ndarray
    prior: np.ndarray
    factor: np.ndarray
    own: Likelihoods
    survives: np.ndarray | bool = True
    hidden: np.ndarray | float = 0.0
    is_bound: np.ndarray | bool = False

    @property
    def at_largest(self) -> Likelihoods:
        return self.own._replace(estimate=np.maximum(np.abs(self.own.estimate), self.hidden))

    def rules_out(self, prob: float) -> np.ndarray:
        return np.tanh(self.at_largest.estimate + ndtri((1 + prob) / 2) * self.own.variance**0.5)

    def is_present(self, evidence: float) -> np.ndarray:
        is_clear = discoveries(self.own.p_value, ~np.isnan(self.factor), _FALSE_SHARE / evidence)
        by_rows = (is_clear & self.survives) | np.isnan(self.own.estimate)
        return ((self.factor >= evidence) & (self.probability > 0.5) & by_rows) | (self.prior == 1)

    def verdicts(
        self, evidence: float, smallest: float | None = None, prob: float = 0.95
    ) -> pd.Index:
        """Apply the rule. With ``smallest``, absence is judged by size alone."""
        if smallest is None:
            sizes = np.append(np.abs(self.own.estimate[self.is_present(1.0)]), _USUAL_SIZE)
            weak = np.nanquantile(sizes, _WEAKEST)
            could_be_weak = self.at_largest.log_factor(2 * weak) > -np.log(evidence)
            is_absent = (self.factor <= 1 / evidence) & (self.probability < 0.5) & ~could_be_weak
        else:
            is_absent = (self.rules_out(prob) < smallest) & (self.prior != 1)
        return VERDICTS[np.where(is_absent | (self.prior == 0), 2, self.is_present(evidence))]

    def columns(self, evidence: float, smallest: float | None = None, prob: float = 0.95) -> dict:
        """Give the verdicts as tables have them, and mark those that another run could change."""
        verdicts, fragile = self.verdicts(evidence, smallest, prob), np.zeros(len(self.prior), bool)
        for side in (-1, 1):
            moved = np.clip(self.probability + side * _ERRORS * self.mcse, 0, 1)
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                factor = self.factor * np.exp(logit(moved) - logit(self.probability))
            factor = np.where(moved == self.probability, self.factor, factor)
            erred = replace(self, probability=moved, factor=factor)
            fragile |= erred.verdicts(evidence, smallest, prob) != verdicts
        columns = {"probability": self.probability, "mcse": self.mcse, "bayes_factor": self.factor}
        return columns | {"verdict": verdicts, "fragile": fragile}

    def shown(self, threshold: float | None, evidence: float) -> np.ndarray:
        """Mark the edges above a probability or, without one, those that the data favour."""
        if threshold is None and not np.isnan(self.factor).all():
            return self.is_present(min(evidence, _SOME_EVIDENCE))
        return self.probability > (0.5 if threshold is None else threshold)

    def surplus(self) -> np.ndarray:
        """Give the probability that edges have beyond what their own estimates would earn them."""
        log_factor = self.own.log_factor(_USUAL_SIZE)
        earned = expit(logit(self.prior) + log_factor)
        return np.where(log_factor < 0, np.fmax(self.probability - earned, 0), 0)


def weigh_pairs(
    posterior: Posterior, observed: str | None = None, seed: arguments.Seed = 0
) -> Weighed:
    """Set each pair's probability against its prior one, and beside its own estimate.

    That comes from the ``observed`` data set: by default the first on the graph, if it has any.
    """
    (probability, mcse), prior = posterior.pair_probabilities(), posterior.prior_probabilities()
    own, unseen = Likelihoods(*np.full((2, len(prior)), np.nan)), np.zeros(len(prior), bool)
    survives, hidden = ~unseen, np.zeros(len(prior))
    if observed := observed or next(iter(posterior.data_sets), None):
        gaussians, rng = posterior.gaussians(observed), arguments.make_rng(seed)
        own = (evidence := pair_evidence(gaussians, rng)).likelihoods(probability > 0.5)
        if whole := evidence.given_all():
            survives, hidden = whole.p_value < 0.05, np.abs(whole.estimate) * (whole.z > EDGE_Z)
        if "loadings" in posterior.layer_draws:
            partials = squareform(unit_diagonal(gaussians.innovation_precision(rng)), checks=False)
            hidden = np.maximum(hidden, np.arctanh(np.abs(partials)))
    if posterior.read_rows:
        own.variance[unseen := posterior.rows.unobserved_pairs()] = np.inf
    resolved = posterior.graphs.indicators.resolved(probability)
    of_own_rows = posterior.own_log_factors
    log_factor = of_own_rows(resolved) if of_own_rows else logit(resolved) - logit(prior)
    log_factor[unseen | (prior == 0) | (prior == 1)] = np.nan
    # With r at a boundary the prior alone keeps an edge in all draws, or out of them. Counting
    # draws then says nothing about the data, and the pair's own estimate gives the better bound.
    side = np.where(np.isnan(log_factor), 0, np.sign(probability - resolved))
    beyond = np.minimum(side * own.log_factor(_USUAL_SIZE), np.log(_DECISIVE)) - side * log_factor
    factor = np.exp(log_factor + side * np.fmax(beyond, 0))
    return Weighed(probability, mcse, prior, factor, own, survives, hidden, side != 0)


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
