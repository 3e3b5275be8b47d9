"""Answers in words, labels, and layouts whose errors must advise only what reads the file."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sample_files import read, workbook

import pymc_ggm as ggm
from pymc_ggm.data.messages import shell_terms

pytestmark = pytest.mark.quick

NAN = np.nan
KINDS = ["csv", "xlsx", "parquet"]
SCALE = ["never", "sometimes", "often"]


def lines(text):
    return text.replace(" / ", "\n") + "\n"


def refusal(content, **options):
    with pytest.raises(ValueError) as caught:
        read(content, **options)
    return str(caught.value)


def in_each_format(text):
    frame = pd.DataFrame([row.split(",") for row in text.split(" / ")])
    stored = frame[1:].set_axis(frame.iloc[0].tolist(), axis=1).reset_index(drop=True)
    return [lines(text), workbook(data=frame.to_numpy().tolist()), stored.to_parquet()]


@pytest.mark.parametrize(
    "content", in_each_format("q1,q2 / Never,Often / Sometimes,Never"), ids=KINDS
)
def test_words_are_read_by_the_levels_that_the_error_asks_for(content):
    message = refusal(content)
    assert "levels=[...]" in message and "'Never', 'Sometimes', 'Often'" in message
    assert "exclude=" not in message  # It would leave no column.
    frame = read(content, levels=SCALE)
    assert_frame_equal(frame, pd.DataFrame({"q1": [0.0, 1], "q2": [2.0, 0]}))
    assert frame.attrs["value_labels"]["q1"] == dict(enumerate(SCALE))


MIXED = "age,pain,q,smokes / 1,None,often,yes / 2,mild,NA,no / 0,severe,NEVER,no / 2,None,never,no"


@pytest.mark.parametrize("content", in_each_format(MIXED), ids=KINDS)
def test_levels_by_column_leave_the_other_columns_alone(content):
    frame = read(content, levels={"pain": ["none", "mild", "severe"], None: SCALE}, na_values=0)
    assert_array_equal(frame, [[1, 0, 2, 1], [2, 1, NAN, 0], [NAN, 2, 0, 0], [2, 0, 0, 0]])
    message = refusal(content, levels={"pain": ["none", "mild"], "q": SCALE})
    assert "column 'pain' has 'severe', which is not among the levels" in message


def test_levels_may_hold_numbers():
    text = lines("cups,age / none,1 / 1,2 / 3+,2 / 2,30")
    assert_array_equal(read(text, levels=["none", 1, 2, "3+"]), [[0, 1], [1, 2], [3, 2], [2, 30]])
    assert "among numbers that are not levels" in refusal(text, levels=["none", "3+"])
    assert "line 5, column 'age' has '30'" in refusal(text, levels={"age": [2, 1]}, labels="cups")


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ("never", "from the lowest to the highest"),
        ([...], "from the lowest to the highest"),
        (["a", "b", "A"], "'a' twice"),
        ({"q3": SCALE}, "levels='q3' is not among"),
        ({"a", "b"}, "no order"),
    ],
)
def test_bad_levels_are_refused(levels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(lines("q1,q2 / 1,2 / 3,5"), levels=levels)


NUMBERED = (
    "1. Sad,2. Calm / 1 - Never,5 = Always / 3 - Often,2 / 9 - Refused,1 (Never) / 2 - Seldom,2"
)


@pytest.mark.parametrize("content", in_each_format(NUMBERED), ids=KINDS)
def test_leading_numbers_are_read(content):
    with pytest.warns(ggm.DataWarning, match="Pass na_values='Refused'"):
        assert_array_equal(read(content), [[1, 5], [3, 2], [9, 1], [2, 2]])
    for gap in ("Refused", 9):
        frame = read(content, na_values=gap)
        assert_array_equal(frame, [[1, 5], [3, 2], [NAN, 1], [2, 2]])
    assert list(frame) == ["1. Sad", "2. Calm"]
    assert frame.attrs["value_labels"]["2. Calm"] == {1: "Never", 5: "Always"}


@pytest.mark.parametrize(
    "cells", ["1. Feb;2;3", "2-Mar;4;3", "1 - low;1 - high;2", "1 - low;2.5;3", "1-year;6-month;2"]
)
def test_what_only_looks_like_a_numbered_answer_is_refused(cells):
    text = "a,b\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells.split(";") * 2))
    assert "column 'b'" in refusal(text)


def test_labels_that_are_equal_as_numbers_stay_apart():
    text = lines("id,a,b / 1.1,1,2 / 1.10,3,5 / 1.2,4,4 / 1.1,2,0")
    with pytest.warns(ggm.DataWarning, match="'1.1' and '1.10' stay apart"):
        assert list(read(text, labels="id").id) == ["1.1", "1.10", "1.2", "1.1"]


def test_amounts_among_the_labels_stay_numbers():
    text = lines("dose,a,b / 0.0,1,2 / -0.0,3,5 / 3,4,4 / 3.0,2,0 / 0.5,1,1")
    assert list(read(text, labels="dose").dose) == [0, 0, 3, 3, 0.5]


def test_accents_do_not_split_a_label():
    text = lines("id,a,b / Zo\u00eb,1,2 / Zoe\u0308,3,5 / Al,4,4")
    assert read(text, labels="id").id.nunique() == 2


def test_a_row_with_neither_label_nor_value_is_skipped():
    with pytest.warns(ggm.DataWarning, match="Skipped the lines without any value: 2"):
        frame = read(lines("id,a,b / ,,- / p,1,2 / p,, / q,4,4"), labels="id")
    assert list(frame.id) == ["p", "p", "q"]


def test_points_that_may_separate_thousands_are_pointed_out():
    with pytest.warns(ggm.DataWarning, match="decimal=',' if it separates thousands"):
        assert read(lines("a\tb / 7\t3.892 / 9\t1.200")).b[0] == 3.892


def test_a_region_called_na():
    text = lines("region,a,b / EU,1,2 / NA,3,5 / ,4,NA")
    with pytest.warns(ggm.DataWarning, match=r"read as missing.*levels=\{'region': \['NA'\]\}"):
        frame = read(text, labels="region")
    assert frame.attrs["read_as_missing"] == {"region": "NA"}
    frame = read(text, labels="region", levels={"region": ["NA"]})
    assert frame.region.fillna("gap").tolist() == ["EU", "NA", "gap"]
    assert_array_equal(frame.b, [2, 5, NAN])
    assert read(text, labels="region", na_values="NA").region.isna().sum() == 2


WIDE = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (12, 3)), dtype=float)


@pytest.mark.parametrize("names", [("id", "item", "answer"), ("who", "what", "how")])
@pytest.mark.parametrize("kinds", [("p{}", "q{}"), ("p{}", "{}"), ("{}", "q{}")])
def test_long_format_is_told_to_pivot(names, kinds):
    rows = [
        f"{kinds[0].format(i + 10)},{kinds[1].format(j)},{WIDE.iloc[i, j]:g}"
        for j in range(3)
        for i in range(12)
    ]
    text = "\n".join([",".join(names), *rows])
    message = refusal(text)
    labels, pivot = re.search(r"labels=(\[.*?\]), and call \.pivot\((.*?)\)", message).groups()
    frame = read(text, labels=ast.literal_eval(labels))
    assert_array_equal(frame.pivot(**dict(re.findall(r"(\w+)='(\w+)'", pivot))), WIDE)
    assert "exclude" not in message
    with shell_terms():
        assert refusal(text).endswith(f"each {names[0]!r} a row.")


def test_repeated_measures_are_not_long_format():
    rows = [f"p{i // 3},{i % 3},{a:g},{b:g}" for i, (a, b, _) in WIDE.iterrows()]
    assert "labels='id'" in refusal("\n".join(["id,day,a,b", *rows]))


@pytest.mark.parametrize("n_lines", [3, 400])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.filterwarnings("ignore:Skipped 1 line of text below")
def test_table_under_metadata(n_lines, header):
    above = [f'!Series_note\t"Part {i}, of a study; in 2020"' for i in range(n_lines)]
    above += ["", '!Sample_title\t"a"\t"b"\t"c"', '!Sample_taxid\t"9606"\t"9606"\t"9606"']
    above += ['!Sample_source\t"lung"\t"skin"\t"gut"', "!series_matrix_table_begin"]
    genes = WIDE.set_axis([f"{i}_at" for i in range(12)]).add_prefix("GSM")
    text = "\n".join([*above, genes.to_csv(sep="\t", index_label="ID_REF") + "!table_end"])
    options = {"header": len(above) + 1} if header else {}
    with pytest.warns(ggm.DataWarning, match="Pass transpose=True"):
        assert_array_equal(read(text, **options), genes)
    assert_frame_equal(read(text, transpose=True, **options), genes.T)


@pytest.mark.parametrize("above", ["key{0}: value {0}\n", "key{0},{0},2\n"])
def test_table_under_lines_that_mislead_the_guesses(above):
    text = "".join(map(above.format, range(300))) + WIDE.add_prefix("q").to_csv(index=False)
    with pytest.warns(ggm.DataWarning):
        refusal(text)
    assert_frame_equal(read(text, header=301), WIDE.add_prefix("q"))


FIELDS = ["Close", "High", "Low"]


@pytest.mark.parametrize("tickers", [["AAPL", "MSFT"], ["AAPL"]])
def test_three_lines_of_names(tickers):
    columns = pd.MultiIndex.from_product([FIELDS, tickers], names=["Price", "Ticker"])
    days = pd.date_range("2024-01-01", periods=6, name="Date")
    prices = pd.DataFrame(np.random.default_rng(0).normal(size=(6, len(columns))), days, columns)
    with pytest.warns(ggm.DataWarning) as caught:
        frame = read(prices.to_csv())
    assert_array_equal(frame, prices)
    assert list(frame.index) == list(days)
    expected = ["_".join(each) for each in columns] if len(tickers) > 1 else FIELDS
    assert list(frame) == expected
    assert any("line" in str(each.message) for each in caught)


def test_advice_keeps_what_the_options_have_and_ends_in_the_table():
    text = lines("a,b,c,site / 1,2,0,x / 3,lost,1,x / 4,4,0,x / 5,1,gone,x / 5,1,2,x")
    options = {"exclude": "a"}
    for _ in range(3):
        option, value = re.search(r"(\w+)=('.*?'|\[.*?\])", refusal(text, **options)).groups()
        options[option] = ast.literal_eval(value)
    assert options == {"exclude": ["a", "site"], "na_values": ["lost", "gone"]}
    assert read(text, **options).isna().sum().to_dict() == {"b": 1, "c": 1}


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (
            "a,b,site / 1,2,x / 3,5,x",
            r"--exclude=site\. Keep .* --group, --subject or --covariates",
        ),
        ("t,a,b / 2024-01-02,1,2 / 2024-01-02,3,5", "series in time, pass --time=t"),
        ("a;b / 1;1,234 / 2;987", r"--decimal=\. or --decimal=,"),
        ("a,b / 1,2 / 3,#REF! / 4,1 / 2,2", "--na-values='#REF!'"),
        ("q1,q2 / Never,Often / Sometimes,Never", r"--levels \.\.\. with"),
    ],
)
def test_advice_for_the_command_line(text, advice):
    with shell_terms():
        assert re.search(advice, refusal(lines(text)))


@pytest.mark.parametrize("kind", ["codes", "words", "xlsx", "parquet"])
def test_previews_and_records_of_qualtrics_are_set_aside(kind):
    codes = [
        "StartDate",
        "EndDate",
        "Status",
        "Q_RelevantIDFraudScore",
        "Q_1",
        "Q2",
        "Q2_Page Submit",
    ]
    statuses = [1, 0, 2, 0, 16]
    if kind == "words":
        statuses = ["Survey Preview", "IP Address", "Survey Test", "IP Address", "Offline"]
    rows = [["2024-01-02", "2024-01-03", each, 0, i, i * i, 3.5] for i, each in enumerate(statuses)]
    heading = [["Start Date", "End Date", *codes[2:]], [f'{{"ImportId":"{c}"}}' for c in codes]]
    content = pd.DataFrame(heading + rows, columns=codes).to_csv(index=False)
    if kind == "xlsx":
        content = workbook(survey=[codes, heading[0], *rows])
    if kind == "parquet":
        content = pd.DataFrame(rows, columns=codes).to_parquet()
    with pytest.warns(ggm.DataWarning) as caught:
        frame = read(content)
    assert frame.to_dict("list") == {"Q_1": [1, 3, 4], "Q2": [1, 9, 16]}
    notes = " ".join(str(each.message) for each in caught)
    assert "2 rows whose Status" in notes and "'Q_RelevantIDFraudScore'" in notes
    assert len(read(content, columns=["Q2", "Status"], labels="Status")) == 5


@pytest.mark.parametrize(
    "text",
    ["id,item,a,1 / p,b,2 / q,a,3 / r,1", "a, / ,1 / ,2 / ,4 / NA"],
    ids=["word", "row name"],
)
@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
def test_a_row_that_ends_before_a_needed_column_is_named(text):
    assert re.search(r"line \d has \d fields?", refusal(lines(text), header=1))
