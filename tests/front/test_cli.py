import inspect
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from reference import POSTERIORS

import pymc_ggm as ggm
from pymc_ggm.data.table import prepare
from pymc_ggm.front import cli
from pymc_ggm.inference.run import Run

MARKS = ggm.datasets.marks()
QUICK = ["--tau", "1", "--r", "0.5", "--seed", "1", "--cores", "1", "--plots", "none"]
PRECISE = ["--draws", "500"]


@pytest.fixture(autouse=True)
def in_a_folder_with_marks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MARKS.to_csv("marks.csv", index=False)


def fit(*options, file="marks.csv"):
    return cli.main(["fit", file, "--out", "out", *QUICK, "--draws", "50", *options])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def saved_probabilities():
    matrix = ggm.edge_probabilities(ggm.load("out/result.nc")).to_numpy()
    return matrix[np.triu_indices(len(matrix), 1)]


def test_fit_prints_the_table_and_writes_everything(tmp_path, capsys):
    assert (
        cli.main(
            ["fit", "marks.csv", "--out", "a/b", "--r", "0.5", "--seed", "1", "--draws", "150"]
        )
        == 0
    )
    written = contents(tmp_path / "a/b")
    plots = ["graph", "edge_probabilities", "top_graphs", "chain_agreement", "saem"]
    assert set(written) == {"result.nc", "edges.csv", *(f"{name}.png" for name in plots)}
    assert all(written[f"{name}.png"].startswith(b"\x89PNG") for name in plots)
    edges = pd.read_csv("a/b/edges.csv")
    assert_allclose(
        edges["probability"], ggm.edge_summary(ggm.load("a/b/result.nc"))["probability"]
    )
    printed = capsys.readouterr().out
    assert "88 rows, 5 variables" in printed
    rows = [line.split()[:3] for line in printed.splitlines()]
    assert all([a, b, f"{value:.3f}"] in rows for a, b, value in edges.to_numpy()[:, :3])


def test_options_reach_the_reader_and_the_model():
    messy = MARKS.astype(float).assign(remark="ok")
    messy.to_csv("messy.txt", sep=";", decimal=",", encoding="utf-16")
    assert fit(*PRECISE, "--exclude", "remark", file="messy.txt") == 0
    assert_allclose(saved_probabilities(), POSTERIORS["marks"]["edge_probabilities"], atol=0.04)


def test_edges_can_be_required_and_forbidden():
    assert fit("--forbidden", "mechanics", "vectors", "--required", "mechanics", "statistics") == 0
    assert saved_probabilities()[[0, 3]].tolist() == [0, 1]


def test_every_option_is_an_argument_of_the_library():
    own = {"help", "file", "out", "overwrite", "plots", "sensitivity", "top", "quiet", "traceback"}
    takers = {"fit": [ggm.fit, ggm.read_table, prepare], "resume": [ggm.resume]}
    for name, command in cli._parser()._actions[-1].choices.items():
        taken = {each for taker in takers[name] for each in inspect.signature(taker).parameters}
        assert {action.dest for action in command._actions} - own - taken <= {"sample_size"}


def test_correlation_matrix(capsys):
    MARKS.corr().to_csv("correlations.csv")
    assert fit(file="correlations.csv") == 1
    assert "Pass --sample-size N" in capsys.readouterr().err
    assert fit(*PRECISE, "--sample-size", "88", file="correlations.csv") == 0
    assert_allclose(saved_probabilities(), POSTERIORS["marks"]["edge_probabilities"], atol=0.04)


def test_results_are_replaced_only_if_asked(tmp_path, capsys):
    out = tmp_path / "out"
    assert fit() == 0
    (out / "saem.png").write_text("stale")
    (out / "notes.txt").write_text("mine")
    before = contents(out)
    assert fit("--seed", "2") == 1
    assert "--overwrite" in capsys.readouterr().err and contents(out) == before
    assert fit("--seed", "2", "--overwrite") == 0
    after = contents(out)
    assert set(after) == {"result.nc", "edges.csv", "notes.txt"}
    assert after["edges.csv"] != before["edges.csv"]


