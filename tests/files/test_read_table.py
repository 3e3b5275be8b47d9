import bz2
import csv
import datetime
import gzip
import io
import lzma
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from sample_files import read, strict, workbook

import pymc_ggm as ggm

pytestmark = pytest.mark.quick

MARKS = ggm.datasets.marks().astype(float)
CLEAN = ggm.datasets.marks().to_csv(index=False, lineterminator="\n")
HEAD, BODY = CLEAN.split("\n", 1)
EIGHTHS = MARKS / 8 - 5


def write_csv(frame, **options):
    return frame.to_csv(index=False, **options)


ROWS = [list(MARKS.columns), *MARKS.to_numpy().tolist()]

SAME_AS_CLEAN = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n  \n", 3) + "\n\n",
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": ggm.datasets.marks().to_string(index=False),
    "excel unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces before commas": CLEAN.replace(",", " ,"),
    "all quoted": write_csv(MARKS, quoting=csv.QUOTE_ALL),
    "exponents": write_csv(MARKS, float_format="%.3E"),
    "decimal commas": write_csv(MARKS, sep=";", decimal=","),
    "quoted decimal commas": write_csv(MARKS, decimal=","),
    "full-width digits": CLEAN.replace("77", "\uff17\uff17"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Exam marks,,,,\n,,,,\n" + CLEAN,
    "title with a year": "Exam marks,1979\n" + CLEAN,
    "comments": "# Exported: 2021-12-12\n# Source: registry\n" + CLEAN,
    "comment inside": CLEAN.replace("\n63,", "\n# second term\n63,"),
    "commented header": "# " + CLEAN,
    "commented header with spaces": "# " + CLEAN.replace(",", " "),
    "group names": "closed book,,open book,,\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "trailing separator in the header": HEAD + ",\n" + BODY,
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "rows of separators": CLEAN + ",,,,\n,,,,\n",
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "xlsx": workbook(data=ROWS),
    "xlsx numbers as text": workbook(data=[[str(cell) for cell in row] for row in ROWS]),
    "xlsx offset and title": workbook(data=[["Marks"], [], *([None, *row] for row in ROWS)]),
    "xlsx, strict": strict(workbook(data=ROWS)),
    "xlsx after a notes sheet": workbook(notes=[["Read me"], ["year", 1979]], data=ROWS),
}


@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_variant_reads_as_the_clean_file(variant):
    assert_frame_equal(read(SAME_AS_CLEAN[variant]), MARKS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{HEAD}\n-,-,-,-,-\n{BODY}", "Skipped the lines without any value: 2"),
        (f"{HEAD}\n%,%,%,%,%\n{BODY}", r"Skipped line 2 \('%'"),
        ("closed,closed,open,open,open\n" + CLEAN, r"Skipped line 1 \('closed'"),
        (CLEAN + "Source: Mardia, Kent and Bibby\n", "text below the table, from line 90"),
        (CLEAN + "Source: a book\n", "text below the table, from line 90"),
        (CLEAN + ",".join(map(str, MARKS.sum())), "line 90, a total"),
    ],
    ids=["dashes", "units", "groups", "footnote", "bare footnote", "totals"],
)
def test_skipped_line_is_reported(content, message):
    with pytest.warns(ggm.DataWarning, match=message):
        assert_frame_equal(read(content), MARKS)


def test_labelled_mean_is_not_an_observation():
    with pytest.warns(ggm.DataWarning, match="line 90, a total or mean"):
        assert_frame_equal(read(MARKS.to_csv() + "Mean,39,51,51,47,42\n"), MARKS)


@pytest.mark.parametrize("labels", [range(1, 89), [f"student {i}" for i in range(88)]])
@pytest.mark.parametrize(
    "options",
    [
        {"quoting": csv.QUOTE_NONNUMERIC},
        {"sep": ";", "decimal": ","},
        {"sep": " ", "index_label": False},
        {"sep": "\t", "index_label": False},
        {"index_label": "Unnamed: 0"},
    ],
    ids=["write.csv", "write.csv2", "write.table", "write.table tabs", "saved twice"],
)
def test_row_names_become_the_index(labels, options):
    frame = EIGHTHS.set_axis(list(labels))
    assert_frame_equal(read(frame.to_csv(**options)), frame)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["mécanique", "Größe", "algèbre", "año", "coût €"]),
        ("cp1251", ["механика", "векторы", "алгебра", "анализ", "статистика"]),
        ("cp932", ["力学の点数", "ベクトル", "代数", "解析", "統計の点数"]),
    ],
)
def test_code_page_is_guessed_aloud(encoding, names):
    frame = MARKS.set_axis(names, axis=1)
    content = write_csv(frame).encode(encoding)
    with pytest.warns(ggm.DataWarning, match=f"guessed to be {encoding}"):
        assert_frame_equal(read(content), frame)
    assert_frame_equal(read(content, encoding=encoding), frame)


