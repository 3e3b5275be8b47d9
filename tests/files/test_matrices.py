import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sample_files import read, workbook

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare

pytestmark = pytest.mark.quick

R = np.array([[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]])
PLAIN = {
    "short rows": ",a,b,c / a,1 / b,.5,1 / c,.3,.4,1",
    "empty cells": ",a,b,c / a,1,, / b,.5,1, / c,.3,.4,1",
    "upper half": ",a,b,c / a,1,.5,.3 / b,,1,.4 / c,,,1",
    "no row names": "a,b,c / 1 / .5,1 / .3,.4,1",
    "named corner": "item,a,b,c / a,1,.5,.3 / b,.5,1,.4 / c,.3,.4,1",
    "dashes": ",a,b,c / a,-,.5,.3 / b,.5,-,.4 / c,.3,.4,-",
    "dashes, no row names": "a,b,c / -,.5,.3 / .5,-,.4 / .3,.4,-",
    "triangle with dashes": ",a,b,c / a,— / b,.5,— / c,.3,.4,—",
    "no diagonal": ",a,b / a,, / b,.5, / c,.3,.4",
    "decimal commas": ";a;b;c / a;1 / b;0,5;1 / c;0,3;0,4;1",
    "numbered": "Variable,1,2,3 / 1. a,1 / 2. b,.5,1 / 3. c,.3,.4,1",
    "numbers in a column": "No,Variable,1,2,3 / 1,a,1 / 2,b,.5,1 / 3,c,.3,.4,1",
}
ADORNED = {
    "stars": (",a,b,c / a,1,.5**,.3* / b,.5**,1,.4** / c,.3*,.4**,1", "marks of significance"),
    "journal": (
        "Table 1 / Variable,M,SD,1,2,3 / 1. a,3.2,1.1,— / 2. b,14.5,4,.50**,— / "
        "3. c,2.2,0.7,.30*,.40***,— / Note. N = 200. * p < .05",
        "marks of significance; columns 'M', 'SD'; 1 line",
    ),
    "intervals": (
        'Variable,M,SD,1,2 / 1. a,3.2,1.1,, / 2. b,14.5,4,.50**, / ,,,"[.4, .6]", / '
        '3. c,2.2,0.7,.30*,.40** / ,,,"[.2, .4]","[.3, .5]"',
        "2 lines",
    ),
    "errors": (",a,b,c / a,1 / b,.5,1 / ,(.04) / c,.3,.4,1 / ,(.05),(.04)", "2 lines"),
    "total": (",a,b,c / a,1 / b,.5,1 / c,.3,.4,1 / Total,1.8,1.4,1", "1 line"),
    "reliabilities": (
        ",1,2,3 / 1. a,(.81) / 2. b,.5,(.9) / 3. c,.3,.4,(.77) / Mean,3.2,14.5,2.2 / SD,1.1,4,.7",
        "bracketed values on the diagonal; 2 lines",
    ),
}


def lines(text):
    return text.replace(" / ", "\n")


def assert_is_the_matrix(frame):
    with pytest.raises(ValueError, match=r"correlation matrix.*Pass Covariance\(matrix, n\)"):
        prepare(frame)
    published = ggm.Covariance(frame, 200)
    assert_array_equal(published.matrix, R)
    assert published.names == ("a", "b", "c")


@pytest.mark.parametrize("case", PLAIN)
def test_halved_matrix_is_mirrored(case):
    assert_is_the_matrix(read(lines(PLAIN[case])))


@pytest.mark.parametrize("case", ADORNED)
def test_printed_matrix_is_read_with_a_note(case):
    text, note = ADORNED[case]
    with pytest.warns(ggm.DataWarning, match=f"Set aside: .*{note}"):
        assert_is_the_matrix(read(lines(text)))


def test_printed_matrix_in_a_workbook():
    rows = [["", "M", 1, 2, 3], ["1. a", 3.2, 1], ["2. b", 4, ".5**", 1], ["3. c", 5, 0.3, 0.4, 1]]
    with pytest.warns(ggm.DataWarning, match="column 'M'"):
        assert_is_the_matrix(read(workbook(table=rows)))


def test_large_triangle_of_covariances():
    matrix = np.cov(np.random.default_rng(0).normal(size=(120, 300)))
    text = ",".join(["", *(f"v{i}" for i in range(120))])
    for i, row in enumerate(matrix.tolist()):
        text += f"\nv{i}," + ",".join(map(str, row[: i + 1]))
    assert_allclose(ggm.Covariance(read(text), 300).matrix, matrix, rtol=1e-14)


