"""Read a table of numbers from a file, as people and spreadsheets save it."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress, islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_ggm.data.arguments import choice, count
from pymc_ggm.data.messages import Cure, shown
from pymc_ggm.files import qualtrics, stored
from pymc_ggm.files.advice import Doubt, Option, with_tried_advice
from pymc_ggm.files.body import read_body
from pymc_ggm.files.cells import Row
from pymc_ggm.files.decoding import as_utf8
from pymc_ggm.files.delimited import DelimitedText, last_heading
from pymc_ggm.files.layout import find_layout, survey, with_names
from pymc_ggm.files.matrix import may_be_matrix, read_matrix
from pymc_ggm.files.packing import read_bytes, unpack
from pymc_ggm.files.request import Request
from pymc_ggm.files.transposed import before_transposing, transposed
from pymc_ggm.files.typed import read_stored
from pymc_ggm.files.workbook import is_workbook, read_sheet

# A larger file is not read again only to try the advice of an error.
_MOST_TRIED_BYTES, _MOST_TRIED_WORKBOOK_BYTES = 10_000_000, 1_000_000
_MOST_TITLE_LINES = 4


def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    columns: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na_values: Any = None,
    labels: str | Iterable[str] | None = None,
    transpose: bool = False,
    keep_empty_rows: bool = False,
    levels: Sequence[Any] | Mapping[Any, Sequence[Any]] | None = None,
) -> pd.DataFrame:
    """Read observations by variables, or a printed matrix, from a file.

    The encoding, separator, decimal mark, header and row names are found from the content. Where
    the content leaves a doubt, an error or a warning names the line and the option that settles it.

    Parameters
    ----------
    path : str, path or open file
        CSV or TSV; xlsx, xls or ods; or, with the extra ``pymc-ggm[files]``, SPSS, Stata, SAS, R
        or Parquet. It may be compressed with gzip, bzip2, xz or zip, and may unpack to 2 GB.
    columns, exclude : str or list of str, optional
        The names of the columns to read, in that order, or to leave out.
    header : int, optional
        The line that holds the names, counted from 1 as an editor or a spreadsheet shows it; 0 if
        there is none.
    sheet : str or int, optional
        A workbook's sheet or an object in a file of R, by name or by position from 0. Needed if
        several hold numbers.
    delimiter : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark. The other one may separate thousands.
    encoding : str, optional
        Such as ``"cp1250"``. Needed only for a legacy code page that is guessed wrongly.
    na_values : str, number, list or dict, optional
        Further spellings of missing, such as ``-999``. A dict gives them by column, such as
        ``{"q1": [9]}``, with the key None for every column.
    labels : str or list of str, optional
        Columns to keep as they are, text included, such as a group, a subject or a covariate.
    transpose : bool, default False
        Whether the file has a row for each variable. `columns`, `labels` and `na_values` then
        name rows of the file, and `exclude` names rows or columns.
    keep_empty_rows : bool, default False
        Whether a row without any value stays, as NaN. In a time series it marks a gap.
    levels : list or dict, optional
        Answers in words, from the lowest to the highest, which are read as 0, 1, ... in any case.
        A list holds for each column that has such words. A dict gives them by column, as for
        `na_values`. In a column of `labels` they stay words, even one such as ``"NA"``.

    Returns
    -------
    pandas.DataFrame
        Floats, with NaN where a value is missing. The index holds the file's row names, if any.
        ``attrs["value_labels"]`` holds the meanings of codes, where the format stores them.

    Raises
    ------
    ValueError
        If a cell is no number, a row has the wrong length, or the file is ambiguous or too large.
    MemoryError
        If the file is within the limit, but too large for this machine.
    ImportError
        If the format needs a library that is not installed.

    Warns
    -----
    DataWarning
        If something was guessed, or a line that could matter was skipped.
    """
    choice("decimal", decimal, [None, ".", ","])
    header = None if header is None else count("header", header, minimum=0)
    transpose = choice("transpose", transpose, [False, True])
    keep_empty_rows = choice("keep_empty_rows", keep_empty_rows, [False, True])
    if not (hasattr(path, "read") or isinstance(path, str | os.PathLike)):
        raise TypeError(f"path must be a file's name or an open file, got {shown(path)}.")
    options = {
        "columns": columns,
        "exclude": exclude,
        "header": header,
        "sheet": sheet,
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "na_values": na_values,
        "labels": labels,
        "transpose": transpose,
        "keep_empty_rows": keep_empty_rows,
        "levels": levels,
    }
    # As lists they can be read more than once, which a generator cannot.
    request = Request.of(options)
    options |= {name: own for name, own in vars(request).items() if name in options}
    source = Path(path).expanduser() if isinstance(path, str | os.PathLike) else path
    content = b""
    try:
        held = read_bytes(source)
        if isinstance(held, str):
            held, options["encoding"] = held.encode(), "utf-8"
        content = held = unpack(held)
        return _read(content, options)
    except ValueError as error:
        message = _with_advice(error, content, options)
        name = path if isinstance(source, Path) else getattr(path, "name", "path")
        raise ValueError(f"{name}: {message}") from None


def _read(content: bytes, options: Mapping[str, Any]) -> pd.DataFrame:
    request, transpose = Request.of(options), options["transpose"]
    header, sheet, encoding = options["header"], options["sheet"], options["encoding"]
    if kind := stored.kind_of(content):
        _refuse_options(kind, options, "header", "delimiter", "decimal")
        if kind != "R":
            _refuse_options(kind, options, "sheet")
        return read_stored(stored.load(content, kind, encoding, sheet), request, transpose)
    if is_workbook(content):
        rows: Iterable[Row] = read_sheet(
            content, sheet, lambda top: transpose or request.may_want(top)
        )
    else:
        _refuse_options("text", options, "sheet")
        rows = DelimitedText(as_utf8(content, encoding), options["delimiter"], header)
    return (_read_transposed if transpose else _read_rows)(
        rows, header, options["decimal"], request
    )


def _with_advice(error: ValueError, content: bytes, options: Mapping[str, Any]) -> str:
    if len(content) > (_MOST_TRIED_WORKBOOK_BYTES if is_workbook(content) else _MOST_TRIED_BYTES):
        return with_tried_advice(error, lambda _: None, options)

    def trial(changes: Mapping[str, Any]) -> ValueError | None:
        return _fault(content, {**options, **changes})

    # Text above the table can mislead every guess, and then the fault lies in the wrong place.
    is_text = not (is_workbook(content) or stored.kind_of(content))
    line = last_heading(content) if is_text and options["header"] is None else None
    if line and line > _MOST_TITLE_LINES and trial({"header": line}) is None:
        start = Option(f"If the table starts on line {line}, pass {{}}.", Cure(header=line))
        error = Doubt(error.cause if isinstance(error, Doubt) else str(error), start)
    return with_tried_advice(error, trial, options)


def _fault(content: bytes, options: Mapping[str, Any]) -> ValueError | None:
    """The error that a reading with these options ends in, if any."""
    try:
        with warnings.catch_warnings(action="ignore"):
            _read(content, options)
    except ValueError as error:
        return error
    return None


def _refuse_options(kind: str, options: Mapping[str, Any], *unfit: str) -> None:
    for name in unfit:
        if options[name] is not None:
            needs = "a workbook" if name == "sheet" else "text or a workbook"
            raise ValueError(
                f"{Cure(**{name: options[name]})} was given, but the file is {kind}, not {needs}."
            )


def _read_rows(
    rows: Iterable[Row], header: int | None, decimal: str | None, request: Request
) -> pd.DataFrame:
    top = survey(rows, header)
    if header is None and (n_heading := qualtrics.heading_rows(top)):
        data = top[n_heading:]
        if not data:
            raise ValueError("the file is a Qualtrics export without responses.")
        layout = with_names(top[0], data[0].line, len(top[0].cells), data)
        aside = qualtrics.set_aside(layout.names, request)
        if "Status" in layout.names:
            at = layout.names.index("Status")
            data = [row for row in rows if row.line >= layout.first_line]
            statuses = [row.cells[at] if at < len(row.cells) else "" for row in data]
            if not all(kept := qualtrics.are_responses(statuses, request)):
                rows = list(compress(data, kept))
                top = survey(rows, None)
        return read_body(rows, top, layout, request, decimal, aside)

    # A matrix may have a line of intervals under each row, and statistics and notes around it.
    most_rows = 2 * max(len(row.cells) for row in top) + 20
    if may_be_matrix(top) and len(few := list(islice(rows, most_rows))) < most_rows:
        matrix = read_matrix(few, header, decimal, request)
        if matrix is not None:
            return matrix
    layout = find_layout(top, header, request.any_spelling())
    return read_body(rows, top, layout, request, decimal)


def _read_transposed(
    rows: Iterable[Row], header: int | None, decimal: str | None, request: Request
) -> pd.DataFrame:
    kept = {}
    if request.labels:
        kept = {str(row.cells[0]): row for row in rows if row.cells[0] in request.labels}
        rows = [row for row in rows if row.cells[0] not in kept]
    top = survey(rows, header)
    layout = find_layout(top, header, request.any_spelling())
    frame = read_body(rows, top, layout, before_transposing(request, layout.names), decimal)
    for name, row in kept.items():
        if len(row.cells) != layout.width:
            raise ValueError(f"line {row.line}, of {shown(name)}, does not span the table.")
    cells = {name: dict(zip(layout.names, row.cells, strict=False)) for name, row in kept.items()}
    return transposed(frame, layout.names, request, cells, decimal or ".")
