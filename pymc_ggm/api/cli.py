"""The command `pymc-ggm`: its options, and how it reports trouble.

Nothing heavy is imported before the options are parsed, so that `--help` is instant.
"""

import argparse
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from pymc_ggm import __version__
from pymc_ggm.data.messages import PROGRAM, shell_terms

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"{PROGRAM}: error: {_one_line(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options = vars(_parser().parse_args(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _termination_as_ctrl_c(), warnings.catch_warnings(), shell_terms():
            from pymc_ggm.api.commands import run

            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            return 0 if run(options) else INTERRUPTED
    except KeyboardInterrupt:
        _report("error", "interrupted.")
        return INTERRUPTED
    except Exception as error:
        if options["traceback"]:
            raise
        _report("error", _explain(error))
        return FAILED


@contextmanager
def _termination_as_ctrl_c() -> Iterator[None]:
    """Let SIGTERM, which a scheduler sends when time is up, stop the run and keep its draws."""

    def interrupt(*_: Any) -> None:
        # It often comes twice, to the process and to its group. The second must not end the saving.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | OSError | MemoryError | ImportError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _report("warning", str(message))


def _report(kind: str, message: str) -> None:
    print(f"{PROGRAM}: {kind}: {_one_line(message)}", file=sys.stderr)


def _one_line(message: str) -> str:
    return " ".join(line.strip() for line in message.splitlines())


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog=PROGRAM, description="Learn which variables depend directly on which.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, summary: str, file_help: str) -> argparse.ArgumentParser:
        # An option that is not given is not passed on, so the defaults are the library's.
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}, print the edge table, and write the results.",
            usage=f"{PROGRAM} {name} FILE [--out DIR] [options]",
            prog=f"{PROGRAM} {name}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        command.add_argument("file", metavar="FILE", type=Path, help=file_help)
        _add_output_options(command.add_argument_group("output").add_argument, name != "compare")
        return command

    fit = add_command("fit", "fit a table", "CSV, a workbook, SPSS, Stata, SAS, R or Parquet")
    _add_file_options(fit.add_argument_group("reading the file").add_argument)
    _add_row_options(fit.add_argument_group("what the rows are").add_argument)
    _add_model_options(fit.add_argument_group("data and model").add_argument)
    add = fit.add_argument_group("sampling").add_argument
    add(
        "--seed",
        "--random-seed",
        dest="random_seed",
        type=int,
        metavar="N",
        help="makes the result repeatable",
    )
    add("--chains", type=int, metavar="N", help="number of chains (default: 4)")
    add("--step", choices=["auto", "add_delete", "data_driven", "alternate"], help="the moves")
    add("--schedule", choices=["auto", "paper"], help="of the estimation of tau and r")
    _add_effort_options(add)

    resume = add_command("resume", "continue a saved fit", "a result.nc")
    _add_effort_options(resume.add_argument_group("sampling").add_argument)

    compare = add_command("compare", "compare two saved fits, or one fit's groups", "a result.nc")
    compare.usage = f"{PROGRAM} compare FILE [OTHER] [--out DIR] [options]"
    compare.add_argument(
        "other", metavar="OTHER", type=Path, nargs="?", default=None, help="the second result.nc"
    )
    compare.add_argument("--groups", nargs="+", metavar="LABEL", help="these only, in this order")
    return parser


def _add_output_options(add: Any, samples: bool) -> None:
    off = {"action": "store_true", "default": False}
    add(
        "--out",
        "-o",
        type=Path,
        metavar="DIR",
        default=None,
        help="folder for the tables and plots, and a fit's result.nc",
    )
    add("--overwrite", help="replace the results that are in DIR", **off)
    add("--plots", choices=["png", "pdf", "svg", "none"], default="png", help="(default: png)")
    add("--evidence", type=float, metavar="X", help="Bayes factor for a verdict (default: 10)")
    add(
        "--community",
        nargs="+",
        action="append",
        metavar=("NAME", "VARIABLE"),
        help="a community and its variables, for colours and bridge centralities; repeat it",
    )
    add("--weighted", action="store_true", help="weight closeness and betweenness, as qgraph does")
    if samples:
        add("--smallest", type=float, metavar="X", help="call a pair absent that is surely below X")
        add("--predictability", action="store_true", help="draw R squared as rings in the graph")
        add("--view", choices=["network", "evidence"], help="the graph, or its pairs by verdict")
        add("--sensitivity", help="also show the effect of tau and r, by further runs", **off)
    add("--top", type=int, metavar="N", default=50, help="pairs to print (default: 50)")
    add("--quiet", "-q", help="show no progress bars", **off)
    add("--traceback", help="show where a failure arose", **off)


