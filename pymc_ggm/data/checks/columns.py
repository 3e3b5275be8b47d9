"""Checks of the table itself: missing codes, IDs and times read as measurements, copied rows."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import permutations
from operator import or_
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.checks import finding
from pymc_ggm.data.checks.finding import OK, VIOLATED, Finding, some_columns
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.messages import Cure, columns_named, counted, joined, listed, shown, worded

_USUAL_CODE = re.compile(r"-[1-9]|[89]|-?(9+[5-9]|66+|77+|88+)(\.9+)?")
LONGEST_SCALE = 11
# From the coarsest to the finest.
_TIME_WORDS = (
    "year|quarter|month|wave|visit|week|date|day|session|period|hour|minute|occasion|beep|prompt"
    "|trial|time|timestamp|t"
)
_TIME_NAME = re.compile(rf"(?i)({_TIME_WORDS})[ _.]?(no|nr|num|number|var|point|index)?")
_NAME = re.compile(
    r"(?i:(.*[ _.])?id|id[ _.]?(no|nr|num|number|code)|[pu]id|seqn|(subj(ect)?|participant|person"
    r"|patient|respondent|user|animal|individual)[ _.]?(id|no|nr|num|number|code)?)|.*[a-z]I[dD]"
)
_WEIGHT = re.compile(
    r"(?i)(.*[ _.])?((surve?y|svy|sampl(e|ing)|design|person|final|case|post|an|[pd])[ _.]?weights?"
    r"|ipw)|.*(wght|wgt)\d*|(per|hh|final)wt|wt(mec|int)\w+|(?P<maybe>(.*[ _.])?(weights?|wt)|w)"
)


def missing_codes(sample: Sample) -> Finding:
    """Look for values that stand apart at either end of a column."""
    raw = sample.table.raw
    assert raw is not None
    ends = np.column_stack([np.fmin.reduce(raw), np.fmax.reduce(raw)])
    is_tied = ((sample.raw[:, :, None] == ends).sum(axis=0) > 2).any(axis=1)
    places: dict[float, set[int]] = defaultdict(set)
    for column in np.flatnonzero(~sample.is_coded).tolist():
        if is_tied[column] or any(map(_is_usual, ends[column])):
            for code in _codes(sample.raw[:, column], ends[column]):
                places[code].add(column)
    for code, column in _off_a_shared_scale(sample, raw, ends):
        places[code].add(column)
    if not places:
        return Finding(OK, 0)
    found = {code: sorted(places[code]) for code in sorted(places)}
    cells = np.zeros(raw.shape, bool)
    for code, columns in found.items():
        cells[:, columns] |= raw[:, columns] == code
    where = joined(f"{code:.12g} in {some_columns(sample.names[found[code]])}" for code in found)
    text = f"Values far from all others look like missing codes ({counted(cells.sum(), 'cell')})"
    words, cure = blanking(raw, cells, sample.names)
    rest = sample.blanked(cells[sample.rows], cells.any(axis=0))
    return Finding(VIOLATED, cells.sum(), f"{text}: {where}", words, cure, rest=rest)


def blanking(raw: np.ndarray, cells: np.ndarray, names: np.ndarray) -> tuple[str, Cure]:
    """Advise to blank the cells of a mask: by value in all columns, unless it is true in some."""
    codes, columns = np.unique(raw[cells]), np.flatnonzero(cells.any(axis=0))
    if len(codes) <= 4 and np.isin(raw, codes).sum() == cells.sum():
        cure = Cure(na_values=_spelt(codes))
    else:
        cure = Cure(na_values={names[k]: _spelt(np.unique(raw[cells[:, k], k])) for k in columns})
    named = cure if len(str(cure)) < 80 else Cure(na_values=...)
    return worded(f"blank them (NaN), as {named} does in reading a file", f"pass {named}"), cure


def _spelt(codes: np.ndarray) -> Any:
    plain = [int(code) if code.is_integer() else code for code in codes.tolist()]
    return plain[0] if len(plain) == 1 else plain


def _is_usual(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(f"{value:.12g}"))


def _off_a_shared_scale(sample: Sample, raw: np.ndarray, ends: np.ndarray) -> Iterator[tuple]:
    """Give each code, however rare, with its column, where items share a scale that it lies off."""
    is_item = sample.is_whole & (np.median(np.abs(np.nan_to_num(sample.raw[:50])), axis=0) < 12)
    scales: dict[tuple[float, ...], dict[int, Any]] = defaultdict(dict)
    for column in np.flatnonzero(is_item & ~sample.is_coded).tolist():
        values, counts = np.unique(sample.raw[sample.every(5000), column], return_counts=True)
        runs = np.cumsum(np.diff(values, prepend=values[0] - 1) != 1)
        on_scale = np.flatnonzero(runs == np.bincount(runs, counts * ~np.isnan(values)).argmax())
        if 2 <= len(on_scale) <= LONGEST_SCALE:
            scales[tuple(values[on_scale[[0, -1]]])][column] = counts[on_scale[[0, -1]]].min()
    for (low, high), items in scales.items():
        # Counts thin out towards their end, and a scale stops.
        if len(items) < 3 or np.median(list(items.values())) < 8:
            continue
        # An item whose last answer nobody chose is on the scale too.
        for item in [*items, *scales.get((low, high - 1), ()), *scales.get((low + 1, high), ())]:
            if ends[item, 0] < low - 1 or ends[item, 1] > high + 1:
                off = np.unique(raw[(raw[:, item] < low) | (raw[:, item] > high), item]).tolist()
                if all(code == 7 or _is_usual(code) for code in off):
                    yield from ((code, item) for code in off)


def _codes(column: np.ndarray, ends: np.ndarray) -> list[float]:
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
    if len(values) < 3 or steps[-4:].max() < 2 * steps.min():
        return 0
    for n_codes in range(min(4, len(values) - 2), 0, -1):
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


def identifiers(sample: Sample) -> Finding:
    """Find the columns that describe a row and measure nothing: IDs, a weight, or dummies."""
    found = []
    for test in (_ids, _weight, _dummies):
        if len(sample.columns) > 1 and (each := test(sample)):
            found.append(each)
            sample = each.rest or sample
    if not found:
        return Finding(OK, 0)
    *first, last = found
    text = "".join(f"{each.text}; {each.cure}. " for each in first) + last.text
    cure, n_found = reduce(or_, (each.arguments for each in found)), sum(f.statistic for f in found)
    return last._replace(statistic=n_found, text=text, words=last.cure, arguments=cure)


def _weight(sample: Sample) -> Finding | None:
    """A bare "weight" may be a body's, which is not near 1 and varies less than a survey's."""
    for column, (name, values) in enumerate(zip(sample.names, sample.raw.T, strict=True)):
        if (named := _WEIGHT.fullmatch(str(name))) and not (values < 0).any():
            mean = np.nanmean(values)
            is_spread = np.nanstd(values) > 0.4 * mean and name != "w"
            if not named["maybe"] or abs(mean - 1) < 0.1 or is_spread:
                cure, text = Cure(weights=name), f"{shown(name)} looks like a survey's weight"
                words = f"pass {cure}, or rename it if it is a measurement"
                return Finding(VIOLATED, 1, text, words, cure, rest=sample.without([column]))
    return None


def _dummies(sample: Sample) -> Finding | None:
    """Find three or more columns of 0 and 1 of which no row has two, though chance would."""
    ones = np.nan_to_num(sample.raw)
    binary = np.flatnonzero(((ones == 0) | (ones == 1)).all(axis=0) & ones.any(axis=0))
    ones, seen = ones[:, binary], 1.0 * ~np.isnan(sample.raw[:, binary])
    is_apart, shown_beside = 1.0 * (ones.T @ ones == 0), ones.T @ seen
    is_clear = is_apart * (shown_beside * shown_beside.T > 10 * seen.T @ seen)
    # A rare level shows nothing by itself, but lies apart from both columns of a clear pair.
    is_dummy = (is_apart @ is_clear * is_apart).any(axis=1)
    if is_dummy.sum() < 3:
        return None
    names = list(sample.names[binary[is_dummy]])
    # One of a full set is the reference, which the others determine.
    is_full = np.ptp(ones[:, is_dummy].sum(axis=1)) == 0
    cure = Cure(covariates=names[1:], exclude=names[:1]) if is_full else Cure(covariates=names)
    text = f"No row has a 1 in two of {listed(names)}, which look like the dummies of one category"
    rest = sample.without(binary[is_dummy].tolist())
    return Finding(VIOLATED, len(names), text, arguments=cure, rest=rest)


def _ids(sample: Sample) -> Finding | None:
    """Find columns of IDs by their name, or by how their values repeat; and long format."""
    assert sample.table.raw is not None
    repeated, single, names = {}, [], sample.names
    for column in np.flatnonzero(sample.is_whole).tolist():
        is_named = bool(_NAME.fullmatch(str(names[column])))
        values = (sample.table.raw if is_named else sample.raw)[:, column]
        seen = values[~np.isnan(values)]
        _, codes, counts = np.unique(seen, return_inverse=True, return_counts=True)
        # Each value's rows lie together, or are as many as the others'. A name alone may mislead:
        # "group_id" may well be a rating of identification with a group.
        n_changes, k = np.count_nonzero(np.diff(codes)), len(counts)
        if k < 3 or _TIME_NAME.fullmatch(str(names[column])):
            continue
        is_usual = counts == np.median(counts)
        is_even = is_usual.mean() > 0.8 and counts[is_usual].sum() > 0.8 * len(codes)
        is_laid_out = n_changes == k - 1 or (is_even and (is_named or np.median(counts) > 1))
        if not (is_laid_out or (is_named and k > LONGEST_SCALE)):
            continue
        # The numbers of those who took part rise mostly by 1. With lags they may be the time.
        if not sample.design.lags and len(steps := np.diff(values)) >= 30:
            is_named |= bool((steps > 0).all() and 0.4 < np.mean(steps == 1) < 1)
        if len(codes) < 1.3 * k or sample.design.subjects:
            single += [column] if is_named else []
        elif is_named or _acts_as_subject(sample, column, codes, counts):
            # Where both are regular, a subject's rows lie together, and a day's do not.
            repeated[column] = (is_named, -n_changes // k)
    found, cure = single, Cure(exclude=list(names[single])) if single else Cure()
    if repeated:
        best = max(repeated, key=repeated.__getitem__)
        found, cure = [best, *single], Cure(subject=names[best]) | cure
        sample = replace(sample, subject=np.unique(sample.raw[:, best], return_inverse=True)[1])
    rest = sample.without(found)
    if pivot := _long_format(rest, cure.get("subject", sample.design.subject_name)):
        return pivot
    text = f"The numbers in {columns_named(names[found])} look like IDs, not measurements"
    text += ", and the rows like repeated measures" * bool(repeated)
    return Finding(VIOLATED, len(found), text, "", cure, rest=rest) if found else None


def _acts_as_subject(sample: Sample, column: int, codes: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the other columns have a level of their own at each value."""
    n, k, seen = len(codes), len(counts), ~np.isnan(sample.raw[:, column])
    if k < 5:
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
    is_beyond_chance = np.log1p(max(excess, 0)) > finding.alarm_z() * error
    # Subjects must also account for 5% of the other columns' variance.
    return bool(is_beyond_chance and excess / (excess + n / k) > 0.05)


