"""The lagged effects of a fit to series."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import probability
from pymc_ggm.data.messages import Cure, warn_about_data, warn_at_call
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.posterior.base import Posterior, Result
from pymc_ggm.posterior.read import tabulate
from pymc_ggm.summaries.partials import interval
from pymc_ggm.summaries.verdicts import Estimates, Weighed, checked_evidence

# A series may be a random walk if its root is above the first of these and within so many standard
# deviations of 1 (Dickey and Fuller's 5% point), or above the last.
_HIGH_ROOT, _UNIT_ROOT_Z, _NEARLY_UNIT_ROOT = 0.85, 2.86, 0.95
_ROOT_SAMPLES, _ROOT_WORK = 200, 1e8


class LaggedEffects:
    """A fit's lagged effects. Whatever is given by effect runs through (lag, source, target)."""

    def __init__(self, posterior: Posterior) -> None:
        if not has_lags(posterior):
            raise ValueError(
                f"result has no lagged effects. Fit the series with {Cure(lags=1)}, or more."
            )
        self.posterior, self.model = posterior, posterior.rows.autoregression()
        self.draws = posterior.layer_draws["lagged"]
        self.shape = self.draws.shape[2:]
        self.lag, self.source, self.target = np.indices(self.shape).reshape(3, -1)
        self.samples = self.draws.reshape(-1, len(self.lag))
        self.indicators = posterior.indicators("lagged", self.labels)
        self.probability = self.indicators.errors.probability
        self.to_standardized = self.model.spreads[self.source] / self.model.spreads[self.target]

    def columns(self) -> dict[str, pd.Index | np.ndarray]:
        names = pd.Index(self.posterior.names)
        return {"source": names[self.source], "target": names[self.target], "lag": self.lag + 1}

    def labels(self, which: np.ndarray) -> list[str]:
        names = self.posterior.names
        return [
            f"{names[source]} -> {names[target]}" + f" (lag {lag + 1})" * (self.shape[0] > 1)
            for lag, source, target in np.transpose(np.unravel_index(which, self.shape)).tolist()
        ]

    def weighed(self) -> Weighed:
        """No rule of shape ties lagged effects together, so the Bayes factor decides alone."""
        resolved, odds = self.indicators.resolved(self.probability), self.model.prior_odds()
        factor, own = resolved / (1 - resolved) / odds, Estimates.unknown(len(resolved))
        return Weighed(
            self.probability, self.indicators.errors.mcse, odds / (1 + odds), factor, own
        )

    def by_subject(self) -> np.ndarray | None:
        """Give each subject's mean effects, if subjects have their own."""
        draws = self.posterior.layer_draws
        return (
            draws["subject_lagged"].mean(axis=(0, 1), dtype=float)
            if "subject_lagged" in draws
            else None
        )

    def strengths(self, n_samples: int) -> dict[str, np.ndarray]:
        """Sum each node's absolute standardized effects on others, and from them, by sample."""
        chosen = np.linspace(0, len(self.samples) - 1, n_samples).round().astype(int)
        sizes = np.abs(self.samples[chosen]) * (self.to_standardized * (self.source != self.target))
        sizes = sizes.reshape(n_samples, *self.shape).sum(axis=1)
        return {"in_strength": sizes.sum(axis=1), "out_strength": sizes.sum(axis=2)}


def has_lags(posterior: Posterior) -> bool:
    return "lagged" in posterior.layer_draws


