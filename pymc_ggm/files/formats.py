"""The formats that are not text: workbooks, and the files of SPSS, Stata, SAS, R and Parquet."""

import importlib
import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from itertools import zip_longest
from types import ModuleType
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

from pymc_ggm.data.frames import is_ordered, label_text
from pymc_ggm.data.messages import Cure, columns_named, counted, shown, warn_about_data
from pymc_ggm.files.cells import Row, as_cell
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
_CELL_BYTES, _HIDDEN = 64, "hidden"
_EXPORT = "In R, save the data frame alone, with saveRDS or write.csv."
# The seconds in each part of a period, as lubridate counts them.
_SECONDS = {"minute": 60, "hour": 3600, "day": 86_400, "month": 2_629_800, "year": 31_557_600}

# A sheet's title, rows and columns from 0, and what calamine does not show of them: an error, an
# "=formula", or that they are hidden.
Mark = tuple[str, slice, slice, str]


def kind_of(content: bytes) -> str | None:
    """The format by the content, since programs save text under the name .xls, and the reverse."""
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, content)), None)


def read_sheet(content: bytes, sheet: str | int | None, request: Request) -> tuple[str, list[Row]]:
    """The title and the filled rows of the chosen sheet, or else of the only one with numbers."""
    try:
        marks, shapes = _scan(content) if content.startswith(ZIP) else ([], {})
        sheets = _load_sheets(content)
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
    values = np.array([list(map(as_cell, row)) for row in sheets[title]], object, ndmin=2)
    table = np.full(np.maximum(values.shape, shapes.get(title, 0)), "", object)
    table[: len(values), : values.shape[1]] = values
    n_rows = n_columns = 0
    for rows, columns, text in (mark[1:] for mark in marks if mark[0] == title):
        if text == _HIDDEN:
            n_rows += (table[rows] != "").any(axis=1).sum()
            n_columns += (table[:, columns] != "").any(axis=0).sum()
        elif text[0] == "=" and request.wants(set(table[:SURVEYED_ROWS, columns].flat)):
            raise ValueError(
                f"line {rows.start + 1} has the formula {shown(text)}, which was never computed. "
                "Open the workbook in a spreadsheet program, recalculate it, and save it again."
            )
        else:
            table[rows, columns] = text
    if n_rows or n_columns:
        warn_about_data(
            f"The sheet hides {counted(n_rows, 'row')} and {counted(n_columns, 'column')}, which "
            "are read like the others. To leave them out, delete them in the workbook."
        )
    return title, [Row(line, row) for line, row in enumerate(table.tolist(), start=1) if any(row)]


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


