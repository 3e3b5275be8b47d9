"""Files far past the limit, read in a process that has less memory than they would need."""

import bz2
import gzip
import io
import lzma
import re
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from sample_files import open_workbook, read, workbook

from pymc_ggm.files import text as file_text

SMALL = pd.DataFrame({"a": [1.5, 2, 3], "b": [4.0, 6, 5]})
READER = """
import resource, sys
from pymc_ggm import read_table
import pyarrow.parquet, pyreadstat, psutil
cap = psutil.Process().memory_info().vms + 1_500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        read_table(path)
    except ValueError as error:
        print(error)
"""


def edited(content, member, edit):
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)) if name == member else old.read(name))
    return buffer.getvalue()


def with_stated_size(archive):
    """A zip file whose directory gives its last member 3.8 GB."""
    at = archive.rindex(b"PK\x01\x02") + 24
    return archive[:at] + struct.pack("<I", 3_800_000_000) + archive[at + 4 :]


def write_huge_files(folder):
    block = b"1,2\n" * 500_000
    (folder / "gzip").write_bytes(gzip.compress(b"a,b\n") + gzip.compress(block) * 1900)
    with (folder / "csv").open("wb") as file:
        file.truncate(3_800_000_000)

    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", block)
    (folder / "zip").write_bytes(with_stated_size(buffer.getvalue()))
    (folder / "xlsx").write_bytes(with_stated_size(workbook(data=[[1, 2]])))
    wide = b"".join(b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>' % (i, i) for i in range(1, 9999))
    (folder / "sparse xlsx").write_bytes(
        edited(
            workbook(data=[[1, 2]]),
            "xl/worksheets/sheet1.xml",
            lambda xml: re.sub(b"<row.*</row>", wide, xml),
        )
    )
    repeated = b'<table:table-row table:number-rows-repeated="90000000">'
    (folder / "ods").write_bytes(
        edited(
            open_workbook(SMALL),
            "content.xml",
            lambda xml: xml.replace(b"<table:table-row>", repeated),
        )
    )

    pyreadstat.write_sav(SMALL, str(path := folder / "sav"))
    content = path.read_bytes()
    path.write_bytes(content[:80] + struct.pack("<i", 10**9) + content[84:])
    pyreadstat.write_dta(SMALL, str(path := folder / "dta"))
    path.write_bytes(path.read_bytes().replace(b"<N>\x03\0\0\0", b"<N>" + struct.pack("<i", 10**9)))
    empty = pa.table({name: pa.nulls(10**6, pa.float64()) for name in "abcdefghij"})
    with pq.ParquetWriter(folder / "parquet", empty.schema) as writer:
        for _ in range(26):
            writer.write_table(empty)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_every_format_is_refused_past_the_limit(tmp_path):
    write_huge_files(tmp_path)
    paths = sorted(tmp_path.iterdir())
    done = subprocess.run([sys.executable, "-c", READER, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for path, line in zip(paths, done.stdout.splitlines(), strict=True):
        assert line.startswith(str(path)) and "the limit of 2 GB" in line


@pytest.mark.parametrize("kind", [gzip, bz2, lzma])
@pytest.mark.quick
def test_file_on_either_side_of_the_limit(kind, monkeypatch):
    values = np.random.default_rng(0).integers(100, 999, (5000, 2))
    text = pd.DataFrame(values, columns=["a", "b"]).to_csv(index=False).encode()
    monkeypatch.setattr(file_text, "MOST_BYTES", len(text))
    assert file_text.unpack(kind.compress(text)) == text
    with pytest.raises(ValueError, match="more than the limit"):
        read(kind.compress(text + b"\n"))
    monkeypatch.setattr(file_text, "MOST_BYTES", values.nbytes)
    assert_array_equal(read(kind.compress(text)), values)
