"""From a workbook to rows of cells.

calamine reads xls and ods. It would read xlsx too, but shows an error such as #DIV/0!, and a
formula that was never computed, as an empty cell; openpyxl tells them apart.
"""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from typing import Any

from pymc_ggm.data.messages import Cure, listed, shown
from pymc_ggm.files import limits, opendocument
from pymc_ggm.files.advice import Doubt, Option
from pymc_ggm.files.cells import Cell, Row, as_cell, is_number
from pymc_ggm.files.limits import SHEET_CELL_BYTES, require_room
from pymc_ggm.files.packing import ZIP

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"

Sheets = dict[str, list[list[Any]]]


def is_workbook(content: bytes) -> bool:
    """By content, since programs save text under the name .xls, and the reverse."""
    return content.startswith((ZIP, _OLD_OFFICE))


def read_sheet(
    content: bytes, sheet: str | int | None, is_wanted: Callable[[set[Cell]], bool]
) -> list[Row]:
    """The rows that are not blank, of the chosen sheet or else of the only one with numbers.

    `is_wanted` tells from the cells at its top whether a column will be read.
    """
    is_xlsx = content.startswith(ZIP) and not opendocument.is_ods(content)
    sheets = _load_xlsx(content, formulas=False) if is_xlsx else _load_xls_or_ods(content)
    tables = (title for title in sheets if _holds_table(sheets[title]))
    title = choose_table(sheets, tables, sheet, "sheets")
    values = sheets[title]
    if is_xlsx and _has_formulas(content):
        formulas = _load_xlsx(content, formulas=True)[title]
        _refuse_uncomputed(values, formulas, _asks_to_be_computed(content), is_wanted)
    rows = [Row(line, list(map(as_cell, row))) for line, row in enumerate(values, start=1) if row]
    rows = [row for row in rows if any(cell != "" for cell in row.cells)]
    width = max((len(row.cells) for row in rows), default=0)
    require_room(len(rows) * width * SHEET_CELL_BYTES)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _load_xls_or_ods(content: bytes) -> Sheets:
    from python_calamine import CalamineError, CalamineWorkbook

    errors = opendocument.inspect(content) if content.startswith(ZIP) else {}
    sheets, n_cells = {}, 0
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title)
            last_row, last_column = sheet.end or (0, 0)
            n_cells += (last_row + 1) * (last_column + 1)
            require_room(n_cells * SHEET_CELL_BYTES)
            sheets[title] = sheet.to_python(skip_empty_area=False)
    except BaseException as error:
        # Some damage makes Rust panic, with an exception that cannot be imported.
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise ValueError(
            f"the file is not a readable xls or ods workbook, or has a password ({error}). Save "
            "it as xlsx or CSV."
        ) from None
    for (title, row, column), text in errors.items():
        values: list[list[Any]] = sheets[title]
        values += [[] for _ in range(row + 1 - len(values))]
        values[row] += [""] * (column + 1 - len(values[row]))
        values[row][column] = text
    return dict(sheets)


def _load_xlsx(content: bytes, formulas: bool) -> Sheets:
    import openpyxl

    sheets: Sheets = {}
    n_cells = 0
    try:
        with warnings.catch_warnings():
            # Of styles and extensions that it does not read, and that hold no data.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=not formulas
            )
            with closing(book):
                for sheet in book.worksheets:
                    sheets[sheet.title] = []
                    for row in _values(sheet):
                        sheets[sheet.title].append(row)
                        if (n_cells := n_cells + len(row)) * SHEET_CELL_BYTES > limits.MOST_BYTES:
                            break
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ValueError(
            f"the file is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    require_room(n_cells * SHEET_CELL_BYTES)
    return sheets


def _values(sheet: Any) -> Iterator[list[Any]]:
    # Some programs record a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    # A formula whose result is empty text has been computed, unlike one without a result.
    for row in sheet.iter_rows():
        yield ["" if cell.value is None and cell.data_type == "str" else cell.value for cell in row]


def choose_table(
    titles: Collection[str], tables: Iterable[str], sheet: str | int | None, parts: str
) -> str:
    """The title that `sheet` names, or else that of the only table among the file's `parts`."""
    if sheet is None:
        if len(tables := list(tables)) > 1:
            raise Doubt(
                f"several {parts} hold numbers: {listed(tables)}.",
                *(Option("Choose one: {}.", Cure(sheet=title)) for title in tables[:3]),
            )
        return next(iter(tables or titles))
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return list(titles)[sheet]
    if sheet not in titles:
        raise ValueError(f"{Cure(sheet=sheet)} is not among the {parts} {listed(titles)}.")
    return str(sheet)


def _holds_table(values: list[list[Any]]) -> bool:
    return sum(sum(is_number(as_cell(value)) for value in row) >= 2 for row in values[:200]) >= 2


def _has_formulas(content: bytes) -> bool:
    return _occurs(content, "worksheets/", rb"<(\w+:)?f[ >/]")


def _asks_to_be_computed(content: bytes) -> bool:
    """A library that cannot compute marks its workbook so, and may store 0 for every result."""
    return _occurs(content, "workbook.xml", rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"')


def _occurs(content: bytes, part: str, pattern: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = (name for name in archive.namelist() if part in name)
        return any(re.search(pattern, archive.read(name)) for name in names)


def _refuse_uncomputed(
    values: list[list[Any]],
    formulas: list[list[Any]],
    may_hold_placeholders: bool,
    is_wanted: Callable[[set[Cell]], bool],
) -> None:
    by_column = defaultdict(list)
    for line, pair in enumerate(zip(values, formulas, strict=True), start=1):
        for column, (value, formula) in enumerate(zip(*pair, strict=True)):
            if formula and formula != value:
                by_column[column].append((line, getattr(formula, "text", formula), value))
    for column, cells in by_column.items():
        are_placeholders = may_hold_placeholders and not any(value for _, _, value in cells)
        top = {as_cell(row[column]) for row in values[:200] if column < len(row)}
        for line, formula, value in cells:
            if (value is None or (are_placeholders and value == 0)) and is_wanted(top):
                raise ValueError(
                    f"line {line} has the formula {shown(formula)}, which was never computed. Open "
                    "the workbook in a spreadsheet program, recalculate it, and save it again."
                )
