"""What the commands of `pymc-ggm` do."""

import inspect
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import pymc_ggm as ggm
from pymc_ggm.api import folder
from pymc_ggm.api.job import checkpoints_to
from pymc_ggm.data.arguments import count, probability
from pymc_ggm.data.grouping import Tables, prepare_groups
from pymc_ggm.data.messages import counted, warn_about_data
from pymc_ggm.data.table import prepare
from pymc_ggm.posterior.read import read_groups, read_posterior
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.groups import group_labels
from pymc_ggm.summaries.comparison import NetworkComparison
from pymc_ggm.summaries.networks import read_communities
from pymc_ggm.summaries.report import Summary, printable
from pymc_ggm.summaries.verdicts import checked_evidence

_OF_EDGES = [
    *("node", "node_bis", "probability", "mcse", "bayes_factor", "bound", "verdict"),
    *("partial_correlation", "lower", "upper", "rules_out"),
]
_COMPARED = {
    "partial_correlation_first": "first",
    "partial_correlation_second": "second",
    **{name: name for name in ("difference", "lower", "upper", "bayes_factor", "verdict")},
}


def describe_fit(report: Summary, top: int) -> str:
    """Give the summary, and the most probable pairs of each group."""
    edges = report.edges.assign(
        verdict=report.edges["verdict"].mask(report.edges["fragile"], lambda verdict: verdict + "?")
    )
    by_group = edges.groupby("group", sort=False) if "group" in edges else [(None, edges)]
    lines = [report.text]
    for label, own in by_group:
        lines += [] if label is None else ["", f"Group {label}"]
        lines += _head(own[_OF_EDGES], top, "less probable pairs")
    return "\n".join(lines)


def describe_temporal(effects: pd.DataFrame, top: int) -> str:
    """Give the lagged effects that are more probable than not."""
    found = effects[effects["probability"] > 0.5]
    title = f"\n{counted(len(found), 'lagged effect')} with probability above 0.5"
    return "\n".join([title, *_head(found, top, "more")])


def describe_comparison(comparison: NetworkComparison, top: int) -> str:
    """Count the verdicts, and give the pairs with the most evidence of a difference."""
    edges = comparison.edges
    counts = edges["verdict"].value_counts()
    tally = ", ".join(f"{counts.get(each, 0)} {each}" for each in ("differs", "same", "undecided"))
    ends = [name for name in ("group_first", "group_second", "node", "node_bis") if name in edges]
    table = edges.sort_values("bayes_factor", ascending=False, kind="stable")
    table = table[[*ends, *_COMPARED]].rename(columns=_COMPARED)
    title = f"\nThe networks: {comparison.verdict}. Differences in partial correlation: {tally}"
    return "\n".join([title, *_head(table, top, "more")])


def _head(table: pd.DataFrame, top: int, rest: str) -> list[str]:
    if not top or table.empty:
        return []
    text = printable(table.head(top)).to_string(index=False, float_format="{:.3f}".format)
    return ["", text, *[f"... and {len(table) - top} {rest}"] * (len(table) > top)]


Options = dict[str, Any]

_ABOUT_OUTPUT = (
    *("evidence", "smallest", "communities", "weighted", "groups", "predictability", "view"),
    *("cores", "progressbar"),
)


def run(options: Options) -> bool:
    """Carry out a parsed command. Say whether sampling ran to its end, rather than to Ctrl-C."""
    out, command = options["out"], options["command"]
    count("--top", options["top"], minimum=0)
    checked_evidence(options.get("evidence", 1))
    probability("--smallest", options.get("smallest", 0.5))
    if options.get("sensitivity") and out is None:
        raise ValueError("--sensitivity writes a table and a plot, so it needs --out.")
    for name in ("predictability", "view"):
        if options.get(name) and (out is None or options["plots"] == "none"):
            raise ValueError(f"--{name} writes a plot, so it needs --out and a format of --plots.")
    if "community" in options:
        options["communities"] = _communities(options["community"])
    if out is not None:
        sources = [options["file"], *filter(None, [options.get("other")])]
        folder.check_folder(out, options["overwrite"], sources, command == "compare")

    output, finished = folder.Folder(out, options["overwrite"]), True
    if command == "compare":
        results = [ggm.load(options[name]) for name in ("file", "other") if options[name]]
        _compare(results, options, output)
    else:
        with checkpoints_to(None if out is None else output.save):
            result = _sample(options)
        finished = not read_dataset(result, "posterior").attrs.get("interrupted")
        _report(result, options | {"sensitivity": options["sensitivity"] and finished}, output)
    output.raise_failures()
    if out is not None:
        _print(f"\nThe results are in {out}", output)
    return finished


def _sample(options: Options) -> Result:
    options["progressbar"] = not options["quiet"] and sys.stderr.isatty()
    if options["command"] == "resume":
        old = ggm.load(options["file"])
        names = read_dataset(old, "constant_data").get("node")
        _check_communities(() if names is None else names.values.tolist(), options)
        return ggm.resume(old, **_meant_for(ggm.resume, options))
    data = _read(options)
    _check_communities(next(iter(data.values())).names, options)
    return ggm.fit(data, **_meant_for(ggm.fit, options))


def _check_communities(names: Any, options: Options) -> None:
    """Refuse now what would otherwise fail after the sampling."""
    if "communities" in options and names:
        read_communities(options["communities"], tuple(names))


