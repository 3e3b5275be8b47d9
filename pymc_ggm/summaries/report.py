"""A fit in one screen, and in a paragraph for a paper."""

import html
import textwrap
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.checks.finding import OK, VIOLATED
from pymc_ggm.data.messages import Cure, counted, shown, worded
from pymc_ggm.exceptions import ConvergenceWarning, DataWarning
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.description import BENJAMINI_HOCHBERG, in_words
from pymc_ggm.posterior.read import Result, read_networks
from pymc_ggm.results.layout import read_settings
from pymc_ggm.summaries.check import check
from pymc_ggm.summaries.comparison import NetworkComparison, compare_networks
from pymc_ggm.summaries.diagnostics import convergence_of, remedy
from pymc_ggm.summaries.edges import edge_summary
from pymc_ggm.summaries.temporal import has_lags, temporal_summary
from pymc_ggm.summaries.verdicts import describe_verdicts

_WIDTH, _MARGIN = 100, " " * 10
_STRONGEST, _MOST_GROUPS_LISTED = 8, 4
_EVIDENCE = ["lower", "upper", "probability", "bayes_factor", "bound"]
EDGE_COLUMNS = ["group", "node", "node_bis", "verdict", "partial_correlation", *_EVIDENCE]
LAG_COLUMNS = ["group", "source", "target", "lag", "verdict", "standardized", "effect", *_EVIDENCE]
_ONLY_TUNING = "The run was NOT FINISHED: its draws are those of tuning, not of the posterior."
# What the choice of each argument of `fit` settles.
_CHOSEN = {
    "graphs": "the class of graphs",
    "family": "the distribution of the rows",
    "transform": "normal scores",
    "lags": "the number of lags",
    "varying": "a network for each subject",
    "relative": "to use only differences within a row",
}


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summary` gives. It prints in a screen, and as HTML in a notebook.

    Attributes
    ----------
    sections : dict
        Each heading's lines of text.
    edges : DataFrame
        The table of `edge_summary`.
    methods : str
        A paragraph for a paper, with its references.
    faults : list of str
        The lines which say that the chains disagree, or that a check failed.
    lagged, checks, comparison
        What `temporal_summary`, `check` and `compare_networks` give, or None.
    """

    sections: dict[str, list[str]]
    edges: pd.DataFrame
    methods: str
    faults: list[str]
    lagged: pd.DataFrame | None
    checks: pd.DataFrame | None
    comparison: NetworkComparison | None

    @property
    def text(self) -> str:
        """The sections, without the strongest edges."""
        fill = textwrap.TextWrapper(_WIDTH, _MARGIN, _MARGIN, break_on_hyphens=False).fill
        texts = {title: "\n".join(map(fill, own)) for title, own in self.sections.items() if own}
        return "\n".join(heading + text[len(heading) :] for heading, text in texts.items())

    def _strongest(self) -> dict[str, pd.DataFrame]:
        tables = {
            "Strongest edges": (self.edges, "partial_correlation", EDGE_COLUMNS),
            "Strongest lagged effects": (self.lagged, "standardized", LAG_COLUMNS),
        }
        found = {}
        for title, (table, size, columns) in tables.items():
            if table is not None and len(present := table[table["verdict"] == "present"]):
                largest = present[size].abs().fillna(0).nlargest(_STRONGEST).index
                found[title] = printable(table.drop(columns="verdict").filter(columns).loc[largest])
        return found

    def __repr__(self) -> str:
        tables = self._strongest().items()
        texts = (f"{name}\n{own.to_string(index=False, max_colwidth=24)}" for name, own in tables)
        return "\n\n".join([self.text, *texts])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left; vertical-align: top"'
        rows = "".join(
            f"<tr><th {left}>{heading}</th><td {left}>"
            f"{'<br>'.join(map(html.escape, own))}</td></tr>"
            for heading, own in self.sections.items()
            if own
        )
        tables = "".join(
            f"<p>{title}</p>{table.to_html(index=False, border=0)}"
            for title, table in self._strongest().items()
        )
        # These classes keep a notebook from typesetting a name between dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{rows}</table>{tables}</div>'


def printable(table: pd.DataFrame) -> pd.DataFrame:
    """Write a table's numbers as text, and a Bayes factor that is only a bound as one."""
    texts = table.drop(columns="bound", errors="ignore")
    for name in table.select_dtypes("floating").columns.difference(["group"]):
        form = {"bayes_factor": "{:.3g}", "ess": "{:.0f}"}.get(name, "{:z.3f}")
        texts[name] = ["n/a" if np.isnan(each) else form.format(each) for each in table[name]]
    if "bound" in table and "bayes_factor" in table:
        signs = np.where(table["bound"], np.where(table["probability"] > 0.5, ">", "<"), "")
        texts["bayes_factor"] = list(map(str.__add__, signs, texts["bayes_factor"]))
    return texts


def summary(
    result: Result,
    *,
    evidence: float = 10.0,
    smallest: float | None = None,
    var_name: str | None = None,
    observed: str | None = None,
    group: Hashable = None,
) -> Summary:
    """Give the verdicts, the warnings, the model, convergence, the checks, and what to do next.

    Parameters
    ----------
    result : InferenceData or DataTree
        From `fit`, `pm.sample` or `load`.
    evidence, smallest, var_name, observed
        As in `edge_summary`.
    group : label, optional
        The group to look at, in a result of ``fit(group=...)``. By default all.

    Returns
    -------
    Summary
        Print it, or let a notebook show it. ``methods`` is a paragraph for a paper.

    Examples
    --------
    >>> print(ggm.summary(result))
    >>> print(ggm.summary(result).methods)
    """
    networks, kept = read_networks(result, group, var_name), read_settings(result)
    first, lagged, lags = next(iter(networks.values())), None, []
    chosen: dict[str, Any] = {"evidence": evidence, "var_name": var_name, "observed": observed}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        edges = edge_summary(result, smallest=smallest, group=group, **chosen)
        comparison, groups = (None, []) if None in networks else _comparison(result, chosen)
        if has_lags(first):
            # The fit has warned of a series that may not be stationary.
            warnings.simplefilter("ignore", DataWarning)
            lagged = temporal_summary(result, evidence=evidence, group=group)
            lags = _verdicts(lagged, "lagged effect")
    convergence, to_converge = _convergence(networks)
    if is_tuning := bool(kept.get("tuning")):
        convergence, to_converge = _ONLY_TUNING, [f"{first.advice_on_mixing()}."]
    checked, checks, to_cure = _checks(result, group=group, var_name=var_name)
    words, choices, prior = first.description(), [], ""
    if reasons := kept.get("choices"):
        chose = "; ".join(f"{_CHOSEN.get(name, name)}, because {reasons[name]}" for name in reasons)
        choices = [f"Fixed rules, applied to the data before sampling, chose {chose}."]
    if len(free := edges.query("0 < prior_probability < 1")["prior_probability"]):
        ends = dict.fromkeys(f"{each:.2g}" for each in (free.min(), free.max()))
        prior = f"An edge had the prior probability {' to '.join(ends)}."
    data, model, graphs, sampling = (text.partition("\n")[0].strip() for text in words[:4])
    sections = {
        "Verdicts": [_ONLY_TUNING] * is_tuning + _verdicts(edges, "pair"),
        "Lags": lags,
        "Groups": groups,
        "Warnings": kept.get("warnings", []),
        "Data": [data + f" This is {first.title}." * (group is not None)],
        "Model": [model],
        "Prior": [f"{graphs} {prior}"],
        "Chosen": choices,
        "Sampling": [sampling, convergence],
        "Checks": checks,
        "Next": to_cure + to_converge or _next_steps(first, edges, smallest),
    }
    sentences = [
        "We estimated a Bayesian Gaussian graphical model, in which an edge joins two variables "
        f"that are dependent given all the others, using {words.software}.",
        *(words.data, words.model, words.prior, prior, *choices, words.sampling, convergence),
        *checks[:1] * (checked is not None),
        describe_verdicts(evidence, smallest),
        "The false discovery rate was controlled over all pairs (Benjamini and Hochberg 1995).",
        "Lagged effects were judged by the same rule, each estimated given all the others if there "
        "were over two rows for each predictor." * bool(lags),
        "Partial correlations are posterior means over all sampled graphs, and their intervals "
        "are equal-tailed and hold 95% of the posterior.",
    ]
    references = sorted({*words.references, BENJAMINI_HOCHBERG})
    methods = "\n\n".join([" ".join(" ".join(sentences).split()), *references])
    faults = [convergence] * bool(to_converge) + checks[:1] * bool(to_cure)
    return Summary(sections, edges, methods, faults, lagged, checked, comparison)


def _verdicts(table: pd.DataFrame, noun: str) -> list[str]:
    parts: Any = table.groupby("group", sort=False) if "group" in table else [(None, table)]
    if len(parts) > _MOST_GROUPS_LISTED:
        return [f"all groups together: {_verdicts(table.drop(columns='group'), noun)[0]}"]
    lines = []
    for label, own in parts:
        counts, n_fragile = own["verdict"].value_counts(), sum(own.get("fragile", []))
        tally = ", ".join(f"{counts.get(x, 0)} {x}" for x in ("present", "absent", "undecided"))
        fragile = f"; {n_fragile} could change in another run" * bool(n_fragile)
        whose = "" if label is None else f"group {shown(label)}: "
        lines.append(f"{whose}{tally}, of {counted(len(own), noun)}{fragile}")
    return lines


def _comparison(result: Result, chosen: dict) -> tuple[NetworkComparison | None, list[str]]:
    try:
        found = compare_networks(result, measures="degree", **chosen)
    except ValueError as reason:
        return None, [f"The groups were not compared: {reason}"]
    answer = {"differs": "differ", "same": "are the same", "undecided": "may or may not differ"}
    factor, p_value = map(found.any_difference.attrs.get, ("bayes_factor", "p_value"))
    weight = f" (Bayes factor for a difference {factor:.3g}; p = {p_value:.2g})" * (factor >= 0)
    n_pairs = (found.edges["verdict"] == "differs").sum()
    line = f"The networks {answer[found.verdict]}{weight}. Single pairs that differ: {n_pairs}."
    return found, [line]


def _convergence(networks: dict[Hashable, Posterior]) -> tuple[str, list[str]]:
    """Give what the chains show, and what to do if they disagree."""
    try:
        found = {label: convergence_of(each, warn=False) for label, each in networks.items()}
    except ValueError as reason:
        return "Whether the chains agreed could not be judged.", [str(reason)]
    for label, own in found.items():
        if own["problems"]:
            where = "" if label is None else f" in group {shown(label)}"
            problem = f"The chains had NOT CONVERGED{where}. {own['problems'][0]}"
            return problem, [remedy(networks[label])]
    gap = max(max(own["seed_gap"] for own in found.values()), 0.001)
    return (
        "The chains agreed: judging by their Monte Carlo errors, 19 reruns in 20 would change no "
        f"edge probability by more than {gap:.2g}."
    ), []


def _checks(result: Result, **which: Any) -> tuple[pd.DataFrame | None, list[str], list[str]]:
    """Give the checks of the assumptions, what they find, and their cures."""
    try:
        table = check(result, **which).reset_index()
    except ValueError as reason:
        return None, [f"The assumptions were not checked: {reason}"], []
    faults = table[table["verdict"] == VIOLATED]
    if faults.empty:
        passed = counted(table["assumption"][table["verdict"] == OK].nunique(), "check")
        notes = [f"{each}." for each in table["finding"] if each][:1]
        return table, [f"No fault was found in {passed} of the model's assumptions.", *notes], []
    names = [name.replace("_", " ") for name in faults["assumption"].unique()]
    failed = f"the check{'s' * (len(names) > 1)} of {in_words(names)}"
    cures = [f"{cure[:1].upper()}{cure[1:]}." for cure in faults["cure"].unique()]
    return table, [f"The data FAILED {failed}, so some edges may be false."], cures


def _next_steps(posterior: Posterior, edges: pd.DataFrame, smallest: float | None) -> list[str]:
    steps = []
    if edges["fragile"].any():
        steps.append(f"{posterior.advice_on_mixing()}, to settle the verdicts that could change.")
    limits = edges["rules_out"][edges["verdict"] == "undecided"].dropna()
    if smallest is None and len(limits) and (size := np.ceil(20 * limits.median()) / 20) < 0.5:
        steps.append(
            f"If partial correlations below {size:g} do not matter, {Cure(smallest=size)} calls "
            f"{(edges['rules_out'] < size).sum()} pairs absent."
        )
    sensitivity = worded("ggm.prior_sensitivity(result)", "--sensitivity")
    return [*steps, f"Before you report, see with {sensitivity} which verdicts rest on the prior."]
