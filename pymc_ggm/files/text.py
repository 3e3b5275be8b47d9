"""From a file to its bytes, within the limit on size, and from those to rows of cells."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_ggm.data.messages import Cure, listed, shown, warn_about_data, worded
from pymc_ggm.files.cells import Row, parse_number
from pymc_ggm.memory import require_memory

MOST_BYTES = 2_000_000_000
# The rows at the top of a table from which its layout and the kinds of its columns are judged.
SURVEYED_ROWS = 200
ZIP = b"PK\x03\x04"
_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2, rb"\xfd7zXZ": lzma}
# A header is too short to tell all code pages apart, so only those that spreadsheets save compete.
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 949, 950)), "gbk", "mac_roman"]
# Fed to the parser after the last line: a quote that is never closed swallows it.
_END = "\ufdd0"


def require_room(n_bytes: float) -> None:
    """Raise an error if `n_bytes` are past the limit, or past this machine's memory."""
    other_way = worded(", or pass a data frame in place of the file", "")
    remedy = f"Save only the rows and columns that you need{other_way}."
    if n_bytes > MOST_BYTES:
        limit = f"the limit of {MOST_BYTES / 1e9:g} GB"
        raise ValueError(f"the file unpacks to more than {limit}. {remedy}")
    # The bytes are held beside what is made of them. A small file is not worth the question.
    if n_bytes > 1e7:
        require_memory(2 * n_bytes, "Reading the file", remedy)


def read_bytes(path: Any) -> bytes | str:
    """The content of a file that is named or open."""
    if not hasattr(path, "read"):
        require_room((file := Path(path).expanduser()).stat().st_size)
        return file.read_bytes()
    chunks, size = [], 0
    while chunk := path.read(1 << 24):
        chunks.append(chunk)
        require_room(size := size + len(chunk))
    return chunk.join(chunks)


