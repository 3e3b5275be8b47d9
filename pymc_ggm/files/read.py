"""Read a table of numbers from a file, as people and spreadsheets save it."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

import pandas as pd

from pymc_ggm.data.arguments import as_list, choice, count
from pymc_ggm.data.messages import Cure, argument, columns_named, counted, shown, warn_about_data
from pymc_ggm.files import formats, text
from pymc_ggm.files.cells import Row, Spelling, is_number
from pymc_ggm.files.columns import insert_labels, interpret, without_gaps
from pymc_ggm.files.layout import find_layout, find_tables, read_body, survey, with_names
from pymc_ggm.files.matrix import read_matrix
from pymc_ggm.files.request import Request, Source, cells_of

# What Qualtrics records of how a survey was taken: always, and on request.
_BOOKKEEPING = re.compile(
    r"(?i)(Start|End|Recorded)Date|Status|IPAddress|Progress|Finished|Duration..in.seconds."
    r"|ResponseId|ExternalReference|Recipient(LastName|FirstName|Email)|UserLanguage"
    r"|Location(Latitude|Longitude)|DistributionChannel"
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
        The names of the columns to read, in that order, or to leave out. In any option, a name may
        differ from the file's in its case, and the result then spells it as you do.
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
        _by_column(na_values),
        _checked_levels(levels),
        choice("keep_empty_rows", keep_empty_rows, [False, True]),
        choice("transpose", transpose, [False, True]),
        header := None if header is None else count("header", header, minimum=0),
        choice("decimal", decimal, [None, ".", ","]),
    )
    name = path if isinstance(path, str | os.PathLike) else getattr(path, "name", "path")
    try:
        if isinstance(content := text.read_bytes(path), str):
            content, encoding = content.encode(), "utf-8"
        if (kind := formats.kind_of(content := text.unpack(content))) is None:
            rows = text.DelimitedText(text.as_utf8(content, encoding), delimiter, header)
            return _read_part(rows, sheet, request)
        if kind == "a workbook":
            # No sheet has a colon in its name, so one can part it from the title of a table.
            own, _, title = sheet.partition(": ") if isinstance(sheet, str) else (sheet, "", "")
            own, cells = formats.read_sheet(content, own, request)
            return _read_part(cells, sheet if title else None, request, f"{own}: ")
        idle = {"header": header, "delimiter": delimiter, "decimal": decimal, "sheet": sheet}
        for option, value in idle.items():
            if value is not None and (option, kind) != ("sheet", "R"):
                raise ValueError(f"{Cure({option: value})} was given, but the file is {kind}.")
        source = formats.load(content, kind, encoding, sheet, request)
        if request.transpose:
            return _transposed(source, request, {})
        is_survey = [name.lower() for name in source.header[:2]] == ["startdate", "enddate"]
        return (_responses if is_survey else interpret)(source, request)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _by_column(values: Any) -> dict[str | None, list[Any]]:
    """An option that takes values for all columns, under None, or for each."""
    given = values if isinstance(values, Mapping) else {None: values}
    return {key if key is None else str(key): as_list(own) for key, own in given.items()}


def _checked_levels(levels: Any) -> dict[str | None, list[Any]]:
    """The levels by column, each in an order and only once."""
    given = levels.values() if isinstance(levels, Mapping) else [levels]
    if any(isinstance(each, set | frozenset) for each in given):
        raise TypeError("levels must be a list, since a set has no order.")
    checked = {name: own for name, own in _by_column(levels).items() if own}
    for name, own in checked.items():
        spelling = Spelling((), own)
        if ... in own or (name is None and len(own) < 2):
            rule = "must list the answers from the lowest to the highest"
            raise ValueError(f"{argument('levels')} {rule}, got {shown(own)}.")
        if twice := [each for i, each in enumerate(spelling.levels) if spelling.level(each) != i]:
            raise ValueError(f"{argument('levels')} has {shown(twice[0])} twice.")
    return checked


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
        own = rows.content.splitlines(keepends=True)[lines.start - 1 : lines.stop - 1]
        content = b"\n" * (lines.start - 1) + b"".join(own)
        return _read_rows(text.DelimitedText(content, rows.delimiter, None), request)
    return _read_rows([row for row in rows if row.line in lines], request)


def _read_rows(rows: Iterable[Row], request: Request) -> pd.DataFrame:
    kept = {}
    if request.transpose and request.labels:
        kept = {str(row.cells[0]): row.cells for row in rows if row.cells[0] in request.labels}
        rows = [row for row in rows if row.cells[0] not in kept]
    top = survey(rows, request.header)
    if request.transpose:
        layout = find_layout(top, request)
        if short := [name for name, cells in kept.items() if len(cells) != layout.width]:
            raise ValueError(f"the line of {shown(short[0])} does not span the table.")
        by_name = {name: dict(zip(layout.names, kept[name], strict=False)) for name in kept}
        return _transposed(read_body(rows, layout, request), request, by_name)
    if request.header is None and (n := _qualtrics_heading(top)):
        layout = with_names(top[0], top[n - 1].line + 1, len(top[0].cells), top[n:])
        return _responses(read_body(rows, layout, request), request)
    if (matrix := read_matrix(rows, top, request)) is not None:
        return matrix
    return interpret(read_body(rows, find_layout(top, request), request), request)


def _qualtrics_heading(top: list[Row]) -> int:
    """The rows of codes, questions and import ids that head an export of Qualtrics, or 0."""
    ids = [n for n, row in enumerate(top[1:3], 2) if str(row.cells[0]).startswith('{"ImportId"')]
    starts = [row.cells[:2] for row in top[:2]]
    return max([*ids, 2 * (starts == [["StartDate", "EndDate"], ["Start Date", "End Date"]])])


def _responses(source: Source, request: Request) -> pd.DataFrame:
    """Read an export of Qualtrics without its records, previews and tests, unless named."""
    names, frame = source.header, source.frame
    # Those come first that could be a question after all, so that the note shows them.
    own = [*filter(_OPTIONAL.fullmatch, names), *filter(_BOOKKEEPING.fullmatch, names)]
    if aside := [name for name in own if not request.mentions(name)]:
        warn_about_data(
            f"The file is a Qualtrics export. Its own records were set aside: "
            f"{columns_named(aside)}. Name any that you want in {Cure(columns=...)}."
        )
    lowered = list(map(str.lower, names))
    if "status" in set(lowered) - set(map(str.lower, (request.columns or []) + request.labels)):
        statuses = map(str, cells_of(frame[lowered.index("status")]))
        kept = [not re.fullmatch(r"(?i)1|2|9|17|.*\b(preview|test)\b.*", each) for each in statuses]
        if not any(kept):
            raise ValueError("the file is a Qualtrics export of previews and tests alone.")
        if not all(kept):
            warn_about_data(
                f"Set aside {counted(kept.count(False), 'row')} whose Status marks a preview or a "
                f"test of the survey. To keep them, name 'Status' in {Cure(columns=...)}."
            )
        frame = frame[kept] if source.decimal else frame[kept].reset_index(drop=True)
    return interpret(source._replace(frame=frame), request._replace(aside=aside))


def _transposed(source: Source, request: Request, kept: dict) -> pd.DataFrame:
    """Turn the table last, so that errors name true lines. `kept` holds the rows of labels."""
    if any(name not in request.labels for name in request.levels):
        cause = f"needs a column for each variable, and so cannot go with {Cure(transpose=True)}"
        raise ValueError(f"{argument('levels')} {cause}.")
    words = [each for own in request.na_values.values() for each in own if not is_number(str(each))]
    exclude = [name for name in request.exclude if name in source.header]
    before = Request(None, exclude, [], {None: words}, {}, transpose=True)
    frame = interpret(Source(source.header, source.frame, source.decimal), before)
    names = list(map(str, frame.index))
    if isinstance(frame.index, pd.RangeIndex):
        names = [f"V{number + 1}" for number in frame.index]
        warn_about_data(
            f"The first column ({shown(frame.columns[0])}) was taken for an observation, so the "
            f"variables are named V1 to V{len(names)}. If it holds their names, head it 'id'."
        )
    if "" in names:
        raise ValueError(f"variable {names.index('') + 1} has no name in the first column.")
    request = request._replace(exclude=[name for name in request.exclude if name not in exclude])
    chosen = request.choose(request.respelt([*names, *kept]))
    nodes = {name: row for name, row in chosen.items() if name not in request.labels}
    turned = frame.iloc[list(nodes.values())].set_axis(list(nodes)).T
    for position, (name, row) in enumerate(chosen.items()):
        if name in request.labels:
            column = pd.Series(kept[name])[frame.columns] if name in kept else frame.iloc[row]
            insert_labels(turned, position, name, column, source, request)
        elif (spelling := request.spelling(name)).codes:
            turned[name] = without_gaps(turned[name], spelling, {}, ".")
    return turned
