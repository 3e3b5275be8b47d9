"""A level for each day, a shared course in time, and two waves."""

import warnings

import numpy as np
import pandas as pd
import pytest
import stated

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare

RUN = {"graphs": "all", "draws": 150, "chains": 2, "cores": 1, "random_seed": 1, "max_effort": 2}
DIARY = {"lags": 1, "subject": "id", "time": ["day", "beep"]}
NODES, MOVED = list("abcd"), np.array([1, 1, 1, 0])


def fit(data, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return stated.fit(data, progressbar=False, **RUN | options)


def diary(people=20, days=10, beeps=6, *, persistence=0.0, level=0.0, peak=0.0, seed=0):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((people, days, beeps, 4))
    rows[:, :, 0] /= np.sqrt(1 - persistence**2)
    for beep in range(1, beeps):
        rows[:, :, beep] += persistence * rows[:, :, beep - 1]
    rows += rng.standard_normal((people, 1, 1, 4))
    rows += level * rng.standard_normal((people, days, 1, 1)) * MOVED
    rows += peak * np.sin(np.linspace(0, np.pi, beeps))[:, None] * MOVED
    index = pd.MultiIndex.from_product(map(range, rows.shape[:3]), names=["id", "day", "beep"])
    return pd.DataFrame(rows.reshape(-1, 4), index, NODES).reset_index()


def with_stamps(data):
    hours = 24 * data["day"] + 9 + 2 * data["beep"] + np.cos(data.index) / 4
    stamps = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, unit="h")
    return data.drop(columns=["day", "beep"]).assign(at=stamps)


@pytest.mark.parametrize(
    "options",
    [{}, {"subject": ["id", "day"], "varying": True}, {"time": "at"}],
    ids=["default", "nested", "timestamps"],
)
def test_good_days_and_a_peak_at_midday_make_no_arrows_and_no_edges(options):
    data = diary(level=1, peak=2)
    result = fit(with_stamps(data) if "time" in options else data, **DIARY | options)
    assert "present" not in set(ggm.temporal_summary(result)["verdict"])
    assert ggm.edge_probabilities(result).max(axis=None) < 0.5


@pytest.mark.parametrize("level", [0, 1])
def test_short_days_do_not_bias_an_autoregression(level):
    result = fit(diary(40, 10, 5, persistence=0.4, level=level), **DIARY)
    own = np.diag(result["latent"]["lagged"].mean(["chain", "kept_draw"])[0])
    assert own.mean() == pytest.approx(0.4, abs=0.05)


def test_two_waves_give_their_cross_lag_and_no_edge_from_rising_means():
    data = diary(400, 1, 2).drop(columns="day").rename(columns={"beep": "wave"})
    is_second = data["wave"] == 1
    data.loc[is_second, "b"] += 0.5 * data.loc[~is_second, "a"].to_numpy()
    data.loc[is_second, NODES] += 3
    data.loc[[0, 10], "c"] = np.nan
    result = fit(data, lags=1, subject="id", time="wave")
    found = ggm.temporal_summary(result).query("verdict == 'present' and source != target")
    assert found[["source", "target"]].values.tolist() == [["a", "b"]]
    assert ggm.edge_probabilities(result).max(axis=None) < 0.5
    predicted = ggm.predict(result, data[2:200], "b")["mean"].droplevel("node")
    assert (predicted - data["b"])[is_second].mean() == pytest.approx(0, abs=0.4)


def test_a_new_day_is_less_certain_than_a_fitted_one():
    data = diary(8, level=2)
    result = fit(data, **DIARY | {"lags": 0})
    known, new = (ggm.predict(result, data[:1].assign(day=day), NODES) for day in (0.0, 99))
    assert known["sd"].iloc[0] < 1.3 and new["sd"].iloc[0] > 1.7


@pytest.mark.quick
def test_the_times_decide_what_the_means_allow_for():
    data = diary(4)
    design = prepare(data, **DIARY).design
    assert len(design.days) == 40 and len(design.terms) == 5 and not design.covariate_names
    stated_too = prepare(data, covariates="beep", categorical="beep", **DIARY).design
    assert [term.since for term in stated_too.terms] == [None] * 5
    one_series = prepare(data[NODES], lags=1, time=np.arange(240)).design
    assert not one_series.days and not one_series.terms
    with pytest.raises(ValueError, match="No lag may join two of 'day'"):
        prepare(data.drop(columns="beep"), lags=1, subject=["id", "day"])
    with pytest.raises(ValueError, match="rows or more in each"):
        prepare(data, subject=["id", "day", "beep"])


@pytest.mark.quick
def test_empty_rows_are_neither_answered_nor_imputed():
    data = diary(4)
    data.loc[::3, NODES] = data.loc[1, "a"] = np.nan
    with pytest.warns(ggm.DataWarning, match="1 missing cell"):
        table = prepare(data, **DIARY)
    assert (table.n_answered, table.n_imputed) == (160, 1)
