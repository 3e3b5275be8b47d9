"""A fit in one screen, and in a paragraph for a paper."""

import html
import textwrap
import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_ggm.data.checks.finding import OK, VIOLATED
from pymc_ggm.data.messages import PROGRAM, Cure, counted, joined, shown, worded
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.posterior.base import Description, Posterior, Result
from pymc_ggm.posterior.read import read_networks
from pymc_ggm.summaries.check import check
from pymc_ggm.summaries.comparison import compare_networks
from pymc_ggm.summaries.diagnostics import convergence_of, remedy
from pymc_ggm.summaries.edges import edge_summary

_WIDTH, _MARGIN = 100, 13
_STRONGEST, _MOST_GROUPS_LISTED = 8, 4
_SHOWN = [
    *("group", "node", "node_bis", "partial_correlation", "lower", "upper"),
    *("probability", "bayes_factor", "bound"),
]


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
    """

    sections: dict[str, list[str]]
    edges: pd.DataFrame
    methods: str

    @property
    def text(self) -> str:
        """The sections, without the strongest edges."""
        return "\n".join(
            textwrap.fill(
                line,
                _WIDTH,
                initial_indent=(heading if k == 0 else "").ljust(_MARGIN),
                subsequent_indent=" " * _MARGIN,
                break_on_hyphens=False,
            )
            for heading, own in self.sections.items()
            for k, line in enumerate(own)
        )

    def _strongest(self) -> pd.DataFrame:
        present = self.edges[self.edges["verdict"] == "present"]
        largest = present["partial_correlation"].abs().fillna(0).nlargest(_STRONGEST).index
        return printable(present.loc[largest, [name for name in _SHOWN if name in present]])

    def __repr__(self) -> str:
        if (edges := self._strongest()).empty:
            return self.text
        return f"{self.text}\n\nStrongest edges\n{edges.to_string(index=False)}"

    def _repr_html_(self) -> str:
        left, edges = 'style="text-align: left; vertical-align: top"', self._strongest()
        rows = "".join(
            f"<tr><th {left}>{heading}</th><td {left}>"
            f"{'<br>'.join(map(html.escape, own))}</td></tr>"
            for heading, own in self.sections.items()
            if own
        )
        strongest = f"<p>Strongest edges</p>{edges.to_html(index=False, border=0)}"
        return f"<table>{rows}</table>" + ("" if edges.empty else strongest)


def printable(table: pd.DataFrame) -> pd.DataFrame:
    """Round a table's numbers, and write a Bayes factor that is only a bound as one."""
    texts = table.round(3).drop(columns="bound", errors="ignore")
    if "bayes_factor" in table:
        texts["bayes_factor"] = table["bayes_factor"].map("{:.3g}".format).astype(str)
    if "bound" in table:
        signs = np.where(table["bound"], np.where(table["probability"] > 0.5, ">", "<"), "")
        texts["bayes_factor"] = signs.astype(object) + texts["bayes_factor"]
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
    """Report the data, the model, the verdicts, convergence, the checks, and what to do next.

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
    networks = read_networks(result, group, var_name)
    first, named = next(iter(networks.values())), {}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for label, each in networks.items():
            own = edge_summary(each, evidence=evidence, smallest=smallest, observed=observed)
            if label is not None:
                own.insert(0, "group", label)
            named[label] = own
    edges, words = pd.concat(named.values(), ignore_index=True), first.description()
    prior = f"{words.prior}; {_prior_probability(edges['prior_probability'])}"
    convergence, to_converge = _convergence(networks)
    checks, to_cure = _checks(networks)
    sections = {
        "Data": [words.data + (f"; this is {first.title}" if group is not None else "")],
        "Model": [words.model],
        "Prior": [prior],
        "Verdicts": _verdicts(named),
        "Groups": [_comparison(result, evidence)] if None not in networks else [],
        "Sampling": [words.sampling, *convergence],
        "Checks": checks,
        "Next": to_cure + to_converge or _next_steps(edges, smallest),
    }
    methods = _methods(words._replace(prior=prior), convergence + checks, evidence, smallest)
    return Summary(sections, edges, methods)


def _prior_probability(prior: pd.Series) -> str:
    if (free := prior[(prior > 0) & (prior < 1)]).empty:
        return "the prior probability of an edge is " + ("unknown" if prior.hasnans else "0 or 1")
    low, high = f"{free.min():.2g}", f"{free.max():.2g}"
    return f"an edge has the prior probability {low if low == high else f'{low} to {high}'}"


def _prefix(label: Hashable) -> str:
    return "" if label is None else f"group {shown(label)}: "


def _verdicts(tables: dict[Hashable, pd.DataFrame]) -> list[str]:
    if len(tables) > _MOST_GROUPS_LISTED:
        return [f"all groups together: {_verdicts({None: pd.concat(tables.values())})[0]}"]
    lines = []
    for label, table in tables.items():
        counts = table["verdict"].value_counts()
        tally = ", ".join(f"{counts.get(x, 0)} {x}" for x in ("present", "absent", "undecided"))
        fragile = f"; {table['fragile'].sum()} could change in another run" * any(table["fragile"])
        lines.append(f"{_prefix(label)}{tally}, of {counted(len(table), 'pair')}{fragile}")
    return lines


def _comparison(result: Result, evidence: float) -> str:
    found = compare_networks(result, evidence=evidence, measures="degree", draws=10)
    answer = {"differs": "differ", "same": "are the same", "undecided": "may or may not differ"}
    factor = found.any_difference["bayes_factor"].mean()
    n_pairs = (found.edges["verdict"] == "differs").sum()
    return (
        f"the networks {answer[found.verdict]} (Bayes factor for a difference {factor:.3g}); "
        f"single pairs that differ: {n_pairs}"
    )


def _convergence(networks: dict[Hashable, Posterior]) -> tuple[list[str], list[str]]:
    """Give what the chains show, and what to do if they disagree."""
    found = {label: convergence_of(each, warn=False) for label, each in networks.items()}
    for label, own in found.items():
        if own["problems"]:
            problem = f"NOT CONVERGED. {_prefix(label)}{own['problems'][0]}"
            return [problem], [remedy(networks[label])]
    gap = max(own["seed_gap"] for own in found.values())
    return [
        f"the chains agree: 19 seeds in 20 would move no edge probability by more than {gap:.2g}"
    ], []


def _checks(networks: dict[Hashable, Posterior]) -> tuple[list[str], list[str]]:
    """Give what the checks of the assumptions find, and their cures."""
    if any(each.read_rows is None for each in networks.values()):
        return ["the assumptions were not checked, which needs a result of fit"], []
    try:
        table = pd.concat(map(check, networks.values()))
    except ValueError as reason:
        return [f"the assumptions were not checked. {str(reason).rstrip('.')}"], []
    faults = table[table["verdict"] == VIOLATED]
    n_passed = (table["verdict"] == OK).groupby(level=0).any().sum()
    if faults.empty:
        notes = [each for each in table["finding"] if each][:1]
        return [
            f"no fault was found in {counted(n_passed, 'check')} of the assumptions",
            *notes,
        ], []
    names = joined(name.replace("_", " ") for name in dict.fromkeys(faults.index))
    cures = [f"{cure[0].upper()}{cure[1:]}." for cure in dict.fromkeys(faults["cure"])]
    return [f"FAILED, so edges may be false: {names}"], cures


def _next_steps(edges: pd.DataFrame, smallest: float | None) -> list[str]:
    steps = []
    if edges["fragile"].any():
        resume = worded("ggm.resume(result)", f"`{PROGRAM} resume`")
        steps.append(f"To settle the verdicts that could change, continue with {resume}.")
    limits = edges["rules_out"][edges["verdict"] == "undecided"].dropna()
    if smallest is None and len(limits) and (size := np.ceil(20 * limits.median()) / 20) < 0.5:
        steps.append(
            f"If partial correlations below {size:g} do not matter, {Cure(smallest=size)} calls "
            f"{(edges['rules_out'] < size).sum()} pairs absent."
        )
    sensitivity = worded("ggm.prior_sensitivity(result)", "--sensitivity")
    return [*steps, f"Before you report, see with {sensitivity} which verdicts rest on the prior."]


def _methods(
    words: Description, findings: list[str], evidence: float, smallest: float | None
) -> str:
    absent = f"it was at most 1/{evidence:g} and the probability was below 0.5"
    if smallest is not None:
        absent = f"the 95% interval of its partial correlation lay within {smallest:g} of 0"
    found = " ".join(f"{each[0].upper()}{each[1:].rstrip('.')}." for each in findings)
    paragraph = (
        f"We estimated a Gaussian graphical model with {words.software}. The data were "
        f"{words.data}. The model had {words.model}. The prior was on {words.prior}. We sampled "
        f"the posterior by Markov chain Monte Carlo, in {words.sampling}. {found} An edge was "
        f"called present if its Bayes factor was at least {evidence:g} and its posterior "
        f"probability was above 0.5, and absent if {absent}."
    )
    return "\n\n".join([paragraph, *words.references])
