"""Codes such as -99 that stand for a missing answer, but were read as numbers."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.checks.finding import ALARM_RATE, OK, VIOLATED, Finding, upper_quantile
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.messages import Cure, columns_named, counted, joined, shown, worded

_USUAL_CODE = re.compile(r"-[1-9]|[89]|-?(9+[5-9]|66+|77+|88+)(\.9+)?")
_MOST_CODES = 4
_LONGEST_SCALE, _FEWEST_ITEMS, _FEWEST_AT_END = 11, 3, 8


def missing_codes(sample: Sample) -> tuple[Finding, Sample]:
    """Look for values that stand apart at either end of a column. Give the sample without them."""
    raw = sample.table.raw
    assert raw is not None
    lowest, highest = np.fmin.reduce(raw), np.fmax.reduce(raw)
    is_tied = [(sample.raw == end).sum(axis=0) > 2 for end in (lowest, highest)]
    places: dict[float, list[int]] = defaultdict(list)
    for column, ends in enumerate(zip(lowest, highest, strict=True)):
        is_suspect = is_tied[0][column] or is_tied[1][column] or any(map(_is_usual, ends))
        if is_suspect and column not in sample.table.levels:
            for code in _codes(sample.raw[:, column], ends):
                places[code].append(column)
    for code, item in _off_a_shared_scale(sample, lowest, highest):
        places[code] = sorted({*places[code], item})
    places = dict(sorted(places.items()))
    if not places:
        return Finding(OK, 0), sample

    cells, n_cells = np.zeros(sample.raw.shape, bool), 0
    for code, columns in places.items():
        cells[:, columns] |= sample.raw[:, columns] == code
        n_cells += int(np.count_nonzero(raw[:, columns] == code))
    where = joined(
        f"{_written(code)} in {columns_named(sample.names(np.array(columns)))}"
        for code, columns in places.items()
    )
    text = (
        f"Values far from all others look like missing codes ({counted(n_cells, 'cell')}): {where}"
    )
    cure = Cure(na_values=_as_option(places, sample))
    words = worded(f"set them to NaN, as {cure} does in reading a file", f"pass {cure}")
    spoilt = [column for columns in places.values() for column in columns]
    return Finding(VIOLATED, n_cells, text, words, cure), sample.without(cells, spoilt)


def _off_a_shared_scale(
    sample: Sample, lowest: np.ndarray, highest: np.ndarray
) -> Iterator[tuple[float, int]]:
    """Give each code, however rare, with its column, where items share a scale that it lies off."""
    assert sample.table.raw is not None
    first = np.nan_to_num(sample.raw[:50])
    scales: dict[tuple[float, ...], dict[int, int]] = defaultdict(dict)
    is_whole = (first == first.round()).all(axis=0) & (np.median(np.abs(first), axis=0) < 12)
    # A code lies at an end of its column.
    if not any(map(_may_be_off_scale, {*lowest[is_whole], *highest[is_whole]})):
        return
    for column in np.flatnonzero(is_whole).tolist():
        values, counts = np.unique(
            sample.raw[:: len(sample.raw) // 5000 + 1, column], return_counts=True
        )
        runs = np.cumsum(np.diff(values, prepend=values[0] - 1) != 1)
        on_scale = np.flatnonzero(runs == np.bincount(runs, counts * ~np.isnan(values)).argmax())
        if 2 <= len(on_scale) <= _LONGEST_SCALE and column not in sample.table.levels:
            ends = on_scale[[0, -1]]
            scales[tuple(values[ends])][column] = int(counts[ends].min())
    for (low, high), items in scales.items():
        # Counts thin out towards their end, and a scale stops.
        if len(items) < _FEWEST_ITEMS or np.median(list(items.values())) < _FEWEST_AT_END:
            continue
        # An item whose last answer nobody chose is on the scale too.
        shorter = [
            each for ends in [(low, high - 1), (low + 1, high)] for each in scales.get(ends, ())
        ]
        for item in [*items, *shorter]:
            if lowest[item] < low - 1 or highest[item] > high + 1:
                values = sample.table.raw[:, item]
                off = np.unique(values[(values < low) | (values > high)]).tolist()
                if all(map(_may_be_off_scale, off)):
                    yield from ((code, item) for code in off)


def _may_be_off_scale(value: float) -> bool:
    return value == 7 or _is_usual(value)


def _written(value: float) -> str:
    return f"{value:.12g}"


def _is_usual(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(_written(value)))


def _codes(column: np.ndarray, ends: tuple[float, float]) -> list[float]:
    """The codes in a sample of a column. `ends` are those of the whole column."""
    values, counts = np.unique(np.append(column[~np.isnan(column)], ends), return_counts=True)
    counts[[0, -1]] = np.maximum(counts[[0, -1]] - 1, 1)
    found = []
    for _ in range(2):
        n_codes = _count_at_end(values, counts)
        found += values[len(values) - n_codes :].tolist()
        values, counts = (each[: len(each) - n_codes][::-1] for each in (values, counts))
    return sorted(found)


def _count_at_end(values: np.ndarray, counts: np.ndarray) -> int:
    """How many of the last of these distinct values, which rise or fall, are codes."""
    steps = np.abs(np.diff(values))
    if len(values) < 3 or steps[-_MOST_CODES:].max() < 2 * steps.min():
        return 0
    for n_codes in range(min(_MOST_CODES, len(values) - 2), 0, -1):
        body, codes, n_cells = values[:-n_codes], values[-n_codes:], counts[-n_codes:].sum()
        # The far end is left out, as it may hold codes too.
        inner = body[len(body) // 10 + 1 :] if len(body) > 3 else body
        gap, width = abs(codes[0] - body[-1]), abs(inner[-1] - inner[0])
        step = np.median(np.abs(np.diff(inner)))
        if all(map(_is_usual, codes)):
            is_apart = n_cells >= 2 + 3 * n_codes and gap >= max(2 * step, width / 5)
            if is_apart or (gap > 2 * width and abs(codes[0]) >= 9):
                return n_codes
        elif n_codes == 1 and (
            (n_cells >= 3 and gap > 3 * width) or (n_cells >= 5 and gap > max(8 * step, width / 4))
        ):
            return 1
    return 0


def _as_option(places: dict[float, list[int]], sample: Sample) -> Any:
    """For all columns, unless a code is a true value in one of the others."""

    def spelt(codes: list[float]) -> Any:
        plain = [int(code) if code.is_integer() else code for code in codes]
        return plain[0] if len(plain) == 1 else plain

    raw, by_column = sample.table.raw, defaultdict(list)
    assert raw is not None
    if all(set(np.flatnonzero((raw == code).any(axis=0))) == set(places[code]) for code in places):
        return spelt(list(places))
    for code, columns in places.items():
        for column in columns:
            by_column[sample.table.names[column]].append(code)
    return {name: spelt(codes) for name, codes in by_column.items()}


# From the coarsest to the finest.
_WORDS = (
    "year quarter month wave visit week date day session period hour minute occasion beep prompt "
    "trial time timestamp t"
)
TIME_NAME = re.compile(
    rf"(?i)({_WORDS.replace(' ', '|')})[ _.]?(no|nr|num|number|var|point|index)?"
)
_FEWEST_STEPS = 20


def time_columns(sample: Sample, subject: np.ndarray) -> tuple[Finding, Sample]:
    """Find them by their name, or by how they count. Give the sample without them.

    Together they must tell the rows of a `subject` apart.
    """
    is_series = bool(sample.lags or subject.any())
    order = np.argsort(subject, kind="stable")
    follows, ranks = np.diff(subject[order]) == 0, {}
    for column, name in enumerate(sample.names(np.arange(len(sample.columns)))):
        named = TIME_NAME.fullmatch(str(name))
        if (named or is_series) and sample.columns[column] not in sample.table.levels:
            values = sample.raw[order, column]
            steps = np.diff(values)[follows]
            if _counts(steps) or (named and (sample.lags or _is_regular(values, steps))):
                word = _WORDS.split().index(named[1].lower()) if named else 0
                ranks[column] = (word, np.count_nonzero(steps))
    if not ranks:
        return Finding(OK, 0), sample
    are_named = all(
        TIME_NAME.fullmatch(str(name)) for name in sample.names(np.array([*ranks], int))
    )
    found = sorted(ranks, key=lambda column: ranks[column][0 if are_named else 1])
    keys = pd.DataFrame(sample.raw[:, found]).assign(subject=subject).dropna()
    is_key = [
        keys.duplicated(["subject", *range(last + 1)]).mean() < 0.02 for last in range(len(found))
    ]
    if not any(is_key):
        return Finding(OK, 0), sample

    names, n_needed = sample.names(np.array(found)), is_key.index(True) + 1
    if sample.table.design and sample.table.design.clock:
        n_needed = 0
    cure = Cure(time=names[:n_needed] if n_needed > 1 else names[0]) if n_needed else Cure()
    cure |= Cure(exclude=names[n_needed:]) if names[n_needed:] else Cure()
    text = f"The numbers in {columns_named(names)} look like times, not measurements"
    kept = ~np.isin(np.arange(len(sample.columns)), found)
    return Finding(VIOLATED, len(found), text, arguments=cure), sample.only(kept)


def long_format(sample: Sample, subject: np.ndarray, subject_name: Hashable) -> Finding | None:
    """Find a table with one answer a row, beside the subject and the number of the item."""
    if len(sample.columns) > 4:
        return None
    frame = pd.DataFrame(sample.raw, columns=sample.names(np.arange(len(sample.columns))))
    times = [name for name in frame if TIME_NAME.fullmatch(str(name))]
    others = [name for name in frame if name not in times]
    for item, answer in permutations(others, 2) if len(others) == 2 else ():
        keys, n_items = [subject, *(frame[name] for name in times)], frame[item].nunique()
        sizes = frame.groupby(keys)[item].agg(["size", "nunique"])
        is_key = (sizes["size"] == sizes["nunique"]).all() and sizes["size"].mean() > 1.5
        if is_key and len(sizes) > 4 and sizes["size"].mean() > 0.6 * n_items:
            index = [subject_name, *times] if times else subject_name
            edit = f".pivot(index={index!r}, columns={item!r}, values={answer!r})"
            text = f"The table is in long format, with one {shown(answer)} a row"
            words = f"pivot it, so that each {shown(item)} is a column"
            return Finding(VIOLATED, 1, text, words + worded(f": data{edit}", ""), edit=edit)
    return None


def _counts(steps: np.ndarray) -> bool:
    """Whether most changes are one and the same step. Ratings rise about as often as they fall."""
    steps = steps[:2000]
    moves = steps[np.abs(steps) > 0]
    if len(moves) < _FEWEST_STEPS:
        return False
    share = np.mean(np.isclose(moves, np.median(moves)))
    return bool(share > 0.5 + 1 / np.sqrt(len(moves)))


def _is_regular(values: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the values only rise, only fall, or are whole numbers that leave few out."""
    seen = np.unique(values[~np.isnan(values)])
    is_grid = (seen == seen.round()).all() and len(seen) > 0.8 * (np.ptp(seen) if len(seen) else 1)
    return bool(is_grid or not (steps > 0).any() or not (steps < 0).any())


