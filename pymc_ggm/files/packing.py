"""From a file, compressed or not, to its bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from pymc_ggm.data.messages import listed
from pymc_ggm.files.limits import refuse_forecast, require_room, require_within_limit

ZIP = b"PK\x03\x04"

_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# The last two are zipfile's words for a password and for an unknown method.
_DAMAGE = (
    *(OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile),
    *(RuntimeError, NotImplementedError),
)
_CHUNK = 1 << 20
_HELD_BYTES = 100_000_000


def read_bytes(source: Path | IO[Any]) -> bytes | str:
    """All that a path or an open file holds."""
    if isinstance(source, Path):
        require_room(source.stat().st_size)
        return source.read_bytes()
    chunks, size = [], 0
    while chunk := source.read(16 * _CHUNK):
        chunks.append(chunk)
        require_room(size := size + len(chunk))
    return chunk.join(chunks)


def unpack(content: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, or of a zip of one file; any other as it is."""
    try:
        for signature, opener in _OPENERS.items():
            if re.match(signature, content):
                content = _decompress(content, opener)
        return _unzip(content) if content.startswith(ZIP) else content
    except _DAMAGE as error:
        raise ValueError(
            f"the compressed file is damaged, or is not a readable xlsx or ods workbook ({error})."
        ) from None


class _Trickle(io.BytesIO):
    """Gives a thousandth of its bytes at a time, so that its position shows how many were used."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self.most = max(len(content) // 1000, 16)

    def read(self, size: int | None = -1) -> bytes:
        is_bulk = size is not None and size >= io.DEFAULT_BUFFER_SIZE
        return super().read(min(size or 0, self.most) if is_bulk else size)


def _decompress(content: bytes, opener: Callable[..., Any]) -> bytes:
    # These formats do not state their size, so a large file is measured before it is held.
    chunks, size, source = [], 0, _Trickle(content)
    with opener(source) as stream:
        while chunk := stream.read(_CHUNK):
            require_within_limit(size := size + len(chunk))
            if size <= _HELD_BYTES:
                chunks.append(chunk)
            else:
                refuse_forecast(size * len(content) / source.tell())
    if size <= _HELD_BYTES:
        return b"".join(chunks)
    chunks.clear()
    require_room(size)
    with opener(io.BytesIO(content)) as stream:
        return stream.read(size)


def _unzip(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_room(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
        if {"[Content_Types].xml", "content.xml"} & set(names):
            return content
        if len(names) != 1:
            raise ValueError(f"the zip file holds {listed(names)}. Unpack it, and read one file.")
        return archive.read(names[0])
