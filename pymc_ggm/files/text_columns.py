"""What to tell a user whose table has columns without numbers."""

import re
from collections.abc import Mapping
from itertools import permutations

import pandas as pd

from pymc_ggm.data.messages import MOST_LISTED, Cure, columns_named, listed, shown, worded
from pymc_ggm.data.times import holds_dates
from pymc_ggm.files.advice import Doubt, Option
from pymc_ggm.files.answers import MOST_LEVELS, levels_option
from pymc_ggm.files.cells import STARS, Cell
from pymc_ggm.files.labels import heads_row_names, heads_variables, series_advice
from pymc_ggm.files.request import Request

_ITEM = re.compile(r"(item|question|variable|measure|key|name)([ _.]?(id|name))?", re.IGNORECASE)
_VALUE = re.compile(r"value|answer|response|score|rating|resp", re.IGNORECASE)
_MOST_LONG_COLUMNS = 8


def text_error(examples: Mapping[str, Cell], cells: pd.DataFrame, request: Request) -> Doubt:
    """The error for columns without numbers, each with an example. `cells` is the table as text."""
    found = (
        f"there are no numbers in {columns_named(examples)}, but text or dates such as "
        f"{listed(examples.values())}."
    )
    names = list(examples)
    these = names if len(names) > 1 else names[0]
    if any(STARS.search(str(cell)) for cell in examples.values()):
        return Doubt(
            f"{found} If this is a printed matrix, give each variable one row and one column, in "
            "the same order, even if they are blank."
        )
    if request.needs_row_names:
        return Doubt(
            found, Option("Leave out what is no observation with {}.", Cure(exclude=these))
        )
    if (roles := _long_format(cells, request)) and set(names) & {*roles[0], roles[1]}:
        return _long_format_error(*roles)
    if heads_variables(names[0]):
        return Doubt(found, Option("If the rows are the variables, pass {}.", Cure(transpose=True)))

    words = {name: _words(cells[name], name, request) for name in names}
    scale = levels_option(words)
    if len(names) > MOST_LISTED:
        choice = f"Save the answers as numbers, or choose some with {Cure(columns=...)}."
        return Doubt(found, scale) if scale else Doubt(f"{found} {choice}")
    options = [
        Option("Leave out what is no variable with {}.", Cure(exclude=these)),
        Option("Keep a group, a subject or a covariate with {}.", Cure(labels=these)),
    ]
    if times := [name for name in names if holds_dates(pd.Series(words[name], dtype=object))]:
        # Without its times, a series whose rows are out of order would be read as it lies.
        sentence = series_advice(times if len(times) > 1 else times[0])
        options.insert(0, Option(sentence, Cure(labels=these)))
        scale = levels_option({name: words[name] for name in names if name not in times})
    if scale is None:
        return Doubt(found, *options)
    every = [word for own in words.values() for word in own]
    is_shared = len(set(every)) < len(every)
    return Doubt(found, *([scale, *options] if is_shared else [*options, scale]))


def _words(column: pd.Series, name: str, request: Request) -> list[Cell]:
    spelling = request.spelling(name)
    distinct = column.unique()[: 3 * MOST_LEVELS]
    return [cell for cell in distinct if not spelling.is_missing_among_words(cell)]


def _long_format(cells: pd.DataFrame, request: Request) -> tuple[list[str], str, str] | None:
    """The columns of the observation, the variable and the value, if a row holds one value."""
    if cells.shape[1] > _MOST_LONG_COLUMNS:
        return None
    counts = cells.nunique()
    repeated = [name for name in cells if 1 < counts[name] < len(cells)]
    items = [name for name in repeated if name not in request.labels]
    item = next(filter(_ITEM.fullmatch, items), None)
    value = next(filter(_VALUE.fullmatch, cells), None)
    if item and value and (rest := [name for name in cells if name not in (item, value)]):
        keys = (rest[:n] for n in range(1, len(rest) + 1))
        return (
            next((key for key in keys if not cells.duplicated([*key, item]).any()), rest),
            item,
            value,
        )

    # Without such names: two columns cross, and only one other varies within the first.
    pairs = sorted(
        permutations(repeated, 2), key=lambda p: (not heads_row_names(p[0]), -counts[p[0]])
    )
    for row, item in pairs:
        is_item = item in items and not heads_row_names(item)
        is_crossed = len(cells) >= 0.75 * counts[row] * counts[item]
        if is_item and is_crossed and not cells.duplicated([row, item]).any():
            varies = cells.groupby(row).nunique().max() > 1
            if len(values := varies.index[varies].drop(item)) == 1:
                return [row], item, values[0]
    return None


def _long_format_error(rows: list[str], item: str, value: str) -> Doubt:
    found = (
        f"the table seems to be in long format: each row has one {shown(value)}, of one "
        f"{shown(item)}. Pivot it, so that each {shown(item)} has a column and each "
        f"{' and '.join(map(shown, rows))} a row."
    )
    pivot = Cure(index=rows if len(rows) > 1 else rows[0], columns=item, values=value)
    if not (sentence := worded(f"To do so, read it with {{}}, and call .pivot({pivot}).", "")):
        return Doubt(found)
    return Doubt(found, Option(sentence, Cure(labels=[*rows, item])))
