"""What the commands of `pymc-ggm` do."""

import re
import shlex
import sys
from contextvars import copy_context
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_ggm as ggm
from pymc_ggm.api.fit import CHECKPOINT
from pymc_ggm.api.model import meant_for
from pymc_ggm.api.output import Output
from pymc_ggm.api.provenance import noting_warnings
from pymc_ggm.data.arguments import count, probability
from pymc_ggm.data.messages import PROGRAM, counted, warn_about_data
from pymc_ggm.posterior.read import read_groups, read_networks, read_posterior
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.groups import group_labels
from pymc_ggm.results.layout import amend_settings, read_settings
from pymc_ggm.summaries.networks import read_communities
from pymc_ggm.summaries.verdicts import checked_evidence


def run(options: dict[str, Any]) -> bool:
    """Carry out a parsed command. Say whether sampling ran to its end, rather than to Ctrl-C."""
    if options["command"] == "report":
        options["out"] = options["out"] or options["file"].parent
    count("--top", options["top"], minimum=0)
    checked_evidence(options.get("evidence", 1))
    probability("--smallest", options.get("smallest", 0.5))
    if options.get("sensitivity") and options["out"] is None:
        raise ValueError("--sensitivity writes a table and a plot, so it needs --out.")
    if options.get("sensitivity") and "no_rows" in options:
        raise ValueError("--sensitivity samples from the rows again, so leave --no-rows out.")
    for name in ("predictability", "view"):
        if options.get(name) and (options["out"] is None or options["plots"] == "none"):
            raise ValueError(f"--{name} writes a plot, so it needs --out and a format of --plots.")
    for name, *members in options.get("community", []):
        if not members:
            raise ValueError(f"--community takes a name and then its variables, got only {name!r}.")
        options.setdefault("communities", {}).setdefault(name, []).extend(members)
    options["progressbar"] = not options.get("quiet") and sys.stderr.isatty()

    output = Output(options)
    with output.opened():
        if options["command"] == "compare":
            paths = filter(None, (options["file"], options["other"]))
            _compare([_load(path) for path in paths], output)
            return True
        try:
            return _write_fit(output)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(_way_on(output)) from None


def _write_fit(output: Output) -> bool:
    """Sample or load a fit, and write its draws first: all else can be made again from them."""
    options, is_saved = output.options, output.options["command"] == "report"
    result = _load(options["file"]) if is_saved else copy_context().run(_sample, output)
    attrs = read_dataset(result, "posterior").attrs
    output.has_ended = is_saved or not attrs.get("interrupted")
    if is_saved and output.has_rows:
        output.saved = options["file"]
    else:
        output.write_result(result)
    if attrs.get("tuning") or (output.guards_result and not output.has_ended):
        raise KeyboardInterrupt
    if output.saved and not output.has_rows:
        result = ggm.load(output.saved)
    # The result of a user's own model has no table, and gets only its summary and its report.
    table = getattr(next(iter(read_networks(result, None, None).values())).rows, "table", None)
    design = vars(table.design) if table and table.design else {}
    _report(result, design, output)
    if output.folder is not None:
        output.write_report(result)
        if table is not None:
            _write_details(result, design, output)
        if output.saved and getattr(table, "rows", None) is not None:
            names = output.saved.name + ", subjects.csv" * bool(design.get("varying"))
            output.print(f"\nData on single rows or subjects: {names}. --no-rows leaves those out.")
    return output.has_ended


def _way_on(output: Output) -> str:
    """Say what a stopped command has kept, and how to finish its work."""
    if output.saved is None or not (output.has_ended or output.has_rows):
        return ""
    saved, folder = (shlex.quote(str(each)) for each in (output.saved, output.saved.parent))
    if output.has_ended:
        return f"The draws are safe, and `{PROGRAM} report {saved}` writes the other files."
    return f"To finish the run: `{PROGRAM} resume {saved} --out {folder} --overwrite`."


def _load(path: Path) -> Result:
    if read_dataset(result := ggm.load(path), "posterior").attrs.get("tuning"):
        raise ValueError(f"{path} holds only tuning draws. `{PROGRAM} resume` finishes the run.")
    return result


