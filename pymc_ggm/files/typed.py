"""From columns that have types and value labels to the frame that `read_table` returns."""

from decimal import Decimal
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.design import is_ordered
from pymc_ggm.data.frames import label_text, refuse_infinity
from pymc_ggm.data.messages import shown
from pymc_ggm.files import answers, labels, qualtrics
from pymc_ggm.files.answers import Meanings
from pymc_ggm.files.cells import Cell, Spelling, as_cell, parse_number
from pymc_ggm.files.request import Request
from pymc_ggm.files.stored import Stored
from pymc_ggm.files.text_columns import text_error
from pymc_ggm.files.transposed import before_transposing, transposed

_SURVEYED_ROWS, _COMPARED_COLUMNS, _ADVISING_CELLS = 200, 20, 1_000_000


def read_stored(stored: Stored, request: Request, transpose: bool) -> pd.DataFrame:
    """The requested columns as floats, but for those kept as labels."""
    frame = stored.frame.rename(columns=label_text)
    if frame.empty:
        raise ValueError("the file has no rows, or no columns.")
    if not transpose:
        return _columns(frame, stored.value_labels, request)
    header = list(frame.columns)
    frame = _columns(frame, {}, before_transposing(request, header))
    is_kept = frame.index.isin(request.labels)
    kept = {
        name: dict(zip(row.index, _cells(row), strict=True))
        for name, row in frame[is_kept].iterrows()
    }
    return transposed(frame[~is_kept] if kept else frame, header, request, kept)


def _columns(
    frame: pd.DataFrame, value_labels: dict[str, dict[Any, str]], request: Request
) -> pd.DataFrame:
    header = list(frame.columns)
    aside = []
    if header[:2] == ["StartDate", "EndDate"]:
        aside = qualtrics.set_aside(header, request)
        if header.count("Status") == 1:
            frame = frame[qualtrics.are_responses(_cells(frame["Status"]), request)]
            frame = frame.reset_index(drop=True)
    first, *others = (
        _cells(column) for _, column in frame.iloc[:_SURVEYED_ROWS, :_COMPARED_COLUMNS].items()
    )
    has_row_names = (
        isinstance(frame.index, pd.RangeIndex)
        and not (aside or is_ordered(frame.iloc[:, 0]))
        and labels.are_row_names(header[0], first, set(chain(*others)), request)
    )
    order = [header[i] for i in request.choose(header, header[:1] if has_row_names else aside)]
    names = [name for name in order if name not in request.labels]

    table, examples, meanings = np.empty((len(frame), len(names)), order="F"), {}, {}
    for position, (name, spelling) in enumerate(zip(names, request.spellings(names), strict=True)):
        column = _without_gaps(frame[name], value_labels.get(name, {}), spelling)
        table[:, position], found, stranger = _numbers(column, spelling)
        if stranger is not None:
            examples[name] = as_cell(stranger)
        if found := found or value_labels.get(name, {}):
            meanings[name] = found
    if examples:
        for name, cell in examples.items():
            if (spelling := request.spelling(name)).has_own_levels or any(
                spelling.level(each) is not None for each in _cells(frame[name][:_SURVEYED_ROWS])
            ):
                raise answers.level_error(f"column {shown(name)} has {shown(cell)}", cell, spelling)
        start = frame[order].head(_ADVISING_CELLS // len(order) + 1)
        cells = pd.DataFrame({name: _cells(start[name]) for name in order}, dtype=object)
        raise text_error(examples, cells, request)
    refuse_infinity(table, tuple(names), "the file")

    index = frame.index
    if has_row_names:
        index = labels.row_names(header[0], _cells(frame.iloc[:, 0]), names, request)
    if not request.needs_row_names and header[0] not in request.labels:
        labels.hint_at_transposing(header[0], first, names)
    result = pd.DataFrame(table, columns=names, index=index, copy=False)
    kept = {
        name: _kept(frame[name], value_labels.get(name, {}), request.spelling(name))
        for name in request.labels
    }
    return answers.with_meanings(labels.with_kept_columns(result, kept, order), meanings)


def _cells(column: pd.Series) -> list[Cell]:
    return ["" if gap else as_cell(cell) for cell, gap in zip(column, column.isna(), strict=True)]


def _without_gaps(column: pd.Series, meanings: dict[Any, str], spelling: Spelling) -> pd.Series:
    """Blank the cells that the user calls missing, by their own value or by its label."""
    if column.dtype == object and any(map(pd.api.types.is_list_like, column[:_SURVEYED_ROWS])):
        column = column.astype(str)
    if not spelling.own:
        return column
    named = [code for code, meaning in meanings.items() if spelling.names(code, meaning)]
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        codes = [*spelling.codes, *(code for code in named if not isinstance(code, str))]
        with np.errstate(over="ignore"):
            # In single precision, -99.9 is another number.
            if column.dtype.kind == "f" and np.array_equal(values, np.float32(values), True):
                codes = np.float32(codes).tolist()  # type: ignore[arg-type, assignment]
        return column.mask(np.isin(values, codes))
    for each in column.dropna().unique():
        cell = _as_cell(each)
        if spelling.names(parse_number(cell, "."), cell):
            named.append(each)
    return column.mask(column.isin(named))


def _as_cell(value: Any) -> Cell:
    return float(value) if isinstance(value, Decimal) else as_cell(value)


def _numbers(column: pd.Series, spelling: Spelling) -> tuple[np.ndarray, Meanings, Cell | None]:
    """The column's values, the meanings of its codes, and a cell that is no number if any."""
    if is_ordered(column) and not spelling.has_own_levels:
        codes = column.cat.codes.to_numpy()
        return np.where(codes < 0, np.nan, codes), dict(enumerate(column.cat.categories)), None
    words: dict[Cell, np.ndarray] = {}
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        positions, distinct = pd.factorize(column)
        numbers = np.full(len(distinct) + 1, np.nan)
        for position, cell in enumerate(map(_as_cell, distinct)):
            # Stored as text, 1,234 may as well have a decimal comma.
            if (number := parse_number(cell, ".")) is not None and "," not in str(cell):
                numbers[position] = number
            elif spelling.is_missing(cell):
                continue
            elif answers.is_answer(cell, spelling) and len(words) < _SURVEYED_ROWS:
                words[cell] = words.get(cell, False) | (positions == position)
            else:
                return np.full(len(column), np.nan), {}, cell
        values = numbers[positions]
    return values, *answers.fill_in(values, words, spelling)


def _kept(column: pd.Series, meanings: dict[Any, str], spelling: Spelling) -> pd.Series:
    """A column of labels, by the meanings of its codes if each code that occurs has its own."""
    column = _without_gaps(
        column.astype(object) if column.dtype.kind in "iu" else column, meanings, spelling
    )
    seen = column.dropna().unique()
    if len({meanings[code] for code in seen if code in meanings}) == len(seen):
        column = column.map(meanings)
    # The codes that mean missing are gone, and a meaning that looks like one of them is none.
    return labels.kept_column(str(column.name), _cells(column), Spelling([], spelling.levels), ".")
