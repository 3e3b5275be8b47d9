"""Reading when each row was measured: from numbers, dates, timestamps or their text."""

import re
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.design import Clock, Design
from pymc_ggm.data.frames import holds_dates, plain_label
from pymc_ggm.data.messages import Cure, argument, counted, listed, shown, warn_about_data, worded

DAY = 86_400
# A space stands for any separator.
_DATE_FORMATS = (
    *("%d %m %Y", "%m %d %Y", "%Y %m %d", "%d %m %y", "%m %d %y", "%y %m %d", "%m %Y", "%Y %m"),
    *("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%d%b%Y", "%b %Y", "%B %Y"),
)
_HOUR_FORMATS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
_SIX_DIGITS = ["%y%m%d", "%d%m%y", "%m%d%y"]
# Dates that pass for numbers, such as 31012023, 01.2015 and 31.01: the range of the largest, the
# decimals, their spelling as text, and the formats of that.
_DATES_AS_NUMBERS = (
    (1e6, 1e8, 0, "{:08.0f}", ["%Y%m%d", "%d%m%Y", "%m%d%Y"]),
    (1e5, 1e6, 0, "{:06.0f}", ["%Y%m"]),
    (1e5, 1e6, 0, "{:06.0f}", _SIX_DIGITS),
    (1, 13, 4, "{:.4f}", ["%m.%Y"]),
    (1, 32, 2, "{:.2f}.2000", ["%d.%m.%Y"]),
)


def read_times(columns: pd.DataFrame) -> pd.DataFrame:
    """Read columns of time, which go from the coarsest to the finest, into three.

    ``block`` numbers the combinations of all columns but the last, such as the days, in their
    order. ``value`` is the last, in seconds for dates and times of day, and NaN if any is unknown.
    ``day`` is that of a timestamp, from dawn to dawn, and otherwise 0.
    """
    *outer, last = (column.reset_index(drop=True) for _, column in columns.items())
    block = np.zeros(len(last), int)
    for column in outer:
        # A label such as "pre" needs no order, since no lag leaves it.
        with suppress(ValueError):
            column = _ordered(column)
        codes = pd.factorize(column, sort=True)[0] + 1
        block = np.unique(block * (codes.max(initial=0) + 1) + codes, return_inverse=True)[1]
    last, day = _ordered(last), np.zeros(len(block))
    if last.dtype.kind == "M":
        # A day of waking life ends at four in the morning, rather than at midnight.
        day = np.floor(_seconds(last.dt.tz_localize(None)) / DAY - 4 / 24)
        value = _seconds(last.dt.tz_convert(None) if last.dt.tz else last)
    else:
        last = last.dt.total_seconds() if last.dtype.kind == "m" else last
        value = last.to_numpy(float, na_value=np.nan)
    is_known = columns.notna().all(axis=1).to_numpy() & np.isfinite(value)
    return pd.DataFrame({"block": block, "value": np.where(is_known, value, np.nan), "day": day})


