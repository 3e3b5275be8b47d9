"""The formats that are not text: workbooks, and the files of SPSS, Stata, SAS, R and Parquet."""

import importlib
import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from functools import reduce
from types import ModuleType
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from pymc_ggm.data.design import is_ordered
from pymc_ggm.data.frames import label_text
from pymc_ggm.data.messages import Cure, columns_named, counted, shown, warn_about_data
from pymc_ggm.files.cells import Row, as_cell
from pymc_ggm.files.r_objects import load_r
from pymc_ggm.files.request import Request, Source
from pymc_ggm.files.text import MOST_BYTES, SURVEYED_ROWS, ZIP, choose_part, require_room

_SIGNATURES = {
    "a workbook": re.escape(ZIP) + rb"|\xd0\xcf\x11\xe0",
    "SPSS": rb"\$FL[23]@\(#\)",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "Parquet": rb"PAR1[\0-\x1f]",
}
_READERS = {"SPSS": "sav", "Stata": "dta", "SAS": "sas7bdat", "SAS transport": "xport"}
_CELL_BYTES = 64
_HIDDEN = "hidden"

# A sheet's title, rows and columns from 0, and what calamine does not show of them: an error, an
# "=formula", or that they are hidden.
Mark = tuple[str, range, range, str]


def kind_of(content: bytes) -> str | None:
    """The format by the content, since programs save text under the name .xls, and the reverse."""
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, content)), None)


def read_sheet(content: bytes, sheet: str | int | None, request: Request) -> tuple[str, list[Row]]:
    """The title and the filled rows of the chosen sheet, or else of the only one with numbers."""
    try:
        marks, sheets = _scan(content) if content.startswith(ZIP) else [], _load_sheets(content)
    except BaseException as error:
        # Some damage makes Rust panic, with an exception that cannot be imported.
        kinds = (CalamineError, ParseError, KeyError, zipfile.BadZipFile, zlib.error)
        if not (isinstance(error, kinds) or type(error).__name__ == "PanicException"):
            raise
        cause = f"is not a readable xls, xlsx or ods workbook, or has a password ({error})"
        raise ValueError(f"the file {cause}. Save it as CSV.") from None
    tops = {title: values[:SURVEYED_ROWS] for title, values in sheets.items()}
    tables = [t for t in tops if sum(Row(0, [*map(as_cell, r)]).n_numbers > 1 for r in tops[t]) > 1]
    title = choose_part(sheets, tables, sheet, "sheets")
    marks = [mark for mark in marks if mark[0] == title]
    cells = {(i, j): text for _, rows, columns, text in marks for j in columns for i in rows}
    height = max([len(values := sheets[title]), *(i + 1 for i, _ in cells)])
    width = max([0, *map(len, values), *(j + 1 for _, j in cells)])
    values += [[]] * (height - len(values))
    table = [[*map(as_cell, row), *[""] * (width - len(row))] for row in values]
    for (i, j), text in cells.items():
        table[i][j] = text
    formulas = {j: (i, text) for (i, j), text in reversed(cells.items()) if text[0] == "="}
    for j, (i, text) in formulas.items():
        if request.transpose or request.wants({row[j] for row in table[:SURVEYED_ROWS]}):
            raise ValueError(
                f"line {i + 1} has the formula {shown(text)}, which was never computed. Open "
                "the workbook in a spreadsheet program, recalculate it, and save it again."
            )
    hidden = [(rows, columns) for _, rows, columns, text in marks if text == _HIDDEN]
    n_rows = sum(any(row) for rows, _ in hidden for row in table[rows.start : rows.stop])
    n_columns = sum(any(r[j] for r in table) for _, own in hidden for j in own if j < width)
    if n_rows or n_columns:
        warn_about_data(
            f"The sheet hides {counted(n_rows, 'row')} and {counted(n_columns, 'column')}, which "
            "are read like the others. To leave them out, delete them in the workbook."
        )
    return title, [Row(line, row) for line, row in enumerate(table, start=1) if any(row)]


def _load_sheets(content: bytes) -> dict[str, list[list[Any]]]:
    sheets: dict[str, list[list[Any]]] = {}
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    for about in book.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            with warnings.catch_warnings():
                # Either default serves, and older versions lack the argument.
                warnings.filterwarnings("ignore", ".*load_merged_cells", DeprecationWarning)
                sheet = book.get_sheet_by_name(about.name)
            require_room(math.prod(last + 1 for last in sheet.end or ()) * _CELL_BYTES)
            sheets[about.name] = sheet.to_python(skip_empty_area=False)
    return sheets or {"": []}


