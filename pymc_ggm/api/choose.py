"""The model that `fit` takes where its user states none. It follows the table, never the seed.

Each rule reads the findings that `check` reports, under the choices made so far. No rule gives a
column a role, and a choice that cannot be combined with the user's arguments is not made.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymc_ggm.api.model import Options
from pymc_ggm.data.checks.finding import VIOLATED, Finding
from pymc_ggm.data.checks.review import review_groups
from pymc_ggm.data.messages import argument, warn_at_call
from pymc_ggm.data.quality import collinear
from pymc_ggm.data.table import Table, Tables
from pymc_ggm.data.times import holds_dates

Call = TypeVar("Call", bound=Options)
# Arguments to pass, and the reason for them.
Proposals = Iterator[tuple[dict[str, Any], str]]

_PLAIN = {"graphs": "all", "family": "gaussian", "lags": 0, "varying": False, "relative": False}
_OF_THE_PAPER = ("tau", "delta", "step", "prior", "max_clique", "schedule", "normalize")
# The entries of all subjects' own networks, past which they are too slow to be a default.
_MOST_PERSONAL_ENTRIES = 200_000


class _Candidate:
    """A model, with its tables and the warnings that are due if it is the one chosen."""

    def __init__(self, options: Any) -> None:
        with warnings.catch_warnings(record=True) as self.warnings:
            warnings.simplefilter("always", UserWarning)
            self.options, self.tables = options, options.tables()

    @property
    def found(self) -> dict[str, Finding]:
        return review_groups(self.tables)

    def cure(self, check: str) -> dict[str, Any]:
        return dict(self.found[check].arguments)


def choose(options: Call) -> tuple[Call, Tables, dict[str, str]]:
    """Fill in ``graphs``, ``family``, ``lags``, ``varying`` and ``relative`` where they are None.

    Give also the tables under that model, and by argument the reason for its choice. Lags,
    personal networks and relative rows have a reason only where they are chosen.
    """
    plain: dict[str, Any] = {n: v for n, v in _PLAIN.items() if getattr(options, n) is None}
    is_open, reasons = set(plain), {}
    if "family" in is_open:
        reasons["family"] = "no check of the rows called for another"
        is_open |= {"transform"} if options.transform is None else set()
        if options.exposure is not None:
            plain["family"], reasons["family"] = "poisson", f"{argument('exposure')} is given"
    now = _Candidate(replace(options, **plain))
    is_prepared = now.tables is options.data or isinstance(options.data, Table)
    for rule in () if is_prepared or is_open <= {"graphs"} else _RULES:
        for proposal, reason in rule(now):
            changes = {n: v for n, v in proposal.items() if getattr(now.options, n) != v}
            if not changes or not changes.keys() <= is_open:
                continue
            try:
                now = _Candidate(replace(now.options, **changes))
            except ValueError:
                if "family" in changes:
                    reasons["family"] = f"other arguments rule out the {changes['family']} family"
            else:
                reasons |= dict.fromkeys(changes, reason)
                break
    chosen = now.options
    if "graphs" in is_open:
        graphs, reason = _graphs(chosen, now.tables)
        chosen, reasons = replace(chosen, graphs=graphs), {"graphs": reason} | reasons
    for warning in now.warnings:
        warn_at_call(str(warning.message), warning.category)
    return chosen, now.tables, reasons


def _graphs(options: Options, tables: Tables) -> tuple[str, str]:
    if options.eta is not None:
        return "all", f"{argument('eta')} belongs to that model"
    if given := [name for name in _OF_THE_PAPER if name in options.stated()]:
        return "decomposable", f"{argument(given[0])} selects the paper's model"
    rows = [each.raw for each in tables.values() if each.raw is not None and not options.relative]
    # Of valid arguments, collinear columns are all that only the prior on all graphs refuses.
    with suppress(ValueError):
        options.priors(tables)
        if not any(map(collinear, rows)):
            return "all", "a true graph may have cycles without chords"
    return "decomposable", "the columns are collinear, which only the paper's model can take"


def _levels(now: _Candidate) -> Proposals:
    if cure := now.cure("shared_depth"):
        yield cure, "the counts depend on depth" if "family" in cure else "all rows have one sum"
    elif now.options.relative:
        rows = [each.raw for each in now.tables.values() if each.raw is not None]
        if not any(((each < 0) | (each % 1 > 0)).any() for each in rows):
            yield {"family": "poisson"}, "the relative rows are counts"


def _first_lag(now: _Candidate) -> Proposals:
    if now.options.time is not None:
        yield {"lags": 1}, f"{argument('time')} is given"


def _more_lags(now: _Candidate) -> Proposals:
    """Without times, the order of the rows may only be that of a sorted file."""
    data, lags = now.options.data, now.cure("serial_dependence").get("lags")
    index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(0)
    has_times = any(holds_dates(index.get_level_values(k)) for k in range(index.nlevels))
    if lags and (has_times or now.options.time is not None):
        yield {"lags": lags}, "rows depend on earlier ones"


def _personal_networks(now: _Candidate) -> Proposals:
    """People differ more often than a test can show, so it is enough that the rows could tell."""
    designs = [each.design for each in now.tables.values() if each.design and each.design.subjects]
    n_nodes = next(iter(now.tables.values())).n_nodes
    width = n_nodes * (now.options.lags + 1)
    sizes = [np.bincount(each.subject[each.is_innovation]) for each in designs]
    if not 0 < sum(map(len, sizes)) * n_nodes * width <= _MOST_PERSONAL_ENTRIES:
        return
    if all(len(each) >= 10 and np.median(each) >= max(20, 2 * width) for each in sizes):
        yield {"varying": True}, "the subjects have enough rows for networks of their own"
    elif now.found["alike_subjects"].verdict == VIOLATED:
        yield {"varying": True}, "the subjects' networks differ"


def _family(now: _Candidate) -> Proposals:
    """Ties come first, since no other family allows for them."""
    if now.options.family != "gaussian":
        return
    ties, skew, tails = now.found["distinct_values"], now.found["skew"], now.cure("tails")
    copula, few = {"family": "copula"}, "columns have few distinct values, or many ties"
    if ties.verdict == VIOLATED:
        yield copula, few
    if tails.get("family") == "student_t":
        if skew.verdict == VIOLATED:
            both = {"family": "student_t", "transform": "normal_scores"}
            yield both, "columns are skewed, and rows have heavy tails"
        yield tails, "rows have heavy tails"
    # Ties or skew that add no edge still weaken the true ones.
    if ties.statistic > 0:
        yield copula, few
    if skew.verdict == VIOLATED or skew.statistic > 0.1 or tails == copula:
        yield copula, "columns are far from Gaussian"


# The family comes last, since it is that of what the rest of the model leaves.
_RULES = (_levels, _first_lag, _more_lags, _personal_networks, _family)
