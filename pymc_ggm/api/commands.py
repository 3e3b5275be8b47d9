"""What the commands of `pymc-ggm` do, and the folder of results that they write."""

import io
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import copy_context
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_ggm as ggm
from pymc_ggm.api.fit import CHECKPOINT, FitOptions
from pymc_ggm.api.model import meant_for
from pymc_ggm.atomic import write_whole
from pymc_ggm.data.arguments import count, probability
from pymc_ggm.data.grouping import Tables
from pymc_ggm.data.messages import counted, joined, warn_about_data
from pymc_ggm.posterior.read import read_groups, read_posterior
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.groups import group_labels
from pymc_ggm.summaries.networks import read_communities
from pymc_ggm.summaries.report import printable
from pymc_ggm.summaries.verdicts import checked_evidence

# The files that a comparison and a fit may write. Each group has plots of its own.
_OF_COMPARISON = re.compile(
    r"comparison(_centrality|_overall|_any_difference|_temporal)?\.csv|comparison\.(png|pdf|svg)"
)
_OF_FIT = re.compile(
    rf"result\.nc|(summary|methods)\.txt|saem\.(png|pdf|svg)|{_OF_COMPARISON.pattern}"
    r"|(edges|checks|centrality|predictability|sensitivity|temporal|subjects|between|factors)\.csv"
    r"|(graph|edges|edge_probabilities|chain_agreement|centrality|top_graphs|temporal|multilevel"
    r"|sensitivity)(\.group\d+-\w*)?\.(png|pdf|svg)"
)
# Summaries and plots get only these options: --draws, for one, means another thing to them.
_ABOUT_OUTPUT = {"evidence", "smallest", "communities", "weighted", "groups", "predictability"}
_ABOUT_OUTPUT |= {"view", "cores", "progressbar"}


def run(options: dict[str, Any]) -> bool:
    """Carry out a parsed command. Say whether sampling ran to its end, rather than to Ctrl-C."""
    count("--top", options["top"], minimum=0)
    checked_evidence(options.get("evidence", 1))
    probability("--smallest", options.get("smallest", 0.5))
    if options.get("sensitivity") and options["out"] is None:
        raise ValueError("--sensitivity writes a table and a plot, so it needs --out.")
    for name in ("predictability", "view"):
        if options.get(name) and (options["out"] is None or options["plots"] == "none"):
            raise ValueError(f"--{name} writes a plot, so it needs --out and a format of --plots.")
    for name, *members in options.get("community", []):
        if not members:
            raise ValueError(f"--community takes a name and then its variables, got only {name!r}.")
        options.setdefault("communities", {}).setdefault(name, []).extend(members)
    options["progressbar"] = not options.get("quiet") and sys.stderr.isatty()

    sources, finished = [options[name] for name in ("file", "other") if options.get(name)], True
    output = Output(options, sources)
    if options["command"] == "compare":
        _compare([ggm.load(source) for source in sources], output)
    else:
        result = copy_context().run(_sample, options, output)
        finished = not read_dataset(result, "posterior").attrs.get("interrupted")
        # The draws first: all else can be made again from them.
        output.write_result(result)
        design = read_dataset(result, "design_0" if group_labels(result) else "design").attrs
        _report(result, design, output)
        if options["out"] is not None:
            _write_details(result, design, output, finished and "sensitivity" in options)
    output.finish()
    return finished


def _sample(options: dict[str, Any], output: "Output") -> Result:
    CHECKPOINT.set(output.save if options["out"] else None)
    sample = getattr(ggm, options["command"])
    if sample is ggm.resume:
        source = ggm.load(options["file"])
        names = read_dataset(source, "constant_data").indexes.get("node", ())
    else:
        source = _read(options)
        names = next(iter(source.values())).names
    if "communities" in options and len(names):
        # A wrong name is refused now, and not after the sampling.
        read_communities(options["communities"], tuple(names))
    return sample(source, **meant_for(sample, options))


def _read(options: dict[str, Any]) -> Tables:
    reading = meant_for(ggm.read_table, options | {"keep_empty_rows": bool(options.get("lags"))})
    roles = [options[name] for name in ("group", "weights", "exposure") if name in options]
    roles += [each for name in ("subject", "covariates", "time") for each in options.get(name, [])]
    for name in reading.keys() & {"na_values", "levels"}:
        # Codes and levels go by their column, which is None for those that hold in all.
        reading[name] = {}
        for text in options[name]:
            column, _, code = text.rpartition("=")
            reading[name].setdefault(column or None, []).append(code if column else text)
    # Warnings wait until the data are known to be usable, so that a failure is one line.
    with warnings.catch_warnings(record=True) as held:
        data: Any = ggm.read_table(options["file"], labels=list(dict.fromkeys(roles)), **reading)
        if "sample_size" in options:
            data = ggm.Covariance(data, count("--sample-size", options["sample_size"], minimum=3))
        tables = FitOptions(data, **meant_for(FitOptions, options)).tables()
    for warning in held:
        warnings.warn(warning.message, stacklevel=1)
    return tables


