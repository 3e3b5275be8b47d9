import copy
import datetime
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import pymc_ggm as ggm
from pymc_ggm.data.frames import MAX_NODES, as_frame
from pymc_ggm.data.table import prepare

pytestmark = pytest.mark.quick

MARKS = ggm.datasets.marks()
NAMES = tuple(MARKS.columns)
SCATTER = 87 * MARKS.corr().to_numpy()
GAPPY = MARKS.astype(float).mask(np.eye(88, 5, dtype=bool))


def noise(n, p, seed=0):
    return np.random.default_rng(seed).normal(size=(n, p))


NAMED = {
    "pandas": MARKS,
    "nullable": MARKS.astype(
        dict(zip(NAMES, ["Int64", "Float64", "UInt8", "Int32", int], strict=True))
    ),
    "objects": MARKS.map(Decimal),
    "polars": pl.DataFrame(MARKS.to_dict("list")),
    "lazy polars": pl.LazyFrame(MARKS.to_dict("list")),
    "data array": xr.DataArray(MARKS, dims=("student", "exam")),
    "dataset": MARKS.to_xarray(),
    "columns": MARKS.to_dict("list"),
    "records": MARKS.to_dict("records"),
    "named tuples": list(MARKS.itertuples(index=False)),
    "structured": MARKS.to_records(index=False),
    "covariance": ggm.Covariance(MARKS.cov(), 88),
    "correlation": ggm.Covariance(MARKS.corr().to_numpy(), 88, names=NAMES),
    "shuffled rows of a covariance": ggm.Covariance(MARKS.cov().iloc[::-1], 88),
}
UNNAMED = {
    "array": MARKS.to_numpy(),
    "single precision": MARKS.to_numpy(np.float32),
    "bytes": MARKS.to_numpy(np.uint8),
    "lists": MARKS.to_numpy().tolist(),
    "list of arrays": list(MARKS.to_numpy()),
    "sparse": sparse.csr_array(MARKS.to_numpy()),
    "bare data array": xr.DataArray(MARKS.to_numpy()),
}


@pytest.mark.parametrize("kind", [*NAMED, *UNNAMED])
def test_every_container_gives_the_same_scatter(kind):
    table = prepare((NAMED | UNNAMED)[kind])
    assert table.names == (NAMES if kind in NAMED else (0, 1, 2, 3, 4))
    assert (table.n, table.n_nodes, table.n_missing) == (88, 5, 0)
    assert_allclose(table.scatter, SCATTER, rtol=1e-12)


@pytest.mark.parametrize(
    "data",
    [
        GAPPY,
        GAPPY.astype("Int64"),
        GAPPY.astype(object).where(GAPPY.notna(), None).to_numpy().tolist(),
        pl.DataFrame(GAPPY.to_dict("list")).fill_nan(None).cast(pl.Int32),
        np.ma.masked_array(MARKS.to_numpy(), GAPPY.isna()),
    ],
    ids=["nan", "pd.NA", "None", "null", "masked"],
)
def test_missing_cells_are_counted_and_kept(data):
    with pytest.warns(ggm.DataWarning, match="5 missing cells .* in 5 of its 88 rows") as caught:
        table = prepare(data)
    assert caught[0].filename == __file__
    scaled = (GAPPY - GAPPY.mean()) / GAPPY.std()
    assert (table.n, table.n_missing) == (88, 5)
    assert_allclose(table.rows, scaled)
    assert_allclose(table.scatter, scaled.fillna(0).T @ scaled.fillna(0))


def test_rows_are_dropped_only_if_asked():
    with pytest.warns(ggm.DataWarning, match="dropped, which leaves 83"):
        table = prepare(GAPPY, missing="drop")
    assert table.n_missing == 0
    assert_allclose(table.scatter, 82 * MARKS[5:].corr())
    with pytest.raises(ValueError, match="5 missing cells"):
        prepare(GAPPY, missing="raise")
    with pytest.raises(ValueError, match="leaves 2 usable rows"):
        prepare(GAPPY[:7], missing="drop")