def test_the_input_is_never_replaced(tmp_path, capsys):
    (tmp_path / "marks.csv").rename("edges.csv")
    assert fit("--out", ".", "--overwrite", file="edges.csv") == 1
    assert "would replace edges.csv" in capsys.readouterr().err


def test_a_failed_write_leaves_only_whole_files(tmp_path, monkeypatch, capsys):
    def fill_the_disk(self, path, **options):
        path.write_bytes(b"\x89PN")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", fill_the_disk)
    assert fit("--plots", "png") == 1
    assert "No space left" in capsys.readouterr().err
    assert set(contents(tmp_path / "out")) == {"result.nc", "edges.csv"}


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "Größe"]
    MARKS.set_axis(names, axis=1).to_csv("marks.csv", index=False)
    assert fit() == 0
    edges = pd.read_csv("out/edges.csv")
    assert {*edges["node"], *edges["node_bis"]} == {"'=1+1", "'+a", "'-b", "'@c", "Größe"}
    assert (tmp_path / "out/edges.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert list(ggm.edge_probabilities(ggm.load("out/result.nc"))) == names


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("absent.csv", [], "absent.csv: No such file"),
        ("text.csv", [], "--exclude='remark'"),
        ("gaps.csv", [], "constant in column 'flat'"),
        ("marks.csv", ["--tau", "-1"], "tau must be positive and finite, got -1"),
        ("marks.csv", ["--required", "algebra", "algbra"], "required names 'algbra'"),
        ("marks.csv", ["--sample-size", "88"], "need no --sample-size"),
        ("marks.csv", ["--out", "marks.csv/out"], "marks.csv is a file"),
        ("marks.csv", ["--top", "-1"], "--top must"),
        ("marks.csv", ["--sensitivity"], "--sensitivity writes a plot"),
    ],
)
def test_failure_is_one_line(file, options, message, tmp_path, capsys):
    MARKS.assign(remark="ok").to_csv("text.csv", index=False)
    MARKS.assign(flat=[np.nan, *[1] * 87]).to_csv("gaps.csv", index=False)
    assert fit(*options, file=file) == 1
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert line.startswith("pymc-ggm: error: ") and message in line
    assert not printed.out and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "argv", [[], ["fit"], ["fit", "marks.csv", "--tau", "x"], ["fit", "a", "--z"]]
)
def test_misuse_is_one_line(argv, capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main(argv)
    assert stop.value.code == 2 and len(capsys.readouterr().err.splitlines()) == 1


def test_warning_is_one_line_and_speaks_of_options(capsys):
    MARKS.assign(algebra=np.exp(MARKS.algebra / 5)).to_csv("marks.csv", index=False)
    assert fit() == 0
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "skewed" in line]
    assert line.startswith("pymc-ggm: warning: ") and "--transform='normal_scores'" in line


def test_ctrl_c_keeps_the_draws_and_resume_adds_to_them(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        # The handler is called directly, since a shell's background jobs ignore the signal.
        patch.setattr(Run, "_run_on", lambda self: signal.default_int_handler(signal.SIGINT, None))
        assert fit() == 130
    assert "`pymc-ggm resume` continues it" in capsys.readouterr().err
    assert len(pd.read_csv("out/edges.csv")) == 10
    before = ggm.load("out/result.nc").posterior.sizes["draw"]
    again = ["resume", "out/result.nc", "--out", "out", "--overwrite", "--plots", "none"]
    assert cli.main([*again, "--draws", "50", "--cores", "1"]) == 0
    assert ggm.load("out/result.nc").posterior.sizes["draw"] == before + 50


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pymc_ggm", "fit", "--help"]
    root = ggm.__path__[0] + "/.."
    finished = subprocess.run(command, capture_output=True, text=True, check=True, cwd=root)
    assert "--overwrite" in finished.stdout
    assert "argparse" in finished.stderr and "numpy" not in finished.stderr
