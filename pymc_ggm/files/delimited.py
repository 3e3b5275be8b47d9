"""From the text of a CSV or TSV file to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, dropwhile, islice
from statistics import median_low

from pymc_ggm.data.messages import Cure
from pymc_ggm.files.advice import Doubt, Option
from pymc_ggm.files.cells import Row, is_metadata, is_number

_DELIMITERS = [",", ";", "\t", "|", " "]
_SAMPLE_SIZE = 10_000  # characters
_LONG_LINE = 3000

# Fed to the parser after the last line: a quote that is never closed swallows it.
_END = "\ufdd0"


class DelimitedText:
    """The rows of a text table that are not blank, split anew on each pass to spare memory."""

    def __init__(self, content: bytes, delimiter: str | None, header: int | None) -> None:
        # Excel reads, and some programs write, a first line that names the separator.
        if stated := re.match(rb'"?sep=(.)"?[,;\t ]*(?=[\r\n]|$)', content, re.IGNORECASE):
            delimiter = delimiter or stated[1].decode()
            content = content[stated.end() :]
        self.content = content
        # Those of separators alone, as far as a pass has come.
        self.empty_lines: set[int] = set()
        delimiter = "\t" if delimiter == r"\t" else delimiter
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"{Cure(delimiter=delimiter)} must be one character, such as ';'.")
        self.delimiter = delimiter or self._detect_delimiter(header or 1)

    def offset(self, line: int) -> int:
        """The byte at which a line starts."""
        starts = chain([0], (found.end() for found in re.finditer(rb"\r\n?|\n", self.content)))
        return next(islice(starts, line - 1, None), len(self.content))

    def _lines(self) -> Iterator[str]:
        return (line.rstrip("\n") for line in io.TextIOWrapper(io.BytesIO(self.content), "utf-8"))

    def __iter__(self) -> Iterator[Row]:
        lines = (line.strip() if self.delimiter == " " else line for line in self._lines())
        reader = csv.reader(
            (line + "\n" for line in chain(lines, [_END])),
            delimiter=self.delimiter,
            skipinitialspace=True,
        )
        line = 1
        try:
            for cells in reader:
                if cells == [_END]:
                    return
                if cells and _END in cells[-1]:
                    break
                if "".join(cells).strip():
                    yield Row(line, list(map(str.strip, cells)))
                elif len(cells) > 1:
                    self.empty_lines.add(line)
                line = reader.line_num + 1
        except csv.Error:
            pass
        raise ValueError(f"line {line} opens a quote that is never closed, or has a huge field.")

    def _detect_delimiter(self, first_line: int) -> str:
        from clevercsv import Detector

        def table() -> Iterator[str]:
            lines = islice(self._lines(), first_line - 1, None)
            return dropwhile(lambda line: not line or is_metadata(line.lstrip('"')), lines)

        start = list(islice((line for line in table() if re.search(r"\d", line)), 200))
        if len(start) < 2:  # The answers are words.
            start = list(islice(filter(None, table()), 200))
        if start and len(start[-1]) > _LONG_LINE and (evident := _evident_delimiter(start[-1])):
            return evident
        # The end of that stretch is past any title, and digits mark the lines of the table proper.
        n_lines = max(3, _SAMPLE_SIZE // max(map(len, start), default=1))
        sample = "\n".join(line.strip(" ") for line in start[-min(n_lines, 30) :])
        dialect = Detector().detect(sample, delimiters=_DELIMITERS)
        if dialect is None:
            raise Doubt(
                "the separator of fields is unclear.",
                *(Option("Name it: {}.", Cure(delimiter=mark)) for mark in _DELIMITERS),
            )
        if dialect.delimiter in ("", " ") and (mark := _delimiter_of_uneven_rows(sample)):
            return mark
        return dialect.delimiter or ","


def last_heading(content: bytes) -> int | None:
    """The line of names above the table that ends the file, however much text stands above it."""
    lines = content.rstrip().splitlines()
    mark = max(b"\t;|,", key=lambda each: sum(line.count(each) for line in lines[-5:]))
    width = median_low([line.count(mark) for line in lines[-5:]] or [0])
    for number, line in reversed(list(enumerate(lines[:-2], start=1))):
        names = [cell.strip(' "') for cell in line.decode(errors="replace").split(chr(mark))]
        if len(set(names)) == len(names) == width + 1 > 1 and not any(map(is_number, names)):
            return number
    return None


def _delimiter_of_uneven_rows(sample: str) -> str | None:
    """In a triangle with names such as '1. Age', spaces part the lines more evenly than commas."""
    lines = re.sub(r'"[^"]*"', "", sample).splitlines()
    for mark, pattern in {"\t": "\t", ";": ";", ",": r"[^\d\s],"}.items():
        if 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines):
            return mark
    return None


def _evident_delimiter(line: str) -> str | None:
    """The separator of a very long line, on which a search of all dialects would take minutes."""
    unquoted = re.sub(r'"[^"]*"', "", line)
    return next((mark for mark in "\t;|, " if unquoted.count(mark) > len(unquoted) / 40), None)
