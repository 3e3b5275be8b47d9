"""Simulated rows of every kind, built up from Gaussian ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.arguments import choice, count, positive
from pymc_ggm.data.describe import coded_terms
from pymc_ggm.data.design import FAMILIES
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.data.roles import amounts, split_roles
from pymc_ggm.rows.counts import LARGEST_LOG_RATE, draw_counts
from pymc_ggm.rows.draws import USUAL_SPREAD, draw_wisharts
from pymc_ggm.rows.lags import largest_roots

USUAL_NU, USUAL_CATEGORIES, _USUAL_PERSISTENCE = 4.0, 5, 0.5
_LONGEST_BURN_IN = 10_000
_USUAL_COUNT = 20.0
# A subject's lagged effects are drawn again, up to so many times, while their root exceeds this.
_MOST_TRIES, _LARGEST_ROOT = 200, 0.98

GaussianRows = Callable[[int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Recipe:
    """The arguments of `simulate` that are about rows."""

    family: str = "gaussian"
    covariates: Any = None
    lags: Any = 0
    subject: Any = None
    nu: float | None = None
    categories: Any = None
    varying: bool | float = False
    exposure: Any = None
    relative: bool = False

    def __post_init__(self) -> None:
        choice("family", self.family, FAMILIES)
        owners = {"nu": "student_t", "categories": "copula", "exposure": "poisson"}
        for name, family in owners.items():
            if getattr(self, name) is not None and self.family != family:
                raise ValueError(f"{name} belongs to family={family!r}, not {self.family!r}.")
        if self.relative and (self.family == "copula" or self.exposure is not None):
            raise ValueError("relative=True cannot be combined with the copula or with exposure.")
        if self.between_sd and self.subject is None:
            raise ValueError("varying says how far subjects differ, so it needs subject.")

    @property
    def between_sd(self) -> float:
        """The standard deviation of the subjects' effects."""
        if self.varying is True:
            return USUAL_SPREAD
        return positive("varying", self.varying) if self.varying else 0.0


