"""From a file's bytes to its text."""

import codecs

from pymc_ggm.data.messages import Cure, shown, warn_about_data

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

# A header is too short to tell all code pages apart, so only those that spreadsheets save compete.
_WESTERN = "cp1252"
_CODE_PAGES = [
    *(f"cp{number}" for number in range(1250, 1259)),
    *("cp874", "cp932", "cp949", "cp950", "gb18030", "mac_roman"),
]


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """The text, by `encoding`, else by its byte-order mark, else UTF-8, else a stated guess."""
    if encoding is None and content.isascii() and b"\0" not in content:
        return content.removesuffix(b"\x1a")
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{Cure(encoding=encoding)} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"the file is not valid {encoding} at byte {error.start}. Name its encoding, such "
                f"as {Cure(encoding=_WESTERN)}."
            ) from None
        text = _decode_code_page(content)
    _refuse_binary("\0" in text)
    # Joined files have marks in the middle, and DOS ended a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a").encode()


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows in the zero byte beside each digit.
    start = content[:4096]
    for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
        if start[offset::2].count(0) > len(start) / 4 > 4 * start[1 - offset :: 2].count(0):
            return encoding
    return None


def _decode_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    _refuse_binary(b"\0" in content)
    evidence = b"\n".join([line for line in content.splitlines() if not line.isascii()][:100])
    matches = from_bytes(evidence, cp_isolation=_CODE_PAGES)
    guesses = [match.encoding for match in matches]
    guesses.insert(0 if _reads_as_western(evidence) else len(guesses), _WESTERN)
    for encoding in guesses:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        example = next(line for line in text.splitlines() if not line.isascii())
        warn_about_data(
            f"The file is not UTF-8, and its encoding was guessed to be {encoding}. If "
            f"{shown(example)} looks wrong, name the right one, such as {Cure(encoding='cp1250')}."
        )
        return text
    raise ValueError(f"the file's encoding is unknown. Name it with {Cure(encoding=...)}.")


def _reads_as_western(content: bytes) -> bool:
    """Western words have a few accents among plain letters; other scripts have long runs."""
    run = 0
    for byte in content:
        run = run + 1 if byte > 127 else 0
        if run > 3:
            return False
    return True


def _refuse_binary(has_zero_bytes: bool) -> None:
    if has_zero_bytes:
        raise ValueError(
            "the file is binary, and not a workbook or an SPSS, Stata, SAS, R or Parquet file. "
            "Save it as CSV."
        )