def _scan(content: bytes) -> list[Mark]:
    """Check the size of xlsx or ods, and give its errors, uncomputed formulas and hidden lines.

    calamine shows the first two as empty cells, and would try to hold a billion cells that a few
    bytes describe.
    """
    marks = []
    shapes: dict[str, tuple[int, int]] = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        cells = _ods_cells if "content.xml" in archive.namelist() else _xlsx_cells
        for title, rows, columns, text in cells(archive):
            if text != _HIDDEN:
                height, width = shapes.get(title, (0, 0))
                shapes[title] = max(height, rows.stop), max(width, columns.stop)
            marks += [(title, rows, columns, text)] * bool(text)
    require_room(sum(map(math.prod, shapes.values())) * _CELL_BYTES)
    return marks


def _attribute(element: Element, name: str) -> str:
    """In whichever namespace, since Strict Open XML has its own."""
    return next((value for key, value in element.items() if key.endswith(name)), "")


def _xlsx_cells(archive: zipfile.ZipFile) -> Iterator[Mark]:
    book, links = (archive.read(f"xl/{n}") for n in ("workbook.xml", "_rels/workbook.xml.rels"))
    paths = {each.get("Id"): each.get("Target", "") for each in fromstring(links)}
    # A library that cannot compute marks its workbook so, and may store 0 for every result.
    is_doubtful = re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"', book)
    for sheet in fromstring(book).iterfind(".//{*}sheet"):
        title, line, path = sheet.attrib["name"], 0, paths[_attribute(sheet, "}id")]
        zeros: dict[int, tuple] = {}
        computed = set()
        for _, row in iterparse(archive.open("xl/" + re.sub("^/?xl/", "", path))):
            is_hidden = row.get("hidden") in ("1", "true")
            if is_hidden and row.tag.endswith("}col"):
                columns = range(int(row.attrib["min"]) - 1, int(row.attrib["max"]))
                yield title, range(0), columns, _HIDDEN
            if row.tag != (space := row.tag[: row.tag.find("}") + 1]) + "row":
                continue
            line, column = int(row.get("r", line + 1)), 0
            if is_hidden:
                yield title, range(line - 1, line), range(0), _HIDDEN
            for cell in row:
                letters = cell.get("r", "").rstrip("0123456789")
                column = reduce(lambda n, each: 26 * n + ord(each) - 64, letters, 0) or column + 1
                value, formula = cell.findtext(space + "v"), cell.findtext(space + "f")
                place = title, range(line - 1, line), range(column - 1, column)
                if formula is not None and not value and cell.get("t") != "str":
                    yield *place, f"={formula}"
                elif len(cell):
                    yield *place, (value or "") if cell.get("t") == "e" else ""
                if formula is not None and is_doubtful and value == "0":
                    zeros.setdefault(column, (*place, f"={formula}"))
                elif formula is not None and value:
                    computed.add(column)
            row.clear()
        yield from (mark for column, mark in zeros.items() if column not in computed)


def _repeats(element: Element) -> int:
    return int(_attribute(element, "-repeated") or 1)


def _ods_cells(archive: zipfile.ZipFile) -> Iterator[Mark]:
    title, row, column = "", 0, 0
    for event, element in iterparse(archive.open("content.xml"), ["start", "end"]):
        if event == "start" and element.tag.endswith("}table"):
            title, row, column = _attribute(element, "}name"), 0, 0
        elif event == "end" and element.tag.endswith("}table-column"):
            columns = range(column, column := column + _repeats(element))
            if _attribute(element, "}visibility") in ("collapse", "filter"):
                yield title, range(0), columns, _HIDDEN
        elif event == "end" and element.tag.endswith("}table-row"):
            rows, at = range(row, row := row + _repeats(element)), 0
            if _attribute(element, "}visibility") in ("collapse", "filter"):
                yield title, rows, range(0), _HIDDEN
            for cell in element:
                columns = range(at, at := at + _repeats(cell))
                if len(cell) or _attribute(cell, "value-type"):
                    is_error = "error" in cell.attrib.values()
                    yield title, rows, columns, "".join(cell.itertext()) if is_error else ""
                elif formula := _attribute(cell, "}formula"):
                    yield title, rows, columns, "=" + formula.partition("=")[2]
            element.clear()


