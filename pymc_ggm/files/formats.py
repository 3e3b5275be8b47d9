"""The formats that are not text: workbooks, and the files of SPSS, Stata, SAS, R and Parquet."""

import importlib
import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import reduce
from types import ModuleType
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse

import numpy as np
import pandas as pd

from pymc_ggm.data.design import is_ordered
from pymc_ggm.data.frames import label_text
from pymc_ggm.data.messages import Cure, columns_named, listed, shown, warn_about_data
from pymc_ggm.files.cells import Row, as_cell
from pymc_ggm.files.request import Request, Source
from pymc_ggm.files.text import MOST_BYTES, SURVEYED_ROWS, ZIP, require_room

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

# A sheet's title, a row and a column from 0, and the error or "=formula" that is hidden there.
Mark = tuple[str, int, int, str]


def kind_of(content: bytes) -> str | None:
    """The format by the content, since programs save text under the name .xls, and the reverse."""
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, content)), None)


def read_sheet(content: bytes, sheet: str | int | None, request: Request) -> list[Row]:
    """The rows that are not blank, of the chosen sheet or else of the only one with numbers."""
    try:
        marks, sheets = _scan(content) if content.startswith(ZIP) else [], _load_sheets(content)
    except (ParseError, KeyError, zipfile.BadZipFile, zlib.error) as error:
        raise _unreadable(error) from None
    for title, row, column, text in marks:
        values = sheets[title]
        values += [[] for _ in range(row + 1 - len(values))]
        values[row] += [""] * (column + 1 - len(values[row]))
        values[row][column] = text
    tops = {title: values[:SURVEYED_ROWS] for title, values in sheets.items()}
    tables = [t for t in tops if sum(Row(0, [*map(as_cell, r)]).n_numbers > 1 for r in tops[t]) > 1]
    title = _choose(sheets, tables, sheet, "sheets")
    width = max(map(len, sheets[title]), default=0)
    table = [[*map(as_cell, row), *[""] * (width - len(row))] for row in sheets[title]]
    formulas = {j: (i, text) for own, i, j, text in marks[::-1] if own == title and text[0] == "="}
    for column, (row, text) in formulas.items():
        if request.transpose or request.wants({cells[column] for cells in table[:SURVEYED_ROWS]}):
            raise ValueError(
                f"line {row + 1} has the formula {shown(text)}, which was never computed. Open "
                "the workbook in a spreadsheet program, recalculate it, and save it again."
            )
    return [Row(line, cells) for line, cells in enumerate(table, start=1) if any(cells)]


def _choose(titles: Collection[str], tables: Iterable[str], sheet: Any, parts: str) -> str:
    """The title that `sheet` names, or else that of the only table among the file's `parts`."""
    if sheet is None:
        if len(tables := list(tables)) > 1:
            cures = " or ".join(str(Cure(sheet=title)) for title in tables[:2])
            raise ValueError(f"several {parts} hold numbers: {listed(tables)}. Pass {cures}.")
        return next(iter(tables or titles))
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        return list(titles)[sheet]
    if sheet not in titles:
        raise ValueError(f"{Cure(sheet=sheet)} is not among the {parts} {listed(titles)}.")
    return str(sheet)


def _unreadable(error: BaseException) -> ValueError:
    return ValueError(
        f"the file is not a readable xls, xlsx or ods workbook, or has a password ({error}). Save "
        "it as CSV."
    )


def _load_sheets(content: bytes) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    sheets: dict[str, list[list[Any]]] = {}
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for about in book.sheets_metadata:
            if about.typ == SheetTypeEnum.WorkSheet:
                with warnings.catch_warnings():
                    # Either default serves, and older versions lack the argument.
                    warnings.filterwarnings("ignore", ".*load_merged_cells", DeprecationWarning)
                    sheet = book.get_sheet_by_name(about.name)
                require_room(math.prod(last + 1 for last in sheet.end or ()) * _CELL_BYTES)
                sheets[about.name] = sheet.to_python(skip_empty_area=False)
    except BaseException as error:
        # Some damage makes Rust panic, with an exception that cannot be imported.
        if isinstance(error, CalamineError) or type(error).__name__ == "PanicException":
            raise _unreadable(error) from None
        raise
    return sheets or {"": []}


def _scan(content: bytes) -> list[Mark]:
    """Check the size of xlsx or ods, and give its errors and the formulas never computed.

    calamine shows both as empty cells, and would try to hold a billion cells that a few bytes
    describe.
    """
    marks = []
    shapes: dict[str, tuple[int, int]] = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        cells = _ods_cells if "content.xml" in archive.namelist() else _xlsx_cells
        for title, rows, columns, text in cells(archive):
            height, width = shapes.get(title, (0, 0))
            shapes[title] = max(height, rows.stop), max(width, columns.stop)
            if text:
                require_room(len(rows) * len(columns) * _CELL_BYTES)
                marks += [(title, row, column, text) for row in rows for column in columns]
    require_room(sum(map(math.prod, shapes.values())) * _CELL_BYTES)
    return marks


def _attribute(element: Element, name: str) -> str:
    """In whichever namespace, since Strict Open XML has its own."""
    return next((value for key, value in element.items() if key.endswith(name)), "")


def _xlsx_cells(archive: zipfile.ZipFile) -> Iterator[tuple[str, range, range, str]]:
    book, links = (archive.read(f"xl/{n}") for n in ("workbook.xml", "_rels/workbook.xml.rels"))
    paths = {each.get("Id"): each.get("Target", "") for each in fromstring(links)}
    # A library that cannot compute marks its workbook so, and may store 0 for every result.
    is_doubtful = re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"', book)
    for sheet in fromstring(book).iterfind(".//{*}sheet"):
        title, line, path = sheet.attrib["name"], 0, paths[_attribute(sheet, "}id")]
        zeros: dict[int, tuple] = {}
        computed = set()
        for _, row in iterparse(archive.open("xl/" + re.sub("^/?xl/", "", path))):
            if row.tag != (space := row.tag[: row.tag.find("}") + 1]) + "row":
                continue
            line, column = int(row.get("r", line + 1)), 0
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


