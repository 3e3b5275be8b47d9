"""The lagged effects of a fit to series."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import probability
from pymc_ggm.data.design import rough_fit
from pymc_ggm.data.messages import Cure, listed, warn_about_data, warn_at_call
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.inference.mixing import EdgeErrors, errors_of_means, seed_gap
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import SEED_GAP_LIMIT
from pymc_ggm.posterior.read import tabulate
from pymc_ggm.results.container import Result
from pymc_ggm.results.layout import read_batches
from pymc_ggm.rows.lags import effect_kinds, largest_roots, prior_absences
from pymc_ggm.summaries.partials import interval
from pymc_ggm.summaries.verdicts import VERDICTS, checked_evidence

# Averaged probabilities resolve far less than a draw, down to their single precision.
_FINEST = 1e-6
_BATCHES = 48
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
        self.posterior, self.draws = posterior, posterior.layer_draws["lagged"]
        self.shape = self.draws.shape[2:]
        self.lag, self.source, self.target = np.indices(self.shape).reshape(3, -1)
        self.samples = self.draws.reshape(-1, len(self.lag))
        self._batches = read_batches(posterior.result, "row_batches")

    def columns(self) -> dict[str, pd.Index | np.ndarray]:
        names = pd.Index(self.posterior.names)
        return {"source": names[self.source], "target": names[self.target], "lag": self.lag + 1}

    def labels(self, which: np.ndarray) -> list[str]:
        names = self.posterior.names
        return [
            f"{names[source]} -> {names[target]}" + f" (lag {lag + 1})" * (self.shape[0] > 1)
            for lag, source, target in np.transpose(np.unravel_index(which, self.shape)).tolist()
        ]

    @cached_property
    def errors(self) -> EdgeErrors:
        """Their probabilities: averaged over the whole run if it kept that, or else counted."""
        if self._batches is not None:
            means = self._batches["probability"].values
        else:
            counted = self.samples.reshape(*self.draws.shape[:2], -1) != 0
            parts = np.array_split(counted, min(_BATCHES, counted.shape[1]), axis=1)
            means = np.stack([part.mean(axis=1) for part in parts], axis=1)
        by_chain = means.mean(axis=1, dtype=float)
        spread = np.ptp(by_chain, axis=0), by_chain.var(axis=0)
        found = np.where(by_chain.mean(axis=0) > 1 - _FINEST, 1.0, by_chain.mean(axis=0))
        return EdgeErrors(np.arange(len(found)), found, errors_of_means(means), *spread)

    @cached_property
    def node_spreads(self) -> np.ndarray:
        """The nodes' standard deviations within subjects, in the data's units."""
        table = self.posterior.table
        assert table.rows is not None and table.design is not None
        return np.nanstd(rough_fit(table.rows, table.design).deviations, axis=0) * table.scale

    @property
    def to_standardized(self) -> np.ndarray:
        return self.node_spreads[self.source] / self.node_spreads[self.target]

    def bayes_factors(self) -> np.ndarray:
        """Divide each effect's odds by those that the number of others of its kind gives it."""
        n_lags, n_nodes = self.shape[:2]
        kinds, odds = effect_kinds(n_nodes, n_lags).T.ravel(), np.empty(len(self.lag))
        for kind, absences in enumerate(prior_absences(n_nodes, n_lags)):
            is_present = self.samples[:, kinds == kind] != 0
            others = is_present.sum(axis=1, keepdims=True, dtype=np.float32) - is_present
            given = (1 + others) / (absences + is_present.shape[1] - 1 - others)
            odds[kinds == kind] = given.mean(axis=0)
        least = 0.5 / len(self.samples) if self._batches is None else _FINEST
        resolved = np.clip(self.errors.probability, least, 1 - least)
        return resolved / (1 - resolved) / odds

    def disagreement(self) -> str:
        """Say how another run could differ, if noticeably."""
        mcse = self.errors.mcse
        if (gap := seed_gap(mcse)) <= SEED_GAP_LIMIT:
            return ""
        [worst] = self.labels(mcse.argmax(keepdims=True))
        return (
            f"Another run could differ by {gap:.2f} in the lagged effects: the probability of "
            f"{worst} has a Monte Carlo error of {mcse.max():.3f}."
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
    size, draws = effects.shape[0] * effects.shape[1], effects.posterior.layer_draws
    n_samples = int(np.clip(_ROOT_WORK / size**3, 1, _ROOT_SAMPLES))
    chosen = effects.samples[:: max(len(effects.samples) // n_samples, 1)] * effects.to_standardized
    roots = largest_roots(chosen.reshape(-1, *effects.shape))
    root, whose = float(roots.mean()), ""
    if root > _NEARLY_UNIT_ROOT or (root > _HIGH_ROOT and 1 - root < _UNIT_ROOT_Z * roots.std()):
        whose = f"The series may not be stationary: their largest root is {root:.2f}"
    elif "subject_lagged" in draws and (design := effects.posterior.table.design):
        own = largest_roots(draws["subject_lagged"].mean(axis=(0, 1), dtype=float))
        if len(slow := np.array(design.subjects, object)[own > _NEARLY_UNIT_ROOT]):
            whose = (
                f"The series of {len(slow)} of the subjects ({listed(slow)}) may not be "
                f"stationary: their largest root is up to {own.max():.2f}"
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
    >>> ggm.temporal_summary(result).query("probability > 0.5 and source != target")
    """
    prob, evidence = probability("prob", prob), checked_evidence(evidence)
    return tabulate(lambda posterior: _effects_table(posterior, prob, evidence), result, group)


def _effects_table(posterior: Posterior, prob: float, evidence: float) -> pd.DataFrame:
    effects = LaggedEffects(posterior)
    chance, factor = effects.errors.probability, effects.bayes_factors()
    mean, lower, upper = np.array(interval(effects.samples, prob), float)
    is_present, is_absent = (
        (factor >= evidence) & (chance > 0.5),
        (factor <= 1 / evidence) & (chance < 0.5),
    )
    summary = pd.DataFrame(
        {
            **effects.columns(),
            "probability": chance,
            "mcse": effects.errors.mcse,
            "effect": mean,
            "lower": lower,
            "upper": upper,
            "standardized": mean * effects.to_standardized,
            "bayes_factor": factor,
            "verdict": VERDICTS[is_present + 2 * is_absent],
        }
    )
    if "lagged_spread" in posterior.layer_draws:
        spreads = posterior.layer_draws["lagged_spread"]
        summary["spread"] = spreads.mean(axis=(0, 1), dtype=float).ravel()
    if problem := effects.disagreement():
        warn_at_call(f"{problem} {posterior.advice_on_mixing()}.", ConvergenceWarning)
    order = np.lexsort((-summary["standardized"].abs(), -summary["probability"]))
    summary = summary.take(order).reset_index(drop=True)
    summary.attrs["largest_root"] = warn_if_not_stationary(effects)
    return summary
