"""Each fault is named with its own cure, the cure silences it, and clean rows pass."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from sample_files import read
from scipy.signal import lfilter

import pymc_ggm as ggm
from benchmarks.checks import FAULTS, clean_rows, cures, faulty_rows, path_rows
from pymc_ggm.data.checks.review import review
from pymc_ggm.data.table import prepare

pytestmark = pytest.mark.filterwarnings("ignore:data has .* missing cell")


def violations(data, **options):
    found = review(prepare(data, **options))
    return {name: each for name, each in found.items() if each.verdict == "violated"}


def path(n=1000, p=8, seed=0):
    return pd.DataFrame(path_rows(np.random.default_rng(seed), n, p)).add_prefix("x")


def items(n=400, p=6):
    return pd.DataFrame(np.random.default_rng(0).integers(1, 6, (n, p))).add_prefix("q")


def filtered(frame, *weights):
    return frame.apply(lambda column: lfilter([1], [1, *-np.array(weights)], column))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_fault_is_named_alone_and_its_cure_silences_it(fault, gaps):
    named, options = FAULTS[fault]
    for seed in range(3):
        frame = faulty_rows(fault, seed)
        frame.iloc[:, :20] = frame.iloc[:, :20].mask(
            np.random.default_rng(seed).random((1000, 20)) < gaps
        )
        (cure,) = cures(frame)
        assert named in cure
        assert not cures(frame, **options)


@pytest.mark.parametrize("fault", [fault for fault in FAULTS if fault != "log-normal"])
def test_normal_scores_hide_no_fault(fault):
    (cure,) = cures(faulty_rows(fault, 0), transform="normal_scores")
    assert FAULTS[fault][0] in cure


@pytest.mark.parametrize(("n", "p"), [(100, 200), (60_000, 4)])
@pytest.mark.parametrize("fault", [fault for fault in FAULTS if "ID" not in fault])
def test_fault_is_named_in_wide_and_long_tables(fault, n, p):
    assert any(FAULTS[fault][0] in cure for cure in cures(faulty_rows(fault, 0, n, p)))


def test_clean_rows_pass():
    rng = np.random.default_rng(0)
    shapes = [(n, p) for n in (20, 60, 300) for p in (2, 5, 40)] * 20 + [(100_000, 3)]
    assert sum(bool(cures(clean_rows(rng, n, p))) for n, p in shapes) <= 3


def test_statistics_have_their_known_values():
    rows, rng = path(40_000, 10), np.random.default_rng(1)

    def statistic(name, data):
        return review(prepare(data))[name].statistic

    student = rows / np.sqrt(rng.chisquare(10, (len(rows), 1)))
    assert statistic("tails", student) == pytest.approx((10 - 2) / (10 - 4), abs=0.03)
    bartlett = (1 + 0.7**2) / (1 - 0.7**2)
    assert statistic("serial_dependence", filtered(rows, 0.7)) == pytest.approx(bartlett, rel=0.03)
    assert statistic("distinct_values", rows > 0) == pytest.approx(1 - 2 / np.pi, abs=0.005)
    log_normal = np.exp(rows / rows.std() / 2)
    assert statistic("skew", log_normal) == pytest.approx(1 - 0.25 / np.expm1(0.25), abs=0.015)


def test_slight_faults_pass_however_significant():
    rows, rng = path(40_000), np.random.default_rng(1)
    assert not violations(filtered(rows, 0.15))
    assert not violations(rows / np.sqrt(rng.chisquare(20, (len(rows), 1))))
    assert not violations(items(40_000))
    assert not violations(rows.assign(x0=rows.x0 + np.linspace(0, 3, len(rows))))


def test_ratings_warn_only_with_rows_enough_for_false_edges():
    ratings = (path(5000, 20) / 1.5).round().clip(-2, 2)
    assert not violations(ratings[:200])
    assert list(violations(ratings)) == ["distinct_values"]


def test_sorted_rows_are_still_independent():
    rows = path(300) + np.random.default_rng(1).normal(size=(300, 1))
    for key in (rows.x3, rows.sum(axis=1), rows.x1 + 2 * rows.x5, rows.x0.round()):
        assert not violations(rows.iloc[np.argsort(key.to_numpy(), kind="stable")])
    for data in (ggm.datasets.marks(), ggm.datasets.frets(), ggm.datasets.fowl_bones()):
        assert not violations(data)


def test_series_with_a_column_of_times_is_not_taken_for_sorted_rows():
    frame = filtered(path(), 0.9).assign(clock=np.arange(1000) / 2)
    assert list(violations(frame)) == ["serial_dependence"]


@pytest.mark.quick
def test_cure_that_falls_short_is_said_to():
    second = filtered(path(), 0.1, 0.8)
    assert "lags=2" in violations(second)["serial_dependence"].cure
    left = violations(second, lags=1)["serial_dependence"]
    assert "still" in left.text and "lags=2" in left.cure
    assert not violations(second, lags=2)

    time = np.linspace(-1, 1, 1000)
    bent = path().add(4 * time**2, axis=0)
    assert "square" in violations(bent, covariates=time)["trend"].cure
    assert not violations(bent, covariates=np.column_stack([time, time**2, time**3]))


def test_effects_of_one_column_on_the_next_are_cured_by_lags():
    rows = path().to_numpy(copy=True)
    for t in range(1, len(rows)):
        rows[t] += 0.9 * np.roll(rows[t - 1], 1) * [1, -1, 1, 1, 1, -1, 1, 1]
    assert not violations(rows, lags=1)


def test_two_slow_columns_among_many_are_named():
    frame = path(p=40)
    frame[["x3", "x30"]] = filtered(frame[["x3", "x30"]], 0.9)
    assert "columns 'x3', 'x30'" in violations(frame)["serial_dependence"].text


def test_series_beside_columns_without_memory_need_one_lag():
    frame = filtered(path(p=4), 0.9).join(items(1000, 3))
    assert violations(frame)["serial_dependence"].cure.startswith("pass lags=1")


def test_batches_are_not_put_down_to_one_lag():
    batch = np.arange(1000) // 50
    frame = path() + np.random.default_rng(1).normal(size=(20, 8))[batch]
    assert "level shifts" in violations(frame)["serial_dependence"].cure
    assert not violations(frame, subject=batch)


@pytest.mark.parametrize("length", [2, 3, 5, 20])
def test_centring_short_series_is_no_dependence(length):
    who = np.arange(1200) // length
    means = np.random.default_rng(1).normal(size=(1200, 20))[who]
    assert not violations(path(1200, 20) + means, subject=who)
    if length > 3:
        series = filtered(path(1200, 20), 0.8) + means
        assert not violations(series, subject=who, lags=1)
    if length > 5:
        assert violations(series, subject=who)["serial_dependence"].cure == "pass lags=1"


@pytest.mark.parametrize(("code", "n_rows"), [(-99, 80), (999, 80), (9, 40), (-99, 2), (-1, 30)])
@pytest.mark.parametrize("options", [{}, {"transform": "normal_scores"}, {"family": "copula"}])
@pytest.mark.quick
def test_missing_code_is_named_and_nothing_else(code, n_rows, options):
    frame = items()
    frame.iloc[:n_rows, 3:] = code
    found = violations(frame, **options)
    assert list(found) == ["missing_codes"] and found["missing_codes"].statistic == 3 * n_rows
    assert f"{code} in columns 'q3', 'q4', 'q5'" in found["missing_codes"].text


def test_advice_on_codes_leads_to_the_right_table():
    right = items().assign(age=np.arange(400) * 7 % 23 + 5.0, size=path(400).x0.round(3))
    coded = right.astype(float)
    for name, code, rows in [("q1", 9, 30), ("q2", 98, 9), ("q2", -9, 6), ("size", -999, 1)]:
        chosen = np.random.default_rng(rows).choice(400, rows, replace=False)
        coded.loc[chosen, name], right.loc[chosen, name] = code, np.nan
    cure = violations(coded)["missing_codes"].cure
    na_values = ast.literal_eval(re.search("na_values=(.*) does", cure)[1])
    pd.testing.assert_frame_equal(
        read(coded.to_csv(index=False), na_values=na_values), right.astype(float)
    )


def test_one_code_in_a_long_table_and_a_pile_of_zeros_are_found():
    frame = path(100_000, 3)
    frame.iloc[300, 1] = -999
    assert list(violations(frame)) == ["missing_codes"]
    pressure = (80 + 10 * path()).round()
    pressure.iloc[::40, 2] = 0
    assert "0 in column 'x2'" in violations(pressure)["missing_codes"].text


def test_ends_of_scales_and_counts_are_no_codes():
    rng = np.random.default_rng(0)
    columns = {
        "nine points": rng.integers(1, 10, 500),
        "odd": rng.choice([1, 3, 5, 7, 9], 500),
        "signs": rng.integers(-1, 2, 500),
        "percent": rng.normal(85, 12, 500).round().clip(0, 99),
        "count": rng.poisson(3, 500),
        "none": rng.exponential(5, 500).round(1) * (rng.random(500) < 0.5),
    }
    assert "missing_codes" not in violations(pd.DataFrame(columns))


def test_outlier_is_named():
    frame = path(200)
    frame.iloc[17, 4] = 61.3
    assert "outliers in column 'x4'" in violations(frame)["tails"].text


def test_skew_with_heavy_tails_needs_both_cures():
    frame = faulty_rows("Student-t, 3 degrees", 0).rank().transform(lambda r: np.log(r / 1001) ** 2)
    assert list(violations(frame)) == ["skew", "tails"]
    assert list(violations(frame, family="student_t")) == ["skew"]
    assert not violations(frame, family="student_t", transform="normal_scores")


@pytest.mark.parametrize(
    ("name", "order"),
    [("id", "shuffled"), ("ParticipantID", "uneven"), ("code", "uneven"), ("code", "by day")],
)
@pytest.mark.quick
def test_column_of_ids_is_named(name, order):
    rng = np.random.default_rng(0)
    who, day = np.divmod(np.arange(600), 15)
    frame = path(600) + rng.normal(size=(40, 8))[who]
    frame = frame.assign(day=day, **{name: 1000 + 3 * who})
    frame = {
        "shuffled": frame.sample(500, random_state=0),
        "uneven": frame[rng.random(600) < 0.7],
        "by day": frame.sort_values("day", kind="stable"),
    }[order]
    found = violations(frame)
    assert [each.cure for each in found.values()] == [f"pass subject={name!r}", "pass time='day'"]
    assert not violations(frame, subject=name, time="day")


def test_measurements_are_no_ids():
    rows, rng = path(600), np.random.default_rng(0)
    dose, age = np.tile(np.arange(12), 50), rng.integers(20, 60, 600)
    assert not violations(
        rows.add(dose / 4, axis=0).assign(dose=dose)[::-1].sample(frac=1, random_state=0)
    )
    assert not violations(rows.add(age / 20, axis=0).assign(age=age).sort_values("age"))
    assert not violations(rows.assign(group_id=rng.integers(1, 8, 600)))
    unique = violations(rows.assign(id=rng.permutation(600)))
    assert unique["id_columns"].cure == "drop column 'id'"


@pytest.mark.parametrize("values", [[0, 1], [1, 2, 3, 99], list(range(50)), [-9, 0.5, 1, 1e6]])
@pytest.mark.filterwarnings("ignore::pymc_ggm.DataWarning")
@pytest.mark.quick
def test_any_table_gets_verdicts(values):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(40):
        n, p = shape = rng.integers(3, 41), rng.integers(2, 7)
        data = rng.choice(values, shape).astype(float)
        data[rng.random(shape) < rng.choice([0, 0.3, 0.7])] = np.nan
        roles = {"lags": 1, "subject": np.arange(n) // 4, "covariates": rng.random(n)}
        roles = {name: role for name, role in roles.items() if rng.random() < 0.5}
        try:
            table = prepare(np.sort(data, 0) if rng.random() < 0.5 else data, **roles)
        except ValueError as error:
            assert re.search("rows|constant|only missing|Nothing is left|matrix", str(error))
            continue
        assert table.n_nodes == p
        found = review(table).values()
        for finding in found:
            assert (finding.verdict == "violated") == bool(finding.text and finding.cure)
            assert "nan" not in finding.text
        verdicts.append({finding.verdict for finding in found})
    # Only the smallest tables, and those with a constant column, may be refused.
    assert len(verdicts) >= 20 and {"ok", "violated"} <= set().union(*verdicts)