def simulate_rows(
    recipe: Recipe,
    gaussian: GaussianRows,
    precision: np.ndarray,
    spread: np.ndarray,
    empty: pd.DataFrame,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Fill a frame, and add its covariates and subject. Give the parameters that were used too.

    ``gaussian(n)`` draws n rows, which have this ``precision`` and the sds ``spread``.
    """
    (n_rows, n_nodes), truth = empty.shape, dict[str, Any]()
    roles = split_roles(empty, *_columns(recipe, n_rows, rng), exposure=recipe.exposure)
    covariates, subjects = roles.covariates, pd.concat([roles.subject, roles.day], axis=1)
    if covariates.isna().any(axis=None) or subjects.isna().any(axis=None):
        raise ValueError("covariates and subject must have a value in every row.")
    subject, labels = np.zeros(n_rows, int), pd.Index([])
    if subjects.shape[1]:
        subject, labels = pd.factorize(subjects.iloc[:, 0], sort=True)
    if recipe.family == "student_t":
        truth["nu"] = USUAL_NU if recipe.nu is None else positive("nu", recipe.nu)

    lagged, mixing = _lagged_effects(recipe.lags, n_nodes), None
    own_lagged = lagged[None]
    if len(lagged):
        truth["lagged"] = lagged
    if sd := recipe.between_sd:
        truth["subject_precision"] = own = _own_precisions(precision, sd, len(labels), rng)
        mixing = np.linalg.cholesky(precision) @ np.linalg.inv(np.linalg.cholesky(own))
        if len(lagged):
            sds = sd * spread / spread[:, None]
            own_lagged = np.array([_own_effects(lagged, sds, rng) for _ in labels])
            truth["subject_lagged"] = own_lagged

    def innovations(whose: np.ndarray) -> np.ndarray:
        rows, nu = gaussian(len(whose)), truth.get("nu")
        if mixing is not None:
            rows = np.einsum("ti,tij->tj", rows, mixing[whose])
        return rows if nu is None else rows / np.sqrt(rng.chisquare(nu, (len(rows), 1)) / nu)

    rows = _series(own_lagged, innovations, subject) if len(lagged) else innovations(subject)
    if len(labels):
        means = spread * rng.standard_normal((len(labels), n_nodes))
        rows, truth["subject_mean"] = (
            rows + means[subject],
            pd.DataFrame(means, labels, empty.columns),
        )
    if roles.day.shape[1]:
        day = pd.factorize(pd.MultiIndex.from_frame(subjects))[0]
        rows = rows + (spread * rng.standard_normal((day.max() + 1, n_nodes)))[day]
    if covariates.shape[1]:
        terms, _, values = coded_terms(covariates.infer_objects())
        sizes = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
        effects = spread * rng.standard_normal((len(terms), n_nodes)) / sizes[:, None]
        rows = rows + values @ effects
        truth["effect"] = pd.DataFrame(effects, [term.name for term in terms], empty.columns)
    if recipe.relative:
        rows = rows - rows.mean(axis=1, keepdims=True)
    if recipe.family == "poisson":
        exposure = amounts("exposure", roles.exposure, np.zeros(n_rows, bool))
        rows = _seen_as_counts(rows, exposure, recipe.relative, rng)
    data = pd.DataFrame(rows, columns=empty.columns)
    if recipe.family == "copula":
        data = _seen_by_rank(data, recipe.categories, rng)
    beside = pd.concat([covariates, subjects, roles.exposure], axis=1)
    if len(taken := data.columns.intersection(beside.columns)):
        raise ValueError(f"{listed(taken)} would name both a node and a covariate or the subject.")
    return pd.concat([data, beside], axis=1) if beside.shape[1] else data, truth


def _columns(recipe: Recipe, n_rows: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """Make up the covariates and subjects of which only the number was given."""
    covariates, subject = recipe.covariates, recipe.subject
    if isinstance(covariates, Integral):
        covariates = rng.standard_normal((n_rows, count("covariates", covariates, minimum=0)))
    if isinstance(subject, Integral):
        if count("subject", subject) > n_rows:
            raise ValueError(f"subject={subject} asks for more subjects than the n={n_rows} rows.")
        subject = np.arange(n_rows) * int(subject) // n_rows
    return covariates, subject


def _lagged_effects(lags: Any, n_nodes: int) -> np.ndarray:
    if np.ndim(lags) == 0:
        n_lags = count("lags", lags, minimum=0)
        return np.tile(np.eye(n_nodes), (n_lags, 1, 1)) * _USUAL_PERSISTENCE / max(n_lags, 1)
    effects = np.array(lags, float, ndmin=3)
    if effects.shape[1:] != (n_nodes, n_nodes) or not np.isfinite(effects).all():
        raise ValueError(
            f"lags must be a number, or finite effects by (lag, source, target) for {n_nodes} "
            f"nodes; got the shape {np.shape(lags)}."
        )
    return effects


def _own_precisions(
    precision: np.ndarray, sd: float, n_subjects: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw them as the model has it. With many nodes, partial correlations can vary only less."""
    df = max(sd**-2, len(precision) + 1.0)
    locations = np.tile(df * np.linalg.inv(precision), (n_subjects, 1, 1))
    logs = sd * rng.standard_normal((n_subjects, len(precision)))
    units = np.exp(logs - logs.mean(axis=0))
    return (
        draw_wisharts(locations, np.full(n_subjects, df), rng) * units[:, None] * units[..., None]
    )


def _own_effects(lagged: np.ndarray, sds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    for _ in range(_MOST_TRIES):
        if largest_roots(own := rng.normal(lagged, sds)) < _LARGEST_ROOT:
            return own
    raise ValueError(
        "Hardly any subject's series is stationary. Make varying, or the effects in lags, smaller."
    )


def _series(
    lagged: np.ndarray, innovations: Callable[[np.ndarray], np.ndarray], subject: np.ndarray
) -> np.ndarray:
    """Run each subject's autoregression, from long enough ago to be stationary.

    ``lagged`` is by (subject, lag, source, target), where one subject may stand for all.
    """
    n_nodes, everyone = lagged.shape[-1], np.arange(subject.max() + 1)
    effects = lagged.reshape(len(lagged), -1, n_nodes)
    if (radius := largest_roots(lagged).max()) >= 1:
        raise ValueError(f"lags must be stationary, but its largest root is {radius:.3g}.")
    n_early = min(effects.shape[1] + int(-5 / math.log(max(radius, 0.1))), _LONGEST_BURN_IN)
    times = pd.Series(subject).groupby(subject).cumcount().to_numpy()
    rows, past = innovations(subject), np.zeros((len(everyone), effects.shape[1]))

    def step(whose: np.ndarray, new: np.ndarray) -> np.ndarray:
        new = new + (past[whose, None] @ (effects[whose] if len(effects) > 1 else effects))[:, 0]
        past[whose] = np.hstack([new, past[whose, :-n_nodes]])
        return new

    for _ in range(n_early):
        step(everyone, innovations(everyone))
    for now in np.split(np.argsort(times, kind="stable"), np.cumsum(np.bincount(times))[:-1]):
        rows[now] = step(subject[now], rows[now])
    return rows


def _seen_as_counts(
    rows: np.ndarray, exposure: np.ndarray | None, is_relative: bool, rng: np.random.Generator
) -> np.ndarray:
    """Take rows for log rates. Relative counts get totals that vary as depths of sequencing do."""
    log_rates = rows + np.log(_USUAL_COUNT if exposure is None else exposure[:, None])
    if log_rates.max() > LARGEST_LOG_RATE:
        raise ValueError("These counts would be too large. Make delta larger, or exposure smaller.")
    totals = (
        rng.lognormal(np.log(_USUAL_COUNT * rows.shape[1]), 0.5, len(rows)) if is_relative else None
    )
    return draw_counts(np.exp(log_rates), totals, rng)


def _seen_by_rank(data: pd.DataFrame, categories: Any, rng: np.random.Generator) -> pd.DataFrame:
    """Cut columns into the categories 0, 1, ... of uneven shares, or skew those that have none."""
    if np.ndim(categories) == 0:
        categories = [USUAL_CATEGORIES if categories is None else categories] * data.shape[1]
    if len(categories) != data.shape[1]:
        raise ValueError(f"categories must be one number or one a node, got {shown(categories)}.")
    columns = {}
    for (name, column), size in zip(data.items(), categories, strict=True):
        if size is None:
            columns[name] = np.exp((column - column.mean()) / column.std())
            continue
        size = count("categories", size, minimum=2)
        shares = (np.arange(1, size) + rng.uniform(-0.45, 0.45, size - 1)) / size
        columns[name] = np.searchsorted(column.quantile(shares), column)
    return pd.DataFrame(columns)
