import bz2
import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sample_files import old_workbook, open_workbook, read

import pymc_ggm as ggm

MARKS = ggm.datasets.marks().astype(float).rename(columns=lambda name: name[:8])
MARKS.iloc[3, 1], MARKS.iloc[4, 2] = np.nan, 0.125
CSV = MARKS.to_csv(index=False).encode()
SURVEY = pd.DataFrame({"q1": [1.0, 2, 9, 3], "q2": [2.0, -1, 1, 9], "arm": [1.0, 2, 2, 1]})
MEANINGS = {"q1": {1: "never", 2: "often", 3: "always", 9: "Refused"}, "arm": {1: "a", 2: "b"}}


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(kind, frame, **options):
        getattr(pyreadstat, f"write_{kind}")(frame, str(path := tmp_path / "file"), **options)
        return path.read_bytes()

    return save


FORMATS = {
    "sav": lambda saved: saved("sav", MARKS),
    "zsav": lambda saved: saved("sav", MARKS, compress=True),
    "dta": lambda saved: saved("dta", MARKS),
    "old dta": lambda saved: saved("dta", MARKS, version=10),
    "xpt": lambda saved: saved("xport", MARKS),
    "gzipped sav": lambda saved: gzip.compress(saved("sav", MARKS)),
    "parquet": lambda _: MARKS.to_parquet(),
    "xls": lambda _: old_workbook([list(MARKS), *MARKS.replace(np.nan, None).to_numpy().tolist()]),
    "ods": lambda _: open_workbook(MARKS),
    "bzip2 at level 1": lambda _: bz2.compress(CSV, 1),
    "zip": lambda _: zipped(marks=CSV),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_format_gives_the_table(kind, saved):
    content = FORMATS[kind](saved)
    assert_frame_equal(read(content), MARKS)
    chosen = read(content, columns=["algebra", "mechanic"], na_values={"mechanic": 77})
    assert_frame_equal(chosen, MARKS[["algebra", "mechanic"]].replace({"mechanic": 77}, np.nan))


@pytest.mark.parametrize("kind", FORMATS)
def test_file_that_is_cut_short_is_refused(kind, saved):
    content = FORMATS[kind](saved)
    with pytest.raises(ValueError, match=r"damaged|not a readable"):
        read(content[: len(content) * 2 // 3 + 1])


def test_declared_missing_codes_and_value_labels(saved):
    gaps = {"q1": [9], "q2": [{"lo": -5, "hi": -1}]}
    content = saved("sav", SURVEY, variable_value_labels=MEANINGS, missing_ranges=gaps)
    frame = read(content, labels="arm")
    assert_array_equal(frame[["q1", "q2"]], [[1, 2], [2, np.nan], [np.nan, 1], [3, 9]])
    assert list(frame.arm) == ["a", "b", "b", "a"]
    assert frame.attrs["value_labels"]["q1"][2] == "often"


def test_extended_missing_values_of_stata(saved):
    frame = SURVEY.astype({"q1": object})
    frame.loc[2, "q1"] = "a"
    content = saved("dta", frame, missing_user_values={"q1": ["a"]})
    assert_array_equal(read(content).q1, [1, 2, np.nan, 3])


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_label_that_means_no_answer_is_pointed_out(kind, saved):
    content = saved(kind, SURVEY, variable_value_labels=MEANINGS)
    with pytest.warns(ggm.DataWarning, match=r"9 \('Refused'\) in 'q1'. Pass na_values='Refused'"):
        assert_frame_equal(read(content), SURVEY)
    assert_frame_equal(read(content, na_values="Refused"), SURVEY.replace({"q1": 9}, np.nan))


def test_types_of_parquet():
    rating = pd.Categorical(["low", "high", None, "mid"], ["low", "mid", "high"], ordered=True)
    columns = {"rating": rating, "flag": [True, False, True, True], "said": ["yes", "no"] * 2}
    frame = pd.DataFrame(columns | {"count": pd.array([1, None, 3, 4]), "site": list("abca")})
    with pytest.raises(ValueError, match="exclude='site'"):
        read(frame.to_parquet())
    expected = [[0, 1, 1, 1], [2, 0, 0, np.nan], [np.nan, 1, 1, 3], [1, 1, 0, 4]]
    assert_array_equal(read(frame.to_parquet(), exclude="site"), expected)


def test_variables_in_the_rows_of_a_stored_table():
    named = MARKS.set_axis([f"s{i}" for i in range(88)])
    for turned in (named.T, named.T.reset_index(names="gene")):
        assert_frame_equal(read(turned.to_parquet(), transpose=True), named)


def test_error_in_an_ods_cell_is_not_a_gap():
    with zipfile.ZipFile(io.BytesIO(open_workbook(MARKS))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    calc = b'xmlns:c="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    members["content.xml"] = (
        members["content.xml"]
        .replace(b'office:value="0.125"', calc + b' c:value-type="error" office:value="0"')
        .replace(b">0.125<", b">#DIV/0!<")
    )
    with pytest.raises(ValueError, match="line 6, column 'algebra' has '#DIV/0!'"):
        read(zipped(**members))


@pytest.mark.parametrize(("kind", "library"), [("sav", "pyreadstat"), ("parquet", "pyarrow")])
def test_missing_library_is_named(kind, library, saved, monkeypatch):
    content = FORMATS[kind](saved)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"needs {library}.*pymc-ggm\[files\]"):
        read(content)


def test_option_for_text_is_refused(saved):
    with pytest.raises(ValueError, match="header=1 was given, but the file is SPSS"):
        read(saved("sav", MARKS), header=1)


def test_zip_of_several_files_is_refused():
    with pytest.raises(ValueError, match="holds 'one', 'two'"):
        read(zipped(one=CSV, two=CSV))
