import numpy as np
import pandas as pd
import pytest
import stated
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_ggm as ggm
from pymc_ggm.data.describe import new_terms
from pymc_ggm.data.roles import split_roles
from pymc_ggm.data.table import prepare, prepare_groups
from pymc_ggm.data.times import timed

RNG = np.random.default_rng(0)
NODES = pd.DataFrame(RNG.normal(size=(24, 3)), columns=list("abc"))
BESIDE = pd.DataFrame(
    {"age": RNG.normal(size=24), "site": list("xyz") * 8, "id": np.arange(24) // 8}
)
DATA = NODES.join(BESIDE)
DAYS = pd.date_range("2020-01-01", periods=30)


def first_rows(data, **options):
    return np.flatnonzero(prepare(data, lags=1, **options).design.depth == 0).tolist()


@pytest.mark.parametrize(
    ("data", "covariates", "subject"),
    [
        (NODES, BESIDE[["age", "site"]], BESIDE["id"].tolist()),
        (NODES, BESIDE[["age", "site"]][::-1], BESIDE["id"].to_numpy()),
        (DATA, DATA[["age", "site"]], DATA["id"]),
        (DATA.set_index("id"), ("age", "site"), "id"),
        (DATA.to_dict("list"), ["age", "site"], ["id"]),
        (
            DATA.assign(age=pd.Timestamp(0) + pd.to_timedelta(DATA["age"], "D")),
            ["age", "site"],
            "id",
        ),
    ],
)
def test_columns_and_tables_of_their_own_say_the_same(data, covariates, subject):
    table = prepare(data, covariates=covariates, subject=subject, standardize=False)
    terms = pd.get_dummies(BESIDE.astype({"id": str}), dtype=float)
    left = NODES.values - terms.values @ np.linalg.lstsq(terms, NODES, rcond=None)[0]
    assert table.names == ("a", "b", "c") and table.n_free == 24 - 6 + 1
    assert [term.name for term in table.design.terms] == ["age", "site[y]", "site[z]"]
    assert_allclose(table.scatter, left.T @ left)


def test_a_covariate_that_adds_nothing_is_named():
    with pytest.warns(ggm.DataWarning, match="'sex', 'twice' add nothing"):
        data = DATA.assign(sex=DATA["id"] % 2, twice=2 * DATA["age"] + 1).drop(columns="site")
        design = prepare(data, covariates=["age", "sex", "twice"], subject="id").design
    assert design.covariate_names == ("age",) and design.absorbed == ("sex", "twice")


@pytest.mark.parametrize(
    ("index", "firsts"),
    [
        (DAYS.delete([5, 6, 20, 27, 28, 29]), [0, 5, 18]),
        (DAYS.delete([5, 6, 20, 27, 28, 29])[::-1], [5, 18, 23]),
        (DAYS.to_period().delete(range(4, 10)), [0, 4]),
        (pd.bdate_range("2020-01-01", periods=24), [0]),
        (pd.DatetimeIndex(pd.date_range("2020-01-01", periods=25, freq="MS").delete(3)), [0, 3]),
        (np.delete(np.arange(25), 9), [0, 9]),
        (RNG.permutation(24), [0]),
        (pd.Index(np.r_[0:12, 20:32] / 2, name="hour"), [0, 12]),
        ([f"row {k}" for k in range(24)], [0]),
    ],
)
def test_a_jump_in_the_index_is_a_gap(index, firsts):
    assert first_rows(NODES.set_axis(index)) == firsts


def test_no_lag_crosses_an_empty_row_a_dropped_one_or_a_subject():
    assert first_rows(NODES.drop(4).reindex(range(24)), subject=BESIDE["id"]) == [0, 5, 8, 16]
    blank = DATA[[*"abc", "id"]].drop([4, 7]).reindex(range(24))
    assert first_rows(blank, subject="id") == [0, 5, 8, 16]
    assert first_rows(blank.set_axis(np.tile(DAYS[:8], 3)), subject="id") == [0, 5, 8, 16]
    assert first_rows(NODES, subject=BESIDE["site"]) == [0, 1, 2]
    with pytest.warns(ggm.DataWarning, match="dropped"):
        assert first_rows(NODES.mask(NODES.iloc[4, 0] == NODES), missing="drop") == [0, 4]
    with pytest.warns(ggm.DataWarning, match="1 row in stretches of time shorter than lags=2"):
        assert prepare(NODES.drop(1), lags=2).design.depth[:3].tolist() == [-1, 0, 1]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 2), st.booleans()), min_size=1, max_size=15))
