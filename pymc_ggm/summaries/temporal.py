"""The lagged effects of a fit to series, and each subject's own effects."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import probability
from pymc_ggm.data.messages import Cure, warn_about_data, warn_at_call
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import interval
from pymc_ggm.posterior.read import Result, label_position, tabulate
from pymc_ggm.summaries.pair_likelihood import Likelihoods
from pymc_ggm.summaries.verdicts import Weighed, checked_evidence

# A series may be a random walk if its root is above the first of these and within so many standard
# deviations of 1 (Dickey and Fuller's 5% point), or above the last.
_HIGH_ROOT, _UNIT_ROOT_Z, _NEARLY_UNIT_ROOT = 0.85, 2.86, 0.95
_ROOT_SAMPLES, _ROOT_WORK = 200, 1e8


class LaggedEffects:
    """A fit's lagged effects. Whatever is given by effect runs through (lag, source, target).

    ``by_subject`` has each subject's mean effects, if subjects have their own.
    """

    def __init__(self, posterior: Posterior) -> None:
        if not has_lags(posterior):
            cure = f"Fit the series with {Cure(lags=1)}, or more."
            raise ValueError(f"result has no lagged effects. {cure}")
        self.posterior, self.model = posterior, posterior.rows.autoregression()
        draws, self.by_subject = posterior.layer_draws, None
        self.shape = draws["lagged"].shape[2:]
        self.lag, self.source, self.target = np.indices(self.shape).reshape(3, -1)
        self.samples = draws["lagged"].reshape(-1, len(self.lag))
        self.indicators = posterior.lagged_indicators(self.labels)
        self.probability = self.indicators.errors.probability
        self.to_standardized = self.model.spreads[self.source] / self.model.spreads[self.target]
        if "subject_lagged" in draws:
            self.by_subject = draws["subject_lagged"].mean(axis=(0, 1), dtype=float)

    def columns(self) -> dict[str, pd.Index | np.ndarray]:
        names = pd.Index(self.posterior.names)
        return {"source": names[self.source], "target": names[self.target], "lag": self.lag + 1}

    def labels(self, which: np.ndarray) -> list[str]:
        names = self.posterior.names
        return [
            f"{names[source]} -> {names[target]}" + f" (lag {lag + 1})" * (self.shape[0] > 1)
            for lag, source, target in np.transpose(np.unravel_index(which, self.shape)).tolist()
        ]

    def likelihoods(self) -> Likelihoods:
        """Give the rows' own estimates, each given all the other effects, which take no prior."""
        rng = np.random.default_rng(0)
        precision = self.posterior.gaussians().innovation_precision(rng)
        return Likelihoods(*self.model.likelihoods(precision, rng))

    def weighed(self) -> Weighed:
        """Where those estimates would take half of the rows, the Bayes factor decides alone."""
        resolved, odds = self.indicators.resolved(self.probability), self.model.prior_odds()
        own = Likelihoods(*np.full((2, len(odds)), np.nan))
        if self.posterior.rows.correlations()[1] > 2 * self.shape[0] * self.shape[1]:
            own = self.likelihoods().times(self.to_standardized)
        factor, mcse = resolved / (1 - resolved) / odds, self.indicators.errors.mcse
        return Weighed(self.probability, mcse, odds / (1 + odds), factor, own)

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
    own = np.zeros(1) if effects.by_subject is None else largest_roots(effects.by_subject)
    root, n_slow = float(roots.mean()), np.count_nonzero(own > _NEARLY_UNIT_ROOT)
    if root > _NEARLY_UNIT_ROOT or (root > _HIGH_ROOT and 1 - root < _UNIT_ROOT_Z * roots.std()):
        whose = f"The series may not be stationary: their largest root is {root:.2f}"
    elif n_slow:
        # A warning is kept in the result and its report, which must name no subject.
        whose = (
            f"The series of {n_slow} of the subjects may not be stationary (subject_summary has "
            f"their effects): their largest root is up to {own.max():.2f}"
        )
    else:
        return root
    warn_about_data(
        f"{whose}, and at 1 a series never returns to a mean. Its mean and its lagged effects then "
        f"say little. Take a trend out with {Cure(covariates=...)}, or fit the changes from row to "
        "row."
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
        - ``verdict``: ``"present"`` or ``"absent"`` by the rule of `edge_summary`, or else
          ``"undecided"``. An effect's own estimate is given all the others. With no more than two
          rows for each lagged variable there is none, and the Bayes factor decides alone.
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

    def table_of(posterior: Posterior) -> pd.DataFrame:
        effects, draws = LaggedEffects(posterior), posterior.layer_draws
        weighed, table = effects.weighed(), pd.DataFrame(effects.columns())
        table["probability"], table["mcse"] = weighed.probability, weighed.mcse
        table[["effect", "lower", "upper"]] = np.array(interval(effects.samples, prob), float).T
        table["standardized"] = table["effect"] * effects.to_standardized
        table["bayes_factor"], table["verdict"] = weighed.factor, weighed.verdicts(evidence)
        if "lagged_spread" in draws:
            table["spread"] = draws["lagged_spread"].mean(axis=(0, 1), dtype=float).ravel()
        if problem := effects.indicators.disagreement(" in the lagged effects"):
            warn_at_call(f"{problem} {posterior.advice_on_mixing()}.", ConvergenceWarning)
        table.attrs["largest_root"] = warn_if_not_stationary(effects)
        order = np.lexsort((-table["standardized"].abs(), -weighed.probability))
        return table.take(order).reset_index(drop=True)

    return tabulate(table_of, result, group)


def subject_summary(result: Result, *, prob: float = 0.95, group: Hashable = None) -> pd.DataFrame:
    """Tabulate each subject's partial correlations and lagged effects.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit` with ``varying=True``, or from `load`.
    prob : float
        The probability inside the equal-tailed intervals.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all, one below another.

    Returns
    -------
    DataFrame
        One row a subject and effect:

        - ``subject``, ``source``, ``target``, ``lag``. A lag of 0 is a partial correlation, which
          has no direction and is listed once.
        - ``effect``, ``lower``, ``upper``: its mean and interval. A lagged effect is in the units
          of `temporal_summary`. A subject with few rows lies near the population.

    Examples
    --------
    >>> ggm.subject_summary(result).query("subject == 7 and lag == 1")
    """
    prob = probability("prob", prob)

    def table_of(posterior: Posterior) -> pd.DataFrame:
        subjects, (first, second) = _subjects(posterior), posterior.pair_labels().values()
        kinds = [pd.DataFrame({"source": first, "target": second, "lag": 0})]
        kinds += [pd.DataFrame(LaggedEffects(posterior).columns())] if has_lags(posterior) else []
        effects = pd.concat(kinds, ignore_index=True)
        table = pd.DataFrame({"subject": subjects}).merge(effects, "cross")
        drawn = (np.hstack(subject_draws(posterior, subject)) for subject in subjects)
        table[["effect", "lower", "upper"]] = np.hstack([interval(x, prob) for x in drawn]).T
        return table

    return tabulate(table_of, result, group)


def _subjects(posterior: Posterior) -> tuple[Hashable, ...]:
    if "subject_partial" not in posterior.layer_draws:
        cure = Cure(subject=..., varying=True)
        raise ValueError(f"The subjects of result have no networks of their own. Fit with {cure}.")
    return posterior.rows.subjects


def subject_draws(posterior: Posterior, label: Hashable) -> list[np.ndarray]:
    """Give one subject's (sample, pair) partial correlations and, with lags, its lagged effects."""
    subject = label_position("subject", label, _subjects(posterior), "subjects")
    draws, pairs = posterior.layer_draws, np.triu_indices(len(posterior.names), 1)
    found = [draws["subject_partial"][:, :, subject][..., *pairs]]
    found += [draws["subject_lagged"][:, :, subject]] if has_lags(posterior) else []
    return [each.reshape(each.shape[0] * each.shape[1], -1).astype(float) for each in found]
