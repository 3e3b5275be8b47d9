"""From an xlsx workbook to rows of cells."""

import io
import warnings
from contextlib import closing
from typing import Any

from pymc_ggm.data.messages import listed, shown
from pymc_ggm.files.cells import Cell, Row, is_number

_ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    """By content, since programs save text under the name .xls, and the reverse."""
    return content.startswith((_ZIP, _OLD_OFFICE))


def read_sheet(content: bytes, sheet: str | int | None) -> list[Row]:
    """The rows that are not blank, of the chosen sheet or else of the only one with numbers."""
    if content.startswith(_OLD_OFFICE):
        raise ValueError("the file is an old xls workbook, or has a password. Save it as xlsx.")
    sheets = _load(content, formulas=False)
    title = _choose(sheets, sheet)
    values = sheets[title]
    if any(None in row for row in values):
        _refuse_uncomputed(values, _load(content, formulas=True)[title])
    width = max(map(len, values), default=0)
    rows = (
        Row(line, [*map(_cell, row), *[""] * (width - len(row))])
        for line, row in enumerate(values, start=1)
    )
    return [row for row in rows if any(cell != "" for cell in row.cells)]


def _load(content: bytes, formulas: bool) -> dict[str, list[list[Any]]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            # Of styles and extensions that it does not read, and that hold no data.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=not formulas
            )
            with closing(book):
                return {sheet.title: _values(sheet) for sheet in book.worksheets}
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ValueError(
            f"the file is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error


def _values(sheet: Any) -> list[list[Any]]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    # A formula whose result is empty text has been computed, unlike one without a result.
    return [
        ["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row]
        for row in sheet.iter_rows()
    ]


def _choose(sheets: dict[str, list[list[Any]]], sheet: str | int | None) -> str:
    titles = list(sheets)
    if sheet is None:
        tables = [title for title in titles if _holds_table(sheets[title])]
        if len(tables) > 1:
            raise ValueError(
                f"several sheets hold numbers: {listed(tables)}. Choose one, such as "
                f"sheet={shown(tables[0])}."
            )
        return (tables or titles)[0]
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return titles[sheet]
    if sheet not in titles:
        raise ValueError(f"sheet={shown(sheet)} is not among the sheets {listed(titles)}.")
    return str(sheet)


def _holds_table(values: list[list[Any]]) -> bool:
    return sum(sum(is_number(_cell(value)) for value in row) >= 2 for row in values[:200]) >= 2


def _refuse_uncomputed(values: list[list[Any]], formulas: list[list[Any]]) -> None:
    for line, pair in enumerate(zip(values, formulas, strict=True), start=1):
        for value, formula in zip(*pair, strict=True):
            if value is None and formula:
                raise ValueError(
                    f"line {line} has the formula {shown(formula)} without a stored result. Open "
                    "the workbook in a spreadsheet program and save it again."
                )


def _cell(value: Any) -> Cell:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else value
    return "" if value is None else str(value).strip()