def _add_file_options(add: Any) -> None:
    several = {"nargs": "+", "action": "extend"}
    add("--columns", metavar="NAME", help="read only these columns", **several)
    add("--exclude", metavar="NAME", help="leave these columns out", **several)
    add("--header", type=int, metavar="LINE", help="the line of the names; 0 if there is none")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or an object of .RData")
    add("--delimiter", metavar="CHAR", help=r"between fields; \t is a tab")
    add("--decimal", metavar="CHAR", choices=[".", ","], help="the decimal mark, point or comma")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--na-values", metavar="VALUE", help="codes for missing: -999, or COLUMN=9", **several)
    add(
        "--levels", metavar="WORD", help="answers in words, lowest first; or COLUMN=WORD", **several
    )
    add("--transpose", action="store_true", help="the file has a row for each variable")
    add(
        "--sample-size",
        type=int,
        metavar="N",
        help="FILE is a covariance or correlation matrix of N rows",
    )


def _add_row_options(add: Any) -> None:
    add(
        "--family",
        choices=["gaussian", "student_t", "copula"],
        help="student_t for heavy tails; copula for ratings, counts and skew",
    )
    columns = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    add("--covariates", help="columns to adjust for", **columns)
    add("--categorical", help="the covariates whose numbers are labels", **columns)
    add("--lags", type=int, metavar="N", help="the earlier rows on which a row depends")
    add("--subject", metavar="NAME", help="the column that says whose each row is")
    add("--time", help="when each row was measured: a timestamp, or day and beep", **columns)
    add("--varying", action="store_true", help="give each subject networks of its own")
    add("--factors", type=int, metavar="N", help="the most hidden common causes to allow for")
    add("--group", metavar="NAME", help="fit and compare a network for each label in this column")
    add("--similarity", type=float, metavar="X", help="of the groups' graphs (default: estimated)")


def _add_model_options(add: Any) -> None:
    pairs = {"nargs": 2, "action": "append", "metavar": ("A", "B")}
    add("--graphs", choices=["decomposable", "all"], help="(default: decomposable)")
    add(
        "--missing",
        choices=["impute", "impute_nodes", "drop", "raise"],
        help="missing cells (default: impute)",
    )
    add("--transform", choices=["normal_scores"], help="replace values by scores of their ranks")
    add(
        "--no-standardize",
        dest="standardize",
        action="store_false",
        help="centre, but do not scale",
    )
    add("--tau", type=float, metavar="X", help="scale of the covariance prior (default: estimated)")
    add("--r", type=float, metavar="X", help="prior weight of an edge (default: estimated)")
    add("--delta", type=float, metavar="X", help="the prior's degrees of freedom (default: 1)")
    add("--prior", choices=["empirical_bayes", "jones", "carvalho_scott"], help="a named prior")
    add("--required", help="an edge that every graph has; may be repeated", **pairs)
    add("--forbidden", help="an edge that no graph has; may be repeated", **pairs)
    add("--normalize", action="store_true", help="estimate r under the normalised prior")
    add("--max-clique", type=int, metavar="N", help="the most variables in a clique")


def _add_effort_options(add: Any) -> None:
    add("--draws", type=int, metavar="N", help="draws a chain")
    add("--cores", type=int, metavar="N", help="chains that run at once (default: all cores)")
    add("--target-error", type=float, metavar="X", help="Monte Carlo error at which to stop")
    add("--max-effort", type=float, metavar="SECONDS", help="cap on the work, in nominal CPU time")
