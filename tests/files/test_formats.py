import bz2
import gzip
import io
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sample_files import old_workbook, open_workbook, read

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare
from pymc_ggm.data.times import read_times

pytestmark = pytest.mark.quick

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


def test_order_that_parquet_lost_is_asked_for():
    levels = ["low", "mid", "high"]
    rating = pd.Categorical(["high", "low", "mid", "low"], levels, ordered=True)
    content = pd.DataFrame({"rating": rating, "x": [3, 1, 2, 0]}).to_parquet(use_dictionary=False)
    with pytest.warns(ggm.DataWarning, match="lost the order.*'rating'"):
        with pytest.raises(ValueError, match="levels="):
            read(content)
        assert_array_equal(read(content, levels=levels).rating, [2, 0, 1, 0])


def test_missing_code_in_single_precision(saved):
    frame = pd.DataFrame({"a": [1.5, -99.9, -99.8], "b": [1, 2, 4]}).astype({"a": "float32"})
    frame.to_stata(stata := io.BytesIO(), write_index=False)
    for content in (frame.to_parquet(), stata.getvalue()):
        assert read(content, na_values=-99.9).a.isna().tolist() == [False, True, False]


def test_missing_label_of_a_text_column(saved):
    frame = SURVEY.assign(q1=["1", "2", "9", "R"])
    meanings = {"q1": {"1": "never", "2": "often", "9": "Refused", "R": "Refused"}}
    content = saved("sav", frame, variable_value_labels=meanings)
    assert_array_equal(read(content, na_values="Refused").q1, [1, 2, np.nan, np.nan])
    kept = read(content, na_values="Refused", labels="q1").q1
    assert kept.fillna("gap").tolist() == ["never", "often", "gap", "gap"]


def test_missing_label_of_a_number_and_a_letter_in_stata(saved):
    frame = SURVEY.assign(q1=[1, "a", 9, 3])
    meanings = {"q1": {9: "Refused", "a": "Refused"}}
    content = saved("dta", frame, variable_value_labels=meanings, missing_user_values={"q1": ["a"]})
    for gaps in ("Refused", [9, "a"]):
        assert_array_equal(read(content, na_values={"q1": gaps}).q1, [1, np.nan, np.nan, 3])


@pytest.mark.parametrize("gap", [2, "2"])
def test_a_missing_number_is_a_code_and_not_a_label(gap, saved):
    frame = SURVEY.assign(q1=[1.0, 2, 3, 3])
    content = saved("sav", frame, variable_value_labels={"q1": {1: "0", 2: "1", 3: "2"}})
    assert_array_equal(read(content, na_values={"q1": gap}).q1, [1, np.nan, 3, 3])
    assert_array_equal(read(content, na_values={"q1": gap}, labels="q1").q1, [0, np.nan, 2, 2])


@pytest.mark.parametrize("version", [5, 8])
def test_transport_file_of_two_data_sets_is_refused(version, saved):
    content = saved("xport", SURVEY, file_format_version=version)
    with pytest.raises(ValueError, match="holds 2 data sets"):
        read(content + content[240:])


def test_pyreadstat_that_revives_deleted_rows_is_refused(monkeypatch):
    monkeypatch.setattr(pyreadstat, "__version__", "1.3.0")
    with pytest.raises(ImportError, match="deleted rows"):
        read(bytes(12) + b"\xc2\xea\x81\x60" + bytes(1000))


def with_formulas(results, calc_mode="auto"):
    import xlsxwriter

    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        book.set_calc_mode(calc_mode)
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["a", "b", "gap"])
        for line, result in enumerate(results, start=2):
            sheet.write_row(line - 1, 0, [line, 3])
            sheet.write_formula(line - 1, 2, f"=A{line}-B{line}", value=result)
    return buffer.getvalue()


@pytest.mark.parametrize("calc_mode", ["auto", "manual"])
def test_placeholder_of_a_formula_is_not_its_result(calc_mode):
    content = with_formulas([0, 0, 0], calc_mode)
    with pytest.raises(ValueError, match="line 2 has the formula '=A2-B2', which was never"):
        read(content)
    assert list(read(content, exclude="gap")) == list(read(content, columns=["a", "b"]))
    assert_array_equal(read(with_formulas([-1, 0, 1], calc_mode)).gap, [-1, 0, 1])


