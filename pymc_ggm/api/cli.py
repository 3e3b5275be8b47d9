"""The command `pymc-ggm`: its options, and how it reports trouble.

Nothing heavy is imported before the options are parsed, so that `--help` is instant.
"""

import argparse
import io
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from pymc_ggm import __version__
from pymc_ggm.data.messages import PROGRAM, shell_terms

FAILED, MISUSED, INTERRUPTED = 1, 2, 130

# The usual kinds of option: a whole number, any number, a switch, and a list of columns.
_N: dict[str, Any] = {"type": int, "metavar": "N"}
_X, _FLAG = {"type": float, "metavar": "X"}, {"action": "store_true"}
_NAMES = {"nargs": "+", "action": "extend", "metavar": "NAME"}
# A switch that is chosen from the data, unless it or its --no- form is given.
_EITHER = {"action": argparse.BooleanOptionalAction}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _report("error", f"{message} (see {self.prog} --help)")
        self.exit(MISUSED)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    options = vars(_parser().parse_args(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _signals_as_ctrl_c() as received, warnings.catch_warnings(), shell_terms():
            from pymc_ggm.api.commands import run

            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", str(message))
            # A stage may keep its work and swallow the signal, which must still show here.
            return 0 if run(options) and not received else INTERRUPTED
    except KeyboardInterrupt as stop:
        _report("error", f"interrupted. {stop}")
        return INTERRUPTED
    except Exception as error:
        if options.get("traceback"):
            raise
        text = str(error)
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}."
        elif not (text and isinstance(error, ValueError | OSError | MemoryError | ImportError)):
            text = f"{type(error).__name__}: {error} (--traceback shows where)"
        _report("error", text)
        return FAILED


@contextmanager
def _signals_as_ctrl_c() -> Iterator[list[int]]:
    """List the signals that come. A scheduler's SIGTERM, like Ctrl-C, keeps the draws so far."""
    received: list[int] = []

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        # SIGTERM often comes twice, to a process and to its group. That must not end the saving.
        if number == signal.SIGINT or received.count(number) == 1:
            raise KeyboardInterrupt

    stops = (signal.SIGINT, signal.SIGTERM)
    heeded = [each for each in stops if signal.getsignal(each) != signal.SIG_IGN]
    before = {each: signal.signal(each, interrupt) for each in heeded}
    try:
        yield received
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)


def _report(kind: str, message: str) -> None:
    print(f"{PROGRAM}: {kind}:", *map(str.strip, message.splitlines()), file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    """An option reaches each function of the library that has a parameter of its name."""
    parser = _Parser(prog=PROGRAM, description="Learn which variables depend directly on which.")
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add_command(name: str, summary: str, file_help: str) -> argparse.ArgumentParser:
        # An option that is not given is not passed on, so the defaults are the library's.
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}, print the edge table, and write the results.",
            usage=f"{PROGRAM} {name} FILE{' [OTHER]' * (name == 'compare')} [--out DIR] [options]",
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
    add("--seed", "--random-seed", dest="random_seed", help="makes the result repeatable", **_N)
    add("--chains", help="number of chains (default: 4)", **_N)
    add("--step", choices=["auto", "add_delete", "data_driven", "alternate"], help="the moves")
    add("--schedule", choices=["auto", "paper"], help="of the estimation of tau and r")
    _add_effort_options(add)

    resume = add_command("resume", "continue a saved fit", "a result.nc")
    _add_effort_options(resume.add_argument_group("sampling").add_argument)

    add_command("report", "report on a saved fit", "a result.nc, beside which the files go")

    compare = add_command("compare", "compare two saved fits, or one fit's groups", "a result.nc")
    add = compare.add_argument
    add("other", metavar="OTHER", type=Path, nargs="?", default=None, help="the second result.nc")
    add("--groups", nargs="+", metavar="LABEL", help="these only, in this order")
    return parser


