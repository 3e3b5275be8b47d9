"""What is left unstated follows the table, and what is stated is obeyed."""

import warnings

import numpy as np
import pandas as pd
import pytest
from advised import reads
from scipy.signal import lfilter

import pymc_ggm as ggm
from benchmarks.checks import clean_rows, faulty_rows, path_rows
from pymc_ggm.api.choose import choose
from pymc_ggm.api.fit import FitOptions
from pymc_ggm.data.checks.review import warn_of_faults
from pymc_ggm.data.table import prepare_groups

PLAIN = {"graphs": "all", "family": "gaussian", "lags": 0, "varying": False, "relative": False}


def chosen(data, is_silent=True, **stated):
    """Give what differs from the plain model, once its priors have accepted it."""
    with warnings.catch_warnings(action="error" if is_silent else "ignore"):
        options, tables, reasons = choose(FitOptions(data, **dict.fromkeys(PLAIN) | stated))
        warn_of_faults(tables, stated)
    options.priors(tables)
    found = {n: getattr(options, n) for n, v in PLAIN.items() if getattr(options, n) != v}
    assert found.keys() - stated.keys() <= reasons.keys() and not reasons.keys() & stated.keys()
    return found


def path(n=400, p=6, seed=0):
    return pd.DataFrame(path_rows(np.random.default_rng(seed), n, p)).add_prefix("x")


def series(n=400, p=6, poles=(1, -0.7)):
    return path(n, p).apply(lambda column: lfilter([1], poles, column))


def diary(n_subjects, n_rows):
    who, when = np.divmod(np.arange(n_subjects * n_rows), n_rows)
    means = np.random.default_rng(1).normal(size=(n_subjects, 4))
    return (series(len(who), 4, (1, -0.4)) + means[who]).assign(id=who, at=when)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fault", "family"),
    [
        ("Student-t, 3 degrees", "student_t"),
        ("cut into 0 and 1", "copula"),
        ("log-normal", "copula"),
    ],
)
def test_the_family_follows_the_columns_unless_it_is_stated(fault, family):
    data = faulty_rows(fault, 0, 500, 8)
    assert chosen(data) == {"family": family}
    with pytest.raises(ggm.DataWarning, match="breaks the model"):
        chosen(data, family="gaussian")


def test_ratings_get_the_copula_and_so_do_those_of_one_group():
    ratings = (path(200) / 1.5).round().clip(-2, 2)
    assert chosen(ratings) == {"family": "copula"}
    both = pd.concat([path(200), 1.0 * (path(200, seed=1) > 0)], ignore_index=True)
    assert chosen(both, group=np.arange(400) // 200) == {"family": "copula"}


def test_long_tails_of_single_columns_get_the_copula_and_bad_cells_no_family():
    rows = path(600, 8)
    assert chosen(np.sinh(rows / rows.std())) == {"family": "copula"}
    for seed in range(10):
        rows, rng = path(300, 4, seed), np.random.default_rng(seed)
        rows = rows.mask(rng.random(rows.shape) < 0.01, 20 * rng.normal(size=rows.shape))
        assert not chosen(rows, is_silent=False)


def test_reads_and_rows_with_one_sum_are_relative():
    counts, logs = reads(0), path()
    assert chosen(counts) == chosen(counts, family="poisson") == chosen(counts, relative=True)
    assert chosen(counts) == {"family": "poisson", "relative": True}
    assert chosen(counts, exposure=counts.sum(axis=1), is_silent=False) == {"family": "poisson"}
    assert chosen(logs.sub(logs.mean(axis=1), axis=0)) == {"relative": True}


def test_clean_tables_get_the_gaussian_model():
    rng = np.random.default_rng(0)
    shapes = [(n, p) for n in (30, 60, 150, 400, 1000) for p in (3, 6, 12, 25)] * 5
    assert sum(bool(chosen(clean_rows(rng, *each), is_silent=False)) for each in shapes) <= 3


@pytest.mark.quick
@pytest.mark.parametrize(
    "paper",
    [
        *({"tau": 1}, {"delta": 3}, {"step": "add_delete"}, {"prior": "jones"}),
        *({"max_clique": 3}, {"schedule": "paper"}, {"normalize": True}),
    ],
)
def test_an_argument_of_the_paper_selects_its_model(paper):
    assert chosen(path(50), **paper) == {"graphs": "decomposable"}


def test_all_graphs_stay_with_their_own_arguments():
    for stated in ({"r": 0.2}, {"tau": 0.3, "graphs": "all"}, {"tau": 0.3, "eta": 2}):
        assert not chosen(path(50), **stated)


def test_collinear_columns_select_the_paper_with_one_warning():
    data = path().assign(total=lambda frame: frame.x0 + frame.x1)
    for each in (data, data.round(1), ggm.Covariance(data.cov(), 400)):
        with pytest.warns(ggm.DataWarning, match="collinear") as caught:
            options = choose(FitOptions(each, **dict.fromkeys(PLAIN)))[0]
        assert options.graphs == "decomposable" and len(caught) == 1


@pytest.mark.quick
def test_lags_need_times():
    days = pd.date_range("2020-01-01", periods=400)
    assert not chosen(series(), is_silent=False)
    assert not chosen(path().set_axis(days))
    assert chosen(series().set_axis(days)) == chosen(path(), time=days.to_numpy()) == {"lags": 1}
    assert chosen(series(poles=(1, -0.1, -0.8)), time=np.arange(400)) == {"lags": 2}


def test_a_cross_correlation_leads_to_a_lag():
    data = path().set_axis(pd.date_range("2020-01-01", periods=400))
    assert chosen(data.assign(x5=data.x5 + np.roll(data.x0, 1))) == {"lags": 1}


def test_subjects_with_enough_rows_get_networks_of_their_own():
    roles = {"subject": "id", "time": "at"}
    assert chosen(diary(20, 50), **roles) == {"lags": 1, "varying": True}
    assert chosen(diary(100, 8), **roles) == {"lags": 1}
    assert chosen(diary(20, 50), factors=1, **roles) == {"lags": 1}


def test_no_choice_is_one_that_would_be_refused():
    items = 1.0 * (path() > 0)
    assert not chosen(ggm.Covariance(items.cov(), 400))
    assert not chosen(prepare_groups(items, None), is_silent=False)
    for stated in ({"transform": "normal_scores"}, {"standardize": False}):
        assert not chosen(items, is_silent=False, **stated)
    twice_a_day = pd.date_range("2020-01-01", periods=200).repeat(2)
    assert not chosen(series().set_axis(twice_a_day), is_silent=False)