def _long_format(sample: Sample, subject_name: Hashable) -> Finding | None:
    """Find a table with one answer a row, beside the subject and the number of the item."""
    times = [name for name in sample.names if _TIME_NAME.fullmatch(str(name))]
    others = [name for name in sample.names if name not in times]
    if len(others) != 2 or len(times) > 2 or not sample.subject.any():
        return None
    frame = pd.DataFrame(sample.raw, columns=sample.names)
    for item, answer in permutations(others):
        items = frame.groupby([sample.subject, *(frame[name] for name in times)])[item]
        sizes, fewest = items.size(), max(1.5, 0.6 * frame[item].nunique())
        if (sizes == items.nunique()).all() and len(sizes) > 4 and sizes.mean() > fewest:
            index = [subject_name, *times] if times else subject_name
            edit = f".pivot(index={index!r}, columns={item!r}, values={answer!r})"
            text = f"The table is in long format, with one {shown(answer)} a row"
            words = f"pivot it, so that each {shown(item)} is a column{worded(f': data{edit}', '')}"
            return Finding(VIOLATED, 1, text, words, edit=edit, rest=sample.without(slice(None)))
    return None


def time_columns(sample: Sample) -> Finding:
    """Find them by their name, or by how they count. They must tell a subject's rows apart."""
    lags, order = sample.design.lags, np.argsort(sample.subject, kind="stable")
    follows, ranks = np.diff(sample.subject[order]) == 0, {}
    named = [_TIME_NAME.fullmatch(str(name)) for name in sample.names]
    for column in np.flatnonzero(~sample.is_coded).tolist():
        if (name := named[column]) or lags or sample.subject.any():
            steps = np.diff(values := sample.raw[order, column])[follows]
            if _counts(steps) or (name and (lags or _is_regular(values, steps))):
                word = _TIME_WORDS.split("|").index(name[1].lower()) if name else 0
                ranks[column] = (word, np.count_nonzero(steps))
    are_named = all(named[column] for column in ranks)
    found = sorted(ranks, key=lambda column: ranks[column][0 if are_named else 1])
    keys = pd.DataFrame(sample.raw[:, found]).assign(subject=sample.subject).dropna()
    is_key = [keys.duplicated(["subject", *range(n + 1)]).mean() < 0.02 for n in range(len(found))]
    if not any(is_key):
        return Finding(OK, 0)
    names = list(sample.names[found])
    n_needed = 0 if sample.design.clock else is_key.index(True) + 1
    cure = Cure(time=names[:n_needed] if n_needed > 1 else names[0]) if n_needed else Cure()
    cure |= Cure(exclude=names[n_needed:]) if names[n_needed:] else Cure()
    text = f"The numbers in {columns_named(names)} look like times, not measurements"
    return Finding(VIOLATED, len(found), text, arguments=cure, rest=sample.without(found))


