"""Read a table of numbers from a file, as people and spreadsheets save it."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_ggm.data.arguments import choice, count
from pymc_ggm.data.messages import Cure, argument, columns_named, counted, shown, warn_about_data
from pymc_ggm.files import formats, text
from pymc_ggm.files.cells import Row, is_number
from pymc_ggm.files.columns import insert_labels, interpret, without_gaps
from pymc_ggm.files.layout import find_layout, find_tables, read_body, survey, with_names
from pymc_ggm.files.matrix import read_matrix
from pymc_ggm.files.request import Request, Source, as_list, by_column, cells_of, checked_levels

# What Qualtrics records of how a survey was taken: always, and on request.
_BOOKKEEPING = re.compile(
    r"(Start|End|Recorded)Date|Status|IPAddress|Progress|Finished|Duration..in.seconds.|ResponseId"
    r"|ExternalReference|Recipient(LastName|FirstName|Email)|Location(Latitude|Longitude)"
    r"|DistributionChannel|UserLanguage"
)
_OPTIONAL = re.compile(r"Q_[A-Z][A-Za-z]\w*|.*_((First|Last).Click|Page.Submit|Click.Count)")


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
        A workbook's sheet, an object in a file of R, or one of the tables that follow each other in
        a text file, by title or by position from 0. Needed if several hold numbers. One of several
        tables in a sheet is named as in ``"Sheet1: Monthly"``.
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
        Codes that SPSS marks nominal are unordered categories, unless `levels` orders them.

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
    if not (hasattr(path, "read") or isinstance(path, str | os.PathLike)):
        raise TypeError(f"path must be a file's name or an open file, got {shown(path)}.")
    request = Request(
        None if columns is None else list(map(str, as_list(columns))),
        list(map(str, as_list(exclude))),
        list(map(str, as_list(labels))),
        by_column(na_values),
        checked_levels(levels),
        choice("keep_empty_rows", keep_empty_rows, [False, True]),
        choice("transpose", transpose, [False, True]),
        header := None if header is None else count("header", header, minimum=0),
        choice("decimal", decimal, [None, ".", ","]),
    )
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", "path")
    try:
        content = _content(path)
        if isinstance(content, str):
            content, encoding = content.encode(), "utf-8"
        kind = formats.kind_of(content := text.unpack(content)) or "text"
        if kind == "a workbook":
            # No sheet has a colon in its name, so one can part it from the title of a table.
            own, _, title = sheet.partition(": ") if isinstance(sheet, str) else (sheet, "", "")
            own, cells = formats.read_sheet(content, own, request)
            return _read_part(cells, sheet if title else None, request, f"{own}: ")
        if kind == "text":
            rows = text.DelimitedText(text.as_utf8(content, encoding), delimiter, header)
            return _read_part(rows, sheet, request)
        idle = {"header": header, "delimiter": delimiter, "decimal": decimal}
        for option, value in (idle if kind == "R" else idle | {"sheet": sheet}).items():
            if value is not None:
                raise ValueError(f"{Cure(**{option: value})} was given, but the file is {kind}.")
        return _read_stored(formats.load(content, kind, encoding, sheet), request)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _content(path: Any) -> Any:
    if isinstance(path, str | os.PathLike):
        text.require_room((file := Path(path).expanduser()).stat().st_size)
        return file.read_bytes()
    chunks, size = [], 0
    while chunk := path.read(1 << 24):
        chunks.append(chunk)
        text.require_room(size := size + len(chunk))
    return chunk.join(chunks)


def _read_stored(source: Source, request: Request) -> pd.DataFrame:
    if request.transpose:
        bare = Source(source.header, source.frame)
        frame = interpret(bare, _before_transposing(request, source.header))
        kept = {name: frame.loc[name] for name in request.labels if name in frame.index}
        return _transposed(frame.drop(list(kept)) if kept else frame, kept, source, request)
    if source.header[:2] == ["StartDate", "EndDate"]:
        request = _without_records(source.header, request)
        source = _responses(source, request)
        source = source._replace(frame=source.frame.reset_index(drop=True))
    return interpret(source, request)


def _read_part(rows: Iterable[Row], sheet: Any, request: Request, prefix: str = "") -> pd.DataFrame:
    """Read the rows as one table or, if they are several, the one that `sheet` names."""
    failure = ValueError(f"{Cure(sheet=sheet)} was given, but there is only one table.")
    if sheet is None:
        try:
            return _read_rows(rows, request)
        except ValueError as error:
            failure = error
    below = (row for row in rows if sheet is not None or row.line >= (request.header or 0))
    tables = {prefix + t: own for t, own in find_tables(below, request.any_spelling()).items()}
    if len(tables) < 2:
        raise failure
    lines = tables[text.choose_part(tables, tables, sheet, "tables")]
    if isinstance(rows, text.DelimitedText):
        content = b"\n" * (lines.start - 1) + rows.between(lines.start, lines.stop)
        rows = text.DelimitedText(content, rows.delimiter, None)
    else:
        rows = [row for row in rows if row.line in lines]
    return _read_rows(rows, request)


def _read_rows(rows: Iterable[Row], request: Request) -> pd.DataFrame:
    header, kept = request.header, {}
    if request.transpose and request.labels:
        kept = {str(row.cells[0]): row for row in rows if row.cells[0] in request.labels}
        rows = [row for row in rows if row.cells[0] not in kept]
    top, spelling = survey(rows, header), request.any_spelling()
    if request.transpose:
        layout = find_layout(top, header, spelling)
        if short := [name for name, row in kept.items() if len(row.cells) != layout.width]:
            raise ValueError(f"the line of {shown(short[0])} does not span the table.")
        by_name = {n: dict(zip(layout.names, row.cells, strict=False)) for n, row in kept.items()}
        source = read_body(rows, layout, own := _before_transposing(request, layout.names))
        return _transposed(interpret(source, own), by_name, source, request)
    if header is None and (n_heading := _qualtrics_heading(top)):
        layout = with_names(top[0], top[n_heading - 1].line + 1, len(top[0].cells), top[n_heading:])
        request = _without_records(layout.names, request)
        return interpret(_responses(read_body(rows, layout, request), request), request)
    if (matrix := read_matrix(rows, top, request)) is not None:
        return matrix
    return interpret(read_body(rows, find_layout(top, header, spelling), request), request)


def _qualtrics_heading(top: list[Row]) -> int:
    """The rows of codes, questions and import ids that head an export of Qualtrics, or 0."""
    for position, row in enumerate(top[1:3], start=1):
        if all(str(cell).startswith('{"ImportId"') for cell in row.cells if cell != ""):
            return position + 1
    starts = [row.cells[:2] for row in top[:2]]
    return 2 if starts == [["StartDate", "EndDate"], ["Start Date", "End Date"]] else 0


def _without_records(names: list[str], request: Request) -> Request:
    # Those come first that could be a question after all, so that the note shows them.
    own = [*filter(_OPTIONAL.fullmatch, names), *filter(_BOOKKEEPING.fullmatch, names)]
    if aside := [name for name in own if not request.mentions(name)]:
        warn_about_data(
            f"The file is a Qualtrics export. Its own records were set aside: "
            f"{columns_named(aside)}. Name any that you want in {Cure(columns=...)}."
        )
    return request._replace(aside=aside)


def _responses(source: Source, request: Request) -> Source:
    """Drop the previews and tests of a Qualtrics survey, unless the user reads their status."""
    if "Status" not in source.header or "Status" in [*(request.columns or []), *request.labels]:
        return source
    statuses = map(str, cells_of(source.frame[source.header.index("Status")]))
    kept = [not re.fullmatch(r"(?i)1|2|9|17|.*\b(preview|test)\b.*", each) for each in statuses]
    if not any(kept):
        raise ValueError("the file is a Qualtrics export of previews and tests alone.")
    if not all(kept):
        warn_about_data(
            f"Set aside {counted(kept.count(False), 'row')} whose Status marks a preview or a test "
            f"of the Qualtrics survey. To keep them, name 'Status' in {Cure(columns=...)}."
        )
    return source._replace(frame=source.frame[kept])


def _before_transposing(request: Request, header: list[str]) -> Request:
    """The part of the request that concerns the file's own columns."""
    if any(name not in request.labels for name in request.levels):
        cause = f"needs a column for each variable, and so cannot go with {Cure(transpose=True)}"
        raise ValueError(f"{argument('levels')} {cause}.")
    words = [each for own in request.na_values.values() for each in own if not is_number(str(each))]
    exclude = [name for name in request.exclude if name in header]
    return Request(None, exclude, [], {None: words}, {}, transpose=True, decimal=request.decimal)


def _transposed(frame: pd.DataFrame, kept: dict, source: Source, request: Request) -> pd.DataFrame:
    """Turn the table last, so that errors name true lines. `kept` holds the rows of labels."""
    names = list(map(str, frame.index))
    if isinstance(frame.index, pd.RangeIndex):
        names = [f"V{number + 1}" for number in frame.index]
        warn_about_data(
            f"The first column ({shown(frame.columns[0])}) was taken for an observation, so the "
            f"variables are named V1 to V{len(names)}. If it holds their names, head it 'id'."
        )
    if "" in names:
        raise ValueError(f"variable {names.index('') + 1} has no name in the first column.")
    request = request._replace(exclude=[n for n in request.exclude if n not in source.header])
    every = [*names, *kept]
    order = [every[position] for position in request.choose(every)]
    turned = frame.set_axis(names).loc[[name for name in order if name not in kept]].T
    for position, name in enumerate(order):
        if name in kept:
            column = pd.Series(kept[name], dtype=object)[frame.columns]
            insert_labels(turned, position, name, column, source, request)
        elif (spelling := request.spelling(name)).codes:
            turned[name] = without_gaps(turned[name], spelling, {}, ".")
    return turned
