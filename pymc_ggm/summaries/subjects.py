"""Each subject's own effects, in a fit with ``varying=True``."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import probability
from pymc_ggm.data.messages import Cure, argument, listed, shown
from pymc_ggm.posterior.base import Posterior, Result
from pymc_ggm.posterior.read import tabulate
from pymc_ggm.summaries.partials import interval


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
    return tabulate(lambda posterior: _subjects_table(posterior, prob), result, group)


def _subjects_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    subjects, draws = _subjects(posterior), posterior.layer_draws
    names = pd.Index(posterior.names)
    first, second = np.triu_indices(len(names), 1)
    kinds, has_lags = np.array([0 * first, first, second]), "subject_lagged" in draws
    if has_lags:
        lagged = np.indices(draws["subject_lagged"].shape[3:]).reshape(3, -1)
        kinds = np.hstack([kinds, lagged + np.array([[1], [0], [0]])])
    found = []
    for subject in range(len(subjects)):
        samples = draws["subject_partial"][:, :, subject][..., first, second]
        if has_lags:
            own = draws["subject_lagged"][:, :, subject].reshape(*samples.shape[:2], -1)
            samples = np.concatenate([samples, own], axis=2)
        found.append(interval(np.concatenate(samples).astype(float), prob))
    effect, lower, upper = np.hstack(found)
    lag, source, target = np.tile(kinds, len(subjects))
    labels = {
        "subject": pd.Index(subjects).repeat(kinds.shape[1]),
        "source": names[source],
        "target": names[target],
    }
    return pd.DataFrame(labels | {"lag": lag, "effect": effect, "lower": lower, "upper": upper})


def _subjects(posterior: Posterior) -> tuple[Hashable, ...]:
    if "subject_partial" not in posterior.layer_draws:
        cure = Cure(subject=..., varying=True)
        raise ValueError(f"The subjects of result have no networks of their own. Fit with {cure}.")
    return posterior.rows.subjects


def subject_position(posterior: Posterior, label: Hashable) -> int:
    """Find a subject who has networks of its own, by its label or by the label's text."""
    subjects = _subjects(posterior)
    for known, wanted in ((subjects, label), (tuple(map(str, subjects)), str(label))):
        if pd.api.types.is_scalar(wanted) and wanted in known:
            return known.index(wanted)
    raise ValueError(
        f"{argument('subject')} names {shown(label)}, but the result's subjects are "
        f"{listed(subjects)}."
    )


def subject_draws(posterior: Posterior, label: Hashable, name: str) -> np.ndarray:
    """Give one subject's draws of a variable, with the samples along the first axis."""
    subject = subject_position(posterior, label)
    return np.concatenate(posterior.layer_draws[name][:, :, subject]).astype(float)


def sign_certainty(samples: np.ndarray) -> np.ndarray:
    """Give the largest probability whose equal-tailed interval excludes 0.

    A subject's effect is never exactly 0, so this stands in for the probability of an edge.
    """
    return np.abs(np.sign(samples).mean(axis=0))