def test_polars_needs_no_pyarrow():
    script = (
        "import sys; sys.modules['pyarrow'] = None\n"
        "import polars as pl; from pymc_ggm.data.frames import as_frame\n"
        "print(as_frame(pl.DataFrame({'a': [1, None], 'b': [True, None]})).to_dict('list'))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.strip() == "{'a': [1.0, nan], 'b': [1.0, nan]}"


@pytest.mark.parametrize("data", [noise(20, 3), pd.DataFrame(noise(20, 3))], ids=["array", "frame"])
@pytest.mark.parametrize("options", [{}, {"standardize": False}, {"transform": "normal_scores"}])
def test_the_users_object_is_neither_changed_nor_shared(data, options):
    before = copy.deepcopy(data)
    table = prepare(data, **options)
    assert_array_equal(data, before)
    assert not np.shares_memory(table.raw, np.asarray(data))


def test_units_can_be_recovered():
    for standardize in [True, False]:
        table = prepare(MARKS, standardize=standardize)
        assert_allclose(table.rows * table.scale + table.mean, MARKS, atol=1e-12)
        assert_allclose(table.scatter, table.rows.T @ table.rows)
    for data in [MARKS, NAMED["covariance"]]:
        assert_allclose(prepare(data, standardize=False).scatter, 87 * MARKS.cov())
        assert_allclose(prepare(data).scale, MARKS.std())
    assert prepare(table) is table


@settings(derandomize=True, max_examples=25, deadline=None)
@given(power=st.integers(-100, 100), shift=st.floats(-1e6, 1e6), order=st.permutations(range(5)))
def test_scatter_ignores_shift_scale_and_order(power, shift, order):
    table = prepare((MARKS.iloc[:, order] + shift) * 10.0**power)
    assert_allclose(table.scatter, SCATTER[np.ix_(order, order)], rtol=1e-9)


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ([10, 20], (10, 20)),
        (["a", 1], ("a", "1")),
        (pd.MultiIndex.from_tuples([("x", "a"), ("x", "b")]), ("x_a", "x_b")),
    ],
)
def test_names_are_all_text_or_all_integers(columns, names):
    assert prepare(pd.DataFrame(noise(9, 2), columns=columns)).names == names