def test_depth_counts_a_subjects_rows_since_its_last_empty_one(rows):
    subject, is_empty = map(np.array, zip(*rows, strict=True))
    design = timed(pd.RangeIndex(len(rows)), subject, is_empty, 1)
    order, depth = design.order, design.depth
    last, expected = {}, []
    for own, empty in rows:
        last[own] = -1 if empty else last.get(own, -1) + 1
        expected.append(last[own])
    assert_array_equal(depth, expected)
    assert order.tolist() == sorted(np.flatnonzero(~is_empty), key=lambda row: subject[row])


def test_one_wild_row_does_not_set_the_scale_of_student_t_rows():
    wild = pd.concat([NODES, pd.DataFrame({"a": [1e4], "b": [0], "c": [0]})])
    assert prepare(wild, family="student_t").scale.max() < 3


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (NODES, {"family": "t"}, "family"),
        (NODES, {"varying": True}, "needs subject="),
        (NODES, {"varying": True, "subject": np.arange(24) % 2}, "at least 3 of them, got 2"),
        (NODES, {"varying": True, "subject": BESIDE["id"], "factors": 1}, "cannot be combined"),
        (NODES, {"factors": -1}, "factors must be"),
        (NODES, {"lags": -1}, "lags must be"),
        (NODES, {"lags": 23}, "too few rows for lags"),
        (NODES, {"subject": np.arange(24)}, "too few rows for subject"),
        (NODES, {"covariates": "weight"}, "'weight', which data does not have"),
        (NODES, {"covariates": np.ones((5, 2))}, "has 5 rows"),
        (NODES[::-1], {"covariates": BESIDE.set_axis(DAYS[:24])}, "label their rows differently"),
        (NODES, {"covariates": np.r_[np.nan, np.arange(23)]}, "not imputed"),
        (NODES, {"covariates": np.r_[np.inf, np.arange(23)]}, "infinite"),
        (NODES, {"covariates": [f"n{k}" for k in range(24)]}, "24 different labels"),
        (DATA, {"subject": "id", "weights": "id"}, "weights and subject"),
        (DATA, {"subject": "id", "covariates": "id"}, "both"),
        (DATA, {"family": "copula"}, "covariates="),
        (NODES.assign(d=BESIDE["id"]), {"subject": BESIDE["id"]}, "Nothing is left of column 'd'"),
        (NODES.set_axis(DAYS[:12].repeat(2)), {"lags": 1}, "subject="),
        (NODES, {"family": "copula", "transform": "normal_scores"}, "transform"),
        (NODES, {"family": "copula", "standardize": False}, "standardize"),
        (ggm.Covariance(NODES.cov(), 24), {"lags": 1}, "lags needs rows"),
    ],
)
def test_bad_arguments_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        prepare(data, **options)