def _ods_cells(archive: zipfile.ZipFile) -> Iterator[tuple[str, range, range, str]]:
    title, row = "", 0
    for event, element in iterparse(archive.open("content.xml"), ["start", "end"]):
        if event == "start" and element.tag.endswith("}table"):
            title, row = _attribute(element, "}name"), 0
        elif event == "end" and element.tag.endswith("}table-row"):
            rows, at = range(row, row := row + int(_attribute(element, "rows-repeated") or 1)), 0
            for cell in element:
                columns = range(at, at := at + int(_attribute(cell, "columns-repeated") or 1))
                if len(cell) or _attribute(cell, "value-type"):
                    is_error = "error" in cell.attrib.values()
                    yield title, rows, columns, "".join(cell.itertext()) if is_error else ""
                elif formula := _attribute(cell, "}formula"):
                    yield title, rows, columns, "=" + formula.partition("=")[2]
            element.clear()


def load(content: bytes, kind: str, encoding: str | None, sheet: str | int | None) -> Source:
    """Read the whole file, with NaN for the codes that it declares missing."""
    if kind == "Parquet":
        frame, meanings = _load_parquet(content), {}
    elif kind == "R":
        frame = _load_r(content, encoding, sheet)
        meanings = frame.attrs.pop("value_labels", {})
    else:
        frame, meanings = _load_readstat(content, kind, encoding)
    if frame.empty:
        raise ValueError("the file has no rows, or no columns.")
    header = list(map(label_text, frame.columns))
    return Source(header, frame.set_axis(range(len(header)), axis=1), meanings=meanings)


def _library(name: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} files needs {name.partition('.')[0]}, which is not installed. "
            'Run: pip install "pymc-ggm[files]"'
        ) from error


def _load_readstat(content: bytes, kind: str, encoding: str | None) -> tuple[pd.DataFrame, dict]:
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
    return frame, about.variable_value_labels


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


def _load_r(content: bytes, encoding: str | None, sheet: str | int | None) -> pd.DataFrame:
    rdata = _library("rdata", "R")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _frame,
        "haven_labelled": _labelled,
        "Date": lambda days, _: pd.to_datetime(_column(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_column(seconds), unit="s"),
        "integer64": _long_integers,
        "ts": lambda values, _: values,
    }
    convert = rdata.conversion.SimpleConverter(classes, default_encoding=encoding or "utf8").convert
    is_workspace, objects = content.startswith(b"RD"), {}
    try:
        # A class such as a tibble's only adds to the one that is read in its place.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding", UserWarning)
            extension = ".rda" if is_workspace else ".rds"
            node = rdata.parser.parse_data(content, extension=extension).object
            while is_workspace and node.info.type.name == "LIST":
                name, (held, node) = convert(node.tag), node.value
                if held.info.type.name != "CLO":  # A function is no table, and may not convert.
                    objects[name] = convert(held)
            if not is_workspace:
                objects = found if isinstance(found := convert(node), dict) else {"": found}
    except Exception as error:  # rdata reports damage by whatever fails first.
        raise ValueError(
            f"the R file is damaged, or holds an object that cannot be read ({error!r}). Save the "
            "data frame alone, with saveRDS."
        ) from None
    tables = {str(name): each for name, each in objects.items() if getattr(each, "ndim", 0) == 2}
    if not tables:
        raise ValueError("the R file holds no data frame or matrix.")
    table = tables[_choose(tables, tables, sheet, "objects")]
    if isinstance(table, pd.DataFrame):
        return table
    rows, columns = map(table.indexes.get, table.dims) if hasattr(table, "dims") else (None, None)
    columns = [f"V{i + 1}" for i in range(table.shape[1])] if columns is None else columns
    return pd.DataFrame(_column(table), rows, columns).rename_axis(index=None)


def _column(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.array
    values = values.values if hasattr(values, "coords") else values
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "bif":
        return values
    # R's NA is a signalling NaN, on which NumPy would warn at each step.
    plain = np.asarray(values)
    return np.where(np.ma.getmaskarray(values) | np.isnan(plain), np.nan, plain)


def _long_integers(values: Any, _: Mapping[str, Any]) -> Any:
    """R keeps their bits in floats, and the least of them means NA."""
    integers = np.asarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """A column that haven read from SPSS or Stata, without the codes that it declares missing."""
    column = pd.Series(_column(values))
    column = column.mask(column.isin(attributes.get("na_values", [])))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    if hasattr(labels := attributes.get("labels", ()), "to_series"):
        column.attrs = {code: str(label) for label, code in labels.to_series().items()}
    return column


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    names = list(map(str, attributes.get("names", [])))
    for name in names:
        if getattr(columns[name], "ndim", 1) != 1 or isinstance(columns[name], dict):
            raise ValueError(f"column {name!r} is a table of its own")
    # A name that occurs twice stays so, to be refused as in any other file.
    frame = pd.DataFrame({name: _column(columns[name]) for name in names})[names]
    if not np.ma.is_masked(rows := attributes["row.names"]):
        frame.index = pd.Index(rows)
    labelled = (name for name in names if isinstance(columns[name], pd.Series))
    frame.attrs["value_labels"] = {name: columns[name].attrs for name in labelled}
    return frame
