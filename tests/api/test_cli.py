import inspect
import re
import shlex
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import POSTERIORS
from without_pictures import without_pictures

import pymc_ggm as ggm
from pymc_ggm.api import cli, commands
from pymc_ggm.inference.run import Run
from pymc_ggm.posterior import of_fit

MARKS = ggm.datasets.marks()
QUICK = ["--tau", "1", "--r", "0.5", "--seed", "1", "--cores", "1", "--plots", "none"]
REPORT = ggm.report
TABLES = {"result.nc", "edges.csv", "checks.csv", "centrality.csv", "predictability.csv"}
TABLES |= {"summary.txt", "methods.txt", "report.html"}
PRECISE = ["--draws", "500"]


@pytest.fixture(autouse=True)
def in_a_folder_with_marks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MARKS.to_csv("marks.csv", index=False)
    monkeypatch.setattr(ggm, "report", without_pictures)


def fit(*options, file="marks.csv"):
    return cli.main(["fit", file, "--out", "out", *QUICK, "--draws", "50", *options])


def advised_flags(message):
    """Give the options in a message, after seeing that they parse and that none is Python's."""
    command = cli._parser()._actions[-1].choices["fit"]
    names = "|".join(action.dest for action in command._actions)
    assert not re.search(rf"(?<![\w-])({names})=|ggm\.", message), message
    assert set(re.findall(r"--[\w-]+", message)) <= set(command._option_string_actions)
    typed = re.findall(r"--[\w-]+=(?:'[^']*'|[\w-]+(?:\.\d+)?)", message)
    flags = [word for each in typed for word in shlex.split(each)]
    command.parse_args(["file", *flags])
    return flags


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def saved_probabilities():
    matrix = ggm.edge_probabilities(ggm.load("out/result.nc")).to_numpy()
    return matrix[np.triu_indices(len(matrix), 1)]


