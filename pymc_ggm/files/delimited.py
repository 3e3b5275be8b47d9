"""From the text of a CSV or TSV file to rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

from pymc_ggm.data.messages import shown
from pymc_ggm.files.cells import Row

_DELIMITERS = [",", ";", "\t", "|", " "]
_SAMPLE_SIZE = 10_000  # characters

# Fed to the parser after the last line: a quote that is never closed swallows it.
_END = "\ufdd0"


class DelimitedText:
    """The rows of a text table that are not blank, split anew on each pass to spare memory."""

    def __init__(self, text: str, delimiter: str | None) -> None:
        self.lines = re.split(r"\r\n|\r|\n", text)
        # Excel reads, and some programs write, a first line that names the separator.
        if stated := re.match(r'"?sep=(.)"?[,;\t ]*$', self.lines[0], re.IGNORECASE):
            delimiter = delimiter or stated[1]
            self.lines[0] = ""
        delimiter = "\t" if delimiter == r"\t" else delimiter
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"delimiter={shown(delimiter)} must be one character, such as ';'.")
        self.delimiter = delimiter or self._detect_delimiter()

    def __iter__(self) -> Iterator[Row]:
        lines = (line.strip() if self.delimiter == " " else line for line in self.lines)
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
                if reader.line_num > len(self.lines):
                    break
                if "".join(cells).strip():
                    yield Row(line, list(map(str.strip, cells)))
                line = reader.line_num + 1
        except csv.Error:
            pass
        raise ValueError(f"line {line} opens a quote that is never closed, or has a huge field.")

    def _detect_delimiter(self) -> str:
        from clevercsv import Detector

        start = list(islice((line for line in self.lines if re.search(r"\d", line)), 200))
        # The end of that stretch is past any title, and digits mark the lines of the table proper.
        n_lines = max(3, _SAMPLE_SIZE // max(map(len, start), default=1))
        sample = "\n".join(line.strip(" ") for line in start[-min(n_lines, 30) :])
        dialect = Detector().detect(sample, delimiters=_DELIMITERS)
        if dialect is None:
            raise ValueError("the separator of fields is unclear. Name it, such as delimiter=';'.")
        return dialect.delimiter or ","