def _sample(output: Output) -> Result:
    options, given = output.options, list[str]()
    # Without its rows a run cannot go on, so a checkpoint would serve nothing.
    CHECKPOINT.set(output.save if output.folder and output.has_rows else None)
    sample = getattr(ggm, options["command"])
    if sample is ggm.resume:
        source = ggm.load(options["file"])
        names = read_dataset(source, "constant_data").indexes.get("node", ())
        if output.holds_source and read_settings(source).get("interrupted"):
            output.guards_result = False
    else:
        with noting_warnings(given):
            source, names = _read(options)
    if "communities" in options and len(names):
        # A wrong name is refused now, and not after the sampling.
        read_communities(options["communities"], tuple(names))
    result = sample(source, **meant_for(sample, options))
    amend_settings(result, warnings=given + read_settings(result)["warnings"])
    return result


def _read(options: dict[str, Any]) -> tuple[Any, list]:
    """Give the data, and the names of their nodes."""
    reading = meant_for(ggm.read_table, options | {"keep_empty_rows": bool(options.get("lags"))})
    roles = [options[name] for name in ("group", "weights", "exposure") if name in options]
    roles += [each for name in ("subject", "covariates", "time") for each in options.get(name, [])]
    for name in reading.keys() & {"na_values", "levels"}:
        # Codes and levels go by their column, which is None for those that hold in all.
        reading[name] = {}
        for text in options[name]:
            column, _, code = text.rpartition("=")
            reading[name].setdefault(column or None, []).append(code if column else text)
    data: Any = ggm.read_table(options["file"], labels=list(dict.fromkeys(roles)), **reading)
    names = [name for name in data.columns if name not in roles]
    if "sample_size" in options:
        data = ggm.Covariance(data, count("--sample-size", options["sample_size"], minimum=3))
    return data, names


def _report(result: Result, design: dict, output: Output) -> None:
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
    output.write(f"{report}\n", "summary.txt")
    output.write(f"{report.methods}\n", "methods.txt")
    output.write_table(report.edges, "edges")
    if design.get("lags"):
        effects = output.call(ggm.temporal_summary, result)
        found = effects[effects["probability"] > 0.5]
        title = f"{counted(len(found), 'lagged effect')} with probability above 0.5"
        output.print_head(title, found)
        output.write_table(effects, "temporal")
    if group_labels(result):
        _compare([result], output)


def _write_details(result: Result, design: dict, output: Output) -> None:
    """Write the tables that are not printed, and the plots. A stopped fit starts no new runs."""
    sensitivity = output.has_ended and "sensitivity" in output.options
    labels, between = group_labels(result), None
    networks = read_groups(result, labels) if labels else [read_posterior(result)]
    tables: dict[str, Any] = {"checks": ggm.check, "centrality": ggm.centrality}
    tables["predictability"] = ggm.predictability
    tables |= {"subjects": ggm.subject_summary} if design.get("varying") else {}
    tables |= {"factors": ggm.factor_summary} if design.get("factors") else {}
    for name, function in tables.items():
        output.write_table(output.call(function, result), name)
    if design.get("varying") and output.has_ended:
        try:
            between = output.call(ggm.between, result, max_effort=output.options.get("max_effort"))
        except ValueError as error:
            warn_about_data(f"between.csv is not written. {error}")
        else:
            if read_settings(between)["interrupted"]:
                raise KeyboardInterrupt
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


def _compare(results: list[Result], output: Output) -> None:
    """Count the verdicts, print the pairs with the most evidence of a difference, and write all."""
    comparison = output.call(ggm.compare_networks, *results)
    edges = comparison.edges.sort_values("bayes_factor", ascending=False, kind="stable")
    edges = edges.rename(columns=lambda name: name.removeprefix("partial_correlation_"))
    shown = ["group_first", "group_second", "node", "node_bis", "first", "second", "difference"]
    counts = edges["verdict"].value_counts()
    tally = ", ".join(f"{counts.get(each, 0)} {each}" for each in ("differs", "same", "undecided"))
    title = f"The networks: {comparison.verdict}. Differences in partial correlation: {tally}"
    output.print_head(title, edges.filter([*shown, "lower", "upper", "bayes_factor", "verdict"]))
    output.write_table(comparison.edges, "comparison")
    for name in ("centrality", "overall", "any_difference", "temporal"):
        if (table := getattr(comparison, name)) is not None:
            output.write_table(table, f"comparison_{name}")
    output.write_plot("comparison", results)