def _add_output_options(add: Any, of_one_fit: bool) -> None:
    folder = {"type": Path, "metavar": "DIR", "default": None}
    members = {"nargs": "+", "action": "append", "metavar": ("NAME", "VARIABLE")}
    add("--out", "-o", help="folder for report.html, the tables, the plots and result.nc", **folder)
    add("--overwrite", help="replace the results that are in DIR", **_FLAG)
    add("--plots", choices=["png", "pdf", "svg", "none"], default="png", help="(default: png)")
    add("--evidence", help="Bayes factor for a verdict (default: 10)", **_X)
    add("--community", help="for colours and bridge centralities; may be repeated", **members)
    add("--weighted", help="weight closeness and betweenness, as qgraph does", **_FLAG)
    if of_one_fit:
        add("--no-rows", help="write nothing about any one row or subject", **_FLAG)
        add("--smallest", help="call a pair absent that is surely below X", **_X)
        add("--predictability", help="draw R squared as rings in the graph", **_FLAG)
        add("--view", choices=["network", "evidence"], help="the graph, or its pairs by verdict")
        add("--sensitivity", help="also show the effect of tau and r, by further runs", **_FLAG)
    add("--top", default=50, help="pairs to print (default: 50)", **_N)
    add("--quiet", "-q", help="show no progress bars", **_FLAG)
    add("--traceback", help="show where a failure arose", **_FLAG)


def _add_file_options(add: Any) -> None:
    values = _NAMES | {"metavar": "VALUE"}
    add("--columns", help="read only these columns", **_NAMES)
    add("--exclude", help="leave these columns out", **_NAMES)
    add("--header", type=int, metavar="LINE", help="the line of the names; 0 if there is none")
    add("--sheet", metavar="NAME", help="a sheet, table or R object, by title or position")
    add("--delimiter", metavar="CHAR", help=r"between fields; \t is a tab")
    add("--decimal", metavar="CHAR", choices=[".", ","], help="the decimal mark, point or comma")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--na-values", help="codes for missing: -999, or COLUMN=9", **values)
    add("--levels", help="answers in words, lowest first; or COLUMN=WORD", **values)
    add("--transpose", help="the file has a row for each variable", **_FLAG)
    add("--sample-size", help="FILE is a covariance or correlation matrix of N rows", **_N)


def _add_row_options(add: Any) -> None:
    uses = "student_t for heavy tails; copula for ratings and skew; poisson for counts"
    add("--family", choices=["gaussian", "student_t", "copula", "poisson"], help=uses)
    add("--weights", metavar="NAME", help="the column of a survey's sampling weights")
    add("--exposure", metavar="NAME", help="the column that multiplies a row's Poisson rates")
    add("--relative", help="only ratios within a row count, as in reads or shares", **_EITHER)
    add("--covariates", help="columns to adjust for", **_NAMES)
    add("--categorical", help="the covariates whose numbers are labels", **_NAMES)
    add("--lags", help="the earlier rows on which a row depends", **_N)
    add("--subject", help="the column, or columns, that say whose each row is", **_NAMES)
    add("--time", help="when each row was measured: a timestamp, or day and beep", **_NAMES)
    add("--varying", help="give each subject networks of its own", **_EITHER)
    add("--factors", help="the most hidden common causes to allow for", **_N)
    add("--group", metavar="NAME", help="fit and compare a network for each label in this column")
    add("--similarity", help="of the groups' graphs (default: estimated)", **_X)


def _add_model_options(add: Any) -> None:
    pairs = {"nargs": 2, "action": "append", "metavar": ("A", "B")}
    add("--graphs", choices=["all", "decomposable"], help="(default: all)")
    add("--missing", choices=["impute", "impute_nodes", "drop", "raise"], help="(default: impute)")
    add("--transform", choices=["normal_scores"], help="replace values by scores of their ranks")
    add("--no-standardize", dest="standardize", action="store_false", help="only centre columns")
    add("--tau", help="fixes the prior's scale; alone, selects the paper's model", **_X)
    add("--r", help="fixes the prior weight of an edge", **_X)
    add("--eta", help="on all graphs, shrinks strong correlations (default: 1)", **_X)
    add("--delta", help="the prior's degrees of freedom (default: 1)", **_X)
    add("--prior", choices=["empirical_bayes", "jones", "carvalho_scott"], help="a named prior")
    add("--required", help="an edge that every graph has; may be repeated", **pairs)
    add("--forbidden", help="an edge that no graph has; may be repeated", **pairs)
    add("--normalize", help="estimate r under the normalised prior", **_FLAG)
    add("--max-clique", help="the most variables in a clique", **_N)


def _add_effort_options(add: Any) -> None:
    add("--draws", help="draws a chain", **_N)
    add("--cores", help="chains that run at once (default: all cores)", **_N)
    add("--target-error", help="Monte Carlo error at which to stop", **_X)
    add("--max-effort", type=float, metavar="SECONDS", help="cap on the work, in nominal CPU time")
