"""What must be known of an ods workbook before calamine reads it."""

import io
import zipfile
import zlib
from xml.etree.ElementTree import Element, ParseError, iterparse

from pymc_ggm.files.limits import SHEET_CELL_BYTES, require_room, require_within_limit

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"


def is_ods(content: bytes) -> bool:
    """Whether a zip file is an OpenDocument."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return "content.xml" in archive.namelist()


def inspect(content: bytes) -> dict[tuple[str, int, int], str]:
    """Check the size, and give the errors and uncomputed formulas by sheet, row and column.

    A few bytes can repeat a cell a billion times, and calamine would try to hold them all.
    """
    faults: dict[tuple[str, int, int], str] = {}
    title, earlier, row, height, width = "", 0, 0, 0, 0
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, archive.open("content.xml") as xml:
            for event, element in iterparse(xml, ["start", "end"]):
                if (event, element.tag) == ("start", _TABLE + "table"):
                    title, earlier = element.get(_TABLE + "name", ""), earlier + height * width
                    row = height = width = 0
                elif (event, element.tag) == ("end", _TABLE + "table-row"):
                    rows = range(row, row := row + _repeats(element, "rows"))
                    if filled := _filled_cells(element):
                        height, width = row, max(width, filled[-1][0].stop)
                        require_within_limit((earlier + height * width) * SHEET_CELL_BYTES)
                    for columns, cell in filled:
                        if text := _fault(cell):
                            faults |= {(title, i, j): text for i in rows for j in columns}
                    element.clear()
    except (ParseError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"the file is not a readable ods workbook ({error}).") from None
    require_room((earlier + height * width) * SHEET_CELL_BYTES)
    return faults


def _repeats(element: Element, along: str) -> int:
    return int(element.get(f"{_TABLE}number-{along}-repeated", 1))


def _filled_cells(row: Element) -> list[tuple[range, Element]]:
    filled, column = [], 0
    for cell in row:
        columns = range(column, column := column + _repeats(cell, "columns"))
        if len(cell) or _VALUE_TYPE in cell.attrib or _TABLE + "formula" in cell.attrib:
            filled.append((columns, cell))
    return filled


def _fault(cell: Element) -> str | None:
    if cell.get(_CALC_TYPE) == "error":
        return "".join(cell.itertext())
    return None if len(cell) or _VALUE_TYPE in cell.attrib else cell.get(_TABLE + "formula")