def test_fit_prints_the_table_and_writes_everything(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(ggm, "report", REPORT)
    assert cli.main(["fit", "marks.csv", "--out", "a/b", "--seed", "1", "--draws", "150"]) == 0
    written = contents(tmp_path / "a/b")
    plots = ["graph", "edges", "edge_probabilities", "top_graphs", "chain_agreement", "centrality"]
    assert b"ggm.fit(data, graphs=" in written["report.html"]
    assert set(written) == {*TABLES, *(f"{name}.png" for name in plots)}
    assert all(written[f"{name}.png"].startswith(b"\x89PNG") for name in plots)
    edges = pd.read_csv("a/b/edges.csv")
    assert_allclose(
        edges["probability"], ggm.edge_summary(ggm.load("a/b/result.nc"))["probability"]
    )
    printed = capsys.readouterr().out
    assert "88 rows of 5 variables" in printed and printed.startswith("Chose --graphs=all (")
    assert "rows or subjects: result.nc." in printed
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


@pytest.mark.quick
def test_every_option_is_an_argument_of_the_library():
    own = {"help", "file", "out", "overwrite", "plots", "sensitivity", "top", "quiet", "traceback"}
    takers = {"fit": [ggm.fit, ggm.read_table], "resume": [ggm.resume], "report": []}
    takers = {
        name: [*own, ggm.plot_graph, ggm.summary, ggm.centrality] for name, own in takers.items()
    }
    takers["compare"] = [ggm.compare_networks]
    for name, command in cli._parser()._actions[-1].choices.items():
        taken = {each for taker in takers[name] for each in inspect.signature(taker).parameters}
        assert {action.dest for action in command._actions} - own - taken <= {
            "sample_size",
            "community",
            "no_rows",
            "other",
        }


def test_correlation_matrix(capsys):
    MARKS.corr().to_csv("correlations.csv")
    assert fit(file="correlations.csv") == 1
    assert "Pass --sample-size N" in capsys.readouterr().err
    assert fit(*PRECISE, "--sample-size", "88", file="correlations.csv") == 0
    assert_allclose(saved_probabilities(), POSTERIORS["marks"]["edge_probabilities"], atol=0.04)


@pytest.mark.quick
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
    assert set(after) == {*TABLES, "notes.txt"}
    assert after["edges.csv"] != before["edges.csv"]


def test_the_input_is_never_replaced(tmp_path, capsys):
    (tmp_path / "marks.csv").rename("edges.csv")
    assert fit("--out", ".", "--overwrite", file="edges.csv") == 1
    assert "would replace edges.csv" in capsys.readouterr().err


def test_a_failed_write_leaves_only_whole_files(tmp_path, monkeypatch, capsys):
    def fill_the_disk(descriptor):
        raise OSError(28, "No space left on device")

    assert fit() == 0
    before, _ = contents(tmp_path / "out"), capsys.readouterr()
    monkeypatch.setattr("os.fsync", fill_the_disk)
    assert fit("--seed", "2", "--overwrite") == 1
    printed = capsys.readouterr()
    assert "could not write result.nc: No space left" in printed.err and "algebra" in printed.out
    assert contents(tmp_path / "out") == before


@pytest.mark.quick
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
        ("text.csv", [], "--exclude=region"),
        ("gaps.csv", [], "constant in column 'flat'"),
        ("marks.csv", ["--tau", "-1"], "tau must be positive and finite, got -1"),
        ("marks.csv", ["--required", "algebra", "algbra"], "required names 'algbra'"),
        ("marks.csv", ["--sample-size", "88"], "need no --sample-size"),
        ("marks.csv", ["--out", "marks.csv/out"], "marks.csv is a file"),
        ("marks.csv", ["--top", "-1"], "--top must"),
        ("marks.csv", ["--group", "class"], "'class' is not among the columns"),
        ("marks.csv", ["--similarity", "0.5"], "needs --group."),
        ("marks.csv", ["--graphs", "all", "--max-clique", "3"], "--max-clique=3 has no meaning"),
        ("marks.csv", ["--community", "A", "algebra"], "leaves out 'mechanics'"),
        ("marks.csv", ["--evidence", "0.1"], "at least 1"),
        ("marks.csv", ["--predictability"], "--predictability writes a plot"),
    ],
)
def test_failure_is_one_line(file, options, message, tmp_path, capsys):
    MARKS.assign(region=["north", "south", "east", "west"] * 22).to_csv("text.csv", index=False)
    MARKS.assign(flat=[np.nan, *[1] * 87]).to_csv("gaps.csv", index=False)
    assert fit(*options, file=file) == 1
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert line.startswith("pymc-ggm: error: ") and message in line
    advised_flags(line)
    assert not printed.out and not (tmp_path / "out").exists()


