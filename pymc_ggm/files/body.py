"""Read the rows below the header into a frame, or say which line prevents it."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pandas as pd

from pymc_ggm.data.messages import columns_named, counted, listed, shown, warn_about_data
from pymc_ggm.files.cells import Cell, Row, Spelling, is_number, parse_number, parse_plain
from pymc_ggm.files.layout import SURVEYED_ROWS, Layout

_SUMMARY = re.compile(r"(grand )?(totals?|sums?|means?|averages?):?", re.IGNORECASE)


def data_rows(rows: Iterable[Row], layout: Layout) -> Iterator[Row]:
    """The rows from the first line of data on."""
    return (row for row in rows if row.line >= layout.first_line)


def read_body(
    rows: Iterable[Row], layout: Layout, chosen: list[int], decimal: str, spelling: Spelling
) -> pd.DataFrame:
    """The `chosen` columns as floats, labelled by the row names if there are any."""
    _refuse_text_columns(
        list(islice(data_rows(rows, layout), SURVEYED_ROWS)), layout, chosen, spelling
    )
    unnamed = [
        column
        for column, name in enumerate(layout.names)
        if not name and column != layout.label_column
    ]
    numbers, lines, labels = [], [], []
    for row in _without_notes(data_rows(rows, layout), layout, spelling):
        cells = _fitted(row, layout, unnamed)
        values = [cells[column] for column in chosen]
        parsed = parse_plain(values, decimal) or [
            _value(cells[column], row.line, layout.names[column], decimal, spelling)
            for column in chosen
        ]
        numbers.append(np.array(parsed))
        lines.append(row.line)
        labels.append(cells[layout.label_column or 0])
    if not numbers:
        raise ValueError("the file has no rows of numbers.")

    table = np.array(numbers)
    table[np.isin(table, spelling.codes)] = np.nan
    names = [layout.names[column] for column in chosen]
    for position, column in np.argwhere(np.isinf(table))[:1]:
        raise ValueError(f"line {lines[position]}, column {shown(names[column])} is infinite.")
    kept = _observations(table, lines, labels)
    index = None
    if layout.label_column is not None:
        index = _row_names([labels[position] for position in kept], layout)
    return pd.DataFrame(table[kept], columns=names, index=index, copy=False)


def _refuse_text_columns(
    rows: list[Row], layout: Layout, chosen: list[int], spelling: Spelling
) -> None:
    examples = {}
    for column in chosen:
        cells = [row.cells[column] for row in rows if len(row.cells) == layout.width]
        words = [] if any(map(is_number, cells)) else list(filter(spelling.is_text, cells))
        if words:
            examples[layout.names[column]] = words[0]
    if examples:
        raise ValueError(
            f"there are no numbers in {columns_named(examples)}, but text or dates such as "
            f"{listed(examples.values())}. Leave out what is no variable, such as with "
            f"exclude={shown(next(iter(examples)))}."
        )


def _without_notes(rows: Iterable[Row], layout: Layout, spelling: Spelling) -> Iterator[Row]:
    """Drop the lines of prose at the end. In the middle they may part two tables, so they stay."""
    notes: list[Row] = []
    for row in rows:
        first = row.cells[0]
        is_prose = len(row.cells) != layout.width or all(cell == "" for cell in row.cells[1:])
        if is_prose and spelling.is_text(first) and not _has_several_numbers(row):
            notes.append(row)
        else:
            yield from (note for note in notes if not str(note.cells[0]).startswith("#"))
            notes.clear()
            yield row
    if notes := [note for note in notes if note.cells[0] != "```"]:
        warn_about_data(
            f"Skipped {counted(len(notes), 'line')} of text below the table, from line "
            f"{notes[0].line} ({shown(notes[0].cells[0])})."
        )


def _has_several_numbers(row: Row) -> bool:
    return sum(map(is_number, row.cells)) > 1


def _fitted(row: Row, layout: Layout, unnamed: list[int]) -> list[Cell]:
    """The row's cells, once it is clear that each lies under its own name."""
    cells, needed = row.cells, len(layout.names)
    while not layout.names[needed - 1]:
        needed -= 1
    if len(cells) < needed or any(cell != "" for cell in cells[len(layout.names) :]):
        raise ValueError(
            f"line {row.line} has {counted(len(cells), 'field')} ({listed(cells)}), but the table "
            f"has {needed}. Look for a lost or stray separator, or an unquoted comma in a number."
        )
    for column in unnamed:
        if column < len(cells) and cells[column] != "":
            raise ValueError(
                f"line {row.line} has {shown(cells[column])} in field {column + 1}, which has no "
                "name in the header. Name that column, or look for a stray separator."
            )
    return cells


def _value(cell: Cell, line: int, name: str, decimal: str, spelling: Spelling) -> float:
    if spelling.is_missing(cell):
        return math.nan
    if (number := parse_number(cell, decimal)) is not None:
        return number
    place = f"line {line}, column {shown(name)} has {shown(cell)}"
    if is_number(cell):
        raise ValueError(f"{place}, but the file's decimal mark is {decimal!r}. Use one mark only.")
    if re.search(r"\d", str(cell)) and not str(cell).startswith("#"):
        raise ValueError(f"{place}, which is not a plain number such as -12{decimal}5. Correct it.")
    raise ValueError(
        f"{place}, which is not a number. Correct it, or pass na_values={shown(cell)} if it means "
        "missing."
    )


def _observations(table: np.ndarray, lines: list[int], labels: list[Cell]) -> np.ndarray:
    """The positions of the rows that are neither void nor a summary of those above."""
    kept = np.flatnonzero(~np.isnan(table).all(axis=1))
    if not kept.size:
        raise ValueError("the chosen columns hold no numbers.")
    if void := sorted(set(lines) - {lines[position] for position in kept}):
        warn_about_data(f"Skipped {counted(len(void), 'line')} without any value: {listed(void)}.")
    while len(kept) > 3 and _is_summary(table[kept[-1]], table[kept[:-1]], labels[kept[-1]]):
        warn_about_data(f"Skipped line {lines[kept[-1]]}, a total or mean of the rows above it.")
        kept = kept[:-1]
    return kept


def _is_summary(row: np.ndarray, above: np.ndarray, label: Cell) -> bool:
    if _SUMMARY.fullmatch(str(label)):
        return True
    # Unlabelled, it must be beyond chance: the sum in every column, and far above any one value.
    sums = np.nansum(above, axis=0)
    return bool(
        np.allclose(row, sums, rtol=1e-6, atol=0) and (sums > 3 * np.fmax.reduce(above)).any()
    )


def _row_names(labels: list[Cell], layout: Layout) -> pd.Index:
    if not all(map(is_number, labels)):
        return pd.Index(list(map(str, labels)))
    numbers = [int(label) for label in labels if isinstance(label, str) and label.isdecimal()]
    if len(set(numbers)) < len(labels):
        raise ValueError(
            f"the first column has no name, but its values ({listed(labels)}) are not row names, "
            "which are text or distinct whole numbers. Name or delete it, or look for an unquoted "
            f"decimal comma from line {layout.first_line} on."
        )
    if numbers != sorted(numbers):
        warn_about_data(
            f"The first column has no name, so its values ({listed(numbers)}) were taken for row "
            "names. Name it if it is a variable."
        )
    return pd.Index(numbers)
