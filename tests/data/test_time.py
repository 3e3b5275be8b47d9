"""No lag crosses a night or a missed occasion, however time was recorded."""

import numpy as np
import pandas as pd
import pytest
import stated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import pymc_ggm as ggm
from pymc_ggm.data.checks.review import review
from pymc_ggm.data.messages import Cure, shell_terms
from pymc_ggm.data.table import prepare, prepare_groups
from pymc_ggm.data.times import timed

NODES, LAGGED = ["a", "b"], {"lags": 1, "subject": "id"}


def diary(people=6, days=10, beeps=6, answered=0.7, seed=0):
    """Each day is a series of its own with an effect of 0.5. The rows come shuffled."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [range(people), range(1, days + 1), range(1, beeps + 1)], names=["id", "day", "beep"]
    )
    values = lfilter([1], [1, -0.5], rng.normal(size=(people * days, beeps + 9, 2)), axis=1)
    frame = pd.DataFrame(values[:, 9:].reshape(-1, 2), index, NODES).reset_index()
    return frame.sample(frac=answered, random_state=seed).reset_index(drop=True)


def stamps(frame, hours=2, jitter=0.2):
    wobble = np.random.default_rng(0).uniform(-jitter, jitter, len(frame))
    since = 24 * frame.day + 9 + hours * (frame.beep - 1) + wobble
    return (pd.Timestamp("2024-03-25") + pd.to_timedelta(since, "h")).dt.round("min")


def true_earlier(frame):
    keys = list(zip(frame.id, frame.day, frame.beep, strict=True))
    place = {key: row for row, key in enumerate(keys)}
    return [place.get((who, day, beep - 1), -1) for who, day, beep in keys]


def earlier(data, **options):
    return prepare(data, **LAGGED | options).design.earlier()[:, 0].tolist()


DIARY = diary()
BARE, STAMPS = DIARY[["id", *NODES]], stamps(DIARY)
WORDS = ["dawn", "morning", "noon", "afternoon", "dusk", "night"]
ZONED = STAMPS.dt.tz_localize("Europe/Berlin")


@pytest.mark.parametrize(
    "columns",
    [
        {"day": DIARY.day, "beep": DIARY.beep},
        {"day": "d" + DIARY.day.astype(str), "beep": (DIARY.beep + 7).astype(str)},
        {"day": DIARY.day, "beep": pd.Categorical.from_codes(DIARY.beep - 1, WORDS, ordered=True)},
        {"date": STAMPS.dt.date, "at": STAMPS.dt.time},
        {"date": STAMPS.dt.strftime("%d.%m.%Y"), "at": STAMPS.dt.strftime("%I:%M %p")},
        {"at": STAMPS},
        {"at": STAMPS.astype("datetime64[s]").astype("int64")},
        {"at": STAMPS - STAMPS.min()},
        {"at": STAMPS.astype(str)},
        {"at": (STAMPS - STAMPS.min()).astype(str)},
        {"at": STAMPS.astype("timestamp[s][pyarrow]")},
        {"at": STAMPS.dt.strftime("%m/%d/%y %H:%M")},
        {"at": STAMPS.dt.strftime("%d/%m/%Y %H:%M:%S")},
        {"at": STAMPS.dt.strftime("%d.%m.%y %H:%M")},
        {"at": (STAMPS - pd.Timedelta(days=24)).dt.strftime("%d/%m/%y %H:%M")},
        {"at": STAMPS.dt.strftime("%b %d, %Y %I:%M %p")},
        {"at": (DIARY.day + DIARY.beep / 100).round(2)},
        {"at": (STAMPS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)},
        {"at": stamps(DIARY, jitter=0).dt.to_period("h")},
        {"at": ZONED},
        {"at": ZONED.map(pd.Timestamp.isoformat)},
    ],
)
@pytest.mark.quick
def test_every_record_of_time_gives_the_true_pairs(columns):
    data, names = BARE.assign(**columns), list(columns)
    assert earlier(data, time=names) == true_earlier(DIARY)
    assert earlier(data.set_index(["id", *names]), time=names) == true_earlier(DIARY)
    assert earlier(BARE, time=data[names]) == true_earlier(DIARY)


@pytest.mark.parametrize("levels", [["id", "day", "beep"], ["day", "beep", "id"]])
def test_an_index_of_days_and_beeps_is_read_unasked(levels):
    assert earlier(DIARY.set_index(levels)) == true_earlier(DIARY)
    by_text = BARE.set_index(STAMPS.astype(str))
    assert earlier(by_text) == true_earlier(DIARY)


def test_no_lag_joins_two_series_that_were_concatenated():
    both = pd.concat({"x": BARE[NODES][:20], "y": BARE[NODES][:30]})
    assert np.flatnonzero(prepare(both, lags=1).design.depth == 0).tolist() == [0, 20]


@pytest.mark.filterwarnings("ignore:Only .* pairs")
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 999), st.integers(3, 9), st.floats(0.3, 1), st.booleans())
def test_pairs_are_true_and_counted_at_any_compliance(seed, beeps, answered, as_stamps):
    frame = diary(8, 20, beeps, answered, seed)
    time = stamps(frame, 1.5, 0.1) if as_stamps else frame[["day", "beep"]]
    design = prepare(frame[["id", *NODES]], time=time, **LAGGED).design
    expected = np.array(true_earlier(frame))
    assert design.earlier()[:, 0].tolist() == expected.tolist()
    assert design.n_lagged_pairs == (expected >= 0).sum()
    assert design.n_broken_pairs == (expected < 0).sum() - frame.id.nunique()


@pytest.mark.parametrize("hours", [10, 14])
def test_a_night_about_as_long_as_the_day_is_still_a_night(hours):
    frame = diary(beeps=2, days=30, answered=0.9)
    assert earlier(frame[["id", *NODES]], time=stamps(frame, hours)) == true_earlier(frame)


@pytest.mark.parametrize("step", ["h", "D", "MS"])
def test_a_series_round_the_clock_has_no_nights(step):
    time = pd.date_range("2020", periods=len(BARE), freq=step)
    assert prepare(BARE[NODES], lags=1, time=time).design.n_broken_pairs == 0


DAYS = pd.Series(pd.date_range("2023-01-01", periods=70))
MONTHS = pd.Series(pd.date_range("2009-01-01", periods=70, freq="MS"))


@pytest.mark.parametrize(
    "time",
    [
        DAYS.dt.strftime("%d.%m.%Y"),
        *(DAYS.dt.strftime(form) for form in ["%d/%m/%y", "%d.%m.%y", "%d-%m-%y", "%m/%d/%y"]),
        *(DAYS.dt.strftime(form) for form in ["%d %b %Y", "%d-%b-%y", "%d%b%Y", "%d%m%y"]),
        DAYS.dt.strftime("%d%m%y").astype(int),
        (MONTHS - pd.Timedelta(days=1)).dt.strftime("%d.%m.%y"),
        MONTHS.dt.strftime("%Y%m").astype(int),
        pd.Series(np.arange(70) + 42_005),
        pd.Series(np.arange(70) + 100_000),
        DAYS.dt.strftime("%d%m%Y"),
        DAYS.dt.strftime("%d%m%Y").astype(int),
        DAYS.dt.strftime("%Y%m%d").astype(int),
        (DAYS - pd.DateOffset(years=25)).dt.strftime("%y-%m-%d"),
        DAYS.dt.date.astype("date32[pyarrow]"),
        (DAYS - DAYS[0]).astype(str),
        MONTHS.dt.strftime("%m.%Y"),
        MONTHS.dt.strftime("%m.%Y").astype(float),
        pd.Series(pd.period_range("2001Q1", periods=70, freq="Q").astype(str)),
        pd.Series(np.arange("1500", "1570", dtype="datetime64[Y]").astype("datetime64[s]")),
        pd.Series(np.arange(70) / 100 + 1),
    ],
)
@pytest.mark.quick
def test_one_format_is_found_for_the_whole_column(time):
    order = np.random.default_rng(0).permutation(70)
    design = prepare(BARE[NODES][:70].assign(at=time).iloc[order], time="at", lags=1).design
    assert order[design.order].tolist() == list(range(70)) and design.n_broken_pairs == 0


@pytest.mark.parametrize("form", ["%y-%m-%d", "%y/%m/%d", "%y%m%d", "%d.%m"])
@pytest.mark.quick
def test_dates_that_fit_several_formats_are_refused(form):
    data = BARE[NODES][:70].assign(at=DAYS.dt.strftime(form))
    with pytest.raises(ValueError, match=r"'at', such as .* can be read .*pd.to_datetime"):
        prepare(data, time="at", lags=1)
    data["at"] = pd.to_datetime("2023 " + data["at"], format="%Y " + form.replace("%y", "23"))
    assert prepare(data, time="at", lags=1).design.n_lagged_pairs == 69


@pytest.mark.parametrize("step", ["D", "B", "W"])
@pytest.mark.parametrize("form", ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y"])
def test_short_years_give_the_pairs_of_the_dates(step, form):
    for start, n in [("2024-03-01", 8), ("2024-03-20", 30), ("2019-12-20", 250)]:
        dates = pd.Series(pd.date_range(start, periods=n, freq=step))
        found, true = (
            prepare(BARE[NODES][:n], time=t, lags=1) for t in (dates.dt.strftime(form), dates)
        )
        assert found.design.earlier().tolist() == true.design.earlier().tolist()


@pytest.mark.parametrize("kind", [str, int])
def test_first_days_of_months_in_six_digits_are_no_numbers(kind):
    with pytest.raises(ValueError, match="can be read"):
        prepare(BARE[NODES][:70], time=MONTHS.dt.strftime("%d%m%y").astype(kind), lags=1)


@pytest.mark.parametrize("form", ["%y/%m/%d", "%d/%m/%y"])
def test_monthly_dates_with_slashes_may_have_the_year_first(form):
    with pytest.raises(ValueError, match="the year, the day or the month first"):
        prepare(BARE[NODES][:70], time=(MONTHS + pd.Timedelta(days=14)).dt.strftime(form), lags=1)


def test_serial_numbers_of_a_spreadsheet_have_nights():
    frame = diary(beeps=2, days=30, answered=0.9)
    serials = (stamps(frame, 14) - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    assert earlier(frame[["id", *NODES]], time=serials) == true_earlier(frame)


def test_missed_beeps_may_be_empty_rows_with_or_without_a_time():
    full = DIARY.set_index(["id", "day", "beep"])
    full = full.reindex(diary(answered=1).set_index(["id", "day", "beep"]).index).reset_index()
    expected = prepare(DIARY, time=["day", "beep"], **LAGGED)
    for data in (full, full.assign(beep=full.beep.where(full.a.notna()))):
        table = prepare(data, time=["day", "beep"], **LAGGED)
        assert table.design.n_lagged_pairs == expected.design.n_lagged_pairs
        np.testing.assert_allclose(table.scatter, expected.scatter)


def test_groups_share_a_step_and_may_alternate():
    data = DIARY.assign(alone=np.random.default_rng(0).random(len(DIARY)) < 0.5)
    tables = prepare_groups(data, "alone", time=["day", "beep"], covariates="day", **LAGGED)
    for label, table in tables.items():
        assert table.design.earlier()[:, 0].tolist() == true_earlier(data[data.alone == label])
        assert table.names == ("a", "b") and table.design.covariate_names == ("day",)


def test_new_rows_are_read_with_the_step_of_the_fit():
    clock = prepare(DIARY, time=["day", "beep"], **LAGGED).design.clock
    assert clock == (("day", "beep"), 1, False)
    time = pd.DataFrame({"day": [1, 1, 1, None, None], "beep": [3, 1, 5, None, None]})
    is_empty = time.day.isna().to_numpy()
    design = timed(time.index, np.zeros(5, int), is_empty, 1, True, time, clock)
    assert design.earlier()[:, 0].tolist() == [-1, -1, -1, 2, 3]


def test_repeated_times_name_their_rows():
    data = BARE.assign(at=STAMPS)
    data = pd.concat([data, data.iloc[[7]].assign(a=0.0)])
    for given_as in ({"data": data, "time": "at"}, {"data": data.set_index("at")}):
        with pytest.raises(ValueError, match=f"at positions 7, {len(BARE)}") as error:
            prepare(**given_as, **LAGGED)
        assert "subject=" not in str(error.value)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (DIARY.day, "repeats a time"),
        (DIARY.beep.map(dict(enumerate(WORDS, 1))), "cannot be settled"),
        (DIARY.day.astype(str) + DIARY.beep.map("/{}/2024".format), "the day or the month first"),
        (STAMPS.mask(STAMPS.index == 3), "no value for 1 row.*missing='impute_nodes'"),
        (pd.DataFrame({"at": STAMPS, "day": DIARY.day}), "finest last"),
    ],
)
@pytest.mark.quick
def test_an_order_that_cannot_be_settled_is_an_error(time, message):
    with pytest.raises(ValueError, match=message):
        prepare(BARE, time=time, **LAGGED)


def test_uneven_steps_are_said_to_cost_most_pairs():
    time = np.exp(2 * np.random.default_rng(0).normal(size=len(BARE)))
    time[:60] = 1e-3
    time[60:] += 1
    with pytest.warns(ggm.DataWarning, match="Only 59 of 251 pairs"):
        prepare(BARE[NODES], time=time.cumsum(), lags=1)


def test_two_waves_share_their_means_unless_subjects_are_to_vary():
    data = diary(people=50, days=1, beeps=2, answered=1).drop(columns="day")
    design = prepare(data, time="beep", **LAGGED).design
    assert not design.subjects and design.n_lagged_pairs == 50 and len(design.terms) == 1
    with pytest.raises(ValueError, match=r"two waves.*Leave varying out"):
        prepare(data, time="beep", varying=True, **LAGGED)
    assert prepare(data, time="beep", subject="id").n_free == 50
    before, after = prepare_groups(data, "beep", time="beep", subject="id").values()
    assert set(before.persons) == set(after.persons) == set(range(50))


def test_a_column_of_dates_is_to_be_passed_as_time():
    for column in (STAMPS, STAMPS.astype(str)):
        with shell_terms(), pytest.raises(ValueError, match="Pass --time=at,"):
            prepare(BARE.assign(at=column), **LAGGED)


IN_ORDER = diary(20, answered=0.8).sort_values(["id", "day", "beep"], ignore_index=True)


@pytest.mark.parametrize(
    ("data", "options", "cure"),
    [
        (IN_ORDER, LAGGED, Cure(time=["day", "beep"])),
        (IN_ORDER, {}, Cure(subject="id", time=["day", "beep"])),
        (diary(20), LAGGED, Cure(time=["day", "beep"])),
        (IN_ORDER.rename(columns={"day": "tag", "beep": "z"}), LAGGED, Cure(time=["tag", "z"])),
        (IN_ORDER[["id", *NODES]].assign(time=-IN_ORDER.index * 1.7), LAGGED, Cure(time="time")),
    ],
)
def test_times_left_among_the_nodes_are_named(data, options, cure):
    def cures(**options):
        return [each.arguments for each in review(prepare(data, **options)).values() if each.text]

    assert {name: value for each in cures(**options) for name, value in each.items()} == cure
    assert not cures(**LAGGED | dict(cure))


def test_reaction_times_are_measurements():
    data = BARE.assign(time=np.random.default_rng(0).normal(600, 50, len(BARE)).round())
    assert review(prepare(data, subject="id"))["time_columns"].verdict == "ok"


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning")
@pytest.mark.slow
def test_the_fit_finds_the_true_effect_in_shuffled_rows():
    data = diary(20, 20).set_index(["id", "day", "beep"])
    result = stated.fit(data, **LAGGED, tau=1, r=0.3, draws=100, chains=1, moves=2, random_seed=0)
    effects = result.latent["lagged"].mean(["chain", "kept_draw"]).values[0]
    np.testing.assert_allclose(effects, 0.5 * np.eye(2), atol=0.07)


@pytest.mark.filterwarnings("ignore::pymc_ggm.ConvergenceWarning", "ignore:.*missing cell")
@pytest.mark.parametrize("family", ["gaussian", "student_t", "copula"])
@pytest.mark.slow
def test_time_goes_with_groups_covariates_families_and_gaps(family):
    data = diary(16, 20).assign(arm=lambda frame: frame.id % 2)
    data.loc[::9, "a"] = np.nan
    data["b"] += data["day"] / 5
    rows = {"time": ["day", "beep"], "covariates": "day", "group": "arm", "family": family}
    fixed = {"tau": 1, "r": 0.3, "similarity": 0.5}
    result = stated.fit(data, **LAGGED, **rows, **fixed, draws=60, chains=1, moves=2, random_seed=0)
    effects = ggm.temporal_summary(result)
    expected = 0.5 * (effects["source"] == effects["target"])
    np.testing.assert_allclose(effects["effect"], expected, atol=0.17)