@pytest.mark.quick
@pytest.mark.parametrize(
    "argv", [[], ["fit"], ["fit", "marks.csv", "--tau", "x"], ["fit", "a", "--z"]]
)
def test_misuse_is_one_line(argv, capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main(argv)
    assert stop.value.code == 2 and len(capsys.readouterr().err.splitlines()) == 1


def test_ctrl_c_keeps_the_draws_and_resume_adds_to_them(monkeypatch, capsys):
    with monkeypatch.context() as patch:
        # The handler is called directly, since a shell's background jobs ignore the signal.
        patch.setattr(Run, "_run_on", lambda self: signal.default_int_handler(signal.SIGINT, None))
        assert fit() == 130
    assert "`pymc-ggm resume` finishes it" in capsys.readouterr().err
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


def test_groups_are_fitted_compared_and_resumed(tmp_path, capsys):
    second = MARKS.assign(vectors=-MARKS.vectors, site="../b")
    pd.concat([MARKS.assign(site="=a"), second]).to_csv("marks.csv", index=False)
    closed = ["--community", "+closed", "mechanics", "vectors"]
    communities = [*closed, "--community", "open", "algebra", "analysis", "statistics"]
    assert fit("--group", "site", "--graphs", "all", "--plots", "svg", *communities) == 0
    printed = capsys.readouterr().out
    assert "The networks: differs" in printed and "chordal" not in printed
    assert {"graph.group1-_b.svg", "centrality.group2-_a.svg", "comparison.svg"} < set(
        contents(tmp_path / "out")
    )
    for name in ["edges", "checks", "centrality", "predictability"]:
        assert set(pd.read_csv(f"out/{name}.csv")["group"]) == {"../b", "'=a"}
    assert "bridge_strength" in set(pd.read_csv("out/comparison_centrality.csv")["measure"])
    differs = pd.read_csv("out/comparison.csv").query("verdict == 'differs'")
    assert len(differs) and (differs[["node", "node_bis"]] == "vectors").any(axis=1).all()

    again = ["resume", "out/result.nc", "--out", "out", "--overwrite", "--plots", "none"]
    assert cli.main([*again, "--draws", "20", "--cores", "1"]) == 0
    assert not list((tmp_path / "out").glob("*.svg"))
    assert ggm.load("out/result.nc").posterior.sizes["draw"] == 70


def test_top_graphs_are_left_out_where_none_was_drawn_twice(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(commands.Output, "write_plot", lambda _, plot, *rest: drawn.append(plot))
    pd.DataFrame(np.random.default_rng(0).normal(size=(30, 15))).add_prefix("x").to_csv(
        "wide.csv", index=False
    )
    assert fit("--graphs", "all", file="wide.csv") == 0
    assert "graph" in drawn and "top_graphs" not in drawn


def test_sensitivity_and_a_smallest_size_reach_the_tables(monkeypatch):
    monkeypatch.setattr(of_fit, "_RERUN_DRAWS", 50)
    monkeypatch.setattr(
        of_fit.base, "values_around", lambda name, used: np.array([used * (1 - (name == "r") / 2)])
    )
    MARKS.assign(site=["a", "b"] * 44).to_csv("marks.csv", index=False)
    assert fit("--group", "site", "--sensitivity", "--smallest", "0.5") == 0
    table, edges = pd.read_csv("out/sensitivity.csv"), pd.read_csv("out/edges.csv")
    assert table.groupby(["group", "parameter"]).size().tolist() == [10] * 4
    assert ((edges["verdict"] == "absent") == (edges["rules_out"] < 0.5)).all()


def test_two_saved_fits_are_compared(tmp_path, capsys):
    assert fit() == 0
    MARKS.assign(vectors=-MARKS.vectors).to_csv("marks.csv", index=False)
    assert fit("--out", "other") == 0
    compare = ["compare", "out/result.nc", "other/result.nc", "--out", "out", "--plots", "none"]
    assert cli.main(compare) == 0 and cli.main(compare) == 1
    assert cli.main([*compare, "--overwrite"]) == 0 and set(contents(tmp_path / "out")) > TABLES
    expected = ggm.compare_networks(ggm.load("out/result.nc"), ggm.load("other/result.nc")).edges
    assert_allclose(pd.read_csv("out/comparison.csv").bayes_factor, expected.bayes_factor)
    assert cli.main(compare[:2]) == 1 and "a fit of groups" in capsys.readouterr().err


@pytest.mark.slow
def test_options_describe_the_rows(tmp_path, capsys):
    rows = np.random.default_rng(0).normal(size=(200, 3))
    rows[1:, 1] += rows[:-1, 0]
    table = pd.DataFrame(rows, columns=list("abc"))
    table = table.assign(id=np.repeat(["x", "y"], 100), shift=["day", "night"] * 100)
    table.loc[50] = np.nan
    table.to_csv("marks.csv", index=False)
    described = ["--lags", "1", "--subject", "id", "--covariates", "shift", "--family", "student_t"]
    assert fit(*described, "--max-effort", "0.5") == 0
    assert "lagged effect" in capsys.readouterr().out
    assert pd.read_csv("out/temporal.csv").loc[0, ["source", "target"]].tolist() == ["a", "b"]
    design = ggm.load("out/result.nc")["design"]
    assert design.attrs["family"] == "student_t" and (design["depth"] == 0).sum() == 3


@pytest.mark.slow
def test_subjects_who_differ_get_their_tables_and_their_figure(tmp_path):
    rows = ggm.simulate(3, 480, delta=10, lags=1, subject=16, varying=True, random_seed=0).data
    rows.rename(columns=dict(enumerate("abc"))).assign(
        arm=rows.index // 240, beep=rows.index % 30
    ).to_csv("marks.csv", index=False)
    roles = ["--lags", "1", "--subject", "subject", "--time", "beep", "--group", "arm", "--varying"]
    small = ["--similarity", "0.5", "--max-effort", "0.5", "--chains", "2"]
    assert fit(*roles, *small, "--plots", "svg") == 0
    sizes = {"subjects": 16 * (3 + 9), "between": 2 * 3, "comparison_temporal": 9}
    assert {name: len(pd.read_csv(f"out/{name}.csv")) for name in sizes} == sizes
    assert len(list(tmp_path.glob("out/multilevel.group*.svg"))) == 2


def test_time_puts_rows_in_order_and_keeps_lags_within_a_day():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=list("abc"))
    timed = rows.assign(day=np.arange(60) // 6, beep=np.arange(60) % 6, site=np.arange(60) % 4)
    timed[::-1].to_csv("marks.csv", index=False)
    site = ["--covariates", "site", "--categorical", "site"]
    assert fit("--lags", "1", "--time", "day", "beep", *site, "--max-effort", "0.3") == 0
    result = ggm.load("out/result.nc")
    assert (result["design"]["depth"] == 0).sum() == 10
    assert sum("site" in name for name in result["posterior"]["covariate"].values) == 3


def test_variables_in_rows_with_codes_for_one_of_them():
    MARKS.T.rename_axis("variable").add_prefix("s").to_csv("marks.csv")
    assert fit("--transpose", "--na-values", "mechanics=0", "-9") == 0
    saved = ggm.load("out/result.nc")
    assert saved["constant_data"]["n_missing"] == (MARKS.mechanics == 0).sum() > 0


@pytest.mark.parametrize(
    ("table", "flag"),
    [
        (MARKS.assign(**{"a remark": list("abcd") * 22}), "--exclude=a remark"),
        (MARKS.assign(algebra=np.exp(MARKS.algebra / 5)), "--transform=normal_scores"),
        (MARKS.astype(str).replace({"algebra": {"67": "absent"}}), "--na-values=absent"),
    ],
    ids=["text", "skew", "a word for missing"],
)
def test_advice_can_be_typed_and_ends_the_trouble(table, flag, capsys):
    table.to_csv("marks.csv", index=False)
    fit("--family", "gaussian")
    errors = capsys.readouterr().err
    assert flag in advised_flags(errors)
    assert all(re.match("pymc-ggm: (warning|error): ", line) for line in errors.splitlines())
    assert fit(flag, "--family", "gaussian", "--overwrite") == 0
    assert flag not in advised_flags(capsys.readouterr().err)


def test_warnings_of_a_run_that_is_too_short_name_flags(capsys):
    hurried = ["--max-effort", "0.001", "--draws", "10", "--seed", "1", "--plots", "none"]
    assert cli.main(["fit", "marks.csv", "--out", "out", *hurried]) == 0
    errors = capsys.readouterr().err
    assert "--max-effort" in errors
    advised_flags(errors + " ".join(pd.read_csv("out/checks.csv")["cure"].dropna()))


def test_answers_in_words_are_read_by_their_levels():
    words = np.array(["never", "sometimes", "often"])
    codes = (MARKS // 34).clip(upper=2)
    codes.map(words.__getitem__).to_csv("marks.csv", index=False)
    assert fit("--levels", *words) == 0
    assert_allclose(ggm.load("out/result.nc")["observed_data"]["y"], codes)