@pytest.mark.parametrize(
    "spelling", ["", " ", "NA", "n/a", "NaN", "#N/A", "NULL", "None", ".", "-", "?", "<NA>"]
)
def test_spellings_of_missing(spelling):
    expected = MARKS.copy()
    expected.iloc[0, 0] = np.nan
    assert_frame_equal(read(CLEAN.replace("77", spelling, 1)), expected)


def test_own_spellings_of_missing():
    frame = read("a,b\n1,2\n-999.0,3\n4,refused\n5,6\n", na_values=[-999, "refused"])
    np.testing.assert_array_equal(frame, [[1, 2], [np.nan, 3], [4, np.nan], [5, 6]])


def test_sparse_first_rows_are_data():
    frame = read("a,b,c\n1,NA,NA\n,,2\n3,4,5\n6,7,9\n")
    np.testing.assert_array_equal(frame[:2], [[1, np.nan, np.nan], [np.nan, np.nan, 2]])


def test_names_may_look_like_missing_values_or_numbers():
    assert list(read("Na,K,400\n1,2,4\n3,4,5\n6,7,9\n")) == ["Na", "K", "400"]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\u00a0234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("\u22122,5", -2.5),
        ("0,125", 0.125),
        ("12.5%", 0.125),
        ("1,5E-03", 0.0015),
        ("(0.436)", -0.436),
        ("(1.234,5)", -1234.5),
        ("0,436-", -0.436),
    ],
)
def test_ways_to_write_a_number(cell, value):
    assert read(f"a;b\n1;{cell}\n2;3\n4;5\n").iloc[0, 1] == value


@pytest.mark.parametrize(("cell", "decimal"), [("1,234", ","), ("1.234", ".")])
def test_mark_before_three_digits_is_not_guessed(cell, decimal):
    content = f"a;b\n1;{cell}\n2;987\n4;5\n"
    with pytest.raises(ValueError, match=f"line 2 has '{cell}'.*decimal="):
        read(content)
    assert read(content, decimal=decimal).iloc[0, 1] == 1.234
    assert read(content, decimal=".,".replace(decimal, "")).iloc[0, 1] == 1234


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_negatives_as_accounts_write_them(form):
    cells = EIGHTHS.map(lambda value: form.format(-value) if value < 0 else value)
    assert_frame_equal(read(write_csv(cells[::-1])), EIGHTHS[::-1].reset_index(drop=True))
    cells.loc[0, "mechanics"] = -1.5
    with pytest.raises(ValueError, match=r"column 'mechanics' has .* not a plain number"):
        read(write_csv(cells))


def test_a_name_may_differ_in_its_case_unless_that_leaves_a_doubt():
    frame = MARKS.assign(id=list("ab") * 44)
    upper = frame.rename(columns={"id": "ID", "vectors": "Vectors"})
    options = {"labels": "id", "na_values": {"vectors": 82}, "exclude": "ALGEBRA"}
    expected = frame.replace({"vectors": 82}, np.nan).drop(columns="algebra")
    for content in (write_csv(upper), upper.to_parquet()):
        assert_frame_equal(read(content, **options), expected, check_dtype=False)
    with pytest.raises(ValueError, match="labels='id' is not among"):
        read(write_csv(upper.assign(Id=1)), labels="id")


def test_one_telling_number_settles_the_others():
    assert read("a;b\n1;1.234\n2;987\n4,5;5\n").iloc[0, 1] == 1234


def test_file_without_header_keeps_its_first_row():
    expected = MARKS.set_axis(["V1", "V2", "V3", "V4", "V5"], axis=1)
    with pytest.warns(ggm.DataWarning, match="no header"):
        assert_frame_equal(read(BODY), expected)
    assert_frame_equal(read(BODY, header=0), expected)


