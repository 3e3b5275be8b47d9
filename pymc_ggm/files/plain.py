"""The quick way through a text file whose lines are all alike: pandas' parser."""

import io
import re
from functools import cache
from typing import Any

import pandas as pd

from pymc_ggm.data.frames import MAX_NODES
from pymc_ggm.files.cells import MISSING
from pymc_ggm.files.delimited import DelimitedText
from pymc_ggm.files.limits import NUMBER_BYTES, require_room

_GAPS = sorted({case(word) for word in MISSING for case in (str, str.upper, str.title)} | {"NaN"})
_SMALL_FILE = 5_000_000  # bytes


class PlainBody:
    """The lines from `first_line` on. `n_rows` is 0 unless each of them has `width` fields."""

    def __init__(self, text: DelimitedText, first_line: int, width: int) -> None:
        self.text, self.width = text, width
        self.start = text.offset(first_line)
        self.n_rows = self._count_even_lines() if text.delimiter.isascii() and width > 1 else 0

    def _count_even_lines(self) -> int:
        # pandas fills a short line with NaN, so the separators are counted first.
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

    def parse(self, kinds: dict[int, type], decimal: str) -> pd.DataFrame | None:
        """Those columns, by position; None if any cell or line calls for a closer look."""
        numbers = [column for column, kind in kinds.items() if kind is float]
        require_room(self.n_rows * len(numbers) * NUMBER_BYTES)
        # pandas pays for each column, and in a very wide file is the slower way.
        if not self.n_rows or self.width > MAX_NODES or decimal == self.text.delimiter:
            return None
        stream = io.BytesIO(self.text.content)
        stream.seek(self.start)
        try:
            frame = pd.read_csv(
                stream,
                sep=self.text.delimiter,
                decimal=decimal,
                header=None,
                names=range(self.width),
                usecols=sorted(kinds),
                dtype=kinds,
                na_values=dict.fromkeys(numbers, _GAPS),
                keep_default_na=False,
                # It slows the parser by half, so only where there is a space to skip.
                skipinitialspace=self.text.content.find(b" ", self.start) >= 0,
                **self._precision(decimal),
            )
        except (ValueError, OverflowError):
            return None
        return frame if len(frame) == self.n_rows else None

    def _precision(self, decimal: str) -> dict[str, Any]:
        """Older pandas reads 17 digits, leading zeros included, or else is four times slower."""
        content = self.text.content
        if _parses_exactly():
            return {}
        if len(content) < _SMALL_FILE or re.search(f"[{decimal}]0000000+[1-9]".encode(), content):
            return {"float_precision": "round_trip"}
        return {}


@cache
def _parses_exactly() -> bool:
    return bool(pd.read_csv(io.StringIO(f"x\n{1e-18:.18f}")).iloc[0, 0] == 1e-18)
