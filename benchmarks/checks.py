"""How often the check of assumptions warns: on rows with a known fault, and on clean ones."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import butter, filtfilt, lfilter

import pymc_ggm as ggm
from benchmarks.measure import Bench, Row
from pymc_ggm.data.checks.finding import VIOLATED
from pymc_ggm.data.checks.review import review
from pymc_ggm.data.table import prepare

# Each fault, what the warning must name, and the arguments that cure it.
FAULTS: dict[str, tuple[str, dict[str, Any]]] = {
    "Student-t, 3 degrees": ("family='student_t'", {"family": "student_t"}),
    "cut into 0 and 1": ("family='copula'", {"family": "copula"}),
    "log-normal": ("transform='normal_scores'", {"transform": "normal_scores"}),
    "AR(1) at 0.9": ("lags=1", {"lags": 1}),
    "a shared trend": ("covariates=", {"covariates": np.arange(1000)}),
    "subjects, with an ID column": ("subject='who'", {"subject": "who"}),
}
# Faults that other tables show, and the assumption that each breaks.
OTHER_FAULTS = {
    "a site coded 1 to 4": "linear_covariates",
    "each row three times": "copied_rows",
    "five stacked imputations": "copied_rows",
    "counts at unequal depths": "shared_depth",
    "a quarter answer all zeros": "piled_rows",
    "band-passed series": "serial_dependence",
    "one column the square of another": "curved_dependence",
}
# Rows, and the numbers of columns to draw from.
CLEAN = {
    20: (2, 3, 5, 10, 30, 200),
    50: (2, 3, 5, 20, 50, 300),
    200: (2, 5, 20, 100, 400),
    1000: (2, 5, 20, 100),
    10_000: (2, 5, 30),
    100_000: (2, 5, 10),
}


def path_rows(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    precision = np.eye(p) + 0.45 * (np.eye(p, k=1) + np.eye(p, k=-1))
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(np.linalg.inv(precision)).T


def faulty_rows(fault: str, seed: int, n: int = 1000, p: int = 20) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    rows, who = path_rows(rng, n, p), np.arange(n) // 20
    frame = pd.DataFrame(
        {
            "Student-t, 3 degrees": lambda: rows / np.sqrt(rng.chisquare(3, (n, 1)) / 3),
            "cut into 0 and 1": lambda: 1.0 * (rows > rng.uniform(-1, 1, p)),
            "log-normal": lambda: np.exp(rows / 1.5),
            "AR(1) at 0.9": lambda: lfilter([1], [1, -0.9], rows, axis=0),
            "a shared trend": lambda: rows + np.outer(np.linspace(-2, 2, n), rng.normal(size=p)),
            "subjects, with an ID column": lambda: rows + rng.normal(size=(n, p))[who],
        }[fault]()
    ).add_prefix("x")
    return frame.assign(who=who) if "ID" in fault else frame


def other_faulty_rows(fault: str, seed: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Eight columns and the arguments of their fit. Only the square makes a true edge."""
    rng = np.random.default_rng(seed)
    rows, site = rng.normal(size=(600, 8)), rng.integers(0, 4, 600)
    few, is_gap = rows[:120], rng.random((120, 8)) < 0.2
    frame = pd.DataFrame(
        {
            "a site coded 1 to 4": lambda: rows + rng.normal(size=(4, 8))[site],
            "each row three times": lambda: np.tile(few, (3, 1)),
            "five stacked imputations": lambda: np.vstack(
                [np.where(is_gap, rng.normal(size=few.shape), few) for _ in range(5)]
            ),
            "counts at unequal depths": lambda: rng.poisson(
                np.exp(log_depths(seed)[:, None] + rng.normal(3, 0.7, 8) + rows / 2)
            ),
            "a quarter answer all zeros": lambda: (
                np.digitize(rows, [-0.5, 0.5, 1.3]) * (site[:, None] > 0)
            ),
            "band-passed series": lambda: filtfilt(
                *butter(2, [0.01, 0.08], "band", fs=0.5), rows, axis=0
            ),
            "one column the square of another": lambda: rows + np.eye(8)[1] * rows[:, :1] ** 2,
        }[fault]()
    ).add_prefix("x")
    if "site" in fault:
        return frame.assign(site=site + 1), {"covariates": ["site"]}
    return frame, {}


def log_depths(seed: int) -> np.ndarray:
    return np.random.default_rng([seed, 1]).normal(0, 0.8, 600)


def clean_rows(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Independent columns, a path or one factor; rounded or not; with or without gaps."""
    rows = path_rows(rng, n, p) if rng.random() < 1 / 3 else rng.normal(size=(n, p))
    rows += rng.choice([0, 0, 1, 3]) * rng.normal(size=(n, 1))
    if rng.random() < 0.3:
        rows = (50 + 10 * rows).round()
    rows[rng.random((n, p)) < rng.choice([0, 0, 0.05, 0.2])] = np.nan
    return rows


def cures(data: Any, **options: Any) -> list[str]:
    """What the warning would advise. The tests of rows need no fit."""
    with warnings.catch_warnings(action="ignore", category=ggm.DataWarning):
        table = prepare(data, **options)
    return [each.cure for each in review(table).values() if each.verdict == VIOLATED]


def checks(bench: Bench, seeds: int = 100) -> list[Row]:
    jobs = [bench.submit(on_fault, fault, seeds) for fault in FAULTS]
    jobs += [bench.submit(on_other_fault, fault, seeds) for fault in OTHER_FAULTS]
    jobs += [bench.submit(on_clean, n, seeds * (6 if n <= 200 else 2)) for n in CLEAN]
    return [job.result() for job in jobs]


def on_fault(fault: str, seeds: int) -> Row:
    named, options = FAULTS[fault]
    tables = [faulty_rows(fault, seed) for seed in range(seeds)]
    advice = [cures(table) for table in tables]
    return {
        "rows": f"1,000 x 20, {fault}",
        "tables": seeds,
        "warned": sum(map(bool, advice)),
        "named the cure": sum(any(named in cure for cure in each) for each in advice),
        "named another too": sum(any(named not in cure for cure in each) for each in advice),
        "warned with the cure": sum(bool(cures(table, **options)) for table in tables),
    }


def on_other_fault(fault: str, seeds: int) -> Row:
    tables = (other_faulty_rows(fault, seed) for seed in range(seeds))
    found = [review(prepare(frame, **options)) for frame, options in tables]
    return {
        "rows": f"8 columns, {fault}",
        "tables": seeds,
        "warned": sum(any(finding.text for finding in each.values()) for each in found),
        "named the cure": sum(each[OTHER_FAULTS[fault]].verdict == VIOLATED for each in found),
    }


def on_clean(n: int, seeds: int) -> Row:
    rng = np.random.default_rng(n)
    warned = sum(bool(cures(clean_rows(rng, n, rng.choice(CLEAN[n])))) for _ in range(seeds))
    return {"rows": f"{n:,} x 2 to {CLEAN[n][-1]}, Gaussian", "tables": seeds, "warned": warned}
