"""From columns that have types and value labels to the frame that `read_table` returns."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.frames import label_text, refuse_infinity
from pymc_ggm.data.levels import answer, is_ordered
from pymc_ggm.data.messages import joined, shown, warn_about_data
from pymc_ggm.files import labels, qualtrics
from pymc_ggm.files.cells import Cell, Spelling, as_cell, parse_number
from pymc_ggm.files.request import Request
from pymc_ggm.files.stored import Stored
from pymc_ggm.files.transposed import before_transposing, transposed

_NO_ANSWER = re.compile(
    r"missing|refus(ed|al)|(do not|don.?t) know|dk|n/?a|no (answer|response)|prefer not to .*"
    r"|not (applicable|answered|asked)",
    re.IGNORECASE,
)


def read_stored(stored: Stored, request: Request, transpose: bool) -> pd.DataFrame:
    """The requested columns as floats, but for those kept as labels."""
    frame = stored.frame.rename(columns=label_text)
    if not len(frame):
        raise ValueError("the file has no rows.")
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
    aside = qualtrics.set_aside(header, request) if header[:2] == ["StartDate", "EndDate"] else []
    first = _cells(frame.iloc[:200, 0])
    has_row_names = (
        isinstance(frame.index, pd.RangeIndex)
        and not (aside or is_ordered(frame.iloc[:, 0]))
        and labels.are_row_names(header[0], first, request)
    )
    order = [header[i] for i in request.choose(header, header[:1] if has_row_names else aside)]
    names = [name for name in order if name not in request.labels]

    table, examples, meanings = np.empty((len(frame), len(names)), order="F"), {}, {}
    for position, (name, spelling) in enumerate(zip(names, request.spellings(names), strict=True)):
        column = frame[name]
        table[:, position], stranger = _numbers(column, spelling)
        if stranger is not None:
            examples[name] = stranger
        if (
            found := dict(enumerate(column.cat.categories))
            if is_ordered(column)
            else value_labels.get(name)
        ):
            meanings[name] = found
            gaps = [code for code, label in found.items() if str(label).lower() in spelling.own]
            table[np.isin(table[:, position], gaps), position] = np.nan
    if examples:
        raise labels.text_error(examples, request)
    refuse_infinity(table, tuple(names), "the file")

    index = frame.index
    if has_row_names:
        index = labels.row_names(header[0], _cells(frame.iloc[:, 0]), names, request)
    if not request.needs_row_names and header[0] not in request.labels:
        labels.hint_at_transposing(header[0], first, names)
    result = pd.DataFrame(table, columns=names, index=index, copy=False)
    _warn_of_undeclared_gaps(result, meanings)
    kept = {
        name: _kept(frame[name], value_labels.get(name, {}), request.spelling(name))
        for name in request.labels
    }
    result = labels.with_kept_columns(result, kept, order)
    if meanings:
        result.attrs["value_labels"] = meanings
    return result


def _cells(column: pd.Series) -> list[Cell]:
    return ["" if gap else as_cell(cell) for cell, gap in zip(column, column.isna(), strict=True)]


def _numbers(column: pd.Series, spelling: Spelling) -> tuple[np.ndarray, Cell | None]:
    """The column's values, and a cell that is no number if it has one."""
    if is_ordered(column):
        codes = column.cat.codes.to_numpy()
        return np.where((codes < 0) | column.isin(spelling.codes), np.nan, codes), None
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        is_listed = column.dtype == object and any(map(pd.api.types.is_list_like, column[:200]))
        positions, distinct = pd.factorize(column.astype(str) if is_listed else column)
        cells = [float(each) if isinstance(each, Decimal) else as_cell(each) for each in distinct]
        numbers = [
            np.nan if spelling.is_missing(cell) else parse_number(cell, ".") for cell in cells
        ]
        if all(answer(cell) is not None or spelling.is_missing(cell) for cell in cells):
            numbers = [np.nan if spelling.is_missing(cell) else answer(cell) for cell in cells]
        # Stored as text, 1,234 may as well have a decimal comma.
        for cell, number in zip(cells, numbers, strict=True):
            if number is None or "," in str(cell):
                return np.full(len(column), np.nan), cell
        values = np.array([*numbers, np.nan], dtype=float)[positions]
    return np.where(np.isin(values, spelling.codes), np.nan, values), None


def _kept(column: pd.Series, meanings: dict[Any, str], spelling: Spelling) -> np.ndarray:
    """A column of labels, by the meanings of its codes if each code that occurs has its own."""
    column = column.mask(column.isin(spelling.codes))
    seen = column.dropna().unique()
    if len({meanings[code] for code in seen if code in meanings}) == len(seen):
        column = column.map(meanings)
    return labels.kept_column(str(column.name), _cells(column), spelling, ".")


def _warn_of_undeclared_gaps(frame: pd.DataFrame, meanings: dict[str, dict[Any, str]]) -> None:
    found = [
        (name, code, label)
        for name, known in meanings.items()
        for code, label in known.items()
        if _NO_ANSWER.fullmatch(str(label).strip()) and (frame[name] == code).any()
    ]
    if found:
        places = joined(
            f"{code:g} ({shown(label)}) in {shown(name)}" for name, code, label in found
        )
        words = sorted({label for _, _, label in found})
        warn_about_data(
            f"The file does not declare these codes missing, so they count as answers: {places}. "
            f"Pass na_values={words[0] if len(words) == 1 else words!r} if they are none."
        )
