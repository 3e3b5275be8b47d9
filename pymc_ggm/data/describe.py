"""The design of a table: its subjects, its days, a course in time that all share, and covariates.

Good and bad days, or a peak at midday, move several variables at once. Left in the rows, they pass
for edges and for lagged effects.
"""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from pymc_ggm.data import frames
from pymc_ggm.data.covariance import MIN_ROWS
from pymc_ggm.data.design import NO_LABEL, Clock, Design, Term
from pymc_ggm.data.frames import Levels, codes, plain_label
from pymc_ggm.data.messages import Cure, argument, counted, joined, listed, shown, warn_about_data
from pymc_ggm.data.roles import Roles, TableOptions
from pymc_ggm.data.times import DAY, read_times, timed
from pymc_ggm.memory import require_memory

_MOST_TERMS = 2000
# The shared course is linear between its knots. Up to so many occasions each have their own.
_MOST_KNOTS, _ROWS_A_KNOT, _FEWEST_SERIES = 12, 10, 3


def describe(roles: Roles, options: TableOptions, out: np.ndarray, clock: Clock | None) -> Design:
    """Give the design of a table to be fitted, without the rows that are left `out`."""
    if options.lags and roles.subject.shape[1] and roles.time.shape[1] and not options.varying:
        n_waves = roles.subject.iloc[~out, 0].value_counts()
        # Where hardly any subject has the waves that tell its mean from a lagged effect, subjects
        # only part the series. That is the cross-lagged panel model.
        if (n_waves[n_waves > 0] > options.lags + 1).mean() < 0.1:
            time = pd.concat([roles.subject, roles.day, roles.time], axis=1)
            time, none = time.loc[:, ~time.columns.duplicated(keep="last")], time.iloc[:, :0]
            clock = clock and clock._replace(names=tuple(map(plain_label, time)))
            roles = roles._replace(subject=none, day=none, time=time)
    subject, labels = np.zeros(len(out), int), Levels()
    if options.subject is not None and roles.subject.shape[1]:
        labels = occurring(roles.subject.iloc[:, 0])
        subject = codes(roles.subject.iloc[:, 0], labels, "subject", -1)
    design = timed(roles.nodes.index, subject, out, options.lags, False, roles.time, clock)
    stretch = np.cumsum(design.depth[design.order] == 0) - 1
    is_short = np.bincount(stretch)[stretch] < design.lags
    if is_short.any() and not is_short.all():
        warn_about_data(
            f"data has {counted(is_short.sum(), 'row')} in stretches of time shorter than "
            f"{Cure(lags=design.lags)}, which the model leaves out."
        )
    design.depth[design.order[is_short]] = -1
    kept = np.unique(subject[design.depth >= 0])
    design = replace(
        design,
        order=design.order[~is_short],
        subject=np.where(design.depth < 0, 0, np.searchsorted(kept, subject)),
        subject_name=plain_label(roles.subject.columns[0]) if labels else None,
        subjects=tuple(labels[code] for code in kept if labels),
        role_names={
            n: [*map(plain_label, getattr(roles, n))] for n in ("day", "weights", "exposure")
        },
        draws_width=design.lags > 0,
        **{name: getattr(options, name) for name in ("family", "varying", "factors", "relative")},
    )
    refuse_few(design, options)
    design = _with_terms(_with_days(design, roles), roles)
    refuse_few(design, options)
    return design


def refuse_few(design: Design, options: TableOptions) -> None:
    """Raise an error, which says what can be fitted, if the subjects or the rows are too few."""
    if design.varying and len(design.subjects) < 3:
        raise ValueError(
            f"{Cure(varying=True)} learns how subjects differ from at least 3 of them, got "
            f"{len(design.subjects)}. Fit a network for each with {Cure(group=...)}."
        )
    if design.n_free >= MIN_ROWS:
        return
    longest, advice = np.bincount(design.subject[design.depth >= 0]).max(initial=0), ""
    if design.subjects and longest == 1:
        advice = f" No subject has a second row, so leave {argument('subject')} out."
    elif design.subjects and longest == 2 and design.lags:
        advice = " With two waves, a lagged effect cannot be told from a subject's own mean."
        advice += f" Name the wave with {Cure(time=...)}, and the subjects share theirs."
        advice += f" Leave {argument('varying')} out." * design.varying
    elif design.weights is not None:
        advice = f" Its weights are so uneven that the rows are worth {design.weights.sum():.0f}."
    elif design.lags and design.n_broken_pairs > design.n_lagged_pairs:
        advice = f" Gaps in time part {design.n_broken_pairs} pairs of rows. No lag crosses a "
        advice += f"change in any column of {argument('time')} but the last: list the finest last."
    raise ValueError(
        f"data has too few rows for {' and '.join(map(argument, options.about_rows()))}: of its "
        f"{len(design.depth)} rows, {design.is_innovation.sum()} can be used, and "
        f"{counted(design.n_means, 'mean')} and {counted(len(design.terms), 'effect')} of "
        f"covariates leave fewer than {MIN_ROWS} for the graph.{advice}"
    )


