"""Subjects who differ: what is recovered, false differences, cost, and lme4."""

import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_ggm as ggm
from benchmarks.measure import Bench, Row, gap, median
from pymc_ggm.data.checks.dependence import alike_subjects
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.table import prepare
from pymc_ggm.rows.kinds import LayeredRows, row_model

N_NODES = 8
PATH = np.eye(N_NODES, k=1) + np.eye(N_NODES, k=-1)
EFFECTS = 0.3 * np.eye(N_NODES) + np.diag([0.2, 0, -0.2, 0, 0.2, 0], 2)
DIARY = "rowland.csv.gz"
DIARY_ROLES: Row = {"lags": 1, "subject": "id", "time": ["day", "beep"], "varying": True}
QUIET: Row = {"graphs": "all", "cores": 1, "progressbar": False}

# As mlVAR does beyond six nodes: predictors centred within persons, the persons' means beside
# them, and independent random slopes.
_LME4 = """
suppressMessages(library(lme4)); path <- commandArgs(TRUE)[1]; d <- read.csv(path)
past <- grep("^past", names(d), value = TRUE); slopes <- paste(past, collapse = "+")
fits <- list(); time <- system.time(for (k in seq_along(past)) {
means <- paste(paste0("mean", seq_along(past)[-k] - 1), collapse = "+")
model <- as.formula(paste0("now", k - 1, "~", slopes, "+", means, "+(", slopes, "||id)"))
fit <- lmer(model, d, REML = FALSE, control = lmerControl(calc.derivs = FALSE))
fits[[k]] <- coef(summary(fit))[past, 1:2] })
write(c(sum(time[1:2]), do.call(rbind, fits)), path, ncolumns = 1)
"""


def _simulated(n_subjects: int, varying: float, seed: int) -> Any:
    options: Row = {"lags": EFFECTS, "subject": n_subjects, "varying": varying}
    return ggm.simulate(PATH, 90 * n_subjects, delta=30, random_seed=seed, **options)


def _recovered(seed: int) -> Row:
    warnings.simplefilter("ignore")
    simulation = _simulated(60, 0.12, seed)
    options: Row = {"lags": 1, "subject": "subject", "chains": 2, "draws": 300, "max_effort": 4}
    result = ggm.fit(simulation.data, varying=True, random_seed=seed, **options, **QUIET)
    own = ggm.subject_summary(result).query("lag == 1")
    true = simulation.parameters["subject_lagged"][own["subject"], 0, own["source"], own["target"]]
    found = {
        "error": own["effect"] - true,
        "covered": (own["lower"] < true) & (true < own["upper"]),
    }
    pairs, precisions = (
        ggm.subject_summary(result).query("lag == 0"),
        simulation.parameters["subject_precision"],
    )
    subject, one, two = pairs[["subject", "source", "target"]].to_numpy().T
    true = -precisions[subject, one, two] / np.sqrt(
        precisions[subject, one, one] * precisions[subject, two, two]
    )
    found["partial"] = (pairs["lower"] < true) & (true < pairs["upper"])
    pooled = ggm.fit(simulation.data, random_seed=seed, **options | {"max_effort": 1}, **QUIET)
    for name, fit in (("null", result), ("pooled", pooled)):
        table = ggm.temporal_summary(fit)
        found[name] = table["verdict"][EFFECTS[table["source"], table["target"]] == 0] == "present"
    return found


def _share_warned(varying: float, n_tables: int) -> float:
    tables = (_simulated(60, varying, seed).data for seed in range(n_tables))
    found = (alike_subjects(Sample.of(prepare(each, lags=1, subject="subject"))) for each in tables)
    return float(np.mean([bool(each.text) for each in found]))


def subject_recovery(bench: Bench, n_seeds: int = 10, n_tables: int = 200) -> list[Row]:
    """60 persons of 90 rows, whose effects have a standard deviation of 0.12."""
    jobs = [bench.submit(_recovered, seed) for seed in range(n_seeds)]
    alike, unlike = bench.submit(_share_warned, 0, n_tables), bench.submit(_share_warned, 0.12, 20)
    runs = [job.result() for job in jobs]
    found = {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}
    figures = {
        "RMSE of a subject's lagged effect": np.sqrt(np.mean(found["error"] ** 2)),
        "% of their 95% intervals that cover": 100 * found["covered"].mean(),
        "the same for partial correlations": 100 * found["partial"].mean(),
        "% of null effects that are present": 100 * found["null"].mean(),
        "the same without `varying`": 100 * found["pooled"].mean(),
        "% of these tables that draw the warning": 100 * unlike.result(),
        "% of tables of alike persons that do": 100 * alike.result(),
    }
    return [{"measure": name, "value": float(value)} for name, value in figures.items()]


def _split(diary: pd.DataFrame, seed: int) -> Row:
    warnings.simplefilter("ignore")
    persons = np.random.default_rng(seed).permutation(diary["id"].unique())
    halves = diary.assign(half=diary["id"].isin(persons[::2]).astype(int))
    options: Row = {"chains": 2, "draws": 200, "max_effort": 4, "random_seed": seed}
    result = ggm.fit(halves, group="half", **DIARY_ROLES, **options, **QUIET)
    found = ggm.compare_networks(result, measures="strength")
    assert found.temporal is not None
    strength = pd.concat([found.centrality, found.overall.loc[["global_strength"]]])
    return {
        "% of pairs that differ": (found.edges["verdict"] == "differs").mean(),
        "% of lagged effects that differ": (found.temporal["verdict"] == "differs").mean(),
        "% of strengths' intervals that exclude 0": strength.eval("lower > 0 or upper < 0").mean(),
        "% of networks that differ": found.verdict == "differs",
    }