def test_two_different_halves_are_not_averaged():
    with pytest.warns(ggm.DataWarning, match="marks of significance"):
        frame = read(lines(",a,b,c / a,-,.2*,.1 / b,.5**,-,.3* / c,.3*,.4**,-"))
    with pytest.raises(ValueError, match="must be symmetric"):
        ggm.Covariance(frame, 200)


def test_numbers_as_names_do_not_reorder_the_rows():
    text = lines("id,0,2,1 / 0,1,.5,.3 / 2,.5,1,.4 / 1,.3,.4,1")
    published = ggm.Covariance(read(text, header=1, exclude="id"), 50)
    assert_array_equal(published.matrix, R)
    assert published.names == ("0", "2", "1")
    swapped = pd.DataFrame(R[:2, :2])[[1, 0]]
    assert_array_equal(ggm.Covariance(swapped, 50).matrix, R[:2, :2])


def test_zero_diagonal_is_refused_as_rows():
    frame = read(lines(",a,b,c / a,0,.5,.3 / b,.5,0,.4 / c,.3,.4,0"))
    with pytest.raises(ValueError, match=r"0 on its diagonal.*put 1 on its diagonal"):
        prepare(frame)
    with pytest.raises(ValueError, match="Correlations have 1 there"):
        ggm.Covariance(frame, 50)
    assert_is_the_matrix(frame + np.eye(3))


def test_half_of_zeros_is_mirrored_aloud():
    with pytest.warns(ggm.DataWarning, match="only zeros in one half"):
        assert_array_equal(ggm.Covariance(np.tril(R), 50).matrix, R)


def rounded_correlations(n, p):
    """Valid matrices, nearly singular, that rounding has made indefinite."""
    for seed in range(100):
        matrix = np.corrcoef(np.random.default_rng(seed).normal(size=(p, n))).round(2)
        if np.linalg.eigvalsh(matrix)[0] < -1e-4:
            yield matrix


@pytest.mark.parametrize(("n", "p"), [(13, 12), (14, 12), (8, 12), (20, 30)])
def test_matrix_is_repaired_within_its_rounding(n, p):
    matrices = list(rounded_correlations(n, p))[:8]
    assert matrices
    for matrix in matrices:
        with pytest.warns(ggm.DataWarning, match="indefinite through rounding"):
            repaired = ggm.Covariance(matrix, n).matrix
        assert_allclose(repaired.round(2), matrix, atol=1e-12)
        assert_array_equal(np.diag(repaired), 1)
        assert np.linalg.eigvalsh(repaired)[0] > 0


def test_matrix_beyond_its_rounding_is_refused():
    mistyped = next(rounded_correlations(13, 12))
    mistyped[0, 1] = mistyped[1, 0] = 0.95
    precise = np.full((3, 3), -0.5003) + 1.5003 * np.eye(3)
    for matrix in (mistyped, precise):
        with pytest.raises(ValueError, match="more than rounding explains"):
            ggm.Covariance(matrix, 100)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    seed=st.integers(0, 10_000),
    p=st.integers(2, 4),
    extra=st.integers(0, 2),
    labels=st.sampled_from(["none", "from 0", "from 1", "words"]),
    gaps=st.sampled_from(["", "NA"]),
)
def test_small_table_with_gaps_is_not_taken_for_a_matrix(seed, p, extra, labels, gaps):
    rng, n = np.random.default_rng(seed), max(p + extra, 3)
    frame = pd.DataFrame(rng.normal(size=(n, p)).round(2), columns=list("wxyz")[:p])
    frame.iloc[rng.integers(n), rng.integers(p)] = np.nan
    frame.index = list("abcdef")[:n] if labels == "words" else frame.index + (labels == "from 1")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ggm.DataWarning)
        found = read(frame.to_csv(index=labels != "none", na_rep=gaps))
    pd.testing.assert_frame_equal(found, frame)


def test_diagonal_that_may_hold_reliabilities_is_pointed_out():
    with pytest.warns(ggm.DataWarning, match="if it holds reliabilities, put 1 there"):
        frame = read(lines(",1,2,3 / 1. 5-HT,.81 / 2. IL-6,.4,.9 / 3. Pain,.1,.3,.7"))
    assert list(frame) == ["5-HT", "IL-6", "Pain"]


@pytest.mark.filterwarnings("ignore:Line 1", "ignore:Skipped 1 line of text")
def test_matrix_that_lacks_a_column_is_told_to_have_it():
    with pytest.raises(ValueError, match="each variable one row and one column"):
        read(lines(",2,3 / 1. a,.5**,.3 / 2. b,,.4* / 3. c,,"))
    with pytest.warns(ggm.DataWarning, match="Set aside"):
        assert_is_the_matrix(read(lines(",1,2,3 / 1. a,,.5**,.3 / 2. b,,,.4* / 3. c,,,")))
