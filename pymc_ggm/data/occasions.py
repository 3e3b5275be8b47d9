"""What the rows' times add to their means: a level for each day, and a course that all share.

Good and bad days, or a peak at midday, move several variables at once. Left in the rows, they pass
for edges and for lagged effects.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_ggm.data.design import Clock, Design, Term, plain_label
from pymc_ggm.data.messages import argument, listed
from pymc_ggm.data.roles import Roles, TableOptions
from pymc_ggm.data.times import read_times

_SECONDS_A_DAY = 86_400
# The shared course is linear between its knots. Up to so many occasions each have their own.
_MOST_KNOTS, _ROWS_A_KNOT, _FEWEST_SERIES = 12, 10, 3


def are_too_few_for_means(roles: Roles, options: TableOptions, is_empty: np.ndarray) -> bool:
    """Say whether hardly any subject has the waves that tell its mean from a lagged effect."""
    if not (options.lags and roles.subject.shape[1] and roles.time.shape[1]) or options.varying:
        return False
    n_waves = roles.subject.iloc[~is_empty, 0].value_counts()
    return bool((n_waves[n_waves > 0] > options.lags + 1).mean() < 0.1)


def subject_as_time(roles: Roles, clock: Clock | None) -> tuple[Roles, Clock | None]:
    """Let subjects only part the series. That is the cross-lagged panel model."""
    time = pd.concat([roles.subject, roles.day, roles.time], axis=1)
    time, none = time.loc[:, ~time.columns.duplicated(keep="last")], time.iloc[:, :0]
    clock = clock and clock._replace(names=tuple(map(plain_label, time)))
    return roles._replace(subject=none, day=none, time=time), clock


def _day_labels(roles: Roles, clock: Clock | None, is_nested: bool) -> np.ndarray:
    """Join each row's subject and day in one text. The stated labels come before the times."""
    days = roles.day if is_nested else roles.time.iloc[:, :-1]
    columns = [column.astype(object) for _, column in (*roles.subject.items(), *days.items())]
    if not is_nested and clock and clock.skips_nights and roles.time.shape[1]:
        columns.append(read_times(roles.time).day)
    texts = ([str(label).removesuffix(".0") for label in column] for column in columns)
    return np.array([" ".join(each) for each in zip(*texts, strict=True)] or [""] * len(days))


def with_days(design: Design, roles: Roles) -> Design:
    """Give a level to the inner labels of the subject, or else to the days that the times show."""
    is_nested, order = roles.day.shape[1] > 0, design.order
    if not is_nested and (design.clock is None or roles.weights.shape[1]):
        return design
    codes, days = pd.factorize(_day_labels(roles, design.clock, is_nested)[order])
    # Without more rows than this, a day's level cannot be told from noise or from a lagged effect.
    has_enough = np.mean(np.bincount(codes) > design.lags + 1) >= 0.1
    if len(days) < design.n_means + (1 if is_nested else _FEWEST_SERIES) or not has_enough:
        if not is_nested:
            return design
        raise ValueError(
            f"A level for each {listed(roles.day)} within {argument('subject')} needs subjects "
            f"with several of them, and {design.lags + 2} rows or more in each. Pass the one "
            "column that names the subjects."
        )
    if design.lags and (design.depth[order][1:][np.diff(codes) != 0] > 0).any():
        raise ValueError(
            f"No lag may join two of {listed(roles.day)}, which have different levels. List "
            f"that in {argument('time')} too, before the column that orders the rows within it."
        )
    day = np.zeros(len(design.depth), int)
    day[order] = codes
    order = order[np.argsort(codes, kind="stable")]
    return replace(design, order=order, day=day, days=tuple(days.tolist()))


def new_days(fitted: Design, roles: Roles) -> np.ndarray | None:
    """Give the ``day`` of new rows."""
    if not fitted.days:
        return None
    labels = _day_labels(roles, fitted.clock, bool(fitted.role_names["day"]))
    return pd.factorize(np.append(fitted.days, labels))[0][len(fitted.days) :]


def _phases(roles: Roles, clock: Clock) -> np.ndarray:
    """Give the last column of time, and of timestamps within days only the time of day."""
    times = read_times(roles.time)
    is_daily = clock.skips_nights or (len(clock.names) > 1 and clock.step < _SECONDS_A_DAY / 2)
    return times.value % _SECONDS_A_DAY if is_daily and times.day.any() else times.value


def _rise(term: Term, phases: np.ndarray) -> np.ndarray:
    return np.clip((phases - term.since) / (term.level - term.since), 0, 1)


def shared_course(design: Design, roles: Roles) -> dict[Term, np.ndarray]:
    """Give the terms of a mean that changes in time, where several series go through it."""
    if (clock := design.clock) is None:
        return {}
    phases = _phases(roles, clock)
    seen, series = phases[design.order], _day_labels(roles, clock, False)[design.order]
    spans = pd.Series(seen).groupby(series).agg(["min", "max"])
    n_knots = min(_MOST_KNOTS, len(seen) // _ROWS_A_KNOT)
    if n_knots < 2 or (spans["max"] - spans["min"]).sum() < _FEWEST_SERIES * np.ptp(seen):
        return {}
    if len(knots := np.unique(seen)) > n_knots:
        knots = np.unique(np.quantile(seen, np.linspace(0, 1, n_knots), method="nearest"))
    steps = pairwise(knots.tolist())
    terms = (Term(f"{clock.names[-1]}[{a:.10g} to {b:.10g}]", b, a) for a, b in steps)
    return {term: np.nan_to_num(_rise(term, phases)) for term in terms}


def new_course(fitted: Design, roles: Roles) -> np.ndarray:
    """Give those terms by (row, term) for new rows. One without a time gets their averages."""
    is_course = np.array([term.since is not None for term in fitted.terms], bool)
    usual, clock = fitted.usual_covariates[is_course], fitted.clock
    if not len(usual) or clock is None or clock.names[-1] not in roles.time:
        return np.tile(usual, (len(roles.nodes), 1))
    phases = _phases(roles, clock)
    values = np.column_stack([_rise(term, phases) for term in fitted.terms[-len(usual) :]])
    return np.where(np.isnan(values), usual, values)
