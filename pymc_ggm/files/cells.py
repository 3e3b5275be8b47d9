"""What one cell of a file means: a number, a missing value, an answer in words, or text."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from pymc_ggm.data.frames import answer

# Floats come from workbooks, where no convention for writing numbers stands in the way.
Cell = str | float

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "#null!", "none"}
    | {"missing", "\\n", "?", ".", "-", "--", "–", "—"}
)
_SIMPLE = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"  # noqa: RUF001
        r"(?:e[+-]?\d+)?(?: ?%)?|[+-]?(?:inf|infinity)",
        re.ASCII,
    )
    for mark, grouping in {".": ",", ",": "."}.items()
}
# Accounts write -0.4 as (0.4) or 0.4-. Without decimals, these may be a footnote and a grade.
OWED = re.compile(r"\(([\d.,]*[.,]\d+%?)\)|([\d.,]*[.,]\d+)-")
_NUMBERED = re.compile(
    r"\(?(?P<number>[+-]?[0-9]{1,3})(?: [-–—] | ?[=:.)] ?| (?=\()|-(?=[A-Z][a-z]))"
    r"(?P<meaning>\(?[^\W\d_].*)"
)
# A date, or what a spreadsheet made of a number such as 1.2.
_DATE = re.compile(
    r"(jan|feb|m[aä]r|mrz|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])\b.*|.*\d{4}.*", re.IGNORECASE
)


class Row(NamedTuple):
    """The cells of one line of a file, or of one row of a sheet, counted from 1."""

    line: int
    cells: list[Cell]

    def at(self, columns: Iterable[int]) -> list[Cell]:
        """The cells in these columns, which are empty past the end of a short row."""
        return [self.cells[column] if column < len(self.cells) else "" for column in columns]

    @property
    def n_numbers(self) -> int:
        return sum(map(is_number, self.cells))

    @property
    def is_metadata(self) -> bool:
        """Whether the line is a comment or a key, if it stands above the table."""
        start = str(self.cells[0])
        return bool(re.match(r'"?[#!^](?!\d)', start)) and start.lower() not in MISSING


class Spelling:
    """The words of a column: those for missing, usual or the user's, and the user's levels.

    Levels that `must_fit` were given for this very column.
    """

    def __init__(self, gaps: Iterable = (), levels: Iterable = (), must_fit: bool = False) -> None:
        self.own = {_tidy(str(value)) for value in gaps}
        self.levels, self.must_fit = list(map(str, levels)), must_fit
        self._positions = {_key(level): position for position, level in enumerate(self.levels)}
        self.words = (MISSING - self._positions.keys()) | self.own
        self.codes = [code for word in self.own if (code := parse_number(word)) is not None]

    def level(self, cell: Cell) -> int | None:
        """The cell's position among the levels, in any case."""
        return self._positions.get(_key(cell)) if self.levels else None

    def names(self, code: object, meaning: object) -> bool:
        """Whether the user calls this code missing. A number names a code, and never a meaning."""
        word = _tidy(str(meaning))
        return code in self.codes or (word in self.own and not is_number(word))

    def is_missing(self, cell: Cell, among_words: bool = False) -> bool:
        """Whether the cell has no value. Among words 'none' is a category, as of a treatment."""
        word = _tidy(str(cell))
        return word in (self.own if among_words and word == "none" else self.words)

    def is_text(self, cell: Cell) -> bool:
        """Whether the cell is neither a number nor missing."""
        return not (is_number(cell) or self.is_missing(cell))

    def is_level(self, cell: Cell) -> bool:
        """Whether the cell is yes, no, or one of the user's levels."""
        return answer(cell) is not None or self.level(cell) is not None

    def is_answer(self, cell: Cell) -> bool:
        """Whether the cell is a word that can stand for a number."""
        return self.is_level(cell) or numbered(cell) is not None


def as_cell(value: object) -> Cell:
    """A library's value as a cell. A whole number is text, since it may be a name."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else value
    return "" if value is None else str(value).strip()


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return parse_number(cell) is not None or parse_number(cell, ",") is not None


def parse_number(cell: Cell, decimal: str = ".") -> float | None:
    """The cell's value, or None if it is not a number under this decimal mark."""
    if not isinstance(cell, str):
        return cell
    if decimal == "." and _SIMPLE.fullmatch(cell):
        return float(cell)
    if owed := OWED.fullmatch(text := _tidy(cell)):
        text = f"-{owed[1] or owed[2]}"
    if not _NUMBER[decimal].fullmatch(text):
        return None
    digits = re.sub(rf"[^\w+\-{decimal}]", "", text).replace(",", ".")
    return float(digits) / (100 if text.endswith("%") else 1)


def numbered(cell: Cell) -> tuple[int, str] | None:
    """The number and the meaning of an answer such as '1 - Never'."""
    found = _NUMBERED.fullmatch(tidy_name(cell)) if isinstance(cell, str) else None
    if found is None or _DATE.fullmatch(meaning := found["meaning"]):
        return None
    return int(found["number"]), meaning[1:].removesuffix(")") if meaning[0] == "(" else meaning


def tidy_name(cell: Cell) -> str:
    """A name with single spaces, and its accents composed as most systems store them."""
    return unicodedata.normalize("NFC", " ".join(str(cell).split()))


def _key(cell: Cell) -> Cell:
    number = parse_number(cell)
    return tidy_name(_tidy(str(cell))) if number is None else number


def _tidy(text: str) -> str:
    if not text.isascii():
        # Full-width digits and no-break spaces, but not superscripts: 10² is not 102.
        text = "".join(
            each if unicodedata.category(each) == "No" else unicodedata.normalize("NFKC", each)
            for each in text
        ).replace("−", "-")
    return text.strip().lower()
