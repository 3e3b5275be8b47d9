"""Finished work outlasts Ctrl-C, signals and failed writes."""

import signal
import subprocess
import sys
import time
from contextvars import copy_context
from types import SimpleNamespace

import numpy as np
import pytest
import stated

import pymc_ggm as ggm
from pymc_ggm.api import cli, fit

MARKS = ggm.datasets.marks()
HALVES = np.arange(len(MARKS)) % 2
RUN = {"draws": 50, "chains": 2, "max_effort": 0.4, "random_seed": 1, "cores": 1}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def interrupt(*args, **kwargs):
    raise KeyboardInterrupt


def with_checkpoints(write, work):
    context = copy_context()
    context.run(fit.CHECKPOINT.set, write)
    return context.run(work)


@pytest.mark.parametrize(
    "model",
    [{"family": "student_t"}, {"group": HALVES}],
    ids=["heavy tails", "groups"],
)
def test_checkpoints_change_no_draw_and_each_kind_can_be_finished(model, monkeypatch):
    plain, written = stated.fit(MARKS, **model, **RUN), []
    monkeypatch.setattr(fit, "SECONDS_APART", 0.0)
    monkeypatch.setattr(fit, "_MOST_SHARE", np.inf)
    result = with_checkpoints(written.append, lambda: stated.fit(MARKS, **model, **RUN))
    for name in ("posterior", "constant_data", "sampler_0" if "group" in model else "sampler"):
        assert result[name].identical(plain[name])

    stages = {
        (each.posterior.attrs.get("rough_prior", 0), each.posterior.attrs["tuning"]): each
        for each in written
    }
    assert {(1, 1), (0, 1)} <= set(stages)
    for (is_rough, _), each in stages.items():
        finished = ggm.resume(each, cores=1)
        assert finished.posterior.sizes["draw"] == 50 and not finished.posterior.attrs["tuning"]
        assert not is_rough or finished.posterior.equals(plain.posterior)


@pytest.mark.quick
@pytest.mark.parametrize(("seconds_a_write", "n_writes"), [(0.0, 60), (10.0, 14)])
def test_slow_checkpoints_come_further_apart(seconds_a_write, n_writes, monkeypatch):
    clock, written, workers = [0.0], [], SimpleNamespace()

    def write_slowly(result):
        written.append(clock[0])
        clock[0] += seconds_a_write

    def work_for_an_hour():
        while clock[0] < 3600:
            clock[0] += 1
            workers.before_tasks()

    monkeypatch.setattr(fit, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    with_checkpoints(write_slowly, lambda: fit.carry_out(work_for_an_hour, str, workers))
    assert len(written) == n_writes and n_writes * seconds_a_write < 0.05 * 3600


def test_a_failed_checkpoint_does_not_end_the_run(monkeypatch):
    def fail(result):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(fit, "SECONDS_APART", 0.0)
    with pytest.warns(UserWarning, match="No space left"):
        result = with_checkpoints(fail, lambda: stated.fit(MARKS, **RUN))
    assert not result.posterior.attrs["interrupted"]


@pytest.mark.parametrize("stage", ["fit.warn_of_cycles", "fit.convergence_of"])
def test_ctrl_c_in_the_last_checks_returns_the_whole_result(stage, monkeypatch):
    whole = stated.fit(MARKS, tau=1, r=0.5, **RUN)
    monkeypatch.setattr(f"pymc_ggm.api.{stage}", interrupt)
    with pytest.warns(ggm.ConvergenceWarning, match="checks of the result were interrupted"):
        assert stated.fit(MARKS, tau=1, r=0.5, **RUN).posterior.equals(whole.posterior)


@pytest.mark.parametrize("stage", ["pilot._pilot", "run.Run.warm_up"])
def test_ctrl_c_after_saem_keeps_its_estimates(stage, monkeypatch):
    model = {"group": HALVES, **RUN}
    whole = stated.fit(MARKS, **model)
    monkeypatch.setattr(f"pymc_ggm.inference.{stage}", interrupt)
    with pytest.warns(ggm.ConvergenceWarning, match="only tuning draws"):
        part = stated.fit(MARKS, **model)
    assert part["saem"].equals(whole["saem"])
    assert abs(part.constant_data["similarity"] - whole.constant_data["similarity"]) < 0.15
    with pytest.raises(KeyboardInterrupt):
        stated.fit(MARKS, tau=1, r=0.5, **model)


def command(folder, prelude, *options):
    """Start the command in a process of its own, after some code that sets the scene."""
    MARKS.to_csv(folder / "marks.csv", index=False)
    code = f"import sys; from pymc_ggm.api import cli, fit; {prelude}; sys.exit(cli.main())"
    files = [folder / "marks.csv", "--out", folder / "out"]
    quick = ["--tau", "1", "--r", "0.5", "--cores", "1", "--chains", "2", "--plots", "none"]
    return subprocess.Popen(
        [sys.executable, "-c", code, "fit", *files, *quick, *options],
        cwd=ggm.__path__[0] + "/..",
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@on_posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_killed_command_leaves_a_result_to_resume(name, tmp_path):
    saved, endless = tmp_path / "out/result.nc", ["--target-error=1e-7", "--max-effort=3000"]
    with command(tmp_path, "fit.SECONDS_APART = 0.01", *endless) as process:
        try:
            while not saved.exists() and process.poll() is None:
                time.sleep(0.05)
            process.send_signal(getattr(signal, name))
            printed, errors = process.communicate(timeout=300)
        finally:
            process.kill()
    if name == "SIGTERM":
        assert process.returncode == 130 and "The run was interrupted" in errors
        is_tuning = ggm.load(saved).posterior.attrs["tuning"]
        assert ("algebra" in printed) == (tmp_path / "out/edges.csv").exists() == (not is_tuning)
    else:
        assert process.returncode == -signal.SIGKILL

    again = ["resume", str(saved), "--out", str(saved.parent), "--overwrite", "--plots", "none"]
    assert cli.main([*again, "--target-error", "0.01", "--cores", "1"]) == 0
    result, exact = ggm.load(saved), ggm.exact_posterior(MARKS, tau=1, r=0.5)
    assert result.posterior.sizes["draw"] == 1000
    np.testing.assert_allclose(*map(ggm.edge_probabilities, (result, exact)), atol=0.04)


@on_posix
def test_a_limit_on_file_size_loses_only_the_files_that_exceed_it(tmp_path):
    stated.fit(MARKS, tau=1, r=0.5, **RUN)  # The kernels must be on disk before the limit holds.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))"
    with command(tmp_path, limit, "--draws", "200") as process:
        printed, errors = process.communicate()
    assert process.returncode == 1 and "algebra" in printed
    assert (
        "error: could not write result.nc, report.html: File too large" in errors.splitlines()[-1]
    )
    written = {path.name for path in (tmp_path / "out").iterdir()}
    tables = {"edges.csv", "checks.csv", "centrality.csv", "predictability.csv"}
    assert written == tables | {"summary.txt", "methods.txt"}