def test_zeros_that_a_spreadsheet_computed_are_read():
    with zipfile.ZipFile(io.BytesIO(with_formulas([0, 0, 0]))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["xl/workbook.xml"] = members["xl/workbook.xml"].replace(b' fullCalcOnLoad="1"', b"")
    assert_array_equal(read(zipped(**members)).gap, [0, 0, 0])


FROM_R = Path(__file__).with_name("from_r")


def test_types_of_r():
    with pytest.raises(ValueError, match="no numbers in columns 'site', 'day', 'when', 's'"):
        ggm.read_table(FROM_R / "frame.rds")
    options = {"labels": ["site", "s", "day"], "exclude": "when", "na_values": "Refused"}
    frame = ggm.read_table(FROM_R / "frame.rds", **options)
    assert frame.astype(object).mask(frame.isna(), -1).to_dict("list") == {
        "a": [1.5, -1, 3, 4],
        "b": [1, 2, -1, 7],
        "ok": [1, 0, -1, 1],
        "r": [0, 2, -1, 1],
        "site": ["x", "y", "x", -1],
        "day": [f"2024-01-0{day} 00:00:00" for day in (1, 2, 3, 4)],
        "s": ["é", "b", -1, "b"],
        "n": [1, 2, 3, 4],
        "h": [1, 2, -1, -1],
        "big": [5, -1, 7, 0],
    }


def test_objects_of_an_r_workspace():
    path = FROM_R / "workspace.RData"
    with pytest.raises(ValueError, match=r"several objects.*sheet='m' or sheet='named'\."):
        ggm.read_table(path)
    named = pd.DataFrame({"u": [1.0, 2, 4], "v": [3.0, 1, 2]}, ["oak", "elm", "ash"])
    assert_frame_equal(ggm.read_table(path, sheet="named"), named)
    assert_frame_equal(ggm.read_table(FROM_R / "ascii.rds"), named)
    assert_frame_equal(ggm.read_table(path, sheet="series"), named.reset_index(drop=True))
    assert_array_equal(ggm.read_table(path, sheet="bare")[["V1", "V2"]], named)
    assert_array_equal(ggm.read_table(path, sheet="m").u, [1, np.nan, 3])
    with pytest.raises(ValueError, match="duplicate names: 'u'"):
        ggm.read_table(path, sheet="twice")
    with pytest.raises(ValueError, match="R file is damaged"):
        read(gzip.decompress((FROM_R / "frame.rds").read_bytes())[:300])


def test_frame_in_a_list_beside_a_table_and_a_model():
    frame = ggm.read_table(FROM_R / "study.RData", exclude=["stamp", "wide"], labels="zoned")
    assert_array_equal(frame[["scaled", "slept"]], [[-1, 25 * 3600 + 5], [0, 7260], [1, 86_400]])
    assert frame.zoned[0] == "2024-03-31 09:00:00+09:00"
    with pytest.raises(ValueError, match=r"'<POSIXlt>', '<a table .*exclude=.*'stamp', 'wide'"):
        ggm.read_table(FROM_R / "study.RData", exclude="zoned")


def test_workspace_that_rdata_cannot_parse_is_not_called_damaged():
    with pytest.raises(
        ValueError, match=r"holds what rdata cannot read.*frame alone, with saveRDS"
    ):
        ggm.read_table(FROM_R / "glm.RData")


def test_series_of_r_keep_their_times():
    path = FROM_R / "series.rds"
    with pytest.raises(ValueError, match=r"sheet='xts' or sheet='more\[\[1\]\]'"):
        ggm.read_table(path)
    assert ggm.read_table(path, sheet="xts").index[0].isoformat() == "2024-03-31T09:00:00+09:00"
    assert list(ggm.read_table(path, sheet="more[[1]]").index.day) == [1, 2, 5]


def test_code_page_of_an_r_file():
    text = gzip.decompress((FROM_R / "ascii.rds").read_bytes()).decode()
    text = text.replace("262153\n3\noak", "9\n3\n\\326ak")
    assert read(text.replace("5\nUTF-8", "6\nCP1252")).index[0] == "Öak"
    with pytest.raises(ValueError, match="needs encoding="):
        read(text)
    assert read(text, encoding="cp1252").index[0] == "Öak"


@pytest.mark.parametrize("kind", ["sav", "xport"])
def test_durations_pass_24_hours(kind, saved):
    frame = SURVEY.assign(since=[3600.0, 90_000, np.nan, 180_000], at=3600.0)
    content = saved(kind, frame, variable_format={"since": "TIME8", "at": "TIME8"})
    found = read(content, labels=["since", "at"])
    assert_array_equal(read_times(found[["since"]]).value, frame.since)
    assert found["at"][0] == "01:00:00"


def test_nominal_codes_are_categories_without_an_order(saved):
    frame = MARKS.dropna().assign(region=lambda rows: rows.index % 4 + 1.0)
    content = saved("sav", frame, variable_measure={"region": "nominal"})
    with pytest.warns(ggm.DataWarning, match=r"'region' nominal.*levels=\{'region': \[1.0, 2"):
        table = read(content)
    with pytest.raises(ValueError, match="without an order in column 'region'"):
        prepare(table)
    for data in (table, read(content, labels="region")):
        assert len(prepare(data, covariates="region").design.terms) == 3
    for levels in ({"region": [1.0, 2.0, 3.0, 4.0]}, ["1", "2", "3", "4"]):
        assert "region" in prepare(read(content, levels=levels)).names


def test_ratings_that_are_marked_nominal_stay_numbers(saved):
    ratings = MARKS.dropna().reset_index(drop=True) // 20
    content = saved("sav", ratings, variable_measure=dict.fromkeys(ratings, "nominal"))
    with pytest.warns(ggm.DataWarning, match="look like ratings"):
        assert_frame_equal(read(content), ratings)


def test_hidden_rows_and_columns_are_counted():
    MARKS.to_excel(buffer := io.BytesIO(), index=False)
    sheet = (book := openpyxl.load_workbook(buffer)).active
    sheet.row_dimensions.group(3, 4, hidden=True)
    sheet.row_dimensions.group(200, 210, hidden=True)
    sheet.column_dimensions.group("E", "Z", hidden=True)
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(io.BytesIO(open_workbook(MARKS))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    row, hidden = b"<table:table-row", b' table:visibility="collapse"'
    xml = members["content.xml"].replace(row, row + hidden, 2)
    members["content.xml"] = xml.replace(row, b"<table:table-column" + hidden + b"/>" + row, 1)
    for content in (buffer.getvalue(), zipped(**members)):
        with pytest.warns(ggm.DataWarning, match="hides 2 rows and 1 column,"):
            assert_frame_equal(read(content), MARKS)