def warn_if_not_stationary(effects: LaggedEffects) -> float:
    """Give the mean of the autoregression's largest root, and warn if it may be 1."""
    size, largest_roots = effects.shape[0] * effects.shape[1], effects.model.largest_roots
    n_samples = int(np.clip(_ROOT_WORK / size**3, 1, _ROOT_SAMPLES))
    chosen = effects.samples[:: max(len(effects.samples) // n_samples, 1)] * effects.to_standardized
    roots = largest_roots(chosen.reshape(-1, *effects.shape))
    root, whose = float(roots.mean()), ""
    if root > _NEARLY_UNIT_ROOT or (root > _HIGH_ROOT and 1 - root < _UNIT_ROOT_Z * roots.std()):
        whose = f"The series may not be stationary: their largest root is {root:.2f}"
    elif (by_subject := effects.by_subject()) is not None:
        own = largest_roots(by_subject)
        if n_slow := np.count_nonzero(own > _NEARLY_UNIT_ROOT):
            # A warning is kept in the result and its report, which must name no subject.
            whose = (
                f"The series of {n_slow} of the subjects may not be stationary (subject_summary "
                f"has their effects): their largest root is up to {own.max():.2f}"
            )
    if whose:
        warn_about_data(
            f"{whose}, and at 1 a series never returns to a mean. Its mean and its lagged effects "
            f"then say little. Take a trend out with {Cure(covariates=...)}, or fit the changes "
            "from row to row."
        )
    return root


def temporal_summary(
    result: Result, *, prob: float = 0.95, evidence: float = 10.0, group: Hashable = None
) -> pd.DataFrame:
    """Tabulate the evidence for each lagged effect, and its size.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit` with ``lags``, or from `load`.
    prob : float
        The probability inside the equal-tailed intervals.
    evidence : float
        The Bayes factor that a verdict takes, for or against.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        One row an effect, a variable's on itself included, the most probable first:

        - ``source``, ``target``, ``lag``: the source's value, so many rows earlier, bears on the
          target's.
        - ``probability``, ``mcse``: that the effect is not 0, and the Monte Carlo error.
        - ``effect``, ``lower``, ``upper``: its mean and interval over all draws, including those
          where it is 0. It is in the target's units for one of the source's; under the copula,
          in latent ones.
        - ``standardized``: the mean effect in standard deviations within subjects.
        - ``bayes_factor``: what the rows multiply the effect's odds by. Where the probability is
          within a millionth of 0 or 1, it is a bound.
        - ``verdict``: ``"present"`` or ``"absent"`` if that reaches ``evidence`` and the
          probability is on that side of 0.5; otherwise ``"undecided"``.
        - ``spread``, with ``varying=True``: the standard deviation of the subjects' effects about
          this one. Subjects can have an effect that is absent on average.

        ``attrs["largest_root"]`` is below 1 for a stationary series.

    Warns
    -----
    ConvergenceWarning
        If another seed could give noticeably different probabilities.
    DataWarning
        If the series may not be stationary.

    Examples
    --------
    >>> ggm.temporal_summary(result).query("verdict == 'present' and source != target")
    """
    prob, evidence = probability("prob", prob), checked_evidence(evidence)
    return tabulate(lambda posterior: _effects_table(posterior, prob, evidence), result, group)


def _effects_table(posterior: Posterior, prob: float, evidence: float) -> pd.DataFrame:
    effects = LaggedEffects(posterior)
    weighed = effects.weighed()
    mean, lower, upper = np.array(interval(effects.samples, prob), float)
    summary = pd.DataFrame(
        {
            **effects.columns(),
            "probability": weighed.probability,
            "mcse": weighed.mcse,
            "effect": mean,
            "lower": lower,
            "upper": upper,
            "standardized": mean * effects.to_standardized,
            "bayes_factor": weighed.factor,
            "verdict": weighed.verdicts(evidence),
        }
    )
    if "lagged_spread" in posterior.layer_draws:
        spreads = posterior.layer_draws["lagged_spread"]
        summary["spread"] = spreads.mean(axis=(0, 1), dtype=float).ravel()
    if problem := effects.indicators.disagreement(" in the lagged effects"):
        warn_at_call(f"{problem} {posterior.advice_on_mixing()}.", ConvergenceWarning)
    order = np.lexsort((-summary["standardized"].abs(), -summary["probability"]))
    summary = summary.take(order).reset_index(drop=True)
    summary.attrs["largest_root"] = warn_if_not_stationary(effects)
    return summary