def _report(result: Result, design: dict, output: "Output") -> None:
    """Print and write the summary, each group's edges, the lagged effects and the comparison."""
    report = output.call(ggm.summary, result)
    output.print(report.text)
    edges = report.edges.copy()
    edges["verdict"] = edges["verdict"].mask(edges["fragile"], edges["verdict"] + "?")
    shown = ["node", "node_bis", "probability", "mcse", "bayes_factor", "bound", "verdict"]
    shown += ["partial_correlation", "lower", "upper", "rules_out"]
    for label, own in edges.groupby("group", sort=False) if "group" in edges else [(None, edges)]:
        title = "" if label is None else f"Group {label}"
        output.print_head(title, own[shown], "less probable pairs")
    output.write_text(f"{report}\n", "summary.txt")
    output.write_text(f"{report.methods}\n", "methods.txt")
    output.write_table(report.edges, "edges")
    if design.get("lags"):
        effects = output.call(ggm.temporal_summary, result)
        found = effects[effects["probability"] > 0.5]
        title = f"{counted(len(found), 'lagged effect')} with probability above 0.5"
        output.print_head(title, found)
        output.write_table(effects, "temporal")
    if group_labels(result):
        _compare([result], output)


def _write_details(result: Result, design: dict, output: "Output", sensitivity: bool) -> None:
    """Write the tables that are not printed, and the plots."""
    labels, between = group_labels(result), None
    networks = read_groups(result, labels) if labels else [read_posterior(result)]
    tables: dict[str, Any] = {"checks": ggm.check, "centrality": ggm.centrality}
    tables["predictability"] = ggm.predictability
    tables |= {"subjects": ggm.subject_summary} if design.get("varying") else {}
    tables |= {"factors": ggm.factor_summary} if design.get("factors") else {}
    for name, function in tables.items():
        output.write_table(output.call(function, result), name)
    if design.get("varying"):
        try:
            between = output.call(ggm.between, result, max_effort=output.options.get("max_effort"))
        except ValueError as error:
            warn_about_data(f"between.csv is not written. {error}")
        else:
            output.write_table(output.call(ggm.edge_summary, between), "between")
    if sensitivity:
        # The networks keep these runs, so the plots need none of their own.
        parts = [output.call(ggm.prior_sensitivity, each) for each in networks]
        table = pd.concat(parts, keys=labels or [None], names=["group"])
        table = table.reset_index("group", drop=not labels).reset_index(drop=True)
        output.write_table(table, "sensitivity")
    for number, (label, network) in enumerate(zip(labels or [None], networks, strict=True), 1):
        # The number keeps a group's plots apart, and its label is cut to what is safe in a path.
        suffix = f".group{number}-" + re.sub(r"\W+", "_", str(label))[:30] if labels else ""
        plots = ["graph", "edges", "edge_probabilities", "chain_agreement", "centrality"]
        # Where no graph was drawn twice, their order means nothing.
        plots += ["top_graphs"] * int(network.top_graphs(1)[1][0] * network.n_samples > 1.5)
        plots += ["temporal"] * bool(design.get("lags")) + ["sensitivity"] * sensitivity
        for plot in plots:
            output.write_plot(plot, [network], suffix)
        if between is not None:
            output.write_plot("multilevel", [network, read_posterior(between, label)], suffix)
    if read_dataset(result, "saem"):
        output.write_plot("saem", [result])


def _compare(results: list[Result], output: "Output") -> None:
    """Count the verdicts, print the pairs with the most evidence of a difference, and write all."""
    comparison = output.call(ggm.compare_networks, *results)
    edges = comparison.edges.sort_values("bayes_factor", ascending=False, kind="stable")
    edges = edges.rename(columns=lambda name: name.removeprefix("partial_correlation_"))
    shown = ["group_first", "group_second", "node", "node_bis", "first", "second", "difference"]
    counts = edges["verdict"].value_counts()
    tally = ", ".join(f"{counts.get(each, 0)} {each}" for each in ("differs", "same", "undecided"))
    title = f"The networks: {comparison.verdict}. Differences in partial correlation: {tally}"
    output.print_head(title, edges.filter([*shown, "lower", "upper", "bayes_factor", "verdict"]))
    with output.attempt("comparison.csv"):
        output.clear(_OF_COMPARISON)
    output.write_table(comparison.edges, "comparison")
    for name in ("centrality", "overall", "any_difference", "temporal"):
        if (table := getattr(comparison, name)) is not None:
            output.write_table(table, f"comparison_{name}")
    output.write_plot("comparison", results)


