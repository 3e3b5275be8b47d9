"""Files made in memory, for the tests of `read_table`."""

import io
import zipfile

import openpyxl

import pymc_ggm as ggm


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return ggm.read_table(io.BytesIO(content), **options)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def strict(content):
    """The same workbook in the namespaces of Strict Open XML."""
    usual, own = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(buffer := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            xml = old.read(name)
            for part in (b"spreadsheetml/", b"officeDocument/"):
                xml = xml.replace(usual + part + b"2006/", own + part)
            new.writestr(name, xml)
    return buffer.getvalue()


def old_workbook(rows):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def open_workbook(frame):
    frame.to_excel(buffer := io.BytesIO(), engine="odf", index=False)
    return buffer.getvalue()