def _report(result: Result, options: Options, output: folder.Folder) -> None:
    # The draws first: all else can be made again from them.
    output.write_result(result)
    report, labels = _summary(ggm.summary, result, options=options), group_labels(result)
    _print(describe_fit(report, options["top"]), output)
    output.write_text(f"{report}\n", "summary.txt")
    output.write_text(f"{report.methods}\n", "methods.txt")
    output.write_table(report.edges, "edges")
    networks = read_groups(result, labels) if labels else [read_posterior(result)]
    design = read_dataset(networks[0].result, "design").attrs
    if design.get("lags"):
        temporal = _summary(ggm.temporal_summary, result, options=options)
        _print(describe_temporal(temporal, options["top"]), output)
        output.write_table(temporal, "temporal")
    if labels:
        _compare([result], options, output)
    if options["out"] is None:
        return

    tables: dict[str, Any] = {
        "checks": ggm.check,
        "centrality": ggm.centrality,
        "predictability": ggm.predictability,
    }
    own_tables: dict[str, tuple[str, Callable[..., Any]]] = {
        "varying": ("subjects", ggm.subject_summary),
        "factors": ("factors", ggm.factor_summary),
    }
    tables |= dict(table for argument, table in own_tables.items() if design.get(argument))
    for name, function in tables.items():
        output.write_table(_summary(function, result, options=options), name)
    between = _between(result, options) if design.get("varying") else None
    if between is not None:
        output.write_table(_summary(ggm.edge_summary, between, options=options), "between")
    if options["sensitivity"]:
        # The networks keep these runs, so the plots need none of their own.
        parts = [_summary(ggm.prior_sensitivity, each, options=options) for each in networks]
        table = pd.concat(parts, keys=labels or [None], names=["group"]).reset_index(
            "group", drop=not labels
        )
        output.write_table(table.reset_index(drop=True), "sensitivity")
    for number, network in enumerate(networks):
        # Where no graph was drawn twice, their order means nothing.
        has_top = network.top_graphs(1)[1][0] * network.n_samples > 1.5
        wanted = {
            "top_graphs": has_top,
            "temporal": design.get("lags"),
            "multilevel": between is not None,
            "sensitivity": options["sensitivity"],
        }
        for plot in [*folder.USUAL_PLOTS, *filter(wanted.get, wanted)]:
            name = folder.name_in_group(plot, number, labels[number]) if labels else plot
            own = (
                [read_posterior(between, labels[number] if labels else None)]
                if plot == "multilevel"
                else []
            )
            _plot(plot, [network, *own], options, output, name)
    if read_dataset(result, "saem"):
        _plot("saem", [result], options, output, "saem")


def _between(result: Result, options: Options) -> Result | None:
    """Fit the network between subjects. Where there is none, the other results still stand."""
    try:
        return _summary(
            partial(ggm.between, max_effort=options.get("max_effort")), result, options=options
        )
    except ValueError as error:
        warn_about_data(f"between.csv is not written. {error}")
        return None


def _compare(results: list[Result], options: Options, output: folder.Folder) -> None:
    comparison = _summary(ggm.compare_networks, *results, options=options)
    _print(describe_comparison(comparison, options["top"]), output)
    output.make_room_for_comparison()
    for name, table in zip(folder.COMPARISON_TABLES, comparison, strict=True):
        output.write_table(table, name)
    output.write_table(comparison.any_difference, "comparison_any_difference")
    if comparison.temporal is not None:
        output.write_table(comparison.temporal, "comparison_temporal")
    _plot("comparison", results, options, output, "comparison")


def _summary(function: Callable[..., Any], *results: Result, options: Options) -> Any:
    """Call a summary or a plot with the options that are about output, not about sampling."""
    given = {name: options[name] for name in _ABOUT_OUTPUT if name in options}
    return function(*results, **_meant_for(function, given))


def _plot(
    plot: str, results: list[Result], options: Options, output: folder.Folder, name: str
) -> None:
    draw = partial(_summary, getattr(ggm, f"plot_{plot}"), *results, options=options)
    output.write_figure(draw, name, options["plots"])


def _meant_for(function: Callable[..., Any], options: Options) -> Options:
    """The options that are named after one of the function's parameters."""
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in parameters}


def _communities(given: list[list[str]]) -> dict[str, list[str]]:
    communities: dict[str, list[str]] = {}
    for name, *members in given:
        if not members:
            raise ValueError(f"--community takes a name and then its variables, got only {name!r}.")
        communities.setdefault(name, []).extend(members)
    return communities


def _by_column(given: list[str]) -> dict[str | None, list[str]]:
    """Sort codes or levels by their column, which is None for those that hold in all."""
    codes: dict[str | None, list[str]] = {}
    for text in given:
        column, _, code = text.rpartition("=")
        codes.setdefault(column or None, []).append(code if column else text)
    return codes


def _read(options: Options) -> Tables:
    reading = _meant_for(ggm.read_table, options)
    roles = [options[name] for name in ("group", "subject") if name in options]
    reading["labels"] = list(
        dict.fromkeys(roles + options.get("covariates", []) + options.get("time", []))
    )
    reading |= {
        name: _by_column(reading[name]) for name in ("na_values", "levels") if name in reading
    }
    reading["keep_empty_rows"] = bool(options.get("lags"))
    # Warnings wait until the data are known to be usable, so that a failure is one line.
    with warnings.catch_warnings(record=True) as held:
        data: Any = ggm.read_table(options["file"], **reading)
        if "sample_size" in options:
            data = ggm.Covariance(data, count("--sample-size", options["sample_size"], minimum=3))
        data = prepare_groups(data, options.get("group"), **_meant_for(prepare, options))
    for warning in held:
        warnings.warn(warning.message, stacklevel=1)
    return data


def _print(text: str, output: folder.Folder) -> None:
    with output.attempt("standard output"):
        try:
            print(text, flush=True)
        except OSError as error:
            # The files are still wanted. A reader such as `head` has merely seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if not isinstance(error, BrokenPipeError):
                raise