class Output:
    """Prints, and writes to the folder if there is one. Failures to write wait for `finish`."""

    def __init__(self, options: dict[str, Any], sources: list[Path]) -> None:
        """Refuse, before any long work, a folder that could not take the results."""
        self.options, self._overwrite = options, "overwrite" in options
        self._folder: Path | None = options["out"]
        self._failures: dict[str, str] = {}
        self._has_result = False
        if (folder := self._folder) is None:
            return
        nearest = next(filter(os.path.lexists, [folder, *folder.absolute().parents]))
        if not nearest.is_dir():
            raise NotADirectoryError(f"--out must be a folder, but {nearest} is a file.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(f"--out cannot be written: no permission for {nearest}.")
        present = self._present(_OF_COMPARISON if options["command"] == "compare" else _OF_FIT)
        for path in present:
            if path.is_dir():
                raise IsADirectoryError(f"{path} is a folder. Choose another --out.")
            if path.name != "result.nc" and path.resolve() in map(Path.resolve, sources):
                raise FileExistsError(f"the results would replace {path}. Choose another --out.")
        if present and not self._overwrite:
            raise FileExistsError(
                f"{folder} already holds {joined(path.name for path in present)}. "
                "Choose another --out, or pass --overwrite."
            )

    def _present(self, pattern: re.Pattern[str]) -> list[Path]:
        # Also in lower case, as some file systems take Edges.csv for edges.csv.
        paths = {
            path if pattern.fullmatch(path.name) else path.with_name(path.name.lower())
            for path in (self._folder.glob("*") if self._folder else ())
        }
        return sorted(
            path for path in paths if pattern.fullmatch(path.name) and os.path.lexists(path)
        )

    def clear(self, pattern: re.Pattern[str]) -> None:
        """Remove an earlier run's tables and plots, if that was allowed."""
        for path in self._present(pattern):
            if self._overwrite and path.name != "result.nc":
                path.unlink()

    def call(self, function: Any, *results: Result, **more: Any) -> Any:
        """Call a summary or a plot with the user's options for it."""
        given = {name: self.options[name] for name in self.options.keys() & _ABOUT_OUTPUT}
        return function(*results, **meant_for(function, given), **more)

    def print(self, text: str) -> None:
        with self.attempt("standard output"):
            try:
                print(text, flush=True)
            except OSError as error:
                # The files are still wanted. A reader such as `head` has merely seen enough.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                if not isinstance(error, BrokenPipeError):
                    raise

    def print_head(self, title: str, table: pd.DataFrame, rest: str = "more") -> None:
        if title:
            self.print(f"\n{title}")
        if (top := self.options["top"]) and len(table):
            text = printable(table.head(top)).to_string(index=False, float_format="{:.3f}".format)
            self.print(f"\n{text}" + f"\n... and {len(table) - top} {rest}" * (len(table) > top))

    def save(self, result: Result) -> None:
        """Save the draws or a checkpoint, in the place of an earlier run's files."""
        if (folder := self._folder) is not None:
            folder.mkdir(parents=True, exist_ok=True)
            ggm.save(result, folder / "result.nc", overwrite=self._overwrite or self._has_result)
            self._has_result = True
            self.clear(_OF_FIT)

    def write_result(self, result: Result) -> None:
        with self.attempt("result.nc"):
            try:
                self.save(result)
            except KeyboardInterrupt:
                # The draws are saved before we stop, even if the first try has left its file.
                self._has_result = True
                self.save(result)
                raise
        # An earlier run's files stay as they are, rather than mixed with some of this one's.
        if not self._has_result and self._present(_OF_FIT):
            self._folder = None

    def write_table(self, table: pd.DataFrame, name: str) -> None:
        """Write a table so that a spreadsheet takes no name or label for a formula."""
        table = table.reset_index(drop=table.index.names == [None])
        for column in [column for column, kind in table.dtypes.items() if kind.kind == "O"]:
            table[column] = table[column].map(_as_text)
        self.write_text(table.to_csv(index=False, lineterminator="\n"), f"{name}.csv")

    def write_text(self, text: str, name: str) -> None:
        # Excel takes UTF-8 for a legacy code page unless it has a byte-order mark.
        self._write(text.encode("ascii" if text.isascii() else "utf-8-sig"), name)

    def write_plot(self, plot: str, results: list[Result], suffix: str = "") -> None:
        if self._folder is None or (kind := self.options["plots"]) == "none":
            return
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        self.call(getattr(ggm, f"plot_{plot}"), *results)
        plt.gcf().savefig(content := io.BytesIO(), format=kind, dpi=150)
        plt.close()
        self._write(content.getvalue(), f"{plot}{suffix}.{kind}")

    def _write(self, content: bytes, name: str) -> None:
        if self._folder is not None:
            with self.attempt(name):
                self._folder.mkdir(parents=True, exist_ok=True)
                write_whole(self._folder / name, content)

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Note a failure to write this output, and go on."""
        try:
            yield
        except OSError as error:
            self._failures[name] = error.strerror or str(error)

    def finish(self) -> None:
        if self._failures:
            reasons = "; ".join(dict.fromkeys(self._failures.values()))
            raise OSError(f"could not write {joined(self._failures)}: {reasons}.")
        if self._folder is not None:
            self.print(f"\nThe results are in {self._folder}")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[-=+@\t\r]", cell) else cell