def test_numbers_as_names():
    with pytest.warns(ggm.DataWarning, match="taken for the header"):
        np.testing.assert_array_equal(read("0,1,2,3,4\n" + BODY), MARKS)
    with pytest.warns(ggm.DataWarning, match="taken for the header"):
        years = read(",2019,2020,2021\noak,1,2,4\nelm,4,5,7\n")
    assert years.loc["elm"].to_dict() == {"2019": 4, "2020": 5, "2021": 7}
    frame = read("2001,2002,2005,2007,2009\n" + BODY, header=1)
    assert (frame.columns[0], len(frame)) == ("2001", 88)


def test_two_possible_headers_are_not_guessed():
    content = f"{HEAD}\nkg,m,s,A,K\n{BODY}"
    with pytest.raises(ValueError, match="header=1 or header=2"):
        read(content)
    with pytest.warns(ggm.DataWarning, match="Skipped line 2"):
        assert_frame_equal(read(content, header=1), MARKS)


def test_choice_of_columns():
    content = write_csv(MARKS.assign(reason="seen, twice"))
    with pytest.raises(ValueError, match=r"column 'reason'.*exclude='reason'"):
        read(content)
    assert_frame_equal(read(content, exclude="reason"), MARKS)
    names = ["algebra", "vectors"]
    assert_frame_equal(read(content, columns=names), MARKS[names])


def test_choice_of_sheet():
    content = workbook(first=ROWS[:11], second=ROWS)
    with pytest.raises(ValueError, match="several sheets hold numbers: 'first', 'second'"):
        read(content)
    assert_frame_equal(read(content, sheet="second"), MARKS)
    assert_frame_equal(read(content, sheet=0), MARKS[:10])


def test_row_names_need_not_be_in_the_first_column_of_a_sheet():
    rows = [["tree", "a", "b"], ["oak", 1, 2], ["elm", 3, 5], ["ash", 4, 4]]
    with pytest.warns(ggm.DataWarning, match="taken for row labels"):
        frame = read(workbook(data=[[None, *row] for row in rows]))
    assert frame.T.to_dict("list") == {"oak": [1, 2], "elm": [3, 5], "ash": [4, 4]}


def test_row_that_spans_lines_keeps_its_place():
    frame = read('note,a,b\n"one\n\ntwo",1,2\nx,3,5\nx,4,4\n', labels="note")
    assert frame.to_dict("list") == {
        "note": ["one\n\ntwo", "x", "x"],
        "a": [1, 3, 4],
        "b": [2, 5, 4],
    }


def test_any_character_can_be_the_separator():
    assert_frame_equal(read(CLEAN.replace(",", "§"), delimiter="§"), MARKS)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_wide_encodings_keep_the_names(encoding, mark):
    frame = MARKS[:5].set_axis(["力学", "Größe", "алгебра", "a", "b"], axis=1)
    assert_frame_equal(read((mark + write_csv(frame, sep="\t")).encode(encoding)), frame)


def test_small_numbers_keep_their_digits():
    assert read("a,b\n0.000000000000000000123,2\n3,4\n5,7\n").a[0] == 1.23e-19


def test_workbook_keeps_fractions_and_gaps():
    frame = read(workbook(data=[["a", "b"], [1.234, 2], [987, None], [0.1, "#N/A"], [3, 4]]))
    np.testing.assert_array_equal(frame, [[1.234, 2], [987, np.nan], [0.1, np.nan], [3, 4]])


