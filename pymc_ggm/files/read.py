"""Read a table of numbers from a file, as people and spreadsheets save it."""

import os
from collections.abc import Iterable
from itertools import islice, takewhile
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_ggm.data.arguments import choice, count
from pymc_ggm.data.frames import checked_names
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.files.body import data_rows, read_body
from pymc_ggm.files.cells import Row, Spelling, find_decimal_mark
from pymc_ggm.files.decoding import decode, decompress
from pymc_ggm.files.delimited import DelimitedText
from pymc_ggm.files.layout import SURVEYED_ROWS, Layout, find_layout
from pymc_ggm.files.workbook import is_workbook, read_sheet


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
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file of observations by variables.

    The encoding, separator, decimal mark, header and row names are found from the content. Where
    the content leaves a doubt, an error or a warning names the line and the option that settles it.

    Parameters
    ----------
    path : str, path or open file
        Text may be compressed with gzip, bzip2 or xz.
    columns, exclude : str or list of str, optional
        The names of the columns to read, in that order, or to leave out.
    header : int, optional
        The line that holds the names, counted from 1 as an editor or a spreadsheet shows it; 0 if
        there is none.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0. Needed if several hold numbers.
    delimiter : str, optional
        The character between fields.
    decimal : {".", ","}, optional
        The decimal mark. The other one may separate thousands.
    encoding : str, optional
        Such as ``"cp1250"``. Needed only for a legacy code page that is guessed wrongly.
    na_values : str, number or list, optional
        Further spellings of missing, such as ``-999``.

    Returns
    -------
    pandas.DataFrame
        Floats, with NaN where a value is missing. The index holds the file's row names, if any.

    Raises
    ------
    ValueError
        If a cell is no number, a row has the wrong length, or the file is ambiguous.

    Warns
    -----
    DataWarning
        If something was guessed, or a line that could matter was skipped.
    """
    choice("decimal", decimal, [None, ".", ","])
    header = None if header is None else count("header", header, minimum=0)
    spelling = Spelling(_as_list(na_values))
    label, content = _read(path)
    try:
        rows, delimiter = _split(content, sheet, delimiter, encoding)
        top = [*takewhile(lambda row: row.line <= (header or 0), rows)]
        top += islice(rows, len(top), len(top) + SURVEYED_ROWS)
        if not top:
            raise ValueError("the file is empty.")
        layout = find_layout(top, header, spelling)
        chosen = _choose_columns(layout, columns, exclude)
        decimal = decimal or find_decimal_mark(_narrowed(rows, layout, chosen), delimiter)
        return read_body(rows, layout, chosen, decimal, spelling)
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from None


def _read(path: Any) -> tuple[str, bytes | str]:
    if hasattr(path, "read"):
        return str(getattr(path, "name", "path")), path.read()
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name or an open file, got {shown(path)}.")
    return os.fspath(path), Path(path).expanduser().read_bytes()


def _split(
    content: bytes | str, sheet: str | int | None, delimiter: str | None, encoding: str | None
) -> tuple[Iterable[Row], str | None]:
    """Rows that can be passed over many times, and the delimiter of a text file."""
    if isinstance(content, str):
        content, encoding = content.encode(), "utf-8"
    content = decompress(content)
    if is_workbook(content):
        return read_sheet(content, sheet), None
    if sheet is not None:
        raise ValueError(f"sheet={shown(sheet)} was given, but the file is text, not a workbook.")
    text = DelimitedText(decode(content, encoding), delimiter)
    return text, text.delimiter


def _choose_columns(layout: Layout, columns: Any, exclude: Any) -> list[int]:
    names = [name for name in layout.names if name]
    wanted = names if columns is None else list(map(str, _as_list(columns)))
    unwanted = list(map(str, _as_list(exclude)))
    for option, given in {"columns": wanted, "exclude": unwanted}.items():
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"{option}={shown(unknown[0])} is not among the columns {listed(names)}."
            )
    wanted = [name for name in wanted if name not in unwanted]
    if not wanted:
        raise ValueError("no column is left to read.")
    checked_names([name for name in names if name in wanted], "the header")
    checked_names(wanted, "columns")
    return [layout.names.index(name) for name in wanted]


def _narrowed(rows: Iterable[Row], layout: Layout, chosen: list[int]) -> Iterable[Row]:
    last = max(chosen)
    for line, cells in data_rows(rows, layout):
        if len(cells) > last:
            yield Row(line, [cells[column] for column in chosen])


def _as_list(values: Any) -> list[Any]:
    if values is None:
        return []
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
