"""Tables that are laid out in other ways, and the advice that their errors give."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sample_files import read, workbook

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare

pytestmark = pytest.mark.quick

MARKS = ggm.datasets.marks().astype(float)
CLEAN = MARKS.to_csv(index=False, lineterminator="\n", float_format="%g")
HEAD, BODY = CLEAN.split("\n", 1)
NAMED = MARKS.set_axis([f"s{i}" for i in range(88)])
TURNED = NAMED.T.to_csv(index_label="gene_id")


def test_missing_codes_by_column():
    frame = read("age,q1\n9,1\n10,9\n", na_values={"q1": [9]})
    assert_array_equal(frame, [[9, 1], [10, np.nan]])
    frame = read("a,b,c\n9,1,-1\n-1,9,2\n3,dk,9\n", na_values={"b": [9, "dk"], None: -1})
    assert_array_equal(frame, [[9, 1, np.nan], [np.nan, np.nan, 2], [3, np.nan, 9]])
    with pytest.raises(ValueError, match="na_values='q2' is not among"):
        read("age,q1\n9,1\n10,9\n", na_values={"q2": [9]})


@pytest.mark.parametrize("kind", ["csv", "tsv", "xlsx"])
def test_qualtrics_export(kind):
    codes = ["StartDate", "EndDate", "Progress", "ResponseId", "Q1", "Q2_1", "Q3"]
    questions = ["Start Date", "End Date", "Progress", "Response ID", "Age?", "Sad,\nlow", "Calm"]
    ids = [f'{{"ImportId":"{code}","timeZone":"UTC"}}' for code in codes]
    answers = [[31, 2, 5], [45, 1, 4], [28, 3, 3], [52, 5, 1]]
    rows = [["2024-01-02 10:00", "2024-01-02 10:05", 100, f"R_{a[0]}", *a] for a in answers]
    table = pd.DataFrame([questions, ids, *rows], columns=codes)
    content = {
        "csv": table.to_csv(index=False),
        "tsv": table.to_csv(index=False, sep="\t").encode("utf-16"),
        "xlsx": workbook(survey=[codes, questions, *rows]),
    }[kind]
    with pytest.warns(ggm.DataWarning, match="Qualtrics.*'Progress'"):
        assert_frame_equal(read(content), pd.DataFrame(answers, columns=codes[4:], dtype=float))
    assert list(read(content, columns=["Progress", "Q3"])) == ["Progress", "Q3"]


def test_numbers_as_names_beside_row_names():
    text = ",5012,77,90310\ns1,3,1,8\ns2,5,2,4\ns3,1,7,2\n"
    rows = [[3.0, 1, 8], [5, 2, 4], [1, 7, 2]]
    expected = pd.DataFrame(rows, ["s1", "s2", "s3"], ["5012", "77", "90310"], dtype=float)
    with pytest.warns(ggm.DataWarning, match="Pass header=1 to confirm"):
        assert_frame_equal(read(text), expected)
    assert_frame_equal(read(text, header=1), expected)


def test_named_column_of_distinct_words_labels_the_rows():
    with pytest.warns(ggm.DataWarning, match="'student' has a different word.*row labels"):
        assert_frame_equal(read(NAMED.to_csv(index_label="student")), NAMED.rename_axis("student"))
    assert_frame_equal(read(NAMED.to_csv(index_label="student"), exclude="student"), MARKS)


def test_genes_in_rows():
    with pytest.warns(ggm.DataWarning, match="Pass transpose=True"):
        assert read(TURNED).shape == (5, 88)
    assert_frame_equal(read(TURNED, transpose=True), NAMED)
    chosen = read(TURNED, transpose=True, columns=["algebra", "vectors"], exclude="s0")
    assert_frame_equal(chosen, NAMED[["algebra", "vectors"]][1:])


def test_genes_in_rows_with_numbers_as_names_and_a_row_of_labels():
    text = "gene_id,s1,s2,s3\ntissue,lung,skin,lung\n7157,1.5,2,-9\n672,4,3,1\n"
    frame = read(text, transpose=True, labels="tissue", na_values={"7157": -9})
    assert frame.loc["s2"].to_dict() == {"7157": 2, "672": 3, "tissue": "skin"}
    assert np.isnan(frame.loc["s3", "7157"])


def test_very_wide_file():
    values = np.random.default_rng(0).integers(0, 99, (4, 6000))
    text = pd.DataFrame(values).add_prefix("g").to_csv(index=False)
    with pytest.raises(ValueError, match=r"6000 columns, past the limit.*columns="):
        prepare(read(text))
    assert_array_equal(read(text, columns=["g5999", "g7"]), values[:, [5999, 7]])
    with pytest.warns(ggm.DataWarning, match="named V1 to V4"):
        assert_array_equal(read(text, transpose=True), values.T)


def test_answers_in_words():
    frame = read("a,b,c\nyes,TRUE,1.5\nNo,FALSE,2\n,TRUE,3\nno,NA,4\n")
    assert_array_equal(frame, [[1, 1, 1.5], [0, 0, 2], [np.nan, 1, 3], [0, np.nan, 4]])
    with pytest.raises(ValueError, match="line 3, column 'b' has 'no'"):
        read("a,b\n1,12\n2,no\n3,7\n")


def test_labels_stay_as_they_are():
    text = "id,arm,x,age,y\n007,none,1,30,2\n007,drug,,31,\n7,,5,44,6\n"
    frame = read(text, labels=["id", "arm", "age"])
    assert list(frame) == ["id", "arm", "x", "age", "y"]
    assert list(frame.id) == ["007", "007", "7"] and list(frame.age) == [30, 31, 44]
    assert list(frame.arm[:2]) == ["none", "drug"] and pd.isna(frame.arm[2])
    assert_array_equal(frame.x, [1, np.nan, 5])


@pytest.mark.parametrize("kind", ["", "NA", "xlsx"])
def test_gaps_in_time_can_be_kept(kind):
    series = MARKS.copy()
    series.iloc[[5, 6, 40]] = np.nan
    content = series.to_csv(index=False, na_rep=kind).replace("\n", "\n\n")
    if kind == "xlsx":
        content = workbook(data=[list(series), *series.replace(np.nan, None).to_numpy().tolist()])
    assert_frame_equal(read(content, keep_empty_rows=True), series)


def with_column(**column):
    return MARKS.assign(**column).to_csv(index=False)


ADVISED = {
    "text column": (with_column(site="north"), MARKS),
    "text columns": (with_column(site="north", nurse="Ann"), MARKS),
    "repeated names first": (MARKS.set_axis(["Ann", "Bo"] * 44).to_csv(index_label="who"), MARKS),
    "word": (CLEAN.replace("77", "absent", 1), MARKS.mask(np.arange(440).reshape(88, 5) == 0)),
    "error": (CLEAN.replace("77", "#REF!", 1), MARKS.mask(np.arange(440).reshape(88, 5) == 0)),
    "two headers": (f"{HEAD}\nkg,m,s,A,K\n{BODY}", MARKS),
    "sheets": (workbook(a=[list(MARKS), *MARKS.to_numpy().tolist()], b=[[1, 2], [3, 4]]), MARKS),
    "mark": ((MARKS / 1000 + 1).to_csv(index=False, sep=";", float_format="%.3f"), MARKS / 1e3 + 1),
    "repeated genes": (TURNED + TURNED.split("\n")[1], None),
}


@pytest.mark.filterwarnings("ignore:Skipped line 2")
@pytest.mark.parametrize("case", ADVISED)
def test_first_advice_of_an_error_leads_to_the_table(case):
    content, expected = ADVISED[case]
    with pytest.raises(ValueError) as caught:
        read(content)
    option, value = re.search(r"(\w+)=('.*?'|\[.*?\]|\w+)", str(caught.value)).groups()
    options = {option: ast.literal_eval(value)}
    if expected is None:
        with pytest.raises(ValueError, match="duplicate names: 'mechanics'"):
            read(content, **options)
    else:
        assert_frame_equal(read(content, **options), expected)


def test_second_advice_keeps_a_text_column():
    with pytest.raises(ValueError, match="labels='site'"):
        read(with_column(site="north"))
    frame = read(with_column(site="north"), labels="site")
    assert_frame_equal(frame, MARKS.assign(site="north"), check_dtype=False)


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ("1,2,3,4", "line 266 has 4 fields"),
        ("1,2,3,4,5,6", "line 266 has 6 fields"),
        ("1,2,3,4,5,6\n1,2,3,4", "line 266 has 6 fields"),
        ("1,2,x,4,5", "line 266, column 'algebra' has 'x'"),
        ("1,2,True,4,5", "line 266, column 'algebra' has 'True'"),
        ("1,2,-inf,4,5", "line 266, column 'algebra' is infinite"),
    ],
)
def test_flaw_far_down_a_plain_file_is_found(flaw, message):
    with pytest.raises(ValueError, match=message):
        read(f"{HEAD}\n{BODY * 3}{flaw}\n{BODY}")


def test_advice_on_an_annotated_expression_table_leads_on():
    text = "gene_id,symbol,s1,s2,s3\ng1,TNMD,1,2,3\ng2,DPM1,4,5,7\n"
    with pytest.raises(ValueError, match="pass transpose=True"):
        read(text)
    with pytest.raises(ValueError, match="exclude='symbol'"):
        read(text, transpose=True)
    assert read(text, transpose=True, exclude="symbol").g2.to_dict() == {"s1": 4, "s2": 5, "s3": 7}


def test_first_column_of_dates_becomes_a_time_index():
    with pytest.warns(ggm.DataWarning, match="'day' holds times"):
        frame = read("day,a,b\n2024-01-30,1,2\n2024-01-31,3,5\n2024-02-05,4,4\n")
    assert list(frame.index.day_of_year) == [30, 31, 36]


def advised(content, *names, **options):
    """The options that the error advises."""
    with pytest.raises(ValueError) as caught:
        read(content, **options)
    message = str(caught.value)
    assert len(message) < 450
    found = (re.search(rf"{name}=('.*?'|\[.*?\]|True)", message)[1] for name in names)
    return dict(zip(names, map(ast.literal_eval, found), strict=True))


STACKED = """A note, with a comma