def test_what_cannot_fit_is_refused_by_its_limit():
    rows = np.random.default_rng(0).normal(size=(60_000, 3))
    site = pd.Series(np.arange(60_000) // 3, name="site").astype(str)
    with pytest.raises(ValueError, match=r"limit of 2,000.*20,000 levels.*subject='site'"):
        prepare(rows, covariates=site)
    assert len(prepare(rows, subject=site).design.subjects) == 20_000
    with pytest.raises(ValueError, match=r"lags=168 on 100 variables.*limit of 4,000"):
        prepare(np.random.default_rng(0).normal(size=(2000, 100)), lags=168)


def test_long_ids_are_saved_whole(tmp_path):
    ids = [10**19 + int(each) for each in BESIDE["id"]]
    data = NODES.set_axis([10**20, 1, 2], axis=1)
    with pytest.warns(ggm.ConvergenceWarning):
        result = stated.fit(
            data, subject=ids, tau=1, r=0.5, draws=5, chains=1, moves=1, random_seed=0
        )
    ggm.save(result, tmp_path / "fit.nc")
    back = ggm.load(tmp_path / "fit.nc")
    assert list(map(int, back.latent["subject"].values)) == sorted(set(ids))
    assert list(map(int, back.posterior["node"].values)) == list(data)


@pytest.mark.parametrize("label", ["a\0b", "caf\udce9"])
def test_text_that_cannot_be_saved_is_refused(label):
    with pytest.raises(ValueError, match="could not hold"):
        prepare(NODES.set_axis(pd.Index([label, "b", "c"], object), axis=1))
    with pytest.raises(ValueError, match="could not hold"):
        prepare(NODES, subject=pd.Series([label, "b"] * 12, dtype=object))


def test_numbers_can_be_declared_categories():
    coded = DATA.drop(columns="id").assign(site=np.arange(24) % 3 + 1)
    table = prepare(coded, covariates=["age", "site"], categorical="site")
    assert [term.name for term in table.design.terms] == ["age", "site[2]", "site[3]"]
    as_text = prepare(DATA.drop(columns="id"), covariates=["age", "site"])
    assert_array_equal(table.scatter, as_text.scatter)
    with pytest.raises(ValueError, match=r"covariates=\['age', 'site'\]"):
        prepare(coded, covariates="age", categorical=["site"])


def test_only_the_rows_without_a_covariate_are_dropped():
    data = NODES.assign(age=BESIDE["age"])
    data.loc[[1, 2], "age"] = data.loc[[5, 6, 7], "a"] = np.nan
    with pytest.raises(ValueError, match="missing='impute_nodes'"):
        prepare(data, covariates="age")
    with pytest.warns(ggm.DataWarning):
        table = prepare(data, covariates="age", missing="impute_nodes")
    assert (table.n, table.n_missing) == (22, 3)


def test_one_row_a_subject_in_each_group_makes_pairs():
    data = NODES.assign(id=np.arange(24) % 12, wave=np.arange(24) // 12)
    data.loc[14, "a"] = np.nan
    with pytest.warns(ggm.DataWarning, match="dropped"):
        before, after = prepare_groups(data, "wave", subject="id", missing="drop").values()
    assert before.design is None and before.persons == tuple(range(12))
    assert after.persons == (0, 1, *range(3, 12)) and after.names == ("a", "b", "c")


def test_factors_need_no_rows():
    table = prepare(ggm.Covariance(NODES.cov(), 24), factors=2)
    assert (table.design.factors, table.n_free) == (2, 24)
    assert_allclose(table.scatter, prepare(NODES, factors=2).scatter)


def test_labels_that_may_be_one_or_two_are_named():
    with pytest.warns(ggm.DataWarning, match="'P01' and 'p01'"):
        prepare(NODES, subject=["P01", "p01", "P02"] * 8)
    with pytest.warns(ggm.DataWarning, match="more digits than a float holds"):
        prepare(NODES, subject=1e19 * (1 + BESIDE["id"]))


def test_a_name_that_was_read_as_missing_is_said_to_be():
    data = NODES.assign(region=["EU", None, "AS"] * 8)
    data.attrs["read_as_missing"] = {"region": "NA"}
    for options in ({"group": "region"}, {"group": None, "covariates": "region"}):
        with pytest.raises(ValueError, match=r"'NA' was read as missing.*levels={'region'"):
            prepare_groups(data, **options)


@pytest.mark.quick
@pytest.mark.parametrize("labels", [["x", "y", "z"], [1, 2, 3]])
def test_a_few_rows_without_a_covariates_label_are_a_level_of_their_own(labels):
    nodes = pd.DataFrame(np.random.default_rng(0).normal(size=(450, 3)), columns=list("abc"))
    data, roles = nodes.assign(site=labels * 150), {"covariates": "site", "categorical": "site"}
    data["site"] = data["site"].mask(data.index < 4)
    with pytest.warns(ggm.DataWarning, match="'site' has no label in 4 rows.*impute_nodes"):
        table = prepare(data, **roles, standardize=False)
    left = nodes - nodes.groupby(data["site"], dropna=False).transform("mean")
    assert table.n == 450 and table.design.terms[-1].name == "site[(missing)]"
    assert_allclose(table.scatter, left.T @ left)
    new = new_terms(table.design, split_roles(data, "site", None))
    assert_array_equal(new["covariates"], table.design.covariates)
    with pytest.warns(ggm.DataWarning, match="dropped, which leaves 446"):
        design = prepare(data, **roles, missing="impute_nodes").design
    with pytest.raises(ValueError, match="position 0 lacks a covariate"):
        new_terms(design, split_roles(data, "site", None))
    for rows, missing in ((data, "raise"), (data[:300], "impute")):
        with pytest.raises(ValueError, match="no label for 4 rows"):
            prepare(rows, **roles, missing=missing)
