"""Load the files of SPSS, Stata, SAS, R and Parquet, through optional libraries."""

import importlib
import io
import re
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import pandas as pd

from pymc_ggm.data.design import is_ordered
from pymc_ggm.data.messages import Cure, columns_named, warn_about_data
from pymc_ggm.files import limits, r_objects
from pymc_ggm.files.workbook import choose_table

_SIGNATURES = {
    "SPSS": rb"\$FL[23]@\(#\)",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XA][23]\r?\n|X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "Parquet": rb"PAR1[\0-\x1f]",
}
_READERS = {"SPSS": "sav", "Stata": "dta", "SAS": "sas7bdat", "SAS transport": "xport"}
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8) +HEADER RECORD")


class Stored(NamedTuple):
    """A file's columns, with NaN for its declared missing codes, and the meanings of codes."""

    frame: pd.DataFrame
    value_labels: dict[str, dict[Any, str]]


def kind_of(content: bytes) -> str | None:
    """The name of the format, if it is one of these."""
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, content)), None)


def load(content: bytes, kind: str, encoding: str | None, sheet: str | int | None) -> Stored:
    """Read the whole file, once its header has shown that it is not too large."""
    if kind == "Parquet":
        return _load_parquet(content)
    if kind == "R":
        return _load_r(content, encoding, sheet)
    if kind == "SAS transport":
        _check_transport(content)
    pyreadstat = _library("pyreadstat", kind)
    if kind == "SAS" and tuple(map(int, re.findall(r"\d+", pyreadstat.__version__))) < (1, 3, 8):
        raise ImportError(
            "Reading a SAS file needs pyreadstat 1.3.8 or later, since earlier versions can bring "
            "deleted rows back. Run: pip install --upgrade pyreadstat"
        )
    read = getattr(pyreadstat, f"read_{_READERS[kind]}")
    # Older versions do not export the second.
    damage = (pyreadstat.ReadstatError, getattr(pyreadstat, "PyreadstatError", UnicodeError))
    with tempfile.TemporaryDirectory() as folder:
        # Older versions of pyreadstat read from a path only.
        (path := Path(folder, "table")).write_bytes(content)
        try:
            _, about = read(str(path), metadataonly=True, encoding=encoding)
            widths = about.variable_storage_width.values()
            row_bytes = max(sum(max(width, limits.NUMBER_BYTES) for width in widths), 1)
            # Not every file states its number of rows.
            limits.require_room((about.number_rows or 0) * row_bytes)
            most_rows = 0 if about.number_rows else limits.MOST_BYTES // row_bytes + 1
            frame, about = read(str(path), encoding=encoding, row_limit=most_rows)
        except (*damage, UnicodeError) as error:
            raise ValueError(
                f"the {kind} file is damaged, or needs {Cure(encoding=...)} for its text ({error})."
            ) from None
    limits.require_within_limit(len(frame) * row_bytes)
    return Stored(frame, about.variable_value_labels)


def _check_transport(content: bytes) -> None:
    """This format states no number of rows, but is written in cards of 80 bytes."""
    if len(content) % 80:
        raise ValueError("the SAS transport file is damaged: it is cut short.")
    members = [found for found in _MEMBER.finditer(content) if found.start() % 80 == 0]
    if len(members) > 1:
        raise ValueError(
            f"the SAS transport file holds {len(members)} data sets, and only a file of one can be "
            "read. Export the one that you need by itself."
        )


def _load_r(content: bytes, encoding: str | None, sheet: str | int | None) -> Stored:
    rdata = _library("rdata", "R")
    try:
        frames = r_objects.read_frames(rdata, content, encoding)
    except Exception as error:  # rdata reports damage by whatever fails first.
        raise ValueError(
            f"the R file is damaged, or holds an object that cannot be read ({error!r}). Save the "
            "data frame alone, with saveRDS."
        ) from None
    if not frames:
        raise ValueError("the R file holds no data frame or matrix.")
    frame = frames[choose_table(frames, frames, sheet, "objects")]
    return Stored(frame, frame.attrs.pop("value_labels", {}))


def _load_parquet(content: bytes) -> Stored:
    arrow, parquet = _library("pyarrow", "Parquet"), _library("pyarrow.parquet", "Parquet")
    try:
        about = parquet.read_metadata(io.BytesIO(content))
        groups = map(about.row_group, range(about.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(about.num_columns)]
        limits.require_room(
            sum(
                max(chunk.total_uncompressed_size, chunk.num_values * limits.NUMBER_BYTES)
                for chunk in chunks
            )
        )
        # As a dictionary, a long text that is repeated in every row is held once.
        texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
        # But asking for that would lose the order of a column of categories.
        fields = about.schema.to_arrow_schema()
        texts -= {field.name for field in fields if arrow.types.is_dictionary(field.type)}
        file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=texts)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged ({error}).") from None
    # The categories' order is stored only as that of the dictionary.
    plain = {chunk.path_in_schema for chunk in chunks if not chunk.has_dictionary_page}
    if lost := [name for name in frame if name in plain and is_ordered(frame[name])]:
        warn_about_data(
            f"The file was saved without dictionaries, and so lost the order of the categories in "
            f"{columns_named(lost)}."
        )
        frame = frame.assign(**{name: frame[name].cat.as_unordered() for name in lost})
    return Stored(frame, {})


def _library(name: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} files needs {name.partition('.')[0]}, which is not installed. "
            'Run: pip install "pymc-ggm[files]"'
        ) from error