Monthly
,a,b
200001,1.234,0.3
200002,2,0.5
200003,-1,0.1

  Yearly
,a,b
2000,7,8
2001,9,4

Copyright 2024
"""


@pytest.mark.filterwarnings("ignore:Skipped")
def test_tables_that_follow_each_other():
    book = workbook(data=[line.split(",") for line in STACKED.splitlines()])
    for content, prefix in [(STACKED, ""), (book, "data: ")]:
        assert advised(content, "sheet") == {"sheet": f"{prefix}Monthly"}
        assert list(read(content, sheet=f"{prefix}Monthly").b) == [0.3, 0.5, 0.1]
        assert read(content, sheet=f"{prefix}Yearly").a.to_dict() == {2000: 7, 2001: 9}
    assert list(read(STACKED, sheet=0).a) == [1.234, 2, -1]
    assert_frame_equal(read(STACKED, sheet="1"), read(STACKED, header=10))


@pytest.mark.parametrize("is_split", [False, True])
def test_diary_with_many_columns_of_times_is_told_one(is_split):
    sent = pd.Series(pd.date_range("2024-03-01", periods=88, freq="6h"))
    late = {name: sent.where(sent.index % 3 == i) for i, name in enumerate(["begun", "ended"])}
    times = {"date": sent.dt.date, **late, "hour": sent.dt.time, "sent": sent}
    content = MARKS.assign(**times).drop(columns=["sent"] * is_split)[::-1].to_csv(index=False)
    options = advised(content, "labels", "exclude", "time")
    time = options.pop("time")
    assert time == (["date", "hour"] if is_split else "sent")
    design = prepare(read(content, **options), time=time, lags=1).design
    assert list(design.order) == list(range(88))[::-1]


@pytest.mark.parametrize("start", ["11869", "11869;12227"])
def test_annotation_of_genes_is_no_sample(start):
    text = "# Program:featureCounts\nGeneid,Chr,Start,End,Strand,Length,s1,s2,s3\n"
    text += f"g1,chr1,{start},14409,+,1735,0,4,2\ng2,chrX,14404,29570,-,1351,7,1,9\n"
    for given in (
        {},
        {"transpose": True},
        {"transpose": True, "exclude": ["Chr", "Start", "Strand"]},
    ):
        frame = read(text, **advised(text, "transpose", "exclude", **given))
        assert frame.g2.to_dict() == {"s1": 7, "s2": 1, "s3": 9}


def test_cell_below_a_limit_of_detection():
    with pytest.raises(ValueError, match=r"one number beyond the limit.*family='copula'"):
        read(content := CLEAN.replace("\n0,", "\n<0.5,"))
    floors = (prepare(read(content.replace("<0.5", n)), family="copula") for n in ("0", "0.4"))
    assert_array_equal(*(table.scatter for table in floors))


def test_column_of_ids_among_numbers():
    content = with_column(code=["2|17", *range(87)])
    assert_frame_equal(read(content, **advised(content, "exclude")), MARKS)


@pytest.mark.parametrize("scale", [["never", "some", "often"], ["none", "mild", "bad"]])
def test_few_answers_in_words_are_no_matrix(scale):
    for codes in ([[0, 1, 2], [1, 0, 1], [2, 1, 0]], [[1, 0, 0], [2, 1, 0], [1, 2, 1], [0, 0, 0]]):
        content = pd.DataFrame(np.array(scale)[codes], columns=list("abc")).to_csv(index=False)
        assert_array_equal(read(content, levels=scale), codes)


def test_codes_of_taxa_are_names():
    names = ["326792", "348374", "9753", "191687", "305760"]
    with pytest.warns(ggm.DataWarning, match="Pass header=1 to confirm"):
        assert_frame_equal(read(",".join(names) + "\n" + BODY), MARKS.set_axis(names, axis=1))


def test_a_wide_header_of_codes_is_counted_whole():
    counts = pd.DataFrame(
        np.random.default_rng(0).poisson(3, (20, 127)), columns=range(999, 872, -1)
    )
    with pytest.warns(ggm.DataWarning, match="and 119 more"):
        assert read(counts.to_csv(index=False)).shape == (20, 127)