def _seconds(dates: pd.Series) -> np.ndarray:
    return (dates.to_numpy("datetime64[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _ordered(column: pd.Series) -> pd.Series:
    """Give a column as numbers, timestamps or durations, or say why it has no order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories
        if column.cat.ordered and labels.dtype.kind not in "iuf" and not holds_dates(labels):
            return column.cat.codes.where(column.notna())
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.Series(column.array.asi8).where(column.notna())
    if column.dtype.kind in "Mm" and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    is_numeric = column.dtype.kind in "iuf"
    text = column if is_numeric else column.astype(object).map(str, na_action="ignore").str.strip()
    # As a number, 010324 would lose the zero that shows it to be a date.
    is_padded = not is_numeric and text.count() and text.dropna().str.fullmatch(r"0\d{5}").all()
    if is_padded and (readings := _readings(text, _SIX_DIGITS)):
        return _only_reading(readings, text)
    with suppress(ValueError, TypeError):
        text, is_numeric = pd.to_numeric(text), True
    if is_numeric:
        return _numbers_or_dates(text)
    with suppress(ValueError, TypeError):
        if text.dropna().str.fullmatch(r"\d{4}-?Q[1-4]").all():
            return _ordered(pd.Series(pd.PeriodIndex(text, freq="Q")))
        # pandas would take a time of day for a duration too, and so miss the nights.
        is_duration = pd.api.types.infer_dtype(column) == "timedelta" or "day" in text.str.cat()
        return pd.to_timedelta(text) if is_duration else _iso_dates(text)
    plain = text.str.replace(r"[-./,\s]+", " ", regex=True)
    both = map(" ".join, product(_DATE_FORMATS, _HOUR_FORMATS))
    if readings := _readings(plain, [*_DATE_FORMATS, *_HOUR_FORMATS, *both]):
        return _only_reading(readings, text)
    also = worded(", or state their order with pd.Categorical(column, labels, ordered=True)", "")
    raise ValueError(
        f"The labels in {shown(column.name)}, such as {shown(text.dropna().iloc[0])}, do not all "
        "read as times in one format, so the order of the rows cannot be settled. Give numbers, "
        f"or dates like 2024-03-31 14:05{also}."
    )


def _numbers_or_dates(numbers: pd.Series) -> pd.Series:
    seen = numbers.dropna().to_numpy(float)
    low, high = seen.min(initial=np.inf), seen.max(initial=0)
    for least, most, decimals, spelling, formats in _DATES_AS_NUMBERS:
        if least <= high < most and high < 100 * low and (seen.round(decimals) == seen).all():
            text = numbers.astype(object).map(spelling.format, na_action="ignore")
            readings = _readings(text, formats)
            if found := {form: d for form, d in readings.items() if 1899 < d.min().year < 2100}:
                # 2.01 may be the first beep of day 2, but dates run on to the end of their month.
                if decimals != 2:
                    return _only_reading(found, numbers)
                if high - low > 21 and text.str[-7:].nunique() > 1:
                    raise _ambiguous(numbers, "as numbers or as dates without a year")
    # Five digits may count days, or be a date such as 010324 that has lost its zero.
    if 1e4 < low <= high < 1e5 and not (seen % 1).any():
        readings = _readings(pd.Series(np.unique(seen)).map("{:06.0f}".format), _SIX_DIGITS)
        if any(np.ptp(d.dt.year) < 30 and not d.is_monotonic_increasing for d in readings.values()):
            raise _ambiguous(numbers, "as numbers or as dates")
    # A spreadsheet counts days from 1900. Only their fractions tell more than the numbers do.
    if 20_000 < low <= high < 60_000 and (seen % 1).any():
        return pd.to_datetime(numbers.astype(float), unit="D", origin="1899-12-30")
    return numbers


def _iso_dates(text: pd.Series) -> pd.Series:
    """Put all in the zone of the first, since summer time changes the offset."""
    offsets = text.str.extract(r":\d\d(?:\.\d+)?\s*(Z|[+-]\d\d:?\d*)$")[0]
    if (is_zoned := offsets.nunique() > 0) and offsets.count() < text.count():
        raise ValueError("Only some of the times have a zone.")
    dates = pd.to_datetime(text, format="ISO8601", utc=is_zoned)
    return dates.dt.tz_convert(pd.Timestamp(text.dropna().iloc[0]).tz) if is_zoned else dates


def _readings(text: pd.Series, formats: list[str]) -> dict[str, pd.Series]:
    """The times under each format that fits all cells."""
    readings = {}
    for form in formats:
        with suppress(ValueError):
            readings[form] = pd.to_datetime(text, format=form, cache=False)
    return readings


def _only_reading(readings: dict[str, pd.Series], column: pd.Series) -> pd.Series:
    """The reading of the shortest span, if all that are credible give the same order and gaps."""
    outcomes, costs = {}, {}
    for form, dates in readings.items():
        times, ranks = np.unique(_seconds(dates.dropna()), return_inverse=True)
        steps = np.diff(times) / _usual_step(np.diff(times))
        outcomes[form], costs[form] = (*ranks, *(steps > 1.5)), (np.ptp(times), (steps > 4).sum())
    # Nearly any date with a short year also fits with the year first. That is ruled out only if it
    # wins neither on the span nor on long gaps. With dots it is rare, and must win on both.
    forms = [form for form in readings if not form.startswith("%y")] or list(readings)
    least = np.min([costs[form] for form in forms], axis=0)
    is_rare = re.match(r"\d+\.\d+\.", str(column.dropna().iloc[0]))
    forms += [f for f in costs if all(costs[f] <= least) or (any(costs[f] < least) and not is_rare)]
    if len({outcomes[form] for form in forms}) > 1:
        raise _ambiguous(column, "with the year, the day or the month first")
    return readings[min(forms, key=costs.__getitem__)]


def _ambiguous(text: pd.Series, how: str) -> ValueError:
    convert = worded("convert it with pd.to_datetime(column, format=...)", "rewrite it")
    return ValueError(
        f"The times in {shown(text.name)}, such as {shown(text.dropna().iloc[0])}, can be read "
        f"{how}. To say which, {convert} so that it reads like 2024-03-31, or number the occasions."
    )


def timed(
    index: pd.Index,
    subject: np.ndarray,
    is_empty: np.ndarray,
    lags: int,
    forecasts: bool = False,
    time: pd.DataFrame | None = None,
    clock: Clock | None = None,
) -> Design:
    """Give a design that has the rows' order and gaps, and no covariates yet.

    The order is that of the columns ``time``; without any, and with lags, that of the index. A
    ``clock`` fixes the usual step. With ``forecasts``, empty rows stay, and go on from the rows
    before them.
    """
    rows, is_named = np.arange(len(subject)), time is not None and time.shape[1] > 0
    # A row without a subject stands alone in time. Without times, it interrupts the one before it.
    series = np.where(subject < 0, -1 - rows, subject)
    if not is_named:
        time, clock = _index_times(index, series) if lags else None, None
    if time is None:
        series = subject[np.maximum.accumulate(np.where(subject < 0, 0, rows))]
        order = np.argsort(series, kind="stable")
        follows = np.diff(series[order]) == 0
    else:
        times = read_times(time).assign(series=series)
        if forecasts and clock is not None:
            times = _continued(times, is_empty, clock.step)
        times["series"] = _settled(times, is_empty & (not forecasts), time, is_named)
        clock, steps = clock or find_clock(times, time.columns), _steps(times)
        # A step half as long again as the usual one has skipped a row.
        is_near = steps.value <= 1.5 * clock.step
        if not forecasts and lags and 4 * is_near.sum() < steps.value.count():
            warn_about_data(
                f"Only {is_near.sum()} of {steps.value.count()} pairs of successive rows lie about "
                "one usual step apart, and no lag joins the others. If the uneven steps in "
                f"{listed(time.columns[-1:])} do not matter, number the occasions and pass that "
                f"column as {Cure(time=...)}."
            )
        is_joined = is_near & ~(clock.skips_nights & (steps.day != 0))
        order, follows = np.array(steps.index), is_joined.to_numpy()[1:]
    follows = follows & (~is_empty[order[:-1]] | (forecasts & is_empty[order[1:]]))
    depth = np.empty_like(order)
    depth[order] = rows - np.maximum.accumulate(np.where(np.append(False, follows), 0, rows))
    if not forecasts:
        order, depth[is_empty] = order[~is_empty[order]], -1
    clock = clock if is_named else None
    return Design(order, depth, subject, np.zeros((len(rows), 0)), lags=lags, clock=clock)


def _steps(times: pd.DataFrame) -> pd.DataFrame:
    """Give the rows in order, each less the one before it in its ``series`` and its block."""
    return times.sort_values(["series", "block", "value"]).groupby(["series", "block"]).diff()


def find_clock(times: pd.DataFrame, columns: pd.Index) -> Clock:
    """Find the usual step between the rows of one series, and whether nights interrupt it."""
    names, steps = tuple(map(plain_label, columns)), _steps(times).loc[lambda s: s.value > 0]
    step, is_night = _usual_step(steps.value), steps.day != 0
    if step > 0.75 * DAY or is_night.all() or not is_night.any():
        return Clock(names, step)
    # A series that runs round the clock takes the same step by night as by day.
    by_day, by_night = _usual_step(steps.value[~is_night]), _usual_step(steps.value[is_night])
    return Clock(names, by_day, abs(by_night / by_day - 1) > 0.1)


def _usual_step(steps: np.ndarray) -> float:
    """Find the first peak among the steps. Missed occasions make others, at its multiples."""
    if not len(steps := np.sort(steps)):
        return 1.0
    # Steps within a factor of 1.25 are alike. A peak has a fifth of all, or is nearly the highest.
    low, high = np.searchsorted(steps, steps / 1.25), np.searchsorted(steps, steps * 1.25)
    counts = high - low
    enough = min(max(0.2 * len(steps), 2), 0.7 * counts.max())
    peak = np.argmax(counts >= enough)
    while counts[higher := low[peak] + counts[low[peak] : high[peak]].argmax()] > counts[peak]:
        peak = higher
    return float(np.median(steps[low[peak] : high[peak]]))


def _settled(times: pd.DataFrame, is_idle: np.ndarray, time: pd.DataFrame, is_named: bool) -> Any:
    """Refuse rows whose order is unknown. An idle row of that kind gets a series of its own."""
    keys, is_unknown = ["series", "block", "value"], times.value.isna()
    twins = times[~is_idle].loc[lambda used: used.duplicated(keys, keep=False)]
    if (lacking := np.flatnonzero(is_unknown & ~is_idle)).size:
        fault = f"has no time for {counted(len(lacking), 'row')}, at positions {listed(lacking)}."
    elif len(twins):
        sets = list(twins.groupby(keys, sort=False).groups.values())
        where = "; ".join(f"{listed(time.iloc[r[0]])} at positions {listed(r)}" for r in sets[:3])
        fault = f"repeats a time within a series, in {counted(len(twins), 'row')}: {where}. "
        fault += f"Drop or correct them, or add a finer column to {Cure(time=...)}."
        if times.series.max() < 1:
            fault += f" If several series share their times, pass {Cure(subject=...)}."
    else:
        is_alone = is_unknown | (times.duplicated(keys, keep=False) & is_idle)
        return np.where(is_alone, -1 - times.index, times.series)
    source = f"{argument('time')} ({listed(time)})" if is_named else "the index of data"
    if not is_named:
        fault += worded(" To take the rows as they stand, pass data.reset_index(drop=True).", "")
    raise ValueError(f"The order of the rows cannot be settled: {source} {fault}")


def _continued(times: pd.DataFrame, is_empty: np.ndarray, step: float) -> pd.DataFrame:
    """Put each empty row that has no time one step after the row before it."""
    is_open, series = times.value.isna() & is_empty, times.series
    last = times.mask(is_open, axis=0).groupby(series).ffill().fillna({"block": -1, "day": 0})
    n_steps = series.groupby([series, (~is_open).groupby(series).cumsum()]).cumcount()
    value = times.value.mask(is_open, last.value.fillna(0) + step * n_steps)
    return last.assign(series=series, value=value)


def _index_times(index: pd.Index, series: np.ndarray) -> pd.DataFrame | None:
    """Give the levels of the index that tell the time, or None if only the rows' order does."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    # A level that never changes within a series names its subject or its group.
    if len(levels) > 1 or not holds_dates(index):
        counts = [pd.Series(pd.factorize(each)[0]).groupby(series).nunique() for each in levels]
        levels = [each for each, n in zip(levels, counts, strict=True) if (n > 1).any()]
    if not levels:
        return None
    *outer, last = levels
    if isinstance(last, pd.DatetimeIndex | pd.TimedeltaIndex) and (last.freq or last.inferred_freq):
        # A calendar, such as that of business days, has no gaps however uneven its steps.
        last = pd.Index(last.asi8.argsort().argsort(), name=last.name)
    elif not holds_dates(last) and not _counts_time(last, outer, series):
        if not outer:
            return None
        last = pd.Index(pd.Series(series).groupby([series, *outer], dropna=False).cumcount())
    return pd.MultiIndex.from_arrays([*outer, last]).to_frame(index=False, allow_duplicates=True)


def _counts_time(last: pd.Index, outer: list[pd.Index], series: np.ndarray) -> bool:
    """Whether the last level of an index is a time, rather than the labels of the rows."""
    is_numeric = last.dtype.kind in "iuf"
    if last.name is not None:
        return is_numeric or bool(outer) or bool(getattr(last, "ordered", False))
    if not is_numeric or last.hasnans:
        return False
    # Without a name it may just be row numbers, left in any order by a sort.
    values = pd.Series(last.to_numpy(float))
    rises = (values.groupby([series, *outer]).diff().dropna() > 0).all()
    return bool(rises and not (np.diff(values) == 1).all())
