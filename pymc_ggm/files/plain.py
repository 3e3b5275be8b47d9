"""The quick way through a text file whose lines are all alike: pandas' parser."""

import io
import re
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.files.cells import MISSING
from pymc_ggm.files.delimited import DelimitedText
from pymc_ggm.files.limits import NUMBER_BYTES, require_room

_GAPS = sorted({case(word) for word in MISSING for case in (str, str.upper, str.title)} | {"NaN"})
_SMALL_FILE = 5_000_000  # bytes
_CHUNK = 250_000  # bytes or cells: few enough to stay in the cache


class PlainBody:
    """The lines from `first_line` on. `n_rows` is 0 if they plainly differ in their fields."""

    def __init__(self, text: DelimitedText, first_line: int, width: int) -> None:
        self.text, self.width = text, width
        self.start = text.offset(first_line)
        self.n_rows, self._is_quoted = 0, text.content.find(b'"', self.start) >= 0
        if text.delimiter.isascii() and width > 1:
            self.n_rows = self._count_even_lines() if self._is_quoted else self._count_lines()

    def _count_lines(self) -> int:
        """Quicker, but a short line and a long one could offset each other."""
        content, end = self.text.content, len(self.text.content)
        while end > self.start and content[end - 1] in b"\r\n":
            end -= 1
        body = np.frombuffer(content, np.uint8)[self.start : end]
        n_lines, n_separators = 1, 0
        for first in range(0, len(body), _CHUNK):
            chunk = body[first : first + _CHUNK]
            n_lines += int(np.count_nonzero(chunk == ord("\n")))
            n_separators += int(np.count_nonzero(chunk == ord(self.text.delimiter)))
        return n_lines if n_separators == n_lines * (self.width - 1) else 0

    def _count_even_lines(self) -> int:
        content, separator = self.text.content, self.text.delimiter.encode()
        others = bytes(set(range(256)) - set(separator + b'"\r\n'))
        heading = len(content[: self.start].translate(None, others))
        outline = content.translate(None, others)[heading:].replace(b'""', b"").rstrip(b"\r\n")
        ending = b"\r\n" if b"\r" in outline else b"\n"
        line = separator * (self.width - 1) + ending
        n_rows = (len(outline) + len(ending)) // len(line)
        return n_rows if outline + ending == line * n_rows else 0

    def may_hide_a_decimal_comma(self) -> bool:
        """Whether it takes a search of all cells to find the decimal mark."""
        if self.text.delimiter == ",":
            return not self.n_rows
        return any(self.text.content.find(mark, self.start) >= 0 for mark in (b".", b","))

    def parse(
        self, numbers: list[int], others: dict[int, type], decimal: str
    ) -> tuple[np.ndarray, dict[int, np.ndarray]] | None:
        """A table of `numbers`, and `others` in their types. None if a closer look is needed."""
        require_room(self.n_rows * len(numbers) * NUMBER_BYTES)
        # pandas pays for each column, and in a very wide file is the slower way.
        if not self.n_rows or self.width > MAX_NODES or decimal == self.text.delimiter:
            return None
        table, done = np.empty((self.n_rows, len(numbers)), order="F"), 0
        rest: dict[int, np.ndarray] = {
            column: np.empty(self.n_rows, kind) for column, kind in others.items()
        }
        try:
            with self._chunks(numbers, others, decimal) as chunks:
                for chunk in chunks:
                    rows = slice(done, done := done + len(chunk))
                    for column, target in [*zip(numbers, table.T, strict=True), *rest.items()]:
                        target[rows] = chunk[column].to_numpy()
        except (ValueError, OverflowError):
            return None
        # pandas fills a short line with NaN. Where none is short, the count leaves none long.
        last = self.width - 1
        is_full = last in numbers and not np.isnan(table[:, numbers.index(last)]).any()
        is_even = self._is_quoted or is_full or self._count_even_lines()
        return (table, rest) if done == self.n_rows and is_even else None

    def _chunks(self, numbers: list[int], others: dict[int, type], decimal: str) -> Any:
        stream = io.BytesIO(self.text.content)
        stream.seek(self.start)
        return pd.read_csv(
            stream,
            sep=self.text.delimiter,
            decimal=decimal,
            header=None,
            index_col=False,
            names=range(self.width),
            usecols=sorted([*numbers, *others]),
            dtype=dict.fromkeys(numbers, float) | others,
            na_values=dict.fromkeys(numbers, _GAPS),
            keep_default_na=False,
            # It slows the parser by half, so only where there is a space to skip.
            skipinitialspace=self.text.content.find(b" ", self.start) >= 0,
            chunksize=max(_CHUNK // self.width, 5000),
            **self._precision(decimal),
        )

    def _precision(self, decimal: str) -> dict[str, Any]:
        """Older pandas reads 17 digits, leading zeros included, or else is four times slower."""
        content = self.text.content
        if _parses_exactly():
            return {}
        tiny = f"[{decimal}]0000000+[1-9]".encode()
        if len(content) < _SMALL_FILE or (b"0000000" in content and re.search(tiny, content)):
            return {"float_precision": "round_trip"}
        return {}


@cache
def _parses_exactly() -> bool:
    return bool(pd.read_csv(io.StringIO(f"x\n{1e-18:.18f}")).iloc[0, 0] == 1e-18)
