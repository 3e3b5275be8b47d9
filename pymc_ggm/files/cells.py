"""What one cell of a file means: a number, a missing value, or text."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from pymc_ggm.data.messages import shown

# Floats come from workbooks, where no convention for writing numbers stands in the way.
Cell = str | float


class Row(NamedTuple):
    """The cells of one line of a file, or of one row of a sheet, counted from 1."""

    line: int
    cells: list[Cell]


MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "#null!", "none"}
    | {"missing", "\\n", "?", ".", "-", "--", "–", "—"}
)

# Marks of significance after a number.
STARS = re.compile(r"(?<=\d)\s*([*†‡⁎∗ᵃᵇᶜ]+|n\.?s\.?)$")  # noqa: RUF001

# Digits, signs and exponents, which read the same under either decimal mark.
_PLAIN = {mark: re.compile(rf"[0-9eE+\-{mark}]*") for mark in ".,"}
_SIMPLE = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_DOUBTFUL = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"  # noqa: RUF001
        r"(?:e[+-]?\d+)?(?: ?%)?|[+-]?(?:inf|infinity)",
        re.ASCII,
    )
    for mark, grouping in {".": ",", ",": "."}.items()
}


class Spelling:
    """The spellings of missing in one file: the usual ones, and the user's."""

    def __init__(self, na_values: Iterable[object]) -> None:
        self.own = {_tidy(str(value)) for value in na_values}
        self.words = MISSING | self.own
        numbers = (parse_number(word, ".") for word in self.own)
        self.codes = [number for number in numbers if number is not None]

    def is_missing(self, cell: Cell) -> bool:
        """Whether the cell is empty, or says that there is no value."""
        return isinstance(cell, str) and _tidy(cell) in self.words

    def is_text(self, cell: Cell) -> bool:
        """Whether the cell is neither a number nor missing."""
        return not (self.is_missing(cell) or is_number(cell))


def as_cell(value: object) -> Cell:
    """A library's value as a cell. A whole number is text, since it may be a name."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else value
    return "" if value is None else str(value).strip()


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    if not isinstance(cell, str) or _SIMPLE.fullmatch(cell):
        return True
    text = _tidy(cell)
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def parse_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value, or None if it is not a number under this decimal mark."""
    if not isinstance(cell, str):
        return cell
    if decimal == "." and _SIMPLE.fullmatch(cell):
        return float(cell)
    text = _tidy(cell)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    digits = re.sub(rf"[^\w+\-{decimal}]", "", text).replace(",", ".")
    return float(digits) / (100 if text.endswith("%") else 1)


def parse_plain(cells: list[Cell], decimal: str) -> list[float] | None:
    """The values of a row that holds only plain numbers and gaps, quickly; otherwise None."""
    try:
        if not _PLAIN[decimal].fullmatch("".join(cells)):  # type: ignore[arg-type]
            return None
        if decimal == ",":
            cells = [str(cell).replace(",", ".") for cell in cells]
        return [float(cell) if cell else math.nan for cell in cells]
    except (TypeError, ValueError):
        return None


def find_decimal_mark(rows: Iterable[Row], delimiter: str | None) -> str:
    """The mark that the first telling number uses. Numbers such as 1,234 do not tell."""
    doubtful: dict[int, tuple[int, str]] = {}
    whole: set[int] = set()
    for line, cells in rows:
        for column, cell in enumerate(cells):
            if not isinstance(cell, str) or not cell:
                continue
            if "." not in cell and "," not in cell:
                if cell[-1].isdigit():
                    whole.add(column)
                continue
            if _DOUBTFUL.fullmatch(cell):
                doubtful.setdefault(column, (line, cell))
                continue
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks:
                doubtful.setdefault(column, (line, cell))
    for column, (line, cell) in doubtful.items():
        # Points are decimal beside commas, and elsewhere if nothing hints at a continental file.
        if "," in cell or delimiter == ";" or (delimiter != "," and column in whole):
            raise ValueError(
                f"line {line} has {shown(cell)}, and nothing in the file tells whether that mark "
                "is decimal or separates thousands. Pass decimal='.' or decimal=','."
            )
    return "."


def _tidy(text: str) -> str:
    if not text.isascii():
        # Full-width digits and no-break spaces, but not superscripts: 10² is not 102.
        text = "".join(
            each if unicodedata.category(each) == "No" else unicodedata.normalize("NFKC", each)
            for each in text
        ).replace("−", "-")
    return text.strip().lower()