def load(content: bytes, kind: str, encoding: str | None, sheet: str | int | None) -> Source:
    """Read the whole file, with NaN for the codes that it declares missing."""
    if kind == "R":
        frame = load_r(_library("rdata", kind), content, encoding, sheet)
    elif kind == "Parquet":
        frame = _load_parquet(content)
    else:
        frame = _load_readstat(content, kind, encoding)
    if frame.empty:
        raise ValueError("the file has no rows, or no columns.")
    header = list(map(label_text, frame.columns))
    about = {key: frame.attrs.pop(key) for key in ("meanings", "nominal") if key in frame.attrs}
    return Source(header, frame.set_axis(range(len(header)), axis=1), **about)


def _library(name: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} files needs {name.partition('.')[0]}, which is not installed. "
            'Run: pip install "pymc-ggm[files]"'
        ) from error


def _load_readstat(content: bytes, kind: str, encoding: str | None) -> pd.DataFrame:
    pyreadstat = _library("pyreadstat", kind)
    if tuple(map(int, re.findall(r"\d+", pyreadstat.__version__))) < (1, 3, 8):
        raise ImportError(
            f"Reading {kind} files needs pyreadstat 1.3.8 or later, since earlier versions can "
            "bring deleted rows back. Run: pip install --upgrade pyreadstat"
        )
    # This format states no number of rows, but is written in cards of 80 bytes.
    if kind == "SAS transport" and len(content) % 80:
        raise ValueError("the SAS transport file is damaged: it is cut short.")
    if (n_sets := len(re.findall(rb"HEADER RECORD\*{7}MEMB(ER|V8) +HEADER", content))) > 1:
        raise ValueError(f"the {kind} file holds {n_sets} data sets. Export one by itself.")
    read = getattr(pyreadstat, f"read_{_READERS[kind]}")
    try:
        _, about = read(io.BytesIO(content), metadataonly=True, encoding=encoding)
        row_bytes = sum(max(width, 8) for width in about.variable_storage_width.values()) or 1
        require_room((about.number_rows or 0) * row_bytes)
        most_rows = 0 if about.number_rows else MOST_BYTES // row_bytes + 1
        frame, about = read(io.BytesIO(content), encoding=encoding, row_limit=most_rows)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        cause = f"is damaged, or needs {Cure(encoding=...)} for its text"
        raise ValueError(f"the {kind} file {cause} ({error}).") from None
    require_room(len(frame) * row_bytes)
    # The library takes every duration for a time of day, so that 25 hours would be 1.
    if clocks := [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "time"]:
        options = {"encoding": encoding, "usecols": clocks, "disable_datetime_conversion": True}
        for name, ticks in read(io.BytesIO(content), **options)[0].items():
            durations = pd.to_timedelta(ticks, unit="ms" if kind == "Stata" else "s")
            frame[name] = durations if durations.dt.days.any() else frame[name]
    nominal = [name for name, measure in about.variable_measure.items() if measure == "nominal"]
    frame.attrs = {"meanings": about.variable_value_labels, "nominal": nominal}
    return frame


def _load_parquet(content: bytes) -> pd.DataFrame:
    arrow, parquet = _library("pyarrow", "Parquet"), _library("pyarrow.parquet", "Parquet")
    try:
        about = parquet.read_metadata(io.BytesIO(content))
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(about.num_columns)]
        require_room(sum(max(c.total_uncompressed_size, 8 * c.num_values) for c in chunks))
        # As a dictionary, a long text that is repeated in every row is held once. But to ask for
        # that would lose the order of a column of categories.
        texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
        texts -= {f.name for f in about.schema.to_arrow_schema() if hasattr(f.type, "ordered")}
        file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=texts)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged ({error}).") from None
    plain = {chunk.path_in_schema for chunk in chunks if not chunk.has_dictionary_page}
    if lost := [name for name in frame if name in plain and is_ordered(frame[name])]:
        warn_about_data(
            f"The file was saved without dictionaries, and so lost the order of the categories in "
            f"{columns_named(lost)}."
        )
    return frame.assign(**{name: frame[name].cat.as_unordered() for name in lost})