def unpack(content: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, or of a zip of one file; any other as it is."""
    try:
        for signature, library in _COMPRESSIONS.items():
            if re.match(signature, content):
                with library.open(io.BytesIO(content)) as stream:
                    # These formats state no size, so a large file is measured before it is held.
                    start = stream.read(MOST_BYTES // 20)
                    require_room(stream.seek(MOST_BYTES + 1))
                    stream.seek(len(start))
                    content = start + stream.read()
        if not content.startswith(ZIP):
            return content
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_room(sum(member.file_size for member in archive.infolist()))
            names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
            if {"[Content_Types].xml", "content.xml"} & set(names):
                return content
            if len(names) == 1:
                return archive.read(names[0])
    # zipfile reports a password, or an unknown method, by a RuntimeError.
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as why:
        raise ValueError(
            f"the compressed file is damaged, or is not a readable xlsx or ods workbook ({why})."
        ) from None
    raise ValueError(f"the zip file holds {listed(names)}. Unpack it, and read one file.")


def choose_part(titles: Collection[str], tables: Iterable[str], sheet: Any, parts: str) -> str:
    """The title that `sheet` names, or else that of the only table among the file's `parts`."""
    if sheet is None:
        if len(tables := list(tables)) > 1:
            cures = " or ".join(str(Cure(sheet=title)) for title in tables[:2])
            raise ValueError(f"several {parts} hold numbers: {listed(tables)}. Pass {cures}.")
        return next(iter(tables or titles))
    if sheet in titles:
        return str(sheet)
    if str(sheet).isdecimal() and int(sheet) < len(titles):
        return list(titles)[int(sheet)]
    raise ValueError(f"{Cure(sheet=sheet)} is not among the {parts} {listed(titles)}.")


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """The text with plain line ends, by `encoding`, else as Unicode, else by a stated guess."""
    encoding = encoding or ("utf-8" if content.startswith(b"\xef\xbb\xbf") else None)
    try:
        text = content.decode(encoding) if encoding else _decode(content)
    except LookupError:
        raise ValueError(f"{Cure(encoding=encoding)} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"the file is not valid {encoding or error.encoding} at byte {error.start}. Name its "
            f"encoding, such as {Cure(encoding='cp1250')}."
        ) from None
    if "\0" in text:
        raise ValueError(
            "the file is binary, and not a workbook or an SPSS, Stata, SAS, R or Parquet file. "
            "Save it as CSV."
        )
    # Joined files have byte-order marks in the middle, and DOS ended a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).encode()


def _decode(content: bytes) -> str:
    from charset_normalizer import from_bytes

    if b"\0" in content:
        wide = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
        best = from_bytes(content[:4096], cp_isolation=wide, threshold=1).best()
        is_table = best is not None and re.search(r"[\r\n]|\w[,;\t]\w", str(best))
        return content.decode(best.encoding if best and is_table else "latin-1")
    with suppress(UnicodeDecodeError):
        return content.decode()
    evidence = [line for line in content.splitlines() if not line.isascii()][:100]
    best = from_bytes(joined := b"\n".join(evidence), cp_isolation=_CODE_PAGES).best()
    # The library can misread a few accents among plain letters. Other scripts have long runs.
    is_western = not re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", joined)
    encoding = "cp1252" if is_western or best is None else best.encoding
    warn_about_data(
        f"The file is not UTF-8, and its encoding was guessed to be {encoding}. If "
        f"{shown(evidence[0].decode(encoding, 'replace'))} looks wrong, name the right one, such "
        f"as {Cure(encoding='cp1250')}."
    )
    return content.decode(encoding)


class DelimitedText:
    """The rows of a text table that are not blank, split anew on each pass to spare memory."""

    def __init__(self, content: bytes, delimiter: str | None, header: int | None) -> None:
        # Excel reads, and some programs write, a first line that names the separator.
        if stated := re.match(rb'"?sep=(.)"?[,;\t ]*(?=\n|$)', content, re.IGNORECASE):
            delimiter, content = delimiter or stated[1].decode(), content[stated.end() :]
        delimiter = "\t" if delimiter == r"\t" else delimiter
        if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
            raise ValueError(f"{Cure(delimiter=delimiter)} must be one character, such as ';'.")
        if delimiter and not delimiter.isascii():  # The parser of pandas splits at single bytes.
            content, delimiter = content.replace(delimiter.encode(), b"\x1f"), "\x1f"
        self.delimiter = delimiter or _sniff(islice(io.BytesIO(content), (header or 1) - 1, None))
        if self.delimiter == " ":
            content = b"\n".join(map(bytes.strip, content.splitlines()))
        self.content = content
        # As far as a pass has come: the lines of separators alone, and the ends of long rows.
        self.gaps: set[int] = set()
        self._ends: dict[int, int] = {}

    def __iter__(self) -> Iterator[Row]:
        lines = chain(map(bytes.decode, io.BytesIO(self.content)), [_END])
        reader, line = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True), 1
        with suppress(csv.Error):
            for cells in reader:
                if cells == [_END]:
                    return
                if cells and _END in cells[-1]:
                    break
                if reader.line_num > line:
                    self._ends[line] = reader.line_num
                if any(cells := list(map(str.strip, cells))):
                    yield Row(line, [*cells])
                elif len(cells) > 1:
                    self.gaps.add(line)
                line = reader.line_num + 1
        raise ValueError(f"line {line} opens a quote that is never closed, or has a huge field.")

    def below(self, first: int) -> bytes:
        """The text from line `first` on."""
        return self.content[sum(map(len, islice(io.BytesIO(self.content), first - 1))) :]

    def even_lines(self, first: int, width: int) -> range:
        """The lines from `first` on, if each is plainly a row of `width` fields; otherwise none.

        This spares a large file the pass in Python, which takes longer than its parsing.
        """
        body, bare = self.below(first).rstrip(b"\n"), self.delimiter.encode() * (width - 1)
        others = bytes(set(range(256)) - set(bare + b'"\n'))
        outline = body.translate(None, others).replace(b'""', b"") + b"\n"
        # A line that ends in all its separators is a gap or a note, and spaces may be doubled.
        is_odd = self.delimiter == " " or body.endswith(bare) or bare + b"\n" in body
        n_lines = 0 if is_odd else len(outline) // width
        return range(first, first + n_lines * (outline == (bare + b"\n") * n_lines))

    def parse(self, starts: Sequence[int], columns: list[int], **options: Any) -> pd.DataFrame:
        """Have pandas read some columns of the rows that start on these lines."""
        if isinstance(starts, range):
            body = self.below(starts.start)
        else:
            lines = self.content.splitlines(keepends=True)
            body = b"".join(b"".join(lines[n - 1 : self._ends.get(n, n)]) for n in starts)
        # Older versions of pandas count leading zeros among the 17 digits that they read.
        if options["decimal"] == "." and pd.read_csv(io.StringIO(f"x\n{1e-18:.18f}")).x[0] != 1e-18:
            options["float_precision"] = "round_trip"
        options |= {"sep": self.delimiter, "skipinitialspace": b" " in body, "header": None}
        options |= {"chunksize": max(10**6 // len(columns), 1000), "low_memory": False}
        chunks = pd.read_csv(io.BytesIO(body), usecols=columns, keep_default_na=False, **options)
        return pd.concat(chunks)


def find_decimal_mark(rows: Iterable[Row], delimiter: str | None) -> str:
    """The mark that the first telling number uses. Numbers such as 1,234 do not tell."""
    doubtful: dict[int, tuple[int, str]] = {}
    whole: set[int] = set()
    for line, cells in rows:
        for column, cell in enumerate(cells):
            if not isinstance(cell, str) or ("." not in cell and "," not in cell):
                whole.update([column] if isinstance(cell, str) and cell[-1:].isdigit() else [])
            elif len(marks := [m for m in ".," if parse_number(cell, m) is not None]) == 1:
                return marks[0]
            elif marks:
                doubtful.setdefault(column, (line, cell))
    point, comma = Cure(decimal="."), Cure(decimal=",")
    for column, (line, cell) in doubtful.items():
        # Points are decimal beside commas, and elsewhere if nothing hints at a continental file.
        if "," in cell or delimiter == ";" or (delimiter != "," and column in whole):
            raise ValueError(
                f"line {line} has {shown(cell)}, and nothing in the file tells whether that mark "
                f"is decimal or separates thousands. Pass {point} or {comma}."
            )
    if doubtful and delimiter != "," and whole:
        warn_about_data(
            f"The point in {shown(cell)}, on line {line}, was taken for a decimal mark. Pass "
            f"{point} to confirm that, or {comma} if it separates thousands."
        )
    return "."


def _sniff(lines: Iterable[bytes]) -> str:
    """Find the separator in a sample from below the titles."""
    from clevercsv import Detector

    texts = (line.decode().rstrip("\n") for line in lines if line != b"\n")
    table = list(islice(dropwhile(lambda t: Row(0, [t]).is_metadata, texts), SURVEYED_ROWS))
    # Digits mark the lines of the table proper, unless the answers are words.
    with_digits = [line for line in table if re.search(r"\d", line)]
    sample = [line.strip(" ") for line in (with_digits if len(with_digits) > 1 else table)[-30:]]
    unquoted = re.sub(r'"[^"]*"', "", "\n".join(sample)).splitlines()
    if not any(sample):
        return ","
    # On very long lines the search would take minutes, and the separator is evident.
    if unquoted and len(last := unquoted[-1]) > 3000:
        return next((mark for mark in "\t;|, " if last.count(mark) > len(last) / 40), ",")
    n_lines = max(3, 10_000 // max(map(len, sample)))
    dialect = Detector().detect("\n".join(sample[-n_lines:]), delimiters=list(",;\t| "))
    if dialect is None:
        raise ValueError(f"the separator of fields is unclear. Name it: {Cure(delimiter=...)}.")
    # In a triangle with names such as '1. Age', spaces part the lines more evenly than commas.
    for mark in ("\t", ";", r"[^\d\s],") if dialect.delimiter in ("", " ") else ():
        if 2 * sum(bool(re.search(mark, line)) for line in unquoted) > len(unquoted):
            return mark[-1]
    return dialect.delimiter or ","