def _counts(steps: np.ndarray) -> bool:
    """Whether most changes are one and the same step. Ratings rise about as often as they fall."""
    moves = steps[:2000][np.abs(steps[:2000]) > 0]
    n = len(moves)
    return n >= 20 and bool(np.mean(np.isclose(moves, np.median(moves))) > 0.5 + 1 / np.sqrt(n))


def _is_regular(values: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the values only rise, only fall, or are whole numbers that leave few out."""
    seen = np.unique(values[~np.isnan(values)])
    is_grid = (seen == seen.round()).all() and len(seen) > 0.8 * (np.ptp(seen) if len(seen) else 1)
    return bool(is_grid or not (steps > 0).any() or not (steps < 0).any())


def copies(sample: Sample) -> Finding:
    """Bring rows that agree on a few columns together, and compare each with its neighbour."""
    raw, (n, p) = sample.table.raw, (sample.table.n, len(sample.columns))
    assert raw is not None
    columns = np.arange(0, p, p // 30 + 1)
    entropy = -np.log(_frequencies(sample.raw[sample.every(300), columns])).mean(axis=0)
    ranked = np.argsort(-entropy)
    key = ranked[: np.searchsorted(entropy[ranked].cumsum(), min(np.log(n), 6)) + 1]
    code = _hashed(raw[:, sample.columns[columns[key]]])
    # Rows are chosen by their values, so that a long table's copies are chosen together.
    rows = np.flatnonzero(code <= np.uint64((2**64 - 1) // (n // 1500 + 1)))[:6000]
    values = raw[rows[:, None], sample.columns[columns]]
    order = np.lexsort((_hashed(values), code[rows]))
    values, is_tied = values[order], np.diff(code[rows][order]) == 0
    if is_tied.sum() < 5:
        return Finding(OK, 1)

    # A copy keeps most cells. Stacked imputations differ where a cell was missing.
    kept = 0.85
    chance = _frequencies(values).clip(max=kept)[1:]
    is_same, is_seen = values[1:] == values[:-1], ~np.isnan(values[1:] + values[:-1])
    odds = np.where(is_same, kept / chance, (1 - kept) / (1 - chance))
    # Correlated columns agree together more often than independent ones.
    shrunk = sample.correlation[np.ix_(columns, columns)] / (1 + p / len(sample.raw))
    np.fill_diagonal(shrunk, 1)
    needed = np.log(n) + 4 - np.linalg.slogdet(shrunk)[1] / 2
    is_copy = is_tied & (np.log(odds, where=is_seen, out=np.zeros(odds.shape)).sum(axis=1) > needed)
    sizes = np.bincount(np.cumsum(np.append(False, ~is_copy))).clip(max=10)
    factor, n_sets = (sizes**2).sum() / sizes.sum(), np.count_nonzero(sizes > 1)
    if factor <= min(finding.inflation_limit(p), 1.5) or n_sets < max(5, 0.05 * len(sizes)):
        return Finding(OK, factor)
    # A subject or a lag would absorb the copies, so nothing is left for the other checks.
    rest = sample.without(slice(None))
    share = f"About {is_copy.sum() / len(values):.0%} of the rows"
    if np.mean((is_same | ~is_seen)[is_copy].all(axis=1)) > 0.98:
        text = f"{share} repeat another row, and each counts as new evidence"
        words = "keep each row once" + worded(", with data.drop_duplicates()", " in the file")
        return Finding(VIOLATED, factor, text, words, edit=".drop_duplicates()", rest=rest)
    text = f"{share} repeat another in most cells, as stacked imputations do"
    words = (
        "keep one row a case and leave its gaps empty, since the fit imputes them itself. If they "
        "are repeated measures, drop the columns that never change within a subject"
    )
    return Finding(VIOLATED, factor, text, words, rest=rest)


def _frequencies(values: np.ndarray) -> np.ndarray:
    """For each cell, about the chance that an unrelated row has its value; 1 where unknown."""
    frame = pd.DataFrame(values)
    n_others = frame.rank(method="max") - frame.rank(method="min")
    return (n_others.clip(lower=1) / frame.count()).fillna(1).to_numpy()


def _hashed(values: np.ndarray) -> np.ndarray:
    return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()
