"""What `pymc-ggm fit` and `pymc-ggm resume` do."""

import inspect
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

import pymc_ggm as ggm
from pymc_ggm.data.arguments import count
from pymc_ggm.data.table import Table, prepare
from pymc_ggm.front import folder
from pymc_ggm.results.groups import Result, group

_FORMATS = {
    "probability": "{:.3f}".format,
    "mcse": "{:.3f}".format,
    "bayes_factor": "{:.3g}".format,
    **dict.fromkeys(["partial_correlation", "lower", "upper"], "{:.3f}".format),
}


def run(options: dict[str, Any]) -> bool:
    """Carry out a parsed command. Say whether sampling ran to its end, rather than to Ctrl-C."""
    out, source = options["out"], options["file"]
    count("--top", options["top"], minimum=0)
    if options["sensitivity"] and (out is None or options["plots"] == "none"):
        raise ValueError("--sensitivity writes a plot, so it needs --out and a format of --plots.")
    if out is not None:
        folder.check_folder(out, options["overwrite"], source)

    progressbar = not options["quiet"] and sys.stderr.isatty()
    if options["command"] == "fit":
        result = ggm.fit(_read(options), progressbar=progressbar, **_meant_for(ggm.fit, options))
    else:
        given = _meant_for(ggm.resume, options)
        result = ggm.resume(ggm.load(source), progressbar=progressbar, **given)

    finished = not group(result, "posterior").attrs.get("interrupted")
    # The draws first: all else can be made again from them.
    if out is not None:
        folder.write_result(result, out, options["overwrite"])
    edges = ggm.edge_summary(result)
    _print(_describe(result, edges, options["top"]))
    if out is not None:
        folder.write_table(edges, out)
        if options["plots"] != "none":
            further = {"cores": options.get("cores"), "progressbar": progressbar}
            wanted = options["sensitivity"] and finished
            folder.write_plots(result, out, options["plots"], further if wanted else None)
        _print(f"\nThe results are in {out}")
    return finished


def _meant_for(function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
    """The options that are named after one of the function's parameters."""
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in options.items() if name in parameters}


def _read(options: dict[str, Any]) -> Table:
    # Warnings wait until the data are known to be usable, so that a failure is one line.
    with warnings.catch_warnings(record=True) as held:
        data = ggm.read_table(options["file"], **_meant_for(ggm.read_table, options))
        if "sample_size" in options:
            data = ggm.Covariance(data, count("--sample-size", options["sample_size"], minimum=3))
        table = prepare(data, **_meant_for(prepare, options))
    for warning in held:
        warnings.warn(warning.message, stacklevel=1)
    return table


def _describe(result: Result, edges: pd.DataFrame, top: int) -> str:
    constants, posterior = group(result, "constant_data"), group(result, "posterior")
    prior = [
        f"{name} = {float(constants[name]):.4g}"
        for name in ("tau", "r", "delta")
        if name in constants and not constants[name].ndim
    ]
    lines = [
        f"{int(constants['n'])} rows, {constants.sizes['node']} variables; {', '.join(prior)}; "
        f"{posterior.sizes['chain']} x {posterior.sizes['draw']} draws"
    ]
    if top:
        lines += ["", edges.head(top).to_string(index=False, formatters=_FORMATS)]
    if len(edges) > top > 0:
        lines.append(f"... and {len(edges) - top} less probable pairs")
    if not edges.attrs["median_graph_is_chordal"]:
        lines.append("\nThe edges above 0.5 do not form a chordal graph, though every draw does.")
    return "\n".join(lines)


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # A reader such as `head` has seen enough; the files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
