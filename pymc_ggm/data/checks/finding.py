"""What a check finds, how large a fault must be to matter, and the warning that reports it."""

import math
from collections.abc import Mapping
from textwrap import shorten
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_ggm.data.arguments import as_list
from pymc_ggm.data.checks.sample import Sample
from pymc_ggm.data.messages import Cure, columns_named, counted, listed, warn_about_data, worded

OK, VIOLATED, NOT_ASSUMED, NOT_TESTED = "ok", "violated", "not assumed", "not tested"

# Each test's chance of firing on clean rows, before the size of the fault is asked for.
ALARM_RATE = 0.001
# A partial correlation of this many standard errors makes an edge probable.
EDGE_Z = 3.0
# A fault matters if it is expected to add this many false edges.
FALSE_EDGES = 0.25


class Finding(NamedTuple):
    """One row of `check`.

    A violation has `text`, which says what was seen, and `arguments` that cure it. `words` is the
    advice in full, where that is more than to pass them. `edit` is a change to the data frame that
    the cure needs, as the Python that follows its name. `rest` is the sample with the fault set
    aside, for the checks that follow.
    """

    verdict: str
    statistic: float = math.nan
    text: str = ""
    words: str = ""
    arguments: Cure = Cure()
    edit: str = ""
    rest: Sample | None = None

    @property
    def cure(self) -> str:
        """The advice, in its reader's terms."""
        passed = Cure(**{name: each for name, each in self.arguments.items() if name != "exclude"})
        steps = [f"pass {passed}"] if passed else []
        if names := self.arguments.get("exclude"):
            steps.append(worded(f"drop {columns_named(names)}", f"pass {Cure(exclude=names)}"))
        return self.words or " and ".join(steps)


def alarm_z(n_tests: float = 1) -> float:
    """The z that clean rows exceed at the alarm rate, in any of so many tests."""
    return -float(ndtri(ALARM_RATE / n_tests))


def inflation_limit(n_columns: int) -> float:
    """The factor on the variance of correlations that would add false edges among the columns."""
    z = ndtri(ndtr(-EDGE_Z) + FALSE_EDGES / (n_columns * (n_columns - 1)))
    return min(max(float(EDGE_Z / z) ** 2, 1.3), 2.0)


def adds_false_edges(shifts: np.ndarray) -> bool:
    """Whether it matters that pairs without an edge are moved by so many standard errors."""
    return bool(ndtr(shifts[shifts > 1] - EDGE_Z).sum() > FALSE_EDGES)


def some_columns(names: np.ndarray) -> str:
    """Name a few columns, or count them."""
    if len(names) <= 3:
        return columns_named(names)
    return f"{counted(len(names), 'column')} ({listed(names[:2])}, ...)"


def warn_of_violations(
    found: Mapping[str, Finding], closing: str = "", passed: Mapping[str, Any] | None = None
) -> None:
    """Give one `DataWarning` for all, in which findings that share a cure share a sentence.

    `passed` holds the arguments that the user gave, which the closing call repeats.
    """
    violations = [each for each in found.values() if each.verdict == VIOLATED]
    by_cure: dict[str, list[str]] = {}
    for finding in violations:
        by_cure.setdefault(finding.cure, []).append(shorten(finding.text, 300, placeholder=" ..."))
    if by_cure:
        sentences = [f"{'. '.join(texts)}; {cure}." for cure, texts in by_cure.items()]
        opening = "data breaks the model's assumptions, so edges may be false."
        parts = [opening, *sentences, closing, _call(violations, passed or {})]
        warn_about_data(" ".join(filter(None, parts)))


def _call(violations: list[Finding], passed: Mapping[str, Any]) -> str:
    """Join the cures that need no choice of the user's. Where two disagree, the first holds."""
    cure, edits = Cure(), "".join(each.edit for each in violations)
    for finding in violations:
        cure |= {name: value for name, value in finding.arguments.items() if value is not ...}
    if not cure and not edits:
        return ""
    own = {name: value for name, value in passed.items() if _can_be_typed(value)}
    own |= {name: as_list(own[name]) for name in own.keys() & {"covariates", "categorical"}}
    # These families have scales of their own, and a pivot leaves each subject one row.
    idle = ["transform", "standardize"] * ((cure | own).get("family") in ("copula", "poisson"))
    idle += ["subject"] * edits.startswith(".pivot")
    whole = Cure({name: value for name, value in (cure | own).items() if name not in idle})
    flags = Cure({name: whole[name] for name in cure if name in whole})
    # These two are arguments of `read_table`, so a data frame is edited instead.
    if "exclude" in whole:
        edits = f".drop(columns={whole.pop('exclude')!r}){edits}"
    if "na_values" in whole:
        edits = f".replace({whole.pop('na_values')!r}, float('nan')){edits}"
    others = " and ".join(name for name in passed if name not in own)
    also = f", to which add your {others}" if others else ""
    call = f"In one call{also}: ggm.fit(data{edits}{', ' * bool(whole)}{whole})"
    return worded(call, f"In all, add: {flags}" if flags else "")


def _can_be_typed(value: Any) -> bool:
    values = value if isinstance(value, list | tuple) else [value]
    return len(values) <= 20 and all(type(each) in (str, int, float, bool) for each in values)