def occurring(column: pd.Series) -> Levels:
    """Give the labels that occur, in their own order if they have one."""
    seen = sorted(column.dropna().unique().tolist(), key=lambda each: (isinstance(each, str), each))
    if isinstance(column.dtype, pd.CategoricalDtype):
        seen = column.cat.remove_unused_categories().cat.categories.tolist()
    labels, name = tuple(dict.fromkeys(map(plain_label, seen))), f"The column {shown(column.name)}"
    frames.refuse_unstorable(labels, name)
    spellings = defaultdict(list)
    for label in labels:
        spellings[str(label).strip().casefold()].append(shown(label))
    if twins := [" and ".join(each) for each in spellings.values() if len(each) > 1]:
        warn_about_data(
            f"{name} has labels that differ only in case or spaces, and count as different: "
            f"{joined(twins, '; ')}. If they mean the same, spell them alike."
        )
    if any(isinstance(label, float) and abs(label) > 2**53 for label in labels):
        warn_about_data(
            f"{name} has labels with more digits than a float holds, so different ones may have "
            "been merged. Read the column as text."
        )
    return labels


def _day_labels(roles: Roles, clock: Clock | None, is_nested: bool) -> np.ndarray:
    """Join each row's subject and day in one text. The stated labels come before the times."""
    days = roles.day if is_nested else roles.time.iloc[:, :-1]
    columns = [column.astype(object) for _, column in (*roles.subject.items(), *days.items())]
    if not is_nested and clock and clock.skips_nights and roles.time.shape[1]:
        columns.append(read_times(roles.time).day)
    texts = ([str(label).removesuffix(".0") for label in column] for column in columns)
    return np.array([" ".join(each) for each in zip(*texts, strict=True)] or [""] * len(days))


def _with_days(design: Design, roles: Roles) -> Design:
    """Give a level to the inner labels of the subject, or else to the days that the times show."""
    is_nested, order = roles.day.shape[1] > 0, design.order
    if not is_nested and (design.clock is None or roles.weights.shape[1]):
        return design
    places, days = pd.factorize(_day_labels(roles, design.clock, is_nested)[order])
    # Without more rows than this, a day's level cannot be told from noise or from a lagged effect.
    has_enough = np.mean(np.bincount(places) > design.lags + 1) >= 0.1
    if len(days) < design.n_means + (1 if is_nested else _FEWEST_SERIES) or not has_enough:
        if not is_nested:
            return design
        raise ValueError(
            f"A level for each {listed(roles.day)} within {argument('subject')} needs subjects "
            f"with several of them, and {design.lags + 2} rows or more in each. Pass the one "
            "column that names the subjects."
        )
    if design.lags and (design.depth[order][1:][np.diff(places) != 0] > 0).any():
        raise ValueError(
            f"No lag may join two of {listed(roles.day)}, which have different levels. List "
            f"that in {argument('time')} too, before the column that orders the rows within it."
        )
    day = np.zeros(len(design.depth), int)
    day[order] = places
    order = order[np.argsort(places, kind="stable")]
    return replace(design, order=order, day=day, days=tuple(days.tolist()))


def _phases(roles: Roles, clock: Clock) -> np.ndarray:
    """Give the last column of time, and of timestamps within days only the time of day."""
    times = read_times(roles.time)
    is_daily = clock.skips_nights or (len(clock.names) > 1 and clock.step < DAY / 2)
    return np.asarray(times.value % DAY if is_daily and times.day.any() else times.value)


def _rise(term: Term, phases: np.ndarray) -> np.ndarray:
    return np.clip((phases - term.since) / (term.level - term.since), 0, 1)


def _shared_course(design: Design, roles: Roles) -> dict[Term, np.ndarray]:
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


def _with_terms(design: Design, roles: Roles) -> Design:
    """Code the covariates, add the course in time, and leave out the terms that add nothing."""
    covariates, course = roles.covariates.rename(columns=plain_label), _shared_course(design, roles)
    terms, categories, used = coded_terms(covariates.iloc[design.order])
    values = np.zeros((len(covariates), len(terms)))
    values[design.order] = used
    values = np.column_stack([values, *course.values()])
    is_new = _adds_something(design, values - values[design.order[0]])
    kept = tuple(term for term, new in zip((*terms, *course), is_new, strict=True) if new)
    design = replace(design, covariates=values[:, is_new], terms=kept, categories=categories)
    idle = [term.name for term in terms if term not in kept]
    if idle := idle + [str(name) for name, levels in categories.items() if len(levels) < 2]:
        means = "the subjects' means" if design.subjects else "the mean"
        warn_about_data(
            f"The covariates {listed(idle)} add nothing to {means} and the covariates before "
            "them. The graph is adjusted for them all the same, but they get no effect."
        )
    return replace(design, absorbed=tuple(n for n in covariates if n not in design.covariate_names))


