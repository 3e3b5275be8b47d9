"""A result as one HTML page, which can be shared where its rows cannot."""

import base64
import io
import os
import re
import warnings
from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

from pymc_ggm import __version__
from pymc_ggm.atomic import write_whole
from pymc_ggm.data.messages import shown
from pymc_ggm.plots.convergence import plot_chain_agreement
from pymc_ggm.plots.network import plot_graph, plot_temporal
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.read import Result, read_networks
from pymc_ggm.results.layout import read_settings
from pymc_ggm.summaries.diagnostics import MIN_DRAWS, diagnose
from pymc_ggm.summaries.networks import centrality
from pymc_ggm.summaries.report import EDGE_COLUMNS, LAG_COLUMNS, Summary, printable, summary

# With these limits the page's size does not grow with the variables or the groups.
_MOST_ROWS, _MOST_NODES, _MOST_SERIES, _MOST_GROUPS, _PIXELS = 150, 40, 12, 8, 1300
# Text in quotes, as `shown` writes it, unless it is an argument's value.
_QUOTED = re.compile(r"""(?<![\w=])('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")(?!\w)""")
_DIFFERENCES = ["group_first", "group_second", "measure", "node", "node_bis", "source", "target"]
_DIFFERENCES += ["lag", "verdict", "difference", "lower", "upper", "bayes_factor"]


def report(
    result: Result,
    path: str | os.PathLike[str],
    *,
    evidence: float = 10.0,
    smallest: float | None = None,
    var_name: str | None = None,
    observed: str | None = None,
) -> Path:
    """Write one HTML file with all that a referee would ask for. It needs no other file.

    It has the model and why, the warnings, the network, the edges and centralities with intervals,
    groups and lags where there are any, the checks, convergence, and the methods with
    their references. Long tables keep their first rows, and say so.

    It names variables, covariates and groups. It holds no row and no subject's name: any other
    label that a warning or a check quotes is blanked.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    path : str or Path
        The file to write. An older one is replaced only if its name ends in ``.html`` or ``.htm``.
    evidence, smallest, var_name, observed
        As in `edge_summary`.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> ggm.report(result, "report.html")
    """
    path = Path(path).expanduser()
    if path.exists() and path.suffix.lower() not in (".html", ".htm"):
        raise FileExistsError(f"{path} exists, and is no report. Give a name that ends in .html.")
    chosen: dict[str, Any] = {"evidence": evidence, "observed": observed}
    found = summary(result, smallest=smallest, var_name=var_name, **chosen)
    networks = read_networks(result, None, var_name)
    shown_networks, layout = [], "network"
    # The summary has given these warnings already.
    with warnings.catch_warnings(action="ignore", category=UserWarning), plt.ioff():
        for label, posterior in list(networks.items())[:_MOST_GROUPS]:
            axes = plot_graph(posterior, layout=layout, **chosen)
            graph, layout = _png(axes), axes
            shown_networks.append({"graph": graph, **_parts(posterior, found, label, **chosen)})
    source = files(__package__).joinpath("report.html").read_text("utf-8")
    pages = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    # A quoted label may be a subject's or a row's, unless the page names it anyway.
    call, words = read_settings(result).get("call", ""), posterior.description()
    public = {shown(name) for name in (*posterior.names, *networks)}
    public |= set(_QUOTED.findall(f"{words.data} {words.model} {call}"))
    pages.filters["blanked"] = partial(_QUOTED.sub, lambda x: x[0] if x[0] in public else "…")
    page = pages.from_string(source).render(
        summary=found,
        call=call,
        networks=shown_networks,
        n_networks=len(networks),
        differences=_differences(found.comparison),
        version=__version__,
    )
    write_whole(path, page.encode("utf-8", "xmlcharrefreplace"))
    return path


def _parts(
    posterior: Posterior, found: Summary, label: Hashable, evidence: float, observed: str | None
) -> dict[str, Any]:
    """Give one network's tables and its other pictures."""

    def own(table: pd.DataFrame) -> pd.DataFrame:
        return table if label is None else table[table["group"] == label].drop(columns="group")

    edges = _by_verdict(own(found.edges), "partial_correlation")
    edges["verdict"] = edges["verdict"].mask(edges["fragile"], edges["verdict"] + "?")
    measures = ["strength", "expected_influence"] if posterior.data_sets else ["degree"]
    nodes = centrality(posterior, measures, observed=observed)
    ranked = {each: nodes.loc[each].sort_values("mean", ascending=False) for each in measures}
    parts: dict[str, Any] = {
        "title": posterior.title,
        "edges": _table("Pairs", edges.filter([*EDGE_COLUMNS, "rules_out"]), "partial_correlation"),
        "centralities": [
            _table(measure.replace("_", " ").capitalize(), table.reset_index(), "mean", _MOST_NODES)
            for measure, table in ranked.items()
        ],
    }
    # The summary says why, if the chains cannot be judged.
    with suppress(ValueError):
        series = diagnose(posterior, warn=False).sort_values("r_hat", ascending=False).reset_index()
        parts["series"] = _table("From the highest R-hat down", series, most=_MOST_SERIES)
    if posterior.graphs.n_draws >= MIN_DRAWS:
        parts["agreement"] = _png(plot_chain_agreement(posterior))
    if found.checks is not None:
        parts["checks"] = own(found.checks).query("verdict != 'not assumed'").to_dict("records")
    if found.lagged is not None:
        effects = _by_verdict(own(found.lagged), "standardized").filter([*LAG_COLUMNS, "spread"])
        parts["lags"] = _table("Lagged effects", effects, "effect")
        parts["arrows"] = _png(plot_temporal(posterior, evidence=evidence))
    return parts


def _by_verdict(table: pd.DataFrame, size: str) -> pd.DataFrame:
    rank = table["verdict"].map({"present": 0, "undecided": 1, "absent": 2})
    return table.take(np.lexsort((-table[size].abs(), rank)))


def _differences(found: Any) -> list[dict]:
    if found is None:
        return []
    tables = [_table("Whole networks", found.overall.reset_index().filter(_DIFFERENCES), most=40)]
    for title, own in (("Partial correlations", found.edges), ("Lagged effects", found.temporal)):
        if own is not None:
            tables.append(_table(title, own.filter(_DIFFERENCES), "difference", 40))
    return tables


def _table(title: str, table: pd.DataFrame, size: str = "", most: int = _MOST_ROWS) -> dict:
    """Give the first rows as text. The means in ``size`` get bars: 0, mean and ends, in percent."""
    head, bars = table.head(most), []
    if size and head[size].notna().any():
        points = head.assign(zero=0.0)[["zero", size, "lower", "upper"]].fillna(0).to_numpy()
        bars = (100 * (points - points.min()) / (np.ptp(points) or 1)).round(1).tolist()
    cells = printable(head.dropna(axis="columns", how="all"))
    numbers = [head[name].dtype.kind == "f" for name in cells]
    return {"title": title, "cells": cells, "numbers": numbers, "n_rows": len(table), "bars": bars}


def _png(axes: Any) -> str:
    figure = axes.figure
    try:
        figure.savefig(content := io.BytesIO(), format="png", dpi=_PIXELS / figure.get_figwidth())
    finally:
        plt.close(figure)
    # A palette makes a crowded network's file several times smaller.
    Image.open(content).convert("RGB").quantize().save(smaller := io.BytesIO(), "png")
    return base64.b64encode(smaller.getvalue()).decode()