REFUSED = {
    "constant": (MARKS.assign(odd=0.1), "constant in column 'odd'"),
    "zero": (MARKS.assign(odd=0), "constant in column 'odd'"),
    "constant but for rounding": (MARKS.assign(odd=[0.3, 0.1 + 0.2] * 44), "constant.*'odd'"),
    "all missing": (MARKS.assign(odd=np.nan), "only missing.*'odd'"),
    "all None": (MARKS.assign(odd=None), "only missing.*'odd'"),
    "text": (MARKS.assign(odd="x"), "column 'odd' holds text"),
    "one word": (MARKS.assign(odd=["1"] * 87 + ["n.d."]), r"'odd' holds text \('n.d.'\)"),
    "text in lists": ([[1, 2], [3, "x"], [5, 7]], "column 1 holds text"),
    "text in polars": (NAMED["polars"].with_columns(odd=pl.lit("x")), "'odd' holds text"),
    "date": (MARKS.assign(odd=pd.date_range("2024", periods=88)), "'odd' holds dates"),
    "date in polars": (
        NAMED["polars"].with_columns(odd=datetime.date(2024, 1, 2)),
        "'odd' holds dates",
    ),
    "duration": (MARKS.assign(odd=pd.to_timedelta(range(88))), "'odd' holds dates or times"),
    "category": (MARKS.astype({"algebra": "category"}), "without an order in column 'algebra'"),
    "complex": (MARKS.assign(odd=1j), "'odd' holds complex"),
    "infinity": (MARKS.assign(odd=[*range(87), -np.inf]), "'odd'.*-inf at row position 87"),
    "overflow": (MARKS.assign(odd=MARKS.algebra * 1e200), "too large.*'odd'"),
    "underflow": (MARKS.assign(odd=MARKS.algebra * 1e-200), "too small.*'odd'"),
    "duplicate names": (MARKS.rename(columns={"algebra": "vectors"}), "duplicate.*'vectors'"),
    "correlations": (MARKS.corr(), r"correlation matrix.*Covariance\(matrix, n\)"),
    "covariances": (MARKS.cov().to_numpy(), "covariance matrix"),
    "triangle": (np.tril(MARKS.corr()), "correlation matrix"),
    "two correlations": (MARKS.corr().iloc[:2, :2], "correlation matrix"),
    "one column": (MARKS[["algebra"]], "1 column .*at least 2"),
    "two rows": (MARKS[:2], "2 rows .*at least 3"),
    "no rows": (MARKS[:0], "0 rows"),
    "empty list": ([], r"shape \(0,\)"),
    "vector": (MARKS.algebra, r"two-dimensional.*\(88,\)"),
    "cube": (np.zeros((3, 4, 5)), r"two-dimensional.*\(3, 4, 5\)"),
    "ragged": ([[1, 2], [3, 4], [5]], "row 2 has 1"),
    "ragged columns": ({"a": [1, 2, 3], "b": [1, 2]}, "one length"),
    "uneven dataset": (xr.Dataset({"a": ("i", [1]), "b": ("j", [1])}), "one dimension"),
    "too wide": (np.zeros((3, MAX_NODES + 1)), f"limit of {MAX_NODES}"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusal_names_the_cause(case):
    data, message = REFUSED[case]
    with pytest.raises(ValueError, match=f"^data .*{message}"):
        prepare(data)


@pytest.mark.parametrize(("data", "message"), [("marks.csv", "read_table"), (None, "got None")])
def test_what_is_no_table_is_refused(data, message):
    with pytest.raises(TypeError, match=message):
        prepare(data)


@pytest.mark.parametrize("option", ["standardize", "missing", "transform"])
def test_unknown_option_is_refused(option):
    with pytest.raises(ValueError, match=f"{option} must be one of .* got 'no'"):
        prepare(MARKS, **{option: "no"})


@pytest.mark.filterwarnings("ignore:data has .* missing cell")
@pytest.mark.parametrize(
    ("n", "p", "gaps"), [(200, 6, False), (200, 6, True), (60, 100, False), (60, 100, True)]
)
def test_redundant_columns_are_named(n, p, gaps):
    frame = pd.DataFrame(noise(n, p) + noise(n, 1, seed=1)).add_prefix("x")
    if gaps:
        frame = frame.mask(np.eye(n, p, dtype=bool) & (np.arange(p) < 6))
    with pytest.warns(ggm.DataWarning, match=r"columns: column 'twin' duplicates 'x2' \("):
        table = prepare(frame.assign(twin=3 - 2 * frame.x2))
    assert np.isfinite(table.scatter).all()
    with pytest.warns(ggm.DataWarning, match=r"columns: column 'total' .* of 'x0', 'x3', 'x4'\."):
        prepare(frame.assign(total=frame.x0 + frame.x3 + frame.x4))


def test_twin_is_found_without_any_complete_row():
    frame = pd.DataFrame(noise(60, 3), columns=["a", "b", "c"])
    frame["twin"] = frame.a
    frame.loc[:29, "b"] = frame.loc[30:, "c"] = frame.loc[:4, "twin"] = np.nan
    with pytest.warns(ggm.DataWarning) as caught:
        prepare(frame)
    assert "'twin' duplicates 'a'" in str(caught[1].message)


def test_redundant_columns_of_a_covariance_are_named():
    covariance = ggm.Covariance(MARKS.assign(total=MARKS.sum(axis=1)).cov(), 88)
    with pytest.warns(ggm.DataWarning, match="'total' is a linear combination.*'statistics'"):
        prepare(covariance)


@pytest.mark.parametrize("shape", [(3, 2), (3, 50), (5, 5), (6, 5), (10, 400), (5000, 4), (50, 48)])
def test_gaussian_data_of_any_shape_pass_in_silence(shape):
    for seed in range(10):
        data = noise(*shape, seed)
        assert_allclose(prepare(data).scatter, (shape[0] - 1) * np.corrcoef(data.T), atol=1e-9)


def test_rating_scales_and_the_data_sets_pass_in_silence():
    ratings = np.random.default_rng(0).integers(1, 6, size=(300, 4))
    sets = [ratings, ggm.datasets.frets(), MARKS, ggm.datasets.fowl_bones()]
    assert [prepare(data).n for data in sets] == [300, 25, 88, 276]


def test_row_numbers_are_named():
    with pytest.warns(ggm.DataWarning, match="column 'id', like a row number"):
        prepare(MARKS.assign(id=range(88)))


@pytest.mark.filterwarnings("ignore:data has .* missing cell")
def test_normal_scores_depend_on_ranks_alone():
    table = prepare(np.exp(GAPPY / 5), transform="normal_scores")
    scores = stats.norm.ppf(stats.rankdata(GAPPY, axis=0, nan_policy="omit") / 88)
    assert_allclose(table.rows * table.scale + table.mean, scores, atol=1e-12)
    assert_allclose(table.raw, np.exp(GAPPY / 5))
    with pytest.raises(ValueError, match="needs rows"):
        prepare(ggm.datasets.fowl_bones(), transform="normal_scores")


def test_new_rows_may_be_few_and_incomplete():
    rows = pd.DataFrame({"a": [1], "b": [None]}, index=["Ada"])
    pd.testing.assert_frame_equal(as_frame(rows), rows.astype(float))
    with pytest.raises(ValueError, match=r"^new has infinite values in column 1"):
        as_frame([[1, np.inf]], "new")


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1, 0.5], [0.4, 1]], {}, r"symmetric, but entry \(0, 1\) is 0.5 and .* 0.4"),
        ([[1e-12, 5e-13], [4e-13, 1e-12]], {}, "symmetric"),
        ([[1, 2], [2, 1]], {}, "indefinite.* -1"),
        ([[1e8, 2], [2, 1e-8]], {}, "indefinite"),
        ([[1, np.nan], [np.nan, 1]], {}, r"finite, but entry \(0, 1\) is nan"),
        ([[1, 0], [0, 0]], {"names": ["a", "b"]}, "variance 0 in column 'b'"),
        (MARKS, {}, r"square, got shape \(88, 5\)"),
        ([[1]], {}, "at least 2 variables"),
        (np.eye(2), {"n": 2}, "n must be .* at least 3, got 2"),
        (np.eye(2), {"n": 9.5}, "n must be a whole number"),
        (np.eye(2), {"names": ["a"]}, "names must list the 2 variables"),
        (np.eye(2), {"names": ["a", "a"]}, "duplicate names: 'a'"),
    ],
)
def test_bad_covariance_is_refused(matrix, options, message):
    with pytest.raises(ValueError, match=message):
        ggm.Covariance(matrix, **{"n": 10} | options)


def test_rank_beyond_the_sample_size_is_a_likely_slip():
    with pytest.warns(ggm.DataWarning, match=r"full rank 5, but n=5.*sample size"):
        ggm.Covariance(MARKS.corr(), 5)
    wide = noise(8, 20)
    assert_allclose(prepare(ggm.Covariance(np.cov(wide.T), 8)).scatter, prepare(wide).scatter)
