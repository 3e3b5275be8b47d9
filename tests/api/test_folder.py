"""No signal, second run or failed write loses what a folder of results holds."""

import errno
import os
import re
import shlex
import signal
from pathlib import Path

import pytest
from without_pictures import without_pictures

import pymc_ggm as ggm
from pymc_ggm.api import cli, commands, fit
from pymc_ggm.inference.run import Run

SMALL = ["--draws", "40", "--chains", "2", "--cores", "1", "--max-effort", "0.2", "--plots", "none"]
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and modes")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ggm, "report", without_pictures)
    ggm.datasets.marks().to_csv("marks.csv", index=False)


def run(*options):
    return cli.main(["fit", "marks.csv", "--out", "out", "--seed", "1", *SMALL, *options])


def contents():
    return {path.name: path.read_bytes() for path in Path("out").glob("*")}


def signalled(monkeypatch, owner, name, *options, skips=0):
    """Run the command, with a SIGTERM as it comes to a function after so many calls of it."""
    original, calls = getattr(owner, name), []

    def stage(*arguments, **named):
        calls.append(name)
        if len(calls) == skips + 1:
            signal.raise_signal(signal.SIGTERM)
        return original(*arguments, **named)

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, stage)
        return run(*options)


def follow_advice(capsys):
    advice = re.findall(r"`pymc-ggm (\w+ [^`]+)`", capsys.readouterr().err)[-1]
    assert cli.main([*shlex.split(advice), "--plots", "none"]) == 0
    posterior = ggm.load("out/result.nc").posterior
    assert posterior.sizes["draw"] == 40 and not posterior.attrs["interrupted"]
    assert "edges.csv" in contents() and "unfinished.nc" not in contents()


@pytest.mark.parametrize(
    ("owner", "name", "options", "is_kept"),
    [
        (commands, "_read", [], False),
        (fit, "choose", [], False),
        (Run, "warm_up", [], False),
        (Run, "warm_up", ["--graphs", "decomposable"], True),
        (Run, "_tune_for", [], True),
        (Run, "_run_on", [], True),
    ],
)
def test_a_stopped_run_leaves_the_finished_one(owner, name, options, is_kept, monkeypatch, capsys):
    assert run("--seed", "2") == 0
    before = contents()
    monkeypatch.setattr(fit, "SECONDS_APART", 0.0)
    assert signalled(monkeypatch, owner, name, "--overwrite", *options) == 130
    after = contents()
    assert bool(after.pop("unfinished.nc", None)) == is_kept and after == before
    if is_kept:
        follow_advice(capsys)


def test_tuning_draws_get_no_tables(monkeypatch, capsys):
    assert signalled(monkeypatch, Run, "_tune_for") == 130
    assert set(contents()) == {"result.nc"}
    assert cli.main(["report", "out/result.nc"]) == 1
    follow_advice(capsys)


@pytest.mark.parametrize(
    ("owner", "name"), [(os, "fsync"), (commands, "_report"), (commands, "_write_details")]
)
def test_after_sampling_the_draws_are_safe_and_report_does_the_rest(
    owner, name, monkeypatch, capsys
):
    assert run("--seed", "2") == 0
    before = contents()
    assert signalled(monkeypatch, owner, name, "--overwrite") == 130
    assert contents().get("centrality.csv") != before["centrality.csv"]
    follow_advice(capsys)
    assert set(contents()) == set(before)


def test_a_signal_that_the_last_checks_swallow_shows_in_the_status(monkeypatch):
    assert signalled(monkeypatch, fit, "warn_of_cycles") == 130


@pytest.mark.slow
def test_a_signal_during_between_leaves_no_table_of_it(monkeypatch):
    ggm.simulate(3, 200, subject=10, varying=True, random_seed=0).data.rename(
        columns=dict(enumerate("abc"))
    ).to_csv("marks.csv", index=False)
    roles = ["--subject", "subject", "--varying"]
    assert signalled(monkeypatch, Run, "_tune_for", *roles, skips=1) == 130
    assert "subjects.csv" in contents() and "between.csv" not in contents()
    assert cli.main(["report", "out/result.nc", "--no-rows", "--out", "shared", *SMALL[-2:]]) == 0
    assert not Path("shared/subjects.csv").exists() and Path("shared/edges.csv").exists()


def test_a_second_run_is_refused_at_its_start(monkeypatch, capsys):
    statuses, read = [], commands._read

    def while_reading(options):
        statuses.append(run("--overwrite"))
        return read(options)

    monkeypatch.setattr(commands, "_read", while_reading)
    assert run() == 0 and statuses == [1]
    assert "another run is writing to out" in capsys.readouterr().err
    assert not [name for name in contents() if name.startswith(".")]


def test_overwriting_keeps_modes_and_links():
    assert run() == 0
    Path("out/result.nc").rename("kept.nc").chmod(0o600)
    Path("out/result.nc").symlink_to("../kept.nc")
    Path("out/edges.csv").chmod(0o640)
    assert run("--overwrite", "--seed", "2") == 0
    assert ggm.load("kept.nc").posterior.attrs["random_seed"] == "2"
    modes = [os.stat(each).st_mode & 0o777 for each in ("kept.nc", "out/edges.csv")]
    assert modes == [0o600, 0o640] and Path("out/result.nc").is_symlink()


def test_a_table_that_is_open_in_excel_is_named_and_the_rest_are_renewed(monkeypatch, capsys):
    def unless_open(method):
        def refuse(path, *arguments, **named):
            if "edges.csv" in (path.name, *(Path(each).name for each in arguments)):
                raise PermissionError(errno.EACCES, "used by another process")
            return method(path, *arguments, **named)

        return refuse

    assert run() == 0
    before = contents()
    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, unless_open(getattr(Path, name)))
    assert run("--overwrite", "--seed", "2") == 1
    assert "could not write edges.csv: used by another" in capsys.readouterr().err
    assert all(contents()[name] != before[name] for name in ("result.nc", "centrality.csv"))


def test_no_rows_never_replaces_the_result_that_has_them(capsys):
    assert run("--no-rows") == 0
    assert "observed_data" not in ggm.load("out/result.nc")
    assert "single rows" not in capsys.readouterr().out
    assert run("--overwrite") == 0
    assert cli.main(["report", "out/result.nc", "--no-rows", "--overwrite"]) == 1
    assert "observed_data" in ggm.load("out/result.nc")