def _adds_something(design: Design, values: np.ndarray) -> np.ndarray:
    is_new, sizes = np.zeros(values.shape[1], bool), np.linalg.norm(values[design.order], axis=0)
    # A triangular root has the columns' lengths and angles, in no more rows than terms.
    root = np.linalg.qr(design.within(values)[design.order], mode="r").T.copy()
    for position, term in enumerate(root):
        term -= (root[:position] @ term) @ root[:position]
        norm = np.linalg.norm(term)
        is_new[position] = norm > 1e-7 * sizes[position]
        term *= 1 / norm if is_new[position] else 0
    return is_new


def coded_terms(covariates: pd.DataFrame) -> tuple[tuple[Term, ...], dict, np.ndarray]:
    """Give the covariates' terms, the levels of the categorical ones, and the terms' values."""
    categories: dict[Hashable, Levels] = {}
    terms = []
    for name, column in covariates.items():
        if column.dtype.kind in "iufMm":
            terms.append(Term(name))
            continue
        categories[name] = levels = occurring(column) + (NO_LABEL,) * column.hasnans
        if len(levels) > max(len(column) / 2, 2) and not frames.is_ordered(column):
            raise ValueError(
                f"The covariate {shown(name)} has {len(levels)} different labels "
                f"({listed(levels)}) in {len(column)} rows. If they are numbers or dates, convert "
                f"them; if they name subjects, pass the column as {Cure(subject=...)}."
            )
        if column.hasnans:
            warn_about_data(
                f"The covariate {shown(name)} has no label in {counted(column.isna().sum(), 'row')}"
                f". They are kept as a level of their own, {NO_LABEL}, and so are not adjusted "
                f"for their true one; {Cure(missing='impute_nodes')} would drop them."
            )
        terms += [Term(name, level) for level in levels[1:]]
    cure = "Use fewer of them."
    if categories:
        widest = max(categories, key=lambda name: len(categories[name]))
        cure = f"If the {len(categories[widest]):,} levels of {shown(widest)} name persons or other"
        cure += f" units, pass {Cure(subject=widest)} instead, which gives each a mean cheaply."
    what = f"{len(terms):,} effects of covariates in {len(covariates):,} rows"
    if len(terms) > _MOST_TERMS:
        raise ValueError(f"{what} are past the limit of {_MOST_TERMS:,}. {cure}")
    require_memory(6 * 8 * len(covariates) * len(terms), what, cure)
    return tuple(terms), categories, _term_values(covariates, terms, categories)


def _term_values(covariates: pd.DataFrame, terms: list[Term], categories: dict) -> np.ndarray:
    """Give the (row, term) values, and refuse a level that is not known. Times count in days."""
    columns = {}
    for name in dict.fromkeys(term.covariate for term in terms):
        column = covariates[name]
        if levels := categories.get(name):
            columns[name] = codes(column, levels, f"The covariate {name!r}", len(levels) - 1)
            continue
        column = column - pd.Timestamp(0, tz=column.dt.tz) if column.dtype.kind == "M" else column
        column = column / pd.Timedelta(days=1) if column.dtype.kind == "m" else column
        columns[name] = frames.as_frame(column.to_frame(), "covariates").to_numpy()[:, 0]
    values = np.empty((len(covariates), len(terms)))
    for own, (name, level, _) in zip(values.T, terms, strict=True):
        own[:] = columns[name] if level is None else columns[name] == categories[name].index(level)
    return values


def new_terms(fitted: Design, roles: Roles) -> dict:
    """Give the ``covariates`` and the ``day`` of new rows. Unknown times get the mean course."""
    labelled = [n for n in fitted.covariate_names if NO_LABEL not in fitted.categories.get(n, ())]
    if (gaps := np.hstack([roles.covariates[labelled].isna(), roles.subject.isna()])).any():
        raise ValueError(
            f"The new row at position {gaps.any(axis=1).argmax()} lacks a covariate or its "
            "subject. Only nodes can be unknown."
        )
    terms, clock, day = [term for term in fitted.terms if term.since is None], fitted.clock, None
    values = np.tile(fitted.usual_covariates, (len(roles.nodes), 1))
    values[:, : len(terms)] = _term_values(roles.covariates, terms, fitted.categories)
    if (course := fitted.terms[len(terms) :]) and clock and clock.names[-1] in roles.time:
        is_known = ~np.isnan(phases := _phases(roles, clock))
        values[is_known, len(terms) :] = np.transpose([_rise(t, phases[is_known]) for t in course])
    if fitted.days:
        labels = _day_labels(roles, clock, bool(fitted.role_names["day"]))
        day = pd.factorize(np.append(fitted.days, labels))[0][len(fitted.days) :]
    return {"covariates": values, "day": day}
