"""Why a column holds no numbers, and what the user can do about it."""

import re
from itertools import permutations

import pandas as pd

from pymc_ggm.data.messages import Cure, columns_named, listed, shown, worded
from pymc_ggm.data.times import holds_dates
from pymc_ggm.files.cells import Cell, as_cell, is_number, numbered
from pymc_ggm.files.layout import HEADS_ROWS, HEADS_VARIABLES
from pymc_ggm.files.matrix import STARS
from pymc_ggm.files.request import Request, Source, cells_of
from pymc_ggm.files.text import SURVEYED_ROWS

_MOST_LEVELS = 12
_ITEM = re.compile(r"(?i)(item|question|variable|measure|key|name)([ _.]?(id|name))?")
_VALUE = re.compile(r"(?i)value|answer|response|score|rating|resp")


def place(source: Source, row: int, name: str) -> str:
    """Where a cell is, as its user would find it."""
    where = f"line {source.frame.index[row]}" if source.decimal else f"row {row + 1}"
    return f"{where}, column {shown(name)}"


def why_not_numbers(source: Source, request: Request, chosen: dict, strangers: dict) -> str:
    """Name the columns of text, or else the first stray cell. `strangers` has each one's row."""
    start = source.frame.head(10**6 // len(chosen) + 1)
    cells = pd.DataFrame({name: cells_of(start[i]) for name, i in chosen.items()}, dtype=object)
    examples = {n: as_cell(source.frame[chosen[n]].iloc[row]) for n, row in strangers.items()}
    texts = {}
    for name, example in examples.items():
        top, spelling = cells[name][:SURVEYED_ROWS], request.spelling(name)
        is_scale = 2 * sum(map(bool, map(numbered, top))) > sum(map(spelling.is_text, top))
        if not (is_scale or any(is_number(c) or spelling.level(c) is not None for c in top)):
            texts[name] = example
    if texts:
        return _text_advice(texts, cells, request)
    name = min(strangers, key=strangers.__getitem__)
    cell, spelling, mark = examples[name], request.spelling(name), source.decimal or "."
    found = f"{place(source, strangers[name], name)} has {shown(cell)}"
    has_digit = re.search(r"\d", str(cell))
    as_missing = f"Pass {request.adding('na_values', [cell])} if it means missing."
    if spelling.level(cell) is not None:
        return f"{found} among numbers that are not levels. List those too, in their order."
    if spelling.must_fit or (spelling.levels and not has_digit):
        fits = "not" if spelling.must_fit else "neither a number nor"
        return f"{found}, which is {fits} among the levels {listed(spelling.levels)}. {as_missing}"
    if is_number(cell):
        return f"{found}, but the file's decimal mark is {mark!r}. Use one mark only."
    if str(cell)[0] in "<≤>≥" and is_number(str(cell)[1:].lstrip("=")):
        return (
            f"{found}, a limit of detection. Replace such cells by one number beyond the limit, "
            f"and fit with {Cure(family='copula')}, which reads only their order."
        )
    if has_digit and not str(cell).startswith("#"):
        drop = f"or pass {request.adding('exclude', [name])} if the column is no variable"
        return f"{found}, which is not a plain number such as -12{mark}5. Correct it, {drop}."
    return f"{found}, which is not a number. Correct it. {as_missing}"


def _text_advice(examples: dict[str, Cell], cells: pd.DataFrame, request: Request) -> str:
    """The error for columns without numbers, each with an example. `cells` is the table as text."""
    names = list(examples)
    found = f"there are no numbers in {columns_named(names)}, but text or dates such as "
    found += f"{listed(list(examples.values())[:2])}."
    if any(STARS.search(str(cell)) for cell in examples.values()):
        return (
            f"{found} If this is a printed matrix, give each variable one row and one column, in "
            "the same order, even if they are blank."
        )
    if request.transpose:
        return f"{found} Leave out what is no observation with {request.adding('exclude', names)}."
    if (roles := _long_format(cells, request)) and set(names) & {*roles[0], roles[1]}:
        rows, item, value = roles
        pivot = Cure(index=rows if len(rows) > 1 else rows[0], columns=item, values=value)
        how = f" To do so, read it with {request.adding('labels', [*rows, item])}, and call "
        return (
            f"the table seems to be in long format: each row has one {shown(value)}, of one "
            f"{shown(item)}. Pivot it, so that each {shown(item)} has a column and each "
            f"{' and '.join(map(shown, rows))} a row." + worded(f"{how}.pivot({pivot}).", "")
        )
    if HEADS_VARIABLES.fullmatch(names[0]):
        return f"{found} If the rows are the variables, pass {Cure(transpose=True)}."
    gap = request.any_spelling().is_missing
    words = {n: [str(c) for c in cells[n].unique()[:40] if not gap(c, True)] for n in names}
    if dates := [name for name in names if holds_dates(pd.Series(words[name], dtype=object))]:
        # Without its times, a series whose rows are out of order would be read as it lies. The
        # best column has the fewest gaps and the finest steps. A bare date needs its hour.
        hours = [name for name in names if re.match(r"\d\d?:\d\d", str(examples[name]))]
        rank = {n: (cells[n].map(gap).sum(), -cells[n].nunique()) for n in dates + hours}
        time = [min(dates, key=rank.__getitem__)]
        time += sorted(hours, key=rank.__getitem__)[: ":" not in str(examples[time[0]])]
        series = series_advice(time, [name for name in rank if name not in time], request)
        return f"{found} {series} If the order does not matter, exclude {listed(time)} instead."
    every = [word for name in names if len(words[name]) <= _MOST_LEVELS for word in words[name]]
    answers, scale = list({word.lower(): word for word in every}.values()), ""
    if len(answers) > 1:
        # The order is not guessed, since a wrong one would pass unseen.
        scale = (
            f"If they are answers on a scale, pass {Cure(levels=[...])} with its words from the "
            f"lowest to the highest, for all columns or by column. The file has {listed(answers)}."
        )
    if len(names) > 8 or not set(cells) - {*names, *request.labels}:
        choice = f"Save the answers as numbers, or choose some with {Cure(columns=...)}."
        return f"{found} {scale or choice}"
    advice = [scale, keep_or_drop(names, request)][:: 1 if len(set(every)) < len(every) else -1]
    return " ".join(filter(None, [found, *advice]))


def keep_or_drop(names: list[str], request: Request) -> str:
    """The two things to do with columns of text."""
    return (
        f"Leave out what is no variable with {request.adding('exclude', names)}. Keep a group, a "
        f"subject or a covariate with {request.adding('labels', names)}."
    )


def series_advice(time: list[str], spare: list[str], request: Request) -> str:
    """How to order the rows by `time`, and leave out the `spare` columns of times."""
    by_time = Cure(time=time if len(time) > 1 else time[0])
    drop = f" and {request.adding('exclude', spare)}" if spare else ""
    steps = f"read with {request.adding('labels', time)}{drop}, and pass {by_time} to fit"
    return f"For a series in time, {worded(steps, f'pass {by_time}{drop}')}."


def _long_format(cells: pd.DataFrame, request: Request) -> tuple[list[str], str, str] | None:
    """The columns of the observation, the variable and the value, if a row holds one value."""
    if cells.shape[1] > 8:
        return None
    counts = cells.nunique()
    repeated = [name for name in cells if 1 < counts[name] < len(cells)]
    items = [name for name in repeated if name not in request.labels]
    item = next(filter(_ITEM.fullmatch, items), None)
    value = next(filter(_VALUE.fullmatch, cells), None)
    if item and value and (rest := [name for name in cells if name not in (item, value)]):
        keys = (rest[:n] for n in range(1, len(rest)))
        return next((k for k in keys if not cells.duplicated([*k, item]).any()), rest), item, value
    # Without such names: two columns cross, and only one other varies within the first.
    repeated.sort(key=lambda name: (not HEADS_ROWS.fullmatch(name), -counts[name]))
    for row, item in permutations(repeated, 2):
        is_item = item in items and not HEADS_ROWS.fullmatch(item)
        is_crossed = len(cells) >= 0.75 * counts[row] * counts[item]
        if is_item and is_crossed and not cells.duplicated([row, item]).any():
            varies = cells.groupby(row).nunique().max() > 1
            if len(values := varies.index[varies].drop(item)) == 1:
                return [row], item, values[0]
    return None