REFUSED = {
    "empty": ("", {}, "file is empty"),
    "header only": (HEAD, {}, "no rows of numbers"),
    "word": (CLEAN.replace("77", "about 77", 1), {}, "line 2, column 'mechanics' has 'about 77'"),
    "word of two": ("a,b\nlow,2\n3,4\n5,6\n", {}, "line 2, column 'a' has 'low'"),
    "error cell": (CLEAN.replace("77", "#DIV/0!", 1), {}, "line 2.*na_values='#DIV/0!'"),
    "brackets": (CLEAN.replace("77", "(77)", 1), {}, "line 2.*not a plain number"),
    "underscore": (CLEAN.replace("77", "7_7", 1), {}, "line 2.*'7_7'"),
    "superscript": (CLEAN.replace("77", "7²", 1), {}, "line 2.*'7²'"),
    "infinity": (CLEAN.replace("77", "inf", 1), {}, "line 2, column 'mechanics' is infinite"),
    "short row": (CLEAN + "1,2,3", {}, "line 90 has 3 fields"),
    "lone number": (CLEAN + "1\n", {}, "line 90 has 1 field"),
    "long row": (CLEAN + "1,2,3,4,5,6", {}, "line 90 has 6 fields"),
    "open quote": (CLEAN.replace("\n63,", '\n"63,', 1), {}, "line 3 opens a quote"),
    "two tables": (CLEAN + CLEAN, {}, "several tables.*'line 1', 'line 90'"),
    "two marks": ("a;b\n1,5;2\n3.5;4\n5;6\n", {}, "line 3.*decimal mark is ','"),
    "bare decimal commas": (write_csv(MARKS).replace(".", ","), {}, "line 2 has"),
    "one bare decimal comma": ("a,b\n1,5,2\n1,7,3\n2,5,4\n", {}, "unquoted decimal comma"),
    "nameless column": (CLEAN.replace("algebra", ""), {}, "field 3, which has no name"),
    "duplicate names": (CLEAN.replace("algebra", "vectors"), {}, "duplicate names: 'vectors'"),
    "dates": (write_csv(MARKS.assign(day="01.02.2024")), {}, "column 'day'"),
    "binary": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "binary"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:100], {}, "damaged"),
    "cut xlsx": (workbook(data=ROWS)[:500], {}, "not a readable xlsx"),
    "xls": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", {}, "not a readable xls"),
    "xlsx date": (workbook(data=[*ROWS, [datetime.date(2024, 1, 2), 1, 2, 3, 4]]), {}, "2024"),
    "xlsx error": (workbook(data=[*ROWS, [1, 2, "#DIV/0!", 3, 4]]), {}, "90.*'algebra'.*DIV"),
    "strict error": (strict(workbook(data=[*ROWS, ["#REF!", 1, 2, 3, 4]])), {}, "line 90.*REF"),
    "xlsx formula": (workbook(data=[*ROWS, ["=1+1", 1, 2, 3, 4]]), {}, "line 90.*formula"),
    "unknown column": (CLEAN, {"exclude": ["algbra"]}, "exclude='algbra' is not among"),
    "unknown sheet": (workbook(data=ROWS), {"sheet": "x"}, "sheet='x' is not among"),
    "sheet of text": (CLEAN, {"sheet": "x"}, "only one table"),
    "unknown encoding": (CLEAN, {"encoding": "x"}, "encoding='x'"),
    "wrong encoding": ("é" + CLEAN, {"encoding": "ascii"}, "not valid ascii"),
    "long delimiter": (CLEAN, {"delimiter": ";;"}, "delimiter=';;'"),
    "unknown decimal": (CLEAN, {"decimal": ";"}, "decimal must be one of"),
    "blank header": ("\n" + CLEAN, {"header": 1}, "header=1 is a blank line"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusal_names_the_cause(case):
    content, options, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_paths_and_open_files(tmp_path):
    path = tmp_path / "notes é 狐.XLS"
    path.write_text(CLEAN)
    for source in [path, str(path), io.StringIO(CLEAN)]:
        assert_frame_equal(ggm.read_table(source), MARKS)
    path.write_text(HEAD)
    with pytest.raises(ValueError, match="notes é"):
        ggm.read_table(path)
    with pytest.raises(FileNotFoundError):
        ggm.read_table(tmp_path / "absent.csv")


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    seed=st.integers(0, 10_000),
    shape=st.tuples(st.integers(3, 12), st.integers(2, 5)),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", ",,", "|.", " ."]),
    digits=st.sampled_from([1, 2, 6]),
    index=st.booleans(),
    title=st.sampled_from(["", "Results\n\n", "# made on 2024-01-02\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_round_trip(seed, shape, style, digits, index, title, quoting):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=shape) * 10.0 ** rng.integers(0, 4)).round(digits)
    values[rng.integers(shape[0]), rng.integers(shape[1])] = np.nan
    frame = pd.DataFrame(values, columns=["x1", "size, cm", "a;b", "Größe", "=y"][: shape[1]])
    text = frame.to_csv(sep=style[0], decimal=style[1], index=index, quoting=quoting, na_rep="NA")
    with warnings.catch_warnings():
        # Split at spaces, a title spans the table like a header, and its skipping is reported.
        warnings.filterwarnings("ignore", "Skipped line 1")
        assert_frame_equal(read(title + text), frame)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.sampled_from([*',,;\t\n\n\n" #.-', "1", "2", "3,4", "a", "NA"]), max_size=30))
@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
def test_any_text_gives_floats_or_a_value_error(pieces):
    try:
        frame = read("".join(pieces))
    except ValueError as error:
        assert any(word in str(error) for word in ["line", "file", "column", "header", "field"])
    else:
        assert frame.size > 0 and (frame.dtypes == "float64").all()