_NAME = re.compile(
    r"(?i:(.*[ _.])?id|id[ _.]?(no|nr|num|number|code)|[pu]id|seqn|(subj(ect)?|participant|person"
    r"|patient|respondent|user|animal|individual)[ _.]?(id|no|nr|num|number|code)?)|.*[a-z]I[dD]"
)
_FEWEST_UNNAMED, _IDENTIFIERS_LONGEST_SCALE = 5, 11
# The share of the other columns' variance that subjects must account for.
_LEAST_SHARE = 0.05


def identifiers(sample: Sample) -> tuple[Finding, Sample]:
    """Find them by their name, or by how their values repeat. Give the sample without them."""
    first = np.nan_to_num(sample.raw[:50])
    repeated, single = {}, []
    for column in np.flatnonzero((first == first.round()).all(axis=0)).tolist():
        name, values = sample.table.names[sample.columns[column]], sample.raw[:, column]
        if TIME_NAME.fullmatch(str(name)):
            continue
        is_named = bool(_NAME.fullmatch(str(name)))
        if is_named:
            assert sample.table.raw is not None
            values = sample.table.raw[:, sample.columns[column]]
        _, codes, counts = np.unique(
            values[~np.isnan(values)], return_inverse=True, return_counts=True
        )
        # "group_id" may well be a rating of identification with a group.
        if len(counts) < 3 or not (
            _is_laid_out(codes, counts) or (is_named and len(counts) > _IDENTIFIERS_LONGEST_SCALE)
        ):
            continue
        # With lags such a column may be the time, and to drop it could reverse the rows.
        is_named |= not sample.lags and _is_serial(values)
        if len(codes) < 1.3 * len(counts) or sample.has_subjects:
            single += [column] if is_named else []
        elif is_named or _acts_as_subject(sample, column, codes, counts):
            # Where both are regular, a subject's rows lie together, and a day's do not.
            repeated[column] = (is_named, -np.count_nonzero(np.diff(codes)) // len(counts))
    if not repeated and not single:
        return Finding(OK, 0), sample

    found = [*sorted(repeated, key=repeated.__getitem__, reverse=True)[:1], *single]
    names = sample.names(np.array(found))
    text = f"The numbers in {columns_named(names)} look like IDs, not measurements"
    cure = Cure()
    if repeated:
        text += ", and the rows like repeated measures"
        cure = Cure(subject=names.pop(0))
    if names:
        cure |= Cure(exclude=names)
    kept = ~np.isin(np.arange(len(sample.columns)), found)
    return Finding(VIOLATED, len(found), text, arguments=cure), sample.only(kept)


def _is_serial(values: np.ndarray) -> bool:
    """Whether whole numbers rise mostly by 1, as the numbers of those who took part do."""
    steps = np.diff(values)
    return bool(len(steps) >= 30 and (steps > 0).all() and 0.4 < np.mean(steps == 1) < 1)


def _is_laid_out(codes: np.ndarray, counts: np.ndarray) -> bool:
    """Whether each value's rows lie together, or are as many as the others'."""
    is_together = np.count_nonzero(np.diff(codes)) == len(counts) - 1
    return bool(is_together or np.mean(counts == np.median(counts)) > 0.8)


def _acts_as_subject(sample: Sample, column: int, codes: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the other columns have a level of their own at each value."""
    n, k, seen = len(codes), len(counts), ~np.isnan(sample.raw[:, column])
    if k < _FEWEST_UNNAMED:
        return False
    others = np.delete(sample.standardized[seen], column, axis=1)
    sums = np.zeros((k, others.shape[1]))
    np.add.at(sums, codes, others)
    # A measurement by which the rows were sorted, or a dose, acts through a smooth curve.
    roots = np.sqrt(counts)[:, None]
    values = np.unique(sample.raw[seen, column])
    curves = np.linalg.qr(roots * np.vander((values - values.mean()) / values.std(), 3))[0]
    means = sums / roots
    rough = ((means - curves @ (curves.T @ means)) ** 2).sum() / (k - 3)
    within = max((others**2).sum() - (means**2).sum(), 1e-9) / (n - k)
    excess = rough / within - 1
    alike = np.mean(np.delete(np.delete(sample.correlation, column, 0), column, 1) ** 2)
    error = np.sqrt(2 * alike * (1 / (k - 3) + 1 / (n - k)))
    is_beyond_chance = np.log1p(max(excess, 0)) > upper_quantile(ALARM_RATE) * error
    return bool(is_beyond_chance and excess / (excess + n / k) > _LEAST_SHARE)
