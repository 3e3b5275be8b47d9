"""What one cell of a file means: a number, a missing value, or text."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from pymc_ggm.data.messages import Cure, shown, warn_about_data
from pymc_ggm.files.advice import Doubt, Option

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

_METADATA = re.compile(r"[#!^](?!\d)")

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
    """The words of a column: those for missing, usual or the user's, and the user's levels.

    `has_own_levels` says that the levels were given for this very column, and so must fit it.
    """

    def __init__(
        self,
        na_values: Iterable[object],
        levels: Iterable[object] = (),
        has_own_levels: bool = False,
    ) -> None:
        self.own = {_tidy(str(value)) for value in na_values}
        self.levels, self.has_own_levels = list(map(str, levels)), has_own_levels
        self._positions = {_key(level): position for position, level in enumerate(self.levels)}
        self.words = (MISSING - self._positions.keys()) | self.own
        numbers = (parse_number(word, ".") for word in self.own)
        self.codes = [number for number in numbers if number is not None]

    def level(self, cell: Cell) -> int | None:
        """The cell's position among the levels, in any case."""
        return self._positions.get(_key(cell)) if self.levels else None

    def names(self, code: object, meaning: object) -> bool:
        """Whether the user calls this code missing. A number names a code, and never a meaning."""
        word = _tidy(str(meaning))
        return code in self.codes or (word in self.own and not is_number(word))

    def is_missing(self, cell: Cell) -> bool:
        """Whether the cell is empty, or says that there is no value."""
        return isinstance(cell, str) and _tidy(cell) in self.words

    def is_missing_among_words(self, cell: Cell) -> bool:
        """The same, but that among words 'none' is a category, as of a treatment."""
        return self.is_missing(cell) and (_tidy(str(cell)) != "none" or "none" in self.own)

    def is_text(self, cell: Cell) -> bool:
        """Whether the cell is neither a number nor missing."""
        return not (self.is_missing(cell) or is_number(cell))


def as_cell(value: object) -> Cell:
    """A library's value as a cell. A whole number is text, since it may be a name."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else value
    return "" if value is None else str(value).strip()


def is_metadata(start: Cell) -> bool:
    """Whether a line that starts so is a comment or a key, if it stands above the table."""
    return bool(_METADATA.match(str(start))) and str(start).lower() not in MISSING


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
            raise Doubt(
                f"line {line} has {shown(cell)}, and nothing in the file tells whether that mark "
                "is decimal or separates thousands.",
                *(Option("Pass {}.", Cure(decimal=mark)) for mark in ".,"),
            )
    if doubtful and delimiter != "," and whole:
        line, cell = next(iter(doubtful.values()))
        warn_about_data(
            f"The point in {shown(cell)}, on line {line}, was taken for a decimal mark. Pass "
            f"{Cure(decimal='.')} to confirm that, or {Cure(decimal=',')} if it separates "
            "thousands."
        )
    return "."


def tidy_name(cell: Cell) -> str:
    """A name with single spaces, and its accents composed as most systems store them."""
    return unicodedata.normalize("NFC", " ".join(str(cell).split()))


def _key(cell: Cell) -> Cell:
    number = parse_number(cell, ".")
    return tidy_name(_tidy(str(cell))) if number is None else number


def _tidy(text: str) -> str:
    if not text.isascii():
        # Full-width digits and no-break spaces, but not superscripts: 10² is not 102.
        text = "".join(
            each if unicodedata.category(each) == "No" else unicodedata.normalize("NFKC", each)
            for each in text
        ).replace("−", "-")
    return text.strip().lower()