def _scan(content: bytes) -> tuple[list[Mark], dict[str, tuple[int, int]]]:
    """Give the errors, uncomputed formulas and hidden lines of xlsx or ods, and its sheets' shapes.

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
    return marks, shapes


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
                columns = slice(int(row.attrib["min"]) - 1, int(row.attrib["max"]))
                yield title, slice(0), columns, _HIDDEN
            if row.tag != (space := row.tag[: row.tag.find("}") + 1]) + "row":
                continue
            line, column = int(row.get("r", line + 1)), 0
            if is_hidden:
                yield title, slice(line - 1, line), slice(0), _HIDDEN
            for cell in row:
                letters = cell.get("r", "").rstrip("0123456789")
                column = reduce(lambda n, each: 26 * n + ord(each) - 64, letters, 0) or column + 1
                value, formula = cell.findtext(space + "v"), cell.findtext(space + "f")
                place = title, slice(line - 1, line), slice(column - 1, column)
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
        is_hidden = _attribute(element, "}visibility") in ("collapse", "filter")
        if event == "end" and element.tag.endswith("}table-column"):
            columns = slice(column, column := column + _repeats(element))
            yield from [(title, slice(0), columns, _HIDDEN)] * is_hidden
        elif event == "end" and element.tag.endswith("}table-row"):
            rows, at = slice(row, row := row + _repeats(element)), 0
            yield from [(title, rows, slice(0), _HIDDEN)] * is_hidden
            for cell in element:
                columns = slice(at, at := at + _repeats(cell))
                if len(cell) or _attribute(cell, "value-type"):
                    is_error = "error" in cell.attrib.values()
                    yield title, rows, columns, "".join(cell.itertext()) if is_error else ""
                elif formula := _attribute(cell, "}formula"):
                    yield title, rows, columns, "=" + formula.partition("=")[2]
            element.clear()


def load(content: bytes, kind: str, encoding: str | None, sheet: Any, request: Request) -> Source:
    """Read the whole file, with NaN for the codes that it declares missing."""
    if kind == "R":
        frame = _load_r(content, encoding, sheet)
    elif kind == "Parquet":
        frame = _load_parquet(content)
    else:
        frame = _load_readstat(content, kind, encoding)
    if frame.empty:
        raise ValueError("the file has no rows, or no columns.")
    header = request.respelt(list(map(label_text, frame)))
    names = dict(zip(frame, header, strict=True))
    meanings = {names[name]: own for name, own in frame.attrs.pop("meanings", {}).items()}
    nominal = [names[name] for name in frame.attrs.pop("nominal", [])]
    return Source(header, frame.set_axis(range(len(header)), axis=1), None, (), meanings, nominal)


def _library(name: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        needs = f"Reading {kind} files needs {name.partition('.')[0]}, which is not installed"
        raise ImportError(f'{needs}. Run: pip install "pymc-ggm[files]"') from error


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


def _load_r(content: bytes, encoding: str | None, sheet: Any) -> pd.DataFrame:
    """Convert the chosen table alone, since a fitted model beside it may not convert."""
    rdata = _library("rdata", "R")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _frame,
        "haven_labelled": _labelled,
        "Date": lambda days, _: pd.to_datetime(_column(days), unit="D"),
        "POSIXct": _timestamps,
        "POSIXlt": lambda *_: "<POSIXlt>",
        "Period": lambda s, parts: s + sum(parts[unit] * n for unit, n in _SECONDS.items()),
        "integer64": _long_integers,
        "ts": lambda values, _: values,
    }
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    with _failures_explained():
        parsed = rdata.parser.parse_data(content, extension=extension)
        # R declares ASCII where it knows no better.
        declared = re.sub("(?i).*(ansi|ascii|unknown).*", "", parsed.extra.encoding or "")
        converter = rdata.conversion.SimpleConverter
        convert = converter(classes, default_encoding=encoding or declared or "utf8").convert
        found = [dict(_tables(parsed.object, "", convert, depth)) for depth in (0, 1)]
    if not (tables := found[0] or found[1]):
        raise ValueError(f"the R file holds no data frame or matrix. {_EXPORT}")
    node = tables[choose_part(tables, tables, sheet, "objects")]
    with _failures_explained():
        if isinstance(table := convert(node), pd.DataFrame):
            return table
        rows, names = map(table.indexes.get, table.dims) if hasattr(table, "dims") else (None, None)
        # zoo keeps its times in an attribute, and xts keeps them there as bare seconds.
        if index := _tagged(node.attributes, convert).get("index"):
            about = convert(index.attributes) if index.attributes else {}
            is_bare = "xts" in convert(node.attributes)["class"] and "class" not in about
            rows = _timestamps(convert(index), about) if is_bare else convert(index)
    names = [f"V{i + 1}" for i in range(table.shape[1])] if names is None else names
    return pd.DataFrame(_column(table), rows, names).rename_axis(index=None)


@contextmanager
def _failures_explained() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # A class such as a tibble's only adds to the one that is read in its place.
            warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding", UserWarning)
            warnings.filterwarnings("error", "Exception while decoding", UserWarning)
            yield
    except UserWarning:
        raise ValueError(f"the R file needs {Cure(encoding=...)} for its text.") from None
    except Exception as error:  # rdata reports damage by whatever fails first.
        is_foreign = isinstance(error, NotImplementedError) or "RObjectType" in str(error)
        cause = "holds what rdata cannot read, such as a model" if is_foreign else "is damaged"
        raise ValueError(f"the R file {cause} ({error}). {_EXPORT}") from None


def _tagged(node: Any, convert: Callable) -> dict[str, Any]:
    """The members of a workspace, or an object's attributes, not yet converted."""
    members = {}
    while node is not None and node.info.type.name == "LIST":
        name, (member, node) = convert(node.tag), node.value
        members[name] = member
    return members


def _tables(node: Any, name: str, convert: Callable, depth: int) -> Iterator[tuple[str, Any]]:
    """The tables in an object, named as R would reach them. `depth` counts the models to open."""
    about = _tagged(node.attributes, convert)
    classes, names, shape = (
        list(convert(about[key])) if key in about else [] for key in ("class", "names", "dim")
    )
    members = _tagged(node, convert)
    if "data.frame" in classes or (len(shape) == 2 and "table" not in classes):
        yield name, node
    elif node.info.type.name == "VEC" and (depth := depth - bool(classes)) >= 0:
        for i, (own, member) in enumerate(zip_longest(names, node.value), start=1):
            members[f"{name}${own}".lstrip("$") if own else f"{name}[[{i}]]"] = member
    for own, member in members.items():
        yield from _tables(member, own, convert, depth)


def _timestamps(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """Without a zone of their own, R shows them in that of the machine."""
    zone = str(attributes.get("tzone", [""])[0]) or "tzlocal()"
    return pd.to_datetime(_column(seconds), unit="s", utc=True).tz_convert(zone)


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
    flat = {name: _column(columns[name]) for name in names}
    for name, values in flat.items():
        # scale() leaves a matrix of one column. A wider one is named, and can be left out.
        if isinstance(values, dict) or getattr(values, "ndim", 1) > 1:
            is_single = np.shape(values)[1:] == (1,)
            flat[name] = np.ravel(values) if is_single else "<a table of its own>"
    # A name that occurs twice stays so, to be refused as in any other file.
    frame = pd.DataFrame(flat)[names]
    if not np.ma.is_masked(rows := attributes["row.names"]):
        frame.index = pd.Index(rows)
    labelled = (name for name in names if isinstance(columns[name], pd.Series))
    frame.attrs["meanings"] = {name: columns[name].attrs for name in labelled}
    return frame