def subject_splits(bench: Bench, n_splits: int = 20) -> list[Row]:
    """Random halves of the persons of a real diary study, which differ only by chance."""
    if not (bench.data / DIARY).exists():
        return [{"skipped": f"the data folder lacks {DIARY}"}]
    jobs = [bench.submit(_split, pd.read_csv(bench.data / DIARY), seed) for seed in range(n_splits)]
    shares = pd.DataFrame([job.result() for job in jobs]).mean()
    return [{"splits": n_splits, **{name: 100 * float(each) for name, each in shares.items()}}]


def _three_networks(diary: pd.DataFrame, seed: int, effort: float) -> Row:
    warnings.simplefilter("ignore")
    brief = ggm.fit(diary[:2400], draws=20, moves=4, tau=0.2, r=0.5, **DIARY_ROLES, **QUIET)
    ggm.between(brief, max_effort=0.1, **QUIET)
    start = time.process_time()
    result = ggm.fit(diary, random_seed=seed, max_effort=effort, **DIARY_ROLES, **QUIET)
    between = ggm.between(result, random_seed=seed, **QUIET)
    seconds = time.process_time() - start
    effects = ggm.temporal_summary(result).set_index(["target", "source"]).sort_index()
    return {
        "seconds": seconds,
        "effects": effects,
        "temporal": effects["probability"].to_numpy(),
        "contemporaneous": np.nan_to_num(ggm.edge_probabilities(result).to_numpy()),
        "between": np.nan_to_num(ggm.edge_probabilities(between).to_numpy()),
    }


def _by_lme4(diary: pd.DataFrame) -> tuple[float, pd.DataFrame]:
    """Fit one mixed model a node. Give the CPU seconds, and the effects by (target, source)."""
    diary = diary.sort_values(["id", "day", "beep"])
    nodes = diary.drop(columns=["id", "day", "beep"])
    scaled = ((nodes - nodes.mean()) / nodes.std()).set_axis(range(nodes.shape[1]), axis=1)
    means = scaled.groupby(diary["id"]).transform("mean")
    past = (scaled - means).groupby([diary["id"], diary["day"]]).shift()
    parts = [scaled.add_prefix("now"), past.add_prefix("past"), means.add_prefix("mean")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "exchange.csv")
        pd.concat([diary["id"], *parts], axis=1).dropna().to_csv(path, index=False)
        Path(folder, "fit.R").write_text(_LME4)
        subprocess.run(["Rscript", Path(folder, "fit.R"), path], check=True, capture_output=True)
        seconds, *values = np.loadtxt(path)
    index = pd.MultiIndex.from_product([nodes.columns] * 2, names=["target", "source"])
    units = np.divide.outer(*[nodes.std().to_numpy()] * 2).ravel()
    effects = pd.DataFrame((np.reshape(values, (2, -1)) * units).T, index, ["effect", "error"])
    return seconds, effects.sort_index()


def subject_diary(
    bench: Bench, seeds: tuple[int, ...] = (1, 2, 3), effort: float = 30
) -> list[Row]:
    """A whole diary study: the gaps between seeds, and the lagged effects beside lme4's."""
    if not (bench.data / DIARY).exists():
        return [{"skipped": f"the data folder lacks {DIARY}"}]
    diary = pd.read_csv(bench.data / DIARY)
    jobs = [bench.submit(_three_networks, diary, seed, effort) for seed in seeds]
    seconds, theirs = bench.submit(_by_lme4, diary).result()
    runs = [job.result() for job in jobs]
    ours, reach = runs[0]["effects"], 1.96 * theirs["error"]
    overlap = (ours["lower"] < theirs["effect"] + reach) & (
        ours["upper"] > theirs["effect"] - reach
    )
    figures = {
        "CPU s, all three networks": median(runs, "seconds"),
        **{
            f"gap, {name}": gap([{"probabilities": run[name]} for run in runs])
            for name in ("temporal", "contemporaneous", "between")
        },
        "CPU s of lme4, lagged effects alone": seconds,
        f"of {len(ours)} effects, intervals overlap": int(overlap.sum()),
        "ours lies in lme4's interval": int(
            ((ours["effect"] - theirs["effect"]).abs() < reach).sum()
        ),
        "correlation of the effects": float(ours["effect"].corr(theirs["effect"])),
    }
    return [{"measure": name, "value": value} for name, value in figures.items()]


def _cost_of_a_sweep(n_subjects: int) -> Row:
    simulation, rng = _simulated(n_subjects, 0.12, 0), np.random.default_rng(0)
    table = prepare(simulation.data, lags=1, subject="subject", varying=True)
    precision, seconds = np.linalg.inv(table.scatter / table.n_free), []
    row_model(table).update(precision, rng)
    for is_traced in [False] * 3 + [True]:
        if is_traced:
            tracemalloc.start()
        model = row_model(table)
        assert isinstance(model, LayeredRows)
        model.sweep_share, start = 1.0, time.process_time()
        for _ in range(20):
            model.update(precision, rng)
        seconds.append((time.process_time() - start) / 20)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return {"subjects": n_subjects, "ms a sweep": 1e3 * min(seconds), "MB a chain": megabytes}


def subject_scaling(bench: Bench) -> list[Row]:
    """The cost of one sweep over subjects of 90 rows and 8 variables."""
    return [job.result() for job in [bench.submit(_cost_of_a_sweep, n) for n in (60, 600)]]
